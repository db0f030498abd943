"""Exact proofs about regions of the plane, by the S-procedure: their indices and their distance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from flint import fmpq

from control_sg.proof.arithmetic.constraints import normalize
from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray, ReadOnly
from control_sg.proof.arithmetic.rational import exact_number, rounded_up

# --- Exact proofs that a quadratic form is negative on a region, by the S-procedure
#
# A form ``f = (a, b, c)`` stands for ``a |z|^2 + 2 b Re z + c``. It is negative where ``g1, g2 >=
# 0`` if ``f + m1 g1 + m2 g2 < 0`` everywhere for some ``m1, m2 >= 0``. In the lifted plane forms
# are linear and the region is convex, so by Helly's theorem two of its constraints suffice. Floats
# choose the two, and rationals decide: a poor choice can fail a proof, but never pass a false one.

Form = tuple[fmpq, fmpq, fmpq]

CANDIDATES = 6  # how many of the constraints nearest to a corner are tried
#: An estimated bound is loosened by each of these shares of its size in turn, until it is proved.
STEPS = (0.0, 2 * EPS, 1e-14, 1e-12, 1e-10, 1e-7, 1e-4, 0.1)


@dataclass(frozen=True, eq=False)
class Outline(ReadOnly):
    """Some constraints of a region, and estimates of its corners, which only guide the choice."""

    edges: FloatArray
    corners: ComplexArray

    @property
    def bounded(self) -> bool:
        """Whether one of the edges is a disc."""
        return bool(np.any(self.edges[:, 0, 0] < 0))


class LiftedRegion:
    """A region as a convex set, whose corners are the rows ``(|z|^2, 2 Re z, 1)`` of `points`.

    Attributes
    ----------
    points : (M, 3) array
        An unbounded region also has the corner ``(1, 0, 0)``.
    forms : (N, 3) array
        The region's edges, scaled to a size near 1.
    """

    def __init__(self, region: Outline) -> None:
        self.region, self._edges = region, region.edges
        self.forms = normalize(self._edges).reshape(-1, 4)[:, [0, 1, 3]]
        far = np.tile([1.0, 0, 0], (int(not region.bounded), 1))
        self.points = np.vstack([lifted(region.corners), far])
        # Dividing by this positive form gives every other a greatest value, even at infinity.
        squares = self.points[: len(region.corners), 0]
        squares = squares[(squares > 0) & np.isfinite(squares)]
        self._weight = np.array([1, 0, squares.max() if len(squares) else 1])

    def form(self, index: int) -> Form:
        """Return an edge in rationals."""
        (a, b), (_, c) = self._edges[index].tolist()
        return exact_number(a), exact_number(b), exact_number(c)

    def worst(self, forms: FloatArray) -> FloatArray:
        """Estimate each form's greatest value at a corner, as a share of its terms there."""
        return _relative_values(forms, self.points, zero=-1).max(axis=1, initial=-1)

    def nearest_edges(self, point: FloatArray) -> list[int]:
        """Return the edges that come closest to a lifted point."""
        slack = np.abs(_relative_values(self.forms, point[None], zero=0)[:, 0])
        return np.argsort(slack, kind="stable")[:CANDIDATES].tolist()

    def is_negative(self, form: Form, *, strict: bool = True) -> bool:
        """Return whether a form is proved below 0 (or at most 0) at each finite point."""
        if _is_negative(form, strict):
            return True
        size = max(map(abs, form))
        with np.errstate(all="ignore"):
            values = self.points @ [float(x / size) for x in form] / (self.points @ self._weight)
        peak = self.points[values.argmax()] if len(values) else self._weight
        edges: list[Form] = []
        for index in self.nearest_edges(peak):
            edges.append(self.form(index))
            if _follows_from_one(form, edges[-1], strict):
                return True
            if len(edges) == 2 and self._follows_from_two(form, *edges, strict=strict):
                return True
        return any(
            self._follows_from_two(form, *pair, strict=strict) for pair in combinations(edges, 2)
        )

    def loosened(self, form_at: Callable[[fmpq], Form], value: float, size: float) -> float:
        """Return the first of ``value + step * size`` whose form is proved at most 0.

        If none of the `STEPS` gives a proof, return an infinity with the sign of `size`.
        """
        for step in STEPS:
            trial = value + step * size
            if np.isfinite(trial) and self.is_negative(form_at(exact_number(trial)), strict=False):
                return trial
        return float(np.copysign(np.inf, size))

    def has_no_finite_point(self) -> bool:
        """Return whether one constraint by itself excludes every finite point."""
        return any(_is_negative(self.form(index), True) for index in range(len(self._edges)))

    def _follows_from_two(self, form: Form, first: Form, second: Form, *, strict: bool) -> bool:
        """Solve ``form + m1 first + m2 second + room weight = 0`` (Cramer); test the signs."""
        weight = (fmpq(1), fmpq(0), exact_number(self._weight[2]))
        if not (det := _determinant(first, second, weight)):
            return False
        m1 = -_determinant(form, second, weight) / det
        m2 = -_determinant(first, form, weight) / det
        room = -_determinant(first, second, form) / det
        return bool(m1 >= 0 and m2 >= 0 and (room > 0 if strict else room >= 0))


