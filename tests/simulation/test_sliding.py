import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sg as sg
from control_sg.simulation.input_search.graph_points import measure
from tests.simulation.fixed_step import random_case, random_piecewise, simulate

T = np.linspace(0, 4, 41)
SIGNS = [(1, 1), (-1, 1), (-1, -1), (1, -1)]


def halves(above, below, wall):
    return sg.PiecewiseLinearSystem([above, below], [wall, np.negative(wall)])


def quadrants(field, A=0, n=2):
    """Return ``x' = A x + field(sign x1, sign x2) u``."""
    modes = [ct.ss(A * np.ones((n, n)), np.c_[field(*s)], np.eye(n), 0) for s in SIGNS]
    return sg.PiecewiseLinearSystem(modes, [np.diag(s) @ np.eye(2, n + 1) for s in SIGNS])


def spiral(inward):
    """Return a system in which |x1| + |x2| falls at the rate 2 u ``inward``."""
    return quadrants(lambda a, b: [-b - inward * a, a - inward * b])


def test_relay_slides_until_its_input_changes_sign():
    relay = halves(ct.ss(0, -1, 1, 0), ct.ss(0, 1, 1, 0), [1, 0])
    response = sg.hybrid_response(relay, T, 2.95 - T, 2)
    arrival = 2.95 - np.sqrt(2.95**2 - 4)
    expected = np.select([arrival > T, T > 2.95], [2 - 2.95 * T + T**2 / 2, (T - 2.95) ** 2 / 2])
    assert_allclose(np.abs(response.outputs), expected, atol=1e-8)
    assert_allclose(response.event_times, [arrival, 2.95], atol=1e-5)
    assert response.event_modes[0] == -1
    assert np.array_equal(response.modes == -1, (arrival < T) & (T < 2.95))


def test_sliding_ends_when_the_input_changes_sign_at_a_time_point():
    relay = halves(ct.ss(0, -1, 1, 1), ct.ss(0, 1, 1, 3), [1, 0])
    response = sg.hybrid_response(relay, [0, 1, 2], [1, 0, -1])
    assert_allclose(np.abs(response.states[0]), [0, 0, 0.5], atol=1e-8)
    assert response.outputs[0] == pytest.approx(2) and response.modes[0] == -1


@pytest.mark.parametrize(("gain", "speed"), [(1, 1), (1e8, 1e-8), (1e-8, 1e8)])
def test_weights_that_depend_on_the_state_give_a_nonlinear_motion(gain, speed):
    # On x1 = 0 the weight of the first mode is x2 / (u + x2), so x2' = -2 x2^2 / (u + x2).
    above = ct.ss(speed * np.diag([0, -2.0]), [[-speed], [0]], [[0, gain]], 0)
    below = ct.ss([[0, speed], [0, 0]], [[0], [0]], [[0, 0]], gain)
    response = sg.hybrid_response(halves(above, below, [1, 0, 0]), T / speed, 1, [0, 2])
    x = response.states[1]
    assert_allclose(np.log(x / 2) - 1 / x + 1 / 2, -2 * T, atol=1e-8)
    assert_allclose(response.outputs / gain, (x**2 + 1) / (1 + x), atol=1e-8)


def test_state_follows_a_wall_that_moves_with_the_input_while_it_can():
    # The state can move at a rate of u at the most.
    tracker = halves(ct.ss(0, -1, 1, 0), ct.ss(0, 1, 1, 0), [1, -1])
    response = sg.hybrid_response(tracker, [0, 1, 2, 2.1, 5], [1, 1.5, 1, 2, 2], 1)
    assert_allclose(response.outputs, [1, 1.5, 1, 1.15, 2], atol=1e-8)
    assert_allclose(response.event_times, [2, 2.525], atol=1e-8)
    assert response.event_modes.tolist() == [1, -1]


