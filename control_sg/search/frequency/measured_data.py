"""The support function of the set of responses that measured data stand for.

The hard graph also holds the real points at which the Nyquist count is not that of a stable loop.
"""

from dataclasses import dataclass

import numpy as np

from control_sg.linear.lti_models import FrequencyModel
from control_sg.measured.balls import Balls
from control_sg.measured.measurement import Measurement, measurement_of
from control_sg.measured.response_set import Cover, ResponseSet, advice_at, coarse_notes, sag
from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray, IntArray, frozen
from control_sg.proof.arithmetic.matrix_stacks import adjoint, frobenius, top_eigenvalue
from control_sg.proof.checker import Proof
from control_sg.proof.frequency.interval_tree import Band
from control_sg.proof.frequency.queries import (
    DISC,
    EXTERIOR,
    HALF_PLANE,
    LEAST_RADIUS,
    Queries,
    claim_of,
)
from control_sg.search.oracle import Answers, Oracle

PER_DECADE, MAX_LADDER = 4, 60  # the centres that are asked about along one hole
#: Each block is split into an odd number of parts, and the search starts from at most so many. With
#: one channel a support value costs far less than a step of the search, so both numbers are larger.
FOR_MATRICES, FOR_NUMBERS = (3, 30), (15, 500)
#: The shape of a ball is looked at only if its radius takes more than this share of a distance.
GOOD_ENOUGH = 0.03
LOOSEST = 1e-3  # the most slack that an answer takes, as a share of its value


@dataclass(frozen=True, eq=False)
class AssumedStability(Proof):
    """Stands where a proof of stability would: data cannot give one."""


class MeasuredOracle(Oracle):
    """Answers for a graph that holds those of all the matrices in some balls."""

    method = "frequency"
    certified = False

    def __init__(
        self, cover: Cover, *, stable: bool = True, count: ResponseSet | None = None
    ) -> None:
        """With a set that gives the Nyquist `count`, the graph is hard."""
        self._centers = cover.balls.center.view()
        self._centers.flags.writeable = False
        self.hard, self.stability = count is not None, AssumedStability() if stable else None
        self._tree, self._count = BallTree(cover), count
        self._counted: list[tuple[float, float, bool]] = []
        sizes = frobenius(self._centers)
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        self.scale = float(cover.balls.size.max() if stable else typical)

    @classmethod
    def of_matrix(cls, H: ComplexArray) -> "MeasuredOracle":
        """Return the oracle of one sample, taken as it is."""
        oracle = cls(Cover.along(np.ones(1), Balls.points(H[None]).squared()))
        oracle.scale, oracle.filled = oracle.scale or 1.0, np.empty((0, 2))
        return oracle

    def start(self) -> Answers:
        """Return the first answers, with some for each hole, however small beside the scale."""
        if self._count is None:
            return super().start()
        centers = []
        for low, high in self._count.gaps:
            middle = (low + high) / 2
            if not self._count.count_on_centers(middle):
                # A hole that spans decades is a narrow wedge, which one disc clears only in part.
                near, far = sorted((low, high), key=abs)
                near = near or np.copysign(
                    self._count.balls.take([-1]).size[0] + EPS * abs(far), far
                )
                count = min(int(PER_DECADE * abs(np.log10(far / near))), MAX_LADDER)
                centers += [middle, *np.geomspace(near, far, count + 2)[1:-1]]
        return super().start() + self.ask(
            np.column_stack([np.ones(len(centers)), -np.array(centers)])
        )

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        queries = Queries.of(directions)
        if self.stability is None:
            queries = queries.take(queries.kind == EXTERIOR)
        points, support = np.empty(len(queries.k), complex), np.empty(len(queries.k))
        with np.errstate(all="ignore"):
            for i in range(len(points)):
                points[i], support[i] = self._greatest(queries.take([i]), slack)
        support += 64 * EPS * (np.abs(points) + np.abs(support))
        useful = (queries.kind != EXTERIOR) | (support < -LEAST_RADIUS * np.abs(queries.k))
        constraints = frozen(queries.constraints(support)[useful])
        return Answers(
            tuple(DataCertificate(Pi, self.hard, self._centers) for Pi in constraints), points
        )

    def _greatest(self, query: Queries, slack: float) -> tuple[complex, float]:
        """Return the point that answers one query, and a bound on every support value."""
        (kind,), (k,) = query
        ball, support, bound = self._tree.greatest(query, slack)
        point = complex(query.touch(self._centers[[ball]])[0])
        if kind == HALF_PLANE:
            return complex(k * support, point.imag), bound
        if kind == EXTERIOR and self._count is not None:
            if not (bound < 0 and abs(k) < self._count.reach and self._is_hole(k, -bound)):
                return complex(k), 0.0
            if (to_reach := self._count.reach - abs(k)) < -bound:
                return complex(np.copysign(self._count.reach, k)), -to_reach
        # The ball's farthest or nearest point is on the line from k through that of its centre.
        return k + abs(support) * complex(np.sign(point - k) or 1), bound

    def _is_hole(self, k: float, distance: float) -> bool:
        """Return whether the count at k is that of a stable loop; it is one in each free disc."""
        assert self._count is not None
        known = (x for other, radius, x in self._counted if abs(k - other) < distance + radius)
        if (is_hole := next(known, None)) is None:
            is_hole = not self._count.count_on_centers(k)
        self._counted.append((k, distance, is_hole))
        return is_hole


