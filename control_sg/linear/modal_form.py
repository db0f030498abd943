"""A state-space model in (block) diagonal form, ``V^-1 A V = S + E``, with a bound on E.

Close poles share a triangular block of S (Bavely and Stewart). A small-gain argument on E proves
how many poles are unstable.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from control_sg.arrays import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.linear.transfer_matrix import boundary_distance
from control_sg.proof_constants import (
    CIRCLE_ERROR,
    EPS,
    EVALUATION_ERROR,
    LYAPUNOV_RESIDUAL,
    MAX_DEFECT,
    MAX_PERTURBATION,
    NORM_ERROR,
    ROOT_UNDERFLOW,
    ROUND_UP,
    UNDERFLOW,
)

# Poles share a block if they are closer than this many times their distance from
# the boundary, and a block of more than LARGE_BLOCK poles is also bounded in norm.
CLUSTER_WIDTHS = (0.02, 0.3, 1.5, np.inf)
LARGE_BLOCK = 8
LEAST_WEIGHT = 1e-60  # keeps every weight positive


@dataclass(frozen=True, eq=False)
class ModalForm:
    """``V^-1 A V = diag(poles) + coupling + E``, with ``|E| <= error`` in every entry.

    Attributes
    ----------
    coupling : sparse array
        Strictly upper triangular, and zero between poles of different `blocks`.
    inverse, defect : arrays
        W, and a bound on the row sums of ``|I - W V|``.
    """

    poles: ComplexArray
    coupling: Any
    blocks: IntArray
    error: FloatArray
    basis: ComplexArray
    inverse: ComplexArray
    defect: FloatArray
    discrete: bool

    @cached_property
    def margins(self) -> FloatArray:
        """Lower bounds on the distances of the poles from the boundary."""
        distances = np.abs(boundary_distance(self.poles, self.discrete))
        return np.maximum(distances - CIRCLE_ERROR * self.discrete, 0)

    @cached_property
    def coupled_rows(self) -> list[tuple[int, Any, ComplexArray]]:
        """The rows of the coupling that are not zero, last first, with their columns and values."""
        starts, columns, values = self.coupling.indptr, self.coupling.indices, self.coupling.data
        rows = []
        for i in np.flatnonzero(np.diff(starts))[::-1].tolist():
            own = columns[starts[i] : starts[i + 1]]
            run = slice(own[0], own[-1] + 1) if own[-1] - own[0] == len(own) - 1 else own
            rows.append((i, run, values[starts[i] : starts[i + 1]]))
        return rows

    def back_substitute(self, factors: Any, result: Any, sizes: bool = False) -> Any:
        """Add to each row, last first, its factor times the coupling (or its `sizes`) below it."""
        flat = result.reshape(len(result), int(np.prod(result.shape[1:])))
        for i, columns, values in self.coupled_rows:
            below = (np.abs(values) if sizes else values) @ flat[columns]
            result[i] += factors[i] * below.reshape(result.shape[1:])
        return result

    def majorant(self, distances: FloatArray, right: FloatArray, factor: Any = 1.0) -> FloatArray:
        """Bound ``|(s - S)^-1| right`` for s on the boundary, at least `distances` from the poles.

        The bound is ``(diag(distances) - |coupling|)^-1 right``, or for a large block `factor`
        times its greatest norm if that is less.
        """
        result = np.ascontiguousarray(right / distances)
        if self.coupled_rows:
            self.back_substitute(1 / distances, result, sizes=True)
        for members, norm in self._large_blocks:
            limit = norm * factor * (np.linalg.norm(right[members], axis=0) + ROOT_UNDERFLOW)
            result[members] = np.fmin(result[members], limit)
        return result

    @cached_property
    def _large_blocks(self) -> list[tuple[IntArray, float]]:
        blocks = [
            np.flatnonzero(self.blocks == k)
            for k in np.flatnonzero(np.bincount(self.blocks) > LARGE_BLOCK)
        ]
        return [
            (
                own,
                _resolvent_norm(
                    self.coupling[own][:, own] + np.diag(self.poles[own]), self.discrete
                ),
            )
            for own in blocks
        ]

    @cached_property
    def weights(self) -> FloatArray:
        """Positive weights in which the error is about as small a contraction as it can be."""
        weights = np.ones(len(self.poles))
        for _ in range(4):
            image = self.majorant(self.margins, self.error @ weights)
            weights = np.sqrt(weights * (image / image.max(initial=LEAST_DIVISOR) + LEAST_WEIGHT))
        return weights

    @cached_property
    def perturbation_gain(self) -> float:
        """Bounds the norm of ``(sI - S)^-1 E``; below 1, no pole crosses the boundary."""
        with np.errstate(all="ignore"):
            image = self.majorant(self.margins, self.error @ self.weights)
            return float(np.nan_to_num((image / self.weights).max(initial=0), nan=np.inf))

    @property
    def unstable_poles(self) -> int | None:
        """The number of poles on the unstable side, or None if some may lie on the boundary."""
        if not self.perturbation_gain < MAX_PERTURBATION:
            return None
        return int(np.sum(boundary_distance(self.poles, self.discrete) < 0))

    def solve_bound(self, right: FloatArray) -> FloatArray:
        """Return a bound on ``|V^-1| right``."""
        return _solve_bound(self.inverse, self.defect, right)


def _resolvent_norm(S: ComplexArray, discrete: bool) -> float:
    """Bound ``||(s - S)^-1||`` on the boundary by a Lyapunov equation, checked afterwards."""
    identity, adjoint = np.eye(len(S)), S.conj().T
    solve = linalg.solve_discrete_lyapunov if discrete else linalg.solve_continuous_lyapunov
    with warnings.catch_warnings(action="ignore"):
        try:
            P = solve(adjoint, identity if discrete else -identity)
        except (np.linalg.LinAlgError, ValueError):
            return np.inf
    P = (P + P.conj().T) / 2
    change = adjoint @ P @ S - P if discrete else adjoint @ P + P @ S
    size, gain = np.linalg.norm(P), np.linalg.norm(S)
    # Two complex products, each off by at most (n + 2) EPS of the norms, and as much for the sums.
    rounding = 4 * (len(S) + 2) * EPS * size * ((1 + gain) ** 2 if discrete else gain)
    if not np.linalg.norm(change + identity) + rounding < LYAPUNOV_RESIDUAL:
        return np.inf
    return float(2 * np.linalg.norm(P, 2) + discrete) / (1 - LYAPUNOV_RESIDUAL - NORM_ERROR)


def modal_forms(A: FloatArray, uncertainty: FloatArray, discrete: bool) -> Iterator[ModalForm]:
    """Yield forms of all matrices within `uncertainty` of A, with ever larger blocks."""
    n = len(A)
    poles, basis = np.linalg.eigh(A) if np.array_equal(A, A.T) else np.linalg.eig(A)
    yield from _checked(A, uncertainty, discrete, np.diag(poles), basis, np.arange(n))
    if n < 2:
        return
    T, Q = linalg.rsf2csf(*linalg.schur(A))
    poles = np.diag(T)
    apart = np.abs(poles[:, None] - poles)
    margins = np.abs(boundary_distance(poles, discrete)) + LEAST_DIVISOR
    count = n + 1
    for width in CLUSTER_WIDTHS:
        close = apart <= width * np.minimum(margins[:, None], margins)
        found, blocks = sparse.csgraph.connected_components(close, directed=False)
        if found < count:
            count = found
            S, X = _decouple(T, blocks)
            yield from _checked(A, uncertainty, discrete, S, Q @ X, blocks)


def _decouple(T: ComplexArray, blocks: IntArray) -> tuple[ComplexArray, ComplexArray]:
    """Return S and X with ``T X = X S``, where S couples only poles of one block."""
    n = len(T)
    S, X = np.diag(np.diag(T)), np.eye(n, dtype=complex)
    sizes = np.bincount(blocks)[blocks]
    with np.errstate(all="ignore"):
        for i in reversed(range(n - 1)):
            later = np.arange(i + 1, n)
            row = T[i, i + 1 :] @ X[i + 1 :, i + 1 :]
            own = blocks[later] == blocks[i]
            S[i, later[own]] = row[own]
            alone = ~own & (sizes[later] == 1)
            X[i, later[alone]] = row[alone] / (np.diag(T)[later[alone]] - T[i, i])
            if (shared := later[~own & ~alone]).size:
                shifted = S[np.ix_(shared, shared)] - T[i, i] * np.eye(len(shared))
                X[i, shared] = linalg.solve_triangular(
                    shifted, row[shared - i - 1], trans="T", check_finite=False
                )
    return S, X


def _checked(
    A: FloatArray, uncertainty: FloatArray, discrete: bool, S: Any, V: Any, blocks: IntArray
) -> Iterator[ModalForm]:
    n = len(A)
    with np.errstate(all="ignore"):
        try:
            W = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            return
        size = np.abs(V)
        defect = np.abs(np.eye(n) - W @ V).sum(axis=1)
        # A complex sum of n products is off by less than (n + 2) EPS of their sizes.
        defect += (n + 4) * EPS * (np.abs(W) @ size.sum(axis=1))
        if not np.all(defect < MAX_DEFECT):
            return
        thin = sparse.csr_array(S)
        # A sum of k products is off by at most k EPS / 2 times the sum of their sizes.
        terms = np.count_nonzero(A, axis=1)[:, None] + 2
        width = np.bincount(blocks)[blocks] + 2
        residual = np.abs(A @ V.real + 1j * (A @ V.imag) - V @ thin)
        residual += (terms * EPS * np.abs(A) + uncertainty) @ size
        residual += EPS * width * (size @ abs(thin)) + UNDERFLOW * (1 + size.sum(axis=0))
        error = _solve_bound(W, defect, residual)
        error += EPS * (EVALUATION_ERROR + width) * (np.abs(S) + discrete * np.eye(n))
    coupling = sparse.csr_array(np.triu(S, 1).astype(complex))
    form = ModalForm(np.diag(S).astype(complex), coupling, blocks, error, V, W, defect, discrete)
    if form.unstable_poles is not None:
        yield form


def _solve_bound(W: ComplexArray, defect: FloatArray, right: FloatArray) -> FloatArray:
    # V^-1 = W + (I - W V) V^-1.
    first = np.abs(W) @ right
    rest = np.outer(defect, first.max(axis=0, initial=0)) / (1 - defect.max(initial=0))
    return (first + rest) * ROUND_UP


def is_proved_stable(A: FloatArray, uncertainty: FloatArray, discrete: bool) -> bool:
    """Return whether every matrix within `uncertainty` of A is stable."""
    if not np.isfinite(A).all() or not np.all(
        boundary_distance(np.linalg.eigvals(A), discrete) > 0
    ):
        return False
    form = next(modal_forms(A, uncertainty, discrete), None)
    return form is not None and form.unstable_poles == 0
