"""The test of `sg_certify` that takes the elements out of a loop, and searches for multipliers."""

from typing import Any

import numpy as np

from control_sg.graphs.options import Options
from control_sg.measured.response_set import what_to_measure
from control_sg.proof.checker import Proof
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.certificates import stability_proof
from control_sg.search.multipliers.inequalities import SearchedInequality
from control_sg.search.multipliers.oracle import MultiplierOracle
from control_sg.search.multipliers.search import MultiplierSearch
from control_sg.stability.loop import Failure, Loop, Success, proved_gain
from control_sg.systems.connected import ConnectedSystem
from control_sg.systems.higs import HigsSystem
from control_sg.systems.maps.sectors import Sector
from control_sg.systems.resets.system import ResetSystem

TEST = "multipliers"
MEMBERS = (
    (ResetSystem, "no resets"),
    (HigsSystem, "each HIGS as its gain"),
    (Sector, "each map as a gain in its sector"),
)


def multipliers_decline(loop: Loop, options: Options) -> str | None:
    """Return why multipliers are not tried."""
    if loop.is_linear or not loop.has_models:
        return "They are for a model of a nonlinear loop."
    return "The options ask for LMIs." if options.method == "lmi" else None


def multipliers(loop: Loop, options: Options) -> Success | Failure:
    """Search the elements' IQCs for a sum that the linear part violates at every frequency."""
    closed = loop.closed
    if closed.hidden_instability:
        return Failure(TEST, closed.hidden_instability)
    inequality = SearchedInequality(loop.exact.network, driven=False)
    measured = inequality.measured
    member = "the loop with " + " and ".join(
        words for kind, words in MEMBERS if any(isinstance(e, kind) for e in closed.elements)
    )
    if not inequality.is_member_stable:
        cause = measured and inequality.count.reason
        return Failure(TEST, f"They need {member} to be stable. {cause or 'It is not proved so.'}")
    search = MultiplierSearch(inequality)
    if (multiplier := search.stability()) is None:
        reason = f"No sum of their constraints ({_kinds(closed, True)}) holds at every frequency."
        if measured and len(search.doubtful):
            reason += f" {what_to_measure(measured.data.responses, search.doubtful)}"
        return Failure(TEST, reason)
    where = "at every frequency" + ", for every response that the data allow" * bool(measured)
    kinds = _kinds(closed, bool(multiplier.sign.any()))
    if inequality.is_joint[multiplier.form].any():
        kinds = "Zames-Falb, " * bool(multiplier.sign.any()) + "terms between channels"
    return Success(
        test=f"{TEST} ({kinds})",
        reason=(
            f"A quadratic constraint separates the elements from the linear part {where}, and "
            f"{member} is stable."
        ),
        conditional=closed.is_conditional,
        assumptions=closed.assumptions,
        proof=stability_proof(inequality, multiplier),
    )


def _kinds(closed: ConnectedSystem, is_filtered: bool) -> str:
    def kind(element: Any) -> str:
        if isinstance(element, ResetSystem):
            return "the H-beta condition"
        if isinstance(element, HigsSystem):
            return "the sector and the two modes of a HIGS"
        if is_filtered and element.has_dynamic_multipliers:
            return "Zames-Falb"
        has_popov = element.exact.parts.has_popov_terms
        return "the circle and Popov criteria" if has_popov else "the circle criterion"

    return ", and ".join(dict.fromkeys(map(kind, closed.elements)))


def multiplier_gain(system: Network) -> float:
    """Return the bound that multipliers prove on the gain of a system."""
    oracle = MultiplierOracle(system, hard=None, closes=False)
    return proved_gain(system, oracle, oracle.gain()) if oracle.stability else np.inf


def multiplier_range(loop: Loop, _: Options, start: float, end: float) -> Proof | None:
    """Propose one multiplier that serves every factor on H2 in a range."""
    system, range_systems = loop.exact.for_multiplier_range(start, end)
    inequality = SearchedInequality(system, driven=False, range_systems=range_systems)
    if not (inequality.perturbations and inequality.is_member_stable):
        return None
    multiplier = MultiplierSearch(inequality).stability()
    return None if multiplier is None else stability_proof(inequality, multiplier)
