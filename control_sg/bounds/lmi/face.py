"""The part of the LMIs that has an interior, and the repair of a solver's answer within it.

A semidefinite matrix with a zero on its diagonal has a zero row. Such rows become equalities,
until what is left holds strictly at some point, the *anchor*. The LMIs are homogeneous, so adding
enough of the anchor to an answer that nearly holds makes it hold, at the cost of a little c.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from control_sg.arrays import BoolArray, FloatArray, IntArray
from control_sg.bounds.lmi.pencil import Pencil, triangle
from control_sg.bounds.lmi.solvers import Program, prepare

#: The least margin of an anchor. Diagonal entries that cannot get past ten times this are zeros.
MARGIN = 1e-7


@dataclass(frozen=True, eq=False)
class Face:
    """LMIs in which some unknowns are zero, and some rows of the matrices.

    Attributes
    ----------
    live : bool array
        The unknowns that are not zero.
    blocks : list of square integer arrays
        What is left of each matrix; some are empty.
    equalities : array
        Orthonormal rows that must vanish on theta.
    """

    pencil: Pencil
    live: BoolArray
    blocks: list[IntArray]
    equalities: FloatArray

    @classmethod
    def of(cls, pencil: Pencil, zero: int | None = None) -> "Face":
        """Return the LMIs without their plain zeros, and with one of (a, b, c) zero if given."""
        live = np.arange(len(pencil.units)) != zero
        return cls(pencil, live, pencil.blocks, np.empty((0, len(live)))).without(np.empty(0, int))

    @cached_property
    def diagonal(self) -> IntArray:
        """The places of the diagonal entries that are left."""
        return np.concatenate([block.diagonal() for block in self.blocks])

    def without(self, zeros: IntArray) -> "Face":
        """Return the face on which these diagonal entries vanish, with all that follows."""
        face, entries = self, self.pencil.entries
        while True:
            rows = entries[face.diagonal].toarray() * face.live
            left = np.abs(rows - rows @ face.equalities.T @ face.equalities).max(axis=1, initial=0)
            gone = np.zeros(entries.shape[0], bool)
            gone[face.diagonal[left <= 1e-12 * np.abs(rows).max(axis=1, initial=0)]] = True
            gone[zeros] = True
            if not gone[face.diagonal].any():
                return face
            drops = [gone[block.diagonal()] for block in face.blocks]
            places = [block[drop].ravel() for block, drop in zip(face.blocks, drops, strict=True)]
            new = entries[np.unique(np.concatenate(places))].toarray()
            live, equalities = _simplify(face.live, np.vstack([face.equalities, new]))
            blocks = [
                block[~drop][:, ~drop] if drop.any() else block
                for block, drop in zip(face.blocks, drops, strict=True)
            ]
            face = Face(face.pencil, live, blocks, equalities)

    @cached_property
    def groups(self) -> list[IntArray]:
        """The matrices that are left, stacked by size, the smallest first."""
        by_size = defaultdict(list)
        for block in self.blocks:
            by_size[len(block)].append(block)
        return [np.array(by_size[size]) for size in sorted(by_size) if size]

    @cached_property
    def _cone_rows(self) -> tuple[IntArray, FloatArray]:
        """The places of the entries in the solver's order, and their weights."""
        places, weights = [np.empty(0, int)], [np.empty(0)]
        for group in self.groups:
            i, j = triangle(group.shape[1])
            places.append(group[:, i, j].ravel())
            weights.append(np.tile(np.where(i == j, 1, np.sqrt(2)), len(group)))
        return np.concatenate(places), np.concatenate(weights)

    @cached_property
    def matrix(self) -> sparse.csc_matrix:
        """The matrix G for which ``-G @ theta`` must lie in the solver's cones."""
        places, weights = self._cone_rows
        cones = self.pencil.entries[places]
        cones.data *= np.repeat(weights, np.diff(cones.indptr))
        if len(self.equalities):
            cones = sparse.vstack([sparse.csr_array(self.equalities), cones])
        return sparse.csc_matrix(cones)

    def program(self, cost: FloatArray, A: sparse.csc_matrix, extra_signs: int = 0) -> Program:
        """Return a program over this face's cones, with any extra inequalities first."""
        sizes = [len(block) for group in self.groups for block in group]
        signs = sizes.count(1)
        return Program(cost, A, len(self.equalities), signs + extra_signs, sizes[signs:])

    @cached_property
    def _correction(self) -> FloatArray:
        return np.linalg.pinv(self.equalities[:, 3:], rcond=1e-10).T * self.live[3:]

    def project(self, theta: FloatArray) -> FloatArray:
        """Return each row of theta moved onto the equalities, with its Pi unchanged."""
        theta = theta.copy()
        if len(self.equalities):
            theta[:, 3:] -= theta @ self.equalities.T @ self._correction
        return theta

    def deepest_point(self, *, keep_direction: bool) -> FloatArray | None:
        """Return the theta whose matrices are most negative, with a = b = 0 if asked."""
        free = self.live & (np.arange(len(self.live)) >= 2 * keep_direction)
        G, (places, _), top = self.matrix[:, free].tocoo(), self._cone_rows, len(self.equalities)
        diagonal = top + np.flatnonzero(np.isin(places, self.diagonal))
        last_flow = self.pencil.blocks[len(self.pencil.conditions.form.flows) - 1].max()
        weights = np.zeros(G.shape[0])
        weights[diagonal] = np.where(places[diagonal - top] <= last_flow, 1, 1e-3)
        # Maximise t with F(theta) + t I <= 0, and a weighted trace of -F bounded.
        trace, t = -(G.T @ weights), G.shape[1]
        rows = np.concatenate([G.row, diagonal])
        rows = np.concatenate([rows + (rows >= top), np.full(t, top)])
        columns = np.concatenate([G.col, np.full(len(diagonal), t), np.arange(t)])
        values = np.concatenate([G.data, np.ones(len(diagonal)), trace])
        A = sparse.csc_matrix((values, (rows, columns)), shape=(G.shape[0] + 1, t + 1))
        bound = np.eye(1, A.shape[0], top)[0] * weights.sum()
        solution = prepare(self.program(-np.eye(1, t + 1, t)[0], A, 1), "CLARABEL")(bound)
        if solution is None or not np.all(np.isfinite(solution[0])):
            return None
        theta = np.zeros((1, len(free)))
        theta[0, free] = solution[0][:-1]
        return self.project(theta)[0]

    def margin(self, theta: FloatArray | None) -> float:
        """Return how negative the least negative matrix is at theta."""
        if theta is None:
            return -np.inf
        values = self.pencil.entries @ theta
        return min((-np.linalg.eigvalsh(values[group]).max() for group in self.groups), default=1)


