"""The frequency-domain inequality of a system: its supply rate exceeds its elements' IQCs.

The free signals are the input and the elements' perturbations. Each quadratic form of the signals
is then a matrix W at each frequency, and the inequality is
``a W_yy + 2 b W_uy + c W_uu - sum(multiplier * W) > 0``.
"""

from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from control_sg import rational
from control_sg.arrays import ComplexArray, FloatArray, IntArray
from control_sg.bounds.multiplier.linear_part import LinearPart
from control_sg.bounds.multiplier.measured_block import DataError, MeasuredBlock
from control_sg.bounds.multiplier.taylor_model import TaylorModel
from control_sg.bounds.multiplier.zames_falb import Multiplier
from control_sg.linear.block_diagram import BlockDiagram, connect, diagram_of
from control_sg.measured.loops import Count, count_of_diagram, measured_block
from control_sg.rational import exact, identity, rounded
from control_sg.system_interface import Model
from control_sg.systems.connected import is_element
from control_sg.systems.iqc import Perturbation

#: The inputs and the perturbations together; the solver's work grows as their sixth power.
MAX_SIGNALS = 16
SUPPLY = 3  # the forms of the supply rate come first
_multipliers: WeakKeyDictionary[Model, BlockDiagram | None] = WeakKeyDictionary()


class Boxes(NamedTuple):
    """Intervals of frequency, as a `MatrixFraction` takes them, and of a `FactorRange`."""

    low: FloatArray
    high: FloatArray
    least: FloatArray
    most: FloatArray

    def take(self, index: Any) -> "Boxes":
        """Return some of them."""
        return Boxes(*(ends[index] for ends in self))


class NoMultipliers(ValueError):
    """The multiplier route does not apply to a system."""


def perturbed(system: Model, driven: bool = True) -> BlockDiagram:
    """Return a system's diagram with each element as linear blocks and a `Perturbation`."""

    def multipliers(block: Any) -> BlockDiagram | None:
        if not is_element(block):
            return None
        if block not in _multipliers:
            _multipliers[block] = block.multipliers()
        if (part := _multipliers[block]) is None:
            has_data = measured_block(diagram_of(system))
            advice = "fit a model to the data" if has_data else "use method='lmi'"
            raise NoMultipliers(
                f"{block.name} has no multipliers. They exist for sectors, static maps, HIGS, and "
                f"resets that shrink up to 6 states; {advice}."
            )
        return part

    diagram = diagram_of(system).replaced(multipliers)
    free = sum(block.shape[0] for block in diagram.blocks if isinstance(block, Perturbation))
    if (count := free + max(diagram.shape) * driven) > MAX_SIGNALS:
        raise NoMultipliers(
            f"{system.name} has {count} inputs and nonlinear channels, and the limit for "
            f"multipliers is {MAX_SIGNALS}."
        )
    return diagram


