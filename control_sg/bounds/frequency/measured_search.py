"""The greatest support value over many balls, by branch and bound on blocks of neighbours.

A support value changes by no more than the norm of the change in the matrix (Weyl's inequality).
"""

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.support_function import DISC, EXTERIOR, HALF_PLANE, Queries
from control_sg.matrix_stacks import adjoint, frobenius, top_eigenvalue
from control_sg.measured.response_set import Cover, sag

#: Each block is split into an odd number of parts, and the search starts from at most so many. With
#: one channel a support value costs far less than a step of the search, so both numbers are larger.
FOR_MATRICES, FOR_NUMBERS = (3, 30), (15, 500)
#: The shape of a ball is looked at only if its radius takes more than this share of a distance.
GOOD_ENOUGH = 0.03
LOOSEST = 1e-3  # the most slack that an answer takes, as a share of its value


class BallTree:
    """Balls in nested blocks, each within a known distance of the centre of its middle ball."""

    def __init__(self, cover: Cover) -> None:
        self.cover, centers = cover, cover.balls.center
        self._own_radii, index = cover.balls.radius, np.arange(len(centers))
        self._branches, top_blocks = FOR_NUMBERS if centers[0].size == 1 else FOR_MATRICES
        self._steps = frobenius(cover.steps).max(axis=1)
        self._radii = [self._own_radii + self._steps / 2]
        while len(self._radii[-1]) > top_blocks:
            width = self._branches ** len(self._radii)
            reach = (
                frobenius(centers - centers[self._middle(index // width, width)]) + self._radii[0]
            )
            self._radii.append(np.maximum.reduceat(reach, index[::width]))

    def _middle(self, blocks: IntArray, width: int) -> IntArray:
        return np.minimum(blocks * width + width // 2, len(self._own_radii) - 1)

    def greatest(self, query: Queries, slack: float) -> tuple[int, float, float]:
        """Return the best ball found for one query, its support value, and a bound on all."""
        known = np.full(len(self._own_radii), np.nan)
        blocks, best, bound = np.arange(len(self._radii[-1])), (-np.inf, 0), -np.inf
        for level in reversed(range(len(self._radii))):
            blocks = blocks[blocks < len(self._radii[level])]
            middles = self._middle(blocks, self._branches**level)
            new = middles[np.isnan(known[middles])]
            known[new] = _of_centers(query, self.cover.balls.center[new])
            best = max(best, self._best_of(query, middles[[known[middles].argmax()]], known))
            upper = known[middles] + self._radii[level][blocks]
            is_open = upper > best[0] + min(slack, LOOSEST * abs(best[0]))
            bound = max(bound, upper[~is_open].max(initial=-np.inf))
            if query.kind[0] == EXTERIOR and not best[0]:
                # The point is in a ball, and no distance is less than 0.
                return best[1], 0.0, 0.0
            if not is_open.any():
                break
            if not level:
                best = max(best, self._best_of(query, blocks[is_open], known))
            blocks = (self._branches * blocks[is_open, None] + np.arange(self._branches)).ravel()
        return best[1], best[0], float(max(best[0], bound))

    def _best_of(self, query: Queries, index: IntArray, known: FloatArray) -> tuple[float, int]:
        """Return the greatest support value of some balls, and which has it."""
        # The other queries are convex, and so greatest at the ends of each step.
        support = known[index] + self._own_radii[index]
        if query.kind[0] == EXTERIOR:
            support += sag(-known[index], self._steps[index])
            is_loose = ~(support < (1 - GOOD_ENOUGH) * known[index])
            if is_loose.any():
                support[is_loose] = -self.cover.take(index[is_loose]).distances(query.k[0])
        return float(support.max()), int(index[support.argmax()])


def _of_centers(query: Queries, H: ComplexArray) -> FloatArray:
    if H.shape[-1] == 1:
        return query.support(H[None, :, 0, 0])[0]
    kind, k = query.kind[0], query.k[0]
    if kind == HALF_PLANE:
        return top_eigenvalue(k * (H + adjoint(H)) / 2)
    gains = np.linalg.svdvals(H - k * np.eye(H.shape[-1]))
    return gains[:, 0] if kind == DISC else -gains[:, -1]
