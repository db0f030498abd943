"""The greatest support value over many balls, by branch and bound on blocks of neighbours.

A support value changes by no more than the norm of the change in the matrix (Weyl's inequality).
"""

import numpy as np

from control_sg.arrays import FloatArray, IntArray
from control_sg.bounds.frequency.support_function import DISC, HALF_PLANE, Queries
from control_sg.matrix_stacks import adjoint, frobenius, gain, top_eigenvalue
from control_sg.measured.response_set import Cover

BRANCHES = 9  # each block is split into this many; odd, so that one part keeps its middle ball
TOP_BLOCKS = 200  # the search starts from at most this many
LOOSEST = 1e-3  # the most slack that an answer takes, as a share of its value


class BallTree:
    """Balls in nested blocks, each within a known distance of the centre of its middle ball."""

    def __init__(self, cover: Cover) -> None:
        self.cover, centers = cover, cover.balls.center
        self._own_radii, index = cover.balls.radius, np.arange(len(centers))
        self._radii = [self._own_radii + frobenius(cover.steps).max(axis=1)]
        while len(self._radii[-1]) > TOP_BLOCKS:
            level = len(self._radii)
            middles = centers[self._middle(index // BRANCHES**level, level)]
            reach = frobenius(centers - middles) + self._radii[0]
            self._radii.append(np.maximum.reduceat(reach, index[:: BRANCHES**level]))

    def _middle(self, blocks: IntArray, level: int) -> IntArray:
        last = len(self._own_radii) - 1
        return np.minimum(blocks * BRANCHES**level + BRANCHES**level // 2, last)

    def greatest(self, query: Queries, slack: float) -> tuple[int, float, float]:
        """Return the best ball found for one query, its support value, and a bound on all."""
        blocks, best, bound = np.arange(len(self._radii[-1])), (-np.inf, 0), -np.inf
        for level in reversed(range(len(self._radii))):
            blocks = blocks[blocks < len(self._radii[level])]
            if not len(blocks):
                break
            middles = self._middle(blocks, level)
            of_centers, of_balls = self._support(query, middles)
            best = max(best, (of_balls.max(), middles[of_balls.argmax()]))
            if level:
                upper = of_centers + self._radii[level][blocks]
                is_open = upper > best[0] + min(slack, LOOSEST * abs(best[0]))
                bound = max(bound, upper[~is_open].max(initial=-np.inf))
                blocks = (BRANCHES * blocks[is_open, None] + np.arange(BRANCHES)).ravel()
            if query.kind[0] > 0 and not best[0]:
                # The point is in a ball, and no distance is less than 0.
                return int(best[1]), 0.0, 0.0
        return int(best[1]), float(best[0]), float(max(best[0], bound))

    def _support(self, query: Queries, index: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the support values of some centres, and bounds on those of their balls."""
        (kind,), (k,), cover = *query, self.cover.take(index)
        H, shifted = cover.balls.center, cover.balls.minus(k).center
        if kind in (DISC, HALF_PLANE):
            # These are convex, so they are greatest at the ends of each step.
            support = gain(shifted) if kind == DISC else top_eigenvalue(k * (H + adjoint(H)) / 2)
            return support, support + self._own_radii[index]
        of_centers, of_balls = cover.distances_of_both(k)
        return -of_centers, -of_balls
