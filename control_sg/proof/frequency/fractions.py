"""Right matrix fractions ``H = N M^-1``, with N and M enclosed on frequency intervals; and delays.

The frequency w is that of continuous time; in discrete time ``z = (1 + jw) / (1 - jw)``. The last
interval reaches infinity and is given in the variable ``-1 / w``, so its ends are negative or -0.0.
Where a delay turns too far, its enclosure is the unit disc, which also holds in the right half-plane.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import (
    EPS,
    PHASE_ERROR,
    ROUND_UP,
    TURN_UNITS,
    ComplexArray,
    FloatArray,
)


class Expansion(NamedTuple):
    """``[N; M]`` on intervals: the middle value, and an enclosure with its radius by cause.

    `curvature` shrinks with the interval; `noise`, the effect of rounding, does not.
    """

    value: ComplexArray
    center: ComplexArray
    slope: ComplexArray
    curvature: FloatArray
    noise: FloatArray

    @classmethod
    def of_series(cls, series: ComplexArray, rest: FloatArray, noise: FloatArray) -> "Expansion":
        """Return the expansion of a power series in t (first axis) with a bounded remainder."""
        # On [-1, 1], t^2 is within 1/2 of 1/2.
        curvature = np.abs(series[2]) / 2 + np.abs(series[3:]).sum(axis=0) + rest
        return cls(series[0], series[0] + series[2] / 2, series[1], curvature * ROUND_UP, noise)


class MatrixFraction(ABC):
    """A square system as ``u = M v`` and ``y = N v``.

    Attributes
    ----------
    size : int
        The number of inputs and outputs.
    quarter_turns : int
        How far ``det(a N + b M)`` turns from frequency 0 to infinity if it has no unstable zero.
    roots : complex array
        Places in the plane of ``s = jw`` near which the response changes quickly.
    plain : bool
        Whether M is the identity.
    """

    size: int
    quarter_turns: int
    roots: ComplexArray
    plain: bool = False

    @abstractmethod
    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Return an enclosure of ``[N; M]``, up to a positive factor for each column."""


def middle_and_half(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return m and h such that ``m + t h`` covers each interval for t in [-1, 1]."""
    middle = (low + high) / 2
    # The difference and the product round by EPS / 2 each.
    return middle, np.maximum(high - middle, middle - low) * (1 + 2 * EPS)


def from_circle(z: ComplexArray) -> ComplexArray:
    """Return the finite s with ``z = (1 + s) / (1 - s)``."""
    z = z[z != -1]
    return (z - 1) / (z + 1)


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
