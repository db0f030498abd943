"""The generalised Nyquist criterion on measured data, for every real gain at once.

``(H - k I)^-1`` has ``P - turns`` unstable poles, where H has P of them and ``det(H - k I)`` makes
that many turns anticlockwise on a contour that passes to the right of the integrators.
"""

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.linear.measured_ends import (
    NOISE_SAMPLES,
    PHASE_TO_COUNT,
    PHASE_TO_INFER,
    SPANS,
    Trend,
    high_end,
    low_end,
    mirror_partners,
)
from control_sg.linear.measured_loci import Eigenloci, union

#: Turns that show an unstable pole must enclose this share of their distance from 0, unlike noise.
WIDE_LOOP = 0.1


class NyquistCurve:
    """The eigenloci of the data, closed at both ends.

    Attributes
    ----------
    integrators : int
        As given, or else as the slopes show; 0 if they do not tell.
    is_told : bool
        Whether that number was given, or the data tell it.
    unknown : (K, 2) array
        The real points that an eigenlocus may pass through, between the samples or beyond them.
    filled : (K, 2) array
        Those, and the real k at which the count is not that of a stable ``(H - k I)^-1``.
    missing_poles : int
        How many more unstable poles the turns show than were declared.
    """

    def __init__(
        self,
        omega: FloatArray,
        values: ComplexArray,
        period: float,
        integrators: int | None,
        unstable_poles: int,
    ) -> None:
        self.omega, values = _folded(omega, values, period)
        self.unstable_poles, self.is_square = unstable_poles, values.shape[1] == values.shape[2]
        self.loci, self.trend = Eigenloci(values), Trend.of(self.omega, values)
        self.is_told = integrators is not None or self._infers()
        self.integrators = (
            self.trend.integrators * self.is_told if integrators is None else integrators
        )
        self.low, self.growth = low_end(self.omega, self.loci, values[0], self.integrators)
        count = max(int(np.sum(SPANS[-1] * self.omega >= self.omega[-1])), NOISE_SAMPLES)
        gains = np.linalg.norm(values[-count:], 2, axis=(1, 2))
        self.high = high_end(self.omega, self.loci, gains, np.pi / period if period else np.inf)
        self.unknown = self._unknown()
        self.filled, self.missing_poles = self._counted()

    def _infers(self) -> bool:
        """Return whether the slopes are whole numbers, and the phases those that go with them."""
        if not (self.trend.is_clear and self.is_square and self.omega[0]):
            return self.trend.is_clear
        first = self.loci.points[0]
        slopes = np.round(self.trend.slopes)
        if np.ptp(slopes):
            # Branches of different orders are checked one by one, where the contour is closed.
            return True
        offsets = mirror_partners(first * np.exp(-0.5j * np.pi * slopes[0]))[1]
        return bool(abs(offsets[np.abs(first).argmax()]) <= PHASE_TO_INFER)

    @property
    def is_closed(self) -> bool:
        """Whether the phase at the lowest frequency agrees with the slope there."""
        return self.growth.mismatch <= PHASE_TO_COUNT

    @property
    def hides_integrators(self) -> bool:
        """Whether a matrix has integrators that its singular values do not show."""
        everywhere = len(self.growth.points) == self.loci.points.shape[1]
        return self.integrators > self.trend.integrators and not everywhere

    @property
    def keeps_integrators(self) -> bool:
        """Whether the eigenvalues lack an integrator of the matrix, which no gain then moves."""
        shown = min(self.integrators, self.trend.integrators)
        return self.loci.points.shape[1] > 1 and round(self.growth.order) < shown

    def _unknown(self) -> FloatArray:
        parts = [self.loci.crossings, self.low.crossings, self.high.crossings]
        if radius := max(self.loci.coarse.max(initial=0), self.low.radius, self.high.radius):
            parts.append(np.array([[-radius, radius]]))
        if self.is_told and len(self.growth.points):
            least, most = self.growth.least, self.growth.most
            parts.append(np.array([[-most, -least], [least, most]]))
        return union(np.concatenate(parts))

    def unstable_zeros(self, k: FloatArray) -> FloatArray:
        """Return the number of unstable poles of ``(H - k I)^-1``, for k outside `unknown`."""
        angle = 2 * self.loci.turn(k) + self.low.turn(k) + self.growth.turn(k) - self.high.turn(k)
        return np.round(self.unstable_poles - angle / (2 * np.pi))

    def _counted(self) -> tuple[FloatArray, int]:
        if self.keeps_integrators:
            return np.array([[-np.inf, np.inf]]), 0
        gaps = complement(self.unknown)
        trials = middles(gaps)
        counts = self.unstable_zeros(trials)
        wide = gaps[:, 1] - gaps[:, 0] > WIDE_LOOP * np.abs(trials)
        return union(np.concatenate([self.unknown, gaps[counts != 0]])), int(
            -counts[wide].min(initial=0)
        )


def complement(intervals: FloatArray) -> FloatArray:
    """Return the gaps between intervals in rising order, and beyond them."""
    gaps = np.concatenate([[-np.inf], intervals.ravel(), [np.inf]]).reshape(-1, 2)
    return gaps[gaps[:, 0] < gaps[:, 1]]


def middles(gaps: FloatArray) -> FloatArray:
    """Return a finite point well inside each interval."""
    far = 3 * np.abs(gaps[np.isfinite(gaps)]).max(initial=0) or 1.0
    return np.clip(gaps, -far, far).mean(axis=1)


def _folded(
    omega: FloatArray, values: ComplexArray, period: float
) -> tuple[FloatArray, ComplexArray]:
    """Return the samples with those above the Nyquist frequency moved to their aliases."""
    if omega[-1] * period <= np.pi:
        return omega, values
    aliases = omega - 2 * np.pi / period * np.round(omega * period / (2 * np.pi))
    values = np.where(aliases[:, None, None] < 0, values.conj(), values)
    order = np.argsort(np.abs(aliases), kind="stable")
    return np.abs(aliases)[order], values[order]
