"""Connections with delays have the response that is drawn, and keep every mode."""

import dataclasses
import operator
import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import control_sg as sg
from tests.linear import plants

s = ct.tf("s")
LAG = 1 / (s + 1)
OMEGA = np.array([0.03, 0.7, 4.0, 19.0])
COLUMN = ct.combine_tf(
    [[12.8 / (16.7 * s + 1), -18.9 / (21 * s + 1)], [6.6 / (10.9 * s + 1), -19.4 / (14.4 * s + 1)]]
)


def close(value):
    return pytest.approx(value, rel=5e-3)


def delayed(rng, outputs, inputs, dt):
    """Return a system with a delay for all, for each input or for each entry, and its response."""
    G = plants.random_system(rng, "stable", 3, bool(dt), states=2)[:outputs, :inputs]
    delays = 0.1 * rng.integers(0, 9, [(), (inputs,), (outputs, inputs)][rng.integers(3)])
    H = np.moveaxis(G.frequency_response(OMEGA).frdata, -1, 0)
    spelt = ct.tf(G) if rng.random() < 0.5 else G
    return sg.DelaySystem(spelt, delays), H * np.exp(-1j * OMEGA[:, None, None] * delays)


@pytest.mark.long
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]))
def test_each_connection_has_the_response_of_its_parts(seed, dt):
    rng = np.random.default_rng(seed)
    p, m = rng.integers(1, 4, 2)
    (G, g), (H, h), (K, k) = (delayed(rng, *shape, dt) for shape in ((p, m), (p, m), (m, p)))
    (C, c), eye = delayed(rng, 1, 1, dt), np.eye(p)
    cases = [
        (G + H, g + h),
        (G - H, g - h),
        (G * K, g @ k),
        (C * G / 4, c * g / 4),
        (sg.feedback(G, K, sign=1), np.linalg.solve(eye - g @ k, g)),
        (sg.feedback(1, G * K), np.linalg.inv(eye + g @ k)),
        (1 / (9 + C), 1 / (9 + c)),
    ]
    for system, response in cases:
        assert system.response(OMEGA) == pytest.approx(response, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("other", [LAG, ct.ss(LAG), signal.lti([1], [1, 1])])
@pytest.mark.parametrize("connect", [operator.add, operator.sub, operator.mul])
def test_a_linear_operand_works_on_either_side(other, connect):
    plant, p, g = sg.DelaySystem(2, 1), 2 * np.exp(-1j), 1 / (1 + 1j)
    assert connect(plant, other).response(1.0) == pytest.approx(connect(p, g))
    assert connect(other, plant).response(1.0) == pytest.approx(connect(g, p))


def test_the_sensitivity_of_a_delayed_loop_peaks_at_the_inverse_of_its_distance():
    L = (0.1 + 0.01 / s) * sg.DelaySystem(10 / (10 * s + 1), 5)
    graph = pickle.loads(pickle.dumps(sg.sg_overapprox(sg.feedback(1, L), tol=1e-2)))
    assert graph.verify() and not graph.hard and graph.gain == close(1 / 0.62874)


def test_a_smith_predictor_is_certified_as_it_is_drawn():
    plant = sg.DelaySystem(LAG, 8)
    result = sg.sg_feedback_margin(plant * sg.feedback(1.8 + 4 / s, LAG - plant))
    assert result.certified and result.graph.verify() and result.distance == close(0.48194)


def test_the_graph_of_a_distillation_column_holds_its_response_and_little_more():
    delays = np.array([[1, 3], [7, 3]])
    graph = sg.sg_overapprox(sg.DelaySystem(COLUMN, delays), tol=1e-2)
    omega = np.append(0, np.geomspace(1e-4, 30, 4000))
    H = plants.response(COLUMN, omega) * np.exp(-1j * omega[:, None, None] * delays)
    outside, excess = plants.outside_and_excess(graph, plants.graph_points(H, count=40))
    assert graph.verify() and outside < 1e-9 and excess < 2e-2


@pytest.mark.parametrize(("pole", "gain", "stable"), [(1, 2, 0.6), (0, 1, 1.57), (-1, 2, 1.2)])
def test_a_closed_loop_is_stable_just_up_to_its_delay_margin(pole, gain, stable):
    """The margin is the phase left at the crossover, over that frequency."""
    crossover = np.sqrt(gain**2 - pole**2)
    longest = np.arctan2(crossover, pole) / crossover
    assert longest == pytest.approx(stable, abs=0.01)
    loops = [sg.DelaySystem(gain / (s - pole), k * longest).feedback() for k in (0.99, 1.01)]
    assert [sg.sg_overapprox(loop, tol=0.1).hard for loop in loops] == [False, True]


def test_a_loop_of_neutral_type_is_stable_only_with_a_feedthrough_below_1():
    assert sg.sg_overapprox(1 / (1 + sg.DelaySystem(0.9, 1))).gain == close(10)
    assert sg.sg_overapprox(1 / (1 + sg.DelaySystem(1.1 - 0.5 * LAG, 1)), tol=0.1).gain == np.inf


def test_uncoupled_copies_of_a_certified_loop_are_certified():
    one = ct.ss(0.8 * (s + 2) / (s - 1))
    three = sg.DelaySystem(ct.append(one, one, one), 0.01)
    assert sg.sg_feedback_margin(three, tol=0.1).certified
    assert not sg.sg_feedback_margin(0.6 * three, tol=0.1).certified


def test_two_unbounded_arguments_are_certified_only_if_no_mode_cancels():
    integrating = 1 + 1 / s + sg.DelaySystem(0.2, 1)
    assert sg.sg_feedback_margin(integrating, 1 + 1 / s, tol=0.1).certified
    result = sg.sg_feedback_margin(s / (s + 1), integrating, tol=0.1)
    assert not result.certified and not result.conditional


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        lambda: sg.DelaySystem(1 / (s - 1), 1) - 1 / (s - 1),
        lambda: (1 - sg.DelaySystem(1, 1)) / s,
        lambda: (s - 1) / (s + 2) * (sg.DelaySystem(0.1, 1) + 1) / (s - 1),
        lambda: sg.DelaySystem(LAG * (s - 1) / (s - 1), 1) + 0.1,
        lambda: sg.DelaySystem(1 / s, 1) * sg.feedback(1, 1 / s - sg.DelaySystem(1 / s, 1)),
    ],
)
def test_an_unstable_mode_that_cancels_allows_no_verdict(build):
    system = 0.1 * build()
    assert not sg.sg_feedback_margin(system, tol=0.1).certified
    assert not sg.sg_gain_range(system, tol=0.1).intervals
    assert any("mode" in note for note in sg.sg_overapprox(system, tol=0.1).notes)


