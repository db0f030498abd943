"""The frequency-domain inequality of a system: its supply rate exceeds its elements' IQCs.

The free signals are the input and the elements' perturbations. Each quadratic form of the signals
is then a matrix W at each frequency, and the inequality is
``a W_yy + 2 b W_uy + c W_uu - sum(multiplier * W) > 0``.
"""

from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, exact, identity, rounded
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.checker import equal
from control_sg.proof.models.block_diagram import BlockDiagram, connect
from control_sg.proof.models.elements import Perturbation
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.linear_part import (
    BlockWitness,
    LinearPart,
    OutsideBlock,
    WitnessFor,
)
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier


class Boxes(NamedTuple):
    """Intervals of frequency, as a `MatrixFraction` takes them, and of a `FactorRange`."""

    low: FloatArray
    high: FloatArray
    least: FloatArray
    most: FloatArray

    def take(self, index: Any) -> "Boxes":
        """Return some of them."""
        return Boxes(*(ends[index] for ends in self))


class FactorRange(NamedTuple):
    """The far end of a range of gains on one signal, and the loop gain that its change sees.

    Times the return difference for the change of that gain, the signals are affine in it. So the
    matrices are quadratic in it, and positive definite if their three Bernstein coefficients are.
    The return difference then has no zero on the boundary: the elements' linear members would have
    a motion there that violates their IQCs. So if the member is stable at one gain, it is at all.
    """

    last: LinearPart
    change: LinearPart


class Inequality:
    """The forms of a system's inequality, on the signals (y, u, those of the perturbations).

    With a `center` k the free input is ``u - y / k``, so that the linear part is the loop closed by
    ``1 / k``. With ``driven=False`` there is no input and no output. The `range_systems` are those
    of the two fields of a `FactorRange`.

    Attributes
    ----------
    size : int
        The number of inputs and outputs, once they are made equal.
    terms : list of Iqc
        Those of the elements whose rates exist. Form ``SUPPLY + i`` is that of term i.
    up_to : FactorRange or None
        Makes it the inequality for every gain of one signal between two values.
    proved : list of Candidate
        Those for which a `BoxSearch` has proved it.
    """

    up_to: FactorRange | None = None

    def __init__(
        self,
        system: Network,
        witness_for: WitnessFor,
        center: Fraction | None = None,
        driven: bool = True,
        range_systems: tuple[Network, Network] | None = None,
    ) -> None:
        self.system, self.center, self.discrete = system, center, bool(system.dt)
        self.range_systems, self._witness_for = range_systems, witness_for
        self.proved: list[Candidate] = []
        diagram = self._perturbed()
        self.perturbations = [b for b in diagram.blocks if isinstance(b, Perturbation)]
        self.size = m = max(diagram.shape) * driven
        (p, q), diagram = diagram.shape, diagram.opened(lambda b: isinstance(b, Perturbation))
        read, free = diagram.shape[0] - p, diagram.shape[1] - q
        y, s, u, d = np.split(identity(p + read + m + free), np.cumsum([p, read, m]))
        y = rational.dot(identity(m, p), y)
        u = u if center is None else u + y / exact(center).item()
        self.diagram = connect([diagram], np.vstack([rational.dot(identity(q, m), u), d, y, u, s]))
        self.part = LinearPart(self.diagram, self.discrete, witness_for)
        self._write_forms(2 * m + read)
        if range_systems is not None:
            last, change = range_systems
            self.up_to = FactorRange(self._part_of(last, False), self._part_of(change, True))

    def _part_of(self, system: Network, driven: bool) -> LinearPart:
        return Inequality(system, self._witness_for, driven=driven).part

    def _perturbed(self) -> BlockDiagram:
        return self.system.perturbed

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
        self.rows, places = np.unique(pairs, return_inverse=True)
        self._left, self._right = places.reshape(2, -1)

    @cached_property
    def is_member_stable(self) -> bool:
        """Whether every state of the linear part decays, with no perturbation."""
        return not self.system.hides_mode and self.part.is_stable

    @property
    def witnesses(self) -> tuple[BlockWitness, ...]:
        """Those of the rational blocks."""
        parts = self.part, *(self.up_to or ())
        return tuple(witness for part in parts for witness in part.witnesses.values())

    def has_proved(self, candidate: Candidate, hard: bool) -> bool:
        """Return whether a candidate that the elements allow has been proved at every frequency."""
        is_exact = not any(isinstance(block, OutsideBlock) for block in self.part.blocks)
        is_proved = any(equal(candidate, each) for each in reversed(self.proved))
        return is_exact and is_proved and self.allows(candidate.multiplier, hard)

    def has_proved_stability(self, multiplier: Multiplier) -> bool:
        """Return whether the record shows that every state of a system with no input decays."""
        if self.size or self.center is not None or not self.is_member_stable:
            return False
        if not self.perturbations:
            # A linear system needs no inequality, but then nothing is shown of a range.
            return self.up_to is None
        return self.has_proved(Candidate(np.zeros(SUPPLY), multiplier), True)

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
        is_pointwise = all(term.pointwise for term in terms) and not sign.any()
        if hard and not (is_pointwise or all(term.concave for term in terms)):
            return False
        if min(self.balance(multiplier), default=0) < 0:
            return False
        pairs = zip(terms, sign.tolist(), strict=True)
        return all(k in (0, *term.signs) and not (hard and term.soft) for term, k in pairs)

    @cached_property
    def balances(self) -> IntArray:
        """The `Iqc.balance` of each form, with a column for each reserve of each perturbation."""
        sizes = [max((len(t.balance) for t in b.terms), default=0) for b in self.perturbations]
        starts = np.cumsum([0, *sizes])
        balances = np.zeros((len(self.coefficients), starts[-1]), np.intp)
        for row, term, owner in zip(balances[SUPPLY:], self.terms, self.owners, strict=True):
            row[starts[owner] :][: len(term.balance)] = term.balance
        return balances

    def balance(self, multiplier: Multiplier) -> RationalArray:
        """Return the exact sum of the balances of a multiplier's terms."""
        terms = multiplier.take(self.balances[multiplier.form].any(axis=1))
        return exact(terms.weight) @ exact(self.balances[terms.form])

    def enclosed_signals(self, boxes: Boxes) -> list[TaylorModel]:
        """Return the rows in use on boxes; in a `FactorRange`, at both ends of their fractions."""
        low, high, *fractions = boxes
        first = self.part.enclose(self.rows, low, high)
        if self.up_to is None:
            return [first]
        change = self.up_to.change.enclose(np.zeros(1, np.intp), low, high).take(*np.s_[..., :1])
        difference = change.mapped(np.multiply, -1.0, 1).shifted(1.0)
        last = difference.times(self.up_to.last.enclose(self.rows, low, high), np.multiply)
        return [
            first.mapped(np.multiply, 1 - t, 1).plus(last.mapped(np.multiply, t, 1))
            for t in np.array(fractions)[..., None, None]
        ]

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
        return products.mapped(combined, self.coefficients[forms], len(self._left))


def combined(coefficients: FloatArray, products: Any) -> Any:
    """Return the matrices of some forms, from those of the products of two signals."""
    count, pairs, size, _ = products.shape
    return (coefficients @ products.reshape(count, pairs, size * size)).reshape(
        count, len(coefficients), size, size
    )
