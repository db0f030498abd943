"""Exact realisations: the canonical form, a cascade of sections, and Kalman's minimal one."""

from fractions import Fraction
from typing import Any

import numpy as np
from flint import nmod_mat

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.rational import (
    as_fractions,
    as_rationals,
    dot,
    exact,
    identity,
    rounded,
)
from control_sg.proof.models.state_space import EXACT_STATES, Realisation, balancing
from control_sg.proof.models.transfer_matrix import Ratio, TransferMatrix, crowds_at_one, sections

CANONICAL_STATES = 4  # up to this order, the canonical form is kept even if it loses digits
#: A prime below 2^24, so that a sum of 2^15 products of residues fits a 64-bit integer.
PRIME = 16_777_213


def realise(matrix: TransferMatrix) -> Realisation:
    """Return an exact, balanced realisation of a proper transfer matrix."""
    if matrix.shape == (1, 1) and matrix.order > CANONICAL_STATES:
        parts = sections(matrix.entries[0][0], matrix.discrete)
        if len(parts) > 1 and all(len(den) - 1 <= CANONICAL_STATES for _, den in parts):
            return _cascade(parts, matrix.discrete)
    return _canonical(matrix)


def _cascade(parts: tuple[Ratio, ...], discrete: bool) -> Realisation:
    """Return sections in series, whose poles survive the rounding of the matrices."""
    n = sum(len(den) - 1 for _, den in parts)
    # Each row maps (x, u) to a signal: the rates of the states, and the last section's output.
    rates, signal, end = exact(np.zeros((n, n + 1))), identity(1, n + 1, n), n
    for part in parts:
        A, B, C, D = _canonical(TransferMatrix(((part,),), discrete)).exact
        # Filled from the end, A is block upper triangular, and so yields its poles block by block.
        states, end = slice(end - len(A), end), end - len(A)
        rates[states], signal = dot(B, signal), dot(D, signal)
        rates[states, states], signal[:, states] = A, C
    return Realisation.split(np.vstack([rates, signal]), n, discrete)


def _canonical(matrix: TransferMatrix) -> Realisation:
    outputs, inputs = matrix.shape
    blocks = [
        (j, den)
        for j, column in enumerate(zip(*matrix.entries, strict=True))
        for den in sorted({poly.primitive(den) for _, den in column})
    ]
    n = sum(len(den) - 1 for _, den in blocks)
    A, B, C, D = (np.zeros((r, c), object) for r in (n, outputs) for c in (n, inputs))
    end = 0
    for j, den in blocks:
        order = len(den) - 1
        states = np.arange(end, end := end + order)
        shift = int(matrix.discrete and crowds_at_one(den))
        for i, row in enumerate(matrix.entries):
            if poly.primitive(row[j][1]) == den:
                above, below = (poly.substitute(p, (shift, 1), (1,), order) for p in row[j])
                monic = np.array([Fraction(x, below[-1]) for x in below])
                top = [Fraction(x, below[-1]) for x in above] + [0] * (order + 1 - len(above))
                D[i, j], C[i, states] = top[-1], (top - top[-1] * monic)[:-1]
        if order:
            # Falling powers make A a Hessenberg matrix, whose eigenvalues come out best.
            C[:, states] = C[:, states[::-1]]
            A[states[0], states], B[states[0], j] = -monic[-2::-1], 1
            A[states[1:], states[:-1]] = 1
            A[states, states] += shift
    if len(blocks) > 1 and n <= EXACT_STATES:
        A, B, C = minimal(A, B, C)
    scales = as_fractions(balancing(rounded(A)))
    rows, columns = np.nonzero(A)
    A, B, C = (M.astype(object) for M in (A, B, C))
    A[rows, columns] *= scales[columns] / scales[rows]
    parts = A, B / scales[:, None], C * scales, D
    return Realisation.from_exact(*parts, discrete=matrix.discrete)


def minimal(A: Any, B: Any, C: Any) -> tuple[Any, Any, Any]:
    """Return a minimal realisation, in exact fractions."""
    for _ in range(2):
        if len(A) and not is_proved_controllable(A, B):
            A, B, C = (as_rationals(M) for M in (A, B, C))
            basis, pivots = _controllable_basis(A, B)
            A, B, C = map(as_fractions, (dot(A[pivots], basis), B[pivots], dot(C, basis)))
        A, B, C = A.T, C.T, B.T
    return A, B, C


def _controllable_basis(A: Any, B: Any) -> tuple[Any, list[int]]:
    """Return a basis of the controllable states, and the rows in which it is the identity."""
    basis = np.zeros((len(A), 0), object)
    pivots: list[int] = []
    waiting = list(B.T)
    while waiting:
        vector = waiting.pop(0)
        vector = vector - basis @ vector[pivots]
        if vector.any():
            pivots.append(int(np.argmax(np.abs(vector))))
            vector = vector / vector[pivots[-1]]
            basis = np.column_stack([basis - np.outer(vector, basis[pivots[-1]]), vector])
            waiting.append(A @ vector)
    return basis, pivots


def _integers(matrix: Any) -> Any:
    """Return floats or fractions times their common denominator."""
    whole, _ = poly.integers(matrix.ravel().tolist())
    return np.array(whole, dtype=object).reshape(matrix.shape)


def is_proved_controllable(A: Any, B: Any) -> bool:
    """Return whether floats or fractions pass Kalman's rank test modulo a prime.

    A minor that is not zero modulo a prime is not zero. One input suffices: (A, B) is controllable
    if ``(A + B F, B g)`` is, and the converse holds for almost all F and g (Heymann's lemma).
    """
    A, B = ((_integers(M) % PRIME).astype(np.int64) for M in (A, B))
    rng = np.random.default_rng(0)
    A = (A + B @ rng.integers(PRIME, size=B.T.shape)) % PRIME
    krylov = [B @ rng.integers(PRIME, size=B.shape[1]) % PRIME]
    while len(krylov) < len(A):
        krylov.append(A @ krylov[-1] % PRIME)
    return bool(nmod_mat(np.array(krylov).tolist(), PRIME).rank() == len(A))
