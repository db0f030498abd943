"""The rules for the graphs of ``k H + c`` and of the inverse of H, which are exact images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import invert, substitute
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import Proof
from control_sg.proof.graphs.claim import Claim, Origin, SystemFacts

#: The factor and the offset of an affine map, or None for inversion.
AffineMap = tuple[float | Fraction, float | Fraction] | None


@dataclass(frozen=True, eq=False)
class MappedCertificate(Proof):
    """Says that `Pi` is the image of a proved constraint.

    Attributes
    ----------
    Pi : (2, 2) array
    source : certificate
    affine : (factor, offset) or None
        The map ``factor * z + offset``; None stands for inversion.
    """

    Pi: FloatArray
    source: Any
    affine: AffineMap

    @property
    def hard(self) -> bool:
        """As for the source."""
        return self.source.hard

    def grounds(self) -> tuple[Proof, ...]:
        return (self.source,)

    def follows(self) -> bool:
        image = substitute(self.source.Pi, *self.affine) if self.affine else invert(self.source.Pi)
        return np.array_equal(self.Pi, image)


@dataclass(frozen=True)
class Image(Origin):
    """The system is ``factor * H + offset``, or the inverse of H if `affine` is None."""

    affine: AffineMap

    def facts(self, source: Claim, name: str) -> SystemFacts:
        """Return what is known of the image of a graph."""
        subject = source.subject
        if self.affine is None:
            # The inverse of a stable system need be neither stable nor causal.
            return replace(subject.padded(), stable=False)
        factor, offset = self.affine
        subject = subject.padded() if offset else replace(subject, model=None)
        hides = factor == 0 and not (subject.stable or is_memoryless(unscaled_model(source)))
        return subject.hiding(name) if hides else subject

    def known_facts(self, graph: Claim) -> SystemFacts:
        (source,) = graph.premises
        return self.facts(source, "It")

    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        return are_images(certificates, graph.premises[0], [self.affine])

    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        return graph.premises[0].accepts_stability(proof)


def are_images(certificates: Sequence[Any], source: Claim, maps: Sequence[AffineMap]) -> bool:
    """Return whether certificates are those of a graph's system, under these maps in turn."""
    for affine in reversed(maps):
        if not all(isinstance(c, MappedCertificate) and c.affine == affine for c in certificates):
            return False
        certificates = [certificate.source for certificate in certificates]
    return source.accepts(certificates)


def unscaled_model(graph: Claim) -> Any:
    """Return the model of which a graph's system is a nonzero multiple, if there is one."""
    while isinstance(graph.origin, Image):
        affine = graph.origin.affine
        if affine is None or not affine[0] or affine[1]:
            return None
        graph = graph.premises[0]
    return graph.subject.model


def is_memoryless(model: Any) -> bool:
    """Return whether a model is known to have no state, and so no mode to hide."""
    return model is not None and model.is_memoryless
