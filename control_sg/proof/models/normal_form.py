"""The normal form: flow pieces and jump pieces under quadratic constraints.

Each piece has a vector ``v`` of its own, usually ``(x, u)`` followed by any unknown inner
signals, and gives every signal as a matrix that acts on ``v``. An equality, such as "the input is
zero", is stated as a row that vanishes.

A form *describes* a system if every trajectory from rest is, at almost every time, in one of
its flows, and makes only its jumps. It may allow more; that makes a bound looser, never wrong.

A proof is about `NormalForm.exact`. For a form that is written in floats, that is those floats. A
class that must multiply to find its form writes it in rationals, and returns `NormalForm.rounded`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray, zero_padded
from control_sg.proof.arithmetic.rational import RationalArray, dot, exact, identity, rounded


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece:
    """A cone of vectors ``v``, and the state that each stands for.

    Attributes
    ----------
    x : (n, d) array
        The state, of which the storage ``x' P x`` is a function.
    rows : (p, d) array or None
        ``rows @ v >= 0`` on the piece.
    forms : tuple of symmetric (d, d) arrays
        ``v' M v >= 0`` on the piece, each with a multiplier of its own. Where a system has one
        flow and no jump, it is enough that the integral from rest to any time is not negative.
    zeros : (q, d) array or None
        ``zeros @ v = 0`` on the piece.
    """

    x: FloatArray
    rows: FloatArray | None = None
    forms: tuple[FloatArray, ...] = ()
    zeros: FloatArray | None = None

    @property
    def size(self) -> int:
        """The length of ``v``."""
        return self.x.shape[1]

    def mapped(self, function: Callable[[Any], Any]) -> Self:
        """Return the piece with a function applied to each of its matrices."""
        changes: dict[str, Any] = {
            name: tuple(map(function, value)) if isinstance(value, tuple) else function(value)
            for name, value in vars(self).items()
            if value is not None
        }
        return replace(self, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Jump(Piece):
    """A piece from which the state may jump, in no time, to ``next @ v``."""

    next: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow(Piece):
    """A piece on which time passes.

    Attributes
    ----------
    next : (n, d) array
        The derivative of the state, or in discrete time the next state.
    u, y : arrays with d columns
        The input and the output.
    twin : (next, y) or None
        Makes this the cross term of two vertices of a polytope: each product of ``next`` or
        ``y`` with itself is taken with the twin's instead. The dissipation inequality is
        quadratic in the weights of the vertices, so it holds on the polytope if it holds for
        each vertex and each pair.
    """

    next: FloatArray
    u: FloatArray
    y: FloatArray
    twin: tuple[FloatArray, FloatArray] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalForm:
    """What the LMIs need to know of a system.

    Attributes
    ----------
    flows, jumps : tuples of pieces
    discrete : bool
        Whether ``Flow.next`` is the next state and not its derivative.
    cells : tuple of Piece
        Cover the states at which a storage must not be negative, for a hard graph or a proof of
        stability. The default is all states.
    typical : Flow or None
        A linear model whose signals are about as large as the system's, where the flows alone
        would mislead. It sets the units of the LMIs, and proves nothing.
    """

    flows: tuple[Flow, ...]
    jumps: tuple[Jump, ...] = ()
    discrete: bool = False
    cells: tuple[Piece, ...] = field(default=())
    typical: Flow | None = None

    def __post_init__(self) -> None:
        if not self.cells and self.nstates:
            object.__setattr__(self, "cells", (Piece(x=np.eye(self.nstates)),))

    @property
    def nstates(self) -> int:
        """The length of the state."""
        return self.flows[0].x.shape[0]

    @property
    def moves(self) -> tuple[Flow | Jump, ...]:
        """The flows, and then the jumps."""
        return (*self.flows, *self.jumps)

    @cached_property
    def exact(self) -> "NormalForm":
        """The form in rationals."""
        return self._mapped(exact)

    def rounded(self) -> "NormalForm":
        """Return a form that is written in rationals as floats, with itself as their `exact`."""
        form = self.exact._mapped(rounded)
        vars(form)["exact"] = self.exact
        return form

    def _mapped(self, function: Callable[[Any], Any]) -> "NormalForm":
        pieces: dict[str, Any] = {
            name: tuple(piece.mapped(function) for piece in getattr(self, name))
            for name in ("flows", "jumps", "cells")
        }
        return replace(self, typical=self.typical and self.typical.mapped(function), **pieces)

    def squared(self) -> "NormalForm":
        """Return the form with zero outputs or idle inputs added until it is square."""
        return replace(self, flows=tuple(_squared(flow) for flow in self.flows))


def linear_flow(
    A: FloatArray,
    B: FloatArray,
    C: FloatArray,
    D: FloatArray,
    *,
    rows: FloatArray | None = None,
    forms: tuple[FloatArray, ...] = (),
) -> Flow:
    """Return the flow of a state-space model, in floats or rationals, with ``v = (x, u)``."""
    (n, m), eye = B.shape, identity if B.dtype == object else np.eye
    return Flow(
        x=eye(n, n + m),
        u=eye(m, n + m, n),
        next=np.hstack([A, B]),
        y=np.hstack([C, D]),
        rows=rows,
        forms=forms,
    )


def _squared(flow: Flow) -> Flow:
    size, eye = max(len(flow.u), len(flow.y)), identity if flow.u.dtype == object else np.eye
    if len(flow.u) == len(flow.y):
        return flow
    wide = flow.size + size - len(flow.u)
    flow = flow.mapped(lambda matrix: zero_padded(matrix, columns=wide))
    return replace(
        flow,
        u=np.vstack([flow.u, eye(wide)[wide - size + len(flow.u) :]]),
        y=zero_padded(flow.y, size),
        forms=tuple(map(zero_padded, flow.forms)),
        twin=flow.twin and (flow.twin[0], zero_padded(flow.twin[1], size)),
    )


AnyPiece = TypeVar("AnyPiece", bound=Piece)


def substituted(piece: AnyPiece, T: RationalArray) -> AnyPiece:
    """Return a piece in rationals in the vector v', where ``v = T @ v'``."""
    piece = piece.mapped(lambda matrix: dot(matrix, T))
    return replace(piece, forms=tuple(dot(T.T, M) for M in piece.forms)) if piece.forms else piece
