"""The gains and the margins of a loop that has passed, and the frequencies that limit them."""

from contextlib import suppress
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from control_sg.graphs.options import Options
from control_sg.graphs.report import gain_from_distance
from control_sg.proof.arithmetic.floats import ROUND_UP, FloatArray, frozen
from control_sg.proof.checker import Inapplicable
from control_sg.stability.gain_range import sg_gain_range
from control_sg.stability.graph_tests import compared
from control_sg.stability.linear_gain_range import loop_gain_of
from control_sg.stability.loop import Loop, Success
from control_sg.stability.lyapunov_tests import return_map_gain, storage_gain
from control_sg.stability.margin_search import (
    WIDEST,
    Step,
    closed_for_margins,
    covering_tests,
    delay_step,
    gain_step,
    is_covered,
    largest,
    widened,
)
from control_sg.stability.multiplier_test import TEST, multiplier_gain, multiplier_proof
from control_sg.stability.ranges import RangeSearch
from control_sg.stability.shortfall import multiplier_shortfall

NOT_STABLE = "The loop is not proved stable."
#: The frequency that limits a margin is that at which a step about it fails: of so many of
#: the finest steps, to either side.
ACROSS = 2.5
SAME = 1.01  # two figures in at most this ratio are as good as each other


class NotSearched(float):
    """A margin that could not be searched. It prints as that, and counts as no margin at all."""

    reason: str

    def __new__(cls, value: float, reason: str = "") -> Self:
        margin = super().__new__(cls, value)
        margin.reason = reason
        return margin

    def __repr__(self) -> str:
        return f"not searched. {self.reason}"

    __str__ = __repr__

    def __format__(self, _: str) -> str:
        return "not searched"


def loop_gains(loop: Loop, found: Success, options: Options) -> tuple[FloatArray, FloatArray]:
    """Return the bounds on the gains from w_j to y_i, and the frequencies that set them, or NaN."""
    gains, frequencies = np.full((2, 2), np.inf), np.full((2, 2), np.nan)
    for i, j in product(range(2), repeat=2):
        with suppress(Inapplicable), np.errstate(all="ignore"):
            if options.method != "lmi":
                gains[i, j], frequencies[i, j] = multiplier_gain(loop.exact.path(i, j))
    by_multipliers = gains.copy()
    for i, j in product(range(2), repeat=2):
        with suppress(Inapplicable):
            if options.method != "multiplier":
                gains[i, j] = min(gains[i, j], storage_gain(loop, i, j, options))
        with suppress(Inapplicable):
            gains[i, j] = return_map_gain(loop, found, i, j, options, gains[i, j])
    if found.cut in ("given", "swapped"):
        for k, cut in enumerate(("given", "swapped")):
            result = found.result if cut == found.cut else compared(loop, options, cut).result
            if result.certified or (result.conditional and found.conditional):
                gains[k, k] = min(gains[k, k], gain_from_distance(result.distance))
                if result.graph.bounded and result.graph.subject.stable:
                    gains[1 - k, k] = min(
                        gains[1 - k, k], gains[k, k] * result.graph.gain * ROUND_UP
                    )
    frequencies[~(by_multipliers < SAME * gains)] = np.nan
    return frozen(gains), frozen(frequencies)


def gain_margins(loop: Loop, found: Success | None, options: Options) -> tuple[float, float]:
    """Return the factors on H2 between which the loop is proved stable."""
    if found is None:
        return NotSearched(0.0, NOT_STABLE), NotSearched(0.0, NOT_STABLE)
    lower = upper = 1.0
    # A cut at the element scales another gain than that of H2.
    if found.cut in ("given", "swapped", "product"):
        lower, upper = found.result.lower_gain_margin, found.result.gain_margin
    if loop.is_linear:
        with suppress(Inapplicable):
            gains = sg_gain_range(loop_gain_of(*loop.models), tol=options.tol)
            for low, high in np.sort(-loop.sign * np.reshape(gains.intervals, (-1, 2))).tolist():
                if low < 1 < high and (gains.certified or found.conditional):
                    lower, upper = min(lower, max(low, 0.0)), max(upper, high)
    else:
        lower, upper = widened(loop, options, lower, upper)
    if 1 in (lower, upper) and (reason := _why_not(loop, found, options, gain_step)):
        lower, upper = (NotSearched(1.0, reason) if end == 1 else end for end in (lower, upper))
        return lower, upper
    return float(lower), float(upper)


def added_margin(loop: Loop, found: Success | None, options: Options, step: Step) -> float:
    """Return the delay margin or the disk margin."""
    if found is None:
        return NotSearched(0.0, NOT_STABLE)
    if margin := largest(loop, options, step):
        return margin
    reason = _why_not(loop, found, options, step)
    return NotSearched(0.0, reason) if reason else 0.0


def _why_not(loop: Loop, found: Success, options: Options, step: Step) -> str | None:
    """Return why no step of a margin was covered; None if the least one was tried, and fails."""
    if not loop.has_models:
        return "A side is known only by its graph."
    # One sample is no small change, so there a margin of 0 is a result.
    is_in_samples = step is delay_step and loop.dt
    tests = (test for test in covering_tests(loop, options) if test.name == TEST)
    if is_in_samples and any(is_covered(loop, options, test, step, 0.0, 0.0) for test in tests):
        return None
    kind = "gain" if step is gain_step else "delay" if step is delay_step else "system"
    return f"The loop is proved by {found.test}, and no test proves it with an uncertain {kind}."


def limiting_frequency(loop: Loop, options: Options, step: Step, margin: float) -> float:
    """Return the frequency at which multipliers fail just beyond a margin, or NaN."""
    test = next((test for test in covering_tests(loop, options) if test.name == TEST), None)
    if test is None or isinstance(margin, NotSearched) or not 0 < margin < np.inf:
        return np.nan
    ratio = test.finest_step ** (-ACROSS if step is gain_step and margin < 1 else ACROSS)
    inside, outside = margin / ratio, margin * ratio
    if step is delay_step and loop.dt:
        inside, outside = margin, margin + loop.dt
    has_ended = step is gain_step and not 1 / WIDEST < margin < WIDEST
    # If they fail inside it too, the margin is that of another test.
    if has_ended or not is_covered(loop, options, test, step, inside, inside):
        return np.nan
    with suppress(Inapplicable), np.errstate(all="ignore"):
        search = RangeSearch(partial(multiplier_proof, options=options), test.most_tries // 4)
        if search.proof(step(closed_for_margins(loop), inside, outside)) is None and search.last:
            return multiplier_shortfall(search.last)[1]
    return np.nan


def nearest_gain_factor(loop: Loop, options: Options) -> float:
    """Return a factor on H2 near 1 with which multipliers prove a loop that fails; NaN if none."""
    test = next((test for test in covering_tests(loop, options) if test.name == TEST), None)
    if test is None:
        return np.nan

    def passes(factor: float) -> bool:
        return is_covered(loop, options, test, gain_step, factor, factor)

    good = next(filter(passes, (1 / 2, 2.0, 1 / 4, 4.0, 1 / 16, 16.0, 1 / 256)), np.nan)
    bad = 1.0
    # Each factor has three digits, so that the one which is printed is the one which was proved.
    while abs(np.log(good / bad)) > 2 * np.log(SAME):
        middle = float(f"{np.sqrt(good * bad):.3g}")
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good
