"""The proofs of the frequency route. Each is checked again from the system's own data."""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, ReadOnly
from control_sg.bounds.frequency.branch_and_bound import greatest_reach, has_stable_inverse
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS
from control_sg.bounds.frequency.polynomial_proof import ExactForm
from control_sg.bounds.frequency.prepared_system import Subject, View, plant_for_checking
from control_sg.bounds.frequency.support_function import EXTERIOR, claim_of


@dataclass(frozen=True, eq=False)
class StablePoles:
    """The proof that all poles are stable: Routh's test, or discs about the computed poles."""

    subject: Subject

    def verify(self) -> bool:
        """Repeat the test."""
        with np.errstate(all="ignore"):
            return plant_for_checking(self.subject).is_stable


@dataclass(frozen=True, eq=False)
class EnclosureCertificate(ReadOnly):
    """Pi holds on enclosures of the response that cover every frequency of the band."""

    Pi: FloatArray
    hard: bool
    subject: Subject
    view: View

    def verify(self) -> bool:
        """Enclose the response anew, until every stretch of frequency satisfies Pi."""
        claim = claim_of(self.Pi)
        with np.errstate(all="ignore"):
            plant = plant_for_checking(self.subject)
            if claim is None or (curve := plant.curve(self.view)) is None:
                return False
            question, reach = claim
            # Once a point of the graph refutes the claim, no stretch is worth splitting.
            found = greatest_reach(
                curve, question, lambda _, lower, __: np.where(lower > reach, np.inf, reach)
            )
            if not found.upper[0] <= reach:
                return False
            if not self.hard:
                return plant.is_stable or curve.band != WHOLE_AXIS
            centers = np.where(question.kind == EXTERIOR, question.k, np.inf)
            if np.isinf(centers[0]) and plant.is_stable:
                return curve.band == WHOLE_AXIS
            return curve.band == WHOLE_AXIS and bool(has_stable_inverse(curve, centers)[0][0])


@dataclass(frozen=True, eq=False)
class PolynomialCertificate(ReadOnly):
    """Pi holds because a polynomial in the frequency is nowhere negative."""

    Pi: FloatArray
    hard: bool
    subject: Subject

    def verify(self) -> bool:
        """Repeat the test in integer arithmetic."""
        Pi = np.asarray(self.Pi, float)
        if Pi.shape != (2, 2) or not np.isfinite(Pi).all() or Pi[0, 1] != Pi[1, 0]:
            return False
        with np.errstate(all="ignore"):
            plant = plant_for_checking(self.subject)
            matrix = plant.system.transfer_matrix
            if matrix is None or self.subject.delay or not (self.hard or plant.is_stable):
                return False
        return ExactForm(matrix).holds(Pi, self.hard)


@dataclass(frozen=True, eq=False)
class DataCertificate(ReadOnly):
    """Pi holds for each of some measured matrices. It says nothing of other frequencies."""

    Pi: FloatArray
    hard: bool
    values: ComplexArray

    def verify(self) -> bool:
        """Check the constraint on each matrix."""
        if (claim := claim_of(self.Pi)) is None:
            return False
        question, reach = claim
        points = question.take(np.zeros(len(self.values), np.intp)).touch(self.values)
        return bool(np.isfinite(points).all() and question.reach(points[None]).max() <= reach)
