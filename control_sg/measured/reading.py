"""Reads samples as a set of responses, and says in words what that set is."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from control_sg.measured import knots
from control_sg.measured.balls import Balls
from control_sg.measured.beyond import (
    ROLL_OFF_START,
    LowEnd,
    Slope,
    first_slopes,
    high_end,
    low_end,
    shown_integrators,
)
from control_sg.measured.response_set import ResponseSet
from control_sg.measured.samples import ROUNDING, SAME_FREQUENCY, Samples, rounding
from control_sg.measured.within import LEAST_RADIUS, Interpolation
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import gain


class Reading(NamedTuple):
    """The set that some samples stand for, and their integrators; None if they do not tell."""

    responses: ResponseSet
    integrators: int | None


def read(
    omega: FloatArray,
    values: ComplexArray,
    period: float,
    integrators: int | None,
    unstable_poles: int,
    name: str,
) -> Reading:
    """Return the reading of samples at frequencies that do not fall, with the stated counts."""
    with np.errstate(all="ignore"):
        omega, values = _folded(omega, values, period)
        inner, left, right = _in_own_directions(values)
        to_inner, from_inner = (np.abs(np.linalg.inv(each)) for each in (left, right))
        samples = Samples.of(omega, inner, to_inner @ rounding(omega, values) @ from_inner)
        slopes = first_slopes(samples)
        count = shown_integrators(samples, slopes) if integrators is None else integrators
        low = low_end(samples, slopes, count) if omega[0] else None
        nyquist = np.pi / period if period else np.inf
        omega, balls = _joined(samples, low, nyquist)
    responses = ResponseSet(
        omega,
        balls.each(np.nan_to_num).between(left, right),
        period,
        (float(samples.omega[0]), float(samples.omega[-1])),
        unstable_poles + (low.unstable_centers if low else 0),
    )
    objection = None
    if _lacks_phase(values, bool(count or unstable_poles)):
        objection = (
            f"The response of {name} is real at every frequency, so it seems to hold magnitudes "
            "without their phase. Give the complex response, as "
            "control.frd(magnitude * numpy.exp(1j * phase), omega) with the phase in radians."
        )
    elif not np.isfinite(balls.block).all() or (low and not low.is_countable):
        objection = _uncountable(samples, values[0], slopes, name)
    doubtful = int(min(unstable_poles, responses.fewest_poles)) if unstable_poles else 0
    return Reading(replace(responses, doubtful_poles=max(doubtful, 0), objection=objection), count)


def _folded(
    omega: FloatArray, values: ComplexArray, period: float
) -> tuple[FloatArray, ComplexArray]:
    """Return the samples with those above the Nyquist frequency moved to their aliases."""
    if omega[-1] * period <= np.pi * (1 - SAME_FREQUENCY):
        return omega, values
    aliases = omega - 2 * np.pi / period * np.round(omega * period / (2 * np.pi))
    aliases[np.abs(aliases) < SAME_FREQUENCY * omega] = 0
    values = np.where(aliases[:, None, None] < 0, values.conj(), values)
    order = np.argsort(np.abs(aliases), kind="stable")
    omega, nyquist = np.abs(aliases)[order], np.pi / period
    return np.where(omega > nyquist * (1 - SAME_FREQUENCY), nyquist, omega), values[order]


def _in_own_directions(values: ComplexArray) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """Return matrices with ``values = left @ matrices @ right``, and the real left and right.

    Their channels have like units, and are the directions of the first sample's gains, the largest
    first. A direction that integrates then has entries of its own, whose errors spare the others.
    """
    typical = np.median(np.abs(values), axis=0, keepdims=True) + ROUNDING * np.abs(values).max()
    units = Balls.around(0j * typical, typical)
    rows, columns = (np.diag(each[0]).real for each in (units.A, units.B))
    values = values / rows[:, None] / columns
    left, right = (np.linalg.svd(np.hstack([x.real, x.imag])).U for x in (values[0], values[0].T))
    return left.T @ values @ right, rows[:, None] * left, right.T * columns


def _joined(samples: Samples, low: LowEnd | None, nyquist: float) -> tuple[FloatArray, Balls]:
    """Return the knots and the balls of the three ranges of frequency, with jumps between them."""
    omega = samples.omega
    is_whole = nyquist - omega[-1] <= np.ptp(omega[-3:]) + SAME_FREQUENCY * omega[-1]
    parts = [(low.omega, low.balls)] if low else []
    if len(omega) > 1:
        parts.append(Interpolation(samples, nyquist if is_whole else None).table())
    if not (is_whole and parts):
        parts.append(high_end(samples, nyquist))
    frequencies = [own.copy() for own, _ in parts]
    for earlier, later in pairwise(frequencies):
        earlier[-1], later[0] = knots.beside(later[0])
    balls = Balls.joined(*(part for _, part in parts))
    # A real system has a real response at both ends of the axis.
    balls.center[[0, -1]] = balls.center[[0, -1]].real
    return np.concatenate(frequencies), balls


def _lacks_phase(values: ComplexArray, has_poles: bool) -> bool:
    """Return whether a response is real throughout, though it is neither a gain nor like a mass."""
    sizes = np.abs(values).max(axis=(1, 2), keepdims=True)
    if (np.abs(values.imag) > ROUNDING * sizes).any():
        return False
    if np.abs(values - values[0]).max() <= LEAST_RADIUS * sizes.max():
        return False
    is_positive, is_negative = (
        (sign * values.real > ROUNDING * sizes).any(axis=0) for sign in (1, -1)
    )
    return not (has_poles and is_negative.any() and not (is_positive & is_negative).any())


def _uncountable(samples: Samples, first: ComplexArray, slopes: list[Slope], name: str) -> str:
    lowest = samples.omega[0]
    decibels = ", ".join(f"{20 * each.value + 0.0:.0f}" for each in slopes)
    phase = (
        f", and the phase is {np.angle(first.item(), deg=True):.0f} degrees"
        if first.size == 1
        else ""
    )
    return (
        f"The turns of {name} cannot be counted from its first samples. They are lost in noise, or "
        "their phase does not go with their slope, as with an unstable zero below the data. At "
        f"{lowest:.4g} rad/s the slope is about {decibels} dB a decade{phase}. Measure at lower "
        f"frequencies, down to {lowest / 10:.3g} rad/s or less, or with less noise."
    )


def in_words(responses: ResponseSet) -> str:
    """Return the sentences that describe the set of one measurement."""
    omega, balls, (low, high) = responses.omega, responses.balls, responses.measured
    radii, sizes = balls.radius, gain(balls.center)
    sentences = []
    if (inside := (low < omega) & (omega < high)).any():
        typical = np.median(radii[inside] / np.maximum(sizes, radii)[inside])
        sentences.append(
            "Between the samples its response is near a smooth curve through them: within the "
            f"noise and the error of interpolation, which are typically {100 * typical:.2g}% of it."
        )
    if low:
        sentences.append(f"Below {low:.4g} rad/s {_below(balls.take(omega < low))}.")
    if not high or (responses.jumps[:, 1] > high).any():
        radius, words = radii[omega > high][0], "it has any phase, and a size of at most {:.4g}"
        if balls.center[-1].any():
            words = "it stays within {:.4g} of the value on which it has settled"
        if responses.rolls_off:
            words += f"; from {ROLL_OFF_START * high:.4g} rad/s that falls by 20 dB a decade"
        sentences.append(f"Above {high:.4g} rad/s {words.format(radius)}.")
    return " ".join(sentences)


def _below(balls: Balls) -> str:
    trend = "it follows the trend of its first samples"
    if np.isfinite(balls.radius).all():
        center, radius = balls.center[0].real, balls.radius[0]
        static = f"{center.item():.4g}" if center.size == 1 else "the extrapolated one"
        return f"{trend}, to a static gain within {radius:.3g} of {static}"
    least = ""
    if balls.center[0].size == 1:
        with np.errstate(all="ignore"):
            least = f"its size stays above {1 / balls.inverse().size.max():.4g}, "
    return f"{trend}: {least}it may grow without bound, and it has no unstable zero"
