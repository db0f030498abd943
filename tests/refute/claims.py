"""Reads what each kind of result claims, in the model's units, and hands it to the judge.

Each function returns whether the result claimed anything. `unit` is the user's gain over the
model's: that of the system for a graph, and that of the forward path for a loop.
"""

import numpy as np

from .draw_nonlinear import sector_between
from .judge import (
    Refuted,
    disc,
    judge_gains,
    judge_graph,
    judge_loop,
    judge_settling,
    judge_unstable,
)

#: How far inside an open interval of gains it is tested.
INSIDE = 1e-3
#: Simulated loops go no further than this factor, beyond which their time scales part.
SIMULATED = 10.0


def graph(result, model, unit=1.0, band=None):
    if not result.certified:
        return False
    if not result.verify():
        raise Refuted("verify() rejects its own graph", "it is certified")
    return region(result, model, unit, band)


def region(result, model, unit=1.0, band=None):
    """Judge the region of a certified graph."""
    constraints = result.constraints * np.outer([unit, 1], [unit, 1])
    a, b, c = constraints[:, 0, 0], constraints[:, 0, 1], constraints[:, 1, 1]
    constraints = constraints[(a < 0) | (c < 0) | (b * b > a * c)]
    if not len(constraints):
        return False
    # The gain is read off the region by the package's geometry, so it is a claim of its own.
    judge_graph(model, np.vstack([constraints, disc(result.gain / unit)]), result.hard, band)
    return True


def loop(result, first, second, sign, unit=1.0):
    if not result.certified:
        return False
    factors = [1.0]
    if hasattr(result, "gain_margin"):
        factors += within(result.lower_gain_margin, result.gain_margin, first, second)
    judge_loop(first, second, sign, result.gain_bound / unit, factors)
    return True


def verdict(result, first, second, sign, unit=1.0, speed=1.0, also=None):
    """Judge a `LoopVerdict`, and `also` its "gains" or its "margins", which take seconds."""
    if result.certified + result.conditional + result.unstable > 1:
        raise Refuted("contradictory verdict", result.test)
    if result.unstable:
        _evidence(result.evidence, first, second, sign, speed)
    elif result.certified or result.conditional:
        _stable(result, first, second, sign, unit, also)
    else:
        return False
    if not (result.conditional or result.verify()):
        raise Refuted("verify() rejects its own verdict", result.test)
    return True


def data_verdict(result, first, second, sign, unit=1.0, speed=1.0, also=None):
    """Judge a `LoopVerdict` on data by the plant that gave them."""
    if result.certified or (result.conditional and result.verify()):
        raise Refuted("data certified", "nothing is known between the frequencies")
    if result.unstable:
        judge_unstable(first, second, sign)
    elif result.conditional:
        _stable(result, first, second, sign, unit, also)
    return result.unstable or result.conditional


def _stable(result, first, second, sign, unit, also):
    judge_loop(first, second, sign)
    judge_settling(first, second, sign)
    if also == "gains":
        judge_gains(first, second, sign, result.gains / [[unit, 1], [1, 1 / unit]])
    elif also == "margins":
        low, high = min(1, result.lower_gain_margin), max(1, result.gain_margin)
        judge_loop(first, second, sign, factors=within(low, high, first, second))


def _evidence(evidence, first, second, sign, speed):
    if evidence and evidence.test in ("a limit cycle", "another equilibrium"):
        judge_unstable(first, second, sign, lasts=True)
        return
    dwells = ()
    if evidence and evidence.growth and evidence.schedule is not None:
        dwells = range(1, 33) if first.discrete else speed * np.diff(evidence.timepts[:3])
    judge_unstable(first, second, sign, dwells)
    sizes = np.abs(evidence.response().x).max(axis=0, initial=0)
    # A motion that grows very slowly is replayed for at least a hundred periods.
    least = min(2, min(evidence.growth or 2, 2) ** 100)
    if sizes.any() and not sizes.max() > least * sizes[0]:
        raise Refuted("the evidence does not grow", evidence.reason)


def conditional_loop(result, first, second, sign, unit=1.0):
    """Judge a loop on data by the plant that gave them."""
    if result.certified:
        raise Refuted("data certified", "nothing is known between the frequencies")
    if not result.conditional:
        return False
    judge_loop(first, second, sign, 1 / (result.distance * unit))
    return True


def gain_range(result, plant, controller, unit=1.0):
    for low, high in result.intervals if result.certified else ():
        factors = within(low * unit, high * unit, plant, controller)
        judge_loop(plant, controller, -1, factors=factors)
        # That simulates the least and the largest in size, which may leave out one end.
        if controller.elements and min(factors) < 0 < max(factors):
            judge_loop(plant, controller, -1, factors=[min(factors, key=lambda k: k * factors[-1])])
    return result.certified


def data_gain_range(result, plant, controller):
    if result.certified:
        raise Refuted("data certified", "nothing is known between the frequencies")
    for low, high in result.intervals:
        judge_loop(plant, controller, -1, factors=within(low, high, plant, controller))
    return bool(result.intervals)


def sector_margin(result, plant, source, unit=1.0):
    if not result.certified:
        return False
    inner = within(result.lower * unit, result.upper * unit, plant)
    sector = sector_between(source, min(inner), max(inner)).model
    judge_loop(plant, sector, -1)
    return True


def within(low, high, *models):
    """Return factors near the ends of an open interval and between them, the largest last."""
    reach = SIMULATED if any(model.elements or model.delay for model in models) else 1e4
    low, high = max(low, min(-reach, 2 * high)), min(high, max(reach, 2 * low))
    factors = [low + share * (high - low) for share in (INSIDE, 0.3, 0.7, 1 - INSIDE)]
    return sorted(filter(None, factors), key=abs)


def forgery(accepted, what):
    """`accepted` is None where the forged claim is not known to be false."""
    if accepted:
        raise Refuted("verify() accepts a forgery", what)
    return accepted is not None
