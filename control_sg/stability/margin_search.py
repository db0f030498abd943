"""Gain, delay and disk margins: the largest uncertain element on y2 with which a loop is proved.

A margin grows by steps, for as long as some test of the table covers the next step. Each step is an
uncertain loop like any other, with a proof of its own that the checker accepts.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from math import floor
from typing import Any

import numpy as np

from control_sg.graphs.options import Options
from control_sg.linear.adapter import as_linear
from control_sg.measured.measurement import Measurement
from control_sg.progress import OutOfTime, announce
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import Inapplicable, holds
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, side_by_side
from control_sg.proof.models.closed_loop import ClosedLoop
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.products import open_loop
from control_sg.proof.models.uncertain import (
    DelayElement,
    DynamicsElement,
    GainElement,
    distinct_uncertain,
)
from control_sg.proof.stable_loop import StableLoop
from control_sg.stability.loop import Loop, LoopTest
from control_sg.stability.loop_tests import TESTS
from control_sg.stability.ranges import MARGIN, RangeSearch
from control_sg.systems.uncertain import UncertainDynamics

WIDEST = 2.0**20  # no size is tried beyond this factor of the first, or below its reciprocal
FAR = 1e4  # beyond this factor of the first, no step is less than a doubling
MAX_STEPS = 60
LONGEST_DELAY = 100  # times the slowest time constant; each longer one takes more to prove
UP, DOWN = 1, -1
LONGEST_STEP = 4.0  # a range grows by steps of at most this ratio
#: The first size of a margin is divided by this factor, up to so many times, until it is covered.
SHRINKING, MOST_SHRINKS = 8.0, 7
#: A step on an uncertain loop may take this fraction of the tries of its verdict.
TRIES_IN_A_STEP = 0.25
COARSE_STEP = 1.03  # the finest, for a nonlinear loop whose own ranges are cut anew in each step
#: Gives the loop that stands for the sizes of an uncertainty from one number to another.
Step = Callable[[ClosedLoop, float, float], ClosedLoop]
Covers = Callable[[float, float], bool]
logger = logging.getLogger(__name__)


# --- The uncertain loops that stand for the steps of each margin


def gain_step(loop: ClosedLoop, start: float, end: float) -> ClosedLoop:
    """Return the loop with y2 times any factor between two."""
    return loop.with_factor(BlockDiagram.of(GainElement(min(start, end), max(start, end), MARGIN)))


def delay_step(loop: ClosedLoop, start: float, end: float) -> ClosedLoop:
    """Return the loop with y2 delayed by any time between two; dynamics of gain 1 stand for all."""
    if end == np.inf:
        return loop.with_factor(BlockDiagram.of(DynamicsElement(-1.0, 1.0, MARGIN)))
    return loop.with_factor(BlockDiagram.of(DelayElement(start, end, MARGIN)))


def disk_step(loop: ClosedLoop, _: float, size: float) -> ClosedLoop:
    """Return the loop with each channel of y2 times ``(1 + d / 2) / (1 - d / 2)``, |d| <= size."""
    wiring = BlockDiagram.gain([[0.5, 1.0], [1.0, 1.0]]).wiring
    elements = (DynamicsElement(-size, size, f"{MARGIN} {k}") for k in range(loop.shape[1]))
    return loop.with_factor(side_by_side([BlockDiagram((each,), wiring) for each in elements]))


def scaling_step(loop: ClosedLoop, _: float, factor: float) -> ClosedLoop:
    """Return the loop with each of its own ranges and bounds scaled about its middle."""
    for element in distinct_uncertain(loop.network.blocks):
        middle, radius = (element.upper + element.lower) / 2, (element.upper - element.lower) / 2
        lower, upper = middle - factor * radius, middle + factor * radius
        if isinstance(element, DelayElement):
            lower = max(lower, 0.0)
        if isinstance(element, DelayElement) and (dt := loop.dt):
            lower, upper = np.floor(lower / dt + 1e-6) * dt, np.ceil(upper / dt - 1e-6) * dt
        loop = loop.with_range(element, float(lower), float(upper))
    return loop


# --- The search


def closed_for_margins(loop: Loop) -> ClosedLoop:
    """Return the loop as plain data; with an improper side, that of its product."""
    closed = loop.exact
    cores = (getattr(side, "core", None) for side in (closed.first, closed.second))
    if loop.is_linear and not all(core is None or core.is_proper for core in cores):
        if loop.has_data:
            raise Inapplicable("A side is improper.")
        return ClosedLoop(
            as_linear(1, "1").exact, open_loop(closed.first, closed.second), loop.sign
        )
    return closed


def covering_tests(loop: Loop, options: Options) -> Iterator[LoopTest]:
    """Yield the tests that take this loop with an uncertain element added."""
    if not loop.has_models:
        return
    has_ranges = not all(isinstance(each, UncertainDynamics) for each in loop.uncertain)
    is_costly = has_ranges and not loop.has_linear_members
    for test in TESTS:
        if test.propose is not None and not test.declines(replace(loop, has_margin=True), options):
            yield test._replace(finest_step=max(test.finest_step, COARSE_STEP * is_costly))


def is_covered(
    loop: Loop, options: Options, test: LoopTest, step: Step, start: float, end: float
) -> bool:
    """Return whether a test proposes a proof for one step, and the checker accepts it."""
    assert test.propose is not None
    with suppress(Inapplicable, OutOfTime), np.errstate(all="ignore"):
        announce(f"{test.name}, from {start:.4g} to {end:.4g}")
        uncertain = step(closed_for_margins(loop), start, end)
        uncertain.network.check_algebraic_loops()
        tries = test.most_tries * (1 if step is scaling_step else TRIES_IN_A_STEP)
        search = RangeSearch(partial(test.propose, options=options), int(tries))
        if (proof := search.proof(uncertain)) is None:
            return False
        # No certificate holds data: their search has checked its own answer.
        return loop.has_data or holds(
            StableLoop(uncertain.first, uncertain.second, loop.sign, False, proof)
        )
    return False


def widened(loop: Loop, options: Options, lower: float, upper: float) -> tuple[float, float]:
    """Return the ends of a range of positive factors, each moved as far out as any test proves."""
    return moved_end(loop, options, lower, upper, DOWN), moved_end(loop, options, lower, upper, UP)


def moved_end(loop: Loop, options: Options, lower: float, upper: float, way: int) -> float:
    """Return one end of a range of positive factors, moved `UP` or `DOWN` as far as is proved.

    The factors strictly between the given ends must be proved already. If they are one number, the
    result differs from it only if that factor is proved as well.
    """
    end = upper if way == UP else lower
    for test in covering_tests(loop, options):
        covers, before = partial(is_covered, loop, options, test, gain_step), end
        # A range from elsewhere is open, so its proof must be overlapped.
        inward = min(test.finest_step, np.sqrt(upper / (lower or 1 / WIDEST**2)))
        start = end / inward**way
        if way == DOWN and (not end or (covers(0.0, 0.0) and covers(start, 0.0))):
            return 0.0
        # Only the margins of the loop as it is given are worth the finest steps.
        reached = _reach(covers, start, test.step_from(end != 1) ** way)
        end = max(end, reached) if way == UP else min(end, reached)
        names = ", ".join(loop.names)
        logger.info("%s: by %s, the factor %g becomes %g.", names, test.name, before, end)
    return float(end)


def largest(loop: Loop, options: Options, step: Step) -> float:
    """Return the greatest size of an uncertainty, from 0 on, that some test covers."""
    best = 0.0
    for test in covering_tests(loop, options):
        covers: Covers = partial(is_covered, loop, options, test, step)
        finest = test.step_from(best > 0)
        if step is not delay_step:
            best = _bisected(partial(covers, 0.0), best, finest)
        elif covers(0.0, np.inf):
            return np.inf
        elif dt := loop.dt:
            in_samples = _in_samples(covers, float(dt))
            samples = _beyond(in_samples, 1.0, finest, True) if in_samples(0.0, 1.0) else 0.0
            best = max(best, floor(samples) * float(dt))
        elif start := best or _first_covered(partial(covers, 0.0), _typical_time(loop)):
            best = _beyond(covers, start, finest, not best, LONGEST_DELAY / _rates(loop).min())
    return best


def _first_covered(covers: Callable[[float], bool], first: float) -> float:
    """Return the greatest of some ever smaller sizes that is covered from 0 on, or 0."""
    for count, size in enumerate(first / SHRINKING ** np.arange(1 + MOST_SHRINKS)):
        if covers(float(size)):
            return float(size)
        # The loop itself may be beyond this test.
        if count == 1 and not covers(0.0):
            break
    return 0.0


def _bisected(covers: Callable[[float], bool], proved: float, finest: float) -> float:
    """Return the greatest size that is covered, where each size holds all the smaller ones."""
    if proved and not covers(proved * finest):
        return proved
    low = proved * finest or _first_covered(covers, 1.0)
    # The least size that is known to fail.
    high = low * SHRINKING if not proved and low < 1 else np.inf
    while 0 < low < WIDEST and high > low * (finest if low < FAR else 2):
        growth = 2 if low < 2 else LONGEST_STEP
        size = float(np.sqrt(low * high)) if high < np.inf else low * growth
        low, high = (size, high) if covers(size) else (low, size)
    return low


def _beyond(
    covers: Covers, size: float, finest: float, is_promising: bool, enough: float = np.inf
) -> float:
    """Return how far covered ranges join up from a proved size; none starts past `enough`."""

    def in_units(start: float, end: float) -> bool:
        return size * start < enough and covers(size * start, size * end)

    return float(size * _reach(in_units, 1.0, finest, is_promising))


def _in_samples(covers: Covers, dt: float) -> Covers:
    """Return the test of the whole numbers of samples that a step adds."""
    whole = cache(lambda first, last: first > last or covers(first * dt, last * dt))
    return lambda start, end: whole(floor(start) + 1, floor(end))


def _typical_time(loop: Loop) -> float:
    return float(np.exp(-np.mean(np.log(_rates(loop)))))


def _rates(loop: Loop) -> FloatArray:
    """Return the reciprocals of the loop's time constants and delays, or else just 1."""
    rates: list[Any] = []
    for block in closed_for_margins(loop).network.blocks:
        if isinstance(block, LinearBlock):
            rates += np.abs(block.all_states.poles).tolist()
        elif isinstance(block, Measurement):
            rates += block.responses.measured
        elif isinstance(block, Delay):
            rates.append(1 / float(block.length))
    return np.array([rate for rate in rates if rate > 1e-9 * max(rates)] or [1.0])


