"""Right matrix fractions ``H = N M^-1``, with N and M enclosed on frequency intervals.

The frequency w is that of continuous time; in discrete time ``z = (1 + jw) / (1 - jw)``. The last
interval reaches infinity and is given in the variable ``-1 / w``, so its ends are negative or -0.0.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.proof_constants import EPS, ROUND_UP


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
