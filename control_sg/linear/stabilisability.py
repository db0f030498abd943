"""Proofs that a pair (A, B) is stabilisable: Kalman's rank test, or an LQR gain."""

import warnings
from typing import Any

import numpy as np
from flint import nmod_mat
from scipy import linalg

from control_sg.arrays import FloatArray
from control_sg.linear import polynomials as poly
from control_sg.linear.modal_form import is_proved_stable
from control_sg.linear.transfer_matrix import boundary_distance
from control_sg.proof_constants import EPS

#: A prime below 2^24, so that a sum of 2^15 products of residues fits a 64-bit integer.
PRIME = 16_777_213
#: Poles nearer to the boundary than such a share of the size of A are moved.
NEAR_BOUNDARY = (1e-7, 1e-3)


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


def has_stabilising_gain(A: FloatArray, B: FloatArray, discrete: bool) -> bool:
    """Return whether some ``A + B F`` is proved stable, for all entries that round to these."""
    for share in NEAR_BOUNDARY:
        try:
            with warnings.catch_warnings(action="ignore"):
                F = lqr_gain(A, B, discrete, share)
        except (np.linalg.LinAlgError, ValueError):
            continue
        # One rounding of the data, one for each term of the product, and one for the sum.
        uncertainty = (len(F) + 2) * EPS * (np.abs(A) + np.abs(B) @ np.abs(F))
        if is_proved_stable(A + B @ F, uncertainty, discrete):
            return True
    return False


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
