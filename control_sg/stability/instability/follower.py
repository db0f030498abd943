"""Follows a motion of a loop with no input, in ever longer runs, until its fate is known.

Resets, a HIGS and cones do not depend on the size of the state, and short of its first corner no
known map does. There a motion either dies out, or returns to a larger multiple of itself, as in the
power method. Beyond a corner it may also settle, or keep growing.

A slow decay looks settled too. So a motion that has settled is made a little smaller, and counts
only if it then grows back and settles in the same place. No decaying motion does that.

The simulation is ideal: a reset falls exactly on a zero, and a state can slide. Where events
coincide, an implementation may do something else, however short its step. So a fate counts only if
the motion also meets it with a fixed step, and with a small dwell time.
"""

from collections.abc import Iterator
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, FloatArray
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.state_space import balancing
from control_sg.simulation.fixed_step import builds, built_motion
from control_sg.simulation.free_motion import FreeMotion, Run, WholeState
from control_sg.simulation.response import SimulationError
from control_sg.stability.instability.fates import (
    Fate,
    Levels,
    LimitCycle,
    Recurrence,
    Runaway,
    Standstill,
    frequency,
    recurrence,
    winds_up,
)
from control_sg.stability.loop import Loop
from control_sg.systems.connected import delays_a_jump
from control_sg.systems.hybrid import HybridSystem, simplest_system
from control_sg.systems.interconnect import delay_system
from control_sg.systems.maps.sectors import Sector, StaticMap

MAX_STATES = 100
MAX_PIECES = 3**6  # the combinations of straight pieces: those of six saturations
#: The first run, and the time after which a motion short of the corners must not be shrinking any
#: more, in units of the fastest time constant.
FIRST_RUN, TRANSIENT = 150, 900
#: Work is counted in events. All the motions of a loop share the spare work, on which one may draw
#: while it grows or has nearly settled. The second is the cost of setting up a run.
SPARE_WORK, RUN_WORK, FIRST_WORK = 8000, 10, 40
#: A run is recorded at least this often, and in each time constant, within a number of values.
POINTS, POINTS_PER_EVENT, MAX_VALUES = 1000, 40, 10_000_000
MAX_SAMPLES = 100_000  # of a motion that is replayed in discrete time
#: A run is long enough after this growth, and a motion is given up after this decay.
ENOUGH, DECAYED = 1e14, 1e-5
LEAST_GROWTH = 1e3
MAX_RESTARTS = 8  # of a motion that has grown enough, but is still changing its shape
#: A motion has run away beyond the first of these multiples of a corner, and ends at the second.
FAR_OUT, FARTHEST = 100, 1e11
LASTING = 0.25  # swings show promise if they keep this fraction of their size over a third of a run
#: A state hardly counts once it is this small, both against its own peak and against the others.
NEGLIGIBLE = 1e-6
#: The `Levels` of the last two thirds of a run differ by less than these if it has nearly
#: settled, and if it has. It is then scaled by `PUSH`, and must come back to within `BACK`.
NEARLY, SETTLED, PUSH, BACK = 0.1, 5e-4, 0.97, 2e-3
#: A build is followed for as long as the ideal motion takes to grow by this factor, and for at
#: least this many periods. It must then still grow at this fraction of the ideal rate.
BUILT_GROWTH, BUILT_PERIODS, BUILT_RATE = 1e6, 16, 0.5
BUILT_LEVELS = 0.05  # how far a build may settle from the ideal motion


class Followed(NamedTuple):
    """A fate, with a start and a duration that show it."""

    fate: Fate
    start: FloatArray
    duration: float


def can_follow(loop: Loop) -> bool:
    """Return whether a loop is nonlinear, and simulates at a fair cost and with no false events."""
    closed = loop.closed
    if not (closed.elements and 0 < closed.order <= MAX_STATES):
        return False
    return bool(loop.dt or not delays_a_jump(closed.diagram()))


def system_of(diagram: BlockDiagram, loop: Loop) -> HybridSystem:
    """Return the system of a loop's diagram, to be simulated."""
    build = simplest_system if any(map(is_element, diagram.blocks)) else delay_system
    return build(diagram, loop.dt)


def even_times(
    duration: float, loop: Loop, count: int = POINTS, most_samples: int = MAX_SAMPLES
) -> FloatArray:
    """Return times for about that long; in discrete time, one for each of so many samples."""
    if not loop.dt:
        return np.linspace(0, duration, count + 1)
    return np.arange(int(np.clip(duration, 2, most_samples)) + 1.0) * loop.dt


def has_corners(block: object) -> bool:
    """Return whether a block is a known map whose gain depends on the size of its input."""
    return isinstance(block, StaticMap) and bool(block.corners.any())


def first_corner(phi: StaticMap) -> float:
    """Return the size of the input up to which a map is as it is near 0."""
    return float(np.abs(phi.corners[phi.corners != 0]).min())


def can_pass_corners(loop: Loop) -> bool:
    """Return whether a loop has corners, and can be followed beyond them.

    A table will not do, as it follows its function only roughly, and not far out.
    """
    maps = list(filter(has_corners, loop.closed.elements))
    pieces = prod(len(phi.slopes) for phi in maps)
    return 1 < pieces <= MAX_PIECES and can_follow(loop) and not any(m.is_tabulated for m in maps)


