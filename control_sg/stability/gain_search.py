"""The one search for the factors on H2 with which a nonlinear loop is proved stable.

From a factor, a range grows by steps for as long as some test of the table covers the next step.
"""

import logging
from contextlib import suppress
from functools import partial

import numpy as np

from control_sg.graphs.options import Options
from control_sg.proof.checker import Inapplicable
from control_sg.stability.findings import RangeTest
from control_sg.stability.loop import Loop
from control_sg.stability.loop_tests import TESTS

WIDEST = 2.0**20  # no factor is tried beyond this one, or below its reciprocal
MAX_STEPS = 60


LONGEST_STEP = 16.0  # a range grows by steps of at most this ratio
logger = logging.getLogger(__name__)


def widened(loop: Loop, options: Options, lower: float, upper: float) -> tuple[float, float]:
    """Return the ends of a range of positive factors, each moved as far out as any test proves.

    The factors strictly between the given ends must be proved already. If they are one number, the
    result is wider only if that factor is proved as well.
    """
    is_point = lower == upper
    for test in TESTS:
        if test.covers is None or test.declines(loop, options):
            continue
        covers = partial(_is_covered, test.covers(loop, options))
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


def _is_covered(covers: RangeTest, start: float, end: float) -> bool:
    with suppress(Inapplicable), np.errstate(all="ignore"):
        return covers(start, end)
    return False


def _reach(covers: RangeTest, factor: float, finest: float) -> float:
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
