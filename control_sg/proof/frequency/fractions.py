"""Right matrix fractions ``H = N M^-1``, with N and M enclosed on frequency intervals; and delays.

The frequency w is that of continuous time; in discrete time ``z = (1 + jw) / (1 - jw)``. The last
interval reaches infinity and is given in the variable ``-1 / w``, so its ends are negative or -0.0.
Where a delay turns too far, its enclosure is the unit disc, which also holds in the right
half-plane.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import (
    EPS,
    MAX_CONTRACTION,
    NOISE_ROOM,
    PHASE_ERROR,
    ROUND_UP,
    TERM_ERROR,
    TURN_UNITS,
    UNDERFLOW,
    ComplexArray,
    FloatArray,
)
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.checker import advance
from control_sg.proof.frequency.modal_form import ModalBasis, ModalForm
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import QUARTER_TURNS, Columns, TransferMatrix, factored

# --- Right matrix fractions ``H = N M^-1``, with N and M enclosed on frequency intervals; and
# delays


class Expansion(NamedTuple):
    """``[N; M]`` on intervals: the middle value, and an enclosure with its radius by cause.

    `curvature` shrinks with the interval; `noise`, the effect of rounding, does not.
    """

    value: ComplexArray
    center: ComplexArray
    slope: ComplexArray
    curvature: FloatArray
    noise: FloatArray

    @classmethod
    def of_series(cls, series: ComplexArray, rest: FloatArray, noise: FloatArray) -> "Expansion":
        """Return the expansion of a power series in t (first axis) with a bounded remainder."""
        # On [-1, 1], t^2 is within 1/2 of 1/2.
        curvature = np.abs(series[2]) / 2 + np.abs(series[3:]).sum(axis=0) + rest
        return cls(series[0], series[0] + series[2] / 2, series[1], curvature * ROUND_UP, noise)


class MatrixFraction(ABC):
    """A square system as ``u = M v`` and ``y = N v``.

    Attributes
    ----------
    size : int
        The number of inputs and outputs.
    quarter_turns : int
        How far ``det(a N + b M)`` turns from frequency 0 to infinity if it has no unstable zero.
    roots : complex array
        Places in the plane of ``s = jw`` near which the response changes quickly.
    plain : bool
        Whether M is the identity.
    """

    size: int
    quarter_turns: int
    roots: ComplexArray
    plain: bool = False

    @abstractmethod
    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Return an enclosure of ``[N; M]``, up to a positive factor for each column."""


