"""The test of `sg_certify` that takes the elements out of a loop, and searches for multipliers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.arrays import ComplexArray
from control_sg.bounds.multiplier.frequency_grid import FrequencyGrid
from control_sg.bounds.multiplier.inequality import SUPPLY, FactorRange, Inequality
from control_sg.bounds.multiplier.oracle import MultiplierOracle
from control_sg.bounds.multiplier.proofs import MultiplierStability
from control_sg.bounds.multiplier.search import MultiplierSearch
from control_sg.geometry.region import Region
from control_sg.graphs.model_identity import same_model
from control_sg.graphs.options import Options
from control_sg.linear.block_diagram import BlockDiagram, Ports
from control_sg.matrix_stacks import inverse
from control_sg.measured.advice import what_to_measure
from control_sg.rational import ONE, ZERO, exact_number, rounded
from control_sg.stability.findings import Failure, Success
from control_sg.stability.loop import Loop
from control_sg.system_interface import TimeBase
from control_sg.systems.connected import ConnectedSystem
from control_sg.systems.higs import HigsSystem
from control_sg.systems.lure import Sector
from control_sg.systems.reset import ResetSystem

TEST = "multipliers"
MEMBERS = (
    (ResetSystem, "no resets"),
    (HigsSystem, "each HIGS as its gain"),
    (Sector, "each map as a gain in its sector"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MultipliersFound(Success):
    """A multiplier for the closed loop with no input."""

    proof: MultiplierStability

    def verify(self, loop: Loop) -> bool:
        return same_model(self.proof.system, loop.closed) and self.proof.verify()

    def transformed(self) -> ComplexArray:
        """Return the response that the elements see, once each is made the disc on [0, 1]."""
        inequality, terms = Inequality(self.proof.system, driven=False), self.proof.multiplier
        grid, measured = FrequencyGrid(inequality), inequality.measured
        low, high = measured.band if measured else (0, np.inf)
        omega = np.unique(np.clip(grid.omega, low, high))
        filters = (terms.at(omega, inequality.discrete) - 1) * terms.weight
        owners, pairs = np.array(inequality.owners)[terms.form - SUPPLY], []
        for k, block in enumerate(inequality.perturbations):
            own = terms.take(owners == k)
            forms = [rounded(inequality.terms[form - SUPPLY].form) for form in own.form]
            signals = inequality.part.at(inequality.reads[k], omega)
            total = np.tensordot(own.weight, forms, 1)
            assert block.transformation is not None
            pairs.append(block.transformation(total, filters[:, owners == k].sum(axis=1), signals))
        inputs, outputs = (np.concatenate(signals, axis=1) for signals in zip(*pairs, strict=True))
        return -inputs @ inverse(outputs)


def multipliers(loop: Loop, options: Options) -> Success | Failure | None:
    """Search the elements' IQCs for a sum that the linear part violates at every frequency."""
    if loop.is_linear or options.method == "lmi":
        return None
    closed = loop.closed
    if closed.hidden_instability:
        return Failure(TEST, closed.hidden_instability)
    inequality = Inequality(closed, driven=False)
    measured = inequality.measured
    member = "the loop with " + " and ".join(
        words for kind, words in MEMBERS if any(isinstance(e, kind) for e in closed.elements)
    )
    if not inequality.is_member_stable:
        cause = measured and inequality.count.reason
        return Failure(TEST, f"They need {member} to be stable. {cause or 'It is not proved so.'}")
    search = MultiplierSearch(inequality)
    if (multiplier := search.stability()) is None:
        reason = f"No sum of their constraints ({_kinds(closed, True)}) holds at every frequency."
        if measured and len(search.doubtful):
            reason += f" {what_to_measure(measured.data.responses, search.doubtful)}"
        return Failure(TEST, reason)
    where = "at every frequency" + ", for every response that the data allow" * bool(measured)
    return MultipliersFound(
        test=f"{TEST} ({_kinds(closed, bool(multiplier.sign.any()))})",
        reason=(
            f"A quadratic constraint separates the elements from the linear part {where}, and "
            f"{member} is stable."
        ),
        conditional=closed.is_conditional,
        assumptions=closed.assumptions,
        proof=MultiplierStability(closed, multiplier),
    )


def _kinds(closed: ConnectedSystem, is_filtered: bool) -> str:
    def kind(element: Any) -> str:
        if isinstance(element, ResetSystem):
            return "the H-beta condition"
        if isinstance(element, HigsSystem):
            return "the sector and the two modes of a HIGS"
        if not element.has_dynamic_multipliers:
            return "the circle criterion"
        return "Zames-Falb" if is_filtered else "the circle and Popov criteria"

    return ", and ".join(dict.fromkeys(map(kind, closed.elements)))


def multiplier_gain(diagram: BlockDiagram, dt: TimeBase) -> float:
    """Return the bound that multipliers prove on the gain of a diagram."""
    oracle = MultiplierOracle(ConnectedSystem(diagram, dt), hard=None, closes=False)
    proofs = oracle.gain().certificates if oracle.stability else ()
    return Region(np.array([proof.Pi for proof in proofs])).gain if proofs else np.inf


def multiplier_range(loop: Loop) -> Callable[[float, float], bool]:
    """Return a test that one multiplier serves every factor on H2, from a proved one on."""
    m, (first, second) = loop.shape[1], loop.models

    def closed(factor: BlockDiagram) -> ConnectedSystem:
        return ConnectedSystem(loop.diagram(factor), loop.dt)

    def inequality(start: float, end: float) -> Inequality:
        least, most = sorted((start, end))
        for bare, other in ((first, second), (second, first)):
            if (
                isinstance(bare, Sector)
                and other.linear
                and np.isfinite([bare.lower, bare.upper]).all()
            ):
                wide = bare.widened(least, most)
                one, two = (wide, other) if bare is first else (other, wide)
                return Inequality(Loop(one, two, loop.sign).closed, driven=False)
        if m > 1:
            # The factor is taken to vary in time, which asks for more than is needed.
            return Inequality(closed(BlockDiagram.of(Sector(least, most, size=m))), driven=False)
        gain, change = exact_number(start), exact_number(end) - exact_number(start)
        cut = BlockDiagram((Ports((1, 1)),), np.array([[ZERO, change], [ONE, gain]]))
        seen = loop.diagram(cut).opened(lambda block: isinstance(block, Ports))
        seen = seen.between(np.eye(seen.shape[0])[-1:], np.eye(seen.shape[1])[:, -1:])
        begin, finish = (closed(BlockDiagram.gain([[k]])) for k in (start, end))
        return FactorRange(begin, finish, ConnectedSystem(seen, loop.dt))

    def holds(start: float, end: float) -> bool:
        with suppress(ValueError):
            found = inequality(start, end)
            if not found.perturbations or MultiplierSearch(found).stability() is None:
                return False
            return found.is_member_stable
        return False

    return holds
