"""The closest points of a fixed region and a scaled one: ``min |p - tau q|`` over p, q and tau.

This estimates, in floating point, the margin of graph separation (the paper's Theorem 1). Circles
centred on the real axis touch only on that axis, and are nearest on it. So where two regions meet
or come closest, a corner of one is involved, and each answer is the best of finitely many
candidates. The factor tau is never sampled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control_sg.geometry.arcs import Arcs
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import invert, substitute
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

#: A corner that passes within this share of its size counts as touching: a double root is known
#: only to the square root of the rounding error.
TOUCH = 1e-7
RESOLUTION = 1e-9  # a gap below this share of the closest points' size counts as an overlap
GAP_ERROR = 1e-13  # bounds a gap's rounding error, relative to the gap plus its points' size


class Pairs(NamedTuple):
    """Points of the two regions, of which the second is multiplied by `factor`."""

    fixed: ComplexArray
    scaled: ComplexArray
    factor: FloatArray

    @property
    def gap(self) -> FloatArray:
        """The distance within each pair."""
        return np.abs(self.fixed - self.factor * self.scaled)

    def take(self, index: np.ndarray | slice) -> "Pairs":
        """Return some of the pairs."""
        return Pairs(self.fixed[index], self.scaled[index], self.factor[index])


def join(*parts: Pairs) -> Pairs:
    """Return the finite pairs of all the parts, the closest first."""
    pairs = Pairs(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    pairs = pairs.take(np.isfinite(pairs.fixed) & np.isfinite(pairs.scaled))
    return pairs.take(np.argsort(pairs.gap, kind="stable"))


def closest_pairs(fixed: Region, scaled: Region) -> Pairs:
    """Return pairs with factor 1, of which the first gives the distance between the regions."""
    common = fixed.common_points(scaled)
    if len(common):
        return Pairs(common, common, np.ones(len(common)))
    first = np.append(fixed.corners, fixed.nearest(scaled.corners))
    second = np.append(scaled.nearest(fixed.corners), scaled.corners)
    return join(Pairs(first, second, np.ones(len(first))))


def contacts(fixed: Region, scaled: Region) -> Pairs:
    """Return every positive factor at which a corner of one region is on the other's boundary."""
    scaled_corners, on_fixed, forward = _crossings(scaled.corners, fixed.arcs)
    fixed_corners, on_scaled, backward = _crossings(fixed.corners, scaled.arcs)
    factors = np.append(forward, 1 / backward)
    return Pairs(np.append(on_fixed, fixed_corners), np.append(scaled_corners, on_scaled), factors)


def swept_pairs(fixed: Region, scaled: Region) -> Pairs:
    """Return the candidates for the least gap over factors in [0, 1).

    They are complete once `closest_pairs` and `contacts` are added. `scaled` is bounded.
    """
    extremes = np.append(scaled.corners, scaled.arcs.tangents())
    if not len(extremes) or fixed.empty:
        return Pairs(extremes[:0], extremes[:0], np.empty(0))
    parts = [Pairs(fixed.nearest(np.zeros(1, complex)), extremes[:1], np.zeros(1))]
    extremes = extremes[extremes != 0]
    if len(extremes) and len(fixed.arcs):
        # As tau varies, each of these points sweeps a segment from 0. That is nearest to a
        # corner, or to an arc where it passes closest to the arc's centre.
        arcs, corners, column = fixed.arcs, fixed.corners, extremes[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            at_center = np.nan_to_num(-arcs.b / arcs.a * column.real / np.abs(column) ** 2)
        at_center = np.clip(at_center, 0, 1)
        projected = np.clip((corners / column).real, 0, 1)
        on_arcs = arcs.nearest(at_center * column)
        for points, factors in ((on_arcs, at_center), (corners, projected)):
            points = np.broadcast_to(points, factors.shape)
            best = np.arange(len(extremes)), np.abs(points - factors * column).argmin(axis=1)
            parts.append(Pairs(points[best], extremes, factors[best]))
    return join(*parts)


@dataclass(frozen=True, eq=False)
class Separation:
    """The gap from `fixed` to ``tau * scaled``: for all tau in (0, 1] if `swept`, else for 1."""

    fixed: Region
    scaled: Region
    swept: bool

    @classmethod
    def in_loop(cls, first: Region, second: Region, sign: int, *, swept: bool) -> "Separation":
        """Return the separation of the inverse of ``sign * first`` from `second`."""
        return cls(Region(substitute(invert(first.edges), sign, 0)), second, swept)

    @cached_property
    def _contacts(self) -> Pairs:
        pairs = contacts(self.fixed, self.scaled)
        return pairs.take(np.argsort(pairs.factor))

    @cached_property
    def at_one(self) -> Pairs:
        """The closest pairs at tau = 1."""
        return closest_pairs(self.fixed, self.scaled)

    @cached_property
    def overall(self) -> Pairs:
        """The closest pairs over all the factors of the test."""
        if not self.swept or not least_gap(self.at_one):
            return self.at_one
        touching = self._contacts.take(self._contacts.factor <= 1 + TOUCH)
        if len(touching.factor):
            return Pairs(touching.factor * touching.scaled, touching.scaled, touching.factor)
        return join(self.at_one, swept_pairs(self.fixed, self.scaled))

    @property
    def growth(self) -> Pairs:
        """The contacts as the scaled region grows from 1, or from 0 if `swept`, in order."""
        return self._contacts.take(self._contacts.factor > (0 if self.swept else 1))

    @property
    def shrinkage(self) -> Pairs:
        """The contacts as the scaled region shrinks from 1, in order."""
        below = (self._contacts.factor < 1) & (not self.swept)
        return self._contacts.take(below).take(slice(None, None, -1))


def least_gap(pairs: Pairs) -> float:
    """Return a little less than the gap of the first pair, or 0 if it is lost in rounding."""
    if not len(pairs.factor):
        return np.inf
    gap, size = float(pairs.gap[0]), float(abs(pairs.fixed[0]))
    return gap - GAP_ERROR * (gap + size) if gap > RESOLUTION * size else 0.0


def _crossings(corners: ComplexArray, arcs: Arcs) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """Return the corners, points on arcs and factors with ``factor * corner`` on an arc."""
    corners = corners[corners != 0]
    size = np.abs(corners)[:, None]
    cosine, sine = corners.real[:, None] / size, corners.imag[:, None] / size
    # The ray meets the circle where a r^2 + 2 b cos(angle) r + c = 0.
    root = np.sqrt(np.maximum(arcs.root**2 - (arcs.b * sine) ** 2, 0))
    w = -(arcs.b * cosine + np.copysign(root, arcs.b * cosine))
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.array([w / arcs.a, arcs.c / w]) / size
        x = factors * corners.real[:, None]
    left, right = np.sort([arcs.at(arcs.low).real, arcs.at(arcs.high).real], axis=0)
    tol = TOUCH * factors * size
    with np.errstate(invalid="ignore"):
        likely = np.isfinite(factors) & (factors > 0) & (left - tol <= x) & (x <= right + tol)
    _, corner, arc = np.nonzero(likely)
    reached = factors[likely] * corners[corner]
    projections = arcs[arc].nearest(reached)
    hit = np.abs(projections - reached) <= TOUCH * np.abs(reached)
    return corners[corner][hit], projections[hit], factors[likely][hit]
