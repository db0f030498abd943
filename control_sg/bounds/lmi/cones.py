"""Polyhedral cones ``rows @ v >= 0`` in rationals, and quadratic cones that are unions of two."""

from collections.abc import Iterator
from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np

from control_sg.bounds.lmi.inequalities import AnyPiece
from control_sg.rational import ONE, ZERO, RationalArray, echelon, inverse, is_feasible
from control_sg.systems.form import Piece

#: An irrational slope of a wall is rounded outward to this many bits.
SLOPE_BITS = 53


def rows_of(piece: Piece) -> RationalArray:
    """Return a piece's rows, which may be none."""
    return np.full((0, piece.size), ZERO) if piece.rows is None else piece.rows


def unit_rows(rows: RationalArray) -> RationalArray:
    """Return the distinct rows that are not zero, each with a largest entry of 1."""
    distinct: list[list[Any]] = []
    for row in rows.tolist():
        if (size := max(map(abs, row))) and (row := [x / size for x in row]) not in distinct:
            distinct.append(row)
    return np.array(distinct, object).reshape(-1, rows.shape[1])


def has_interior(piece: Piece) -> bool:
    """Return whether a piece is more than a face of its neighbours."""
    return is_feasible(rows_of(piece))


def polyhedral(piece: AnyPiece) -> Iterator[AnyPiece]:
    """Yield the piece, as two polyhedral halves if its one form is a product of linear ones."""
    factors = factor(piece.forms[0]) if len(piece.forms) == 1 else None
    if factors is None:
        yield piece
        return
    for sign in (1, -1):
        yield replace(piece, forms=(), rows=np.vstack([rows_of(piece), sign * factors]))


def factor(M: RationalArray) -> RationalArray | None:
    """Return two rows whose product is not negative wherever an indefinite form of rank 2 is not.

    The two sets are equal unless the form's walls are irrational, and then wider by a rounding.
    """
    columns = echelon(M)[1]
    if len(columns) != 2:
        return None
    # The form is a p^2 + 2 b p q + c q^2.
    (p, q), ((a, b), (_, c)) = M[columns], inverse(M[columns][:, columns])
    if b * b < a * c:
        return None
    if not a:
        return np.array([q, 2 * b * p + c * q])
    # It is a (r^2 - k^2 q^2), and the set grows as k falls if a > 0, and else as it rises.
    r, k = p + b / a * q, _root((b * b - a * c) / (a * a), up=a < 0)
    return np.array([r + k * q, (r - k * q) * (1 if a > 0 else -1)])


def _root(square: Any, *, up: bool) -> Any:
    """Return the square root of a positive rational, rounded up or down if it is irrational."""
    above, below = int(square.p), int(square.q)
    radicand = above * below << 2 * SLOPE_BITS
    root = isqrt(radicand)
    return ONE * (root + (up and root * root != radicand)) / (below << SLOPE_BITS)
