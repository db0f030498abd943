"""The inequalities of the multiplier route as the search needs them: with witnesses, and with data.

A measured block is no part of any certificate. Its inequality is the checker's, with the balls of the
data as one more block, and their error as one more perturbation.
"""

from fractions import Fraction
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.linear.lti_models import LinearSystem
from control_sg.measured.loops import Count, count_of_diagram, measured_block
from control_sg.proof.arithmetic.floats import (
    ComplexArray,
    FloatArray,
)
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.frequency.modal_form import ModeWitness
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import Perturbation
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.box_search import BoxSearch
from control_sg.proof.multipliers.inequality import FactorRange, Inequality, combined
from control_sg.proof.multipliers.linear_part import BlockWitness
from control_sg.proof.multipliers.zames_falb import SUPPLY
from control_sg.search.frequency.prepared_system import PreparedSystem, best_fraction
from control_sg.search.multipliers.measured_block import (
    DataError,
    MeasuredBlock,
    multipliers_on_boxes,
)

#: A block's matrix fraction is good enough if it serves this tolerance. Beyond `FEW_STATES` the
#: rounding of the best one grows as the square of the order, and so does the tolerance.
FRACTION_TOL, FEW_STATES = 1e-6, 100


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
    last form. `up_to` holds the systems of a `FactorRange`.

    Attributes
    ----------
    errors : int
        The number of free signals in that error.
    opposites : int array
        Pairs of forms that are each other's negatives, as for a multiplier of either sign.
    """

    def __init__(
        self,
        system: Network,
        center: Fraction | None = None,
        driven: bool = True,
        up_to: tuple[Network, Network] | None = None,
        opened: bool = False,
    ) -> None:
        check_multipliers(system, driven)
        self._arguments = system, center, driven, up_to
        data = measured_block(system.perturbed)
        self.measured = None if data is None else MeasuredBlock(data, opened)
        super().__init__(system, block_witness, center, driven)
        self.errors = self.perturbations[-1].shape[0] if opened else 0
        offered = self.coefficients[SUPPLY:]
        self.opposites = SUPPLY + np.argwhere(
            np.triu((offered[:, None] == -offered).all(axis=2), 1)
        )
        if up_to is not None:
            last = SearchedInequality(up_to[0], driven=False, opened=opened)
            self.up_to = FactorRange(last.part, SearchedInequality(up_to[1], opened=opened).part)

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
        return SearchedInequality(*self._arguments, opened=True)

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

    def _gaps(self) -> FloatArray:
        assert self.inequality.measured is not None
        return self.inequality.measured.jumps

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
