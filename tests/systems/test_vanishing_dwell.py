"""Bounds on reset systems hold for them as they would be built: with a short dwell time."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

import control_sg as sg
from tests import paper

s = ct.tf("s")
PARTIAL = np.diag([0.0, 1.0])


def holding(gamma=0.0):
    """For u > 0 the first state is held at 0, which leaves 1 / (s + 0.5)."""
    base = ct.ss([[-1, 2], [-2, -0.5]], [[0], [1]], [[0, 1]], 0)
    return sg.ResetSystem(base, np.diag([gamma, 1]), [[0, 0, -1], [0, 0, 0], [-1, 0, 0]])


def rotated(H, T):
    back = np.linalg.inv(T)
    wide = block_diag(back, 1)
    base = ct.ss(T @ H.base.A @ back, T @ H.base.B, H.base.C @ back, H.base.D)
    return sg.ResetSystem(base, T @ H.R @ back, wide.T @ H.M @ wide)


def points_as_built(base, R, M, step=2e-3, steps=10_000):
    """Return points of the hard graph of a fixed-step implementation, for steps and sines."""
    n, omega = base.nstates, np.array([0, 0, 0.2, 0.5, 1, 2, 4])
    hold = expm(step * np.block([[base.A, base.B], [np.zeros((1, n + 1))]]))[:n]
    xi, sums = np.zeros((n + 1, len(omega))), np.zeros((3, len(omega)))
    for k in range(steps):
        u = xi[n] = np.cos(omega * k * step) * (-1) ** np.arange(len(omega))
        xi[:n] = np.where(np.sum(xi * (M @ xi), axis=0) < 0, R @ xi[:n], xi[:n])
        y = base.C[0] @ xi[:n]
        sums += y * y, u * y, u * u
        xi[:n] = hold @ xi
    square, real = sums[:2] / sums[2]
    return real + 1j * np.sqrt(np.maximum(square - real**2, 0))


@pytest.mark.long
@pytest.mark.parametrize("gamma", [0, 0.5, -0.5])
def test_a_state_that_resets_hold_at_zero_sets_the_gain(gamma):
    graph = sg.sg_overapprox(holding(gamma), tol=0.01)
    assert 2 <= graph.gain < 2.02 and graph.verify()
    assert any("edge of the jump set" in note for note in graph.notes)
    assert not sg.sg_feedback_margin(holding(gamma), 0.8, sign=1, tol=0.1).certified


@pytest.mark.parametrize("seed", range(3))
def test_held_motion_is_found_in_any_coordinates(seed):
    moved = rotated(holding(), np.random.default_rng(seed).normal(size=(2, 2)) + 2 * np.eye(2))
    graph = sg.sg_overapprox(moved, tol=0.05)
    assert 2 - 1e-9 <= graph.gain < 2.1
    assert any("are read to" in text for text in graph.assumptions)


def test_held_motion_that_is_unstable_leaves_no_gain():
    base = ct.ss([[0, -1], [1, 0.5]], [[0], [1]], [[0, 1]], 0)
    H = sg.ResetSystem(base, PARTIAL, [[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert sg.sg_overapprox(H, tol=0.1).gain == np.inf


@pytest.mark.parametrize("R", [-1, -1 + 1e-9, 2, [[0, 1], [-1, 0]], [[1, 1], [0, 1]]])
@pytest.mark.parametrize("storage", ["auto", "quadratic"])
def test_resets_that_never_settle_get_the_bound_for_a_dwell_time(R, storage):
    base = ct.ss([[-1, 0], [1, 0.5]], [[1], [0]], [[0, 1]], 0)
    H = sg.ResetSystem(base, R, np.diag([0.81, -1, 0]))
    graph = sg.sg_overapprox(H, storage=storage, tol=0.1)
    assert any("do not settle" in note for note in graph.notes)
    assert np.ndim(R) or graph.gain == np.inf


@pytest.mark.long
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.4, -0.4]))
def test_a_fixed_step_implementation_stays_inside_the_default_bound(seed, gamma):
    rng = np.random.default_rng(seed)
    A = 2 * rng.normal(size=(2, 2))
    A = A - A.T - np.diag(rng.uniform(0.3, 1.5, 2))
    base, R = ct.ss(A, rng.normal(size=(2, 1)), rng.normal(size=(1, 2)), 0), np.diag([gamma, 1])
    M = np.outer([1, 0, 0], rng.normal(size=3))
    graph = sg.sg_overapprox(sg.ResetSystem(base, R, M + M.T), hard=True, tol=0.02)
    assert graph.storage == "piecewise" and graph.bounded
    assert graph.distance(points_as_built(base, R, M + M.T)).max() < 0.01 * graph.gain


@pytest.mark.parametrize(
    "element",
    [sg.clegg(), sg.fore(gamma=-0.5, law="sector"), sg.sore(), sg.cglp(1, 9), paper.reset()],
)
def test_an_element_whose_flow_goes_on_needs_no_held_motion(element):
    G = (s + 3) / (3 * s**2 + s + 7)
    for system in (element, G * element, element * G, sg.feedback(G, element), element.feedback(1)):
        assert len(system.normal_form().flows) == 1 and not system.notes


def test_a_law_with_no_switching_surface_never_resets():
    H = sg.ResetSystem(ct.ss(1, 1, 0.1, 0), [[1]], np.eye(2))
    assert not sg.sg_feedback_margin(H, 0.5).certified
    assert sg.sg_feedback_margin(H, 20).certified


@pytest.mark.parametrize("M", [np.zeros((2, 2)), -np.eye(2), np.diag([1, 0]), np.diag([0, -1])])
@pytest.mark.parametrize("R", [0, 1])
def test_a_law_of_one_sign_is_bounded(R, M):
    base = ct.ss(-1, 1, 1, 0)
    graph = sg.sg_overapprox(sg.ResetSystem(base, R, M), hard=True, tol=0.1)
    points = points_as_built(base, R * np.eye(1), M, steps=2000)
    assert graph.gain < 1.001 and graph.distance(points).max() < 0.01
