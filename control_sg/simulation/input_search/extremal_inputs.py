"""Inputs whose points lie near the boundary of the graph.

Random waveforms, and others from storage functions, start an evolution strategy. Its best are then
simulated accurately, and a point is kept if it stays the same when the step is halved. Where the
input or a schedule steers the switching, half of the inputs are staircases instead.
"""

from collections.abc import Iterator

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.simulation.batch import RUNNING, Batch
from control_sg.simulation.event_loop import simulate
from control_sg.simulation.input_search.evolution_strategy import (
    EvolutionStrategy,
    Waveforms,
    corners,
    spread_edges,
    thinned,
)
from control_sg.simulation.input_search.graph_points import agree, measure, point_of, poles, settle
from control_sg.simulation.input_search.input_signals import Excitation
from control_sg.simulation.input_search.policy_iteration import (
    CLEARANCE,
    Plans,
    Policy,
    SwitchedModel,
    improve,
    input_switches,
)
from control_sg.simulation.taylor_step import LONGEST_STEP
from control_sg.systems.automaton import Automaton, PolyhedralAutomaton
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.resets.automaton import ResetAutomaton

# --- Staircase inputs, with forced resets and schedules, whose points lie near the graph's boundary
#
# Policy iteration finds them on a `SwitchedModel`. Its last policy then drives the simulator, and a
# point is kept if the recorded input gives it again in open loop, with half the simulator's step.

STEPS = 32, 128  # the least and the most in an input; there is about one for each input asked for
# The shortest step in units of the fastest time constant, and the longest in those of the slowest.
FINEST, COARSEST = 0.1, 0.4
DOUBLINGS = 2, 6  # the least and the most from the one to the other
GRADING = 1.2  # the doublings grow with this power of the distance from the middle
# In each round the plans get new directions. There is one for so many inputs, up to a limit.
PLANS, INPUTS_PER_ROUND, MAX_ROUNDS = 40, 25, 200
FIRST_ITERATIONS, ITERATIONS = 5, 3
# The shift for random plans, for good ones, and for following one in the simulator.
FIRST_SHIFT, LATER_SHIFT, TRACKING_SHIFT = 0.3, 0.05, 1.0
# The share of plans that are warped, and the scales of their delay and of their log stretch.
WARPED, DELAY, STRETCH = 0.5, 0.2, 0.4
RISER = 2**-19  # the share of a step in which the input swings
MAX_STATES, MAX_MODES = 16, 16  # the states and inputs together, and the modes or members
DRAWS = 64  # of a family's parameters, to find its vertices

# Samples (N, m, S + 1), the time between them, and the action of each input meanwhile.
Segment = tuple[FloatArray, float, IntArray]


