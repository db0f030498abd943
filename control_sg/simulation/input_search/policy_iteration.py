"""Staircase inputs that go farthest in given directions, by policy iteration.

A direction (a, b) asks for the greatest ratio ``r = (a |y|^2 + b <u, y>) / |u|^2``. Given an input
v with ratio r, the next one maximises

    a |y|^2 + b <u, y> - r |u|^2 - shift |u - v|^2.

Under v's actions that is a linear-quadratic problem, and a step of inverse iteration towards an
eigenvector. A Riccati recursion gives its value at every step. A forward pass then picks the action
and the input that are best by that value, as in differential dynamic programming.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.simulation.input_search.graph_points import point_of
from control_sg.simulation.taylor_step import TaylorStepper
from control_sg.systems.automaton import CANCELLED, Automaton
from control_sg.systems.resets.automaton import FLOWING, ResetAutomaton

# --- A hybrid system under a staircase input, as a switched linear system in discrete time
#
# In each step the input picks a value and an *action*: a mode that flows for the step, and perhaps
# a reset at its end. An input that enters the reset law can force that reset at any time, by a
# swing of next to no energy. The model only guides a search; it sees no event inside a step.

MANY = 6  # this many partial resets in a row stand for a full one
SOON = 1e-4  # a reset may leave a guard at zero, so it is tested this share of a step later
TAIL_DOUBLINGS = 12  # the free response is summed over 2 to this power of the longest step


class Action(NamedTuple):
    """What happens in one step.

    Attributes
    ----------
    mode, resets : int
        The mode that flows, and how many resets follow.
    start, end : (G, d, d) arrays
        Quadratic forms in ``(x, 1, u)`` that must not be negative before and after the flow.
    side, next_side : int
        The sign of the trigger in this step and in the next; 0 for either. Under the sector law
        they let a hold follow only a reset.
    """

    mode: int
    resets: int
    start: FloatArray
    end: FloatArray
    side: int = 0
    next_side: int = 0


class StepTables(NamedTuple):
    """For each action over one length of step, in terms of ``(x, 1, u)``.

    Attributes
    ----------
    next : (A, n + 1, d) array
        The next ``(x, 1)``.
    gram : (3, A, d, d) array
        The integrals of ``|y|^2``, ``<u, y>`` and ``|u|^2``.
    guards : (A, G, d, d) array
        The forms that must not be negative.
    faults : (A, G) array
        How bad it is if one is: worse at the start of the step than at its end.
    """

    next: FloatArray
    gram: FloatArray
    guards: FloatArray
    faults: FloatArray


@dataclass(frozen=True)
class SwitchedModel:
    """The actions of an automaton on a grid.

    Attributes
    ----------
    steps : (K,) array
        The length of each step.
    tables : dict
        The `StepTables` for each length.
    follows : (A, A) array
        Whether the column's action may follow the row's.
    tail : (n + 1, n + 1) array
        Roughly the output's energy after the last step, as a form in ``(x, 1)``.
    """

    automaton: Automaton
    actions: list[Action]
    steps: FloatArray
    tables: dict[float, StepTables]
    follows: BoolArray
    tail: FloatArray

    @classmethod
    def of(cls, automaton: Automaton, steps: FloatArray, hard: bool) -> "SwitchedModel":
        """Return the model of a reset system, or of modes on polyhedral cones."""
        actions, n = actions_of(automaton), automaton.nstates
        tables = {step: _tables(automaton, actions, step) for step in np.unique(steps)}
        sides = np.array([(action.side, action.next_side) for action in actions])
        longest = tables[steps.max()]
        Phi, energy = longest.next[0, :n, :n], longest.gram[0, 0, :n, :n]
        stable = np.abs(np.linalg.eigvals(Phi)).max(initial=0) < 1 and not hard
        for _ in range(TAIL_DOUBLINGS * stable):
            Phi, energy = Phi @ Phi, energy + Phi.T @ energy @ Phi
        follows = np.outer(sides[:, 1], sides[:, 0]) >= 0
        return cls(automaton, actions, steps, tables, follows, np.pad(stable * energy, (0, 1)))

    def after_resets(self, x: FloatArray, chosen: IntArray) -> FloatArray:
        """Return each row of x after the resets of its action."""
        assert isinstance(self.automaton, ResetAutomaton)
        maps = np.array([np.linalg.matrix_power(self.automaton.R, a.resets) for a in self.actions])
        return np.einsum("nij,nj->ni", maps[chosen], x)

    def swings(
        self, x: FloatArray, u: FloatArray, chosen: IntArray, past: FloatArray
    ) -> FloatArray:
        """Return the values (N, m, S) through which u swings to force its action's resets.

        A swing passes the guard by at least the distance `past`.
        """
        automaton, n = self.automaton, x.shape[1]
        resets, side = np.array([(a.resets, a.side) for a in self.actions]).T
        counts = resets[chosen]
        if not (counts.any() and input_switches(automaton)):
            return np.zeros((*u.shape, 0))
        assert isinstance(automaton, ResetAutomaton)
        (form,) = _forms(automaton, automaton.modes[FLOWING].guards[:1])
        if automaton.trigger is None:
            now = np.hstack([x, np.ones((len(x), 1)), u])
            slope = now @ form[:, n + 1 :]
            a, b = ((slope @ form[n + 1 :, n + 1 :]) * slope).sum(1), (slope**2).sum(1)
            c = ((now @ form) * now).sum(1).clip(0)
            # Go well past the nearest zero of a t^2 + 2 b t + c, but not past its minimum.
            t = 2 * nearest_root(a, b, c) - past / np.sqrt(b)
            t = np.fmax(t, np.where(a > 0, -b / a, -np.inf))
            return (u + np.where((counts > 0) & np.isfinite(t), t, 0)[:, None] * slope)[..., None]
        of_x, of_u = 2 * form[n, :n], 2 * form[n, n + 1 :]
        level = 2 * (np.abs(x) + np.abs(x @ automaton.R.T)) @ np.abs(of_x) + np.abs(u @ of_u)
        level += past * np.linalg.norm(of_u)
        turns = np.minimum(np.arange(1, counts.max() + 1), counts[:, None])
        targets = (side[chosen] * level)[:, None] * (-1.0) ** turns
        change = (targets - (u @ of_u)[:, None]) * (turns > 0)
        return u[..., None] + of_u[:, None] * change[:, None] / (of_u @ of_u)


def nearest_root(a: FloatArray, b: FloatArray, c: FloatArray) -> FloatArray:
    """Return the root of ``a t^2 + 2 b t + c`` that is nearest to zero, or NaN."""
    return -c / (b + np.copysign(np.sqrt(b * b - a * c), b))


def input_switches(automaton: Automaton) -> bool:
    """Return whether the input enters a guard."""
    return any(mode.guards[..., automaton.size :].any() for mode in automaton.modes)


def actions_of(automaton: Automaton) -> list[Action]:
    """Return what may happen in a step."""
    n = automaton.nstates
    if not isinstance(automaton, ResetAutomaton):
        walls = [_forms(automaton, mode.guards) for mode in automaton.modes]
        # The input can keep the state from crossing a wall that it enters.
        ends = [G[G[:, n, n + 1 :].any(axis=1) & (not automaton.discrete)] for G in walls]
        return [Action(i, 0, G, end) for i, (G, end) in enumerate(zip(walls, ends, strict=True))]
    G, R = _forms(automaton, automaton.modes[FLOWING].guards[:1]), automaton.R
    forced, partial = input_switches(automaton), not np.allclose(R @ R, R)
    if automaton.trigger is None:
        # Resets go on for as long as they leave the state in the jump set.
        count = MANY if np.linalg.eigvals(R).real.min() >= 0 else 1
        if not forced:
            return [Action(FLOWING, 0, G[:0], G), Action(FLOWING, count, G[:0], -G)]
        actions = [Action(FLOWING, 0, G, G, 0, -1), Action(FLOWING, count, G, G)]
        if count > 1 and automaton.powers.fixed is not None and not automaton.dwell:
            actions.append(Action(automaton._hold(False, 0.0), 0, G[:0], -G, 1))
        return actions
    # An input that enters the trigger can also step across its zero, which causes no reset.
    counts = (0, 1, 2, MANY) if forced and partial else (0, 1)
    return [
        Action(FLOWING, count, s * G, s * (G if stays else -G), s, s * (stays and not forced))
        for s in (1, -1)
        for count in counts
        for stays in [forced or not count]
    ]


def _embedding(automaton: Automaton) -> FloatArray:
    """Return the map from ``(x, 1, u)`` to the simulator's z, less any timer and constant."""
    n, m, size = automaton.nstates, automaton.ninputs, automaton.size
    E = np.zeros((size + 2 * m, n + 1 + m))
    E[:n, :n], E[size : size + m, n + 1 :] = np.eye(n), np.eye(m)
    return E


