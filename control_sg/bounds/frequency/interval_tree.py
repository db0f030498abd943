"""The frequency axis as a tree of stretches, each with an enclosure of the response on it."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from control_sg.arrays import EPS, BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import (
    Chords,
    divide,
    inverse,
    matmul,
    norm_bound,
    rounding,
)
from control_sg.bounds.frequency.fraction import Chart, Expansion, middle_and_half
from control_sg.bounds.frequency.support_function import extremes

Band = tuple[float, float]
WHOLE_AXIS: Band = (0.0, np.inf)
# The phase w T is off by EPS / 2 of itself for the product, and as much for a delay that was itself
# rounded. Each unit of phase gets four times their sum, and the sines, cosines and products, which
# take fewer than 16 roundings, get as much as four units.
PHASE_ERROR, TURN_UNITS = 4 * EPS, 4
# This only tunes.
MOST_ENTRIES = 200_000


class Curve:
    """Stretches of one chart, made as they are needed and shared by all questions.

    Each array has one row for each stretch; the first `roots` cover the band.

    Attributes
    ----------
    pair, response : Chords
        Enclose ``[N; M]`` and H.
    value : complex array
        H in the middle, and `witnesses`, some points of its graph.
    box : (K, 4) array
        Bounds on the least and greatest ``|z|`` and ``Re z`` in the graph.
    flat, straight : bool arrays
        Whether rounding, and not its length, limits the enclosure of the pair, and of H.
    landmarks : complex array
        H at the `marks`: the two ends of the band, its resonances, and a coarse grid. `seeds` are
        some points of their graphs.
    """

    def __init__(self, chart: Chart, delay: float = 0.0, band: Band = WHOLE_AXIS) -> None:
        self.chart, self.delay, self.band = chart, delay, band
        self.fan = 8 if chart.size == 1 and len(chart.roots) < 40 else 4
        self._columns: list[np.ndarray] = []
        self._count = 0
        low, high = self._first_stretches()
        self.roots = self.add(low, high)
        peaks = chart.roots.imag[chart.roots.imag > 3 * np.abs(chart.roots.real)]
        ends = [-0.0 if end == np.inf else end for end in band]
        self.marks = np.concatenate([ends, peaks[(band[0] < peaks) & (peaks < band[1])], low[1:-1]])
        self.marked = self.chart.expand(self.marks, self.marks)
        self.landmarks = self._quotient(self.marked.value, self.marks)
        if delay and band[1] == np.inf:
            # The delay turns the response at infinity through every angle.
            turns = np.exp(1j * np.linspace(0, np.pi, 2 if chart.size == 1 else 65))[1:]
            self.landmarks = np.concatenate(
                [self.landmarks, turns[:, None, None] * self.landmarks[1]]
            )
        self.seeds = extremes(self.landmarks)[0].ravel()

    def at(self, places: FloatArray) -> ComplexArray:
        """Return H at frequencies, or at ``-1 / frequency``."""
        return self._quotient(self.chart.expand(places, places).value, places)

    def children(self, stretches: IntArray) -> IntArray:
        """Return the `fan` parts of each stretch, in order."""
        new = np.unique(stretches[self._first_child[stretches] < 0])
        if new.size:
            low, high = self.low[new, None], self.high[new, None]
            cuts = np.minimum(low + (high - low) * np.linspace(0, 1, self.fan + 1), high)
            cuts[:, -1:] = high
            lows, highs = cuts[:, :-1].copy(), cuts[:, 1:].copy()
            for row in np.flatnonzero(low < 0):
                start = -(1 - 2 * EPS) / low[row, 0]
                lows[row], highs[row] = _to_infinity(start * 2.0 ** np.arange(self.fan))
            added = self.add(lows.ravel(), highs.ravel())
            self._first_child[new] = added[:: self.fan]
        return (self._first_child[stretches, None] + np.arange(self.fan)).ravel()

    def resolve(self, is_wide: Callable[[IntArray], BoolArray], most: int) -> IntArray:
        """Return stretches that cover the band in order, split while wide, up to about `most`."""
        done: list[IntArray] = []
        stretches = self.roots
        for _ in range(14):
            wide = is_wide(stretches) & ~self.flat[stretches] & self.can_split(stretches)
            if not 0 < self.fan * wide.sum() <= most - sum(map(len, done)):
                break
            done.append(stretches[~wide])
            stretches = self.children(stretches[wide])
        leaves = np.concatenate([*done, stretches])
        return leaves[np.argsort(self.in_order(leaves))]

    def prune(self) -> None:
        """Forget all but the first stretches, if there are so many that memory matters."""
        if self._count * self.chart.size**2 > MOST_ENTRIES:
            self._count = len(self.roots)
            self._columns = [column[: self._count].copy() for column in self._columns]
            self._append([column[:0] for column in self._columns])
            self._first_child[:] = -1

    def can_split(self, stretches: IntArray) -> BoolArray:
        """Return whether the parts of a stretch would still be distinct, and finite."""
        low, high = self.low[stretches], self.high[stretches]
        return high - low > 1e3 * EPS * np.abs(low) + 1e-100

    def in_order(self, stretches: IntArray) -> FloatArray:
        """Return a key that sorts stretches by frequency."""
        return np.where(self.low[stretches] < 0, np.inf, self.low[stretches])

    def _first_stretches(self) -> tuple[FloatArray, FloatArray]:
        low, high = self.band
        if low == high:
            return (np.array([-0.0 if low == np.inf else low]),) * 2
        sizes = np.abs(self.chart.roots)
        sizes = np.append(sizes[sizes > 0], [1 / self.delay] if self.delay else [])
        first, last = np.clip([sizes.min(), sizes.max()] if sizes.size else [1, 1], 1e-90, 1e90)
        first, last = min(first, high) / 4, max(last, low) * 4
        cuts = np.geomspace(first, last, int(2.9 * np.log(last / first)) + 2)
        cuts = np.concatenate([[low], cuts[(low < cuts) & (cuts < high)]])
        return _to_infinity(cuts) if high == np.inf else (cuts, np.append(cuts[1:], high))

    def add(self, low: FloatArray, high: FloatArray) -> IntArray:
        """Enclose the response on new stretches, and return their rows."""
        expansion = self.chart.expand(low, high)
        pair = _chords(expansion)
        value = self._quotient(expansion.value, (low + high) / 2)
        response, bent = self._response(pair)
        witnesses, ranges = extremes(value)
        # The gain does not depend on the delay, so its bounds come from the response without it.
        widths = [
            _width(response, self._quotient(expansion.value, 0 * low) if self.delay else value)
        ]
        if self.delay:
            expansion = _delayed(expansion, low, high, self.delay)
            pair = _chords(expansion)
            response, bent = self._response(pair)
        widths.append(_width(response, value) if self.delay else widths[0])
        box = ranges + np.column_stack([-widths[0], widths[0], -widths[1], widths[1]])
        box = np.where(np.isnan(box), [0, np.inf, -np.inf, np.inf], box)
        box[:, 0] = np.maximum(box[:, 0], 0)
        box[:, 2:] = np.clip(box[:, 2:], -box[:, 1:2], box[:, 1:2])
        flat = np.all(4 * expansion.bend <= expansion.noise, axis=(1, 2))
        flat &= np.isfinite(expansion.noise).all(axis=(1, 2))
        if self.delay:
            # Where a steady matrix only turns, the ring that holds its gains must do.
            turning = np.signbit(low) | (self.delay * (high - low) > 8 * np.pi)
            flat |= turning & (100 * widths[0] < ranges[:, 1] - ranges[:, 0])
        no_child = np.full(len(low), -1)
        return self._append(
            [
                low,
                high,
                no_child,
                value,
                witnesses,
                box,
                flat,
                flat & ~bent,
                *pair,
                *response,
            ]
        )

    def _append(self, rows: list[np.ndarray]) -> IntArray:
        start, self._count = self._count, self._count + len(rows[0])
        if not self._columns:
            self._columns = [row[:0] for row in rows]
        if self._count > len(self._columns[0]):
            room = 2 * self._count - start
            self._columns = [
                np.concatenate([old[:start], np.empty((room, *old.shape[1:]), old.dtype)])
                for old in self._columns
            ]
        for column, row in zip(self._columns, rows, strict=True):
            column[start : self._count] = row
        filled = [column[: self._count] for column in self._columns]
        self.low, self.high, self._first_child, self.value, self.witnesses = filled[:5]
        self.box, self.flat, self.straight = filled[5:8]
        self.pair, self.response = Chords(*filled[8:11]), Chords(*filled[11:])
        return np.arange(start, self._count)

    def _response(self, pair: Chords) -> tuple[Chords, BoolArray]:
        N, M = pair.halves()
        return (N, np.zeros(len(N.center), bool)) if self.chart.plain else divide(N, M)

    def _quotient(self, pairs: ComplexArray, places: FloatArray) -> ComplexArray:
        N, M = pairs[:, : self.chart.size], pairs[:, self.chart.size :]
        H = N if self.chart.plain else matmul(N, inverse(M))
        if not self.delay:
            return H
        frequencies = np.where(places < 0, -1 / places, places)
        return H * np.exp(-1j * self.delay * frequencies)[:, None, None]


def _to_infinity(cuts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the stretches between some cuts, and one that covers the rest of the axis."""
    # The reciprocal is rounded outward, so that no frequency is left between the last two.
    return np.append(cuts[:-1], -(1 + 2 * EPS) / cuts[-1]), np.append(cuts[1:], -0.0)


