"""The frequency axis as a tree of intervals, each with an enclosure of the response on it."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import (
    AffineEnclosure,
    divide,
    inverse,
    matmul,
    norm_bound,
    rounding,
)
from control_sg.bounds.frequency.fraction import Expansion, MatrixFraction, middle_and_half
from control_sg.bounds.frequency.support_function import extremes
from control_sg.proof_constants import EPS, PHASE_ERROR, TURN_UNITS

Band = tuple[float, float]
WHOLE_AXIS: Band = (0.0, np.inf)
MAX_ENTRIES = 200_000
SHORTEST = 1e3 * EPS  # an interval this short, as a share of its frequency, is not split
LEAST_LENGTH = 1e-100  # nor one this short
FIRST_RANGE = 1e-90, 1e90  # the frequencies that the first intervals resolve


class IntervalTree:
    """Intervals of one matrix fraction, made as they are needed and shared by all queries.

    Each array has one row for each interval; those in `top_level` cover the band.

    Attributes
    ----------
    pair, response : AffineEnclosure
        Enclose ``[N; M]`` and H.
    value : complex array
        H in the middle, and `extreme_points`, some points of its graph.
    box : (K, 4) array
        Bounds on the least and greatest ``|z|`` and ``Re z`` in the graph.
    pair_at_noise, response_at_noise : bool arrays
        Whether rounding, and not its length, limits the enclosure of the pair, and of H.
    sample_values : complex array
        H at the `sample_places`: the two ends of the band, its resonances, and a coarse grid.
        `sample_points` are some points of their graphs.
    """

    def __init__(
        self, fraction: MatrixFraction, delay: float = 0.0, band: Band = WHOLE_AXIS
    ) -> None:
        self.fraction, self.delay, self.band = fraction, delay, band
        self.branching = 8 if fraction.size == 1 and len(fraction.roots) < 40 else 4
        self._columns: list[np.ndarray] = []
        self._count = 0
        low, high = self._first_intervals()
        self.top_level = self.add(low, high)
        peaks = fraction.roots.imag[fraction.roots.imag > 3 * np.abs(fraction.roots.real)]
        ends = [-0.0 if end == np.inf else end for end in band]
        self.sample_places = np.concatenate(
            [ends, peaks[(band[0] < peaks) & (peaks < band[1])], low[1:-1]]
        )
        self.sampled = self.fraction.expand(self.sample_places, self.sample_places)
        self.sample_values = self._quotient(self.sampled.value, self.sample_places)
        if delay and band[1] == np.inf:
            # The delay turns the response at infinity through every angle.
            turns = np.exp(1j * np.linspace(0, np.pi, 2 if fraction.size == 1 else 65))[1:]
            self.sample_values = np.concatenate(
                [self.sample_values, turns[:, None, None] * self.sample_values[1]]
            )
        self.sample_points = extremes(self.sample_values)[0].ravel()

    def at(self, places: FloatArray) -> ComplexArray:
        """Return H at frequencies, or at ``-1 / frequency``."""
        return self._quotient(self.fraction.expand(places, places).value, places)

    def children(self, intervals: IntArray) -> IntArray:
        """Return the `branching` parts of each interval, in order."""
        new = np.unique(intervals[self._first_child[intervals] < 0])
        if new.size:
            low, high = self.low[new, None], self.high[new, None]
            cuts = np.minimum(low + (high - low) * np.linspace(0, 1, self.branching + 1), high)
            cuts[:, -1:] = high
            lows, highs = cuts[:, :-1].copy(), cuts[:, 1:].copy()
            for row in np.flatnonzero(low < 0):
                start = -(1 - 2 * EPS) / low[row, 0]
                lows[row], highs[row] = _to_infinity(start * 2.0 ** np.arange(self.branching))
            added = self.add(lows.ravel(), highs.ravel())
            self._first_child[new] = added[:: self.branching]
        return (self._first_child[intervals, None] + np.arange(self.branching)).ravel()

    def resolve(self, is_wide: Callable[[IntArray], BoolArray], most: int) -> IntArray:
        """Return intervals that cover the band in order, split while wide, up to about `most`."""
        done: list[IntArray] = []
        intervals = self.top_level
        for _ in range(14):
            wide = is_wide(intervals) & ~self.pair_at_noise[intervals] & self.can_split(intervals)
            if not 0 < self.branching * wide.sum() <= most - sum(map(len, done)):
                break
            done.append(intervals[~wide])
            intervals = self.children(intervals[wide])
        leaves = np.concatenate([*done, intervals])
        return leaves[np.argsort(self.in_order(leaves))]

    def prune(self) -> None:
        """Forget all but the first intervals, if there are so many that memory matters."""
        if self._count * self.fraction.size**2 > MAX_ENTRIES:
            self._count = len(self.top_level)
            self._columns = [column[: self._count].copy() for column in self._columns]
            self._append([column[:0] for column in self._columns])
            self._first_child[:] = -1

    def can_split(self, intervals: IntArray) -> BoolArray:
        """Return whether the parts of an interval would still be distinct, and finite."""
        low, high = self.low[intervals], self.high[intervals]
        return high - low > SHORTEST * np.abs(low) + LEAST_LENGTH

    def in_order(self, intervals: IntArray) -> FloatArray:
        """Return a key that sorts intervals by frequency."""
        return np.where(self.low[intervals] < 0, np.inf, self.low[intervals])

    def _first_intervals(self) -> tuple[FloatArray, FloatArray]:
        low, high = self.band
        if low == high:
            return (np.array([-0.0 if low == np.inf else low]),) * 2
        sizes = np.abs(self.fraction.roots)
        sizes = np.append(sizes[sizes > 0], [1 / self.delay] if self.delay else [])
        first, last = np.clip([sizes.min(), sizes.max()] if sizes.size else [1, 1], *FIRST_RANGE)
        first, last = min(first, high) / 4, max(last, low) * 4
        cuts = np.geomspace(first, last, int(2.9 * np.log(last / first)) + 2)
        cuts = np.concatenate([[low], cuts[(low < cuts) & (cuts < high)]])
        return _to_infinity(cuts) if high == np.inf else (cuts, np.append(cuts[1:], high))

    def add(self, low: FloatArray, high: FloatArray) -> IntArray:
        """Enclose the response on new intervals, and return their rows."""
        expansion = self.fraction.expand(low, high)
        pair = _enclosure(expansion)
        value = self._quotient(expansion.value, (low + high) / 2)
        response, curved = self._response(pair)
        extreme_points, ranges = extremes(value)
        # The gain does not depend on the delay, so its bounds come from the response without it.
        widths = [
            _width(response, self._quotient(expansion.value, 0 * low) if self.delay else value)
        ]
        if self.delay:
            expansion = _delayed(expansion, low, high, self.delay)
            pair = _enclosure(expansion)
            response, curved = self._response(pair)
        widths.append(_width(response, value) if self.delay else widths[0])
        box = ranges + np.column_stack([-widths[0], widths[0], -widths[1], widths[1]])
        box = np.where(np.isnan(box), [0, np.inf, -np.inf, np.inf], box)
        box[:, 0] = np.maximum(box[:, 0], 0)
        box[:, 2:] = np.clip(box[:, 2:], -box[:, 1:2], box[:, 1:2])
        pair_at_noise = np.all(4 * expansion.curvature <= expansion.noise, axis=(1, 2))
        pair_at_noise &= np.isfinite(expansion.noise).all(axis=(1, 2))
        if self.delay:
            # Where a steady matrix only turns, the annulus that holds its gains must do.
            turning = np.signbit(low) | (self.delay * (high - low) > 8 * np.pi)
            pair_at_noise |= turning & (100 * widths[0] < ranges[:, 1] - ranges[:, 0])
        no_child = np.full(len(low), -1)
        return self._append(
            [
                low,
                high,
                no_child,
                value,
                extreme_points,
                box,
                pair_at_noise,
                pair_at_noise & ~curved,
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
        self.low, self.high, self._first_child, self.value, self.extreme_points = filled[:5]
        self.box, self.pair_at_noise, self.response_at_noise = filled[5:8]
        self.pair, self.response = AffineEnclosure(*filled[8:11]), AffineEnclosure(*filled[11:])
        return np.arange(start, self._count)

    def _response(self, pair: AffineEnclosure) -> tuple[AffineEnclosure, BoolArray]:
        N, M = pair.halves()
        return (N, np.zeros(len(N.center), bool)) if self.fraction.plain else divide(N, M)

    def _quotient(self, pairs: ComplexArray, places: FloatArray) -> ComplexArray:
        N, M = pairs[:, : self.fraction.size], pairs[:, self.fraction.size :]
        H = N if self.fraction.plain else matmul(N, inverse(M))
        if not self.delay:
            return H
        frequencies = np.where(places < 0, -1 / places, places)
        return H * np.exp(-1j * self.delay * frequencies)[:, None, None]


def _to_infinity(cuts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the intervals between some cuts, and one that covers the rest of the axis."""
    # The reciprocal is rounded outward, so that no frequency is left between the last two.
    return np.append(cuts[:-1], -(1 + 2 * EPS) / cuts[-1]), np.append(cuts[1:], -0.0)


