"""The automaton of several elements around one linear part: a mode for each choice of theirs."""

import itertools
from collections.abc import Sequence
from math import prod

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.state_space import Realisation
from control_sg.systems.automaton import CANCELLED, LEAST_SCALE, Automaton, Mode, evaluate
from control_sg.systems.resets.automaton import WAITING, ResetAutomaton

MAX_MODES = 4096
MAX_ENTRIES = 20_000_000  # of the matrices of all modes


class ProductAutomaton(Automaton):
    """Its state is the elements', the linear part's, the elements' timers, and the constant 1.

    Sliding, and states that repeated resets hold, are not followed.
    """

    undefined_reason = (
        "an element switches without end. With several elements, sliding and accumulating resets "
        "are not simulated; give a reset element a dwell time."
    )

    def __init__(self, linear: Realisation, parts: Sequence[Automaton], discrete: bool) -> None:
        """The last inputs and outputs of `linear` are those of the parts, in order."""
        self.parts, self.counts = parts, [len(part.modes) for part in parts]
        self.resets = any(part.resets for part in parts)
        timers = [max(part.size - part.nstates - 1, 0) for part in parts]
        ends = np.cumsum([*(part.nstates for part in parts), linear.order, *timers])
        size, nstates = ends[-1] + 1, ends[len(parts)]
        if (count := prod(self.counts)) > MAX_MODES or count * size**2 > MAX_ENTRIES:
            raise Inapplicable(
                f"sys has {count} combinations of modes with {nstates} states, too many to follow."
            )
        places = np.split(np.arange(size), ends)
        self.places = [
            np.concatenate([places[i], places[len(parts) + 1 + i], [size - 1]])[: part.size]
            for i, part in enumerate(parts)
        ]
        choices = itertools.product(*(part.modes for part in parts))
        built = [
            self._mode(linear, choice, places[len(parts)], size, discrete) for choice in choices
        ]
        modes, self.views = zip(*built, strict=True)
        super().__init__(modes, int(nstates), discrete)

    def _mode(
        self, linear: Realisation, choice: Sequence[Mode], own: IntArray, size: int, discrete: bool
    ) -> tuple[Mode, list[FloatArray]]:
        """Return a mode, and the matrices that give each part's z from the whole z."""
        inputs = [part.ninputs for part in self.parts]
        k, n = sum(inputs), linear.order
        m = linear.shape[1] - sum(len(mode.output) for mode in choice)
        # The elements' inputs and their rates are unknown at first, and follow z.
        z, e, e_rate = np.split(np.eye(size + 2 * m + 2 * k), [size + 2 * m, -k])
        cuts = np.cumsum(inputs)[:-1]
        views = [
            np.vstack([z[place], *signals])
            for place, *signals in zip(
                self.places, np.split(e, cuts), np.split(e_rate, cuts), strict=True
            )
        ]
        w = [mode.output @ view for mode, view in zip(choice, views, strict=True)]
        rate, y, wired = np.split(
            linear.block @ np.vstack([z[own], z[size : size + m], *w]), [n, -k]
        )
        flow = np.zeros((size, z.shape[1]))
        for place, mode, view in zip(self.places, choice, views, strict=True):
            flow[place] = mode.flow @ view
        # The constant comes last, as a bare map has no time base by which to keep it.
        flow[own], flow[-1] = rate, z[size - 1] * discrete
        E = np.linalg.solve(np.eye(k) - wired @ e.T, wired @ z.T)
        change = E[:, :size] @ flow + E[:, size : size + m] @ z[size + m :]
        E_rate = np.linalg.solve(np.eye(k) - change @ e_rate.T, change @ (z.T + e.T @ E))
        T = z.T + e.T @ E + e_rate.T @ E_rate
        views = [view @ T for view in views]
        guards = [
            mode.guards @ view if mode.guards.ndim == 2 else view.T @ mode.guards @ view
            for mode, view in zip(choice, views, strict=True)
        ]
        if any(each.ndim == 3 for each in guards):
            one = np.eye(len(z))[size - 1]
            guards = [G if G.ndim == 3 else _times(G, one) for G in guards]
        bases = [part.labels.max() + 1 for part in self.parts]
        label = int(np.ravel_multi_index([mode.label for mode in choice], bases))
        return Mode(flow @ T, y @ T, np.concatenate(guards), label), views

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        z, mode = z.copy(), mode.copy()
        for j, column in enumerate(z.T):
            members = np.array(np.unravel_index(mode[j], self.counts))
            mode[j] = self._settle(column, members, [np.full(1, np.nan)] * len(self.parts))
        return z[: self.size], mode

    def switch(
        self, z: FloatArray, mode: int, step: float
    ) -> tuple[FloatArray, IntArray, BoolArray]:
        """Let the element whose guard is passed farthest act, and then those whose input steps."""
        z, old = z.copy(), np.unravel_index(mode, self.counts)
        guards = self.modes[mode].guards
        depths = evaluate(guards, z) / (evaluate(np.abs(guards), np.abs(z)) + LEAST_SCALE)
        counts = [len(part.modes[i].guards) for part, i in zip(self.parts, old, strict=True)]
        owners = np.repeat(np.arange(len(counts)), counts)
        new, reported = np.empty(z.shape[1], np.intp), np.zeros(z.shape[1], bool)
        for j, column in enumerate(z.T):
            members, views = np.array(old), [view @ column for view in self.views[mode]]
            due = owners[(depths[:, j] < 0) & self.discrete]
            for i in np.union1d(due, owners[depths[:, j].argmin()]).astype(int):
                s, chosen, seen = self.parts[i].switch(views[i][:, None], int(old[i]), step)
                column[self.places[i]], members[i] = s[:, 0], chosen[0]
                reported[j] |= seen[0]
            inputs = [_input(part, view) for part, view in zip(self.parts, views, strict=True)]
            new[j] = self._settle(column, members, inputs)
        return z[: self.size], new, reported | (self.labels[new] != self.labels[mode])

    def _settle(self, z: FloatArray, members: IntArray, inputs: list[FloatArray]) -> int:
        """Start each element anew whose input is not the given one; z is changed in place."""
        for _, (i, part) in itertools.product(self.parts, enumerate(self.parts)):
            view = self.views[np.ravel_multi_index(members, self.counts)][i]
            own, terms = view @ z, _input(part, np.abs(view) @ np.abs(z))
            stays = np.all(np.abs(_input(part, own) - inputs[i]) <= 100 * CANCELLED * terms)
            inputs[i] = _input(part, own)
            waits = isinstance(part, ResetAutomaton) and members[i] == WAITING
            if not (stays or waits):
                s, chosen = part.start(own[:, None], members[i : i + 1])
                z[self.places[i]], members[i] = s[:, 0], chosen[0]
        return int(np.ravel_multi_index(members, self.counts))


def _input(part: Automaton, z: FloatArray) -> FloatArray:
    return z[part.size : part.size + part.ninputs]


def _times(rows: FloatArray, row: FloatArray) -> FloatArray:
    """Return the quadratic forms that are the products of some rows with another."""
    forms = rows[:, :, None] * row
    return (forms + forms.mT) / 2
