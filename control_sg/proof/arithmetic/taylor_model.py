"""First-order Taylor models: enclosures of a matrix function on an interval of its variable.

Every bound is entry by entry, so that signals in very different units, or far down a roll-off, keep
their own relative accuracy. Each operation adds a bound on its own rounding to the radius.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import (
    EPS,
    MAX_SPREAD,
    ROOT_UNDERFLOW,
    ROUND_UP,
    UNDERFLOW,
    BoolArray,
    ComplexArray,
    FloatArray,
)
from control_sg.proof.arithmetic.matrix_stacks import (
    adjoint,
    frobenius,
    inverse,
    matmul,
    top_eigenvalue,
)

INFLATION = 1.01  # lets a sum of a few terms of a Neumann series bound the whole
SQUARINGS = 5
LEAST_DIAGONAL = 1e-3  # stands for any smaller diagonal entry, in choosing weights
#: Beyond this spread, row sums may be far above a spectral radius, as for badly scaled channels.
WIDE_SPREAD = 0.3
STRICTLY = 1 + 1e-6  # lets a solution in floats meet its inequality strictly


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

    def minus(self, factors: FloatArray, other: "TaylorModel") -> "TaylorModel":
        """Return ``F - factor G``, with a real factor for each interval."""
        k = factors[:, None, None]
        radius = self.radius + EPS * self.size + np.abs(k) * (other.radius + 2 * EPS * other.size)
        center, slope = self.center - k * other.center, self.slope - k * other.slope
        return TaylorModel(center, slope, radius * ROUND_UP)

    @property
    def wide_radius(self) -> FloatArray:
        """The radius, widened to cover the rounding of a few sums and one matrix product."""
        return self.radius + _rounding(self.center.shape[-1]) * self.size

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


def norm_bound(matrices: Any) -> FloatArray:
    """Return the Frobenius norms, raised by what squares that underflow may have lost."""
    return frobenius(matrices) + ROOT_UNDERFLOW


def greatest_gain(enclosure: TaylorModel) -> FloatArray:
    """Return upper bounds on the gain; it is convex, and so greatest at t = -1 or 1."""
    ends = np.stack([enclosure.center - enclosure.slope, enclosure.center + enclosure.slope])
    size = ends.shape[-1]
    gains = frobenius(ends) if size == 1 else np.sqrt(top_eigenvalue(matmul(adjoint(ends), ends)))
    # Forming F* F moves its norm by at most m (m + 2) EPS of itself, and the eigenvalue solver is
    # trusted to as much again; the root halves both.
    return (gains.max(axis=0) + norm_bound(enclosure.wide_radius)) * (1 + 4 * (size + 1) ** 2 * EPS)


def greatest_real_part(enclosure: TaylorModel, signs: FloatArray) -> FloatArray:
    """Return upper bounds on ``sign Re <u, F u>`` for unit vectors u."""
    ends = signs[:, None, None] * np.stack(
        [enclosure.center - enclosure.slope, enclosure.center + enclosure.slope]
    )
    # One wide radius covers the sums, and a second one the error of the eigenvalues.
    return top_eigenvalue((ends + adjoint(ends)) / 2).max(axis=0) + 2 * norm_bound(
        enclosure.wide_radius
    )


class Preconditioned(NamedTuple):
    """P preconditioned by its centre: ``P(t) W = I + t slope + E`` with ``|E| <= radius``.

    Every eigenvalue of ``P(t) W`` lies within `spread` of 1.
    """

    W: ComplexArray
    slope: ComplexArray
    radius: FloatArray
    spread: FloatArray

    @classmethod
    def of(cls, P: TaylorModel) -> "Preconditioned":
        """Multiply enclosures by the inverses of their centers."""
        W = inverse(P.center)
        slope = matmul(P.slope, W)
        radius = matmul(P.wide_radius, np.abs(W)) + np.abs(
            np.eye(W.shape[-1]) - matmul(P.center, W)
        )
        spread = (np.abs(slope) + radius).sum(axis=2).max(axis=1)
        return cls(W, slope, radius, np.where(np.isnan(spread), np.inf, spread))

    @property
    def is_sloped(self) -> BoolArray:
        """Whether the spread is mostly due to the length of the interval."""
        return ~(frobenius(self.slope) <= frobenius(self.radius)) & np.isfinite(self.spread)


def divide(Q: TaylorModel, P: TaylorModel) -> tuple[TaylorModel, BoolArray]:
    """Return enclosures of ``Q P^-1``, and whether their radius is mostly curvature.

    The radius is infinite unless P is proved invertible on the whole interval.
    """
    seen = Preconditioned.of(P)
    center = matmul(Q.center, seen.W)
    slope = matmul(Q.slope, seen.W) - matmul(center, seen.slope)
    # Q W - (center + t slope) P W, whose term in t^2 is the curvature.
    curvature = matmul(np.abs(slope), np.abs(seen.slope))
    error = matmul(Q.wide_radius, np.abs(seen.W))
    error += matmul(np.abs(center) + np.abs(slope), seen.radius)
    residual = curvature + error
    # The Neumann series of (P W)^-1.
    rest = matmul(residual, np.abs(seen.slope) + seen.radius).sum(axis=2) / (
        1 - seen.spread[:, None]
    )
    radius = np.where(seen.spread[:, None, None] < MAX_SPREAD, residual + rest[:, :, None], np.inf)
    if P.center.shape[-1] > 1 and (wide := seen.spread > WIDE_SPREAD).any():
        series = _series_of_rows(residual[wide], np.abs(seen.slope[wide]) + seen.radius[wide])
        radius[wide] = np.fmin(radius[wide], series)
    radius = TaylorModel(center, slope, radius * ROUND_UP).wide_radius
    proved = np.isfinite(radius).all(axis=(1, 2))
    radius[~proved] = np.inf
    curved = np.where(proved, frobenius(curvature) > frobenius(error), seen.is_sloped)
    return TaylorModel(center, slope, radius), curved


def _series_of_rows(rows: FloatArray, X: FloatArray) -> FloatArray:
    """Bound ``rows (I + X + X^2 + ...)``, for entries that are not negative; else give infinity.

    Any R > 0 with ``rows + R X < R`` is such a bound, and proves that the series converges.
    """
    floor = EPS * rows.max(axis=2, keepdims=True) + ROOT_UNDERFLOW
    R = matmul(STRICTLY * rows + floor, np.abs(inverse(np.eye(X.shape[-1]) - STRICTLY * X)))
    R = STRICTLY * (rows + matmul(R, X)) + floor
    holds = ((rows + matmul(R, X)) * ROUND_UP + UNDERFLOW < R).all(axis=(1, 2), keepdims=True)
    return np.where(holds, R, np.inf)


def is_contraction(X: FloatArray) -> BoolArray:
    """Return which matrices with no negative entry have a spectral radius below `MAX_SPREAD`."""
    ones = np.ones((len(X), 1, X.shape[-1]))
    return np.asarray(np.isfinite(_series_of_rows(ones, X / MAX_SPREAD)).all(axis=(1, 2)))
