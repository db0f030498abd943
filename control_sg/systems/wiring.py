"""Series, parallel and feedback connections of a linear system and a hybrid one, in rationals.

Each is the same linear fractional transformation, with other weights of 0, 1 or -1; see `Wiring`.
"""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray
from control_sg.linear.block_diagram import BlockDiagram, connect, diagram_of
from control_sg.linear.state_space import Realisation
from control_sg.proof_constants import EPS
from control_sg.rational import ZERO, RationalArray, determinant, dot, identity, inverse, rounded
from control_sg.system_interface import TimeBase, shared_time_base
from control_sg.systems.linear_arguments import LinearPart, exact_part


@dataclass(frozen=True)
class Wiring:
    """A linear system G and a hybrid system H, joined to take ``r`` and give ``y``.

    Attributes
    ----------
    linear : LinearPart
        G, exactly.
    into_G : (int, int)
        The weights of ``r`` and of H's output in G's input.
    into_H : (int, int)
        The weights of ``r`` and of G's output in H's input.
    out : (int, int)
        The weights of G's output and H's output in ``y``.
    """

    linear: LinearPart
    into_G: tuple[int, int]
    into_H: tuple[int, int]
    out: tuple[int, int]
    dt: TimeBase = None

    @property
    def G(self) -> Realisation:
        """The matrices of G."""
        return self.linear.parts

    @property
    def through(self) -> bool:
        """Whether G has a direct feedthrough from H's output to H's input."""
        return bool(self.into_G[1] and self.into_H[1] and self.G.D.any())

    @property
    def needs(self) -> tuple[int, int]:
        """The numbers of outputs and inputs that H must have, 0 where any will do."""
        p, m = self.G.shape
        if not self.into_G[1] and not self.into_H[1]:
            return p, m
        return m if self.into_G[1] else 0, p if self.into_H[1] else 0

    def close(self, H: Realisation, inner: int = 0) -> tuple[Realisation, FloatArray]:
        """Do as `close_exactly` does, but return a `Realisation` and the map in floats."""
        joined, signals = self.close_exactly(H, inner)
        return joined.parts, rounded(signals)

    def close_exactly(self, H: Realisation, inner: int = 0) -> tuple[LinearPart, RationalArray]:
        """Return the joined system, and the map from its ``(x, r)`` to H's ``(x, u)``.

        H's states come first. Its last ``inner`` inputs and outputs stay open, and stay last.
        """
        (A, B, C, D), (*_, H_C, H_D), (n, m, p) = self.G.exact, H.exact, H.sizes
        m, p, k = m - inner, p - inner, len(A)
        ends = np.cumsum([n, k, m if self.into_H[0] else D.shape[1], inner])
        x, _, r, w = np.split(identity(ends[-1]), ends[:-1])
        # What G's own state adds to its rate and to its output.
        free = np.full((k + len(D), ends[-1]), ZERO)
        free[:, n : n + k] = np.vstack([A, C])

        def output_of_G(yH: RationalArray) -> RationalArray:
            return free[k:] + dot(D, _mix(self.into_G, r, yH))

        u = _mix(self.into_H, r, output_of_G(dot(H_C[:p], x) + dot(H_D[:p, m:], w)))
        if self.through:
            u = _solve_loop(self.into_G[1] * self.into_H[1] * dot(D, H_D[:p, :m]), u)
        signals = np.vstack([x, u, w])
        flow, yH, z = np.split(dot(H.exact_block, signals), [n, n + p])
        flow_of_G = free[:k] + dot(B, _mix(self.into_G, r, yH))
        block = np.vstack([flow, flow_of_G, _mix(self.out, output_of_G(yH), yH), z])
        return LinearPart(Realisation.split(block, n + k, bool(self.dt)), self.dt), signals


