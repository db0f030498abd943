"""The periodic motion of a loop with one reset element or HIGS, from its frequency response.

With two resets a period, the motion of a reset loop is that of the base loop, which has no resets,
under the sine and under impulses that make the reset states jump by d and by -d in turn. Count time
from a reset, and let the input be ``Im(a exp(j omega t))`` with ``|a| = 1``. Just before the reset,

    d = (R - I) x = Im(G_d a) + S_d d,        0 = trigger = Im(G_t a) + S_t d.

Here G is the base loop's response to the input, and S its response to the impulses. These equations
give d and a. They are exact, provided that the trigger has no other zero in half a period.

A HIGS has no such form. Its input is taken to be a sine, so that its describing function closes the
loop, and its higher harmonics enter that loop as disturbances.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.linear.lti_models import LinearSystem
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import factor, rounded
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.resets import MAX_RESET_STATES
from control_sg.proof.models.state_space import Realisation
from control_sg.simulation.periodic.base_loop import BaseLoop
from control_sg.simulation.periodic.elements import crossing_trigger, has_closed_form, higs_harmonic
from control_sg.simulation.periodic.impulse_train import ANGLES, NODES, SINGLE, ImpulseTrain
from control_sg.systems.higs import HigsSystem
from control_sg.systems.resets.system import ResetSystem

#: Each reason why a formula may miss the steady motion, and the frequencies at which it applies.
Doubts = dict[str, BoolArray]
MORE_RESETS = "the formula assumes two resets a period, which the motion does not have"
NO_SINE = "the formula takes the input of the HIGS for a sine"
DELAYED_JUMP = "a delay passes on the jumps unfiltered, which the formula smooths"
SHORT_DATA = "the formula takes the data as 0 above their end, where the loop still has gain"
UNSTABLE = "the loop seems unstable {}, so it may never settle on the formula's motion"

BEFORE_RESET = slice(-1, None)  # of the `ANGLES`
OUTSIDE_SECTOR = 1e-3  # the sector law's form may be this far below 0, relative to its peak


def has_formula(diagram: BlockDiagram) -> bool:
    """Return whether a diagram in continuous time has one element, and a formula covers that."""
    element, *others = filter(is_element, diagram.blocks)
    if others or not isinstance(element, HigsSystem | ResetSystem):
        return False
    if isinstance(element, HigsSystem):
        return element.shape == (1, 1) and has_closed_form(element)
    return len(_reset_states(element)) <= MAX_RESET_STATES and _law(element) is not None


def formula_motion(diagram: BlockDiagram, omega: FloatArray) -> "ResetMotion | HigsMotion":
    """Return the motion at rising frequencies, of a diagram that `has_formula`."""
    diagram = diagram.sorted(is_element)
    return (HigsMotion if isinstance(diagram.blocks[0], HigsSystem) else ResetMotion)(
        diagram, omega
    )


def _reset_states(element: ResetSystem) -> Any:
    """Return the indices of the states that jump; the first if none does, with a jump of 0."""
    moves = (np.eye(element.nstates) != element.R).any(axis=1)
    return np.flatnonzero(moves) if moves.any() else [0]


def _law(element: ResetSystem) -> FloatArray | None:
    """Return the trigger as a row and, under the sector law, the signal that must have its sign."""
    if (trigger := crossing_trigger(element)) is not None:
        return trigger[None]
    if (factors := factor(element._element.law[1])) is None:
        return None
    rows, n = rounded(factors), element.nstates
    jumps = (rows[:, :n] @ (element.R - np.eye(n))).any(axis=1)
    return rows[np.argsort(jumps)] if jumps.sum() == 1 else None


class ResetMotion:
    """The motion with two resets a period, under a sine of amplitude 1 at each input in turn.

    The base loop's outputs are the system's, then the signals of the law, and then ``(R - I) x``.
    Its inputs are the system's, and then the impulses in the reset states.
    """

    def __init__(self, diagram: BlockDiagram, omega: FloatArray) -> None:
        self.element, self.omega = diagram.blocks[0], omega
        (A, B, C, D), R = self.element.parts, self.element.R
        (p, m), n, states = diagram.shape, len(A), _reset_states(self.element)
        law = _law(self.element)
        assert law is not None
        self.outputs, self.inputs = range(p), m
        self.law = range(p, p + len(law))
        jumps = range(self.law.stop, self.law.stop + len(states))
        rows = np.vstack([law, np.hstack([R - np.eye(n), 0 * B])[states], np.hstack([C, D])])
        impulses = np.eye(n)[:, states]
        direct = np.pad(rows[:, n:], ((0, 0), (len(states), 0)))
        base = Realisation(A, np.hstack([impulses, B]), rows[:, :n], direct)
        self.loop = BaseLoop(diagram, LinearSystem(base, "base", 0), omega)
        self.rates = np.abs(np.diag(A)[states])
        self._trains: dict[int, list[ImpulseTrain]] = {}
        self.linear = self.loop.response(omega)[0]

        # Half a period after a reset, every signal is minus what it was just before that reset.
        self.trigger_train = self._under_impulses(p)
        S_t = -self.trigger_train[:, -1].T
        S_d = -np.array([self._under_impulses(row, BEFORE_RESET)[:, 0] for row in jumps])
        G_t, G_d = self.linear[:, p, :m], self.linear[:, jumps.start :, :m]
        jump_phasor = np.linalg.solve(np.eye(len(states)) - S_d.transpose(2, 0, 1), G_d)
        trigger_phasor = G_t + np.einsum("wk,wkm->wm", S_t, jump_phasor)
        #: The a of each frequency and input, and the d of each frequency, reset state and input.
        self.phase = np.exp(-1j * np.angle(trigger_phasor))
        self.jump = (jump_phasor * self.phase[:, None]).imag

    def _under_impulses(self, row: int, angles: slice = slice(None)) -> FloatArray:
        """Return a signal for each reset state that jumps by 1, each angle, and each frequency."""
        grid, values, _ = self.loop.table
        columns = zip(values[:, row, self.inputs :].T, self.rates, strict=True)
        self._trains[row] = [ImpulseTrain(grid, column, rate) for column, rate in columns]
        return np.array([train.response(self.omega, angles) for train in self._trains[row]])

    def _waveform(self, row: int, train: FloatArray | None = None) -> FloatArray:
        """Return a signal over half a period, for each input, angle and frequency."""
        train = self._under_impulses(row) if train is None else train
        sine = (self.linear[:, row, : self.inputs] * self.phase).T[:, None]
        theta = ANGLES[:, None]
        smooth = sine.real * np.sin(theta) + sine.imag * np.cos(theta)
        return smooth + np.einsum("kaw,wkm->maw", train, self.jump)

    def harmonic(self, order: int) -> ComplexArray:
        """Return a matrix of phasors for each frequency."""
        p, m = len(self.outputs), self.inputs
        later = self.linear if order == 1 else self.loop.response(order * self.omega)[0]
        impulses = 2j / np.pi * self.omega[:, None] * self.phase.conj() ** order * (order % 2)
        of_jumps = np.einsum("wpk,wkm->wpm", later[:, :p, m:], self.jump) * impulses[:, None]
        return of_jumps + self.linear[:, :p, :m] * (order == 1)

    def peak(self) -> FloatArray:
        """Return a matrix of the outputs' largest absolute values for each frequency."""
        return np.array([abs(self._waveform(row)).max(axis=1) for row in self.outputs]).transpose(
            2, 0, 1
        )

    def doubts(self) -> Doubts:
        """Return why the harmonics, and the peaks if they were asked for, may be wrong."""
        trigger = self._waveform(self.law[0], self.trigger_train)[:, 1:-1]
        more_resets = (trigger.min(axis=1) < 0) & (trigger.max(axis=1) > 0)
        for row in self.law[1:]:
            form = trigger * self._waveform(row)[:, 1:-1]
            more_resets |= form.min(axis=1) < -OUTSIDE_SECTOR * form.max(axis=1)
        bandwidth = max(train.bandwidth for each in self._trains.values() for train in each)
        everywhere = np.ones(len(self.omega), bool)
        return {
            UNSTABLE.format("without its resets"): everywhere & self.loop.seems_unstable(),
            SHORT_DATA: everywhere & self.loop.data_end_early(),
            DELAYED_JUMP: everywhere & (bandwidth > self.loop.table[0][-1] / 2),
            MORE_RESETS: more_resets.any(axis=0) | (self.element.dwell >= np.pi / self.omega),
        }


