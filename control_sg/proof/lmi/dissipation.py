"""The dissipation inequalities as LMIs; for a linear system, the KYP lemma.

With the storage ``V = x' P x`` and the supply ``a |y|^2 + 2 b u'y + c |u|^2``, they say

    on a flow:  V' (or the step of V) <= supply,
    on a jump:  V does not rise,
    on a cell:  V >= 0 (for a hard graph, or a proof of stability),

each on its own cone, by the S-procedure. All are linear in the unknowns, and every function takes
a stack of values at once: the solver's data are these functions applied to a basis. The LMIs of
the paper's theorems on LTI, reset and piecewise linear systems (sections 4 to 6) are special cases.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import split
from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.proof.models.normal_form import AnyPiece, Flow, Jump, NormalForm, Piece


def pieces_of(form: NormalForm, *, hard: bool) -> tuple[Piece, ...]:
    """Return the pieces that have an inequality, in the order of their multipliers."""
    return (*form.moves, *(form.cells if hard else ()))


def cone_terms(piece: Piece) -> FloatArray:
    """Return the quadratic forms that are not negative on a piece: one for each multiplier."""
    terms = np.reshape(piece.forms, (-1, piece.size, piece.size))
    if piece.rows is None:
        return terms
    # A row times itself is positive everywhere, so the diagonal of the paper's U never helps.
    i, j = np.nonzero(~np.tri(len(piece.rows), dtype=bool))
    return np.concatenate([terms, 2 * symmetric(piece.rows[i, :, None] * piece.rows[j, None, :])])


def excess(
    piece: Piece, Pi: FloatArray, P: FloatArray, *, discrete: bool, minus: float = -1.0
) -> FloatArray:
    """Return the matrix of the form that must not be positive on a piece.

    With ``minus=1``, and magnitudes for all data, it sums the magnitudes of the terms instead.
    """
    scalars = dict(zip("abc", (entry[..., None, None] for entry in split(Pi)), strict=True))
    total: Any = 0
    for name, sign, left, right in products(piece, discrete=discrete):
        term = left.mT @ P @ right if name == "P" else scalars[name] * (left.mT @ right)
        total = total + (term if sign > 0 else minus * term)
    return symmetric(total)


def products(piece: Piece, *, discrete: bool) -> Iterator[tuple[str, int, Any, Any]]:
    """Yield the terms ``sign * left' X right`` whose symmetric part is the piece's matrix.

    X is P, or the scalar a, b or c. The piece may be in floats or in rationals.
    """
    x = piece.x
    if not isinstance(piece, Flow):
        if isinstance(piece, Jump):
            yield "P", 1, piece.next, piece.next
        yield "P", -1, x, x
        return
    other_next, other_y = piece.twin or (piece.next, piece.y)
    if discrete:
        yield "P", 1, piece.next, other_next
        yield "P", -1, x, x
    else:
        yield "P", 1, x, piece.next + other_next
    yield "a", -1, piece.y, other_y
    yield "b", -1, piece.u, piece.y + other_y
    yield "c", -1, piece.u, piece.u


def compact(piece: AnyPiece) -> tuple[AnyPiece, IntArray]:
    """Return the piece without the states that are zero on it, and the indices of the rest."""
    names = ["x", "next"] if isinstance(piece, Flow | Jump) else ["x"]
    used = np.hstack([getattr(piece, name) for name in names]).any(axis=1)
    if used.all() or getattr(piece, "twin", None):
        return piece, np.arange(len(piece.x))
    kept = {name: getattr(piece, name)[used] for name in names}
    return replace(piece, **kept), np.flatnonzero(used)


def stacked(pieces: list[AnyPiece]) -> AnyPiece:
    """Return pieces of one shape, without their cones, as one that `excess` takes all at once."""
    arrays: dict[str, Any] = {"rows": None, "forms": (), "zeros": None}
    for name in vars(pieces[0]).keys() - arrays.keys():
        values = [getattr(piece, name) for piece in pieces]
        if isinstance(values[0], tuple):
            arrays[name] = tuple(map(np.array, zip(*values, strict=True)))
        elif values[0] is not None:
            arrays[name] = np.array(values)
    return replace(pieces[0], **arrays)


def symmetric(matrices: FloatArray) -> FloatArray:
    """Return the symmetric part of each matrix."""
    return (matrices + np.swapaxes(matrices, -1, -2)) / 2
