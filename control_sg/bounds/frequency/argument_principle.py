"""Whether ``(H - k)^-1`` is stable, by the argument principle (generalised Nyquist criterion).

With ``H = N M^-1``, it is just if ``det(N - k M)`` turns along the axis as a stable one must.
"""

import numpy as np

from control_sg import progress
from control_sg.arrays import BoolArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import Preconditioned
from control_sg.bounds.frequency.branch_and_bound import MAX_LEVELS, query_groups, split_budget
from control_sg.bounds.frequency.interval_tree import IntervalTree
from control_sg.proof_constants import ANGLE_ROOM


def has_stable_inverse(tree: IntervalTree, centers: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return whether ``(H - k)^-1`` is proved stable, or H if k is infinite; and if it was decided.

    By the argument principle: ``det(N - k M)`` is followed over intervals so short that its angle
    stays within a quarter turn of its angle in the middle of each.
    """
    stable, decided = np.zeros(len(centers), bool), np.ones(len(centers), bool)
    limit = ANGLE_ROOM * np.sin(np.pi / (2 * tree.fraction.size))
    for group in query_groups(tree, len(centers)):
        asked, intervals = (
            np.repeat(group, len(tree.top_level)),
            np.tile(tree.top_level, len(group)),
        )
        leaves = []
        for level in range(MAX_LEVELS + 1):
            N, M = tree.pair.take(intervals).halves()
            finite = np.isfinite(centers[asked])
            P = N.minus(np.where(finite, centers[asked], 0), M)
            for part, other in zip(P, M, strict=True):
                part[~finite] = other[~finite]
            seen = Preconditioned.of(P)
            short = seen.spread < limit
            W = seen.W[short]
            angles = -np.angle(W[:, 0, 0] if tree.fraction.size == 1 else np.linalg.slogdet(W).sign)
            leaves.append((asked[short], tree.in_order(intervals[short]), angles))
            open_ = (
                ~short & (seen.is_sloped | ~tree.pair_at_noise[intervals]) & (level < MAX_LEVELS)
            )
            open_ &= (
                tree.can_split(intervals) & (np.bincount(asked, open_) <= split_budget(tree))[asked]
            )
            decided[asked[~short & ~open_]] = False
            if not (open_ := open_ & decided[asked]).any():
                break
            asked, intervals = (
                np.repeat(asked[open_], tree.branching),
                tree.children(intervals[open_]),
            )
            progress.advance()
        which, turned = _agrees(tree, *map(np.concatenate, zip(*leaves, strict=True)))
        stable[which] = turned
    return stable & decided, decided


def _agrees(
    tree: IntervalTree, asked: IntArray, places: FloatArray, angles: FloatArray
) -> tuple[IntArray, BoolArray]:
    """Return the queries that have intervals, and whether each turns as a stable one must."""
    order = np.lexsort((places, asked))
    angles = np.unwrap(angles[order])
    which, first, counts = np.unique(asked[order], return_index=True, return_counts=True)
    # The true angle is a multiple of pi at frequency 0, and so is what is left of it at infinity.
    left = angles[first + counts - 1] - tree.fraction.quarter_turns * np.pi / 2
    return which, np.rint(angles[first] / np.pi) == np.rint(left / np.pi)
