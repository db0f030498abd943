"""Whether ``(H - k)^-1`` is stable, by the argument principle (generalised Nyquist criterion).

With ``H = N M^-1``, it is just if ``det(N - k M)`` turns along the axis as a stable one must. With
internal delays the matrix also has their rows, so that every state of the connection is covered.
"""

import numpy as np

from control_sg import progress
from control_sg.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import (
    AffineEnclosure,
    Preconditioned,
    is_contraction,
    rounding,
)
from control_sg.bounds.frequency.branch_and_bound import MAX_LEVELS, query_groups, split_budget
from control_sg.bounds.frequency.interval_tree import IntervalTree
from control_sg.matrix_stacks import matmul
from control_sg.proof_constants import ANGLE_ROOM


def has_stable_inverse(tree: IntervalTree, centers: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return whether ``(H - k)^-1`` is proved stable, or H if k is infinite; and if it was decided.

    The axis is split until the determinant's angle at both ends of each interval is known, on one
    continuous branch, to within a quarter turn. Neighbours then fix each other's branch.
    """
    stable, decided = np.zeros(len(centers), bool), np.ones(len(centers), bool)
    for group in query_groups(tree, len(centers)):
        tree.prune()
        asked, intervals = (
            np.repeat(group, len(tree.top_level)),
            np.tile(tree.top_level, len(group)),
        )
        leaves = []
        for level in range(MAX_LEVELS + 1):
            P = Preconditioned.of(tree.pencil(tree.pair.take(intervals), centers[asked]))
            angles = _angles(tree, intervals, centers[asked], P)
            known = np.isfinite(angles).all(axis=1)
            leaves.append((asked[known], tree.in_order(intervals[known]), angles[known]))
            open_ = ~known & (P.is_sloped | ~tree.pair_at_noise[intervals]) & (level < MAX_LEVELS)
            open_ &= tree.can_split(intervals)
            open_ &= (np.bincount(asked, open_) <= split_budget(tree))[asked]
            decided[asked[~known & ~open_]] = False
            if not (open_ := open_ & decided[asked]).any():
                break
            asked = np.repeat(asked[open_], tree.branching)
            intervals = tree.children(intervals[open_])
            progress.advance()
        which, turned = _agrees(tree, *map(np.concatenate, zip(*leaves, strict=True)))
        stable[which] = turned
    return stable & decided, decided


def _angles(
    tree: IntervalTree, intervals: IntArray, centers: FloatArray, P: Preconditioned
) -> FloatArray:
    """Return the angles at the two ends of each interval, or NaN where they are not proved."""
    size = tree.fraction.size
    limit = ANGLE_ROOM * np.sin(np.pi / (2 * size))
    W = np.nan_to_num(P.W)
    middle = -np.angle(W[:, 0, 0] if size == 1 else np.linalg.slogdet(W).sign)[:, None]
    turns = np.where(P.spread < limit, 0, np.nan)[:, None] * np.ones(2)
    if size == 1:
        return middle + turns
    bound = np.abs(P.slope) + P.radius
    wide = np.flatnonzero(~(P.spread < limit))
    if not len(wide := wide[is_contraction(bound[wide])]):
        return middle + turns
    # The matrices I + X with |X| <= bound are a convex set on which the pivots give one branch.
    bound, W, is_narrow = bound[wide], W[wide], np.ones(len(wide), bool)
    for side, end in enumerate(tree.ends(intervals[wide])):
        center, _, radius = tree.pencil(end, centers[wide])
        center, radius = matmul(center, W), matmul(radius, np.abs(W))
        error = Preconditioned.of(AffineEnclosure(center, 0 * center, radius + rounding(center, 0)))
        is_narrow &= is_contraction(error.radius / limit)
        bound = np.maximum(bound, np.abs(center - np.eye(size)))
        turns[wide, side] = _angle_of_pivots(center)
    turns[wide[~(is_narrow & is_contraction(bound))]] = np.nan
    return middle + turns


def _angle_of_pivots(matrices: ComplexArray) -> FloatArray:
    """Return the angle of ``det(I + X)``. If ``|X|`` is a contraction, each pivot is near 1."""
    total = np.zeros(len(matrices))
    while matrices.shape[-1]:
        pivot = matrices[:, :1, :1]
        total += np.angle(pivot[:, 0, 0])
        matrices = matrices[:, 1:, 1:] - matrices[:, 1:, :1] / pivot * matrices[:, :1, 1:]
    return total


def _agrees(
    tree: IntervalTree, asked: IntArray, places: FloatArray, angles: FloatArray
) -> tuple[IntArray, BoolArray]:
    """Return the queries that have intervals, and whether each turns as a stable one must."""
    order = np.lexsort((places, asked))
    start, end = angles[order].T
    wraps = np.cumsum(np.rint((np.roll(end, 1) - start) / (2 * np.pi)))
    which, first, counts = np.unique(asked[order], return_index=True, return_counts=True)
    last = first + counts - 1
    # The true angle is a multiple of pi at frequency 0, and so is what is left of it at infinity.
    left = np.rint(end[last] / np.pi - tree.fraction.quarter_turns / 2)
    return which, np.rint(start[first] / np.pi) == left + 2 * (wraps[last] - wraps[first])
