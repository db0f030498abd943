"""What the multiplier route proves, each by a multiplier that is checked at every frequency."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from control_sg.arrays import FloatArray, ReadOnly
from control_sg.bounds.multiplier.box_search import BoxSearch, Candidate
from control_sg.bounds.multiplier.inequality import SUPPLY, Inequality
from control_sg.bounds.multiplier.zames_falb import Multiplier
from control_sg.system_interface import Model


@dataclass(frozen=True, eq=False)
class MultiplierCertificate(ReadOnly):
    """The supply rate `Pi` strictly exceeds a sum of the elements' IQCs, at every frequency.

    A soft one needs a stable system. A hard one also shows that the linear member is stable: by
    itself, or for the exterior of a disc in the loop that is closed by the centre's reciprocal.
    The inequality is checked on the signals of the loop that is closed by ``1 / center``.
    """

    Pi: FloatArray
    hard: bool
    system: Model
    multiplier: Multiplier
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

    def verify(self) -> bool:
        """Repeat both tests."""
        (a, b), (mirror, c) = np.asarray(self.Pi, float)
        with np.errstate(all="ignore"):
            inequality = Inequality(self.system, self.center)
            if b != mirror or not _holds(
                inequality, np.array([a, b, c]), self.multiplier, self.hard
            ):
                return False
            return not self.hard or closes_stably(self.system, a, b)


@dataclass(frozen=True, eq=False)
class MultiplierStability(ReadOnly):
    """With no input, the linear member is stable and a sum of the elements' IQCs is negative."""

    system: Model
    multiplier: Multiplier

    def verify(self) -> bool:
        """Repeat both tests."""
        with np.errstate(all="ignore"):
            inequality = Inequality(self.system, driven=False)
            if inequality.measured or not inequality.is_member_stable:
                return False
            is_linear = not inequality.perturbations
            return is_linear or _holds(inequality, np.zeros(SUPPLY), self.multiplier, True)


def closes_stably(system: Model, a: float, b: float) -> bool:
    """Return whether the linear member is stable: with no input, or if a > 0 with a y = -b u."""
    if a > 0 and not b:
        return False
    try:
        return Inequality(system, -Fraction(b) / Fraction(a) if a > 0 else None).is_member_stable
    except ValueError:
        # The loop is algebraic, and singular.
        return False


def _holds(inequality: Inequality, supply: FloatArray, multiplier: Multiplier, hard: bool) -> bool:
    if inequality.measured or not inequality.allows(multiplier, hard):
        return False
    return bool(BoxSearch(inequality).prove([Candidate(supply, multiplier)])[0][0])
