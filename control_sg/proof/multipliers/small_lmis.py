"""Solves one tiny LMI for each of many frequencies at once. Nothing here needs to be right.

It is a primal-dual interior-point method. A general solver would take the problems one at a time,
and the checker may call none.
"""

from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, inverse, matmul, top_eigenvalue

MAX_STEPS = 30
LARGEST_TRACE = 1e5  # of the multipliers
PRICE = 1e-12  # what each unit of that trace takes from the margin
TO_BOUNDARY = 0.9  # the fraction of the longest step that is taken
#: A problem is solved once the duality gap is below its margin, or where that is negative and is
#: wanted, below a fraction of it. Or the gap is below `LEAST_GAP`, or the margin is `AMPLE`.
CLOSE_GAP, LEAST_GAP, AMPLE = 0.02, 1e-13, 0.03
DOUBT = 1e3  # how far a residual of the dual equations may put their bound off, as a factor
GROWTH = 4.0  # a weight of either sign may have no bound, so a step is limited to this factor
RIDGE = 1e-14  # keeps a weight that changes nothing from making Newton's equations singular


class _Cone(NamedTuple):
    """The condition ``C - sum(y A) > 0``, where y is the weights and then the margin.

    The axes of A run over the problems, the entries of y, and some blocks of one size.
    """

    C: np.ndarray
    A: np.ndarray

    def times(self, y: FloatArray) -> np.ndarray:
        return (y[:, None] @ _flat(self.A)).reshape(self.C.shape)

    def slack(self, y: FloatArray) -> np.ndarray:
        return self.C - self.times(y)


def widest_margin(
    F: ComplexArray, G: ComplexArray, X: ComplexArray, to_the_end: bool
) -> tuple[FloatArray, FloatArray, ComplexArray]:
    """Return weights w, a large t with ``F - sum(w G) >= t I``, and the dual matrix of that.

    ``sum(w X)`` stays positive definite. The first axis of F and G runs over the problems, whose
    entries should be of about the size 1. Unless `to_the_end`, a problem is left once t is sure to
    be negative.
    """
    count, terms, n, _ = G.shape
    if terms == 1 and not to_the_end:
        return *_one_weight(F, G[:, 0]), np.zeros_like(F)
    size, traces = n + X.shape[-1] + 1, np.einsum("qii->q", X).real
    margin_term = np.broadcast_to(np.eye(n), (count, 1, n, n))
    cones = [_Cone(F[:, None], np.concatenate([G, margin_term], axis=1)[:, :, None])]
    cones += _bounds(X, traces, count)
    objective = np.append(-PRICE * traces, 1)
    start = -top_eigenvalue(np.einsum("q,kqij->kij", traces, G) - F) - 1
    y = np.column_stack([np.tile(traces, (count, 1)), start])
    Z = [_inverse(cone.slack(y))[0] / n for cone in cones]
    duals = Z[0][:, 0].copy()
    # What is left of the first residual of the dual equations, and the last step's length.
    residual, length = np.ones(count), np.full(count, 0.5)
    open_ = np.arange(count)
    for _ in range(MAX_STEPS):
        S = [cone.slack(y[open_]) for cone in cones]
        margin = y[open_, -1]
        gap = np.sum([np.einsum("kbij,kbji->k", *pair).real for pair in zip(S, Z, strict=True)], 0)
        trace = 1 + y[open_, :-1] @ traces
        wanted = np.maximum(
            np.where(to_the_end & (margin < 0), CLOSE_GAP, 1) * np.abs(margin), LEAST_GAP * trace
        )
        goes_on = (gap + np.where(margin < 0, DOUBT, 1) * residual[open_] > wanted) & (
            margin < AMPLE * trace / X.shape[-1]
        )
        goes_on &= length[open_] > 0
        if not len(open_ := open_[goes_on]):
            break
        if not goes_on.all():
            cones = [_Cone(cone.C[goes_on], cone.A[goes_on]) for cone in cones]
            S, Z = ([each[goes_on] for each in parts] for parts in (S, Z))
        target = gap[goes_on] / size * np.clip((1 - length[open_]) ** 2, 0.02, 0.5)
        dy, dZ, primal, dual = _step(cones, S, Z, objective, target)
        reach = GROWTH * (1 + np.abs(y[open_]).max(axis=1))
        primal = np.minimum(primal, reach / (np.abs(dy).max(axis=1) + LEAST_DIVISOR))
        y[open_] += primal[:, None] * dy
        Z = [old + dual[:, None, None, None] * new for old, new in zip(Z, dZ, strict=True)]
        duals[open_] = Z[0][:, 0]
        residual[open_] *= 1 - dual
        length[open_] = np.minimum(primal, dual)
    return y[:, :-1], y[:, -1] / (1 + y[:, :-1] @ traces / X.shape[-1]), duals