class Inequality:
    """The forms of a system's inequality, on the signals (y, u, those of the perturbations).

    With a `center` k the free input is ``u - y / k``, so that the linear part is the loop closed by
    ``1 / k``. With ``driven=False`` there is no input and no output. With ``opened=True`` the error
    of a measured block is the last perturbation, and its constraint the last form.

    Attributes
    ----------
    size : int
        The number of inputs and outputs, once they are made equal.
    terms : list of Term
        Those of the elements whose rates exist. Form ``SUPPLY + i`` is that of term i.
    errors : int
        The number of free signals in that error.
    """

    is_range = False

    def __init__(
        self,
        system: Model,
        center: Fraction | None = None,
        driven: bool = True,
        opened: bool = False,
    ) -> None:
        self._arguments = system, center, driven
        diagram, self.discrete = perturbed(system, driven), bool(system.dt)
        data = measured_block(diagram)
        self.measured = None if data is None else MeasuredBlock(data, opened)
        if measured := self.measured:
            diagram = diagram.replaced(lambda block: measured.diagram() if block is data else None)
            diagram = diagram.sorted(lambda block: not isinstance(block, DataError))
        self.perturbations = [b for b in diagram.blocks if isinstance(b, Perturbation)]
        self.size = m = max(diagram.shape) * driven
        (p, q), diagram = diagram.shape, diagram.opened(lambda b: isinstance(b, Perturbation))
        read, free = diagram.shape[0] - p, diagram.shape[1] - q
        y, s, u, d = np.split(identity(p + read + m + free), np.cumsum([p, read, m]))
        y = rational.dot(identity(m, p), y)
        u = u if center is None else u + y / exact(center).item()
        self.diagram = connect([diagram], np.vstack([rational.dot(identity(q, m), u), d, y, u, s]))
        self.errors = self.perturbations[-1].shape[0] if opened else 0
        self.part = LinearPart(self.diagram, self.discrete)
        self._write_forms(2 * m + read)

    def _write_forms(self, count: int) -> None:
        """Keep the forms as coefficients of the products of two signals that occur in them."""
        signals, m = np.eye(2 * count), self.size
        exists = np.append(np.ones(count, bool), self.part.is_continuous)
        y, u = signals[:m], signals[m : 2 * m]
        forms, start = [y.T @ y, 2 * u.T @ y, u.T @ u], 2 * m
        self.terms, self.owners, self.reads = [], [], []
        for k, block in enumerate(self.perturbations):
            own = np.arange(start, start := start + block.shape[1])
            self.reads.append(own := np.append(own, own + count))
            for term in block.terms:
                form = rounded(term.form)
                if exists[own[form.any(axis=0) | form.any(axis=1)]].all():
                    forms.append(signals[own].T @ form @ signals[own])
                    self.terms.append(term)
                    self.owners.append(k)
        pairs = np.nonzero(np.any(forms, axis=0))
        self.coefficients = np.array(forms)[:, pairs[0], pairs[1]]
        offered = self.coefficients[SUPPLY:]
        #: Pairs of forms that are each other's negatives, as for a multiplier of either sign.
        self.opposites = SUPPLY + np.argwhere(
            np.triu((offered[:, None] == -offered).all(axis=2), 1)
        )
        self.rows, places = np.unique(pairs, return_inverse=True)
        self._left, self._right = places.reshape(2, -1)

    @cached_property
    def is_member_stable(self) -> bool:
        """Whether every state of the linear part decays, with no perturbation."""
        if any(getattr(block, "hidden_instability", None) for block in self.diagram.blocks):
            return False
        if self.measured:
            return self.count.is_stable
        return bool(self.part.stability)

    @cached_property
    def count(self) -> Count:
        """The Nyquist count of a linear part with a measured block."""
        assert self.measured is not None
        data = BlockDiagram.of(self.measured.data)
        return count_of_diagram(
            self.diagram.replaced(lambda b: data if b is self.measured else None)
        )

    def opened(self) -> "Inequality":
        """Return the inequality for every response that a measured block stands for."""
        return Inequality(*self._arguments, opened=True)

    def allows(self, multiplier: Multiplier, hard: bool) -> bool:
        """Return whether every term of a multiplier is one that the elements offer."""
        form, weight, sign, power, tau = multiplier
        if any(part.dtype.kind != "i" for part in (form, sign, power)):
            return False
        if not np.all(
            (form >= SUPPLY) & (weight >= 0) & (power != 0) & (tau >= self.discrete) & (tau > 0)
        ):
            return False
        terms = [self.terms[k - SUPPLY] for k in form]
        pairs = zip(terms, sign.tolist(), strict=True)
        return all(k in (0, *term.signs) and not (hard and term.soft) for term, k in pairs)

    def forms_of(self, signals: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """Return each W from the rows in use, and the sizes of the terms of its diagonal."""
        left, right = signals[:, self._left].conj(), signals[:, self._right]
        W = _combined(self.coefficients, left[..., None] * right[..., None, :])
        return W, np.abs(self.coefficients) @ np.abs(left * right)

    def signals(self, omega: FloatArray, shares: FloatArray, data: Any = None) -> ComplexArray:
        """Return the rows in use, at places in a `FactorRange` and with any measured `data`."""
        return self.part.at(self.rows, omega, data)

    def enclosed_signals(self, boxes: Boxes) -> list[TaylorModel]:
        """Return the rows in use on boxes; in a `FactorRange`, at both ends of their shares."""
        return [self.part.enclose(self.rows, boxes.low, boxes.high)]

    def enclosed_products(self, first: TaylorModel, second: TaylorModel) -> TaylorModel:
        """Return the products that the `coefficients` multiply, as a symmetric bilinear form."""

        def products(left: TaylorModel, right: TaylorModel) -> TaylorModel:
            left = left.take(*np.s_[:, self._left, :, None]).conjugate()
            return left.times(right.take(*np.s_[:, self._right, None]), np.multiply)

        if first is second:
            return products(first, first)
        return products(first, second).plus(products(second, first)).mapped(np.multiply, 0.5, 1)

    def enclosed_forms(self, products: TaylorModel, forms: IntArray) -> TaylorModel:
        """Return some of the W from those."""
        return products.mapped(_combined, self.coefficients[forms], len(self._left))


class FactorRange(Inequality):
    """The inequality of a loop with no input, for every gain of one signal between two values.

    Times the return difference for the change of that gain, the signals are affine in it. So the
    matrices are quadratic in it, and positive definite if their three Bernstein coefficients are.
    The return difference then has no zero on the boundary: the elements' linear members would have
    a motion there that violates their IQCs. So if the member is stable at one gain, it is at all.
    """

    is_range = True

    def __init__(self, first: Model, last: Model, change: Model, opened: bool = False) -> None:
        """`change` is the loop gain that the signal's change sees, at the first gain."""
        super().__init__(first, driven=False, opened=opened)
        self._systems, self.last = (first, last, change), Inequality(last, None, False, opened)
        self._change = Inequality(change, opened=opened).part

    def opened(self) -> "FactorRange":
        return FactorRange(*self._systems, opened=True)

    def signals(self, omega: FloatArray, shares: FloatArray, data: Any = None) -> ComplexArray:
        difference = 1 - self._change.at(np.zeros(1, np.intp), omega, data)[..., :1]
        first, last = (part.at(self.rows, omega, data) for part in (self.part, self.last.part))
        return first + shares[:, None, None] * (difference * last - first)

    def enclosed_signals(self, boxes: Boxes) -> list[TaylorModel]:
        low, high, *shares = boxes
        change = self._change.enclose(np.zeros(1, np.intp), low, high).take(*np.s_[..., :1])
        first, last = (part.enclose(self.rows, low, high) for part in (self.part, self.last.part))
        last = change.mapped(np.multiply, -1.0, 1).shifted(1.0).times(last, np.multiply)
        return [
            first.mapped(np.multiply, 1 - t, 1).plus(last.mapped(np.multiply, t, 1))
            for t in np.array(shares)[..., None, None]
        ]


def _combined(coefficients: FloatArray, products: Any) -> Any:
    count, pairs, size, _ = products.shape
    return (coefficients @ products.reshape(count, pairs, size * size)).reshape(
        count, -1, size, size
    )
