"""Proves that two graphs are apart at every frequency and every tau, box by box."""

from typing import NamedTuple

import numpy as np

from control_sg import progress
from control_sg.arrays import EPS, FloatArray, IntArray
from control_sg.bounds.frequency.affine_enclosure import Chords, divide, greatest_gain
from control_sg.bounds.frequency.annulus_estimate import inverted, widest_rings
from control_sg.bounds.frequency.branch_and_bound import reach_of_stretches
from control_sg.bounds.frequency.interval_tree import Curve
from control_sg.bounds.frequency.support_function import DISC, EXTERIOR, Questions

# A width takes a reciprocal, a product with tau, a division of the center by tau and three
# differences: each rounds by EPS / 2 of a radius or of the center, and this is twice their sum.
RING_ERROR = 8 * EPS

# The constants below only tune: a search that stops early keeps the bounds that it has proved.
MOST_LEVELS = 60
# The most boxes to examine, for one input and output.
MOST_BOXES = 400_000


class Proved(NamedTuple):
    """A lower bound on the gap, and the place on the axis where the least was seen."""

    gap: float
    place: float


def proved_gap(first: Curve, second: Curve, sign: int, tol: float, seen: float) -> Proved:
    """Bound the gap between the graphs of ``sign H1^-1`` and ``tau H2`` from below.

    A box is a stretch of the first curve and an interval of tau. It is split until its bound is
    within `tol` of the least gap `seen` anywhere.
    """
    stretches = first.roots
    low, high = np.zeros(len(stretches)), np.ones(len(stretches))
    proved, place, budget = np.inf, np.nan, MOST_BOXES / first.chart.size**3
    twins: dict[int, int] = {}
    for level in range(MOST_LEVELS + 1):
        new = [i for i in np.unique(stretches).tolist() if i not in twins]
        if new:
            twins.update(zip(new, second.add(first.low[new], first.high[new]), strict=True))
        others = np.array([twins[i] for i in stretches.tolist()])
        tau = (low + high) / 2
        A, B = sign * inverted(first.value[stretches]), tau[:, None, None] * second.value[others]
        gaps, centers = widest_rings(A, B)
        if gaps[worst := np.nan_to_num(gaps, nan=np.inf).argmin()] < seen:
            seen = gaps[worst]
            place = (first.low[stretches[worst]] + first.high[stretches[worst]]) / 2
        at_middle = _ring(first, stretches, second, others, sign, tau, centers)
        drift = np.maximum(high - tau, tau - low) * second.box[others, 1] * (1 + RING_ERROR)
        bounds = np.fmax(at_middle - drift, 0)

        open_ = (bounds < (1 - tol) * seen) & first.can_split(stretches)
        budget -= len(stretches)
        touching = seen <= 1e-9 * np.nanmin(np.linalg.norm(A, axis=(1, 2)), initial=np.inf)
        if touching or level == MOST_LEVELS or first.fan * open_.sum() > budget:
            open_[:] = False
        proved = min(proved, bounds[~open_].min(initial=np.inf))
        if not open_.any() or proved == 0:
            proved = min(proved, bounds.min())
            break
        by_tau = open_ & (drift > gaps - at_middle) & np.isfinite(drift)
        by_omega = open_ & ~by_tau
        stretches = np.concatenate(
            [stretches[by_tau], stretches[by_tau], first.children(stretches[by_omega])]
        )
        low = np.concatenate([low[by_tau], tau[by_tau], low[by_omega].repeat(first.fan)])
        high = np.concatenate([tau[by_tau], high[by_tau], high[by_omega].repeat(first.fan)])
        progress.advance()
    return Proved(float(proved), float(place))


def _ring(
    first: Curve,
    stretches: IntArray,
    second: Curve,
    others: IntArray,
    sign: int,
    tau: FloatArray,
    centers: FloatArray,
) -> FloatArray:
    """Return a proved width of the ring about each center, on the whole stretch, at one tau."""
    N, M = first.pair.take(stretches).halves()
    shifted: Chords = M.minus(sign * centers, N)
    a_least = 1 / greatest_gain(divide(N, shifted)[0])
    a_most = greatest_gain(divide(shifted, N)[0])
    # These hold where a delay turns too fast to be followed.
    least, most = first.box[stretches, :2].T
    a_least = np.fmax(a_least, 1 / most - np.abs(centers))
    a_most = np.fmin(a_most, 1 / least + np.abs(centers))

    def reach(kind: float) -> FloatArray:
        questions = Questions(np.full(len(tau), kind), centers / tau)
        fine = reach_of_stretches(second, questions, others)[0]
        return tau * np.fmin(fine, questions.reach_of_box(second.box[others]))

    keep = 1 - RING_ERROR
    widths = np.fmax(a_least * keep - reach(DISC) / keep, -reach(EXTERIOR) * keep - a_most / keep)
    return np.nan_to_num(widths - RING_ERROR * np.abs(centers), nan=-np.inf)
