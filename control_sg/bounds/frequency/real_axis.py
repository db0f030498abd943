"""Which real points a hard graph holds, from the crossings of the eigenloci. It proves nothing."""

from collections.abc import Callable

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import frobenius
from control_sg.bounds.frequency.interval_tree import IntervalTree

MAX_TURNS = 40
SAME_POINT = 1e-6  # points this near, relatively, are one; and one this near the axis is on it
ZERO_EIGENVALUE = 1e-13  # as a share of the matrix
ZERO_CROSSING = 1e-14  # as a share of the scale


def crossings(tree: IntervalTree) -> FloatArray:
    """Return the real numbers that are eigenvalues of H at some frequency."""

    def is_wide(intervals: IntArray) -> BoolArray:
        response = tree.response.take(intervals)
        moves = frobenius(np.abs(response.slope) + response.radius)
        return ~(moves <= 0.2 * frobenius(tree.value[intervals]))

    leaves = tree.resolve(is_wide, 3000 + 20 * len(tree.fraction.roots))[:-1]
    omega = (tree.low[leaves] + tree.high[leaves]) / 2
    loci = eigenloci(tree.value[leaves])
    at, branch = np.nonzero(crosses(loci))
    low, high, rows = omega[at], omega[at + 1], np.arange(len(at))
    before, after = loci[at, branch], loci[at + 1, branch]
    for _ in range(3 if len(at) else 0):
        grid = np.linspace(low, high, 9, axis=1)
        inner = eigenloci(tree.at(grid[:, 1:-1].ravel())).reshape(len(at), 7, -1)[rows, :, branch]
        values = np.column_stack([before, inner, after])
        step = crosses(values.T).argmax(axis=0)
        low, high = grid[rows, step], grid[rows, step + 1]
        before, after = values[rows, step], values[rows, step + 1]
    ends = eigenloci(np.concatenate([tree.sample_values[:2], tree.sample_values[-1:]])).ravel()
    ends = ends[np.abs(ends.imag) <= SAME_POINT * np.abs(ends)]
    found = between(before, after)
    if tree.delay:
        # A delay spirals on without end, and only its outer turns can bound a hole.
        found = found[np.argsort(-np.abs(found))[:MAX_TURNS]]
    return np.concatenate([found, ends.real])


def eigenloci(H: ComplexArray) -> ComplexArray:
    """Return eigenvalues sorted by their imaginary parts, which are then continuous."""
    if H.shape[-1] == 1:
        return H[:, 0]
    finite = np.isfinite(H).all(axis=(1, 2))
    values = np.full(H.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(H[finite])
    # An eigenvalue that is zero but for rounding would seem to cross at every step.
    values[np.abs(values) < ZERO_EIGENVALUE * frobenius(H)[:, None]] = 0
    return np.take_along_axis(values, np.argsort(values.imag, axis=1), axis=1)


def crosses(loci: ComplexArray) -> BoolArray:
    """Return whether each step along the first axis crosses the real axis."""
    return np.diff(loci.imag > 0, axis=0) & np.isfinite(loci[1:] + loci[:-1])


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
