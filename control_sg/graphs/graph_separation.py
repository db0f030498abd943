"""Whether two graphs prove their loop stable, by graph separation (the paper's Theorem 1).

If the inverse graph of ``sign H1`` is r > 0 away from that of ``tau H2``, the gain from w1 to y1 is
at most 1 / r. Soft graphs must be apart for every tau in (0, 1], and hard ones at tau = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
from control import ControlDimension

from control_sg.bounds.frequency.measured_data import gap_in_data
from control_sg.bounds.frequency.route import is_stable_loop
from control_sg.geometry.closest_points import TOUCH, Separation, least_gap
from control_sg.geometry.separation_proof import SeparationProof
from control_sg.graphs.affine_maps import inverted_graph, negated
from control_sg.graphs.cancellation import may_cancel, may_grow, zero_may_cancel
from control_sg.graphs.claim import Claim, Graph, Stored, SystemFacts, all_stable
from control_sg.linear.lti_models import LinearSystem
from control_sg.system_interface import STORED, Model, shared_time_base

SWAP = (
    " Both hold 0, as H1 is unbounded and H2 has inputs that it blocks. With the two swapped, or "
    "their product as the one argument, the test may pass."
)
CANCELS = (
    "a zero of one system may cancel an unstable pole of the other, and then w1 to y1 can be "
    "stable while an inner signal is not. The loop was not shown to be internally stable."
)
IMPROPER = (
    "{} is improper: its ideal derivative can pass noise to an inner signal with unbounded gain. "
    "For that reason, or as a zero may cancel an unstable pole, the loop was not shown to be "
    "internally stable. Give the derivative a filter pole, or test the product as one argument."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verdict(Generic[Graph]):
    """The outcome of a loop test; see `FeedbackMargin` for the meanings."""

    certified: bool
    conditional: bool = False
    reason: str
    margin: float
    distance: float
    gain_margin: float
    lower_gain_margin: float
    hard: bool
    tau: float
    closest_points: tuple[complex, complex]
    inverse_graph: Graph
    graph: Graph
    sysnames: tuple[str, str]
    sign: int
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]


def check_loop(first: Model | SystemFacts, second: Model | SystemFacts) -> None:
    """Raise an error unless two systems can be joined in a loop."""
    if first.shape and second.shape and first.shape != second.shape[::-1]:
        raise ControlDimension(
            "sys2 must be {1}x{0} (outputs by inputs), as sys1 is {0}x{1}; got {2}x{3}.".format(
                *first.shape, *second.shape
            )
        )
    for one, other in ((first, second), (second, first)):
        if one.shape is None and other.shape and other.shape[0] != other.shape[1]:
            raise ControlDimension(
                "A loop with a scalar gain or a sector needs a square system; got {}x{} (outputs "
                "by inputs).".format(*other.shape)
            )
    shared_time_base(first.dt, second.dt, "sys2")


def check_all_frequencies(graph: Claim, name: str, purpose: str = "a loop test") -> None:
    """Raise ValueError for a graph that covers only a band."""
    if graph.omega_limits:
        raise ValueError(f"{name} is a graph over a band, and {purpose} needs all frequencies.")


def soft_then_hard(
    test: Callable[[bool], Verdict[Graph] | None], *, stable: bool, hard: bool | None
) -> Verdict[Graph]:
    """Run the soft test where it applies, and the hard one where that may do better.

    ``test(hard)`` gives None where the soft test does not apply.
    """
    soft = test(False) if stable and not hard else None
    # A hard graph holds the soft one, so an overlap at tau = 1 would only recur.
    if soft is not None and (hard is False or soft.margin > 0 or soft.distance == 0):
        return soft
    result = test(True)
    assert result is not None
    if soft is None or result.margin > 0:
        return result
    return replace(soft, reason=f"{soft.reason} The hard graphs overlap too.")


def decide_on_graphs(
    first: Graph, second: Graph, sign: int, hard: bool | None = None
) -> Verdict[Graph]:
    """Test the loop of two finished graphs, which needs no solver."""
    check_all_frequencies(first, "sys1")
    check_all_frequencies(second, "sys2")
    check_loop(first.subject, second.subject)

    def test(hard: bool) -> Verdict[Graph] | None:
        g, h = (first.hardened(), second.hardened()) if hard else (first, second)
        separation = Separation.in_loop(g, h, sign, swept=not hard)
        return verdict(g, h, sign, separation) if hard or h.bounded else None

    return soft_then_hard(test, stable=all_stable(first, second), hard=hard)


def verdict(first: Graph, second: Graph, sign: int, separation: Separation) -> Verdict[Graph]:
    """Return the result for the graphs of H1 and H2, given the separation of their regions."""
    hard, closest = not separation.swept, separation.overall
    margin, distance, lower, upper = _confirmed(separation)
    tau, points = 1.0, (complex(np.inf), complex(second.nearest(np.zeros(1, complex))[0]))
    if len(closest.factor):
        tau = min(float(closest.factor[0]), 1.0)
        points = (complex(closest.fixed[0]), complex(tau * closest.scaled[0]))
    objection = _objection(first, second, sign, separation)
    unproved = " and ".join(graph.sysname for graph in (first, second) if not graph.backed)
    apart = "The hard graphs are apart" if hard else "The graphs are apart for every tau in (0, 1]"
    if margin == 0 and least_gap(closest):
        reason = "The graphs seem to be apart, but exact arithmetic could not confirm it."
    elif margin == 0:
        reason = "The hard graphs overlap." if hard else f"The graphs overlap at tau = {tau:.3g}."
        is_modelled = not getattr(second.subject.model, "samples", None)
        reason += SWAP * (
            is_modelled and not first.bounded and second.bounded and second.contains(0)
        )
        own = (sign / points[0] if points[0] else np.inf, points[1] / (tau or 1))
        for graph, z, other in zip((first, second), own, (second, first), strict=True):
            has_dynamics = other.subject.linear and other.subject.shape is not None
            reason += gap_in_data(graph.subject.model, z, has_dynamics)
    elif objection:
        reason = f"{apart}, but {objection}"
    elif unproved:
        reason = f"{apart}, so the loop is stable if the assumptions on {unproved} hold."
    else:
        reason = f"{apart}."
    passes = bool(margin > 0 and not objection)
    assumptions, notes = _remarks(first, second, separation)
    inverse = inverted_graph(first if sign > 0 else negated(first))
    return Verdict(
        certified=passes and not unproved,
        conditional=passes and bool(unproved),
        reason=reason,
        margin=float(margin),
        distance=distance,
        gain_margin=0.0 if objection else upper,
        lower_gain_margin=0.0 if objection else lower,
        hard=hard,
        tau=tau,
        closest_points=points,
        # The critical point of a Nyquist plot is named -1 or +1, and not "inverse of -1".
        inverse_graph=replace(inverse, sysname=f"{sign:+d}") if first.sysname == "1" else inverse,
        graph=second,
        sysnames=(first.sysname, second.sysname),
        sign=sign,
        assumptions=assumptions,
        notes=notes,
    )


def _objection(first: Graph, second: Graph, sign: int, separation: Separation) -> str | None:
    """Return why regions that are apart would still prove nothing, if there is a reason."""
    for graph in (first, second):
        if graph.subject.hidden_instability:
            return f"the loop is not shown to be stable inside. {graph.subject.hidden_instability}"
    if separation.swept:
        return None
    if first.subject.linear and second.subject.linear:
        one, two = first.subject.model, second.subject.model
        cancels = _both_unbounded(separation) or may_cancel(first, second)
        if cancels and not (one is None or two is None):
            cancels = not is_stable_loop(one, two, sign)
    else:
        # With H1 = 0 the inverse graph is empty, and so apart from that of any H2.
        cancels = zero_may_cancel(first, second) or (separation.fixed.empty and may_grow(second))
    if not cancels:
        return None
    improper = [graph.sysname for graph in (first, second) if _is_improper(graph.subject.model)]
    return IMPROPER.format(improper[0]) if improper else CANCELS


def _is_improper(model: Model | None) -> bool:
    return isinstance(model, LinearSystem) and not model.is_proper


def _both_unbounded(separation: Separation) -> bool:
    """Return whether both regions hold infinity; a bounded one would bound the inner signals."""
    return not (separation.swept or separation.fixed.bounded or separation.scaled.bounded)


def _confirmed(separation: Separation) -> tuple[float, float, float, float]:
    """Return the margin, the distance and both gain margins, as far as rationals confirm them."""
    fixed, closest = separation.fixed, separation.at_one
    lower, upper = _gain_margins(separation)
    if not (distance := least_gap(closest)) and not upper:
        return 0.0, 0.0, 0.0, 0.0
    proof = SeparationProof(fixed, separation.scaled)
    if not len(closest.factor):
        distance = np.inf if any(side.has_no_finite_point() for side in proof.sides) else 0.0
    elif distance:
        distance = min(distance, proof.distance(closest.fixed[0], closest.scaled[0]))
    margin = min(least_gap(separation.overall), distance)
    if separation.swept:
        # The gap must not close as tau goes to 0: some constraint must exclude 0 itself.
        upper = proof.last_factor(0.0, upper) if np.any(fixed.constraints[:, 1, 1] < 0) else 0.0
        margin = margin if upper >= 1 else 0.0
        return margin, distance, 0.0, upper if margin else min(upper, 1.0)
    if not margin:
        return 0.0, distance, 0.0, 0.0
    return margin, distance, proof.last_factor(1.0, lower), proof.last_factor(1.0, upper)


def _gain_margins(separation: Separation) -> tuple[float, float]:
    """Estimate the factors on H2 between which the test passes."""
    passes = least_gap(separation.overall) > 0
    if not passes and (not separation.swept or separation.fixed.distance(0) == 0):
        return 0.0, 0.0
    # A contact is found to within TOUCH, so both factors step back by that much.
    upper = float(separation.growth.factor.min(initial=np.inf)) * (1 - TOUCH)
    lower = float(separation.shrinkage.factor.max(initial=0)) * (1 + TOUCH)
    if passes:
        return min(lower, 1.0), max(upper, 1.0)
    return 0.0, upper if upper <= 1 else 0.0


def _rests_on_stored(graph: Graph) -> bool:
    return isinstance(graph.origin, Stored) or any(map(_rests_on_stored, graph.premises))


def _remarks(
    first: Graph, second: Graph, separation: Separation
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the assumptions and the notes of a loop test."""
    graphs = (first, second)
    assumptions = [text for graph in graphs for text in graph.assumptions]
    assumptions += [STORED] * any(map(_rests_on_stored, graphs))
    notes = [f"{graph.sysname}: {text}" for graph in graphs for text in graph.notes]
    if not (first.subject.linear and second.subject.linear):
        scope = ", with H2 scaled by any tau in (0, 1]" if separation.swept else ""
        assumptions.append(f"The loop is well-posed: it has causal solutions for all time{scope}.")
        if _both_unbounded(separation) or not all_stable(first, second):
            notes.append(
                "A side is unbounded or not proved stable. The test then covers w1 to y1 only, and "
                "an inner signal may still grow."
            )
    return tuple(dict.fromkeys(assumptions)), tuple(dict.fromkeys(notes))
