"""Builds the graph of one system: picks its route, refines, and writes the notes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from control_sg.arrays import within_limits
from control_sg.bounds.by_definition import KnownOracle, known_answers
from control_sg.bounds.frequency.route import frequency_oracle
from control_sg.bounds.lmi.oracle import MAX_STATES as LMI_STATES
from control_sg.bounds.lmi.oracle import UNRESOLVED, LmiOracle, check_lmi_model
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.storage_selection import tighter_conditions
from control_sg.bounds.multiplier.inequality import NoMultipliers, perturbed
from control_sg.bounds.multiplier.oracle import MultiplierOracle
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.bounds.refinement import Refinement
from control_sg.graphs.claim import Computed, Graph, Incremental, Stored
from control_sg.graphs.graph_separation import check_all_frequencies
from control_sg.graphs.options import Options
from control_sg.system_interface import Model

#: From this many states on, ``storage="auto"`` is quadratic, and multipliers find its bound sooner.
MULTIPLIER_STATES = 8
UNPROVED = "It is not proved stable by itself, so this is its hard graph."


class GraphBuilder:
    """The graph of one system while it can still be refined.

    Attributes
    ----------
    oracle : Oracle
    refinement : Refinement or None
        None until `compute` is called, and where centres are given.
    """

    @within_limits()
    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options
        self._bounded = model.increments() if options.incremental else model
        self.oracle, self._quadratic = _oracles(self._bounded, options)
        if self.oracle.hard and (options.hard is False or options.omega_limits):
            raise no_soft_graph(model.name, ", without omega_limits" * bool(options.omega_limits))
        self.refinement: Refinement | None = None
        self._gap: float | None = None
        self._at_centers = Answers()

    @classmethod
    def in_loop(cls, model: Model, options: Options) -> "GraphBuilder":
        """Return the builder for one side of a loop; a gain or a sector ignores given centres."""
        if model.known_exactly:
            options = replace(options, interior_centers=None, exterior_centers=None)
        return cls(model, options)

    @within_limits()
    def compute(self) -> "GraphBuilder":
        """Solve for the given centres, or refine to the tolerance."""
        directions = self.options.directions
        if directions is not None:
            self._at_centers = self.oracle.ask(directions)
            return self
        known = Answers() if self.model.known_exactly else known_answers(self._bounded)
        tol, self.refinement = self.options.tol, Refinement(self.oracle, known)
        if UNRESOLVED not in self.oracle.notes:
            self._gap = self.refinement.refine(tol)
        is_best = self._gap is not None and self._gap <= tol and self.refinement.outer.bounded
        if self._quadratic is not None and not is_best:
            # A richer storage is harder to solve for, and must not leave a looser bound.
            coarse = Refinement(self._quadratic, known)
            coarse.refine(tol)
            self.refinement.add(Answers(tuple(coarse.certificates)))
            self._gap = self._gap and self.refinement.refine(tol)
        return self

    def graph(self, cls: type[Graph]) -> Graph:
        """Return the graph as it stands."""
        graph = cls.assemble(
            self.oracle,
            (self.refinement or self._at_centers).certificates,
            self.model,
            gap=self._gap,
            scale=(self.refinement or self.oracle).scale,
            omega_limits=self.options.omega_limits,
            assumptions=self._bounded.assumptions,
            origin=Incremental() if self.options.incremental else Computed(),
        )
        notes = [*self.model.notes, graph.subject.hidden_instability, *self.oracle.notes]
        if self.oracle.hard and self.options.hard is None:
            notes.append(UNPROVED)
        if not graph.certificates:
            notes.append("No constraint could be proved, so the bound is the whole plane.")
        elif self._gap is not None and self._gap > self.options.tol:
            notes.append(
                f"The refinement stopped at a gap of {self._gap:.2g}, above tol = "
                f"{self.options.tol:g}: the bound holds, but may be looser than was asked."
            )
        return replace(graph, notes=tuple(dict.fromkeys(filter(None, notes))))


def check_kinds(operands: Sequence[Any], options: Options) -> None:
    """Refuse a graph or a model that says nothing of increments, if those are asked for."""
    for operand in operands if options.incremental else ():
        if isinstance(operand, Model):
            operand.increments()
        elif not operand.covers_increments:
            raise ValueError(
                f"{operand.sysname} is not an incremental graph, and incremental=True needs one; "
                "compute it with incremental=True, or pass the system itself."
            )


def check_routes(operands: Sequence[Any], options: Options) -> None:
    """Refuse any model that is too large for its route, before work starts on the others."""
    check_kinds(operands, options)
    for model in operands:
        if not isinstance(model, Model) or model.order <= LMI_STATES:
            continue
        if _asks_for_lmi(model, options) or not (model.linear or _has_multipliers(model)):
            check_lmi_model(model)


def no_soft_graph(name: str, advice: str = "") -> ValueError:
    """Return the error for a soft graph that was asked of a system not proved stable."""
    return ValueError(
        f"{name} could not be proved stable, and only a stable system has a soft graph; pass "
        f"hard=True for the hard one{advice}."
    )


def checked_for_loop(graph: Graph, name: str, purpose: str = "a loop test") -> Graph:
    """Return a user's graph for a loop. If it is `Stored` and its LMI proofs fail, solve again."""
    check_all_frequencies(graph, name, purpose)
    model, is_stored = graph.subject.model, isinstance(graph.origin, Stored)
    if not is_stored or graph.method != "lmi" or model is None or graph.premises or graph.backed:
        return graph
    storage = "quadratic" if graph.storage == "quadratic" else "auto"
    builder = GraphBuilder(model, Options(hard=graph.hard or None, method="lmi", storage=storage))
    answers = builder.oracle.ask(graph.constraints[:, 0]) + known_answers(model)
    builder.refinement = Refinement(builder.oracle, answers)
    return replace(builder.graph(type(graph)), sysname=graph.sysname)


