"""The kinds of storage function, each as a quadratic form of the state of some normal form.

A quadratic storage takes the system's own form. With dynamic multipliers the form also has the
states of their filters. A piecewise quadratic storage takes the form in the lifted state of a fan.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any, TypeVar

import numpy as np

from control_sg.proof.arithmetic.floats import ReadOnly
from control_sg.proof.arithmetic.rational import (
    ONE,
    ZERO,
    RationalArray,
    block_diagonal,
    determinant,
    dot,
    echelon,
    exact,
    factor,
    identity,
    inverse,
    is_feasible,
    symmetric_product,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.linear import ExactModel
from control_sg.proof.models.network import Network
from control_sg.proof.models.normal_form import AnyPiece, Flow, Jump, NormalForm, Piece, substituted

# --- A complete simplicial fan: a partition of the state space into cones, with its coordinates
#
# A state is ``x = frame @ (w, z)``. The few coordinates w are a combination, with weights that are
# not negative, of the rays of the cone that they lie in; z is free. The *lifted state* lists one
# weight for each ray of the fan, and then z. It is continuous in x and linear on each cone, so a
# quadratic form in it is a continuous, piecewise quadratic function of x.
#
# The frame and the rays are rational, so that a wall can be a switching surface exactly.

Cell = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Fan(ReadOnly):
    """Cones that cover the state space and meet face to face.

    Attributes
    ----------
    frame : (n, n) array
    rays : (2 K, r) array
        In the coordinates w. Rays 2 k and 2 k + 1 are opposite.
    cells : tuple of tuples
        The r rays of each cone, in increasing order.
    """

    frame: RationalArray
    rays: RationalArray
    cells: tuple[Cell, ...]

    @classmethod
    def orthants(cls, frame: RationalArray, rank: int) -> "Fan":
        """Return the fan of the signs of the first `rank` coordinates."""
        rays = np.kron(np.eye(rank), [[1], [-1]])
        cells = tuple(product(*((2 * k, 2 * k + 1) for k in range(rank))))
        return cls(exact(frame), exact(rays), cells)

    @property
    def rank(self) -> int:
        """The number of rays of a cone."""
        return self.rays.shape[1]

    @property
    def half(self) -> tuple[Cell, ...]:
        """One cone of each opposite pair."""
        return tuple(cell for cell in self.cells if cell[0] % 2 == 0)

    def split(self, first: int, second: int, ray: RationalArray) -> "Fan":
        """Return the fan with a ray added on the edge between two rays, and its opposite too."""
        cells = list(self.cells)
        for side in (0, 1):
            ends, new = {first ^ side, second ^ side}, len(self.rays) + side
            cut = [cell for cell in cells if ends <= set(cell)]
            cells = [cell for cell in cells if cell not in cut]
            cells += [(*(k for k in cell if k != end), new) for cell in cut for end in sorted(ends)]
        return replace(self, rays=np.vstack([self.rays, exact([ray, -ray])]), cells=tuple(cells))

    def basis(self, cell: Cell) -> RationalArray:
        """Return the matrix from a cone's weights and z to the state."""
        w, z = self.frame[:, : self.rank], self.frame[:, self.rank :]
        return np.hstack([dot(w, self.rays[list(cell)].T), z])

    @cached_property
    def coordinates(self) -> dict[Cell, RationalArray]:
        """For each cone, the matrix from the state to its weights and z."""
        return {cell: inverse(self.basis(cell)) for cell in self.cells}

    def embedding(self, cell: Cell, even: bool) -> RationalArray:
        """Return the matrix from a cone's weights and z to the lifted state.

        If `even`, opposite rays share an entry with opposite signs, so that V(-x) = V(x).
        """
        free = len(self.frame) - self.rank
        size = len(self.rays) // (1 + even) + free
        matrix = np.full((size, len(self.frame)), ZERO)
        for column, ray in enumerate(cell):
            matrix[ray // (1 + even), column] = -ONE if even and ray % 2 else ONE
        np.fill_diagonal(matrix[size - free :, self.rank :], ONE)
        return matrix

    def is_conforming(self) -> bool:
        """Return whether the cones cover the space once and meet face to face.

        This is what makes the lifted state, and so every storage built on it, continuous.
        """
        mirrored = {tuple(sorted(k ^ 1 for k in cell)) for cell in self.cells}
        if mirrored != set(self.cells) or np.any(self.rays[::2] != -self.rays[1::2]):
            return False
        sides = defaultdict(list)
        for cell in self.cells:
            for facet in combinations(cell, self.rank - 1):
                (apex,) = set(cell) - set(facet)
                sides[facet].append(determinant(self.rays[[*facet, apex]]))
        opposite = all(len(pair) == 2 and pair[0] * pair[1] < 0 for pair in sides.values())
        if not (opposite and determinant(self.frame)):
            return False
        # The cones now cover the space some whole number of times; count them at one point.
        inside = self.basis(self.cells[0]).sum(axis=1)
        holds = [min(self.coordinates[cell][: self.rank] @ inside) >= 0 for cell in self.cells]
        return sum(holds) == 1


# --- Piecewise quadratic storage, as quadratic storage of the same system in a lifted state
#
# On cone i of a fan, ``V = x' L_i' P L_i x``, where ``L_i x`` is the lifted state; the L_i are
# known as continuity matrices. Each piece is cut by the cones, and written in the lifted state. The
# storage is Lipschitz, so along a trajectory its rate is, at almost every time, that given by any
# cone which holds the state; one inequality for each cone and piece that overlap is therefore
# enough. Sliding mixes modes from several cones, and gets inequalities of its own.
#
# All of this is in rationals: a part is left out only if it has no interior at all, however thin.

Moving = TypeVar("Moving", Flow, Jump)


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
    """Return whether some vector meets all the rows of a piece strictly."""
    return is_feasible(rows_of(piece))


def polyhedral_form(form: NormalForm) -> NormalForm:
    """Return the form with each cone ``(p' v) (q' v) >= 0`` split into two polyhedral halves."""

    def halves(pieces: tuple[Moving, ...]) -> Iterator[Moving]:
        for piece in pieces:
            if len(piece.forms) != 1 or (factors := factor(piece.forms[0])) is None:
                yield piece
                continue
            for sign in (1, -1):
                yield replace(piece, forms=(), rows=np.vstack([rows_of(piece), sign * factors]))

    return replace(form, flows=tuple(halves(form.flows)), jumps=tuple(halves(form.jumps)))


def is_odd(form: NormalForm) -> bool:
    """Return whether every piece has a mirror image, so that an even storage loses nothing."""

    def key(piece: Flow | Jump, sign: int) -> tuple:
        rows = frozenset(map(tuple, sign * unit_rows(rows_of(piece))))
        listed = replace(piece, rows=None).mapped(lambda matrix: (matrix.shape, *matrix.flat))
        return type(piece), *vars(listed).values(), rows

    return {key(piece, 1) for piece in form.moves} == {key(piece, -1) for piece in form.moves}


def lifted_form(form: NormalForm, fan: Fan) -> NormalForm:
    """Return the form whose quadratic storages are the piecewise quadratic ones of `form`."""
    form = polyhedral_form(form)
    even = is_odd(form)
    # With an even storage, opposite cones have the same inequalities.
    cells = fan.half if even else fan.cells
    flows = [part for flow in form.flows for part in _parts(flow, form, fan, cells, even)]
    jumps = tuple(part for jump in form.jumps for part in _parts(jump, form, fan, cells, even))
    if not form.discrete:
        flows += _sliding(form, fan, cells, even)
    weights = identity(fan.rank, form.nstates)
    positive = tuple(Piece(x=fan.embedding(cell, even), rows=weights) for cell in cells)
    return NormalForm(flows=tuple(flows), jumps=jumps, discrete=form.discrete, cells=positive)


def has_free_state(piece: Piece) -> bool:
    """Return whether the state is the start of a piece's vector, and is not held on a surface."""
    n = len(piece.x)
    return piece.size >= n and np.array_equal(piece.x, np.eye(n, piece.size, dtype=int))


def cut(piece: Moving, fan: Fan, cell: Cell) -> Moving:
    """Return the part of a piece in a cone, with x given as the cone's weights and z."""
    x, n = piece.x, len(piece.x)
    if has_free_state(piece):
        piece = substituted(piece, block_diagonal(fan.basis(cell), identity(piece.size - n)))
    else:
        x = dot(fan.coordinates[cell], x)
    return replace(piece, x=x, rows=np.vstack([x[: fan.rank], rows_of(piece)]))


def _parts(
    piece: Moving, form: NormalForm, fan: Fan, cells: tuple[Cell, ...], even: bool
) -> Iterator[Moving]:
    """Yield the lifted parts of a piece: one for each cone, or each pair of cones if it steps."""
    # A piece with an interior is covered by those of its parts that have one, as they are closed.
    is_full = has_interior(piece)
    steps = form.discrete or isinstance(piece, Jump)
    # A state on a face that several cones share has the same weights in each; one part is enough.
    states: list[list] = []
    for cell in cells:
        part = cut(piece, fan, cell)
        if (is_full and not has_interior(part)) or _is_repeat(part.x, fan, cell, states):
            continue
        images: list[list] = []
        # Every cone holds the state 0.
        for target in fan.cells if steps and part.next.any() else (cell,):
            image = dot(fan.coordinates[target], part.next)
            rows = np.vstack([rows_of(part), image[: fan.rank * steps]])
            if steps and is_full and not is_feasible(rows):
                continue
            if _is_repeat(image, fan, target, images):
                continue
            following = dot(fan.embedding(target, even), image)
            more: dict[str, Any] = {}
            if twin := getattr(part, "twin", None):
                other = dot(fan.embedding(target, even), dot(fan.coordinates[target], twin[0]))
                more["twin"] = other, twin[1]
            yield _lifted(replace(part, rows=rows, next=following, **more), fan, cell, even)


def _is_repeat(weights: RationalArray, fan: Fan, cell: Cell, seen: list[list]) -> bool:
    """Return whether a state lies on a face of the cone and is in `seen`; if it is new, add it."""
    if weights[: fan.rank].any(axis=1).all():
        return False
    if (lifted := dot(fan.embedding(cell, False), weights).tolist()) in seen:
        return True
    seen.append(lifted)
    return False


def _lifted(part: Moving, fan: Fan, cell: Cell, even: bool) -> Moving:
    """Return a cut piece in the lifted state, without the rows that sign constraints imply."""
    rows = unit_rows(rows_of(part))
    used, negative = rows.astype(bool), (rows < 0).any(axis=1)
    alone = (used.sum(axis=1) == 1) & ~negative
    implied = ~negative & ~used[:, ~used[alone].any(axis=0)].any(axis=1)
    return replace(part, x=dot(fan.embedding(cell, even), part.x), rows=rows[alone | ~implied])


def _sliding(form: NormalForm, fan: Fan, cells: tuple[Cell, ...], even: bool) -> Iterator[Flow]:
    """Yield the pieces that make the storage hold for Filippov solutions on a face of a cone.

    There the state moves by a mixture of the modes that touch the face, so each of them must obey
    the storage of one and the same cone. Where all the modes cross the face at one rate, each is
    tangent to it if the mixture is, and the cones' storages agree on them already. A flow that is
    held on a surface is a sliding motion itself, and is not mixed again.
    """
    modes = [flow for flow in form.flows if flow.size == len(flow.x) + len(flow.u)]
    is_polytope = all(flow.rows is None for flow in modes)
    if is_polytope or all(np.array_equal(flow.next, modes[0].next) for flow in modes):
        return
    seen = set()
    for cell in cells:
        parts = [cut(flow, fan, cell) for flow in modes]
        is_full = [has_interior(part) for part in parts]
        parts = [replace(part, next=dot(fan.coordinates[cell], part.next)) for part in parts]
        for face in (f for size in range(fan.rank) for f in combinations(cell, size)):
            if face in seen or not (face or form.nstates > fan.rank):
                continue
            seen |= {face, tuple(k ^ even for k in face)}
            across = [i for i, ray in enumerate(cell) if ray not in face]
            along = [i for i in range(parts[0].size) if i not in across]
            inside = identity(len(face), len(along))
            touching = [i for i, p in enumerate(parts) if is_feasible(inside, rows_of(p)[:, along])]
            rates: list[RationalArray] = []
            for rate in (parts[i].next[across][:, along] for i in touching):
                if not any(np.array_equal(rate, other) for other in rates):
                    rates.append(rate)
            if len(rates) < 2:
                continue
            # Two modes can hold the state on a wall only where they push from opposite sides.
            opposed = len(rates) == 2 and len(across) == 1
            forms = (-symmetric_product(*rates),) if opposed else ()
            for part in (parts[i] for i in touching if not is_full[i]):
                piece = substituted(part, identity(part.size)[:, along])
                following = dot(fan.embedding(cell, even), piece.next)
                piece = replace(piece, next=following, forms=piece.forms + forms)
                yield _lifted(piece, fan, cell, even)


def suits_partition(form: NormalForm) -> bool:
    """Return whether a form has a state that jumps or switches, and no inner signal.

    A step by a mean of vertices may end in a cone that none of them reaches, so in discrete time
    the flows must be the modes themselves. And no inequality covers a state that one element holds
    on a surface while another slides.
    """
    is_polytope = all(flow.rows is None for flow in form.flows) or any(f.twin for f in form.flows)
    switches = len(form.flows) > 1 and not (form.discrete and is_polytope)
    plain = all(np.array_equal(np.vstack([f.x, f.u]), np.eye(f.size)) for f in form.flows)
    free = [flow for flow in form.exact.flows if flow.zeros is None]
    if len(free) < len(form.flows) and not all(np.array_equal(f.next, free[0].next) for f in free):
        return False
    return (bool(form.jumps) or switches) and plain and form.nstates > 0


# --- The kinds of storage function, each as a quadratic form of the state of some normal form


@dataclass(frozen=True, eq=False)
class StorageForm(ReadOnly):
    """A system, and the witnesses that turn it into the normal form of its LMIs.

    Attributes
    ----------
    lags : tuple of float, or None
        The poles of the filters of dynamic multipliers.
    solutions : tuple of arrays
        For each piece that has equalities, a basis of the vectors that meet them.
    fan : Fan or None
    """

    system: ExactModel
    lags: tuple[float, ...] | None = None
    solutions: tuple[RationalArray, ...] = ()
    fan: Fan | None = None

    @property
    def kind(self) -> str:
        """How a result names this storage."""
        return "piecewise" if self.fan else "quadratic" if self.lags is None else "dynamic"

    @cached_property
    def with_equalities(self) -> NormalForm:
        """The system's form, made square."""
        form = None
        if self.lags is not None and isinstance(self.system, Network) and self.system.folded:
            form = self.system.folded.filtered_form(bool(self.system.dt), self.lags)
        form = form or self.system.normal_form()
        is_square = all(len(flow.u) == len(flow.y) for flow in form.flows)
        return form if is_square else form.exact.squared().rounded()

    @cached_property
    def form(self) -> NormalForm:
        """The form that the LMIs are about. The vector of each piece meets its equalities."""
        form = _solved(self.with_equalities, self.solutions)
        if self.fan is None:
            return form
        fits = self.lags is None and self.fan.frame.shape == (form.nstates,) * 2
        if not (fits and suits_partition(self.system.normal_form()) and self.fan.is_conforming()):
            raise Inapplicable("The fan does not give a continuous storage of this system's state.")
        return lifted_form(form.exact, self.fan).rounded()


def _solved(form: NormalForm, solutions: tuple[RationalArray, ...]) -> NormalForm:
    if all(piece.zeros is None for piece in (*form.moves, *form.cells)):
        return form
    bases = list(solutions)

    def solved(piece: AnyPiece) -> AnyPiece:
        if piece.zeros is None:
            return piece
        basis, dimension = bases.pop(0), piece.size - len(echelon(piece.zeros)[1])
        is_independent = (
            basis.shape == (piece.size, dimension) and len(echelon(basis)[1]) == dimension
        )
        if not is_independent or dot(piece.zeros, basis).any():
            raise ValueError("A basis does not span the solutions of its piece's equalities.")
        return substituted(replace(piece, zeros=None), basis)

    changes: dict[str, Any] = {
        name: tuple(piece for piece in map(solved, getattr(form.exact, name)) if piece.size)
        for name in ("flows", "jumps", "cells")
    }
    return replace(form.exact, **changes).rounded()
