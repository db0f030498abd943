"""Curves in the plane that are traced afresh for each view, to stay smooth in any zoom."""

from typing import NamedTuple

import numpy as np

from control_sg.geometry.arcs import Arcs
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

Curves = list[ComplexArray]
SAGITTA = 1e-3  # how far a step may miss its arc, as a share of the view
SHORTEST = 1e-14  # the shortest step that is split, as a share of its distance from 0
POINT = 1e-6  # the extent of a circle of radius 0, as a share of its distance from 0
HUGE = 1e3  # a region this many times the view is cut before it is traced


class Window(NamedTuple):
    """A disc that contains all that the axes show."""

    center: complex
    radius: float

    @property
    def outer_radius(self) -> float:
        """A radius about 0 that lies well outside, and stays the same over small moves."""
        return float(4 ** np.ceil(np.log2(2 * (abs(self.center) + self.radius)) / 2))

    def clamp(self, z: ComplexArray) -> ComplexArray:
        """Return far points pulled in, as renderers fail on huge coordinates."""
        offset, edge = z - self.center, 2 * self.radius
        return self.center + offset.real.clip(-edge, edge) + 1j * offset.imag.clip(-edge, edge)


class Shape:
    """The `curves` to stroke and the closed `loops` to fill, before they are fitted to a view."""

    def __init__(self, curves: Curves, loops: Curves | None = None) -> None:
        self.curves, self.loops = curves, curves if loops is None else loops

    def in_view(self, window: Window) -> Curves:
        """Return curves that are right within the window."""
        return self.curves


class Area(Shape):
    """The shape of a region. An unbounded one is cut off well outside the view."""

    def __init__(self, region: Region) -> None:
        radius = None if region.bounded else 4 * _view_radius(region)
        loops = region.outline(radius)
        self.region, self._cut = region, (radius, loops)
        super().__init__(loops if region.bounded else region.boundary(radius), loops)

    @property
    def frame_points(self) -> ComplexArray:
        """The points that a picture of the region should include."""
        region = self.region
        if not region.bounded:
            radius = _view_radius(region)
            edge = np.concatenate([[0], *region.boundary(radius)])
            # Some of the region must show on every side of its boundary.
            around = (radius / 4 if len(edge) > 1 else radius) * np.array([1, 1j, -1, -1j])
            return (edge[:, None] + around).ravel()
        points = np.concatenate(self.curves or [np.zeros(1, complex)])
        near = np.abs(points).min() <= 3 * extent(points) or is_point(points)
        return np.append(points, [0] * bool(near))

    def in_view(self, window: Window) -> Curves:
        radius = window.outer_radius if self.region.gain > HUGE * window.outer_radius else None
        if radius != self._cut[0]:
            self._cut = radius, self.region.outline(radius)
        return [window.clamp(refine(loop, window)) for loop in self._cut[1]]


class Sweep(Shape):
    """All that a bounded region covers as it shrinks to 0: a wedge under each outward arc."""

    def __init__(self, region: Region) -> None:
        self._outline = region.outline()
        super().__init__(_wedges(self._outline))

    def in_view(self, window: Window) -> Curves:
        wedges = _wedges([refine(loop, window) for loop in self._outline])
        return [window.clamp(refine(wedge, window, straight=True)) for wedge in wedges]


class Circles(Shape):
    """The circles and vertical lines on which some constraints are tight."""

    def __init__(self, constraints: FloatArray, size: float) -> None:
        arcs = Arcs.whole(constraints)
        self._arcs = arcs[arcs.root > 0]
        super().__init__(self._traced(Window(0, size)))

    def in_view(self, window: Window) -> Curves:
        return [window.clamp(curve) for curve in self._traced(window)]

    def _traced(self, window: Window) -> Curves:
        arcs = self._arcs
        far = arcs.at(arcs.high)
        far[arcs.a == 0] = arcs.p[arcs.a == 0] + 1j * window.outer_radius
        top = np.where(arcs.a == 0, far, (arcs.p + far) / 2 + 0.5j * np.abs(far - arcs.p))
        halves = refine(np.column_stack([arcs.p, top, far, np.nan * far]).ravel(), window)
        return [halves, halves.conj()]


def refine(curve: ComplexArray, window: Window, *, straight: bool = False) -> ComplexArray:
    """Return a curve with steps that are short beside their distance from the window.

    Each step is an arc centred on the real axis, which its two ends fix, unless it is `straight`.
    """
    for _ in range(100):
        step, middle = np.diff(curve), (curve[1:] + curve[:-1]) / 2
        # Half of the angle through which the arc turns.
        turn = np.arctan2(step.real * np.sign(middle.imag), 2 * np.abs(middle.imag))
        turn *= not straight
        length, distance = np.abs(step), np.abs(middle - window.center)
        long = length > 0.1 * (distance + window.radius)
        bent = np.abs(step * turn) > SAGITTA * np.maximum(distance, window.radius)
        split = np.flatnonzero((long | bent) & (length > SHORTEST * np.abs(middle)))
        if not len(split):
            break
        curve = np.insert(curve, split + 1, (middle + 0.5j * step * np.tan(turn / 2))[split])
    return curve


def extent(points: ComplexArray) -> float:
    """Return the longer side of the box around some points."""
    return float(max(np.ptp(points.real), np.ptp(points.imag)))


def is_point(points: ComplexArray) -> bool:
    """Return whether some points are one, to the accuracy of a circle of radius 0."""
    return extent(points) <= POINT * np.abs(points).max()


def _view_radius(region: Region) -> float:
    """Return how far from 0 an unbounded region is worth showing."""
    size = max(region.typical_size, 0 if region.empty else region.distance(0))
    farthest = np.abs(region.corners).max(initial=0)
    closed = len(region.arcs) and np.all(region.arcs.a != 0)
    return float(1.01 * farthest if closed and 0 < farthest <= 12 * size else 3 * size)


def _wedges(loops: Curves) -> Curves:
    wedges = []
    for loop in loops:
        outward = (loop[:-1].conj() * loop[1:]).imag > 0
        ends = np.flatnonzero(np.diff(outward, prepend=False, append=False)).reshape(-1, 2)
        wedges += [np.concatenate([[0], loop[i : j + 1], [0]]) for i, j in ends]
    return wedges
