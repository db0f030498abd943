"""Exact proofs that two regions are disjoint: their distance, and the factors that keep them so.

Graph separation (the paper's Theorem 1) needs ``|p - tau q| >= r > 0`` for all their points p and
q. Each estimate of `closest_points` is confirmed by the S-procedure in rationals, or is reduced.
"""

from collections.abc import Callable, Iterator

import numpy as np
from flint import fmpq

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import exact_number, rounded_up
from control_sg.proof.graphs.s_procedure import Form, LiftedRegion, Outline, lifted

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
