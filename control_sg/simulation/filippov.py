"""Filippov solutions of a piecewise linear system, by Taylor series.

On a face where the rows W z are zero, ``z' = sum(w_i F_i z)`` with weights w that sum to 1 and
make ``W z' = 0``. The weights depend on z, so the motion is nonlinear, but each of its Taylor
coefficients follows from the earlier ones by one linear solve. Times are shares of a step, and
arrays of many trajectories hold one in each row.
"""

from typing import NamedTuple

import numpy as np

from control_sg.arrays import EPS, BoolArray, FloatArray, IntArray
from control_sg.simulation.automaton import TINY, UNDECIDED
from control_sg.simulation.faces import Faces
from control_sg.simulation.series import OVERSHOOT, first_zero

# The terms of a series that is followed, and of one that only serves to choose a motion.
ORDER, TRIAL_ORDER = 14, 3
# The last terms may be this share of the state, and this large in the weights.
STATE_TOLERANCE, WEIGHT_TOLERANCE = 1e-9, 1e-7
# A weight, or a share of a sum's terms, that is below this counts as zero.
NEGLIGIBLE = 1e-9
# A wall is near if a mode can reach it within so many times the resolution.
NEAR = 8
# A motion that was just chosen is followed for at least this share of the resolution.
LEAST = 1 / 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The Gauss nodes on [0, 1], and then both ends.
PLACES = np.append((_NODES + 1) / 2, [0, 1])


class Series(NamedTuple):
    """The Taylor coefficients (N, order, ...) of z, of the weights and of the guards.

    The guards are in units of their tolerance, and a motion ends when one falls to -1.
    """

    z: FloatArray
    weights: FloatArray
    guards: FloatArray


class Progress(NamedTuple):
    """What became of each trajectory in one call of `Filippov.advance`.

    Attributes
    ----------
    z, energy, span : (N, d), (N, 3) and (N,) arrays
        Where it ended, the three integrals on the way, and the time taken.
    outputs : (N, 2, p) array
        The weighted mean of the outputs, at the start and at the end.
    motion : (N,) array
        The motion that it followed.
    ended : (N,) array
        Whether that motion cannot go on.
    """

    z: FloatArray
    energy: FloatArray
    span: FloatArray
    outputs: FloatArray
    motion: IntArray
    ended: BoolArray


