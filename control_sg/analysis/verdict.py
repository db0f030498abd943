"""Whether the distance between two regions proves a loop stable."""

from dataclasses import replace

import numpy as np

from control_sg.analysis.graph import ScaledGraph
from control_sg.analysis.indices import may_cancel
from control_sg.analysis.margin import FeedbackMargin
from control_sg.analysis.separate import Separation, least_gap
from control_sg.geometry.separation import TOUCH
from control_sg.systems.loop import is_internally_stable

SWAP = (
    " Both hold 0, as H1 is unbounded and H2 has inputs that it blocks. With the two swapped, or "
    "their product as the one argument, the test may pass."
)


def verdict(
    first: ScaledGraph, second: ScaledGraph, sign: int, separation: Separation
) -> FeedbackMargin:
    """Return the result for the graphs of H1 and H2, given how their regions lie."""
    hard, closest = not separation.swept, separation.overall
    margin = least_gap(closest)
    tau, points = 1.0, (complex(np.inf), complex(second.nearest(np.zeros(1, complex))[0]))
    if len(closest.factor):
        tau = min(float(closest.factor[0]), 1.0)
        points = (complex(closest.fixed[0]), complex(tau * closest.scaled[0]))
    doubt = _doubt(first, second, sign, separation)
    unproved = " and ".join(graph.sysname for graph in (first, second) if not graph.backed)
    apart = "The hard graphs are apart" if hard else "The graphs are apart for every tau in (0, 1]"
    if margin == 0:
        reason = "The hard graphs overlap." if hard else f"The graphs overlap at tau = {tau:.3g}."
        reason += SWAP * (not first.bounded and second.bounded and second.contains(0))
    elif doubt:
        reason = f"{apart}, but {doubt}"
    elif unproved:
        reason = (
            f"{apart}, so the loop is stable if the graph of {unproved} holds, which is not proved."
        )
    else:
        reason = f"{apart}."
    passes = bool(margin > 0 and not doubt)
    lower, upper = (0.0, 0.0) if doubt else _gain_margins(separation)
    assumptions, notes = _remarks(first, second, separation)
    return FeedbackMargin(
        certified=passes and not unproved,
        conditional=passes and bool(unproved),
        reason=reason,
        margin=float(margin),
        distance=float(least_gap(separation.at_one)),
        gain_margin=upper,
        lower_gain_margin=lower,
        hard=hard,
        tau=tau,
        closest_points=points,
        inverse_graph=_inverse_graph(first, sign),
        graph=second,
        sysnames=(first.sysname, second.sysname),
        sign=sign,
        assumptions=assumptions,
        notes=notes,
    )


def _inverse_graph(first: ScaledGraph, sign: int) -> ScaledGraph:
    graph = (first if sign > 0 else -first).inverse()
    # The critical point of a Nyquist plot goes by its own name.
    return replace(graph, sysname=f"{sign:+d}") if first.sysname == "1" else graph


def _doubt(
    first: ScaledGraph, second: ScaledGraph, sign: int, separation: Separation
) -> str | None:
    """Return why regions that are apart would still prove nothing, if there is a reason."""
    for graph in (first, second):
        if graph.subject.hidden_instability:
            return f"the loop is not shown to be stable inside. {graph.subject.hidden_instability}"
    cancels = _both_unbounded(separation) or (not separation.swept and may_cancel(first, second))
    if cancels and first.subject.linear and second.subject.linear:
        one, two = first.subject.model, second.subject.model
        if one is None or two is None or not is_internally_stable(one, two, sign):
            return (
                "a zero of one system may cancel an unstable pole of the other, and then w1 to y1 "
                "can be stable while an inner signal is not. The loop was not shown to be "
                "internally stable."
            )
    return None


def _both_unbounded(separation: Separation) -> bool:
    """Whether the regions meet at infinity. Else the bounded one bounds the inner signals."""
    return not (separation.swept or separation.fixed.bounded or separation.scaled.bounded)


def _gain_margins(separation: Separation) -> tuple[float, float]:
    """Return the factors on H2 between which the test passes."""
    passes = least_gap(separation.overall) > 0
    if not passes and (not separation.swept or separation.fixed.distance(0) == 0):
        return 0.0, 0.0
    # A contact is found to within TOUCH, so both factors step back by that much.
    upper = float(separation.growth.factor.min(initial=np.inf)) * (1 - TOUCH)
    lower = float(separation.shrinkage.factor.max(initial=0)) * (1 + TOUCH)
    if passes:
        return min(lower, 1.0), max(upper, 1.0)
    return 0.0, upper if upper <= 1 else 0.0


def _remarks(
    first: ScaledGraph, second: ScaledGraph, separation: Separation
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the assumptions and the notes of a loop test."""
    graphs = (first, second)
    assumptions = [text for graph in graphs for text in graph.assumptions]
    notes = [f"{graph.sysname}: {text}" for graph in graphs for text in graph.notes]
    if not (first.subject.linear and second.subject.linear):
        scope = ", with H2 scaled by any tau in (0, 1]" if separation.swept else ""
        assumptions.append(f"The loop is well-posed: it has causal solutions for all time{scope}.")
        if _both_unbounded(separation) or not (first.subject.stable and second.subject.stable):
            notes.append(
                "A side is unbounded or not proved stable. The test then covers w1 to y1 only, and "
                "an inner signal may still grow."
            )
    return tuple(dict.fromkeys(assumptions)), tuple(dict.fromkeys(notes))
