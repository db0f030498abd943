"""The intersection of two bounds on the graph of one system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from control_sg.graphs.algebra import derived
from control_sg.graphs.claim import (
    Claim,
    Graph,
    Origin,
    SystemFacts,
    all_hard,
    common_band,
    common_time_base,
    owns,
    owns_stability,
    same_system,
)
from control_sg.graphs.model_identity import equal, same_model
from control_sg.linear.lti_models import LinearSystem
from control_sg.system_interface import Model
from control_sg.systems.lure import Sector

#: Linear models whose responses agree to this share may be one system, converted with rounding.
SAME_RESPONSE = 1e-10


@dataclass(frozen=True)
class Intersection(Origin):
    """The system is that of both premises."""

    def subject(self, graph: Claim) -> SystemFacts:
        g, h = graph.premises
        if not _are_of_one_system(g, h):
            raise ValueError("An intersection needs two bounds of one system.")
        return _facts(g, h, hard=graph.hard, same=True)

    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        known = {id(proof) for part in graph.premises for proof in part.certificates}
        others = (proof for proof in certificates if id(proof) not in known)
        return all(any(owns(part, [proof]) for part in graph.premises) for proof in others)

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        known = any(proof is part.stability for part in graph.premises)
        return known or any(owns_stability(part, proof) for part in graph.premises)


def intersection(g: Graph, h: Graph) -> Graph:
    """Return the part of the plane that both graphs hold."""
    parts = g, h
    common_time_base(g, h)
    band, same = common_band(parts), _are_of_one_system(g, h)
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
        _facts(g, h, hard=hard, same=same),
        sysname=g.sysname if g.sysname == h.sysname else f"{g._term} & {h._term}",
        hard=hard,
        stability=g.stability or h.stability,
        method="intersection",
        scale=g.scale or h.scale,
        omega_limits=band,
        assumptions=() if same else (assumption,),
        notes=g.notes + h.notes,
    )
    return result if same else replace(result, certified=False, assumed=True)


def _facts(g: Claim, h: Claim, *, hard: bool, same: bool) -> SystemFacts:
    one, other = g.subject, h.subject
    # The soft graph of a system that is not stable covers only signals of finite energy.
    limited = not hard and any(not part.hard and not part.subject.stable for part in (g, h))
    return SystemFacts(
        model=one.model if same else None,
        shape=one.shape or other.shape,
        dt=common_time_base(g, h),
        linear=one.linear or other.linear,
        hidden_instability=one.hidden_instability or other.hidden_instability,
        stable=(one.stable or other.stable) and not limited,
    )


def _are_of_one_system(g: Claim, h: Claim) -> bool:
    """Return whether two graphs are known to bound the same system."""
    first, second = g.subject.model, h.subject.model
    if first is None or second is None:
        return same_system(g, h)
    if same_model(first, second):
        return True
    if not (isinstance(first, LinearSystem) and isinstance(second, LinearSystem)):
        return False
    if equal(first.data, second.data):
        return True
    one, other = first.transfer_matrix, second.transfer_matrix
    return one is not None and other is not None and one.entries == other.entries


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
