"""Filippov solutions ``z' in conv{F_i z}``: which sliding motion to follow, and how far.

Of the motions that can last for the resolution, one of least codimension is taken. Times are
shares of a step, and arrays of many trajectories have one in each column.
"""

from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import EPS, BoolArray, FloatArray, IntArray
from control_sg.simulation.sliding_surfaces import SlidingSurfaces
from control_sg.simulation.taylor_step import OVERSHOOT, first_zero, powers_of
from control_sg.systems.automaton import LEAST_SCALE, UNDECIDED, taylor

# --- Filippov's sliding flow along a surface, by the Taylor series method
#
# On a surface where the rows W z are zero, ``z' = sum(w_i F_i z)`` with weights w that sum to 1 and
# make ``W z' = 0``. The weights depend on z, so the motion is nonlinear, but each of its Taylor
# coefficients follows from the earlier ones by one linear solve. Times are shares of a step, and
# the last axis of every array runs over the trajectories.

NEGLIGIBLE = 1e-9  # a weight, or a share of a sum's terms, that is below this counts as zero
VANISHING = 1e-100  # states are scaled to size 1, so a divisor of this size stands for zero
SIZE_ORDER = 12  # the terms that count towards the size of z during a step
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
NODE_TIMES = np.append((_NODES + 1) / 2, [0, 1])  # the Gauss nodes on [0, 1], and then both ends


class FlowSeries(NamedTuple):
    """The Taylor coefficients (order, ..., N) of z, of the weights and of the guards.

    The guards are in units of their tolerance, and a motion ends when one falls to -1. The last
    ones, one for each weight, say how hard each mode pushes against the surface.
    """

    z: FloatArray
    weights: FloatArray
    guards: FloatArray


