"""Whether polyhedral cones ``E v >= 0`` cover the whole space.

Each cone in turn is subtracted from the space, which leaves open cells ``W v > 0``; the rows of W
are the cell's *walls*. Gordan's theorem tells which cells are empty, and any other is a gap.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from control_sg.arrays import FloatArray
from control_sg.proof_constants import EPS
from control_sg.rational import RationalArray, dot, is_feasible, kernel

THINNEST = 1e-7  # a gap of a smaller angle is rounding in the cones' entries
MAX_CELLS = 100_000


def find_gap(cones: Sequence[FloatArray]) -> FloatArray | None:
    """Return a point in a gap between the cones ``E @ v >= 0``, or None if all are thin."""
    units = np.abs(np.vstack([_unit_rows(E) for E in cones])).max(axis=0, initial=0)
    # A column of nothing but rounding, such as sin(pi), is not taken for a state in tiny units.
    units[units < 4 * EPS] = 1
    cones = [_unit_rows(E / units) for E in cones]
    for walls in _uncovered(cones, lambda walls: _interior_point(walls) is not None):
        point = _interior_point(walls) / units
        return point / np.abs(point).max()
    return None


def thin_gaps(cones: Sequence[RationalArray]) -> list[tuple[int, RationalArray]]:
    """Return every gap exactly, by its walls, once with the index of each cone that borders it."""
    found = []
    for walls in _uncovered([E[E.any(axis=1)] for E in cones], is_feasible):
        facets = [kernel(wall[None])[0] for wall in walls]
        beside = [
            i
            for i, E in enumerate(cones)
            if any(is_feasible(dot(walls, T), dot(E, T)) for T in facets)
        ]
        found += [(i, walls) for i in beside or range(len(cones))]
    return found


def _uncovered(cones: Sequence[Any], has_interior: Callable[[Any], bool]) -> Iterator[Any]:
    """Yield the walls of the open cells that are left when each cone in turn is taken away."""
    cells = [(0, cones[0][:0])]
    for _ in range(MAX_CELLS):
        if not cells:
            return
        index, walls = cells.pop()
        if index == len(cones):
            yield walls
        elif not has_interior(np.vstack([walls, E := cones[index]])):
            cells.append((index + 1, walls))
        else:
            beyond = (np.vstack([walls, E[:i], -E[i]]) for i in range(len(E)))
            cells += [(index + 1, each) for each in beyond if has_interior(each)]
    raise ValueError(
        f"cones cut the space into more than {MAX_CELLS} cells, too many to check for a gap; "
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
    rows_and_sum = np.vstack([walls.T, np.ones(count)])
    weights, _ = nnls(rows_and_sum, np.eye(size + 1)[-1], maxiter=50 * count)
    nearest = weights @ walls
    return nearest if np.linalg.norm(nearest) > THINNEST else None
