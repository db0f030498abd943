"""Proves frequency-domain inequalities at every frequency, by branch and bound over boxes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_sg import progress
from control_sg.arrays import BoolArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import frobenius
from control_sg.bounds.frequency.interval_tree import FIRST_RANGE, LEAST_LENGTH, SHORTEST, to_infinity
from control_sg.bounds.multiplier.inequality import SUPPLY, Inequality
from control_sg.bounds.multiplier.linear_part import Boxes
from control_sg.bounds.multiplier.taylor_model import TaylorModel
from control_sg.bounds.multiplier.zames_falb import Multiplier
from control_sg.proof_constants import EPS

BRANCHES = 4
MAX_LEVELS = 40
MAX_ENTRIES = 3_000_000  # of the signals on all the boxes that are kept
CHUNK = 300_000  # about how many entries a work array has
#: After an inequality is refuted, this many more levels look for other places where it fails.
AFTERWARDS = 2


class Candidate(NamedTuple):
    """The (a, b, c) of a supply rate, and a multiplier."""

    supply: FloatArray
    multiplier: Multiplier

    def plus(self, other: "Candidate", factor: float = 1.0) -> "Candidate":
        """Return the sum with a multiple of another."""
        multiplier = self.multiplier.plus(other.multiplier.times(factor))
        return Candidate(self.supply + factor * other.supply, multiplier)

    def weights(self, count: int) -> FloatArray:
        """Return what multiplies each of so many forms, but for the filters."""
        form, weight, *_ = self.multiplier
        weights = -np.bincount(form, weight, count).astype(float)
        weights[:SUPPLY] = self.supply
        return weights


class BoxSearch:
    """Boxes that cover all frequencies and a range of factors, shared by the candidates."""

    def __init__(self, inequality: Inequality, factors: tuple[float, float] = (1.0, 1.0)) -> None:
        self.inequality, self.variables = inequality, 1 + (factors[0] < factors[1])
        sizes = np.abs(inequality.part.roots)
        first, last = np.clip([sizes[sizes > 0].min(initial=np.inf), sizes.max(initial=0)], *FIRST_RANGE)
        first, last = (first / 16, last * 16) if first <= last else (0.25, 4)
        cuts = np.geomspace(first, last, int(6 * np.log(last / first)) + 2)
        low, high = to_infinity(np.append(0, cuts))
        self._first = Boxes(low, high, *np.repeat(np.array(factors)[:, None], len(low), axis=1))
        self._start()

    def _start(self) -> None:
        self.boxes, self._children = self._first, np.full(len(self._first.low), -1)
        self._signals = self.inequality.enclosed_signals(self.boxes, self.variables)

    def prove(self, candidates: Sequence[Candidate]) -> tuple[BoolArray, FloatArray]:
        """Return which hold strictly everywhere, and (frequency, factor) where the others may not."""
        if self._signals.center.size > MAX_ENTRIES / 2:
            self._start()
        count = len(self._first.low)
        boxes, asked = np.divmod(np.arange(count * len(candidates)), len(candidates))
        levels_left, doubtful = np.full(len(candidates), MAX_LEVELS), [boxes[:0]]
        holds = np.ones(len(candidates), bool)
        while len(asked):
            lower, middle = self._bounds(candidates, asked, boxes)
            low, high = self.boxes.low[boxes], self.boxes.high[boxes]
            open_, refuted = ~(lower > 0), middle < 0
            stuck = open_ & ~(high - low > SHORTEST * np.abs(low) + LEAST_LENGTH)
            stuck |= open_ & (levels_left[asked] == 0)
            if self._signals.center.size > MAX_ENTRIES:
                stuck |= open_ & (self._children[boxes] < 0)
            holds[asked[refuted | stuck]] = False
            levels_left = np.where(holds, levels_left, np.minimum(levels_left, AFTERWARDS)) - 1
            doubtful.append(boxes[refuted])
            open_ &= ~refuted & ~stuck
            boxes = self._split(boxes[open_])
            order = np.argsort(boxes, kind="stable")
            asked, boxes = np.repeat(asked[open_], BRANCHES)[order], boxes[order]
            progress.advance()
        low, high, least, most = self.boxes.take(np.unique(np.concatenate(doubtful)))
        places = (low + high) / 2
        return holds, np.column_stack([np.where(low < 0, -1 / places, places), (least + most) / 2])

    def _bounds(
        self, candidates: Sequence[Candidate], asked: IntArray, boxes: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return `least_eigenvalue` for pairs of a candidate and a box, in the order of the boxes."""
        forms, pairs = self.inequality.coefficients.shape
        weights = np.array([candidate.weights(forms) for candidate in candidates])
        # A weight is a sum of positive floats, each of which rounds by EPS / 2.
        terms = forms + max(len(candidate.multiplier.form) for candidate in candidates)
        step = max(CHUNK // (max(forms, pairs) * self._signals.center.shape[-1] ** 2), 1)
        results = []
        for start in range(0, len(asked), step):
            own = asked[start : start + step]
            distinct, index = np.unique(boxes[start : start + step], return_inverse=True)
            W = self.inequality.enclosed_forms(self._signals.take(distinct))
            F = W.take(index).mapped(_weighted, weights[own], terms)
            for k in np.unique(own):
                if (multiplier := candidates[k].multiplier).sign.any():
                    these = np.flatnonzero(own == k)
                    filtered = self._filtered(multiplier, distinct[index[these]], W.take(index[these]))
                    F.center[these], F.slopes[:, these], F.radius[these] = F.take(these).plus(filtered)
            results.append(F.least_eigenvalue())
        lower, middle = map(np.concatenate, zip(*results, strict=True))
        return lower, middle

    def _filtered(self, multiplier: Multiplier, boxes: IntArray, W: TaylorModel) -> TaylorModel:
        """Return the sum of ``weight * sign * H * W``."""
        terms = multiplier.take(multiplier.sign != 0)
        H = terms.filters_on(self.boxes.low[boxes], self.boxes.high[boxes], self.inequality.discrete)
        H = H._replace(slopes=np.concatenate([H.slopes, 0 * H.slopes])[: self.variables])
        forms = np.unique(terms.form)
        weights = (terms.form[:, None] == forms) * (terms.weight * terms.sign)[:, None]
        whole = slice(None)
        M = H.mapped(lambda weights, H: H @ weights, weights, len(weights)).take(whole, whole, None, None)
        ones = np.ones((len(boxes), len(forms)))
        return M.times(W.take(whole, forms), np.multiply).mapped(_weighted, ones, len(forms))

    def _split(self, boxes: IntArray) -> IntArray:
        """Return the parts of each box, split in the variable that widens the signals more."""
        if len(new := np.unique(boxes[self._children[boxes] < 0])):
            low, high, least, most = self.boxes.take(new)
            by_factor = self._by_factor(self._signals.take(new))[:, None]
            parts = [*_cut(low, high, ~by_factor), *_cut(least, most, by_factor)]
            for row in np.flatnonzero((low < 0) & ~by_factor[:, 0]):
                start = -(1 - 2 * EPS) / low[row]
                parts[0][row], parts[1][row] = to_infinity(start * 2.0 ** np.arange(BRANCHES))
            added = Boxes(*map(np.ravel, parts))
            self._children[new] = len(self._children) + BRANCHES * np.arange(len(new))
            self._children = np.append(self._children, np.full(len(added.low), -1))
            self.boxes = Boxes(*map(np.concatenate, zip(self.boxes, added, strict=True)))
            step = CHUNK // self.inequality.part.size**2 + 1
            pieces = [self._signals] + [
                self.inequality.enclosed_signals(added.take(np.s_[k : k + step]), self.variables)
                for k in range(0, len(added.low), step)
            ]
            axes = zip(zip(*pieces, strict=True), (0, 1, 0), strict=True)
            self._signals = TaylorModel(*(np.concatenate(arrays, axis) for arrays, axis in axes))
        return (self._children[boxes, None] + np.arange(BRANCHES)).ravel()

    def _by_factor(self, signals: TaylorModel) -> BoolArray:
        if self.variables == 1:
            return np.zeros(len(signals.center), bool)
        radius = np.where(np.isfinite(signals.radius), signals.radius, signals.size)
        units = (signals.size + radius).max(axis=2, keepdims=True) + LEAST_LENGTH
        frequency, factor = frobenius(signals.slopes / units)
        return np.asarray((factor > frequency) & (factor**2 > frobenius(radius / units) / 30))


def _weighted(weights: FloatArray, W: np.ndarray) -> np.ndarray:
    return np.einsum("kf,kfij->kij", weights, W)


def _cut(low: FloatArray, high: FloatArray, chosen: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return the ends of equal parts of the chosen intervals, and of copies of the others."""
    low, high = low[:, None], high[:, None]
    cuts = np.minimum(low + (high - low) * np.linspace(0, 1, BRANCHES + 1), high)
    cuts[:, -1:] = high
    return np.where(chosen, cuts[:, :-1], low), np.where(chosen, cuts[:, 1:], high)
