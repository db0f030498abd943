"""The free motion of a loop as it is built: its elements act only at the ticks of a clock.

At a tick, a reset element is reset once if it is in its jump set, or if its trigger has changed
sign since the last tick, whatever changed it. A HIGS is put back into its sector, and a piecewise
linear element picks its mode. Between ticks the flow is exact. Nothing slides and nothing is held;
the elements chatter instead.

Ticks at which nothing is due are passed in strides of 2, 4, 8 and so on, so short steps are cheap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import advance
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.elements import is_element
from control_sg.systems.automaton import Automaton, evaluate, generator
from control_sg.systems.connected import ProductAutomaton
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.resets.automaton import FLOWING, WAITING, ResetAutomaton
from control_sg.systems.resets.system import ResetSystem

#: The state is recorded this often in the fastest time constant, and in the shortest delay.
RECORDS = 8
#: The step is the time between records, halved this often. A motion that chatters at one step for
#: more than `MAX_EVENTS` ticks is tried at the next. It may run ahead of that budget by the spare.
HALVINGS = (12, 6, 3)
MAX_EVENTS, SPARE_EVENTS = 20_000, 300
STEPS_AT_ONCE = 1000  # so many records count as one step on a progress bar
DWELL_STEPS = 8  # the length of a small dwell time
LARGEST = 1e100  # a state beyond this counts as infinite


class Build(NamedTuple):
    """One way to implement a loop.

    Attributes
    ----------
    turns : list of lists of int
        The reset elements that act together, in the order in which they act within a tick. Each
        group sees the jumps of those before it.
    dwell_steps : int
        The dwell time, in steps, of each reset element that has none of its own.
    """

    turns: list[list[int]]
    dwell_steps: int = 0


def builds(diagram: BlockDiagram) -> Iterator[Build]:
    """Yield the builds with all resets at once, with a small dwell time, and in either order."""
    elements = filter(is_element, diagram.blocks)
    resets = [i for i, element in enumerate(elements) if isinstance(element, ResetSystem)]
    yield Build([resets])
    if resets:
        yield Build([resets], DWELL_STEPS)
    if len(resets) > 1:
        yield Build([[i] for i in resets])
        yield Build([[i] for i in reversed(resets)])


def built_motion(
    diagram: BlockDiagram, build: Build, start: FloatArray, duration: float, time_constant: float
) -> FloatArray | None:
    """Return the states at even times, a row for each time; None if they chatter too much.

    `time_constant` is the fastest of the loop. The delays are empty at the start.
    """
    delays = [float(block.length) for block in diagram.blocks if isinstance(block, Delay)]
    interval = min([time_constant, *delays]) / RECORDS
    count = int(np.ceil(duration / interval))
    for halvings in HALVINGS:
        loop = ClockedLoop(diagram, build, interval, halvings)
        if (states := loop.run(start, count, np.array(delays) / interval)) is not None:
            return states
    return None


class ClockedLoop:
    """A loop with ``2 ** halvings`` ticks in each `interval` between two records.

    Attributes
    ----------
    z : array
        The automaton's state, then the inputs and their rates. The last inputs come from delays.
    members : list of int
        The mode of each element; `mode` is that of the whole.
    events : int
        The number of ticks so far at which an element had to act.
    """

    def __init__(self, diagram: BlockDiagram, build: Build, interval: float, halvings: int) -> None:
        self.turns, self.interval, self.halvings = build.turns, interval, halvings
        self.step = interval / 2**halvings
        dwell = build.dwell_steps * self.step
        self.parts = [_automaton(block, dwell) for block in diagram.blocks if is_element(block)]
        linear = diagram.opened(lambda block: isinstance(block, Delay)).realisation(False)
        self.automaton = ProductAutomaton(linear, self.parts, discrete=False)
        self.z = np.zeros(self.automaton.size + 2 * self.automaton.ninputs)
        self.members, self.mode, self.events = [0] * len(self.parts), 0, 0
        self._strides: dict[tuple[int, int], FloatArray] = {}

    def run(self, start: FloatArray, count: int, lags: FloatArray) -> FloatArray | None:
        """Return the states after each of `count` intervals; `lags` are the delays in intervals."""
        automaton = self.automaton
        self.z[: len(start)], self.z[automaton.size - 1] = start, 1
        self._settle()
        for i in range(len(self.parts)):
            self._start(i)
        states = np.full((count, len(start)), np.inf)
        # The rows after the first `count` stay 0, and negative indices read them as the empty past.
        whole, fraction = lags.astype(int), lags % 1
        past, each = np.zeros((count + whole.max(initial=0), len(lags))), np.arange(len(lags))
        for k in range(count):
            if not k % STEPS_AT_ONCE:
                advance()
            if len(lags):
                past[k] = automaton.modes[self.mode].output[-len(lags) :] @ self.z
                older, newer = past[k - whole, each], past[k + 1 - whole, each]
                self._feed(newer + fraction * (older - newer))
            if not self._advance(most_events=SPARE_EVENTS + MAX_EVENTS * k / count):
                return None
            if not np.abs(self.z).max() < LARGEST:
                break
            states[k] = self.z[: len(start)]
        return states

    def _feed(self, later: FloatArray) -> None:
        """Let the outputs of the delays run straight to these values over the next interval."""
        end = self.automaton.size + self.automaton.ninputs
        self.z[-len(later) :] = (later - self.z[end - len(later) : end]) / self.interval

    def _advance(self, most_events: float) -> bool:
        """Take the ticks of one interval, and return whether the events stayed within the limit."""
        remaining, power = 2**self.halvings, self.halvings
        while remaining and self.events <= most_events:
            power = min(power, remaining.bit_length() - 1)
            ahead = self._stride(power) @ self.z
            is_due = _is_outside(self.automaton, self.mode, ahead)
            if is_due and power:
                power -= 1
                continue
            self.z, remaining = ahead, remaining - 2**power
            if is_due:
                self._tick()
            else:
                power += 1
        return not remaining

    def _stride(self, power: int) -> FloatArray:
        """Return the flow of the present mode over ``2 ** power`` steps."""
        if (key := (self.mode, power)) not in self._strides:
            flow = generator(self.automaton.modes[self.mode])
            self._strides[key] = linalg.expm(flow * self.step * 2**power)
        return self._strides[key]

    def _tick(self) -> None:
        """Let each group of reset elements act once, with the other elements following at once."""
        self.events += 1
        self._settle()
        for group in self.turns:
            due = {i: self.members[i] for i in group if self._is_due(i)}
            for i in due:
                self._switch(i)
            if due:
                self._settle()
            for i, before in due.items():
                # The element notes the sign of its trigger. If that is 0, it keeps the old sign.
                self._start(i)
                if self.members[i] == FLOWING and before != WAITING:
                    self._put(i, self.z[self.automaton.places[i]], before)

    def _settle(self) -> None:
        """Bring the elements that do not reset up to date, however they read each other."""
        others = [i for i, part in enumerate(self.parts) if not isinstance(part, ResetAutomaton)]
        for i in others * len(others):
            if self._is_due(i):
                self._switch(i)
            else:
                self._start(i)

    def _view(self, i: int) -> FloatArray:
        """Return the z of one element."""
        return self.automaton.views[self.mode][i] @ self.z

    def _is_due(self, i: int) -> bool:
        return _is_outside(self.parts[i], self.members[i], self._view(i))

    def _start(self, i: int) -> None:
        state, mode = self.parts[i].start(self._view(i)[:, None], np.array([self.members[i]]))
        self._put(i, state[:, 0], mode[0])

    def _switch(self, i: int) -> None:
        state, mode, _ = self.parts[i].switch(self._view(i)[:, None], self.members[i], self.step)
        self._put(i, state[:, 0], mode[0])

    def _put(self, i: int, state: FloatArray, mode: int) -> None:
        self.z[self.automaton.places[i]], self.members[i] = state, int(mode)
        self.mode = int(np.ravel_multi_index(self.members, self.automaton.counts))


def _automaton(element: HybridSystem, dwell: float) -> Automaton:
    if isinstance(element, ResetSystem):
        return ResetAutomaton(
            element.parts, element.R, element.M, element.trigger, element.dwell or dwell
        )
    return element._sized_for_simulation().automaton()


def _is_outside(automaton: Automaton, mode: int, z: FloatArray) -> bool:
    """Return whether z has passed a guard of the mode."""
    guards = automaton.modes[mode].guards
    return bool(len(guards) and evaluate(guards, z[:, None]).min() < 0)
