"""An evolution strategy for the waveforms whose points lie farthest out, in all directions.

Each round picks edges of the hull of the points so far, varies the waveform at an end of each, and
keeps whatever lies beyond the hull. One simulation thus serves every direction.
"""

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.geometry.hyperbolic_hull import Hull
from control_sg.simulation.input_search.graph_points import estimate
from control_sg.simulation.input_search.waveform_parameters import Waveforms
from control_sg.systems.automaton import Automaton

# How many edges are worked on in a round, and with how many variations each.
EDGES, OFFSPRING = 24, 24
# So many of those only follow the drift, and this share of the drift lasts to the next round.
FOLLOWERS, MEMORY = 4, 0.3


class EvolutionStrategy:
    """The waveforms at the corners of the hull so far.

    Attributes
    ----------
    rows : array
        Their descriptions; see `Waveforms`.
    points : complex array
        Estimates of their points, anticlockwise, and good enough to compare them.
    drift : array
        For each, the change that has done best among its variations.
    """

    def __init__(
        self,
        automaton: Automaton,
        waveforms: Waveforms,
        hard: bool,
        radius: float,
        rows: FloatArray,
    ) -> None:
        """Set out from these rows, and follow no point beyond ``|z| = radius``."""
        self.automaton, self.waveforms, self.hard, self.radius = automaton, waveforms, hard, radius
        self._keep(rows, self._estimates(rows), 0 * rows)

    def improve(self, rng: np.random.Generator) -> None:
        """Play one round."""
        if len(self.points) < 2:
            return
        parents, normals = self._parents(rng)
        old = np.repeat(self.rows[parents], OFFSPRING, axis=0)
        change = self.waveforms.changes(rng, old).reshape(EDGES, OFFSPRING, -1)
        push = rng.exponential(size=(EDGES, OFFSPRING, 1))
        push[:, FOLLOWERS:] *= rng.random((EDGES, OFFSPRING - FOLLOWERS, 1)) < 0.5
        change[:, :FOLLOWERS] *= 0.1
        change += push * self.drift[parents, None]
        rows = self.waveforms.clipped(old + change.reshape(old.shape))
        points = self._estimates(rows)
        rise = _height(normals, points.reshape(EDGES, OFFSPRING))
        rise = np.fmax(rise - _height(normals, self.points[parents, None]), 0)
        weights = rise / (rise.max(axis=1, keepdims=True) + LEAST_DIVISOR)
        weights /= np.sqrt(np.maximum(weights.sum(axis=1, keepdims=True), 1))
        drift = np.einsum("eb,ebr->er", weights, change) + MEMORY * self.drift[parents]
        self.drift[parents] = drift
        self._keep(
            np.vstack([self.rows, rows]),
            np.append(self.points, points),
            np.vstack([self.drift, np.repeat(drift, OFFSPRING, axis=0)]),
        )

    def _parents(self, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
        """Return an end and the outward normal of edges that are evenly spread along the hull."""
        start, end = self.points, np.roll(self.points, -1)
        along = np.cumsum(np.abs(end - start))
        edges = np.searchsorted(along, along[-1] * (np.arange(EDGES) + rng.random()) / EDGES)
        normals = np.column_stack([(start - end).real, np.abs(end) ** 2 - np.abs(start) ** 2])
        return (edges + rng.integers(2, size=EDGES)) % len(start), normals[edges]

    def _estimates(self, rows: FloatArray) -> ComplexArray:
        points = np.empty(len(rows), complex)
        for which, samples, step in self.waveforms.sampled(rows):
            points[which] = estimate(self.automaton, samples, step, self.hard)
        return np.where(np.abs(points) <= self.radius, points, np.nan)

    def _keep(self, rows: FloatArray, points: ComplexArray, drift: FloatArray) -> None:
        kept = corners(points)
        self.rows, self.points, self.drift = rows[kept], points[kept], drift[kept]


def corners(points: ComplexArray) -> IntArray:
    """Return the indices of the corners of the finite points' hull, anticlockwise."""
    finite = np.flatnonzero(np.isfinite(points))
    if not len(finite):
        return finite
    values, first = np.unique(points[finite], return_index=True)
    return finite[first[np.searchsorted(values, Hull.of(values).corners)]]


def _height(normals: FloatArray, z: ComplexArray) -> FloatArray:
    """Return how far each row of z lies along its normal, in the plane of ``(|z|^2, Re z)``."""
    return normals[:, :1] * np.abs(z) ** 2 + normals[:, 1:] * z.real