def _bounds(X: ComplexArray, traces: FloatArray, count: int) -> list[_Cone]:
    """Return the conditions that ``sum(w X)`` is positive, and that its trace is not too large."""
    size = X.shape[-1] + 1
    C, A = np.zeros((size, size)), np.zeros((len(X) + 1, size, size), complex)
    C[-1, -1], A[:-1, :-1, :-1], A[:-1, -1, -1] = 1, -X, traces / LARGEST_TRACE
    # A row with nothing off its diagonal is a scalar inequality, which is far quicker.
    is_coupled = (A * (1 - np.eye(size))).any(axis=(0, 1))
    alone, others = np.flatnonzero(~is_coupled), np.flatnonzero(is_coupled)
    parts = [(C[alone, alone, None, None], A[:, alone, alone, None, None].real)]
    if len(others):
        parts.append((C[None][:, others][..., others], A[:, None][:, :, others][..., others]))
    return [_Cone(*(np.broadcast_to(M, (count, *M.shape)) for M in part)) for part in parts]


def _one_weight(F: ComplexArray, G: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return a weight with about half the greatest margin or more, and its margin.

    The weights that work are an interval, at whose ends ``F - w G`` is singular.
    """
    # F itself may be singular, so the pencil is inverted at a weight that is not real.
    roots = 1j + 1 / np.linalg.eigvals(_finite_or_zero(inverse(F - 1j * G) @ G))
    ends = np.sort(np.pad(np.nan_to_num(roots.real).clip(0, LARGEST_TRACE), ((0, 0), (1, 0))))
    low, high = ends, np.pad(ends[:, 1:], ((0, 0), (0, 1)), constant_values=LARGEST_TRACE)
    weights = np.maximum((low + np.minimum(high, 3 * low + 2)) / 2, LEAST_GAP)
    margins = -top_eigenvalue(weights[..., None, None] * G[:, None] - F[:, None]) / (1 + weights)
    best = np.arange(len(F)), margins.argmax(axis=1)
    return weights[best][:, None], margins[best]


def _step(
    cones: list[_Cone], S: list[Any], Z: list[Any], objective: FloatArray, target: FloatArray
) -> tuple[FloatArray, list[Any], FloatArray, FloatArray]:
    """Return Newton's changes of y and Z towards ``S Z = target I``, and how far each may go."""
    inverses, roots = zip(*map(_inverse, S), strict=True)
    schur, right, products = np.zeros((len(target), len(objective), len(objective))), objective, []
    for cone, S_inverse, dual in zip(cones, inverses, Z, strict=True):
        products.append(_flat(matmul(S_inverse[:, None], matmul(cone.A, dual[:, None]))))
        flat = _flat(cone.A).conj()
        schur += (flat @ products[-1].mT).real
        right = right - target[:, None] * (flat @ _flat(S_inverse[:, None]).mT)[..., 0].real
    schur += (RIDGE * schur + LEAST_DIVISOR) * np.eye(len(objective))
    dy = _finite_or_zero((inverse(schur) @ right[..., None])[..., 0])
    dZ, excesses = [], []
    for cone, S_inverse, root, dual, own in zip(cones, inverses, roots, Z, products, strict=True):
        change = target[:, None, None, None] * S_inverse + (dy[:, None] @ own).reshape(dual.shape)
        dZ.append(_finite_or_zero(change + adjoint(change)) / 2 - dual)
        excesses.append([_excess(root, cone.times(dy)), _excess(_inverse_root(dual), -dZ[-1])])
    primal, dual = TO_BOUNDARY / np.maximum(np.max(excesses, axis=0), TO_BOUNDARY)
    return dy, dZ, np.nan_to_num(primal) * dy.any(axis=1), np.nan_to_num(dual)


def _excess(root: np.ndarray, decrease: np.ndarray) -> FloatArray:
    """Return the greatest ratio of a decrease to the matrices that have this `_inverse_root`."""
    return top_eigenvalue(matmul(adjoint(root), matmul(decrease, root))).max(axis=1)


def _flat(A: np.ndarray) -> np.ndarray:
    return A.reshape(*A.shape[:2], -1)


def _finite_or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses, and their `_inverse_root`."""
    root = _inverse_root(matrices)
    return matmul(root, adjoint(root)), root


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Return an R with ``R R*`` the inverse; it is not finite unless the matrix is definite.

    This is Gram and Schmidt's process on the unit vectors, for all the matrices at once.
    """
    size = matrices.shape[-1]
    R, rest = np.eye(size) + np.zeros_like(matrices), matrices
    for k in range(size):
        pivot = rest[..., :1, :1].real
        ratios = rest[..., :1, 1:] / pivot
        R[..., k + 1 :] -= R[..., k, None] * ratios
        R[..., k, None] /= np.sqrt(pivot)
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * ratios
    return R
