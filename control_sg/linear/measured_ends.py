"""What a measured response is taken to do below its lowest and above its highest frequency.

The Nyquist contour is closed on the half circle through the lowest frequency. A branch that goes
as ``s^slope`` turns there by ``pi slope`` (Bode's gain-phase relation), and its phase gives the
rest. Nothing here is proved: it is all stated among the assumptions.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from control_sg.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.linear.measured_loci import NEGLIGIBLE, Eigenloci

SPANS = (2, 4, 10)  # a slope is fitted over the first of these frequency ratios that gives...
GOOD_ERROR = 0.04  # ...this standard error
NOISE_SAMPLES = 16  # the noise is estimated from at least this many samples
MAX_MISFIT = 0.06  # of the log magnitude from a straight line, beyond its noise
WHOLE_SLOPE = 0.25  # a slope this near to a whole number is read as that number
PHASE_TO_INFER = np.radians(35)  # the most by which the phase may disagree with the slope
PHASE_TO_COUNT = np.radians(60)  # the same, where the number of integrators is given
SETTLED = 0.2  # a branch has settled if it stays within this share of its limit for an octave...
CONVERGING = 0.75  # ...and its distance from that limit shrinks by this factor
FLANK_STEPS = (1.02, 1.15)  # the last slopes are compared over steps of these frequency ratios...
BENDS_UP = 0.4  # ...and one that has grown by this much in two steps may lead to a resonance
STILL_RISING = 10  # a response that rises at the highest frequency may reach this many times it
SLOW_LAG = 1e4  # and one with no integrator that rises towards frequency 0, this many times


class PowerLaw(NamedTuple):
    """For each branch: the slope of its log magnitude, with its standard error and its noise."""

    slope: FloatArray
    error: FloatArray
    noise: FloatArray
    is_straight: BoolArray

    @classmethod
    def fit(cls, omega: FloatArray, sizes: FloatArray) -> "PowerLaw":
        """Fit each column of `sizes` near the first frequency; the others may rise or fall."""
        x = np.log(omega / omega[0])
        y = np.log(np.maximum(sizes, np.finfo(float).tiny))
        slope, error, noise, misfit = np.transpose([_line(x, column) for column in y.T])
        return cls(slope, error, noise, misfit <= MAX_MISFIT + 1.5 * noise)

    @property
    def is_clear(self) -> BoolArray:
        """Whether the slope can be relied on."""
        return self.is_straight & (2 * self.error <= WHOLE_SLOPE)


def _line(x: FloatArray, y: FloatArray) -> tuple[float, float, float, float]:
    """Return the slope at the start, its standard error, the noise and the misfit."""
    result = 0.0, np.inf, 0.0, 0.0
    for span in SPANS:
        count = max(np.count_nonzero(np.abs(x) <= np.log(span)), 3)
        centered = x[:count] - x[:count].mean()
        if not (spread := centered @ centered):
            continue
        slope = centered @ y[:count] / spread
        residual = y - slope * x
        # Second differences of white noise have a median size of 1.65 standard deviations.
        bends = np.abs(np.diff(residual[: max(count, NOISE_SAMPLES)], 2))
        noise = float(np.median(bends)) / 1.65 if len(bends) else 0.0
        result = slope, noise / np.sqrt(spread), noise, float(residual[:count].std())
        if result[1] <= GOOD_ERROR:
            break
    return result


def mirror_partners(points: ComplexArray) -> tuple[IntArray, FloatArray]:
    """Pair points with their nearest conjugates; return those, and half the angle to each."""
    sizes = np.abs(points[:, None]) + np.abs(points) + np.finfo(float).tiny
    partner = linear_sum_assignment(np.abs(points[:, None] - points.conj()) / sizes)[1]
    return partner, np.angle(np.sign(points) * np.sign(points[partner])) / 2


class Trend(NamedTuple):
    """What the singular values do at the lowest frequencies.

    Their slopes are the orders of the Smith-McMillan form at frequency 0.
    """

    integrators: int
    is_clear: bool
    loses_rank: bool
    slopes: FloatArray

    @classmethod
    def of(cls, omega: FloatArray, values: ComplexArray) -> "Trend":
        """Read samples at rising frequencies."""
        count = max(np.count_nonzero(omega <= SPANS[-1] * omega[0]), NOISE_SAMPLES)
        sizes = np.linalg.svd(values[:count], compute_uv=False).astype(float)
        used = sizes[0] > NEGLIGIBLE * sizes[0, 0]
        if not (omega[0] and used.any()):
            return cls(0, True, not used.all(), np.zeros(1))
        law = PowerLaw.fit(omega[:count], sizes[:, used])
        orders = np.round(law.slope)
        clear = law.is_clear & (np.abs(law.slope - orders) <= WHOLE_SLOPE)
        # A lesser singular value that does not grow hides no integrator, whatever else it does.
        clear[1:] |= (law.slope + 2 * law.error > -WHOLE_SLOPE)[1:] & (orders[1:] >= 0)
        loses_rank = bool(not used.all() or orders.max() > 0)
        return cls(int(-orders[orders < 0].sum()), bool(clear.all()), loses_rank, law.slope)


class End(NamedTuple):
    """How the eigenloci join their mirror images at one end of the data.

    Attributes
    ----------
    points, mirrors : complex arrays
        The branches that stay bounded, and the point of the mirror image that each joins.
    crossings : (K, 2) array
        Intervals in which they may meet the real axis on the way.
    radius : float
        Those whose limit is not known stay within this distance of 0.
    """

    points: ComplexArray
    mirrors: ComplexArray
    crossings: FloatArray
    radius: float

    def turn(self, k: FloatArray) -> FloatArray:
        """Return the angle about each k through which the mirror images move to the points."""
        shifted, mirrored = self.points - k[:, None], self.mirrors - k[:, None]
        return np.angle(np.sign(shifted) * np.sign(mirrored).conj()).sum(axis=1)


class Growth(NamedTuple):
    """The eigenloci that grow towards frequency 0.

    Attributes
    ----------
    points : complex array
        Their values at the lowest frequency.
    angle : float
        Their total turn about 0 on the half circle.
    least, most : float
        The limits of their size below the lowest frequency.
    mismatch : float
        The greatest angle between a phase and the one that its slope implies.
    order : float
        Minus the sum of their slopes.
    """

    points: ComplexArray
    angle: float
    least: float
    most: float
    mismatch: float
    order: float

    def turn(self, k: FloatArray) -> FloatArray:
        """Return their turn on the half circle about each k that their size does not reach."""
        inside = self.angle + 2 * np.angle(1 - k[:, None] / self.points).sum(axis=1)
        outside = 2 * np.angle(1 - self.points / np.where(k, k, 1)[:, None]).sum(axis=1)
        return np.where(np.abs(k) < self.least, inside, outside)


def low_end(
    omega: FloatArray, loci: Eigenloci, first: ComplexArray, integrators: int
) -> tuple[End, Growth]:
    """Return the bounded and the growing branches below the first sample, the matrix `first`."""
    points: ComplexArray = loci.points[0]
    size = np.abs(points)
    slope, error = np.zeros((2, len(points)))
    if omega[0]:
        slope, error, _, _ = PowerLaw.fit(omega, np.abs(loci.points))
    if len(points) == 1:
        # As far as noise leaves the slope open, the number of integrators decides it.
        slope, error = np.clip(-integrators, slope - 2 * error, slope + 2 * error), np.zeros(1)
    grows = (slope + 2 * error < -WHOLE_SLOPE) | (len(points) == 1 and integrators > 0)
    grows &= size > NEGLIGIBLE * size.max()
    offsets = mirror_partners(points[grows] * np.exp(-0.5j * np.pi * slope[grows]))[1]
    phases = np.pi / 2 * slope[grows] + offsets
    least, most = np.inf, np.inf
    if grows.any():
        least = min(size[grows].min(), np.linalg.svd(first, compute_uv=False)[grows.sum() - 1])
        # Each point of a first-order lag is its static gain times the cosine of its phase.
        lag = min(max(np.abs(phases).max(), -np.pi / 2 * slope.min()), np.pi / 2)
        most = np.inf if integrators else size[grows].max() / max(np.cos(lag), 1 / SLOW_LAG)
    mismatch = float(np.abs(offsets).max(initial=0))
    growth = Growth(points[grows], 2 * phases.sum(), least, most, mismatch, -slope[grows].sum())
    points, size, slope, error = points[~grows], size[~grows], slope[~grows], error[~grows]
    partner, offsets = mirror_partners(points)
    flat = (slope - 2 * error <= WHOLE_SLOPE) & (np.abs(offsets) <= PHASE_TO_COUNT)
    # The log magnitude is even in the frequency, so it has less than slope / 2.5 left to go.
    static = np.exp(-np.clip(slope, -1, 1) / 2.5)
    factors = np.column_stack([np.minimum(np.cos(offsets), static), np.maximum(static, 1)])
    limits = np.sort((np.sign(points.real) * size)[:, None] * factors)
    noise = loci.noise[0, ~grows]
    limits += noise[:, None] * [-1, 1]
    return _end(points, partner, flat, limits, size * factors[:, 1] + noise), growth


def high_end(omega: FloatArray, loci: Eigenloci, gains: FloatArray, nyquist: float) -> End:
    """Return the branches above the last sample; `gains` are the norms of the last few."""
    points: ComplexArray = loci.points[-1]
    size = np.abs(points)
    partner, _ = mirror_partners(points)
    octave = loci.points[-max(int(np.count_nonzero(2 * omega >= omega[-1])), 3) :]
    away = np.abs(octave - (points + points[partner].conj()) / 2)
    at_nyquist = nyquist - omega[-1] <= np.ptp(omega[-2:]) + NEGLIGIBLE * omega[-1]
    if at_nyquist:
        settled = away[-1] <= SETTLED * size
    else:
        settled = (away.max(axis=0) <= SETTLED * size) & (len(octave) > 2)
        settled &= away[-1] <= CONVERGING * away[0] + NEGLIGIBLE * size
    radii = size if (settled & (size > NEGLIGIBLE * gains[-1])).any() else 0 * size + gains[-1]
    if not at_nyquist:
        noise = loci.noise[-1].max()
        radii = STILL_RISING * radii if _may_rise(omega[-len(gains) :], gains, noise) else radii
        radii = radii + noise
    limits = points.real[:, None] + (away[-1] + loci.noise[-1])[:, None] * [-1, 1]
    return _end(points, partner, settled, limits, radii)


def _may_rise(omega: FloatArray, gains: FloatArray, noise: float) -> bool:
    """Return whether the gain rises at the last samples, or bends up as before a resonance."""
    omega, gains = omega[omega > 0], gains[omega > 0]
    if len(omega) < 2 or not gains[-1]:
        return False
    law = PowerLaw.fit(omega[::-1], gains[::-1, None])
    if law.is_straight[0] and law.slope[0] - 3 * law.error[0] > WHOLE_SLOPE:
        return True
    x, y = np.log(omega), np.log(np.maximum(gains, np.finfo(float).tiny))
    for step in np.log(FLANK_STEPS):
        changes = np.diff(np.interp(x[-1] - step * np.arange(4)[::-1], x, y))
        clear = changes[-1] - 2 * noise / gains[-1]
        if clear > WHOLE_SLOPE * step or clear - changes[0] > BENDS_UP * step:
            return True
    return False


def _end(
    points: ComplexArray, partner: IntArray, known: BoolArray, limits: FloatArray, radii: FloatArray
) -> End:
    """Return an end whose `known` branches join their partners, and whose others are in a disc."""
    own = np.arange(len(points))
    known = known & known[partner] & (partner[partner] == own)
    mirrors = points[np.where(known, partner, own)].conj()
    # Two real limits that are near each other can pass for a conjugate pair.
    crosses = known & ((partner == own) | (points.imag * mirrors.imag <= 0))
    return End(points, mirrors, limits[crosses], float(radii[~known].max(initial=0)))
