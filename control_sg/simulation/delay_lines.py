"""Delays in a simulation, by the method of steps.

Each delay's input becomes an output of a system with no delay, and its output an input. For as long
as the shortest delay, that input is known from the past: in continuous time by straight lines
between the points of a fine grid, and before the start as 0.
"""

import warnings
from typing import Any

import numpy as np

from control_sg.linear.delay import DelaySystem
from control_sg.linear.diagrams import diagram_of
from control_sg.linear.lti_models import LinearSystem
from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.proof.models.block_diagram import Delay
from control_sg.proof.models.elements import is_element
from control_sg.systems.adapter import simulable
from control_sg.systems.connected import ConnectedSystem, delays_a_jump
from control_sg.systems.hybrid import HybridSystem, simplest_system

#: A step of the grid is at most this share of the shortest delay, and of the fastest time constant.
DELAY_SHARE, RATE_SHARE = 1 / 32, 0.05
RAMP = (
    "A delay takes the jumps of one element straight to another. The simulation turns each into a "
    "short ramp, whose crossing of zero may cause a reset that a jump would not. Move the delay, "
    "or put a filter beside it."
)
MAX_STRETCHES, MAX_POINTS = 100_000, 5_000_000


def without_delays(sys: Any) -> tuple[HybridSystem, FloatArray]:
    """Return a system to simulate, whose last signals are those of delays of these lengths."""
    if not isinstance(sys, DelaySystem | ConnectedSystem):
        return simulable(sys), np.empty(0)
    diagram = diagram_of(sys)
    lengths = np.array([b.length for b in diagram.blocks if isinstance(b, Delay)], float)
    opened = diagram.opened(lambda block: isinstance(block, Delay))
    if any(map(is_element, diagram.blocks)):
        if len(lengths) and not sys.dt and delays_a_jump(diagram):
            warnings.warn(RAMP, stacklevel=4)
        return simulable(simplest_system(opened, sys.dt) if len(lengths) else sys), lengths
    return simulable(LinearSystem(opened.realisation(bool(sys.dt)), "sys", sys.dt)), lengths


class DelayLines:
    """The grid of a simulation, and the stretches in which the delays' outputs are known.

    Attributes
    ----------
    t : array
        The grid, in which `given` are the places of the user's times.
    cuts : list of int
        The places at which a stretch begins.
    """

    def __init__(self, t: FloatArray, lengths: FloatArray, rate: float, discrete: bool) -> None:
        self.lengths, self.discrete = lengths, discrete
        self.t, self.given, self.cuts = t, np.arange(len(t)), list[int]()
        if not len(lengths):
            return
        shortest = lengths.min()
        parts = np.ceil(
            np.diff(t) * max(1 / (DELAY_SHARE * shortest), rate / RATE_SHARE) * (1 - 1e-9)
        )
        stretches = (len(t) if discrete else t[-1] - t[0]) / shortest
        if stretches > MAX_STRETCHES or (not discrete and parts.sum() > MAX_POINTS):
            raise ValueError(
                f"timepts spans {stretches:.3g} times the shortest delay, in {parts.sum():.3g} "
                f"steps; the limits are {MAX_STRETCHES:.3g} and {MAX_POINTS:.3g}. Shorten it."
            )
        if not discrete:
            self.given = np.append(0, np.cumsum(parts.astype(int)))
            self.t = np.interp(np.arange(self.given[-1] + 1), self.given, t)
        self._clock = np.arange(len(t), dtype=float) if discrete else self.t
        self.cuts = [0]
        while (cut := self._last_known(self.cuts[-1])) < len(self.t) - 1:
            self.cuts.append(cut)

    def _last_known(self, start: int) -> int:
        return (
            int(np.searchsorted(self._clock, self._clock[start] + self.lengths.min(), "right")) - 1
        )

    def inputs(self, u: FloatArray) -> FloatArray:
        """Return inputs on the grid, with a row of zeros for each delay."""
        places = np.arange(len(self.t))
        rows = (
            u if len(places) == len(self.given) else [np.interp(places, self.given, x) for x in u]
        )
        return np.vstack([*rows, np.zeros((len(self.lengths), len(places)))])

    def held(self) -> IntArray:
        """Return for each point of the grid the last of the user's times that is not after it."""
        return np.searchsorted(self.given, np.arange(len(self.t)), "right") - 1

    def feed(self, u: FloatArray, outputs: FloatArray, a: int, b: int) -> None:
        """Fill in the delays' outputs after place a up to b, from the outputs up to a."""
        for row, length in enumerate(self.lengths if b > a else (), -len(self.lengths)):
            wanted = self._clock[a + 1 : b + 1] - length
            known = slice(max(int(np.searchsorted(self._clock, wanted[0])) - 1, 0), a + 1)
            u[row, a + 1 : b + 1] = np.interp(
                wanted, self._clock[known], outputs[row, known], left=0
            )
