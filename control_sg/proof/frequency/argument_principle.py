"""Whether ``(H - k)^-1`` is stable, by the argument principle (generalised Nyquist criterion).

With ``H = N M^-1``, it is just if ``det(N - k M)`` turns along the axis as a stable one must. With
internal delays the matrix also has their rows, so that every state of the connection is covered.
"""

import numpy as np

from control_sg.proof.arithmetic.floats import (
    ANGLE_ROOM,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.arithmetic.matrix_stacks import matmul
from control_sg.proof.arithmetic.taylor_model import Preconditioned, TaylorModel, is_contraction
from control_sg.proof.frequency.interval_tree import IntervalTree


def has_stable_inverse(tree: IntervalTree, centers: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return whether ``(H - k)^-1`` is proved stable, or H if k is infinite; and if it was decided.

    The axis is split until the determinant's angle at both ends of each interval is known, on one
    continuous branch, to within a quarter turn. Neighbours then fix each other's branch.
    """
    stable, decided = np.zeros(len(centers), bool), np.ones(len(centers), bool)
    leaves = []

    def examine(asked: IntArray, intervals: IntArray, can_split: BoolArray) -> BoolArray:
        P = Preconditioned.of(tree.pencil(tree.pair.take(intervals), centers[asked]))
        angles = _angles(tree, intervals, centers[asked], P)
        known = np.isfinite(angles).all(axis=1)
        leaves.append((asked[known], tree.in_order(intervals[known]), angles[known]))
        is_open = ~known & can_split & (P.is_sloped | ~tree.pair_at_noise[intervals])
        is_open &= (np.bincount(asked, is_open) <= tree.split_budget)[asked]
        decided[asked[~known & ~is_open]] = False
        return is_open & decided[asked]

    tree.search(len(centers), examine)
    if leaves:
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
        at_end = tree.pencil(end, centers[wide])
        center, radius = matmul(at_end.center, W), matmul(at_end.wide_radius, np.abs(W))
        error = Preconditioned.of(TaylorModel(center, 0 * center, radius))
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
