"""`sg_certify`: runs the loop tests, the cheapest first, until one decides."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, overload

import numpy as np

from control_sg.arrays import feedback_sign, within_limits
from control_sg.graphs.builder import check_kinds
from control_sg.graphs.graph_separation import check_loop
from control_sg.graphs.options import Options
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.measured.connections import can_be_counted
from control_sg.progress import progress_bar
from control_sg.stability import by_graphs
from control_sg.stability.by_multipliers import multipliers
from control_sg.stability.by_return_map import return_map
from control_sg.stability.by_storage import storage
from control_sg.stability.evidence import Evidence
from control_sg.stability.feedback_margin import each_loop, loop_operands
from control_sg.stability.findings import Failure, Success
from control_sg.stability.growing_motion import growing_motion
from control_sg.stability.linear_members import has_own_states
from control_sg.stability.loop import Loop
from control_sg.stability.loop_verdict import LoopVerdict, LoopVerdictList
from control_sg.stability.switching_law import switching_law
from control_sg.stability.unstable_data import unstable_count
from control_sg.stability.unstable_pole import unstable_member
from control_sg.systems.adapter import Matrix, Systems

Test = Callable[[Loop, Options], Success | Failure | Evidence | None]
NO_EVIDENCE = "No unstable pole, switching law or growing motion was found."
NO_SEARCH = "It needs a model, in which no unstable pole may be shared or a copy of another."
ADVICE = (
    "The loop may be stable or not: simulate it with hybrid_response. More damping or less gain "
    "makes a proof likelier."
)
ADVICE_ON_DATA = (
    "The loop may be stable or not. Where a test above names frequencies, measure there. More "
    "damping or less gain makes a proof likelier, and a model fitted to the data allows more tests."
)


@overload
def sg_certify(sys1: Matrix, sys2: None = ..., **options: Any) -> LoopVerdict: ...
@overload
def sg_certify(sys1: Systems, sys2: object = ..., **options: Any) -> LoopVerdictList: ...
@overload
def sg_certify(sys1: object, sys2: Matrix, **options: Any) -> LoopVerdict: ...
@overload
def sg_certify(sys1: object, sys2: Systems, **options: Any) -> LoopVerdictList: ...
@overload
def sg_certify(sys1: object, sys2: object = ..., **options: Any) -> LoopVerdict: ...
def sg_certify(
    sys1: Any, sys2: Any = None, *, sign: int = -1, **options: Any
) -> LoopVerdict | LoopVerdictList:
    """Decide whether a feedback loop is stable, by every test that the package has.

    The loop is ``y1 = H1(w1 + sign * y2)`` and ``y2 = H2(w2 + y1)``. The tests are the graphs of
    the two systems, the product of linear ones, their graphs at each frequency, weights on the
    channels, multipliers, and a Lyapunov function of the closed loop. It also looks for an unstable
    linear member, a switching law, and a motion that returns larger.

    Parameters
    ----------
    sys1, sys2 : system, ScaledGraph, or list of them
        H1 and H2, in either order; how the loop is split between them matters little. One argument
        L stands for the pair (1, L). Two lists are taken in pairs.
    sign : {-1, 1}, optional
        The sign of the feedback.
    **options
        ``tol``, ``storage``, ``cones``, ``solver``, ``n_jobs`` and ``progress``, as for
        `sg_overapprox`. ``method="lmi"`` or ``"multiplier"`` leaves out the other route.
        ``incremental=True`` asks whether any two motions converge, with incremental gains.

    Returns
    -------
    LoopVerdict, or a LoopVerdictList for lists

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> s = ct.tf("s")
    >>> controller = 20 * (1 + 1 / s) * (s + 2) / (s + 20) * (1 + sg.fore(5))
    >>> verdict = sg.sg_certify(controller, sg.DelaySystem(1 / s**2, 0.01))
    >>> verdict.certified, verdict.test
    (True, 'multipliers (the H-beta condition)')
    """
    for name in options.keys() & {"hard", "omega_limits", "interior_centers", "exterior_centers"}:
        raise TypeError(f"sg_certify() takes no {name}: it picks the graphs of each test itself.")
    checked, sign = Options.checked("sg_certify", **options), feedback_sign(sign)
    found = each_loop(_decide, *loop_operands(sys1, sys2), sign, checked)
    return LoopVerdictList(found) if isinstance(found, list) else found


@within_limits()
def _decide(first: Any, second: Any, sign: int, options: Options) -> LoopVerdict:
    loop, failures = Loop(first, second, sign, options.incremental), list[Failure]()
    check_kinds(loop.sides, options)
    check_loop(*(x.subject if isinstance(x, ScaledGraph) else x for x in loop.sides))
    with progress_bar(options.progress, ", ".join(loop.names)):
        for name, test in _tests(loop):
            try:
                with np.errstate(all="ignore"):
                    found = test(loop, options)
            except ValueError as error:
                # The test does not apply, or is past one of its limits; another may not be.
                found = Failure(name, str(error))
            if isinstance(found, Failure):
                failures.append(found)
            elif found is not None:
                break
    verdict = partial(LoopVerdict, loop=loop, options=options, failures=tuple(failures))
    if isinstance(found, Success):
        return verdict(
            certified=not found.conditional,
            conditional=found.conditional,
            proof=found,
            test=found.test,
            reason=found.reason,
            assumptions=found.assumptions,
            notes=found.notes,
        )
    texts = (text for model in loop.models if model is not None for text in model.assumptions)
    verdict = partial(verdict, assumptions=tuple(dict.fromkeys(texts)))
    if isinstance(found, Evidence):
        return verdict(unstable=True, evidence=found, test=found.test, reason=found.reason)
    lines = [f"{each.test[0].upper()}{each.test[1:]}: {each.reason}" for each in failures]
    return verdict(reason="\n".join([*lines, ADVICE_ON_DATA if loop.has_data else ADVICE]))


def _tests(loop: Loop) -> Iterator[tuple[str, Test]]:
    """Yield the tests, each with a name for the case that it cannot be run."""
    graphs = "two scaled graphs", by_graphs.two_graphs
    if any(model is None for model in loop.models):
        yield graphs
        return
    if loop.has_data:
        yield from _tests_on_data(loop, graphs)
        return
    # The graph of a nonlinear system with states takes many LMIs, and multipliers take none.
    is_cheap = all(isinstance(x, ScaledGraph) or x.linear or x.known_exactly for x in loop.sides)
    yield "an unstable linear member", _against(unstable_member)
    if is_cheap:
        yield graphs
    yield "the Nyquist criterion on the product", by_graphs.product
    yield "graphs at each frequency", by_graphs.frequency_by_frequency
    yield "weights on the channels", by_graphs.with_weights
    yield "multipliers", multipliers
    yield "a Lyapunov function from reset to reset", return_map
    yield "a switching law", _against(switching_law)
    if not is_cheap:
        yield graphs
    yield "a Lyapunov function of the closed loop", storage
    yield "a search for instability", _last


def _tests_on_data(loop: Loop, graphs: tuple[str, Test]) -> Iterator[tuple[str, Test]]:
    """Yield the tests that need no model of the plant."""
    is_cheap = any(model.known_exactly for model in loop.models)
    yield "the Nyquist count on the data", lambda loop, _: unstable_count(loop.itself)
    if is_cheap:
        yield graphs
    yield "the Nyquist criterion on the product", by_graphs.product
    yield "multipliers", multipliers
    # The product of linear systems decides all that their graphs could, where it can be counted.
    if not is_cheap and not (loop.is_linear and can_be_counted(*loop.models)):
        yield graphs


def _against(search: Callable[[Loop], Evidence | None]) -> Test:
    def test(loop: Loop, _: Options) -> Evidence | None:
        with suppress(ValueError):
            return search(loop.itself) if has_own_states(loop) else None
        return None

    return test


def _last(loop: Loop, _: Options) -> Evidence | Failure:
    if not has_own_states(loop):
        return Failure("a search for instability", NO_SEARCH)
    return growing_motion(loop.itself) or Failure("a search for instability", NO_EVIDENCE)
