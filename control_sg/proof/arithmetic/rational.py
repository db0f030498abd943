"""Linear algebra without rounding, on NumPy arrays of python-flint's rationals.

Every float is a rational number, so `exact` loses nothing. Arithmetic that mixes a rational with
a float raises TypeError, which keeps rounding from slipping into a proof unseen.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import pairwise
from math import isqrt
from numbers import Rational
from typing import Any

import numpy as np
from flint import ctx, fmpq, fmpq_mat
from numpy.typing import NDArray

from control_sg.proof.arithmetic.floats import FloatArray

RationalArray = NDArray[Any]

ZERO, ONE = fmpq(0), fmpq(1)
ZERO_AND_ONE = np.array([ZERO, ONE])
#: Up to this many products, NumPy's own loop is quicker than a conversion to FLINT's matrices.
FEW_PRODUCTS = 200
_precision_lock = threading.RLock()
SLOPE_BITS = 53  # an irrational coefficient of a factor is rounded to this many bits


@contextmanager
def working_precision(bits: int, terms: int | None = None) -> Iterator[None]:
    """Set the precision of FLINT's balls, and the length of its series.

    Both are one for the process, so threads take turns.
    """
    with _precision_lock, ctx.workprec(bits):
        before, ctx.cap = ctx.cap, terms or ctx.cap
        try:
            yield
        finally:
            ctx.cap = before


def exact(values: Any) -> RationalArray:
    """Return floats, integers or fractions as an array of rationals.

    Examples
    --------
    >>> exact([0.375, 2])
    array([3/8, 2], dtype=object)
    """
    array = np.asarray(values)
    result = np.full(array.shape, ZERO)
    used = array.astype(bool)
    if array.dtype == object:
        result[used] = [x if type(x) is fmpq else _fraction(x) for x in array[used].tolist()]
    else:
        result[used] = [fmpq(*x.as_integer_ratio()) for x in array[used].tolist()]
    return result


def exact_number(value: float) -> fmpq:
    """Return a float as the rational number that it is."""
    return fmpq(*float(value).as_integer_ratio())


def _fraction(value: Any) -> fmpq:
    if not isinstance(value, fmpq | Rational):
        raise TypeError(f"A {type(value).__name__} among rationals may have been rounded.")
    return fmpq(int(value.numerator), int(value.denominator))


def as_fractions(values: Any) -> NDArray[Any]:
    """Return floats or any rationals as Python's fractions, which mix with other numbers."""
    return np.frompyfunc(_python_fraction, 1, 1)(values)


def as_rationals(values: Any) -> RationalArray:
    """Return what `exact` does, also for an array in which floats and fractions are mixed."""
    if values.dtype != object:
        return exact(values)
    result, used = np.full(values.shape, ZERO), values.astype(bool)
    result[used] = [
        x if type(x) is fmpq else exact_number(x) if isinstance(x, float) else _fraction(x)
        for x in values[used].tolist()
    ]
    return result


def _python_fraction(value: Any) -> Fraction:
    return Fraction(int(value.p), int(value.q)) if type(value) is fmpq else Fraction(value)


def is_exact(values: Any) -> bool:
    """Return whether this is an array that holds FLINT's rationals."""
    is_object = isinstance(values, np.ndarray) and values.dtype == object
    return is_object and (not values.size or any(type(x) is fmpq for x in values.flat))


def rounded(values: RationalArray) -> FloatArray:
    """Return the nearest floats, read-only."""
    try:
        given = np.asarray(values)
        result, used = np.zeros(given.shape), given.astype(bool)
        result[used] = given[used]
    except OverflowError:
        raise ValueError("The model has an entry beyond 1e308; rescale its units.") from None
    result.flags.writeable = False
    return result


def rounded_up(value: fmpq | Fraction) -> float:
    """Return the least float that is not below a rational."""
    nearest = float(rounded(np.array(value)))
    return math.nextafter(nearest, np.inf) if exact_number(nearest) < _fraction(value) else nearest


def rounded_root(square: fmpq) -> float:
    """Return a float that is not below the square root of a rational."""
    return rounded_up(_root(square, up=True))


def identity(rows: int, columns: int | None = None, offset: int = 0) -> RationalArray:
    """Return what ``np.eye`` does."""
    return ZERO_AND_ONE[np.eye(rows, columns, offset, dtype=np.intp)]


def dot(left: RationalArray, right: RationalArray) -> RationalArray:
    """Return the product of two matrices, quickly at any size."""
    if 0 < left.size * right.shape[1] <= FEW_PRODUCTS:
        return left @ right
    # Wiring is mostly zeros, so each entry of one factor meets few entries of the other.
    (rows, inner), (starts, columns) = np.nonzero(left.astype(bool)), np.nonzero(right.astype(bool))
    in_row = np.bincount(starts, minlength=len(right))
    counts, shape = in_row[inner], (len(left), right.shape[1])
    if counts.sum() > left.size + right.size + 2 * math.prod(shape):
        return from_flint(to_flint(left) * to_flint(right))
    own = np.repeat(np.arange(len(rows)), counts)
    other = np.arange(len(own)) + (np.cumsum(in_row)[inner] - np.cumsum(counts))[own]
    result, products = np.full(shape, ZERO), left[rows, inner][own] * right[starts, columns][other]
    np.add.at(result, (rows[own], columns[other]), products)
    return result


def plus(first: RationalArray, second: RationalArray) -> RationalArray:
    """Return the sum of two matrices of one shape, quickly if the second is mostly zeros."""
    total, used = first.copy(), second.astype(bool)
    total[used] += second[used]
    return total


