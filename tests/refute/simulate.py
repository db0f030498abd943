"""A plain fixed-step simulator. It locates no events, and so never gives up.

Once a step each element jumps or picks its mode; then the input is held, and the flow is exact.
The energies are those of the output as it is, chattering included.
"""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import expm

INPUTS = 24
#: The input lasts for one stretch, of this many horizons, and is zero from then on.
HORIZONS = 20
#: Steps between two horizons, at the coarsest step.
STEPS = {"continuous": 10, "discrete": 2}
#: The coarsest step is a quarter of the fastest time constant, and at most this.
LONGEST_STEP = 1 / 16
#: Growth beyond this ends a run, long before the energies overflow.
HUGE = 1e30
#: The sizes of the starts: some far inside the corners of any map, and the rest about them.
STARTS = np.append(np.full(8, 1e-12), np.geomspace(0.3, 100, INPUTS - 8))
#: A motion with no input has died out, or has grown beyond doubt, at these times its start.
GONE, GROWN = 1e-3, 1e6
GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


@dataclass
class Run:
    """`energies` holds |u|^2, <u, y> and |y|^2 by horizon and input; `peaks` |x| by stretch."""

    energies: np.ndarray
    peaks: np.ndarray

    @property
    def points(self):
        """The points of the hard graph, by horizon and input; NaN before the input begins."""
        uu, uy, yy = self.energies
        with np.errstate(all="ignore"):
            return uy / uu + 1j * np.sqrt(np.maximum(yy / uu - (uy / uu) ** 2, 0))

    @property
    def died_out(self):
        """Whether the last half stretch added next to nothing to the output, by input."""
        uu, _, yy = self.energies
        ended = len(self.peaks) > 1
        return ended & (yy[-1] - yy[-HORIZONS // 2] <= 1e-5 * (yy[-1] + 0.01 * uu[-1]))


class Simulator:
    """Steps a model from rest under several inputs at once."""

    def __init__(self, model, step, inputs):
        n, m = model.states, model.size
        self.model, self.step, self.time = model, step, 0.0
        self.v = np.zeros((n + m + 1, inputs))
        self.v[-1] = 1
        self.columns = np.arange(inputs)
        self.picks = [np.full(inputs, element.law.at_rest) for element in model.elements]
        self.memories = [{} for _ in model.elements]
        self.mode = np.zeros(inputs, int)
        if self.picks:
            self.mode += np.ravel_multi_index(self.picks, model.counts)
        self.maps = np.array([self._one_step(S) for S in model.modes])
        self.readers = [model.modes[:, n + m :][:, e.signals] for e in model.elements]
        self.readers = [Z[:1] if (Z[0] == Z).all() else Z for Z in self.readers]

    def _one_step(self, S):
        """Return the rows of the next state, and of the output at two Gauss points."""
        n, m = self.model.states, self.model.size
        Y = S[n : n + m]
        if self.model.discrete:
            return np.vstack([S[:n], Y, Y])
        F = np.vstack([S[:n], np.zeros((m + 1, n + m + 1))]) * self.step
        return np.vstack([expm(F)[:n], *(Y @ expm(F * share) for share in GAUSS)])

    def _apply(self, maps):
        if len(maps) == 1:
            return maps[0] @ self.v
        return (maps @ self.v)[self.mode, :, self.columns].T

    def _switch(self):
        for k, (law, state, _) in enumerate(self.model.elements):
            z = self._apply(self.readers[k])
            if law.jumps:
                law.jump(self.v[state:], z, self.time, self.memories[k])
                law.settle(partial(self._apply, self.readers[k]), self.memories[k])
            elif len(self.picks) == 1:
                self.mode = law.pick(z, self.time)
            else:
                self.picks[k] = law.pick(z, self.time)
                self.mode = np.ravel_multi_index(self.picks, self.model.counts)

    def advance(self, u):
        """Return the output at each step's Gauss points, and the state after each step.

        `u` is indexed by step, channel and input.
        """
        n, m = self.model.states, self.model.size
        # One element may read another. A lag of one step vanishes only in continuous time.
        passes = range(len(self.model.elements) if self.model.discrete else 1)
        record = np.empty((len(u), n + 2 * m, len(self.columns)))
        for k, now in enumerate(u):
            self.v[n:-1] = now
            for _ in passes:
                self._switch()
            record[k] = after = self._apply(self.maps)
            self.v[:n] = after[:n]
            self.time += self.step
        return record[:, n:].reshape(len(u), 2, m, -1), record[:, :n]


def excitation(share, size, discrete):
    """Return steps, sines, square waves and exponentials at these shares of a stretch."""
    rng = np.random.default_rng(0)
    shape, t = (size, INPUTS), share[:, None, None]
    cycles = np.geomspace(0.3, 20 if discrete else 8, INPUTS) * rng.uniform(0.8, 1, shape)
    wave = np.sin(2 * np.pi * (cycles * t + rng.random(shape)))
    sign = rng.choice([-1, 1], shape)
    forms = [
        wave,
        np.sign(wave),
        sign * (t < rng.choice([0.1, 0.4, 1], shape)),
        wave * np.sin(np.pi * t),
        wave + sign * rng.uniform(0.3, 1.2, shape),
        (wave + sign * 0.7) * np.exp(rng.uniform(-6, 6, shape) * (t - 0.5)),
    ]
    u = np.choose(np.arange(INPUTS) % len(forms), forms)
    return u * 10 ** rng.uniform(-0.3, 1.3, INPUTS)


def _grid(model, refinement):
    """Return the step, the steps between two horizons, and whether any mode is unstable."""
    n = model.states
    poles = np.linalg.eigvals(model.modes[:, :n, :n])
    if model.discrete:
        step, steps, unstable = 1.0, STEPS["discrete"], (np.abs(poles) > 1).any()
    else:
        step = min(LONGEST_STEP, 0.25 / np.abs(poles).max(initial=1)) / refinement
        steps, unstable = STEPS["continuous"] * refinement, (poles.real > 0).any()
    return step, steps, unstable


def strong_inputs(model, refinement=1):
    """Return inputs of L2 norm 1 that last a stretch, and are the same at every refinement.

    Among them are pulses, and impulse responses played backwards, which drive one signal of a
    linear system furthest. A tiny impulse finds the system near rest, and a huge one saturated.
    """
    step, steps, _ = _grid(model, 1)
    length, m = HORIZONS * steps, model.size
    forms = [excitation((np.arange(length) + 0.5) / length, m, model.discrete)]
    k, widths = np.arange(length) - length // 3, np.geomspace(1, length / 4, 5)
    # The cheapest way out of a region often rises at one rate, and falls at a slower one.
    pulses = [(k >= 0) & (k < width) for width in widths]
    pulses += [np.exp(np.minimum(k / a, -k / b)) for a, b in itertools.combinations(widths, 2)]
    forms += [pulse[:, None, None] * directions(m, 2 * m - 1) for pulse in pulses]
    for size in (1e-12, 1e12):
        impulses = np.zeros((length, m, m))
        impulses[0] = size * np.eye(m)
        y, x = Simulator(model, step, m).advance(impulses)
        responses = np.concatenate([y[:, 0], x], axis=1).swapaxes(1, 2)
        for end in (length // 4, length):
            forms.append(np.pad(responses[:end][::-1], ((0, length - end), (0, 0), (0, 0))))
    u = np.concatenate(forms, axis=2)
    norms = np.sqrt(step * (u * u).sum(axis=(0, 1)))
    u = u[:, :, norms > 0] / norms[norms > 0]
    return np.repeat(np.concatenate([u, -u], axis=2), refinement, axis=0)


def directions(size, count):
    """Return unit vectors as columns: the axes, and then random ones."""
    rays = np.hstack([np.eye(size), np.random.default_rng(0).normal(size=(size, count))])[:, :count]
    return rays / np.linalg.norm(rays, axis=0)


def simulate(model, refinement=1, stretches=8):
    """Return the `Run` from rest, with the step divided by `refinement`.

    It ends early when it has died out or grown huge.
    """
    step, steps, unstable = _grid(model, refinement)
    length = HORIZONS * steps
    u = excitation((np.arange(length) + 0.5) / length, model.size, model.discrete)
    if np.isfinite(model.max_norm):
        u = model.max_norm * strong_inputs(model, refinement)
    inputs = u.shape[2]
    simulator, parts, peaks = Simulator(model, step, inputs), [], []
    twin, nominal = Simulator(model, step, inputs), np.roll(u, 5, axis=2)
    with np.errstate(all="ignore"):
        for _ in range(stretches):
            y, x = simulator.advance(u + nominal if model.increments else u)
            if model.increments:
                y, x = (
                    own - other for own, other in zip((y, x), twin.advance(nominal), strict=True)
                )
            rates = np.array([u * u, u * y.mean(axis=1), (y * y).mean(axis=1)]).sum(axis=2)
            parts.append(step * rates.reshape(3, HORIZONS, steps, inputs).sum(axis=2))
            peaks.append(np.abs(x).max(axis=(0, 1), initial=0))
            run = Run(np.concatenate(parts, axis=1).cumsum(axis=1), np.array(peaks))
            # An unstable mode with a small residue shows only long after the rest has died out.
            if not peaks[-1].max() < HUGE or (not unstable and run.died_out.mean() > 0.7):
                break
            u = nominal = np.zeros_like(u)
    return run


def drive(model, refinement, start=0.0, level=0.0, burst=0.0):
    """Yield the states of several runs, a stretch at a time, by step, state and run.

    The input is a constant `level`, and in the first stretch also a `burst`, on the coarsest grid.
    Each argument has a column for each run, or is one number.
    """
    step, steps, _ = _grid(model, refinement)
    runs = max(np.shape(part)[-1] for part in (start, level, burst) if np.ndim(part))
    simulator = Simulator(model, step, runs)
    simulator.v[: model.states] = start
    u = np.zeros((HORIZONS * steps, model.size, runs)) + level
    yield simulator.advance(u + (np.repeat(burst, refinement, axis=0) if np.ndim(burst) else 0))[1]
    while True:
        yield simulator.advance(u)[1]


def release(model, refinement, stretches):
    """Return the peak of |x| over that of its start, by stretch and start, under no input.

    It ends early when every motion has died out, or one has grown beyond doubt.
    """
    step, steps, _ = _grid(model, refinement)
    simulator, peaks = Simulator(model, step, INPUTS), []
    start = np.random.default_rng(0).normal(size=(model.states, INPUTS))
    simulator.v[: model.states] = STARTS * start / np.abs(start).max(axis=0, initial=0)
    with np.errstate(all="ignore"):
        for _ in range(stretches):
            _, x = simulator.advance(np.zeros((HORIZONS * steps, model.size, INPUTS)))
            peaks.append(np.abs(x).max(axis=(0, 1), initial=0) / STARTS)
            if not GONE < peaks[-1].max() < GROWN:
                break
    return np.fmin(peaks, GROWN)
