"""Products of two linear forms as quadratic forms, ``v' M v = (p v) (q v)``, and the reverse."""

from math import isqrt
from typing import Any

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.rational import ONE, RationalArray, dot, echelon, inverse

SLOPE_BITS = 53  # an irrational coefficient of a factor is rounded to this many bits


def symmetric_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the symmetric M for which ``v' M v`` is the inner product of two signals."""
    left, right = np.atleast_2d(left), np.atleast_2d(right)
    M = dot(left.T, right) if left.dtype == object else left.T @ right
    return (M + M.T) / 2


def factor(M: RationalArray) -> RationalArray | None:
    """Return two rows whose product is an indefinite form of rank 2, or None for any other form.

    If the factors are irrational, they are rounded so that their product is at least the form.
    """
    columns = echelon(M)[1]
    if len(columns) != 2:
        return None
    # The form is a p^2 + 2 b p q + c q^2.
    (p, q), ((a, b), (_, c)) = M[columns], inverse(M[columns][:, columns])
    if b * b < a * c:
        return None
    if not a:
        return np.array([q, 2 * b * p + c * q])
    # It is a (r^2 - k^2 q^2), which rises as k falls if a > 0, and else as k rises.
    r, k = p + b / a * q, _root((b * b - a * c) / (a * a), up=a < 0)
    return np.array([r + k * q, a * (r - k * q)])


def _root(square: Any, *, up: bool) -> Any:
    """Return the square root of a positive rational, rounded up or down if it is irrational."""
    above, below = int(square.p), int(square.q)
    radicand = above * below << 2 * SLOPE_BITS
    root = isqrt(radicand)
    return ONE * (root + (up and root * root != radicand)) / (below << SLOPE_BITS)