def lifted(z: ComplexArray) -> FloatArray:
    """Return the rows ``(|z|^2, 2 Re z, 1)``, whose product with a form is its value at z."""
    with np.errstate(over="ignore"):
        return np.column_stack([z.real**2 + z.imag**2, 2 * z.real, np.ones(len(z))])


def _relative_values(forms: FloatArray, points: FloatArray, *, zero: float) -> FloatArray:
    """Return each form at each point, divided by the size of its terms; `zero` if all vanish."""
    with np.errstate(all="ignore"):
        terms = np.abs(forms) @ np.abs(points).T
        return np.where(terms > 0, forms @ points.T / terms, zero)


def _is_negative(form: Form, strict: bool) -> bool:
    """Return whether a form is below 0 (or at most 0) in the whole finite plane."""
    a, b, c = form
    if not strict:
        return bool(a <= 0 and c <= 0 and a * c >= b * b)
    return bool(c < 0 and (a * c > b * b or a == b == 0))


def _follows_from_one(form: Form, edge: Form, strict: bool) -> bool:
    """Return whether ``form + m edge`` is negative for some multiplier m of at least 0."""
    (a, b, c), (p, q, r) = form, edge
    if _is_negative(edge, True):
        return True
    # The determinant of the sum is ``det(form) + m * mixed + m^2 * own``.
    mixed, own = a * r + c * p - 2 * b * q, p * r - q * q
    if own >= 0:
        # With p < 0 the edge is one point, at which the form is mixed / p.
        return bool(p < 0 and (mixed > 0 if strict else mixed >= 0))
    m = -mixed / (2 * own)
    return bool(m >= 0) and _is_negative((a + m * p, b + m * q, c + m * r), strict)


def _determinant(u: Form, v: Form, w: Form) -> fmpq:
    return (
        u[0] * (v[1] * w[2] - v[2] * w[1])
        - u[1] * (v[0] * w[2] - v[2] * w[0])
        + u[2] * (v[0] * w[1] - v[1] * w[0])
    )


# --- Exact proofs that two regions are disjoint: their distance, and the factors that keep them so
#
# Graph separation (the paper's Theorem 1) needs ``|p - tau q| >= r > 0`` for all their points p and
# q. Each estimate of `closest_points` is confirmed by the S-procedure in rationals, or is reduced.

#: How many intervals of factors are tried, and how many edges for each.
MAX_INTERVALS, MAX_EDGES = 500, 3
# An edge gets no exact test if the other region's corner satisfies it by this relative amount.
NOISE = 1e-12
STRIDE = 16.0  # an interval that reaches 0 or infinity is split at this factor from its other end
#: An annulus is narrowed by each of these shares of the closest points' size, until it is proved.
CLEARANCES = (2e-14, 1e-12, 1e-10, 1e-8, 1e-5)


