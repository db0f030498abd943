"""How a linear system is connected around each linear part of a hybrid one."""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import EPS, FloatArray, frozen
from control_sg.systems.matrices import Matrices, TimeBase, linear_part, shared_time_base


@dataclass(frozen=True)
class Wiring:
    """A linear system G and a hybrid system H, joined to take ``r`` and give ``y``.

    Attributes
    ----------
    G : Matrices
    into_G : (float, float)
        The weights of ``r`` and of H's output in G's input.
    into_H : (float, float)
        The weights of ``r`` and of G's output in H's input.
    out : (float, float)
        The weights of G's output and H's output in ``y``.
    """

    G: Matrices
    into_G: tuple[float, float]
    into_H: tuple[float, float]
    out: tuple[float, float]
    dt: TimeBase = None

    @property
    def through(self) -> bool:
        """Whether H's output reaches its input in no time."""
        return bool(self.into_G[1] and self.into_H[1] and self.G.D.any())

    @property
    def needs(self) -> tuple[int, int]:
        """The numbers of outputs and inputs that H must have, 0 where any will do."""
        p, m = self.G.D.shape
        if not self.into_G[1] and not self.into_H[1]:
            return p, m
        return m if self.into_G[1] else 0, p if self.into_H[1] else 0

    def close(self, H: Matrices, inner: int = 0) -> tuple[Matrices, FloatArray]:
        """Return the joined system, and the map from its ``(x, r)`` to H's ``(x, u)``.

        H's states come first. Its last ``inner`` inputs and outputs stay open, and stay last.
        """
        G, (n, m, p) = self.G, H.sizes
        m, p = m - inner, p - inner
        ends = np.cumsum([n, len(G.A), m if self.into_H[0] else G.D.shape[1], inner])
        x, xG, r, w = np.split(np.eye(ends[-1]), ends[:-1])

        def output_of_G(yH: FloatArray) -> FloatArray:
            return G.C @ xG + G.D @ _mix(self.into_G, r, yH)

        u = _mix(self.into_H, r, output_of_G(H.C[:p] @ x + H.D[:p, m:] @ w))
        if self.through:
            u = _solve_loop(self.into_G[1] * self.into_H[1] * G.D @ H.D[:p, :m], u)
        signals = np.vstack([x, u, w])
        flow, yH, z = np.split(H.block @ signals, [n, n + p])
        flow_of_G = G.A @ xG + G.B @ _mix(self.into_G, r, yH)
        block = np.vstack([flow, flow_of_G, _mix(self.out, output_of_G(yH), yH), z])
        return Matrices.split(block, n + len(G.A)), signals


def wire(H: Any, other: Any, kind: str, sign: float = -1.0) -> Wiring:
    """Return the wiring of ``kind``, in which ``other`` stands for G, having checked its fit."""
    G, dt = linear_part(other, "The linear system")
    into_G, into_H, out = {
        "G * H": ((0, 1), (1, 0), (1, 0)),
        "H * G": ((1, 0), (0, 1), (0, 1)),
        "H + G": ((1, 0), (1, 0), (1, 1)),
        "feedback(H, G)": ((0, 1), (1, sign), (0, 1)),
        "feedback(G, H)": ((1, sign), (0, 1), (1, 0)),
    }[kind]
    wiring = Wiring(G, into_G, into_H, out, shared_time_base(H.dt, dt, "The linear system"))
    shape = H.shape or (max(wiring.needs),) * 2
    if G.D.shape == (1, 1) and (kind != "H + G" or not G.block.any()):
        wiring = replace(wiring, G=_repeated(G, shape, kind))
    if any(need and need != size for need, size in zip(wiring.needs, shape, strict=True)):
        hint = " To add k to each channel, add k * np.eye(n)." if G.block.size == 1 else ""
        raise ct.ControlDimension(
            f"The sizes do not fit in {kind}: H ({H.name}) has {shape[1]} input(s) and {shape[0]} "
            f"output(s), and G has {G.D.shape[1]} input(s) and {len(G.D)} output(s).{hint}"
        )
    return wiring


def _repeated(G: Matrices, shape: tuple[int, int], kind: str) -> Matrices:
    """Return a copy of a scalar system for each channel."""
    if kind == "H + G":
        return Matrices.split(np.zeros(shape), 0)
    channels = np.eye(shape[1] if kind == "H * G" else shape[0])
    return Matrices(*(frozen(np.kron(channels, part)) for part in G))


def _mix(weights: tuple[float, float], first: FloatArray, second: FloatArray) -> FloatArray:
    terms = [k * signal for k, signal in zip(weights, (first, second), strict=True) if k]
    return sum(terms[1:], terms[0])


def _solve_loop(loop: FloatArray, drive: FloatArray) -> FloatArray:
    """Return the u for which ``u = loop @ u + drive``."""
    if np.abs(1 - np.linalg.eigvals(loop)).min() < np.sqrt(EPS):
        raise algebraic_loop("the feedthrough around it is 1, so it has no unique solution")
    return frozen(np.linalg.solve(np.eye(len(loop)) - loop, drive))


def algebraic_loop(cause: str) -> ValueError:
    """Return the error for a loop that cannot be closed exactly."""
    return ValueError(
        f"The feedback forms an algebraic loop: {cause}. Put a strictly proper filter in the "
        "loop, or give its two sides to sg_feedback_margin."
    )
