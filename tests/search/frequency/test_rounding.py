"""Constraints of badly scaled and nearly cancelled systems hold in exact arithmetic."""

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.rational import (
    dot,
    exact,
    identity,
    inverse,
    is_positive_semidefinite,
    to_flint,
)
from tests.linear import plants

s = ct.tf("s")


def exact_response(sys, w):
    """Return the real form of the response at ``s = jw``, or at ``z = (1 + jw) / (1 - jw)``."""
    w = exact(w).item()
    x, y = ((1 - w * w) / (1 + w * w), 2 * w / (1 + w * w)) if sys.dt else (0 * w, w)
    A, B, C, D = (np.kron(identity(2), exact(getattr(sys, name))) for name in "ABCD")
    point = np.kron(np.array([[x, -y], [y, x]]), identity(sys.nstates))
    return dot(C, dot(inverse(point - A), B)) + D


def violations(sys, graph):
    """Return how many pairs of a constraint and a telling frequency fail."""
    poles = sys.poles()
    poles = (poles - 1) / (poles + 1) if sys.dt else poles
    near = np.abs(poles.imag)[:, None] + np.abs(poles.real)[:, None] * np.array([0, 0.1, 1, -1])
    count = 0
    for w in np.unique(np.append(np.abs(near), 0)):
        try:
            H = exact_response(sys, w)
        except ZeroDivisionError:
            continue
        terms = dot(H.T, H), H + H.T, identity(len(H))
        for (a, b), (_, c) in exact(graph.constraints):
            count += not is_positive_semidefinite(a * terms[0] + b * terms[1] + c * terms[2])
    return count


def is_stable_loop(sys, gain):
    """Return whether ``u = gain y`` is stable, by Routh's test of the exact closed loop."""
    A, B, C, D = (exact(getattr(sys, name)) for name in "ABCD")
    closed = A + gain * B @ inverse(identity(len(D)) - gain * D) @ C
    polynomial = tuple(map(int, to_flint(closed).charpoly().numer().coeffs()))
    polynomial = poly.bilinear(polynomial, len(A)) if sys.dt else polynomial
    return len(polynomial) > len(A) and poly.is_hurwitz(polynomial)


def false_holes(sys, graph):
    """Return how many holes of a hard graph are about a k with an unstable ``(H - k)^-1``."""
    centers = [-b / a for (a, b), _ in exact(graph.constraints) if a > 0 and b]
    return sum(not is_stable_loop(sys, 1 / k) for k in centers) if graph.hard else 0


def awkward_system(seed):
    rng = np.random.default_rng(seed)
    size, discrete = rng.integers(1, 3), rng.random() < 0.3
    sys = plants.random_system(rng, rng.choice(plants.KINDS), size, discrete)
    if rng.random() < 0.6:
        # A mode on either side of the boundary, which a zero all but cancels.
        pole = discrete + rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 0)
        B, C = rng.normal(size=(2, 1, size))
        sys = sys + ct.ss(pole, B, 10 ** rng.uniform(-17, -3) * C.T, 0, sys.dt)
    units = 10 ** rng.uniform(-8, 8, sys.nstates)
    speed, gain = 1 if discrete else 10 ** rng.uniform(-9, 9), 10 ** rng.uniform(-9, 9)
    A, B = speed * sys.A * units / units[:, None], speed * sys.B / units[:, None]
    return ct.ss(A, B, gain * sys.C * units, gain * sys.D, sys.dt)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_constraints_hold_exactly_and_verify(seed):
    sys = awkward_system(seed)
    graph = sg.sg_overapprox(sys, tol=3e-2, hard=bool(seed % 2) or None)
    assert graph.verify() and not violations(sys, graph) and not false_holes(sys, graph)


@pytest.mark.parametrize(("speed", "gain"), [(1e170, 1), (1e-170, 1), (1, 1e-170)])
def test_squares_that_leave_the_range_of_floats_lose_no_mode(speed, gain):
    sys = ct.ss(-speed * np.diag(np.arange(1.0, 27)), np.full((26, 1), speed), [[gain] * 26], 0)
    graph = sg.sg_overapprox(sys, tol=0.1)
    H = exact_response(sys, 0)[0, 0]
    assert all(a * H * H + 2 * b * H + c >= 0 for (a, b), (_, c) in exact(graph.constraints))


@pytest.mark.long
@pytest.mark.parametrize(
    "sys",
    [
        2000 * (s + 1) ** 2 / ((s + 0.1) ** 3 * (s + 100)),
        (s + 0.5) / s**2,
        ct.sample_system(ct.ss(1 / (s * (s + 1))), 0.1),
    ],
)
def test_a_verdict_does_not_hang_on_the_last_bit(sys):
    sys, rng = ct.ss(sys), np.random.default_rng(0)
    for _ in range(4):
        A, B, C = (M * (1 + 4e-16 * rng.normal(size=M.shape)) for M in (sys.A, sys.B, sys.C))
        assert sg.sg_feedback_margin(ct.ss(A, B, C, 0, sys.dt), tol=1e-2).certified