def _reach(covers: Covers, factor: float, finest: float, is_promising: bool = False) -> float:
    """Return how far covered ranges join up from a factor: upward, or if `finest` < 1 downward.

    Unless the test `is_promising`, it must first pass the finest step.
    """
    if not 1 / WIDEST < factor < WIDEST or not (is_promising or covers(factor, factor * finest)):
        return factor
    start, way = factor, 1 if finest > 1 else -1
    factor, step, streak = factor * finest ** (not is_promising), 2.0, 1
    # A range may fail for its width, so its end is tried again from nearer by. If that has only
    # ever failed again, it waits until the last step.
    retries: list[bool] = []
    is_retry = False
    for _ in range(MAX_STEPS):
        least = 2 if abs(np.log(factor / start)) > np.log(FAR) else finest**way
        if step < least or not 1 / WIDEST < factor < WIDEST:
            break
        has_passed = covers(factor, factor * step**way)
        retries += [has_passed] * is_retry
        if not has_passed:
            step, streak, is_retry = float(np.sqrt(step)), 0, False
            continue
        factor, is_retry = factor * step**way, not streak
        if is_retry and retries and not any(retries) and np.sqrt(step) >= least:
            step, is_retry = float(np.sqrt(step)), False
        else:
            step, streak = min(step**2, LONGEST_STEP) if streak else step, streak + 1
    return factor
