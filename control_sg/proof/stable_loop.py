"""The certificate of a loop: with no input, every state goes to 0 from any start."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.proof.checker import Proof, equal
from control_sg.proof.graphs.claim import Claim
from control_sg.proof.graphs.graphs_apart import GraphsApart, check_sides
from control_sg.proof.lmi.certificates import StabilityCertificate
from control_sg.proof.models.closed_loop import ClosedLoop, halves
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.products import open_loop
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.uncertain import UncertainElement
from control_sg.proof.multipliers.axis_poles import AxisStability
from control_sg.proof.multipliers.certificates import MultiplierStability
from control_sg.proof.return_map.certificates import ReturnMapCertificate


@dataclass(frozen=True, eq=False)
class SplitRange(Proof):
    """A proof for each of the `halves` of an uncertain element. A `StableLoop` says of what."""

    element: UncertainElement
    parts: tuple[Proof, ...]

    def grounds(self) -> Iterable[Proof]:
        return self.parts

    def follows(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class StableLoop(Proof):
    """The loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)`` is stable, with each member.

    Attributes
    ----------
    first, second : ExactModel or Claim
        H1 and H2; a `Claim` stands for a system that is known only as a connection of graphs.
    incremental : bool
        Whether the claim is about the differences between any two motions.
    proof : Proof
        Two graphs that are apart, a multiplier, a storage, or a form that falls at each reset.
        It must be about the system that this loop gives for that kind of proof. Or it is a
        `SplitRange` of those.
    """

    first: Any
    second: Any
    sign: int
    incremental: bool
    proof: Proof

    def grounds(self) -> Iterable[Proof]:
        graphs = (side for side in (self.first, self.second) if isinstance(side, Claim))
        return self.proof, *graphs

    def follows(self) -> bool:
        proof, sides = self.proof, (self.first, self.second)
        if not all(isinstance(side, DelayForm | Network | Claim) for side in sides):
            return False
        if isinstance(proof, GraphsApart):
            return self._follows_from_graphs(proof)
        check_sides(*sides)
        loop = ClosedLoop(*sides, self.sign)
        return _is_about(proof, loop.increments() if self.incremental else loop)

    def _follows_from_graphs(self, test: GraphsApart) -> bool:
        """Return whether the two graphs make up this loop, in either order, and bound all of it."""
        are_increments = test.first.covers_increments and test.second.covers_increments
        if (self.incremental and not are_increments) or not test.bounds_every_signal:
            return False
        return any(
            test.sign == sign and one.is_about(first) and other.is_about(second)
            for first, second, sign in self._cuts()
            for one, other in ((test.first, test.second), (test.second, test.first))
        )

    def _cuts(self) -> Iterator[tuple[Any, Any, int]]:
        """Yield each pair of systems that makes up this loop, with the sign of its feedback.

        The first is the pair as given. A linear loop is also the number 1 with the product of its
        sides, and a loop with one element is also that element with the linear part around it. A
        ring of two elements is also its `halves`.
        """
        first, second = self.first, self.second
        yield first, second, self.sign
        if isinstance(first, Claim) or isinstance(second, Claim):
            return
        check_sides(first, second)
        if first.linear and second.linear:
            # The product keeps every state of its factors, and records a pole that cancels.
            one = LinearBlock(Realisation.static(np.ones((1, 1))), "1", None, any_size=True)
            yield DelayForm(one), open_loop(first, second), self.sign
            return
        loop = ClosedLoop(first, second, self.sign)
        if loop.network.hides_mode:
            return
        if len(elements := loop.network.elements) == 1:
            yield elements[0], loop.linear_part, 1
        for at_inputs in (True, False):
            if pair := halves(loop.network.diagram(), at_inputs):
                yield Network(pair[0], loop.dt), Network(pair[1], loop.dt), 1


def _is_about(proof: Proof, loop: ClosedLoop) -> bool:
    """Return whether a proof is about the system that a loop gives for its kind."""
    if loop.network.hides_mode:
        return False
    if isinstance(proof, SplitRange):
        pieces = proof.element.halves(loop.dt)
        return bool(pieces) and all(
            _is_about(part, loop.with_range(proof.element, *piece))
            for part, piece in zip(proof.parts, pieces, strict=True)
        )
    if isinstance(proof, MultiplierStability | AxisStability | ReturnMapCertificate):
        return equal(proof.system, loop.network)
    return isinstance(proof, StabilityCertificate) and equal(proof.system, loop.for_storage)
