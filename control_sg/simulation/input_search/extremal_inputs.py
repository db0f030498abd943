"""Inputs whose points lie near the boundary of the graph.

Random waveforms, and others from storage functions, start an evolution strategy. Its best are then
simulated accurately, and a point is kept if it stays the same when the step is halved. Where the
input or a schedule steers the switching, half of the inputs are staircases instead.
"""

from collections.abc import Iterator

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.simulation.input_search.evolution_strategy import (
    EvolutionStrategy,
    corners,
    thinned,
)
from control_sg.simulation.input_search.graph_points import agree, measure, poles
from control_sg.simulation.input_search.input_signals import Excitation
from control_sg.simulation.input_search.staircase_inputs import staircase_inputs, switched_automaton
from control_sg.simulation.input_search.waveform_parameters import Waveforms
from control_sg.simulation.taylor_step import LONGEST_STEP
from control_sg.systems.automaton import Automaton
from control_sg.systems.hybrid import HybridSystem

# The search runs one generation for this many inputs that it may return, up to a limit.
INPUTS_PER_GENERATION, MAX_GENERATIONS = 42, 200
# How many members of a family are searched, each with its parameters held fixed.
MEMBERS, STATIC_MEMBERS = 4, 48
# The steps of sliding, or the holds, that the search may take for each input that it may return.
SLIDING_WORK = 3000


def extremal_inputs(
    system: HybridSystem,
    rng: np.random.Generator,
    count: int,
    known: ComplexArray,
    *,
    hard: bool,
    radius: float,
    peaks: FloatArray | None,
) -> tuple[ComplexArray, list[Excitation]]:
    """Return at most `count` points no farther out than `radius`, and their inputs."""
    switched, vertices = switched_automaton(system, rng) if radius == np.inf else (None, None)
    stairs = 0 if switched is None else count // 2
    count -= stairs
    most = min(MEMBERS if system.nstates else STATIC_MEMBERS, count)
    drawn = [system.random_parameters(rng) for _ in range(most)]
    members = {None if each is None else tuple(each): each for each in drawn}.values()
    found: list[tuple[complex, Excitation]] = []
    for parameters in members:
        share, automaton = count // len(members), system.automaton(parameters)
        waveforms = _waveforms(system, automaton, peaks)
        rows = waveforms.random(rng, min(100 + 2 * share, 2000))
        search = EvolutionStrategy(automaton, waveforms, hard, radius, rows)
        for _ in range(min(-(-share // INPUTS_PER_GENERATION), MAX_GENERATIONS)):
            if automaton.sliding_work > SLIDING_WORK * share:
                break
            search.improve(rng)
        if len(search.rows):
            found += _measured(system, parameters, search, share)
    if switched is not None and stairs:
        known = np.append(known, [z for z, _ in found])
        found += staircase_inputs(switched, vertices, system.dt or 0, rng, known, stairs, hard)
    return np.array([z for z, _ in found], np.complex128), [u for _, u in found]


def _waveforms(system: HybridSystem, automaton: Automaton, peaks: FloatArray | None) -> Waveforms:
    """Return the waveforms from faster than the fastest pole to slower than the slowest."""
    step = float(system.dt or LONGEST_STEP / (automaton.rate or 1))
    rates = poles(automaton.matrices, step * automaton.discrete)
    # A resonance needs many cycles to build up.
    damping = np.maximum(np.abs(rates.real), np.abs(rates) / 200)
    cycles = np.clip(np.max(np.abs(rates.imag) / damping, initial=0) / 2, 4, 32)
    slowest = damping.min(initial=LONGEST_STEP / step)
    # Where no event is looked for, a long step costs no more than a short one.
    free = not (automaton.discrete or automaton.guarded)
    longest = np.clip(32 / (slowest * step), 192, np.inf if free else 1024)
    levels = (0, 0) if automaton.discrete else (-np.inf, np.inf if free else 0)
    if peaks is None:
        band = slowest, LONGEST_STEP / step
        peaks = np.sort([system.input_amplitudes(omega) for omega in band], axis=None)
    return Waveforms(system.ninputs, step, cycles, (4, longest), (peaks[0], peaks[-1]), levels)


def _measured(
    system: HybridSystem, parameters: FloatArray | None, search: EvolutionStrategy, count: int
) -> Iterator[tuple[complex, Excitation]]:
    """Yield the converged points on the hull of the best waveforms, each with its input."""
    waveforms, hard = search.waveforms, search.hard

    def run(samples: FloatArray, step: float, fineness: int) -> tuple[ComplexArray, FloatArray]:
        horizons = np.full(len(samples), samples.shape[2] - 1) if hard else None
        schedule = _constant(parameters, samples)
        return measure(system, samples, step, schedule=schedule, horizons=horizons, fine=fineness)

    rows = thinned(search.rows, 2 * count)
    if search.automaton.sliding_work <= SLIDING_WORK * count:
        rows = np.vstack([rows, waveforms.extrapolated(rows)])
    batches, points = list(waveforms.sampled(rows)), np.empty(len(rows), complex)
    for which, samples, step in batches:
        points[which] = run(samples, step, 1)[0]
    chosen = thinned(corners(np.where(np.abs(points) <= search.radius, points, np.nan)), count)
    gain = np.abs(points[chosen]).max(initial=0)
    for which, samples, step in batches:
        if not (kept := np.isin(which, chosen)).any():
            continue
        first, inputs = points[which[kept]], samples[kept]
        for z, u, again, end in zip(first, inputs, *run(inputs, step, 2), strict=True):
            if agree(z, again, gain):
                wait = max(u.any(axis=0).argmax() - 1, 0)
                u = u[:, wait:].copy()
                u.flags.writeable = False
                schedule = _constant(parameters, u)
                yield z, Excitation(step, u, end - wait * step, schedule, bool(system.dt))


def _constant(parameters: FloatArray | None, samples: FloatArray) -> FloatArray | None:
    return None if parameters is None else np.tile(parameters[:, None], samples.shape[-1])