@dataclass(frozen=True, eq=False)
class Interior:
    """A face and its anchor, or None where no anchor was found."""

    face: Face
    anchor: FloatArray | None

    @classmethod
    def of(cls, face: Face) -> "Interior":
        """Shrink the face until it has an anchor; if it can be, one with a = b = 0."""
        # An anchor with a = b = 0 leaves each answer's direction exactly as it was asked.
        while len(face.diagonal):
            for keep_direction in (True, False) if face.live[:3].all() else (False,):
                theta = face.deepest_point(keep_direction=keep_direction)
                if face.margin(theta) > MARGIN:
                    return cls(face, theta)
            if theta is None:
                break
            zeros = face.diagonal[(face.pencil.entries @ theta)[face.diagonal] > -10 * MARGIN]
            if not len(zeros):
                break
            face = face.without(zeros)
        return cls(face, None)

    @cached_property
    def _whitening(self) -> list[FloatArray]:
        values = self.face.pencil.entries @ self.anchor
        return [np.linalg.inv(np.linalg.cholesky(-values[group])) for group in self.face.groups]

    def repair(self, theta: FloatArray) -> FloatArray:
        """Return each row of theta plus the least of the anchor that makes it hold strictly."""
        theta, pencil = self.face.project(theta), self.face.pencil
        if self.anchor is None:
            return theta
        values, errors = (pencil.entries @ theta.T).T, (pencil.errors @ np.abs(theta).T).T
        share = np.zeros(len(theta))
        for group, W in zip(self.face.groups, self._whitening, strict=True):
            room = 3 * errors[:, group].max(axis=(2, 3), keepdims=True) + 1e-15
            F = values[:, group] + room * np.eye(group.shape[1])
            worst = np.linalg.eigvalsh(W @ F @ np.swapaxes(W, 1, 2))
            share = np.maximum(share, worst.max(axis=(1, 2)))
        return theta + 1.001 * share[:, None] * self.anchor


def _simplify(live: BoolArray, equalities: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Return the unknowns that the equalities leave nonzero, and a basis of what else they say."""
    live, equalities = live.copy(), equalities[equalities.any(axis=1)]
    # An earlier basis has specks of rounding, which must not be left to pose as equalities.
    equalities = equalities / np.abs(equalities).max(axis=1, keepdims=True, initial=0)
    equalities[np.abs(equalities) <= 1e-13] = 0
    # Taking the lone unknowns first keeps the usual case exact and sparse.
    while (lone := np.count_nonzero(equalities * live, axis=1) == 1).any():
        live &= ~equalities[lone].any(axis=0)
    equalities = (equalities * live)[(equalities * live).any(axis=1)]
    used = equalities.any(axis=0)
    if not used.any():
        return live, equalities
    _, singular, right = np.linalg.svd(equalities[:, used], full_matrices=False)
    basis = np.zeros((int(np.sum(singular > 1e-12)), len(live)))
    basis[:, used] = right[: len(basis)]
    forced = np.sum(basis**2, axis=0) > 1 - 1e-13
    # That sum sees only the square of what ties an unknown to the others.
    ties = basis[:, forced].T @ basis - np.eye(len(live))[forced]
    forced[forced] = np.abs(ties).max(axis=1) <= 1e-12
    if not forced.any():
        return live, basis
    return _simplify(live & ~forced, equalities)
