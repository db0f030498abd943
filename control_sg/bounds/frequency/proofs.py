"""The proofs of the frequency route. Each is checked again from the system's own data."""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, ReadOnly
from control_sg.bounds.frequency.argument_principle import has_stable_inverse
from control_sg.bounds.frequency.branch_and_bound import greatest_support
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS
from control_sg.bounds.frequency.kyp_check import is_dissipative
from control_sg.bounds.frequency.polynomial_proof import PopovFunction
from control_sg.bounds.frequency.prepared_system import (
    FractionChoice,
    Subject,
    prepared_for_checking,
)
from control_sg.bounds.frequency.support_function import EXTERIOR, claim_of

#: Near a pole, rounding can put a sampled point this fraction beyond a bound that is true.
POINT_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class StablePoles:
    """The proof that all poles are stable: Routh's test, or discs about the computed poles."""

    subject: Subject

    def verify(self) -> bool:
        """Repeat the test."""
        with np.errstate(all="ignore"):
            return prepared_for_checking(self.subject).is_stable


@dataclass(frozen=True, eq=False)
class EnclosureCertificate(ReadOnly):
    """Pi holds on enclosures of the response that cover every frequency of the band."""

    Pi: FloatArray
    hard: bool
    subject: Subject
    choice: FractionChoice

    def verify(self) -> bool:
        """Enclose the response anew, until every interval of frequency satisfies Pi."""
        claim = claim_of(self.Pi)
        with np.errstate(all="ignore"):
            prepared = prepared_for_checking(self.subject)
            if claim is None or (tree := prepared.tree(self.choice)) is None:
                return False
            query, support = claim
            # Once a point of the graph clearly refutes the claim, no interval is worth splitting.
            refuted = support + POINT_ERROR * abs(support)
            found = greatest_support(
                tree, query, lambda _, lower, __: np.where(lower > refuted, np.inf, support)
            )
            if not found.upper[0] <= support:
                return False
            if not self.hard:
                return prepared.is_stable or tree.band != WHOLE_AXIS
            centers = np.where(query.kind == EXTERIOR, query.k, np.inf)
            if np.isinf(centers[0]) and prepared.is_stable:
                return tree.band == WHOLE_AXIS
            return tree.band == WHOLE_AXIS and bool(has_stable_inverse(tree, centers)[0][0])


@dataclass(frozen=True, eq=False)
class RiccatiCertificate(ReadOnly):
    """Pi holds because ``x' P x`` is a storage for it, in the states of the balanced model."""

    Pi: FloatArray
    hard: bool
    subject: Subject
    P: FloatArray

    def verify(self) -> bool:
        """Check the dissipation inequality."""
        Pi, P = np.asarray(self.Pi, float), np.asarray(self.P, float)
        with np.errstate(all="ignore"):
            prepared = prepared_for_checking(self.subject)
            if not self.subject.is_rational or not (self.hard or prepared.is_stable):
                return False
            return is_dissipative(prepared.balanced, Pi, P, self.hard)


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
            prepared = prepared_for_checking(self.subject)
            matrix = prepared.system.transfer_matrix
            if matrix is None or not self.subject.is_rational:
                return False
            if not (self.hard or prepared.is_stable):
                return False
        return PopovFunction(matrix).holds(Pi, self.hard)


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
        query, support = claim
        points = query.take(np.zeros(len(self.values), np.intp)).touch(self.values)
        return bool(np.isfinite(points).all() and query.support(points[None]).max() <= support)
