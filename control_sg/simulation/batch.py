"""Many trajectories of one automaton, simulated together.

Each round, every trajectory skips in one matrix product over the steps in which no guard comes
near zero, and then takes one step with care, up to its end or its first event. Trajectories keep
their own clocks, so the rounds are as many as the events of one trajectory, not of all.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from control_sg.arrays import BoolArray, FloatArray, IntArray
from control_sg.simulation.automaton import Automaton, evaluate
from control_sg.simulation.series import REACH, Stepper

RUNNING, PILED_UP, DIVERGED = range(3)
# Squares of the state must not overflow.
LARGEST = 1e140
# How many samples of all inputs together are held at once.
CHUNK = 2**20
# For how many steps the tables of the modes are kept.
GRIDS = 16
# Events have also piled up when they exceed this many, and this many more for each step taken.
SPARE_EVENTS, EVENTS_PER_STEP = 12_000, 8
# The same for a rough batch, which one chattering trajectory must not hold up.
ROUGH_EVENTS, ROUGH_PER_STEP = 32, 0.4


@dataclass
class Record:
    """The states (N, K + 1, size) and modes (N, K + 1) at the samples, and the events."""

    states: FloatArray
    modes: IntArray
    events: list[tuple[int, float, int]] = field(default_factory=list)


class Batch:
    """Trajectories that can be advanced, again and again, by sampled inputs.

    Attributes
    ----------
    automaton : Automaton
    state : (size, N) array
        The system's state comes first.
    mode : (N,) array
    time : float
    fine : int
        How many times shorter than needed the steps are in which events are looked for.
    gram : (3, N) array
        The integrals so far of ``|y|^2``, ``<u, y>`` and ``|u|^2``; in discrete time, the sums.
    peak : (size, N) array
        A lower bound on the greatest magnitude that each state has had.
    credit : (N,) array
        How many more events a trajectory may have; each step adds ``allowance``.
    status, stopped_at : (N,) arrays
        RUNNING, or why and when the trajectory was given up.
    """

    def __init__(self, automaton: Automaton, initial: FloatArray, rough: bool = False) -> None:
        """Start from the columns of ``initial``; if `rough`, give up sooner on busy ones."""
        count = initial.shape[1]
        self.state, self.time, self.fine = automaton.lift(initial), 0.0, 1
        self.mode, self.status = np.zeros((2, count), np.intp)
        self.credit = np.full(count, float(ROUGH_EVENTS if rough else SPARE_EVENTS))
        self.allowance: float = ROUGH_PER_STEP if rough else EVENTS_PER_STEP
        self.gram, self.peak = np.zeros((3, count)), np.abs(self.state)
        self.stopped_at = np.full(count, np.inf)
        self.change(automaton)

    def change(self, automaton: Automaton) -> None:
        """Go on with another automaton that has the same states."""
        self.automaton, self._started = automaton, False

    def keep(self, chosen: IntArray) -> None:
        """Drop all trajectories but the chosen ones."""
        for name in ("state", "mode", "status", "credit", "gram", "peak", "stopped_at"):
            setattr(self, name, getattr(self, name)[..., chosen])

    def advance(self, inputs: FloatArray, step: float, record: bool = False) -> Record | None:
        """Take K steps under the inputs (N, m, K + 1), joined by straight lines.

        The first sample should be the last of the call before. In discrete time the last sample
        does not act.
        """
        count, _, samples = inputs.shape
        parts = substeps(self.automaton, step, self.fine)
        log = _blank(count, samples, self.automaton.size) if record else None
        total, length = (samples - 1) * parts, max(CHUNK // (count * self.automaton.size + 1), 64)
        with np.errstate(all="ignore"):
            for first in range(0, max(total, 1), length):
                fine = np.arange(first, min(first + length, total) + 1)
                run = _Run(self, _refined(inputs, fine, parts), step / parts, record)
                run.finish()
                self.time += (len(fine) - 1) * step / parts
                if log and run.log:
                    kept = fine % parts == 0
                    log.states[:, fine[kept] // parts] = run.log.states[:, kept]
                    log.modes[:, fine[kept] // parts] = run.log.modes[:, kept]
                    log.events += run.log.events
        return log

    def stepper(self, mode: int, step: float, lookahead: int) -> Stepper:
        """Return the tables of a mode, which its automaton keeps for the last few steps used."""
        automaton, grid = self.automaton, (step, lookahead)
        tables = automaton.tables[grid] = automaton.tables.pop(grid, {})
        if len(automaton.tables) > GRIDS:
            del automaton.tables[next(iter(automaton.tables))]
        if mode not in tables:
            tables[mode] = Stepper(automaton, automaton.modes[mode], *grid)
        return tables[mode]


def substeps(automaton: Automaton, step: float, fine: int = 1) -> int:
    """Return into how many parts a step must be cut for no event to be missed."""
    if automaton.discrete or not automaton.guarded:
        return 1
    return fine * max(int(np.ceil(step * automaton.rate / REACH * (1 - 1e-9))), 1)


class _Run:
    """One pass of a batch over a uniform grid that is fine enough."""

    def __init__(self, batch: Batch, inputs: FloatArray, step: float, record: bool) -> None:
        count, _, samples = inputs.shape
        self.batch, self.automaton, self.step, self.last = batch, batch.automaton, step, samples - 1
        self.lookahead = int(np.clip(self.last, 1, 16 if count > 100 else 32 if count > 10 else 64))
        self.inputs = np.pad(inputs, ((0, 0), (0, 0), (0, self.lookahead)), mode="edge")
        self.windows = sliding_window_view(self.inputs, self.lookahead + 1, axis=2)
        self.sample, self.events = np.zeros((2, count), np.intp)
        self.share = np.zeros(count)
        self.log = _blank(count, samples, self.automaton.size) if record else None

    def finish(self) -> None:
        batch, everyone = self.batch, np.arange(len(self.sample))
        if not batch._started:
            batch.state, batch.mode = self.automaton.start(self._z(everyone), batch.mode)
            batch._started = True
        self._note(everyone)
        play = self._discrete_round if self.automaton.discrete else self._round
        while (running := (self.sample < self.last) & (batch.status == RUNNING)).any():
            for mode in np.flatnonzero(np.bincount(batch.mode[running])).tolist():
                group = np.flatnonzero(running & (batch.mode == mode) & (self.sample < self.last))
                play(group, mode, batch.stepper(mode, self.step, self.lookahead))
            size = np.abs(batch.state)
            np.maximum(batch.peak, size, out=batch.peak)
            self._stop(~(size.max(axis=0, initial=0) < LARGEST), DIVERGED)
            spent = batch.credit + batch.allowance * self.sample < 0
            self._stop(spent | (self.events > self.automaton.most_events(self.step)), PILED_UP)
        batch.credit += batch.allowance * self.sample

    def _round(self, group: IntArray, mode: int, stepper: Stepper) -> None:
        careful = (self.share[group] > 0) | (self.events[group] > 0)
        if careful.any():
            met = self._creep(group[careful], mode, stepper)
            careful[careful] = met
            group = group[~careful]
        group = group[self.sample[group] < self.last]
        if len(group) and len(near := self._skip(group, mode, stepper)):
            self._creep(near, mode, stepper)

    def _skip(self, group: IntArray, mode: int, stepper: Stepper) -> IntArray:
        """Pass over the steps that are clear, and return who stands before one that is not."""
        batch, count, L = self.batch, len(group), self.lookahead
        sample, each = self.sample[group], np.arange(count)
        known = np.vstack(
            [batch.state[:, group], self.windows[group, :, sample].reshape(count, -1).T]
        )
        path = (stepper.ahead @ known).reshape(-1, L + 1, count)
        z = path.reshape(len(path), -1)
        limit = np.minimum(self.last - sample, L)
        steps = np.arange(L + 1)[:, None]
        blocked = steps >= limit
        if len(stepper.watch):
            blocked |= (evaluate(stepper.watch, z).min(axis=0) < 0).reshape(L + 1, count)
        clear = blocked.argmax(axis=0)
        energy = evaluate(stepper.whole, z).reshape(3, L + 1, count)
        batch.gram[:, group] += np.where(steps < clear, energy, 0).sum(axis=1)
        batch.state[:, group] = path[: self.automaton.size, clear, each]
        self.sample[group] += clear
        if self.log:
            k, i = np.nonzero((steps > 0) & (steps <= clear))
            self.log.states[group[i], sample[i] + k] = path[: self.automaton.size, k, i].T
            self.log.modes[group[i], sample[i] + k] = mode
        return group[clear < limit]

    def _creep(self, group: IntArray, mode: int, stepper: Stepper) -> BoolArray:
        """Flow to the end of the step or to the first event in it; return who met one."""
        batch, z = self.batch, self._z(group)
        span, met = 1 - self.share[group], np.zeros(len(group), bool)
        if len(stepper.watch):
            span, met = stepper.cross(z, span)
        z, energy = stepper.move(z, span)
        batch.gram[:, group] += energy
        batch.state[:, group] = z[: self.automaton.size]
        through, stopped = group[~met], group[met]
        self.sample[through] += 1
        self.share[through] = self.events[through] = 0
        self._note(through)
        if len(stopped):
            self.share[stopped] += span[met]
            self.events[stopped] += 1
            batch.credit[stopped] -= 1
            state, new, seen = self.automaton.switch(z[:, met], mode, self.step)
            batch.state[:, stopped], batch.mode[stopped] = state, new
            self._announce(stopped[seen])
        return met

    def _discrete_round(self, group: IntArray, mode: int, stepper: Stepper) -> None:
        """Take one step, which rounding in a guard cannot hold up, and then all that are clear."""
        batch, z = self.batch, self._z(group)
        batch.gram[:, group] += evaluate(stepper.whole, z)
        batch.state[:, group] = self.automaton.modes[mode].flow @ z
        self.sample[group] += 1
        self._note(group)
        self._skip(group, mode, stepper)
        z = self._z(group)
        if (left := (evaluate(stepper.watch, z) < 0).any(axis=0)).any():
            _, batch.mode[group[left]], seen = self.automaton.switch(z[:, left], mode, self.step)
            self._announce(group[left][seen])
            self._note(group[left])

    def _z(self, group: IntArray) -> FloatArray:
        sample = self.sample[group]
        u = self.inputs[group, :, sample].T
        rise = self.inputs[group, :, sample + 1].T - u
        return np.vstack(
            [self.batch.state[:, group], u + self.share[group] * rise, rise / self.step]
        )

    def _now(self, group: IntArray) -> FloatArray:
        return self.batch.time + (self.sample[group] + self.share[group]) * self.step

    def _note(self, group: IntArray) -> None:
        if self.log:
            self.log.states[group, self.sample[group]] = self.batch.state[:, group].T
            self.log.modes[group, self.sample[group]] = self.batch.mode[group]

    def _announce(self, group: IntArray) -> None:
        if self.log:
            self.log.events += zip(group, self._now(group), self.batch.mode[group], strict=True)

    def _stop(self, chosen: BoolArray, status: int) -> None:
        if len(group := np.flatnonzero(chosen & (self.batch.status == RUNNING))):
            self.batch.status[group], self.batch.stopped_at[group] = status, self._now(group)


def _blank(count: int, samples: int, size: int) -> Record:
    return Record(np.full((count, samples, size), np.nan), np.zeros((count, samples), np.intp))


def _refined(inputs: FloatArray, fine: IntArray, parts: int) -> FloatArray:
    """Return the inputs at these points of a grid that is ``parts`` times as fine."""
    if parts == 1:
        return inputs[..., fine[0] : fine[-1] + 1]
    sample, rest = np.divmod(fine, parts)
    before, after = inputs[..., sample], inputs[..., np.minimum(sample + 1, inputs.shape[2] - 1)]
    return before + (after - before) * (rest / parts)
