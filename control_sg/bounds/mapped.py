"""Certificates that follow from another one with no new computation."""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.bounds.oracle import Certificate
from control_sg.geometry.constraints import invert, substitute


@dataclass(frozen=True, eq=False)
class MappedCertificate:
    """Says that `Pi` is the image of a proved constraint.

    Attributes
    ----------
    Pi : (2, 2) array
    source : certificate
    line : (factor, offset) or None
        The map ``factor * z + offset``; None stands for inversion.
    """

    Pi: FloatArray
    source: Certificate
    line: tuple[float, float] | None

    @property
    def hard(self) -> bool:
        """As for the source."""
        return self.source.hard

    def verify(self) -> bool:
        """Return whether the source holds, and maps to this constraint."""
        image = substitute(self.source.Pi, *self.line) if self.line else invert(self.source.Pi)
        return np.array_equal(self.Pi, image) and self.source.verify()


@dataclass(frozen=True, eq=False)
class TruncatedCertificate:
    """Says that a soft constraint with a <= 0, of a stable causal system, is hard too.

    Cut the input off at time T. The supply after T is then ``a |y|^2``, which is not positive, so
    the supply up to T is at least that over all time.
    """

    source: Certificate

    @property
    def Pi(self) -> FloatArray:
        """As for the source."""
        return self.source.Pi

    @property
    def hard(self) -> bool:
        """Always."""
        return True

    def verify(self) -> bool:
        """Return whether the source holds, and is a disc or a half-plane."""
        return bool(self.Pi[0, 0] <= 0) and self.source.verify()
