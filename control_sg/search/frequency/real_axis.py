"""Which real points a hard graph holds, from the crossings of the eigenloci. It proves nothing.

``(H - k)^-1`` can change stability only where k is a real eigenvalue of H at some frequency.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from control_sg.linear.response import near_resonances, refined_grid
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.proof.frequency.interval_tree import WHOLE_AXIS, IntervalTree

MAX_TURNS, FEW_TURNS = 20, 2  # the turns that are followed, of the longest and the shortest delay
MANY_TURNS = 40  # from this many on, the gaps of a dense spiral are not searched one by one
MAX_ROUNDS, MAX_SAMPLES = 24, 4000
#: An eigenvalue's logarithm may move this far in one step, and this far where it grazes the axis.
LONG_STEP, SHORT_STEP = 0.4, 0.02
BEYOND = 10.0 ** np.arange(0.25, 4.1, 0.25)  # the samples go on this far past the first intervals
RESONANCE = np.array([-4, -1.5, -0.5, 0.5, 1.5, 4])  # the samples near a pole, in its widths
SAME_POINT = 1e-6  # points this near, relatively, are one; and one this near the axis is on it
ZERO_EIGENVALUE = 1e-13  # as a share of the greatest one, or of the matrix
ZERO_CROSSING = 1e-14  # as a share of the scale


def crossings(tree: IntervalTree) -> tuple[FloatArray, FloatArray]:
    """Return the real eigenvalues of H, and 1 where one moves down, -1 up, or 0 if unknown."""
    followed = np.inf
    if tree.delays:
        lengths = tree.delays.lengths
        followed = 2 * np.pi * max(MAX_TURNS / lengths.max(), FEW_TURNS / lengths.min())
        if tree.delays.discrete:
            followed = np.tan(min(followed, np.pi) / 2)
    most = MAX_SAMPLES + 20 * len(tree.fraction.roots)

    def steps_of(omega: FloatArray, loci: ComplexArray) -> tuple[Any, ...]:
        """Return the ends of each step of each locus, its length, and which steps are wide."""
        before, after = loci[:-1], _nearest(loci[:-1], loci[1:])
        steps = np.nan_to_num(np.abs(np.log(after / before)), posinf=0)
        angles = np.minimum(np.abs(np.sign(before).imag), np.abs(np.sign(after).imag))
        grazes = (steps > SHORT_STEP) & (angles < steps**2)
        wide = ((steps > LONG_STEP) | grazes).any(axis=1)
        # Where two loci pass close by each other, the nearest eigenvalue may be the wrong one.
        wide |= (_count_above(after) != _count_above(loci[1:])) & (steps > SAME_POINT).any(axis=1)
        if tree.delays:
            wide |= tree.delays.turns(omega[:-1], omega[1:]) > 2 * LONG_STEP
        return before, after, steps, wide, np.nan_to_num(np.abs(before)).max(axis=1)

    rounds = itertools.count()

    def too_wide(omega: FloatArray, loci: ComplexArray) -> IntArray:
        *_, wide, reach = steps_of(omega, loci)
        # Of the turns that are not followed, those that reach farthest are still located.
        peak = reach >= (1 - SHORT_STEP) * reach[omega[:-1] >= followed].max(initial=0)
        is_wanted = (omega[:-1] < followed) | (peak & (next(rounds) < 3))
        return np.flatnonzero(wide & is_wanted & (len(omega) <= most))

    omega, loci = refined_grid(
        _first_grid(tree), lambda w: _eigenvalues(tree.at(w)), too_wide, MAX_ROUNDS
    )
    before, after, steps, wide, reach = steps_of(omega, loci)
    lost = (steps > LONG_STEP).any(axis=1) | (omega[:-1] >= followed)
    at, branch = np.nonzero((before.imag * after.imag < 0) & ~lost[:, None])
    found = _located(tree, omega[at], omega[at + 1], before[at, branch], after[at, branch])
    if tree.delays:
        found = np.append(found, reach[lost & wide].max(initial=0) * np.array([-1, 1]))
    cuts = np.concatenate([found, *(_at_end(tree, end) for end in (0, 1))])
    return cuts, np.pad(np.sign(before[at, branch].imag), (0, len(cuts) - len(at)))


def has_fewest_turns(
    centers: FloatArray, cuts: FloatArray, directions: FloatArray, size: int
) -> BoolArray:
    """Return which centers the loci encircle about as seldom as any other on their side of 0.

    Each clockwise turn adds two unstable poles, so only these can be stable. The loci's ends at
    frequency 0, whose directions are unknown, may each make up for half a turn.
    """
    turns = (cuts > centers[:, None]) @ directions
    fewest = (turns[side].min(initial=np.inf) for side in (centers > 0, centers <= 0))
    return turns <= np.where(centers > 0, *fewest) + (size + 1) // 2


def swept_intervals(tree: IntervalTree, spacing: float) -> FloatArray:
    """Return real intervals that a long delay's spiral crosses at least this densely."""
    if tree.delays is None or tree.internal or tree.band != WHOLE_AXIS:
        return np.empty((0, 2))
    omega = _first_grid(tree)
    sizes = np.sort(np.nan_to_num(np.abs(_eigenvalues(tree.at(omega)))), axis=1)
    low, high = np.minimum(sizes[:-1], sizes[1:]), np.maximum(sizes[:-1], sizes[1:])
    turns = tree.delays.turns(omega[:-1], omega[1:])[:, None] / (2 * np.pi)
    dense = (high - low < spacing * turns) & (low > 0)
    if not dense.any() or (high[dense] - low[dense]).sum() < MANY_TURNS * spacing:
        return np.empty((0, 2))
    low, high = np.append(low[dense], -high[dense]), np.append(high[dense], -low[dense])
    low, high = np.sort(low), np.sort(high)
    apart = low[1:] > high[:-1] + spacing
    return np.column_stack([low[np.append(True, apart)], high[np.append(apart, True)]])


