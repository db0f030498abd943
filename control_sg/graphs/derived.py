"""What all graphs that are derived from others share: their kind, their facts and their proofs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from control_sg.bounds.oracle import Inference, Oracle, Proof
from control_sg.bounds.refinement import Refinement
from control_sg.graphs.builder import Bound
from control_sg.graphs.claim import Claim, Origin, holds_on_every_horizon
from control_sg.graphs.options import Options
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.graphs.subject import Subject
from control_sg.linear.adapter import as_model
from control_sg.systems.linear_parts import TimeBase, shared_time_base


@dataclass(frozen=True, eq=False)
class StableParts(Inference):
    """Says that parts which are each stable are stable in series and in parallel."""

    proofs: tuple[Proof | None, ...]

    def _grounds(self) -> tuple[Proof, ...]:
        return tuple(filter(None, self.proofs))

    def _follows(self) -> bool:
        return None not in self.proofs


def as_graph(value: Any, name: str, tol: float, *, hard: bool = False) -> ScaledGraph:
    """Return a graph as it is, or the graph of a system; the hard one if `hard`."""
    if isinstance(value, ScaledGraph):
        return value
    return (
        Bound(as_model(value, name), Options.checked("as_graph", hard=hard or None, tol=tol))
        .compute()
        .graph()
    )


def of_one_kind(parts: tuple[ScaledGraph, ...]) -> tuple[ScaledGraph, ...]:
    """Return the graphs all hard or all soft, with as little loss as is sound."""
    hard = [part for part in parts if part.hard]
    if hard and (all(map(holds_on_every_horizon, parts)) or not all_stable(*hard)):
        return tuple(part.hardened() for part in parts)
    # The signals of a stable system have finite energy, so what holds up to any time holds for all.
    return tuple(replace(part, hard=False) if part.hard else part for part in parts)


def all_stable(*parts: Claim) -> bool:
    """Return whether every part is known to be causal and stable."""
    return all(part.subject.stable for part in parts)


def common_time_base(first: Claim, second: Claim) -> TimeBase:
    """Return the time base that fits both graphs, or raise ValueError."""
    return shared_time_base(first.subject.dt, second.subject.dt, getattr(second, "sysname", "h"))


def common_band(parts: tuple[Claim, ...]) -> tuple[float, float] | None:
    """Return the input frequencies for which all the graphs hold; None stands for all."""
    bands = [part.omega_limits for part in parts if part.omega_limits]
    if not bands:
        return None
    # A band is kept in radians per unit of its own graph's time, and dt=True counts in samples.
    dt = common_time_base(*parts)
    for own in (part.subject.dt for part in parts if part.omega_limits):
        if own is not None and own != dt:
            unit = "rad/sample" if own is True else f"rad/s at dt={own}"
            raise ValueError(
                f"A graph's band is in {unit}, and the other graph has dt={dt}; give both systems "
                "the same sampling time."
            )
    low, high = max(band[0] for band in bands), min(band[1] for band in bands)
    if low > high:
        raise ValueError(f"The graphs' bands must overlap; got {bands[0]} and {bands[1]}.")
    return low, high


def refined(oracle: Oracle, tol: float) -> ScaledGraph:
    """Return the region that an oracle's answers give, with nothing yet said of its system."""
    refinement = Refinement(oracle)
    gap = refinement.refine(tol)
    certificates = tuple(refinement.certificates)
    notes: tuple[str, ...] = ()
    if not certificates:
        notes = ("The parts' graphs imply no constraint, so the bound is the whole plane.",)
    elif gap > tol:
        notes = (f"The refinement stopped at a gap of {gap:.2g}: the bound may be loose.",)
    return ScaledGraph(
        np.array([certificate.Pi for certificate in certificates]),
        certificates=certificates,
        method=oracle.method,
        storage=oracle.storage,
        gap=gap if certificates else None,
        scale=refinement.scale,
        notes=notes,
    )


def derived(
    region: ScaledGraph,
    origin: Origin,
    parts: tuple[ScaledGraph, ...],
    subject: Subject,
    *,
    assumptions: tuple[str, ...] = (),
    notes: tuple[str, ...] = (),
    **facts: Any,
) -> ScaledGraph:
    """Return a region as the graph of a system that is built from `parts`, and rests on them."""
    inherited = tuple(text for part in parts for text in part.assumptions)
    remarks = (*region.notes, *notes, subject.hidden_instability)
    return replace(
        region,
        certified=all(part.backed for part in parts),
        assumed=any(part.assumed for part in parts),
        origin=origin,
        premises=parts,
        subject=subject,
        assumptions=tuple(dict.fromkeys(inherited + assumptions)),
        notes=tuple(dict.fromkeys(filter(None, remarks))),
        **facts,
    )
