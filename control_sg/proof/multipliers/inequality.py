"""The frequency-domain inequality of a system: its supply rate exceeds its elements' IQCs.

The free signals are the input and the elements' perturbations. Each quadratic form of the signals
is then a matrix W at each frequency, and the inequality is
``a W_yy + 2 b W_uy + c W_uu - sum(multiplier * W) > 0``.

The errors of uncertain elements are free signals too, and `Scalings` takes their constraints off.
The inequality then holds for every member. It also keeps the poles of the linear part off the
stability boundary, as a motion there would meet all the constraints with no input. The members are
joined to the nominal one through responses that meet those constraints, so if that is stable, all
of them are.
"""

from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, exact, identity, rounded
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.checker import equal
from control_sg.proof.models.block_diagram import BlockDiagram, connect, in_series
from control_sg.proof.models.elements import Perturbation
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio
from control_sg.proof.models.uncertain import (
    DelayElement,
    GainElement,
    UnknownResponse,
    is_uncertain,
)
from control_sg.proof.multipliers.linear_part import (
    BlockWitness,
    LinearPart,
    OutsideBlock,
    WitnessFor,
    continuous_signals,
)
from control_sg.proof.multipliers.scalings import Scalings, Unknown
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier

SHARP = 2.0  # an error that returns with a greater gain than this is near a resonance


class Boxes(NamedTuple):
    """Intervals of frequency, as a `MatrixFraction` takes them."""

    low: FloatArray
    high: FloatArray

    def take(self, index: Any) -> "Boxes":
        """Return some of them."""
        return Boxes(self.low[index], self.high[index])


