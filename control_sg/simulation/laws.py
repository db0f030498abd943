"""The automaton of each class of system."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import BoolArray, FloatArray, IntArray
from control_sg.simulation.automaton import Automaton, Mode, linear_mode
from control_sg.systems.adapt import as_model
from control_sg.systems.higs import HigsSystem
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.lure import LureSystem, alone
from control_sg.systems.matrices import linear_part
from control_sg.systems.piecewise import PiecewiseLinearSystem
from control_sg.systems.polytopic import PolytopicSystem
from control_sg.systems.reset import ResetSystem
from control_sg.systems.sector import Sector, StaticMap, from_control

MOST_MODES = 4096
# After a zero crossing the trigger is ignored for this share of a step, so that a reset which
# turns the signal back does not count as a second crossing.
BLIND = 1e-7
TINY = 1e-290


def simulable(sys: Any) -> HybridSystem:
    """Return the system in a class that has an automaton; a linear one has a single vertex."""
    if isinstance(sys, ct.DescribingFunctionNonlinearity):
        sys = from_control(sys, "sys")
    if isinstance(sys, Sector):
        labels = {"inputs": sys.input_labels, "outputs": sys.output_labels} if sys.ninputs else {}
        return alone(sys, name=sys.name, **labels)
    if isinstance(sys, HybridSystem):
        return sys
    parts, dt = linear_part(sys, "sys")
    linear = PolytopicSystem([sys if isinstance(sys, ct.StateSpace) else parts.system(dt)])
    linear.update_names(name=as_model(sys, "sys").name)
    if isinstance(sys, ct.InputOutputSystem):
        linear.update_names(inputs=sys.input_labels, outputs=sys.output_labels)
    return linear


def open_ranges(sys: HybridSystem) -> FloatArray | None:
    """Return the range (K, 2) of each parameter that the system leaves open, if it has any."""
    if isinstance(sys, PolytopicSystem) and len(sys.parts) > 1:
        return np.tile([0.0, 1.0], (len(sys.parts), 1))
    if isinstance(sys, LureSystem):
        unknown = [(s.lower, s.upper) for s in sys.sectors if not isinstance(s, StaticMap)]
        return np.array(unknown) if unknown else None
    return None


def automaton_of(sys: HybridSystem, parameters: FloatArray | None = None) -> Automaton:
    """Return the automaton, with the weights of the vertices or the unknown gains held fixed."""
    if isinstance(sys, ResetSystem):
        return Resets(sys)
    if isinstance(sys, HigsSystem):
        return Projection(sys)
    if isinstance(sys, PolytopicSystem):
        parts = sys.parts[0] if parameters is None else sys.at(parameters)
        return Automaton([linear_mode(parts)], sys.nstates, bool(sys.dt))
    if isinstance(sys, LureSystem):
        return Regions(_lure_modes(sys, parameters), sys.nstates, bool(sys.dt))
    assert isinstance(sys, PiecewiseLinearSystem)
    modes = [
        replace(linear_mode(parts, i), guards=np.pad(E[E.any(axis=1)], ((0, 0), (0, sys.ninputs))))
        for i, (parts, E) in enumerate(zip(sys.parts, sys.cones, strict=True))
    ]
    return Regions(modes, sys.nstates, bool(sys.dt))


class Regions(Automaton):
    """Modes that each act on a polyhedron. On leaving one, the first that holds z takes over."""

    trouble = (
        "the state slides along a switching surface, or chatters across it. Sliding is not "
        "simulated; make the flow continuous across that surface."
    )

    def __init__(self, modes: Sequence[Mode], nstates: int, discrete: bool) -> None:
        super().__init__(modes, nstates, discrete)
        most = max(len(mode.guards) for mode in modes)
        self.walls = np.array(
            [np.pad(mode.guards, ((0, most - len(mode.guards)), (0, 0))) for mode in modes]
        )

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the first mode that holds z, or the one that misses it least by rounding."""
        depth = self.walls @ z / (np.abs(self.walls) @ np.abs(z) + TINY)
        return z[: self.size], depth.min(axis=1, initial=0).argmax(axis=0)


