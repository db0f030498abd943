"""What a response may be below its first sample, and above its last."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from control_sg.measured import knots
from control_sg.measured.balls import Balls, exchanged
from control_sg.measured.samples import NOISE_ROOM, ROUNDING, Samples
from control_sg.measured.within import HIGHEST_PEAK, LEAST_RADIUS, MAX_POWER, STENCIL
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import gain, inverse

# --- The slope of a measured gain at one end of the data, and the integrators that it shows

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


# --- What a response may be below its first sample
#
# Where the gain grows towards frequency 0, the reciprocal is extrapolated, and else the response
# itself; of a matrix, the growing directions are inverted. What is extrapolated is then bounded,
# and near a polynomial in s with real coefficients. An integrator needs no case of its own: it is a
# reciprocal that may be 0.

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


# --- What a response may be above its last sample
#
# An entry that has settled on a constant stays near it. Any other has any phase, and at most the
# size that it has at the end of the data; or many times that, if it seems to be on its way to a
# peak.

#: An entry has settled if over two octaves it stays within the first fraction of its limit, and its
#: imaginary part falls as 1 / omega to within the second. A further lag or a mode would spoil that.
SETTLED, AS_ASYMPTOTE = 0.2, 0.03
CONSTANT = 1e-9  # an entry that changes by this fraction over all the data is a gain
#: The last slopes are compared over steps of these frequency ratios. A resonance may follow if they
#: rise ever faster: by `BENDS_UP` in all, or by the second number if a lead in phase shows a zero.
FLANK_STEPS, BENDS_UP, BENDS_UP_WITH_LEAD = (1.03, 1.15, 1.4), 0.005, 0.1
BENDS_DOWN = 4  # before an antiresonance, they fall by this much for each factor e in frequency
RISING = 0.02  # the least slope that counts as a rise
#: The gain may grow by these factors if it rises at the end, and if a resonance may follow.
STILL_RISING, RESONANT_RISE = 10, 100
ROLL_OFF_START = 2  # a gain that falls is bounded by 1 / omega from this multiple of the end on
FAR, KNOTS = 1e3, 140  # the knots run to this multiple of the end


class Tail(NamedTuple):
    """One entry above the data: its centre, its radius at their end, and whether that falls."""

    center: float
    radius: float
    falls: bool = False


def high_end(samples: Samples, nyquist: float) -> tuple[FloatArray, Balls]:
    """Return knots from the last sample on, and their balls."""
    samples = samples.take(samples.omega > 0 if samples.omega[-1] else slice(None))
    omega, values, noise = samples
    gain_noise, tails = samples.gain_noise, np.zeros((3, *values.shape[1:]))
    # In this variable the gain of a sampled integrator is a straight line, up to z = -1.
    warped = omega if nyquist == np.inf else np.sin(np.pi / 2 * omega / nyquist)
    for i, j in np.ndindex(values.shape[1:]):
        entry = values[:, i, j]
        tails[:, i, j] = _settled(omega, entry, noise[:, i, j]) or _of_any_phase(
            warped, entry, gain_noise[:, i, j], omega[-1] < nyquist / 4
        )
    center, radius, falls = tails
    last = omega[-1]
    if nyquist < np.inf:
        knots, falls = np.array([last, nyquist]), 0 * falls
    else:
        knots = np.append(last, (last or 1) * np.geomspace(ROLL_OFF_START, FAR, KNOTS))
    decay = np.minimum(ROLL_OFF_START * last / (knots + LEAST_DIVISOR), 1)[:, None, None] ** falls
    return knots, Balls.around(center + 0j * decay, radius * decay)


def _settled(omega: FloatArray, values: ComplexArray, noise: FloatArray) -> Tail | None:
    limit = values[-1].real
    is_last = 4 * omega >= omega[-1]
    away, asymptote = np.abs(values - limit), (values.imag * omega)[is_last]
    is_near = away[is_last].max() < SETTLED * abs(limit) and is_last.sum() > 2
    converges = np.ptp(asymptote) < AS_ASYMPTOTE * abs(asymptote[-1])
    if len(omega) < STENCIL or not (away.max() < CONSTANT * abs(limit) or (is_near and converges)):
        return None
    return Tail(limit, 2 * away[-1] + noise[-1] + LEAST_RADIUS * abs(limit))


def _of_any_phase(
    omega: FloatArray, values: ComplexArray, noise: FloatArray, has_room: bool
) -> Tail:
    """Without `has_room`, the data end so near z = -1 that a dip is put down to a zero there."""
    sizes = np.abs(values)
    if len(omega) < STENCIL:
        return Tail(0, HIGHEST_PEAK * sizes.max())
    # Below the noise the response is taken to go on as it did where it was last seen.
    seen = np.flatnonzero(sizes > 2 * noise + LEAST_RADIUS**3 * sizes.max())[::-1]
    slope = Slope.near_first(omega[seen], sizes[seen]) if len(seen) > 2 else Slope(-1, 0, True)
    octave = 2 * omega >= omega[-1]
    trend = (omega[octave] / omega[-1]) ** max(-slope.value, 0)
    size = ((sizes + noise)[octave] * trend).max() * (1 + LEAST_RADIUS)
    if len(seen) and seen[0] == len(omega) - 1:
        if _may_resonate(omega, values, noise, has_room):
            return Tail(0, RESONANT_RISE * size)
        if slope.value - 3 * slope.error > RISING:
            return Tail(0, STILL_RISING * size)
    return Tail(0, size, falls=slope.value <= WHOLE_SLOPE - 1)


def _may_resonate(
    omega: FloatArray, values: ComplexArray, noise: FloatArray, has_room: bool
) -> bool:
    """Return whether the gain bends at the last samples as it does before a lightly damped mode."""
    for ratio in FLANK_STEPS:
        index = [len(omega) - 1]
        for _ in range(3):
            index.insert(0, int(np.searchsorted(omega, omega[index[0]] / ratio, "right")) - 1)
        if min(index) < 0:
            continue
        steps = np.diff(np.log(omega[index]))
        slopes = np.log(values[index][1:] / values[index][:-1]) / steps
        doubt = (noise[index] / np.abs(values[index])).max() / steps.min()
        earlier, later = np.diff(slopes.real) / (steps[:-1] + steps[1:])
        bend = slopes[-1] - slopes[0]
        bends_up = bend.real - doubt > (BENDS_UP_WITH_LEAD if bend.imag > bend.real else BENDS_UP)
        bends_down = has_room and bend.real + doubt < -BENDS_DOWN * steps[1:].sum()
        if abs(later) > abs(earlier) and (bends_up or bends_down):
            return True
    return False
