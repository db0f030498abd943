"""Assembles the LMIs for a solver, and reduces them to a face on which they can hold strictly."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from control_sg.proof.arithmetic.constraints import SUPPLY, stack
from control_sg.proof.arithmetic.floats import EPS, BoolArray, FloatArray, IntArray
from control_sg.proof.lmi.conditions import Conditions, Term
from control_sg.proof.lmi.dissipation import excess
from control_sg.proof.lmi.faces import UNKNOWN, Face, Zero
from control_sg.search.lmi.formulation import Formulation
from control_sg.search.solvers import Program, prepare, triangle

# --- Assembles the LMIs as one sparse linear map ``theta -> F(theta)``, scaled for the solver
#
# The scaling is diagonal (equilibration), of the unknowns and of the rows and columns of each
# matrix.

STRUCTURAL_ZERO = 1e-14  # an entry this small beside its terms is taken for a structural zero
LEAST_DIAGONAL = 1e-2  # a diagonal entry below this share of the largest is scaled up to it


@dataclass(frozen=True, eq=False)
class AssembledLmis:
    """Matrices ``F_k(theta)``, linear in theta, that must all be negative semidefinite.

    ``theta`` holds (a, b, c), then the entries of P, then the multipliers. That a multiplier is
    not negative is one more matrix, of size 1.

    Attributes
    ----------
    entries, errors : sparse arrays
        ``entries @ theta`` lists the matrices' entries; ``errors @ abs(theta)`` bounds rounding.
    sizes : list of arrays
        For each matrix, the weights with which the check sums the errors in a row.
    blocks : list of square integer arrays
        Where each matrix is in that list. The flows come first.
    units : array
        ``units * theta`` is in the user's units.
    gain : float
        The typical size of the output.
    """

    conditions: Conditions
    hard: bool
    entries: sparse.csr_array
    errors: sparse.csr_array
    blocks: list[IntArray]
    sizes: list[FloatArray]
    units: FloatArray
    gain: float

    def row(self, block: int, index: int) -> Zero:
        """Return the `Zero` that stands for a row of a matrix."""
        unknown = len(self.units) - len(self.blocks) + block
        return (UNKNOWN, unknown) if unknown >= self.conditions.first_multiplier else (block, index)


class Table(NamedTuple):
    """The entries of one piece's matrix: columns for the `shared` unknowns, then for its own."""

    values: FloatArray
    errors: FloatArray
    shared: IntArray


def assemble_lmis(formulation: Formulation, *, hard: bool) -> AssembledLmis:
    """Return a system's LMIs, scaled so that every unknown has coefficients of about 1."""
    conditions, typical = formulation.conditions, formulation.sizes
    terms, flows = conditions.terms(hard=hard), len(conditions.form.flows)
    index, states, gain = conditions.storage_entries, typical.states, typical.gain
    units = np.append([gain**-2, 1 / gain, 1], 1 / (states[index[0]] * states[index[1]]))
    tables = [_tabulate(term, index, units, conditions.form.discrete) for term in terms]
    weights = _weights(tables[:flows], len(units))
    all_units, blocks, sizes, triples, start = units / weights, [], [], [], 0
    for k, (term, table) in enumerate(zip(terms, tables, strict=True)):
        values, errors, shared = table
        i, j = triangle(term.piece.size)
        scales = np.ones(term.piece.size) if k < flows else _row_scales(table, weights, i == j)
        values, errors = (each * (scales[i] * scales[j])[:, None] for each in (values, errors))
        sizes.append(1 / scales)
        common, own = np.split(np.abs(values).max(axis=0), [len(shared)])
        norm = 1 if k < flows else (common / weights[shared]).max() or 1
        own[own == 0] = norm
        divisors = np.append(weights[shared] * norm, own)
        columns = np.append(shared, len(units) + np.r_[term.multipliers])
        p, q = np.nonzero(errors)
        triples.append((start + p, columns[q], *(t[p, q] / divisors[q] for t in (values, errors))))
        all_units = np.append(all_units, norm / own)
        block = np.empty((term.piece.size,) * 2, np.intp)
        block[i, j] = block[j, i] = start + np.arange(len(i))
        blocks.append(block)
        start += len(i)
    signs = np.arange(terms[-1].multipliers.stop)
    # A multiplier that depends on others is known only to the rounding of their sum.
    ones = np.ones(len(signs))
    triples.append((start + signs, len(units) + signs, -ones, terms[0].rounding * ones))
    blocks += list((start + signs).reshape(-1, 1, 1))
    sizes += [np.ones(1)] * len(signs)
    i, j, *data = (np.concatenate(column) for column in zip(*triples, strict=True))
    shape = (start + len(signs), len(units) + len(signs))
    entries, errors = (sparse.csr_array((column, (i, j)), shape=shape) for column in data)
    entries.eliminate_zeros()
    return AssembledLmis(conditions, hard, entries, errors, blocks, sizes, all_units, gain)