class Resets(Automaton):
    """A reset system. Mode 0 flows until a guard is met, and mode 1 waits for the timer.

    Under the zero-crossing law mode 0 is for a trigger that has not yet left zero, and modes 2
    and 3 are for a positive and a negative one.
    """

    trouble = (
        "resets follow each other without end (Zeno behaviour), or do not leave the jump set. "
        "Give the system a dwell time, or a longer one."
    )

    def __init__(self, sys: ResetSystem) -> None:
        self.R, self.dwell, n, m = sys.R, sys.dwell, sys.nstates, sys.ninputs
        extra = 2 if sys.dwell or sys.M is None else 0
        z = np.eye(n + extra + 2 * m)
        xi = np.vstack([z[:n], z[n + extra : -m]])
        rate, y = np.split(sys.parts.block @ xi, [n])
        flow = np.pad(rate, ((0, extra), (0, 0)))
        if sys.M is not None:
            self.trigger, guards = None, [(xi.T @ sys.M @ xi)[None]]
        else:
            self.trigger = row = np.asarray(sys.trigger) @ xi
            guards = [np.array([row, -row]), row[None], -row[None]]
        modes = [Mode(flow, y, G) for G in guards]
        if extra:
            countdown = np.vstack([rate, -z[n + 1], 0 * z[0]])
            modes.insert(1, Mode(countdown, y, z[n : n + 1], label=int(sys.dwell > 0)))
        super().__init__(modes, n)

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the mode that watches for the next reset."""
        sign = 0 * mode if self.trigger is None else np.sign(self.trigger @ z)
        return z[: self.size], np.select([sign > 0, sign < 0], [2, 3], 0)

    def switch(
        self, z: FloatArray, mode: int, step: float
    ) -> tuple[FloatArray, IntArray, BoolArray]:
        """Reset, unless the timer ran out or the trigger left zero."""
        n, same = self.nstates, np.zeros(z.shape[1], np.intp)
        if mode == 1 or (mode == 0 and self.trigger is not None):
            return *self.start(z, same), same != 0
        s = np.vstack([self.R @ z[:n], z[n : self.size]])
        if self.size == n:
            return s, same, same == 0
        s[n] = self.dwell or BLIND * step
        return s, same + 1, same == 0

    def most_events(self, step: float) -> float:
        """Allow for a reset at the end of every dwell time."""
        return 64 + (2 * step / self.dwell if self.dwell else 0)


class Projection(Automaton):
    """A HIGS: the integrator and the gain mode for a positive limit, then for a negative one."""

    def __init__(self, sys: HigsSystem) -> None:
        n, m = sys.nstates, sys.ninputs
        free = linear_mode(sys.parts)
        self.limit = np.pad(sys.limit, (0, m))
        along = sys.limit[:n] @ free.flow + np.pad(sys.limit[n:], (n + m, 0))
        self.push = free.flow[0] - along
        room = self.limit - np.eye(n + 2 * m)[0]
        held = Mode(np.vstack([along, free.flow[1:]]), free.output, free.guards, label=1)
        modes = []
        for sign in (1, -1):
            modes.append(replace(free, guards=sign * room[None]))
            modes.append(replace(held, guards=sign * np.array([self.limit, self.push])))
        super().__init__(modes, n)

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Project the integrator into its sector, and hold it if it pushes against the limit."""
        z, limit = z.copy(), self.limit @ z
        sign = np.where(limit < 0, -1, 1)
        z[0] = sign * np.clip(sign * z[0], 0, np.abs(limit))
        held = (z[0] == limit) & (sign * (self.push @ z) > 0)
        return z[: self.size], 2 * (sign < 0) + held


def _lure_modes(sys: LureSystem, gains: FloatArray | None) -> list[Mode]:
    """Return a mode for each choice of one straight piece on every channel."""
    unknown = iter(() if gains is None else gains)
    pieces: list[list[Any]] = []
    for sector in sys.sectors:
        if isinstance(sector, StaticMap):
            ends = np.concatenate([[-np.inf], sector.corners, [np.inf]])
            pieces.append(list(zip(sector.slopes, sector.offsets, ends, ends[1:], strict=False)))
        else:
            pieces += [[(next(unknown), 0, -np.inf, np.inf)]] * sector.ninputs
    if np.prod([float(len(options)) for options in pieces]) > MOST_MODES:
        raise ValueError(
            f"sys has more than {MOST_MODES} combinations of straight pieces, too many to simulate."
        )
    n, m, p = sys.nstates, sys.ninputs, sys.noutputs
    z = np.eye(n + 1 + 2 * m)
    one, modes = z[n], []
    for label, chosen in enumerate(itertools.product(*pieces)):
        slopes, offsets, low, high = np.array(chosen, dtype=float).T
        closed = sys.closed(slopes, offsets) @ np.vstack([z[:n], z[n + 1 : -m], one])
        rate, y, inner = np.split(closed, [n, n + p])
        above, below = np.isfinite(low), np.isfinite(high)
        guards = [
            inner[above] - np.outer(low[above], one),
            np.outer(high[below], one) - inner[below],
        ]
        modes.append(Mode(np.vstack([rate, one * bool(sys.dt)]), y, np.vstack(guards), label))
    return modes
