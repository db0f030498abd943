"""The frequency response of a diagram of linear blocks, with the rates of its continuous outputs.

Each block has a matrix fraction of its own, ``u = M v`` and ``y = N v``, and the wiring is
``u = L y + B d``. So ``(M - L N) v = B d``, and the determinant of that matrix has every mode of
the connection among its zeros. Frequencies are those of the fractions: in discrete time,
``z = (1 + jw) / (1 - jw)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import (
    EPS,
    ROUND_UP,
    UNDERFLOW,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    ReadOnly,
    zero_padded,
)
from control_sg.proof.arithmetic.matrix_stacks import inverse
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.checker import Inapplicable
from control_sg.proof.frequency.fractions import (
    Delays,
    Expansion,
    MatrixFraction,
    ModalFraction,
    middle_and_half,
)
from control_sg.proof.frequency.interval_tree import IntervalTree, matrix_fraction
from control_sg.proof.frequency.modal_form import ModalBasis, ModeWitness, hides_no_mode
from control_sg.proof.frequency.nyquist_criterion import has_stable_inverse
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.uncertain import NominalDelay


@dataclass(frozen=True, eq=False)
class BlockWitness(ReadOnly):
    """The basis of a rational block's matrix fraction, and the witness that it hides no mode."""

    basis: ModalBasis | None
    modes: ModeWitness | None


class OutsideBlock(ABC):
    """A block whose response is enclosed outside this folder, as that of data is.

    No certificate has one. It gives ``shape``, ``band``, ``feedthrough`` and these methods.
    """

    shape: Any
    band: Any
    feedthrough: Any
    #: If it rolls off, s times its first rows beyond the last finite interval; else None.
    far_rates: Any

    @abstractmethod
    def at(self, omega: FloatArray) -> ComplexArray:
        """Return its matrices."""

    @abstractmethod
    def enclosure(self, low: FloatArray, high: FloatArray) -> TaylorModel:
        """Return its matrices on intervals."""


#: Gives the witness for each rational block of a diagram, in their order.
WitnessFor = Callable[[LinearBlock], BlockWitness]


def in_turn(witnesses: tuple[BlockWitness, ...]) -> WitnessFor:
    """Return the function that hands out those of a certificate."""
    waiting = list(witnesses)
    return lambda _: waiting.pop(0)


