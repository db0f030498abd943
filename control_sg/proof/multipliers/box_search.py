"""Proves frequency-domain inequalities at every frequency, by branch and bound over boxes."""

from collections.abc import Sequence
from copy import deepcopy
from itertools import compress
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import EPS, BoolArray, FloatArray, IntArray
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.checker import advance, subdivide
from control_sg.proof.frequency.interval_tree import (
    FIRST_RANGE,
    LEAST_LENGTH,
    SHORTEST,
    to_infinity,
)
from control_sg.proof.models.uncertain import is_uncertain
from control_sg.proof.multipliers.inequality import Boxes, Inequality
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier

BRANCHES = 8
MAX_LEVELS = 40
#: The most boxes that are kept, with more for each pole and zero; and the entries of their signals.
MAX_BOXES, BOXES_PER_POLE, MAX_ENTRIES = 60_000, 400, 5_000_000
CHUNK = 300_000  # about how many entries a work array has
#: After an inequality is refuted, this many more levels look for other places where it fails.
AFTERWARDS = 2
MAX_PLACES = 400
FAR = 1e30  # times the last cut: where the box starts that tests the limit of high frequency
#: With more open boxes than `CROWD`, about `PROBES` of them are tried at a single frequency.
CROWD, PROBES = 200, 40
NO_GAPS = np.empty((0, 2))