@dataclass(frozen=True)
class QuasiLinearHigs:
    """The describing function of a HIGS, from (a disturbance, u) to (u, the disturbed output)."""

    higs: HigsSystem
    shape, samples, order = (2, 2), None, 0

    def response(self, omega: FloatArray) -> ComplexArray:
        """Return a matrix for each frequency."""
        values = np.tile(np.array([[0, 1], [1, 0]], complex), (len(omega), 1, 1))
        values[:, 1, 1] = higs_harmonic(self.higs, omega, 1)[:, 0]
        return values


@dataclass(frozen=True, eq=False)
class HigsMotion:
    """The approximate motion of a system with a HIGS, with the methods of a `ResetMotion`."""

    diagram: BlockDiagram
    omega: FloatArray

    @cached_property
    def loop(self) -> BaseLoop:
        return BaseLoop(self.diagram, QuasiLinearHigs(self.diagram.blocks[0]), self.omega)

    @cached_property
    def linear(self) -> ComplexArray:
        return self.loop.response(self.omega)[0]

    def harmonic(self, order: int, above_data: complex = np.nan) -> ComplexArray:
        if order == 1:
            return self.linear[:, :-1, :-1]
        into_higs = self.linear[:, -1:, :-1]
        turned = abs(into_higs) * np.exp(1j * order * np.angle(into_higs))
        disturbance = higs_harmonic(self.diagram.blocks[0], self.omega, order)[:, None] * turned
        return self.loop.response(order * self.omega, above_data)[0][:, :-1, -1:] * disturbance

    def peak(self) -> FloatArray:
        orders = NODES[:SINGLE]
        phasors = np.stack([self.harmonic(int(n), above_data=0) for n in orders], axis=-1)
        angles = np.linspace(0, np.pi, 4 * SINGLE, endpoint=False)
        return abs((phasors @ np.exp(1j * np.outer(orders, angles))).imag).max(axis=-1)

    def doubts(self) -> Doubts:
        everywhere = np.ones(len(self.omega), bool)
        return {
            UNSTABLE.format("by its describing function"): everywhere & self.loop.seems_unstable(),
            NO_SINE: everywhere & self.diagram.on_cycle()[0],
        }