class LinearPart(MatrixFraction):
    """The map from a diagram's inputs to its outputs, and then to their rates.

    As a `MatrixFraction` it is ``[0; M - L N]``, for the argument principle.

    Attributes
    ----------
    is_continuous : bool array
        For each output, whether every path to it passes through a strictly proper block. Only then
        has it a rate.
    """

    def __init__(self, diagram: BlockDiagram, discrete: bool, witness_for: WitnessFor) -> None:
        self.discrete, wiring = discrete, rounded(diagram.wiring)
        # A diagram of gains alone gets a block that is wired to nothing.
        self.blocks = diagram.blocks or (Delay(Fraction(1)),)
        wiring = wiring if diagram.blocks else np.pad(wiring, (1, 0))
        starts = np.cumsum([0, *(max(block.shape) for block in self.blocks)])
        self.size = q = int(starts[-1])
        self._places = [slice(*ends) for ends in pairwise(starts)]
        # Blocks that are not square get zero outputs or idle inputs.
        outputs, inputs = (
            np.eye(q)[
                np.concatenate(
                    [
                        k + np.arange(b.shape[side])
                        for k, b in zip(starts, self.blocks, strict=False)
                    ]
                )
            ]
            for side in (0, 1)
        )
        (L, B), (C, self.D) = (
            np.hsplit(part, [len(outputs)]) for part in np.split(wiring, [len(inputs)])
        )
        self.L, self.B, self.C = inputs.T @ L @ outputs, inputs.T @ B, C @ outputs
        rational = {k: b for k, b in enumerate(self.blocks) if isinstance(b, LinearBlock)}
        self.witnesses = {k: witness_for(block) for k, block in rational.items()}
        self._fractions: dict[int, MatrixFraction] = {}
        for k, block in rational.items():
            if (fraction := matrix_fraction(block, self.witnesses[k].basis)) is None:
                raise Inapplicable(f"The basis gives {block.name} no matrix fraction.")
            self._fractions[k] = fraction
        self.quarter_turns = sum(fraction.quarter_turns for fraction in self._fractions.values())
        rates = [-1 / float(block.length) for block in self.blocks if isinstance(block, Delay)]
        for block in self.blocks:
            rates += list(-block.band) if isinstance(block, OutsideBlock) else []
        self.roots = np.concatenate([rates, *(f.roots for f in self._fractions.values())]) + 0j
        has_rate = continuous_signals(diagram)[len(diagram.wiring) - len(self.D) :]
        self.is_continuous: BoolArray = has_rate & (not discrete)

    @cached_property
    def stability(self) -> bool | None:
        """Whether every mode is stable, by the argument principle; None if unknown."""
        # With an integrator, no interval about frequency 0 could ever be settled.
        at_rest = self.expand(np.zeros(1), np.zeros(1)).center[0, self.size :]
        if not np.linalg.slogdet(np.nan_to_num(at_rest)).sign:
            return None
        (stable,), (decided,) = has_stable_inverse(IntervalTree(self), np.array([np.inf]))
        # A polynomial fraction of a matrix need not be coprime, and can have modes of its own.
        are_modes = all(
            f.size == 1 or isinstance(f, ModalFraction) for f in self._fractions.values()
        )
        return bool(stable) if decided and (stable or are_modes) else None

    @property
    def is_stable(self) -> bool:
        """Whether every state decays, also those that the responses of the blocks do not show."""
        if any(isinstance(block, OutsideBlock) for block in self.blocks):
            return False
        modes = ((self.blocks[k], witness.modes) for k, witness in self.witnesses.items())
        return all(own and hides_no_mode(block, own) for block, own in modes) and bool(
            self.stability
        )

    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        N, M = self._blocks_on(low, high)
        P = M.plus(N.mapped(np.matmul, -self.L, self.size))
        center, slope, radius = P.each(lambda x: np.concatenate([np.zeros(x.shape), x], axis=1))
        return Expansion(
            center, center, slope, np.nan_to_num(radius, nan=np.inf), np.zeros(radius.shape)
        )

    def at(self, rows: IntArray, omega: FloatArray) -> ComplexArray:
        """Return some rows of the map, at finite frequencies."""
        N = np.zeros((len(omega), self.size, self.size), complex)
        M = N + np.eye(self.size)
        distinct, index = np.unique(omega, return_inverse=True)
        for k, (block, place) in enumerate(zip(self.blocks, self._places, strict=True)):
            if k in self._fractions:
                pair = self._fractions[k].expand(distinct, distinct).value[index]
                N[:, place, place], M[:, place, place] = np.split(pair, 2, axis=1)
            elif isinstance(block, Delay):
                N[:, place, place] = self._delays(block).at(omega)
            else:
                N[:, place, place] = zero_padded(block.at(omega))
        signals = self.C @ (N @ (inverse(M - self.L @ N) @ self.B)) + self.D
        is_rate, rows = np.divmod(rows, len(self.D))
        return signals[:, rows] * np.where(is_rate, 1j * omega[:, None], 1)[..., None]

    def enclose(
        self, rows: IntArray, low: FloatArray, high: FloatArray, feedback: Any = None
    ) -> TaylorModel:
        """Return some rows of the map on intervals.

        With a `feedback` matrix for each interval, the inputs are that times the blocks' outputs
        plus the free signals. Those are the same motions, in other coordinates.
        """
        N, M = self._blocks_on(low, high)
        with np.errstate(divide="ignore"):
            lowest = np.where(np.signbit(low), -1 / low, low)
        for block, place in zip(self.blocks, self._places, strict=True):
            if isinstance(block, NominalDelay):
                N.put(np.s_[lowest > block.blind, place, place], (1, 0, 0))
        P = M.plus(N.mapped(np.matmul, -self.L, self.size))
        if feedback is not None:
            returned = N.mapped(np.matmul, feedback, self.size)
            P = P.plus(returned.mapped(np.matmul, -self.B, len(self.B.T)))
        v = P.solve(self.B)
        is_rate, rows = np.divmod(rows, len(self.D))
        signals = N.times(v).mapped(np.matmul, self.C[rows], self.size).shifted(self.D[rows])
        if feedback is not None:
            signals = signals.plus(returned.times(v).mapped(np.matmul, self.D[rows], len(self.B.T)))
        if not len(rates := np.flatnonzero(is_rate)):
            return signals
        assert self.is_continuous[rows[rates]].all()
        middle, half = (part[:, None, None] for part in middle_and_half(low, high))
        s = TaylorModel(1j * middle, 1j * half, 0 * half)
        signals.put(np.s_[:, rates], s.times(signals.take(slice(None), rates), np.multiply))
        if len(last := np.flatnonzero(np.signbit(low))):
            inputs = M.take(last).times(v.take(last))
            signals.put(
                np.ix_(last, rates), self._far_rates(rows[rates], low[last], N.take(last), inputs)
            )
        return signals

    def _far_rates(
        self, rows: IntArray, low: FloatArray, N: TaylorModel, inputs: TaylorModel
    ) -> TaylorModel:
        """Return the rates of continuous outputs, on intervals that reach infinity.

        A block is ``D + K / s``, where ``K = C B + C A (s - A)^-1 B``. As nothing reaches these
        outputs through the D alone, their rates are ``C (I - D L)^-1 K u``.
        """
        D, K = N.each(np.copy), N.each(np.zeros_like)
        lowest = -(1 - 2 * EPS) / low[:, None, None]
        for k in self._fractions:
            own, (A, B, C, direct) = np.s_[:, self._places[k], self._places[k]], self._balanced[k]
            D.put(own, (direct, 0, EPS * np.abs(direct)))
            speeds = np.abs(A).sum(axis=1) * ROUND_UP
            room = np.maximum(lowest - speeds.max(initial=0), 0)
            rest = np.outer(np.abs(C) @ speeds, np.abs(B).max(axis=0, initial=0)) / room
            K.center[own] = C @ B
            K.radius[own] = (
                rest + (len(A) + 4) * EPS * np.abs(C) @ np.abs(B)
            ) * ROUND_UP + UNDERFLOW
        for block, place in zip(self.blocks, self._places, strict=True):
            if isinstance(block, OutsideBlock) and block.far_rates is not None:
                rates, start = block.far_rates, place.start
                own = np.s_[:, start : start + len(rates), start : start + rates.shape[1]]
                is_far = np.isfinite(D.radius[own])
                K.put(own, (rates, 0, np.where(is_far, EPS * np.abs(rates), np.inf)))
                D.put(own, (0, 0, 0))
        eye = np.eye(self.size)
        through = D.mapped(lambda L, F: F @ L, -self.L, self.size).shifted(eye).solve(eye)
        return through.times(K.times(inputs)).mapped(np.matmul, self.C[rows], self.size)

    @cached_property
    def _balanced(self) -> dict[int, Any]:
        return {k: self.blocks[k].realisation.balanced().squared() for k in self._fractions}

    def _delays(self, block: Delay) -> Delays:
        return Delays(np.array([float(block.length)]), self.discrete)

    def _blocks_on(self, low: FloatArray, high: FloatArray) -> tuple[TaylorModel, TaylorModel]:
        """Return N and M, which are block diagonal."""
        shape = len(low), self.size, self.size
        N, M = (TaylorModel.constant(np.zeros(shape, complex)) for _ in range(2))
        M.center[:] = np.eye(self.size)
        for k, (block, place) in enumerate(zip(self.blocks, self._places, strict=True)):
            if isinstance(block, OutsideBlock):
                N.put(np.s_[:, place, place], block.enclosure(low, high).each(zero_padded))
                continue
            is_delay, size = isinstance(block, Delay), place.stop - place.start
            source = self._delays(block).enclosure if is_delay else self._fractions[k].expand
            _, center, slope, curvature, noise = source(low, high)
            pair = TaylorModel(center, slope, (curvature + noise) * ROUND_UP)
            N.put(np.s_[:, place, place], pair.take(*np.s_[:, :size]))
            if not is_delay:
                M.put(np.s_[:, place, place], pair.take(*np.s_[:, size:]))
        return N, M


def continuous_signals(diagram: BlockDiagram) -> BoolArray:
    """Return which inputs of the blocks, and which outputs, no jump of an input can reach."""
    feeds, (outputs, inputs) = (
        diagram.wiring != 0,
        np.cumsum([(0, 0), *(block.shape for block in diagram.blocks)], axis=0).T,
    )
    direct = np.zeros((outputs[-1], inputs[-1]), bool)
    for k, block in enumerate(diagram.blocks):
        direct[outputs[k] : outputs[k + 1], inputs[k] : inputs[k + 1]] = _feedthrough(block)
    jumps = np.arange(feeds.shape[1]) >= len(direct)
    for _ in diagram.wiring:
        jumps[: len(direct)] = direct @ (feeds[: inputs[-1]] @ jumps)
    return ~(feeds @ jumps)


def _feedthrough(block: Any) -> BoolArray:
    """Return which entries of a block may pass a jump on."""
    if isinstance(block, LinearBlock):
        return block.realisation.D != 0
    return block.feedthrough if isinstance(block, OutsideBlock) else np.ones(block.shape, bool)
