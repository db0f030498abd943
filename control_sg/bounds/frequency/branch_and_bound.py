"""Branch and bound over frequency, for many questions at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from control_sg import progress
from control_sg.arrays import EPS, BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import (
    Chords,
    Relative,
    divide,
    greatest_gain,
    greatest_real_part,
)
from control_sg.bounds.frequency.interval_tree import Curve
from control_sg.bounds.frequency.support_function import DISC, EXTERIOR, HALF_PLANE, Questions

# If each of m eigenvalues is within sin(pi / 2m) of 1, their product turns by less than a quarter.
# This share of that limit keeps it 1e-3 rad short, which is room for the rounding of the angles.
ANGLE_ROOM = 0.999

# The constants below only tune: a search that stops early keeps the bounds that it has proved.
MOST_LEVELS = 40
# Questions are taken in groups, so that the work arrays have about this many entries at worst.
CHUNK = 2_000_000
# And their pairs with stretches are bounded this many at a time, for one input and output.
PAIRS = 40_000

#: Gives the reach that is good enough for pairs of a question and a stretch, from the indices of
#: the questions, the reach of their best points, and the greatest gain on the stretches.
Goal = Callable[[IntArray, FloatArray, FloatArray], FloatArray]


class Found(NamedTuple):
    """Proved upper bounds on the reach, the best points of the graph, and their reach."""

    upper: FloatArray
    points: ComplexArray
    lower: FloatArray


def greatest_reach(curve: Curve, questions: Questions, goal: Goal) -> Found:
    """Split stretches until the bound on each meets the goal, or splitting is of no more use."""
    count = len(questions.k)
    reach = questions.reach(curve.seeds[None])
    found = Found(np.full(count, -np.inf), curve.seeds[reach.argmax(axis=1)], reach.max(axis=1))
    for group in _groups(curve, count):
        curve.prune()
        asked, stretches = np.repeat(group, len(curve.roots)), np.tile(curve.roots, len(group))
        for level in range(MOST_LEVELS + 1):
            step = PAIRS // curve.chart.size**2
            parts = [
                _bound(curve, questions, asked[i : i + step], stretches[i : i + step], goal, found)
                for i in range(0, len(asked), step)
            ]
            upper, open_ = map(np.concatenate, zip(*parts, strict=True))
            open_ = _worst(curve, asked, upper, open_ & curve.can_split(stretches))
            open_ &= level < MOST_LEVELS
            np.maximum.at(found.upper, asked[~open_], upper[~open_])
            if not open_.any():
                break
            asked, stretches = np.repeat(asked[open_], curve.fan), curve.children(stretches[open_])
            progress.advance()
    return found


def _bound(
    curve: Curve,
    questions: Questions,
    asked: IntArray,
    stretches: IntArray,
    goal: Goal,
    found: Found,
) -> tuple[FloatArray, BoolArray]:
    """Return the bound for each pair of a question and a stretch, and whether to split it."""
    pairs, box = questions.take(asked), curve.box[stretches]
    witnesses = curve.witnesses[stretches]
    reach = pairs.reach(witnesses)
    best = reach.argmax(axis=1)
    rows = np.arange(len(asked))
    _improve(found, asked, witnesses[rows, best], reach[rows, best])

    upper = pairs.reach_of_box(box)
    useful = np.zeros(len(asked), bool)
    # A stretch that was given up has already put the answer this high.
    enough = np.maximum(goal(asked, found.lower[asked], box[:, 1]), found.upper[asked])
    wide = np.flatnonzero(upper > enough)
    fine, useful[wide], guess = reach_of_stretches(curve, pairs.take(wide), stretches[wide])
    upper[wide] = np.fmin(upper[wide], fine)
    if curve.chart.size > 1 and wide.size:
        order = np.lexsort((-guess, asked[wide]))
        likely = wide[order[np.unique(asked[wide][order], return_index=True)[1]]]
        points = pairs.take(likely).touch(curve.value[stretches[likely]])
        _improve(found, asked[likely], points, pairs.take(likely).reach(points[:, None])[:, 0])
        enough = np.maximum(enough, goal(asked, found.lower[asked], box[:, 1]))
    return upper, useful & (upper > enough)


def _improve(found: Found, asked: IntArray, points: ComplexArray, reach: FloatArray) -> None:
    np.maximum.at(found.lower, asked, reach)
    best = reach == found.lower[asked]
    found.points[asked[best]] = points[best]


def reach_of_stretches(
    curve: Curve, pairs: Questions, stretches: IntArray
) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Return bounds on the reach, whether splitting would lower them, and estimates of it."""
    upper, guess = np.full(len(stretches), np.inf), np.full(len(stretches), -np.inf)
    useful = ~curve.straight[stretches]
    for kind in (DISC, HALF_PLANE, EXTERIOR):
        if not (these := np.flatnonzero(pairs.kind == kind)).size:
            continue
        k, where = pairs.k[these], stretches[these]
        if kind == EXTERIOR:
            # The least gain of H - k is not convex, but the greatest gain of its inverse is.
            N, M = curve.pair.take(where).halves()
            chords, bent = divide(M, N.minus(k, M))
            useful[these] = bent | ~curve.flat[where]
        else:
            chords = curve.response.take(where)
        if kind == DISC:
            shift = k[:, None, None] * np.eye(curve.chart.size)
            # Taking k off the center, and forming the ends, round by EPS / 2 of it each.
            radius = chords.radius + 2 * EPS * np.abs(shift)
            chords = Chords(chords.center - shift, chords.slope, radius)
        bound = greatest_real_part(chords, k) if kind == HALF_PLANE else greatest_gain(chords)
        upper[these] = -1 / bound if kind == EXTERIOR else bound
        if curve.chart.size > 1:
            guess[these] = bound - 2 * np.linalg.norm(chords.radius, axis=(1, 2))
    return upper, useful, np.nan_to_num(guess, nan=-np.inf)


