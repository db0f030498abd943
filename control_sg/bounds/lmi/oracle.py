"""The LMI route: minimises c for a given (a, b) over the dissipation LMIs, by an SDP.

The dual solution is the Gram matrix of a trajectory that touches the constraint.
"""

from functools import cached_property

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray, frozen
from control_sg.bounds.lmi.assemble import assemble_lmis
from control_sg.bounds.lmi.facial_reduction import ReducedLmis, StrictlyFeasible
from control_sg.bounds.lmi.proofs import (
    DetectabilityCertificate,
    StabilityCertificate,
    StorageCertificate,
)
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.solvers import prepare
from control_sg.bounds.lmi.storage_selection import LocalConditions
from control_sg.bounds.oracle import Answers, Oracle, Proof
from control_sg.geometry.arcs import restricts
from control_sg.geometry.hyperbolic_hull import axis_crossings
from control_sg.progress import advance

A, B, C = range(3)  # the places of Pi's entries among the unknowns
MAX_STATES = 50
NEGLIGIBLE = 1e-3  # a gain below this share of the typical one is within the solver's noise of 0
UNRESOLVED = (
    "The gain is too far below that of the linear parts to be resolved: the bound holds, but may "
    "be looser than was asked."
)
#: A hole about a centre below this share of the gain has a squared radius near the solver's noise,
#: and would be found or missed by chance. It is sought in the units of the loop closed about it.
SMALL_HOLE = 1e-3
#: The directions that are asked for after the gain, for a graph of size 1.
COMPASS = np.array([[1.0, 0], [0, 1], [0, -1], [1, 0.5], [1, -0.5], [-1, 0.5], [-1, -0.5]])
DIVERGED = 1e30  # a solution with such an entry has failed
DUAL_NORM = 1e-4  # how far a dual solution may miss |u|^2 = 1
DUAL_GAP = 1e-5  # how far its point may lie beyond its own constraint
ON_EDGE = 1e-6  # a point this near a constraint or the real axis lies on it


class ParametricSdp:
    """The problems that minimise one of a and c over one face, compiled once."""

    def __init__(self, interior: StrictlyFeasible, least: int, solver: str) -> None:
        self.interior, face = interior, interior.reduced
        self.given = [entry for entry in (A, B, C) if entry != least]
        self.free = face.live.copy()
        self.free[self.given] = False
        self._touched = np.empty((0, 2))
        self.supply = face.matrix[:, :3].toarray()
        cost = (np.flatnonzero(self.free) == least).astype(float)
        program = face.program(cost, face.matrix[:, self.free])
        self._solve = prepare(program, solver) if cost.any() and len(self.supply) else None

    def answer(self, values: FloatArray) -> Answers:
        """Return the checked answers for these balanced values of the other two entries."""
        face = self.interior.reduced
        values = values[~values[:, ~face.live[self.given]].any(axis=1)]
        solved = []
        for row, b in zip(values, -values @ self.supply[:, self.given].T, strict=True):
            if self._solve is not None and (solution := self._solve(b)) is not None:
                solved.append((row, *solution))
            advance()
        if not solved:
            return Answers()
        values, primal, dual = map(np.array, zip(*solved, strict=True))
        thetas = np.zeros((len(solved), len(self.free)))
        thetas[:, self.free], thetas[:, self.given] = primal, values
        finite = np.abs(np.hstack([primal, dual])).max(axis=1) < DIVERGED
        repaired, grams = self.interior.repair(thetas[finite]), -dual[finite] @ self.supply
        certificates, useful = _checked(face, repaired)
        points = self._points(repaired[:, :3], grams, useful)
        return Answers(certificates, face.assembled.conditions.sizes.gain * points)

    def _points(self, supplies: FloatArray, grams: FloatArray, useful: BoolArray) -> ComplexArray:
        """Return the points that the dual solutions ``(|y|^2, 2 <u, y>, |u|^2)`` stand for."""
        a, b, _ = supplies.T
        # A point beyond its own answer's line comes from a failed solve, and would mislead.
        size = np.abs(supplies).max(axis=1) * np.abs(grams).max(axis=1)
        good = (np.abs(grams[:, C] - 1) < DUAL_NORM) & (
            np.sum(supplies * grams, axis=1) > -DUAL_GAP * size
        )
        # An exterior of radius 0 says that its centre belongs.
        tight = np.abs(np.sum(supplies * grams, axis=1)) <= ON_EDGE * size
        hollow = good & tight & (a > 0) & ~useful
        s, x = (grams[good & ~hollow, :C] / grams[good & ~hollow, C:] / [1, 2]).T
        self._touched = np.vstack([self._touched, np.column_stack([x, s])])
        real = s - x * x > -ON_EDGE * (1 + np.abs(s))
        points = x + 1j * np.sqrt(np.maximum(s - x * x, 0))
        # The cross terms of a polytope allow lifted points that are no points of the plane.
        crossings = [
            axis_crossings(point, self._touched) for point in np.column_stack([x, s])[~real]
        ]
        return np.concatenate([points[real], -b[hollow] / a[hollow], *crossings])


