"""Affine enclosures: first-order Taylor models of a matrix function on a frequency interval.

They are closed under quotients, by a Neumann series, and bound gains and real parts by convexity.
"""

from typing import Any, NamedTuple

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray
from control_sg.matrix_stacks import adjoint, frobenius, inverse, matmul, top_eigenvalue
from control_sg.proof_constants import EPS, MAX_SPREAD, ROOT_UNDERFLOW, ROUND_UP, UNDERFLOW

#: Beyond this spread, row sums may be far above a spectral radius, as for badly scaled channels.
WIDE_SPREAD = 0.3
INFLATION = 1 + 1e-6  # lets a solution in floats meet its inequality strictly


class AffineEnclosure(NamedTuple):
    """``|F(t) - center - t slope| <= radius`` in every entry, for all t in [-1, 1].

    The first axis runs over intervals of frequency. The radius is wide enough to cover the
    rounding of one more matrix product.
    """

    center: ComplexArray
    slope: ComplexArray
    radius: FloatArray

    def take(self, index: Any) -> "AffineEnclosure":
        """Return the same part of each array."""
        return AffineEnclosure(self.center[index], self.slope[index], self.radius[index])

    def minus(self, factors: FloatArray, other: "AffineEnclosure") -> "AffineEnclosure":
        """Return ``F - factors G``."""
        k = factors[:, None, None]
        return AffineEnclosure(
            self.center - k * other.center,
            self.slope - k * other.slope,
            self.radius + np.abs(k) * other.radius,
        )


def rounding(center: Any, slope: Any) -> FloatArray:
    """Return a radius that covers the rounding of a few sums and one product with an enclosure."""
    # A complex product of m terms is off by less than (m + 2) EPS of their sizes, and the sums
    # that form N - k M and the two ends by less than 2 EPS. The factor 2 is room.
    return 2 * (center.shape[-1] + 4) * EPS * (np.abs(center) + np.abs(slope))


def norm_bound(matrices: Any) -> FloatArray:
    """Return the Frobenius norms, raised by what squares that underflow may have lost."""
    return frobenius(matrices) + ROOT_UNDERFLOW


def greatest_gain(enclosure: AffineEnclosure) -> FloatArray:
    """Return upper bounds on the gain; it is convex, and so greatest at t = -1 or 1."""
    ends = np.stack([enclosure.center - enclosure.slope, enclosure.center + enclosure.slope])
    size = ends.shape[-1]
    gains = frobenius(ends) if size == 1 else np.sqrt(top_eigenvalue(matmul(adjoint(ends), ends)))
    # Forming F* F moves its norm by at most m (m + 2) EPS of itself, and the eigenvalue solver is
    # trusted to as much again; the root halves both.
    return (gains.max(axis=0) + norm_bound(enclosure.radius)) * (1 + 4 * (size + 1) ** 2 * EPS)


def greatest_real_part(enclosure: AffineEnclosure, signs: FloatArray) -> FloatArray:
    """Return upper bounds on ``sign Re <u, F u>`` for unit vectors u."""
    ends = signs[:, None, None] * np.stack(
        [enclosure.center - enclosure.slope, enclosure.center + enclosure.slope]
    )
    # The radius holds `rounding`, so a second one covers the error of the eigenvalues.
    return top_eigenvalue((ends + adjoint(ends)) / 2).max(axis=0) + 2 * norm_bound(enclosure.radius)


class Preconditioned(NamedTuple):
    """P preconditioned by its centre: ``P(t) W = I + t slope + E`` with ``|E| <= radius``.

    Every eigenvalue of ``P(t) W`` lies within `spread` of 1.
    """

    W: ComplexArray
    slope: ComplexArray
    radius: FloatArray
    spread: FloatArray

    @classmethod
    def of(cls, P: AffineEnclosure) -> "Preconditioned":
        """Multiply enclosures by the inverses of their centers."""
        W = inverse(P.center)
        slope = matmul(P.slope, W)
        radius = matmul(P.radius, np.abs(W)) + np.abs(np.eye(W.shape[-1]) - matmul(P.center, W))
        spread = (np.abs(slope) + radius).sum(axis=2).max(axis=1)
        return cls(W, slope, radius, np.where(np.isnan(spread), np.inf, spread))

    @property
    def is_sloped(self) -> BoolArray:
        """Whether the spread is mostly due to the length of the interval."""
        return ~(frobenius(self.slope) <= frobenius(self.radius)) & np.isfinite(self.spread)


def divide(Q: AffineEnclosure, P: AffineEnclosure) -> tuple[AffineEnclosure, BoolArray]:
    """Return enclosures of ``Q P^-1``, and whether their radius is mostly curvature.

    The radius is infinite unless P is proved invertible on the whole interval.
    """
    seen = Preconditioned.of(P)
    center = matmul(Q.center, seen.W)
    slope = matmul(Q.slope, seen.W) - matmul(center, seen.slope)
    # Q W - (center + t slope) P W, whose term in t^2 is the curvature.
    curvature = matmul(np.abs(slope), np.abs(seen.slope))
    error = matmul(Q.radius, np.abs(seen.W))
    error += matmul(np.abs(center) + np.abs(slope), seen.radius)
    residual = curvature + error
    # The Neumann series of (P W)^-1.
    rest = matmul(residual, np.abs(seen.slope) + seen.radius).sum(axis=2) / (
        1 - seen.spread[:, None]
    )
    radius = np.where(seen.spread[:, None, None] < MAX_SPREAD, residual + rest[:, :, None], np.inf)
    if P.center.shape[-1] > 1 and (wide := seen.spread > WIDE_SPREAD).any():
        series = _neumann_series(residual[wide], np.abs(seen.slope[wide]) + seen.radius[wide])
        radius[wide] = np.fmin(radius[wide], series)
    radius = radius * ROUND_UP + rounding(center, slope)
    proved = np.isfinite(radius).all(axis=(1, 2))
    radius[~proved] = np.inf
    curved = np.where(proved, frobenius(curvature) > frobenius(error), seen.is_sloped)
    return AffineEnclosure(center, slope, radius), curved


def _neumann_series(rows: FloatArray, X: FloatArray) -> FloatArray:
    """Bound ``rows (I + X + X^2 + ...)``, for entries that are not negative; else give infinity.

    Any R > 0 with ``rows + R X < R`` is such a bound, and proves that the series converges.
    """
    floor = EPS * rows.max(axis=2, keepdims=True) + ROOT_UNDERFLOW
    R = matmul(INFLATION * rows + floor, np.abs(inverse(np.eye(X.shape[-1]) - INFLATION * X)))
    R = INFLATION * (rows + matmul(R, X)) + floor
    holds = ((rows + matmul(R, X)) * ROUND_UP + UNDERFLOW < R).all(axis=(1, 2), keepdims=True)
    return np.where(holds, R, np.inf)


def is_contraction(X: FloatArray) -> BoolArray:
    """Return which matrices with no negative entry have a spectral radius below `MAX_SPREAD`."""
    ones = np.ones((len(X), 1, X.shape[-1]))
    return np.asarray(np.isfinite(_neumann_series(ones, X / MAX_SPREAD)).all(axis=(1, 2)))
