"""What a response may be below its first sample.

Where the gain grows towards frequency 0, the reciprocal is extrapolated, and else the response
itself; of a matrix, the growing directions are inverted. What is extrapolated is then bounded, and
near a polynomial in s with real coefficients. An integrator needs no case of its own: it is a
reciprocal that may be 0.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from control_sg.measured import knots
from control_sg.measured.balls import Balls, exchanged
from control_sg.measured.noise import NOISE_ROOM
from control_sg.measured.samples import Samples
from control_sg.measured.trend import SPANS, WHOLE_SLOPE, Slope, phase_offset
from control_sg.measured.within import HIGHEST_PEAK, LEAST_RADIUS, MAX_POWER
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import gain, inverse

FALLING = -0.05  # a direction whose slope is below this is inverted
FEWEST = 6  # samples in a fit
SAFETY = 2  # the error of a fit is this many times its distance from a better one...
DRIFT = 0.1  # ...and this fraction of how far it moves from the first sample
EXACT = 1e-9  # no sample is trusted beyond this fraction of its size
#: If the response may have integrators, the centre has poles in their place, at this fraction of
#: the lowest frequency. That keeps it finite, and the ball holds both.
SLOW_POLE = 0.2
#: The most by which the phase may differ from the one that the slope implies, and by which it may
#: lead that. An unstable zero below the data makes it lead.
MAX_OFFSET, MAX_LEAD = np.radians([60, 28])
EXPLAINS = 10  # a fit with a slow pole is believed if its misfit is this many times smaller
#: The fractions of the lowest frequency at which the radii are found.
PLACES = np.concatenate([[0], np.geomspace(1e-4, 0.01, 20)[:-1], np.linspace(0.01, 1, 100)])


class LowEnd(NamedTuple):
    """Knots from frequency 0 with their balls, and what the count of poles must know of them.

    Attributes
    ----------
    unstable_centers : int
        How many unstable poles the centres have near s = 0, where the balls are not bounded.
    is_countable : bool
        Whether the first samples stand out from their noise, show no unstable zero below them, and
        have a phase that goes with their slope, so that poles can be counted.
    """

    omega: FloatArray
    balls: Balls
    unstable_centers: int = 0
    is_countable: bool = True


def low_end(samples: Samples, slopes: list[Slope], integrators: int | None) -> LowEnd:
    """Extrapolate samples whose first channels are the directions of their largest gains."""
    inverted, growing = _directions(slopes, integrators)
    lowest = samples.omega[0]
    count = max(np.count_nonzero(samples.omega <= SPANS[-1] * lowest), FEWEST)
    omega, values, noise = samples.take(slice(count))
    is_countable = True
    if _is_lost_in_noise(values[0, :inverted, :inverted], noise[0, :inverted, :inverted]):
        # Nothing can be inverted then, which does no harm unless a direction grows.
        inverted, is_countable = 0, all(each.at_most >= -WHOLE_SLOPE for each in slopes)
    bounded = _partly_inverted(Samples(omega / lowest, values, noise), inverted)
    coefficients = np.zeros((MAX_POWER + 4, *values.shape[1:]))
    radii = np.zeros((len(PLACES), *values.shape[1:]))
    for i, j in np.ndindex(values.shape[1:]):
        entry = bounded.omega, bounded.values[:, i, j], bounded.noise[:, i, j]
        own, radii[:, i, j], has_unstable_pole = _extrapolated(*entry)
        coefficients[: len(own), i, j] = own
        # A pole of the inverted part is a zero of the response.
        is_countable &= not (has_unstable_pole and inverted)

    def fitted(s: np.ndarray) -> ComplexArray:
        return np.moveaxis(polyval(s, coefficients), -1, 0)

    # Where there are integrators, the ball at frequency 0 must hold the reciprocal 0.
    vanishing = np.ix_(np.arange(len(PLACES)), growing, growing)
    radii[vanishing] += np.multiply.outer(1 - PLACES, np.abs(coefficients[0]))[vanishing]
    # The centre is bent so that it meets the first sample.
    miss = bounded.values[0] - fitted(np.array([1j]))[0]

    def table(shift: float) -> tuple[FloatArray, Balls]:
        def center(x: FloatArray) -> ComplexArray:
            return fitted(1j * x + shift * (1 - x)) + np.multiply.outer(x * x, miss)

        def response(x: FloatArray) -> tuple[ComplexArray, FloatArray]:
            return exchanged(center(x), inverted), np.zeros(1)

        x = knots.refined(PLACES, response)
        wider = knots.interpolated(PLACES, radii, x) + np.abs(center(x) - fitted(1j * x))
        return lowest * x, Balls.around(center(x), wider).exchanged(inverted)

    if not is_countable:
        return LowEnd(*table(0.0), is_countable=False)
    if not len(growing):
        knot, balls = table(0.0)
        if (gain(balls.D) < 1).all():
            return LowEnd(knot, balls)
    knot, balls = table(SLOW_POLE)
    return LowEnd(knot, balls, *_unstable_centers(omega, values, balls.center, inverted))


def _directions(slopes: list[Slope], integrators: int | None) -> tuple[int, IntArray]:
    """Return how many of the first directions are inverted, and which ones integrate."""
    if integrators and integrators > sum(round(-each.value) for each in slopes if each.value < 0):
        # The user knows of integrators that the data do not show yet, in any direction.
        return len(slopes), np.arange(len(slopes))
    inverted = max((k + 1 for k, each in enumerate(slopes) if each.at_most < FALLING), default=0)
    grows = [bool(integrators) and each.at_most < -WHOLE_SLOPE for each in slopes]
    return inverted, np.flatnonzero(grows)


def _partly_inverted(samples: Samples, count: int) -> Samples:
    """Return samples with their first inputs and outputs exchanged, and the noise in those."""
    omega, values, noise = samples
    # With A = I and B = I, their images tell how an error in the samples moves the result.
    A, B = (np.tile(np.eye(n, dtype=complex), (len(omega), 1, 1)) for n in values.shape[1:])
    moved = Balls(values, A, B, 0 * values.mT).exchanged(count)
    return Samples(omega, moved.center, np.abs(moved.A) @ noise @ np.abs(moved.B))


def _is_lost_in_noise(matrix: ComplexArray, noise: FloatArray) -> bool:
    """Return whether noise may make a matrix singular, so that its inverse is not known."""
    spread = np.nan_to_num(np.abs(inverse(matrix[None])[0]) @ noise, nan=1, posinf=1)
    return bool(np.abs(np.linalg.eigvals(spread)).max(initial=0) >= 1)


def _unstable_centers(
    omega: FloatArray, values: ComplexArray, center: ComplexArray, inverted: int
) -> tuple[int, bool]:
    """Count the centres' poles in the half circle through the first sample, by their turns.

    On that circle the inverted part turns as its slope says, if it has no unstable zero inside.
    """
    measured, center = (np.linalg.det(x[:, :inverted, :inverted]) for x in (values, center))
    slope = Slope.near_first(omega, np.abs(measured)).value
    offset = phase_offset(measured[0], slope)
    on_circle = np.pi / 2 * slope + offset
    on_axis = np.angle(center[1:] / center[:-1]).sum()
    unstable = np.round((on_axis - on_circle) / np.pi)
    # The slope is that of the first octave, so a lead must last until its middle.
    middle = measured[np.searchsorted(omega[:-1], np.sqrt(2) * omega[0])]
    lead = min(offset, phase_offset(middle, slope))
    if not (abs(offset) <= MAX_OFFSET and lead <= MAX_LEAD and unstable >= 0):
        return 0, False
    return int(unstable), True


def _extrapolated(
    x: FloatArray, values: ComplexArray, noise: FloatArray
) -> tuple[FloatArray, FloatArray, bool]:
    """Return the polynomial in s that is surest at s = 0, and its radius at the `PLACES`.

    The frequencies x are in units of the lowest. The flag says whether an unstable pole below
    them explains the samples.
    """
    size = np.abs(values)
    noise = noise + EXACT * size + LEAST_DIVISOR**0.25
    best, radius = size[:1], np.full(len(PLACES), HIGHEST_PEAK * size[0] + noise[0])
    if len(x) < FEWEST or not np.isfinite(values).all():
        return best, radius, False
    order = int(np.clip(np.round(Slope.near_first(x, size).value), 1, MAX_POWER))
    counts, slow = {max(np.count_nonzero(x <= span), FEWEST) for span in SPANS}, []
    for count in sorted(counts):
        near = np.array(1j * x[:count], complex), values[:count], noise[:count]
        fits = [_Fit.of(*near, degree) for degree in (order + 1, order + 3, order + 5)]
        for plain, better in pairwise(fits):
            error = np.abs(plain.at(PLACES) - better.at(PLACES))
            if plain.misfit > 1:
                # What a polynomial does not explain may be a pole of this function below the data.
                other = _PoleFit.of(*near, len(plain.coefficients))
                explains = other.misfit < max(plain.misfit / EXPLAINS, 1) < plain.misfit / 2
                if explains and abs(other.pole) < 1:
                    slow.append(other)
            if better.misfit > 1:
                other = _PoleFit.of(*near, len(better.coefficients) - 1)
                error = np.fmax(error, np.abs(plain.at(PLACES) - other.below))
            own = SAFETY * error + max(plain.misfit, 1) * plain.noise
            own += DRIFT * np.abs(plain.at(PLACES) - values[0]) + LEAST_RADIUS * size[0]
            if own.max() < radius.max():
                best, radius = plain.coefficients, own
    likeliest = min(slow, key=lambda fit: fit.misfit, default=None)
    if likeliest:
        radius = np.fmax(radius, SAFETY * np.abs(polyval(1j * PLACES, best) - likeliest.below))
    radius = np.minimum(np.append(radius, noise[0]), HIGHEST_PEAK * size[0] + noise[0])
    return best, np.maximum.accumulate(radius[::-1])[:0:-1], bool(likeliest and likeliest.pole > 0)


class _Fit(NamedTuple):
    """A polynomial, the noise in it at the `PLACES`, and its misfit in units of the noise."""

    coefficients: FloatArray
    noise: FloatArray
    misfit: float

    @classmethod
    def of(cls, s: ComplexArray, values: ComplexArray, noise: FloatArray, degree: int) -> "_Fit":
        columns = np.vander(s, degree + 1, increasing=True)
        solve = _least_squares(columns / noise[:, None])
        coefficients = solve @ _parts(values / noise)
        spread = np.vander(1j * PLACES, degree + 1, increasing=True) @ solve
        misfit = _misfit((values - columns @ coefficients) / noise, degree + 1)
        return cls(coefficients, np.linalg.norm(spread, axis=1), misfit)

    def at(self, x: FloatArray) -> ComplexArray:
        return polyval(1j * x, self.coefficients)


class _PoleFit(NamedTuple):
    """A polynomial over ``s - pole``: its values at the `PLACES`, its pole, and its misfit."""

    below: ComplexArray
    pole: float
    misfit: float

    @classmethod
    def of(
        cls, s: ComplexArray, values: ComplexArray, noise: FloatArray, degree: int
    ) -> "_PoleFit":
        # Times the denominator, the fit is linear in the pole.
        columns = np.column_stack([np.vander(s, degree + 1, increasing=True), values])
        weights = 1 / (noise * np.abs(s))
        *numerator, pole = _least_squares(columns * weights[:, None]) @ _parts(s * values * weights)
        below, fitted = (polyval(x, numerator) / (x - pole) for x in (1j * PLACES, s))
        return cls(below, float(pole), _misfit((values - fitted) / noise, degree + 2))


def _misfit(misses: ComplexArray, parameters: int) -> float:
    """Return the typical miss of a fit, in units in which noise alone gives about 1 / 2."""
    return float(NOISE_ROOM * np.linalg.norm(misses) / np.sqrt(2 * len(misses) - parameters) / 2)


def _least_squares(columns: ComplexArray) -> FloatArray:
    """Return the matrix that gives the best real coefficients from the `_parts` of a target."""
    units = np.abs(columns).max(axis=0) + LEAST_DIVISOR
    return np.linalg.pinv(_parts(columns / units)) / units[:, None]


def _parts(values: np.ndarray) -> FloatArray:
    return np.concatenate([values.real, values.imag])
