"""Linear algebra on stacks of matrices, one for each frequency; quick where they are tiny."""

from contextlib import suppress
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray


def matmul(left: Any, right: Any) -> Any:
    """Return the products of two stacks of matrices, without BLAS's overhead if they are tiny."""
    size = left.shape[-1]
    if size > 3:
        return left @ right
    total = left[..., :1] * right[..., :1, :]
    for i in range(1, size):
        total += left[..., i : i + 1] * right[..., i : i + 1, :]
    return total


def adjoint(matrices: Any) -> ComplexArray:
    """Return the conjugate transposes."""
    return matrices.conj().swapaxes(-1, -2)


def inverse(matrices: Any) -> Any:
    """Return approximate inverses, which are not finite for singular matrices."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(matrices).all():
            return np.linalg.inv(matrices)
    regular = np.abs(np.linalg.slogdet(np.nan_to_num(matrices)).sign) > 0
    regular &= np.isfinite(matrices).all(axis=(1, 2))
    result = np.full_like(matrices, np.nan)
    result[regular] = np.linalg.inv(matrices[regular])
    return result


def frobenius(matrices: Any) -> FloatArray:
    """Return the Frobenius norms, which bound the gains."""
    if matrices.shape[-2:] == (1, 1):
        return np.abs(matrices[..., 0, 0])
    return np.linalg.norm(matrices, axis=(-2, -1))


def top_eigenvalue(hermitian: ComplexArray) -> FloatArray:
    """Return the largest eigenvalues, or infinity where a matrix is not finite."""
    if hermitian.shape[-1] == 1:
        return hermitian[..., 0, 0].real
    if hermitian.shape[-1] == 2:
        first, second = hermitian[..., 0, 0].real, hermitian[..., 1, 1].real
        return (first + second) / 2 + np.hypot((first - second) / 2, np.abs(hermitian[..., 0, 1]))
    finite = np.isfinite(hermitian).all(axis=(-2, -1))
    result = np.full(finite.shape, np.inf)
    result[finite] = np.linalg.eigvalsh(hermitian[finite])[..., -1]
    return result


def gain(matrices: Any) -> FloatArray:
    """Return the largest singular values, or infinity where a matrix is not finite."""
    if min(matrices.shape[-2:]) <= 1:
        return np.nan_to_num(frobenius(matrices), nan=np.inf, posinf=np.inf)
    squares = top_eigenvalue(matmul(adjoint(matrices), matrices))
    return np.nan_to_num(np.sqrt(np.abs(squares)), nan=np.inf, posinf=np.inf)


def is_positive_definite(
    matrices: FloatArray, errors: FloatArray, weights: FloatArray
) -> BoolArray:
    """Return, along the first axis, whether all symmetric matrices within the errors are definite.

    By Gershgorin's theorem, a symmetric error with entries of at most E is below the diagonal
    matrix ``(E w) / w``, for any positive weights w. What is left must have a Cholesky factor. The
    errors must also cover the rounding of that factorisation: at size d, it is exact for a matrix
    that is off by at most ``d (d + 2) EPS / 2`` times its diagonal (Higham, Accuracy and Stability
    of Numerical Algorithms, section 10.1).
    """
    if not np.all(weights > 0):
        return np.zeros(len(matrices), bool)
    lowered = (errors @ weights[..., None]) / weights[..., None]
    return _has_cholesky_factors(matrices - lowered * np.eye(matrices.shape[-1]))


def _has_cholesky_factors(matrices: FloatArray) -> BoolArray:
    try:
        return np.isfinite(np.linalg.cholesky(matrices)).all(axis=tuple(range(1, matrices.ndim)))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.zeros(1, bool)
        return np.concatenate([_has_cholesky_factors(each[None]) for each in matrices])