class Follower:
    """Follows the motions of a diagram of a loop. In discrete time, durations are in samples.

    Attributes
    ----------
    corners : array
        For each map that `has_corners`, how far from 0 the first one lies.
    unit : float
        The fastest time constant; `units` are those of the states.
    """

    def __init__(
        self, diagram: BlockDiagram, loop: Loop, parameters: FloatArray | None = None
    ) -> None:
        self.diagram, self.loop, self.spare_work = diagram, loop, float(SPARE_WORK)
        # A loop in discrete time is built as it is, and maps alone give a flow with no jumps in it.
        self.is_as_built = bool(loop.dt) or all(isinstance(e, Sector) for e in loop.closed.elements)
        self.corners = np.array([first_corner(b) for b in diagram.blocks if has_corners(b)])
        # The inputs of those maps are the last outputs.
        rows = np.vstack([diagram.wiring, diagram.wiring[diagram.ports(has_corners)[0]]])
        self.motion = FreeMotion(system_of(BlockDiagram(diagram.blocks, rows), loop), parameters)
        automaton, delay = self.motion.automaton, self.motion.delays.max(initial=0)
        self.unit = 1.0 if loop.dt else 1 / (automaton.rate or 1 / (delay or 1))
        self.units = balancing(np.abs(automaton.matrices).max(axis=0))
        first_run = FIRST_RUN * self.unit
        if len(self.corners):
            # A short delay makes it costly, and most starts are soon seen to decay.
            first_run *= min(1, FIRST_WORK / self.motion.work(first_run))
        self.first_run = max(first_run, 20 * delay)

    def reach(self, run: Run) -> FloatArray:
        """Return the input of each map, in units of its first corner."""
        return run.y[len(run.y) - len(self.corners) :] / self.corners[:, None]

    def _at_corner(self, start: FloatArray, duration: float) -> FloatArray:
        """Return the multiple of a start whose motion just reaches a corner within some time."""
        small = start / np.abs(start / self.units).max() * self.corners.min() / ENOUGH**2
        run = self.motion.run(WholeState(small), even_times(duration, self.loop))
        return small / (np.abs(self.reach(run)).max() or 1)

    def follow(
        self, start: FloatArray, duration: float, work: float, reach: float | None = None
    ) -> Followed | None:
        """Return what becomes of a start, if that shows within some work and holds as built.

        The first run takes `duration`. With `reach`, the start is first scaled so that the loop as
        it is near 0 would reach that many times a corner in this run.
        """
        if self.motion.work(duration) > work + self.spare_work:
            return None
        with suppress(SimulationError):
            start = start if reach is None else reach * self._at_corner(start, duration)
            course = Course(self, start, duration, work)
            found = course.beyond_corners() if len(self.corners) else course.at_any_size()
            if found and (self.is_as_built or self._holds_as_built(found)):
                return found
        return None

    def _holds_as_built(self, found: Followed) -> bool:
        """Return whether the motion has its fate in every build of the loop."""
        fate, start, duration = found
        if isinstance(fate, Runaway):
            return not fate.winds_up
        if isinstance(fate, Recurrence):
            rate = np.log(fate.growth) / fate.period
            duration = max(duration, np.log(BUILT_GROWTH) / rate, BUILT_PERIODS * fate.period)
            start = start / np.abs(start / self.units).max()
        for build in builds(self.diagram):
            if (states := built_motion(self.diagram, build, start, duration, self.unit)) is None:
                return False
            # The first half is left to the build to find a motion of its own.
            if isinstance(fate, Recurrence):
                _, second, _, last = map(np.max, np.array_split(np.abs(states / self.units), 4))
                holds = np.isinf(last) or last > second * np.exp(BUILT_RATE * rate * duration / 2)
            else:
                levels = Levels.of(states[2 * len(states) // 3 :].T)
                floor = BUILT_LEVELS * fate.levels.largest(self.units)
                holds = fate.levels.distance(levels, floor) < BUILT_LEVELS
            if not holds:
                return False
        return True


class Course:
    """One motion, as far as it has been followed.

    Attributes
    ----------
    state : WholeState
        Where it is after the time `elapsed`. The next run takes `duration`.
    work : float
        How much more it may take, in events. It gets more while it shows promise.
    """

    def __init__(self, follower: Follower, start: FloatArray, duration: float, work: float) -> None:
        self.follower, self.start, self.duration, self.work = follower, start, duration, work
        self.state, self.elapsed, self.event_rate = WholeState(start), 0.0, 0.0
        self.is_promising = False

    def runs(self) -> Iterator[Run]:
        """Yield one run after another, for as long as the work allows."""
        follower, motion, loop = self.follower, self.follower.motion, self.follower.loop
        most = MAX_VALUES // (len(self.start) + len(motion.automaton.modes[0].output))
        while True:
            if motion.density:
                self.duration = min(self.duration, most / motion.density)
            events, flow = self.event_rate * self.duration, motion.work(self.duration)
            spare = follower.spare_work if self.is_promising or not self.elapsed else 0
            if flow + events > self.work + spare:
                return
            points = int(max(POINTS, POINTS_PER_EVENT * events, self.duration / follower.unit))
            run = motion.run(self.state, even_times(self.duration, loop, min(points, most), most))
            self.state, self.elapsed = run.end, self.elapsed + self.duration
            self.event_rate = len(run.event_times) / self.duration
            self.work -= RUN_WORK + flow + len(run.event_times)
            if self.work < 0:
                follower.spare_work, self.work = follower.spare_work + self.work, 0.0
            yield run

    def at_any_size(self) -> Followed | None:
        """Follow a motion that does not depend on its size, until it returns larger."""
        follower, early = self.follower, None
        has_delays = bool(len(follower.motion.delays))
        restarts = 0 if has_delays else MAX_RESTARTS
        for run in self.runs():
            sizes = np.abs(run.x)
            early = sizes[:, :20].max(axis=1) + LEAST_DIVISOR if early is None else early
            first, half, _, last = map(np.max, np.array_split(sizes.T / early, 4))
            if last > LEAST_GROWTH and (fate := recurrence(follower.motion, run, early * last)):
                if has_delays:
                    return Followed(fate, self.start, self.elapsed)
                periods = np.ceil(np.clip(10 / np.log(fate.growth), 1, 200))
                return Followed(fate, fate.state, periods * fate.period / (follower.loop.dt or 1))
            is_shrinking = last < half and self.elapsed > TRANSIENT * follower.unit
            if last < DECAYED or np.isclose(last, half) or is_shrinking:
                return None
            if last > ENOUGH:
                if not restarts:
                    return None
                self.state, restarts = self.state.scaled(1 / last), restarts - 1
            self.is_promising = True
            self.duration *= 2 if last < ENOUGH**0.5 * first else 1
        return None

    def beyond_corners(self) -> Followed | None:
        """Follow a motion that depends on its size, until it settles or has grown very large."""
        follower, peaks = self.follower, np.zeros(len(self.start))
        times, reaches = [], []
        change, settled = np.inf, None
        for run in self.runs():
            times.append(self.elapsed + (run.time - run.time[-1]) / (follower.loop.dt or 1))
            reaches.append(follower.reach(run))
            _, middle, last = map(np.max, np.array_split(np.abs(reaches[-1].T), 3))
            if last <= middle <= 1:
                return None
            if last > FARTHEST:
                break
            peaks = np.maximum(peaks, np.abs(run.x).max(axis=1))
            earlier, levels = map(Levels.of, np.array_split(run.x, 3, axis=1)[1:])
            largest = levels.largest(follower.units)
            floor = NEGLIGIBLE * np.clip(peaks, NEGLIGIBLE * largest, largest) + LEAST_DIVISOR
            before, change = change, levels.distance(earlier, floor)
            if change > SETTLED:
                # A decay shows more in each longer run, and the approach to a cycle shows less.
                is_fading = last < middle and before < change < NEARLY
                is_swinging = len(run.event_times) > 1 and last > LASTING * middle
                self.is_promising = is_swinging and not is_fading
                self.duration *= 2
                continue
            gap = 0.0 if settled is None else levels.distance(settled, floor)
            if settled is not None and gap < BACK:
                return self._settled(run, levels, floor)
            self.is_promising = gap < 1 - PUSH
            self.state, settled, change = self.state.scaled(PUSH), levels, np.inf
        return self._runaway(times, reaches)

    def _settled(self, run: Run, levels: Levels, floor: FloatArray) -> Followed:
        """Return the limit cycle or the equilibrium in which a run ends."""
        follower, loop = self.follower, self.follower.loop
        last = run.time > run.time[-1] / 2
        peak = float(np.abs(run.y[: loop.exact.shape[0], last]).max())
        if levels.is_still(floor):
            return Followed(Standstill(levels, peak), self.start, self.elapsed)
        reach = follower.reach(run)[:, last]
        widest = reach[np.ptp(reach, axis=1).argmax()]
        omega = frequency(run.time[last], widest, run.x[:, last], bool(loop.dt))
        cycle = LimitCycle(levels, peak, omega)
        if len(follower.motion.delays):
            # A simulation starts with empty delays, so it cannot start on the cycle.
            return Followed(cycle, self.start, self.elapsed)
        return Followed(cycle, run.end.x, self.duration)

    def _runaway(self, times: list[FloatArray], reaches: list[FloatArray]) -> Followed | None:
        """Return the growth of a motion that has not settled, if it has grown to the last."""
        if not reaches:
            return None
        follower, t, reach = self.follower, np.hstack(times), np.hstack(reaches)
        farthest = np.abs(reach).max(axis=1).argmax()
        size = np.abs(reach[farthest])
        if size.max() < max(FAR_OUT, 1.5 * size[t < t[-1] / 3].max()):
            return None
        peak = float(size.max() * follower.corners[farthest])
        fate = Runaway(t[-1] * (follower.loop.dt or 1), peak, winds_up(t, reach[farthest]))
        return Followed(fate, self.start, self.elapsed)