def measured_oracle(model: FrequencyModel, hard: bool | None, limits: Band | None) -> Oracle:
    """Return the oracle of the data, or of those in a band."""
    data = measurement_of(model)
    responses = data.responses
    if limits is not None:
        oracle = MeasuredOracle(_in_band(data, limits))
        oracle.hard = bool(hard)
    else:
        count = responses if hard or not data.is_stable else None
        oracle = MeasuredOracle(responses.cover, stable=data.is_stable, count=count)
    oracle.notes = coarse_notes(responses, limits or (0, np.inf))
    return oracle


def _in_band(data: Measurement, limits: Band) -> Cover:
    if not data.is_stable:
        raise ValueError(
            f"omega_limits needs a stable system, and {data.name} has {data.poles_in_words}; use "
            "sg_at_frequencies for its response at single frequencies."
        )
    if limits[1] < data.omega[0] or data.omega[-1] < limits[0]:
        raise ValueError(
            f"omega_limits must hold a measured frequency of {data.name}, which lie between "
            f"{data.omega[0]:g} and {data.omega[-1]:g} rad/s; got {limits}."
        )
    omega = np.unique(np.clip(data.responses.omega, *limits))
    return Cover.along(omega, data.responses.at(omega).squared())


def gap_in_data(model: object, z: complex, other_is_linear: bool) -> str:
    """Return why a loop test failed at this point of a graph, if it was for lack of data."""
    if not isinstance(model, FrequencyModel) or model.samples is None:
        return ""
    data = measurement_of(model)
    if objection := data.hidden_instability:
        return f" {objection}"
    if not (advice := advice_at(data.responses, z)):
        return ""
    return f" {advice}" + " Or test the product of the two systems." * other_is_linear


@dataclass(frozen=True, eq=False)
class DataCertificate(Proof):
    """Pi holds for each of some measured matrices. It says nothing of other frequencies."""

    Pi: FloatArray
    hard: bool
    values: ComplexArray

    def verify(self) -> bool:
        """Check the constraint on each matrix."""
        if (claim := claim_of(self.Pi)) is None:
            return False
        query, support = claim
        points = query.take(np.zeros(len(self.values), np.intp)).touch(self.values)
        return bool(np.isfinite(points).all() and query.support(points[None]).max() <= support)


class BallTree:
    """Balls in nested blocks, each within a known distance of the centre of its middle ball."""

    def __init__(self, cover: Cover) -> None:
        self.cover, centers = cover, cover.balls.center
        self._own_radii, index = cover.balls.radius, np.arange(len(centers))
        self._branches, top_blocks = FOR_NUMBERS if centers[0].size == 1 else FOR_MATRICES
        self._steps = frobenius(cover.steps).max(axis=1)
        self._radii = [self._own_radii + self._steps / 2]
        while len(self._radii[-1]) > top_blocks:
            width = self._branches ** len(self._radii)
            reach = (
                frobenius(centers - centers[self._middle(index // width, width)]) + self._radii[0]
            )
            self._radii.append(np.maximum.reduceat(reach, index[::width]))

    def _middle(self, blocks: IntArray, width: int) -> IntArray:
        return np.minimum(blocks * width + width // 2, len(self._own_radii) - 1)

    def greatest(self, query: Queries, slack: float) -> tuple[int, float, float]:
        """Return the best ball found for one query, its support value, and a bound on all."""
        known = np.full(len(self._own_radii), np.nan)
        blocks, best, bound = np.arange(len(self._radii[-1])), (-np.inf, 0), -np.inf
        for level in reversed(range(len(self._radii))):
            blocks = blocks[blocks < len(self._radii[level])]
            middles = self._middle(blocks, self._branches**level)
            new = middles[np.isnan(known[middles])]
            known[new] = _of_centers(query, self.cover.balls.center[new])
            best = max(best, self._best_of(query, middles[[known[middles].argmax()]], known))
            upper = known[middles] + self._radii[level][blocks]
            is_open = upper > best[0] + min(slack, LOOSEST * abs(best[0]))
            bound = max(bound, upper[~is_open].max(initial=-np.inf))
            if query.kind[0] == EXTERIOR and not best[0]:
                # The point is in a ball, and no distance is less than 0.
                return best[1], 0.0, 0.0
            if not is_open.any():
                break
            if not level:
                best = max(best, self._best_of(query, blocks[is_open], known))
            blocks = (self._branches * blocks[is_open, None] + np.arange(self._branches)).ravel()
        return best[1], best[0], float(max(best[0], bound))

    def _best_of(self, query: Queries, index: IntArray, known: FloatArray) -> tuple[float, int]:
        """Return the greatest support value of some balls, and which has it."""
        # The other queries are convex, and so greatest at the ends of each step.
        support = known[index] + self._own_radii[index]
        if query.kind[0] == EXTERIOR:
            support += sag(-known[index], self._steps[index])
            is_loose = ~(support < (1 - GOOD_ENOUGH) * known[index])
            if is_loose.any():
                support[is_loose] = -self.cover.take(index[is_loose]).distances(query.k[0])
        return float(support.max()), int(index[support.argmax()])


def _of_centers(query: Queries, H: ComplexArray) -> FloatArray:
    if H.shape[-1] == 1:
        return query.support(H[None, :, 0, 0])[0]
    kind, k = query.kind[0], query.k[0]
    if kind == HALF_PLANE:
        return top_eigenvalue(k * (H + adjoint(H)) / 2)
    gains = np.linalg.svdvals(H - k * np.eye(H.shape[-1]))
    return gains[:, 0] if kind == DISC else -gains[:, -1]
