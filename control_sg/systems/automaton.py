"""Systems as the simulator sees them: hybrid automata with linear modes and guards.

Within a step the input is a straight line (a first-order hold), so ``z = (s, u, u')`` obeys
``z' = F z``. The simulator's state ``s`` is the system's, followed by a timer or the constant 1
where they are needed. Arrays of many trajectories have one in each column.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray, zero_padded
from control_sg.proof.models.state_space import Realisation

SLIDING = -1  # the label of sliding, and of a state that repeated resets hold on a surface
UNDEFINED = -1  # in place of a mode: the trajectory has no continuation
# In place of the index of a sliding motion: it is yet to be chosen; the state is in a linear mode.
UNDECIDED, TABULATED = -1, -2
LEAST_SCALE = 1e-290  # added to a size before dividing by it
CANCELLED = 1e-11  # a sum that is below this share of its terms is taken to be zero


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
    cycle : (k, p, d) array, optional
        If resets take the state round a cycle infinitely fast, the output at each of its k points.
    """

    flow: FloatArray
    output: FloatArray
    guards: FloatArray
    label: int = 0
    cycle: FloatArray | None = None


class Automaton:
    """Linear modes. Here a trajectory stays in its mode; subclasses say how it switches.

    Attributes
    ----------
    modes : tuple of Mode
    labels, matrices : arrays
        The label and the A matrix of each mode.
    nstates, ninputs : int
        The sizes of the system's own x and u.
    discrete : bool
    tables, surfaces
        The simulator's caches: a `TaylorStepper` for each step and mode, and `SlidingSurfaces`.
    accumulates : bool
        Whether events may accumulate (Zeno behaviour), so that their limit has to be followed.
    resets : bool
        Whether an event can leave the label of the mode as it is.
    dwell : float
        The least time between two resets, if there is one.
    sliding_work : int
        The steps of sliding so far, of all trajectories. They cost far more than other steps.
    most_events : float
        How many events in one step show that the trajectory has no continuation.
    undefined_reason : str
        The error message for that case.
    """

    accumulates = resets = False
    dwell = 0.0
    sliding_work = 0
    surfaces: Any = None
    most_events = 4096.0
    undefined_reason = "the motion is not defined, as the mode switches without end."

    def __init__(self, modes: Sequence[Mode], nstates: int, discrete: bool = False) -> None:
        self.modes, self.nstates, self.discrete = tuple(modes), nstates, discrete
        self.size, width = self.modes[0].flow.shape
        self.ninputs = (width - self.size) // 2
        self.guarded = any(len(mode.guards) for mode in self.modes)
        self.tables: dict[tuple[float, int], dict] = {}
        self.labels = np.array([mode.label for mode in self.modes])
        self.matrices = np.array([mode.flow[:nstates, :nstates] for mode in self.modes])

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the state and the mode in which trajectories set out."""
        return z[: self.size], mode

    def switch(
        self, z: FloatArray, mode: int, step: float
    ) -> tuple[FloatArray, IntArray, BoolArray]:
        """Return the state and mode just past a guard, and whether to report an event."""
        s, new = self.start(z, np.full(z.shape[1], mode))
        return s, new, self.labels[new] != self.labels[mode]

    def add(self, mode: Mode) -> None:
        """Append a mode. It does not change `matrices` or `rate`."""
        self.modes, self.labels = (*self.modes, mode), np.append(self.labels, mode.label)

    @cached_property
    def rate(self) -> float:
        """A bound on the speed of every mode, which does not depend on the states' units."""
        return spectral_bound(self.matrices)


class PolyhedralAutomaton(Automaton):
    """Modes that each act on a polyhedron. On leaving one, the first that contains z takes over.

    With `slides`, the flows may push against each other, and the state then slides (Filippov).
    With `in_turn`, the modes are tried from the present one on, and not from the first.
    """

    def __init__(
        self,
        modes: Sequence[Mode],
        nstates: int,
        discrete: bool,
        slides: bool,
        in_turn: bool = False,
    ) -> None:
        super().__init__(modes, nstates, discrete)
        self.in_turn = in_turn
        if slides:
            self.accumulates, self.most_events = True, np.inf
        most = max(len(mode.guards) for mode in modes)
        self.walls = np.array([zero_padded(mode.guards, most) for mode in modes])

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the first mode that contains z, or the one that misses it least by rounding."""
        depth = self.walls @ z / (np.abs(self.walls) @ np.abs(z) + LEAST_SCALE)
        depth = depth.min(axis=1, initial=0)
        if not self.in_turn:
            return z[: self.size], depth.argmax(axis=0)
        order = (mode + np.arange(len(depth))[:, None]) % len(depth)
        return z[: self.size], (mode + np.take_along_axis(depth, order, 0).argmax(axis=0)) % len(
            depth
        )


def spectral_bound(matrices: FloatArray) -> float:
    """Return the greatest spectral radius of the matrices' absolute values."""
    return float(np.abs(np.linalg.eigvals(np.abs(matrices))).max(initial=0))


def generator(mode: Mode) -> FloatArray:
    """Return F in ``z' = F z``."""
    size, width = mode.flow.shape
    return np.vstack([mode.flow, np.eye(width - size, width, (width + size) // 2)])


def without_rounding(values: FloatArray, terms: FloatArray) -> FloatArray:
    """Return sums, with zero for those that cancel; ``terms`` are the sums of the magnitudes."""
    return np.where(np.abs(values) > CANCELLED * terms, values, 0)


def linear_mode(parts: Realisation, label: int = 0, rows: FloatArray | None = None) -> Mode:
    """Return the mode that lasts while ``rows @ (x, u) >= 0``, or for ever if rows is None."""
    n, m, _ = parts.sizes
    block = zero_padded(parts.block, columns=n + 2 * m)
    guards = block[:0] if rows is None else zero_padded(rows[rows.any(axis=1)], columns=n + 2 * m)
    return Mode(block[:n], block[n:], guards, label)


def evaluate(functions: FloatArray, z: FloatArray) -> FloatArray:
    """Return the values (K, N) of linear (K, d) or quadratic (K, d, d) functions at z (d, N)."""
    if functions.ndim == 2:
        return functions @ z
    count, size = functions.shape[:2]
    halves = (functions.reshape(-1, size) @ z).reshape(count, size, -1)
    return np.einsum("kdn,dn->kn", halves, z)


def taylor(functions: FloatArray, F: FloatArray, order: int) -> FloatArray:
    """Return the Taylor coefficients of linear or quadratic functions along ``z' = F z``."""
    terms = [functions]
    for j in range(1, order):
        term = terms[-1] @ F / j
        terms.append(term if term.ndim == 2 else term + term.transpose(0, 2, 1))
    return np.array(terms)