def _checked(
    reduced: ReducedLmis, thetas: FloatArray
) -> tuple[tuple[StorageCertificate, ...], BoolArray]:
    """Return the certificates that pass their check, and which answers exclude anything."""
    Pi, P, multipliers = reduced.unpack(thetas)
    conditions, hard, face = reduced.assembled.conditions, reduced.assembled.hard, reduced.face
    holds, useful = conditions.hold(Pi, P, multipliers, face, hard=hard), restricts(Pi)
    certificates = tuple(
        StorageCertificate(
            frozen(Pi[k]), frozen(P[k]), frozen(multipliers[k]), hard, conditions, face
        )
        for k in np.flatnonzero(holds & useful)
    )
    return certificates, useful


class LmiOracle(Oracle):
    """A system's LMIs, compiled once; between solves only the right-hand side changes."""

    method = "lmi"

    def __init__(
        self,
        conditions: Conditions,
        *,
        hard: bool | None,
        solver: str,
        stability: Proof | None = None,
    ) -> None:
        # A large model's exact form is dear, and those that can be large know their size.
        n = getattr(conditions.system, "nstates", None) or 0
        if n > MAX_STATES or (n := conditions.system.normal_form().nstates) > MAX_STATES:
            way_out = "use method='frequency'" if conditions.system.linear else "reduce its order"
            raise ValueError(
                f"{conditions.system.name} has {n} states, and the LMI route takes at most "
                f"{MAX_STATES}; {way_out}."
            )
        self.conditions, self.solver = conditions, solver
        self._interiors: dict[bool, StrictlyFeasible] = {}
        self._local_sdps: dict[float, ParametricSdp] = {}
        self.storage, self.scale = conditions.storage, conditions.sizes.gain
        self.stability = stability or _stability(self._interior(hard=True))
        self.hard = bool(hard) or self.stability is None
        self.detectability = None if self.stability else _detectability(self._interior(hard=True))

    def _interior(self, *, hard: bool) -> StrictlyFeasible:
        if hard not in self._interiors:
            self._interiors[hard] = StrictlyFeasible.of(
                ReducedLmis.of(assemble_lmis(self.conditions, hard=hard))
            )
        return self._interiors[hard]

    @cached_property
    def _general(self) -> ParametricSdp:
        return ParametricSdp(self._interior(hard=self.hard), C, self.solver)

    @property
    def has_interior(self) -> bool:
        """Whether answers can be repaired; if not, most will fail their check."""
        return self._interior(hard=self.hard).slater_point is not None

    def ask(self, directions: FloatArray) -> Answers:
        gain, (a, b) = self.conditions.sizes.gain, directions.T
        small = (b != 0) & (np.abs(b) < SMALL_HOLE * gain * a) & (self.conditions.form.nstates > 0)
        answers = self._ask(directions[~small])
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

    def _ask(self, directions: FloatArray) -> Answers:
        gain = self.conditions.sizes.gain
        balanced = directions * [gain**2, gain]
        # This length makes c about 1, even if the graph is far from its expected size.
        ratio = self.scale / gain
        balanced /= np.hypot(balanced[:, :1] * ratio**2, balanced[:, 1:] * ratio)
        return self._general.answer(balanced)

    def _local(self, center: float) -> ParametricSdp:
        if center not in self._local_sdps:
            assembled = assemble_lmis(
                LocalConditions(self.conditions.system, center), hard=self.hard
            )
            self._local_sdps[center] = ParametricSdp(
                StrictlyFeasible.of(ReducedLmis.of(assembled)), C, self.solver
            )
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
        if discs:
            answers += self.ask(COMPASS * [1, self.scale])
        else:
            answers += self.ask(COMPASS[COMPASS[:, 0] > 0] * [1, self.scale]) + self._with_zero(A)
        if np.abs(answers.points).min(initial=np.inf) < 0.01 * self.scale or not discs:
            answers += self._with_zero(C)
        return answers

    def _with_zero(self, zero: int) -> Answers:
        """Return the best constraints with a = 0, or with c = 0, exactly."""
        interior = StrictlyFeasible.of(
            ReducedLmis.of(self._general.interior.reduced.assembled, zero)
        )
        signs = np.array([[0.0, 1.0], [0.0, -1.0]])
        if zero == A:
            return ParametricSdp(interior, C, self.solver).answer(signs)
        return Answers(ParametricSdp(interior, A, self.solver).answer(signs[:, ::-1]).certificates)


def _stability(interior: StrictlyFeasible) -> StabilityCertificate | None:
    """Return the proof of stability that a Slater point with a = b = 0 amounts to, if it does."""
    if (found := _detectability(interior)) is None or found.Pi[0].any():
        return None
    g = float(found.Pi[1, 1])
    proof = StabilityCertificate(g, found.P, found.multipliers, found.conditions, found.face)
    return proof if proof.verify() else None


def _detectability(interior: StrictlyFeasible) -> DetectabilityCertificate | None:
    """Return the Slater point of the hard LMIs as a proof of detectability, if it is one."""
    if interior.slater_point is None:
        return None
    reduced = interior.reduced
    Pi, P, multipliers = (frozen(array[0]) for array in reduced.unpack(interior.slater_point[None]))
    conditions = reduced.assembled.conditions
    proof = DetectabilityCertificate(Pi, P, multipliers, True, conditions, reduced.face)
    return proof if proof.verify() else None
