"""Whether a piecewise linear map is continuous: its modes must agree wherever their cones meet."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from control_sg import rational
from control_sg.arrays import LEAST_DIVISOR
from control_sg.rational import ZERO, RationalArray, dot, exact, rounded

TOLERANCE = 1e-12  # modes that agree to this share of their entries differ by rounding
READING = (
    "The modes agree on their walls only to rounding. They are read as the nearest modes that "
    f"agree exactly, which changes no entry by more than {TOLERANCE:g} of its greatest size."
)


def continuous_modes(
    modes: Sequence[RationalArray], regions: Sequence[tuple[int, RationalArray]]
) -> RationalArray:
    """Return the nearest matrices that make a continuous map, or say where the given ones jump.

    Each region is the index of a mode, and the rows of a cone on which it acts.
    """
    stacked, conditions, pairs = np.hstack(modes), [], []
    for (i, one), (j, other) in combinations(regions, 2):
        for vector in _span(np.vstack([one, other])).T if i != j else ():
            row = np.full((len(modes), len(vector)), ZERO)
            row[i], row[j] = vector, -vector
            conditions.append(row.ravel())
            pairs.append((i, j))
    if not conditions:
        return np.array(modes)
    C = np.array(conditions)
    sizes = np.tile(np.abs(rounded(np.array(modes))).max(axis=0), len(modes))
    for row, size in zip(stacked, sizes, strict=True):
        if not (jumps := dot(C, row[:, None])).any():
            continue
        # The least change that removes the jumps, with each entry in units of its size.
        scaled = np.hstack([C * exact(size), jumps])
        basis, right = np.hsplit(rational.echelon(scaled)[0], [-1])
        change = dot(basis.T, dot(rational.inverse(dot(basis, basis.T)), right))[:, 0]
        if np.abs(rounded(change)).max() > TOLERANCE:
            shares = np.abs(rounded(scaled))
            i, j = pairs[(shares[:, -1] / (shares.sum(axis=1) + LEAST_DIVISOR)).argmax()]
            raise ValueError(f"modes[{i}] and modes[{j}] differ where their cones meet or overlap")
        row -= change * exact(size)
    return np.array(np.hsplit(stacked, len(modes)))


def _span(rows: RationalArray) -> RationalArray:
    """Return columns that span the cone ``rows @ v >= 0``."""
    tight = [not rational.is_feasible(row[None], rows) for row in rows]
    return rational.kernel(rows[tight])[0] if any(tight) else rational.identity(rows.shape[1])
