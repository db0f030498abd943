"""The graphs of a sum, a product and a loop, from the graphs of their parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from control import ControlDimension

from control_sg.analysis.derived import (
    StableParts,
    all_stable,
    as_graph,
    common_band,
    common_time_base,
    derived,
    of_one_kind,
    refined,
)
from control_sg.analysis.feedback import sg_feedback_margin
from control_sg.analysis.graph import ScaledGraph, holds_on_every_horizon
from control_sg.analysis.indices import may_cancel
from control_sg.analysis.options import Options
from control_sg.analysis.subject import Subject
from control_sg.arrays import FloatArray
from control_sg.bounds.composed import Composition, CompositionOracle, Part
from control_sg.progress import progress_bar

#: The input, and the two signals that the parts make.
U, Y1, Y2 = np.eye(3)[:, None]
Shape = tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class SeparatedLoop:
    """Says that the loop of two systems is stable, if these are their graphs."""

    first: ScaledGraph
    second: ScaledGraph
    sign: int

    def verify(self) -> bool:
        """Return whether the loop test passes, which on two graphs needs no solver."""
        return sg_feedback_margin(self.first, self.second, sign=self.sign).certified


def parallel(first: Any, second: Any, tol: float, *, sign: int = 1) -> ScaledGraph:
    """Return a bound on the graph of ``first + sign * second``."""
    g, h = _operands(first, second, tol)
    name = f"{g.sysname} + {h.sysname}" if sign > 0 else f"{g.sysname} - {h._term}"
    shapes = [part.subject.shape for part in (g, h)]
    shape = shapes[0] or shapes[1]
    if shape and any((own or (shape[0],) * 2) != shape for own in shapes):
        raise ControlDimension(f"A sum needs systems of one size; got {_sizes(g, h)}.")
    added = h if sign > 0 else -h
    one, other = _without_cancellation(g, added)
    parts = Part(one.edges, U, Y1), Part(other.edges, U, Y2)
    system = Composition(parts, Y1 + Y2, np.array([1, one.typical_size, other.typical_size]))
    exact = _with_gain(g, h, lambda k: added + k, lambda k: g + sign * k)
    region = exact or _solved(system, (g, h), tol)
    # Each part's output is the sum less the other's, so one bounded part bounds both.
    return _open_loop(region, (g, h), name, shape, may_hide=not (g.bounded or h.bounded))


def series(outer: Any, inner: Any, tol: float) -> ScaledGraph:
    """Return a bound on the graph of ``outer * inner``, in which `inner` acts first."""
    g, h = _operands(outer, inner, tol)
    after, before = g.subject.shape, h.subject.shape
    if after and before and after[1] != before[0]:
        raise ControlDimension(
            "In g * h, g must have as many inputs as h has outputs; got " + _sizes(g, h) + "."
        )
    shape = (after[0], before[1]) if after and before else after or before
    constraints = h.edges.copy()
    if shape and before and max(shape) > max(before):
        # The product is padded with idle inputs that h has not seen, and they add c |u|^2.
        constraints[:, 1, 1] = np.maximum(constraints[:, 1, 1], 0)
    parts = Part(constraints, U, Y1), Part(g.edges, Y1, Y2)
    system = Composition(parts, Y2, np.array([1, h.typical_size, h.typical_size * g.typical_size]))
    region = _with_gain(g, h, lambda k: k * h, lambda k: k * g) or _solved(system, (g, h), tol)
    return _open_loop(region, (g, h), f"{g._term} * {h._term}", shape, may_hide=may_cancel(g, h))


def loop(forward: ScaledGraph, back: Any, sign: int, tol: float) -> ScaledGraph:
    """Return a bound on the graph from w to y1, where ``y1 = forward(w + sign * back(y1))``."""
    given = forward, as_graph(back, "other", tol, hard=forward.hard)
    test = sg_feedback_margin(*given, sign=sign, tol=tol)
    if not (test.certified or test.conditional):
        raise ValueError(
            f"The loop of {forward.sysname} and {given[1].sysname} is not certified, so it has no "
            f"graph to give. {test.reason} Compute the graphs with a smaller tol or with "
            "hard=True, or see sg_feedback_margin for what stands in the way."
        )
    # With stable parts, all signals of a stable loop have finite energy: soft constraints apply.
    g, h = of_one_kind(given) if all_stable(*given) else (part.hardened() for part in given)
    y1 = 1 / test.distance or 1.0
    y2 = min(y1 * h.typical_size, max(y1 * abs(test.closest_points[1]), 1))
    parts = Part(g.edges, U + sign * Y2, Y1), Part(h.edges, Y1, Y2)
    region = _with_gain(
        g,
        h,
        lambda k: k * (1 - sign * k * h).inverse(),
        lambda k: (g.inverse() - sign * k).inverse(),
    ) or _solved(Composition(parts, Y1, np.array([1, y1, y2])), (g, h), tol)
    shape = g.subject.shape or h.subject.shape
    return derived(
        replace(region, scale=region.typical_size if region.gap else None),
        (g, h),
        replace(_subject(g, h, shape), stable=True),
        sysname=f"feedback({g.sysname}, {h.sysname}{', +1' if sign > 0 else ''})",
        hard=g.hard,
        stability=SeparatedLoop(*given, int(sign)),
        assumptions=test.assumptions,
        notes=test.notes,
    )


def _operands(first: Any, second: Any, tol: float) -> tuple[ScaledGraph, ...]:
    """Return two graphs of one kind; a system gets the kind of the graph beside it."""
    Options.checked("An interconnection", tol=tol)
    hard = any(isinstance(value, ScaledGraph) and value.hard for value in (first, second))
    parts = tuple(as_graph(value, "The other operand", tol, hard=hard) for value in (first, second))
    common_time_base(*parts)
    if common_band(parts) and not all(part.subject.linear for part in parts):
        raise ValueError(
            "A graph over a band can be connected only to that of an LTI system, which keeps "
            "signals in the band; compute it without omega_limits."
        )
    return of_one_kind(parts)


def _without_cancellation(g: ScaledGraph, h: ScaledGraph) -> tuple[ScaledGraph, ScaledGraph]:
    """Return two graphs with the same sum, and no large offsets that cancel in it."""
    if g.bounded and h.bounded and not g.empty:
        center = sum(g.sector) / 2
        if 10 * np.abs(np.append(g.corners - center, h.corners + center)).max() < g.gain:
            return g - center, h + center
    return g, h


def _sizes(*parts: ScaledGraph) -> str:
    shapes = (part.subject.shape for part in parts)
    words = ("{}x{}".format(*shape) if shape else "a square one" for shape in shapes)
    return " and ".join(words) + " (outputs by inputs)"


def _with_gain(
    g: ScaledGraph, h: ScaledGraph, *maps: Callable[[float], ScaledGraph]
) -> ScaledGraph | None:
    """Return the exact image of one graph, if the other is that of a plain gain."""
    for part, image in zip((g, h), maps, strict=True):
        model = part.subject.model
        if model is not None and model.linear and model.known_exactly:
            disc: FloatArray = model.known_constraints()[0]
            return replace(image(float(disc[0, 1])), notes=())
    return None


def _solved(system: Composition, parts: tuple[ScaledGraph, ...], tol: float) -> ScaledGraph:
    with progress_bar(None, system.name):
        return refined(CompositionOracle(system, hard=all(map(holds_on_every_horizon, parts))), tol)


def _subject(g: ScaledGraph, h: ScaledGraph, shape: Shape) -> Subject:
    return Subject(
        shape=shape,
        dt=common_time_base(g, h),
        linear=g.subject.linear and h.subject.linear,
        hidden_instability=g.subject.hidden_instability or h.subject.hidden_instability,
        stable=all_stable(g, h),
    )


def _open_loop(
    region: ScaledGraph, parts: tuple[ScaledGraph, ...], name: str, shape: Shape, *, may_hide: bool
) -> ScaledGraph:
    """Return the graph of a sum or product, given its region."""
    g, h = parts
    subject = _subject(g, h, shape)
    if may_hide and subject.linear and not subject.stable:
        subject = subject.hiding(name)
    notes = [
        f"{part.sysname}: {text}"
        for part in parts
        for text in part.notes
        if text != part.subject.hidden_instability
    ]
    if not (g.hard or subject.stable):
        notes.append("It covers those inputs for which every inner signal has finite energy.")
    has_proof = subject.stable or not g.hard
    return derived(
        region,
        parts,
        subject,
        sysname=name,
        hard=g.hard,
        stability=StableParts((g.stability, h.stability)) if has_proof else None,
        omega_limits=common_band(parts),
        notes=tuple(notes),
    )
