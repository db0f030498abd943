"""The state of many trajectories of one automaton, and what is recorded of them."""

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.systems.automaton import TABULATED, Automaton

# A trajectory is given up after this many events, plus this many for each step that it has taken.
SPARE_EVENTS, EVENTS_PER_STEP = 12_000, 8
# The same for a *rough* batch: one for quick estimates, which chattering must not slow down.
ROUGH_EVENTS, ROUGH_PER_STEP = 32, 0.4
RUNNING, TOO_BUSY, DIVERGED, NOT_DEFINED = range(4)


class Record:
    """The trajectories at the samples, and their events.

    Attributes
    ----------
    states, modes : (N, K + 1, size) and (N, K + 1) arrays
    means : (N, K + 1, p) array
        The mean output where a piecewise linear system slides, and NaN elsewhere.
    events : list
        Arrays of times, each with the labels of the modes that begin then.
    """

    def __init__(self, count: int, samples: int, automaton: Automaton) -> None:
        self.states = np.full((count, samples, automaton.size), np.nan)
        self.means = np.full((count, samples, len(automaton.modes[0].output)), np.nan)
        self.modes = np.zeros((count, samples), np.intp)
        self.events: list[tuple[FloatArray, IntArray]] = []


class Batch:
    """Trajectories that can be advanced, again and again, by sampled inputs.

    Attributes
    ----------
    state : (size, N) array
        The system's state comes first.
    mode, motion : (N,) arrays
        The mode, and the row in the table of `SlidingSurfaces` if the state slides; else TABULATED.
    gram : (3, N) array
        The integrals so far of ``|y|^2``, ``<u, y>`` and ``|u|^2``; in discrete time, the sums.
    peak : (size, N) array
        A lower bound on the greatest magnitude that each state has had.
    event_budget : (N,) array
        How many more events a trajectory may have; each step adds ``allowance``.
    status, stopped_at : (N,) arrays
        RUNNING, or why and when the trajectory was given up.
    cycles : bool
        Whether resets may cycle infinitely fast. The integrals then exist, but the state does not.
    fine : int
        The factor by which the steps are made shorter than the detection of events needs.
    """

    def __init__(self, automaton: Automaton, initial: FloatArray, rough: bool = False) -> None:
        """Start from the columns of ``initial``; if `rough`, trade accuracy for speed."""
        count = initial.shape[1]
        self.state = np.pad(initial, ((0, automaton.size - automaton.nstates), (0, 0)))
        self.state[automaton.nstates :][-1:] = 1  # any timer is 0, and the constant 1 comes last
        self.time, self.fine = 0.0, 1
        self.mode, self.status = np.zeros((2, count), np.intp)
        self.rough, self.cycles = rough, True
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
        """Drop all trajectories but the chosen ones, from the last axis of every array."""
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        vars(self).update({name: array[..., chosen] for name, array in arrays.items()})