def _weights(flows: list[Table], count: int) -> FloatArray:
    """Return the size of each shared unknown's coefficients in the flows.

    This sets the size of P, and with it the unit of time; the other pieces follow.
    """
    weights = np.zeros(count)
    for values, _, shared in flows:
        weights[shared] = np.maximum(weights[shared], np.abs(values[:, : len(shared)]).max(axis=0))
    weights[:SUPPLY] = 1
    weights[weights == 0] = weights[SUPPLY:].max(initial=0) or 1
    return weights


def _row_scales(table: Table, weights: FloatArray, diagonal: BoolArray) -> FloatArray:
    """Return factors for the rows of a jump or a cell, where fast states have small entries."""
    sizes = (table.errors[diagonal, : len(table.shared)] / weights[table.shared]).max(axis=1)
    return np.maximum(LEAST_DIAGONAL * sizes.max() / np.where(sizes > 0, sizes, np.inf), 1) ** 0.5


def _tabulate(
    term: Term, index: tuple[IntArray, IntArray], units: FloatArray, discrete: bool
) -> Table:
    """Return a piece's matrix for each of a, b, c, its entries of P, and its multipliers."""
    used = np.flatnonzero(np.isin(index[0], term.support) & np.isin(index[1], term.support))
    shared, own = np.append(np.arange(SUPPLY), SUPPLY + used), SUPPLY + np.arange(len(used))
    i, j = (np.searchsorted(term.support, entries[used]) for entries in index)
    P = np.zeros((len(shared), len(term.support), len(term.support)))
    P[own, i, j] = P[own, j, i] = units[SUPPLY + used]
    Pi = stack(*(np.eye(SUPPLY, len(shared)) * units[shared]))
    F = np.concatenate([excess(term.piece, Pi, P, discrete=discrete), term.cone])
    size = excess(term.magnitude, Pi, P, discrete=discrete, minus=1)
    size = np.concatenate([size, term.cone_magnitude])
    i, j = triangle(term.piece.size)
    values, size = ((M * np.outer(term.sizes, term.sizes))[:, i, j].T for M in (F, size))
    values[np.abs(values) <= STRUCTURAL_ZERO * size] = 0
    return Table(values, term.rounding * size, shared)


# --- Facial reduction: removes zero rows of the LMIs until a Slater point exists
#
# A semidefinite matrix with a zero on its diagonal has a zero row, which becomes an equality. The
# LMIs are homogeneous, so adding enough of the Slater point to an answer that nearly holds makes it
# hold, at the cost of a little c. Nothing here is trusted: it only finds what the check will test.

#: The least room at a Slater point. Diagonal entries within ten times this are taken for zeros.
SLATER_ROOM = 1e-7
CANCELLED = 1e-12  # a coefficient that is this small beside its terms is taken for a zero
ROOM_FACTOR = 4  # an answer gets this many times the room that the check will ask of it
JUMP_WEIGHT = 1e-3  # the weight of all but the flows in the trace that bounds the search


