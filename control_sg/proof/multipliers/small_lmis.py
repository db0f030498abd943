"""Solves one tiny LMI for each of many frequencies at once. Nothing here needs to be right.

It is a primal-dual interior-point method. A general solver would take the problems one at a time,
and the checker may call none.
"""

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, inverse, top_eigenvalue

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


def widest_margin(
    F: ComplexArray, G: ComplexArray, X: ComplexArray, to_the_end: bool
) -> tuple[FloatArray, FloatArray, ComplexArray]:
    """Return weights w, a large t with ``F - sum(w G) >= t I``, and the dual matrix of that.

    ``sum(w X)`` stays positive definite. The first axis of F and G runs over the problems, whose
    entries should be of about the size 1. Unless `to_the_end`, a problem is left once t is sure to
    be negative.
    """
    count, terms, n, _ = G.shape
    size, traces = n + X.shape[-1] + 1, np.einsum("qii->q", X).real
    # One block diagonal matrix, ``C - sum(y A)`` with y = (w, t), holds all three conditions.
    C = np.zeros((count, size, size), complex)
    C[:, :n, :n], C[:, -1, -1] = F, 1
    A = np.zeros((count, terms + 1, size, size), complex)
    A[:, :-1, :n, :n], A[:, :-1, n:-1, n:-1], A[:, :-1, -1, -1] = G, -X, traces / LARGEST_TRACE
    A[:, -1, :n, :n] = np.eye(n)
    objective = np.append(-PRICE * traces, 1)
    start = -top_eigenvalue(np.einsum("q,kqij->kij", traces, G) - F) - 1
    y = np.column_stack([np.tile(traces, (count, 1)), start])
    Z = inverse(C - np.einsum("kq,kqij->kij", y, A)) / n
    # What is left of the first residual of the dual equations, and the last step's length.
    residual, length = np.ones(count), np.full(count, 0.5)
    open_ = np.arange(count)
    for _ in range(MAX_STEPS):
        S = C[open_] - np.einsum("kq,kqij->kij", y[open_], A[open_])
        margin, gap = y[open_, -1], np.einsum("kij,kji->k", S, Z[open_]).real
        trace = 1 + y[open_, :-1] @ traces
        wanted = np.maximum(
            np.where(to_the_end & (margin < 0), CLOSE_GAP, 1) * np.abs(margin), LEAST_GAP * trace
        )
        goes_on = (gap + np.where(margin < 0, DOUBT, 1) * residual[open_] > wanted) & (
            margin < AMPLE * trace / X.shape[-1]
        )
        if not len(open_ := open_[goes_on]):
            break
        target = gap[goes_on] / size * np.clip((1 - length[open_]) ** 2, 0.02, 0.5)
        dy, dZ, primal, dual = _step(A[open_], S[goes_on], Z[open_], objective, target)
        reach = GROWTH * (1 + np.abs(y[open_]).max(axis=1))
        primal = np.minimum(primal, reach / (np.abs(dy).max(axis=1) + LEAST_DIVISOR))
        y[open_] += primal[:, None] * dy
        Z[open_] += dual[:, None, None] * dZ
        residual[open_] *= 1 - dual
        length[open_] = np.minimum(primal, dual)
        open_ = open_[length[open_] > 0]
    return y[:, :-1], y[:, -1] / (1 + y[:, :-1] @ traces / X.shape[-1]), Z[:, :n, :n]


def _step(
    A: ComplexArray, S: ComplexArray, Z: ComplexArray, objective: FloatArray, target: FloatArray
) -> tuple[FloatArray, ComplexArray, FloatArray, FloatArray]:
    """Return Newton's changes of y and Z towards ``S Z = target I``, and how far each may go."""
    count, terms, size, _ = A.shape
    root_S, root_Z = _inverse_root(S), _inverse_root(Z)
    S_inverse, flat = root_S @ adjoint(root_S), A.reshape(count, terms, -1).conj()
    products = S_inverse[:, None] @ (A.reshape(count, -1, size) @ Z).reshape(A.shape)
    schur = (flat @ products.reshape(count, terms, -1).mT).real
    schur += (RIDGE * schur + LEAST_DIVISOR) * np.eye(terms)
    right = objective - target[:, None] * (flat @ S_inverse.reshape(count, -1, 1))[..., 0].real
    dy = np.nan_to_num((inverse(schur) @ right[..., None])[..., 0], posinf=0, neginf=0)
    dS = -np.einsum("kq,kqij->kij", dy, A)
    dZ = target[:, None, None] * S_inverse - Z + np.einsum("kq,kqij->kij", dy, products)
    dZ = np.nan_to_num(dZ + adjoint(dZ), posinf=0, neginf=0) / 2
    primal, dual = (
        TO_BOUNDARY / np.maximum(top_eigenvalue(-adjoint(root) @ change @ root), TO_BOUNDARY)
        for root, change in ((root_S, dS), (root_Z, dZ))
    )
    return dy, dZ, primal * dy.any(axis=1), dual


def _inverse_root(matrices: ComplexArray) -> ComplexArray:
    """Return an R with ``R R*`` the inverse; it is not finite unless the matrix is definite."""
    try:
        return adjoint(np.linalg.inv(np.linalg.cholesky(matrices)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
        return vectors / np.sqrt(values)[:, None]