def _first_grid(tree: IntervalTree) -> FloatArray:
    cuts, near = tree.high[tree.top_level[:-1]], near_resonances(tree.fraction.roots, RESONANCE)
    return np.unique(np.concatenate([cuts[0] / BEYOND, cuts, cuts[-1] * BEYOND, near]))


def _eigenvalues(H: ComplexArray) -> ComplexArray:
    """Return the eigenvalues, with NaN for those that are infinite, or zero but for rounding."""
    if H.shape[-1] == 1:
        return np.where(np.isfinite(H[:, 0]), H[:, 0], np.nan)
    finite = np.isfinite(H).all(axis=(1, 2))
    values = np.full(H.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(H[finite])
    sizes = np.abs(values)
    return np.where(sizes > ZERO_EIGENVALUE * sizes.max(axis=1, keepdims=True), values, np.nan)


def _count_above(loci: ComplexArray) -> IntArray:
    return np.sum(loci.imag > SAME_POINT * np.abs(loci), axis=1)


def _nearest(points: ComplexArray, candidates: ComplexArray) -> ComplexArray:
    """Return, row by row, the candidate that is nearest to each point, for their sizes."""
    z, other = points[:, :, None], candidates[:, None, :]
    apart = np.nan_to_num(np.abs(z - other) ** 2 / np.abs(z * other), nan=np.inf)
    return np.take_along_axis(candidates, apart.argmin(axis=2), axis=1)


def _located(
    tree: IntervalTree, low: FloatArray, high: FloatArray, before: Any, after: Any
) -> FloatArray:
    """Return where eigenvalues cross the axis between two frequencies, by regula falsi."""
    for _ in range(5 if len(low) else 0):
        share = np.nan_to_num(before.imag / (before - after).imag)
        omega, guess = low + share * (high - low), before + share * (after - before)
        value = _nearest(guess[:, None], _eigenvalues(tree.at(omega)))[:, 0]
        value = np.where(np.isfinite(value), value, guess)
        same = value.imag * before.imag > 0
        low, before = np.where(same, omega, low), np.where(same, value, before)
        high, after = np.where(same, high, omega), np.where(same, after, value)
    return between(before, after)


def _at_end(tree: IntervalTree, end: int) -> FloatArray:
    """Return the real eigenvalues at frequency 0 or infinity, where H itself may be infinite."""
    places, size = tree.sample_places[[end]], tree.size
    (rows,) = tree.rows_at(places, tree.sampled.value[[end]])
    if not np.isfinite(rows).all():
        return np.empty(0)
    Y, U, E = np.split(rows, [size, 2 * size])
    # H is the more accurate where it is finite, as its eigenvalues are found after balancing.
    of_pencil = linalg.eigvals(np.vstack([Y, E]), np.vstack([U, 0 * E]))
    values = np.append(_eigenvalues(tree.sample_values[[end]]), of_pencil)
    values = values[np.isfinite(values)]
    if end and tree.delays and not tree.delays.discrete:
        return np.outer([-1, 1], np.abs(values)).ravel()
    return values.real[np.abs(values.imag) <= SAME_POINT * np.abs(values)]


def between(before: ComplexArray, after: ComplexArray) -> FloatArray:
    """Return where the straight lines between points cross the real axis."""
    return before.real + (after - before).real * before.imag / (before - after).imag


def filled_intervals(
    cuts: FloatArray, scale: float, is_excluded: Callable[[FloatArray], BoolArray]
) -> FloatArray:
    """Return the intervals between cuts, and beyond them, that are not excluded, joined up."""
    # Cuts this near 0 are rounding, and no search could decide the intervals between them.
    cuts = np.unique(
        np.append(cuts[np.isfinite(cuts) & (np.abs(cuts) > ZERO_CROSSING * scale)], 0.0)
    )
    cuts = cuts[np.append(True, np.diff(cuts) > SAME_POINT * np.abs(cuts[1:]))]
    low, high = np.append(-np.inf, cuts), np.append(cuts, np.inf)
    # A trial point near the scale keeps its distance from ends of very different sizes.
    near, far = np.sort(np.abs([low, high]), axis=0)
    middle = (near + far) / 2
    trial = np.clip(scale, np.minimum(2 * near, middle), middle)
    filled = ~is_excluded(np.where(high > 0, trial, -trial))
    edges = np.diff(filled.astype(int), prepend=0, append=0)
    return np.column_stack([low[edges[:-1] == 1], high[edges[1:] == -1]])
