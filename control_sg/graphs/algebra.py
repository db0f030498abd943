"""The graphs of a sum, a product, a loop and an intersection, from those of their parts.

A constraint holds for a connection if its quadratic form, less a nonnegative combination of the
parts' forms, is semidefinite in the input and the two inner signals. That is an LMI of size 3.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from control_sg.arrays import within_limits
from control_sg.geometry.region import Region
from control_sg.graphs.graph_separation import decide_on_graphs
from control_sg.graphs.record import Graph, image
from control_sg.graphs.report import judged
from control_sg.linear.lti_models import LinearSystem
from control_sg.progress import progress_bar
from control_sg.proof.graphs.claim import (
    Origin,
    SystemFacts,
    all_hard,
    all_stable,
    common_band,
    common_time_base,
)
from control_sg.proof.graphs.composed_models import Composition
from control_sg.proof.graphs.connections import (
    Connection,
    Feedback,
    Intersection,
    Product,
    StableParts,
    Sum,
    common_facts,
    have_one_response,
)
from control_sg.search.lmi.oracle import CompositionOracle
from control_sg.search.oracle import Oracle
from control_sg.search.refinement import Refinement
from control_sg.system_interface import Model, any_condition
from control_sg.systems.maps.sectors import Sector, StaticMap

#: Linear models whose responses agree to this share may be one system, converted with rounding.
SAME_RESPONSE = 1e-10


def parallel_graph(g: Graph, h: Graph, tol: float, *, sign: int = 1) -> Graph:
    """Return a bound on the graph of ``g + sign * h``."""
    name = f"{g.sysname} + {h.sysname}" if sign > 0 else f"{g.sysname} - {h._term}"
    origin = Sum(sign, _cancelling_offset(g, h, sign))
    sizes = [g.typical_size, h.typical_size]
    if origin.shift:
        sizes = [
            Region(part.constraints).typical_size for part in origin.wiring(g.claim, h.claim)[0]
        ]
    return _open_loop(origin, (g, h), name, sizes, tol)


def series_graph(g: Graph, h: Graph, tol: float) -> Graph:
    """Return a bound on the graph of ``g * h``, in which h acts first."""
    sizes = [h.typical_size, h.typical_size * g.typical_size]
    return _open_loop(Product(), (g, h), f"{g._term} * {h._term}", sizes, tol)


def loop_graph(forward: Graph, back: Graph, sign: int, tol: float) -> Graph:
    """Return a bound on the graph from w to y1, where ``y1 = forward(w + sign * back(y1))``."""
    given, test = (forward, back), decide_on_graphs(forward, back, sign)
    if not (test.certified or test.conditional):
        raise ValueError(
            f"The loop of {forward.sysname} and {back.sysname} is not certified, so it has no "
            f"graph to give. {test.reason} Compute the graphs with a smaller tol or with "
            "hard=True, or see sg_feedback_margin for what stands in the way."
        )
    g, h = of_one_kind(*given) if all_stable(*given) else (part.hardened() for part in given)
    origin = Feedback(sign)
    name = f"feedback({g.sysname}, {h.sysname}{', +1' if sign > 0 else ''})"
    y1 = 1 / test.distance or 1.0  # y1 and y2 are typical sizes of the two outputs
    y2 = min(y1 * h.typical_size, max(y1 * abs(test.closest_points[1]), 1))
    region = _region(origin, (g, h), [y1, y2], tol)
    return derived(
        replace(region, scale=region.typical_size if region.gap else None),
        origin,
        (g, h),
        origin.facts(g.claim, h.claim, name),
        sysname=name,
        hard=g.hard,
        stability=test._proof,
        assumptions=test.assumptions,
        notes=test.notes,
    )


def of_one_kind(g: Graph, h: Graph) -> tuple[Graph, Graph]:
    """Return the graphs both hard or both soft, with as little loss as is sound."""
    hard = [part for part in (g, h) if part.hard]
    if hard and (all_hard(g, h) or not all_stable(*hard)):
        return g.hardened(), h.hardened()
    # The signals of a stable system have finite energy, so what holds up to any time holds for all.
    return replace(g, hard=False) if g.hard else g, replace(h, hard=False) if h.hard else h


@within_limits()
def refined_graph(cls: type[Graph], oracle: Oracle, tol: float) -> Graph:
    """Return the region that an oracle's answers give, with no system yet; `derived` adds that."""
    refinement = Refinement(oracle)
    gap = refinement.refine(tol)
    certificates = tuple(refinement.certificates)
    notes: tuple[str, ...] = ()
    if not certificates:
        notes = ("The parts' graphs imply no constraint, so the bound is the whole plane.",)
    elif gap > tol:
        notes = (f"The refinement stopped at a gap of {gap:.2g}: the bound may be loose.",)
    facts = {"gap": gap if certificates else None, "scale": refinement.scale, "notes": notes}
    return cls.assemble(oracle, certificates, None, **facts)


def derived(
    region: Graph,
    origin: Origin,
    parts: tuple[Graph, ...],
    subject: SystemFacts,
    *,
    assumptions: tuple[str, ...] = (),
    notes: tuple[str, ...] = (),
    **facts: Any,
) -> Graph:
    """Return a region as the graph of a system that is built from `parts`, and rests on them."""
    for part in parts:
        part.check_any_size("a graph that is derived from it")
    inherited = tuple(text for part in parts for text in part.assumptions)
    remarks = (*region.notes, *notes, subject.hidden_instability)
    graph = replace(
        region,
        assumed=any(part.assumed for part in parts),
        origin=origin,
        premises=parts,
        subject=subject,
        assumptions=tuple(dict.fromkeys(inherited + assumptions)),
        notes=tuple(dict.fromkeys(filter(None, remarks))),
        **facts,
    )
    is_exact = all(part.backed for part in parts) and not any_condition(assumptions)
    return judged(graph, graph.claim if is_exact else None)


