"""The graphs of ``k H + c`` and of the inverse of H: ``k z + c`` and ``1 / conj(z)``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from control_sg.arrays import frozen
from control_sg.bounds.derived_certificates import AffineMap, MappedCertificate
from control_sg.geometry.constraints import invert, substitute
from control_sg.graphs.claim import Claim, Graph, Origin, SystemFacts, owns, owns_stability
from control_sg.system_interface import Model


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

    def subject(self, graph: Claim) -> SystemFacts:
        (source,) = graph.premises
        return self.facts(source, "It")

    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        return are_images(certificates, graph.premises[0], [self.affine])

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        return owns_stability(graph.premises[0], proof)


def image(graph: Graph, affine: AffineMap, name: str) -> Graph:
    """Return the graph under ``factor * z + offset``, or under inversion for None."""
    origin = Image(affine)
    constraints = substitute(graph.constraints, *affine) if affine else invert(graph.constraints)
    certificates = tuple(
        MappedCertificate(frozen(Pi), certificate, affine)
        for Pi, certificate in zip(constraints, graph.certificates, strict=False)
    )
    if affine:
        scale = graph.scale and (abs(float(affine[0])) * graph.scale or None)
    else:
        scale = 1 / graph.typical_size
    return replace(
        graph,
        constraints=constraints,
        certified=graph.backed,
        sysname=name,
        certificates=certificates,
        detectability=None,
        origin=origin,
        premises=(graph,),
        subject=origin.facts(graph, name),
        gap=graph.gap if affine else None,
        scale=scale,
    )


def negated(graph: Graph) -> Graph:
    """Return the graph of the negated system."""
    return image(graph, (-1.0, 0.0), f"-{graph._term}")


def inverted_graph(graph: Graph) -> Graph:
    """Return the graph with input and output swapped."""
    return image(graph, None, f"inverse of {graph.sysname}")


def are_images(certificates: Sequence[Any], source: Claim, maps: Sequence[AffineMap]) -> bool:
    """Return whether certificates are those of a graph's system, under these maps in turn."""
    for affine in reversed(maps):
        if not all(isinstance(c, MappedCertificate) and c.affine == affine for c in certificates):
            return False
        certificates = [certificate.source for certificate in certificates]
    return owns(source, certificates)


def unscaled_model(graph: Claim) -> Model | None:
    """Return the model of which a graph's system is a nonzero multiple, if there is one."""
    while isinstance(graph.origin, Image):
        affine = graph.origin.affine
        if affine is None or not affine[0] or affine[1]:
            return None
        graph = graph.premises[0]
    return graph.subject.model


def is_memoryless(model: Model | None) -> bool:
    """Return whether a model is known to have no state, and so no mode to hide."""
    return model is not None and model.is_memoryless
