"""A reset model in floats, in coordinates and with weights of the channels that suit a solver."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, exact, identity, rounded
from control_sg.proof.models.network import Network
from control_sg.proof.models.transfer_matrix import LEAST_DAMPING, is_clear_of_boundary
from control_sg.proof.return_map.model import Filters, ResetModel
from control_sg.search.return_map.base_response import BaseResponse

#: The relative room in the inequalities for X and for W, which must cover their rounding.
ROOM = 1e-5
NEWTON_STEPS, CONVERGED = 30, 1e-8


class CompletedSquare(NamedTuple):
    """The supply as a form of (x, w), the witnesses X, v and W, and the flow with v = 0."""

    scales: FloatArray
    sign_weight: float
    supply: FloatArray
    X: FloatArray
    deviation: FloatArray
    W: FloatArray
    A: FloatArray


class ScaledResetModel:
    """The coordinates are the states that a reset involves, then e, the rest of e', and others.

    Attributes
    ----------
    reset, near_zero : int
        How many coordinates a reset involves, and how many those are with e and any e'.
    """

    def __init__(self, system: Network, filters: Filters, base: BaseResponse) -> None:
        self.system, self.filters, self.base, model = system, filters, base, base.model
        #: About the gain of the system's own channel. No proof without a sign channel has less.
        self.base_gain = float(base.gains[0, 0])
        self.frame, self.near_zero = _frame(model, base.metric(2 * self.base_gain or 1))
        self.reset, self.exact = int(model.is_reset.sum()), model.in_frame(self.frame)
        self.A, self.B, self.C, self.D, self.R = (rounded(getattr(self.exact, M)) for M in "ABCDR")

    def completed_square(self, gain: float) -> CompletedSquare | None:
        """Solve the Riccati equation of the loop with no resets; None if its gain is too great."""
        gain = gain if gain < np.inf else 1.0
        A, n, model, scales = self.A, len(self.A), self.exact, self.base.scales(gain)[:-1]
        B = self.B / scales[model.input_channels]
        of_outputs = (scales * self.base.output_factors(gain)[:-1])[model.output_channels, None]
        form = rounded(model.output_form)
        C, D = of_outputs * self.C, of_outputs * self.D / scales[model.input_channels]
        poles = np.linalg.eigvals(A)
        room = ROOM * np.maximum(np.abs(poles.real), ROOM * np.abs(poles)).min()
        direct = (1 - ROOM) * np.eye(D.shape[1]) - D.T @ D
        if (solved := _riccati(A, B, C.T @ form @ C + room * np.eye(n), direct, D.T @ C)) is None:
            return None
        (X, feedback), root = solved, np.linalg.cholesky(direct).T
        closed, driven = A + B @ feedback, B @ np.linalg.inv(root)
        W = linalg.solve_continuous_lyapunov(closed, -driven @ driven.T - room * np.eye(n))
        w = np.hstack([0 * B.T, np.diag(scales[model.input_channels])])
        z = C @ np.eye(n, w.shape[1]) + D @ w
        deviation = root @ (w - feedback @ np.eye(n, w.shape[1]))
        return CompletedSquare(
            scales,
            float(of_outputs[-1, 0]),
            w.T @ w - z.T @ form @ z,
            X,
            deviation,
            (W + W.T) / 2,
            closed,
        )


def _riccati(
    A: FloatArray, B: FloatArray, Q: FloatArray, direct: FloatArray, cross: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return the stabilising X with ``A' X + X A + Q + K' direct K = 0``, and that K; None if none.

    Here ``direct K = B' X + cross``. Newton's method stays accurate where the modes
    are too far apart for the usual method by eigenvectors.
    """
    if np.linalg.eigvalsh(direct)[0] <= 0:
        return None
    X, is_close = 0 * A, False
    first = A + B @ np.linalg.solve(direct, cross)
    T, vectors, count = linalg.schur(first.T, sort=lambda x, y: x > -LEAST_DAMPING * np.hypot(x, y))
    if count:
        # The first feedback must stabilise, so it mirrors those modes, from a little further right.
        modes, T = vectors[:, :count], T[:count, :count]
        T = T + 0.1 * np.abs(np.linalg.eigvals(T)).max() * np.eye(count)
        drive = modes.T @ B @ np.linalg.solve(direct, B.T @ modes)
        X = -modes @ np.linalg.pinv(linalg.solve_continuous_lyapunov(T.T, drive)) @ modes.T
    for _ in range(NEWTON_STEPS):
        feedback: FloatArray = np.linalg.solve(direct, B.T @ X + cross).astype(float)
        closed = A + B @ feedback
        if not is_clear_of_boundary(np.linalg.eigvals(closed).astype(complex), discrete=False):
            return None
        if is_close:
            return X, feedback
        residual = A.T @ X + X @ A + Q + feedback.T @ direct @ feedback
        change = linalg.solve_continuous_lyapunov(closed.T, -residual)
        X = X + (change + change.T) / 2
        is_close = bool(np.linalg.norm(change) < CONVERGED * np.linalg.norm(X))
    return None


def _frame(model: ResetModel, metric: FloatArray) -> tuple[RationalArray, int]:
    """Return coordinates near to a metric, and how many stay near 0 between two close resets."""
    is_reset = model.is_reset
    rate = model.trigger_rate
    first = np.vstack([model.trigger, *([] if rate is None else [rate])])[:, ~is_reset]
    first = first[: len(rational.echelon(first)[1])]
    root = np.linalg.qr(metric[:, ~is_reset], mode="r")
    turned = linalg.solve_triangular(root, rounded(first).T, trans="T")
    Q, upper = np.linalg.qr(turned, mode="complete")
    leading = dot(exact(np.tril(np.linalg.inv(upper[: len(first)].T))), first)
    others = np.vstack([leading, exact(Q[:, len(first) :].T @ root)])
    states, sizes = identity(len(metric)), np.linalg.norm(metric[:, is_reset], axis=0)
    frame = np.vstack([exact(sizes)[:, None] * states[is_reset], dot(others, states[~is_reset])])
    return frame, len(sizes) + len(first)
