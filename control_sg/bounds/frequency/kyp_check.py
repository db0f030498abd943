"""The check that a matrix P proves a constraint for a state-space model (the KYP lemma).

With ``y = C x + D u``, the supply less the rate of ``x' P x`` is a quadratic form in (x, u). If it
is positive definite, the constraint holds at every frequency; if P is too, over every horizon.
"""

import numpy as np
from scipy.linalg import lapack

from control_sg.arrays import FloatArray
from control_sg.linear.state_space import Realisation
from control_sg.proof_constants import EPS, ROUND_UP, UNDERFLOW


def is_dissipative(model: Realisation, Pi: FloatArray, P: FloatArray, hard: bool) -> bool:
    """Return whether P proves Pi for every square model whose entries round to these."""
    n, m, _ = model.sizes
    if P.shape != (n, n) or Pi.shape != (2, 2) or (P != P.T).any() or Pi[0, 1] != Pi[1, 0]:
        return False
    block = model.block
    supply, gained, lost = _terms(block, Pi, P, model.discrete)
    sizes = sum(_terms(np.abs(block), np.abs(Pi), np.abs(P), model.discrete))
    # The longest chain is two products over the states or one over the outputs, and each of their
    # terms rounds by EPS / 2. The model's own rounding, Pi and the sums take fewer than 10 more.
    # What underflows is multiplied by one more entry of the model or of Pi at most.
    error = (2 * n + m + 10) * EPS * sizes
    error += UNDERFLOW * (1 + np.abs(block).max() + np.abs(Pi).max())
    return _is_definite(supply - gained + lost, error) and (not hard or _is_definite(P, 0 * P))


def _terms(block: FloatArray, Pi: FloatArray, P: FloatArray, discrete: bool) -> list[FloatArray]:
    """Return the supply, and the two forms whose difference is the change of the storage."""
    n, size = len(P), len(block)
    rate, y, u = block[:n], block[n:], np.eye(size - n, size, n)
    cross, old = y.T @ u, np.zeros((size, size))
    supply = Pi[0, 0] * (y.T @ y) + Pi[0, 1] * (cross + cross.T) + Pi[1, 1] * (u.T @ u)
    if discrete:
        old[:n, :n] = P
        return [supply, rate.T @ (P @ rate), old]
    half = np.vstack([P @ rate, 0 * u])
    return [supply, half + half.T, old]


def _is_definite(matrix: FloatArray, error: FloatArray) -> bool:
    """Return whether each symmetric matrix within `error` of this one is positive definite."""
    if not (np.isfinite(matrix).all() and np.all(matrix.diagonal() > UNDERFLOW)):
        return False
    # Powers of two bring the diagonal to between 1/2 and 2, and round nothing.
    units = np.ldexp(1.0, -(np.frexp(matrix.diagonal())[1] // 2))
    scaling, size = np.outer(units, units), len(matrix)
    # The error is at most the diagonal matrix of its row sums (Gershgorin). A Cholesky factor
    # is exact for a matrix that differs by less than (size + 2) EPS times the trace, in norm.
    room = (np.maximum(error, error.T) * scaling).sum(axis=1) * ROUND_UP
    factor, failed = lapack.dpotrf(matrix * scaling - np.diag(room + 2 * size * (size + 2) * EPS))
    return not failed and bool(np.isfinite(factor).all())
