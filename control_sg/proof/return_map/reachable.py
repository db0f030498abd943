"""Shows at every time that the states which are reset are worth less than they cost to reach.

Let ``x' = A x + B v``. A start x costs ``x' Y0^-1 x``, and an input its energy. With a W for which
``A W + W A' + B B' <= 0`` and ``F = exp(A t)``, it costs at least ``x' Y^-1 x`` to reach x, where

    Y = W + F (Y0 - W) F'.

That cost must exceed a form N of the states x with e = 0. Let N have m positive eigenvalues, and
write the matrices in the coordinates (those states, e). It is then enough that
``diag(N^-1, 0) - Y`` is positive definite on some subspace of dimension m.

To see that, write ``N = |k|^2 - |j|^2``. The subspace is that of the signals ``k - L j - l e``, for
some L and l, and on it the matrix is ``I - L L'`` less the square of their size on the ellipsoid.
By the Cauchy-Schwarz inequality, ``|k|^2`` is then below the cost plus ``|j|^2``, where e = 0.

Each interval of time gets a subspace of its own, and a Taylor polynomial of F with a remainder.
"""

from typing import Any, NamedTuple

import numpy as np
from flint import arb, arb_mat

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import EPS, ROUND_UP, BoolArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, rounded, working_precision
from control_sg.proof.arithmetic.taylor_model import TaylorModel, norm_bound
from control_sg.proof.checker import subdivide

PRECISION = 320
TERMS = 5  # of the Taylor polynomials
#: The times from t0 on are cut into octaves, and no interval is shorter than 2^-FINER times t0.
MOST_OCTAVES, FINER = 48, 8
MOST_INTERVALS, CHUNK = 40_000, 2000


class Intervals(NamedTuple):
    """Parts of the octaves. The half-width of each is ``t0 2^(level - FINER)``.

    `flow` leads from the start of the octave to that of the interval, in so many `products`.
    """

    octave: IntArray
    level: IntArray
    start: FloatArray
    flow: FloatArray
    products: IntArray