@dataclass(frozen=True, eq=False)
class ReducedLmis:
    """The LMIs on a face, in the unknowns that it leaves free.

    A vector `theta` keeps a place for every unknown; those of the dependent ones are ignored.
    """

    assembled: AssembledLmis
    face: Face

    @cached_property
    def free(self) -> BoolArray:
        """Which unknowns are free."""
        dependent = self.assembled.conditions.solution(self.face).dependent
        return ~np.isin(np.arange(len(self.assembled.units)), list(dependent))

    @cached_property
    def _fill(self) -> sparse.csr_array:
        """The matrix that fills in the dependent unknowns, in the user's units."""
        places, sources, factors = self.assembled.conditions.solution(self.face).terms
        free, count = np.flatnonzero(self.free), len(self.free)
        where = np.append(places, free), np.append(sources, free)
        return sparse.csr_array(
            (np.append(factors, np.ones(len(free))), where), shape=(count, count)
        )

    @cached_property
    def basis(self) -> sparse.csr_array:
        """That matrix in the solver's units."""
        units = self.assembled.units
        basis = self._fill.copy()
        basis.data *= units[basis.indices] / np.repeat(units, np.diff(basis.indptr))
        return basis

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        """The absolute values of `basis`."""
        return abs(self.basis)

    @cached_property
    def entries(self) -> sparse.csr_array:
        """The matrix that lists the entries of the LMIs, from the free unknowns."""
        return self.assembled.entries @ self.basis

    @cached_property
    def kept(self) -> list[IntArray]:
        """The rows that are left of each matrix; some have none."""
        zeros, assembled = set(self.face.zeros), self.assembled
        return [
            np.array([i for i in range(len(block)) if assembled.row(k, i) not in zeros], np.intp)
            for k, block in enumerate(assembled.blocks)
        ]

    @cached_property
    def diagonal(self) -> IntArray:
        """The places of the diagonal entries that are left."""
        blocks = zip(self.assembled.blocks, self.kept, strict=True)
        return np.concatenate([block[kept, kept] for block, kept in blocks])

    def without(self, zeros: IntArray) -> "ReducedLmis":
        """Return the LMIs without these diagonal entries, and without all that then vanish too."""
        reduced, assembled = self, self.assembled
        while True:
            rows = assembled.entries[diagonal := reduced.diagonal]
            left, terms = abs(rows @ reduced.basis), abs(rows) @ reduced.magnitudes
            gone = np.isin(diagonal, zeros) | (left.sum(axis=1) <= CANCELLED * terms.sum(axis=1))
            if not gone.any():
                return reduced
            labels = [assembled.row(k, int(i)) for k, kept in enumerate(reduced.kept) for i in kept]
            # Sorting puts the unknowns that vanish first, which keeps the equalities sparse.
            new = tuple(sorted(compress(labels, gone)))
            reduced = ReducedLmis(assembled, assembled.conditions.narrowed(reduced.face, new))

    @cached_property
    def groups(self) -> list[tuple[IntArray, FloatArray]]:
        """The `blocks` and `sizes` of the matrices that are left, stacked by size, rising."""
        by_size, assembled = defaultdict(list), self.assembled
        for block, sizes, kept in zip(assembled.blocks, assembled.sizes, self.kept, strict=True):
            by_size[len(kept)].append((block[kept[:, None], kept], sizes[kept]))
        stacks = (zip(*by_size[size], strict=True) for size in sorted(by_size) if size)
        return [(np.array(blocks), np.array(sizes)) for blocks, sizes in stacks]

    def with_room(self, theta: FloatArray) -> Iterator[FloatArray]:
        """Yield the matrices of each group for each row of theta, raised by the room they need."""
        sizes = self.magnitudes @ np.abs(theta).T
        values, errors = (self.entries @ theta.T).T, (self.assembled.errors @ sizes).T
        for group, w in self.groups:
            room = ROOM_FACTOR * (errors[:, group] * w[:, None]).sum(axis=-1) / w + EPS
            yield values[:, group] + room[..., None] * np.eye(group.shape[1])

    def unpack(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return Pi, P and the multipliers for each row of theta, in the user's units."""
        return self.assembled.conditions.unpack((self._fill @ (theta * self.assembled.units).T).T)

    @cached_property
    def _cone_rows(self) -> tuple[IntArray, FloatArray]:
        """The places of the entries in the solver's order, and their weights."""
        places, weights = [np.empty(0, int)], [np.empty(0)]
        for group, _ in self.groups:
            i, j = triangle(group.shape[1])
            places.append(group[:, i, j].ravel())
            weights.append(np.tile(np.where(i == j, 1, np.sqrt(2)), len(group)))
        return np.concatenate(places), np.concatenate(weights)

    @cached_property
    def matrix(self) -> sparse.csc_matrix:
        """The matrix G for which ``-G @ theta`` must lie in the solver's cones."""
        places, weights = self._cone_rows
        cones = self.entries[places]
        cones.data *= np.repeat(weights, np.diff(cones.indptr))
        return sparse.csc_matrix(cones)

    def program(self, cost: FloatArray, A: sparse.csc_matrix, extra_signs: int = 0) -> Program:
        """Return an SDP with these LMIs, after `extra_signs` more scalar inequalities."""
        sizes = [len(block) for group, _ in self.groups for block in group]
        signs = sizes.count(1)
        return Program(cost, A, signs + extra_signs, sizes[signs:])

    def most_interior_point(self, *, keep_direction: bool) -> FloatArray | None:
        """Return the theta whose matrices are most negative, with a = b = 0 if asked."""
        free = self.free & (np.arange(len(self.free)) >= 2 * keep_direction)
        G, (places, _) = self.matrix[:, free].tocoo(), self._cone_rows
        diagonal = np.flatnonzero(np.isin(places, self.diagonal))
        last_flow = self.assembled.blocks[len(self.assembled.conditions.form.flows) - 1].max()
        weights = np.zeros(G.shape[0])
        weights[diagonal] = np.where(places[diagonal] <= last_flow, 1, JUMP_WEIGHT)
        # Maximise t with F(theta) + t I <= 0, and a weighted trace of -F bounded.
        trace, t = -(G.T @ weights), G.shape[1]
        rows = np.concatenate([G.row + 1, diagonal + 1, np.zeros(t, int)])
        columns = np.concatenate([G.col, np.full(len(diagonal), t), np.arange(t)])
        values = np.concatenate([G.data, np.ones(len(diagonal)), trace])
        A = sparse.csc_matrix((values, (rows, columns)), shape=(G.shape[0] + 1, t + 1))
        bound = np.eye(1, A.shape[0])[0] * weights.sum()
        solution = prepare(self.program(-np.eye(1, t + 1, t)[0], A, 1), "CLARABEL")(bound)
        if solution is None or not np.all(np.isfinite(solution[0])):
            return None
        theta = np.zeros(len(free))
        theta[free] = solution[0][:-1]
        return theta

    def spare_room(self, theta: FloatArray) -> float:
        """Return by how much the LMIs hold at theta, beyond the room that they need."""
        matrices = list(self.with_room(theta[None]))
        if not all(np.isfinite(F).all() for F in matrices):
            raise OverflowError("The LMIs are not finite.")
        return min((-np.linalg.eigvalsh(F).max() for F in matrices), default=1)


@dataclass(frozen=True, eq=False)
class StrictlyFeasible:
    """Reduced LMIs with their Slater point, which is None if none was found, and its room."""

    reduced: ReducedLmis
    slater_point: FloatArray | None
    room: float = 0.0

    @classmethod
    def of(cls, assembled: AssembledLmis, zero: int | None = None) -> "StrictlyFeasible":
        """Shrink the face until it has a Slater point; `zero` fixes one of (a, b, c) at 0."""
        face = Face(() if zero is None else ((UNKNOWN, zero),), assembled.units)
        reduced = ReducedLmis(assembled, face).without(np.empty(0, int))
        # A Slater point with a = b = 0 leaves each answer's direction exactly as it was asked.
        while len(reduced.diagonal):
            for keep_direction in (True, False) if reduced.free[:3].all() else (False,):
                theta = reduced.most_interior_point(keep_direction=keep_direction)
                if theta is not None and (room := reduced.spare_room(theta)) > SLATER_ROOM:
                    return cls(reduced, theta, room)
            if theta is None:
                break
            vanishes = (reduced.entries @ theta)[reduced.diagonal] > -10 * SLATER_ROOM
            if not vanishes.any():
                break
            reduced = reduced.without(reduced.diagonal[vanishes])
        return cls(reduced, None)

    @cached_property
    def inverse_factors(self) -> list[FloatArray]:
        """For each group, the W that make ``-W F W'`` the identity at the Slater point."""
        assert self.slater_point is not None
        matrices = self.reduced.with_room(self.slater_point[None])
        return [np.linalg.inv(np.linalg.cholesky(-F)) for F in matrices]

    def repair(self, theta: FloatArray) -> FloatArray:
        """Add to each row of theta the least multiple of the Slater point that makes it hold."""
        if self.slater_point is None:
            return theta
        share = np.zeros(len(theta))
        for F, W in zip(self.reduced.with_room(theta), self.inverse_factors, strict=True):
            share = np.maximum(share, np.linalg.eigvalsh(W @ F @ W.mT).max(axis=(1, 2)))
        return theta + 1.001 * share[:, None] * self.slater_point
