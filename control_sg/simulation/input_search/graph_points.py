"""The point ``(|y| / |u|) exp(j angle(u, y))`` of the scaled graph that each input gives.

It follows from the Gram integrals ``|y|^2``, ``<u, y>`` and ``|u|^2`` (the paper's Section 2.2).
"""

from itertools import pairwise
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.proof.models.transfer_matrix import SCATTER
from control_sg.simulation.batch import DIVERGED, RUNNING, Batch
from control_sg.simulation.event_loop import simulate
from control_sg.simulation.input_search.input_signals import RELEASE
from control_sg.simulation.taylor_step import LONGEST_STEP
from control_sg.systems.automaton import Automaton
from control_sg.systems.hybrid import HybridSystem

# A response has died out when every state is below this share of its peak. The energy that is
# left is of the order of its square.
AT_REST, NEARLY_AT_REST = 1e-7, 1e-2
# How many of the slowest time constants a response is given to die out, and in how many steps.
TIME_CONSTANTS = 100
MAX_STEPS = 2_000_000
# A point is kept if halving the simulator's step moves it by less than this share of the gain.
CONVERGED = 1e-7
ZERO_POLE = 1e-9  # as a share of the fastest one


def measure(
    system: HybridSystem,
    samples: FloatArray,
    step: float,
    *,
    schedule: FloatArray | None = None,
    horizons: IntArray | None = None,
    fine: int = 1,
) -> tuple[ComplexArray, FloatArray]:
    """Return the point that each input gives from rest, or NaN, and the time that it took.

    Parameters
    ----------
    system : HybridSystem
        As `simulable` returns it.
    samples : (N, m, K + 1) array
    step : float
    schedule : array, optional
        A column of parameters for each sample, shared by all inputs.
    horizons : (N,) array, optional
        The sample at which each input is cut, for a point of the hard graph. Without it each
        input goes to zero after its last sample, and the response is run until it has died out.
    fine : int, optional
        How many times shorter than usual the simulator's own steps are.
    """
    count, _, length = samples.shape
    moves: Any = [] if schedule is None else np.flatnonzero(np.diff(schedule).any(axis=0)) + 1
    cuts = np.union1d([0, *moves], [length - 1] if horizons is None else horizons)
    automaton = system.automaton(None if schedule is None else schedule[:, 0])
    batch, gram = Batch(automaton, np.zeros((system.nstates, count))), np.full((3, count), np.nan)
    batch.fine = fine
    for a, b in pairwise(cuts):
        simulate(batch, samples[..., a : b + 1], step)
        if schedule is not None and b in moves:
            batch.change(system.automaton(schedule[:, b]))
        if horizons is not None:
            due = (horizons == b) & (batch.status == RUNNING)
            gram[:, due] = batch.gram[:, due]
    if horizons is not None:
        return point_of(gram), horizons.astype(float) * step
    gram, durations = settle(batch, samples[..., -1], step)
    return point_of(gram), durations


def estimate(automaton: Automaton, samples: FloatArray, step: float, hard: bool) -> ComplexArray:
    """Do as `measure` does, quickly and to about three digits; if `hard`, cut at the end."""
    batch = Batch(automaton, np.zeros((automaton.nstates, len(samples))), rough=True)
    simulate(batch, samples, step)
    if hard:
        return point_of(np.where(batch.status == RUNNING, batch.gram, np.nan))
    return point_of(settle(batch, samples[..., -1], step, NEARLY_AT_REST)[0])


def settle(
    batch: Batch, last: FloatArray, step: float, rest: float = AT_REST
) -> tuple[FloatArray, FloatArray]:
    """Take the inputs from `last` to zero; return the Gram integrals and the time of rest.

    The time is infinite for a response that does not die out, and NaN for one that is not defined
    or has too many events; neither has integrals. The batch is used up.
    """
    automaton, count = batch.automaton, len(batch.mode)
    if automaton.discrete and last.any():
        simulate(batch, np.dstack([last, 0 * last]), step)
    elif last.any():
        simulate(batch, np.dstack([last, -last, 0 * last]), RELEASE * step)
    gram, durations = np.full((3, count), np.nan), np.full(count, np.inf)
    time_constants = TIME_CONSTANTS * np.log(rest) / np.log(AT_REST)
    deadline = batch.time + time_constants / (decay_rate(automaton, step) or 10 / batch.time)
    if automaton.discrete:
        deadline += (automaton.nstates + 1) * step
    elif automaton.rate:
        step = LONGEST_STEP / automaton.rate
    left, steps = np.arange(count), 32
    while True:
        state, peak = np.abs(batch.state[: automaton.nstates]), batch.peak[: automaton.nstates]
        running = batch.status == RUNNING
        quiet = running & (state <= rest * peak).all(axis=0)
        gram[:, left[quiet]], durations[left[quiet]] = batch.gram[:, quiet], batch.time
        durations[left[~running & (batch.status != DIVERGED)]] = np.nan
        batch.keep(going := np.flatnonzero(running & ~quiet))
        if not len(left := left[going]) or batch.time > deadline or steps > MAX_STEPS / 3:
            return gram, durations
        simulate(batch, np.broadcast_to(0.0, (len(left), automaton.ninputs, steps + 1)), step)
        if automaton.guarded or automaton.discrete:
            steps += steps // 2
        else:
            step *= 2


def agree(first: ComplexArray, second: ComplexArray, gain: float) -> BoolArray:
    """Return which points two simulations give alike."""
    # The imaginary part is a square root, which magnifies rounding near the real axis.
    moved = np.abs(np.abs(first) - np.abs(second)) + np.abs(first.real - second.real)
    return moved <= CONVERGED * gain


def poles(matrices: FloatArray, period: float = 0.0) -> ComplexArray:
    """Return the eigenvalues as rates, without those that are zero to rounding or deadbeat."""
    values = np.linalg.eigvals(matrices).ravel().astype(complex)
    if period:
        values = np.log(values[np.abs(values) > ZERO_POLE]) / period
    fastest = 1 / period if period else np.abs(values).max(initial=0)
    return values[np.abs(values) > ZERO_POLE * fastest]


def decay_rate(automaton: Automaton, step: float) -> float:
    """Return the slowest rate at which a stable pole of any mode decays, or 0 if none is."""
    values = poles(automaton.matrices, step * automaton.discrete)
    rates = -values.real[values.real < -SCATTER * np.abs(values)]
    return float(rates.min()) if len(rates) else 0.0


def point_of(gram: FloatArray) -> ComplexArray:
    """Return the point in the upper half-plane for each column ``(|y|^2, <u, y>, |u|^2)``."""
    with np.errstate(all="ignore"):
        square, real = gram[:2] / gram[2]
        return real + 1j * np.sqrt(np.maximum(square - real**2, 0))
