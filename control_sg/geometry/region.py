"""A closed region of the plane: the intersection of the sets ``a |z|^2 + 2 b Re z + c >= 0``.

An outer bound on a scaled graph has this form (the paper's Section 3.2). It is symmetric about the
real axis, so only its upper half is computed.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, overload

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from control_sg.arrays import check_entries, positive_number, real_array, real_number
from control_sg.geometry.arcs import CHUNK, Arcs, boundary_arcs, restricts, slack
from control_sg.proof.arithmetic.constraints import disc, invert, normalize
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray, ReadOnly
from control_sg.proof.graphs.separation import Outline

# --- Area and outline of a bounded region, by slab decomposition
#
# Between the real parts of neighbouring corners, the upper half of a region lies under one arc, and
# over one arc or the real axis. Repeated constraints, which would count an edge twice, do no harm.

STEP = np.pi / 360  # the largest angle between two points of a drawn arc
SMALL_ANGLE = 1e-3  # below this, the area of a circular segment comes from its series


class Chain(NamedTuple):
    """Arcs from left to right, and the angle through which each turns."""

    start: ComplexArray
    end: ComplexArray
    angle: FloatArray


def _area(arcs: Arcs) -> float:
    """Return the area inside the arcs and their mirror images."""
    upper, lower = _chains(arcs)
    return max(2 * (_area_under(upper) - _area_under(lower)), 0.0)


def _outline(arcs: Arcs) -> list[ComplexArray]:
    """Return closed curves with the region on their left, so that holes run clockwise."""
    if not len(arcs):
        return []
    upper, lower = _chains(arcs)
    path = np.concatenate([_trace(lower), _trace(upper)[::-1]])
    if np.all(path == path[0]) and path[0].imag == 0:
        return [path[:2]]
    path = path[path != np.roll(path, 1)] if np.any(path != path[0]) else path[:1]
    on_axis = np.flatnonzero(path.imag == 0)
    if not len(on_axis):
        loop = np.append(path, path[0])
        return [loop, loop[::-1].conj()]
    path = np.append(np.roll(path, -on_axis[0]), path[on_axis[0]])
    stops = np.append(on_axis - on_axis[0], len(path) - 1)
    halves = [path[i : j + 1] for i, j in pairwise(stops) if j > i + 1] or [path]
    return [np.concatenate([half, half[-2::-1].conj()]) for half in halves[::-1]]


def _chains(arcs: Arcs) -> tuple[Chain, Chain]:
    """Return the upper and the lower boundary of the region's upper half."""
    x = np.unique(arcs.ends().real)
    left, right = x[:-1], x[1:]
    discs, holes = arcs[arcs.a < 0], arcs[arcs.a > 0]
    if len(x) == 1 or not len(discs):
        heights = arcs.ends().imag
        high, low = (np.array([complex(x[0], y)]) for y in (heights.max(), heights.min()))
        return Chain(high, high, np.zeros(1)), Chain(low, low, np.zeros(1))
    middle = (left + right)[:, None] / 2
    top = discs[_height(discs, middle).argmin(axis=1)]
    top_left, top_right = _height(top, left), _height(top, right)
    upper = _chain(top, left + 1j * top_left, right + 1j * top_right)
    if not len(holes):
        return upper, Chain(left.astype(complex), right.astype(complex), 0 * left)
    heights = _height(holes, middle)
    bottom, off_axis = holes[heights.argmax(axis=1)], heights.max(axis=1) > 0
    bottom_left = off_axis * np.minimum(_height(bottom, left), top_left)
    bottom_right = off_axis * np.minimum(_height(bottom, right), top_right)
    lower = _chain(bottom, left + 1j * bottom_left, right + 1j * bottom_right)
    return upper, lower._replace(angle=lower.angle * off_axis)


def _height(arcs: Arcs, x: FloatArray) -> FloatArray:
    """Return the height of each whole circle over x, or 0 where x is outside it."""
    return np.sqrt(np.maximum((x - arcs.p) * (arcs.w / arcs.a - x), 0))


def _chain(arcs: Arcs, start: ComplexArray, end: ComplexArray) -> Chain:
    center = -arcs.b / arcs.a
    # This is the angle of (start - center) / (end - center), without cancellation.
    turn = (start - end) * (end - center).conj()
    return Chain(start, end, np.arctan2(np.abs(turn.imag), turn.real + np.abs(end - center) ** 2))


def _area_under(chain: Chain) -> float:
    start, end, angle = chain
    trapezoids = (end.real - start.real) * (start.imag + end.imag) / 2
    wide = np.maximum(angle, SMALL_ANGLE)
    # The area between an arc and its chord, divided by the square of the chord.
    exact = (wide - np.sin(wide)) / (8 * np.sin(wide / 2) ** 2)
    segments = np.where(angle < SMALL_ANGLE, angle / 12, exact)
    return float(np.sum(trapezoids + np.abs(end - start) ** 2 * segments))


