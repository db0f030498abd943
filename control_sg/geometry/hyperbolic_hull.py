"""The hyperbolic hull of finitely many points (h-convexity: the paper's Section 2.3).

The lifting map ``z -> (Re z, |z|^2)`` takes arcs centred on the real axis to straight segments. So
this is an ordinary convex hull in the lifted plane, found by Andrew's monotone chain.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from control_sg.geometry.arcs import Arcs
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import stack
from control_sg.proof.arithmetic.floats import CONSTRAINT_ERROR, ComplexArray, FloatArray

COLLINEAR = 1e-12  # a hull this thin is one arc


@dataclass(frozen=True, eq=False)
class Hull:
    """The corners of a hull and its edges, as constraints and as arcs."""

    corners: ComplexArray
    edges: FloatArray
    arcs: Arcs

    @classmethod
    def of(cls, points: ArrayLike, *, unbounded: bool = False) -> "Hull":
        """Return the hull of at least one finite point, and of infinity if `unbounded`."""
        z = np.ravel(np.asarray(points, complex))
        ordered = np.unique(z.real + 1j * np.abs(z.imag)).tolist()
        if unbounded:
            corners = np.array(_lower_chain(ordered))
            start, end, sides = corners[:-1], corners[1:], corners[[0, -1]]
            edges = np.concatenate([_through(start, end), stack(0, [1, -1], [-2, 2] * sides.real)])
            start, end = np.append(start, sides), np.append(end, sides)
        else:
            cycle = _lower_chain(ordered)[:-1] + _lower_chain(ordered[::-1])[:-1]
            corners = np.array(cycle or ordered)
            start, end = corners[: len(cycle)], np.roll(corners, -1)[: len(cycle)]
            edges = _through(start, end)
        arcs = Arcs.whole(edges)
        low, high = np.sort([arcs.parameter_near(start), arcs.parameter_near(end)], axis=0)
        if unbounded:
            high[-2:] = np.inf
        return cls(corners, edges, replace(arcs, low=low, high=high))


def hyperbolic_hull(points: ArrayLike, *, unbounded: bool = False) -> Region:
    """Return the least region that contains the points, their mirror images and the arcs between.

    Examples
    --------
    >>> round(hyperbolic_hull([0, 1]).distance(0.5), 9)
    0.5
    """
    if not np.size(points):
        return Region(stack([0 if unbounded else -1], 0, -1))
    hull = Hull.of(points, unbounded=unbounded)
    x, s = hull.corners.real, np.abs(hull.corners) ** 2
    # These close the ends of a hull that is one arc or one point.
    box = stack([0, 0, 1, -1], [1, -1, 0, 0], [-2 * x.min(), 2 * x.max(), -s.min(), s.max()])
    box[:, 1, 1] += CONSTRAINT_ERROR * np.abs(box[:, 1, 1])
    return Region(np.concatenate([hull.edges, box[:3] if unbounded else box]))


def axis_crossings(below: FloatArray, others: FloatArray) -> FloatArray:
    """Return the least and greatest x at which segments from `below` to `others` meet s = x^2.

    All are points (x, s) of the lifted plane, in which that parabola is the real axis.
    """
    (x, s), (dx, ds) = below, (others - below).T
    # Solve s + t ds = (x + t dx)^2 for the least t in [0, 1].
    slope, depth = ds - 2 * x * dx, x * x - s
    root = slope**2 - 4 * dx**2 * depth
    meets = (root >= 0) & (slope > 0)
    t = 2 * depth / (slope[meets] + np.sqrt(root[meets]))
    crossings = np.sort((x + t * dx[meets])[t <= 1])
    return crossings[[0, -1]] if len(crossings) else crossings


def edge_normals(start: ComplexArray, end: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return the (a, b) of the constraints that hold to the left of each lifted edge."""
    # The product gives |end|^2 - |start|^2 without cancellation.
    return end.real - start.real, -((end - start) * (end + start).conj()).real / 2


def _through(start: ComplexArray, end: ComplexArray) -> FloatArray:
    """Return the constraints whose circles pass through both points, rounded outward."""
    a, b = edge_normals(start, end)
    near = np.where(np.abs(start) < np.abs(end), start, end)
    square, linear = a * np.abs(near) ** 2, 2 * b * near.real
    return stack(a, b, CONSTRAINT_ERROR * (np.abs(square) + np.abs(linear)) - square - linear)


def _lower_chain(ordered: list[complex]) -> list[complex]:
    """Return one side of the hull of sorted points, by Andrew's monotone chain."""
    # Each entry is a corner, and the run and rise of the edge that leads to it.
    chain = [(ordered[0].real, ordered[0].imag, 0.0, 0.0)]
    for z in ordered[1:]:
        x, y = z.real, z.imag
        while True:
            last_x, last_y, last_run, last_rise = chain[-1]
            run = x - last_x
            rise = run * (x + last_x) + (y - last_y) * (y + last_y)
            if last_run * rise > run * last_rise or len(chain) == 1:
                break
            chain.pop()
        chain.append((x, y, run, rise))
    return [complex(x, y) for x, y, _, _ in chain]


def hull_corners(z: ComplexArray, *, unbounded: bool = False) -> ComplexArray:
    """Return the corners of the hull of many points of about size 1, anticlockwise, by Qhull.

    They are found in the Beltrami-Klein disc. If `unbounded`, they follow the one at infinity.
    """
    square = np.abs(z) ** 2
    klein = np.column_stack([2 * z.real, square - 1]) / (square + 1)[:, None]
    klein = np.vstack([klein, [0, 1]]) if unbounded else klein
    if len(klein) < 2:
        return z
    centred = klein - klein.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    across, along = (centred @ (axes * [np.linalg.det(axes), 1])).T
    if np.ptp(across) < COLLINEAR:
        return z[np.lexsort((z.imag, z.real))[[0, -1]]]
    # Stretching a thin hull keeps its corners, and spares Qhull its loss of precision.
    order = ConvexHull(np.column_stack([across / np.ptp(across), along / np.ptp(along)])).vertices
    order = np.roll(order, -order.argmax())
    return z[order[order < len(z)]]
