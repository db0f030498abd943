"""The graphs of ``k H + c`` and of the inverse of H: ``k z + c`` and ``1 / conj(z)``."""

from dataclasses import replace

from control_sg.graphs.record import Graph
from control_sg.graphs.report import judged
from control_sg.proof.arithmetic.constraints import invert, substitute
from control_sg.proof.arithmetic.floats import frozen
from control_sg.proof.graphs.claim import (
    AffineMap,
    Image,
    MappedCertificate,
)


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
    mapped = replace(
        graph,
        constraints=constraints,
        sysname=name,
        certificates=certificates,
        detectability=None,
        origin=origin,
        premises=(graph,),
        subject=origin.facts(graph.claim, name),
        gap=graph.gap if affine else None,
        scale=scale,
    )
    return judged(mapped, mapped.claim if graph.backed else None)


def negated(graph: Graph) -> Graph:
    """Return the graph of the negated system."""
    return image(graph, (-1.0, 0.0), f"-{graph._term}")


def inverted_graph(graph: Graph) -> Graph:
    """Return the graph with input and output swapped."""
    return image(graph, None, f"inverse of {graph.sysname}")
