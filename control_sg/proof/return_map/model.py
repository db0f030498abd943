"""A loop with one reset element as matrices, with a channel for each block that is not rational.

Between resets ``x' = A x + B w`` and ``z = C x + D w``. A reset sets x to R x, and occurs only
where the trigger ``e = trigger @ x`` is 0. The first channel of (w, z) is the system's own input
and output. Each other one belongs to an uncertain element, or to the remainder of a delay's Pade
form. On those, the energy of w up to any time is at most that of z.

An element under the sector law is replaced by its twin under the crossing law. The two have the
same resets, but for a first one from a start outside the sector.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import BoolArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.closed_loop import without_inputs
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.pade import Remainder, pade_form
from control_sg.proof.models.resets import ResetElement, may_reset_again, with_other_law
from control_sg.proof.models.uncertain import is_uncertain

MOST_STATES = 32
#: With two integrations after it, a remainder moves neither the trigger nor its rate at once.
MOST_DERIVATIVES = 2


@dataclass(frozen=True)
class ResetModel:
    """The matrices in rationals, the channel of each entry of w and z, and the channels' blocks."""

    A: RationalArray
    B: RationalArray
    C: RationalArray
    D: RationalArray
    R: RationalArray
    trigger: RationalArray
    input_channels: IntArray
    output_channels: IntArray
    blocks: tuple[Any, ...]

    @property
    def is_reset(self) -> BoolArray:
        """Which states a reset involves."""
        moved = identity(len(self.R)) != self.R
        return np.asarray(moved.any(axis=0) | moved.any(axis=1))

    @property
    def trigger_rate(self) -> RationalArray | None:
        """The row that gives e' from x; None if an input acts on e' at once."""
        return None if dot(self.trigger, self.B).any() else dot(self.trigger, self.A)

    def in_frame(self, frame: RationalArray) -> "ResetModel":
        """Return it with ``frame @ x`` as the state."""
        back = rational.inverse(frame)
        A, R = (dot(frame, dot(matrix, back)) for matrix in (self.A, self.R))
        C, trigger = dot(self.C, back), dot(self.trigger, back)
        return replace(self, A=A, B=dot(frame, self.B), C=C, R=R, trigger=trigger)


def reset_model(system: Network, order: int, is_driven: bool) -> ResetModel:
    """Return the model with Pade forms of this order, or raise `Inapplicable`.

    Unless it `is_driven`, the first channel is wired to nothing.
    """
    system.check_algebraic_loops()
    if system.hides_mode:
        raise Inapplicable("A part has an unstable mode that it hides.")
    diagram = (system.diagram() if is_driven else without_inputs(system.diagram())).replaced(
        _opened
    )
    # Each delay reads as many derivatives of its input as that has, whatever the other blocks do.
    opened, blocks = _folded(diagram)
    first_rows = np.cumsum([diagram.shape[0], *(block.shape[1] for block in blocks)])
    counts = iter(
        len(_derivatives(opened, row)) - 1
        for block, row in zip(blocks, first_rows, strict=False)
        if isinstance(block, Delay)
    )
    diagram = diagram.replaced(
        lambda b: pade_form(b, 0, order, next(counts)) if isinstance(b, Delay) else None
    )
    loop, blocks = _folded(diagram)
    _check_trigger(loop)
    outputs, inputs = np.transpose([diagram.shape, *(block.shape[::-1] for block in blocks)])
    input_channels, output_channels = (np.repeat(np.arange(len(n)), n) for n in (inputs, outputs))
    counts = iter([0, *(b.derivatives if isinstance(b, Remainder) else 0 for b in blocks)])
    z = np.vstack(
        [
            _derivatives(loop, row)[count]
            for channel, count in enumerate(counts)
            for row in np.flatnonzero(output_channels == channel)
        ]
    )
    (A, B, *_), (C, D) = loop.flow.exact, np.hsplit(z, [loop.order])
    assert loop.trigger is not None
    trigger = loop.trigger[None, : loop.order]
    R = loop.law[0]
    return ResetModel(A, B, C, D, R, trigger, input_channels, output_channels, (None, *blocks))


def _opened(block: Any) -> BlockDiagram | None:
    if isinstance(block, ResetElement) and block.trigger is None:
        return BlockDiagram.of(with_other_law(block) or block)
    return block.causal_form() if is_uncertain(block) else None


def _folded(diagram: BlockDiagram) -> tuple[ResetElement, list[Any]]:
    """Return the reset element with the rational blocks folded in, and the blocks left open."""
    diagram = diagram.sorted(lambda block: not isinstance(block, ResetElement))
    *blocks, element = (block for block in diagram.blocks if not isinstance(block, LinearBlock))
    are_linear = all(getattr(block, "linear", True) for block in blocks)
    if not (are_linear and isinstance(element, ResetElement) and element.trigger is not None):
        raise Inapplicable("It needs one reset element, which resets only where a signal is zero.")
    if (states := (plant := diagram.realisation(False)).order + element.order) > MOST_STATES:
        raise Inapplicable(
            f"It takes up to {MOST_STATES} states, with those of the delays; got {states}."
        )
    return element.inside(plant), blocks


def _derivatives(loop: ResetElement, output: int) -> list[RationalArray]:
    """Return an output and its first derivatives, as far as they exist, as rows on (x, w)."""
    n, block = loop.order, loop.flow.exact_block
    rows, jump = [block[None, n + output]], loop.law[0] - identity(n)
    while len(rows) <= MOST_DERIVATIVES:
        of_states, of_inputs = np.hsplit(rows[-1], [n])
        if of_inputs.any() or dot(of_states, jump).any():
            break
        rows.append(dot(of_states, block[:n]))
    return rows


def _check_trigger(loop: ResetElement) -> None:
    """Raise `Inapplicable` unless the trigger is continuous, and each zero causes one reset."""
    assert loop.trigger is not None
    of_states, of_inputs = np.split(loop.trigger, [loop.order])
    moved = identity(loop.order) != loop.law[0]
    if of_inputs.any():
        raise Inapplicable(
            "It needs a trigger on which no input, delay or uncertain element acts at once, with "
            "no strictly proper system in between."
        )
    if of_states[moved.any(axis=0) | moved.any(axis=1)].any() or not of_states.any():
        raise Inapplicable("It needs a trigger that the resets do not move.")
    if may_reset_again(loop):
        raise Inapplicable(
            "A reset changes the rate of its trigger, so it may turn the trigger back and "
            "cause another at once. It needs a relative degree of 2 or more from the reset "
            "states to the trigger, a full reset (gamma = 0), or the crossing law with a "
            "dwell time."
        )