def _forms(automaton: Automaton, guards: FloatArray) -> FloatArray:
    """Return linear or quadratic guards as quadratic forms in ``(x, 1, u)``."""
    E = _embedding(automaton)
    if guards.ndim == 3:
        return E.T @ guards @ E
    half = (guards @ E)[..., None] * np.eye(E.shape[1])[automaton.nstates] / 2
    return half + half.mT


def _tables(automaton: Automaton, actions: list[Action], step: float) -> StepTables:
    n, m, size, E = automaton.nstates, automaton.ninputs, automaton.size, _embedding(automaton)
    modes = {action.mode for action in actions}
    steppers = {i: TaylorStepper(automaton, automaton.modes[i], step, 1) for i in modes}
    held = np.vstack([E[:size], np.repeat(E[size : size + m], 2, axis=0)])
    most, d = max(len(action.start) + len(action.end) for action in actions), n + 1 + m
    maps, gram = np.tile(np.eye(d), (len(actions), 1, 1)), np.empty((3, len(actions), d, d))
    guards, free = np.zeros((len(actions), most, d, d)), np.eye(d)
    for i, (action, Phi) in enumerate(zip(actions, maps, strict=True)):
        stepper = steppers[action.mode]
        Phi[:n] = stepper.prediction[1 : 2 * n : 2] @ held
        gram[:, i] = E.T @ stepper.step_gram @ E
        # A state is held for as long as the first action's free flow would end in the jump set.
        free = Phi.copy() if i == 0 or not automaton.resets else free
        soon = np.eye(d)
        soon[:n] += automaton.resets * SOON * step * automaton.modes[action.mode].flow[:n] @ E
        own = np.concatenate([soon.T @ action.start @ soon, free.T @ action.end @ free])
        guards[i, : len(own)] = own
        if isinstance(automaton, ResetAutomaton):
            Phi[:n] = np.linalg.matrix_power(automaton.R, action.resets) @ Phi[:n]
    faults = 1 + most * (np.arange(most) < [[len(action.start)] for action in actions])
    return StepTables(maps[:, : n + 1], (gram + gram.mT) / 2, guards, faults * 1.0)


# --- Staircase inputs that go farthest in given directions, by policy iteration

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