class Filippov:
    """Chooses and follows motions on the faces, for one length of step."""

    def __init__(self, faces: Faces, step: float) -> None:
        self.faces, self.step, self.flows = faces, step, step * faces.flows
        self.speed = np.abs(self.flows).max(axis=0)
        # This maps |z| to the size of the terms that make up z during a step.
        term = self.terms = np.eye(len(self.speed))
        for order in range(1, ORDER):
            term = term @ self.speed / order
            self.terms = self.terms + term

    def advance(
        self, z: FloatArray, motion: IntArray, room: FloatArray, resolution: FloatArray
    ) -> Progress:
        """Follow each motion, or a new one where it is UNDECIDED, for at most the time ``room``."""
        size = np.abs(z).max(axis=1, keepdims=True) + TINY
        z, motion = z / size, motion.copy()
        # The weights do not show when an intersection stops attracting, so it is chosen anew.
        fresh = (motion == UNDECIDED) | (self.faces.table.codimension[motion] > 1)
        if fresh.any():
            z[fresh], motion[fresh] = self._choose(z[fresh], motion[fresh], resolution[fresh])
        series = self._expand(_apply(self.faces.table.projection[motion], z), motion, ORDER)
        least = np.minimum(fresh * LEAST * resolution, room)
        reach = np.minimum(self._accurate(series), room)
        if (singular := ~(reach > least / 2)).any():
            # At a pole of the weights, only a step of Euler's method gets further.
            series.z[singular, 2:] = series.weights[singular, 1:] = series.guards[singular, 1:] = 0
            reach[singular] = least[singular]
        guards = series.guards * (reach[:, None] ** np.arange(ORDER))[..., None]
        guards[:, 0] += 1
        share, met = first_zero(guards.transpose(1, 2, 0))
        span = np.maximum(share * reach, least)
        # Where the modes stop pushing just as the step ends, no guard is crossed in either step.
        pushes = guards[..., -series.weights.shape[2] :].sum(axis=1).min(axis=1)
        ended = met | (reach < np.minimum(resolution, room)) | (pushes < NEGLIGIBLE / OVERSHOOT)
        z, energy, outputs = self._move(series, motion, span)
        return Progress(size * z, size**2 * energy, span, size[..., None] * outputs, motion, ended)

    def _choose(
        self, z: FloatArray, former: IntArray, resolution: FloatArray
    ) -> tuple[FloatArray, IntArray]:
        """Return the motion in the fewest walls that lasts for the resolution, and z on its face.

        If none lasts, it is the mode whose cone holds z, as in a simulation with fixed steps.
        """
        faces, time = self.faces, NEAR * resolution[:, None]
        values, terms = z @ faces.walls.T, np.abs(z) @ (np.abs(faces.walls) @ self.terms).T
        rates = faces.walls @ self.flows
        travel = np.abs(z @ rates.mT) + time * np.abs(z @ (rates @ self.flows).mT)
        near = np.abs(values) <= NEGLIGIBLE * terms + time * travel.max(axis=0)
        modes = ~(((values < 0) & ~near) @ faces.sides.T)
        depth = np.where(faces.sides, (values / (terms + TINY))[:, None], 0).min(axis=2, initial=0)
        z, chosen, left = z.copy(), depth.argmax(axis=1), np.ones(len(z), bool)
        near = near[:, : near.shape[1] // 2]
        for codimension in range(1, faces.nstates + 1):
            if not len(rows := np.flatnonzero(left & (near.sum(axis=1) >= codimension))):
                break
            levels = (0, 1) if codimension == 1 else (codimension,)
            options = [faces.motions(near[i], modes[i], level) for i in rows for level in levels]
            owner = np.repeat(np.repeat(rows, len(levels)), list(map(len, options)))
            if not len(motion := np.concatenate(options)):
                continue
            moved, lasts = self._try(z[owner], motion, resolution[owner])
            order = np.lexsort((motion != former[owner], faces.table.codimension[motion]))
            order = order[lasts[order]]
            found, first = np.unique(owner[order], return_index=True)
            z[found], chosen[found], left[found] = moved[order[first]], motion[order[first]], False
        return z, chosen

    def _try(
        self, z: FloatArray, motion: IntArray, resolution: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        """Return z on the face of each motion, and whether the motion lasts from there."""
        table, time = self.faces.table, resolution[:, None]
        _, velocities, _, gain = self._linearise(z, motion)
        # Trading time between the modes, as chattering does, moves z along the face only to
        # second order. An orthogonal projection would do so to first order.
        trade = _apply(gain, z)
        trade *= np.abs(trade).max(axis=1, keepdims=True) <= NEAR * time
        z = z - _apply(velocities[:, 1:].mT, trade)
        held = table.held[motion]
        terms = _apply(np.abs(held), np.abs(z) @ self.terms.T)
        lasts = (np.abs(_apply(held, z)) <= (NEGLIGIBLE + NEAR * time**2) * terms).all(axis=1)
        z = _apply(table.projection[motion], z)
        guards = self._expand(z, motion, TRIAL_ORDER).guards
        later = _apply(guards.mT, time ** np.arange(TRIAL_ORDER))
        lasts &= np.minimum(guards[:, 0], later).min(axis=1) > -1
        for each in self.faces.spirals.keys() & set(motion[lasts].tolist()):
            lasts[motion == each] &= ~_spirals_out(self.faces.spirals[each], z[motion == each])
        return z, lasts

    def _linearise(
        self, z: FloatArray, motion: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return the flows, their values at z, the steered rows, and the gain to the weights.

        Every flow but the first is its difference from the first. The gain maps a velocity to the
        weights of the differences that have the same component across the face.
        """
        flows, W = self.flows[self.faces.table.members[motion]], self.faces.table.steered[motion]
        flows[:, 1:] -= flows[:, :1]
        flows = flows.reshape(len(z), -1, z.shape[1])
        velocities = _apply(flows, z).reshape(len(z), -1, z.shape[1])
        W = W / (_apply(np.abs(W), np.abs(z) @ (self.speed @ self.terms).T) + EPS**8)[..., None]
        across = velocities[:, 1:] @ W.mT
        normal = across @ across.mT
        if normal.shape[1] == 1:
            return flows, velocities, W, across @ W / (normal + EPS**2)
        ridge = 4 * EPS * np.trace(normal, axis1=1, axis2=2)[:, None, None] + EPS**2
        inverse = np.linalg.inv(normal + ridge * np.eye(normal.shape[1]))
        return flows, velocities, W, inverse @ across @ W

    def _expand(self, z: FloatArray, motion: IntArray, order: int) -> Series:
        flows, first, W, gain = self._linearise(z, motion)
        (count, k, d), table = first.shape, self.faces.table
        solve = np.concatenate([np.eye(d) - first[:, 1:].mT @ gain, -gain], axis=1)
        path, weights = np.empty((count, order + 1, d, 1)), np.zeros((count, 1, order * k))
        # The velocities are stored backwards, so that their convolution is one product.
        velocities = np.empty((count, order * k, d))
        path[:, 0, :, 0], weights[:, 0, 0] = z, 1
        for j in range(order):
            place = (order - 1 - j) * k
            velocities[:, place : place + k] = (flows @ path[:, j]).reshape(count, k, d)
            solved = solve @ (weights[..., : (j + 1) * k] @ velocities[:, place:]).mT
            path[:, j + 1] = solved[:, :d] / (j + 1)
            weights[:, 0, j * k + 1 : (j + 1) * k] = solved[:, d:, 0]
        path, weights = path[:, :order, :, 0], weights.reshape(count, order, k)
        weights[..., 0] -= weights[..., 1:].sum(axis=2)
        walls = self.faces.walls
        terms = np.abs(z) @ (np.abs(walls) @ self.terms).T
        inside = path @ walls.T * (table.sides[motion] / (OVERSHOOT * terms + EPS**8))[:, None]
        # Each mode must go on pushing the way it does now. If all turn at once, as when the input
        # changes sign, the weights stay as they are and yet the face repels.
        pushes = (velocities @ W.mT).reshape(count, order, k, -1)[:, ::-1]
        pushes[:, :, 1:] += pushes[:, :, :1]
        way = pushes[:, :1] / (np.linalg.norm(pushes[:, :1], axis=3, keepdims=True) + TINY)
        pushing = (pushes * way).sum(axis=3) / OVERSHOOT
        pushing[table.codimension[motion] == 0, 0] = 1 / OVERSHOOT
        return Series(path, weights, np.concatenate([inside, weights / NEGLIGIBLE, pushing], 2))

    def _accurate(self, series: Series) -> FloatArray:
        """Return for how long the last two terms of each series stay within tolerance."""
        terms = np.abs(series.z[:, :1]) @ self.terms.T + TINY
        last = np.maximum(
            (np.abs(series.z[:, -2:]) / terms).max(axis=2) / STATE_TOLERANCE,
            np.abs(series.weights[:, -2:]).max(axis=2) / WEIGHT_TOLERANCE,
        )
        return (last ** (-1 / np.arange(ORDER - 2, ORDER))).min(axis=1)

    def _move(
        self, series: Series, motion: IntArray, span: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return z at the end, the three integrals, and the mean output at both ends.

        The integrals are those of the chattering system: each mode adds its own, by its weight.
        """
        powers = PLACES[:, None] ** np.arange(ORDER) * span[:, None, None] ** np.arange(ORDER)
        z, weights = powers @ series.z, (powers @ series.weights).mT
        y = z[:, None] @ self.faces.outputs[self.faces.table.members[motion]].mT
        mean, n = (weights[..., None] * y).sum(axis=1), self.faces.nstates
        u = z[..., n : (n + z.shape[2]) // 2]
        shared = min(u.shape[2], y.shape[3])
        rates = [
            np.einsum("nkt,nktp,nktp->nt", weights, y, y),
            np.einsum("ntp,ntp->nt", u[..., :shared], mean[..., :shared]),
            np.einsum("ntp,ntp->nt", u, u),
        ]
        energy = np.array(rates)[..., :-2] @ _WEIGHTS * (span * self.step / 2)
        return z[:, -1], energy.T, mean[:, -2:]


def _spirals_out(spiral: FloatArray, z: FloatArray) -> BoolArray:
    """Return whether trajectories circle an intersection, and are farther out after each turn."""
    speeds = spiral @ z.T
    signs = np.sign(speeds) * (np.abs(speeds) > NEGLIGIBLE * np.abs(spiral) @ np.abs(z.T))
    sense = np.trunc(signs.mean(axis=(0, 1)))
    return sense * np.log(np.abs(speeds[0] / speeds[1])).sum(axis=0) > NEGLIGIBLE


def _apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return (matrices @ vectors[..., None])[..., 0]
