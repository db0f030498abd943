"""The least distance between the graphs of ``H1(jw)^-1`` and ``tau H2(jw)``, over w and tau.

It is the width of the widest annulus about a real centre that parts them. Samples choose the
annuli, and branch and bound over w and tau proves their widths.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import ANNULUS_ERROR, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import frobenius, inverse
from control_sg.proof.arithmetic.taylor_model import greatest_gain
from control_sg.proof.checker import Proof, subdivide
from control_sg.proof.frequency.certificates import NoHiddenMode, StablePoles
from control_sg.proof.frequency.interval_tree import IntervalTree, interval_tree
from control_sg.proof.frequency.modal_form import ModalBasis
from control_sg.proof.frequency.queries import DISC, EXTERIOR, Queries, extremes
from control_sg.proof.frequency.support import support_on_intervals

MAX_LEVELS = 60
MAX_BOXES = 400_000  # the most boxes to examine, for one input and output
NUDGE = 1e-12  # a singular matrix is shifted by this share of its size
LEAST_NUDGE = 1e-100  # the least such shift
TILT = 1e-3  # keeps the trial angles off a right angle
FARTHEST = 1e5  # the farthest trial centre, as a multiple of the spread
TOUCHING = 1e-9  # a gap below this share of the graph ends the search


class ProvedGap(NamedTuple):
    """A lower bound on the gap, and the place on the axis where the least was seen."""

    gap: float
    place: float


@dataclass(frozen=True, eq=False)
class ApartAtEachFrequency(Proof):
    """The loop of two stable linear systems is stable, as their graphs never meet at one frequency.

    Attributes
    ----------
    stability, detectability, bases : pairs
        For H1 and for H2. A basis names a matrix fraction; None names the polynomial one.
    tol, seen : float
        They only say when to stop; see `proved_gap`.
    """

    stability: tuple[StablePoles, StablePoles]
    detectability: tuple[NoHiddenMode, NoHiddenMode]
    bases: tuple[ModalBasis | None, ModalBasis | None]
    sign: int
    tol: float
    seen: float

    def grounds(self) -> Iterable[Proof]:
        return *self.stability, *self.detectability

    def follows(self) -> bool:
        pairs = zip(self.stability, self.detectability, strict=True)
        return all(one.system is other.system for one, other in pairs) and self.found.gap > 0

    @cached_property
    def found(self) -> ProvedGap:
        """The gap that is proved."""
        systems = (proof.system for proof in self.stability)
        first, second = map(interval_tree, systems, self.bases)
        assert first is not None and second is not None
        return proved_gap(first, second, self.sign, self.tol, self.seen)


def proved_gap(
    first: IntervalTree, second: IntervalTree, sign: int, tol: float, seen: float
) -> ProvedGap:
    """Bound the gap between the graphs of ``sign H1^-1`` and ``tau H2`` from below.

    A box is an interval of frequency and an interval of tau. It is split until its bound is
    within `tol` of the least gap `seen` anywhere.
    """
    proved, place, budget = np.inf, np.nan, MAX_BOXES / first.fraction.size**3
    matching: dict[int, int] = {}

    def examine(boxes: tuple[IntArray, FloatArray, FloatArray], may_split: bool) -> Any:
        nonlocal proved, place, budget, seen
        intervals, low, high = boxes
        new = [i for i in np.unique(intervals).tolist() if i not in matching]
        if new:
            matching.update(zip(new, second.add(first.low[new], first.high[new]), strict=True))
        others = np.array([matching[i] for i in intervals.tolist()])
        tau = (low + high) / 2
        A, B = sign * inverted(first.value[intervals]), tau[:, None, None] * second.value[others]
        gaps, centers = widest_annuli(A, B)
        if gaps[worst := np.nan_to_num(gaps, nan=np.inf).argmin()] < seen:
            seen = gaps[worst]
            place = (first.low[intervals[worst]] + first.high[intervals[worst]]) / 2
        at_middle = _annulus(first, intervals, second, others, sign, tau, centers)
        drift = np.maximum(high - tau, tau - low) * second.box[others, 1] * (1 + ANNULUS_ERROR)
        bounds = np.fmax(at_middle - drift, 0)

        open_ = (bounds < (1 - tol) * seen) & first.can_split(intervals)
        budget -= len(intervals)
        touching = seen <= TOUCHING * np.nanmin(np.linalg.norm(A, axis=(1, 2)), initial=np.inf)
        if touching or not may_split or first.branching * open_.sum() > budget:
            open_[:] = False
        proved = min(proved, bounds[~open_].min(initial=np.inf))
        if not open_.any() or proved == 0:
            proved = min(proved, bounds.min())
            return None
        by_tau = open_ & (drift > gaps - at_middle) & np.isfinite(drift)
        by_omega = open_ & ~by_tau
        intervals = np.concatenate(
            [intervals[by_tau], intervals[by_tau], first.children(intervals[by_omega])]
        )
        low = np.concatenate([low[by_tau], tau[by_tau], low[by_omega].repeat(first.branching)])
        high = np.concatenate([tau[by_tau], high[by_tau], high[by_omega].repeat(first.branching)])
        return intervals, low, high

    count = len(first.top_level)
    subdivide((first.top_level, np.zeros(count), np.ones(count)), examine, MAX_LEVELS)
    return ProvedGap(float(proved), float(place))


def _annulus(
    first: IntervalTree,
    intervals: IntArray,
    second: IntervalTree,
    others: IntArray,
    sign: int,
    tau: FloatArray,
    centers: FloatArray,
) -> FloatArray:
    """Return a proved width of the annulus about each center, on the whole interval, at one tau."""
    Y, U, E = first.split(first.pair.take(intervals))
    shifted = U.minus(sign * centers, Y)
    a_least = 1 / greatest_gain(first.ratio(Y, shifted, E)[0])
    a_most = greatest_gain(first.ratio(shifted, Y, E)[0])
    # These hold where a delay turns too fast to be followed.
    least, most = first.box[intervals, :2].T
    a_least = np.fmax(a_least, 1 / most - np.abs(centers))
    a_most = np.fmin(a_most, 1 / least + np.abs(centers))

    def support(kind: float) -> FloatArray:
        queries = Queries(np.full(len(tau), kind), centers / tau)
        fine = support_on_intervals(second, queries, others)[0]
        return tau * np.fmin(fine, queries.support_of_box(second.box[others]))

    keep = 1 - ANNULUS_ERROR
    widths = np.fmax(
        a_least * keep - support(DISC) / keep, -support(EXTERIOR) * keep - a_most / keep
    )
    return np.nan_to_num(widths - ANNULUS_ERROR * np.abs(centers), nan=-np.inf)


def inverted(H: ComplexArray) -> ComplexArray:
    """Return inverses, with a very large one for a singular matrix."""
    plain = inverse(H)
    nudge = (NUDGE * frobenius(H) + LEAST_NUDGE)[:, None, None] * np.eye(H.shape[-1])
    return np.where(np.isfinite(plain).all(axis=(1, 2), keepdims=True), plain, inverse(H + nudge))


def widest_annuli(A: ComplexArray, B: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return the width and the center of the widest annulus between each pair of graphs."""
    rows = np.arange(len(A))
    first, second = extremes(A)[0][:, :, None], extremes(B)[0][:, None, :]
    apart = np.abs(first - second).reshape(len(A), -1)
    near = second[rows, 0, apart.argmin(axis=1) % second.shape[-1]]
    # An angle runs through all real centers, most finely near the closest points.
    spread = np.maximum(near.imag, np.minimum(apart.min(axis=1), np.abs(near)))[:, None]
    angles = np.tile((np.arange(12) - 6) * np.pi / 12 + TILT, (len(A), 1))
    step = np.pi / 12
    for _ in range(6):
        centers = near.real[:, None] + spread * np.clip(np.tan(angles), -FARTHEST, FARTHEST)
        (a_least, a_most), (b_least, b_most) = _distances(A, centers), _distances(B, centers)
        widths = np.maximum(a_least - b_most, b_least - a_most)
        best = widths.argmax(axis=1)
        step /= 2.5
        angles = angles[rows, best, None] + step * np.array([-1.5, -0.7, 0, 0.7, 1.5])
    return np.maximum(widths[rows, best], 0), centers[rows, best]


def _distances(H: ComplexArray, centers: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the least and greatest distance of each graph from each of its centers."""
    shifted = H[:, None] - centers[..., None, None] * np.eye(H.shape[-1])
    if H.shape[-1] == 1:
        return frobenius(shifted), frobenius(shifted)
    gains = np.linalg.svd(np.nan_to_num(shifted), compute_uv=False)
    return gains[..., -1], gains[..., 0]
