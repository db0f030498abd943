"""Polyhedral cones ``rows @ v >= 0`` in rationals, and quadratic cones that are unions of two."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from control_sg.bounds.lmi.dissipation import AnyPiece
from control_sg.normal_form import Piece
from control_sg.rational import ZERO, RationalArray, is_feasible
from control_sg.systems.quadratic_forms import factor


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
