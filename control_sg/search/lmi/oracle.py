"""The LMI route: minimises c for a given (a, b) over the dissipation LMIs, by an SDP.

That is the support function of the best region that the storage can prove. The dual solution is the
Gram matrix ``(|y|^2, 2 <u, y>, |u|^2)`` of a trajectory that touches the constraint.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from control_sg.geometry.arcs import restricts
from control_sg.geometry.hyperbolic_hull import axis_crossings
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray, frozen
from control_sg.proof.checker import Inapplicable, Proof, advance, holds
from control_sg.proof.graphs.composed_models import Composition
from control_sg.proof.lmi.certificates import (
    DetectabilityCertificate,
    StabilityCertificate,
    proved_storages,
)
from control_sg.proof.lmi.storage import StorageForm
from control_sg.proof.models.linear import DelayForm, ExactModel
from control_sg.proof.models.network import Network
from control_sg.proof.models.normal_form import Piece
from control_sg.search.lmi.facial_reduction import StrictlyFeasible, assemble_lmis
from control_sg.search.lmi.formulation import Formulation, solve_cost, solve_cost_of
from control_sg.search.lmi.scaling import Sizes
from control_sg.search.oracle import Answers, Oracle
from control_sg.search.solvers import Solve, preconditioned, prepare

A, B, C = range(3)  # the places of Pi's entries among the unknowns
MAX_STATES = 50
MAX_ROWS = 110  # the solver's memory grows as the fourth power of the rows of an LMI
NEGLIGIBLE = 1e-3  # a gain below this share of the typical one is within the solver's noise of 0
UNRESOLVED = (
    "The gain is too far below that of the linear parts to be resolved: the bound holds, but may "
    "be looser than was asked."
)
#: A hole about a centre k below this share of the gain has a squared radius near the solver's
#: noise, and would be missed by chance. It is sought in the units of the loop closed by 1 / k.
SMALL_HOLE = 1e-3
#: The directions that are asked for after the gain, for a graph of size 1.
FIRST_QUERIES = np.array([[1.0, 0], [0, 1], [0, -1], [1, 0.5], [1, -0.5]])
#: LMIs with less room than this at their Slater point, as near instability, are solved in the
#: coordinates that make it the identity. There an error of the solver costs no more than itself.
THIN = 1e-4
ROUGH_SLACK = 5e-5  # with this share of the scale as slack, a rough solve will do
DIVERGED = 1e30  # a solution with such an entry has failed
DUAL_NORM = 1e-4  # how far a dual solution may miss |u|^2 = 1
DUAL_GAP = 1e-5  # how far its point may lie beyond its own constraint
ON_EDGE = 1e-6  # a point this near a constraint or the real axis lies on it


def check_lmi_size(name: str, states: int, way_out: str) -> None:
    """Raise Inapplicable if a system has too many states for the LMI route."""
    if states > MAX_STATES:
        raise Inapplicable(
            f"{name} has {states} states, and the LMI route takes at most {MAX_STATES}; {way_out}."
        )


def check_lmi_model(model: ExactModel) -> None:
    """Do that for a model. A large one's normal form is slow to build, so it is counted last."""
    way_out = "use method='frequency'" if model.linear else "reduce its order"
    if isinstance(model, DelayForm) and model.is_rational:
        check_lmi_size(model.name, model.core.realisation.order, way_out)
    elif isinstance(model, Network) and model.is_rational:
        check_lmi_size(model.name, model.order, way_out)
    check_lmi_size(model.name, model.normal_form().nstates, way_out)