def wire(H: Any, other: Any, kind: str, sign: int = -1) -> Wiring:
    """Return the wiring of ``kind``, in which ``other`` stands for G, having checked its fit."""
    linear = exact_part(other, "The linear system", H.dt)
    G, dt = linear.parts, shared_time_base(H.dt, linear.dt, "The linear system")
    into_G, into_H, out = _weights(kind, sign)
    wiring = Wiring(linear, into_G, into_H, out, dt)
    shape = H.shape or (max(wiring.needs),) * 2
    if G.D.shape == (1, 1) and not all(out):
        each = G.repeated(shape[1] if kind == "H * G" else shape[0])
        wiring = replace(wiring, linear=replace(linear, parts=each))
    elif G.block.size == 1 and not G.D.any():
        # The number 0 fits a sum of any size.
        wiring = replace(wiring, linear=LinearPart(Realisation.static(np.zeros(shape)), None))
    if any(need and need != size for need, size in zip(wiring.needs, shape, strict=True)):
        raise _misfit(kind, H.name, shape, G.shape, is_number=G.block.size == 1)
    return wiring


def joined_diagram(H: Any, G: Any, kind: str, sign: int = -1) -> BlockDiagram:
    """Return the block diagram of ``kind`` for two models, of which G may be nonlinear too."""
    into_G, into_H, out = _weights(kind, sign)
    # Of the sizes (outputs, inputs) of one system, this is the one that the other must match.
    side = int(kind == "G * H")
    first = diagram_of(H, G.shape[side] if G.shape else 1)
    second = diagram_of(G, first.shape[1 - side] if G.shape is None and not G.linear else 1)
    if second.shape == (1, 1) and G.linear and not all(out):
        second = second.repeated(first.shape[int(kind == "H * G")])
    elif second.shape == (1, 1) and not (second.blocks or second.wiring.any()):
        second = BlockDiagram.gain(np.zeros(first.shape))
    (p, m), (q, k) = first.shape, second.shape
    count = m if into_H[0] else k
    from_H, from_G, r = np.split(np.eye(p + q + count), [p, p + q])
    terms = ((into_H, r, from_G), (into_G, r, from_H), (out, from_G, from_H))
    for (weights, *signals), size in zip(terms, (m, k, p if out[1] else q), strict=True):
        if any(weight and len(x) != size for weight, x in zip(weights, signals, strict=True)):
            raise _misfit(kind, H.name, first.shape, second.shape, is_number=not second.blocks)
    return connect([first, second], np.vstack([_mix(*term) for term in terms]))


def _weights(kind: str, sign: int) -> tuple[tuple[int, int], ...]:
    return {
        "G * H": ((0, 1), (1, 0), (1, 0)),
        "H * G": ((1, 0), (0, 1), (0, 1)),
        "H + G": ((1, 0), (1, 0), (1, 1)),
        "H - G": ((1, 0), (1, 0), (-1, 1)),
        "feedback(H, G)": ((0, 1), (1, sign), (0, 1)),
        "feedback(G, H)": ((1, sign), (0, 1), (1, 0)),
    }[kind]


def _misfit(kind: str, name: str, H: Any, G: Any, is_number: bool) -> ct.ControlDimension:
    hint = " To add k to each channel, add k * np.eye(n)." * is_number
    return ct.ControlDimension(
        f"The sizes do not fit in {kind}: H ({name}) has {H[1]} input(s) and {H[0]} output(s), "
        f"and G has {G[1]} input(s) and {G[0]} output(s).{hint}"
    )


def _mix(weights: tuple[int, int], first: RationalArray, second: RationalArray) -> RationalArray:
    terms = [k * signal for k, signal in zip(weights, (first, second), strict=True) if k]
    return sum(terms[1:], terms[0])


def _solve_loop(loop: RationalArray, drive: RationalArray) -> RationalArray:
    """Return the u for which ``u = loop @ u + drive``."""
    direct = identity(len(loop)) - loop
    least = np.abs(np.linalg.eigvals(rounded(direct))).min()
    if least < np.sqrt(EPS) or not determinant(direct):
        raise algebraic_loop("the feedthrough around it is 1, so it has no unique solution")
    return dot(inverse(direct), drive)


def algebraic_loop(cause: str) -> ValueError:
    """Return the error for a loop that cannot be closed exactly."""
    return ValueError(
        f"The feedback forms an algebraic loop: {cause}. Put a strictly proper filter in the "
        "loop, or give its two sides to sg_feedback_margin."
    )
