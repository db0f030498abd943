"""The slope of a measured gain at one end of the data, and the integrators that it shows."""

from typing import NamedTuple

import numpy as np

from control_sg.measured.samples import ROUNDING, Samples
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, FloatArray

SPANS = (2, 4, 10)  # a slope is fitted over the first of these frequency ratios that gives...
GOOD_ERROR = 0.04  # ...this standard error
NOISE_SAMPLES = 16  # the noise is estimated from at least this many samples
MAX_MISFIT = 0.06  # of the log magnitude from a straight line, beyond its noise
WHOLE_SLOPE = 0.25  # a slope this near to a whole number is read as that number
PHASE_TO_INFER = np.radians(35)  # the most by which the phase may then disagree with the slope


class Slope(NamedTuple):
    """The slope on logarithmic scales, its standard error, and whether the gain follows it."""

    value: float
    error: float
    is_straight: bool

    @classmethod
    def near_first(cls, omega: FloatArray, sizes: FloatArray) -> "Slope":
        """Fit the gains near the first frequency; the others may lie above it or below."""
        x, y = np.log(omega / omega[0]), np.log(sizes + LEAST_DIVISOR)
        found = cls(0.0, np.inf, False)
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
            is_straight = residual[:count].std() <= MAX_MISFIT + 1.5 * noise
            found = cls(slope, noise / np.sqrt(spread), bool(is_straight))
            if found.error <= GOOD_ERROR:
                break
        return found

    @property
    def at_most(self) -> float:
        """The greatest slope that the noise allows."""
        return self.value + 2 * self.error

    @property
    def is_whole(self) -> bool:
        """Whether it is clearly near a whole number."""
        is_near = abs(self.value - round(self.value)) <= WHOLE_SLOPE
        return self.is_straight and is_near and 2 * self.error <= WHOLE_SLOPE


def first_slopes(samples: Samples) -> list[Slope]:
    """Return the slopes of the singular values at the lowest frequencies, the largest first.

    They are the orders of the Smith-McMillan form at frequency 0.
    """
    omega, values, _ = samples
    count = max(np.count_nonzero(omega <= SPANS[-1] * omega[0]), NOISE_SAMPLES)
    sizes = np.linalg.svd(values[:count], compute_uv=False).astype(float)
    used = (sizes[0] > ROUNDING * sizes[0, 0]) & (omega[0] > 0)
    return [Slope.near_first(omega[:count], column) for column in sizes[:, used].T]


def shown_integrators(samples: Samples, slopes: list[Slope]) -> int | None:
    """Return the number of integrators, if the slopes and the phase agree on one."""
    # A lesser singular value that does not grow hides no integrator, whatever else it does.
    slopes = slopes[:1] + [each for each in slopes[1:] if each.at_most <= -WHOLE_SLOPE]
    if not all(each.is_whole for each in slopes):
        return None
    orders = [-round(each.value) for each in slopes]
    if orders and samples.values[0].size == 1:
        offset = phase_offset(samples.values[0, 0, 0], -orders[0])
        if abs(offset) > PHASE_TO_INFER:
            return None
    return sum(max(order, 0) for order in orders)


def phase_offset(value: complex, slope: float) -> float:
    """Return the angle from ``+- j^slope`` to a value, which Bode's relation makes small."""
    return float(np.angle((np.sign(value) / 1j**slope) ** 2) / 2)