class ParametricSdp:
    """The SDP that minimises one of a and c, given the other two entries of Pi; compiled once."""

    def __init__(self, lmis: StrictlyFeasible, objective: int, solver: str) -> None:
        self.lmis, reduced = lmis, lmis.reduced
        self.given = [entry for entry in (A, B, C) if entry != objective]
        self.free = reduced.free.copy()
        self.free[self.given] = False
        self._touched = np.empty((0, 2))
        self.supply = reduced.matrix[:, :3].toarray()
        cost = (np.flatnonzero(self.free) == objective).astype(float)
        program = reduced.program(cost, reduced.matrix[:, self.free])
        self._solve: Solve | None = None
        if cost.any() and len(self.supply):
            is_thin = lmis.slater_point is not None and lmis.room < THIN
            self._solve = (
                preconditioned(program, solver, [W[0] for W in lmis.inverse_factors])
                if is_thin
                else prepare(program, solver)
            )

    def answer(self, values: FloatArray, rough: bool = False) -> Answers:
        """Return the checked answers for these balanced values of the other two entries."""
        reduced = self.lmis.reduced
        values = values[~values[:, ~reduced.free[self.given]].any(axis=1)]
        solved = []
        for row, b in zip(values, -values @ self.supply[:, self.given].T, strict=True):
            if self._solve is not None and (solution := self._solve(b, rough)) is not None:
                solved.append((row, *solution))
            advance()
        if not solved:
            return Answers()
        values, primal, dual = map(np.array, zip(*solved, strict=True))
        thetas = np.zeros((len(solved), len(self.free)))
        thetas[:, self.free], thetas[:, self.given] = primal, values
        finite = np.abs(np.hstack([primal, dual])).max(axis=1) < DIVERGED
        repaired, grams = self.lmis.repair(thetas[finite]), -dual[finite] @ self.supply
        Pi, P, multipliers = reduced.unpack(repaired)
        conditions, hard, face = reduced.assembled.conditions, reduced.assembled.hard, reduced.face
        useful = restricts(Pi)
        candidates = Pi[useful], P[useful], multipliers[useful]
        certificates = (
            proved_storages(conditions, *candidates, face, hard=hard) if useful.any() else ()
        )
        points = self._points(repaired[:, :3], grams, useful)
        return Answers(certificates, reduced.assembled.gain * points)

    def _points(self, supplies: FloatArray, grams: FloatArray, useful: BoolArray) -> ComplexArray:
        """Return the points of the plane that the dual solutions stand for."""
        a, b, _ = supplies.T
        slack = np.sum(supplies * grams, axis=1)
        size = np.abs(supplies).max(axis=1) * np.abs(grams).max(axis=1)
        # A point that violates its own constraint comes from a failed solve, and would mislead.
        good = (np.abs(grams[:, C] - 1) < DUAL_NORM) & (slack > -DUAL_GAP * size)
        # An exterior of radius 0 says that its centre belongs to the region.
        at_center = good & (np.abs(slack) <= ON_EDGE * size) & (a > 0) & ~useful
        s, x = (grams[good & ~at_center, :C] / grams[good & ~at_center, C:] / [1, 2]).T
        lifted = np.column_stack([x, s])
        self._touched = np.vstack([self._touched, lifted])
        in_plane = s - x * x > -ON_EDGE * (1 + np.abs(s))
        points = x + 1j * np.sqrt(np.maximum(s - x * x, 0))
        # The cross terms of a polytope allow lifted points that are no points of the plane.
        crossings = [axis_crossings(point, self._touched) for point in lifted[~in_plane]]
        return np.concatenate([points[in_plane], -b[at_center] / a[at_center], *crossings])


