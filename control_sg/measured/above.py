"""What a response may be above its last sample.

An entry that has settled on a constant stays near it. Any other has any phase, and at most the
size that it has at the end of the data; or many times that, if it seems to be on its way to a peak.
"""

from typing import NamedTuple

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.measured.balls import Balls
from control_sg.measured.samples import Samples, scatter
from control_sg.measured.trend import WHOLE_SLOPE, Slope
from control_sg.measured.within import HIGHEST_PEAK, LEAST_RADIUS, STENCIL

SETTLED = 0.2  # an entry has settled if it stays within this fraction of its limit for an octave...
CONVERGING = 0.75  # ...and its distance from that limit shrinks by this factor
#: The last slopes are compared over steps of these frequency ratios. A resonance may follow if
#: they rise ever faster, by `BENDS_UP` in all; or if they fall by `BENDS_DOWN` for each factor e in
#: frequency, as they do before an antiresonance.
FLANK_STEPS, BENDS_UP, BENDS_DOWN = (1.03, 1.15, 1.4), 0.1, 4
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
    omega, values, noise = samples.take(samples.omega > 0 if samples.omega[-1] else slice(None))
    gain_noise, tails = scatter(omega, np.abs(values)), np.zeros((3, *values.shape[1:]))
    for i, j in np.ndindex(values.shape[1:]):
        entry = values[:, i, j]
        tails[:, i, j] = _settled(omega, entry, noise[:, i, j]) or _of_any_phase(
            omega, np.abs(entry), np.minimum(gain_noise, noise)[:, i, j]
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
    octave = values[-max(int(np.sum(2 * omega >= omega[-1])), 3) :]
    limit = values[-1].real
    away, slack = np.abs(octave - limit), LEAST_RADIUS * abs(limit)
    if len(omega) < STENCIL or not away.max() < SETTLED * abs(limit):
        return None
    is_constant = np.abs(values - limit).max() <= slack
    if not (is_constant or away[-1] + noise[-1] <= CONVERGING * away[0]):
        return None
    return Tail(limit, away[0] + noise[-1] + slack)


def _of_any_phase(omega: FloatArray, sizes: FloatArray, noise: FloatArray) -> Tail:
    if len(omega) < STENCIL:
        return Tail(0, HIGHEST_PEAK * sizes.max())
    # Below the noise the response is taken to go on as it did where it was last seen.
    seen = np.flatnonzero(sizes > 2 * noise + LEAST_RADIUS**3 * sizes.max())[::-1]
    slope = Slope.near_first(omega[seen], sizes[seen]) if len(seen) > 2 else Slope(-1, 0, True)
    octave = 2 * omega >= omega[-1]
    trend = (omega[octave] / omega[-1]) ** max(-slope.value, 0)
    size = ((sizes + noise)[octave] * trend).max() * (1 + LEAST_RADIUS)
    if len(seen) and seen[0] == len(omega) - 1:
        if _may_resonate(omega, sizes, noise):
            return Tail(0, RESONANT_RISE * size)
        if slope.value - 3 * slope.error > RISING:
            return Tail(0, STILL_RISING * size)
    return Tail(0, size, falls=slope.value <= WHOLE_SLOPE - 1)


def _may_resonate(omega: FloatArray, sizes: FloatArray, noise: FloatArray) -> bool:
    """Return whether the gain bends at the last samples as it does before a lightly damped mode."""
    for ratio in FLANK_STEPS:
        index = [len(omega) - 1]
        for _ in range(3):
            index.insert(0, int(np.searchsorted(omega, omega[index[0]] / ratio, "right")) - 1)
        if min(index) < 0:
            continue
        steps = np.diff(np.log(omega[index]))
        first, middle, last = np.diff(np.log(sizes[index] + LEAST_DIVISOR)) / steps
        doubt = (noise[index] / sizes[index]).max() / steps.min()
        earlier, later = (middle - first) / steps[:2].sum(), (last - middle) / steps[1:].sum()
        bend = last - first
        if abs(later) > abs(earlier) and (
            bend - doubt > BENDS_UP or bend + doubt < -BENDS_DOWN * steps[1:].sum()
        ):
            return True
    return False
