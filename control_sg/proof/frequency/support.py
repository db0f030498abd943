"""The support function over all frequencies, by branch and bound, for many queries at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import EPS, BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.taylor_model import TaylorModel, greatest_gain, greatest_real_part
from control_sg.proof.frequency.interval_tree import IntervalTree
from control_sg.proof.frequency.queries import DISC, EXTERIOR, HALF_PLANE, Queries

# And their pairs with intervals are bounded this many at a time, for one input and output.
PAIRS = 40_000

#: Gives the bound that is good enough for pairs of a query and an interval, from the indices of the
#: queries, the support values of their best points, and the greatest gain on the intervals.
Goal = Callable[[IntArray, FloatArray, FloatArray], FloatArray]


class SupportBounds(NamedTuple):
    """Proved upper bounds, the best points of the graph, and their support values."""

    upper: FloatArray
    points: ComplexArray
    lower: FloatArray


def greatest_support(tree: IntervalTree, queries: Queries, goal: Goal) -> SupportBounds:
    """Split intervals until the bound on each meets the goal, or splitting is of no more use."""
    count = len(queries.k)
    support = queries.support(tree.sample_points[None])
    found = SupportBounds(
        np.full(count, -np.inf), tree.sample_points[support.argmax(axis=1)], support.max(axis=1)
    )

    def examine(asked: IntArray, intervals: IntArray, can_split: BoolArray) -> BoolArray:
        step = PAIRS // tree.fraction.size**2
        parts = [
            _bound(tree, queries, asked[i : i + step], intervals[i : i + step], goal, found)
            for i in range(0, len(asked), step)
        ]
        upper, is_wide = map(np.concatenate, zip(*parts, strict=True))
        is_open = _worst(tree, asked, upper, is_wide & can_split)
        np.maximum.at(found.upper, asked[~is_open], upper[~is_open])
        return is_open

    tree.search(count, examine)
    return found


def _bound(
    tree: IntervalTree,
    queries: Queries,
    asked: IntArray,
    intervals: IntArray,
    goal: Goal,
    found: SupportBounds,
) -> tuple[FloatArray, BoolArray]:
    """Return the bound for each pair of a query and an interval, and whether to split it."""
    pairs, box = queries.take(asked), tree.box[intervals]
    extreme_points = tree.extreme_points[intervals]
    support = pairs.support(extreme_points)
    best = support.argmax(axis=1)
    rows = np.arange(len(asked))
    _improve(found, asked, extreme_points[rows, best], support[rows, best])

    upper = pairs.support_of_box(box)
    useful = np.zeros(len(asked), bool)
    # An interval that was given up has already put the answer this high.
    enough = np.maximum(goal(asked, found.lower[asked], box[:, 1]), found.upper[asked])
    wide = np.flatnonzero(upper > enough)
    fine, useful[wide], guess = support_on_intervals(tree, pairs.take(wide), intervals[wide])
    upper[wide] = np.fmin(upper[wide], fine)
    if tree.size > 1 and wide.size:
        order = np.lexsort((-guess, asked[wide]))
        likely = wide[order[np.unique(asked[wide][order], return_index=True)[1]]]
        points = pairs.take(likely).touch(tree.value[intervals[likely]])
        _improve(found, asked[likely], points, pairs.take(likely).support(points[:, None])[:, 0])
        enough = np.maximum(enough, goal(asked, found.lower[asked], box[:, 1]))
    return upper, useful & (upper > enough)


def _improve(
    found: SupportBounds, asked: IntArray, points: ComplexArray, support: FloatArray
) -> None:
    np.maximum.at(found.lower, asked, support)
    best = support == found.lower[asked]
    found.points[asked[best]] = points[best]


def support_on_intervals(
    tree: IntervalTree, pairs: Queries, intervals: IntArray
) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Return upper bounds, whether splitting would lower them, and estimates of the values."""
    upper, guess = np.full(len(intervals), np.inf), np.full(len(intervals), -np.inf)
    useful = ~tree.response_at_noise[intervals]
    for kind in (DISC, HALF_PLANE, EXTERIOR):
        if not (these := np.flatnonzero(pairs.kind == kind)).size:
            continue
        k, where = pairs.k[these], intervals[these]
        if kind == EXTERIOR:
            # The least gain of H - k is not convex, but the greatest gain of its inverse is.
            Y, U, E = tree.split(tree.pair.take(where))
            enclosure, curved = tree.ratio(U, Y.minus(k, U), E)
            useful[these] = curved | ~tree.pair_at_noise[where]
        else:
            enclosure = tree.response.take(where)
        if kind == DISC:
            shift = k[:, None, None] * np.eye(tree.size)
            # Taking k off the center, and forming the ends, round by EPS / 2 of it each.
            radius = enclosure.radius + 2 * EPS * np.abs(shift)
            enclosure = TaylorModel(enclosure.center - shift, enclosure.slope, radius)
        bound = greatest_real_part(enclosure, k) if kind == HALF_PLANE else greatest_gain(enclosure)
        upper[these] = -1 / bound if kind == EXTERIOR else bound
        if tree.size > 1:
            guess[these] = bound - 2 * np.linalg.norm(enclosure.radius, axis=(1, 2))
    return upper, useful, np.nan_to_num(guess, nan=-np.inf)


def support_at_infinity(tree: IntervalTree, queries: Queries) -> FloatArray:
    """Return the bound below which no splitting can get, as delays turn without end."""
    if not tree.delays or tree.delays.discrete or tree.band[1] < np.inf:
        return np.full(len(queries.k), -np.inf)
    limit = tree.add(np.array([-0.0]), np.array([-0.0])).repeat(len(queries.k))
    fine = support_on_intervals(tree, queries, limit)[0]
    return np.fmin(fine, queries.support_of_box(tree.box[limit]))


def _worst(tree: IntervalTree, asked: IntArray, upper: FloatArray, open_: BoolArray) -> BoolArray:
    """Return the open pairs, less those with the lowest bounds where a query has too many."""
    for crowded in np.flatnonzero(np.bincount(asked, open_) > tree.split_budget):
        own = np.flatnonzero(open_ & (asked == crowded))
        open_[own[np.argsort(-upper[own])[tree.split_budget :]]] = False
    return open_
