"""The oracle of a rational system, with or without an input delay."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from control_sg.arrays import BoolArray, FloatArray, IntArray, frozen
from control_sg.bounds.frequency.axis import crossings, filled_intervals
from control_sg.bounds.frequency.certificates import (
    EnclosureCertificate,
    PolynomialCertificate,
    StablePoles,
)
from control_sg.bounds.frequency.choice import best_view, typical_size
from control_sg.bounds.frequency.curve import WHOLE_AXIS, Curve
from control_sg.bounds.frequency.exact import ExactForm
from control_sg.bounds.frequency.outline import first_directions
from control_sg.bounds.frequency.plant import Plant, View
from control_sg.bounds.frequency.questions import EXTERIOR, HALF_PLANE, Questions
from control_sg.bounds.frequency.search import Found, greatest_reach, has_stable_inverse
from control_sg.bounds.oracle import Answers, Certificate, Oracle

# The gain, the least gain and the half-planes are read off as numbers, so they get this accuracy.
SHARP = 1e-7
# A smaller radius, as a share of the center, is lost when c = k^2 - r^2 is rounded.
LEAST_RADIUS = 1e-7
# The first stretches are the coarse ones, and they are enough to locate an extreme.
SAMPLES_FOR_EXACT = 150
# Each view about a center of its own costs an eigendecomposition.
MOST_LOCAL_VIEWS = 12


class RationalOracle(Oracle):
    """Answers from one shared, adaptive enclosure of the frequency response."""

    method = "frequency"

    def __init__(self, plant: Plant, hard: bool | None, tol: float) -> None:
        self.plant, self.tol = plant, tol
        band = plant.subject.band
        self.stability = StablePoles(plant.subject) if plant.is_stable else None
        self.hard = band == WHOLE_AXIS and (bool(hard) or self.stability is None)
        self.view, self.curve, noise = best_view(plant, tol)
        self.scale = typical_size(plant, self.curve)
        self._local_views: list[View] = []
        self._local_tries = 0
        if noise > tol:
            self.notes = (
                f"{plant.system.name} is so badly conditioned that rounding may loosen its graph "
                "by more than tol. A better scaled or modal realisation gives a tighter one.",
            )
        self.filled = np.empty((0, 2))
        if self.hard:
            cuts = crossings(self.curve)
            self.filled = filled_intervals(cuts, self.scale, self._is_excluded)

    def start(self) -> Answers:
        """Return the exact constraints, the four extremes, and about the whole outline."""
        with np.errstate(all="ignore"):
            assert self.filled is not None
            ends = self.filled[np.isfinite(self.filled)]
            bounded = self.stability is not None or not self.hard
            gap = self.tol * self.scale
            outline, points = first_directions(self.curve, ends, gap, self.scale, bounded)
            directions = np.concatenate([[[-1, 0], [1, 0], [0, 1], [0, -1]], outline])
            share, floor = np.zeros(len(directions)), np.full(len(directions), gap / 4)
            share[:2], floor[:4] = SHARP, [0, 0, 10 * SHARP * self.scale, 10 * SHARP * self.scale]
            return self._exact() + self._answer(directions, share, floor) + Answers((), points)

    def ask(self, directions: FloatArray) -> Answers:
        """Return constraints that are right to a small share of `tol`, of the local size."""
        count = len(directions)
        with np.errstate(all="ignore"):
            return self._answer(directions, np.full(count, self.tol / 32), np.zeros(count))

    def _exact(self) -> Answers:
        subject, system = self.plant.subject, self.plant.system
        if subject.delay or subject.band != WHOLE_AXIS or not self.plant.is_small:
            return Answers()
        matrix = system.transfer_matrix
        if matrix is None or not (form := ExactForm(matrix)).is_small:
            return Answers()
        omega = np.concatenate([self.curve.low[:SAMPLES_FOR_EXACT], self.curve.marks])
        found = form.constraints(np.unique(omega[omega > 0]), self.hard)
        return Answers(tuple(PolynomialCertificate(frozen(Pi), self.hard, subject) for Pi in found))

    def _answer(self, directions: FloatArray, share: FloatArray, floor: FloatArray) -> Answers:
        questions = Questions.of(directions)
        # A graph that is unbounded, or may be, lies in no disc; its half-planes are found exactly.
        possible = (questions.kind == EXTERIOR) | (self.stability is not None) | (not self.hard)
        questions, share, floor = questions.take(possible), share[possible], floor[possible]
        views = [self.view] * len(share)
        found, missed = self._search(self.curve, questions, share, floor)
        for index in np.flatnonzero(missed):
            one = slice(index, index + 1)
            for view in self._views_about(questions.k[index]):
                curve = self.plant.curve(view)
                assert curve is not None
                again, still = self._search(curve, questions.take(one), share[one], floor[one])
                if again.upper[0] < found.upper[index] or not still[0]:
                    views[index] = view
                    for old, new in zip(found, again, strict=True):
                        old[one] = new
                if not still[0]:
                    break
        proved = np.where(questions.kind == EXTERIOR, found.upper < 0, found.upper < np.inf)
        constraints = frozen(questions.constraints(found.upper))
        (a, b), (_, c) = constraints.transpose(1, 2, 0)
        proved &= np.isfinite(c) & ((a <= 0) | (b * b > c * (1 + 1e-15)))
        certificates: list[Certificate] = [
            EnclosureCertificate(constraints[i], self.hard, self.plant.subject, views[i])
            for i in np.flatnonzero(proved)
        ]
        return Answers(tuple(certificates), found.points[np.isfinite(found.points)])

    def _search(
        self, curve: Curve, questions: Questions, share: FloatArray, floor: FloatArray
    ) -> tuple[Found, BoolArray]:
        """Return the bounds, and which exteriors this curve could not resolve."""
        exterior = questions.kind == EXTERIOR
        least = np.where(exterior, LEAST_RADIUS * np.abs(questions.k) + floor, 0)
        is_round = questions.kind != HALF_PLANE
        inside, undecided = np.zeros((2, len(share)), bool)
        if self.hard and exterior.any():
            stable, decided = has_stable_inverse(curve, questions.k[exterior])
            inside[exterior], undecided[exterior] = ~stable, ~decided
        useless = np.where(inside, -np.inf, np.where(exterior, -least, np.inf))

        def goal(asked: IntArray, lower: FloatArray, gain: FloatArray) -> FloatArray:
            size = np.where(is_round[asked], np.abs(lower), np.inf)
            size = np.minimum(size, np.maximum(np.fmin(gain, np.abs(lower) + self.scale), tiny))
            slack = share[asked] * size + floor[asked]
            slack = np.where(exterior[asked], np.minimum(slack, -lower / 4), slack)
            return np.where(lower >= useless[asked], np.inf, np.fmax(lower + slack, -np.inf))

        tiny = 1e-5 * self.scale
        found = greatest_reach(curve, questions, goal)
        found.upper[inside] = 0
        gap = found.upper - found.lower
        allowed = self.tol / 4 * np.abs(found.lower) + 2 * floor
        missed = exterior & (-found.lower > least) & (gap > allowed) & (undecided | ~inside)
        found.points[inside] = questions.k[inside]
        return found, missed

    def _is_excluded(self, centers: FloatArray) -> BoolArray:
        stable, decided = has_stable_inverse(self.curve, centers)
        for index in np.flatnonzero(~decided)[:2] if self.curve.chart.size > 1 else ():
            for view in self._views_about(centers[index], reuse=False):
                curve = self.plant.curve(view)
                assert curve is not None
                stable[index] |= has_stable_inverse(curve, centers[index : index + 1])[0][0]
                break
        return stable

    def _views_about(self, center: float, reuse: bool = True) -> Iterator[View]:
        """Yield views that may resolve the graph near a real point better than the first one."""
        if reuse and self._local_views:
            yield min(self._local_views, key=lambda view: abs((view.center or 0) - center))
        if self._local_tries < MOST_LOCAL_VIEWS:
            self._local_tries += 1
            for view in islice(self.plant.modal_views(float(center)), 1 + self.plant.is_small):
                self._local_views.append(view)
                yield view
        if self.view != View() and self.plant.is_small and self.plant.curve(View()):
            yield View()
