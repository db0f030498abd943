"""An evolution strategy for the waveforms whose points lie farthest out, on all sides at once.

Each generation picks edges of the hyperbolic hull of the points so far, mutates the waveform at an
end of each, and keeps the offspring that lie beyond the hull.
"""

import numpy as np

from control_sg.geometry.hyperbolic_hull import Hull
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.simulation.input_search.graph_points import estimate
from control_sg.simulation.input_search.waveform_parameters import Waveforms
from control_sg.systems.automaton import Automaton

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