class BoxSearch:
    """Boxes that cover all frequencies; the candidates share them.

    With `gaps`, those intervals of frequency are left out, and nothing is recorded as proved.
    """

    #: The frequencies at which a candidate was last left neither proved nor refuted.
    unsettled: FloatArray = np.empty(0)

    def __init__(self, inequality: Inequality, gaps: FloatArray = NO_GAPS) -> None:
        self.inequality, self.gaps, sizes = inequality, gaps, np.abs(inequality.part.roots)
        first, last = np.clip(
            [sizes[sizes > 0].min(initial=np.inf), sizes.max(initial=0)], *FIRST_RANGE
        )
        first, last = (first / 16, last * 16) if first <= last else (0.25, 4)
        cuts = np.geomspace(first, last, int(6 * np.log(last / first)) + 2)
        low, high = to_infinity(np.union1d(np.append(0, cuts), gaps))
        is_kept = ~((gaps[:, :1] <= low) & (low < gaps[:, 1:])).any(axis=0)
        low, high = low[is_kept], high[is_kept]
        self._first = Boxes(low, high)
        self._start()
        # A range can be cut by the caller, which is cheaper than a long search.
        is_range = any(map(is_uncertain, inequality.family.blocks)) and not inequality.size
        most = (MAX_BOXES + BOXES_PER_POLE * len(sizes)) // (2 if is_range else 1)
        self._room = min(most, MAX_ENTRIES // self._signals.center[0].size)

    def _start(self) -> None:
        self.boxes, self._children = self._first, np.full(len(self._first.low), -1)
        self._signals = self.inequality.enclosed_signals(self.boxes)
        # One more box tells at once whether the last can ever be closed. A delay may prevent it.
        last = self._first.take(np.s_[-1:])
        self._append(last._replace(low=last.low / FAR))

    def prove(self, candidates: Sequence[Candidate]) -> tuple[BoolArray, FloatArray]:
        """Return which hold strictly everywhere, and frequencies at which the others do not."""
        if len(self._children) > self._room / 2:
            self._start()
        boxes, asked = np.divmod(np.arange(len(self._first.low) * len(candidates)), len(candidates))
        far = np.full(len(candidates), len(self._first.low))
        holds = self._bounds(candidates, np.arange(len(candidates)), far)[0] > 0
        levels_left, places = np.where(holds, MAX_LEVELS, AFTERWARDS), [np.empty(0)]

        def examine(pairs: tuple[IntArray, IntArray], may_split: bool) -> Any:
            asked, boxes = pairs
            lower, middle = self._bounds(candidates, asked, boxes)
            low, high = self.boxes.take(boxes)
            open_, refuted = ~(lower > 0), middle < 0
            stuck = (
                ~(high - low > SHORTEST * np.abs(low) + LEAST_LENGTH)
                | (levels_left[asked] <= 0)
                | (not may_split)
            )
            if len(self._children) > self._room:
                stuck |= self._children[boxes] < 0
            holds[asked[open_ & (refuted | stuck)]] = False
            levels_left[:] = np.where(holds, levels_left, np.minimum(levels_left, AFTERWARDS)) - 1
            omega = np.where(low < 0, -2 / (low + high), (low + high) / 2)
            places.append(omega[refuted])
            self.unsettled = omega[open_ & stuck] if (open_ & stuck).any() else self.unsettled
            open_ &= ~refuted & ~stuck
            if (count := int(open_.sum())) > CROWD:
                probed = np.flatnonzero(open_ & (low > 0))[:: count // PROBES]
                hopeless = self._lost_in_rounding(candidates, asked[probed], boxes[probed])
                holds[hopeless] = False
                open_ &= ~np.isin(asked, hopeless)
            boxes = self._split(boxes[open_])
            order = np.argsort(boxes, kind="stable")
            return (np.repeat(asked[open_], BRANCHES)[order], boxes[order]) if len(boxes) else None

        subdivide((asked, boxes), examine, MAX_LEVELS)
        if not len(self.gaps):
            self.inequality.proved += deepcopy(list(compress(candidates, holds)))
        found = np.unique(np.concatenate(places))
        return holds, found[:: len(found) // MAX_PLACES + 1]

    def _lost_in_rounding(
        self, candidates: Sequence[Candidate], asked: IntArray, boxes: IntArray
    ) -> IntArray:
        """Return the candidates that rounding leaves open at the lower end of their boxes."""
        if not len(boxes):
            return asked
        points = self.boxes.take(boxes)._replace(high=self.boxes.low[boxes])
        self._append(points)
        added = len(self._children) - len(boxes) + np.arange(len(boxes))
        lower, upper = self._bounds(candidates, asked, added)
        return asked[(lower <= 0) & (upper >= 0)]

    def _bounds(
        self, candidates: Sequence[Candidate], asked: IntArray, boxes: IntArray
    ) -> FloatArray:
        """Return `least_eigenvalue` for pairs of a candidate and a box, sorted by box."""
        forms, pairs = (coefficients := self.inequality.coefficients).shape
        weights = np.array([candidate.weights(forms) for candidate in candidates])
        # The forms are added up first, as their errors cancel where they do.
        total, sizes = weights @ coefficients, np.abs(weights) @ np.abs(coefficients)
        # A weight is a sum of positive floats, each of which rounds by EPS / 2.
        terms = forms + max(len(candidate.multiplier.form) for candidate in candidates)
        scalings = self.inequality.scalings
        matrices = pairs + (len(scalings.forms) if scalings else 0)
        step = max(CHUNK // (matrices * self._signals.center.shape[-1] ** 2), 1)
        bounds = []
        for part in (np.s_[start : start + step] for start in range(0, len(asked), step)):
            own, (distinct, index) = asked[part], np.unique(boxes[part], return_inverse=True)
            signals = self._signals.take(distinct)
            W = self.inequality.enclosed_products(signals).take(index)
            F = W.summed(total[own], sizes[own], terms)
            for k in np.unique(own):
                if (multiplier := candidates[k].multiplier).sign.any():
                    these = np.flatnonzero(own == k)
                    filtered = self._filtered(multiplier, boxes[part][these], W.take(these))
                    F.put(these, F.take(these).plus(filtered))
            if scalings:
                F = scalings.subtracted(F, self.inequality.signals_of_unknowns(signals).take(index))
            bounds.append(F.least_eigenvalue())
            advance()
        return np.concatenate(bounds, axis=1)

    def _filtered(
        self, multiplier: Multiplier, boxes: IntArray, products: TaylorModel
    ) -> TaylorModel:
        """Return the sum of ``weight * sign * H * W``."""
        terms = multiplier.take(multiplier.sign != 0)
        H = terms.filters_on(
            self.boxes.low[boxes], self.boxes.high[boxes], self.inequality.discrete
        )
        forms = np.unique(terms.form)
        weights = (terms.form[:, None] == forms) * (terms.weight * terms.sign)[:, None]
        M = H.mapped(lambda weights, H: H @ weights, weights, len(weights)).take(
            *np.s_[..., None, None]
        )
        ones = np.ones((len(boxes), len(forms)))
        W = self.inequality.enclosed_forms(products, forms)
        return M.times(W, np.multiply).summed(ones, ones, 0)

    def _split(self, boxes: IntArray) -> IntArray:
        """Return the parts of each box."""
        if len(new := np.unique(boxes[self._children[boxes] < 0])):
            low, high = (ends[:, None] for ends in self.boxes.take(new))
            cuts = np.minimum(low + (high - low) * np.linspace(0, 1, BRANCHES + 1), high)
            cuts[:, -1:] = high
            starts, ends = cuts[:, :-1].copy(), cuts[:, 1:].copy()
            for row in np.flatnonzero(low < 0):
                start = -(1 - 2 * EPS) / low[row, 0]
                starts[row], ends[row] = to_infinity(start * 2.0 ** np.arange(BRANCHES))
            self._children[new] = len(self._children) + BRANCHES * np.arange(len(new))
            self._append(Boxes(starts.ravel(), ends.ravel()))
        return (self._children[boxes, None] + np.arange(BRANCHES)).ravel()

    def _append(self, added: Boxes) -> None:
        self._children = np.append(self._children, np.full(len(added.low), -1))
        self.boxes = Boxes(*map(np.concatenate, zip(self.boxes, added, strict=True)))
        step = CHUNK // self.inequality.part.size**2 + 1
        pieces = (
            self.inequality.enclosed_signals(added.take(np.s_[k : k + step]))
            for k in range(0, len(added.low), step)
        )
        self._signals = TaylorModel(*map(np.concatenate, zip(self._signals, *pieces, strict=True)))