def _trace(chain: Chain) -> ComplexArray:
    pieces = []
    for start, end, angle in zip(*chain, strict=True):
        share = np.linspace(0, 1, int(angle / STEP) + 2)[1:-1]
        inner = start + (end - start) * np.expm1(-1j * angle * share) / np.expm1(-1j * angle)
        pieces += [[start], inner, [end]]
    return np.concatenate(pieces)


# --- A closed region of the plane: the intersection of the sets ``a |z|^2 + 2 b Re z + c >= 0``

SAME_CORNER = 1e-13  # ends of arcs this near, relatively, are one corner
ON_CLIP = 1e-9  # a point this near the circle that clips a region, relatively, is on it


@dataclass(frozen=True, eq=False)
class Region(ReadOnly):
    """The points that meet every constraint ``a |z|^2 + 2 b Re z + c >= 0``.

    Parameters
    ----------
    constraints : (N, 2, 2) array_like
        The symmetric matrices ``Pi = [[a, b], [b, c]]``. With none, the region is the plane.

    Examples
    --------
    >>> ring = Region([[[-1, 0], [0, 4]], [[1, 0], [0, -1]]])
    >>> ring.contains([0, 1.5j])
    array([False,  True])
    >>> round(ring.area, 6), round(ring.distance(5), 6)
    (9.424778, 3.0)
    """

    constraints: FloatArray

    def __post_init__(self) -> None:
        Pi = real_array(self.constraints, "constraints")
        if Pi.size and (Pi.ndim not in (2, 3) or Pi.shape[-2:] != (2, 2)):
            raise ControlDimension(f"constraints must be N x 2 x 2; got shape {Pi.shape}.")
        Pi = Pi.reshape(-1, 2, 2)
        if np.any(Pi[:, 0, 1] != Pi[:, 1, 0]):
            raise ValueError("constraints must be symmetric matrices [[a, b], [b, c]].")
        object.__setattr__(self, "constraints", Pi)

    @cached_property
    def _boundary(self) -> tuple[Arcs, BoolArray]:
        return boundary_arcs(self.constraints)

    @property
    def arcs(self) -> Arcs:
        """The boundary in the upper half-plane."""
        return self._boundary[0]

    @property
    def edges(self) -> FloatArray:
        """The constraints that form a part of the boundary; the others are redundant."""
        return self.constraints[self.shaping]

    @property
    def shaping(self) -> BoolArray:
        """Which constraints are `edges`."""
        return self._boundary[1] | self.empty

    @cached_property
    def corners(self) -> ComplexArray:
        """The finite ends of the boundary's arcs, in the upper half-plane."""
        ends = np.sort(self.arcs.ends())
        apart = np.abs(np.diff(ends)) > SAME_CORNER * np.abs(ends[1:])
        return ends[np.append(True, apart)[: len(ends)]]

    @property
    def empty(self) -> bool:
        """Whether it has no finite point. The inverse of the point 0 is an example."""
        return not len(self.arcs) and bool(restricts(self.constraints).any())

    @property
    def bounded(self) -> bool:
        """Whether it stays away from infinity."""
        return bool(np.any(self.constraints[:, 0, 0] < 0))

    @cached_property
    def for_proof(self) -> Outline:
        """The edges and the corners, from which the checker confirms a figure."""
        discs = self.constraints[:, 0, 0] < 0
        # At extreme scales, rounding can leave a bounded region with no disc among its edges.
        keep = self.shaping if discs[self.shaping].any() else self.shaping | discs
        return Outline(self.constraints[keep], self.corners)

    @property
    def gain(self) -> float:
        """The greatest ``|z|``; infinite if the region is unbounded."""
        return float(np.abs(self.arcs.ends()).max(initial=0)) if self.bounded else np.inf

    @cached_property
    def area(self) -> float:
        """The area, in both half-planes."""
        if self.empty:
            return 0.0
        if self.bounded:
            return _area(self.arcs)
        arcs = self.arcs
        on_one_line = len(arcs) and np.all(arcs.ends().real == arcs.p[0])
        return 0.0 if on_one_line and arcs.b.min() < 0 < arcs.b.max() else np.inf

    @property
    def typical_size(self) -> float:
        """A length at which the region's features show: its gain, if that is finite."""
        if self.bounded and self.gain > 0:
            return self.gain
        sizes = np.abs(self.corners)
        return float(np.median(sizes[sizes > 0])) if np.any(sizes > 0) else 1.0

    @overload
    def contains(self, z: complex, tol: float = ...) -> bool: ...
    @overload
    def contains(self, z: ArrayLike, tol: float = ...) -> BoolArray: ...
    def contains(self, z: ArrayLike, tol: float = 0.0) -> Any:
        """Return whether each point lies in the region, to rounding.

        Parameters
        ----------
        z : complex or array_like
            Infinity belongs to every unbounded region, and NaN to none.
        tol : float, optional
            Points within this distance count too. Useful where the region is a thin curve.

        Returns
        -------
        bool, or a bool array of the same shape
        """
        points = _points(z, "z")
        flat, finite = points.ravel(), np.isfinite(points.ravel())
        inside = np.isinf(flat) & (not self.bounded)
        if real_number(tol, "tol") > 0:
            inside[finite] = self.distance(flat[finite]) <= tol
        else:
            inside[finite] = self._meets_constraints(flat[finite])
        return bool(inside[0]) if points.ndim == 0 else inside.reshape(points.shape)

    def __contains__(self, z: complex) -> bool:
        return bool(np.all(self.contains(z)))

    def _meets_constraints(self, z: ComplexArray) -> BoolArray:
        constraints = normalize(self.constraints)
        size = np.maximum(np.abs(z), 1)  # dividing by its square keeps far points from overflow
        lifted = np.array([np.abs(z / size) ** 2, z.real / size / size, (1 / size) ** 2])
        parts = np.array_split(lifted, len(z) * len(constraints) // CHUNK + 1, axis=1)
        return np.concatenate([(slack(constraints, *part) >= 0).all(axis=1) for part in parts])

    def nearest(self, z: ComplexArray) -> ComplexArray:
        """Return the point of the region nearest to each z of the upper half-plane."""
        nearest = z.copy()
        outside = np.flatnonzero(~self._meets_constraints(z))
        if not len(self.arcs):
            nearest[outside] = np.inf
            return nearest
        for part in np.array_split(outside, 4 * len(outside) * len(self.arcs) // CHUNK + 1):
            projections = self.arcs.nearest(z[part, None])
            best = np.abs(projections - z[part, None]).argmin(axis=1)
            nearest[part] = projections[np.arange(len(part)), best]
        return nearest

    @overload
    def distance(self, other: "Region | complex") -> float: ...
    @overload
    def distance(self, other: ArrayLike) -> FloatArray: ...
    def distance(self, other: "Region | ArrayLike") -> Any:
        """Return the distance to a point, to each of many points, or to another region.

        It is 0 where they share a point, as nested regions do. Rounding may make it too large or
        too small; a loop test confirms its own distance exactly.

        Parameters
        ----------
        other : complex, array_like or ScaledGraph

        Returns
        -------
        float, or a float array of the same shape
        """
        if isinstance(other, Region):
            if len(self.common_points(other)):
                return 0.0
            # Circles centred on one line are nearest on that line, so arcs are nearest at an end.
            gaps = np.append(self.distance(other.corners), other.distance(self.corners))
            return float(gaps.min(initial=np.inf))
        points = _points(other, "other")
        if not np.all(np.isfinite(points)):
            raise ValueError("other must be finite, to have a distance.")
        upper = (points.real + 1j * np.abs(points.imag)).ravel()
        distances = np.abs(self.nearest(upper) - upper)
        return float(distances[0]) if points.ndim == 0 else distances.reshape(points.shape)

    def common_points(self, other: "Region") -> ComplexArray:
        """Return some finite points that lie in both regions; none only if they are disjoint."""
        both = Region(np.concatenate([self.edges, other.edges]))
        return both.corners if len(both.arcs) or both.empty else np.zeros(1, complex)

    def outline(self, radius: float | None = None, center: float = 0.0) -> list[ComplexArray]:
        """Return closed curves around the part of the region within a disc, for filling.

        By default a bounded region is whole, and any other is cut off at ten times `typical_size`.
        """
        if radius is None and self.bounded:
            return _outline(self.arcs)
        window = disc(center - (size := self._radius(radius)), center + size)
        return _outline(Region(np.concatenate([self.edges, [window]])).arcs)

    def boundary(self, radius: float | None = None, center: float = 0.0) -> list[ComplexArray]:
        """Return the boundary, as curves that have the region on their left.

        Parameters
        ----------
        radius, center : float, optional
            Keep only what lies in this disc. An unbounded region is always cut off, by default at
            ten times its typical size.

        Returns
        -------
        list of complex arrays
            Closed curves, clockwise around holes; open ones where they are cut off.
        """
        loops = self.outline(radius, center)
        if radius is None and self.bounded:
            return loops
        clip = self._radius(radius) * (1 - ON_CLIP)
        curves = []
        for loop in loops:
            on_clip = np.abs(loop - center) >= clip
            short = np.abs(np.diff(loop)) <= 2 * STEP * clip
            cuts = np.flatnonzero(on_clip[:-1] & on_clip[1:] & short) + 1
            pieces = np.split(loop, cuts)
            if len(cuts):
                pieces[0] = np.concatenate([pieces.pop()[:-1], pieces[0]])
            curves += [piece for piece in pieces if len(piece) > 1]
        return curves

    def _radius(self, radius: float | None) -> float:
        return 10 * self.typical_size if radius is None else positive_number(radius, "radius")

    def inverse(self) -> "Region":
        """Return the region of ``1 / conj(z)``, which swaps input and output."""
        return Region(invert(self.constraints))


def _points(z: ArrayLike, name: str) -> ComplexArray:
    check_entries(z, name)
    points = np.asarray(z)
    if points.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or an array of numbers; got {type(z).__name__}.")
    return points.astype(complex)