class LmiOracle(Oracle):
    """A system's LMIs, compiled once; between solves only the right-hand side changes."""

    method = "lmi"

    def __init__(
        self,
        formulation: Formulation,
        *,
        hard: bool | None,
        solver: str,
        stability: Proof | None = None,
    ) -> None:
        storage = formulation.storage
        if solve_cost(form := storage.form) > solve_cost_of(MAX_ROWS):
            raise Inapplicable(
                f"{storage.system.name} needs {len(form.moves)} LMI(s) of up to "
                f"{max(piece.size for piece in form.moves)} rows, and the limit is the memory of "
                f"one with {MAX_ROWS}; use fewer states, channels, nonlinearities or modes."
            )
        self.formulation, self.solver = formulation, solver
        self._local_sdps: dict[float, ParametricSdp] = {}
        self.storage, self.scale = storage.kind, formulation.sizes.gain
        self.stability = stability or _stability(self._hard_lmis)
        self.hard = bool(hard) or self.stability is None
        self.detectability = None if self.stability else _detectability(self._hard_lmis)

    @classmethod
    def quadratic(cls, system: ExactModel, *, hard: bool | None, solver: str) -> "LmiOracle":
        """Return the oracle of a quadratic storage, or raise `Inapplicable` past a limit."""
        check_lmi_model(system)
        return cls(Formulation.of(system), hard=hard, solver=solver)

    @cached_property
    def _hard_lmis(self) -> StrictlyFeasible:
        return StrictlyFeasible.of(assemble_lmis(self.formulation, hard=True))

    @cached_property
    def _lmis(self) -> StrictlyFeasible:
        if self.hard:
            return self._hard_lmis
        return StrictlyFeasible.of(assemble_lmis(self.formulation, hard=False))

    @cached_property
    def _sdp(self) -> ParametricSdp:
        return ParametricSdp(self._lmis, C, self.solver)

    @property
    def has_slater_point(self) -> bool:
        """Whether answers can be repaired; if not, most will fail their check."""
        return self._lmis.slater_point is not None

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        gain, (a, b) = self.formulation.sizes.gain, directions.T
        small = (
            (b != 0)
            & (np.abs(b) < SMALL_HOLE * gain * a)
            & (self.formulation.storage.form.nstates > 0)
        )
        # In a bounded graph, a hole that is so small is within the tolerance.
        small &= self.stability is None or slack <= ROUGH_SLACK * gain
        answers = self._ask(directions[~small], rough=slack > ROUGH_SLACK * self.scale)
        # One more set of units serves all centres of one sign and one power of ten.
        centers = -b[small] / a[small]
        levels = np.sign(centers) * gain * 10 ** np.round(np.log10(np.abs(centers) / gain))
        for level in np.unique(levels).tolist():
            these = directions[small][levels == level]
            local = self._local(level).answer(these / these[:, :1] * [1, 1 / abs(level)])
            if self.storage != "quadratic" or not len(local.points):
                local = Answers(local.certificates) + self._ask(these)
            answers += local
        return answers

    def _ask(self, directions: FloatArray, rough: bool = False) -> Answers:
        gain = self.formulation.sizes.gain
        balanced = directions * [gain**2, gain]
        # This length makes c about 1, even if the graph is far from its expected size.
        ratio = self.scale / gain
        balanced /= np.hypot(balanced[:, :1] * ratio**2, balanced[:, 1:] * ratio)
        return self._sdp.answer(balanced, rough)

    def _local(self, center: float) -> ParametricSdp:
        if center not in self._local_sdps:
            local = Formulation.of(self.formulation.storage.system, center=center)
            lmis = StrictlyFeasible.of(assemble_lmis(local, hard=self.hard))
            self._local_sdps[center] = ParametricSdp(lmis, C, self.solver)
        return self._local_sdps[center]

    def start(self) -> Answers:
        answers = self.ask(np.array([[-1.0, 0.0]]))
        discs = [proof.Pi for proof in answers.certificates if proof.Pi[0, 0] < 0]
        if discs:
            gain = float(np.sqrt(max(-discs[0][1, 1] / discs[0][0, 0], 0)))
            if gain < NEGLIGIBLE * self.scale:
                self.exact = True
                self.notes += (UNRESOLVED,)
                return answers
            self.scale = gain
            answers += self.ask(FIRST_QUERIES * [1, self.scale])
        else:
            exteriors = FIRST_QUERIES[FIRST_QUERIES[:, 0] > 0]
            answers += self.ask(exteriors * [1, self.scale]) + self._with_zero(A)
        if np.abs(answers.points).min(initial=np.inf) < 0.01 * self.scale or not discs:
            answers += self._with_zero(C)
        return answers

    def _with_zero(self, zero: int) -> Answers:
        """Return the best constraints with a = 0, or with c = 0, exactly."""
        lmis = StrictlyFeasible.of(self._lmis.reduced.assembled, zero)
        signs = np.array([[0.0, 1.0], [0.0, -1.0]])
        if zero == A:
            return ParametricSdp(lmis, C, self.solver).answer(signs)
        return Answers(ParametricSdp(lmis, A, self.solver).answer(signs[:, ::-1]).certificates)


def _stability(lmis: StrictlyFeasible) -> StabilityCertificate | None:
    """Return the Slater point of the hard LMIs as a proof of stability, if it has a = b = 0."""
    if (found := _detectability(lmis)) is None or found.Pi[0].any():
        return None
    g = float(found.Pi[1, 1])
    proof = StabilityCertificate(g, found.P, found.multipliers, found.conditions, found.face)
    return proof if holds(proof) else None


def _detectability(lmis: StrictlyFeasible) -> DetectabilityCertificate | None:
    """Return the Slater point of the hard LMIs as a proof of detectability, if it is one."""
    if lmis.slater_point is None:
        return None
    reduced = lmis.reduced
    Pi, P, multipliers = (frozen(array[0]) for array in reduced.unpack(lmis.slater_point[None]))
    conditions = reduced.assembled.conditions
    proof = DetectabilityCertificate(Pi, P, multipliers, True, conditions, reduced.face)
    return proof if holds(proof) else None


@dataclass(frozen=True, eq=False)
class _SignalSizes(Sizes):
    signals: FloatArray

    def of(self, piece: Piece) -> FloatArray:
        return self.signals


def formulation_of(system: Composition) -> Formulation:
    """Return the LMIs, scaled by the sizes of the signals that the parts' graphs give."""
    gain = float((np.abs(system.y) * system.sizes).max())
    return Formulation(StorageForm(system), _SignalSizes(np.empty(0), gain, system.sizes))


class CompositionOracle(LmiOracle):
    """The oracle of a composition. Its constraints are hard if those of the parts are."""

    method = "interconnection"

    def __init__(self, system: Composition, *, hard: bool) -> None:
        # With no state, the hard and the soft LMIs are the same.
        super().__init__(formulation_of(system), hard=True, solver="CLARABEL")
        self._parts_are_hard, self.storage = hard, None

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        return self._labelled(super().ask(directions))

    def start(self) -> Answers:
        return self._labelled(super().start())

    def _labelled(self, answers: Answers) -> Answers:
        proofs = (replace(proof, hard=self._parts_are_hard) for proof in answers.certificates)  # type: ignore[type-var]
        return Answers(tuple(proofs), answers.points)