def _cancelling_offset(g: Graph, h: Graph, sign: int) -> float:
    """Return a large offset of g that cancels in the sum, and would cost the solver accuracy."""
    if g.bounded and h.bounded and not g.empty:
        center = sum(g.sector) / 2
        if 10 * np.abs(np.append(g.corners - center, sign * h.corners + center)).max() < g.gain:
            return center
    return 0.0


@within_limits()
def _region(
    origin: Connection, operands: tuple[Graph, Graph], sizes: list[float], tol: float
) -> Graph:
    """Return the region of a connection; `sizes` are those of the two inner signals."""
    if mapped := origin.as_image(*(part.claim for part in operands)):
        region = operands[mapped[0]]
        for affine in mapped[1]:
            region = image(region, affine, region.sysname)
        return replace(region, notes=())
    parts, y = origin.wiring(*(part.claim for part in operands))
    edges = tuple(replace(part, constraints=Region(part.constraints).edges) for part in parts)
    system = Composition(edges, y, np.array([1, *sizes]))
    with progress_bar(None, system.name):
        return refined_graph(
            type(operands[0]), CompositionOracle(system, hard=all_hard(*operands)), tol
        )


@within_limits()
def _open_loop(
    origin: Connection, parts: tuple[Graph, Graph], name: str, sizes: list[float], tol: float
) -> Graph:
    """Return the graph of a sum or product."""
    g, h = parts
    subject = origin.facts(g.claim, h.claim, name)
    notes = [
        f"{part.sysname}: {text}"
        for part in parts
        for text in part.notes
        if text != part.subject.hidden_instability
    ]
    if not (g.hard or subject.stable):
        notes.append("It covers those inputs for which every inner signal has finite energy.")
    return derived(
        _region(origin, parts, sizes, tol),
        origin,
        parts,
        subject,
        sysname=name,
        hard=g.hard,
        stability=StableParts((g.stability, h.stability)) if subject.stable else None,
        omega_limits=common_band((g.claim, h.claim)),
        notes=tuple(notes),
    )


def intersection(g: Graph, h: Graph) -> Graph:
    """Return the part of the plane that both graphs hold."""
    parts = g, h
    claims = g.claim, h.claim
    common_time_base(*claims)
    band, same = common_band(claims), have_one_response(*claims) and _maps_of(g) == _maps_of(h)
    if not same:
        _refuse_if_different(g, h)
    hard = (g.hard or h.hard) and all_hard(g, h)
    constraints = np.concatenate([g.constraints, h.constraints])
    if not same:
        # A graph can be as thin as a circle, and two circles that differ by rounding hardly meet.
        constraints += 10 * SAME_RESPONSE * np.abs(constraints) * np.eye(2)
    region = type(g)(constraints, certificates=g.certificates + h.certificates)
    if region.empty:
        raise _different(g, h, "their graphs have no point in common")
    assumption = f"{g.sysname} and {h.sysname} are one system."
    result = derived(
        region,
        Intersection(),
        parts,
        replace(
            common_facts(*claims, hard=hard, same=same), model=g.subject.model if same else None
        ),
        sysname=g.sysname if g.sysname == h.sysname else f"{g._term} & {h._term}",
        hard=hard,
        stability=g.stability or h.stability,
        method="intersection",
        scale=g.scale or h.scale,
        omega_limits=band,
        assumptions=() if same else (assumption,),
        notes=g.notes + h.notes,
    )
    return result if same else judged(replace(result, assumed=True), None)


def _refuse_if_different(g: Graph, h: Graph) -> None:
    shapes = g.subject.shape, h.subject.shape
    if shapes[0] and shapes[1] and shapes[0] != shapes[1]:
        raise _different(g, h, "they differ in size")
    first, second = g.subject.model, h.subject.model
    if first is None or second is None:
        return
    # A sector is a claim about a system, and two different claims can both be true.
    if not (Sector in (type(first), type(second)) or _respond_alike(first, second)):
        raise _different(g, h, "they were computed from different models")


def _respond_alike(first: Model, second: Model) -> bool:
    if not (isinstance(first, LinearSystem) and isinstance(second, LinearSystem)):
        return False
    omega = np.union1d(first.frequencies(), second.frequencies())
    one, other = first.response(omega), second.response(omega)
    if one.shape != other.shape:
        return False
    finite = np.isfinite(one).all(axis=(1, 2)) & np.isfinite(other).all(axis=(1, 2))
    sizes = np.abs(one[finite]).max(axis=(1, 2))
    errors = np.abs(one[finite] - other[finite]).max(axis=(1, 2))
    return bool(finite.any() and np.all(errors <= SAME_RESPONSE * (sizes + np.median(sizes))))


def _different(g: Graph, h: Graph, evidence: str) -> ValueError:
    return ValueError(
        f"g & h needs two bounds of one system, and {g.sysname} and {h.sysname} are not: "
        f"{evidence}. To state on your own authority that a region holds, build it with sg_assume."
    )


def _maps_of(graph: Graph) -> list[list[float]]:
    """Return the corners and the slopes of the known maps in a system, which no proof looks at."""
    elements = getattr(graph.subject.model, "elements", ())
    return [[*each.corners, *each.slopes] for each in elements if isinstance(each, StaticMap)]
