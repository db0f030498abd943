"""The filters of Zames-Falb multipliers: lags, smoothed delays, and in discrete time delays.

Each is ``H = h^n`` with ``h = (1 - j m w) / (1 + j tau w)``. In continuous time m is 0, and the
impulse response is Erlang's density: a delay of ``n tau``, smoothed over ``sqrt(n) tau``. In
discrete time m is 1, and h is a step of delay followed by a lag, or the step alone if tau is 1.
"""

from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import (
    FILTER_ERROR,
    ROUND_UP,
    UNDERFLOW,
    ComplexArray,
    FloatArray,
    IntArray,
)
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.frequency.fractions import middle_and_half


class Multiplier(NamedTuple):
    """A sum of forms, each times ``weight (1 - sign H)``; a negative `power` is anticausal."""

    form: IntArray
    weight: FloatArray
    sign: IntArray
    power: IntArray
    tau: FloatArray

    @classmethod
    def plain(cls, forms: IntArray) -> "Multiplier":
        """Return these forms with no filter."""
        zeros = np.zeros(len(forms), np.intp)
        return cls(forms, np.ones(len(forms)), zeros, zeros + 1, np.ones(len(forms)))

    def take(self, index: object) -> "Multiplier":
        """Return some of the terms."""
        return Multiplier(*(part[index] for part in self))  # type: ignore[call-overload]

    def plus(self, other: "Multiplier") -> "Multiplier":
        """Return the terms of both."""
        parts: list[Any] = [np.append(*pair) for pair in zip(self, other, strict=True)]
        return Multiplier(*parts)

    def without(self, other: "Multiplier") -> "Multiplier":
        """Return the terms that the other lacks, whatever their weights."""
        own, theirs = (np.column_stack([m.form, m.sign, m.power, m.tau]) for m in (self, other))
        return self.take(~(own[:, None] == theirs).all(axis=2).any(axis=1))

    def times(self, factor: float) -> "Multiplier":
        """Return it with every weight multiplied."""
        return self._replace(weight=factor * self.weight)

    def at(self, omega: FloatArray, discrete: bool) -> ComplexArray:
        """Return ``1 - sign H`` for each frequency and term."""
        values, filtered = np.ones((len(omega), len(self.form)), complex), self.sign != 0
        if not filtered.any():
            return values
        _, _, sign, power, tau = self.take(filtered)
        values[:, filtered] -= sign * filter_response(power, tau, omega[:, None], discrete)
        return values

    def filters_on(self, low: FloatArray, high: FloatArray, discrete: bool) -> TaylorModel:
        """Return H for each interval and term."""
        middle, half = (part[:, None] for part in middle_and_half(low, high))
        last, n, m, tau = np.signbit(low)[:, None], np.abs(self.power), float(discrete), self.tau
        # In the last interval's variable x = -1 / w, h is (x + j m) / (x - j tau).
        above = np.where(last, middle + 1j * m, 1 - 1j * m * middle)
        below = np.where(last, middle - 1j * tau, 1 + 1j * tau * middle)
        step = np.where(last, 1, tau) * half
        least = np.where(last, tau, np.hypot(1, tau * low[:, None]))
        # |h| falls with the frequency, and is at most 1.
        top = np.where(
            last,
            np.hypot(low[:, None], m) / np.hypot(low[:, None], tau),
            np.hypot(1, m * low[:, None]) / least,
        )
        top = np.minimum(top * (1 + FILTER_ERROR), 1)
        change = -1j * (tau + m) * half
        h = above / below
        lower = _power(h, n - 1)
        center, slope = lower * h, n * lower * change / below**2
        # Taylor's remainder, with h' = change / below^2 and h'' = -2 h' below' / below.
        rate = np.abs(change) / least**2
        radius = n * (n - 1) * top ** np.maximum(n - 2, 0) * rate**2 / 2
        radius += n * top ** (n - 1) * rate * step / least
        radius += FILTER_ERROR * (n + 1) * (np.abs(center) + np.abs(slope))
        # Where it turns too far, the disc of its greatest modulus is tighter.
        near = radius < top**n
        center, slope = (
            np.where(near, x.real + 1j * np.sign(self.power) * x.imag, 0) for x in (center, slope)
        )
        return TaylorModel(center, slope, np.where(near, radius, top**n) * ROUND_UP + UNDERFLOW)


def filter_response(power: Any, tau: Any, omega: FloatArray, discrete: bool) -> ComplexArray:
    """Return H in floats, for a search. The arguments are broadcast."""
    angle, decay = np.arctan(tau * omega), np.log1p((tau * omega) ** 2)
    if discrete:
        angle, decay = angle + np.arctan(omega), decay - np.log1p(omega**2)
    return np.exp(-np.abs(power) / 2 * decay - 1j * power * angle)


def _power(h: np.ndarray, n: IntArray) -> ComplexArray:
    """Return ``h^n`` by repeated squaring, which is off by less than 3 n EPS of itself."""
    result = np.ones(h.shape, complex)
    while n.any():
        result, h, n = np.where(n & 1, result * h, result), h * h, n >> 1
    return result


class Candidate(NamedTuple):
    """The (a, b, c) of a supply rate, and a multiplier."""

    supply: FloatArray
    multiplier: Multiplier

    def plus(self, other: "Candidate", factor: float = 1.0) -> "Candidate":
        """Return the sum with a multiple of another."""
        multiplier = self.multiplier.plus(other.multiplier.times(factor))
        return Candidate(self.supply + factor * other.supply, multiplier)

    def weights(self, count: int) -> FloatArray:
        """Return what multiplies each of so many forms, but for the filters."""
        form, weight, *_ = self.multiplier
        weights = -np.bincount(form, weight, count).astype(float)
        weights[:SUPPLY] = self.supply
        return weights

    def weights_at(self, count: int, omega: FloatArray, discrete: bool) -> ComplexArray:
        """Return the same with the filters, in a row for each frequency."""
        terms = self.multiplier
        values = terms.at(omega, discrete) * terms.weight
        weights = -values @ (terms.form[:, None] == np.arange(count))
        weights[:, :SUPPLY] = self.supply
        return weights
