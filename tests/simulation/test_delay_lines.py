"""Simulated delays, against closed forms and a stepped loop."""

from math import factorial

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sg as sg
from tests.simulation import stepped_loops as stepped
from tests.simulation.stepped_loops import T, U

s, z = ct.tf("s"), ct.tf([1, 0], 1, 0.5)


@pytest.mark.parametrize("t", [T, np.array([0, 0.1, 0.9, 1, 3.7, 8])], ids=["even", "uneven"])
def test_an_integrator_in_a_delayed_loop_follows_the_method_of_steps(t):
    loop = sg.feedback(sg.DelaySystem(1 / s, 0.7), 1)
    expected = sum(-((-np.maximum(t - 0.7 * k, 0)) ** k) / factorial(k) for k in range(1, 13))
    response = sg.hybrid_response(loop, t, 1)
    assert_allclose(response.time, t)
    assert_allclose(response.outputs, expected, atol=3e-4)


def test_each_entry_has_its_own_delay():
    delays = np.array([[0, 0.25], [1, 0.6]])
    plant = ct.ss(-np.eye(2), np.eye(2), [[1, 2], [3, 4]], 0)
    late = np.maximum(T - delays[..., None], 0)
    expected = (plant.C[..., None] * (late - 1 + np.exp(-late))).sum(axis=1)
    response = sg.hybrid_response(sg.DelaySystem(plant, delays), T, [T, T])
    assert_allclose(response.outputs, expected, atol=1e-3)


def test_a_delay_before_an_element_shifts_its_resets():
    element = sg.clegg(law="crossing")
    response = sg.hybrid_response(element * sg.DelaySystem(1, 0.5), T, np.sin(T))
    assert_allclose(response.event_times, 0.5 + np.pi * np.array([1, 2]), atol=1e-4)


def test_the_past_of_a_delay_is_zero():
    system = sg.DelaySystem(1, 2) * sg.fore(law="crossing")
    y = sg.hybrid_response(system, T, 0, 1).outputs
    assert not y[T < 1.98].any()
    assert_allclose(y[T > 2.02], np.exp(2 - T[T > 2.02]), atol=1e-4)


@pytest.mark.parametrize(
    ("element", "by_steps"),
    [
        (sg.fore(3, 2, gamma=-0.3), lambda: stepped.fore(3, 2, -0.3)),
        (sg.higs(3, 2), lambda: stepped.higs(3, 2)),
        (sg.saturation(0.8), lambda: stepped.saturation(0.8)),
    ],
    ids=["reset", "higs", "saturation"],
)
def test_a_delayed_loop_responds_as_a_stepped_one_does(element, by_steps):
    loop = (sg.DelaySystem(2 / (s + 1), 0.333) * element).feedback()
    expected = stepped.loop_response([by_steps()], 0.333)
    # A jump that passes through a delay is spread over one step of the grid.
    assert_allclose(sg.hybrid_response(loop, T, U).outputs, expected, atol=0.03)


def test_a_sampled_loop_follows_its_recursion():
    loop = (sg.DelaySystem(1 / (z - 0.9), 1.5) * sg.saturation()).feedback()
    u = np.random.default_rng(0).normal(size=60)
    y = np.zeros(60)
    for k in range(3, 59):
        y[k + 1] = 0.9 * y[k] + np.clip(u[k - 3] - y[k - 3], -1, 1)
    assert loop.delays == (1.5,)
    assert_allclose(sg.hybrid_response(loop, 0.5 * np.arange(60), u).outputs, y, atol=1e-9)


@pytest.mark.parametrize(("plant", "delay"), [(1 / (s + 1), 1e-5), (1 / (s / 1e5 + 1), 1)])
def test_a_run_of_too_many_stretches_or_steps_is_refused(plant, delay):
    with pytest.raises(ValueError, match=r"the limits are .* Shorten it"):
        sg.hybrid_response(sg.DelaySystem(plant, delay) * sg.fore(), [0, 10], 1)
