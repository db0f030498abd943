"""The test of `sg_certify` that follows a loop with one reset element from reset to reset."""

from dataclasses import dataclass
from typing import Any

from control_sg.bounds.return_map.proof import ReturnMapCertificate
from control_sg.bounds.return_map.search import falling_form
from control_sg.graphs.model_identity import same_model
from control_sg.graphs.options import Options
from control_sg.linear.block_diagram import BlockDiagram
from control_sg.stability.findings import Failure, Success
from control_sg.stability.loop import Loop
from control_sg.systems.connected import simplest_system
from control_sg.systems.reset import ResetSystem
from control_sg.systems.reset_laws import with_other_law

TEST = "a Lyapunov function from reset to reset"
MAX_STATES = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class ReturnMapFound(Success):
    """A quadratic form that falls from each reset to the next."""

    proof: ReturnMapCertificate

    def verify(self, loop: Loop) -> bool:
        system = _under_crossing_law(loop)
        return system is not None and same_model(self.proof.system, system) and self.proof.verify()


def return_map(loop: Loop, options: Options) -> Success | Failure | None:
    """Search for a quadratic form that falls between resets, whatever the time between them."""
    elements = () if loop.is_linear else loop.closed.elements
    if (
        len(elements) != 1
        or not isinstance(elements[0], ResetSystem)
        or options.method == "multiplier"
    ):
        return None
    closed = loop.closed
    if closed.hidden_instability or not closed.is_rational or closed.order > MAX_STATES:
        need = f"It needs a model with no delay and at most {MAX_STATES} states."
        return Failure(TEST, closed.hidden_instability or need)
    if (system := _under_crossing_law(loop)) is None:
        return Failure(TEST, "It needs resets that occur only where a signal is zero.")
    if (proof := falling_form(system)) is None:
        return Failure(TEST, "No quadratic one was found.")
    return ReturnMapFound(
        test=TEST,
        reason="It falls from each reset to the next, and the loop with no resets is stable.",
        conditional=closed.is_conditional,
        assumptions=closed.assumptions,
        proof=proof,
    )


def _under_crossing_law(loop: Loop) -> Any:
    """Return the closed loop as a system whose resets include all of the loop's but a first."""
    (element,) = loop.closed.elements
    assert isinstance(element, ResetSystem)
    twin = element if element.trigger is not None else with_other_law(element)
    if twin is None:
        return None
    diagram = loop.path(1, 1).replaced(lambda b: BlockDiagram.of(twin) if b is element else None)
    return simplest_system(diagram, loop.dt)