def test_entries_of_a_row_or_of_a_column_share_their_integrator():
    row = ct.combine_tf([[1 / s, 2 / s], [LAG, -LAG]])
    for G in (row, ct.combine_tf([[1 / s, LAG], [2 / s, -LAG]])):
        assert sg.DelaySystem(G, [[1, 2], [3, 4]]).hidden_instability is None


def test_an_ideal_pid_multiplies_a_delayed_system_on_either_side():
    pid, plant = 1 + 1 / s + 0.1 * s, LAG**2 - sg.DelaySystem(ct.ss(0.5 * LAG**2), 1)
    for loop in (pid * plant, plant * pid):
        assert loop.response(1.0) == pytest.approx((1 - 0.9j) * (1 - np.exp(-1j) / 2) / 2j)
    assert sg.sg_feedback_margin(sg.DelaySystem(ct.ss(LAG**2), 0.1) * pid).certified


def test_a_proof_for_other_delays_is_refused():
    short, long = (sg.sg_overapprox(LAG + sg.DelaySystem(LAG, T), tol=0.1) for T in (0.1, 3))
    assert short.verify() and not dataclasses.replace(short, subject=long.subject).verify()


@pytest.mark.long
@pytest.mark.parametrize("delay", [1e6, [1e6, 1]])
def test_a_very_long_delay_takes_few_intervals(delay):
    G = ct.ss(-np.eye(np.size(delay)), np.eye(np.size(delay)), np.eye(np.size(delay)), 0)
    small, large = (
        sg.sg_feedback_margin(sg.DelaySystem(k * G, delay), tol=0.05) for k in (0.9, 1.1)
    )
    assert small.certified and 0.09 < small.distance < 0.1001 and not large.certified
    assert len(small.graph.constraints) < 100


def line(count, dt):
    return ct.ss(np.eye(count, k=-1), np.eye(count, 1), np.eye(1, count, count - 1), 0, dt)


@pytest.mark.long
def test_a_shift_register_is_read_as_a_delay():
    plant = ct.c2d(ct.ss(5 / ((0.1 * s + 1) * (s + 1.054))), 2e-4)
    for loop in (plant * line(500, 2e-4), sg.DelaySystem(plant, 0.1)):
        result = sg.sg_feedback_margin(loop)
        assert result.certified and result.graph.verify() and result.distance == close(0.52127)


@pytest.mark.long
@pytest.mark.parametrize("count", [60, 300])
def test_a_delayed_accumulator_is_stable_up_to_its_known_gain(count):
    """The roots of z^(n+1) - z^n + k leave the circle at k = 2 cos(n pi / (2 n + 1))."""
    accumulator, limit = ct.tf(1, [1, -1], True), 2 * np.cos(count * np.pi / (2 * count + 1))
    register = ct.ss(accumulator) * (3 * line(count, True)) * (1 / 3)
    for loop in (register, accumulator * ct.tf(1, np.eye(count + 1)[0], True)):
        ((low, high),) = sg.sg_gain_range(loop).intervals
        assert 0 <= low < 1e-6 * limit and high == pytest.approx(limit, rel=1e-4) and high < limit


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda P: P + np.eye(2), ct.ControlDimension, "sizes do not fit in the sum"),
        (lambda P: P + ct.tf(1, [1, 0], 0.1), ValueError, "time base"),
        (lambda P: P + s, ValueError, "must be proper"),
        (lambda P: P * s**2, ValueError, "must be proper"),
        (lambda P: 1 / P, ValueError, "not causal"),
        (lambda P: P / 0, ZeroDivisionError, "must not be 0"),
        (lambda P: sum([P] * 40), ValueError, "limit is 36"),
    ],
)
def test_bad_connections_are_refused(build, error, words):
    with pytest.raises(error, match=words):
        build(sg.DelaySystem(LAG, 1))


def test_a_product_takes_the_sampling_time_that_one_factor_states():
    counted, timed = ct.tf(1, [1, -0.5], True), ct.tf(0.1, [1, -1], 0.1)
    loop = sg.DelaySystem(sg.DelaySystem(counted, 0) * timed, 2)
    assert np.abs(ct.feedback(ct.ss(counted * timed) * line(20, 0.1)).poles()).max() > 1
    assert loop.dt == 0.1 and not sg.sg_feedback_margin(loop).certified
