"""The support function of a measured response, which holds for the measured points alone.

The graph also holds the real points that the response may pass through between and beyond its
samples. The hard one holds those at which the Nyquist count is not that of a stable loop.
"""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, frozen, zero_padded
from control_sg.bounds.frequency.affine_enclosure import frobenius
from control_sg.bounds.frequency.interval_tree import Band
from control_sg.bounds.frequency.measured_search import SampleTree
from control_sg.bounds.frequency.proofs import DataCertificate
from control_sg.bounds.frequency.support_function import EXTERIOR, LEAST_RADIUS, Queries
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.measured import Measurement, measurement_of
from control_sg.linear.measured_loci import Eigenloci, describe_coarse, union
from control_sg.linear.measured_nyquist import complement, middles
from control_sg.proof_constants import EPS

MAX_HOLES = 40  # the widest holes of a hard graph that are asked about at the start
PER_DECADE, MAX_LADDER = 8, 100  # the centres that are asked about along one of them
ON_CIRCLE = 1.01  # a point up to this factor outside a circle is put down to that circle
KEEPS_INTEGRATORS = (
    "Its eigenvalues lack an integrator that its singular values show, so no multiple of the "
    "identity stabilises it. Multiply it by the controller, and test that product."
)


@dataclass(frozen=True)
class AssumedStability:
    """Stands where a proof of stability would: data cannot give one."""

    def verify(self) -> bool:
        """Return False."""
        return False


class MeasuredOracle(Oracle):
    """Answers for a graph that holds those of some matrices, and some real intervals."""

    method = "frequency"
    certified = False
    filled: FloatArray

    def __init__(
        self,
        values: ComplexArray,
        filled: FloatArray | None = None,
        *,
        hard: bool = False,
        stable: bool = True,
    ) -> None:
        self.values: ComplexArray = zero_padded(values).view()
        self.values.flags.writeable = False
        self.filled = np.empty((0, 2)) if filled is None else filled
        self.hard, self.stability = hard, AssumedStability() if stable else None
        self._tree, self._ends = SampleTree(self.values), self.filled[np.isfinite(self.filled)]
        self._bounded = stable and bool(np.isfinite(self.filled).all())
        sizes = frobenius(self.values)
        self.scale = float(sizes.max() if self._bounded else np.median(sizes)) or 1.0

    def start(self) -> Answers:
        """Return the first answers, with one for each hole, however small beside the scale."""
        holes = complement(self.filled)
        holes = holes[np.isfinite(holes).all(axis=1) & self.hard]
        widths = np.ptp(holes, axis=1) / np.abs(holes).max(axis=1)
        holes = holes[np.argsort(-widths)[:MAX_HOLES]]
        centers = middles(holes)
        # A hole that spans decades is a narrow wedge, which one disc clears only in part.
        for low, high in holes[holes.prod(axis=1) > 0]:
            count = min(int(PER_DECADE * abs(np.log10(high / low))), MAX_LADDER)
            centers = np.append(centers, np.geomspace(low, high, count + 2)[1:-1])
        return super().start() + self.ask(np.column_stack([np.ones(len(centers)), -centers]))

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        queries = Queries.of(directions)
        if not self._bounded:
            queries = queries.take(queries.kind == EXTERIOR)
        points, support = np.empty(len(queries.k), complex), np.empty(len(queries.k))
        for i in range(len(points)):
            points[i], support[i] = self._greatest(queries.take([i]), slack)
        support += 64 * EPS * (np.abs(points) + np.abs(support))
        useful = (queries.kind != EXTERIOR) | (support < -LEAST_RADIUS * np.abs(queries.k))
        constraints = frozen(queries.constraints(support)[useful])
        return Answers(
            tuple(DataCertificate(Pi, self.hard, self.values) for Pi in constraints), points
        )

    def _greatest(self, query: Queries, slack: float) -> tuple[complex, float]:
        """Return the point that answers one query, and a bound on every support value."""
        (kind,), (k,) = query
        if kind == EXTERIOR and ((self.filled[:, 0] <= k) & (k <= self.filled[:, 1])).any():
            return complex(k), 0.0
        floor = query.support(self._ends[None].astype(complex)).max(initial=-np.inf)
        sample, bound = self._tree.greatest(query, slack, floor)
        points = np.append(query.touch(self.values[[sample]]), self._ends).astype(complex)
        support = query.support(points[None])[0]
        return points[support.argmax()], max(support.max(), bound)


