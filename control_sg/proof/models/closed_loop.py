"""The loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)``, closed into one block diagram.

Each proof about a loop is a proof about a system that is derived here from that diagram. So it does
not matter where the loop was cut into H1 and H2.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import ReadOnly
from control_sg.proof.arithmetic.rational import exact
from control_sg.proof.models.block_diagram import (
    BlockDiagram,
    Choice,
    Delay,
    Ports,
    connect,
    delay_form_of,
    in_series,
    linear_diagram,
)
from control_sg.proof.models.elements import is_element, require
from control_sg.proof.models.linear import DelayForm, LinearBlock, TimeBase, shared_time_base
from control_sg.proof.models.network import Network
from control_sg.proof.models.resets import ResetElement, may_reset_again, with_other_law
from control_sg.proof.models.switching import PolytopeElement
from control_sg.proof.models.transfer_matrix import TransferMatrix
from control_sg.proof.models.uncertain import GainElement, UncertainElement, check_period

#: In discrete time, delays of up to this many samples in all are written as states.
SHORT_DELAY = 20
#: From this many channels of sectors on, one LMI is far quicker than graphs or multipliers.
SEVERAL_SECTORS = 4
POLYTOPE_GAINS = 2  # each doubles the number of vertices


def loop_diagram(
    first: BlockDiagram, second: BlockDiagram, sign: int, dt: TimeBase
) -> BlockDiagram:
    """Return the map from (w1, w2) to (y1, y2), with its elements first."""
    p, m = first.shape
    y1, y2, w1, w2 = np.split(np.eye(2 * (p + m)), np.cumsum([p, m, m]))
    diagram = connect([first, second], np.vstack([w1 + sign * y2, w2 + y1, y1, y2]))
    samples = sum(block.length for block in diagram.blocks if isinstance(block, Delay))
    if dt and 0 < samples <= SHORT_DELAY and any(map(is_element, diagram.blocks)):
        diagram = diagram.with_blocks(lambda b: shift(b, dt) if isinstance(b, Delay) else b)
    return diagram.sorted(is_element)


def shift(delay: Delay, dt: TimeBase) -> LinearBlock:
    """Return a delay in discrete time as a block with a state for each sample."""
    power_of_z = (0,) * int(delay.length) + (1,)
    return LinearBlock(TransferMatrix(((((1,), power_of_z),),), True), "a delay", dt)


def without_inputs(diagram: BlockDiagram) -> BlockDiagram:
    """Return a diagram with one input and one output, which are wired to nothing."""
    outputs, inputs = diagram.shape
    return diagram.between(np.zeros((1, outputs)), np.zeros((inputs, 1)))


def seen_by(diagram: BlockDiagram, chosen: Choice) -> BlockDiagram:
    """Return the map from the outputs of some blocks to their inputs, with no other signal."""
    rest = without_inputs(diagram).opened(chosen)
    return rest.between(np.eye(rest.shape[0])[1:], np.eye(rest.shape[1])[:, 1:])


def halves(diagram: BlockDiagram, at_inputs: bool) -> list[BlockDiagram]:
    """Cut a ring of two scalar elements at their inputs, or else at their outputs.

    The two halves are in positive feedback. The list is empty if the loop is no such ring.
    """
    if [block.shape for block in diagram.blocks if is_element(block)] != [(1, 1)] * 2:
        return []

    def with_cut(block: Any) -> BlockDiagram | None:
        pair = BlockDiagram.of(block), BlockDiagram.of(Ports((1, 1)))
        return in_series(*pair[:: 1 if at_inputs else -1]) if is_element(block) else None

    cut = seen_by(diagram.replaced(with_cut), lambda block: isinstance(block, Ports))
    leads = cut.reaches() | np.eye(len(cut.blocks), dtype=bool)
    is_first = leads[0] | leads[:, 0]
    rows, columns = cut.ports(is_first)
    rows[-2 + at_inputs] = columns[-1 - at_inputs] = True
    if cut.wiring[rows[:, None] != columns].any():
        return []
    return [
        BlockDiagram(
            tuple(compress(cut.blocks, is_first == side)),
            cut.wiring[np.ix_(rows == side, columns == side)],
        )
        for side in (True, False)
    ]


@dataclass(frozen=True, eq=False)
class ClosedLoop(ReadOnly):
    """Two exact models in a feedback loop. A side may also be data, which no certificate has."""

    first: Any
    second: Any
    sign: int

    def __post_init__(self) -> None:
        require(self.sign in (-1, 1), "The sign of the feedback must be -1 or 1.")
        for side in (self.first, self.second):
            check_period(getattr(side, "blocks", ()), side.dt, self.dt)

    @property
    def dt(self) -> TimeBase:
        """The time base."""
        return shared_time_base(self.first.dt, self.second.dt, "sys2")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs of H1."""
        return self.first.shape or (self.second.shape or (1, 1))[::-1]

    def increments(self) -> "ClosedLoop":
        """Return the loop of the differences between any two motions."""
        return ClosedLoop(self.first.increments(), self.second.increments(), self.sign)

    def diagram(self) -> BlockDiagram:
        """Return the map from (w1, w2) to (y1, y2)."""
        first, second = (_diagram_of(side, self.shape[1]) for side in (self.first, self.second))
        return loop_diagram(first, second, self.sign, self.dt)

    def _system(self, diagram: BlockDiagram) -> Network:
        hides_mode = any(getattr(side, "hides_mode", False) for side in (self.first, self.second))
        return Network(diagram, self.dt, hides_mode=hides_mode, name="the loop")

    @cached_property
    def network(self) -> Network:
        """The closed loop, for multipliers."""
        return self._system(self.diagram())

    def path(self, output: int, source: int, *, in_sector: bool = False) -> Network:
        """Return the map from w1 or w2 to y1 or y2, counted from 0; see also `_in_sector`."""
        (p, m), eye = self.shape, np.eye(sum(self.shape))
        rows, columns = np.split(eye, [p])[output], np.hsplit(eye, [m])[source]
        diagram = self.network.diagram().between(rows, columns)
        return self._system(_in_sector(diagram) if in_sector else diagram)

    @cached_property
    def linear_part(self) -> DelayForm:
        """The system from the outputs of the elements to their inputs, in positive feedback."""
        rest = seen_by(self.network.diagram(), is_element)
        return delay_form_of(rest, self.dt or 0, "the linear part")

    @cached_property
    def for_storage(self) -> Network:
        """A system with no input whose stability is that of the loop.

        A single first-order element under the crossing law gets the sector law, which is tighter.
        That covers a start outside its sector too. Either the element enters its sector, and then
        stays in it. Or it never does: then its state shrinks at the rate of its input, so that
        input is integrable. The storage shows that the linear part is detectable from that input,
        so every state still goes to 0.
        """
        diagram = without_inputs(self.network.diagram())
        if self.network.sector_channels >= SEVERAL_SECTORS:
            # The loop then stays one Lur'e system, in which a gain is one more sector.
            return self._system(diagram.with_blocks(_gain_as_sector))
        is_single = len(self.network.nonlinear_elements) == 1
        diagram = _in_sector(diagram) if is_single else diagram
        return self._system(diagram if self.dt else _with_polytope(diagram))

    def with_factor(self, factor: BlockDiagram) -> "ClosedLoop":
        """Return the loop in which a scalar linear factor acts on y2 before it returns."""
        channels = self.shape[1]
        factor = factor.repeated(channels // factor.shape[0])
        second = _diagram_of(self.second, channels)
        # Ahead of a scalar linear side it makes the same loop, and leaves y2 as smooth as it was.
        commutes = self.second.linear and second.shape == (1, 1)
        product = in_series(second, factor) if commutes else in_series(factor, second)
        return replace(self, second=_with_parts(self.second, product, self.dt))

    def with_range(self, element: UncertainElement, lower: float, upper: float) -> "ClosedLoop":
        """Return the loop with another range for an uncertain element, wherever that stands."""

        def part(block: Any) -> BlockDiagram | None:
            if not element.is_same(block):
                return None
            piece = replace(block, lower=lower, upper=upper)
            is_point = lower == upper
            return (
                piece.member(piece.middle(self.dt), self.dt) if is_point else BlockDiagram.of(piece)
            )

        def changed(side: Any) -> Any:
            if not (isinstance(side, Network) and any(map(element.is_same, side.blocks))):
                return side
            return _with_parts(side, side.diagram(self.shape[1]).replaced(part), self.dt)

        return replace(self, first=changed(self.first), second=changed(self.second))


def _with_parts(side: Any, parts: BlockDiagram, dt: TimeBase) -> Network:
    return Network(parts, dt, hides_mode=getattr(side, "hides_mode", False), name=side.name)


def _diagram_of(side: Any, size: int) -> BlockDiagram:
    if isinstance(side, DelayForm):
        return linear_diagram(side, size)
    return side.diagram(size) if isinstance(side, Network) else BlockDiagram.of(side)


def _gain_as_sector(block: Any) -> Any:
    return block.feedthrough_sector if isinstance(block, GainElement) else block


def _with_polytope(diagram: BlockDiagram) -> BlockDiagram:
    """Return a loop with its uncertain gains and linear blocks as one polytope, if they make one.

    As one gain moves, the matrices move along a straight line. So they stay between those at the
    corners of the ranges. That suits piecewise storage better than a sector for each gain.
    """
    gains = [block for block in diagram.blocks if isinstance(block, GainElement)]
    others = np.array([is_element(b) and not isinstance(b, GainElement) for b in diagram.blocks])
    if not (0 < len(gains) <= POLYTOPE_GAINS and others.any()):
        return diagram
    Network(diagram, 0).check_algebraic_loops()
    linear, vertices = seen_by(diagram, others), []
    for corner in product(*((gain.lower, gain.upper) for gain in gains)):
        ends = iter(map(Fraction, corner))
        member = linear.replaced(
            lambda b, ends=ends: b.member(next(ends), 0) if isinstance(b, GainElement) else None  # type: ignore[misc]
        )
        vertices.append(member.realisation(False))
    outputs = vertices[0].exact[2]
    is_plain = all(each.shape == linear.shape and not each.exact[3].any() for each in vertices)
    if not (is_plain and all(np.array_equal(each.exact[2], outputs) for each in vertices)):
        return diagram
    blocks, (p, m) = (
        (*compress(diagram.blocks, others), PolytopeElement(tuple(vertices))),
        linear.shape,
    )
    return BlockDiagram(blocks, exact(np.pad(np.roll(np.eye(p + m), p, axis=0), (0, 1))))


def _in_sector(diagram: BlockDiagram) -> BlockDiagram:
    """Return it with the sector law for each element that, from rest, never leaves its sector."""
    places = iter(range(len(diagram.blocks)))

    def twin(block: Any) -> Any:
        place = next(places)
        if not isinstance(block, ResetElement) or block.trigger is None:
            return block
        if (other := with_other_law(block)) is None:
            return block
        # The other elements are cut out, so their outputs are the last inputs of what is left.
        others = [is_element(b) and k != place for k, b in enumerate(diagram.blocks)]
        rest = diagram.opened(np.array(others))
        linear = rest.realisation(False)
        # The element's input is continuous if nothing reaches it in no time.
        if linear.exact[3][-1].any():
            return block
        stepping = rest.shape[1] - diagram.shape[1]
        return block if may_reset_again(block.inside(linear), stepping) else other

    return diagram.with_blocks(twin)
