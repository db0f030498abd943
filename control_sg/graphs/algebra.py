"""The graphs of a sum, a product and a loop, from the graphs of their parts."""

from dataclasses import replace

import numpy as np

from control_sg.bounds.lmi.interconnections import Composition, CompositionOracle
from control_sg.geometry.region import Region
from control_sg.graphs.affine_maps import image
from control_sg.graphs.claim import Graph, common_band, holds_on_every_horizon
from control_sg.graphs.connection_rules import Connection, Loop, Product, SeparatedLoop, Sum
from control_sg.graphs.derived import StableParts, all_stable, derived, of_one_kind, refined
from control_sg.graphs.graph_separation import decide_on_graphs
from control_sg.progress import progress_bar


def parallel(g: Graph, h: Graph, tol: float, *, sign: int = 1) -> Graph:
    """Return a bound on the graph of ``g + sign * h``."""
    name = f"{g.sysname} + {h.sysname}" if sign > 0 else f"{g.sysname} - {h._term}"
    origin = Sum(sign, _cancelling_offset(g, h, sign))
    sizes = [g.typical_size, h.typical_size]
    if origin.shift:
        sizes = [Region(part.constraints).typical_size for part in origin.wiring(g, h)[0]]
    return _open_loop(origin, (g, h), name, sizes, tol)


def series(g: Graph, h: Graph, tol: float) -> Graph:
    """Return a bound on the graph of ``g * h``, in which h acts first."""
    sizes = [h.typical_size, h.typical_size * g.typical_size]
    return _open_loop(Product(), (g, h), f"{g._term} * {h._term}", sizes, tol)


def loop(forward: Graph, back: Graph, sign: int, tol: float) -> Graph:
    """Return a bound on the graph from w to y1, where ``y1 = forward(w + sign * back(y1))``."""
    test = decide_on_graphs(*(given := (forward, back)), sign)
    if not (test.certified or test.conditional):
        raise ValueError(
            f"The loop of {forward.sysname} and {back.sysname} is not certified, so it has no "
            f"graph to give. {test.reason} Compute the graphs with a smaller tol or with "
            "hard=True, or see sg_feedback_margin for what stands in the way."
        )
    g, h = of_one_kind(*given) if all_stable(*given) else (part.hardened() for part in given)
    origin = Loop(sign)
    name = f"feedback({g.sysname}, {h.sysname}{', +1' if sign > 0 else ''})"
    y1 = 1 / test.distance or 1.0
    y2 = min(y1 * h.typical_size, max(y1 * abs(test.closest_points[1]), 1))
    region = _region(origin, (g, h), [y1, y2], tol)
    return derived(
        replace(region, scale=region.typical_size if region.gap else None),
        origin,
        (g, h),
        origin.facts(g, h, name),
        sysname=name,
        hard=g.hard,
        stability=SeparatedLoop(*given, origin.sign),
        assumptions=test.assumptions,
        notes=test.notes,
    )


def _cancelling_offset(g: Graph, h: Graph, sign: int) -> float:
    """Return a large offset of g that cancels in the sum, and would cost the solver its digits."""
    if g.bounded and h.bounded and not g.empty:
        center = sum(g.sector) / 2
        if 10 * np.abs(np.append(g.corners - center, sign * h.corners + center)).max() < g.gain:
            return center
    return 0.0


def _region(
    origin: Connection, operands: tuple[Graph, Graph], sizes: list[float], tol: float
) -> Graph:
    """Return the region of a connection; `sizes` are those of the two inner signals."""
    if mapped := origin.as_image(*operands):
        region = operands[mapped[0]]
        for affine in mapped[1]:
            region = image(region, affine, region.sysname)
        return replace(region, notes=())
    parts, y = origin.wiring(*operands)
    edges = tuple(replace(part, constraints=Region(part.constraints).edges) for part in parts)
    system = Composition(edges, y, np.array([1, *sizes]))
    hard = all(map(holds_on_every_horizon, operands))
    with progress_bar(None, system.name):
        return refined(type(operands[0]), CompositionOracle(system, hard=hard), tol)


def _open_loop(
    origin: Connection, parts: tuple[Graph, Graph], name: str, sizes: list[float], tol: float
) -> Graph:
    """Return the graph of a sum or product."""
    g, h = parts
    subject = origin.facts(g, h, name)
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
        omega_limits=common_band(parts),
        notes=tuple(notes),
    )