def block_diagonal(*blocks: RationalArray) -> RationalArray:
    """Return the matrix with these blocks on its diagonal."""
    result, row, column = np.full(np.sum([block.shape for block in blocks], axis=0), ZERO), 0, 0
    for block in blocks:
        result[row : (row := row + len(block)), column : (column := column + block.shape[1])] = (
            block
        )
    return result


def to_flint(matrix: RationalArray) -> fmpq_mat:
    """Return a matrix as FLINT's."""
    entries = [x if type(x) is fmpq else _fraction(x) for x in matrix.ravel().tolist()]
    return fmpq_mat(matrix.shape[0], matrix.shape[1], entries)


def from_flint(matrix: fmpq_mat) -> RationalArray:
    """Return a matrix of FLINT's as an array."""
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def inverse(matrix: RationalArray) -> RationalArray:
    """Return the inverse, or raise ZeroDivisionError."""
    return from_flint(to_flint(matrix).inv())


def determinant(matrix: RationalArray) -> fmpq:
    """Return the determinant."""
    return to_flint(matrix).det()


def echelon(matrix: RationalArray) -> tuple[RationalArray, list[int]]:
    """Return the rows of the reduced row echelon form that are not zero, and their pivots."""
    reduced, rank = to_flint(matrix).rref()
    rows = from_flint(reduced)[:rank]
    return rows, rows.astype(bool).argmax(axis=1).tolist() if rank else []


def kernel(matrix: RationalArray) -> tuple[RationalArray, list[int]]:
    """Return a basis of the null space as columns, and the rows in which it is the identity."""
    rows, pivots = echelon(matrix)
    free = [j for j in range(matrix.shape[1]) if j not in pivots]
    basis = identity(matrix.shape[1])[:, free]
    basis[pivots] = -rows[:, free]
    return basis, free


def is_positive_semidefinite(matrix: RationalArray) -> bool:
    """Return whether a symmetric matrix has no negative eigenvalue.

    Its eigenvalues are real, so that is so just if ``det(sI + M)`` has no negative coefficient.
    """
    return all(c >= 0 for c in to_flint(-matrix).charpoly().coeffs())


def positive_eigenvalues(matrix: RationalArray) -> int:
    """Return how many a symmetric matrix has. Descartes' rule of signs is exact for real roots."""
    signs = [c > 0 for c in to_flint(matrix).charpoly().coeffs() if c]
    return sum(first != second for first, second in pairwise(signs))


def is_clearly_definite(matrix: RationalArray) -> bool:
    """Return whether a symmetric matrix is positive definite, by more than 2^-80 of its diagonal.

    Its entries are cut to whole numbers of that unit, which is much quicker than long fractions.
    That moves no eigenvalue by as many units as the matrix has rows.
    """
    exponents = 40 - np.frexp(rounded(np.diag(matrix)))[1] // 2
    scales = np.array([fmpq(2) ** int(exponent) for exponent in exponents], object)
    whole = np.frompyfunc(lambda x: fmpq(x.floor()), 1, 1)(matrix * np.outer(scales, scales))
    return is_positive_semidefinite(whole - (len(matrix) + 1) * identity(len(matrix)))


def is_feasible(strict: RationalArray, weak: RationalArray | None = None) -> bool:
    """Return whether some v has ``strict @ v > 0`` and ``weak @ v >= 0``; zero rows are ignored.

    By Motzkin's theorem there is none just if a combination of the rows vanishes, with weights
    that are not negative and that sum to 1 on the strict rows.
    """
    rows = [(row, ONE) for row in strict.tolist() if any(row)]
    rows += [] if weak is None else [(row, ZERO) for row in weak.tolist() if any(row)]
    # The usual cause: a strict row only subtracts entries that other rows keep from being negative.
    terms = [([(j, x > 0) for j, x in enumerate(row) if x], counts) for row, counts in rows]
    subtracted = {(row[0][0], False) for row, _ in terms if len(row) == 1 and row[0][1]}
    if any(counts and subtracted.issuperset(row) for row, counts in terms):
        return False
    while any(counts for _, counts in rows):
        columns = zip(*(row for row, _ in rows), strict=True)
        # An entry that has one sign in all rows can be made so large that they hold.
        free = [j for j, c in enumerate(columns) if any(c) and (min(c) >= 0 or max(c) <= 0)]
        if not free:
            equations = zip(*([*row, counts] for row, counts in rows), strict=True)
            return not _has_weights([list(equation) for equation in equations if any(equation)])
        rows = [(row, counts) for row, counts in rows if not any(row[j] for j in free)]
    return True


def _has_weights(equations: list[list[fmpq]]) -> bool:
    """Return whether some w >= 0 makes the last equation 1 and the others 0.

    This is the first phase of the simplex method. Bland's rule keeps it from cycling.
    """
    table = [[*row, ZERO] for row in equations[:-1]] + [[*equations[-1], ONE]]
    count = len(equations[0])
    basis = list(range(count, count + len(table)))
    infeasibility = [sum(column, ZERO) for column in zip(*table, strict=True)]
    while (j := next((j for j in range(count) if infeasibility[j] > 0), None)) is not None:
        i = min((row[-1] / row[j], basis[i], i) for i, row in enumerate(table) if row[j] > 0)[2]
        basis[i], pivot = j, [x / table[i][j] for x in table[i]]
        *table, infeasibility = (
            [x - row[j] * y if y else x for x, y in zip(row, pivot, strict=True)] if row[j] else row
            for row in (*table, infeasibility)
        )
        table[i] = pivot
    return not infeasibility[-1]


def symmetric_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the symmetric M for which ``v' M v`` is the inner product of two signals."""
    left, right = np.atleast_2d(left), np.atleast_2d(right)
    if left.dtype == object:
        return dot(np.vstack([left, right]).T, np.vstack([right, left]) / 2)
    return (left.T @ right + right.T @ left) / 2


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
