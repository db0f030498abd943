"""Facial reduction: removes zero rows of the LMIs until a Slater point exists.

A semidefinite matrix with a zero on its diagonal has a zero row, which becomes an equality. The
LMIs are homogeneous, so adding enough of the Slater point to an answer that nearly holds makes it
hold, at the cost of a little c. Nothing here is trusted: it only finds what the check will test.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from control_sg.proof.arithmetic.floats import EPS, BoolArray, FloatArray, IntArray
from control_sg.proof.lmi.faces import UNKNOWN, Face
from control_sg.search.lmi.assemble import AssembledLmis
from control_sg.search.solvers import Program, prepare, triangle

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
