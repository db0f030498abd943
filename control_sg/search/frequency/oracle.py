"""The frequency route for a rational system, with or without an input delay.

By Parseval's theorem, a constraint holds for a stable H just if ``a H* H + b (H + H*) + c I >= 0``
at every frequency: the frequency side of the KYP lemma.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress, islice
from typing import Any

import numpy as np

from control_sg.geometry.hyperbolic_hull import edge_normals, hull_corners
from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.size_limits import MAX_CHANNELS, check_size
from control_sg.proof.arithmetic.floats import (
    EPS,
    SQUARE_ERROR,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.arithmetic.matrix_stacks import frobenius
from control_sg.proof.frequency.certificates import EnclosureCertificate, Enclosures
from control_sg.proof.frequency.interval_tree import WHOLE_AXIS, Band, IntervalTree
from control_sg.proof.frequency.modal_form import ModalBasis
from control_sg.proof.frequency.queries import EXTERIOR, HALF_PLANE, LEAST_RADIUS, Queries
from control_sg.proof.frequency.support import SupportBounds, support_at_infinity
from control_sg.search.frequency.exact_constraints import exact_constraints
from control_sg.search.frequency.measured_data import measured_oracle
from control_sg.search.frequency.prepared_system import (
    NoFraction,
    PreparedSystem,
    best_fraction,
    typical_size,
)
from control_sg.search.frequency.real_axis import (
    crossings,
    filled_intervals,
    has_fewest_turns,
    swept_intervals,
)
from control_sg.search.frequency.riccati import RiccatiSearch
from control_sg.search.oracle import Answers, Oracle
from control_sg.system_interface import Model

# --- The first queries: normals of the convex hull of one sampled response, spaced to meet `tol`

FAR = 1e6  # times the scale: such points are left out
STRAIGHT = 1e7  # times the scale: a circle with such a centre is a line


def first_directions(
    tree: IntervalTree, real_points: FloatArray, gap: float, scale: float, bounded: bool
) -> tuple[FloatArray, ComplexArray]:
    """Return directions whose answers should leave no wider `gap`, and the corners of a hull."""

    def unit(z: ComplexArray) -> FloatArray:
        # Far out on an unbounded graph, gaps are measured between the inverse points.
        return gap * (np.ones(len(z)) if bounded else np.fmax(np.abs(z) / scale, 1) ** 2)

    def is_wide(intervals: IntArray) -> BoolArray:
        response = tree.response.take(intervals)
        z = tree.extreme_points[intervals, min(1, tree.size - 1)]
        half = frobenius(response.slope)
        # The hull joins samples by arcs about the real axis, which bulge most where they are low.
        bulge = np.fmin(half, half**2 / (2 * z.imag))
        return ~(1.5 * frobenius(response.radius) + bulge <= unit(z) / 4)

    leaves = tree.resolve(is_wide, 1500)
    points = np.concatenate([tree.extreme_points[leaves].ravel(), tree.sample_points, real_points])
    points = points[np.abs(points) < FAR * scale]
    corners = hull_corners(points / scale, unbounded=not bounded) * scale
    start, end = (corners, np.roll(corners, -1)) if bounded else (corners[:-1], corners[1:])
    if len(start) < 2:
        return np.empty((0, 2)), corners
    a, b = edge_normals(start, end)
    turns = np.abs(np.angle((a * end + b) * np.roll(a * start + b, -1).conj()))
    # Tangents that are a length l and an angle t apart leave a gap of about l t / 8. Aiming at
    # 3/8 of the allowed gap leaves the rest for the samples and the answers.
    costs = np.sqrt(np.abs(end - start) * (turns + np.roll(turns, 1)) / (2 * 3 * unit(start)))
    # Near the real axis, tangents that are more than about twice their height apart do not meet.
    height = (start + end).imag / 2
    costs = np.where(height > gap / 2, np.maximum(costs, np.abs(end - start) / height / 0.9), costs)
    total, long = np.cumsum(costs), costs > 0.5
    chosen = long | (np.diff(np.floor(total), prepend=-1) > 0)
    # The answers touch the hull themselves, so only the corners midway between them add to it.
    midway = long | np.roll(long, 1) | (np.diff(np.floor(total + 0.5), prepend=-1) > 0)
    a = np.where(np.abs(b) > STRAIGHT * scale * np.abs(a), 0, a)
    chosen &= (a != 0) | (b != 0)
    return np.column_stack([a, b])[chosen], np.append(start[midway], corners[-1])


# --- The frequency route for a rational system, with or without an input delay

# The gain and the least gain are read off as numbers, so they get this accuracy whatever `tol` is.
SHARP = 1e-7
FINEST = 1e-10
ROOM_TO_REPEAT = 1e-4  # of the distance between a bound and the best point
FINEST_STORAGE = 1e-5  # a storage needs about this much slack, to hold with room
HORIZON = 1e9  # beyond this many times its scale, a point of an unbounded graph stands for infinity
# The first intervals are the coarse ones, and they are enough to locate an extreme.
SAMPLES_FOR_EXACT = 150
# Each matrix fraction about a center of its own costs an eigendecomposition.
MAX_LOCAL_CHOICES = 12
LEAST_SIZE = 1e-5  # no local size counts as less than this share of the scale
#: From this many channels on, and up to this many states for each, Riccati equations are quicker.
MANY_CHANNELS, STATES_PER_CHANNEL = 6, 10
CANCELLED_BY_DELAY = (
    "No gain was found to stabilise it. Every state of its parts counts, so a pole that a delay "
    "cancels, as in (1 - exp(-s T)) / s, is still an unstable mode."
)


def _suits_riccati(prepared: PreparedSystem) -> bool:
    size = max(prepared.system.data.shape)
    if size < MANY_CHANNELS or not (prepared.form.is_rational and prepared.system.is_proper):
        return False
    return prepared.is_whole_axis and 0 < len(prepared.balanced.A) <= STATES_PER_CHANNEL * size


class RationalOracle(Oracle):
    """Answers from one shared, adaptive enclosure of the frequency response."""

    method = "frequency"
    filled: FloatArray

    def __init__(self, prepared: PreparedSystem, hard: bool | None, tol: float) -> None:
        self.prepared, self.tol = prepared, tol
        self.stability = prepared.stability
        self.hard = prepared.is_whole_axis and (bool(hard) or not prepared.is_stable)
        self.bounded = prepared.is_stable or not self.hard
        self.enclosures, noise = best_fraction(prepared, tol)
        self.tree = self.enclosures.tree
        self.scale = typical_size(prepared, self.tree)
        self._local_choices: dict[float, list[ModalBasis]] = {}
        self._is_large = len(self.tree.fraction.roots) > 100
        # How many more times another matrix fraction may fail to help before no new one is made.
        self._failures_left = 2 if self._is_large else np.inf
        self._answered = np.empty((0, 3))
        if noise > tol and prepared.is_stable:
            self.notes = (
                f"{prepared.system.name} is so badly conditioned that rounding may loosen its "
                "graph by more than tol. A better scaled or modal realisation gives a tighter one.",
            )
        self._is_costly = self.tree.size > 2 or not prepared.form.is_rational
        self._riccati = None
        if _suits_riccati(prepared):
            self._riccati = RiccatiSearch(prepared, self.scale, self.hard)
        if not self.hard:
            self.filled = swept_intervals(self.tree, tol * self.scale)
        else:
            cuts, directions = crossings(self.tree)
            is_excluded = partial(self._is_excluded, cuts, directions)
            self.filled = filled_intervals(self._finite(cuts), self.scale, is_excluded)
            if prepared.form.internal and np.isinf(self.filled).all() and len(self.filled):
                self.notes += (CANCELLED_BY_DELAY,)

    def start(self) -> Answers:
        """Return the exact constraints, the four extremes, and most of the outline."""
        gap, ends = self.tol * self.scale, self.filled[np.isfinite(self.filled)]
        with np.errstate(all="ignore"):
            outline, points = np.empty((0, 2)), ends.astype(complex)
            if self._riccati is None:
                outline, points = first_directions(self.tree, ends, gap, self.scale, self.bounded)
            queries = Queries.of(np.concatenate([[[-1, 0], [1, 0], [0, 1], [0, -1]], outline]))
            share, floor = np.zeros(len(queries.k)), np.full(len(queries.k), gap / 4)
            share[:2], floor[:4] = SHARP, np.array([0, 0, 10, 10]) * SHARP * self.scale
            open_ = ~self._is_filled(queries.k) | (queries.kind != EXTERIOR)
            answers = self._answer(queries.take(open_), share[open_], floor[open_])
            return self._exact() + answers + Answers((), np.append(points, queries.k[~open_]))

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        """Return constraints that are right to a small share of `tol`, of the local size."""
        queries = Queries.of(directions)
        with np.errstate(all="ignore"):
            share = np.clip(self._angle_to_earlier(queries) ** 2 / 16, FINEST, self.tol / 16)
            return self._answer(queries, share, np.full(len(share), slack * self._is_costly))

    def estimate(self, directions: FloatArray) -> ComplexArray | None:
        with np.errstate(all="ignore"):
            return self._riccati.estimate(Queries.of(directions)) if self._riccati else None

    def _angle_to_earlier(self, queries: Queries) -> FloatArray:
        """Return the angle between each circle and the nearest earlier one.

        Two answers at an angle t differ by about t^2 / 8, so the second must be finer than that.
        """
        kind, k, radius = self._answered.T
        angles = np.abs(queries.k[:, None] - k) / radius
        alike = (queries.kind[:, None] == kind) & (angles > 0)
        return np.where(alike, angles, np.inf).min(axis=1, initial=np.inf)

    def _exact(self) -> Answers:
        prepared = self.prepared
        if not (prepared.form.is_rational and prepared.is_whole_axis and prepared.is_small):
            return Answers()
        omega = np.concatenate([self.tree.low[:SAMPLES_FOR_EXACT], self.tree.sample_places])
        omega = np.unique(omega[omega > 0])
        return Answers(
            exact_constraints(prepared.form, prepared.stability, omega, self.hard, self.bounded)
        )

    def _answer(self, queries: Queries, share: FloatArray, floor: FloatArray) -> Answers:
        """Return answers that are loose by at most a `share` of the local size, plus a `floor`."""
        # A graph that is unbounded, or may be, lies in no disc; its half-planes are found exactly.
        possible = (queries.kind == EXTERIOR) | self.bounded
        queries, accuracy = queries.take(possible), np.array([share, floor])[:, possible]
        answers = Answers()
        if self._riccati is not None and len(queries.k):
            answers, done = self._by_riccati(self._riccati, queries, accuracy)
            queries, accuracy = queries.take(~done), accuracy[:, ~done]
        return answers + self._by_enclosures(queries, accuracy) if len(queries.k) else answers

    def _by_riccati(
        self, search: RiccatiSearch, queries: Queries, accuracy: FloatArray
    ) -> tuple[Answers, BoolArray]:
        """Return the answers that storages prove, and which queries need no other."""
        exterior, (share, floor) = queries.kind == EXTERIOR, accuracy
        least = LEAST_RADIUS * np.abs(queries.k) + floor
        at_infinity = (queries.k == 0) & (np.linalg.matrix_rank(search.flow.D) < len(search.flow.D))
        inside = exterior & (self._is_filled(queries.k) | at_infinity)

        def is_useless(asked: Any, lower: FloatArray) -> Any:
            return inside[asked] | (exterior[asked] & (-lower <= least[asked]))

        def slack(asked: IntArray, lower: FloatArray) -> FloatArray:
            size = np.where(exterior[asked], np.minimum(-lower, self.scale), self.scale)
            allowed = np.maximum(share[asked] * size + floor[asked], FINEST_STORAGE * size)
            allowed = np.where(exterior[asked], np.minimum(allowed, -lower / 4), allowed)
            return np.where(is_useless(asked, lower), np.inf, allowed)

        found, storages = search.search(queries, slack)
        found.points[inside] = queries.k[inside]
        proved = self._proved(queries, found)
        certificates = tuple(compress(storages, proved))
        done = proved | is_useless(slice(None), found.lower)
        return Answers(certificates, self._finite(found.points[done])), done

    def _by_enclosures(self, queries: Queries, accuracy: FloatArray) -> Answers:
        choices = np.full(len(queries.k), self.enclosures, object)
        found, missed = self._search(self.enclosures, queries, accuracy)
        for choice in self._other_choices(queries.k, missed):
            these = np.flatnonzero(missed)
            again, missed[these] = self._search(choice, queries.take(these), accuracy[:, these])
            better = (again.upper < found.upper[these]) | ~missed[these]
            choices[these[better]] = choice
            self._failures_left -= not better.any()
            for old, new in zip(found, again, strict=True):
                old[these[better]] = new[better]
        # Where rounding limits a bound, a second search may find it a little higher.
        found.upper[:] += ROOM_TO_REPEAT * np.nan_to_num(found.upper - found.lower, posinf=0).clip(
            0
        )
        proved, certificates = self._proved(queries, found), list[EnclosureCertificate]()
        for choice in dict.fromkeys(choices):
            these = proved & (choices == choice)
            answers = queries.take(these), found.upper[these]
            certificates += choice.certificates(*answers, self.hard, self.prepared.stability)
        return Answers(tuple(certificates), self._finite(found.points))

    def _proved(self, queries: Queries, found: SupportBounds) -> BoolArray:
        """Return which answers say something, and record those."""
        constraints = queries.constraints(found.upper)
        (a, b), (_, c) = constraints.transpose(1, 2, 0)
        # A hole that the rounding of c has closed says nothing.
        proved = np.isfinite(c) & (
            (a <= 0) | ((found.upper < 0) & (b * b > c * (1 + SQUARE_ERROR)))
        )
        answered = np.column_stack([*queries, np.abs(found.upper)])[proved]
        self._answered = np.concatenate([self._answered, answered])
        return proved

    def _is_filled(self, k: FloatArray) -> Any:
        return ((self.filled[:, 0] <= k[:, None]) & (k[:, None] <= self.filled[:, 1])).any(axis=1)

    def _finite(self, points: Any) -> Any:
        """Return the points without those that are infinite, or would be but for rounding."""
        return points[np.abs(points) < (np.inf if self.bounded else HORIZON * self.scale)]

    def _search(
        self, enclosures: Enclosures, queries: Queries, accuracy: FloatArray
    ) -> tuple[SupportBounds, BoolArray]:
        """Return the bounds, and which exteriors this matrix fraction could not resolve."""
        share, floor = accuracy
        exterior = queries.kind == EXTERIOR
        least = LEAST_RADIUS * np.abs(queries.k) + floor
        inside, undecided = exterior & self._is_filled(queries.k), np.zeros(len(share), bool)
        if self.hard and exterior.any():
            stable, decided = enclosures.has_stable_inverse(queries.k[exterior])
            inside[exterior], undecided[exterior] = ~stable, ~decided
        useless = np.where(inside, -np.inf, np.where(exterior, -least, np.inf))
        limit = support_at_infinity(enclosures.tree, queries)

        def goal(asked: IntArray, lower: FloatArray, gain: FloatArray) -> FloatArray:
            lower = np.maximum(lower, limit[asked])
            # The local size is the radius, or the size of the response there if that is less.
            size = np.maximum(np.minimum(gain, np.abs(lower) + self.scale), LEAST_SIZE * self.scale)
            size = np.where(queries.kind[asked] == HALF_PLANE, size, np.fmin(size, abs(lower)))
            slack = share[asked] * size + floor[asked]
            slack = np.where(exterior[asked], np.minimum(slack, -lower / 4), slack)
            return np.where(lower >= useless[asked], np.inf, np.fmax(lower + slack, -np.inf))

        found = enclosures.greatest_support(queries, goal)
        found.upper[inside], found.points[inside] = 0, queries.k[inside]
        loose = found.upper - found.lower > self.tol / 2 * np.abs(found.lower) + 2 * floor
        if self._is_large:
            # Another fraction is costly for a large model, and would not find so narrow a hole.
            loose &= -found.lower > 0.01 * np.abs(queries.k)
        return found, exterior & (-found.lower > least) & loose & (undecided | ~inside)

    def _is_excluded(
        self, cuts: FloatArray, directions: FloatArray, centers: FloatArray
    ) -> BoolArray:
        excluded = np.ones(len(centers), bool)
        if self.tree.delays:
            excluded = has_fewest_turns(centers, cuts, directions, self.tree.size)
        elif self.tree.size > 1:
            excluded = self.prepared.may_have_stable_inverse(centers)
        excluded[excluded] = self._has_stable_inverse(centers[excluded])
        return excluded

    def _has_stable_inverse(self, centers: FloatArray) -> BoolArray:
        stable, decided = self.enclosures.has_stable_inverse(centers)
        missed = ~decided & (self.enclosures.basis is not None or self.tree.fraction.size > 1)
        for choice in self._other_choices(centers, missed):
            stable[missed], decided = choice.has_stable_inverse(centers[missed])
            missed[missed] = ~decided
        return stable

    def _other_choices(self, centers: FloatArray, missed: BoolArray) -> Iterator[Enclosures]:
        """Yield choices that may resolve the graph near the centers that are still missed."""
        tried = {self.enclosures.basis}
        for choice in self._candidates(centers, missed):
            if not missed.any():
                return
            if choice not in tried and (enclosures := self.prepared.enclosures(choice)) is not None:
                tried.add(choice)
                yield enclosures

    def _candidates(self, centers: FloatArray, missed: BoolArray) -> Iterator[ModalBasis | None]:
        known = self._local_choices
        for attempt in range(3):
            if not self.prepared.form.is_rational or not missed.any():
                return
            center = float(np.sort(centers[missed])[missed.sum() // 2])
            affordable = self._failures_left > 0 and len(known) < MAX_LOCAL_CHOICES
            if attempt and affordable and center not in known:
                count = 2 if self.prepared.is_small else 1
                known[center] = list(islice(self.prepared.modal_choices(center), count))
            if known:
                yield from known[min(known, key=lambda other: abs(other - center))]
        if self.prepared.is_small:
            yield None


# --- Checks a linear model and its options, and picks its oracle


def frequency_oracle(
    model: Model, *, hard: bool | None, tol: float, omega_limits: Band | None = None
) -> Oracle:
    """Return the oracle of a linear model: soft if it is proved stable and `hard` is not True."""
    if not isinstance(model, FrequencyModel):
        raise TypeError(f"The frequency route needs an LTI system, and {model.name} is not one.")
    limits = _limits(omega_limits, model)
    with np.errstate(all="ignore"):
        if model.samples is not None:
            return measured_oracle(model, hard, omega_limits and limits)
        prepared = prepare_system(model, omega_limits)
        if omega_limits is not None and not prepared.is_stable:
            raise ValueError(
                f"omega_limits needs a stable system, and {model.name} is not proved stable; use "
                "sg_at_frequencies for its response at single frequencies."
            )
        try:
            return RationalOracle(prepared, hard, tol)
        except NoFraction as error:
            return WholePlane(prepared.unbounded_size, str(error))


class WholePlane(Oracle):
    """The oracle of a system about which nothing can be proved."""

    hard, stability, method, exact = True, None, "frequency", True

    def __init__(self, scale: float, reason: str) -> None:
        self.scale, self.notes = scale, (reason,)

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        return Answers()


def prepare_system(
    model: FrequencyModel, limits: Band | None = None, size: int = 1
) -> PreparedSystem:
    """Return a rational or delayed system prepared for the route, if it is not too large."""
    check_size(model, model.name, MAX_CHANNELS)
    form = model.exact
    return PreparedSystem(replace(form, core=form.core.sized(size)) if size > 1 else form, limits)


def frequency_at(place: float, period: float) -> float:
    """Return the frequency in rad/s of a place on the matrix fractions' axis."""
    w = -1 / place if place < 0 else place
    return float(2 * np.arctan(w) / period if period else w)


def _limits(omega_limits: Band | None, model: FrequencyModel) -> Band:
    if omega_limits is None:
        return WHOLE_AXIS
    low, high = omega_limits
    if low * model.period > np.pi * (1 + 4 * EPS):
        raise ValueError(
            f"omega_limits must start below the Nyquist frequency of {model.name}, "
            f"{np.pi / model.period:g} rad/s; got {low:g}."
        )
    return low + 0.0, high + 0.0
