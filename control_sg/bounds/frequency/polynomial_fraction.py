"""A transfer matrix as a polynomial matrix fraction, whose Taylor series are finite."""

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.bounds.frequency.fraction import (
    Expansion,
    MatrixFraction,
    from_circle,
    middle_and_half,
)
from control_sg.linear import polynomials as poly
from control_sg.linear.transfer_matrix import QUARTER_TURNS, TransferMatrix
from control_sg.proof_constants import EPS


class PolynomialFraction(MatrixFraction):
    """Needs no care for unstable or repeated poles, poles on the axis, or improper entries."""

    def __init__(self, matrix: TransferMatrix) -> None:
        columns = matrix.squared().continuous().columns()
        degrees = [max(map(len, column)) - 1 for column in columns]
        self.size = len(columns)
        self.quarter_turns = sum(degrees)
        self.roots = from_circle(matrix.roots) if matrix.discrete else matrix.roots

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

    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Expand each power of ``w = m (1 + t h / m)`` by the binomial theorem."""
        middle, half = middle_and_half(low, high)
        side = np.signbit(low).astype(np.intp)
        ratio = half / np.where(middle == 0, 1, middle)
        terms = poly.scaled_terms(
            self._mantissas[side], self._exponents[side], middle.reshape(-1, 1, 1, 1)
        )
        turned = (terms * self._turns[side]).reshape(-1, len(self._powers))
        steps = np.vander(ratio, len(self._powers), increasing=True)[:, None, None]
        series = (turned @ self._binomials).reshape(terms.shape) * steps
        sizes = ((np.abs(turned) @ self._binomials).reshape(terms.shape) * np.abs(steps)).sum(-1)
        noise = self._rounding * sizes + self._underflow
        noise = noise.swapaxes(1, 2)
        return Expansion.of_series(series.transpose(3, 0, 2, 1), 0 * noise, noise)
