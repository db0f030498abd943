"""Constraints ``a |z|^2 + 2 b Re z + c >= 0``, stored as matrices ``Pi = [[a, b], [b, c]]``.

Each is the set S(Pi) of the paper's Section 3.1. The lifting map ``z -> (x, s) = (Re z, |z|^2)``
makes it a half-plane of the *lifted plane*, so discs, their exteriors and half-planes need no
separate cases. Every map here rounds outward: the computed set contains the exact one.
"""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import rounded_up

SUPPLY = 3  # the entries a, b and c of Pi, which come first among the unknowns of a search


def stack(a: ArrayLike, b: ArrayLike, c: ArrayLike) -> FloatArray:
    """Return the constraints with these coefficients."""
    constraints = np.empty((*np.broadcast(a, b, c).shape, 2, 2))
    constraints[..., 0, 0], constraints[..., 1, 1] = a, c
    constraints[..., 0, 1] = constraints[..., 1, 0] = b
    return constraints


def split(constraints: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the coefficients a, b and c."""
    return constraints[..., 0, 0], constraints[..., 0, 1], constraints[..., 1, 1]


def normalize(constraints: FloatArray) -> FloatArray:
    """Return the constraints scaled by a power of two, so exactly, to entries below 1."""
    _, exponent = np.frexp(np.abs(constraints).max(axis=(-2, -1), keepdims=True))
    return np.ldexp(constraints, -exponent)


def disc(lower: float | Fraction, upper: float | Fraction, *, exterior: bool = False) -> FloatArray:
    """Return the disc on an interval, rounded outward; a half-plane if an end is infinite.

    The centre of an `exterior` must be a float, so that no rounding moves it.
    """
    if upper == np.inf or lower == -np.inf:
        return stack(0, 0.5, 0 - float(lower)) if upper == np.inf else stack(0, -0.5, float(upper))
    a, center = 1 if exterior else -1, float((lower + upper) / 2)
    c = max(a * end * (2 * Fraction(center) - end) for end in (Fraction(lower), Fraction(upper)))
    return stack(a, 0 - a * center, rounded_up(c))


def invert(constraints: FloatArray) -> FloatArray:
    """Return the constraints that describe ``1 / conj(z)`` for z in the region."""
    # Swapping u and y swaps a and c, so discs through 0 need no special case.
    return constraints[..., ::-1, ::-1]


def substitute(
    constraints: FloatArray, factor: float | Fraction, offset: float | Fraction
) -> FloatArray:
    """Return the constraints that describe ``factor * z + offset`` for z in the region."""
    if abs(factor) == 1 and offset == 0:
        return constraints * np.array([[1, factor], [factor, 1]], float)
    # Exact arithmetic keeps a = 0 and c = 0, which the gap between unbounded regions needs.
    k, d = Fraction(factor), Fraction(offset)
    mapped = np.empty(constraints.shape)
    for index in np.ndindex(constraints.shape[:-2]):
        a, b, c = (Fraction(float(entry)) for entry in split(constraints[index]))
        if k == 0:
            a = Fraction(-1)
        mapped[index] = round_outward(a, k * b - d * a, k * k * c - 2 * k * d * b + d * d * a)
    return mapped


def round_outward(a: Fraction, b: Fraction, c: Fraction) -> FloatArray:
    """Return a constraint in floating point that holds wherever the exact one does."""
    error = abs(Fraction(float(b)) - b)
    if error and a and c:
        # 2 |x| <= s / size + size, for any size: choose the one that changes a and c in proportion.
        size = _root(abs(c / a))
        a, c = a + error / size, c + error * size
    elif error:
        # With a or c zero, rescaling makes b exact and keeps the zero.
        a, c = (term * Fraction(float(b)) / b for term in (a, c))
    return stack(rounded_up(a), float(b), rounded_up(c))


def _root(square: Fraction) -> Fraction:
    """Return about the square root of a positive number, which may be too small for a float."""
    unit = Fraction(2) ** ((square.numerator.bit_length() - square.denominator.bit_length()) // 2)
    return unit * Fraction(float(square / unit**2) ** 0.5)
