"""Piecewise quadratic storage, as quadratic storage of the same system in a lifted state.

Each piece is cut by the cones of a fan, and its state is replaced by the lifted one. The storage
is Lipschitz, so along a trajectory its rate is, at almost every time, that given by any cone which
holds the state; one inequality for each cone and piece that overlap is therefore enough. Sliding
mixes modes from several cones, and gets inequalities of its own.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.balance import Sizes
from control_sg.bounds.lmi.basis import substituted
from control_sg.bounds.lmi.cones import (
    GAP,
    NOISE,
    TILT,
    clean_product,
    is_reachable,
    polyhedral,
    rows_of,
    straightened,
    unit_rows,
)
from control_sg.bounds.lmi.fan import Cell, Fan
from control_sg.bounds.lmi.inequalities import AnyPiece, symmetric
from control_sg.systems.form import Flow, Jump, NormalForm, Piece

Moving = TypeVar("Moving", Flow, Jump)


def polyhedral_form(form: NormalForm, sizes: Sizes) -> NormalForm:
    """Return the form with its quadratic cones split into polyhedral ones, where they can be."""

    def halves(pieces: tuple[AnyPiece, ...]) -> tuple[AnyPiece, ...]:
        return tuple(half for piece in pieces for half in polyhedral(piece, sizes.of(piece)))

    return replace(form, flows=halves(form.flows), jumps=halves(form.jumps))


def is_odd(form: NormalForm) -> bool:
    """Return whether every piece has a mirror image, so that an even storage loses nothing."""

    def key(piece: Flow | Jump, sign: int) -> tuple:
        maps = (piece.x, piece.next, getattr(piece, "y", piece.x), *piece.forms)
        rows = frozenset(map(tuple, sign * unit_rows(rows_of(piece))))
        return type(piece), tuple(tuple(matrix.flat) for matrix in maps), rows

    return {key(piece, 1) for piece in form.moves} == {key(piece, -1) for piece in form.moves}


def lifted_form(form: NormalForm, sizes: Sizes, fan: Fan) -> NormalForm:
    """Return the form whose quadratic storages are the piecewise quadratic ones of `form`."""
    form = polyhedral_form(form, sizes)
    even = is_odd(form)
    # With an even storage, opposite cones have the same inequalities.
    cells = fan.half if even else fan.cells
    flows = [part for flow in form.flows for part in _parts(flow, form, fan, cells, even)]
    jumps = [part for jump in form.jumps for part in _parts(jump, form, fan, cells, even)]
    if not form.discrete:
        flows += _sliding(form, fan, cells, even)
    weights = np.eye(fan.rank, form.nstates)
    positive = tuple(Piece(x=fan.embedding(cell, even), rows=weights) for cell in cells)
    return NormalForm(
        flows=tuple(flows), jumps=tuple(jumps), discrete=form.discrete, cells=positive
    )


def cut(piece: Moving, fan: Fan, cell: Cell) -> Moving:
    """Return the part of a piece in a cone, with x given as the cone's weights and z."""
    basis, n = fan.basis(cell), len(piece.x)
    if piece.size >= n and np.array_equal(piece.x, np.eye(n, piece.size)):
        piece = substituted(piece, block_diag(basis, np.eye(piece.size - n)))
        x = np.eye(n, piece.size)
    else:
        x = clean_product(_inverse(fan, cell), piece.x)
    return replace(piece, x=x, rows=np.vstack([_bounds(x, fan), straightened(rows_of(piece))]))


def has_interior(piece: Piece) -> bool:
    """Return whether a piece may be more than a face of its neighbours."""
    return is_reachable(rows_of(piece))


def _bounds(weights: FloatArray, fan: Fan) -> FloatArray:
    """Return the rows that keep a state, given as a cone's weights and z, in that cone.

    If it stays in a face, a weight is mere rounding, and its sign could bar it from both sides.
    """
    sizes = np.abs(weights).max(axis=1)
    return weights[: fan.rank][sizes[: fan.rank] > TILT * sizes.max()]