def middle_and_half(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return m and h such that ``m + t h`` covers each interval for t in [-1, 1]."""
    middle = (low + high) / 2
    # The difference and the product round by EPS / 2 each.
    return middle, np.maximum(high - middle, middle - low) * (1 + 2 * EPS)


def from_circle(z: ComplexArray) -> ComplexArray:
    """Return the finite s with ``z = (1 + s) / (1 - s)``."""
    z = z[z != -1]
    return (z - 1) / (z + 1)


class Delays(NamedTuple):
    """A delay for each of some rows: in seconds, or in samples if `discrete`."""

    lengths: FloatArray
    discrete: bool

    def at(self, places: FloatArray) -> ComplexArray:
        """Return the factors (K, rows, 1) at frequencies, or at ``-1 / frequency``."""
        omega = np.where(np.signbit(places), -1 / places, places)
        angles = 2 * np.arctan(omega) if self.discrete else np.where(np.isinf(omega), 0, omega)
        return np.exp(-1j * angles[:, None, None] * self.lengths[:, None])

    def turns(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """Return about how far the longest delay turns on each interval."""
        if self.discrete:
            return 2 * self.lengths.max() * (np.arctan(high) - np.arctan(low))
        return np.where(np.signbit(low), np.inf, self.lengths.max() * (high - low))

    def enclosure(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Return the enclosures, of shape (K, rows, 1)."""
        middle, half = (part[:, None, None] for part in middle_and_half(low, high))
        last, T = np.signbit(low)[:, None, None], self.lengths[:, None]
        if self.discrete:
            # In the last interval's variable x = -1 / w, atan(w) is pi / 2 + atan(x).
            phase, turn = T * (2 * np.arctan(middle) + np.pi * last), 2 * T * half / (1 + middle**2)
            # Taylor's remainder: the second derivative of atan is 2 x / (1 + x^2)^2 in size.
            nearest = np.maximum(np.abs(middle) - half, 0)
            bend = 2 * T * half**2 * (np.abs(middle) + half) / (1 + nearest**2) ** 2
            short, size = turn + bend < 1, np.where(last, 2 * np.pi * T, phase) + TURN_UNITS
        else:
            phase, turn, bend = T * middle, T * half, 0 * half
            short, size = (turn < 1) & ~last, phase
        rotation = np.where(short, np.exp(-1j * phase), 0)
        mean, rate = rotation * (1 + np.cos(turn)) / 2, -1j * rotation * np.sin(turn)
        # For |t| <= 1, cos(t x) is within x^2 / 4 of `mean`, and sin(t x) x^3 / 6 of t sin(x).
        off = np.where(short, turn**2 / 4 + turn**3 / 6 + bend, 1)
        noise = PHASE_ERROR * (TURN_UNITS + np.where(short, size, 0))
        return Expansion(self.at((low + high) / 2), mean, rate, off, noise)


def delayed(rows: Expansion, factor: Expansion) -> Expansion:
    """Return the product of some rows with factors whose true size is at most 1."""
    size = np.abs(rows.center) + np.abs(rows.slope)
    return Expansion(
        rows.value * factor.value,
        rows.center * factor.center,
        rows.slope * factor.center + rows.center * factor.slope,
        rows.curvature + np.abs(rows.slope * factor.slope) + size * factor.curvature,
        rows.noise + size * factor.noise,
    )


# --- A transfer matrix as a polynomial matrix fraction, whose Taylor series are finite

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


# --- The matrix fraction of a state-space model, with each mode expanded as a geometric series
#
# With a state feedback F, ``[N; M] = [C + D F; F] (s - A - B F)^-1 B + [D; I]`` (a coprime
# factorisation). F is zero unless poles lie on the axis, or the graph is wanted near a small point.

ORDER = 5
CONVERGENCE = 0.5  # a mode is expanded only if the terms of its series fall at least this fast
# Intervals are taken a few at a time, so that the work arrays have about this many entries.
CHUNK = 20_000
LEAST_DENOMINATOR = 1e-200  # stands for 0 at a pole of the bilinear map


class ModalFraction(MatrixFraction):
    """Costs a few operations for each state and interval, after one eigendecomposition."""

    def __init__(self, model: Realisation, basis: ModalBasis, form: ModalForm) -> None:
        (_, B, C, D), scales = model.balanced().squared(), basis.scales
        F = np.zeros_like(C) if basis.feedback is None else basis.feedback
        C_size = (np.vstack([abs(C) + abs(D) @ abs(F), abs(F)]) + UNDERFLOW * F.any()) * scales
        B, C = B / scales[:, None], np.vstack([C + D @ F, F]) * scales
        self.form, self.size, self.plain = form, len(D), basis.feedback is None
        self.quarter_turns = 2 * (form.unstable_poles or 0)
        self.roots = from_circle(form.poles) if form.discrete else form.poles
        # A complex sum of k products is off by less than (k + 2) EPS of their sizes. The longest
        # here runs over the states twice, for C V and for its product with the modes, and over the
        # inputs once. The rest covers the one rounding of the model's own numbers.
        V, rounding = form.basis, 2 * (len(B) + len(D) + 4) * EPS
        self._B, self._C, self._D = form.inverse @ B, C @ V, np.vstack([D, np.eye(len(D))])
        missed = np.abs(B - V @ self._B) + rounding * (np.abs(V) @ np.abs(self._B) + np.abs(B))
        self._B_error = form.solve_bound(missed + UNDERFLOW)
        self._C_error = rounding * C_size @ np.abs(V) + UNDERFLOW
        self._pushed = form.error @ form.weights

    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Sum the Taylor series of the modes, and bound what the modal form leaves out."""
        step = max(CHUNK // max(self._B.size, 1), 512 if self.form.coupled_rows else 32)
        parts = [
            self._expand(low[i : i + step], high[i : i + step]) for i in range(0, len(low), step)
        ]
        return Expansion(*map(np.concatenate, zip(*parts, strict=True)))

    def _expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        advance()
        # The arrays below run over modes, inputs and intervals.
        form = self.form
        (n0, n1), (d0, d1) = _moebius(low, high, form.discrete)
        poles = form.poles[:, None, None]
        a0, step = n0 - d0 * poles, d1 * poles - n1
        divisor = np.maximum(np.abs(d0) + np.abs(d1), LEAST_DENOMINATOR)
        size0, size1 = np.abs(a0), np.abs(step)
        near = self._whole_blocks(size1 > CONVERGENCE * size0)
        # The difference may cancel, so each size is first moved by what its rounding can be.
        distances = (size0 * (1 - TERM_ERROR) - size1 * (1 + TERM_ERROR)) / divisor
        distances = np.where(near, np.maximum(distances, form.margins[:, None, None]), distances)

        # With s = (n0 + n1 t) / (d0 + d1 t), the states are a geometric series after one term.
        inverse_size = 1 / size0
        reciprocal = a0.conj() * inverse_size * inverse_size
        first = self._solve(reciprocal, d0, self._B[..., None])
        value = self._outputs(self._C, first) * d0[:, None, None] + self._D
        first = np.where(near, 0, first)
        series = [self._outputs(self._C, first) * d0[:, None, None] + self._D]
        right, states = (d1 * n0 - d0 * n1) * first, np.abs(first) * np.abs(d0)
        for _ in range(ORDER if np.any(high > low) else 2):
            term = self._solve(reciprocal, d0, right)
            series.append(self._outputs(self._C, term))
            states += np.abs(term)
            right = step * term
            if form.coupled_rows:
                right += d1 * form.times_coupling(term)

        # The remainder solves (n - d S) x = right, and |d| varies over the interval.
        variation = divisor / np.maximum(np.abs(d0) - np.abs(d1), 0)
        unexpanded = np.where(near, np.abs(self._B)[..., None], np.abs(right) / divisor)
        left_out = form.majorant(distances, unexpanded, variation)
        rest = self._outputs(np.abs(self._C), left_out)
        residual = TERM_ERROR * size0 / divisor * states
        noise = self._noise(distances, variation, states + left_out, residual)
        return Expansion.of_series(np.array(series), rest, noise)._replace(value=value)

    def _noise(
        self, distances: FloatArray, variation: FloatArray, states: FloatArray, residual: FloatArray
    ) -> FloatArray:
        """Bound the output's error, from ``e <= G (B_error + residual + E states) + G E e``."""
        form = self.form
        forced = np.tensordot(form.error, states, 1) + self._B_error[..., None] + residual
        first = form.majorant(distances, forced, variation)
        pushed = form.majorant(distances, self._pushed[:, None, None], variation)
        weights = form.weights[:, None, None]
        contraction = (pushed / weights).max(axis=0, initial=0)
        series = np.where(contraction < MAX_CONTRACTION, 1 / (1 - contraction), np.inf)
        errors = first + pushed * ((first / weights).max(axis=0, initial=0) * series) + UNDERFLOW
        noise = self._outputs(np.abs(self._C) + self._C_error, errors)
        noise += self._outputs(self._C_error, states)
        return NOISE_ROOM * noise + EPS * np.abs(self._D) + UNDERFLOW

    def _whole_blocks(self, flags: Any) -> Any:
        if not self.form.coupled_rows:
            return flags
        sampled = np.zeros_like(flags)
        np.logical_or.at(sampled, self.form.blocks, flags)
        return sampled[self.form.blocks]

    def _solve(self, reciprocal: ComplexArray, d0: ComplexArray, right: Any) -> ComplexArray:
        """Return ``(n0 - d0 S)^-1 right`` for the triangular S, given its diagonal's reciprocal."""
        result = np.ascontiguousarray(right * reciprocal)
        coupled = self.form.coupled_rows
        return self.form.back_substitute(d0 * reciprocal, result) if coupled else result

    @staticmethod
    def _outputs(C: Any, states: Any) -> Any:
        n, size, count = states.shape
        return (C @ states.reshape(n, size * count)).reshape(-1, size, count).transpose(2, 0, 1)


def _moebius(low: FloatArray, high: FloatArray, discrete: bool) -> tuple[Any, Any]:
    """Return the numerator and denominator of s, or z, as lines in t."""
    line, one = np.array(middle_and_half(low, high)), np.array([[1.0], [0.0]])
    last = np.signbit(low)
    above, below = 1j * np.where(last, one, line), np.where(last, -line, one)
    return (below + above, below - above) if discrete else (above, below)
