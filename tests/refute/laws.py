"""What each nonlinear element does once a step, for many inputs at once.

A law either picks one of `count` modes from the signals z, or makes its states x jump in place.
Arrays have a row for each signal and a column for each input.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np


class Law:
    count = 1
    #: The mode in which other elements read it, until it has picked one.
    at_rest = 0
    jumps = False
    direct = False

    def members(self, large):
        """Return the modes whose linear systems the element imitates at small or large signals."""
        return ()

    def settle(self, z, memory):
        """Note the signals as they are after a jump."""


@dataclass
class Pieces(Law):
    """A map that is affine between its corners. A corner at 0 leaves it with no linearisation."""

    corners: tuple

    def __post_init__(self):
        self.count, self.corners = len(self.corners) + 1, np.array(self.corners, float)
        self.at_rest = self.corners.searchsorted(0)

    def members(self, large):
        return (0 if large else 1,) if self.corners.all() else ()

    def pick(self, z, time):
        return self.corners.searchsorted(z[0])


@dataclass
class Varying(Law):
    """Any of its modes at any time: by the clock, and for every other input by a quadrant too."""

    count: int

    def members(self, large):
        return range(self.count)

    def pick(self, z, time):
        place = np.arange(z.shape[1])
        turns = (place * (1 + 0.1 * time * (place % 3 > 0))).astype(int) // 2
        return (turns + (z[0] * z[-1] > 0) * (place % 2)) % self.count


@dataclass
class Scheduled(Varying):
    """Any of its modes at any time, by the clock alone, so that two runs share the schedule."""

    def pick(self, z, time):
        return super().pick(0 * z, time)


@dataclass
class Cones(Law):
    """The mode is the pattern of signs of ``walls @ z``, in binary. It slides by chattering."""

    walls: np.ndarray

    def __post_init__(self):
        self.count, self.digits = 2 ** len(self.walls), 2 ** np.arange(len(self.walls))

    def pick(self, z, time):
        return self.digits @ (self.walls @ z < 0)


@dataclass
class Reset(Law):
    """At most one reset a step, where ``z' M z < 0`` or ``trigger @ z`` has changed its sign."""

    R: np.ndarray
    M: np.ndarray | None = None
    trigger: np.ndarray | None = None
    dwell: float = 0.0
    jumps = True

    def jump(self, x, z, time, memory):
        if self.M is None:
            due = (self.trigger @ z) * memory.get("side", 0) < 0
        else:
            due = np.einsum("ij,ij->j", self.M @ z, z) < 0
        if self.dwell:
            last = memory.get("last", -np.inf)
            due &= time - last >= self.dwell
            memory["last"] = np.where(due, time, last)
        own = x[: len(self.R)]
        np.copyto(own, self.R @ own, where=due)

    def settle(self, z, memory):
        # A trigger that the reset itself carries across zero causes no second reset.
        if self.M is None:
            side = np.sign(self.trigger @ z())
            memory["side"] = np.where(side, side, memory.get("side", 0))


@dataclass
class Higs(Law):
    """The integrator is put back between 0 and ``gain * u`` after every step."""

    gain: float
    jumps = True
    direct = True

    def jump(self, x, z, time, memory):
        limit = self.gain * z[1]
        x[0] = np.minimum(np.maximum(x[0], np.minimum(limit, 0)), np.maximum(limit, 0))


@dataclass
class Late(Law):
    """A delay line in continuous time: its one state holds the input of that long ago.

    The value that is held over a step is interpolated for its middle, so the step adds no lag.
    """

    delay: float
    jumps = True

    def jump(self, x, z, time, memory):
        line = memory.setdefault("line", deque())
        step = time - line[-1][0] if line else 0.0
        line.append((time, z[1].copy()))
        if (wanted := min(time + step / 2 - self.delay, time)) < 0:
            return
        while len(line) > 2 and line[1][0] <= wanted:
            line.popleft()
        (start, before), (end, after) = line[0], line[1]
        x[0] = before + (after - before) * (wanted - start) / (end - start)
