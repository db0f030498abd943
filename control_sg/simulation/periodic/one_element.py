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
from itertools import product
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

LAST = slice(-1, None)  # of the `ANGLES`, which is just before a reset
CHUNK = 256  # so many frequencies are taken at once, which keeps their waveforms in the cache
SINE = np.array([np.sin(ANGLES), np.cos(ANGLES)])
#: Between two angles a trigger may touch 0 unseen. So it must stay above this fraction of the sine
#: that meets it in the middle of the half period.
GRAZING, MIDDLE = 0.01, int(np.searchsorted(ANGLES, np.pi / 2))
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
    kind = HigsMotion if isinstance(diagram.blocks[0], HigsSystem) else ResetMotion
    return kind(diagram, omega)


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


def _base_element(element: ResetSystem) -> LinearSystem:
    """Return the flow from (impulses in the reset states, u) to (``(R - I) x``, the law, y)."""
    (A, B, C, D), states, law = element.parts, _reset_states(element), _law(element)
    assert law is not None
    eye = np.eye(len(A))
    outputs = np.vstack([np.hstack([element.R - eye, 0 * B])[states], law, np.hstack([C, D])])
    of_state, of_input = np.hsplit(outputs, [len(A)])
    direct = np.hstack([np.zeros((len(outputs), len(states))), of_input])
    return LinearSystem(Realisation(A, np.hstack([eye[:, states], B]), of_state, direct), "base", 0)


def _solved(matrices: FloatArray, sides: ComplexArray) -> Any:
    """Solve a stack of equations; one unknown, the usual case, needs only a division."""
    return sides / matrices if matrices.shape[-1] == 1 else np.linalg.solve(matrices, sides)


class ResetMotion:
    """The motion with two resets a period, under a sine of amplitude 1 at each input in turn.

    Attributes
    ----------
    linear : array
        The base loop's response at each frequency. Its outputs are the system's, then the jumps
        ``(R - I) x``, and then the law's signals. Its inputs are the system's, then the impulses.
    phase : array
        The a of each frequency and input.
    jump : array
        The d of each frequency, input and reset state.
    more_resets : array
        Whether the motion at a frequency contradicts the assumption of two resets.
    """

    def __init__(self, diagram: BlockDiagram, omega: FloatArray) -> None:
        element, (self.outputs, self.inputs) = diagram.blocks[0], diagram.shape
        self.omega, self.loop = omega, BaseLoop(diagram, _base_element(element), omega)
        self.linear = self.loop.response(omega)[0]
        self._rates = np.abs(np.diag(element.parts.A)[_reset_states(element)])
        self._trains: dict[int, list[ImpulseTrain]] = {}
        self._chunks = [slice(start, start + CHUNK) for start in range(0, len(omega), CHUNK)]
        self.phase = np.empty((len(omega), self.inputs), complex)
        self.jump = np.empty((len(omega), self.inputs, len(self._rates)))
        self.more_resets = element.dwell >= np.pi / omega
        for chunk in self._chunks:
            self._solve(chunk)

    def _solve(self, chunk: slice) -> None:
        """Find the phase and the jump at some of the frequencies, and count their resets."""
        trigger, linear = self.outputs + len(self._rates), self.linear[chunk, :, : self.inputs]
        jumps, of_trigger = range(self.outputs, trigger), self._under_impulses(trigger, chunk)
        # Half a period after a reset, every signal is minus what it was just before that reset.
        S_t = -of_trigger[:, None, :, -1]
        S_d = -np.stack([self._under_impulses(row, chunk, LAST)[..., 0] for row in jumps], axis=1)
        jump_phasor = _solved(np.eye(len(jumps)) - S_d, linear[:, jumps])
        trigger_phasor = linear[:, trigger] + (S_t @ jump_phasor)[:, 0]
        self.phase[chunk] = np.exp(-1j * np.angle(trigger_phasor))
        self.jump[chunk] = (jump_phasor.mT * self.phase[chunk, :, None]).imag

        signal = self._waveform(trigger, chunk, of_trigger)
        fails = (signal / signal[..., [MIDDLE]] < GRAZING * SINE[0])[..., 1:-1].any(axis=-1)
        for partner in range(trigger + 1, linear.shape[1]):
            form = signal * self._waveform(partner, chunk)
            fails |= form.min(axis=-1) < -OUTSIDE_SECTOR * form.max(axis=-1)
        self.more_resets[chunk] |= fails.any(axis=1)

    def _under_impulses(self, row: int, chunk: slice, angles: slice = slice(None)) -> FloatArray:
        """Return a signal for each frequency, each reset state that jumps by 1, and each angle."""
        if row not in self._trains:
            grid, values, _ = self.loop.table
            columns = zip(values[:, row, self.inputs :].T, self._rates, strict=True)
            self._trains[row] = [ImpulseTrain(grid, column, rate) for column, rate in columns]
        responses = [train.response(self.omega[chunk], angles) for train in self._trains[row]]
        return np.stack(responses, axis=1)

    def _waveform(self, row: int, chunk: slice, impulses: FloatArray | None = None) -> FloatArray:
        """Return a signal over half a period, for each frequency, input and angle."""
        impulses = self._under_impulses(row, chunk) if impulses is None else impulses
        phasor = self.linear[chunk, row, : self.inputs] * self.phase[chunk]
        of_sine = np.column_stack([phasor.real.ravel(), phasor.imag.ravel()]) @ SINE
        of_jumps = np.einsum("wmk,wka->wma", self.jump[chunk], impulses)
        return of_jumps + of_sine.reshape(of_jumps.shape)

    def harmonic(self, order: int) -> ComplexArray:
        """Return a matrix of phasors for each frequency."""
        p, m = self.outputs, self.inputs
        later = self.linear if order == 1 else self.loop.response(order * self.omega)[0]
        impulses = 2j / np.pi * self.omega[:, None] * self.phase.conj() ** order * (order % 2)
        of_jumps = np.einsum("wpk,wmk->wpm", later[:, :p, m:], self.jump) * impulses[:, None]
        return of_jumps + self.linear[:, :p, :m] * (order == 1)

    def peak(self) -> FloatArray:
        """Return a matrix of the outputs' largest absolute values for each frequency."""
        peaks = np.empty((len(self.omega), self.outputs, self.inputs))
        for chunk, row in product(self._chunks, range(self.outputs)):
            peaks[chunk, row] = abs(self._waveform(row, chunk)).max(axis=-1)
        return peaks

    def doubts(self) -> Doubts:
        """Return why the harmonics, and the peaks if they were asked for, may be wrong."""
        bandwidth = max(train.bandwidth for each in self._trains.values() for train in each)
        everywhere = np.ones(len(self.omega), bool)
        return {
            UNSTABLE.format("without its resets"): everywhere & self.loop.seems_unstable(),
            SHORT_DATA: everywhere & self.loop.data_end_early(),
            DELAYED_JUMP: everywhere & (bandwidth > self.loop.table[0][-1] / 2),
            MORE_RESETS: self.more_resets,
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