class Inequality:
    """The forms of a system's inequality, on the signals (y, u, those of the perturbations).

    With a `center` k the free input is ``u - y / k``, so that the linear part is the loop closed by
    ``1 / k``. With ``driven=False`` there is no input and no output.

    Attributes
    ----------
    size : int
        The number of inputs and outputs, once they are made equal.
    terms : list of Iqc
        Those of the elements whose rates exist. Form ``SUPPLY + i`` is that of term i.
    family : BlockDiagram
        The linear part with its uncertain elements, from the free signals to those signals.
    unknowns : list of Unknown
        Each response once, with its places.
    scalings : Scalings or None
        Their multipliers.
    proved : list of Candidate
        Those for which a `BoxSearch` has proved it.
    """

    def __init__(
        self,
        system: Network,
        witness_for: WitnessFor,
        center: Fraction | None = None,
        driven: bool = True,
    ) -> None:
        self.system, self.center, self.discrete = system, center, bool(system.dt)
        self.proved: list[Candidate] = []
        diagram = system.perturbed
        self.perturbations = [b for b in diagram.blocks if isinstance(b, Perturbation)]
        self.size = m = max(diagram.shape) * driven
        (p, q), diagram = diagram.shape, diagram.opened(lambda b: isinstance(b, Perturbation))
        read, free = diagram.shape[0] - p, diagram.shape[1] - q
        y, s, u, d = np.split(identity(p + read + m + free), np.cumsum([p, read, m]))
        y = rational.dot(identity(m, p), y)
        u = u if center is None else u + y / exact(center).item()
        self.family = connect([diagram], np.vstack([rational.dot(identity(q, m), u), d, y, u, s]))
        self._smoothed: list[UnknownResponse] = []
        diagram = self.family.replaced(self._opened)
        blocks = [block for block in diagram.blocks if isinstance(block, UnknownResponse)]
        if self.perturbations and any(map(is_uncertain, self.family.blocks)) and not self.discrete:
            diagram = self._with_lags(diagram)
        diagram = diagram.opened(lambda block: isinstance(block, UnknownResponse))
        # The errors are the last inputs, and become the last outputs too.
        errors = identity(diagram.wiring.shape[1])[
            len(diagram.wiring.T) - sum(b.shape[0] for b in blocks) :
        ]
        self.diagram = BlockDiagram(diagram.blocks, np.vstack([diagram.wiring, errors]))
        self.part = LinearPart(self.diagram, self.discrete, witness_for)
        self._write_forms(self.diagram.shape[0], self._read_unknowns(blocks))

    def _opened(self, block: Any) -> BlockDiagram | None:
        """Return what stands for a block of the family, if it has an `UnknownResponse`."""
        return block.opened(self.system.dt) if is_uncertain(block) else None

    def _with_lags(self, diagram: BlockDiagram) -> BlockDiagram:
        """Let an uncertain element whose input has a rate pass one on, as each member does.

        Its error is then a lag's response to the free signal, and it reads its input through the
        inverse of that lag. The two cancel, as the response commutes with them.
        """
        unknown = np.array([isinstance(b, UnknownResponse) for b in diagram.blocks])
        reads = np.cumsum([0, *(block.shape[1] for block in diagram.blocks)])
        has_rate = continuous_signals(diagram)
        self._smoothed = [
            diagram.blocks[k]
            for k in np.flatnonzero(unknown)
            if is_uncertain(diagram.blocks[k].source) and has_rate[reads[k] : reads[k + 1]].all()
        ]
        lag = TransferMatrix(((ratio([1], [1, self._lag_time]),),), False)
        after = BlockDiagram.of(LinearBlock(lag, "a lag", 0))
        return diagram.replaced(
            lambda block: (
                in_series(after.repeated(block.shape[0]), BlockDiagram.of(block))
                if block in self._smoothed
                else None
            )
        )

    @cached_property
    def _lag_time(self) -> float:
        """Any would do. It is a power of two near the time constant of the fastest block."""
        rational = (block for block in self.family.blocks if isinstance(block, LinearBlock))
        fastest = max((np.abs(b.realisation.poles).max(initial=0) for b in rational), default=0)
        return float(np.ldexp(1.0, -np.frexp(fastest)[1]))

    def _read_unknowns(self, blocks: list[UnknownResponse]) -> FloatArray:
        """Group the blocks by their response; return their signals from all signals and rates."""
        count, first = self.diagram.shape[0], self.family.shape[0]
        errors, reads = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T
        places: dict[UnknownResponse, list[IntArray]] = {}
        reading = np.eye(count - first, 2 * count, first)
        for k, block in enumerate(blocks):
            v, e = np.arange(reads[k], reads[k + 1]), np.arange(errors[k], errors[k + 1])
            same = next((each for each in places if each.is_same(block)), block)
            places.setdefault(same, []).append(np.append(v, reads[-1] + e))
            if block in self._smoothed:
                reading[v, count + first + v] = self._lag_time
        self.unknowns = [Unknown(block, np.array(own)) for block, own in places.items()]
        self.scalings = Scalings(self.unknowns) if blocks else None
        return reading

    def _write_forms(self, count: int, reading: FloatArray) -> None:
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
        # One product is kept in any case, so that a sum of no terms has the right size.
        is_used = np.any(forms, axis=0)
        is_used[:1, :1] |= not is_used.any()
        pairs = np.nonzero(is_used)
        self.coefficients = np.array(forms)[:, pairs[0], pairs[1]]
        self.rows = np.union1d(pairs, np.flatnonzero(reading.any(axis=0)))
        self._left, self._right = np.searchsorted(self.rows, pairs)
        self._reading = reading[:, self.rows]

    @property
    def has_free_signals(self) -> bool:
        """Whether there is an element, so that the stability of the nominal member is not all."""
        return bool(self.perturbations or self.unknowns)

    @cached_property
    def is_member_stable(self) -> bool:
        """Whether every state of the linear part decays, with no perturbation and no error."""
        return not self.system.hides_mode and self.part.is_stable

    @property
    def witnesses(self) -> tuple[BlockWitness, ...]:
        """Those of the rational blocks."""
        return tuple(self.part.witnesses.values())

    def has_proved(self, candidate: Candidate, hard: bool) -> bool:
        """Return whether a candidate that the elements allow has been proved at every frequency."""
        is_exact = not any(isinstance(block, OutsideBlock) for block in self.part.blocks)
        is_proved = any(equal(candidate, each) for each in reversed(self.proved))
        return is_exact and is_proved and self.allows(candidate.multiplier, hard)

    def has_proved_stability(self, multiplier: Multiplier) -> bool:
        """Return whether the record shows that every state of a system with no input decays."""
        if self.size or self.center is not None or not self.is_member_stable:
            return False
        candidate = Candidate(np.zeros(SUPPLY), multiplier)
        return not self.has_free_signals or self.has_proved(candidate, True)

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

    def enclosed_signals(self, boxes: Boxes) -> TaylorModel:
        """Return the rows in use on boxes, in any coordinates of the free signals."""
        signals = self.part.enclose(self.rows, *boxes)
        if not self.unknowns:
            return signals
        feedback = self._damping(signals.center) * ~np.signbit(boxes.low)[:, None, None]
        if len(sharp := np.flatnonzero(feedback.any(axis=(1, 2)))):
            signals.put(sharp, self.part.enclose(self.rows, *boxes.take(sharp), feedback[sharp]))
        return signals

    def _damping(self, signals: ComplexArray) -> ComplexArray:
        """Return a feedback from what each uncertain gain or delay reads to its error.

        Near a resonance of the nominal member the signals are large, and cancel in the inequality.
        The feedback moves that resonance away. Any matrix would be valid.
        """
        first, known = self.family.shape
        reads = self._reading.shape[0] - (signals.shape[-1] - known)
        feedback = np.zeros((len(signals), signals.shape[-1], self.part.size), complex)
        for block, places in self.unknowns:
            for v, e in (
                places[:, -2:] if isinstance(block.source, GainElement | DelayElement) else ()
            ):
                column = known + e - reads
                loop = signals[..., column] @ self._reading[v]
                plain = signals[:, np.searchsorted(self.rows, first + v), column]
                gain = np.where(np.abs(loop) > SHARP, -np.abs(loop) / plain, 0)
                feedback[:, column] = np.nan_to_num(gain)[:, None] * self.part.C[first + v]
        return feedback

    def enclosed_products(self, signals: TaylorModel) -> TaylorModel:
        """Return the products of two of those rows that the `coefficients` multiply."""
        left = signals.take(*np.s_[:, self._left, :, None]).conjugate()
        return left.times(signals.take(*np.s_[:, self._right, None]), np.multiply)

    def signals_of_unknowns(self, signals: TaylorModel) -> TaylorModel:
        """Return from those rows what the unknown responses read, and then their errors."""
        return signals.mapped(np.matmul, self._reading, 2)

    def enclosed_forms(self, products: TaylorModel, forms: IntArray) -> TaylorModel:
        """Return some of the W from those."""
        return products.mapped(combined, self.coefficients[forms], len(self._left))


def combined(coefficients: FloatArray, products: Any) -> Any:
    """Return the matrices of some forms, from those of the products of two signals."""
    count, pairs, size, _ = products.shape
    return (coefficients @ products.reshape(count, pairs, size * size)).reshape(
        count, len(coefficients), size, size
    )