def _enclosure(expansion: Expansion) -> AffineEnclosure:
    _, center, slope, curvature, noise = expansion
    return AffineEnclosure(center, slope, curvature + noise + rounding(center, slope))


def _width(enclosure: AffineEnclosure, value: ComplexArray) -> FloatArray:
    """Return a bound on the distance from `value`, with room for the rounding of its extremes."""
    # The radius holds `rounding`, so two more cover the error of singular values and eigenvalues.
    return norm_bound(
        np.abs(enclosure.center - value) + np.abs(enclosure.slope) + 3 * enclosure.radius
    )


def _delayed(expansion: Expansion, low: FloatArray, high: FloatArray, delay: float) -> Expansion:
    """Multiply N by ``exp(-jw delay)``, of which only the size is known if it turns far."""
    middle, half = middle_and_half(low, high)
    phase, turn = (delay * part[:, None, None] for part in (middle, half))
    short = (turn < 1) & ~np.signbit(low)[:, None, None]
    rotation = np.where(short, np.exp(-1j * phase), 0)
    mean, rate = rotation * (1 + np.cos(turn)) / 2, -1j * rotation * np.sin(turn)
    # For |t| <= 1, cos(t x) is within x^2 / 4 of its mean, and sin(t x) within x^3 / 6 of t sin x.
    off = np.where(short, turn**2 / 4 + turn**3 / 6, 1)

    _, center, slope, curvature, noise = delayed = deepcopy(expansion)
    N = np.s_[:, : center.shape[-1]]
    size = np.abs(center[N]) + np.abs(slope[N])
    curvature[N] += np.abs(slope[N] * rate) + size * off
    noise[N] += size * PHASE_ERROR * (TURN_UNITS + np.where(short, phase, 0))
    center[N], slope[N] = center[N] * mean, slope[N] * mean + center[N] * rate
    return delayed
