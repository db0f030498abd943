"""Staircase inputs that go farthest in given directions, by policy iteration.

A direction (a, b) asks for the greatest ratio ``r = (a |y|^2 + b <u, y>) / |u|^2``. Given an input
v with ratio r, the next one maximises

    a |y|^2 + b <u, y> - r |u|^2 - shift |u - v|^2.

Under v's actions that is a linear-quadratic problem, and a step of inverse iteration towards an
eigenvector. A Riccati recursion gives its value at every step. A forward pass then picks the action
and the input that are best by that value, as in differential dynamic programming.
"""

from dataclasses import dataclass

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.simulation.input_search.graph_points import point_of
from control_sg.simulation.input_search.switched_model import SwitchedModel, nearest_root
from control_sg.systems.automaton import CANCELLED

CLEARANCE = 0.01  # an input that is moved onto a guard is moved this share further
PENALTY = 1e3  # the weight that keeps it on that guard in the Riccati recursion
# The factors on the shift after a step that raises the ratio, and after one that does not.
SHRINK, GROW = 0.4, 4.0


@dataclass
class Plans:
    """Inputs of a `SwitchedModel`, each with the direction in which it is improved.

    Attributes
    ----------
    inputs, actions : (N, K, m) and (N, K) arrays
    active : (N, K, d) array
        The normal of the guard that holds the input back in each step, or zero.
    moments : (N, 2) array
        ``(|z|^2, Re z)`` of the model's point z; NaN until the input has been run.
    directions, ratios, shifts : (N, 2), (N,) and (N,) arrays
    """

    inputs: FloatArray
    actions: IntArray
    active: FloatArray
    moments: FloatArray
    directions: FloatArray
    ratios: FloatArray
    shifts: FloatArray

    def __getitem__(self, which: IntArray) -> "Plans":
        return Plans(*(array[which] for array in vars(self).values()))

    def __add__(self, other: "Plans") -> "Plans":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Plans(*map(np.concatenate, pairs))

    @property
    def points(self) -> ComplexArray:
        """The model's points."""
        return point_of(np.vstack([self.moments.T, np.ones(len(self.moments))]))


class Policy:
    """The feedback that improves on some plans."""

    def __init__(self, model: SwitchedModel, plans: Plans) -> None:
        self.model, self.each = model, np.arange(len(plans.inputs))
        self.actions, self.tested = plans.actions, np.isfinite(plans.moments[:, :1, None]) / 2
        self.n = n = model.automaton.nstates
        weights = np.column_stack([plans.directions, -plans.ratios - plans.shifts])
        self.supply = {h: np.tensordot(weights, t.gram, 1) for h, t in model.tables.items()}
        # In discrete time the energy is a sum, and the step does not weigh it.
        energy = np.array([model.tables[h].gram[2, 0, -1, -1] for h in model.steps])
        self.pull = plans.shifts[:, None, None] * energy[:, None] * plans.inputs
        self.values = [plans.directions[:, :1, None] * model.tail]
        normal = np.linalg.norm(plans.active[..., n + 1 :], axis=2, keepdims=True)
        rows = np.where(normal > 0, plans.active / normal, 0) * np.sqrt(PENALTY * energy)[:, None]
        for k in range(len(model.steps) - 1, 0, -1):
            h, action = model.steps[k], plans.actions[:, k]
            F = model.tables[h].next[action]
            Q = self.supply[h][self.each, action] + F.mT @ self.values[-1] @ F
            Q -= rows[:, k, :, None] * rows[:, k, None]
            Q[:, n + 1 :, n] += self.pull[:, k]
            cross = Q[:, n + 1 :, : n + 1]
            P = Q[:, : n + 1, : n + 1] - cross.mT @ (_inverse(Q[:, n + 1 :, n + 1 :]) @ cross)
            self.values.append((P + P.mT) / 2)
        self.values.reverse()

    def act(
        self, k: int, state: FloatArray, last: IntArray | None
    ) -> tuple[FloatArray, IntArray, FloatArray]:
        """Return ``(x, 1, u)``, the action and the active normal for step k from each (x, 1)."""
        h, n, each = self.model.steps[k], self.n, self.each
        F, _, guards, faults = self.model.tables[h]
        count, walls, d, _ = guards.shape
        Q = self.supply[h] + F.mT @ (self.values[k][:, None] @ F)
        Q[..., n + 1 :, n] += self.pull[:, k, None]
        Q[..., n, n + 1 :] += self.pull[:, k, None]
        inverse = _inverse(Q[..., n + 1 :, n + 1 :])
        # The candidates are each action's best input, and the best one on each of its guards.
        tried = np.empty((len(each), count, walls + 1, d))
        tried[..., : n + 1] = state[:, None, None]
        slope = np.einsum("naij,nj->nai", Q[..., n + 1 :, : n + 1], state)
        tried[..., n + 1 :] = -np.einsum("naij,naj->nai", inverse, slope)[:, :, None]
        normals = np.zeros_like(tried)
        broken = np.zeros(tried.shape[:3])
        if walls:
            stacked = guards.reshape(count, -1, d).mT
            best = tried[:, :, 0]
            found = (best.swapaxes(0, 1) @ stacked).swapaxes(0, 1).reshape(-1, count, walls, d)
            normals[:, :, 1:], of_u = found, found[..., n + 1 :]
            move = of_u @ inverse
            a = np.einsum("nagi,agij,nagj->nag", move, guards[..., n + 1 :, n + 1 :], move)
            b, c = np.einsum("nagi,nagi->nag", move, of_u), np.einsum("nagi,nai->nag", found, best)
            t = nearest_root(a, b, c)
            move *= np.where((c < 0) & np.isfinite(t), t, 0)[..., None]
            u = tried[:, :, 1:, n + 1 :] + move
            # With u = 0 exactly, a state may cross zero and yet stay out of a sector's jump set.
            zero = (np.abs(u) < CANCELLED * np.abs(move)) & ~guards[:, :, n, n + 1 :].astype(bool)
            tried[:, :, 1:, n + 1 :] = np.where(zero, 0, u + CLEARANCE * move)
            flat = tried.swapaxes(0, 1).reshape(count, -1, d)
            levels = np.einsum("angi,ani->ang", (flat @ stacked).reshape(count, -1, walls, d), flat)
            broken += (
                ((levels < 0) @ faults[..., None]).reshape(count, -1, walls + 1).swapaxes(0, 1)
            )
        if last is not None:
            broken += (faults.sum() + 1) * ~self.model.follows[last, :, None]
        if k + 1 < len(self.values):
            # The value holds only if the plan's next action may follow.
            broken += self.tested * ~self.model.follows.T[self.actions[:, k + 1], :, None]
        value = np.einsum("naci,naci->nac", tried @ Q, tried)
        value[broken > broken.min(axis=(1, 2), keepdims=True)] = -np.inf
        action, wall = np.divmod(value.reshape(len(each), -1).argmax(axis=1), walls + 1)
        now = tried[each, action, wall]
        if not walls:
            return now, action, 0 * now
        # A guard's gradient, without the entry for the constant 1, is normal to its cone.
        normal = np.einsum("nij,nj->ni", guards[action, wall - 1], now) * (wall > 0)[:, None]
        normal[:, n] = 0
        return now, action, normal


