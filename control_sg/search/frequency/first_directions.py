"""The first queries: normals of the convex hull of one sampled response, spaced to meet `tol`."""

import numpy as np

from control_sg.geometry.hyperbolic_hull import edge_normals, hull_corners
from control_sg.proof.arithmetic.floats import (
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.arithmetic.matrix_stacks import frobenius
from control_sg.proof.frequency.interval_tree import IntervalTree

FAR = 1e6  # times the scale: such points are left out
STRAIGHT = 1e7  # times the scale: a circle with such a centre is a line


def first_directions(
    tree: IntervalTree, real_points: FloatArray, gap: float, scale: float, bounded: bool
) -> tuple[FloatArray, ComplexArray]:
    """Return directions whose answers should leave no wider `gap`, and the corners of a hull."""

    def unit(z: ComplexArray) -> FloatArray:
        # Far out on an unbounded graph, gaps are measured between the inverse points.
        return gap * (np.ones(len(z)) if bounded else np.fmax(np.abs(z) / scale, 1) ** 2)

    def is_wide(intervals: IntArray) -> BoolArray:
        response = tree.response.take(intervals)
        z = tree.extreme_points[intervals, min(1, tree.size - 1)]
        half = frobenius(response.slope)
        # The hull joins samples by arcs about the real axis, which bulge most where they are low.
        bulge = np.fmin(half, half**2 / (2 * z.imag))
        return ~(1.5 * frobenius(response.radius) + bulge <= unit(z) / 4)

    leaves = tree.resolve(is_wide, 1500)
    points = np.concatenate([tree.extreme_points[leaves].ravel(), tree.sample_points, real_points])
    points = points[np.abs(points) < FAR * scale]
    corners = hull_corners(points / scale, unbounded=not bounded) * scale
    start, end = (corners, np.roll(corners, -1)) if bounded else (corners[:-1], corners[1:])
    if len(start) < 2:
        return np.empty((0, 2)), corners
    a, b = edge_normals(start, end)
    turns = np.abs(np.angle((a * end + b) * np.roll(a * start + b, -1).conj()))
    # Tangents that are a length l and an angle t apart leave a gap of about l t / 8. Aiming at
    # 3/8 of the allowed gap leaves the rest for the samples and the answers.
    costs = np.sqrt(np.abs(end - start) * (turns + np.roll(turns, 1)) / (2 * 3 * unit(start)))
    # Near the real axis, tangents that are more than about twice their height apart do not meet.
    height = (start + end).imag / 2
    costs = np.where(height > gap / 2, np.maximum(costs, np.abs(end - start) / height / 0.9), costs)
    total, long = np.cumsum(costs), costs > 0.5
    chosen = long | (np.diff(np.floor(total), prepend=-1) > 0)
    # The answers touch the hull themselves, so only the corners midway between them add to it.
    midway = long | np.roll(long, 1) | (np.diff(np.floor(total + 0.5), prepend=-1) > 0)
    a = np.where(np.abs(b) > STRAIGHT * scale * np.abs(a), 0, a)
    chosen &= (a != 0) | (b != 0)
    return np.column_stack([a, b])[chosen], np.append(start[midway], corners[-1])
