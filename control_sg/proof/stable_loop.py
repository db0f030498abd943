"""The certificate of a loop: with no input, every state goes to 0 from any start."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.proof.checker import Proof, equal
from control_sg.proof.graphs.claim import Claim, same_system
from control_sg.proof.graphs.graphs_apart import GraphsApart, check_sides
from control_sg.proof.lmi.certificates import StabilityCertificate
from control_sg.proof.models.block_diagram import delay_form_of
from control_sg.proof.models.closed_loop import ClosedLoop, seen_by
from control_sg.proof.models.elements import Element, is_element
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.products import open_loop
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.multipliers.certificates import MultiplierStability
from control_sg.proof.return_map import ReturnMapCertificate


@dataclass(frozen=True, eq=False)
class StableLoop(Proof):
    """The loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)`` is stable.

    Attributes
    ----------
    first, second : ExactModel or Claim
        H1 and H2; a `Claim` stands for a system that is known only as a connection of graphs.
    incremental : bool
        Whether the claim is about the differences between any two motions.
    proof : Proof
        Two graphs that are apart, a multiplier, a storage, or a form that falls at each reset.
        It must be about the system that this loop gives for that kind of proof.
    """

    first: Any
    second: Any
    sign: int
    incremental: bool
    proof: Proof

    def grounds(self) -> Iterable[Proof]:
        return (
            self.proof,
            *(side for side in (self.first, self.second) if isinstance(side, Claim)),
        )

    def follows(self) -> bool:
        proof, sides = self.proof, (self.first, self.second)
        if not all(isinstance(side, DelayForm | Network | Claim) for side in sides):
            return False
        if isinstance(proof, GraphsApart):
            are_increments = proof.first.covers_increments and proof.second.covers_increments
            is_of_kind = are_increments or not self.incremental
            return is_of_kind and proof.bounds_every_signal and self._is_a_cut(proof)
        check_sides(*sides)
        loop = ClosedLoop(*sides, self.sign)
        loop = loop.increments() if self.incremental else loop
        if loop.network.may_hide_mode:
            return False
        if isinstance(proof, MultiplierStability):
            return equal(proof.system, loop.network)
        if isinstance(proof, StabilityCertificate):
            return equal(proof.system, loop.for_storage)
        return isinstance(proof, ReturnMapCertificate) and equal(proof.system, loop.for_return_map)

    def _is_a_cut(self, test: GraphsApart) -> bool:
        """Return whether its two systems make up this loop, in either order."""
        return any(
            test.sign == sign and _is_graph_of(one, first) and _is_graph_of(other, second)
            for first, second, sign in self._cuts()
            for one, other in ((test.first, test.second), (test.second, test.first))
        )

    def _cuts(self) -> Iterator[tuple[Any, Any, int]]:
        """Yield each pair of systems that makes up this loop, with the sign of its feedback.

        The first is the pair as given. A linear loop is also the number 1 with the product of its
        sides, and a loop with one element is also that element with the linear part around it.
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
        if len(elements := loop.network.elements) == 1 and not loop.network.may_hide_mode:
            rest = seen_by(loop.network.diagram(), is_element)
            yield elements[0], delay_form_of(rest, loop.dt or 0, "the linear part"), 1


def _is_graph_of(graph: Claim, system: Any) -> bool:
    model = graph.subject.model
    if isinstance(system, Claim):
        return same_system(graph, system)
    if isinstance(system, Element):
        return isinstance(model, Network) and equal(model.parts, system)
    return equal(model, system)
