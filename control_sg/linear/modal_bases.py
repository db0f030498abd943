"""Proposes modal bases, for the checker to prove stability or to enclose a response in.

Close poles share a triangular block (Bavely and Stewart). A state feedback moves poles off the
axis.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from control_sg.proof.arithmetic.floats import (
    LEAST_DIVISOR,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.frequency.modal_form import (
    ModalBasis,
    is_proved_stable,
    large_blocks,
    state_matrix,
)
from control_sg.proof.models.state_space import Realisation, balancing
from control_sg.proof.models.transfer_matrix import boundary_distance

#: Poles share a block if they are closer than this many times their distance from the boundary.
CLUSTER_WIDTHS = (0.02, 0.3, 1.5, np.inf)
#: Poles nearer to the boundary than such a share of the size of A are moved.
NEAR_BOUNDARY = (1e-7, 1e-3)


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


def lqr_gain(A: FloatArray, B: FloatArray, discrete: bool, share: float) -> FloatArray:
    """Return the LQR gain for the modes that are not clearly stable."""
    size = 1.0 if discrete else float(np.linalg.norm(A, 1)) or 1.0
    T, Q, kept = linalg.schur(
        A / size, sort=lambda x, y: boundary_distance(complex(x, y), discrete) > share
    )
    if kept == len(A):
        return 0 * B.T
    T, Q = T[kept:, kept:], Q[:, kept:]
    units = np.linalg.norm(B, axis=0)
    units[units == 0] = 1
    ports, weights = Q.T @ B / units, (share * np.eye(len(T)), np.eye(len(units)))
    if discrete:
        P = linalg.solve_discrete_are(T, ports, *weights)
        gain = np.linalg.solve(weights[1] + ports.T @ P @ ports, ports.T @ P @ T)
    else:
        gain = ports.T @ linalg.solve_continuous_are(T, ports, *weights)
    return -size * gain @ Q.T / units[:, None]


class ModalBases:
    """The bases of one model under one state feedback, with ever larger blocks, made once."""

    def __init__(self, model: Realisation, feedback: FloatArray | None = None) -> None:
        self.discrete, self.feedback, self.octaves = model.discrete, feedback, None
        with np.errstate(all="ignore"):
            self.A, _ = state_matrix(model, feedback, np.ones(model.order))
            if feedback is not None and np.isfinite(self.A).all():
                scales = balancing(self.A)
                self.A, self.octaves = (
                    self.A * scales / scales[:, None],
                    np.log2(scales).astype(int),
                )
        self._with_blocks: dict[int, ModalBasis] = {}

    @staticmethod
    def of(model: Realisation) -> "ModalBases":
        """Return the bases with no feedback, which are kept for as long as the model is."""
        if model not in _open_loop_bases:
            _open_loop_bases[model] = ModalBases(model)
        return _open_loop_bases[model]

    def __iter__(self) -> Iterator[ModalBasis]:
        if not np.isfinite(self.A).all():
            return
        yield self._diagonal
        for k, blocks in enumerate(self._clusterings if len(self.A) > 1 else ()):
            if k not in self._with_blocks:
                S, X = _decouple(self._schur[0], blocks)
                self._with_blocks[k] = self._basis(self._schur[1] @ X, S, blocks)
            yield self._with_blocks[k]

    @cached_property
    def _diagonal(self) -> ModalBasis:
        A = self.A
        poles, vectors = np.linalg.eigh(A) if np.array_equal(A, A.T) else np.linalg.eig(A)
        return self._basis(vectors, np.diag(poles), np.arange(len(A)))

    @cached_property
    def _schur(self) -> tuple[ComplexArray, ComplexArray]:
        return linalg.rsf2csf(*linalg.schur(self.A))

    @cached_property
    def _clusterings(self) -> list[IntArray]:
        poles = np.diag(self._schur[0])
        apart = np.abs(poles[:, None] - poles)
        margins = np.abs(boundary_distance(poles, self.discrete)) + LEAST_DIVISOR
        by_count = {}
        for width in CLUSTER_WIDTHS:
            close = apart <= width * np.minimum(margins[:, None], margins)
            count, blocks = connected_components(close, directed=False)
            by_count[count] = blocks.astype(np.intp)
        return list(by_count.values())

    def _basis(self, V: Any, S: Any, blocks: IntArray) -> ModalBasis:
        coupling = np.triu(S, 1)
        solutions = (_lyapunov(S[np.ix_(own, own)], self.discrete) for own in large_blocks(blocks))
        return ModalBasis(
            V,
            np.diag(S).copy(),
            coupling if coupling.any() else None,
            blocks,
            tuple(solutions),
            self.feedback,
            self.octaves,
        )


_open_loop_bases: WeakKeyDictionary[Realisation, ModalBases] = WeakKeyDictionary()


def _lyapunov(S: ComplexArray, discrete: bool) -> ComplexArray | None:
    solve = linalg.solve_discrete_lyapunov if discrete else linalg.solve_continuous_lyapunov
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        return solve(S.conj().T, np.eye(len(S)) * (1 if discrete else -1))
    return None


def stable_basis(model: Realisation, feedback: FloatArray | None = None) -> ModalBasis | None:
    """Return a basis that proves a model stable, under a state feedback if one is given."""
    for basis in ModalBases.of(model) if feedback is None else ModalBases(model, feedback):
        if not np.all(boundary_distance(basis.poles, model.discrete) > 0):
            return None
        if is_proved_stable(model, basis):
            return basis
    return None


def stabilising_basis(model: Realisation) -> ModalBasis | None:
    """Return a basis with an LQR gain that proves a model stabilisable."""
    A, B, *_ = model.balanced()
    for fraction in NEAR_BOUNDARY:
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            if basis := stable_basis(model, lqr_gain(A, B, model.discrete, fraction)):
                return basis
    return None