class ReachableStates:
    """The matrices of the condition, each the nearest float to its exact value.

    ``diag(N^-1, 0) - Y`` is ``final - rows F excess F' rows'``, in the coordinates `to_flow`.
    """

    def __init__(
        self,
        A: RationalArray,
        Y0: RationalArray,
        W: RationalArray,
        value: RationalArray,
        trigger: RationalArray,
        to_flow: RationalArray,
        shortest: float,
    ) -> None:
        """Take the form N on all states as `value`, and the time t0 as `shortest`."""
        from_flow, (basis, free) = rational.inverse(to_flow), rational.kernel(trigger)
        self._A, self.shortest = dot(to_flow, dot(A, from_flow)), shortest
        N, rows = (
            dot(basis.T, dot(value, basis)),
            np.vstack([rational.identity(len(A))[free], trigger]),
        )
        self.dimension = rational.positive_eigenvalues(N)
        final = rational.block_diagonal(rational.inverse(N), 0 * trigger[:, :1])
        self.final = rounded(final - dot(rows, dot(W, rows.T)))
        self.rows = rounded(dot(rows, from_flow))
        self.excess = rounded(dot(to_flow, dot(Y0 - W, to_flow.T)))
        #: A product of two of these matrices is off by less than this times their 2-norms.
        self.rounding = 2 * len(A) * (len(A) + 2) * EPS

    def are_small_enough(self) -> tuple[bool, FloatArray]:
        """Return whether the condition is proved from t0 on, and some times at which it is not."""
        if not self.dimension:
            return True, np.empty(0)
        if not rational.is_clearly_definite(-self._A - self._A.T) or not self._tabulate():
            return False, np.empty(0)
        octave = np.arange(len(self._series))
        eyes = np.tile(np.eye(len(self.rows)), (len(octave), 1, 1))
        first = Intervals(octave, octave + FINER - 1, self.shortest * 2.0**octave, eyes, 0 * octave)
        count, missed = 0, []

        def examine(intervals: Intervals, may_split: bool) -> Intervals | None:
            nonlocal count
            octave, level, start, flow, products = intervals
            middle, half = flow @ self._steps[level], self.shortest * 2.0 ** (level - FINER)
            results = [
                self._holds_on(Intervals._make(part[chunk] for part in intervals), middle[chunk])
                for chunk in (np.s_[i : i + CHUNK] for i in range(0, len(level), CHUNK))
            ]
            is_proved, fails = map(np.concatenate, zip(*results, strict=True))
            count += len(level)
            if not (is_open := ~is_proved).any():
                return None
            if fails.any() or count > MOST_INTERVALS or not (may_split and level[is_open].all()):
                missed.append((start + half)[fails])
                return None
            earlier = octave, level - 1, start, flow, products
            later = octave, level - 1, start + half, middle, products + 1
            halves = zip(earlier, later, strict=True)
            return Intervals(*(np.concatenate([a[is_open], b[is_open]]) for a, b in halves))

        if len(octave):
            subdivide(first, examine, len(self._steps))
        return (False, missed[0]) if missed else (True, np.empty(0))

    def _tabulate(self) -> bool:
        """Compute the flow in balls, until it is so small that the condition holds for ever after.

        `_steps` is the flow over the half-width of each level. For an octave from the time T on,
        `_series` holds ``F(T) (A T / 2)^j / j!`` for each j up to `TERMS`.
        """
        steps: list[FloatArray] = []
        series: list[list[FloatArray]] = []
        with working_precision(PRECISION):
            At = arb_mat(rational.to_flint(self._A)) * (arb(self.shortest) / 2**FINER)
            step = At.exp()
            for level in range(FINER + MOST_OCTAVES):
                steps.append(_midpoints(step))
                if level >= FINER:
                    if self._holds_after(steps[-2]):
                        self._steps, self._series = np.array(steps), np.array(series)
                        return True
                    terms = [step]
                    for j in range(1, TERMS + 1):
                        terms.append(terms[-1] * At / (2 * j))
                    series.append([steps[-1], *map(_midpoints, terms[1:])])
                step, At = step * step, At * 2
        return False

    def _holds_after(self, flow: FloatArray) -> bool:
        """Return whether the condition holds at all times after twice that of a flow.

        The flow lengthens no state. So once it has taken `excess` into a ball, that stays there.
        """
        radius = np.linalg.norm(flow @ self.excess @ flow.T, 2)
        radius += 6 * self.rounding * np.linalg.norm(self.excess, 2)
        ball = radius * ROUND_UP * np.eye(len(flow))
        subspace, fails = self._subspace(flow[None], ball)
        rows, sizes = subspace @ self.rows, _norms(np.abs(subspace) @ np.abs(self.rows))
        terms, error = (rows @ flow)[:, None], 3 * self.rounding * sizes
        return not fails[0] and bool(self._is_positive(subspace, terms, error, ball)[0])

    def _holds_on(self, intervals: Intervals, middle: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Return where the condition is proved, and where it fails in the middle."""
        octave, level, _, first, products = intervals
        shrink = 2.0 ** np.outer(level + 1 - FINER - octave, np.arange(TERMS + 1))
        series = self._series[octave] * shrink[..., None, None]
        subspace, fails = self._subspace(middle @ series[:, 0], self.excess)
        rows, sizes = subspace @ self.rows, _norms(np.abs(subspace) @ np.abs(self.rows))
        polynomial = (rows @ middle)[:, None] @ series[:, :-1]
        # The flow lengthens no row, so the derivative is greatest at the start of the interval.
        remainder = _norms(rows @ first @ series[:, -1])
        errors = (products + 6) * self.rounding * (norm_bound(series) + shrink).sum(axis=1)
        error = remainder + errors[:, None] * sizes
        is_proved = self._is_positive(subspace, polynomial, error, self.excess)
        return is_proved, fails & ~is_proved

    def _subspace(self, flows: FloatArray, excess: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Propose rows on which the matrix is the identity, and say where there seem to be none."""
        seen = self.rows @ flows
        M = self.final - seen @ excess @ seen.mT
        # The best multiple of e is taken out of each coordinate first.
        gains = np.nan_to_num(M[:, :-1, -1:] / M[:, -1:, -1:], posinf=0, neginf=0)
        schur = M[:, :-1, :-1] - gains * M[:, -1:, :-1]
        values, vectors = (part[..., -self.dimension :] for part in np.linalg.eigh(schur))
        rows = vectors.mT / np.sqrt(np.abs(values) + EPS**2)[..., None]
        return np.concatenate([rows, -rows @ gains], axis=2), values[:, 0] <= 0

    def _is_positive(
        self, subspace: FloatArray, terms: FloatArray, error: FloatArray, excess: FloatArray
    ) -> BoolArray:
        """Return where the matrix is positive definite on a subspace, for every t in [-1, 1].

        Each row of ``subspace @ rows @ F`` is a polynomial in t with these `terms`, plus a row no
        longer than its `error`.
        """
        count, length, m, n = terms.shape
        stacked = terms.reshape(count, -1, n)
        products = (stacked @ excess @ stacked.mT).reshape(count, length, m, length, m)
        powers = np.zeros((2 * length + 1, count, m, m))
        for i, j in np.ndindex(length, length):
            powers[i + j] += products[:, i, :, j]
        sizes = _norms(terms).sum(axis=1)
        error = error + 3 * self.rounding * sizes
        crossed = error[:, :, None] * (sizes + error / 2)[:, None]
        radius = np.linalg.norm(excess, 2) * (crossed + crossed.mT)
        # On [-1, 1], t^2 is within 1/2 of 1/2.
        radius = radius + np.abs(powers[2]) / 2 + np.abs(powers[3:]).sum(axis=0)
        varying = TaylorModel(-powers[0] - powers[2] / 2, -powers[1], radius * ROUND_UP)
        final = TaylorModel.constant(subspace.mT).mapped(np.matmul, self.final, n)
        final = final.mapped(np.matmul, subspace, n)
        return np.asarray(final.plus(varying).least_eigenvalue()[0] > 0)


def _midpoints(matrix: Any) -> FloatArray:
    """Return floats that are right to EPS of each entry, or to EPS^2; or else NaN."""
    entries = matrix.entries()
    is_sharp = sum(entry.rad() for entry in entries) < EPS**2
    values = np.array([float(entry) for entry in entries]) if is_sharp else np.nan
    return np.reshape(values * np.ones(len(entries)), (matrix.nrows(), -1))


def _norms(rows: FloatArray) -> FloatArray:
    return norm_bound(rows[..., None, :]) * ROUND_UP