def improve(model: SwitchedModel, plans: Plans) -> None:
    """Take one step, and keep it for the plans whose ratios it raises."""
    policy, n, (count, length, m) = Policy(model, plans), len(model.tail) - 1, plans.inputs.shape
    state, action = np.tile(np.eye(n + 1)[n], (count, 1)), None
    path, active = np.empty((2, count, length, n + 1 + m))
    actions, gram = np.empty_like(plans.actions), np.zeros((3, count))
    for k, h in enumerate(model.steps):
        path[:, k], action, active[:, k] = policy.act(k, state, action)
        actions[:, k] = action
        state = np.einsum("nij,nj->ni", model.tables[h].next[action], path[:, k])
    for h, tables in model.tables.items():
        part, chosen = path[:, model.steps == h], actions[:, model.steps == h]
        for i in range(len(model.actions)):
            own = part * (chosen == i)[..., None]
            gram += np.einsum("gij,nij->gn", tables.gram[:, i], own.mT @ own)
    gram[0] += ((state @ model.tail) * state).sum(axis=1)
    moments = (gram[:2] / gram[2]).T
    ratios = (moments * plans.directions).sum(axis=1)
    better = np.isfinite(ratios) & ((ratios > plans.ratios) | np.isnan(plans.moments[:, 0]))
    inputs = path[better, :, n + 1 :]
    plans.inputs[better] = inputs / np.abs(inputs).max(axis=(1, 2), keepdims=True)
    plans.actions[better], plans.active[better] = actions[better], active[better]
    plans.moments[better], plans.ratios[better] = moments[better], ratios[better]
    plans.shifts *= np.where(better, SHRINK, GROW)


def _inverse(H: FloatArray) -> FloatArray:
    """Return the inverse of each symmetric matrix; one that is singular gives no error."""
    if (m := H.shape[-1]) == 1:
        return 1 / H
    # Gauss-Jordan elimination, which needs no pivoting where H is definite.
    H = np.moveaxis(H, (-2, -1), (0, 1)).copy()
    for i in range(m):
        pivot = H[i, i].copy()
        row = H[i] / pivot
        H -= H[:, i, None] * row
        H[i] = H[:, i] = row
        H[i, i] = -1 / pivot
    return -np.moveaxis(H, (0, 1), (-2, -1))