def test_energy_is_that_of_the_chattering_output():
    # The weights are 1/4 and 3/4, so the mean output is 0 and the mean square is 3 u^2.
    system = halves(ct.ss(-1, -3, 1, 3), ct.ss(-1, 1, 1, -1), [1, 0])
    u = np.array([[[0, 1, 2, 0.5, 0]]])
    assert measure(system, u, 0.7)[0][0] == pytest.approx(np.sqrt(3) * 1j, abs=1e-7)
    assert_allclose(sg.hybrid_response(system, np.arange(5), u[0]).outputs, 0, atol=1e-8)


def test_state_slides_along_a_wall_and_then_along_an_intersection():
    A = [[0, 0, 0], [0, 0, 0], [0, 0, -1]]
    system = quadrants(lambda a, b: [0.5 - a, 0.2 - b, a + 2 * b], np.array(A), 3)
    response = sg.hybrid_response(system, T, 1, [0.5, 2, 0])
    assert_allclose(response.states[:2], np.maximum([0.5 - 0.5 * T, 2 - 0.8 * T], 0), atol=1e-8)
    rises = [(0, 3), (1, -0.5), (2.5, -1.6)]
    expected = sum(rise * -np.expm1(-np.maximum(T - when, 0)) for when, rise in rises)
    assert_allclose(response.states[2], expected, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("inward", [0.5, 0.1, 0.05])
def test_spiral_reaches_the_origin_and_leaves_when_the_input_changes_sign(inward):
    t, u = np.arange(9) / 2, np.array([1, 1, 1, 1, 1, 0.5, -0.25, -1, -1])
    response = sg.hybrid_response(spiral(inward), t, u, [2.5 * inward, 0])
    area = [1.25, 0.75, 0.25, 0, 0, 0, 1 / 48, 1 / 3, 5 / 6]
    assert response.modes[3:6].tolist() == [-1] * 3
    assert_allclose(np.abs(response.states).sum(axis=0), 2 * inward * np.r_[area], atol=1e-6)


def test_twisting_comes_to_rest_in_a_sliding_mode_of_second_order():
    system = quadrants(lambda a, b: [0, -2 * a - b], np.array([[0, 1], [0, 0]]))
    response = sg.hybrid_response(system, 2 * T, 1, [1, 0])
    # Each half turn takes a third of the height, and the first takes 4 sqrt(2) / 3.
    end = 4 * np.sqrt(2) / 3 / (1 - 3**-0.5)
    assert response.event_times[-1] == pytest.approx(end, abs=1e-4)
    assert_allclose(response.states[:, end < 2 * T], 0, atol=1e-9)


@pytest.mark.long
def test_relay_of_relative_degree_two_settles_on_its_wall():
    A, C = [[0, 1], [0, -6]], [[1, 0]]
    relay = halves(ct.ss(A, [[0], [-1]], C, 0), ct.ss(A, [[0], [1]], C, 0), [1, 0, 0])
    response = sg.hybrid_response(relay, 2 * T, 1, [0.1, 0])
    assert response.modes[-1] == -1 and np.abs(response.states[:, -1]).max() < 1e-9


def test_unstable_sliding_overflows():
    modes = [ct.ss(A, [[0], [0]], [[0, 1]], 0) for A in ([[-2, 2], [-4, 1]], [[-2, -2], [4, 1]])]
    system = halves(*modes, [1, 0, 0])
    assert_allclose(sg.hybrid_response(system, T, 0, [0, -1]).outputs, -np.exp(T))
    with pytest.raises(sg.SimulationError, match="overflows"):
        sg.hybrid_response(system, [0, 400], 0, [0, -1])


@pytest.mark.long
def test_random_systems_agree_with_fixed_steps():
    # Where four modes meet, the solution need not be unique.
    seeds = [seed for seed in range(60) if seed % 3 < 2]
    systems = [random_piecewise(seed) for seed in seeds]
    times, inputs, starts = zip(*map(random_case, systems, seeds), strict=True)
    expected, _ = simulate(systems, times[0], inputs, starts, 500)
    responses = list(map(sg.hybrid_response, systems, times, inputs, starts))
    assert sum((response.modes == -1).any() for response in responses) > 12
    for response, states in zip(responses, expected, strict=True):
        assert_allclose(response.x, states, atol=3e-3 * np.abs(states).max())
