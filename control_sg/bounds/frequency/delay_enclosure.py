"""Affine enclosures of a delay ``exp(-j w T)`` on frequency intervals.

Where it turns too far, the enclosure is the unit disc. That holds in the right half-plane as well.
In discrete time a delay of N samples is ``exp(-2j N atan(w))``.
"""

from typing import NamedTuple

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.bounds.frequency.fraction import Expansion, middle_and_half
from control_sg.proof_constants import PHASE_ERROR, TURN_UNITS


class Delays(NamedTuple):
    """A delay for each of some rows: in seconds, or in samples if `discrete`."""

    lengths: FloatArray
    discrete: bool

    def at(self, places: FloatArray) -> ComplexArray:
        """Return the factors (K, rows, 1) at frequencies, or at ``-1 / frequency``."""
        omega = np.where(np.signbit(places), -1 / places, places)
        angles = 2 * np.arctan(omega) if self.discrete else np.where(np.isinf(omega), 0, omega)
        return np.exp(-1j * angles[:, None, None] * self.lengths[:, None])

    def turns(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """Return about how far the longest delay turns on each interval."""
        if self.discrete:
            return 2 * self.lengths.max() * (np.arctan(high) - np.arctan(low))
        return np.where(np.signbit(low), np.inf, self.lengths.max() * (high - low))

    def enclosure(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Return the enclosures, of shape (K, rows, 1)."""
        middle, half = (part[:, None, None] for part in middle_and_half(low, high))
        last, T = np.signbit(low)[:, None, None], self.lengths[:, None]
        if self.discrete:
            # In the last interval's variable x = -1 / w, atan(w) is pi / 2 + atan(x).
            phase, turn = T * (2 * np.arctan(middle) + np.pi * last), 2 * T * half / (1 + middle**2)
            # Taylor's remainder: the second derivative of atan is 2 x / (1 + x^2)^2 in size.
            nearest = np.maximum(np.abs(middle) - half, 0)
            bend = 2 * T * half**2 * (np.abs(middle) + half) / (1 + nearest**2) ** 2
            short, size = turn + bend < 1, np.where(last, 2 * np.pi * T, phase) + TURN_UNITS
        else:
            phase, turn, bend = T * middle, T * half, 0 * half
            short, size = (turn < 1) & ~last, phase
        rotation = np.where(short, np.exp(-1j * phase), 0)
        mean, rate = rotation * (1 + np.cos(turn)) / 2, -1j * rotation * np.sin(turn)
        # For |t| <= 1, cos(t x) is within x^2 / 4 of `mean`, and sin(t x) x^3 / 6 of t sin(x).
        off = np.where(short, turn**2 / 4 + turn**3 / 6 + bend, 1)
        noise = PHASE_ERROR * (TURN_UNITS + np.where(short, size, 0))
        return Expansion(self.at((low + high) / 2), mean, rate, off, noise)


def delayed(rows: Expansion, factor: Expansion) -> Expansion:
    """Return the product of some rows with factors whose true size is at most 1."""
    size = np.abs(rows.center) + np.abs(rows.slope)
    return Expansion(
        rows.value * factor.value,
        rows.center * factor.center,
        rows.slope * factor.center + rows.center * factor.slope,
        rows.curvature + np.abs(rows.slope * factor.slope) + size * factor.curvature,
        rows.noise + size * factor.noise,
    )
