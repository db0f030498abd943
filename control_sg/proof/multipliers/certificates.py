"""What the multiplier route proves, each by a multiplier that is checked at every frequency."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from control_sg.proof.arithmetic.constraints import SUPPLY, stack
from control_sg.proof.arithmetic.floats import FloatArray, frozen
from control_sg.proof.checker import DirectProof, Inapplicable, passed_together
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.box_search import BoxSearch
from control_sg.proof.multipliers.inequality import Inequality
from control_sg.proof.multipliers.linear_part import BlockWitness, in_turn
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier


@dataclass(frozen=True, eq=False)
class MultiplierCertificate(DirectProof):
    """The supply rate `Pi` strictly exceeds a sum of the elements' IQCs, at every frequency.

    A soft one needs a stable system. A hard one also shows that the linear member is stable: by
    itself, or for the exterior of a disc in the loop that is closed by the centre's reciprocal.
    The inequality is checked on the signals of the loop that is closed by ``1 / center``.
    """

    Pi: FloatArray
    hard: bool
    system: Network
    multiplier: Multiplier
    witnesses: tuple[BlockWitness, ...]
    center: Fraction | None = None

    @property
    def shows_stability(self) -> bool:
        """Whether, if it holds, every signal is in L2 for an input in L2."""
        return self.hard and bool(self.Pi[0, 0] <= 0)

    @property
    def shows_detectability(self) -> bool:
        """Whether, if it holds, every signal is in L2 if the input and the output are."""
        a, b, _, c = map(Fraction, self.Pi.ravel().tolist())
        return self.hard and (a <= 0 or a * c <= b * b)

    def follows(self) -> bool:
        (a, b), (mirror, c) = np.asarray(self.Pi, float)
        candidate = Candidate(np.array([a, b, c]), self.multiplier)
        inequality = Inequality(self.system, in_turn(self.witnesses), self.center)
        if b != mirror or not inequality.allows(self.multiplier, self.hard):
            return False
        BoxSearch(inequality).prove([candidate])
        return ProvedConstraints(inequality).certificate(candidate, self.hard) is not None


@dataclass(frozen=True, eq=False)
class MultiplierStability(DirectProof):
    """With no input, the linear member is stable and a sum of the elements' IQCs is negative."""

    system: Network
    multiplier: Multiplier
    witnesses: tuple[BlockWitness, ...]

    def follows(self) -> bool:
        inequality = Inequality(self.system, in_turn(self.witnesses), driven=False)
        if inequality.has_free_signals and inequality.is_member_stable:
            BoxSearch(inequality).prove([Candidate(np.zeros(SUPPLY), self.multiplier)])
        return inequality.has_proved_stability(self.multiplier)


def stability_proof(inequality: Inequality, multiplier: Multiplier) -> MultiplierStability:
    """Return the proof of stability; if the inequality's record shows it, it has passed already."""
    proof = MultiplierStability(inequality.system, multiplier, inequality.witnesses)
    if inequality.has_proved_stability(multiplier):
        passed_together([proof])
    return proof


class ProvedConstraints:
    """Turns the candidates that an inequality has proved into certificates."""

    def __init__(self, inequality: Inequality) -> None:
        self.inequality = inequality
        self._holes: list[tuple[float, float]] = []

    def certificate(self, candidate: Candidate, hard: bool) -> MultiplierCertificate | None:
        """Return the certificate, or None if the record or the linear member does not allow it."""
        inequality = self.inequality
        if not (inequality.size and inequality.has_proved(candidate, hard)):
            return None
        if hard and not self._closes_stably(*candidate.supply):
            return None
        Pi, witnesses = frozen(stack(*candidate.supply)), inequality.witnesses
        proof = MultiplierCertificate(
            Pi, hard, inequality.system, candidate.multiplier, witnesses, inequality.center
        )
        return passed_together([proof])[0]

    def _closes_stably(self, a: float, b: float, c: float) -> bool:
        """Return whether the linear member is stable with u = 0, or if a > 0 with a y = -b u."""
        if a > 0 and not b:
            return False
        # No mode crosses the boundary while the centre moves within one hole.
        if a > 0 and any(abs(b / a + k) < 0.9 * radius for k, radius in self._holes):
            return True
        closed, center = self.inequality, -Fraction(b) / Fraction(a) if a > 0 else None
        try:
            if center != closed.center:
                closed = Inequality(closed.system, in_turn(closed.witnesses), center)
        except Inapplicable:
            # The loop is algebraic, and singular.
            return False
        if a > 0 and closed.is_member_stable:
            square = Fraction(b) ** 2 - Fraction(a) * Fraction(c)
            self._holes.append((-b / a, np.sqrt(max(float(square), 0)) / a))
        return closed.is_member_stable
