"""The family of transfer functions whose numerator and denominator share a factor.

A power of s, or of z - 1, is read as a leftover: a result must then be true of the model without
it, and conditional unless that model integrates too.
A factor beyond the boundary, or one between two blocks, is a hidden mode.
"""

from dataclasses import replace
from functools import partial

import control as ct
import numpy as np

import control_sg as sg

from . import ask, claims, spectrum
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .certify_cases import _delayed, _limit, _sign, _times
from .judge import Refuted, judge_loop, judge_unstable

KINDS = ("lags", "lags", "lags", "resonant", "stable", "integrating")


def _with_factor(source, plant):
    """Multiply above and below by integrators, and sometimes by an unstable pole as well."""
    roots = [float(source.discrete)] * source.pick(1, 1, 2, 3)
    if hidden := source.chance(0.15):
        # With a power of two the factor is often exact, and else it cancels only to rounding.
        growth = source.speed * 2.0 ** -source.pick(0, 1, 4, 10, 20)
        roots[source.pick(0, 1) :] = [source.discrete + growth]

    def make(k=1):
        G, factor = plant.make(k), np.poly(roots)
        return ct.tf(np.convolve(G.num[0][0], factor), np.convolve(G.den[0][0], factor), G.dt)

    text = f"{plant.text} with the common roots {roots}"
    return lin.Drawn(replace(plant.model, hidden=hidden), make, text)


def _behind_cancelling_blocks(source, plant):
    """Put an integrator and a washout in series with the plant, as blocks of their own."""
    integrator = ct.tf(source.speed, [1, -source.discrete], source.dt)
    pole = 0.5 if source.discrete else -1.0
    washout = ct.tf([1, -source.discrete], [1, -source.speed * pole], source.dt)
    lag = wiring.linear(*np.reshape([pole, 1, 1, 0], (4, 1, 1)), source.discrete)
    model = replace(wiring.series(lag, plant.model), hidden=True)

    def make(k=1):
        return washout * (integrator * sg.DelaySystem(plant.make(k), 0))

    return lin.Drawn(model, make, f"washout * integrator * {plant.text}")


def _never_certified(result, *models):
    """Only a factor that repeats a pole of the model itself may be cancelled in a certificate."""
    poles = np.concatenate([spectrum.exponents(model) for model in models])
    if result.certified and not (np.abs(poles) < spectrum.GROWTH).any():
        raise Refuted("a reading is certified", "the model has a common factor")


def _verdict(result, first, second, sign, **units):
    _never_certified(result, first, second)
    if result.unstable:
        # This near the boundary a motion grows too slowly to simulate, so the poles must show it.
        judge_unstable(first, second, sign)
        return True
    return claims.verdict(result, first, second, sign, **units)


def _loop_test(result, first, second, sign, unit):
    _never_certified(result, first, second)
    if result.conditional or result.certified:
        factors = claims.within(result.lower_gain_margin, result.gain_margin, first, second)
        judge_loop(first, second, sign, 1 / (result.distance * unit), [1.0, *factors])
    return result.conditional or result.certified


def _gain_range(result, plant, controller):
    _never_certified(result, plant, controller)
    for low, high in result.intervals:
        judge_loop(plant, controller, -1, factors=claims.within(low, high, plant, controller))
    return bool(result.intervals)


def common_factor(trial):
    """A plant with a common factor, mostly within 4% of the gain at which a linear loop fails."""
    source, sign = trial.source, _sign(trial.source)
    plant = lin.siso(source, KINDS, strict=True, spellings=("tf",))
    ratio = source.rng.uniform(*source.pick((0.96, 1.04), (0.96, 1.04), (0.2, 0.96)))
    plant = _with_factor(source, _times(plant, ratio * _limit(plant.model, sign)))
    if source.chance(0.1):
        plant = _behind_cancelling_blocks(source, plant)
    elif not source.discrete and source.chance(0.15):
        plant = _delayed(source, plant)
    other = source.pick(lin.constant(source, 1), lin.constant(source, 1), non.known_map(source))
    question = source.pick("verdict", "verdict", "loop test", "gain range")
    if question == "verdict":
        ask.for_verdict(trial, other, plant, sign, _verdict)
    elif question == "loop test":
        ask.for_loop(trial, other, plant, {"tol": 0.01}, read=_loop_test)
    else:
        trial.case(
            f"sg_gain_range({plant.text}, {other.text})",
            lambda: sg.sg_gain_range(plant.make(), other.make(), tol=ask.COARSE),
            partial(_gain_range, plant=plant.model, controller=other.model),
        )