class SeparationProof:
    """A fixed region, and a second one that is scaled about 0."""

    def __init__(self, fixed: Outline, scaled: Outline) -> None:
        self.sides = LiftedRegion(fixed), LiftedRegion(scaled)

    def last_factor(self, start: float, end: float) -> float:
        """Return how far from `start` toward `end` every factor is proved to keep them apart.

        An end that is 0 or infinite is itself excluded. If nothing is proved, return `start`.
        """
        goals = [end]
        for _ in range(MAX_INTERVALS):
            if start == end:
                break
            low, high = sorted([start, goals[-1]])
            if (low > 0 or high < np.inf) and self._is_apart(low, high):
                start = goals.pop()
            elif low < (middle := _between(low, high)) < high:
                goals.append(middle)
            else:
                break
        return start

    def distance(self, fixed: complex, scaled: complex) -> float:
        """Return a lower bound on the distance, given estimates of the two closest points.

        The widest annulus about a real centre, or vertical strip, that separates two regions is
        as wide as their distance.
        """
        size = max(abs(fixed), abs(scaled))
        centers = self._centers(fixed, scaled)
        with np.errstate(all="ignore"):
            levels = [_levels(side.region.corners, centers) for side in self.sides]
        annuli = []
        for index, inner in enumerate(self.sides):
            low = levels[index].max(axis=1, initial=-np.inf)
            high = levels[1 - index].min(axis=1, initial=np.inf)
            usable = np.append(np.full(len(centers), inner.region.bounded), self._has_strip(index))
            widths = np.where(usable & np.isfinite(high - low), high - low, 0)
            best = int(widths.argmax())
            annuli.append((widths[best], index, [*centers, None][best], low[best], high[best]))
        width, index, center, low, high = max(annuli, key=lambda annulus: annulus[0])
        for step in (*(share * size for share in CLEARANCES), width / 4):
            if not 0 < 2 * step < width:
                continue
            inside, outside = exact_number(low + step), exact_number(high - step)
            if center is not None:
                # No radius is negative.
                inside = max(inside, -abs(exact_number(center)))
            a, b, c = _level_form(center, outside)
            if (
                inside < outside
                and self.sides[index].is_negative(_level_form(center, inside), strict=False)
                and self.sides[1 - index].is_negative((-a, -b, -c), strict=False)
            ):
                return -rounded_up(inside - outside)
        return 0.0

    def _is_apart(self, low: float, high: float) -> bool:
        """Return whether one edge of either region excludes the other for all these factors.

        At the factor t an edge (a, b, c) acts as ``(a t^2, b t, c)``. That Bezier curve lies in the
        convex hull of its three control points, so it is enough to test those.
        """
        for index, edge in self._likely_edges(low, high):
            a, b, c = self.sides[index].form(edge)
            controls = _control_points(low, high, index, exact_number)
            strict = (low > 0, high < np.inf, False)
            if all(
                self.sides[1 - index].is_negative((a * u, b * v, c * w), strict=is_end)
                for (u, v, w), is_end in zip(controls, strict, strict=True)
            ):
                return True
        return False

    def _likely_edges(self, low: float, high: float) -> Iterator[tuple[int, int]]:
        """Yield the side and the index of those edges that seem to exclude the other's corners."""
        for index, side in enumerate(self.sides):
            edges, worst = np.arange(len(side.forms)), np.full(len(side.forms), -1.0)
            for control in _control_points(low, high, index, float):
                with np.errstate(all="ignore"):
                    shares = self.sides[1 - index].worst(side.forms[edges] * control)
                worst = np.maximum(worst, shares)
                edges, worst = edges[worst < NOISE], worst[worst < NOISE]
            yield from ((index, edge) for edge in edges[np.argsort(worst)[:MAX_EDGES]].tolist())

    def _centers(self, fixed: complex, scaled: complex) -> FloatArray:
        """Return centres to try: where the points' line meets the axis, and those of near edges."""
        with np.errstate(all="ignore"):
            step = np.complex128(scaled - fixed)
            centers = [fixed.real - fixed.imag * step.real / step.imag, fixed.real, scaled.real]
            for side, z in zip(self.sides, (fixed, scaled), strict=True):
                a, b, _ = side.forms[side.nearest_edges(lifted(np.array([z]))[0])].T
                centers += list(-b / a)
        return np.array([center for center in centers if np.isfinite(center)])

    def _has_strip(self, left: int) -> bool:
        """Return whether one side is bounded to the right, and the other to the left."""
        return all(
            side.region.bounded or np.any((side.forms[:, 0] == 0) & (sign * side.forms[:, 1] > 0))
            for side, sign in ((self.sides[left], -1), (self.sides[1 - left], 1))
        )


def _between(low: float, high: float) -> float:
    if low < 1 < high:
        return 1.0
    if low == 0 or high == np.inf:
        return STRIDE * low if low else high / STRIDE
    return float(np.sqrt(low) * np.sqrt(high))


def _control_points(low: float, high: float, side: int, number: Callable) -> list[tuple]:
    """Return the control points of ``(t^2, t, 1)`` on an interval: both ends, then the middle.

    They are reversed for side 1: relative to the scaled region, the fixed one is scaled by 1 / t.
    """
    # Each end is a ratio p / q, so that infinity needs no case of its own.
    p, q, r, s = map(number, (low, 1, *((high, 1) if high < np.inf else (1, 0))))
    points = [(p * p, p * q, q * q), (r * r, r * s, s * s), (p * r, (p * s + q * r) / 2, q * s)]
    return [point[::-1] for point in points] if side else points


def _levels(z: ComplexArray, centers: FloatArray) -> FloatArray:
    """Return ``|z - k| - |k|`` for each centre k, with no cancellation; then a row of ``Re z``."""
    k = centers[:, None]
    total = np.abs(z - k) + np.abs(k)
    return np.vstack([np.where(total > 0, (np.abs(z) ** 2 - 2 * k * z.real) / total, 0), z.real])


def _level_form(center: float | None, level: fmpq) -> Form:
    """Return the form that is at most 0 where the function of `_levels` is at most `level`."""
    if center is None:
        return fmpq(0), fmpq(1, 2), -level
    k = exact_number(center)
    return fmpq(1), -k, k * k - (abs(k) + level) ** 2
