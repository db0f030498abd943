"""Builds the graph of one system: picks its route, refines, and writes the notes."""

from dataclasses import replace

from control_sg.bounds.by_definition import KnownOracle, known_answers
from control_sg.bounds.lmi.oracle import UNRESOLVED, LmiOracle
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.storage_selection import tighter_conditions
from control_sg.bounds.oracle import Answers, Certificate, Oracle
from control_sg.bounds.refinement import Refinement
from control_sg.graphs.claim import Graph, Stored
from control_sg.graphs.options import Options
from control_sg.system_interface import Model

UNPROVED = "It is not proved stable by itself, so this is its hard graph."


class GraphBuilder:
    """The graph of one system while it can still be refined.

    Attributes
    ----------
    oracle : Oracle
    refinement : Refinement or None
        None until `compute` is called, and where centres are given.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options
        self.oracle, self._coarser = _open_oracles(model, options)
        if self.oracle.hard and (options.hard is False or options.omega_limits):
            raise ValueError(
                f"{model.name} could not be proved stable, and only a stable system has a soft "
                "graph; pass hard=True for the hard one"
                + (", without omega_limits." if options.omega_limits else ".")
            )
        self.refinement: Refinement | None = None
        self._gap: float | None = None
        self._at_centers = Answers()

    @classmethod
    def in_loop(cls, model: Model, options: Options) -> "GraphBuilder":
        """Return one side of a loop, where given centres leave a gain or a sector exact."""
        if model.known_exactly:
            options = replace(options, interior_centers=None, exterior_centers=None)
        return cls(model, options)

    def compute(self) -> "GraphBuilder":
        """Solve for the given centres, or refine to the tolerance."""
        directions = self.options.directions
        if directions is not None:
            self._at_centers = self.oracle.ask(directions)
            return self
        known = Answers() if self.model.known_exactly else known_answers(self.model)
        if self._coarser is not None:
            # Starting from the quadratic graph makes a richer storage never looser than it.
            coarse = Refinement(self._coarser, known)
            coarse.refine(self.options.tol)
            known = Answers(tuple(coarse.certificates))
        self.refinement = Refinement(self.oracle, known)
        if UNRESOLVED not in self.oracle.notes:
            self._gap = self.refinement.refine(self.options.tol)
        return self

    @property
    def _certificates(self) -> tuple[Certificate, ...]:
        return tuple((self.refinement or self._at_centers).certificates)

    def graph(self, cls: type[Graph]) -> Graph:
        """Return the graph as it stands."""
        graph = cls.assemble(
            self.oracle,
            self._certificates,
            self.model,
            gap=self._gap,
            scale=(self.refinement or self.oracle).scale,
            omega_limits=self.options.omega_limits,
            assumptions=self.model.assumptions,
        )
        notes = (*self.model.notes, graph.subject.hidden_instability, *self._notes())
        return replace(graph, notes=tuple(dict.fromkeys(filter(None, notes))))

    def _notes(self) -> list[str]:
        notes = [*self.oracle.notes]
        if self.oracle.hard and self.options.hard is None:
            notes.append(UNPROVED)
        if not self._certificates:
            notes.append("No constraint could be proved, so the bound is the whole plane.")
        elif self._gap is not None and self._gap > self.options.tol:
            notes.append(
                f"The refinement stopped at a gap of {self._gap:.2g}, above tol = "
                f"{self.options.tol:g}: the bound holds, but may be looser than was asked."
            )
        return notes


def proved_again(graph: Graph) -> Graph:
    """Return the graph; if its stored LMI proofs fail, solve again in the same directions."""
    model, is_stored = graph.subject.model, isinstance(graph.origin, Stored)
    if not is_stored or graph.method != "lmi" or model is None or graph.premises or graph.backed:
        return graph
    storage = "quadratic" if graph.storage == "quadratic" else "auto"
    builder = GraphBuilder(model, Options(hard=graph.hard or None, method="lmi", storage=storage))
    answers = builder.oracle.ask(graph.constraints[:, 0]) + known_answers(model)
    builder.refinement = Refinement(builder.oracle, answers)
    return replace(builder.graph(type(graph)), sysname=graph.sysname)


def _open_oracles(model: Model, options: Options) -> tuple[Oracle, Oracle | None]:
    """Return the oracle to ask, and the one with quadratic storage if that is another."""
    by_lmi = options.method == "lmi" or options.directions is not None
    if model.known_exactly and options.directions is None:
        return KnownOracle(model, hard=options.hard), None
    if model.linear and not by_lmi:
        from control_sg.bounds.frequency.route import frequency_oracle

        band = options.omega_limits
        return frequency_oracle(model, hard=options.hard, tol=options.tol, omega_limits=band), None
    if options.method == "frequency" or options.omega_limits:
        option = "omega_limits" if options.omega_limits else "method='frequency'"
        raise ValueError(f"{option} is for LTI systems, and {model.name} is not one; leave it out.")
    return _open_lmis(model, options)


def _open_lmis(model: Model, options: Options) -> tuple[Oracle, Oracle | None]:
    plain = LmiOracle(Conditions(model), hard=options.hard, solver=options.solver)
    requested = options.storage == "piecewise" or options.cones is not None
    if options.storage == "quadratic" or (options.directions is not None and not requested):
        return plain, None
    conditions = tighter_conditions(plain.conditions, requested, options.cones)
    if conditions is None:
        if requested and not model.linear:
            plain.notes += ("Piecewise storage is for reset and piecewise linear systems.",)
        return plain, None
    tight = LmiOracle(
        conditions, hard=options.hard, solver=options.solver, stability=plain.stability
    )
    tight.detectability = tight.detectability or plain.detectability
    if not tight.has_slater_point:
        plain.notes += (f"No {tight.storage} storage could be checked, so this one is quadratic.",)
        return plain, None
    return tight, plain
