"""What all graphs that are derived from others share: their kind, their facts and their proofs."""

from dataclasses import dataclass, replace
from typing import Any

from control_sg.bounds.oracle import Inference, Oracle, Proof
from control_sg.bounds.refinement import Refinement
from control_sg.graphs.claim import Claim, Graph, Origin, SystemFacts, holds_on_every_horizon


@dataclass(frozen=True, eq=False)
class StableParts(Inference):
    """Says that parts which are each stable are stable in series and in parallel."""

    proofs: tuple[Proof | None, ...]

    def _grounds(self) -> tuple[Proof, ...]:
        return tuple(filter(None, self.proofs))

    def _follows(self) -> bool:
        return None not in self.proofs


def of_one_kind(g: Graph, h: Graph) -> tuple[Graph, Graph]:
    """Return the graphs both hard or both soft, with as little loss as is sound."""
    hard = [part for part in (g, h) if part.hard]
    if hard and (all(map(holds_on_every_horizon, (g, h))) or not all_stable(*hard)):
        return g.hardened(), h.hardened()
    # The signals of a stable system have finite energy, so what holds up to any time holds for all.
    return replace(g, hard=False) if g.hard else g, replace(h, hard=False) if h.hard else h


def all_stable(*parts: Claim) -> bool:
    """Return whether every part is known to be causal and stable."""
    return all(part.subject.stable for part in parts)


def refined(cls: type[Graph], oracle: Oracle, tol: float) -> Graph:
    """Return the region that an oracle's answers give, with nothing yet said of its system."""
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