class SlidingFlow:
    """The Taylor series of the sliding motions, for one length of step.

    Attributes
    ----------
    flows : (M, d, d) array
        The change of z in a step, at the rate of each mode.
    terms : (d, d) array
        Maps the magnitudes in z to the size of the terms that make up z during a step.
    """

    def __init__(self, surfaces: SlidingSurfaces, step: float) -> None:
        self.surfaces, self.step, self.flows = surfaces, step, step * surfaces.flows
        speed = np.abs(self.flows).max(axis=0)
        self.terms = taylor(np.eye(len(speed)), speed, SIZE_ORDER).sum(axis=0)
        self.rate_terms, self.wall_terms = speed @ self.terms, np.abs(surfaces.walls) @ self.terms

    def linearise(
        self, z: FloatArray, motion: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return the flows, their values at z, the controlled rows, and the gain to the weights.

        Every flow but the first is its difference from the first. The gain maps a velocity to the
        weights of the differences that have the same component across the surface.
        """
        table = self.surfaces.table
        most = max(table.codimension[motion].max(), 1)
        flows = self.flows[table.members[:, : most + 1]]
        flows[:, 1:] -= flows[:, :1]
        flows, W = per_trajectory(flows, motion), per_trajectory(table.controlled[:, :most], motion)
        velocities = np.einsum("kden,en->kdn", flows, z)
        W /= (matvec(np.abs(W), self.rate_terms @ np.abs(z)) + VANISHING)[:, None]
        across = np.einsum("kdn,rdn->krn", velocities[1:], W)
        normal = np.einsum("krn,lrn->nkl", across, across)
        ridge = 4 * EPS * np.einsum("nkk->n", normal) + EPS**2
        normal += ridge[:, None, None] * np.eye(most)
        inverse = 1 / normal if most == 1 else np.linalg.inv(normal)
        gain = np.einsum("krn,rdn->kdn", np.einsum("nkl,lrn->krn", inverse, across), W)
        return flows, velocities, W, gain

    def expand(self, z: FloatArray, motion: IntArray, order: int) -> FlowSeries:
        """Return the series of each motion from z, which is on its surface."""
        flows, first, W, gain = self.linearise(z, motion)
        (k, d, count), table = first.shape, self.surfaces.table
        along = np.eye(d)[..., None] - np.einsum("kdn,ken->den", first[1:], gain)
        solve = np.concatenate([along, -gain])
        path, weights = np.empty((order + 1, d, count)), np.zeros((order, k, count))
        velocities = np.empty((order, k, d, count))
        path[0], weights[0, 0] = z, 1
        for j in range(order):
            np.einsum("kden,en->kdn", flows, path[j], out=velocities[j])
            known = np.einsum("jkn,jkdn->dn", weights[: j + 1], velocities[j::-1])
            solved = matvec(solve, known)
            path[j + 1], weights[j, 1:] = solved[:d] / (j + 1), solved[d:]
        path = path[:order]
        weights[:, 0] -= weights[:, 1:].sum(axis=1)
        terms = OVERSHOOT * self.wall_terms @ np.abs(z) + VANISHING
        inside = self.surfaces.walls @ path * (table.sides[motion].T / terms)
        # Each mode must go on pushing the way it does now. If all turn at once, as when the input
        # changes sign, the weights stay as they are and yet the surface repels.
        pushes = np.einsum("jkdn,rdn->jkrn", velocities, W)
        pushes[:, 1:] += pushes[:, :1]
        size = np.sqrt((pushes[0] ** 2).sum(1, keepdims=True))
        normal = pushes[0] / (OVERSHOOT * size + LEAST_SCALE)
        pushing = np.einsum("jkrn,krn->jkn", pushes, normal)
        pushing[0, :, table.codimension[motion] == 0] = 1 / OVERSHOOT
        return FlowSeries(path, weights, np.concatenate([inside, weights / NEGLIGIBLE, pushing], 1))

    def valid_time(self, series: FlowSeries, tolerance: float) -> FloatArray:
        """Return for how long the last two terms of each series stay within the tolerance."""
        terms, order = self.terms @ np.abs(series.z[0]) + VANISHING, len(series.z)
        last = np.concatenate([series.z[-2:] / terms, series.weights[-2:] / order], axis=1)
        roots = 1 / np.arange(order - 2, order)[:, None]
        return ((tolerance / np.abs(last).max(axis=1)) ** roots).min(axis=0)

    def move(
        self, series: FlowSeries, motion: IntArray, span: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return z at the end, the Gram integrals, and the mean output (2, p, N) at both ends.

        The integrals are those of the chattering system: each mode adds its own, by its weight.
        """
        (order, d, _), k, n = series.z.shape, series.weights.shape[1], self.surfaces.nstates
        both = np.concatenate([series.z, series.weights], 1) * powers_of(span, order)[:, None]
        values = powers_of(NODE_TIMES, order).T @ both.reshape(order, -1)
        z, weights = np.split(values.reshape(len(NODE_TIMES), d + k, -1), [d], axis=1)
        outputs = per_trajectory(self.surfaces.outputs[self.surfaces.table.members[:, :k]], motion)
        y, u = np.einsum("kpdn,tdn->tkpn", outputs, z), z[:, n : (n + d) // 2]
        weighted = weights[:, :, None] * y
        mean, shared = weighted.sum(axis=1), min(u.shape[1], y.shape[2])
        rates = [
            np.einsum("tkpn,tkpn->tn", weighted, y),
            np.einsum("tpn,tpn->tn", u[:, :shared], mean[:, :shared]),
            np.einsum("tpn,tpn->tn", u, u),
        ]
        return z[-1], _WEIGHTS @ np.array(rates)[:, :-2] * (span * self.step / 2), mean[-2:]


def per_trajectory(table: FloatArray, motion: IntArray) -> FloatArray:
    """Return the entry of the table for each motion, along the last axis."""
    return table.reshape(len(table), -1).T.take(motion, axis=1).reshape(*table.shape[1:], -1)


def matvec(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return the product of each matrix (a, b, N) with its own vector (b, N)."""
    return np.einsum("abn,bn->an", matrices, vectors)


# --- Filippov solutions ``z' in conv{F_i z}``: which sliding motion to follow, and how far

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
