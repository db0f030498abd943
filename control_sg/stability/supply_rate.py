"""The quadratic supply rate that separates the two regions of a loop test.

Both regions are convex in the lifted plane, where a supply rate is a line. This is a cutting-plane
method: a linear program separates finitely many of their points, and the regions then confirm the
line or give points that violate it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from control_sg.geometry.closest_points import Separation, least_gap
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import stack
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import exact_number
from control_sg.proof.graphs.s_procedure import LiftedRegion
from control_sg.proof.graphs.separation import SeparationProof

MAX_ROUNDS = 40


class SupplyRate(NamedTuple):
    """The supply ``Q |y|^2 + 2 S <u, y> + R |u|^2``; see `FeedbackMargin.supply_rate`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.SupplyRate(Q=0.0, S=0.5, R=0.0)  # passivity
    SupplyRate(Q=0.0, S=0.5, R=0.0)
    """

    Q: float
    S: float
    R: float


def separating_supply(fixed: Region, scaled: Region, *, swept: bool) -> SupplyRate | None:
    """Find a supply that is negative on `fixed`, and positive on `scaled` (times tau if swept)."""
    closest = Separation(fixed, scaled, swept).overall
    size = scaled.typical_size
    if len(closest.factor):
        size = max(abs(closest.fixed[0]), float(closest.gap[0]))
    inside = np.outer(np.linspace(0, 1, 9) if swept else 1, scaled.corners).ravel()
    outside = fixed.corners
    # Infinity is a point of every unbounded region; two of them share it, on the line itself.
    sign_of_a = int(not scaled.bounded) - int(not fixed.bounded)
    half_plane = not (scaled.bounded or fixed.bounded)
    for _ in range(MAX_ROUNDS):
        if (line := _widest_line(inside / size, outside / size, sign_of_a, half_plane)) is None:
            return None
        supply = line / [size**2, size, 1]
        Pi = stack(*supply / np.abs(supply).max())
        with_scaled = Separation(Region(-Pi), scaled, swept)
        with_fixed = Separation(fixed, Region(Pi), False)
        if least_gap(with_scaled.overall) and least_gap(with_fixed.overall):
            rate = SupplyRate(*(float(entry) + 0.0 for entry in Pi[np.triu_indices(2)]))
            return rate if _separates(rate, fixed, scaled, swept=swept) else None
        inside = np.append(inside, _violations(with_scaled))
        outside = np.append(outside, _violations(with_fixed))
    return None


def _separates(rate: SupplyRate, fixed: Region, scaled: Region, *, swept: bool) -> bool:
    """Return whether exact arithmetic confirms the signs of a supply on both regions."""
    a, b, c = map(exact_number, rate)
    if not LiftedRegion(fixed.for_proof).is_negative((a, b, c)):
        return False
    if swept:
        outside = Region(-stack(*rate)).for_proof
        return SeparationProof(outside, scaled.for_proof).last_factor(0.0, 1.0) == 1
    return LiftedRegion(scaled.for_proof).is_negative((-a, -b, -c))


def _violations(separation: Separation) -> ComplexArray:
    """Return points at which two regions meet, and between those on the real axis."""
    if least_gap(separation.overall):
        return np.empty(0, complex)
    points = separation.overall.fixed
    if separation.swept:
        factors = separation.overall.factor
        for tau in {(factors.min() + factors.max()) / 2, (factors.max() + 1) / 2}:
            scaled = Region(separation.scaled.edges * [[1, tau], [tau, tau**2]])
            points = np.append(points, separation.fixed.common_points(scaled))
    real = np.sort(points[points.imag == 0])
    between = (real[1:] + real[:-1]) / 2
    both = separation.fixed.contains(between) & separation.scaled.contains(between)
    return np.append(points, between[both])


def _widest_line(
    inside: ComplexArray, outside: ComplexArray, sign_of_a: int, half_plane: bool
) -> FloatArray | None:
    """Return the (a, b, c) that is most positive on `inside` and most negative on `outside`."""
    at_infinity = [[sign_of_a, 0, 0]] if sign_of_a else []
    rows = np.vstack([_lifted(inside), -_lifted(outside), *at_infinity])
    bounds = [(0, 0) if half_plane else (-1, 1), (-1, 1), (-1, 1), (0, 1)]
    A = np.column_stack([-rows, np.ones(len(rows))])
    solution = linprog([0, 0, 0, -1], A, np.zeros(len(A)), bounds=bounds)
    return solution.x[:3] if solution.success and solution.x[3] > 0 else None


def _lifted(z: ComplexArray) -> FloatArray:
    s = np.abs(z) ** 2
    return np.column_stack([s, 2 * z.real, np.ones(len(z))]) / (1 + s[:, None])
