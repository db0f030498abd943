"""Verdicts on measured loops agree with the closed-loop poles of the model that was sampled."""

import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests.measured.sampled_loops import KINDS, draw, inner_gains

s = ct.tf("s")
OMEGA = np.geomspace(0.01, 100, 400)
PID_ON_MASS = (s + 1 + 1 / s) / s**2


def close(value):
    return pytest.approx(value, rel=5e-3)


def measured(model, omega=OMEGA, **counts):
    return sg.MeasuredSystem(ct.frd(model, omega), **counts)


def test_data_of_a_loop_with_an_integrator():
    result = sg.sg_feedback_margin(ct.frd(1 / (s * (s + 1)), OMEGA))
    assert result.conditional and not result.certified and result.gain_margin > 100
    assert result.distance == close(0.68125)
    assert "1 integrator (inferred" in result.assumptions[0]
    assert result.graph.hard and not result.graph.bounded


def test_name_of_a_frequency_response():
    assert sg.sg_overapprox(ct.frequency_response(ct.tf(1, [1, 1], name="G"))).sysname == "G"


@pytest.mark.long
@settings(max_examples=32, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_a_sampled_loop_passes_only_if_its_model_is_stable(seed, kind):
    loop = draw(seed, kind)
    result = sg.sg_feedback_margin(loop.data, tol=1e-2)
    assert not result.certified and (loop.is_stable() or not result.conditional)
    assert sg.MeasuredSystem(loop.data).integrators in (loop.integrators, None)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_stable_loops_pass_and_only_stable_gains_are_offered(kind):
    for loop in (draw(seed, kind) for seed in range(3)):
        gains = sg.sg_gain_range(loop.data, tol=1e-2)
        assert not gains.certified and all(map(loop.is_stable, inner_gains(gains.intervals)))
        assert (1 in gains) == loop.is_stable()


def test_a_pid_on_a_mass_is_offered_the_stable_gains_that_cross_over_in_the_data():
    data = ct.frd(PID_ON_MASS, OMEGA)
    assert sg.sg_gain_range(data).intervals == ((close(1), close(100)),)
    sector = sg.sg_sector_margin(data)
    assert sector.test.conditional and not sector.certified and 1 < sector.lower < sector.upper


@pytest.mark.parametrize(
    "model, count",
    [
        (s**2 / (s + 1) ** 3, 0),
        (-1 / s, 1),
        (ct.c2d(1 / s**2, 0.01), 2),
        (ct.combine_tf([[1 / s, 1 / s], [1 / s, 1 / s + 1 / (s + 1)]]), 1),
        (ct.combine_tf([[1 / s, 2 / s], [0, 1 / s**2]]), 3),
        (ct.combine_tf([[1 / (s + 1), 1 / s]]), 1),
        (1 / (s + 0.01), None),
        (1 / (s**2 * (s**2 + 1e-4 * s + 0.014**2)), None),
    ],
)
def test_integrators_are_counted_as_in_a_minimal_realisation_or_not_at_all(model, count):
    assert measured(model).integrators == count


def test_data_that_do_not_tell_their_integrators_are_offered_only_stable_gains():
    data = ct.frd(1 / (s + 0.01), OMEGA)
    assert "an unknown number of integrators" in sg.sg_feedback_margin(data).assumptions[0]
    for each in (data, sg.MeasuredSystem(data, integrators=0)):
        gains = sg.sg_gain_range(each)
        assert 1 in gains and gains.intervals[0][0] >= -0.01


def test_a_slow_unstable_pole_that_looks_like_an_integrator_gets_no_small_gain():
    gains = sg.sg_gain_range(ct.frd(1 / (s - 5e-4), OMEGA))
    assert 1 in gains and gains.intervals[0][0] > 5e-4


def test_an_undeclared_unstable_pole_that_the_turns_show_is_asked_for():
    result = sg.sg_feedback_margin(ct.frd(0.5 / (s - 1), OMEGA))
    assert not result.conditional and "unstable_poles=" in result.reason


@pytest.mark.parametrize(
    "model, top", [(100 / (s + 1) ** 3, 0.5), (0.3 / ((s + 1) * (s * s + 0.02 * s + 1)), 0.8)]
)
def test_data_that_end_before_the_loop_is_decided_give_no_verdict(model, top):
    assert ct.feedback(model).poles().real.max() > 0
    result = sg.sg_feedback_margin(ct.frd(model, np.geomspace(0.01, top, 100)))
    assert not result.conditional and f"above {top} rad/s" in result.reason


def test_the_reason_says_where_the_data_are_too_coarse():
    reason = sg.sg_feedback_margin(ct.frd(2 * np.exp(-1j * OMEGA[::10]), OMEGA[::10])).reason
    assert "too coarse" in reason and "rad/s" in reason


def test_a_sample_at_a_pole_at_frequency_zero_is_left_out():
    values = np.append(np.inf, (1 / (s * (s + 1)))(1j * OMEGA))
    assert sg.sg_feedback_margin(ct.frd(values, np.append(0, OMEGA))).conditional


def test_discrete_data_beyond_the_nyquist_frequency_are_aliases():
    gains = sg.sg_gain_range(ct.frd(ct.tf(1, [1, -1], 0.1), OMEGA))
    assert 1.9 < gains.intervals[-1][1] < 2 and gains.intervals[0][0] > 0


PLANT, LAG = measured(1 / (s - 1), unstable_poles=1, name="P"), ct.frd(1 / (s + 1), OMEGA)


@pytest.mark.parametrize(
    "system, model, counts",
    [
        ((3 + 1 / s + 0.1 * s) * PLANT, (3 + 1 / s + 0.1 * s) / (s - 1), (1, 1)),
        (PLANT * ct.ss(1 / (s - 2)), 1 / ((s - 1) * (s - 2)), (0, 2)),
        (LAG * PLANT, 1 / (s * s - 1), (0, 1)),
        (LAG - PLANT, 1 / (s + 1) - 1 / (s - 1), (0, 1)),
        (PLANT - 1 / s, 1 / (s - 1) - 1 / s, (1, 1)),
        (-PLANT / (s / (s + 1)) / 0.5, -2 * (s + 1) / (s * (s - 1)), (1, 1)),
        (np.eye(2) * PLANT + 1, ct.append(s / (s - 1), s / (s - 1)), (0, 2)),
    ],
)
def test_connections_keep_the_response_and_the_counts(system, model, counts):
    for each in (system, pickle.loads(pickle.dumps(system)), sg.MeasuredSystem(system)):
        assert (each.integrators, each.unstable_poles) == counts
        assert np.allclose(each.frdata, model(1j * each.omega, squeeze=False))


def test_a_delay_as_a_factor_turns_the_phase():
    loops = [PLANT * sg.DelaySystem(2, delay) for delay in (0.55, 0.65)]  # the limit is 0.605
    assert [sg.sg_feedback_margin(loop).conditional for loop in loops] == [True, False]


@pytest.mark.parametrize(
    "loop",
    [
        (s / (s + 1)) * measured(1 / s),
        (1 / s) * measured(s / (s + 1) ** 2),
        ((s - 1e-4) / s) * measured(2 / (s + 1)),
        (3 * (s - 1) / (s + 1)) * PLANT,
        measured(1 / s) + 1 / s,
        measured(2 / (s + 1)) - 1e-5 / s,
        measured(ct.combine_tf([[1 / (s + 1), 1 / s], [0, 1 / (s + 1)]])),
        # The samples on both sides of this resonance show nothing of it.
        ((s * s - 1e-3 * s + 1) / (s * s + 1e-5 * s + 1)) * measured(0.5 / (s + 1)),
    ],
)
def test_a_mode_that_the_product_of_the_samples_hides_gets_no_verdict(loop):
    assert not sg.sg_feedback_margin(loop).conditional


def test_smooth_data_are_interpolated_as_python_control_does():
    data = ct.frd(1 / (s + 1), OMEGA[::8], smooth=True)
    (graph,) = sg.sg_at_frequencies(data, 1.234)
    assert graph.distance(complex(data.eval(1.234))) < 1e-6
    assert sg.sg_feedback_margin(4 * PLANT * data * (s + 1)).conditional
    with pytest.raises(ValueError, match="smooth=True"):
        sg.sg_at_frequencies(LAG, 1.234)


def test_it_is_renamed_printed_and_drawn():
    system = measured(PID_ON_MASS, inputs="e")
    system.update_names(name="L")
    system.set_outputs(["y"])
    assert repr(system) == "<MeasuredSystem L: ['e'] -> ['y']>" and "3 integrators" in str(system)
    assert sg.sg_overapprox(system).assumptions[0].startswith("L is known")
    assert sg.sg_plot(system, nyquist=True).axes[0, 0].patches


def test_many_frequencies_give_the_extremes_of_all_samples():
    omega, rng = np.geomspace(0.01, 1000, 20_000), np.random.default_rng(0)
    values = rng.normal(size=(2, 2, 1)) / (1 + 1j * omega / rng.uniform(1, 3, (2, 2, 1))) ** 2
    values[:, :, 7001] *= 1.5
    graph = sg.sg_overapprox(ct.frd(values, omega), tol=1e-2)
    assert graph.gain >= np.linalg.norm(values, 2, (0, 1)).max()
    assert all(certificate.verify() for certificate in graph.certificates[::8])


def test_a_graph_of_data_that_the_first_release_stored_still_works():
    graph = pickle.loads((Path(__file__).parents[1] / "stored" / "measured.pickle").read_bytes())
    assert sg.sg_feedback_margin(graph).conditional and graph.certificates[0].verify()
    assert sg.sg_overapprox(graph.subject.model).gain == close(graph.gain)


@pytest.mark.parametrize(
    "call, error, text",
    [
        (lambda: sg.MeasuredSystem(1 / s), TypeError, "control.frd"),
        (lambda: sg.MeasuredSystem(LAG, integrators=1.5), TypeError, "whole number"),
        (lambda: sg.MeasuredSystem(LAG, unstable_poles=-1), ValueError, "from 0"),
        (lambda: sg.sg_frequency_margin(PLANT), ValueError, "needs a stable system"),
        (lambda: sg.sg_overapprox(PLANT, omega_limits=(1, 2)), ValueError, "stable system"),
        (lambda: sg.sg_overapprox(PLANT, hard=False), ValueError, "hard=True"),
        (lambda: PLANT * (1 / (s * s + 1)), ValueError, "undamped"),
        (lambda: PLANT * ct.frd([1, 2], [1, 2]), ValueError, "same frequencies"),
        (lambda: PLANT * ct.tf(1, [1, 0], 0.1), ValueError, "time base"),
        (lambda: PLANT / LAG, TypeError, "divided only"),
        (lambda: PLANT**2, TypeError, "cannot be counted"),
        (lambda: sg.sg_plot(ct.frd(np.ones((33, 1, 2)), [1, 2])), ValueError, "limit is 32"),
        (lambda: sg.sg_plot(ct.frd(np.ones(100_001), np.arange(100_001))), ValueError, "100000"),
        (lambda: sg.sg_plot(1e200 * LAG), ValueError, "Rescale"),
    ],
)
def test_errors_name_their_cause(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.mark.long
@pytest.mark.parametrize(
    ("controller", "plant", "unstable_poles"),
    [
        (3 * s / (s + 0.001), 1 / ((s - 1) * (0.1 * s + 1)), 1),
        (3 * (s - 0.001) / (s + 0.001), 1 / ((s - 1) * (0.1 * s + 1)), 1),
        (0.5 * (s - 0.003) / (s + 0.001), 1 / (s + 1), 0),
        (
            0.5 * (s + 200) ** 2 / (s * s + 0.002 * s + 4e4) * (s + 1) / (s / 1e3 + 1),
            (s + 1) ** -2,
            0,
        ),
    ],
)
def test_a_controller_that_destabilises_outside_the_data_gets_no_verdict(
    controller, plant, unstable_poles
):
    data = sg.MeasuredSystem(
        ct.frd(plant, np.geomspace(0.01, 100, 400)), unstable_poles=unstable_poles
    )
    assert ct.feedback(controller * plant).poles().real.max() > 0
    assert not sg.sg_feedback_margin(controller * data).conditional
    assert 1 not in sg.sg_gain_range(controller * data)