def has_stable_inverse(curve: Curve, centers: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return whether ``(H - k)^-1`` is proved stable, or H if k is infinite; and if it was decided.

    By the argument principle: ``det(N - k M)`` is followed over stretches so short that its angle
    stays within a quarter turn of its angle in the middle of each.
    """
    stable, decided = np.zeros(len(centers), bool), np.ones(len(centers), bool)
    limit = ANGLE_ROOM * np.sin(np.pi / (2 * curve.chart.size))
    for group in _groups(curve, len(centers)):
        asked, stretches = np.repeat(group, len(curve.roots)), np.tile(curve.roots, len(group))
        leaves = []
        for level in range(MOST_LEVELS + 1):
            N, M = curve.pair.take(stretches).halves()
            finite = np.isfinite(centers[asked])
            P = N.minus(np.where(finite, centers[asked], 0), M)
            for part, other in zip(P, M, strict=True):
                part[~finite] = other[~finite]
            seen = Relative.of(P)
            short = seen.spread < limit
            W = seen.W[short]
            angles = -np.angle(W[:, 0, 0] if curve.chart.size == 1 else np.linalg.slogdet(W).sign)
            leaves.append((asked[short], curve.in_order(stretches[short]), angles))
            open_ = ~short & (seen.is_sloped | ~curve.flat[stretches]) & (level < MOST_LEVELS)
            open_ &= (
                curve.can_split(stretches) & (np.bincount(asked, open_) <= _budget(curve))[asked]
            )
            decided[asked[~short & ~open_]] = False
            if not (open_ := open_ & decided[asked]).any():
                break
            asked, stretches = np.repeat(asked[open_], curve.fan), curve.children(stretches[open_])
            progress.advance()
        which, turned = _agrees(curve, *map(np.concatenate, zip(*leaves, strict=True)))
        stable[which] = turned
    return stable & decided, decided


def _agrees(
    curve: Curve, asked: IntArray, places: FloatArray, angles: FloatArray
) -> tuple[IntArray, BoolArray]:
    """Return the questions that have stretches, and whether each turns as a stable one must."""
    order = np.lexsort((places, asked))
    angles = np.unwrap(angles[order])
    which, first, counts = np.unique(asked[order], return_index=True, return_counts=True)
    # The true angle is a multiple of pi at frequency 0, and so is what is left of it at infinity.
    left = angles[first + counts - 1] - curve.chart.quarter_turns * np.pi / 2
    return which, np.rint(angles[first] / np.pi) == np.rint(left / np.pi)


def _budget(curve: Curve) -> int:
    """Return the most stretches that one question may split at one level."""
    return 2000 + 4 * len(curve.chart.roots)


def _groups(curve: Curve, count: int) -> list[IntArray]:
    size = max(CHUNK // (_budget(curve) * curve.chart.size**2), 1)
    return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]


def _worst(curve: Curve, asked: IntArray, upper: FloatArray, open_: BoolArray) -> BoolArray:
    """Return the open pairs, less those with the lowest bounds where a question has too many."""
    for crowded in np.flatnonzero(np.bincount(asked, open_) > _budget(curve)):
        own = np.flatnonzero(open_ & (asked == crowded))
        open_[own[np.argsort(-upper[own])[_budget(curve) :]]] = False
    return open_
