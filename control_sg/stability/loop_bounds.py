"""The gains and the gain margins of a loop that is proved stable: the best that any test gives."""

from collections.abc import Callable
from contextlib import suppress
from itertools import product

import numpy as np

from control_sg.arrays import FloatArray, frozen
from control_sg.graphs.options import Options
from control_sg.graphs.report import reciprocal
from control_sg.proof_constants import ROUND_UP
from control_sg.stability.by_graphs import GraphsApart, in_order, operands
from control_sg.stability.by_multipliers import multiplier_gain, multiplier_range
from control_sg.stability.by_return_map import ReturnMapFound
from control_sg.stability.by_storage import StorageFound, storage_gain, storage_range
from control_sg.stability.feedback_result import FeedbackMargin
from control_sg.stability.findings import Success
from control_sg.stability.gain_range import sg_gain_range
from control_sg.stability.loop import Loop

WIDEST = 2.0**20  # no factor is tried beyond this one, or below its reciprocal
#: A range grows by steps of at most this ratio, and of at least those of the two routes.
LONGEST_STEP, FINE_STEP, COARSE_STEP = 16.0, 1.004, 1.05
MAX_STEPS = 60


def loop_gains(loop: Loop, found: Success, options: Options) -> FloatArray:
    """Return the bounds on the gains from w_j to y_i."""
    gains = np.full((2, 2), np.inf)
    for i, j in product(range(2), repeat=2):
        with suppress(ValueError), np.errstate(all="ignore"):
            if options.method != "lmi":
                gains[i, j] = multiplier_gain(loop.path(i, j), loop.dt)
        with suppress(ValueError):
            if options.method != "multiplier":
                gains[i, j] = min(gains[i, j], storage_gain(loop, i, j, options))
    if isinstance(found, GraphsApart) and found.order != "product":
        for k, order in enumerate(("given", "swapped")):
            result = found.result if order == found.order else in_order(loop, options, order).result
            if result.certified or (result.conditional and found.conditional):
                gains[k, k] = min(gains[k, k], reciprocal(result.distance))
                if result.graph.bounded and result.graph.subject.stable:
                    gains[1 - k, k] = min(
                        gains[1 - k, k], gains[k, k] * result.graph.gain * ROUND_UP
                    )
    return frozen(gains)


def gain_margins(loop: Loop, found: Success, options: Options) -> tuple[float, float]:
    """Return the factors on H2 between which the loop is proved stable."""
    lower = upper = 1.0
    if isinstance(result := getattr(found, "result", None), FeedbackMargin):
        lower, upper = result.lower_gain_margin, result.gain_margin
    with suppress(ValueError), np.errstate(all="ignore"):
        if loop.is_linear:
            gains = sg_gain_range(operands(loop, "product")[1], tol=options.tol)
            for low, high in np.sort(-loop.sign * np.reshape(gains.intervals, (-1, 2))).tolist():
                if low < 1 < high and (gains.certified or found.conditional):
                    lower, upper = min(lower, max(low, 0.0)), max(upper, high)
        elif isinstance(found, StorageFound):
            if holds := storage_range(loop, found, options):
                lower, upper = (_reach(holds, 1.0, way, COARSE_STEP) for way in (-1, 1))
        elif options.method != "lmi" and all(loop.models) and not isinstance(found, ReturnMapFound):
            holds = multiplier_range(loop)
            upper = _reach(holds, max(upper / FINE_STEP, 1.0), 1, FINE_STEP, upper)
            lower = (
                0.0
                if not lower or holds(1.0, 0.0)
                else _reach(holds, min(lower * FINE_STEP, 1.0), -1, FINE_STEP, lower)
            )
    return float(lower), float(upper)


def _reach(
    holds: Callable[[float, float], bool],
    factor: float,
    way: int,
    finest: float,
    known: float = 1.0,
) -> float:
    """Return how far ranges that hold join up from a factor, upward or (-1) downward."""
    step, streak = 2.0, 1
    for _ in range(MAX_STEPS):
        if step < finest or not 1 / WIDEST < factor < WIDEST:
            break
        if holds(factor, factor * step**way):
            factor, streak = factor * step**way, streak + 1
            step = min(step**2, LONGEST_STEP) if streak > 1 else step
        else:
            step, streak = float(np.sqrt(step)), 0
    return max(factor, known) if way > 0 else min(factor, known)
