"""Shows a loop unstable by a motion that returns to a larger multiple of itself.

Resets, a HIGS and cones do not depend on the size of the state, and near 0 no known map does. Such
a motion therefore repeats, and grows each time. It is found by simulation, as in the power method.

That simulation is ideal: a reset falls exactly on a zero, and a state can slide. Where events
coincide, an implementation may do something else, however short its step. So the motion counts only
if it also grows with a fixed step, and with a small dwell time.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, FloatArray
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.state_space import balancing
from control_sg.simulation.fixed_step import builds, built_motion
from control_sg.simulation.response import SimulationError, hybrid_response, without_delays
from control_sg.stability.instability.evidence import Evidence, even_times, system_of
from control_sg.stability.loop import Loop
from control_sg.systems.connected import delays_a_jump
from control_sg.systems.maps.sectors import StaticMap
from control_sg.systems.resets.system import ResetSystem

MAX_STATES = 100
STARTS = 2
#: The first and the longest run, in units of the fastest time constant, and each one's extension.
FIRST_RUN, LONGEST_RUN, LONGER = 150, 3e4, 6
MAX_EVENTS = 1500
#: A run is long enough after this growth, and is given up after this decay from its peak.
ENOUGH, DECAYED = 1e14, 1e-5
LEAST_GROWTH = 1e3
MAX_RESTARTS = 8  # of a motion that has grown enough, but is still changing its shape
#: The motion must return to within this share of its size. Events in a loop with a continuous delay
#: fall between the points of a grid, and allow only the second; the growth is `ROOM` such misses.
MAX_MISS, GRID_MISS, ROOM = 1e-8, 1e-3, 100
REPLAY_POINTS = 20_000  # enough to show each jump of a motion with some hundred events
MAX_CYCLE = 12  # the most events in one period
#: A build is followed for as long as the ideal motion takes to grow by this factor, and for at
#: least this many periods. It must then still grow at this fraction of the ideal rate.
BUILT_GROWTH, BUILT_PERIODS, BUILT_RATE = 1e6, 16, 0.5


class Recurrence(NamedTuple):
    """A start, how long to follow it, and the factor by which its motion grows in each period."""

    start: FloatArray
    duration: float
    period: float
    growth: float


def growing_motion(loop: Loop) -> Evidence | None:
    """Return a motion with no input that repeats larger and grows as built, if one is found."""
    closed = loop.closed
    is_linear = all(isinstance(e, StaticMap) and e.corners.all() for e in closed.elements)
    if is_linear or not 0 < closed.order <= MAX_STATES or closed.parameter_ranges is not None:
        return None
    if not loop.dt and delays_a_jump(closed.diagram()):
        return None
    diagram = closed.diagram().replaced(_near_zero)
    system = system_of(diagram, loop)
    automaton = without_delays(system)[0].automaton()
    delay = max(closed.delays, default=0.0)
    unit = 1.0 if loop.dt else 1 / (automaton.rate or 1 / (delay or 1))
    rng, units = np.random.default_rng(0), balancing(np.abs(automaton.matrices).max(axis=0))
    first = rng.normal(size=closed.order)
    first_run = max(FIRST_RUN * unit, 20 * delay / (loop.dt or 1))
    # A loop in discrete time is built as it is, and maps alone give a flow with no jumps in it.
    is_as_built = loop.dt or all(isinstance(e, StaticMap) for e in closed.elements)
    for start in (first, -first, *rng.normal(size=(STARTS - 1, closed.order))):
        with suppress(SimulationError):
            motion = _follow(system, loop, units * start, first_run, unit)
            if motion and (is_as_built or _grows_as_built(diagram, motion, unit, units)):
                return _evidence(loop, system, motion)
        if all(isinstance(element, ResetSystem) for element in closed.elements):
            # Resets are odd, and as a rule one motion attracts all others.
            break
    return None


def _near_zero(block: Any) -> BlockDiagram | None:
    if not isinstance(block, StaticMap):
        return None
    left, right = (
        block.slopes[np.searchsorted(block.corners, 0, side)] for side in ("left", "right")
    )
    return (
        BlockDiagram.gain([[left]])
        if left == right
        else BlockDiagram.of(StaticMap([0], [left, right], size=1))
    )


def _follow(
    system: Any, loop: Loop, start: FloatArray, duration: float, unit: float
) -> Recurrence | None:
    """Return the growing motion into which a start settles, if it does."""
    early, restarts = None, 0 if loop.closed.delays else MAX_RESTARTS
    while True:
        t = even_times(duration, loop)
        response = hybrid_response(system, t, 0, start)
        sizes = np.abs(response.x)
        early = sizes[:, :20].max(axis=1) + LEAST_DIVISOR if early is None else early
        half, last = (
            part.max() for part in np.array_split((sizes / early[:, None]).max(axis=0), 4)[1::2]
        )
        if last > LEAST_GROWTH and (found := _returns(system, loop, start, response, early * last)):
            return found
        if last > ENOUGH and restarts:
            start, restarts = response.x[:, -1] / last, restarts - 1
            continue
        if (
            last > ENOUGH
            or last < DECAYED
            or np.isclose(last, half)
            or (last < half and duration > LONGER * FIRST_RUN * unit)
        ):
            return None
        if duration >= LONGEST_RUN * unit or len(response.event_times) > MAX_EVENTS:
            return None
        needed = np.log(10 * ENOUGH) / np.log(last) if last > 2 else LONGER
        duration *= float(np.clip(needed, 1.5, LONGER))


def _returns(
    system: Any, loop: Loop, start: FloatArray, response: Any, expected: FloatArray
) -> Recurrence | None:
    """Compare the state, with its past for as long as any delay, between the last few events."""
    t, events = response.time, response.event_times[-MAX_CYCLE - 2 :]
    allowed = GRID_MISS if loop.closed.delays and not loop.dt else MAX_MISS
    if len(events) < 3 or events[-1] < t[-1] / 2:
        # A slow turn towards the next event must not pass for a straight line.
        allowed = allowed**2 if allowed == GRID_MISS else allowed
        events = t[:: max(len(t) // 100, 1)][-MAX_CYCLE - 2 :]
    probes = events[1:] if loop.dt else (events[1:] + events[:-1]) / 2
    delay = max(loop.closed.delays, default=0.0)
    past = (
        np.arange(0, delay + 0.5 * loop.dt, loop.dt)
        if loop.dt
        else np.linspace(0, delay, 8 if delay else 1)
    )
    times = probes[:, None] - past
    if times.min() <= 0:
        return None
    if not loop.dt:
        response = hybrid_response(system, np.union1d(t, times), 0, start)
    index = np.searchsorted(response.time, times - 0.5 * (loop.dt or 0))
    states = np.moveaxis(response.x[:, index], 0, -1)
    # A state that the motion does not excite is measured against those that it does.
    scaled = (states / (np.abs(states).max(axis=(0, 1)) + 1e-6 * expected)).reshape(len(probes), -1)
    for k in reversed(range(len(probes) - 1)):
        before, now = scaled[k], scaled[-1]
        growth = now @ before / (before @ before)
        miss = np.abs(now - growth * before).max() / np.abs(now).max()
        if miss < allowed and growth > 1 + max(ROOM * miss, GRID_MISS):
            period = float(probes[-1] - probes[k])
            if delay:
                return Recurrence(
                    start / np.abs(response.x).max(), float(t[-1]), period, float(growth)
                )
            count = np.ceil(np.clip(10 / np.log(growth), 1, 200))
            return Recurrence(
                states[k, 0] / np.abs(states[k, 0]).max() / growth**count,
                count * period,
                period,
                float(growth),
            )
    return None


def _grows_as_built(
    diagram: BlockDiagram, motion: Recurrence, unit: float, units: FloatArray
) -> bool:
    """Return whether the motion goes on growing in every build of the loop.

    `unit` is the fastest time constant, and `units` are those of the states.
    """
    rate = np.log(motion.growth) / motion.period
    duration = max(motion.duration, np.log(BUILT_GROWTH) / rate, BUILT_PERIODS * motion.period)
    start = motion.start / np.abs(motion.start / units).max()
    for build in builds(diagram):
        if (states := built_motion(diagram, build, start, duration, unit)) is None:
            return False
        # The first half is left to the build to find a motion of its own.
        _, second, _, last = (part.max() for part in np.array_split(np.abs(states / units), 4))
        if np.isfinite(last) and not last > second * np.exp(BUILT_RATE * rate * duration / 2):
            return False
    return True


def _evidence(loop: Loop, system: Any, motion: Recurrence) -> Evidence:
    start, duration, period, growth = motion
    corners = [
        abs(c) for element in loop.closed.elements for c in getattr(element, "corners", ()) if c
    ]
    size = 1e-9 * min(corners) if corners else 1 / np.abs(start).max()
    return Evidence(
        test="a motion that returns larger",
        reason=(
            f"A simulated motion with no input returns {growth:.4g} times larger every "
            f"{period:.4g} {'samples' if loop.dt is True else 's'}."
        ),
        loop=loop,
        growth=growth,
        period=period,
        initial_state=size * start,
        timepts=even_times(duration / (loop.dt or 1), loop, REPLAY_POINTS),
        search=growing_motion,
        near_zero=system,
    )
