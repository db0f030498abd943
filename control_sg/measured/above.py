"""What a response may be above its last sample.

An entry that has settled on a constant stays near it. Any other has any phase, and at most the
size that it has at the end of the data; or many times that, if it seems to be on its way to a peak.
"""

from typing import NamedTuple

import numpy as np

from control_sg.measured.balls import Balls
from control_sg.measured.samples import Samples
from control_sg.measured.trend import WHOLE_SLOPE, Slope
from control_sg.measured.within import HIGHEST_PEAK, LEAST_RADIUS, STENCIL
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray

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
