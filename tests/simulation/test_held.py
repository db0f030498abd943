import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sg as sg
from control_sg.simulation import response as response_module
from control_sg.simulation.input_search.graph_points import measure
from tests.simulation.fixed_step import random_case, random_reset, simulate

T = np.linspace(0, 4, 41)
A, B, C = np.array([[-1, 2], [-2, -0.5]]), np.array([[0], [1]]), np.array([[0, 1]])
OPPOSED = np.array([[0, 0, -1], [0, 0, 0], [-1, 0, 0]])


def sticking(gamma=0.0, basis=((1, 0), (0, 1)), speed=1.0, dwell=0.0):
    """Return a system whose first state is reset while it has the input's sign."""
    S, inverse, both = np.array(basis), np.linalg.inv(basis), np.eye(3)
    both[:2, :2] = S
    base = ct.ss(speed * inverse @ A @ S, speed * inverse @ B, C @ S, 0)
    R = inverse @ np.diag([gamma, 1]) @ S
    return sg.ResetSystem(base, R, both.T @ OPPOSED @ both, dwell=dwell)


@pytest.mark.parametrize("gamma", [0, 0.5, -0.5, 0.999, -1, -2])
@pytest.mark.parametrize("basis", [np.eye(2), [[0.6, 0.8], [-0.8, 0.6]], [[1, 30], [0.1, 2]]])
def test_held_state_leaves_the_rest_of_the_system(gamma, basis):
    response = sg.hybrid_response(sticking(gamma, basis), 10 * T, 1)
    assert_allclose(response.outputs, 2 - 2 * np.exp(-5 * T), atol=1e-7)
    assert (response.modes[1:] == -1).all() and response.event_modes[-1] == -1


@pytest.mark.parametrize("speed", [1, 1e-8, 1e8])
@pytest.mark.parametrize("gamma", [0, 0.5])
def test_hold_ends_when_the_flow_stops_pushing(gamma, speed):
    t = np.linspace(0, 2, 21)
    response = sg.hybrid_response(sticking(gamma, speed=speed), t / speed, 1.25 - t)
    assert speed * response.event_times[1] == pytest.approx(1.25, abs=1e-6)
    held = 6.5 - 2.5 - 6.5 * np.exp(-0.625)
    free = ct.forced_response(ct.ss(A, B, C, 0), [1.25, 2], [0, -0.75], [0, held])
    assert_allclose(response.states[:, -1], free.states[:, -1], atol=1e-6)


def test_hold_ends_when_the_input_stays_at_zero():
    response = sg.hybrid_response(sticking(), [0, 1, 2, 3], [1, 1, 0, 0])
    free = ct.initial_response(ct.ss(A, B, C, 0), [0, 1], response.states[:, 2])
    assert_allclose(response.states[:, 3], free.states[:, 1], atol=1e-6)


def test_identity_reset_is_the_plain_flow():
    system = sg.ResetSystem(ct.ss(A, B, C, 0), 1, OPPOSED)
    expected = ct.forced_response(system.base, 3 * T, np.cos(5 * T)).outputs
    assert_allclose(sg.hybrid_response(system, 3 * T, np.cos(5 * T)).outputs, expected, atol=1e-9)


def sawtooth(**law):
    """Return a system in which x1 rises to x2 and is reset, while x2 falls and x3 adds up x1."""
    base = ct.ss([[0, 0, 0], [0, 0, 0], [1, 0, 0]], [[1], [-0.25], [0]], [[0, 0, 1]], 0)
    return sg.ResetSystem(base, np.diag([0, 1, 1]), **law)


def test_zeno_resets_under_the_sector_law_go_over_to_a_hold():
    M = np.zeros((4, 4))
    M[3, :2] = M[:2, 3] = -1, 1
    response = sg.hybrid_response(sawtooth(M=M), [0, 2.1, 5], 1, [0, 1, 0])
    # The teeth have the heights 0.8^k, and end at t = 4.
    assert_allclose(response.states[:, -1], [0, -0.25, 0.32 / 0.36], atol=1e-6)
    assert_allclose(response.event_times[:9], 4 - 4 * 0.8 ** np.arange(1, 10))
    assert response.event_modes[-1] == -1


def test_zeno_resets_under_the_crossing_law_go_over_to_the_flow():
    response = sg.hybrid_response(sawtooth(trigger=[1, -1, 0, 0]), [0, 2.1, 5], 1, [0, 1, 0])
    assert_allclose(response.states[:, -1], [1, -0.25, 0.32 / 0.36 + 0.5], atol=1e-6)


