"""The arithmetic of first-order Taylor models of matrices, on intervals of frequency.

Every bound is entry by entry, so that signals in very different units, or far down a roll-off, keep
their own relative accuracy. An `AffineEnclosure` is quicker, for the few operations that it has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.matrix_stacks import adjoint, frobenius, inverse, top_eigenvalue
from control_sg.proof_constants import EPS, ROUND_UP, UNDERFLOW

INFLATION = 1.01  # lets a sum of a few terms of a Neumann series bound the whole
SQUARINGS = 5
LEAST_DIAGONAL = 1e-3  # stands for any smaller diagonal entry, in choosing weights


class TaylorModel(NamedTuple):
    """``|F(t) - center - t slope| <= radius`` in every entry, for all t in [-1, 1].

    The first axis runs over the intervals.
    """

    center: np.ndarray
    slope: np.ndarray
    radius: FloatArray

    @classmethod
    def constant(cls, matrices: np.ndarray) -> "TaylorModel":
        """Return the exact model of a matrix, or of one for each interval."""
        matrices = matrices if matrices.ndim == 3 else matrices[None]
        return cls(matrices, np.zeros_like(matrices), np.zeros(matrices.shape))

    def each(self, function: Callable[[Any], Any]) -> "TaylorModel":
        """Return it with a function that rounds nothing applied to each array."""
        return TaylorModel(*map(function, self))

    @property
    def size(self) -> FloatArray:
        """A bound on the modulus of the affine part."""
        return np.abs(self.center) + np.abs(self.slope)

    def take(self, *index: Any) -> "TaylorModel":
        """Return the same part of each array."""
        return TaylorModel(self.center[index], self.slope[index], self.radius[index])

    def put(self, index: Any, part: Any) -> None:
        """Set the same part of each array."""
        self.center[index], self.slope[index], self.radius[index] = part

    def mapped(self, apply: Callable[[Any, Any], Any], matrix: Any, terms: int) -> "TaylorModel":
        """Return ``apply(matrix, F)``, a sum of so many products with floats rounded once."""
        radius = apply(np.abs(matrix), self.radius + _rounding(terms) * self.size)
        return TaylorModel(
            apply(matrix, self.center), apply(matrix, self.slope), radius * ROUND_UP + UNDERFLOW
        )

    def summed(self, weights: FloatArray, sizes: FloatArray, terms: int) -> "TaylorModel":
        """Return the weighted sum over the second axis, with weights for each interval.

        A weight is itself a sum of so many floats, whose moduli add up to its entry of `sizes`.
        """
        error = _rounding(terms + weights.shape[1]) * sizes
        radius = _summed(np.abs(weights) + error, self.radius) + _summed(error, self.size)
        center, slope = _summed(weights, self.center), _summed(weights, self.slope)
        return TaylorModel(center, slope, radius * ROUND_UP + UNDERFLOW)

    def plus(self, other: "TaylorModel") -> "TaylorModel":
        """Return the sum."""
        radius = self.radius + other.radius + EPS * (self.size + other.size)
        return TaylorModel(self.center + other.center, self.slope + other.slope, radius * ROUND_UP)

    def shifted(self, matrix: Any) -> "TaylorModel":
        """Return the sum with floats that were rounded once."""
        radius = (self.radius + 2 * EPS * np.abs(matrix) + EPS * np.abs(self.center)) * ROUND_UP
        return TaylorModel(self.center + matrix, self.slope, radius)

    def times(self, other: "TaylorModel", multiply: Any = np.matmul) -> "TaylorModel":
        """Return the product of matrices, or with `np.multiply` that of entries."""
        # On [-1, 1], t^2 is within 1/2 of 1/2.
        square = multiply(self.slope, other.slope) / 2
        own, size = self.size, other.size
        terms = self.center.shape[-1] if multiply is np.matmul else 1
        radius = multiply(own, other.radius + _rounding(terms) * size)
        radius = radius + multiply(self.radius, size + other.radius) + np.abs(square)
        return TaylorModel(
            multiply(self.center, other.center) + square,
            multiply(self.slope, other.center) + multiply(self.center, other.slope),
            radius * ROUND_UP + UNDERFLOW,
        )

    def conjugate(self) -> "TaylorModel":
        """Return the complex conjugate."""
        return TaylorModel(self.center.conj(), self.slope.conj(), self.radius)

    def solve(self, right: FloatArray) -> "TaylorModel":
        """Return ``F^-1 right``. The radius is infinite unless F is proved invertible."""
        W = inverse(self.center)
        # With G = W F near I, the error of any X is G^-1 (W right - G X).
        G, target = self.mapped(np.matmul, W, len(right)), W @ right
        eye = np.eye(len(right))
        center = target + (eye - G.center) @ target
        guess = TaylorModel(center, -G.slope @ center, np.zeros(center.shape))
        missed = G.times(guess).shifted(-target)
        residual = missed.size + missed.radius + _rounding(len(right)) * np.abs(W) @ np.abs(right)
        spread = np.abs(eye - G.center) + np.abs(G.slope) + G.radius
        return guess._replace(radius=_neumann_series(spread * ROUND_UP, residual * ROUND_UP))

    def least_eigenvalue(self) -> tuple[FloatArray, FloatArray]:
        """Return a lower bound on that of the Hermitian part, and an upper one in the middle.

        Both are for the matrix scaled to a diagonal of about 1, which keeps their signs. The least
        eigenvalue is concave, and so least at an end. For any v > 0, a Hermitian error within the
        radius r is at most the diagonal matrix of ``(r v) / v``; v undoes what the scaling left.
        """
        diagonal = np.abs(np.einsum("kii->ki", self.center).real) + np.einsum(
            "kii->ki", self.radius
        )
        units = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
        scale = units[:, :, None] * units[:, None, :]
        center, slope = ((M + adjoint(M)) * (scale / 2) for M in self[:2])
        # The eigenvalue solver is trusted to m (m + 2) EPS of the norm, and the sums take fewer.
        rounding = 2 * (center.shape[-1] + 2) ** 2 * EPS
        radius = (self.radius + self.radius.mT) * (scale / 2)
        v = np.clip(np.einsum("kii->ki", center).real, LEAST_DIAGONAL, None)[..., None] ** -0.5
        spread = (radius @ v / v * ROUND_UP + UNDERFLOW) * np.eye(v.shape[1])
        error = rounding * (frobenius(self.size * scale + spread) * ROUND_UP + 1)
        ends = [spread + slope - center, -spread - center, spread - slope - center]
        low, middle, high = -top_eigenvalue(np.stack(ends))
        return np.nan_to_num(np.minimum(low, high) - error, nan=-np.inf), np.nan_to_num(
            middle + error, nan=np.inf
        )


def _rounding(terms: int) -> float:
    """A complex sum of k products is off by less than (k + 2) EPS of their sizes; this is twice."""
    return 2 * (terms + 4) * EPS


def _summed(weights: FloatArray, matrices: np.ndarray) -> Any:
    flat = np.ascontiguousarray(matrices).reshape(*weights.shape, -1).view(float)
    total = np.einsum("kf,kfi->ki", weights, flat).view(matrices.dtype)
    return total.reshape(len(weights), *matrices.shape[2:])


def _neumann_series(X: FloatArray, columns: FloatArray) -> FloatArray:
    """Bound ``(I + X + X^2 + ...) columns``, for entries that are not negative; else give infinity.

    Any R > 0 with ``columns + X R < R`` is such a bound, and proves that the series converges.
    """
    R, power = INFLATION * columns + 2 * UNDERFLOW, INFLATION * X
    for _ in range(SQUARINGS):
        R, power = R + power @ R, power @ power
    holds = ((columns + X @ R) * ROUND_UP + UNDERFLOW < R).all(axis=(1, 2), keepdims=True)
    return np.where(holds, R, np.inf)
