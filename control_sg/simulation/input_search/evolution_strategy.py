"""An evolution strategy for the waveforms whose points lie farthest out, on all sides at once.

Each generation picks edges of the hyperbolic hull of the points so far, mutates the waveform at an
end of each, and keeps the offspring that lie beyond the hull.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from control_sg.geometry.hyperbolic_hull import Hull
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.simulation.input_search.graph_points import estimate
from control_sg.simulation.taylor_step import WHOLE
from control_sg.systems.automaton import Automaton

# --- Short waveforms, repeated under an envelope, each described by one row of numbers
#
# A row holds the logarithms of the period, of the number of cycles and of the peak; the envelope's
# growth over its whole length and its taper; the size and the log rate of a closing kick, which can
# force a reset or a switch; and then the knots of one period on each channel. A *pulse* lasts about
# one period, and a *burst* many.

PERIOD, CYCLES, PEAK, GROWTH, TAPER, KICK, KICK_RATE, SHAPE = range(8)
KNOTS = 24
SAMPLES, PER_PERIOD = 32, 8  # the least number of samples in an input, and in one period
# A search is quick with few cycles; the best waveforms get this many times more afterwards.
FURTHER = 8
ABRUPT = 1e-3  # a last sample below this share of the peak is what a taper leaves


@dataclass(frozen=True)
class Waveforms:
    """The waveforms that suit one system.

    Attributes
    ----------
    channels : int
    step : float
        The simulator's own step, which is the unit of a period.
    cycles : float
        The most in a waveform that is searched for.
    lengths, peaks : (float, float)
        The range of an input's length in such steps, and of its peak.
    levels : (float, float)
        The range of the powers of 8 by which the time between samples may differ from the step.
    """

    channels: int
    step: float
    cycles: float
    lengths: tuple[float, float]
    peaks: tuple[float, float]
    levels: tuple[float, float]

    def random(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return pulses and bursts of every length, most of them smooth."""
        rows, (short, long), (low, high) = np.zeros((count, SHAPE)), self.lengths, self.peaks
        burst = rng.random(count) < 0.5
        rows[:, CYCLES] = np.where(burst, np.log(self.cycles), rng.uniform(-1.5, 0.5, count))
        rows[:, PERIOD] = rng.uniform(np.log(short), np.log(long), count) - rows[:, CYCLES]
        rows[:, PEAK] = rng.uniform(np.log(low), np.log(high), count)
        rows[:, GROWTH] = np.where(burst, 0, rng.normal(4, 5, count))
        rows[:, TAPER] = burst
        rows[:, KICK] = rng.exponential(1.5, count) * (~burst & (rng.random(count) < 0.6))
        rows[:, KICK_RATE] = rng.uniform(2, 4.5, count)
        level = np.repeat(rng.normal(size=(count, self.channels)), KNOTS, axis=1)
        plain = ~burst & (rng.random(count) < 0.6)
        shapes = np.where(plain[:, None], level, self._ripples(rng, count))
        return self.clipped(np.hstack([rows, shapes]))

    def changes(self, rng: np.random.Generator, rows: FloatArray) -> FloatArray:
        """Return a random change for each row, large or small, of only a few of its features."""
        count = len(rows)
        size, kind = np.exp(rng.uniform(-3.5, 0, (count, 1))), rng.random((count, 1))
        head = size * rng.normal(size=(count, SHAPE)) * [0.7, 0.7, 2, 4, 1, 2, 1]
        head *= rng.random((count, SHAPE)) < 0.4
        # Half of the time the envelope keeps its rates, and is not stretched with the length.
        longer = (head[:, PERIOD] + head[:, CYCLES]) * (rng.random(count) < 0.5)
        head[:, GROWTH] += rows[:, GROWTH] * np.expm1(longer)
        head[:, KICK_RATE] += longer
        away = np.abs((np.arange(KNOTS) - rng.uniform(0, KNOTS, (count, 1, 1))) % KNOTS - KNOTS / 2)
        bumps = np.maximum(1 - away / rng.uniform(1, 4, (count, 1, 1)), 0)
        bumps = (3 * bumps * rng.normal(size=(count, self.channels, 1))).reshape(count, -1)
        knots = rows[:, SHAPE:].reshape(count, -1, KNOTS)
        bends = (np.roll(knots, 1, 2) + np.roll(knots, -1, 2) - 2 * knots).reshape(count, -1)
        shapes = [size * self._ripples(rng, count), size * bumps, bends / 4]
        return np.hstack([head, np.select([kind < 0.45, kind < 0.65, kind < 0.7], shapes)])

    def _ripples(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return shapes of unit power; half of them change sign after half a period."""
        k = np.arange(KNOTS // 2 + 1)
        sizes = np.maximum(k, 1) ** -rng.uniform(0.5, 3, (count, 1, 1))
        sizes = sizes * ((k % 2 == 1) | (rng.random((count, 1, 1)) < 0.5))
        spectrum = sizes * (rng.normal(size=(count, self.channels, len(k), 2)) @ [1, 1j])
        return _unit(np.fft.irfft(spectrum).reshape(count, -1))

    def clipped(self, rows: FloatArray) -> FloatArray:
        """Return the nearest rows that are in range."""
        rows = rows.copy()
        rows[:, CYCLES] = rows[:, CYCLES].clip(-2, np.log(self.cycles))
        rows[:, PERIOD] = rows[:, PERIOD].clip(*(np.log(self.lengths)[:, None] - rows[:, CYCLES]))
        rows[:, PEAK] = rows[:, PEAK].clip(*np.log(self.peaks))
        rows[:, GROWTH], rows[:, TAPER] = rows[:, GROWTH].clip(-24, 24), rows[:, TAPER].clip(0, 1.5)
        rows[:, KICK_RATE] = rows[:, KICK_RATE].clip(0, 6)
        rows[:, SHAPE:] = _unit(rows[:, SHAPE:])
        return rows

    def extrapolated(self, rows: FloatArray) -> FloatArray:
        """Return the rows at the ends of the searched range, made yet longer, slower or faster."""
        length = rows[:, PERIOD] + rows[:, CYCLES]
        shortest, longest = np.log(self.lengths)
        bursts = rows[rows[:, CYCLES] > np.log(2)]
        slow, fast = rows[length > longest - 0.7][::4], rows[length < shortest + 0.7][::4]
        # Fast bursts cause many events, and their points crowd near the feedthrough's anyway.
        is_fast = bursts[:, PERIOD] < np.log(PER_PERIOD)
        bursts[:, CYCLES] += np.log(FURTHER / np.where(is_fast, 3, 1))
        slow[:, PERIOD] += np.log(FURTHER)
        fast[:, PERIOD] -= np.log(FURTHER) * (self.levels[0] < 0)
        # A sine window keeps the transients at the start and the end small.
        bursts[:, GROWTH : KICK + 1] = slow[:, GROWTH : KICK + 1] = 0, 1, 0
        return np.vstack([bursts, slow, fast])

    def sampled(self, rows: FloatArray) -> Iterator[tuple[IntArray, FloatArray, float]]:
        """Yield which rows share a step, their samples, which all end together, and that step."""
        period = np.exp(rows[:, PERIOD])
        length = period * np.exp(rows[:, CYCLES])
        # Steps are powers of 8, so that there are few batches.
        wanted = np.minimum(length / SAMPLES, period / PER_PERIOD)
        levels = np.floor(np.log(wanted) / np.log(8) + WHOLE).clip(*self.levels)
        for level in np.unique(levels):
            which, step = np.flatnonzero(levels == level), 8.0**level
            samples = _samples(rows[which], period[which] / step, length[which] / step)
            yield which, samples, step * self.step


def _samples(rows: FloatArray, period: FloatArray, length: FloatArray) -> FloatArray:
    period, length = period[:, None], length[:, None]
    last = int(np.ceil(length.max() - WHOLE)) + 1
    t = np.arange(last + 1) + length - last
    share = np.clip(t / length, 0, 1)
    envelope = np.exp(rows[:, [GROWTH]] * share) * np.sin(np.pi * share) ** rows[:, [TAPER]]
    envelope *= 1 - rows[:, [KICK]] * np.exp(np.exp(rows[:, [KICK_RATE]]) * (share - 1))
    envelope *= np.clip(t + 1, 0, 1)
    knot, rest = np.divmod((KNOTS * (t - length) / period)[:, None], 1)
    knots = rows[:, SHAPE:].reshape(len(rows), -1, KNOTS)
    before, after = (np.take_along_axis(knots, (knot.astype(int) + k) % KNOTS, 2) for k in (0, 1))
    samples = envelope[:, None] * (before + rest * (after - before))
    peak = np.abs(samples).max(axis=(1, 2), keepdims=True)
    samples[..., -1:] *= np.abs(samples[..., -1:]) > ABRUPT * peak
    return samples * np.exp(rows[:, PEAK, None, None]) / np.where(peak, peak, 1)


def _unit(shapes: FloatArray) -> FloatArray:
    power = np.sqrt(np.mean(shapes**2, axis=1, keepdims=True))
    return shapes / np.where(power, power, 1)


# --- An evolution strategy for the waveforms whose points lie farthest out, on all sides at once

# The number of edges that are picked in a generation, and of offspring for each.
EDGES, OFFSPRING = 24, 24
# This many offspring mainly follow the momentum, of which this share lasts to the next generation.
FOLLOWERS, MEMORY = 4, 0.3


class EvolutionStrategy:
    """The waveforms at the corners of the hull so far.

    Attributes
    ----------
    rows : array
        Their descriptions; see `Waveforms`.
    points : complex array
        Estimates of their points, anticlockwise, and good enough to compare them.
    momentum : array
        For each, a running mean of the mutations that moved its point outward.
    """

    def __init__(
        self,
        automaton: Automaton,
        waveforms: Waveforms,
        hard: bool,
        radius: float,
        rows: FloatArray,
    ) -> None:
        """Set out from these rows, and discard points beyond ``|z| = radius``."""
        self.automaton, self.waveforms, self.hard, self.radius = automaton, waveforms, hard, radius
        self._keep(rows, self._estimates(rows), 0 * rows)

    def improve(self, rng: np.random.Generator) -> None:
        """Run one generation."""
        if len(self.points) < 2:
            return
        parents, normals = self._parents(rng)
        old = np.repeat(self.rows[parents], OFFSPRING, axis=0)
        change = self.waveforms.changes(rng, old).reshape(EDGES, OFFSPRING, -1)
        push = rng.exponential(size=(EDGES, OFFSPRING, 1))
        push[:, FOLLOWERS:] *= rng.random((EDGES, OFFSPRING - FOLLOWERS, 1)) < 0.5
        change[:, :FOLLOWERS] *= 0.1
        change += push * self.momentum[parents, None]
        rows = self.waveforms.clipped(old + change.reshape(old.shape))
        points = self._estimates(rows)
        rise = _height(normals, points.reshape(EDGES, OFFSPRING))
        rise = np.fmax(rise - _height(normals, self.points[parents, None]), 0)
        weights = rise / (rise.max(axis=1, keepdims=True) + LEAST_DIVISOR)
        weights /= np.sqrt(np.maximum(weights.sum(axis=1, keepdims=True), 1))
        momentum = np.einsum("eb,ebr->er", weights, change) + MEMORY * self.momentum[parents]
        self.momentum[parents] = momentum
        momenta = np.vstack([self.momentum, np.repeat(momentum, OFFSPRING, axis=0)])
        self._keep(np.vstack([self.rows, rows]), np.append(self.points, points), momenta)

    def _parents(self, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
        """Return an end and the outward normal of edges that are evenly spread along the hull."""
        edges, normals = spread_edges(self.points, EDGES, rng)
        return (edges + rng.integers(2, size=EDGES)) % len(self.points), normals

    def _estimates(self, rows: FloatArray) -> ComplexArray:
        points = np.empty(len(rows), complex)
        for which, samples, step in self.waveforms.sampled(rows):
            points[which] = estimate(self.automaton, samples, step, self.hard)
        return np.where(np.abs(points) <= self.radius, points, np.nan)

    def _keep(self, rows: FloatArray, points: ComplexArray, momentum: FloatArray) -> None:
        kept = corners(points)
        self.rows, self.points, self.momentum = rows[kept], points[kept], momentum[kept]


def corners(points: ComplexArray) -> IntArray:
    """Return the indices of the corners of the finite points' hull, anticlockwise."""
    finite = np.flatnonzero(np.isfinite(points))
    if not len(finite):
        return finite
    values, first = np.unique(points[finite], return_index=True)
    return finite[first[np.searchsorted(values, Hull.of(values).corners)]]


def spread_edges(
    hull: ComplexArray, count: int, rng: np.random.Generator
) -> tuple[IntArray, FloatArray]:
    """Return edges evenly spread along a hull, and their outward normals in ``(|z|^2, Re z)``."""
    start, end = hull, np.roll(hull, -1)
    along = np.cumsum(np.abs(end - start))
    edges = np.searchsorted(along, along[-1] * (np.arange(count) + rng.random()) / count)
    normals = np.column_stack([(start - end).real, np.abs(end) ** 2 - np.abs(start) ** 2])
    return edges, normals[edges]


def thinned(entries: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the entries, evenly spread."""
    return entries[np.linspace(0, len(entries), min(most, len(entries)), False).astype(int)]


def _height(normals: FloatArray, z: ComplexArray) -> FloatArray:
    """Return how far each row of z lies along its normal, in the plane of ``(|z|^2, Re z)``."""
    return normals[:, :1] * np.abs(z) ** 2 + normals[:, 1:] * z.real
