"""The support function of the set of responses that measured data stand for.

The hard graph also holds the real points at which the Nyquist count is not that of a stable loop.
"""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, frozen
from control_sg.bounds.frequency.interval_tree import Band
from control_sg.bounds.frequency.measured_search import BallTree
from control_sg.bounds.frequency.proofs import DataCertificate
from control_sg.bounds.frequency.support_function import EXTERIOR, HALF_PLANE, LEAST_RADIUS, Queries
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.linear.lti_models import FrequencyModel
from control_sg.matrix_stacks import frobenius
from control_sg.measured.advice import advice_at, coarse_notes
from control_sg.measured.balls import Balls
from control_sg.measured.measurement import Measurement, measurement_of
from control_sg.measured.response_set import Cover, ResponseSet
from control_sg.proof_constants import EPS

PER_DECADE, MAX_LADDER = 4, 60  # the centres that are asked about along one hole


@dataclass(frozen=True)
class AssumedStability:
    """Stands where a proof of stability would: data cannot give one."""

    def verify(self) -> bool:
        """Return False."""
        return False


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
