"""Many trajectories of one automaton, simulated together."""

import numpy as np

from control_sg.arrays import FloatArray, IntArray
from control_sg.simulation.event_loop import EventLoop
from control_sg.simulation.taylor_step import step_ratio
from control_sg.simulation.trajectories import Record, Trajectories
from control_sg.systems.automaton import TABULATED, Automaton

# How many samples of all inputs together are held at once.
CHUNK = 2**20
# A trajectory of a batch is given up after this many events, and this many more for each step.
SPARE_EVENTS, EVENTS_PER_STEP = 12_000, 8
# The same for a rough batch, which one chattering trajectory must not hold up.
ROUGH_EVENTS, ROUGH_PER_STEP = 32, 0.4


class Batch(Trajectories):
    """Trajectories that can be advanced, again and again, by sampled inputs.

    Attributes
    ----------
    fine : int
        How many times shorter than needed the steps are in which events are looked for.
    """

    def __init__(self, automaton: Automaton, initial: FloatArray, rough: bool = False) -> None:
        """Start from the columns of ``initial``; if `rough`, give up sooner on busy ones."""
        count = initial.shape[1]
        self.state, self.time, self.fine = automaton.lift(initial), 0.0, 1
        self.mode, self.status = np.zeros((2, count), np.intp)
        self.rough = rough
        self.event_budget = np.full(count, float(ROUGH_EVENTS if rough else SPARE_EVENTS))
        self.allowance = ROUGH_PER_STEP if rough else EVENTS_PER_STEP
        self.gram, self.peak = np.zeros((3, count)), np.abs(self.state)
        self.stopped_at = np.full(count, np.inf)
        self.change(automaton)

    def change(self, automaton: Automaton) -> None:
        """Go on with another automaton that has the same states."""
        self.automaton, self.started = automaton, False
        self.motion = np.full(len(self.mode), TABULATED)

    def keep(self, chosen: IntArray) -> None:
        """Drop all trajectories but the chosen ones."""
        for name in (
            "state",
            "mode",
            "motion",
            "status",
            "event_budget",
            "gram",
            "peak",
            "stopped_at",
        ):
            setattr(self, name, getattr(self, name)[..., chosen])

    def advance(self, inputs: FloatArray, step: float, record: bool = False) -> Record | None:
        """Take K steps under the inputs (N, m, K + 1), joined by straight lines.

        The first sample should be the last of the call before. In discrete time the last sample
        does not act.
        """
        count, _, samples = inputs.shape
        parts = substeps(self.automaton, step, self.fine)
        log = Record.blank(count, samples, self.automaton) if record else None
        total, length = (samples - 1) * parts, max(CHUNK // (count * self.automaton.size + 1), 64)
        with np.errstate(all="ignore"):
            for first in range(0, max(total, 1), length):
                fine = np.arange(first, min(first + length, total) + 1)
                run = EventLoop(self, _refined(inputs, fine, parts), step / parts, record)
                run.finish()
                self.time += (len(fine) - 1) * step / parts
                if log and run.log:
                    kept = fine % parts == 0
                    log.states[:, fine[kept] // parts] = run.log.states[:, kept]
                    log.modes[:, fine[kept] // parts] = run.log.modes[:, kept]
                    # The mean output at the first sample is known from the run before.
                    kept[0] &= first == 0
                    log.means[:, fine[kept] // parts] = run.log.means[:, kept]
                    log.events += run.log.events
        return log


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
