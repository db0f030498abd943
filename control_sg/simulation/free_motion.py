"""The motion of a system with no input, in runs that each go on where the last one ended."""

from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.simulation.event_loop import substeps
from control_sg.simulation.response import (
    RATE_SHARE,
    DelayLines,
    grid_density,
    respond,
    without_delays,
)

#: So many steps, or stretches as long as the shortest delay, take about as long as one event.
STEPS_PER_EVENT, STRETCHES_PER_EVENT = 150, 6


class WholeState(NamedTuple):
    """The state x, and what is still in the delays, as `DelayLines.past`."""

    x: FloatArray
    past: FloatArray | None = None

    def scaled(self, factor: float) -> "WholeState":
        """Return it with every signal multiplied by a factor."""
        past = None if self.past is None else np.vstack([self.past[0], factor * self.past[1:]])
        return WholeState(factor * self.x, past)


class Run(NamedTuple):
    """The states and outputs, with a column for each time, and the times of the events."""

    start: WholeState
    time: FloatArray
    x: FloatArray
    y: FloatArray
    event_times: FloatArray
    end: WholeState


class FreeMotion:
    """A system that is prepared once for many runs. `parameters` pick the member of a family.

    Attributes
    ----------
    density : float
        The points that a run must hold for each second, or for each sample in discrete time.
    """

    def __init__(self, sys: Any, parameters: FloatArray | None = None) -> None:
        self.system, self.delays = without_delays(sys)
        self.automaton = self.system.automaton(parameters)
        self.density = float(bool(self.system.dt))
        if len(self.delays) and not self.system.dt:
            self.density = grid_density(self.delays.min(), self.automaton.rate)

    def run(self, start: WholeState, t: FloatArray) -> Run:
        """Simulate over times that rise from 0, and span at least the longest delay."""
        system, count = self.system, len(self.delays)
        lines = DelayLines(t, self.delays, self.automaton.rate, bool(system.dt), start.past)
        u = lines.inputs(np.zeros((system.ninputs - count, len(t))))
        x, y, _, (event_times, _) = respond(system, self.automaton, lines, u, start.x, None)
        end = WholeState(x[:, -1], lines.past_at_end(y))
        return Run(start, t, x[:, lines.given], y[: len(y) - count, lines.given], event_times, end)

    def work(self, duration: float) -> float:
        """Return the cost of a run apart from its events, as a number of events.

        It stands in for the time taken, so that no result depends on the speed of the machine.
        """
        steps = duration if self.system.dt else substeps(self.automaton, duration)
        stretches = duration / self.delays.min(initial=np.inf)
        if stretches and not self.system.dt:
            steps = duration * self.automaton.rate / RATE_SHARE
        return steps / STEPS_PER_EVENT + stretches / STRETCHES_PER_EVENT