@pytest.mark.parametrize("bounce", [0.5, 0.95])
def test_bouncing_ball_is_not_stopped_by_the_crossing_law(bounce):
    # With any dwell time, the last bounce is over before the next crossing counts.
    ball = ct.ss([[0, 1], [0, 0]], [[0], [-2]], [[1, 0]], 0)
    system = sg.ResetSystem(ball, np.diag([1, -bounce]), trigger=[1, 0, 0])
    end = (1 + bounce) / (1 - bounce)
    response = sg.hybrid_response(system, np.linspace(0, end + 1, 400), 1, [1, 0])
    assert response.outputs[-1] == pytest.approx(-1, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("law", [{"M": np.diag([-1, 1, 0])}, {"trigger": [1, -1, 0]}])
def test_resets_that_get_faster_for_ever_are_passed(law):
    system = sg.ResetSystem(ct.ss(np.diag([0, -1]), [[1], [0]], C, 0), np.diag([0, 1]), **law)
    response = sg.hybrid_response(system, 4 * T, 1, [0, 1])
    assert_allclose(response.outputs, np.exp(-4 * T), atol=1e-9)
    assert (np.abs(response.states[0]) <= response.states[1] + 1e-9).all()
    assert response.modes[-1] == -1


def test_resets_that_cycle_have_energies_but_no_state():
    # The state is x and -x in turn, so the input's effect on it cancels.
    system = sg.ResetSystem(ct.ss(-1, 1, 1, 2), -1, -np.eye(2))
    with pytest.raises(sg.SimulationError, match=r"t = 0: the motion is not defined.*dwell"):
        sg.hybrid_response(system, T, 1, 1)
    assert_allclose(sg.hybrid_response(system, T, 1).outputs, 2, atol=1e-7)
    assert_allclose(sg.sg_underapprox(system, count=4, seed=0, bound=False).points, 2, atol=1e-6)


def test_energy_of_a_cycle_is_that_of_fixed_steps():
    base = ct.ss([[-1, 0], [1, -0.5]], [[1], [0]], [[0, 1]], 1)
    system, u = sg.ResetSystem(base, -1, np.diag([0.81, -1, 0])), np.array([[0, 1, 1, 0, 0, 0.0]])
    (point,), _ = measure(system, u[None], 2.0, horizons=np.array([5]))
    _, energy = simulate([system], 2.0 * np.arange(6), [u], [[0, 0]], 2000)
    assert_allclose([abs(point) ** 2, point.real], energy[:, 0] / (10 / 3), rtol=2e-3)


def test_resets_that_grow_inside_the_jump_set_overflow():
    with pytest.raises(sg.SimulationError, match="overflows"):
        sg.hybrid_response(sg.ResetSystem(ct.ss(-1, 1, 1, 0), 1.5, -np.eye(2)), T, 1)


@pytest.mark.long
def test_short_dwell_time_comes_close_to_the_hold(monkeypatch):
    response = sg.hybrid_response(sticking(dwell=1e-5), T, 1)
    assert_allclose(response.outputs, 2 - 2 * np.exp(-T / 2), atol=1e-4)
    assert_allclose(np.diff(response.event_times), 1e-5, rtol=1e-6)
    assert len(response.event_times) == pytest.approx(4e5, abs=2)
    monkeypatch.setattr(response_module, "MAX_STEPS", 1000)
    with pytest.raises(sg.SimulationError, match="limit"):
        sg.hybrid_response(sticking(dwell=1e-5), T, 1)


@pytest.mark.long
@pytest.mark.parametrize("law", ["sector", "crossing"])
def test_random_resets_agree_with_fixed_steps(law):
    systems = [random_reset(seed, law) for seed in range(40)]
    times, inputs, starts = zip(*map(random_case, systems, range(40)), strict=True)
    expected, _ = simulate(systems, times[0], inputs, starts, 500)
    responses = list(map(sg.hybrid_response, systems, times, inputs, starts))
    errors = [
        np.median(np.abs(response.x - states).max(axis=0)) / np.abs(states).max()
        for response, states in zip(responses, expected, strict=True)
    ]
    # Resets that spread out from an accumulation have no unique limit, so a few must differ.
    assert np.percentile(errors, 90) < 1e-3 and max(errors) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("samples", [11, 101, 1001])
def test_hold_ends_where_the_state_only_grazes_the_flow_set(samples):
    base = ct.ss([[-4.5, -2], [-1, -0.5]], [[2], [-2]], np.eye(2), 0)
    M, t = -np.array([[0, 1, 1], [1, 2, 2], [1, 2, 2]]), np.linspace(0, 1.5, samples)
    limit, built = (
        sg.hybrid_response(sg.ResetSystem(base, np.diag([0, 1]), M, dwell=dwell), t, np.sin(t))
        for dwell in (0, 1e-4)
    )
    assert limit.states[0, -1] > 0.8
    assert_allclose(limit.states, built.states, atol=2e-3)


def test_thin_jump_set_is_met_between_two_time_points():
    system = sg.ResetSystem(ct.ss(0, 1, 1, 0), 0.5, [[0.99, -0.995], [-0.995, 1]])
    response = sg.hybrid_response(system, [0, 2.2], 1)
    assert_allclose(response.event_times, [1, 1.5, 2], atol=1e-7)
