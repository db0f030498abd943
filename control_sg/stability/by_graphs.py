"""The tests of `sg_certify` that compare graphs: of the two systems, or of their product."""

from dataclasses import dataclass
from typing import Any

from control_sg.graphs.builder import GraphBuilder
from control_sg.graphs.graph_separation import decide_on_graphs
from control_sg.graphs.model_identity import same_model
from control_sg.graphs.options import Options
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.linear.adapter import as_linear
from control_sg.linear.lti_models import LinearSystem
from control_sg.measured import connections
from control_sg.stability.feedback_margin import is_stable, separate
from control_sg.stability.feedback_result import FeedbackMargin
from control_sg.stability.findings import Failure, Success
from control_sg.stability.frequency_margin import sg_frequency_margin
from control_sg.stability.linear_gain_range import open_loop
from control_sg.stability.loop import Loop
from control_sg.stability.weighted_margin import sg_weighted_margin
from control_sg.systems.lure import Sector

PAIR = "two scaled graphs"
ONE_SIGNAL = "The graphs are apart, but that bounds only the output of the first system."


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphsApart(Success):
    """A loop test of the two sides, in either order, or of 1 and their product."""

    result: FeedbackMargin
    order: str

    def verify(self, loop: Loop) -> bool:
        graphs = self.graphs
        for graph, side in zip(graphs, operands(loop, self.order), strict=True):
            if isinstance(side, ScaledGraph):
                side = side.hardened() if graph.hard else side
                is_its = graph.constraints.tolist() == side.constraints.tolist() and side.verify()
            else:
                is_its = graph.subject.model is not None and same_model(graph.subject.model, side)
            if not (is_its and graph.verify()):
                return False
        again = decide_on_graphs(*graphs, loop.sign, self.result.hard)
        is_of_kind = not loop.incremental or all(graph.covers_increments for graph in graphs)
        return again.certified and is_of_kind and _covers_every_state(graphs)

    @property
    def graphs(self) -> tuple[ScaledGraph, ScaledGraph]:
        """The graphs of the two operands."""
        return _graphs(self.result)


@dataclass(frozen=True, eq=False, kw_only=True)
class Repeatable(Success):
    """A test that keeps no proof, and is checked by running it again."""

    result: Any

    def verify(self, loop: Loop) -> bool:
        found = (frequency_by_frequency if loop.is_linear else with_weights)(loop, Options())
        return isinstance(found, Success) and not found.conditional


def operands(loop: Loop, order: str) -> tuple[Any, Any]:
    """Return what a test in the order "given", "swapped" or "product" compares."""
    if order != "product":
        return loop.sides[:: 1 if order == "given" else -1]
    first, second = loop.models
    if first.samples or second.samples:
        product = connections.loop_gain(first, second)
    elif (product := open_loop(first, second)) is None:  # type: ignore[assignment]
        raise ValueError("The product is improper, and has a delay or states.")
    return as_linear(1, "1"), product


def in_order(loop: Loop, options: Options, order: str) -> GraphsApart | Failure:
    """Run the loop test once."""
    result = separate(*operands(loop, order), loop.sign, options)
    test = "the Nyquist criterion on the product" if order == "product" else PAIR
    if not (result.certified or result.conditional):
        return Failure(test, result.reason, result)
    if not _covers_every_state(_graphs(result)):
        return Failure(test, ONE_SIGNAL, result)
    reason = result.reason + " H1 and H2 are swapped in that test." * (order == "swapped")
    remarks = {"assumptions": result.assumptions, "notes": result.notes}
    return GraphsApart(
        test=test,
        reason=reason,
        conditional=result.conditional,
        result=result,
        order=order,
        **remarks,
    )


def two_graphs(loop: Loop, options: Options) -> Success | Failure:
    """Test the graphs of the two systems, and if that leaves hope, in the other order."""
    if loop.is_linear:
        return in_order(loop, options, "given")
    if not any(
        is_stable(x if isinstance(x, ScaledGraph) else GraphBuilder.in_loop(x, options))
        for x in loop.sides[::-1]
    ):
        return Failure(
            PAIR, "Neither system is proved stable, so they could not bound every signal."
        )
    if isinstance(found := in_order(loop, options, "given"), Success):
        return found
    # Inversion keeps an overlap, unless that is at 0 or at infinity.
    if all(graph.bounded for graph in _graphs(found.result)):
        return found
    swapped = in_order(loop, options, "swapped")
    return swapped if isinstance(swapped, Success) else found


def product(loop: Loop, options: Options) -> Success | Failure | None:
    """Test the product of two linear systems against the critical point, which is exact."""
    if not loop.is_linear or loop.models[0].known_exactly:
        return None
    return in_order(loop, options, "product")


def frequency_by_frequency(loop: Loop, _: Options) -> Success | Failure | None:
    """Compare the graphs of two stable linear systems at each frequency."""
    if not loop.is_linear or any(model.samples or model.known_exactly for model in loop.models):
        return None
    result, test = sg_frequency_margin(*loop.models, sign=loop.sign), "graphs at each frequency"
    if not result.certified:
        return Failure(test, result.reason)
    return Repeatable(
        test=test, reason=result.reason, assumptions=result.assumptions, result=result
    )


def with_weights(loop: Loop, options: Options) -> Success | Failure | None:
    """Test a plant with several channels against a map that acts on each alone."""
    plant, nonlinearity = sorted(loop.models, key=lambda model: isinstance(model, Sector))
    if not (isinstance(plant, LinearSystem) and isinstance(nonlinearity, Sector)):
        return None
    if loop.shape[0] == 1 or not nonlinearity.by_channel:
        return None
    found = sg_weighted_margin(plant, nonlinearity, sign=loop.sign, tol=options.tol)
    test, result = "two scaled graphs, with the channels weighted", found.test
    if not (result.certified or result.conditional):
        return Failure(test, result.reason)
    remarks = {"assumptions": result.assumptions, "notes": result.notes}
    return Repeatable(
        test=test, reason=result.reason, conditional=result.conditional, result=result, **remarks
    )


def _graphs(result: FeedbackMargin) -> tuple[ScaledGraph, ScaledGraph]:
    (first,) = result.inverse_graph.premises
    return (first if result.sign > 0 else first.premises[0]), result.graph


def _covers_every_state(graphs: tuple[ScaledGraph, ScaledGraph]) -> bool:
    """Return whether a bound on the first output is one on all signals, and so on all states."""
    return graphs[1].subject.stable or all(graph.subject.linear for graph in graphs)
