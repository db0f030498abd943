"""The gains and the margins of a loop that has passed, and the frequencies that limit them."""

from contextlib import suppress
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from control_sg.graphs.options import Options
from control_sg.graphs.report import gain_from_distance
from control_sg.progress import OutOfTime, announce, is_out_of_time
from control_sg.proof.arithmetic.floats import ROUND_UP, FloatArray, frozen
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.network import MAX_IQC_SIGNALS
from control_sg.stability.gain_range import sg_gain_range
from control_sg.stability.graph_tests import PAIR, compared, given_graphs, quick_graphs_decline
from control_sg.stability.linear_gain_range import loop_gain_of
from control_sg.stability.loop import Loop, Success
from control_sg.stability.lyapunov_tests import return_map_gain, storage_gain
from control_sg.stability.margin_search import (
    UP,
    WIDEST,
    Step,
    closed_for_margins,
    covering_tests,
    delay_step,
    gain_step,
    is_covered,
    largest,
    moved_end,
    scaling_step,
)
from control_sg.stability.multiplier_test import (
    TEST,
    blocks_decline,
    multiplier_gain,
    multiplier_proof,
)
from control_sg.stability.ranges import RangeSearch
from control_sg.stability.shortfall import multiplier_shortfall

TIME_RAN_OUT = "The time ran out before its first step was proved."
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
    by_multipliers = gains.copy()
    with suppress(OutOfTime):
        for i, j in product(range(2), repeat=2):
            with suppress(Inapplicable), np.errstate(all="ignore"):
                if options.method != "lmi":
                    announce(f"{TEST}, from w{j + 1} to y{i + 1}")
                    gains[i, j], frequencies[i, j] = multiplier_gain(loop.exact.path(i, j))
                    by_multipliers[i, j] = gains[i, j]
        for i, j in product(range(2), repeat=2):
            announce(f"Lyapunov functions, from w{j + 1} to y{i + 1}")
            with suppress(Inapplicable):
                if options.method != "multiplier":
                    gains[i, j] = min(gains[i, j], storage_gain(loop, i, j, options))
            with suppress(Inapplicable):
                gains[i, j] = return_map_gain(loop, found, i, j, options, gains[i, j])
        announce(PAIR)
        _lower_by_graphs(gains, loop, found, options)
    frequencies[~(by_multipliers < SAME * gains)] = np.nan
    return frozen(gains), frozen(frequencies)


def _by_graphs(loop: Loop, found: Success, options: Options) -> Success:
    """Return the test of two graphs, where it was passed over and multipliers cannot stand in."""
    if not found.cut and loop.sector_channels > MAX_IQC_SIGNALS:
        with suppress(Inapplicable, OutOfTime), np.errstate(all="ignore"):
            if not quick_graphs_decline(loop, options):
                result = given_graphs(loop, options)
                return result if isinstance(result, Success) else found
    return found


def _lower_by_graphs(gains: FloatArray, loop: Loop, found: Success, options: Options) -> None:
    """Lower the bounds by the distance between the graphs of H1 and H2, if those are apart."""
    found = _by_graphs(loop, found, options)
    for k, cut in enumerate(("given", "swapped") if found.cut in ("given", "swapped") else ()):
        result = found.result if cut == found.cut else compared(loop, options, cut).result
        if result.certified or (result.conditional and found.conditional):
            gains[k, k] = min(gains[k, k], gain_from_distance(result.distance))
            if result.graph.bounded and result.graph.subject.stable:
                gains[1 - k, k] = min(gains[1 - k, k], gains[k, k] * result.graph.gain * ROUND_UP)


def gain_margin(loop: Loop, found: Success, options: Options, way: int) -> float:
    """Return the factor on H2, `UP` or `DOWN` from 1, as far as which the loop is proved stable."""
    lower, upper, found = 1.0, 1.0, _by_graphs(loop, found, options)
    # A cut at the element scales another gain than that of H2.
    if found.cut in ("given", "swapped", "product"):
        lower, upper = found.result.lower_gain_margin, found.result.gain_margin
    if loop.is_linear and (found.cut or blocks_decline(loop, options)):
        with suppress(Inapplicable, OutOfTime):
            gains = sg_gain_range(loop_gain_of(*loop.models), tol=options.tol)
            for low, high in np.sort(-loop.sign * np.reshape(gains.intervals, (-1, 2))).tolist():
                if low < 1 < high and (gains.certified or found.conditional):
                    lower, upper = min(lower, max(low, 0.0)), max(upper, high)
        end = upper if way == UP else lower
    else:
        end = moved_end(loop, options, lower, upper, way)
    if end == 1 and (reason := _why_not(loop, found, options, gain_step)):
        return NotSearched(1.0, reason)
    return float(end)


def added_margin(loop: Loop, found: Success, options: Options, step: Step) -> float:
    """Return the delay margin or the disk margin."""
    if margin := largest(loop, options, step):
        return margin
    reason = _why_not(loop, found, options, step)
    return NotSearched(0.0, reason) if reason else 0.0


def uncertainty_margin(loop: Loop, found: Success | None, options: Options) -> float:
    """Return the factor on a loop's own ranges and bounds up to which it is proved stable."""
    # A test that takes no other ranges may have proved those that were given.
    margin = max(largest(loop, options, scaling_step), float(bool(found)))
    reason = TIME_RAN_OUT if is_out_of_time() else "No test proves the loop with narrower ranges."
    return margin or NotSearched(0.0, reason)


def _why_not(loop: Loop, found: Success, options: Options, step: Step) -> str | None:
    """Return why no step of a margin was covered; None if the least one was tried, and fails."""
    if not loop.has_models:
        return "A side is known only by its graph."
    if is_out_of_time():
        return TIME_RAN_OUT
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
