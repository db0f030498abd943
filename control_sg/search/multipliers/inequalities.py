"""The inequalities of the multiplier route as the search needs them: with witnesses, and with data.

A measured block is no part of any certificate. Its inequality is the checker's, with the balls of
the data as one more block, and their error as one more perturbation.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.linear.lti_models import LinearSystem
from control_sg.measured.balls import Balls
from control_sg.measured.knots import JUMP
from control_sg.measured.loops import Count, count_of_diagram, measured_block
from control_sg.measured.measurement import Measurement
from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import (
    EPS,
    LEAST_DIVISOR,
    ROUND_UP,
    ComplexArray,
    FloatArray,
)
from control_sg.proof.arithmetic.matrix_stacks import adjoint, top_eigenvalue
from control_sg.proof.arithmetic.rational import identity
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.frequency.modal_form import ModeWitness
from control_sg.proof.models.block_diagram import BlockDiagram, closed_by
from control_sg.proof.models.elements import Iqc, Perturbation, inner_product
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.box_search import NO_GAPS, BoxSearch
from control_sg.proof.multipliers.inequality import Inequality, combined
from control_sg.proof.multipliers.linear_part import BlockWitness, LinearPart, OutsideBlock
from control_sg.proof.multipliers.zames_falb import Multiplier
from control_sg.search.frequency.prepared_system import PreparedSystem, best_fraction

# --- A measured block in an inequality: its balls, at the frequencies of a `MatrixFraction`
#
# With its error opened, the block maps (u, e) to (y, v) by ``[[center, A], [B, D]]``. The responses
# of its set are those with ``|e| <= |v|`` at each frequency. That is one more quadratic constraint,
# whose multiplier is free at every frequency, and by the S-procedure it loses nothing.

FIRST_FREQUENCIES = 400  # of the knots, a search starts with this many
#: The multiplier of the error is found by bisection, within this factor of a first guess. That
#: guess is kept if it leaves the margin `EASY`.
WIDEST, BISECTIONS, EASY = 1e4, 15, 0.05
LEAST_GUESS = 1e3  # a guess is within this factor of the greatest multiplier that can work


class DataError(Perturbation):
    """The error e of a measured block; it reads v and e."""


@dataclass(frozen=True, eq=False)
class MeasuredBlock(OutsideBlock):
    """The centres of a measurement's balls; or if `is_opened`, their four matrices."""

    data: Measurement
    is_opened: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self._matrices(self.data.responses.balls.take([0])).shape[1:]

    def diagram(self) -> BlockDiagram:
        """Return the block, closed by a `Perturbation` for its error if that is opened."""
        if not self.is_opened:
            return BlockDiagram.of(self)
        reads, errors = self.data.responses.balls.D.shape[1:]
        v, e, _ = np.split(identity(2 * (reads + errors)), [reads, reads + errors])
        term = Iqc(inner_product(v, v) - inner_product(e, e))
        error = DataError((errors, reads + errors), (term,), self.data.name)
        e, v = np.split(identity(errors + reads), [errors])
        return closed_by(BlockDiagram.of(self), BlockDiagram((error,), np.vstack([v, e, e])))

    @property
    def feedthrough(self) -> np.ndarray:
        """Which of its entries may pass a jump on."""
        passes = np.ones(self.shape, bool)
        passes[: self.data.shape[0]] = not self.data.responses.rolls_off
        return passes

    @cached_property
    def frequencies(self) -> FloatArray:
        """Some of the knots, and both sides of each jump."""
        omega = self.data.responses.omega[1:-1]
        some = omega[:: len(omega) // FIRST_FREQUENCIES + 1]
        return np.union1d(self._to_axis(some), self.jumps)

    @property
    def jumps(self) -> FloatArray:
        """The two ends of each gap in which the balls jump."""
        return self._to_axis(self.data.responses.jumps * [1 - JUMP, 1 + JUMP])

    @property
    def band(self) -> FloatArray:
        """The lowest and the highest frequency of the samples, but for 0 and z = -1."""
        responses = self.data.responses
        ends = np.clip(responses.measured, *responses.omega[[1, -2]])
        return self._to_axis(ends)

    def balls(self, omega: FloatArray) -> Balls:
        """Return the balls."""
        return self.data.responses.at(self.in_seconds(omega))

    def at(self, omega: FloatArray) -> ComplexArray:
        """Return its matrices."""
        return self._matrices(self.balls(omega))

    def in_seconds(self, omega: FloatArray) -> FloatArray:
        """Return frequencies in rad/s."""
        return 2 * np.arctan(omega) / self.data.period if self.data.period else omega

    def _to_axis(self, omega: FloatArray) -> FloatArray:
        return np.tan(omega * self.data.period / 2) if self.data.period else omega

    def _matrices(self, balls: Balls) -> ComplexArray:
        return balls.block if self.is_opened else balls.center

    def enclosure(self, low: FloatArray, high: FloatArray) -> TaylorModel:
        """Return its matrices on intervals: each chord, and how far the knots inside leave it."""
        responses, is_last = self.data.responses, np.signbit(low)
        if period := self.data.period:
            start, end = ((2 * np.arctan(x) + np.pi * is_last) / period for x in (low, high))
        else:
            start, end = (np.where(is_last, -1 / low, x) for x in (low, high))
        first, last = (self._matrices(responses.at(x)) for x in (start, end))
        center, slope = (first + last) / 2, (last - first) / 2
        begin, stop = np.searchsorted(responses.omega, [start, end])
        counts, radius = stop - begin, 8 * EPS * (np.abs(first) + np.abs(last))
        box = np.repeat(np.arange(len(low)), counts)
        knots = np.arange(len(box)) + (begin - np.cumsum(counts) + counts)[box]
        t = 2 * (responses.omega[knots] - start[box]) / (end - start)[box] - 1
        inside = self._matrices(responses.balls.take(knots))
        np.maximum.at(radius, box, np.abs(inside - center[box] - t[:, None, None] * slope[box]))
        if period:
            # The angle is not linear in the interval's variable; this bounds its detour.
            detour = np.abs((1 + high * high) / (1 + low * low) - 1) + 8 * EPS
            radius += np.minimum(detour, 2)[:, None, None] * np.abs(slope)
        elif is_last.any():
            if responses.rolls_off:
                outputs = np.s_[is_last, : self.data.shape[0]]
                center[outputs], radius[outputs] = 0, np.abs(center[outputs])
            radius[is_last & (start < responses.omega[-1])] = np.inf
        return TaylorModel(center, slope, radius * ROUND_UP)

    def disc(self, low: float, high: float) -> tuple[complex, float]:
        """Return the centre and the radius of a disc that holds scalar data on an interval."""
        model = MeasuredBlock(self.data, True).enclosure(np.array([low]), np.array([high]))
        spread = np.abs(model.slope) + model.radius
        largest = Balls.split(np.abs(model.center) + spread + 0j, (1, 1))
        return complex(model.center[0, 0, 0]), float(spread[0, 0, 0] + largest.radius[0])

    @property
    def far_rates(self) -> ComplexArray | None:
        """For a set that rolls off: beyond the last knot, s times the rows of y."""
        responses = self.data.responses
        if not responses.rolls_off:
            return None
        last = self._matrices(responses.balls.take([-1]))[0]
        return last[: self.data.shape[0]] * responses.omega[-1]


def error_multipliers(F: ComplexArray, G: ComplexArray, errors: int) -> FloatArray:
    """Return two multipliers that enclose the best for ``F - multiplier G``, for each pair.

    G is the form ``|v|^2 - |e|^2``, and the last `errors` signals are e. The least eigenvalue is
    concave in the multiplier, and G on its eigenvector says on which side the maximum lies.
    """
    F, G = (np.nan_to_num(M + adjoint(M), posinf=0, neginf=0) / 2 for M in (F, G))
    f, g = (np.abs(np.einsum("kii->ki", M)) + LEAST_DIVISOR**0.5 for M in (F, G))
    x, e = np.s_[:-errors], np.s_[-errors:]
    # The multiplier must outweigh what e does to the other signals, but not their own terms.
    least = (np.abs(F[:, x, e]) ** 2 / f[:, x, None]).sum(axis=(1, 2)) + f[:, e].sum(axis=1)
    least, most = least / g[:, e].sum(axis=1), 1 / (g[:, x] / f[:, x]).sum(axis=1)
    guess = np.maximum(np.sqrt(least) * np.sqrt(most), most / LEAST_GUESS)
    units = np.sqrt(f + guess[:, None] * g)
    F, G = (np.nan_to_num(M / units[:, :, None] / units[:, None, :]) for M in (F, G))
    ends = np.array([guess, guess])
    if len(hard := np.flatnonzero(-top_eigenvalue(guess[:, None, None] * G - F) < EASY)):
        F, G = F[hard], G[hard]
        low, high = guess[hard] / WIDEST, guess[hard] * WIDEST
        for _ in range(BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            is_too_large = _least_direction(F, G, middle)[1] > 0
            low, high = np.where(is_too_large, [low, middle], [middle, high])
        ends[:, hard] = low, high
    return ends


def multipliers_on_boxes(F: TaylorModel, G: TaylorModel, errors: int) -> FloatArray:
    """Return a multiplier for each box, in a shape that multiplies its matrices.

    It allows for the radii, unless it then fails in the middle, where the box would seem refuted.
    """

    def worst(model: TaylorModel, sign: int) -> ComplexArray:
        outward = np.exp(1j * np.angle(model.center))
        return model.center + model.radius * np.where(np.eye(outward.shape[-1]), sign, outward)

    found = error_multipliers(worst(F, -1), worst(G, 1), errors)[1, :, None, None]
    middle = F.center - found * G.center
    units = np.sqrt(np.abs(np.einsum("kii->ki", middle)) + LEAST_DIVISOR)
    fails = ~(top_eigenvalue(-(middle + adjoint(middle)) / units[:, :, None] / units[:, None]) < 0)
    found[fails, 0, 0] = error_multipliers(F.center[fails], G.center[fails], errors)[1]
    return found


def _least_direction(
    F: ComplexArray, G: ComplexArray, multiplier: FloatArray
) -> tuple[ComplexArray, FloatArray]:
    """Return the eigenvector of the least eigenvalue, and the value of G on it."""
    M = np.nan_to_num(F - multiplier[:, None, None] * G)
    if M.shape[-1] == 2:
        least = -top_eigenvalue(-M)
        rows = M - least[:, None, None] * np.eye(2)
        row = np.where((M[:, 0, 0].real > M[:, 1, 1].real)[:, None], rows[:, 0], rows[:, 1])
        vector = row[:, ::-1] * [1, -1]
    else:
        vector = np.linalg.eigh(M).eigenvectors[..., 0]
    return vector, np.einsum("ki,kij,kj->k", vector.conj(), G, vector).real


def worst_signals(F: ComplexArray, G: ComplexArray, errors: int) -> tuple[FloatArray, ComplexArray]:
    """Return the margin of F where ``G >= 0``, and signals with ``G = 0`` on which it is least."""
    low, high = error_multipliers(F, G, errors)
    units = np.sqrt(
        np.abs(np.einsum("kii->ki", F)) + high[:, None] * np.abs(np.einsum("kii->ki", G))
    )
    F, G = (M / (units[:, :, None] * units[:, None, :] + LEAST_DIVISOR) for M in (F, G))
    margins = -top_eigenvalue(high[:, None, None] * G - F)
    (first, below), (second, above) = (_least_direction(F, G, end) for end in (low, high))
    # G is negative on one and positive on the other, so it vanishes on this mixture.
    cross = np.einsum("ki,kij,kj->k", first.conj(), G, second)
    mixed = np.sqrt(np.abs(above))[:, None] * first
    mixed = mixed + (np.sqrt(np.abs(below)) * 1j * np.exp(-1j * np.angle(cross)))[:, None] * second
    return margins, np.where((below * above < 0)[:, None], mixed, first) / units


# --- The inequalities of the multiplier route as the search needs them: with witnesses, and with
# data

#: A block's matrix fraction is good enough if it serves this tolerance. Beyond `FEW_STATES` the
#: rounding of the best one grows as the square of the order, and so does the tolerance.
FRACTION_TOL, FEW_STATES = 1e-6, 100
#: A balance is kept above this fraction of its terms, so that it survives scaling and adding.
BALANCE_ROOM = 1e-12


_witnesses: WeakKeyDictionary[LinearBlock, BlockWitness] = WeakKeyDictionary()


def block_witness(block: LinearBlock) -> BlockWitness:
    """Return the best matrix fraction of a block; it is kept for as long as the block is."""
    if block not in _witnesses:
        tol = FRACTION_TOL * max(block.order / FEW_STATES, 1) ** 2
        modes = LinearSystem.of(block).modes
        basis = best_fraction(PreparedSystem(DelayForm(block)), tol)[0].basis
        _witnesses[block] = BlockWitness(basis, modes if isinstance(modes, ModeWitness) else None)
    return _witnesses[block]


def check_multipliers(system: Network, driven: bool = True) -> None:
    """Raise `Inapplicable` unless every element has IQCs, and there are few enough signals."""
    diagram = system.perturbed
    free = sum(block.shape[0] for block in diagram.blocks if isinstance(block, Perturbation))
    system.check_iqc_signals(free + max(diagram.shape) * driven)


class SearchedInequality(Inequality):
    """An inequality that can also be evaluated in floats, and may hold one measured block.

    With ``opened=True`` the error of that block is the last perturbation, and its constraint the
    last form.

    Attributes
    ----------
    errors : int
        The number of free signals in that error.
    is_joint : bool array
        For each form, whether it is a term between the channels of maps.
    opposites : int array
        Pairs of forms that are each other's negatives, as for a multiplier of either sign.
    gaps : (N, 2) array
        Intervals of frequency in which a grid has no sample.
    """

    gaps = NO_GAPS

    def __init__(
        self,
        system: Network,
        center: Fraction | None = None,
        driven: bool = True,
        range_systems: tuple[Network, Network] | None = None,
        opened: bool = False,
    ) -> None:
        check_multipliers(system, driven)
        self._arguments, self._is_opened = (system, center, driven, range_systems), opened
        data = measured_block(system.perturbed)
        self.measured = None if data is None else MeasuredBlock(data, opened)
        super().__init__(system, block_witness, center, driven, range_systems)
        self.errors = self.perturbations[-1].shape[0] if opened else 0
        self.is_joint = np.array(
            [False] * SUPPLY + [not self.perturbations[k].shape[0] for k in self.owners]
        )
        own = np.flatnonzero(~self.is_joint)[SUPPLY:]
        offered = self.coefficients[own]
        self.opposites = own[np.argwhere(np.triu((offered[:, None] == -offered).all(axis=2), 1))]

    def _part_of(self, system: Network, driven: bool) -> LinearPart:
        return SearchedInequality(system, driven=driven, opened=self._is_opened).part

    def _perturbed(self) -> BlockDiagram:
        if (measured := self.measured) is None:
            return self.system.perturbed
        diagram = self.system.perturbed.replaced(
            lambda block: measured.diagram() if block is measured.data else None
        )
        return diagram.sorted(lambda block: not isinstance(block, DataError))

    @cached_property
    def is_member_stable(self) -> bool:
        """Whether every state of the linear part decays; with data, by their Nyquist count."""
        if self.system.hides_mode:
            return False
        if self.measured is None:
            return self.part.is_stable
        return all(witness.modes for witness in self.witnesses) and self.count.is_stable

    @cached_property
    def count(self) -> Count:
        """The Nyquist count of a linear part with a measured block."""
        assert self.measured is not None
        data = BlockDiagram.of(self.measured.data)
        return count_of_diagram(
            self.diagram.replaced(lambda b: data if b is self.measured else None)
        )

    def opened(self) -> "SearchedInequality":
        """Return the inequality for every response that a measured block stands for."""
        opened = SearchedInequality(*self._arguments, opened=True)
        opened.gaps = self.gaps
        return opened

    def in_balance(self, multiplier: Multiplier) -> Multiplier:
        """Add the little that the solver's tolerance leaves missing from each reserve."""
        # The first term that adds to a reserve draws only on earlier reserves.
        for column in self.balances.T[::-1]:
            entries = column[multiplier.form] * multiplier.weight
            if (missing := BALANCE_ROOM * np.abs(entries).sum() - entries.sum()) > 0:
                multiplier = multiplier.plus(Multiplier.plain(column.argmax()[None]).times(missing))
        return multiplier

    def forms_of(self, signals: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """Return each W from the rows in use, and the sizes of the terms of its diagonal."""
        left, right = signals[:, self._left].conj(), signals[:, self._right]
        W = combined(self.coefficients, left[..., None] * right[..., None, :])
        return W, np.abs(self.coefficients) @ np.abs(left * right)

    def signals(self, omega: FloatArray, fractions: FloatArray, data: Any = None) -> ComplexArray:
        """Return the rows in use, at places in a `FactorRange` and with any measured `data`."""
        first = self.part.at(self.rows, omega, data)
        if self.up_to is None:
            return first
        difference = 1 - self.up_to.change.at(np.zeros(1, np.intp), omega, data)[..., :1]
        last = difference * self.up_to.last.at(self.rows, omega, data)
        return first + fractions[:, None, None] * (last - first)


class BoxesOnData(BoxSearch):
    """The box search for every response that a measured block stands for."""

    inequality: SearchedInequality

    def _to_be_positive(
        self, matrices: list[TaylorModel], products: list[TaylorModel]
    ) -> list[TaylorModel]:
        """Return ``F - multiplier G``, for the constraint G on the error of a measured block.

        In a `FactorRange` the multiplier is linear in the share, so there are four Bernstein
        coefficients; the inner two are given times 3.
        """
        F = matrices
        G = [self.inequality.enclosed_forms(W, np.array([-1])).take(np.s_[:], 0) for W in products]
        own = [multipliers_on_boxes(F[k], G[k], self.inequality.errors) for k in range(len(F))[:2]]

        def less(row: int, end: int) -> TaylorModel:
            return F[row].plus(G[row].mapped(np.multiply, -own[end], 1))

        if len(F) == 1:
            return [less(0, 0)]
        inner = (less(end, 1 - end).plus(less(2, end)).plus(less(2, end)) for end in (0, 1))
        return [less(0, 0), less(1, 1), *inner]
