import warnings

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from scipy.integrate import solve_ivp

import control_sg as sg
from tests import paper
from tests.zoo import CONTINUOUS, DISCRETE, G, random_linear, s, z

T = np.linspace(0, 4 * np.pi, 4001)


def first_harmonic(element, omega, periods=2, points=2000):
    t = np.linspace(0, 2 * np.pi * periods / omega, points * periods + 1)
    y = sg.hybrid_response(element, t, np.sin(omega * t)).outputs
    return 2j * np.mean((y * np.exp(-1j * omega * t))[-points:])


@pytest.mark.parametrize("law", ["sector", "crossing"])
def test_clegg_integrator_under_a_sine_follows_its_closed_form(law):
    t = np.linspace(0, 10, 5001)
    response = sg.hybrid_response(sg.clegg(law=law), t, np.sin(t))
    assert_allclose(response.outputs, np.where(np.sin(t) < 0, -1, 1) - np.cos(t), atol=1e-6)
    assert_allclose(response.event_times, np.pi * np.arange(1, 4), atol=1e-8)


def test_clegg_integrator_lags_by_38_degrees():
    harmonic = first_harmonic(sg.clegg(), 3.0)
    assert np.degrees(np.angle(harmonic)) == pytest.approx(-38.146, abs=0.1)
    assert 3 * abs(harmonic) == pytest.approx(np.hypot(1, 4 / np.pi), rel=1e-3)


@pytest.mark.parametrize("gamma", [-0.3, 0.5])
def test_partial_reset_has_the_known_first_harmonic(gamma):
    expected = 4 / np.pi * (1 - gamma) / (1 + gamma) - 1j
    assert first_harmonic(sg.clegg(gamma=gamma), 1.0, 8) == pytest.approx(expected, abs=5e-3)


def test_cglp_leads_in_phase_at_constant_gain():
    harmonic = first_harmonic(sg.cglp(1, 3000), 30.0, points=50_000)
    assert abs(harmonic) == pytest.approx(1, abs=0.03)
    assert 45 < np.degrees(np.angle(harmonic)) < 52


def test_higs_integrates_and_then_follows_its_gain():
    response = sg.hybrid_response(sg.higs(2, 3), T[:1900], np.sin(T[:1900]))
    t = response.time
    expected = np.sign(np.sin(t)) * np.minimum(2 - 2 * np.cos(t % np.pi), 3 * np.abs(np.sin(t)))
    assert_allclose(response.outputs, expected, atol=1e-5)
    meets = 2 * np.arctan(1.5)
    assert_allclose(response.event_times, [meets, np.pi, np.pi + meets], atol=1e-5)
    assert response.event_modes.tolist() == [1, 0, 1]


def test_higs_leaves_the_gain_mode_when_its_input_rises_fast():
    response = sg.hybrid_response(sg.higs(), [0, 2, 3, 3.1], [1, 1, 1, 3])
    assert_allclose(response.outputs, [0, 1, 1, 1.2], atol=1e-9)
    assert_allclose(response.event_times, [1, 3], atol=1e-9)


@pytest.mark.long
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]))
def test_response_is_forced_response_where_nothing_switches(seed, dt):
    rng = np.random.default_rng(seed)
    base, t = random_linear(rng, 3, 2, 2, dt), 1 + 0.1 * np.arange(90)
    u, x0, row = rng.normal(size=(2, 90)), rng.normal(size=3), rng.normal(size=5)
    expected = ct.forced_response(base, t, u, x0)
    systems = [base, sg.PiecewiseLinearSystem([base, base], [row, -row])]
    if not dt:
        systems += [sg.ResetSystem(base, 0, np.eye(5)), sg.ResetSystem(base, 1, trigger=row)]
    for system in systems:
        response = sg.hybrid_response(system, t, u, x0)
        assert_allclose(response.outputs, expected.outputs, atol=1e-9)
        assert_allclose(response.states, expected.states, atol=1e-9)


def test_stiff_linear_system_takes_long_steps_exactly():
    response = sg.hybrid_response(1 / (s + 1) / (1e-7 * s + 1), [0, 1, 30], 1)
    assert_allclose(response.outputs, 1 - np.exp([0, -1, -30]), atol=1e-6)


@pytest.mark.parametrize("system", [paper.reset, paper.piecewise, lambda: G * sg.higs()])
def test_result_does_not_depend_on_the_time_points(system):
    coarse, u = np.array([0, 3, 4, 11, 20.0]), [1, -2, 1, 0.5, -1]
    fine = np.union1d(coarse, np.random.default_rng(0).uniform(0, 20, 60))
    one = sg.hybrid_response(system(), coarse, u)
    other = sg.hybrid_response(system(), fine, np.interp(fine, coarse, u))
    assert_allclose(other.outputs[np.isin(fine, coarse)], one.outputs, atol=1e-8)
    assert len(one.event_times) > 2
    assert_allclose(other.event_times, one.event_times, atol=1e-7)


