"""A system with known maps as its linearisation at rest, with a hinge for each corner of a map.

A map of straight pieces is its slope at rest plus a sum of hinges ``p = max(z - 1, 0)``, where z is
its input divided by the place of a corner. A delay is its Pade form plus a remainder.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, exact, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.elements import Perturbation, is_element, require
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.pade import pade_form
from control_sg.proof.models.sectors import SectorElement

MOST_STATES, MOST_HINGES = 32, 16


@dataclass(frozen=True)
class Hinges:
    """Signals as rows on the vector (x, the input, the hinges, the remainders).

    Attributes
    ----------
    next : array
        The rate of x, or its next value. The states of the Pade forms come last.
    remainder, bound : arrays
        From rest, the energy of each remainder never exceeds that of its bound.
    p, z : arrays
        The hinges, and their inputs.
    channel, side : int arrays
        The map of each hinge, and the sign of its corner. The nearest corners come first.
    """

    x: RationalArray
    next: RationalArray
    u: RationalArray
    y: RationalArray
    remainder: RationalArray
    bound: RationalArray
    p: RationalArray
    z: RationalArray
    channel: IntArray
    side: IntArray
    discrete: bool

    def mapped(self, function: Callable[[Any], Any]) -> "Hinges":
        """Return it with a function applied to the rows of each signal."""
        names = "x", "next", "u", "y", "remainder", "bound", "p", "z"
        return replace(self, **{name: function(getattr(self, name)) for name in names})

    def without(self, *signals: RationalArray) -> "Hinges":
        """Return it with some of the free signals at 0."""
        kept = ~np.vstack(signals).astype(bool).any(axis=0)
        return self.mapped(lambda rows: rows[:, kept])

    @property
    def are_exclusive(self) -> BoolArray:
        """Which pairs of hinges lie on the two sides of one map, so that one of them is 0."""
        return (self.channel[:, None] == self.channel) & (self.side[:, None] != self.side)

    @property
    def has_smooth_inputs(self) -> bool:
        """Whether time is continuous, and the inputs of the hinges depend on the state alone."""
        return not (self.discrete or self.without(self.x).z.astype(bool).any())

    @property
    def cell_count(self) -> int:
        """The number of `cells`."""
        return int(np.prod(np.bincount(self.channel) + 1))

    def cells(self) -> list[BoolArray]:
        """Return, for each choice of a straight piece of every map, which hinges are not 0."""
        places, choices = np.arange(len(self.p)), []
        for channel in np.unique(self.channel):
            own = self.channel == channel
            beyond = (own & (self.side == self.side[k]) & (places <= k) for k in places[own])
            choices.append([own & False, *beyond])
        return [np.any(choice, axis=0) for choice in product(*choices)]


def hinges_of(system: Network, sign: int, order: int, smooth: bool) -> Hinges:
    """Return the system, or with `sign` -1 the system of the negatives of its signals.

    The Pade forms have this `order`. If `smooth`, each remainder passes a lag and is bounded by a
    rate. That holds only if the input of the delay starts at 0, and has no jumps.
    """
    given = system.diagram()
    if system.hides_mode or not all(
        isinstance(b, LinearBlock | Delay) or _is_known(b) for b in given.blocks
    ):
        raise Inapplicable(
            "It needs a model whose elements are all maps of known straight pieces, such as "
            "saturations, with no corner at 0."
        )
    require(sign in (1, -1), "The sign must be 1 or -1.")
    system.check_algebraic_loops()
    sides: list[list[int]] = []

    def part(block: Any) -> BlockDiagram | None:
        if isinstance(block, Delay):
            return pade_form(block, system.dt, order, int(smooth))
        if not is_element(block):
            return None
        diagram, own = _map(block, sign)
        sides.extend([own] * block.size)
        return diagram.repeated(block.size)

    diagram = given.sorted(is_element).replaced(part)
    diagram = diagram.sorted(lambda block: any(block is own for own in given.blocks))
    states = sum(b.all_states.order for b in diagram.blocks if isinstance(b, LinearBlock))
    side = np.array([each for own in sides for each in own], np.intp)
    if not (0 < states <= MOST_STATES and 0 < len(side) <= MOST_HINGES):
        raise Inapplicable(
            f"It needs from 1 to {MOST_STATES} states, with 3 for each delay, and at most "
            f"{MOST_HINGES} corners; got {states} and {len(side)}."
        )
    model, (outputs, inputs) = diagram.realisation(bool(system.dt)), diagram.shape
    x, u, p, remainder = np.split(
        identity(model.order + model.shape[1]), np.cumsum([states, inputs, len(side)])
    )
    rate, y, z, bound = np.split(model.exact_block, np.cumsum([states, outputs, len(side)]))
    if smooth:
        if system.dt or bound[:, states:].any():
            raise Inapplicable("The input of a delay can jump.")
        bound = dot(bound[:, :states], rate)
    channel = np.repeat(np.arange(len(sides)), [len(own) for own in sides])
    return Hinges(x, rate, u, y, remainder, bound, p, z, channel, side, bool(system.dt))


def _is_known(block: Any) -> bool:
    if not isinstance(block, SectorElement):
        return False
    return bool(block.slopes) and 0 not in block.corners


def _map(element: SectorElement, sign: int) -> tuple[BlockDiagram, list[int]]:
    """Return one channel of a map with its hinges as a block, and the side of each."""
    bends = zip(element.corners, np.diff(np.array(element.slopes, object)), strict=True)
    hinges = sorted(
        ((sign * at, sign * change) for at, change in bends), key=lambda h: (h[0] < 0, abs(h[0]))
    )
    count = len(hinges)
    wiring = np.zeros((count + 1, count + 1), object)
    wiring[:-1, -1] = [1 / at for at, _ in hinges]
    wiring[-1] = [*(abs(at) * change for at, change in hinges), element.slopes_at_rest[0]]
    block = Perturbation((count, count), (), element.name)
    return BlockDiagram((block,), exact(wiring)), [1 if at > 0 else -1 for at, _ in hinges]
