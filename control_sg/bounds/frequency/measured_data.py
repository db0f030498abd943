"""The support function of a measured response, which holds for the measured points alone.

Where the data are too coarse to follow the phase, the response may be anywhere in a disc about 0.
"""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray, frozen, zero_padded
from control_sg.bounds.frequency.affine_enclosure import frobenius, inverse
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS, Band
from control_sg.bounds.frequency.proofs import DataCertificate
from control_sg.bounds.frequency.real_axis import between, crosses, eigenloci, filled_intervals
from control_sg.bounds.frequency.support_function import EXTERIOR, LEAST_RADIUS, Queries
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.linear.lti_models import FrequencyModel
from control_sg.proof_constants import EPS

#: Up to this turn in one step, the line between two samples is within 14% of the arc.
MAX_TURN = np.pi / 3
#: Samples that exceed both their neighbours by this factor are taken to flank a resonance.
FLANK = 1.3
HIGHEST_PEAK = 100  # its peak is taken to be at most this many times as high as they are


@dataclass(frozen=True)
class AssumedStability:
    """Stands where a proof of stability would: data cannot give one."""

    def verify(self) -> bool:
        """Return False."""
        return False


class MeasuredOracle(Oracle):
    """Answers from matrices in order of frequency, taken to come from a stable system."""

    method = "frequency"
    certified = False

    def __init__(
        self, values: ComplexArray, hard: bool, closed: bool, omega: FloatArray | None = None
    ) -> None:
        """Take the data to span all frequencies if `closed`, and else to be a band.

        `omega` serves to say where they are too coarse.
        """
        values = zero_padded(values)
        self.hard, self.stability = hard, AssumedStability()
        self.scale = float(frobenius(values).max()) or 1.0
        # A response is continuous, so it meets the real axis between samples on opposite sides,
        # and at frequency 0 and infinity. Without those points a gain could slip through the graph.
        loci = eigenloci(values)
        steps = np.nonzero(crosses(loci))
        cuts = between(loci[:-1][steps], loci[1:][steps])
        ends = values[[0, -1]].real if closed else values[:0]
        radii = coarse_steps(values)
        self._radius = float(radii.max(initial=0))
        if self._radius:
            cuts = np.append(cuts, [-self._radius, self._radius])
            self.notes = () if omega is None else (describe(omega, radii),)
        crossing = cuts[:, None, None] * np.eye(values.shape[-1])
        self.values: ComplexArray = np.concatenate([values, crossing, ends], dtype=complex)
        self.values.flags.writeable = False
        self.filled = np.array([[-self._radius, self._radius]])[: int(self._radius > 0)]
        if hard:
            self._path = np.concatenate([values[:1].conj(), values, values[-1:].conj()])
            cuts = np.concatenate([cuts, loci[0].real, loci[-1].real])
            self.filled = filled_intervals(cuts, self.scale, self._is_excluded)

    def _is_excluded(self, centers: FloatArray) -> BoolArray:
        excluded = np.abs(centers) > self._radius if self._radius else np.ones(len(centers), bool)
        if self.hard:
            excluded[excluded] = [abs(self._turn(k)) < np.pi for k in centers[excluded]]
        return excluded

    def _turn(self, center: float) -> float:
        """Return how far ``det(H - k)`` turns along straight lines through the data and back."""
        shifted = self._path - center * np.eye(self._path.shape[-1])
        # The eigenvalues are followed one by one, as their product may turn far in one step.
        angles = np.angle(eigenloci(inverse(shifted[:-1]) @ shifted[1:])).sum(axis=1)
        return float(angles.sum() + angles[1:-1].sum())

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        queries = Queries.of(directions)
        points = np.empty(len(directions), complex)
        for i in range(len(points)):
            touched = queries.take(np.full(len(self.values), i)).touch(self.values)
            points[i] = touched[queries.take([i]).support(touched[None]).argmax()]
        exterior = queries.kind == EXTERIOR
        inside = np.flatnonzero(exterior)[~self._is_excluded(queries.k[exterior])]
        points[inside] = queries.k[inside]
        support = queries.support(points[:, None])[:, 0]
        support += 64 * EPS * (np.abs(points) + np.abs(support))
        useful = ~exterior | (support < -LEAST_RADIUS * np.abs(queries.k))
        constraints = frozen(queries.constraints(support)[useful])
        return Answers(
            tuple(DataCertificate(Pi, self.hard, self.values) for Pi in constraints), points
        )


def coarse_steps(values: ComplexArray) -> FloatArray:
    """Return how large the eigenvalues that turn too far may be, for each step; 0 if none does."""
    loci = eigenloci(zero_padded(values))
    if len(loci) < 2:
        return np.zeros(0)
    # Each eigenvalue is followed to the nearest one at the next sample, and at the one before.
    after, before = _nearest(loci[:-1], loci[1:]), _nearest(loci[1:], loci[:-1])
    start, end = np.hstack([loci[:-1], before]), np.hstack([after, loci[1:]])
    turns = np.abs(np.angle(np.sign(end) * np.sign(start).conj())) * (start != 0) * (end != 0)
    earlier = _nearest(start, np.vstack([loci[:1], loci[:-2]]))
    later = _nearest(end, np.vstack([loci[2:], loci[-1:]]))
    is_peak = (np.abs(start) > FLANK * np.abs(earlier)) & (np.abs(end) > FLANK * np.abs(later))
    # A resonance is a circle through 0, and each of its points is the peak times a cosine.
    rise = np.where(is_peak, 1 / np.maximum(np.cos(turns / 2), 1 / HIGHEST_PEAK), 1)
    radii = rise * np.maximum(np.abs(start), np.abs(end))
    return np.where(turns > MAX_TURN, radii, 0).max(axis=1)


def _nearest(points: ComplexArray, candidates: ComplexArray) -> ComplexArray:
    """Return, row by row, the candidate that is nearest to each point."""
    index = np.abs(points[:, :, None] - candidates[:, None, :]).argmin(axis=2)
    return np.take_along_axis(candidates, index, axis=1)


def describe(omega: FloatArray, radii: FloatArray) -> str:
    """Return a note that says where the data are too coarse."""
    steps = np.flatnonzero(radii)
    return (
        f"The data are too coarse to follow the phase in {len(steps)} step(s) between "
        f"{omega[steps[0]]:.4g} and {omega[steps[-1] + 1]:.4g} rad/s: it turns by more than "
        f"{np.degrees(MAX_TURN):.0f} degrees from one sample to the next. The response there is "
        f"taken to have any phase, and a size of up to {radii.max():.4g}; measure more densely to "
        "narrow that."
    )


def measured_oracle(model: FrequencyModel, hard: bool | None, limits: Band | None) -> Oracle:
    """Return the oracle of the data, or of those in a band."""
    assert model.samples is not None
    (omega, values), inside = model.samples, _measured_in(model, limits or WHOLE_AXIS)
    return MeasuredOracle(values[inside], bool(hard), limits is None, omega[inside])


def _measured_in(model: FrequencyModel, limits: Band) -> BoolArray:
    omega = model.frequencies()
    inside = (limits[0] <= omega) & (omega <= limits[1])
    if not inside.any():
        raise ValueError(
            f"omega_limits must hold a measured frequency of {model.name}, which lie between "
            f"{omega[0]:g} and {omega[-1]:g} rad/s; got {limits}."
        )
    return inside
