"""Event-driven simulation of many trajectories over a grid of equal steps.

In each round a trajectory skips, in one matrix product, the steps in which no guard comes near
zero. It then follows one step by its Taylor series, to its end or its first event. Trajectories
keep their own clocks, so the rounds are as many as the events of one trajectory, not of all.

Events that are closer together than a least time, the *resolution*, are not followed one by one.
Their limit takes over: a Filippov sliding motion, or a state that repeated resets hold.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray
from control_sg.proof.checker import advance
from control_sg.simulation.batch import DIVERGED, NOT_DEFINED, RUNNING, TOO_BUSY, Batch, Record
from control_sg.simulation.filippov import Filippov
from control_sg.simulation.sliding_surfaces import SlidingSurfaces
from control_sg.simulation.taylor_step import TaylorStepper, step_ratio
from control_sg.systems.automaton import (
    LEAST_SCALE,
    SLIDING,
    TABULATED,
    UNDECIDED,
    UNDEFINED,
    Automaton,
    evaluate,
)
from control_sg.systems.resets.automaton import FLOWING, ResetAutomaton

# --- Resets that follow each other at the dwell time T, as powers of the map ``R exp(F T)``

MAX_AT_ONCE = 512


class RapidResets:
    """The powers of the map over one dwell time, which is `share` of a step, and its reset."""

    def __init__(self, resets: ResetAutomaton, flowing: TaylorStepper, step: float) -> None:
        n, self.share = resets.nstates, resets.dwell / step
        powers = self.share**flowing.orders
        flow = np.tensordot(powers, flowing.flow, 1)
        self.gram = self.share * np.tensordot(powers, flowing.gram, 1)
        self.guard = flow.T @ resets.modes[FLOWING].guards @ flow
        flow[:n] = resets.R @ flow[:n]
        maps = [np.eye(len(flow))]
        for _ in range(min(int(1 / self.share), MAX_AT_ONCE)):
            maps.append(flow @ maps[-1])
        self.maps = np.array(maps).transpose(1, 0, 2)

    def advance(self, z: FloatArray, time: FloatArray) -> tuple[FloatArray, FloatArray, IntArray]:
        """From z just after a reset, take all that follow at once within `time`, in steps.

        Return z just after the last one, the increase of `Batch.gram`, and the number of resets.
        """
        path = self.maps @ z
        flat, shape = path.reshape(len(z), -1), path.shape[1:]
        number = np.arange(shape[0])[:, None]
        over = ~(evaluate(self.guard, flat).reshape(shape) < 0) | ((number + 1) * self.share > time)
        over[-1] = True
        count = over.argmax(axis=0)
        gram = np.where(number < count, evaluate(self.gram, flat).reshape(3, *shape), 0)
        return path[:, count, np.arange(len(count))], gram.sum(axis=1), count


# --- Event-driven simulation of many trajectories over a grid of equal steps

LARGEST = 1e140  # squares of the state must not overflow
GRIDS = 16  # for how many steps the tables of the modes are kept
LOOKAHEAD = 64  # the most steps that are skipped at once
CHUNK = 2**20  # how many samples of all inputs together are held at once
# The least resolution as a share of a step, and the number of events in one step at which it has
# grown to the whole step.
PRECISE, ROUGH = (1e-6, 1000), (1e-4, 100)
# Whether a hold ends is judged at least this share of a step ahead, where second order shows.
HOLD_LOOKAHEAD = 1e-4
# After this many resets in one step, those that follow at the dwell time are taken together.
SINGLE_RESETS = 2
# Within this share of the first step, a state that starts on a surface has found its motion.
OPENING = 1e-3
CALL_WORK = 150  # the fixed cost of a round of sliding, in units of the cost of one trajectory


def simulate(batch: Batch, inputs: FloatArray, step: float, record: bool = False) -> Record | None:
    """Take K steps under the inputs (N, m, K + 1), joined by straight lines.

    The first sample should be the last of the call before. In discrete time the last sample
    does not act.
    """
    count, _, samples = inputs.shape
    parts = substeps(batch.automaton, step, batch.fine)
    log = Record(count, samples, batch.automaton) if record else None
    total, length = (samples - 1) * parts, max(CHUNK // (count * batch.automaton.size + 1), 64)
    with np.errstate(all="ignore"):
        for first in range(0, max(total, 1), length):
            fine = np.arange(first, min(first + length, total) + 1)
            run = EventLoop(batch, _refined(inputs, fine, parts), step / parts, record)
            run.finish()
            batch.time += (len(fine) - 1) * step / parts
            if log and run.log:
                kept = fine % parts == 0
                log.states[:, fine[kept] // parts] = run.log.states[:, kept]
                log.modes[:, fine[kept] // parts] = run.log.modes[:, kept]
                # The mean output at the first sample is known from the run before.
                kept[0] &= first == 0
                log.means[:, fine[kept] // parts] = run.log.means[:, kept]
                log.events += run.log.events
    return log


def coast(batch: Batch, inputs: FloatArray, step: float) -> FloatArray | None:
    """Take one trajectory over a few steps of the inputs (m, K + 1), if no guard comes near zero.

    Return z at each sample, or None if `simulate` is needed. It spares the set-up of a pass, which
    a short delay would else need thousands of times. It does not add to `Batch.gram`.
    """
    automaton, count = batch.automaton, inputs.shape[1] - 1
    is_flowing = batch.started and batch.motion[0] == TABULATED
    if not (is_flowing and 0 < count <= LOOKAHEAD and substeps(automaton, step) == 1):
        return None
    stepper = _stepper(automaton, batch.mode[0], step, count)
    z = (stepper.prediction @ np.append(batch.state, inputs)).reshape(-1, count + 1)
    if stepper.strict or not np.abs(z).max() < LARGEST:
        return None
    if len(stepper.guard_bounds) and evaluate(stepper.guard_bounds, z).min() < 0:
        return None
    batch.state[:, 0] = z[: automaton.size, -1]
    return z


def _stepper(automaton: Automaton, mode: int, step: float, lookahead: int) -> TaylorStepper:
    """Return the tables of a mode, which its automaton keeps for the last few steps used."""
    grid = step, lookahead
    tables = automaton.tables[grid] = automaton.tables.pop(grid, {})
    if len(automaton.tables) > GRIDS:
        del automaton.tables[next(iter(automaton.tables))]
    if mode not in tables:
        tables[mode] = TaylorStepper(automaton, automaton.modes[mode], *grid)
    return tables[mode]


def substeps(automaton: Automaton, step: float, fine: int = 1) -> int:
    """Return into how many parts a step must be cut for no event to be missed."""
    if automaton.discrete or not automaton.guarded:
        return 1
    return fine * max(int(np.ceil(step_ratio(automaton, step))), 1)


def _refined(inputs: FloatArray, fine: IntArray, parts: int) -> FloatArray:
    """Return the inputs at these points of a grid that is ``parts`` times as fine."""
    if parts == 1:
        return inputs[..., fine[0] : fine[-1] + 1]
    sample, rest = np.divmod(fine, parts)
    before, after = inputs[..., sample], inputs[..., np.minimum(sample + 1, inputs.shape[2] - 1)]
    return before + (after - before) * (rest / parts)


class EventLoop:
    """One pass of a batch over a uniform grid that is fine enough.

    A trajectory is at the time ``sample + share``, in steps, and has had `events` in this step.
    A ``group`` is an array of indices of trajectories.
    """

    def __init__(self, batch: Batch, inputs: FloatArray, step: float, record: bool) -> None:
        count, _, samples = inputs.shape
        self.batch, self.automaton, self.step, self.last = batch, batch.automaton, step, samples - 1
        most = LOOKAHEAD // (4 if count > 100 else 2 if count > 10 else 1)
        self.lookahead = int(np.clip(self.last, 1, most))
        self.inputs = np.pad(inputs, ((0, 0), (0, 0), (0, self.lookahead)), mode="edge")
        self.windows = sliding_window_view(self.inputs, self.lookahead + 1, axis=2)
        self.sample, self.events = np.zeros((2, count), np.intp)
        self.share, self.guard_delay = np.zeros((2, count))
        self.log = Record(count, samples, self.automaton) if record else None
        # Whether any limit motion has been needed; until then none is looked for.
        self.limits = bool((batch.motion != TABULATED).any())

    def finish(self) -> None:
        """Take every trajectory to the last sample, or give it up."""
        batch, everyone = self.batch, np.arange(len(self.sample))
        if not batch.started:
            batch.state, batch.mode = self.automaton.start(self._z(everyone), batch.mode)
            batch.started = True
        self._record_states(everyone)
        go_on = self._discrete_round if self.automaton.discrete else self._round
        while (running := (self.sample < self.last) & (batch.status == RUNNING)).any():
            if self.limits and (sliding := running & (batch.motion != TABULATED)).any():
                self._slide(np.flatnonzero(sliding))
                running &= ~sliding
            for mode in np.flatnonzero(np.bincount(batch.mode[running])).tolist():
                if self.limits:
                    running &= (batch.motion == TABULATED) & (batch.status == RUNNING)
                group = np.flatnonzero(running & (batch.mode == mode) & (self.sample < self.last))
                go_on(group, mode, self._stepper(mode))
            advance()
            size = np.abs(batch.state)
            np.maximum(batch.peak, size, out=batch.peak)
            self._stop(~(size.max(axis=0, initial=0) < LARGEST), DIVERGED)
            self._stop(batch.event_budget + batch.allowance * self.sample < 0, TOO_BUSY)
            self._stop(self.events > self.automaton.most_events, NOT_DEFINED)
        batch.event_budget += batch.allowance * self.sample

    def _stepper(self, mode: int) -> TaylorStepper:
        return _stepper(self.automaton, mode, self.step, self.lookahead)

    def _round(self, group: IntArray, mode: int, stepper: TaylorStepper) -> None:
        mid_step = (self.share[group] > 0) | (self.events[group] > 0)
        if mid_step.any():
            met = self._step_to_event(group[mid_step], mode, stepper)
            mid_step[mid_step] = met
            group = group[~mid_step]
        group = group[self.sample[group] < self.last]
        if len(group) and len(near := self._skip(group, mode, stepper)):
            self._step_to_event(near, mode, stepper)

    def _skip(self, group: IntArray, mode: int, stepper: TaylorStepper) -> IntArray:
        """Skip the steps in which no guard comes near zero; return those stopped before a guard."""
        batch, count, L = self.batch, len(group), self.lookahead
        sample, each = self.sample[group], np.arange(count)
        inputs = self.windows[group, :, sample].reshape(count, -1).T
        known = np.vstack([batch.state[:, group], inputs])
        path = (stepper.prediction @ known).reshape(-1, L + 1, count)
        z = path.reshape(len(path), -1)
        limit = np.minimum(self.last - sample, L)
        steps = np.arange(L + 1)[:, None]
        blocked = steps >= limit
        if len(stepper.guard_bounds):
            lowest = evaluate(stepper.guard_bounds, z).min(axis=0).reshape(L + 1, count)
            blocked |= lowest < LEAST_SCALE * stepper.strict
        clear = blocked.argmax(axis=0)
        gram = evaluate(stepper.step_gram, z).reshape(3, L + 1, count)
        batch.gram[:, group] += np.where(steps < clear, gram, 0).sum(axis=1)
        batch.state[:, group] = path[: self.automaton.size, clear, each]
        self.sample[group] += clear
        if self.log:
            k, i = np.nonzero((steps > 0) & (steps <= clear))
            self.log.states[group[i], sample[i] + k] = path[: self.automaton.size, k, i].T
            self.log.modes[group[i], sample[i] + k] = mode
        return group[clear < limit]

    def _step_to_event(self, group: IntArray, mode: int, stepper: TaylorStepper) -> BoolArray:
        """Flow to the end of the step or to the first event in it; return which met one."""
        batch, z = self.batch, self._z(group)
        span, met = 1 - self.share[group], np.zeros(len(group), bool)
        if len(stepper.guard_bounds):
            remaining, (span, met) = span, stepper.cross(z, span)
            if self.limits:
                # A mode that was chosen for lasting through the resolution is given that time.
                guard_delay, self.guard_delay[group] = self.guard_delay[group], 0
                late = met & (span < guard_delay)
                span[late] = np.minimum(guard_delay, remaining)[late]
                met &= ~late | (guard_delay < remaining)
        z, gram = stepper.move(z, span)
        batch.gram[:, group] += gram
        batch.state[:, group] = z[: self.automaton.size]
        through, stopped = group[~met], group[met]
        self.sample[through] += 1
        self.share[through] = self.events[through] = 0
        self._record_states(through)
        if len(stopped):
            self.share[stopped] += span[met]
            self.events[stopped] += 1
            batch.event_budget[stopped] -= 1
            self._switch(stopped, z[:, met], mode, span[met])
        return met

    def _switch(self, group: IntArray, z: FloatArray, mode: int, since: FloatArray) -> None:
        """Act on events; `since` is the time from the last one, or from the start of the step."""
        batch, automaton, events = self.batch, self.automaton, self.events[group]
        held = automaton.modes[mode].label == SLIDING
        if automaton.accumulates and (held or events.max() > 1):
            rapid = held | ((events > 1) & (since < self._resolution(group)))
            if rapid.any():
                self._limit(group[rapid], z[:, rapid], mode)
                if not len(group := group[~rapid]):
                    return
                z = z[:, ~rapid]
        batch.state[:, group], batch.mode[group], reported = automaton.switch(z, mode, self.step)
        self._record_events(group[reported])
        if 0 < automaton.dwell < self.step / 4 and reported.any():
            self._take_rapid_resets(group[(since == 0) & (events > 2 * SINGLE_RESETS)])

    def _resolution(self, group: IntArray) -> FloatArray:
        """Return the least time between events that is resolved.

        It grows with the number of events in a step, which bounds the work in that step.
        """
        finest, most = ROUGH if self.batch.rough else PRECISE
        return finest * np.clip(self.events[group], 1, 4) + (self.events[group] / most) ** 3

    def _limit(self, group: IntArray, z: FloatArray, mode: int) -> None:
        """Enter or leave the limit motion of accumulating events: sliding, or a hold."""
        batch, automaton, self.limits = self.batch, self.automaton, True
        if not isinstance(automaton, ResetAutomaton):
            batch.motion[group] = UNDECIDED
            return
        automaton.sliding_work += len(group) + CALL_WORK
        held = automaton.labels[mode] == SLIDING
        time = np.maximum(self._resolution(group), HOLD_LOOKAHEAD * held)
        batch.state[:, group], new, reported = automaton.switch_in_limit(z, mode, self.step, time)
        cycling = np.array([each.cycle is not None for each in automaton.modes])
        lost = (new == UNDEFINED) | (cycling[new] & (not batch.cycles))
        self._stop(np.isin(np.arange(len(batch.mode)), group[lost]), NOT_DEFINED)
        batch.mode[group] = np.where(lost, mode, new)
        self.guard_delay[group] = time * (automaton.trigger is None)
        self._record_events(group[reported])

    def _take_rapid_resets(self, group: IntArray) -> None:
        if not len(group):
            return
        z, gram, counts = self._rapid.advance(self._z(group), 1 - self.share[group])
        if self.log:
            for now, count in zip(self._now(group), counts, strict=True):
                times = now + self._rapid.share * self.step * np.arange(1, count + 1)
                self.log.events.append((times, np.ones(count, np.intp)))
            self.batch.event_budget[group] -= counts
        self.batch.state[:, group] = z[: self.automaton.size]
        self.batch.gram[:, group] += gram
        self.share[group] += counts * self._rapid.share

    @cached_property
    def _rapid(self) -> RapidResets:
        assert isinstance(self.automaton, ResetAutomaton)
        return RapidResets(self.automaton, self._stepper(FLOWING), self.step)

    @cached_property
    def _filippov(self) -> Filippov:
        self.automaton.surfaces = self.automaton.surfaces or SlidingSurfaces(self.automaton)
        return Filippov(self.automaton.surfaces, self.step, self.batch.rough)

    def _slide(self, group: IntArray) -> None:
        """Follow each sliding motion to the end of the step, or until the motion ends."""
        batch, remaining = self.batch, 1 - self.share[group]
        time = self._resolution(group)
        done = self._filippov.advance(self._z(group), batch.motion[group], remaining, time)
        table = self._filippov.surfaces.table
        slides, through = table.codimension[done.motion] > 0, done.span >= remaining
        batch.state[:, group] = done.z[: self.automaton.size]
        batch.gram[:, group] += done.gram
        batch.mode[group] = table.members[done.motion, 0]
        batch.motion[group] = np.where(done.ended, UNDECIDED, done.motion)
        lasting = through & ~done.ended
        modes = self._filippov.surfaces.modes_of(done.motion[lasting])
        linear = group[lasting][modes >= 0]
        batch.mode[linear], batch.motion[linear] = modes[modes >= 0], TABULATED
        batch.event_budget[group] -= done.ended
        self.automaton.sliding_work += len(group) + CALL_WORK
        if self.log:
            labels = np.where(slides, SLIDING, table.members[done.motion, 0])
            self.log.events.append((self._now(group), labels))
            first = slides & (self.sample[group] + self.share[group] < OPENING)
            self.log.means[group[first], 0] = done.outputs[0].T[first]
            last = slides & through
            self.log.means[group[last], self.sample[group[last]] + 1] = done.outputs[1].T[last]
        self.sample[group] += through
        self.share[group] = np.where(through, 0, self.share[group] + done.span)
        self.events[group] = np.where(through, 0, self.events[group] + 1)
        self._record_states(group[through])

    def _discrete_round(self, group: IntArray, mode: int, stepper: TaylorStepper) -> None:
        """Take one step whatever rounding does to the guards, and then skip to the next guard."""
        batch, z = self.batch, self._z(group)
        batch.gram[:, group] += evaluate(stepper.step_gram, z)
        batch.state[:, group] = self.automaton.modes[mode].flow @ z
        self.sample[group] += 1
        self._record_states(group)
        self._skip(group, mode, stepper)
        z = self._z(group)
        if (left := (evaluate(stepper.guard_bounds, z) < 0).any(axis=0)).any():
            group = group[left]
            _, batch.mode[group], reported = self.automaton.switch(z[:, left], mode, self.step)
            self._record_events(group[reported])
            self._record_states(group)

    def _z(self, group: IntArray) -> FloatArray:
        sample, state = self.sample[group], self.batch.state[:, group]
        u = self.inputs[group, :, sample].T
        rise = self.inputs[group, :, sample + 1].T - u
        return np.vstack([state, u + self.share[group] * rise, rise / self.step])

    def _now(self, group: IntArray) -> FloatArray:
        return self.batch.time + (self.sample[group] + self.share[group]) * self.step

    def _record_states(self, group: IntArray) -> None:
        if self.log:
            self.log.states[group, self.sample[group]] = self.batch.state[:, group].T
            self.log.modes[group, self.sample[group]] = self.batch.mode[group]

    def _record_events(self, group: IntArray) -> None:
        if self.log:
            labels = self.automaton.labels[self.batch.mode[group]]
            self.log.events.append((self._now(group), labels))

    def _stop(self, chosen: BoolArray, status: int) -> None:
        if len(group := np.flatnonzero(chosen & (self.batch.status == RUNNING))):
            self.batch.status[group], self.batch.stopped_at[group] = status, self._now(group)
