"""Area and outline of a bounded region, by slab decomposition.

Between the real parts of neighbouring corners, the upper half of a region lies under one arc, and
over one arc or the real axis. Repeated constraints, which would count an edge twice, do no harm.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from control_sg.geometry.arcs import Arcs
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

STEP = np.pi / 360  # the largest angle between two points of a drawn arc
SMALL_ANGLE = 1e-3  # below this, the area of a circular segment comes from its series


class Chain(NamedTuple):
    """Arcs from left to right, and the angle through which each turns."""

    start: ComplexArray
    end: ComplexArray
    angle: FloatArray


def area(arcs: Arcs) -> float:
    """Return the area inside the arcs and their mirror images."""
    upper, lower = _chains(arcs)
    return max(2 * (_area_under(upper) - _area_under(lower)), 0.0)


def outline(arcs: Arcs) -> list[ComplexArray]:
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
