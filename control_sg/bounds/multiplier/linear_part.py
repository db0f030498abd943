"""The frequency response of a diagram of linear blocks, with the rates of its continuous outputs.

Each block has a matrix fraction of its own, ``u = M v`` and ``y = N v``, and the wiring is
``u = L y + B d``. So ``(M - L N) v = B d``, and the determinant of that matrix has every mode of
the connection among its zeros. Frequencies are those of the fractions: in discrete time,
``z = (1 + jw) / (1 - jw)``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray, IntArray, zero_padded
from control_sg.bounds.frequency.affine_enclosure import inverse
from control_sg.bounds.frequency.argument_principle import has_stable_inverse
from control_sg.bounds.frequency.delay_enclosure import Delays
from control_sg.bounds.frequency.fraction import Expansion, MatrixFraction, middle_and_half
from control_sg.bounds.frequency.interval_tree import IntervalTree
from control_sg.bounds.frequency.prepared_system import best_fraction
from control_sg.bounds.frequency.route import prepare_system
from control_sg.bounds.multiplier.taylor_model import TaylorModel
from control_sg.linear.block_diagram import BlockDiagram, Delay
from control_sg.linear.lti_models import LinearSystem
from control_sg.proof_constants import EPS, ROUND_UP, UNDERFLOW
from control_sg.rational import rounded

FRACTION_TOL = 1e-6  # a block's matrix fraction is good enough if it serves this tolerance
_fractions: WeakKeyDictionary[LinearSystem, MatrixFraction] = WeakKeyDictionary()


@dataclass(frozen=True)
class Factor:
    """A block that multiplies one signal by the second variable of a box; it is 1 by default."""

    shape = (1, 1)


class Boxes(NamedTuple):
    """Intervals of frequency, as a `MatrixFraction` takes them, and of the factor."""

    low: FloatArray
    high: FloatArray
    least: FloatArray
    most: FloatArray

    def take(self, index: Any) -> "Boxes":
        """Return some of them."""
        return Boxes(*(ends[index] for ends in self))


class LinearPart(MatrixFraction):
    """The map from a diagram's inputs to its outputs, and then to their rates.

    As a `MatrixFraction` it is ``[0; M - L N]``, for the argument principle.

    Attributes
    ----------
    is_continuous : bool array
        For each output, whether every path to it passes through a strictly proper block. Only then
        has it a rate.
    """

    def __init__(self, diagram: BlockDiagram, discrete: bool, rolls_off: bool = False) -> None:
        """`rolls_off` says whether a measured block is taken to be strictly proper."""
        self.discrete, wiring = discrete, rounded(diagram.wiring)
        self.blocks = diagram.blocks or (Factor(),)
        wiring = wiring if diagram.blocks else np.pad(wiring, (1, 0))
        starts = np.cumsum([0, *(max(block.shape) for block in self.blocks)])
        self.size = q = int(starts[-1])
        self._places = [slice(*ends) for ends in zip(starts, starts[1:], strict=False)]
        # Blocks that are not square get zero outputs or idle inputs.
        outputs, inputs = (
            np.eye(q)[np.concatenate([k + np.arange(b.shape[side]) for k, b in zip(starts, self.blocks, strict=False)])]
            for side in (0, 1)
        )
        (L, B), (C, self.D) = (np.hsplit(part, [len(outputs)]) for part in np.split(wiring, [len(inputs)]))
        self.L, self.B, self.C = inputs.T @ L @ outputs, inputs.T @ B, C @ outputs
        self._fractions = {k: _fraction(b) for k, b in enumerate(self.blocks) if isinstance(b, LinearSystem)}
        self.quarter_turns = sum(fraction.quarter_turns for fraction in self._fractions.values())
        rates = [-1 / float(block.length) for block in self.blocks if isinstance(block, Delay)]
        self.roots = np.concatenate([rates, *(f.roots for f in self._fractions.values())]) + 0j
        direct = np.zeros((q, q), bool)
        for block, place in zip(self.blocks, self._places, strict=True):
            passes = isinstance(block, Delay | Factor) or not rolls_off
            is_rational = isinstance(block, LinearSystem)
            direct[place, place] = zero_padded(block.realisation.D != 0) if is_rational else passes
        links = np.linalg.matrix_power(direct @ (self.L != 0) | np.eye(q, dtype=bool), q)
        reached = (self.C != 0) @ links @ direct @ self.B.any(axis=1) | self.D.any(axis=1)
        self.is_continuous: BoolArray = ~reached & (not discrete)

    @cached_property
    def stability(self) -> bool | None:
        """Whether every mode of the fractions is stable, by the argument principle; None if unknown."""
        (stable,), (decided,) = has_stable_inverse(IntervalTree(self), np.array([np.inf]))
        return bool(stable) if decided else None

    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        N, M = self._blocks_on(Boxes(low, high, *np.ones((2, len(low)))), 1)
        P = M.plus(N.mapped(np.matmul, -self.L, self.size))
        center, slope, radius = (np.concatenate([0 * x.real, x], 1) for x in (P.center, P.slopes[0], P.radius))
        return Expansion(center, center, slope, np.nan_to_num(radius, nan=np.inf), np.zeros(radius.shape))

    def at(
        self, rows: IntArray, omega: FloatArray, factors: FloatArray, data: Any = None
    ) -> ComplexArray:
        """Return some rows of the map, at finite frequencies; `data` is a measured block's."""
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
                N[:, place, place] = factors[:, None, None] if isinstance(block, Factor) else zero_padded(data)
        signals = self.C @ (N @ (inverse(M - self.L @ N) @ self.B)) + self.D
        is_rate, rows = np.divmod(rows, len(self.D))
        return signals[:, rows] * np.where(is_rate, 1j * omega[:, None], 1)[..., None]

    def enclose(self, rows: IntArray, boxes: Boxes, variables: int) -> TaylorModel:
        """Return some rows of the map on boxes; with one variable, each has a single factor."""
        N, M = self._blocks_on(boxes, variables)
        v = M.plus(N.mapped(np.matmul, -self.L, self.size)).solve(self.B)
        is_rate, rows = np.divmod(rows, len(self.D))
        signals = N.times(v).mapped(np.matmul, self.C[rows], self.size).shifted(self.D[rows])
        if not len(rates := np.flatnonzero(is_rate)):
            return signals
        assert self.is_continuous[rows[rates]].all()
        s = _line(*(1j * part for part in middle_and_half(boxes.low, boxes.high)), 0, variables)
        _put(signals, np.s_[:, rates], s.times(signals.take(slice(None), rates), np.multiply))
        if len(last := np.flatnonzero(np.signbit(boxes.low))):
            inputs = M.take(last).times(v.take(last))
            far = self._far_rates(rows[rates], boxes.take(last), N.take(last), inputs)
            _put(signals, np.ix_(last, rates), far)
        return signals

    def _far_rates(
        self, rows: IntArray, boxes: Boxes, N: TaylorModel, inputs: TaylorModel
    ) -> TaylorModel:
        """Return the rates of continuous outputs, on intervals that reach infinity.

        A block is ``D + K / s``, where ``K = C B + C A (s - A)^-1 B``. As nothing reaches these
        outputs through the D alone, their rates are ``C (I - D L)^-1 K u``.
        """
        D = TaylorModel(*(part.copy() for part in N))
        K = TaylorModel(*(np.zeros_like(part) for part in N))
        lowest = -(1 - 2 * EPS) / boxes.low[:, None, None]
        for k in self._fractions:
            own, (A, B, C, direct) = np.s_[:, self._places[k], self._places[k]], self._balanced[k]
            D.center[own], D.slopes[:, *own], D.radius[own] = direct, 0, EPS * np.abs(direct)
            speeds = np.abs(A).sum(axis=1) * ROUND_UP
            room = np.maximum(lowest - speeds.max(initial=0), 0)
            rest = np.outer(np.abs(C) @ speeds, np.abs(B).max(axis=0, initial=0)) / room
            K.center[own] = C @ B
            K.radius[own] = (rest + (len(A) + 4) * EPS * np.abs(C) @ np.abs(B)) * ROUND_UP + UNDERFLOW
        eye = np.eye(self.size)
        through = D.mapped(lambda L, F: F @ L, -self.L, self.size).shifted(eye).solve(eye)
        return through.times(K.times(inputs)).mapped(np.matmul, self.C[rows], self.size)

    @cached_property
    def _balanced(self) -> dict[int, Any]:
        return {k: self.blocks[k].realisation.squared().balanced() for k in self._fractions}

    def _delays(self, block: Delay) -> Delays:
        return Delays(np.array([float(block.length)]), self.discrete)

    def _blocks_on(self, boxes: Boxes, variables: int) -> tuple[TaylorModel, TaylorModel]:
        """Return N and M, which are block diagonal."""
        shape = len(boxes.low), self.size, self.size
        N, M = (
            TaylorModel(np.zeros(shape, complex), np.zeros((variables, *shape), complex), np.zeros(shape))
            for _ in range(2)
        )
        M.center[:] = np.eye(self.size)
        for k, (block, place) in enumerate(zip(self.blocks, self._places, strict=True)):
            own = np.s_[:, place, place]
            if isinstance(block, Factor):
                _put(N, own, _line(*middle_and_half(boxes.least, boxes.most), variables - 1, variables))
                continue
            source = self._fractions[k].expand if k in self._fractions else self._delays(block).enclosure
            _, center, slope, curvature, noise = source(boxes.low, boxes.high)
            size = center.shape[-1]
            for part, half in zip((N, M), (np.s_[:, :size], np.s_[:, size:])[: 1 + (k in self._fractions)], strict=False):
                part.center[own], part.slopes[0][own] = center[half], slope[half]
                part.radius[own] = (curvature + noise)[half] * ROUND_UP
        return N, M


def _fraction(block: LinearSystem) -> MatrixFraction:
    """Return a block's matrix fraction, which is kept for as long as the block is."""
    if block not in _fractions:
        _fractions[block] = best_fraction(prepare_system(block), FRACTION_TOL)[1].fraction
    return _fractions[block]


def _line(middle: Any, half: Any, variable: int, variables: int) -> TaylorModel:
    """Return the scalar ``middle + t half`` in one of the variables."""
    slopes = np.zeros((variables, len(middle), 1, 1), complex)
    slopes[variable, :, 0, 0] = half
    return TaylorModel(middle[:, None, None] + 0j, slopes, np.zeros((len(middle), 1, 1)))


def _put(model: TaylorModel, index: Any, part: TaylorModel) -> None:
    model.center[index], model.slopes[:, *index], model.radius[index] = part