def staircase_inputs(
    automaton: Automaton,
    members: FloatArray | None,
    period: float,
    rng: np.random.Generator,
    known: ComplexArray,
    count: int,
    hard: bool,
) -> list[tuple[complex, Excitation]]:
    """Return at most `count` points beyond the known ones, each with its input."""
    if len(corners(known)) < 2:
        return []
    model = SwitchedModel.of(
        automaton, _grid(automaton, period, int(np.clip(count + 3, *STEPS))), hard
    )
    with np.errstate(all="ignore"):
        plans = _optimised(model, rng, known, min(-(-count // INPUTS_PER_ROUND), MAX_ROUNDS))
        if not len((plans := plans[thinned(np.arange(len(plans.inputs)), count)]).inputs):
            return []
        plans.shifts[:] = TRACKING_SHIFT
        batch = Batch(automaton, np.zeros((automaton.nstates, len(plans.inputs))))
        segments = list(_steered(batch, model, plans))
    points, _ = _ended(batch, segments, hard)
    kept = corners(np.append(points, known))
    if not len(kept := kept[kept < len(points)]):
        return []
    segments = [(samples[kept], step, chosen[kept]) for samples, step, chosen in segments]
    batch = Batch(automaton, np.zeros((automaton.nstates, len(kept))))
    for segment in segments:
        batch.fine = 2 if segment[1] in model.tables else 1
        _advance(batch, *segment)
    again, durations = _ended(batch, segments, hard)
    good = np.flatnonzero(agree(points[kept], again, np.abs(points[kept]).max()))
    return [
        (points[kept[i]], _excitation(segments, i, durations[i], members, automaton.discrete))
        for i in good.tolist()
    ]


def switched_automaton(
    system: HybridSystem, rng: np.random.Generator
) -> tuple[Automaton | None, FloatArray | None]:
    """Return the automaton, if the search suits it; for a family, with a mode for each member."""
    first = system.automaton(system.random_parameters(rng))
    if first.nstates + first.ninputs > MAX_STATES or not first.nstates:
        return None, None
    if system.parameter_ranges is None:
        conic = isinstance(first, PolyhedralAutomaton) and first.size == first.nstates
        suits = (conic and len(first.modes) <= MAX_MODES) or isinstance(first, ResetAutomaton)
        return first if suits and (input_switches(first) or first.ninputs > 1) else None, None
    if first.guarded or not system.may_switch:
        return None, None
    draws = np.array([system.random_parameters(rng) for _ in range(DRAWS)])
    # Of the draws that are nearest to the same vertex, the most extreme stands for it.
    offsets = draws - (draws.min(axis=0) + draws.max(axis=0)) / 2
    order = np.argsort(-np.abs(offsets).sum(axis=1))
    _, first_of_each = np.unique(offsets[order] > 0, axis=0, return_index=True)
    members = draws[order[np.sort(first_of_each)[:MAX_MODES]]]
    modes = [system.automaton(member).modes[0] for member in members]
    return Automaton(modes, first.nstates, first.discrete), members


def _grid(automaton: Automaton, period: float, count: int) -> FloatArray:
    """Return steps that are short in the middle and long at the ends, to suit every pole."""
    count *= 1 if automaton.guarded else 2  # a step costs less where no event is looked for
    if automaton.discrete:
        return np.full(count, float(period))
    rates = np.abs(poles(automaton.matrices))
    fastest, slowest = (rates.max(), rates.min()) if len(rates) else (automaton.rate or 1,) * 2
    doublings = np.clip(np.log2(COARSEST / FINEST * fastest / slowest), *DOUBLINGS)
    levels = np.round(doublings * np.abs(np.linspace(-1, 1, count)) ** GRADING)
    return FINEST / fastest * 2**levels


def _optimised(
    model: SwitchedModel, rng: np.random.Generator, known: ComplexArray, rounds: int
) -> Plans:
    """Return plans for directions that are spread along the hull."""
    centre = (known.real.min() + known.real.max()) / 2
    radius = np.abs(known - centre).max()

    def scaled(normals: FloatArray) -> FloatArray:
        """Make the ratios vary by about 1 over the known points."""
        a, b = normals.T
        return normals / np.hypot(a * radius**2, (b + 2 * centre * a) * radius)[:, None]

    angles = 2 * np.pi * (np.arange(2 * PLANS) + rng.random()) / (2 * PLANS)
    a, b = np.cos(angles) / radius**2, np.sin(angles) / radius
    plans = _first_plans(model, rng, np.column_stack([a, b - 2 * centre * a]), known)
    for _ in range(FIRST_ITERATIONS):
        improve(model, plans)
    best = plans[corners(plans.points)]
    for _ in range(rounds * (len(best.inputs) > 1)):
        directions = scaled(spread_edges(best.points, PLANS, rng)[1])
        directions = scaled(directions + rng.random((PLANS, 1)) * np.roll(directions, 1, axis=0))
        heights = directions @ best.moments.T
        plans = best[heights.argmax(axis=1)]
        plans.directions, plans.ratios = directions, heights.max(axis=1)
        plans.shifts[:] = LATER_SHIFT
        _warp(plans, rng)
        for _ in range(ITERATIONS):
            improve(model, plans)
        best += plans
        best = best[corners(best.points)]
    return best


def _warp(plans: Plans, rng: np.random.Generator) -> None:
    """Stretch and delay some plans in time, which policy iteration is slow to do."""
    which = np.flatnonzero(rng.random(len(plans.inputs)) < WARPED)
    stretch, delay = rng.normal(size=(2, len(which), 1)) * rng.random((2, len(which), 1))
    energy = (plans.inputs[which] ** 2).sum(axis=2)
    length = energy.shape[1]
    middle = (energy @ np.arange(length) / energy.sum(axis=1))[:, None]
    k = middle + (np.arange(length) - middle + delay * length * DELAY) * np.exp(stretch * STRETCH)
    source = which[:, None], k.round().clip(0, length - 1).astype(int)
    for array in plans.inputs, plans.actions, plans.active:
        array[which] = array[source]
    plans.moments[which] = np.nan


def _first_plans(
    model: SwitchedModel, rng: np.random.Generator, directions: FloatArray, known: ComplexArray
) -> Plans:
    """Return bursts of random frequency, under actions that alternate twice in a period."""
    count, n, m = len(directions), model.automaton.nstates, model.automaton.ninputs
    k = np.arange(length := len(model.steps))
    period = np.exp(rng.uniform(np.log(8), np.log(2 * length), (count, 1)))
    window = np.exp(-(((k / length - rng.uniform(0.3, 0.7, (count, 1))) / 0.25) ** 2))
    phases = (2 * np.pi * k / period)[..., None] + rng.uniform(0, 2 * np.pi, (count, 1, m))
    inputs = window[..., None] * np.sin(phases) * rng.uniform(0.2, 1, (count, 1, m))
    share = (2 * k / period + rng.random((count, 1))) % 1
    early, late = rng.integers(len(model.actions), size=(2, count, 1))
    if model.automaton.resets:
        actions = late * (share < 2 / period)
    else:
        actions = np.where(share < rng.random((count, 1)), early, late)
    ratios = (directions @ [np.abs(known) ** 2, known.real]).max(axis=1)
    unknown, shifts = np.full((count, 2), np.nan), np.full(count, FIRST_SHIFT)
    active = np.zeros((count, length, n + 1 + m))
    return Plans(inputs, actions, active, unknown, directions, ratios, shifts)


def _steered(batch: Batch, model: SwitchedModel, plans: Plans) -> Iterator[Segment]:
    """Advance the batch under the plans' policy, and yield the segments of its inputs."""
    policy, n, (count, _, m) = Policy(model, plans), model.automaton.nstates, plans.inputs.shape
    u, peak, action = np.zeros((count, m)), np.zeros(count), None
    for k, step in enumerate(model.steps):
        x = np.nan_to_num(batch.state[:n].T)
        before = [u] if action is None else [u, model.swings(x, u, action, CLEARANCE * peak)]
        if action is not None and model.automaton.resets:
            # The policy sees the state that the resets are about to leave.
            x = model.after_resets(x, action)
        now, action, _ = policy.act(k, np.hstack([x, np.ones((count, 1))]), action)
        u = np.nan_to_num(now[:, n + 1 :], posinf=0, neginf=0)
        peak = np.maximum(peak, np.abs(u).max(axis=1))
        swing = np.dstack(before)
        risers = [(swing, RISER * step)] * (swing.shape[2] > 1)
        risers += [(np.dstack([swing[..., -1], u]), 0.0)] * (not model.automaton.discrete)
        for samples, length in [*risers, (np.dstack([u, u]), step)]:
            _advance(batch, samples, length, action)
            yield samples, length, action


def _advance(batch: Batch, samples: FloatArray, step: float, actions: IntArray) -> None:
    if not batch.automaton.guarded:
        batch.mode = actions.copy()
    # After a step of the input, and in discrete time, the new sample chooses the mode.
    batch.started &= bool(step) and not batch.automaton.discrete
    if step:
        simulate(batch, samples, step)


def _ended(batch: Batch, segments: list[Segment], hard: bool) -> tuple[ComplexArray, FloatArray]:
    """Return the points and their horizons, once the last segment has been simulated."""
    samples, step, _ = segments[-1]
    if hard:
        gram = np.where(batch.status == RUNNING, batch.gram, np.nan)
        return point_of(gram), np.full(len(samples), batch.time)
    gram, durations = settle(batch, samples[..., -1], step)
    return point_of(gram), durations


def _excitation(
    segments: list[Segment], i: int, duration: float, members: FloatArray | None, discrete: bool
) -> Excitation:
    """Return one input of the batch."""
    lengths = [samples.shape[2] - 1 for samples, _, _ in segments]
    samples = np.hstack([*(each[i, :, :-1] for each, _, _ in segments), segments[-1][0][i, :, -1:]])
    times = np.append(0, np.cumsum(np.repeat([step for _, step, _ in segments], lengths)))
    actions = np.repeat([chosen[i] for _, _, chosen in segments], lengths)
    schedule = None if members is None else members[np.append(actions, actions[-1])].T
    samples.flags.writeable = times.flags.writeable = False
    return Excitation(segments[-1][1], samples, duration, schedule, discrete, times)


# --- Inputs whose points lie near the boundary of the graph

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
