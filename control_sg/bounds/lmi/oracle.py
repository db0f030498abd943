"""The best constraint in a direction, by semidefinite programming."""

from functools import cached_property

import numpy as np

from control_sg.arrays import FloatArray, frozen
from control_sg.bounds.lmi.certificate import Conditions, StabilityCertificate, StorageCertificate
from control_sg.bounds.lmi.face import Face, Interior
from control_sg.bounds.lmi.pencil import Pencil, compile_pencil
from control_sg.bounds.lmi.solvers import prepare
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.geometry.arcs import restricts
from control_sg.progress import advance

#: The places of Pi's entries among the unknowns.
A, B, C = range(3)
MAX_STATES = 50
#: A gain below this share of the typical one is within the solver's noise of 0.
NEGLIGIBLE = 1e-3


class Family:
    """The problems that minimise one of a and c over one face, compiled once."""

    def __init__(self, interior: Interior, least: int, solver: str) -> None:
        self.interior, face = interior, interior.face
        self.given = [entry for entry in (A, B, C) if entry != least]
        self.free = face.live.copy()
        self.free[self.given] = False
        self.supply = face.matrix[:, :3].toarray()
        cost = (np.flatnonzero(self.free) == least).astype(float)
        program = face.program(cost, face.matrix[:, self.free])
        self._solve = prepare(program, solver) if cost.any() and len(self.supply) else None

    def answer(self, values: FloatArray) -> Answers:
        """Return the checked answers for these balanced values of the other two entries."""
        face = self.interior.face
        thetas, grams = [], []
        for row in values:
            possible = self._solve and not row[~face.live[self.given]].any()
            solution = self._solve(-self.supply[:, self.given] @ row) if possible else None
            advance()
            if solution is not None and np.abs(np.concatenate(solution)).max() < 1e30:
                theta = np.zeros(len(self.free))
                theta[self.free], theta[self.given] = solution[0], row
                thetas.append(theta)
                grams.append(-solution[1] @ self.supply)
        if not thetas:
            return Answers()
        return _checked(face.pencil, self.interior.repair(np.array(thetas)), np.array(grams))


def _checked(pencil: Pencil, thetas: FloatArray, grams: FloatArray) -> Answers:
    """Return the certificates that pass, and the points that the dual solutions touch."""
    Pi, P, multipliers = pencil.unpack(thetas)
    holds, useful = pencil.conditions.hold(Pi, P, multipliers, hard=pencil.hard), restricts(Pi)
    certificates = tuple(
        StorageCertificate(*map(frozen, parts), pencil.hard, pencil.conditions)
        for parts in zip(*(array[holds & useful] for array in (Pi, P, multipliers)), strict=True)
    )
    # The dual solution is (|y|^2, 2 <u, y>, |u|^2) of the worst case. Where it is not on the
    # answer's line, the solver has failed, and the point would mislead the refinement.
    s, double_x, one = grams.T
    size = np.abs(thetas[:, :3]).max(axis=1) * np.abs(grams).max(axis=1)
    touches = (np.abs(one - 1) < 1e-4) & (np.sum(thetas[:, :3] * grams, axis=1) > -1e-5 * size)
    z = double_x / 2 + 1j * np.sqrt(np.maximum(s * one - double_x**2 / 4, 0))
    z = np.divide(z, one, out=z, where=touches)
    a, b, c = thetas[:, :3].T
    hollow = (a > 0) & (np.abs(b * b - a * c) <= 1e-7 * (a * a + b * b)) & ~useful
    z[hollow] = -b[hollow] / a[hollow]
    return Answers(certificates, pencil.conditions.sizes.gain * z[touches | hollow])


class LmiOracle(Oracle):
    """A system's LMIs, compiled once; between solves only the right-hand side changes."""

    method = "lmi"

    def __init__(self, conditions: Conditions, *, hard: bool | None, solver: str) -> None:
        if (n := conditions.system.normal_form().nstates) > MAX_STATES:
            way_out = "use method='frequency'" if conditions.system.linear else "reduce its order"
            raise ValueError(
                f"{conditions.system.name} has {n} states, and the LMI route takes at most "
                f"{MAX_STATES}; {way_out}."
            )
        self.conditions, self.solver = conditions, solver
        self.storage, self.scale = conditions.storage, conditions.sizes.gain
        self._interior = Interior.of(Face.of(compile_pencil(conditions, hard=True)))
        self.stability = _stability(self._interior)
        self.hard = bool(hard) or self.stability is None

    @cached_property
    def _general(self) -> Family:
        interior = self._interior
        if not self.hard:
            interior = Interior.of(Face.of(compile_pencil(self.conditions, hard=False)))
        return Family(interior, C, self.solver)

    def ask(self, directions: FloatArray) -> Answers:
        gain = self.conditions.sizes.gain
        balanced = directions * [gain**2, gain]
        # This length makes c about 1, even if the graph is far from its expected size.
        ratio = self.scale / gain
        balanced /= np.hypot(balanced[:, :1] * ratio**2, balanced[:, 1:] * ratio)
        return self._general.answer(balanced)

    def start(self) -> Answers:
        answers = self.ask(np.array([[-1.0, 0.0]]))
        discs = [proof.Pi for proof in answers.certificates if proof.Pi[0, 0] < 0]
        if discs:
            gain = float(np.sqrt(max(-discs[0][1, 1] / discs[0][0, 0], 0)))
            if gain < NEGLIGIBLE * self.scale:
                self.exact = True
                return answers
            self.scale = gain
        least_gain = self.ask(np.array([[1.0, 0.0]]))
        sides = np.array([[0.0, 1.0], [0.0, -1.0]])
        answers += least_gain + (self.ask(sides) if discs else self._with_zero(A))
        if not len(least_gain.points) or np.abs(least_gain.points[0]) < 0.01 * self.scale:
            answers += self._with_zero(C)
        return answers

    def _with_zero(self, zero: int) -> Answers:
        """Return the best constraints with a = 0, or with c = 0, exactly."""
        interior = Interior.of(Face.of(self._general.interior.face.pencil, zero))
        signs = np.array([[0.0, 1.0], [0.0, -1.0]])
        if zero == A:
            return Family(interior, C, self.solver).answer(signs)
        return Answers(Family(interior, A, self.solver).answer(signs[:, ::-1]).certificates)


def _stability(interior: Interior) -> StabilityCertificate | None:
    """Return the proof of stability that an anchor with a = b = 0 amounts to, if it does."""
    anchor, pencil = interior.anchor, interior.face.pencil
    if anchor is None or anchor[:C].any():
        return None
    conditions, demand = pencil.conditions, 1.0
    for term in conditions.terms(hard=False)[: len(conditions.form.flows)]:
        x = term.piece.x / conditions.sizes.states[:, None]
        y = term.piece.y / conditions.sizes.gain  # type: ignore[attr-defined]
        demand = max(demand, np.sum((np.vstack([x, y]) * term.sizes) ** 2))
    Pi, P, multipliers = pencil.unpack(4 * demand / interior.face.margin(anchor) * anchor[None])
    proof = StabilityCertificate(
        float(Pi[0, 1, 1]), frozen(P[0]), frozen(multipliers[0]), conditions
    )
    return proof if proof.verify() else None
