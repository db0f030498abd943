"""The automaton of each class of system."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray, IntArray
from control_sg.linear.adapter import as_model
from control_sg.simulation.sliding_surfaces import Faces
from control_sg.systems.automaton import TINY, Automaton, Mode, linear_mode, spectral_bound
from control_sg.systems.higs import HigsSystem
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.linear_parts import linear_part
from control_sg.systems.lure import LureSystem, alone
from control_sg.systems.piecewise import PiecewiseLinearSystem
from control_sg.systems.polytopic import PolytopicSystem
from control_sg.systems.reset import ResetSystem
from control_sg.systems.reset_automaton import Resets
from control_sg.systems.static_maps import Sector, StaticMap, from_control

MOST_MODES = 4096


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
    kind = Cones if sys.nstates and not sys.dt else Regions
    return kind(modes, sys.nstates, bool(sys.dt))


class Regions(Automaton):
    """Modes that each act on a polyhedron. On leaving one, the first that holds z takes over."""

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


class Cones(Regions):
    """A piecewise linear system in continuous time, whose flows may push against each other."""

    accumulates, most_events = True, np.inf

    def __init__(self, modes: Sequence[Mode], nstates: int, discrete: bool) -> None:
        super().__init__(modes, nstates, discrete)
        self._tabulated = {i: i for i in range(len(modes))}

    @cached_property
    def faces(self) -> Faces:
        """The faces along which the state may slide."""
        return Faces(self.modes, self.nstates)

    def modes_of(self, motions: IntArray) -> IntArray:
        """Return the mode that stands for each motion on the faces, or -1 if none does."""
        for motion in set(motions.tolist()) - self._tabulated.keys():
            mode, self._tabulated[motion] = self.faces.linear_mode(motion), -1
            # The series of a mode are summed over steps that suit the automaton's rate.
            if mode and spectral_bound(mode.flow[:, : self.nstates]) <= 2 * self.rate:
                self._tabulated[motion] = len(self.modes)
                self.add(mode)
        return np.array([self._tabulated[motion] for motion in motions.tolist()], np.intp)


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
