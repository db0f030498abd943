"""The search for a storage near rest: a short series of semidefinite programs.

The dual solution of each tells which way the rate of each guard should move, and its answer gives
the size to aim at next. Every answer is a certificate, and the best that the checker accepts wins.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from control_sg.proof.checker import Inapplicable, advance, holds
from control_sg.proof.models.network import Network
from control_sg.proof.near_rest.certificates import ENERGY, START, STEP, Settling
from control_sg.proof.near_rest.conditions import can_be_piecewise
from control_sg.search.near_rest.goals import GOALS, Goal
from control_sg.search.near_rest.program import StorageProgram
from control_sg.search.near_rest.scaled_model import ScaledModel

ROUNDS = 14
#: The rates start at this many times the model's own, and at first move by this factor.
FIRST_RATE, FIRST_MOVE = 2.0, 3.0
SLIGHT_SLOPE = 1e-3  # a rate stays where its slope is below this share of the greatest
#: The search ends when two rounds in a row change the size by less than this share. Beyond
#: `FEW_STATES` a round takes seconds, and the second share holds.
LEAST_GAINS, FEW_STATES = (0.01, 0.15), 12
PAST_NORM = 1.03  # for inputs of a given norm, the search aims at this many times that norm
#: A Pade form gets a higher order while the loop gain of its remainder is above this; for a graph,
#: whose gain it raises by about as much, above the second number.
SMALL_REMAINDER, SMALL_FOR_GRAPH = 0.4, 0.1
PADE_ORDERS = (3, 6, 10)  # in discrete time, only the first has a bound


def settling(system: Network, cause: str, sign: int = 1) -> Settling | None:
    """Return the certificate of the greatest size that is found, or None.

    It raises `Inapplicable` for a system of another kind, or past a limit.
    """
    if (model := _stable_model(system, cause, sign, SMALL_REMAINDER)) is None:
        return None
    if cause != START and len(model.hinges.bound) and not can_be_piecewise(model.driven):
        # A remainder that reaches a hinge directly may be filtered instead.
        with suppress(Inapplicable):
            smooth = replace(model, smooth=True)
            model = smooth if can_be_piecewise(smooth.driven) else model
    has_one_sign = cause != STEP or len(model.hinges.u) == 1
    return _best(_rounds(GOALS[cause](model, can_be_piecewise(model.driven) and has_one_sign)))


def within_norm(system: Network, max_norm: float) -> Settling | None:
    """Return a quadratic storage for inputs of this norm that keeps the hinges' inputs low."""
    if (model := _stable_model(system, ENERGY, 1, SMALL_FOR_GRAPH)) is None:
        return None
    found = _rounds(GOALS[ENERGY](model, False), max_norm)
    return _best((merit, proof) for merit, proof in found if proof.extent >= max_norm)


def _best(found: Iterator[tuple[float, Settling]]) -> Settling | None:
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        ranked = sorted(found, key=lambda pair: -pair[0])
        return next((proof for _, proof in ranked if holds(proof)), None)
    return None


def _stable_model(system: Network, cause: str, sign: int, enough: float) -> ScaledModel | None:
    """Choose the order of the Pade forms; None if the linearisation is stable with none."""
    best = None
    for order in PADE_ORDERS[: 1 if system.dt else None]:
        model = ScaledModel(system, cause, sign, order, False)
        try:
            has_delays = bool(len(model.hinges.bound))
        except Inapplicable:
            if order == PADE_ORDERS[0]:
                raise
            break
        best = model if model.slowest_decay > 0 else best
        if not has_delays or (best and best.remainder_gain < enough):
            break
    return best


def _rounds(goal: Goal, max_norm: float | None = None) -> Iterator[tuple[float, Settling]]:
    """Yield the certificate of each round, after a number that is the greater the better.

    With a `max_norm`, the peak that the hinges' inputs may have moves until that norm is met.
    """
    model, program = goal.model, StorageProgram(goal)
    count, size, peak = len(model.hinges.p), goal.first_size(), 1.0
    rates, moves = np.full(count, FIRST_RATE * model.rate), np.full(count, np.log(FIRST_MOVE))
    ways, sizes, last_good = np.zeros(count), [], None
    least_gain = LEAST_GAINS[len(model.A) > FEW_STATES]
    for _ in range(ROUNDS):
        advance()
        if (solved := program.solve(rates, size, peak if max_norm else None)) is None:
            # Rates that are too low allow no storage at all.
            if last_good is None:
                rates = rates * FIRST_MOVE**2
            else:
                rates, moves, ways = np.sqrt(rates * last_good), moves / 2, 0 * ways
            continue
        storage, slopes = solved
        sizes.append(found := goal.greatest_size(storage, size))
        claimed = float(storage.reach.min()) if model.cause == START else found
        form = model.sign, model.order, model.smooth
        yield found / peak, Settling(model.system, model.cause, claimed, storage, *form)
        if max_norm:
            peak = max(peak * (PAST_NORM * max_norm / found) ** 1.5, 1.0)
        elif len(sizes) > 3 and np.ptp(sizes[-3:]) < least_gain * found:
            return
        # A rate that has overshot takes shorter moves from then on.
        moves = np.where(ways * slopes > 0, moves / 2, moves)
        ways = -np.sign(slopes) * (np.abs(slopes) > SLIGHT_SLOPE * np.abs(slopes).max())
        last_good, rates, size = rates, rates * np.exp(ways * moves), max(sizes)