def _oracles(model: Model, options: Options) -> tuple[Oracle, Oracle | None]:
    """Return the oracle to ask, and that of the quadratic storage if the first is tighter."""
    by_lmi = _asks_for_lmi(model, options)
    if model.known_exactly and options.directions is None:
        return KnownOracle(model, hard=options.hard), None
    if model.linear and not by_lmi:
        band = options.omega_limits
        return frequency_oracle(model, hard=options.hard, tol=options.tol, omega_limits=band), None
    if options.method == "frequency" or options.omega_limits:
        option = "omega_limits" if options.omega_limits else "method='frequency'"
        raise ValueError(f"{option} is for LTI systems, and {model.name} is not one; leave it out.")
    if by_lmi:
        return _lmi_oracles(model, options)
    if options.method == "multiplier" or not model.is_rational:
        return MultiplierOracle(model, hard=options.hard), None
    if model.order >= MULTIPLIER_STATES and _has_multipliers(model):
        too_large = model.order > LMI_STATES
        oracle = MultiplierOracle(model, hard=options.hard, closes=too_large)
        if too_large or (oracle.is_complete and not oracle.hard):
            return oracle, None
    return _lmi_oracles(model, options)


def _asks_for_lmi(model: Model, options: Options) -> bool:
    """Return whether an option names the LMI route, or means something only there."""
    if model.linear or options.method == "lmi":
        return options.method == "lmi" or options.directions is not None
    if options.method == "multiplier" or not model.is_rational:
        return False
    piecewise = options.storage == "piecewise" or options.cones is not None
    is_small = model.order <= LMI_STATES
    return piecewise or (
        is_small and (options.directions is not None or options.solver != "CLARABEL")
    )


def _has_multipliers(model: Model) -> bool:
    try:
        perturbed(model)
    except NoMultipliers:
        return False
    return True


def _lmi_oracles(model: Model, options: Options) -> tuple[Oracle, Oracle | None]:
    plain = LmiOracle(Conditions(model), hard=options.hard, solver=options.solver)
    requested = options.storage == "piecewise" or options.cones is not None
    if options.storage == "quadratic" or (options.directions is not None and not requested):
        return plain, None
    conditions = tighter_conditions(plain.conditions, requested, options.cones)
    if conditions is None:
        if requested and not model.linear:
            plain.notes += ("Piecewise storage is for states that are reset or switched.",)
        return plain, None
    tight = LmiOracle(
        conditions, hard=options.hard, solver=options.solver, stability=plain.stability
    )
    tight.detectability = tight.detectability or plain.detectability
    if not tight.has_slater_point:
        plain.notes += (f"No {tight.storage} storage could be checked, so this one is quadratic.",)
        return plain, None
    return tight, plain
