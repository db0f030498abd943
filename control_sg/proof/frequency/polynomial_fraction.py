"""A transfer matrix as a polynomial matrix fraction, whose Taylor series are finite."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import EPS, ROUND_UP, UNDERFLOW, ComplexArray, FloatArray
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.frequency.fractions import (
    Expansion,
    MatrixFraction,
    from_circle,
    middle_and_half,
)
from control_sg.proof.models.factored import factored
from control_sg.proof.models.transfer_matrix import QUARTER_TURNS, Columns, TransferMatrix

#: A polynomial, and the power of w by which it is divided near infinity.
Factor = tuple[Poly, int]
ONE: Factor = ((1,), 0)
MAX_FACTORED_CHANNELS = 4  # with more, to factor every entry takes longer than a modal form
KEPT_TERMS = 6  # the terms of a product's series that are kept; the others are bounded


class Series(NamedTuple):
    """Series in t for each interval, column and entry, all to be multiplied by ``2^exponents``.

    For ``|t| <= 1``, `rest` bounds the terms that are left out, and `noise` the rounding.
    """

    terms: ComplexArray
    rest: FloatArray
    noise: FloatArray
    exponents: FloatArray


class PolynomialFraction(MatrixFraction):
    """Needs no care for unstable or repeated poles, poles on the axis, or improper entries."""

    def __init__(self, matrix: TransferMatrix) -> None:
        columns = matrix.squared().continuous().columns()
        degrees = [max(map(len, column)) - 1 for column in columns]
        self.size = len(columns)
        self.quarter_turns = sum(degrees)
        self.roots = from_circle(matrix.roots) if matrix.discrete else matrix.roots
        self._polynomials: Expanded | Factored
        if self.size <= MAX_FACTORED_CHANNELS and any(
            len(factored(column[self.size + j], False)) > 1 for j, column in enumerate(columns)
        ):
            self._polynomials = Factored(columns, degrees)
        else:
            self._polynomials = Expanded(columns, degrees)

    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        terms, rest, noise, _ = self._polynomials.series(low, high)
        return Expansion.of_series(terms.transpose(3, 0, 2, 1), rest.mT, noise.mT)


class Expanded:
    """Columns of polynomials in ``s = jw``, by their coefficients."""

    def __init__(self, columns: Sequence[Sequence[Poly]], degrees: Sequence[int]) -> None:
        self._powers = powers = np.arange(max(*degrees, 2) + 1)
        self._binomials = np.zeros((len(powers), len(powers)))
        self._binomials[:, 0] = 1
        for i in powers[1:]:
            self._binomials[i, 1:] = self._binomials[i - 1, 1:] + self._binomials[i - 1, :-1]
        # With n coefficients, a term is rounded n times each for its power, its binomial and the
        # sum, and 2 n times for its step: 2.5 n EPS, and a few more for the products.
        self._rounding = (4 * len(powers) + 8) * EPS
        # A term that underflows is off by 2^-1075, times binomials that sum to less than 2^n.
        self._underflow = np.ldexp(1.0, len(powers) - 1000)
        # Near infinity a column is divided by w^degree, which makes it a polynomial in 1 / w.
        flipped = [
            [(p + (0,) * (degree + 1 - len(p)))[::-1] for p in column]
            for column, degree in zip(columns, degrees, strict=True)
        ]
        parts = np.array(
            [
                [[poly.split_floats(p, len(powers)) for p in column] for column in side]
                for side in (columns, flipped)
            ]
        )
        self._mantissas, self._exponents = parts[..., 0, :], parts[..., 1, :]
        of_s = np.stack(np.broadcast_arrays(powers, np.array(degrees)[:, None] - powers))
        self._turns = QUARTER_TURNS[of_s % 4][:, :, None, :]

    def series(self, low: FloatArray, high: FloatArray) -> Series:
        """Expand each power of ``w = m (1 + t h / m)`` by the binomial theorem."""
        middle, half = middle_and_half(low, high)
        side = np.signbit(low).astype(np.intp)
        ratio = half / np.where(middle == 0, 1, middle)
        terms, exponents = poly.terms_and_exponents(
            self._mantissas[side], self._exponents[side], middle.reshape(-1, 1, 1, 1)
        )
        turned = (terms * self._turns[side]).reshape(-1, len(self._powers))
        steps = np.vander(ratio, len(self._powers), increasing=True)[:, None, None]
        series = (turned @ self._binomials).reshape(terms.shape) * steps
        sizes = ((np.abs(turned) @ self._binomials).reshape(terms.shape) * np.abs(steps)).sum(-1)
        noise = self._rounding * sizes + self._underflow
        return Series(series, 0 * noise, noise, exponents[..., 0])


class Factored:
    """Columns of polynomials in ``s = jw``, as products of the series of their exact factors."""

    def __init__(self, columns: Columns, degrees: Sequence[int]) -> None:
        products = [
            _factors(p, degree)
            for column, degree in zip(columns, degrees, strict=True)
            for p in column
        ]
        distinct = sorted({ONE, *(factor for product in products for factor in product)})
        index = {factor: k for k, factor in enumerate(distinct)}
        self._factors = Expanded([[p] for p, _ in distinct], [degree for _, degree in distinct])
        # Each step takes one factor of every entry, and has a number of coefficients.
        self._steps = [
            ([index[factor] for factor in step], max(degree for _, degree in step) + 1)
            for step in zip_longest(*products, fillvalue=ONE)
        ]
        self._shape = len(columns), len(columns[0])

    def series(self, low: FloatArray, high: FloatArray) -> Series:
        """Multiply Taylor models, with running bounds on their remainders and their rounding.

        The sum of the coefficients' moduli is a norm with ``|P g| <= |P| |g|``. So if P is off by
        E and g by e, then P g is off by ``E (|g| + e) + |P| e``, by its own rounding, and by the
        terms that are cut off. Those go to the remainder, which grows as E does.
        """
        factors = self._factors.series(low, high)
        # Intervals run along the last axis, and the powers of t along the first.
        terms = np.ascontiguousarray(factors.terms[:, :, 0].T)
        errors, exponents = factors.noise[:, :, 0].T, factors.exponents[:, :, 0].T
        norms, shape = np.abs(terms).sum(axis=0), (self._shape[0] * self._shape[1], len(low))
        product, norm = np.ones((1, *shape), complex), np.ones(shape)
        rest, error, exponent = np.zeros((3, *shape))
        for chosen, count in self._steps:
            g, e, size = terms[:count, chosen], errors[chosen], norms[chosen]
            whole = np.zeros((KEPT_TERMS + count - 1, *shape), complex)
            for k in range(count):
                whole[k : k + len(product)] += product * g[k]
            moduli = np.abs(whole)
            # A complex sum of `count` products is off by less than (count + 2) EPS of their sizes.
            error = error * (size + e) + norm * (e + (count + 2) * EPS * size) + UNDERFLOW
            rest = rest * (size + e) + moduli[KEPT_TERMS:].sum(axis=0)
            norm = moduli[:KEPT_TERMS].sum(axis=0)
            octaves = np.frexp(norm + rest + error)[1]
            unit = np.ldexp(1.0, -octaves)
            product, norm, rest = whole[:KEPT_TERMS] * unit, norm * unit, rest * unit
            error, exponent = error * unit + UNDERFLOW, exponent + exponents[chosen] + octaves
        exponent = exponent.T.reshape(len(low), *self._shape)
        top = exponent.max(axis=-1, keepdims=True)
        # A unit that underflows to 0 drops a Taylor model whose norm is below 1.
        unit = np.ldexp(1.0, np.maximum(exponent - top, -2000).astype(np.intc))
        rest, error = (part.T.reshape(unit.shape) * unit * ROUND_UP for part in (rest, error))
        product = product.T.reshape(*unit.shape, KEPT_TERMS) * unit[..., None]
        return Series(product, rest, error + UNDERFLOW, top)


def _factors(p: Poly, degree: int) -> list[Factor]:
    """Return factors of an entry whose powers of w sum to the degree of its column."""
    if not p:
        return [((), 0)]
    # One factor w at a time, like the powers of s, keeps every series short.
    zeros = next(i for i, x in enumerate(p) if x)
    rest = [(factor, len(factor) - 1) for factor in factored(p[zeros:], False)]
    return rest + [((0, 1), 1)] * zeros + [((1,), 1)] * (degree + 1 - len(p))
