"""A loop with one reset element as matrices, with a channel for each block that is not rational.

Between resets ``x' = A x + B w`` and ``z = C x + D w``. A reset sets x to R x, and occurs only
where the trigger ``e = trigger @ x`` is 0. The first channel of (w, z) is the system's own input
and output. Each other one belongs to the error of an uncertain element, or to the remainder of a
delay's Pade form. On those, the energy of w up to any time is at most that of z.

Such an error is linear and time-invariant, so it may read its input through a filter if the inverse
follows it. That filter may differentiate, provided that z can still be written with x and w alone.
Then the trigger stays smooth, even where a delay or an uncertain element acts on it directly.

With no dwell time, the next reset comes at the first crossing. Until then e keeps its sign, and so
does a chain of lags that e drives and that each reset sets to 0. A last channel may hold that fact:
its z is e and the output of the chain, whose product is never negative. Its w is an input to the
states that are reset, which is 0 in the real loop. It lets the proof take an unstable flow.

An element under the sector law is replaced by its twin under the crossing law. The two have the
same resets, but for a first one from a start outside the sector.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, exact, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, in_series
from control_sg.proof.models.closed_loop import without_inputs
from control_sg.proof.models.elements import require
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.pade import Remainder, pade_form
from control_sg.proof.models.resets import ResetElement, may_reset_again, with_other_law
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio
from control_sg.proof.models.uncertain import UnknownResponse, is_uncertain

MOST_STATES = 32
#: Behind two integrations, an error moves neither the trigger nor its rate at once.
MOST_DERIVATIVES = 2
LAGS = 4  # in the chain; they must delay a sine by about half a period


class Filters(NamedTuple):
    """How the delays and the errors are written, with an entry for each in the order of the blocks.

    Attributes
    ----------
    order : int
        That of the Pade forms.
    derivatives : int array
        The number d of derivatives that each reads of its input.
    corners : (blocks, 2) array
        The a and b of an error's filter ``(s / b + 1)^2 / (s / a + 1)^(2 - d)``. A delay has none.
    lag : float
        The corner of each lag in the chain that keeps the sign of e; 0 if there is no such chain.
    """

    order: int
    derivatives: IntArray
    corners: FloatArray
    lag: float = 0.0


@dataclass(frozen=True)
class ResetModel:
    """The matrices in rationals, and the channel to which each entry of w and of z belongs."""

    A: RationalArray
    B: RationalArray
    C: RationalArray
    D: RationalArray
    R: RationalArray
    trigger: RationalArray
    input_channels: IntArray
    output_channels: IntArray
    has_sign_channel: bool = False

    @property
    def is_reset(self) -> BoolArray:
        """Which states a reset involves."""
        moved = identity(len(self.R)) != self.R
        return np.asarray(moved.any(axis=0) | moved.any(axis=1))

    @property
    def trigger_rate(self) -> RationalArray | None:
        """The row that gives e' from x; None if an input acts on e' at once."""
        return None if dot(self.trigger, self.B).any() else dot(self.trigger, self.A)

    @property
    def output_form(self) -> RationalArray:
        """The form of z in the supply: a sum of squares, but the product on a sign channel."""
        form = identity(len(self.C))
        if self.has_sign_channel:
            form[-2:, -2:] = form[-2:, -2:][::-1] / 2
        return form

    def with_sign_channel(self, lag: float) -> "ResetModel":
        """Return it with the chain of lags that keeps the sign of e."""
        (n, m), own = self.B.shape, identity(len(self.A))[:, self.is_reset]
        x, lags, w, nudge = np.split(identity(n + LAGS + m + own.shape[1]), np.cumsum([n, LAGS, m]))
        e, last = dot(self.trigger, x), self.input_channels[-1] + 1
        rate = dot(self.A, x) + dot(self.B, w) + dot(own, nudge)
        rate = np.vstack([rate, exact(lag) * (np.vstack([e, lags[:-1]]) - lags)])
        z = np.vstack([dot(self.C, x) + dot(self.D, w), e, lags[-1:]])
        (A, B), (C, D) = np.hsplit(rate, [n + LAGS]), np.hsplit(z, [n + LAGS])
        return ResetModel(
            A,
            B,
            C,
            D,
            R=rational.block_diagonal(self.R, 0 * identity(LAGS)),
            trigger=e[:, : n + LAGS],
            input_channels=np.append(self.input_channels, [last] * len(nudge)),
            output_channels=np.append(self.output_channels, [last, last]),
            has_sign_channel=True,
        )

    def in_frame(self, frame: RationalArray) -> "ResetModel":
        """Return it with ``frame @ x`` as the state."""
        back = rational.inverse(frame)
        A, R = (dot(frame, dot(matrix, back)) for matrix in (self.A, self.R))
        C, trigger = dot(self.C, back), dot(self.trigger, back)
        return replace(self, A=A, B=dot(frame, self.B), C=C, R=R, trigger=trigger)


def reset_diagram(system: Network, is_driven: bool) -> BlockDiagram:
    """Return rational blocks, delays and errors, and last the reset element; or `Inapplicable`.

    Unless it `is_driven`, its input and output are wired to nothing.
    """

    def part(block: Any) -> BlockDiagram | None:
        if isinstance(block, ResetElement) and block.trigger is None:
            return BlockDiagram.of(with_other_law(block) or block)
        return block.causal_form() if is_uncertain(block) else None

    system.check_algebraic_loops()
    if system.hides_mode:
        raise Inapplicable("A part has an unstable mode that it hides.")
    diagram = system.diagram() if is_driven else without_inputs(system.diagram())
    diagram = diagram.replaced(part).sorted(lambda block: not isinstance(block, ResetElement))
    *others, element = diagram.blocks
    are_linear = all(isinstance(each, LinearBlock | Delay | UnknownResponse) for each in others)
    if not (are_linear and isinstance(element, ResetElement) and element.trigger is not None):
        raise Inapplicable("It needs one reset element, which resets only where a signal is zero.")
    return diagram


class FilteredLoop:
    """A `reset_diagram` with its filters, and with all rational blocks folded into the element.

    Attributes
    ----------
    derivatives : list of lists
        For each entry of z, the signal that it reads and as many derivatives as that has, as rows
        on (x, w).
    """

    def __init__(self, diagram: BlockDiagram, filters: Filters) -> None:
        choices = zip(filters.derivatives.tolist(), filters.corners.tolist(), strict=True)

        def part(block: Any) -> BlockDiagram | None:
            if isinstance(block, Delay):
                return pade_form(block, 0, filters.order, next(choices)[0])
            return _filtered(block, *next(choices)) if isinstance(block, UnknownResponse) else None

        diagram, self.lag = diagram.replaced(part), filters.lag
        plant, element = diagram.realisation(False), diagram.blocks[-1]
        if (states := plant.order + element.order) > MOST_STATES:
            raise Inapplicable(
                f"It takes up to {MOST_STATES} states, with 2 or more for each delay and each "
                f"uncertain element; got {states}."
            )
        self.loop: ResetElement = element.inside(plant)
        self.remainders = [block for block in diagram.blocks if isinstance(block, Remainder)]
        shapes = np.transpose([diagram.shape, *(block.shape for block in self.remainders)])
        self.output_channels, self.input_channels = (
            np.repeat(np.arange(len(n)), n) for n in shapes
        )
        self.derivatives = [self._derivatives(row) for row in range(len(self.output_channels))]

    def _derivatives(self, output: int) -> list[RationalArray]:
        n, block = self.loop.order, self.loop.flow.exact_block
        rows, jump = [block[None, n + output]], self.loop.law[0] - identity(n)
        while len(rows) <= MOST_DERIVATIVES:
            of_states, of_inputs = np.hsplit(rows[-1], [n])
            if of_inputs.any() or dot(of_states, jump).any():
                break
            rows.append(dot(of_states, block[:n]))
        return rows

    def model(self) -> ResetModel:
        """Return the matrices, or raise `Inapplicable` unless each zero of e causes one reset."""
        loop, reads = self.loop, [(1,), *(block.reads for block in self.remainders)]
        z = [
            sum(exact(factor) * rows[k] for k, factor in enumerate(reads[channel]))
            for channel, rows in zip(self.output_channels, self.derivatives, strict=True)
        ]
        assert loop.trigger is not None
        (A, B, *_), (C, D) = loop.flow.exact, np.hsplit(np.vstack(z), [loop.order])
        trigger, direct = np.hsplit(loop.trigger[None], [loop.order])
        model = ResetModel(
            A, B, C, D, loop.law[0], trigger, self.input_channels, self.output_channels
        )
        if direct.any():
            raise Inapplicable(
                "It needs a trigger that cannot jump, so a strictly proper system must lie between "
                "it and each input."
            )
        if trigger[0, model.is_reset].any() or not (trigger.any() and model.is_reset.any()):
            raise Inapplicable("It needs resets that move some state, but not the trigger.")
        if may_reset_again(loop):
            raise Inapplicable(
                "A reset changes the rate of its trigger, so it may turn the trigger back and "
                "cause another at once. It needs a relative degree of 2 or more from the reset "
                "states to the trigger, a full reset (gamma = 0), or the crossing law with a "
                "dwell time."
            )
        if self.lag and (loop.dwell or not self.lag > 0):
            raise Inapplicable("With a dwell time, it needs the loop with no resets to be stable.")
        return model.with_sign_channel(self.lag) if self.lag else model


def _filtered(error: UnknownResponse, derivatives: int, corners: list[float]) -> BlockDiagram:
    """Return an error as a `Remainder` between its filter and the inverse of that."""
    require(0 <= derivatives <= MOST_DERIVATIVES and min(corners) > 0, "A filter is not stable.")
    low, high = (np.array([Fraction(1), 1 / Fraction(corner)]) for corner in corners)

    def product(factor: Any, count: int) -> tuple[Fraction, ...]:
        return tuple(reduce(np.convolve, [factor] * count, np.array([Fraction(1)])))

    def rational_block(numerator: Any, denominator: Any) -> BlockDiagram:
        data = TransferMatrix(((ratio(numerator, denominator),),), False)
        return BlockDiagram.of(LinearBlock(data, "a filter", 0)).repeated(error.shape[0])

    lags = MOST_DERIVATIVES - derivatives
    middle = BlockDiagram.of(Remainder(product(high, derivatives), error.shape))
    if lags:
        middle = in_series(middle, rational_block(product(high, lags), product(low, lags)))
    return in_series(rational_block(product(low, lags), product(high, MOST_DERIVATIVES)), middle)
