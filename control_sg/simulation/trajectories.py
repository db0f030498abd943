"""What is known of many trajectories: where each stands now, and where it has been."""

from dataclasses import dataclass, field

import numpy as np

from control_sg.arrays import FloatArray, IntArray
from control_sg.systems.automaton import Automaton

RUNNING, TOO_BUSY, DIVERGED, NOT_DEFINED = range(4)


@dataclass
class Record:
    """What is known at the samples, and the events.

    Attributes
    ----------
    states, modes : (N, K + 1, size) and (N, K + 1) arrays
    means : (N, K + 1, p) array
        The mean output where a piecewise linear system slides, and NaN elsewhere.
    events : list
        Arrays of times, each with the labels of the modes that begin then.
    """

    states: FloatArray
    modes: IntArray
    means: FloatArray
    events: list[tuple[FloatArray, IntArray]] = field(default_factory=list)

    @classmethod
    def blank(cls, count: int, samples: int, automaton: Automaton) -> "Record":
        """Return a record to be filled in."""
        sizes = automaton.size, len(automaton.modes[0].output)
        states, means = (np.full((count, samples, size), np.nan) for size in sizes)
        return cls(states, np.zeros((count, samples), np.intp), means)


class Trajectories:
    """What a run starts from, and changes.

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
        Whether a state may cycle infinitely fast. It then has integrals, but no value.
    """

    automaton: Automaton
    started: bool
    rough: bool
    time: float
    state: FloatArray
    mode: IntArray
    motion: IntArray
    gram: FloatArray
    peak: FloatArray
    event_budget: FloatArray
    allowance: float
    status: IntArray
    stopped_at: FloatArray
    cycles = True
