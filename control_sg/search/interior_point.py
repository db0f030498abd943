"""Solves many LMIs of the form ``sym(L' P M) + sum(y C) >= s I``, for the greatest margin s.

It is a primal-dual interior-point method with Mehrotra's corrector. Since P enters each LMI through
one product, Newton's equations cost the fourth power of its size, and not the sixth as in a general
solver. Nothing here needs to be right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, zero_padded
from control_sg.proof.checker import advance

MOST_STEPS, TO_BOUNDARY = 40, 0.9
LEAST_MARGIN = 1e-9
#: A problem is solved once the duality gap is below this fraction of the margin.
CLOSE_GAP = 0.5


class Lmis(NamedTuple):
    """A stack of LMIs of one size. The second axis of C runs over the scalar variables y."""

    L: FloatArray
    M: FloatArray
    C: FloatArray

    def at(self, P: FloatArray, y: FloatArray) -> FloatArray:
        """Return their matrices."""
        count, scalars, size, _ = self.C.shape
        added = (y @ self.C.reshape(count, scalars, -1)).reshape(count, size, size)
        return _symmetric(self.L.mT @ P @ self.M) + added

    def margins(self, solution: "LmiSolution") -> FloatArray:
        """Return the least eigenvalue of each."""
        return np.linalg.eigvalsh(self.at(solution.P, solution.y))[:, 0].astype(float)


class LmiSolution(NamedTuple):
    """A point at which every LMI holds with the margin."""

    P: FloatArray
    y: FloatArray
    margin: float


class _Problem:
    """The LMIs as one stack, with the free entries of P, the scalars and the margin as unknowns."""

    def __init__(self, stacks: Sequence[Lmis], is_free: BoolArray, counted: FloatArray) -> None:
        n, size = len(is_free), max(stack.L.shape[-1] for stack in stacks)
        used = np.concatenate(
            [np.tile(np.eye(size, s.L.shape[-1]).any(axis=1), (len(s.L), 1)) for s in stacks]
        )
        # A smaller LMI is padded with an identity matrix, of which no margin is asked.
        self.padding, margin = np.eye(size) * ~used[:, None], np.eye(size) * used[:, None]
        L, M, C = (
            np.concatenate([zero_padded(part, rows, size) for part in parts])
            for parts, rows in zip(zip(*stacks, strict=True), (n, n, size), strict=True)
        )
        self.lmis = Lmis(L, M, np.concatenate([C, -margin[:, None]], axis=1))
        i, j = np.nonzero(np.triu(is_free))
        basis = np.zeros((len(i), n, n))
        basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1
        self.basis, self.n = basis.reshape(len(i), -1), n
        self.trace = np.concatenate([i == j, counted, [0]])

    def split(self, unknowns: FloatArray) -> tuple[FloatArray, FloatArray]:
        entries, scalars = np.split(unknowns, [len(self.basis)])
        return (entries @ self.basis).reshape(self.n, self.n), scalars

    def matrices(self, unknowns: FloatArray) -> FloatArray:
        return self.lmis.at(*self.split(unknowns))

    def adjoint(self, Z: FloatArray) -> FloatArray:
        """Return the inner products of some matrices with the term of each unknown."""
        L, M, C = self.lmis
        of_entries = self.basis @ (L @ Z @ M.mT).sum(axis=0).ravel()
        of_scalars = C.reshape(*C.shape[:2], -1) @ Z.reshape(len(Z), -1, 1)
        return np.append(of_entries, of_scalars.sum(axis=0))

    def newton_matrix(self, S_inverse: FloatArray, Z: FloatArray) -> FloatArray:
        """Return the traces of ``A_i S^-1 A_j Z``, bordered by the equation for the trace."""
        (L, M, C), n, count = self.lmis, self.n, len(self.basis)
        first, second = (
            (both @ middle @ both.mT).reshape(-1, 2, n, 2, n).swapaxes(2, 3).reshape(-1, n * n)
            for both, middle in ((np.hstack([L, M]), S_inverse), (np.hstack([M, L]), Z))
        )
        pairs = (first.T @ second).reshape(n, n, n, n).swapaxes(1, 2).reshape(n * n, -1) / 4
        H = np.zeros((len(self.trace) + 1,) * 2)
        H[:count, :count] = self.basis @ pairs @ self.basis.T
        products = S_inverse[:, None] @ C @ Z[:, None]
        mixed = (L[:, None] @ _symmetric(products) @ M.mT[:, None]).sum(axis=0)
        H[:count, count:-1] = self.basis @ mixed.reshape(len(mixed), -1).T
        H[count:-1, :count] = H[:count, count:-1].T
        flat = C.reshape(*C.shape[:2], -1)
        H[count:-1, count:-1] = (flat @ products.reshape(flat.shape).mT).sum(axis=0)
        H[-1, :-1] = H[:-1, -1] = self.trace
        return H


def widest_margin(
    stacks: Sequence[Lmis], is_free: BoolArray, counted: FloatArray
) -> LmiSolution | None:
    """Return a solution with at least half of the greatest margin, or None if that is not positive.

    `is_free` says which entries of P may be other than 0. The trace of P and the scalars that
    are `counted` with a 1 add up to the size of P.
    """
    problem = _Problem(stacks, is_free, counted)
    unknowns = problem.trace * problem.n / problem.trace.sum()
    unknowns[-1] = min(np.linalg.eigvalsh(problem.matrices(unknowns)).min(), 0) * 1.5 - 1
    Z = np.linalg.inv(problem.padding + problem.matrices(unknowns))
    Z /= -problem.adjoint(Z)[-1]
    residual = 1.0  # what is left of the first error in the dual equations
    for _ in range(MOST_STEPS):
        advance()
        S = problem.padding + problem.matrices(unknowns)
        margin, gap = unknowns[-1], np.vdot(S, Z)
        if gap < CLOSE_GAP * margin or margin + 2 * gap + residual < LEAST_MARGIN:
            break
        try:
            change, dual_change, dual_length = _step(problem, S, Z)
        except np.linalg.LinAlgError:
            break
        unknowns, Z, residual = unknowns + change, Z + dual_change, residual * (1 - dual_length)
    P, scalars = problem.split(unknowns)
    return LmiSolution(P, scalars[:-1], scalars[-1]) if scalars[-1] > LEAST_MARGIN else None


def _step(problem: _Problem, S: FloatArray, Z: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Return the changes of the unknowns and of Z, and the fraction of a full step that Z takes."""
    roots = np.linalg.inv(np.linalg.cholesky(np.stack([S, Z])))
    S_inverse = roots[0].mT @ roots[0]
    H, objective = problem.newton_matrix(S_inverse, Z), np.eye(len(problem.trace))[-1]

    def towards(target: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        change = np.linalg.solve(H, np.append(objective + problem.adjoint(target), 0))[:-1]
        dS = problem.matrices(change)
        both = np.stack([dS, target - Z - _symmetric(S_inverse @ dS @ Z)])
        least = np.linalg.eigvalsh(roots @ both @ roots.mT).min(axis=(1, 2))
        return change, both, TO_BOUNDARY / np.maximum(-least, TO_BOUNDARY)

    _, (dS, dZ), (primal, dual) = towards(0 * Z)
    gap = np.vdot(S, Z)
    centring = (np.vdot(S + primal * dS, Z + dual * dZ) / gap) ** 2 * gap / S[..., 0].size
    target = centring * S_inverse - _symmetric(S_inverse @ dS @ dZ)
    change, (_, dZ), (primal, dual) = towards(target)
    return primal * change, dual * dZ, dual


def _symmetric(matrices: FloatArray) -> FloatArray:
    return (matrices + matrices.mT) / 2