def _inverse(fan: Fan, cell: Cell) -> FloatArray:
    """Return the matrix from the state to a cone's weights and z."""
    basis = fan.basis(cell)
    units = np.abs(basis).max(axis=1)
    inverse = np.linalg.inv(basis / units[:, None])
    return np.where(np.abs(inverse) < NOISE / 10, 0, inverse) / units


def _parts(
    piece: Moving, form: NormalForm, fan: Fan, cells: tuple[Cell, ...], even: bool
) -> Iterator[Moving]:
    """Yield the lifted parts of a piece: one for each cone, or each pair of cones if it steps."""
    # A solid piece is covered by its solid parts, as they are closed.
    solid = has_interior(piece) and any(has_interior(cut(piece, fan, cell)) for cell in fan.cells)
    steps = form.discrete or isinstance(piece, Jump)
    for cell in cells:
        part = cut(piece, fan, cell)
        if solid and not has_interior(part):
            continue
        images: list[FloatArray] = []
        for target in fan.cells if steps else (cell,):
            # An image that lies in a face is in several cones, with the same weights in each.
            image = fan.embedding(target, False) @ clean_product(_inverse(fan, target), part.next)
            if any(np.allclose(image, other, rtol=1e-12, atol=0) for other in images):
                continue
            images.append(image)
            lifted = _lifted(part, fan, cell, target, even, steps)
            if not (steps and solid) or has_interior(lifted):
                yield lifted


def _lifted(part: Moving, fan: Fan, cell: Cell, target: Cell, even: bool, steps: bool) -> Moving:
    """Return a cut piece in the lifted state; if it steps, the part that lands in `target`."""
    image = clean_product(_inverse(fan, target), part.next)
    rows = unit_rows(np.vstack([rows_of(part), _bounds(image, fan)]) if steps else rows_of(part))
    alone = (np.count_nonzero(rows, axis=1) == 1) & (rows.max(axis=1, initial=0) > 0)
    implied = (rows >= 0).all(axis=1) & ~rows[:, ~rows[alone].any(axis=0)].any(axis=1)
    x, following = fan.embedding(cell, even) @ part.x, fan.embedding(target, even) @ image
    return replace(part, x=x, next=following, rows=rows[alone | ~implied])


def _sliding(form: NormalForm, fan: Fan, cells: tuple[Cell, ...], even: bool) -> Iterator[Flow]:
    """Yield the pieces that make the storage hold for Filippov solutions within a face.

    There the state moves by a mixture of the modes that touch the face, so each of them must obey
    the storage of one and the same cone. Where all the modes cross the face at one rate, each is
    tangent to it if the mixture is, and the cones' storages agree on them already.
    """
    if all(np.array_equal(flow.next, form.flows[0].next) for flow in form.flows):
        return
    seen = set()
    for cell in cells:
        parts = [cut(flow, fan, cell) for flow in form.flows]
        parts = [replace(part, rows=straightened(rows_of(part), GAP)) for part in parts]
        for face in (f for size in range(fan.rank) for f in combinations(cell, size)):
            if face in seen or not (face or form.nstates > fan.rank):
                continue
            seen |= {face, tuple(k ^ even for k in face)}
            across = np.flatnonzero(~np.isin(cell, face))
            T = np.delete(np.eye(parts[0].size), across, axis=1)
            inside = np.eye(len(face), T.shape[1])
            touching = [p for p in parts if is_reachable(inside, clean_product(rows_of(p), T))]
            rates: list[FloatArray] = []
            for part in touching:
                rate = clean_product(_inverse(fan, cell)[across], clean_product(part.next, T))
                if not any(np.allclose(rate, other, rtol=1e-13, atol=0) for other in rates):
                    rates.append(rate)
            if len(rates) < 2:
                continue
            # Two modes can hold the state on a wall only where they push from opposite sides.
            opposed = len(rates) == 2 and len(across) == 1
            forms = (-symmetric(rates[0].T @ rates[1]),) if opposed else ()
            for part in touching:
                if not has_interior(part):
                    piece = substituted(part, T)
                    piece = replace(piece, forms=piece.forms + forms)
                    yield _lifted(piece, fan, cell, cell, even, steps=False)
