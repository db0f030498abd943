"""Changes of a piece's vector, which remove its equalities or cut it by a cone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.balance import typical_sizes
from control_sg.bounds.lmi.cones import clean_product
from control_sg.bounds.lmi.inequalities import AnyPiece, symmetric
from control_sg.systems.form import NormalForm, Piece

#: An equality is solved only for an entry whose term is at least this share of the largest.
PIVOT = 0.01


def substituted(piece: AnyPiece, T: FloatArray) -> AnyPiece:
    """Return the piece in the vector v', where ``v = T @ v'``."""
    maps = {
        name: clean_product(value, T)
        for name, value in vars(piece).items()
        if isinstance(value, np.ndarray)
    }
    if twin := getattr(piece, "twin", None):
        maps["twin"] = tuple(clean_product(matrix, T) for matrix in twin)  # type: ignore[assignment]
    forms = tuple(symmetric(clean_product(T.T, clean_product(M, T))) for M in piece.forms)
    return replace(piece, forms=forms, **maps)


def explicit(form: NormalForm) -> NormalForm:
    """Return the square form in which each piece's vector runs over the solutions of its zeros.

    Solving for an entry that barely matters would squeeze some directions of the piece down to
    rounding, where no check sees them. So a first, rough choice tells how large the entries are.
    """
    form = form.squared()
    if all(piece.zeros is None for piece in form.moves):
        return form
    rough = _solved(form, lambda piece: np.ones(piece.size))
    return _solved(form, typical_sizes(rough).of)


def _solved(form: NormalForm, sizes_of: Callable[[Piece], FloatArray]) -> NormalForm:
    def solved(piece: AnyPiece) -> AnyPiece:
        if piece.zeros is None:
            return piece
        return substituted(replace(piece, zeros=None), _kernel(piece.zeros, sizes_of(piece)))

    return replace(form, flows=tuple(map(solved, form.flows)), jumps=tuple(map(solved, form.jumps)))


def _kernel(rows: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return a basis of ``rows @ v = 0`` that keeps all but one entry for each row as they are."""
    basis = np.eye(len(sizes))
    for given in rows:
        row = clean_product(given, basis)
        if row.any():
            # Taking the last entry that will do keeps the states as coordinates, where they can be.
            terms = np.abs(row) * sizes
            pivot = np.flatnonzero(terms >= PIVOT * terms.max())[-1]
            basis = np.delete(basis - np.outer(basis[:, pivot], row / row[pivot]), pivot, axis=1)
            sizes = np.delete(sizes, pivot)
    return basis
