"""Small questions about polyhedral cones ``rows @ v >= 0``.

A piece is left out only on the evidence of a combination of its rows that vanishes (Gordan's and
Motzkin's theorems). Without such evidence it is kept, which is always sound.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.inequalities import AnyPiece
from control_sg.systems.form import Piece

#: What is this small beside its terms is taken for a zero that was lost in rounding.
NOISE = 1e-13
#: A wall that is tilted by less than this against a face of a cone lies in that face. It is well
#: above `NOISE`, so that a sliver is either closed, or wide enough to be kept.
TILT = 1e-11
#: Modes this close count as neighbours: cones typed to a few digits leave such gaps unrefused.
GAP = 1e-5


def clean_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return ``left @ right``, with exact zeros where only rounding is left."""
    result = left @ right
    return np.where(np.abs(result) <= NOISE * (np.abs(left) @ np.abs(right)), 0, result)


def straightened(rows: FloatArray, tilt: float = TILT) -> FloatArray:
    """Return balanced rows without the entries that only tilt a wall by rounding."""
    return np.where(np.abs(rows) <= tilt * np.abs(rows).max(axis=1, keepdims=True), 0, rows)


def rows_of(piece: Piece) -> FloatArray:
    """Return a piece's rows, which may be none."""
    return np.empty((0, piece.size)) if piece.rows is None else piece.rows


def unit_rows(rows: FloatArray) -> FloatArray:
    """Return the distinct rows that are not zero, each with a largest entry of 1."""
    rows = rows[rows.any(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True, initial=0)
    same = np.abs(rows[:, None] - rows).max(axis=2, initial=0) <= NOISE
    return rows[~np.tril(same, -1).any(axis=1)]


def is_reachable(strict: FloatArray, weak: FloatArray | None = None) -> bool:
    """Return whether some v may have ``strict @ v > 0`` and ``weak @ v >= 0``."""
    strict = unit_rows(strict)
    if not len(strict):
        return True
    rows = strict if weak is None else np.vstack([strict, unit_rows(weak)])
    system = np.vstack([rows.T, np.arange(len(rows)) < len(strict)])
    try:
        weights, residual = nnls(system, np.eye(len(system))[-1])
    except RuntimeError:
        return True
    return bool(residual > NOISE or weights.max() > 1e3)


def polyhedral(piece: AnyPiece, sizes: FloatArray) -> Iterator[AnyPiece]:
    """Yield the piece, as two polyhedral halves if its one form is a product of linear ones."""
    factors = factor(piece.forms[0], sizes, exact=True) if len(piece.forms) == 1 else None
    if factors is None:
        yield piece
        return
    for sign in (1, -1):
        yield replace(piece, forms=(), rows=np.vstack([rows_of(piece), sign * factors]))


def factor(M: FloatArray, sizes: FloatArray, *, exact: bool) -> FloatArray | None:
    """Return two rows whose product is the form M, or its two strongest terms unless `exact`."""
    used = M.any(axis=0)
    if not used.any():
        return None
    values, vectors = np.linalg.eigh((M * np.outer(sizes, sizes))[np.ix_(used, used)])
    floor = NOISE * np.abs(values).max() / 10
    if values[0] > -floor or values[-1] < floor or (exact and np.any(np.abs(values[1:-1]) > floor)):
        return None
    terms = np.array([np.sqrt(values[-1]) * vectors[:, -1], np.sqrt(-values[0]) * vectors[:, 0]])
    factors = np.zeros((2, len(M)))
    factors[:, used] = np.array([[1, 1], [1, -1]]) @ terms
    factors[np.abs(factors) <= NOISE / 10 * np.abs(factors).max(axis=1, keepdims=True)] = 0
    return factors / sizes