@pytest.mark.parametrize(("gain", "speed"), [(1e8, 1e-8), (1e-8, 1e8)])
@pytest.mark.parametrize("system", [paper.reset, paper.piecewise])
def test_units_change_nothing(system, gain, speed):
    t = T[::20]
    usual = sg.hybrid_response(system(), t, np.sin(t))
    scaled = sg.hybrid_response(system(gain, speed), t / speed, 1e-20 * np.sin(t))
    assert_allclose(scaled.outputs * 1e20 / gain, usual.outputs, atol=1e-9)


def test_event_between_two_time_points_is_found():
    oscillator = ct.ss([[0, 1], [-1, 0]], [[0], [0]], [[1, 0]], 0)
    system = sg.ResetSystem(oscillator, 1, trigger=[1, 0, -1])
    response = sg.hybrid_response(system, [0, 3], 0.9999, [0, 1])
    assert_allclose(response.event_times, np.pi / 2 + np.arccos(0.9999) * np.array([-1, 1]))


def test_piecewise_modes_are_those_of_the_quadrants():
    response = sg.hybrid_response(paper.piecewise(), T, np.sin(T))
    x1, x2 = response.states[:, 1:]
    assert np.array_equal(response.modes[1:], np.where(x2 > 0, x1 < 0, 2 + (x1 > 0)))
    assert response.event_modes[:4].tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize("phi", [sg.saturation((-0.2, 0.5)), sg.deadzone(0.3), sg.relu()])
def test_lure_loop_matches_numerical_integration(phi):
    t = np.linspace(0, 10, 11)

    def rate(time, x):
        return [x[1], -x[0] - x[1] + 3 - time - 4 * phi(x[0])]

    expected = solve_ivp(rate, (0, 10), [0, 0], "DOP853", t, rtol=1e-11, atol=1e-12).y[0]
    response = sg.hybrid_response(sg.feedback(G, 4 * phi), t, 3 - t)
    assert_allclose(response.outputs, expected, atol=1e-7)


def test_loop_with_feedthrough_is_solved_at_each_instant():
    u = np.linspace(-5, 5, 41)
    y = sg.hybrid_response(sg.saturation().feedback(2), np.arange(41), u).outputs
    assert_allclose(y, np.clip(u - 2 * y, -1, 1), atol=1e-12)


def test_discrete_systems_follow_their_recursions():
    t, u = 0.1 * np.arange(30), np.random.default_rng(1).normal(size=30)
    x, v, switched, saturated = np.zeros(2), 0.0, [], []
    for uk in u:
        mode = DISCRETE[int(x[0] + uk < 0)]
        switched.append(mode.output(0, x, uk)[0])
        saturated.append(v)
        x, v = mode.dynamics(0, x, uk), 0.5 * v + uk - np.clip(v, -1, 1)
    system = sg.PiecewiseLinearSystem(DISCRETE, [[1, 0, 1], [-1, 0, -1]])
    assert_allclose(sg.hybrid_response(system, t, u).outputs, switched, atol=1e-12)
    loop = sg.feedback(1 / (z - 0.5), sg.saturation())
    assert_allclose(sg.hybrid_response(loop, t, u).outputs, saturated, atol=1e-12)


def test_a_time_invariant_sector_takes_only_a_constant_schedule():
    fixed, t = sg.Sector(0, 2, time_invariant=True), [0, 1, 2]
    assert_allclose(sg.hybrid_response(fixed, t, 3, schedule=2).outputs, 6)
    lag = ct.tf(1, [1, 1])
    for system in (fixed, 2 * fixed, sg.feedback(lag, fixed), sg.DelaySystem(lag, 0.5) * fixed):
        with pytest.raises(ValueError, match=r"constant for .* time_invariant=True"):
            sg.hybrid_response(system, t, 3, schedule=[0, 1, 2])
    # Another sector beside it may still vary.
    both = sg.LureSystem(np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]]), [fixed, sg.Sector(0, 2)])
    response = sg.hybrid_response(both, t, 1, schedule=[[1, 1, 1], [0, 1, 2]])
    assert_allclose(response.outputs, [1, 2, 3])


def test_schedule_holds_until_the_next_time_point():
    lag = sg.PolytopicSystem([ct.ss(-1, 0, 1, 0), ct.ss(-3, 0, 2, 0)])
    response = sg.hybrid_response(lag, [0, 1, 2], 0, 1, schedule=[[1, 0.5, 0], [0, 0.5, 1]])
    assert_allclose(response.outputs, [1, 1.5 * np.exp(-1), 2 * np.exp(-3)])
    gain = sg.hybrid_response(sg.Sector(-1, 2), [0, 1, 2], 3, schedule=[2, -1, 0])
    assert_allclose(gain.outputs, [6, -3, 0])


@pytest.mark.parametrize("law", ["sector", "crossing"])
def test_dwell_time_keeps_resets_apart(law):
    events = sg.hybrid_response(sg.fore(law=law, dwell=0.7), T, np.sin(9 * T)).event_times
    assert len(events) > 8
    assert np.diff(events).min() > 0.7 - 1e-9


