"""The generalised Nyquist criterion: whether a loop is stable, and for which gains it stays so."""

from fractions import Fraction

import numpy as np

from control_sg.proof.arithmetic.floats import (
    ANGLE_ROOM,
    PROJECTION_ERROR,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.arithmetic.matrix_stacks import inverse, matmul
from control_sg.proof.arithmetic.rational import rounded_up
from control_sg.proof.arithmetic.taylor_model import (
    Preconditioned,
    TaylorModel,
    divide,
    is_contraction,
)
from control_sg.proof.frequency.interval_tree import IntervalTree

# --- Whether ``(H - k)^-1`` is stable, by the argument principle (generalised Nyquist criterion)
#
# With ``H = N M^-1``, it is just if ``det(N - k M)`` turns along the axis as a stable one must.
# With internal delays the matrix also has their rows, so that every state of the connection is
# covered.


def has_stable_inverse(tree: IntervalTree, centers: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return whether ``(H - k)^-1`` is proved stable, or H if k is infinite; and if it was decided.

    The axis is split until the determinant's angle at both ends of each interval is known, on one
    continuous branch, to within a quarter turn. Neighbours then fix each other's branch.
    """
    stable, decided = np.zeros(len(centers), bool), np.ones(len(centers), bool)
    leaves = []

    def examine(asked: IntArray, intervals: IntArray, can_split: BoolArray) -> BoolArray:
        P = Preconditioned.of(tree.pencil(tree.pair.take(intervals), centers[asked]))
        angles = _angles(tree, intervals, centers[asked], P)
        known = np.isfinite(angles).all(axis=1)
        leaves.append((asked[known], tree.in_order(intervals[known]), angles[known]))
        is_open = ~known & can_split & (P.is_sloped | ~tree.pair_at_noise[intervals])
        is_open &= (np.bincount(asked, is_open) <= tree.split_budget)[asked]
        decided[asked[~known & ~is_open]] = False
        return is_open & decided[asked]

    tree.search(len(centers), examine)
    if leaves:
        which, turned = _agrees(tree, *map(np.concatenate, zip(*leaves, strict=True)))
        stable[which] = turned
    return stable & decided, decided


def _angles(
    tree: IntervalTree, intervals: IntArray, centers: FloatArray, P: Preconditioned
) -> FloatArray:
    """Return the angles at the two ends of each interval, or NaN where they are not proved."""
    size = tree.fraction.size
    limit = ANGLE_ROOM * np.sin(np.pi / (2 * size))
    W = np.nan_to_num(P.W)
    middle = -np.angle(W[:, 0, 0] if size == 1 else np.linalg.slogdet(W).sign)[:, None]
    turns = np.where(P.spread < limit, 0, np.nan)[:, None] * np.ones(2)
    if size == 1:
        return middle + turns
    bound = np.abs(P.slope) + P.radius
    wide = np.flatnonzero(~(P.spread < limit))
    if not len(wide := wide[is_contraction(bound[wide])]):
        return middle + turns
    # The matrices I + X with |X| <= bound are a convex set on which the pivots give one branch.
    bound, W, is_narrow = bound[wide], W[wide], np.ones(len(wide), bool)
    for side, end in enumerate(tree.ends(intervals[wide])):
        at_end = tree.pencil(end, centers[wide])
        center, radius = matmul(at_end.center, W), matmul(at_end.wide_radius, np.abs(W))
        error = Preconditioned.of(TaylorModel(center, 0 * center, radius))
        is_narrow &= is_contraction(error.radius / limit)
        bound = np.maximum(bound, np.abs(center - np.eye(size)))
        turns[wide, side] = _angle_of_pivots(center)
    turns[wide[~(is_narrow & is_contraction(bound))]] = np.nan
    return middle + turns


def _angle_of_pivots(matrices: ComplexArray) -> FloatArray:
    """Return the angle of ``det(I + X)``. If ``|X|`` is a contraction, each pivot is near 1."""
    total = np.zeros(len(matrices))
    while matrices.shape[-1]:
        pivot = matrices[:, :1, :1]
        total += np.angle(pivot[:, 0, 0])
        matrices = matrices[:, 1:, 1:] - matrices[:, 1:, :1] / pivot * matrices[:, :1, 1:]
    return total


def _agrees(
    tree: IntervalTree, asked: IntArray, places: FloatArray, angles: FloatArray
) -> tuple[IntArray, BoolArray]:
    """Return the queries that have intervals, and whether each turns as a stable one must."""
    order = np.lexsort((places, asked))
    start, end = angles[order].T
    wraps = np.cumsum(np.rint((np.roll(end, 1) - start) / (2 * np.pi)))
    which, first, counts = np.unique(asked[order], return_index=True, return_counts=True)
    last = first + counts - 1
    # The true angle is a multiple of pi at frequency 0, and so is what is left of it at infinity.
    left = np.rint(end[last] / np.pi - tree.fraction.quarter_turns / 2)
    return which, np.rint(start[first] / np.pi) == left + 2 * (wraps[last] - wraps[first])


# --- The gains g for which the loop of H is stable, proved from the eigenloci at every frequency
#
# From a stable gain, the loop stays stable until an eigenlocus of H passes through ``-1 / g``. So
# each interval needs one stable point, and a proof that the eigenvalues avoid two rays of the real
# axis. That proof is Gershgorin's theorem in the eigenvectors' basis, with the best diagonal
# scaling.

#: An estimated end is moved inward by the first of these shares for which the proof succeeds.
STEPS_BACK = (1e-9, 1e-6, 1e-4, 3e-3, 0.05, 0.5, 0.95, 1 - 1e-3, 1 - 1e-6)
END_TOLERANCE = 5e-4
Interval = tuple[float, float]


def proved_gains(tree: IntervalTree, low: float, center: float, high: float) -> list[Interval]:
    """Return proved intervals of gains, from the estimated hole that holds a center.

    For an infinite center, the gain 0, the hole is the real axis below `low` and above `high`.
    """
    if not has_stable_inverse(tree, np.array([center]))[0][0]:
        return []
    if np.isinf(center):
        right, left = (
            _reach(tree, center, sign, max(sign * k, 0)) for sign, k in ((1, high), (-1, low))
        )
        return [(rounded_up(-1 / right), -rounded_up(-1 / left))] if left and right else []
    # An eigenvalue k of H is an eigenvalue 1 / (k - center) of the inverse of H - center.
    left, right = (
        Fraction(center) + sign * (reach and 1 / reach)
        for sign, end in ((-1, low), (1, high))
        for reach in [_reach(tree, center, sign, 1 / abs(end - center))]
    )
    first = rounded_up(-1 / left) if left else -np.inf
    last = -rounded_up(1 / right) if right else np.inf
    # A hole about 0 holds the infinite gains of both signs.
    return [(first, np.inf), (-np.inf, last)] if left < 0 < right else [(first, last)]


def _reach(tree: IntervalTree, center: float, sign: int, estimate: float) -> Fraction:
    """Return a number above all real eigenvalues, just beyond an estimate; 0 if none is proved."""
    unit = estimate or (1 / abs(center) if np.isfinite(center) else _sampled_gain(tree))
    failed = estimate
    for share in STEPS_BACK:
        tip = estimate + unit * share / (1 - share)
        if 0 < tip < np.inf and _avoids_ray(tree, center, sign, tip):
            break
        failed = tip
    else:
        return Fraction(0)
    # A long step back means that the estimate missed a crossing, which bisection then finds.
    while share > END_TOLERANCE and tip > failed * (1 + END_TOLERANCE):
        middle = np.sqrt(tip * failed)
        tip, failed = (middle, failed) if _avoids_ray(tree, center, sign, middle) else (tip, middle)
    return Fraction(tip)


def _sampled_gain(tree: IntervalTree) -> float:
    return float(np.nanmax(np.abs(tree.sample_points), initial=0)) or 1.0


def _avoids_ray(tree: IntervalTree, center: float, sign: int, tip: float) -> bool:
    """Return whether all real eigenvalues of ``sign (H - center)^-1``, or of sign H, are less."""
    failures = []

    def examine(_: IntArray, intervals: IntArray, can_split: BoolArray) -> BoolArray:
        if np.isinf(center):
            F, is_useful = tree.response.take(intervals), ~tree.response_at_noise[intervals]
            is_open = ~(tree.box[intervals, 1] < tip)
        else:
            Y, U, E = tree.split(tree.pair.take(intervals))
            F, curved = tree.ratio(U, Y.minus(np.full(len(intervals), center), U), E)
            is_useful, is_open = (
                curved | ~tree.pair_at_noise[intervals],
                np.ones(len(intervals), bool),
            )
        F = TaylorModel(sign * F.center, sign * F.slope, F.radius)
        is_open &= ~_is_clear(F, tip)
        if tree.size > 1 and is_open.any():
            is_open[is_open] = ~_is_clear(_in_eigenbasis(F.take(is_open)), tip)
        if is_open.sum() > tree.split_budget or not (is_useful & can_split)[is_open].all():
            failures.append(intervals[is_open])
        return is_open & (not failures)

    tree.search(1, examine)
    return not failures


def _in_eigenbasis(F: TaylorModel) -> TaylorModel:
    """Return an enclosure of ``T F T^-1``, where the rows of T are about left eigenvectors."""
    center = np.nan_to_num(F.center, nan=0, posinf=0, neginf=0)
    T = inverse(np.linalg.eig(center).eigenvectors)
    return divide(F.mapped(np.matmul, T, T.shape[-1]), TaylorModel.constant(T))[0]


def _is_clear(F: TaylorModel, tip: float) -> BoolArray:
    """Return whether ``F - k`` is an H-matrix, and so regular, for every real k from `tip` up."""
    center, slope, radius = (np.diagonal(part, axis1=1, axis2=2) for part in F)
    distances = _distance_from_ray(center, slope, tip) - radius
    coupling = (np.abs(F.center) + np.abs(F.slope) + F.radius) * (1 - np.eye(center.shape[1]))
    clear = np.asarray((distances > 0).all(axis=1))
    if center.shape[1] > 1:
        clear[clear] = is_contraction(coupling[clear] / distances[clear, :, None])
    return clear


def _distance_from_ray(center: np.ndarray, slope: np.ndarray, tip: float) -> FloatArray:
    """Bound the distance from segments ``center + t slope`` to the real numbers from `tip` up.

    It is at least their gap along any unit vector that does not point to the right.
    """
    start = center - tip
    nearest = start + np.clip(np.nan_to_num(-(start / slope).real), -1, 1) * slope
    normal = np.sign(np.minimum(nearest.real, 0) + 1j * nearest.imag).conj()
    gap = (normal * start).real - np.abs((normal * slope).real)
    gap = np.fmax(gap, np.abs(center.imag) - np.abs(slope.imag))
    return gap - PROJECTION_ERROR * (np.abs(start) + np.abs(slope))
