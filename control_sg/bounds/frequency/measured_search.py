"""The greatest support value over many matrices, by branch and bound on blocks of samples.

A support value changes by no more than the norm of the change in the matrix (Weyl's inequality).
"""

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import adjoint, frobenius
from control_sg.bounds.frequency.support_function import DISC, HALF_PLANE, Queries

BRANCHES = 3  # each block is split into this many; odd, so that one part keeps its middle sample
TOP_BLOCKS = 30  # the search starts from at most this many
CHUNK = 2**18  # the numbers in one batch of matrices
LOOSEST = 1e-3  # the most slack that an answer takes, as a share of its value


class SampleTree:
    """Square matrices in nested blocks, each within a known distance of its middle sample."""

    def __init__(self, values: ComplexArray) -> None:
        self.values, self._radii = values, [np.zeros(len(values))]
        index = np.arange(len(values))
        while len(self._radii[-1]) > TOP_BLOCKS:
            level = len(self._radii)
            distances = frobenius(values - values[self._middle(index // BRANCHES**level, level)])
            self._radii.append(np.maximum.reduceat(distances, index[:: BRANCHES**level]))

    def _middle(self, blocks: IntArray, level: int) -> IntArray:
        return np.minimum(blocks * BRANCHES**level + BRANCHES**level // 2, len(self.values) - 1)

    def greatest(self, query: Queries, slack: float, floor: float) -> tuple[int, float]:
        """Return the best sample found for one query, and a bound on the support of the others.

        Samples whose support is below `floor` are not told apart.
        """
        known = np.full(len(self.values), -np.inf)
        blocks, bound = np.arange(len(self._radii[-1])), -np.inf
        for level in reversed(range(len(self._radii))):
            blocks = blocks[blocks < len(self._radii[level])]
            samples = self._middle(blocks, level)
            new = samples[known[samples] == -np.inf]
            for part in np.array_split(new, new.size * self.values[0].size // CHUNK + 1):
                known[part] = _support(query, self.values[part])
            best = max(known.max(), floor)
            upper = known[samples] + self._radii[level][blocks]
            is_open = upper > best + min(slack, LOOSEST * abs(best))
            bound = max(bound, upper[~is_open].max(initial=-np.inf)) if level else bound
            blocks = (BRANCHES * blocks[is_open, None] + np.arange(BRANCHES)).ravel()
        return int(known.argmax()), bound


def _support(query: Queries, H: ComplexArray) -> FloatArray:
    if H.shape[-1] == 1:
        return query.support(H[None, :, 0, 0])[0]
    kind, k = query.kind[0], query.k[0]
    if kind == HALF_PLANE:
        return np.linalg.eigvalsh(k * (H + adjoint(H)) / 2)[:, -1]
    gains = np.linalg.svd(H - k * np.eye(H.shape[-1]), compute_uv=False)
    return gains[:, 0] if kind == DISC else -gains[:, -1]
