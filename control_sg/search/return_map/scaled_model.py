"""A reset model in floats, in coordinates and with weights of the channels that suit a solver."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, FloatArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, exact, identity, rounded
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.network import Network
from control_sg.proof.models.pade import Remainder
from control_sg.proof.models.state_space import balancing
from control_sg.proof.models.transfer_matrix import is_clear_of_boundary
from control_sg.proof.return_map.model import ResetModel, reset_model

FREQUENCIES = 60
#: The relative room in the inequalities for X and for W, which must cover their rounding.
RICCATI_ROOM, GRAMIAN_ROOM = 1e-6, 1e-7
UNSTABLE_BASE = "It needs the loop with no resets to be stable."


class CompletedSquare(NamedTuple):
    """The supply as a form of (x, w), the witnesses X, v and W, and the flow with v = 0."""

    scales: FloatArray
    supply: FloatArray
    X: FloatArray
    deviation: FloatArray
    W: FloatArray
    A: FloatArray


class ScaledModel:
    """The coordinates are the states that a reset involves, then e, the rest of e', and others.

    Attributes
    ----------
    reset, near_zero : int
        How many coordinates a reset involves, and how many those are with e and any e'.
    """

    def __init__(self, system: Network, order: int, is_driven: bool) -> None:
        model = reset_model(system, order, is_driven)
        self.system, self.order = system, order
        self.frame, self.near_zero = _frame(model)
        self.reset, self.exact = int(model.is_reset.sum()), model.in_frame(self.frame)
        self.A, self.B, self.C, self.D, self.R = (rounded(getattr(self.exact, M)) for M in "ABCDR")

    @cached_property
    def base_gains(self) -> FloatArray:
        """The gains between the channels with no resets, on a grid: from channel j in column j."""
        poles, model = np.linalg.eigvals(self.A), self.exact
        grid = np.geomspace(np.abs(poles).min() / 3, 3 * np.abs(poles).max(), FREQUENCIES)
        s = 1j * np.concatenate([[0], grid, poles.imag[poles.imag > 0]])[:, None, None]
        response = self.C @ np.linalg.solve(s * np.eye(len(poles)) - self.A, self.B) + self.D
        channels = np.arange(model.input_channels.max() + 1)
        rows, columns = (
            channels[:, None] == model.output_channels,
            model.input_channels[:, None] == channels,
        )
        return np.sqrt((rows @ np.abs(response) ** 2 @ columns).max(axis=0))

    @property
    def remainder_gain(self) -> float:
        """The greatest gain with no resets around the remainder of a delay; 0 if there is none."""
        is_remainder = [isinstance(block, Remainder) for block in self.exact.blocks]
        return float(np.diag(self.base_gains)[is_remainder].max(initial=0))

    def scales(self, gain: float) -> FloatArray:
        """Return the weights of the channels that make the greatest loop gain about least."""
        gains = self.base_gains / np.where(np.arange(len(self.base_gains)), 1, gain)[:, None]
        units = balancing(gains)
        gains = gains * units / units[:, None] + 1e-9
        right, left = (
            np.abs(V[:, w.real.argmax()]) for w, V in map(np.linalg.eig, (gains, gains.T))
        )
        return np.sqrt(left / right) / units

    def completed_square(self, gain: float) -> CompletedSquare | None:
        """Solve the Riccati equation of the loop with no resets; None if its gain is too great."""
        gain = gain if gain < np.inf else 1.0
        A, n, model, scales = self.A, len(self.A), self.exact, self.scales(gain)
        B = self.B / scales[model.input_channels]
        of_outputs = np.append(scales[0] / gain, scales[1:])[model.output_channels, None]
        C, D = of_outputs * self.C, of_outputs * self.D / scales[model.input_channels]
        # A common factor of the weights gives the two Gramians one size, so that P is near I.
        seen, reached = (np.linalg.norm(_gramian(*pair), 2) for pair in ((A.T, C.T), (A, B)))
        factor = (reached / seen) ** 0.25 if seen and reached else 1.0
        B, C, scales = B / factor, C * factor, scales * factor
        slowest = -np.linalg.eigvals(A).real.max()
        room = slowest * (RICCATI_ROOM * seen * factor**2 or 1)
        direct = (1 - RICCATI_ROOM) * np.eye(D.shape[1]) - D.T @ D
        try:
            root = np.linalg.cholesky(direct).T
            X = linalg.solve_continuous_are(A, B, C.T @ C + room * np.eye(n), -direct, s=C.T @ D)
            np.linalg.cholesky(X)
        except (np.linalg.LinAlgError, ValueError):
            return None
        feedback = np.linalg.solve(direct, B.T @ X + D.T @ C)
        closed, driven = A + B @ feedback, B @ np.linalg.inv(root)
        if not is_clear_of_boundary(np.linalg.eigvals(closed).astype(complex), discrete=False):
            return None
        W = _gramian(closed, driven)
        W = W + GRAMIAN_ROOM * slowest * np.linalg.norm(W, 2) * _gramian(closed, np.eye(n))
        w = np.hstack([0 * B.T, np.diag(scales[model.input_channels])])
        z = C @ np.eye(n, w.shape[1]) + D @ w
        deviation = root @ (w - feedback @ np.eye(n, w.shape[1]))
        return CompletedSquare(scales, w.T @ w - z.T @ z, X, deviation, W, closed)


def _gramian(A: FloatArray, B: FloatArray) -> FloatArray:
    W = linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return (W + W.T) / 2


def _frame(model: ResetModel) -> tuple[RationalArray, int]:
    """Return coordinates in which a Lyapunov function of the flow is near to ``|x|^2``."""
    A, is_reset = rounded(model.A), model.is_reset
    units = balancing(A)
    A = A * units / units[:, None]
    if not is_clear_of_boundary(np.linalg.eigvals(A).astype(complex), discrete=False):
        raise Inapplicable(UNSTABLE_BASE)
    try:
        metric = np.linalg.cholesky(_gramian(A.T, np.eye(len(A)))).T / units
    except np.linalg.LinAlgError:
        raise Inapplicable("The loop with no resets is not proved stable.") from None
    rate = model.trigger_rate
    first = np.vstack([model.trigger, *([] if rate is None else [rate])])[:, ~is_reset]
    first = first[: len(rational.echelon(first)[1])]
    root = np.linalg.qr(metric[:, ~is_reset], mode="r")
    turned = linalg.solve_triangular(root, rounded(first).T, trans="T")
    Q, upper = np.linalg.qr(turned, mode="complete")
    leading = dot(exact(np.tril(np.linalg.inv(upper[: len(first)].T))), first)
    others = np.vstack([leading, exact(Q[:, len(first) :].T @ root)])
    states, sizes = identity(len(A)), np.linalg.norm(metric[:, is_reset], axis=0) + LEAST_DIVISOR
    frame = np.vstack([exact(sizes)[:, None] * states[is_reset], dot(others, states[~is_reset])])
    return frame, len(sizes) + len(first)
