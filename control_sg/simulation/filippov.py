"""Filippov solutions ``z' in conv{F_i z}``: which sliding motion to follow, and how far.

Of the motions that can last for the resolution, one of least codimension is taken. Times are
shares of a step, and arrays of many trajectories have one in each column.
"""

from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray
from control_sg.simulation.sliding_flow import NEGLIGIBLE, SlidingFlow, matvec, per_trajectory
from control_sg.simulation.sliding_surfaces import SlidingSurfaces
from control_sg.simulation.taylor_step import OVERSHOOT, first_zero, powers_of
from control_sg.systems.automaton import LEAST_SCALE, UNDECIDED

# The number of terms in a Taylor series, and the tolerance on the last ones.
PRECISE, ROUGH = (12, 1e-8), (6, 1e-3)
TRIAL_ORDER = 3  # the terms of a series that only serves to choose a motion
NEAR = 8  # a wall is near if a mode can reach it within this many times the resolution
# A motion that was just chosen is followed for at least this share of the resolution.
LEAST = 1 / 16


class Progress(NamedTuple):
    """What became of each trajectory in one call of `Filippov.advance`.

    Attributes
    ----------
    z, gram, span : (d, N), (3, N) and (N,) arrays
        Where it ended, the increase of `Batch.gram`, and the time taken.
    outputs : (2, p, N) array
        The weighted mean of the outputs, at the start and at the end.
    motion : (N,) array
        The motion that it followed.
    ended : (N,) array
        Whether that motion cannot go on.
    """

    z: FloatArray
    gram: FloatArray
    span: FloatArray
    outputs: FloatArray
    motion: IntArray
    ended: BoolArray


