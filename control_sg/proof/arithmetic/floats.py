"""Arrays of floats, and the constants that bound their rounding.

Each constant is derived here from the standard model of rounding. Every other constant of the
package only tunes: with another value a bound may be looser or take longer, but it is never wrong.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

EPS = float(np.finfo(float).eps)
# The least float that has all its digits. Below it, a rounding error is not relative.
TINY = float(np.finfo(float).tiny)
# An operation that underflows is off by at most 2^-1075, so this covers over 1e30 of them.
UNDERFLOW = 1e-290
# The root of a sum of squares that underflow is off by less than the root of that.
ROOT_UNDERFLOW = 1e-145
# A bound is itself a sum of products of positive floats. Up to 4e6 roundings in a row change it
# by less than this factor; with at most 2000 states, no bound takes a tenth as many.
ROUND_UP = 1 + 1e-9

# --- Regions of the plane
# Bounds the error of evaluating a constraint, relative to the size of its terms. Each rounding
# costs at most EPS / 2: up to 8 in forming a lifted point from its modulus and scaling it, and 6
# in the sum of products, which makes 7 EPS. Underflow aside, so proofs use the S-procedure instead.
CONSTRAINT_ERROR = 8 * EPS
# A corner is taken to be right to this share of its size. Only `max_phase` rests on that.
CORNER_ERROR = 1e-12

# --- Modal forms
# What the arithmetic of one response may change in the poles and couplings, in units of EPS: a
# complex product, a difference, a modulus and a reciprocal take under 2 EPS each, and twice their
# sum covers the slope as well.
EVALUATION_ERROR = 16
# The modulus of a pole is off by at most EPS, and its difference from 1 by half as much again.
CIRCLE_ERROR = 4 * EPS
# A perturbation gain below 1 proves the count of unstable poles; the rest covers its rounding.
MAX_PERTURBATION = 0.5
# Any defect below 1 proves V invertible. This one keeps 1 / (1 - defect) accurate.
MAX_DEFECT = 0.25
# Let P solve S* P + P S = -I + R with ||R|| < r. Then x = (s - S)^-1 b on the axis has
# (1 - r) |x|^2 <= 2 ||P|| |x| |b|, and so |x| <= 2 ||P|| |b| / (1 - r). On the unit circle the
# right side gains ||P|| |b|^2, which adds less than |b| to the bound. This is r; the norms of R and
# P are rounded by far less than NORM_ERROR.
LYAPUNOV_RESIDUAL, NORM_ERROR = 0.1, 0.01

# --- LMIs, whose check derives the rest from the size of each matrix
# A product that underflows is off by at most 2^-1074. This covers 2^74 of them.
LMI_UNDERFLOW = 2.0**-1000

# --- Enclosures over frequency
# Any spread below 1 proves a matrix invertible. This one lets 1 / (1 - spread) magnify the
# rounding of the spread, at most 100 EPS, by 1000, which `ROUND_UP` covers.
MAX_SPREAD = 0.999
# The Neumann series of the modal form's error sums to 1 / (1 - contraction). Below this limit the
# subtraction loses one digit at most, which `NOISE_ROOM` covers.
MAX_CONTRACTION = 0.9
# The bound on the error is computed from states, distances and sums that are themselves rounded,
# each by far less than this factor.
NOISE_ROOM = 2
# Forming n - d p and its reciprocal, and multiplying by it, takes fewer than 16 roundings of
# EPS / 2; so each term of a mode's series has a residual below this share of its size.
TERM_ERROR = 8 * EPS
# The phase w T is off by EPS / 2 of itself for the product, and as much for a delay that was itself
# rounded. Each unit of phase gets four times their sum, and the sines, cosines and products, which
# take fewer than 16 roundings, get as much as four units. In discrete time the arctangent is
# trusted to 2 EPS, and the slope and remainder, with under 16 roundings more, get four more units.
PHASE_ERROR, TURN_UNITS = 4 * EPS, 4
# A sum of three products, or its root, takes fewer than 8 roundings of EPS / 2; this is twice that.
SUM_ERROR = 8 * EPS
# Forming c = k^2 - r^2 + ... rounds four times, by at most EPS / 2 of k^2 + r^2 each.
SQUARE_ERROR = 4 * EPS
# The share of r^2 gets more than that, so that a second search, whose sums may run in another
# order, finds the same bound again.
ROOM_TO_VERIFY = 256 * EPS
# If each of m eigenvalues is within sin(pi / 2m) of 1, their product turns by less than a quarter.
# This share of that limit keeps it 1e-3 rad short, which is room for the rounding of the angles.
ANGLE_ROOM = 0.999
# A difference, a unit vector, a complex product and two more differences take fewer than 16
# roundings of EPS / 2.
PROJECTION_ERROR = 8 * EPS
# The last interval starts at a reciprocal that is rounded outward twice, by 2 EPS and one rounding
# each time. So it overlaps its neighbour by less than 8 EPS of the frequency; this is twice that.
OVERLAP = 16 * EPS
# A width takes a reciprocal, a product with tau, a division of the center by tau and three
# differences: each rounds by EPS / 2 of a radius or of the center, and this is twice their sum.
ANNULUS_ERROR = 8 * EPS
# An angle is rounded for the period and for two products, and its tangent is trusted to 2 EPS.
BAND_ERROR = 4 * EPS

# --- Multipliers
# The base h of a filter takes two products, two sums and a complex quotient: under 6 EPS. Its power
# n takes at most n complex products of under 3 EPS each, and its slope under 12 EPS more. So n + 1
# times this covers both, and this once covers the 3 EPS of a quotient of two moduli.
FILTER_ERROR = 16 * EPS
FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]
LEAST_DIVISOR = 1e-300  # stands for 0 under a fraction bar or a logarithm


def frozen(array: Any) -> FloatArray:
    """Return a read-only float copy of an array."""
    copy = np.array(array, dtype=float)
    copy.flags.writeable = False
    return copy


class ReadOnly:
    """Pickles and copies a dataclass without its caches, and keeps its arrays read-only."""

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in fields(self)] if is_dataclass(self) else vars(self)
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        values = list(state.values())
        for value in values:
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            values += value if isinstance(value, tuple) else ()


def zero_padded(matrices: Any, rows: int | None = None, columns: int | None = None) -> Any:
    """Return matrices with zeros added below and to the right; by default until they are square."""
    *stack, height, width = matrices.shape
    if rows is None and columns is None:
        rows = columns = max(height, width)
    padded = np.zeros((*stack, rows or height, columns or width), matrices.dtype)
    padded[..., :height, :width] = matrices
    return padded
