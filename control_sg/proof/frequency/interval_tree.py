"""The frequency axis as a tree of intervals, each with an enclosure of the response on it.

An interval holds the rows ``[Y; U; E]`` that give the output and the input of the vectors v with
``E v = 0``. Without internal delays they are the matrix fraction's ``[N; M]``. With them, E says
that each delay's output is its input, delayed.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.proof.arithmetic.floats import (
    BAND_ERROR,
    EPS,
    OVERLAP,
    ROUND_UP,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.arithmetic.matrix_stacks import inverse, matmul
from control_sg.proof.arithmetic.taylor_model import (
    TaylorModel,
    divide,
    norm_bound,
)
from control_sg.proof.checker import subdivide
from control_sg.proof.frequency.fractions import (
    Delays,
    Expansion,
    MatrixFraction,
    ModalFraction,
    PolynomialFraction,
    delayed,
    middle_and_half,
)
from control_sg.proof.frequency.modal_form import ModalBasis, modal_form
from control_sg.proof.frequency.queries import extremes
from control_sg.proof.models.linear import DelayForm, LinearBlock

Band = tuple[float, float]
WHOLE_AXIS: Band = (0.0, np.inf)
#: A tree is pruned between searches at this many entries, and stops growing at three times as many,
#: though not before it has so many intervals.
MAX_ENTRIES, LEAST_ROOM = 200_000, 2000
#: Internal delays are not followed where they turn this far while the rest changes by this share.
HOPELESS_TURN, STEADY = 300, 0.01
MAX_TURN = 8 * np.pi  # a delay that turns farther on an interval is not followed at all costs
SHORTEST = 1e3 * EPS  # an interval this short, as a share of its frequency, is not split
LEAST_LENGTH = 1e-100  # nor one this short
FIRST_RANGE = 1e-90, 1e90  # the frequencies that the first intervals resolve
MAX_LEVELS = 40
# Queries are taken in groups, so that the work arrays have about this many entries at worst.
CHUNK = 2_000_000


class IntervalTree:
    """Intervals of one matrix fraction, made as they are needed and shared by all queries.

    Each array has one row for each interval; those in `top_level` cover the band.

    Attributes
    ----------
    size : int
        The number of inputs and outputs of H.
    pair, response : TaylorModel
        Enclose ``[Y; U; E]`` and H.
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
        self,
        fraction: MatrixFraction,
        delays: Delays | None = None,
        band: Band = WHOLE_AXIS,
        internal: bool = False,
    ) -> None:
        """Take the delays to be `internal`, or else to be one on all inputs."""
        self.fraction, self.delays, self.band, self.internal = fraction, delays, band, internal
        self.size = fraction.size - (len(delays.lengths) if delays and internal else 0)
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
        values = [self._quotient(self.rows_at(self.sample_places, self.sampled.value))]
        if delays and not delays.discrete and band[1] == np.inf:
            # The delays turn the response at infinity through every angle.
            angles = np.linspace(0, np.pi, 2 if fraction.size == 1 else 65)[1:]
            places = np.outer(angles, 1 / np.unique(delays.lengths)).ravel()
            limit = self.sampled.value[np.ones(len(places), np.intp)]
            values.append(self._quotient(self.rows_at(places, limit)))
        self.sample_values = np.concatenate(values)
        self.sample_points = extremes(self.sample_values)[0].ravel()

    def at(self, places: FloatArray) -> ComplexArray:
        """Return H at frequencies, or at ``-1 / frequency``."""
        return self._quotient(self.rows_at(places, self.fraction.expand(places, places).value))

    def rows_at(self, places: FloatArray, pairs: ComplexArray) -> ComplexArray:
        """Return ``[Y; U; E]`` for values of the matrix fraction, with the delays at `places`."""
        if self.delays is None:
            return pairs
        Y, Z, U, W = np.split(pairs, self._cuts, axis=1)
        factors = self.delays.at(places)
        return np.concatenate(
            [Y, U, W - factors * Z] if self.internal else [factors * Y, U], axis=1
        )

    def split(self, rows: TaylorModel) -> list[TaylorModel]:
        """Return Y, U and E."""
        cuts = 0, self.size, 2 * self.size, None
        return [rows.take(*np.s_[:, start:end]) for start, end in pairwise(cuts)]

    def pencil(self, rows: TaylorModel, centers: FloatArray) -> TaylorModel:
        """Return ``[Y - k U; E]``, or ``[U; E]`` where k is infinite."""
        (Y, U, E), finite = self.split(rows), np.isfinite(centers)
        P = Y.minus(np.where(finite, centers, 0), U)
        for part, other in zip(P, U, strict=True):
            part[~finite] = other[~finite]
        return _stacked(P, E)

    def ratio(
        self, above: TaylorModel, below: TaylorModel, E: TaylorModel
    ) -> tuple[TaylorModel, BoolArray]:
        """Return what `divide` does for ``above below^-1`` on the vectors with ``E v = 0``."""
        result, curved = divide(above, _stacked(below, E))
        return result.take(*np.s_[..., : self.size]), curved

    def ends(self, intervals: IntArray) -> Iterator[TaylorModel]:
        """Yield enclosures of the rows at the low and the high end, in the intervals' own scaling.

        Each covers the slight overlap with a neighbour. At infinity a delay in seconds is taken at
        its limit along the real axis, which is 0.
        """
        low, high = self.low[intervals], self.high[intervals]
        middle, half = middle_and_half(low, high)
        if self.delays:
            whole = self.fraction.expand(low, high)
        else:
            center, slope, radius = self.pair.take(intervals)
            whole = Expansion(center, center, slope, radius, 0 * radius)
        for end in (low, high):
            t, overlap = (
                x[:, None, None] for x in ((end - middle) / half, OVERLAP * abs(end) / half)
            )
            noise = TaylorModel(whole.center, whole.slope, whole.noise).wide_radius
            point = whole._replace(
                center=whole.center + t * whole.slope, slope=overlap * whole.slope, noise=noise
            )
            if self.delays:
                omega = np.where(end < 0, -1 / end, end)
                factor = self.delays.enclosure(omega * (1 - OVERLAP), omega * (1 + OVERLAP))
                if not self.delays.discrete:
                    factor.curvature[np.signbit(omega)] = 0
                # The slopes belong to different variables, so both join the radius.
                point = self._with_delays(_flat(point), _flat(factor))
            yield _enclosure(_flat(point))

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
                lows[row], highs[row] = to_infinity(start * 2.0 ** np.arange(self.branching))
            added = self.add(lows.ravel(), highs.ravel())
            self._first_child[new] = added[:: self.branching]
        return (self._first_child[intervals, None] + np.arange(self.branching)).ravel()

    def search(
        self, count: int, examine: Callable[[IntArray, IntArray, BoolArray], BoolArray]
    ) -> None:
        """Cover the band with intervals, for each of some queries.

        ``examine(queries, intervals, can_split)`` gets pairs of a query and an interval. It returns
        which of those that can be split are to be, and must record what holds on all the others.
        """

        def level(pairs: tuple[IntArray, IntArray], may_split: bool) -> Any:
            asked, intervals = pairs
            is_open = examine(asked, intervals, self.can_split(intervals) & may_split)
            if not is_open.any():
                return None
            return np.repeat(asked[is_open], self.branching), self.children(intervals[is_open])

        size = max(CHUNK // (self.split_budget * self.fraction.size**2), 1)
        for group in (
            np.arange(start, min(start + size, count)) for start in range(0, count, size)
        ):
            self.prune()
            first = np.repeat(group, len(self.top_level)), np.tile(self.top_level, len(group))
            subdivide(first, level, MAX_LEVELS)

    @property
    def split_budget(self) -> int:
        """The most intervals that one query may split at one level."""
        return 2000 + 4 * len(self.fraction.roots)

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
        """Return whether an interval's parts would be distinct and finite, and fit in memory."""
        low, high = self.low[intervals], self.high[intervals]
        has_room = self._count < max(3 * MAX_ENTRIES // self.fraction.size**2, LEAST_ROOM)
        is_long = high - low > SHORTEST * np.abs(low) + LEAST_LENGTH
        return is_long & (has_room | (self._first_child[intervals] >= 0))

    def in_order(self, intervals: IntArray) -> FloatArray:
        """Return a key that sorts intervals by frequency."""
        return np.where(self.low[intervals] < 0, np.inf, self.low[intervals])

    def _first_intervals(self) -> tuple[FloatArray, FloatArray]:
        low, high = self.band
        if low == high:
            return (np.array([-0.0 if low == np.inf else low]),) * 2
        sizes = np.abs(self.fraction.roots)
        sizes = np.append(sizes[sizes > 0], 1 / self.delays.lengths if self.delays else [])
        first, last = np.clip([sizes.min(), sizes.max()] if sizes.size else [1, 1], *FIRST_RANGE)
        first, last = min(first, high) / 4, max(last, low) * 4
        cuts = np.geomspace(first, last, int(2.9 * np.log(last / first)) + 2)
        cuts = np.concatenate([[low], cuts[(low < cuts) & (cuts < high)]])
        return to_infinity(cuts) if high == np.inf else (cuts, np.append(cuts[1:], high))

    def add(self, low: FloatArray, high: FloatArray) -> IntArray:
        """Enclose the response on new intervals, and return their rows."""
        expansion = plain = self.fraction.expand(low, high)
        if self.delays:
            expansion = self._with_delays(plain, self.delays.enclosure(low, high))
        pair, value = _enclosure(expansion), self._quotient(expansion.value)
        response, curved = self._response(pair)
        extreme_points, ranges = extremes(value)
        widths = [_width(response, value)] * 2
        if self.delays and not self.internal:
            # The gain does not depend on the delay, so it is bounded from the response without it.
            widths[0] = _width(self._response(_enclosure(plain))[0], self._quotient(plain.value))
        box = ranges + np.column_stack([-widths[0], widths[0], -widths[1], widths[1]])
        box = np.where(np.isnan(box), [0, np.inf, -np.inf, np.inf], box)
        box[:, 0] = np.maximum(box[:, 0], 0)
        box[:, 2:] = np.clip(box[:, 2:], -box[:, 1:2], box[:, 1:2])
        pair_at_noise = np.all(4 * expansion.curvature <= expansion.noise, axis=(1, 2))
        pair_at_noise &= np.isfinite(expansion.noise).all(axis=(1, 2))
        if self.delays:
            # Where a steady matrix only turns, the annulus that holds its gains must do.
            turns = self.delays.turns(low, high)
            pair_at_noise |= (turns > MAX_TURN) & (widths[0] < STEADY * np.diff(ranges)[:, 0])
            if self.internal:
                moves = np.abs(plain.slope) + plain.curvature
                steady = np.all(moves <= STEADY * np.abs(plain.center) + plain.noise, axis=(1, 2))
                pair_at_noise |= (turns > HOPELESS_TURN) & steady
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
        self.pair, self.response = TaylorModel(*filled[8:11]), TaylorModel(*filled[11:])
        return np.arange(start, self._count)

    @property
    def _cuts(self) -> list[int]:
        """Where ``[N; M]`` parts into y, the delays' inputs, u, and the delays' outputs."""
        return [self.size, self.fraction.size, self.fraction.size + self.size]

    def _with_delays(self, expansion: Expansion, factor: Expansion) -> Expansion:
        """Return the expansion of ``[Y; U; E]``."""
        split = zip(*(np.split(part, self._cuts, axis=1) for part in expansion), strict=True)
        Y, Z, U, W = (Expansion(*parts) for parts in split)
        blocks = (
            [Y, U, _difference(W, delayed(Z, factor))] if self.internal else [delayed(Y, factor), U]
        )
        return Expansion(*(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)))

    def _response(self, pair: TaylorModel) -> tuple[TaylorModel, BoolArray]:
        Y, U, E = self.split(pair)
        if self.fraction.plain and not self.internal:
            return Y, np.zeros(len(Y.center), bool)
        return self.ratio(Y, U, E)

    def _quotient(self, rows: ComplexArray) -> ComplexArray:
        Y, rest = rows[:, : self.size], rows[:, self.size :]
        if self.fraction.plain and not self.internal:
            return Y
        return matmul(Y, inverse(rest)[..., : self.size])


def to_infinity(cuts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the intervals between some cuts, and one that covers the rest of the axis."""
    # The reciprocal is rounded outward, so that no frequency is left between the last two.
    return np.append(cuts[:-1], -(1 + 2 * EPS) / cuts[-1]), np.append(cuts[1:], -0.0)


def _enclosure(expansion: Expansion) -> TaylorModel:
    _, center, slope, curvature, noise = expansion
    return TaylorModel(center, slope, (curvature + noise) * ROUND_UP)


def _width(enclosure: TaylorModel, value: ComplexArray) -> FloatArray:
    """Return a bound on the distance from `value`, with room for the rounding of its extremes."""
    # Two more of the wide radius cover the error of singular values and eigenvalues.
    return norm_bound(
        np.abs(enclosure.center - value) + np.abs(enclosure.slope) + 3 * enclosure.wide_radius
    )


def _stacked(above: TaylorModel, below: TaylorModel) -> TaylorModel:
    if not below.center.shape[1]:
        return above
    return TaylorModel(*(np.concatenate(x, axis=1) for x in zip(above, below, strict=True)))


def _difference(first: Expansion, second: Expansion) -> Expansion:
    value, center, slope = (x - y for x, y in zip(first[:3], second[:3], strict=True))
    noise = first.noise + second.noise + EPS * (np.abs(center) + np.abs(slope))
    return Expansion(value, center, slope, first.curvature + second.curvature, noise)


def _flat(expansion: Expansion) -> Expansion:
    """Return an expansion with its slope moved into its radius."""
    curvature = (expansion.curvature + np.abs(expansion.slope)) * ROUND_UP
    return expansion._replace(slope=0 * expansion.slope, curvature=curvature)


def band_of(limits: Band, period: float) -> Band:
    """Return limits in rad/s as a band in the matrix fractions' frequency, rounded outward."""
    if not period or limits == WHOLE_AXIS:
        return limits
    down, up = 1 - BAND_ERROR, 1 + BAND_ERROR
    low, high = np.array(limits) * period / 2 * [down, up]
    top = np.inf if high >= np.pi / 2 else np.tan(high) * up
    return float(np.tan(min(low, np.pi / 2)) * down), float(top)


_fractions: WeakKeyDictionary[Any, tuple[Any, MatrixFraction | None]] = WeakKeyDictionary()


def matrix_fraction(block: LinearBlock, basis: ModalBasis | None) -> MatrixFraction | None:
    """Return the modal fraction in a basis, or with none the polynomial one, if that exists."""
    key, model = (block, None) if basis is None else (basis, block.realisation)
    if (known := _fractions.get(key)) is None or known[0] is not model:
        fraction: Any
        if basis is None:
            fraction = block.transfer_matrix and PolynomialFraction(block.transfer_matrix)
        else:
            form = modal_form(block.realisation, basis)
            fraction = form and ModalFraction(block.realisation, basis, form)
        known = _fractions[key] = model, fraction
    return known[1]


def interval_tree(
    system: DelayForm, basis: ModalBasis | None, omega_limits: Band | None = None
) -> IntervalTree | None:
    """Return the tree of a system over a band in rad/s, if the basis gives a matrix fraction."""
    if (fraction := matrix_fraction(system.square_core, basis)) is None:
        return None
    lengths = np.array(system.internal or [system.outer], float)
    delays = None if system.is_rational else Delays(lengths, bool(system.dt))
    band = band_of(omega_limits or WHOLE_AXIS, system.core.period)
    return IntervalTree(fraction, delays, band, bool(system.internal))
