"""The test of `sg_certify` that takes the elements out of a loop, and searches for multipliers."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from control_sg.graphs.options import Options
from control_sg.measured.response_set import what_to_measure
from control_sg.proof.checker import Inapplicable, Proof, holds
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.axis_poles import AxisStability, single_map
from control_sg.search.multipliers.axis_search import AxisInequality, AxisSearch, poles_behind_map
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
AXIS_POLES = (
    "The linear part has poles on the stability boundary. Every state returns to rest, but the map "
    "may be slow to bring it back, so no finite gain is proved."
)
NOT_STRICT = (
    "There are poles on the axis, and a map that may be 0 away from 0 need not bring those states "
    "back. If yours is 0 only at 0, slope_restricted(..., strict=True) says so."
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
    inequality, search_of = loop_inequality(loop.exact.network, None)
    measured = inequality.measured
    member = "the loop with " + " and ".join(
        words for kind, words in MEMBERS if any(isinstance(e, kind) for e in closed.elements)
    )
    if not inequality.is_member_stable:
        cause = (measured and inequality.count.reason) or _lacks_strictness(loop.exact.network)
        return Failure(TEST, f"They need {member} to be stable. {cause or 'It is not proved so.'}")
    search = search_of(inequality)
    if (proof := search.proof()) is None:
        reason = f"No sum of their constraints ({_kinds(closed, True)}) holds at every frequency."
        if measured and len(search.doubtful):
            reason += f" {what_to_measure(measured.data.responses, search.doubtful)}"
        return Failure(TEST, reason)
    where = "at every frequency" + ", for every response that the data allow" * bool(measured)
    blocks = loop.exact.network.blocks if loop.moves_poles else ()
    readings = (text for block in blocks for text in getattr(block, "readings", ()))
    is_joint = bool(inequality.is_joint[proof.multiplier.form].any())
    return Success(
        test=f"{TEST} ({_kinds(closed, is_joint or proof.multiplier.sign.any())})",
        reason=(
            f"A quadratic constraint separates the elements from the linear part {where}, and "
            f"{member} is stable.{' It has terms between channels.' * is_joint}"
        ),
        conditional=closed.is_conditional or loop.moves_poles,
        assumptions=tuple(dict.fromkeys([*closed.assumptions, *readings])),
        notes=(AXIS_POLES,) * isinstance(proof, AxisStability),
        proof=proof,
    )


def loop_inequality(
    system: Network, range_systems: tuple[Network, Network] | None
) -> tuple[SearchedInequality, type[MultiplierSearch]]:
    """Return the inequality of a loop with no input, and the kind of search that it needs."""
    if poles := poles_behind_map(system):
        return AxisInequality(system, range_systems, poles), AxisSearch
    return SearchedInequality(system, driven=False, range_systems=range_systems), MultiplierSearch


def with_rounded_poles(loop: Loop, options: Options) -> tuple[Loop, Success] | None:
    """Return a reading of the loop and its proof, if rounding has moved poles behind its map."""
    if multipliers_decline(loop, options) or loop.incremental:
        return None
    with suppress(Inapplicable), np.errstate(all="ignore"):
        given, read = loop.exact.network, replace(loop, moves_poles=True)
        if single_map(given) and _pole_count(read.exact.network) > _pole_count(given):
            found = multipliers(read, options)
            # Data have no exact model for the checker; any other loop is checked as it is read.
            if isinstance(found, Success) and (loop.has_data or holds(read.claim(found.proof))):
                return read, found
    return None


def _lacks_strictness(system: Network) -> str | None:
    """Return why poles on the axis behind a map that is not known were not taken."""
    if (element := single_map(system)) is None or element.slopes or element.strict:
        return None
    stated = system.diagram().with_blocks(lambda b: replace(b, strict=True) if b is element else b)
    return NOT_STRICT if poles_behind_map(replace(system, parts=stated)) else None


def _pole_count(system: Network) -> int:
    poles = poles_behind_map(system)
    return poles.integrators + 2 * (poles.square is not None) if poles else 0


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
    inequality, search_of = loop_inequality(*loop.exact.for_multiplier_range(start, end))
    if not (inequality.perturbations and inequality.is_member_stable):
        return None
    return search_of(inequality).proof()
