"""The limit of ``R^k`` for the simulator, by repeated squaring: a projection, a cycle or none."""

import numpy as np

from control_sg.arrays import FloatArray

# The most powers of R that are tabulated, and the longest cycle that is looked for.
MAX_POWERS, LONGEST_CYCLE = 2048, 24
CONVERGED = 1e-9  # powers have converged when squaring changes them by less than this share
SQUARINGS = 22  # more squarings would magnify the rounding in an eigenvalue 1 beyond that share
# Entries of a projection that are below this share of the largest one are rounding.
ZERO_ENTRY = 1e-14
LARGEST_POWER = 1e30


class Powers:
    """The powers of R, and their limits.

    Attributes
    ----------
    first : (J, n, n) array
        I, R, R^2 and so on, until they repeat or are huge.
    cycle : (p, n, n) array or None
        The limit of ``R^(p k + j)`` for each j. If p is 1, the powers converge to a projection.
    fixed : (n, n) array or None
        The projection on the states that R leaves as they are, along its other eigenvectors.
    expanding : bool
        Whether the powers grow without bound.
    """

    def __init__(self, R: FloatArray) -> None:
        with np.errstate(all="ignore"):
            self.cycle = _cycle(R)
            self.fixed = _eigenprojection(R) if self.cycle is None else _refined(self.cycle.mean(0))
        first = R[None]
        while len(first) < MAX_POWERS and np.abs(first[-1]).max() < LARGEST_POWER:
            if self.cycle is not None and len(first) >= len(self.cycle):
                limit = self.cycle[len(first) % len(self.cycle)]
                if np.abs(first[-1] - limit).max() <= ZERO_ENTRY * max(np.abs(limit).max(), 1):
                    break
            first = np.concatenate([first, first @ first[-1]])
        sizes = np.abs(first).max(axis=(1, 2))
        self.first = np.concatenate([np.eye(len(R))[None], first])
        self.expanding = self.cycle is None and sizes[-1] > 8 * sizes[: len(first) // 16 + 1].max()


def _limit(R: FloatArray) -> FloatArray | None:
    """Return the limit of the powers of R, if they have one."""
    P = R
    for _ in range(SQUARINGS):
        tolerance = CONVERGED * max(np.abs(P).max(), 1)
        if np.abs(P @ P - P).max() <= tolerance < LARGEST_POWER:
            P = _refined(P)
            return P if np.abs(R @ P - P).max() <= tolerance else None
        P = P @ P
    return None


def _cycle(R: FloatArray) -> FloatArray | None:
    powers = [np.eye(len(R))]
    for _ in range(LONGEST_CYCLE):
        if (limit := _limit(powers[-1] @ R)) is not None:
            return np.array(powers) @ limit
        powers.append(powers[-1] @ R)
    return None


def _eigenprojection(R: FloatArray) -> FloatArray | None:
    U, values, V = np.linalg.svd(R - np.eye(len(R)))
    null = values <= CONVERGED * max(values[0], 1)
    left, right = U.T[null], V[null].T
    if abs(np.linalg.det(left @ right)) < CONVERGED:
        return None
    return _refined(right @ np.linalg.solve(left @ right, left))


def _refined(P: FloatArray) -> FloatArray:
    """Return the projection that P is close to, by Newton's iteration."""
    for _ in range(2):
        P = P @ P @ (3 * np.eye(len(P)) - 2 * P)
    return np.where(np.abs(P) > ZERO_ENTRY * max(np.abs(P).max(), 1), P, 0)
