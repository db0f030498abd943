"""Systems as the simulator sees them: linear modes, guards, and what happens at a guard.

Within a step the input is a straight line, so ``z = (s, u, u')`` obeys a linear equation with no
input. The simulator's state ``s`` is the system's, followed by a timer or the constant 1 where
they are needed. Arrays of many trajectories hold one in each column.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from control_sg.arrays import BoolArray, FloatArray, IntArray
from control_sg.systems.matrices import Matrices


@dataclass(frozen=True, eq=False)
class Mode:
    """A linear flow, which lasts while no guard is negative.

    Attributes
    ----------
    flow, output : arrays that act on z
        The derivative of s, or in discrete time its next value; and y.
    guards : (G, d) or (G, d, d) array
        Linear or quadratic functions of z.
    label : int
        The number under which the user knows the mode.
    """

    flow: FloatArray
    output: FloatArray
    guards: FloatArray
    label: int = 0


class Automaton:
    """Modes with no guards: whoever runs the simulation chooses among them.

    Attributes
    ----------
    modes : tuple of Mode
    nstates, ninputs : int
        The sizes of the system's own x and u.
    discrete : bool
    tables : dict
        Where a batch keeps what it has worked out for a step.
    trouble : str
        What it means when events pile up, and the way out.
    """

    trouble = "the mode switches without end."

    def __init__(self, modes: Sequence[Mode], nstates: int, discrete: bool = False) -> None:
        self.modes, self.nstates, self.discrete = tuple(modes), nstates, discrete
        self.size, width = self.modes[0].flow.shape
        self.ninputs = (width - self.size) // 2
        self.guarded = any(len(mode.guards) for mode in self.modes)
        self.tables: dict[tuple[float, int], dict] = {}

    def lift(self, x: FloatArray) -> FloatArray:
        """Return s for the system's state x: any timer is 0, and the constant comes last."""
        s = np.pad(x, ((0, self.size - self.nstates), (0, 0)))
        s[self.nstates :][-1:] = 1
        return s

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the state and the mode in which trajectories set out."""
        return z[: self.size], mode

    def switch(
        self, z: FloatArray, mode: int, step: float
    ) -> tuple[FloatArray, IntArray, BoolArray]:
        """Return the state and mode just past a guard, and whether to report an event."""
        s, new = self.start(z, np.full(z.shape[1], mode))
        return s, new, self.labels[new] != self.labels[mode]

    def most_events(self, step: float) -> float:
        """Return how many events in one step are too many."""
        return 64

    @cached_property
    def labels(self) -> IntArray:
        """The label of each mode."""
        return np.array([mode.label for mode in self.modes])

    @cached_property
    def matrices(self) -> FloatArray:
        """The A matrix of each mode."""
        return np.array([mode.flow[: self.nstates, : self.nstates] for mode in self.modes])

    @cached_property
    def rate(self) -> float:
        """A bound on the speed of every mode, which does not depend on the states' units."""
        return float(np.abs(np.linalg.eigvals(np.abs(self.matrices))).max(initial=0))


def linear_mode(parts: Matrices, label: int = 0) -> Mode:
    """Return the mode that never ends."""
    n, m, _ = parts.sizes
    block = np.pad(parts.block, ((0, 0), (0, m)))
    return Mode(block[:n], block[n:], block[:0], label)


def evaluate(functions: FloatArray, z: FloatArray) -> FloatArray:
    """Return the values (K, N) of linear (K, d) or quadratic (K, d, d) functions at z (d, N)."""
    if functions.ndim == 2:
        return functions @ z
    count, size = functions.shape[:2]
    halves = (functions.reshape(-1, size) @ z).reshape(count, size, -1)
    return np.einsum("kdn,dn->kn", halves, z)
