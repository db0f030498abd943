"""Draws linear systems, and spells them as a user might.

The campaign's model has poles and gains near 1. The user's has the same numbers in other units of
time, gain and state, all powers of two, so that no rounding comes between the two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import control as ct
import numpy as np
from scipy import linalg, signal

import control_sg as sg

from . import model as wiring

STABLE = ("stable", "stable", "stable", "passive", "passive", "resonant", "lags")
AWKWARD = ("unstable", "integrating", "small residue", "nearly cancelled", "unreached", "unseen")
ANY = STABLE + AWKWARD
FAINT = ("small residue", "nearly cancelled", "unreached", "unseen")
CONTROL = ("ss", "tf")
SPELLINGS = (*CONTROL * 2, "scipy ss", "scipy tf", "scipy zpk")


@dataclass
class Drawn:
    """A system. ``make()`` builds the user's; for a linear one, ``make(k)`` builds k times it."""

    model: wiring.Model
    make: Callable
    text: str

    def scaled(self, k, before=False):
        if not self.model.elements:
            return self.make(k)
        return self.make() if k == 1 else self.make() * k if before else k * self.make()


class Source:
    """The random numbers of one seed, and the time base and units that its systems share."""

    def __init__(self, rng, discrete):
        self.rng, self.discrete = rng, discrete
        self.dt = self.pick(True, True, 0.1, 2.0**-10) if discrete else 0
        self.speed = 1.0 if discrete else self.unit(0.35, 17)
        self.gain = self.unit(0.25, 20)
        # SciPy has two spellings of a period that is not stated.
        self.open_period = self.pick(True, True, None)

    def __str__(self):
        return f"dt={self.dt}, speed {self.speed:g}, gain {self.gain:g}"

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def between(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def unit(self, probability, most):
        return 2.0 ** int(self.rng.integers(-most, most + 1)) if self.chance(probability) else 1.0

    def state_units(self, count):
        return 2.0 ** (self.rng.integers(-12, 13, count) * self.chance(0.25))

    def state_space(self, A, B, C, D, units):
        """Return the user's matrices, whose state is ``units * x``."""
        rows = self.speed * units[:, None]
        return rows * A / units, rows * B, C / units, np.array(D, float)


def short(value):
    """Return a number of few bits, so that sums and products of poles are exact."""
    return np.round(32 * value) / 32


def _pole(source, unstable=False):
    if source.discrete:
        size = source.rng.uniform(*((1.15, 1.9) if unstable else (0.05, 0.85)))
        return short(size * source.pick(1, 1, -1))
    return short(source.between(0.5, 1.5) if unstable else -source.between(0.4, 3))


def _term(source, kind, weight):
    """Return the numerator and denominator of one partial fraction, of about this gain."""
    if kind in ("pair", "resonant"):
        damping = source.pick(1 / 32, 1 / 8) if kind == "resonant" else source.between(0.25, 0.8)
        if source.discrete:
            radius = 1 - damping
            den = np.array([1, short(2 * radius * source.rng.uniform(-0.9, 0.9)), radius**2])
            return weight * damping * np.array([1, source.rng.normal()]), den
        omega = source.between(0.7, 2.5)
        den = np.array([1, short(2 * damping * omega), short(omega**2)])
        return weight * den[1] * np.array([source.pick(0, 1), source.pick(0.3, omega)]), den
    if kind == "integrating":
        return np.array([weight]), np.array([1.0, -source.discrete])
    pole = _pole(source, kind == "unstable")
    order = source.pick(2, 3, 4, 4) if kind == "lags" else 1
    rate = abs(abs(pole) - 1) if source.discrete else abs(pole)
    return np.array([weight * rate**order]), np.poly([pole] * order)


def _terms(source, kind, size, most):
    def weight():
        return size * source.between(0.4, 1.5) * (1 if kind != "stable" else source.pick(1, 1, -1))

    if kind == "lags":
        return [_term(source, kind, weight())]
    first = kind if kind in ("resonant", "unstable", "integrating") else "lag"
    if kind == "stable" and most > 1:
        first = source.pick("lag", "pair")
    terms = [_term(source, first, weight())]
    if len(terms[0][1]) <= most and source.chance(0.5):
        terms.append(_term(source, "lag", weight() / 2))
    if kind in ("small residue", "nearly cancelled"):
        digits = source.rng.uniform(*((2.3, 4) if kind == "small residue" else (4, 12)))
        terms[1:] = [_term(source, "unstable", source.pick(1, -1) * size * 10**-digits)]
    return terms


def _realise(terms, direct):
    """Return a companion form for each term, in parallel."""
    blocks = [np.vstack([-den[1:], np.eye(len(den) - 2, len(den) - 1)]) for _, den in terms]
    B = np.vstack([np.eye(len(A), 1) for A in blocks])
    C = np.hstack([np.pad(num, (len(den) - 1 - len(num), 0)) for num, den in terms])
    return linalg.block_diag(*blocks), B, C[None], np.array([[direct]])


def _polynomials(source, terms, direct):
    """Return the user's numerator and denominator."""
    num, den = np.array([direct]), np.ones(1)
    for top, bottom in terms:
        num = np.polyadd(np.convolve(num, bottom), np.convolve(top, den))
        den = np.convolve(den, bottom)
    powers = source.speed ** np.arange(len(den))
    # Slow plants are as often written with time constants, (T s + 1), as with poles.
    powers /= source.pick(1, powers[-1])
    return np.trim_zeros(np.pad(num, (len(den) - len(num), 0)) * powers, "f"), den * powers


def _scipy(source, *parts):
    if not source.discrete:
        return signal.lti(*parts)
    return signal.dlti(*parts, dt=source.open_period if source.dt is True else source.dt)


def _as_state_space(source, parts, kind, spelling):
    A, B, C, D = parts
    if hidden := kind in ("unreached", "unseen"):
        A = linalg.block_diag(A, _pole(source, unstable=True))
        B = np.vstack([B, np.full(len(D), float(kind == "unseen"))])
        C = np.column_stack([C, np.full(len(D), float(kind == "unreached"))])
    if source.chance(0.3):
        T = np.eye(len(A)) + np.triu(source.rng.integers(-1, 2, A.shape), 1)
        inverse = np.round(np.linalg.inv(T))
        A, B, C = T @ A @ inverse, T @ B, C @ inverse
    A, B, C, D = source.state_space(A, B, C, D, source.state_units(len(A)))

    def make(k=1):
        if spelling == "scipy ss":
            return _scipy(source, A, B, k * C, k * D)
        return ct.ss(A, B, k * C, k * D, source.dt)

    model = wiring.linear(*parts, source.discrete, hidden=hidden)
    return Drawn(model, make, f"{kind} {spelling}")


def siso(source, kinds=ANY, size=1.0, strict=False, most=3, spellings=SPELLINGS):
    """Draw a system of one of the kinds, with a gain of about `size` and about `most` states."""
    kind = source.pick(*kinds)
    terms = _terms(source, kind, size, most)
    direct = 0.0 if strict or source.chance(0.7) else size * source.rng.uniform(-0.3, 0.8)
    parts = _realise(terms, direct)
    if kind in ("unreached", "unseen"):
        spellings = [spelling for spelling in spellings if spelling.endswith("ss")]
    spelling = source.pick(*spellings)
    if spelling.endswith("ss"):
        if source.chance(0.5):
            parts = parts[0].T, parts[2].T, parts[1].T, parts[3]
        return _as_state_space(source, parts, kind, spelling)
    num, den = _polynomials(source, terms, direct)

    def make(k=1):
        if spelling == "tf":
            return ct.tf(k * num, den, source.dt)
        # SciPy itself drops a leading coefficient below 1e-14, which would change the model.
        if spelling == "scipy tf" and abs(k * num[0] / den[0]) > 1e-13:
            return _scipy(source, k * num, den)
        zeros, poles = np.roots(num), np.concatenate([np.roots(den) for _, den in terms])
        return _scipy(source, zeros, source.speed * poles, k * num[0] / den[0])

    return Drawn(wiring.linear(*parts, source.discrete), make, f"{kind} {spelling}")


def mimo(source, kinds=ANY, size=1.0, strict=False):
    """Draw a system with two inputs and two outputs."""
    kind = source.pick(*kinds)
    if kind in ("unreached", "unseen") or source.chance(0.6):
        A, B, C, _ = _realise([*_terms(source, kind, size, 2), _term(source, "lag", size)], 0.0)
        turn = source.rng.normal(size=(len(A), 2)) * 0.7
        C = (C.T * (turn + 0.3 * source.rng.normal(size=turn.shape))).T
        D = size * 0.3 * source.rng.normal(size=(2, 2)) * (not strict and source.chance(0.3))
        return _as_state_space(source, (A, B * turn, C, D), kind, source.pick("ss", "scipy ss"))
    # Entries share no unstable pole, so that side by side they hide none.
    entries = [_terms(source, kind, size, 2), *(_terms(source, "stable", size, 1) for _ in "abc")]
    weights = [1, source.pick(0, 0.25), source.pick(0, 0.5), 1]
    As, Bs, Cs, _ = zip(*(_realise(terms, 0.0) for terms in entries), strict=True)
    B = linalg.block_diag(*Bs) @ np.tile(np.eye(2), (2, 1))
    C = np.repeat(np.eye(2), 2, axis=1) * weights @ linalg.block_diag(*Cs)
    pairs = [_polynomials(source, terms, 0.0) for terms in entries]

    def make(k=1):
        nums = [k * weight * num for weight, (num, _) in zip(weights, pairs, strict=True)]
        dens = [den for _, den in pairs]
        return ct.tf([nums[:2], nums[2:]], [dens[:2], dens[2:]], source.dt)

    model = wiring.linear(linalg.block_diag(*As), B, C, np.zeros((2, 2)), source.discrete)
    return Drawn(model, make, f"{kind} transfer matrix")


def oblong(source):
    """Draw a system with two inputs or two outputs, whose graph is of it padded with zeros."""
    A, B, C, _ = _realise(_terms(source, source.pick("stable", "resonant", "unstable"), 1, 3), 0.0)
    other = source.rng.normal(size=C.shape)
    B, C = source.pick((B, np.vstack([C, other])), (np.hstack([B, other.T]), C))
    p, m = len(C), B.shape[1]
    padded = A, B @ np.eye(m, 2), np.eye(2, p) @ C, np.zeros((2, 2))
    A, B, C, D = source.state_space(A, B, C, np.zeros((p, m)), source.state_units(len(A)))
    model = wiring.linear(*padded, source.discrete)
    return Drawn(model, lambda k=1: ct.ss(A, B, k * C, D, source.dt), f"{p} by {m} ss")


def linear(source, channels, kinds=ANY, size=1.0, strict=False):
    return (siso if channels == 1 else mimo)(source, kinds, size, strict)


def constant(source, channels, size=1.0, matrix=False):
    """Draw a number, which fits any size, or a matrix."""
    if not matrix and source.chance(0.7):
        model = wiring.gain(size * np.eye(channels), source.discrete)
        return Drawn(model, lambda k=1: k * size, f"number {size:.4g}")
    D = size * (np.eye(channels) + 0.4 * source.rng.normal(size=(channels, channels)))
    return Drawn(wiring.gain(D, source.discrete), lambda k=1: k * D, "matrix")


def delayed(source, channels, kinds=ANY):
    """Draw a delayed system, perhaps multiplied by a matrix or by another system."""
    plant, delay = linear(source, channels, kinds), source.between(0.03, 1.5)
    model, text = replace(plant.model, delay=delay), f"delayed {plant.text}"

    def make(k=1):
        return sg.DelaySystem(plant.make(k), delay / source.speed)

    form = source.pick("plain", "left", "left", "right", "cancelled" if channels == 1 else "left")
    if form == "plain":
        return Drawn(model, make, text)
    if form == "cancelled":
        p, q = (source.speed * _pole(source, unstable) for unstable in (True, False))
        pair = ct.tf([1, -p], [1, -q]), ct.tf(source.speed, [1, -p])
        lag = wiring.linear(*_realise([(np.ones(1), np.array([1, -q / source.speed]))], 0.0))
        model = replace(wiring.series(lag, model), hidden=True)
        order = source.pick(pair, pair[::-1])
        return Drawn(model, lambda k=1: reduce(_times, order, make(k)), f"cancelling pair * {text}")
    other = constant(source, channels, matrix=True)
    if channels == 1 and source.chance(0.4):
        other = siso(source, STABLE, most=1)
    if form == "left":
        model = wiring.series(other.model, model)
        return Drawn(model, lambda k=1: other.make() * make(k), f"{other.text} * {text}")
    model = wiring.series(model, other.model)
    return Drawn(model, lambda k=1: make(k) * other.make(), f"{text} * {other.text}")


def _times(system, factor):
    return factor * system


def measured(source):
    """Draw data of a stable system, fine enough for the response to stay within their graph."""
    if source.chance(0.3):
        # The graph of a pure delay is a circle, which a few samples give in full.
        size, delay = source.between(0.3, 3), source.between(0.3, 3)
        model = replace(wiring.gain(np.array([[size]])), delay=delay)
        omega = np.union1d(np.geomspace(0.01, 100, source.rng.integers(20, 60)), [0, np.pi / delay])
        values, text = size * np.exp(-1j * omega * delay), "coarse data of a pure delay"
    else:
        terms = _terms(source, source.pick("stable", "passive", "lags"), 2.0, 3)
        model = wiring.linear(*_realise(terms, 0.0), delay=source.pick(0.0, 0.3))
        omega = np.append(0, np.geomspace(0.01, 300, 250))
        values = sum(
            np.polyval(num, 1j * omega) / np.polyval(den, 1j * omega) for num, den in terms
        )
        values, text = values * np.exp(-1j * omega * model.delay), "fine data"
    return Drawn(model, lambda k=1: ct.frd(k * values, source.speed * omega), text)
