"""Whether polyhedral cones cover the whole space."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from control_sg.arrays import FloatArray

# A gap of a smaller angle is rounding in the cones' entries.
THINNEST = 1e-7
MOST_CELLS = 100_000


def find_gap(cones: Sequence[FloatArray]) -> FloatArray | None:
    """Return a point v for which ``E @ v >= 0`` holds for no E, or None if there is none.

    What is left of the space after each cone is taken away is a union of open cells, and each
    cell is one linear feasibility problem.
    """
    units = np.abs(np.vstack([_unit_rows(E) for E in cones])).max(axis=0, initial=0)
    units[units == 0] = 1
    cones = [_unit_rows(E / units) for E in cones]
    cells = [(0, np.empty((0, len(units))), np.ones(len(units)))]
    for _ in range(MOST_CELLS):
        if not cells:
            return None
        index, walls, point = cells.pop()
        if index == len(cones):
            return point / units / np.abs(point / units).max()
        E = cones[index]
        if _interior_point(np.vstack([walls, E])) is None:
            cells.append((index + 1, walls, point))
            continue
        for i in range(len(E)):
            beyond = np.vstack([walls, E[:i], -E[i]])
            if (inside := _interior_point(beyond)) is not None:
                cells.append((index + 1, beyond, inside))
    raise ValueError(
        f"cones cut the space into more than {MOST_CELLS} cells, too many to check for a gap; "
        "use fewer cones."
    )


def _unit_rows(E: FloatArray) -> FloatArray:
    E = E[E.any(axis=1)]
    E = E / np.abs(E).max(axis=1, keepdims=True)
    return E / np.linalg.norm(E, axis=1, keepdims=True)


def _interior_point(walls: FloatArray) -> FloatArray | None:
    """Return a v with ``walls @ v > 0``, or None if there is none.

    By Gordan's theorem there is one unless 0 is in the convex hull of the rows, and then the
    hull's nearest point to 0 is one.
    """
    count, size = walls.shape
    if not count:
        return np.ones(size)
    weights, _ = nnls(
        np.vstack([walls.T, np.ones(count)]), np.eye(size + 1)[-1], maxiter=50 * count
    )
    nearest = weights @ walls
    return nearest if np.linalg.norm(nearest) > THINNEST else None
