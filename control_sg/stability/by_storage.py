"""The test of `sg_certify` that closes the loop, and searches for a Lyapunov function of it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.bounds.lmi.oracle import LmiOracle, check_lmi_size
from control_sg.bounds.lmi.proofs import StabilityCertificate
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.storage_selection import tighter_conditions
from control_sg.geometry.region import Region
from control_sg.graphs.model_identity import same_model
from control_sg.graphs.options import Options
from control_sg.linear.block_diagram import BlockDiagram
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.state_space import Realisation
from control_sg.rational import exact
from control_sg.stability.findings import Failure, Success
from control_sg.stability.loop import Loop
from control_sg.systems.connected import is_element, simplest_system
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.linear_arguments import LinearPart
from control_sg.systems.polytopic import PolytopicSystem
from control_sg.systems.reset import ResetSystem
from control_sg.systems.reset_laws import may_reset_again, with_other_law

TEST = "a Lyapunov function of the closed loop"
#: Beyond this many states, an LMI takes long; and piecewise storage, beyond the second number.
MAX_STATES, PIECEWISE_STATES = 20, 8


@dataclass(frozen=True, eq=False, kw_only=True)
class StorageFound(Success):
    """A storage for the closed loop from one of its inputs, w1 or w2, to that side's output."""

    proof: StabilityCertificate
    source: int

    def verify(self, loop: Loop) -> bool:
        system = simplest_system(_for_stability(loop, self.source), loop.dt)
        return same_model(self.proof.conditions.system, system) and self.proof.verify()


def storage(loop: Loop, options: Options) -> Success | Failure | None:
    """Solve the LMIs of the closed loop, with quadratic and then with piecewise storage."""
    if loop.is_linear or options.method == "multiplier":
        return None
    closed = loop.closed
    if not closed.is_rational or closed.hidden_instability:
        return Failure(TEST, closed.hidden_instability or "It needs a model with no delay.")
    if closed.order > MAX_STATES and options.method != "lmi":
        return Failure(TEST, f"It is slow with {closed.order} states; method='lmi' tries it.")
    check_lmi_size(closed.name, closed.order, "reduce its order")
    # An input that reaches an element in no time can force switches, which no storage allows.
    sources = [k for k in (1, 0) if not _reaches_elements(loop.path(k, k))]
    for source in sources[:1] or (1, 0):
        system = simplest_system(_for_stability(loop, source), loop.dt)
        for oracle in _oracles(system, options):
            if isinstance(proof := oracle.stability, StabilityCertificate):
                return StorageFound(
                    test=f"{TEST} ({oracle.storage})",
                    reason="It falls along every flow, and no jump raises it.",
                    conditional=closed.is_conditional,
                    assumptions=tuple(dict.fromkeys(closed.assumptions + system.assumptions)),
                    proof=proof,
                    source=source,
                )
    return Failure(TEST, "None was found; more cones may find one.")


def storage_gain(loop: Loop, output: int, source: int, options: Options) -> float:
    """Return the bound that the best storage proves on one gain of a nonlinear loop."""
    if loop.is_linear or not loop.closed.is_rational or loop.closed.order > PIECEWISE_STATES:
        return np.inf
    system = simplest_system(_in_sector(loop.path(output, source)), loop.dt)
    proofs = [
        proof.Pi
        for oracle in _oracles(system, options, hard=True)
        for proof in oracle.ask(np.array([[-1.0, 0.0]])).certificates
    ]
    return Region(np.array(proofs)).gain if proofs else np.inf


def storage_range(
    loop: Loop, found: StorageFound, options: Options
) -> Callable[[float, float], bool] | None:
    """Return a test that one storage serves every factor on H2 in a range, however it varies.

    The factor moves to the input of a side that is linear and strictly proper, if there is one.
    """
    diagram = _for_stability(loop, found.source)
    sides = [model for model in loop.models if isinstance(model, LinearSystem)]
    if not sides or sides[0].all_states.D.any() or sum(b is sides[0] for b in diagram.blocks) != 1:
        return None
    A, B, C, D = sides[0].all_states.exact

    def holds(*factors: float) -> bool:
        vertices = [
            Realisation.from_exact(A, k * B, C, D, discrete=bool(loop.dt)) for k in exact(factors)
        ]
        family = BlockDiagram.of(
            PolytopicSystem([LinearPart(vertex, loop.dt) for vertex in vertices])
        )
        varied = diagram.replaced(lambda block: family if block is sides[0] else None)
        return any(
            oracle.stability for oracle in _oracles(simplest_system(varied, loop.dt), options)
        )

    return holds


def _oracles(
    system: HybridSystem, options: Options, hard: bool | None = None
) -> Iterator[LmiOracle]:
    """Yield the oracles of a quadratic storage, and of the tightest that is quick."""
    plain = Conditions(system)
    yield LmiOracle(plain, hard=hard, solver=options.solver)
    requested = options.storage == "piecewise" or options.cones is not None
    if options.storage == "quadratic" or (system.order > PIECEWISE_STATES and not requested):
        return
    # Dynamic multipliers are the other route's.
    if system.dynamic_form() is None or options.method == "lmi":
        with suppress(ValueError):
            if (tight := tighter_conditions(plain, True, options.cones)) is not None:
                yield LmiOracle(tight, hard=hard, solver=options.solver)


def _for_stability(loop: Loop, source: int) -> BlockDiagram:
    """Return a diagram whose stability is that of the loop.

    While a reset element is outside its sector, its state shrinks at the rate of its input. So if
    it stays outside, that input is integrable. If it is the only element, every state then still
    goes to 0, as the storage shows the linear part to be detectable from that input.
    """
    diagram = loop.path(source, source)
    return _in_sector(diagram) if len(loop.closed.elements) == 1 else diagram


def _in_sector(diagram: BlockDiagram) -> BlockDiagram:
    """Return it with the sector law for each element that, from rest, never leaves its sector."""
    places = iter(range(len(diagram.blocks)))

    def twin(block: Any) -> BlockDiagram | None:
        place = next(places)
        if not isinstance(block, ResetSystem) or block.trigger is None:
            return None
        if (other := with_other_law(block)) is None:
            return None
        # The other elements are cut out, so their outputs are the last inputs of what is left.
        others = [is_element(b) and k != place for k, b in enumerate(diagram.blocks)]
        rest = diagram.opened(np.array(others))
        linear = rest.realisation(False)
        # The element's input is continuous if nothing reaches it in no time.
        if linear.exact[3][-1].any():
            return None
        alone = block._inside(LinearSystem(linear, "The linear part", 0))
        assert isinstance(alone, ResetSystem)
        if may_reset_again(alone, stepping=rest.shape[1] - diagram.shape[1]):
            return None
        return BlockDiagram.of(other)

    return diagram.replaced(twin)


def _reaches_elements(diagram: BlockDiagram) -> bool:
    """Return whether an input reaches an element in no time."""
    direct = diagram.feedthrough()
    rows, columns = direct.ports(is_element)
    return bool(direct.wiring[rows][:, ~columns].any())