class Filippov:
    """Chooses and follows motions on the surfaces, for one length of step."""

    def __init__(self, surfaces: SlidingSurfaces, step: float, rough: bool) -> None:
        self.surfaces, self.flow = surfaces, SlidingFlow(surfaces, step)
        self.order, self.tolerance = ROUGH if rough else PRECISE

    def advance(
        self, z: FloatArray, motion: IntArray, remaining: FloatArray, resolution: FloatArray
    ) -> Progress:
        """Follow each motion, or a new one where it is UNDECIDED, for at most `remaining`."""
        size = np.abs(z).max(axis=0) + LEAST_SCALE
        z, motion = z / size, motion.copy()
        # The weights do not show when an intersection stops attracting, so it is chosen anew.
        fresh = (motion == UNDECIDED) | (self.surfaces.table.codimension[motion] > 1)
        if fresh.any():
            z[:, fresh], motion[fresh] = self._choose(z[:, fresh], motion[fresh], resolution[fresh])
        series = self.flow.expand(self._projected(z, motion), motion, self.order)
        least = np.minimum(fresh * LEAST * resolution, remaining)
        valid_time = np.minimum(self.flow.valid_time(series, self.tolerance), remaining)
        if (singular := ~(valid_time > least / 2)).any():
            # At a pole of the weights, only a step of Euler's method gets further.
            series.z[2:, :, singular] = series.weights[1:, :, singular] = 0
            series.guards[1:, :, singular], valid_time[singular] = 0, least[singular]
        guards = series.guards * powers_of(valid_time, self.order)[:, None]
        guards[0] += 1
        share, met = np.ones(len(remaining)), np.zeros(len(remaining), bool)
        if (close := (guards[0] + np.minimum(guards[1:], 0).sum(axis=0) < 0).any(axis=0)).any():
            share[close], met[close] = first_zero(guards[..., close])
        span = np.maximum(share * valid_time, least)
        # Where the modes stop pushing just as the step ends, no guard is crossed in either step.
        pushes = guards[:, -series.weights.shape[1] :].sum(axis=0).min(axis=0)
        too_short = valid_time < np.minimum(resolution, remaining)
        ended = met | too_short | (pushes < NEGLIGIBLE / OVERSHOOT)
        z, gram, outputs = self.flow.move(series, motion, span)
        return Progress(size * z, size**2 * gram, span, size * outputs, motion, ended)

    def _choose(
        self, z: FloatArray, former: IntArray, resolution: FloatArray
    ) -> tuple[FloatArray, IntArray]:
        """Return z projected for the lasting motion of least codimension, and that motion.

        If none lasts, it is the mode whose cone contains z, as in a simulation with fixed steps.
        """
        surfaces, flows, time = self.surfaces, self.flow.flows, NEAR * resolution
        values, terms = surfaces.walls @ z, self.flow.wall_terms @ np.abs(z)
        rates = surfaces.walls @ flows
        travel = np.abs(rates @ z) + time * np.abs(rates @ flows @ z)
        near = np.abs(values) <= NEGLIGIBLE * terms + time * travel.max(axis=0)
        modes = ~(surfaces.sides @ ((values < 0) & ~near)).T
        depths = np.where(surfaces.sides[..., None], values / (terms + LEAST_SCALE), 0)
        chosen = depths.min(axis=1, initial=0).argmax(axis=0)
        left, near = np.ones(len(time), bool), near[: len(near) // 2].T
        for codimension in range(1, surfaces.nstates + 1):
            if not len(rows := np.flatnonzero(left & (near.sum(axis=1) >= codimension))):
                break
            levels = (0, 1) if codimension == 1 else (codimension,)
            options = [surfaces.motions(near[i], modes[i], level) for i in rows for level in levels]
            owner = np.repeat(np.repeat(rows, len(levels)), list(map(len, options)))
            if not len(motion := np.concatenate(options)):
                continue
            moved, lasts = self._try(z[:, owner], motion, resolution[owner])
            order = np.lexsort((motion != former[owner], surfaces.table.codimension[motion]))
            order = order[lasts[order]]
            found, first = np.unique(owner[order], return_index=True)
            z[:, found], chosen[found] = moved[:, order[first]], motion[order[first]]
            left[found] = False
        return z, chosen

    def _try(
        self, z: FloatArray, motion: IntArray, time: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        """Return z on the surface of each motion, and whether the motion lasts for the time."""
        _, velocities, _, gain = self.flow.linearise(z, motion)
        # Reach the surface by shifting time between the modes, as chattering does. That moves z
        # along the surface only to second order; an orthogonal projection would to first order.
        shift = matvec(gain, z)
        shift *= np.abs(shift).max(axis=0) <= NEAR * time
        z = z - np.einsum("kdn,kn->dn", velocities[1:], shift)
        zeros = per_trajectory(self.surfaces.table.zeros, motion)
        terms = matvec(np.abs(zeros), self.flow.terms @ np.abs(z))
        lasts = (np.abs(matvec(zeros, z)) <= (NEGLIGIBLE + NEAR * time**2) * terms).all(axis=0)
        z = self._projected(z, motion)
        guards = self.flow.expand(z, motion, TRIAL_ORDER).guards
        later = np.einsum("jgn,jn->gn", guards, powers_of(time, TRIAL_ORDER))
        lasts &= np.minimum(guards[0], later).min(axis=0) > -1
        for each in self.surfaces.spirals.keys() & set(motion[lasts].tolist()):
            own = motion == each
            lasts[own] &= ~_spirals_out(self.surfaces.spirals[each], z[:, own])
        return z, lasts

    def _projected(self, z: FloatArray, motion: IntArray) -> FloatArray:
        return matvec(per_trajectory(self.surfaces.table.projection, motion), z)


def _spirals_out(spiral: FloatArray, z: FloatArray) -> BoolArray:
    """Return whether trajectories circle an intersection, and are farther out after each turn."""
    speeds = spiral @ z
    signs = np.sign(speeds) * (np.abs(speeds) > NEGLIGIBLE * np.abs(spiral) @ np.abs(z))
    sense = np.trunc(signs.mean(axis=(0, 1)))
    return sense * np.log(np.abs(speeds[0] / speeds[1])).sum(axis=0) > NEGLIGIBLE
