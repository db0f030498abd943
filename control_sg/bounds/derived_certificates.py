"""Certificates that follow from another: under an affine map, inversion, or by causality."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from control_sg.arrays import FloatArray, ReadOnly
from control_sg.bounds.oracle import Certificate, Inference, Proof
from control_sg.geometry.constraints import invert, substitute

#: The factor and the offset of an affine map, or None for inversion.
AffineMap = tuple[float | Fraction, float | Fraction] | None


@dataclass(frozen=True, eq=False)
class MappedCertificate(Inference, ReadOnly):
    """Says that `Pi` is the image of a proved constraint.

    Attributes
    ----------
    Pi : (2, 2) array
    source : certificate
    affine : (factor, offset) or None
        The map ``factor * z + offset``; None stands for inversion.
    """

    Pi: FloatArray
    source: Certificate
    affine: AffineMap

    @property
    def hard(self) -> bool:
        """As for the source."""
        return self.source.hard

    def _grounds(self) -> tuple[Proof, ...]:
        return (self.source,)

    def _follows(self) -> bool:
        image = substitute(self.source.Pi, *self.affine) if self.affine else invert(self.source.Pi)
        return np.array_equal(self.Pi, image)


@dataclass(frozen=True, eq=False)
class TruncatedCertificate(Inference):
    """Says that a soft constraint with a <= 0, of a stable causal system, is hard too.

    Cut the input off at time T. The supply after T is then ``a |y|^2``, which is not positive, so
    the supply up to T is at least that over all time.
    """

    source: Certificate
    hard = True

    @property
    def Pi(self) -> FloatArray:
        """As for the source."""
        return self.source.Pi

    def _grounds(self) -> tuple[Proof, ...]:
        return (self.source,)

    def _follows(self) -> bool:
        return bool(self.Pi[0, 0] <= 0)