def measured_oracle(model: FrequencyModel, hard: bool | None, limits: Band | None) -> Oracle:
    """Return the oracle of the data, or of those in a band."""
    data = measurement_of(model)
    if limits is not None:
        return _in_band(data, bool(hard), limits)
    curve, hard = data.curve, bool(hard) or not data.is_stable
    filled = curve.filled if hard else curve.unknown
    values = _with_midpoints(data, data.omega)
    oracle = MeasuredOracle(values, filled, hard=hard, stable=data.is_stable)
    oracle.notes = _coarse_notes(curve.omega, curve.loci)
    oracle.notes += (KEEPS_INTEGRATORS,) * curve.keeps_integrators
    return oracle


def _in_band(data: Measurement, hard: bool, limits: Band) -> Oracle:
    if not data.is_stable:
        raise ValueError(
            f"omega_limits needs a stable system, and {data.name} has {data.poles_in_words}; use "
            "sg_at_frequencies for its response at single frequencies."
        )
    omega = (
        np.union1d(data.omega, np.clip(limits, *data.omega[[0, -1]])) if data.smooth else data.omega
    )
    inside = (limits[0] <= omega) & (omega <= limits[1])
    if not inside.any():
        raise ValueError(
            f"omega_limits must hold a measured frequency of {data.name}, which lie between "
            f"{omega[0]:g} and {omega[-1]:g} rad/s; got {limits}."
        )
    values = data.response(omega[inside]) if data.smooth else data.values[inside]
    loci = Eigenloci(values)
    radius = loci.coarse.max(initial=0)
    filled = union(np.vstack([loci.crossings, *[[-radius, radius]] * bool(radius)]))
    values = _with_midpoints(data, omega[inside]) if data.smooth else values
    oracle = MeasuredOracle(values, filled, hard=hard)
    oracle.notes = _coarse_notes(omega[inside], loci)
    return oracle


def _with_midpoints(data: Measurement, omega: FloatArray) -> ComplexArray:
    """Return the samples, and for smooth data also the spline halfway between them."""
    if not data.smooth:
        return data.values
    return data.response(np.union1d(omega, (omega[1:] + omega[:-1]) / 2))


def _coarse_notes(omega: FloatArray, loci: Eigenloci) -> tuple[str, ...]:
    return (describe_coarse(omega, loci.coarse),) if loci.coarse.any() else ()


def gap_in_data(model: object, size: float, other_is_bounded: bool) -> str:
    """Return why a loop test failed at a point of this size, if it was for lack of data."""
    if not isinstance(model, FrequencyModel) or model.samples is None:
        return ""
    data = measurement_of(model)
    curve = data.curve
    if objection := data.hidden_instability:
        return f" {objection}"
    if size <= ON_CIRCLE * curve.loci.coarse.max(initial=0):
        radii = np.where(size <= ON_CIRCLE * curve.loci.coarse, curve.loci.coarse, 0)
        return f" {data.name}: {describe_coarse(curve.omega, radii)}"
    if size <= ON_CIRCLE * curve.high.radius or (curve.high.radius and not other_is_bounded):
        return (
            f" The loop gain may reach 1 above {curve.omega[-1]:.4g} rad/s, where the data of "
            f"{data.name} end. Measure at higher frequencies; or if the other system is linear, "
            "test their product."
        )
    if size <= ON_CIRCLE * curve.low.radius or curve.growth.least <= ON_CIRCLE * size:
        return (
            f" The loop gain may pass 1 below {curve.omega[0]:.4g} rad/s, where the data of "
            f"{data.name} begin. Measure at lower frequencies; or if the other system is linear, "
            "test their product."
        )
    return ""
