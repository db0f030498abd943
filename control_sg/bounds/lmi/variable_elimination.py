"""Exact changes of variables ``v = T v'`` in a piece of the normal form.

`explicit` eliminates the piece's equalities. `aligned` makes coordinate axes of the directions in
which its LMI may be singular, for facial reduction. Floats only choose T; any choice is sound.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from control_sg import rational
from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.dissipation import AnyPiece
from control_sg.bounds.lmi.scaling import typical_sizes
from control_sg.normal_form import Flow, Jump, NormalForm, Piece
from control_sg.rational import RationalArray, dot, exact, identity, rounded

#: An equality is solved only for an entry whose term is at least this share of the largest.
PIVOT = 0.01
#: A direction that is closer than this to the span of the other axes does not become an axis.
INDEPENDENT = 1e-3


def substituted(piece: AnyPiece, T: RationalArray) -> AnyPiece:
    """Return a piece in rationals in the vector v', where ``v = T @ v'``."""
    piece = piece.mapped(lambda matrix: dot(matrix, T))
    return replace(piece, forms=tuple(dot(T.T, M) for M in piece.forms)) if piece.forms else piece


def explicit(form: NormalForm) -> NormalForm:
    """Return the square form in which each piece's vector meets its equalities by itself.

    Solving for an entry that barely matters would make the LMIs badly conditioned. So a first,
    rough choice tells how large the entries are.
    """
    if any(len(flow.u) != len(flow.y) for flow in form.flows):
        form = form.exact.squared().rounded()
    if all(piece.zeros is None for piece in (*form.moves, *form.cells)):
        return form
    rough = _solved(form, lambda piece: np.ones(piece.size))
    return _solved(form, typical_sizes(rough).of)


def _solved(form: NormalForm, sizes_of: Callable[[Piece], FloatArray]) -> NormalForm:
    def solved(name: str) -> tuple:
        pieces = (
            piece
            if piece.zeros is None
            else substituted(replace(piece, zeros=None), _solutions(piece.zeros, sizes_of(floats)))
            for piece, floats in zip(getattr(form.exact, name), getattr(form, name), strict=True)
        )
        return tuple(piece for piece in pieces if piece.size)

    changes = {name: solved(name) for name in ("flows", "jumps", "cells")}
    return replace(form.exact, **changes).rounded()  # type: ignore[arg-type]


def _solutions(rows: RationalArray, sizes: FloatArray) -> RationalArray:
    """Return a basis of ``rows @ v = 0``, by eliminating one entry of v for each row."""
    basis = identity(len(sizes))
    for given in rows:
        if (row := dot(given[None], basis)[0]).any():
            # Taking the last entry that will do keeps the states as coordinates, where they can be.
            terms = np.abs(rounded(row / np.abs(row).max())) * sizes
            pivot = np.flatnonzero(terms >= PIVOT * terms.max())[-1]
            basis = np.delete(basis - np.outer(basis[:, pivot], row / row[pivot]), pivot, axis=1)
            sizes = np.delete(sizes, pivot)
    return basis


def aligned(piece: AnyPiece, sizes: FloatArray, *, discrete: bool) -> AnyPiece:
    """Return a piece in rationals with axes along the directions in which no storage can change.

    They give zeros on the diagonal of the LMIs, which is where facial reduction looks.
    """
    if not isinstance(piece, Flow | Jump) or not len(piece.x):
        return piece
    # The axes of the input and of inner signals stay, since they are often zeros as well.
    replaceable: Any = np.ones(piece.size, bool)
    if isinstance(piece, Flow):
        replaceable = piece.x.any(axis=0) & ~piece.u.any(axis=0)
    axes, taken = identity(piece.size), list[tuple[int, FloatArray]]()
    for basis in _stationary_directions(piece, discrete):
        for direction in _well_conditioned(basis, sizes).T:
            rest = rounded(direction) / sizes
            rest /= np.abs(rest).max()
            for place, earlier in taken:
                rest -= rest[place] / earlier[place] * earlier
            place = int(np.argmax(np.abs(rest) * replaceable))
            if replaceable[place] and abs(rest[place]) > INDEPENDENT:
                taken.append((place, rest))
                scale = sizes[place] * np.abs(rounded(direction) / sizes).max()
                axes[:, place] = direction * exact(2.0 ** -np.round(np.log2(scale)))
    if np.array_equal(axes.astype(bool), np.eye(piece.size)) or not rational.determinant(axes):
        return piece
    return substituted(piece, axes)


def _stationary_directions(piece: Flow | Jump, discrete: bool) -> Iterator[RationalArray]:
    """Yield bases of a jump's fixed points, or of a flow's equilibria; the smallest space first.

    Equilibria count if they need no input (an integrator) or give no output (a differentiator).
    """
    steps = discrete or isinstance(piece, Jump)
    fixed = rational.kernel(piece.next - piece.x if steps else piece.next)[0]
    if not fixed.size:
        return
    spaces = [fixed]
    if isinstance(piece, Flow):
        u, y = dot(piece.u, fixed), dot(piece.y, fixed)
        spaces = [dot(fixed, rational.kernel(signal)[0]) for signal in (np.vstack([u, y]), u, y)]
    spaces = [space for space in spaces if space.size]
    # Where the piece's forms vanish too, no multiplier can make the inequality strict.
    for space in spaces if piece.forms else ():
        forms = np.vstack([dot(space.T, dot(M, space)) for M in piece.forms])
        yield dot(space, rational.kernel(forms)[0])
    yield from spaces


def _well_conditioned(basis: RationalArray, sizes: FloatArray) -> RationalArray:
    """Return a basis of the same space that is the identity in its largest entries."""
    if basis.shape[1] < 2:
        return basis
    order = qr((rounded(basis) / sizes[:, None]).T, mode="r", pivoting=True)[1]
    square = basis[np.sort(order[: basis.shape[1]])]
    return dot(basis, rational.inverse(square)) if rational.determinant(square) else basis
