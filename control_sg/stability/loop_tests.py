"""The table of the tests of a loop, the run through it, and the search for the gains that pass."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from control_sg.graphs.options import Options
from control_sg.proof.checker import Inapplicable, Proof, holds
from control_sg.stability.graph_tests import (
    PAIR,
    PRODUCT,
    element_graphs,
    element_graphs_decline,
    given_graphs,
    half_graphs,
    half_graphs_decline,
    product_declines,
    product_graph,
    quick_graphs_decline,
    slow_graphs_decline,
)
from control_sg.stability.instability.evidence import Evidence
from control_sg.stability.instability.growing_motion import growing_motion
from control_sg.stability.instability.linear_members import has_own_states
from control_sg.stability.instability.unstable_members import (
    switching_law,
    unstable_count,
    unstable_member,
)
from control_sg.stability.loop import Failure, Loop, LoopTest, Success
from control_sg.stability.lyapunov_tests import (
    RETURN_MAP,
    STORAGE,
    return_map,
    return_map_declines,
    storage,
    storage_declines,
    storage_range,
)
from control_sg.stability.multiplier_test import multiplier_range, multipliers, multipliers_decline

# --- The table of the tests of a loop, the cheapest first, and the run through it

NO_EVIDENCE = "No unstable pole, switching law, growing motion or limit cycle was found."
NO_SEARCH = "It needs a model, in which no unstable pole may be shared or a copy of another."


SEARCH = "a search for instability"
logger = logging.getLogger(__name__)


def _needs_data(loop: Loop, _: Options) -> str | None:
    return None if loop.has_models and loop.has_data else "It is for measured data."


def _needs_model(loop: Loop, _: Options) -> str | None:
    return None if loop.has_models and not loop.has_data else "It needs a model of both sides."


def _against(search: Callable[[Loop], Evidence | None]) -> Callable[[Loop, Options], Any]:
    """Return a search for instability that says nothing unless it finds some."""

    def run(loop: Loop, _: Options) -> Evidence | None:
        with suppress(Inapplicable):
            return search(loop.itself) if loop.has_data or has_own_states(loop) else None
        return None

    return run


def _last_search(loop: Loop, _: Options) -> Evidence | Failure:
    if not has_own_states(loop):
        raise Inapplicable(NO_SEARCH)
    return growing_motion(loop.itself) or Failure(SEARCH, NO_EVIDENCE)


TESTS = (
    LoopTest("the Nyquist count on the data", _needs_data, _against(unstable_count)),
    LoopTest("an unstable linear member", _needs_model, _against(unstable_member)),
    LoopTest(PAIR, quick_graphs_decline, given_graphs),
    LoopTest(PRODUCT, product_declines, product_graph),
    LoopTest("multipliers", multipliers_decline, multipliers, multiplier_range, finest_step=1.004),
    LoopTest(RETURN_MAP, return_map_declines, return_map),
    LoopTest("a switching law", _needs_model, _against(switching_law)),
    LoopTest(PAIR, element_graphs_decline, element_graphs),
    LoopTest(PAIR, slow_graphs_decline, given_graphs),
    LoopTest(STORAGE, storage_declines, storage, storage_range, finest_step=1.05),
    LoopTest(PAIR, half_graphs_decline, half_graphs),
    LoopTest(SEARCH, _needs_model, _last_search),
)


def run_tests(
    loop: Loop, options: Options
) -> tuple[Success | Evidence | None, tuple[Failure, ...]]:
    """Return what the first test that decides has found, if one does, and why the others failed."""
    failures: list[Failure] = []
    names = ", ".join(loop.names)
    for test in TESTS:
        try:
            with np.errstate(all="ignore"):
                if reason := test.declines(loop, options):
                    logger.debug("%s: not by %s. %s", names, test.name, reason)
                    continue
                found = test.run(loop, options)
        except Inapplicable as error:
            found = Failure(test.name, str(error))
        is_claimed = isinstance(found, Success) and not found.conditional
        if is_claimed and not holds(loop.certificate(found.proof) or Proof()):
            found = Failure(found.test, "The checker did not accept the proof that was found.")
        logger.info(
            "%s: by %s. %s", names, test.name, found.reason if found else "Nothing was found."
        )
        if isinstance(found, Success | Evidence):
            return found, tuple(failures)
        if found is not None and (found.test, found.reason) not in [
            (f.test, f.reason) for f in failures
        ]:
            failures.append(found)
    return None, tuple(failures)


# --- The one search for the factors on H2 with which a nonlinear loop is proved stable
#
# From a factor, a range grows by steps for as long as some test of the table covers the next step.

WIDEST = 2.0**20  # no factor is tried beyond this one, or below its reciprocal
MAX_STEPS = 60


LONGEST_STEP = 16.0  # a range grows by steps of at most this ratio


def widened(loop: Loop, options: Options, lower: float, upper: float) -> tuple[float, float]:
    """Return the ends of a range of positive factors, each moved as far out as any test proves.

    The factors strictly between the given ends must be proved already. If they are one number, the
    result is wider only if that factor is proved as well.
    """
    is_point = lower == upper
    for test in TESTS:
        if test.covers is None or test.declines(loop, options):
            continue
        covers = partial(_is_covered, loop, partial(test.covers, loop, options))
        # A range from elsewhere is open, so its proof must be overlapped.
        inward = (
            1.0 if is_point else min(test.finest_step, np.sqrt(upper / (lower or 1 / WIDEST**2)))
        )
        before = lower, upper
        upper = max(upper, _reach(covers, upper / inward, test.finest_step))
        if lower and covers(lower * inward, 0.0):
            lower = 0.0
        lower = min(lower, _reach(covers, lower * inward, 1 / test.finest_step))
        logger.info(
            "%s: by %s, the factors %g to %g become %g to %g.",
            ", ".join(loop.names),
            test.name,
            *before,
            lower,
            upper,
        )
    return float(lower), float(upper)


def _is_covered(
    loop: Loop, propose: Callable[[float, float], Proof | None], start: float, end: float
) -> bool:
    """Return whether a test proposes a proof for a range of factors, and the checker accepts it."""
    with suppress(Inapplicable), np.errstate(all="ignore"):
        proof = propose(start, end)
        # No certificate holds data: their search has checked its own answer.
        return proof is not None and (loop.has_data or holds(loop.claim(proof, (start, end))))
    return False


def _reach(covers: Callable[[float, float], bool], factor: float, finest: float) -> float:
    """Return how far covered ranges join up from a factor: upward, or if `finest` < 1 downward."""
    if not 1 / WIDEST < factor < WIDEST or not covers(factor, factor * finest):
        return factor
    factor, way, step, streak = factor * finest, 1 if finest > 1 else -1, 2.0, 1
    for _ in range(MAX_STEPS):
        if step < finest**way or not 1 / WIDEST < factor < WIDEST:
            break
        if covers(factor, factor * step**way):
            factor, streak = factor * step**way, streak + 1
            step = min(step**2, LONGEST_STEP) if streak > 1 else step
        else:
            step, streak = float(np.sqrt(step)), 0
    return factor