def test_reset_that_turns_the_trigger_back_happens_once():
    loop = (1 / s * sg.clegg(gamma=-0.5)).feedback()
    response = sg.hybrid_response(loop, [0, 2], 1)
    assert_allclose(response.event_times, [np.pi / 2])
    assert response.outputs[-1] == pytest.approx(1 - 0.5 * np.sin(2 - np.pi / 2))


def test_a_dwell_time_parts_resets_that_would_never_end():
    M = np.diag([-1, 1])
    cured = sg.hybrid_response(sg.ResetSystem(ct.ss(0, 1, 1, 0), 1, M, dwell=0.5), [0, 2.2], 1)
    assert_allclose(cured.event_times, [1, 1.5, 2])


def test_response_plots_with_the_names_of_its_signals():
    response = sg.hybrid_response(sg.fore(inputs="e", outputs="f", name="$"), T, np.sin(T))
    assert isinstance(response, ct.TimeResponseData)
    assert np.array_equal(response.time, T)
    plot = response.plot()
    plot.figure.canvas.draw()
    assert [ax.get_ylabel() for ax in plot.axes.flat] == ["f", "e"]


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (sg.fore(), {"timepts": 5}, "timepts must be a flat"),
        (sg.fore(), {"timepts": [0, 2, 1]}, "timepts must rise"),
        (sg.fore(), {"timepts": [0, 1e12]}, "the limit is"),
        (sg.fore(), {"inputs": [1, 2]}, "inputs must be 1x3"),
        (sg.fore(), {"inputs": np.nan}, "inputs must be finite"),
        (sg.fore(), {"initial_state": [1, 2]}, "initial_state must have 1"),
        (sg.fore(), {"schedule": 1}, "schedule has no meaning"),
        (DISCRETE[0], {}, "sampling time"),
        (sg.Sector(0, 1), {}, "give schedule="),
        (sg.Sector(0, 1), {"schedule": 2}, "in its range"),
        (sg.PolytopicSystem(CONTINUOUS), {"schedule": [1, 1]}, "sum to 1"),
        (sg.saturation(size=9), {}, "too many"),
        (s, {}, "sys must be proper"),
    ],
)
def test_bad_input_is_named(system, arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.hybrid_response(system, **{"timepts": [0, 1, 2], **arguments})


def test_a_repeated_time_is_a_step_of_the_input():
    t, u = [0, 2, 2, 3, 3], [1, 1, -1, -1, 5]
    expected = {"crossing": [0, 2, 2, 1, 1], "sector": [0, 2, 0, -1, 0]}
    for law, outputs in expected.items():
        response = sg.hybrid_response(sg.clegg(law=law), [*t, 3.001], [*u, 5]).outputs
        # Under the sector law the reset follows the step, in no time.
        assert response[[0, 1, 3]] == pytest.approx(np.take(outputs, [0, 1, 3]))
        assert response[-1] == pytest.approx(outputs[-1] + 0.005)
    assert sg.hybrid_response(sg.higs(), t, u).outputs == pytest.approx([0, 1, 0, -1, 0])
    waiting = sg.hybrid_response(sg.clegg(dwell=5), [0, 1, 1, 2, 2, 3], [1, 1, -1, -1, 2, 2])
    assert waiting.outputs[-1] == pytest.approx(1)
    with pytest.raises(ValueError, match="must rise"):
        sg.hybrid_response(sg.DelaySystem(ct.tf(1, [1, 1]), 1), t, u)


THREE_LAGS = ct.ss(-np.diag([1.0, 2, 3]), np.ones((3, 1)), np.ones((1, 3)), 0)


@pytest.mark.parametrize("start", [2, [2], np.array([2.0]), [2, 1], [2, 0], [0], [1, 2, 3]])
def test_an_initial_state_is_filled_in_and_warned_of_as_by_python_control(start):
    t, found = np.linspace(0, 1, 11), []
    for respond in (sg.hybrid_response, ct.input_output_response):
        with warnings.catch_warnings(record=True, action="always") as caught:
            first = respond(THREE_LAGS, t, 0, start).x[:, 0].tolist()
        found.append((first, ["too short" in str(each.message) for each in caught]))
    assert found[0] == found[1]


def test_a_state_given_to_a_system_that_has_none_is_warned_of():
    with pytest.warns(UserWarning, match="has 0 states; got 1") as caught:
        sg.hybrid_response(sg.saturation(), [0, 1], 1, [2])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "sys", [ct.tf(1, [1, 1]), signal.lti([], [-1], 1), sg.DelaySystem(ct.tf(1, [1, 1]), 0.5)]
)
def test_a_transfer_function_that_does_not_start_at_rest_is_warned_of(sys):
    with pytest.warns(UserWarning, match="Non-zero initial condition given for transfer function"):
        sg.hybrid_response(sys, [0, 1], 0, [1])
    assert not sg.hybrid_response(sys, [0, 1], 0, [0]).outputs.any()