def _chords(expansion: Expansion) -> Chords:
    _, center, slope, bend, noise = expansion
    return Chords(center, slope, bend + noise + rounding(center, slope))


def _width(chords: Chords, value: ComplexArray) -> FloatArray:
    """Return a bound on the distance from `value`, with room for the rounding of its extremes."""
    # The radius holds `rounding`, so two more cover the error of singular values and eigenvalues.
    return norm_bound(np.abs(chords.center - value) + np.abs(chords.slope) + 3 * chords.radius)


def _delayed(expansion: Expansion, low: FloatArray, high: FloatArray, delay: float) -> Expansion:
    """Multiply N by ``exp(-jw delay)``, of which only the size is known if it turns far."""
    middle, half = middle_and_half(low, high)
    phase, turn = (delay * part[:, None, None] for part in (middle, half))
    short = (turn < 1) & ~np.signbit(low)[:, None, None]
    rotation = np.where(short, np.exp(-1j * phase), 0)
    mean, rate = rotation * (1 + np.cos(turn)) / 2, -1j * rotation * np.sin(turn)
    # For |t| <= 1, cos(t x) is within x^2 / 4 of its mean, and sin(t x) within x^3 / 6 of t sin x.
    off = np.where(short, turn**2 / 4 + turn**3 / 6, 1)

    _, center, slope, bend, noise = delayed = deepcopy(expansion)
    N = np.s_[:, : center.shape[-1]]
    size = np.abs(center[N]) + np.abs(slope[N])
    bend[N] += np.abs(slope[N] * rate) + size * off
    noise[N] += size * PHASE_ERROR * (TURN_UNITS + np.where(short, phase, 0))
    center[N], slope[N] = center[N] * mean, slope[N] * mean + center[N] * rate
    return delayed
