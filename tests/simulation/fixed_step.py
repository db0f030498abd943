"""A plain simulator with fixed steps, and random systems that slide or stick.

It shares no code with the product. It looks at the law once a step, as a digital implementation
would, so it chatters where the product slides. Systems are padded to one size and run together.
"""

import control as ct
import numpy as np
from scipy.linalg import expm

import control_sg as sg

STATES, CHANNELS, MODES = 4, 2, 4


def _stable(rng, n):
    A = rng.normal(size=(n, n))
    return A - (np.linalg.eigvals(A).real.max() + rng.uniform(0.3, 1)) * np.eye(n)


def _linear(rng, n, m):
    B, C, D = rng.normal(size=(n, m)), rng.normal(size=(m, n)), rng.normal(size=(m, m))
    return ct.ss(_stable(rng, n), B, C, D * rng.integers(2))


def random_piecewise(seed):
    """Return a system of 1 to 4 states and 2 to 4 modes, which differ in every matrix."""
    rng = np.random.default_rng(seed)
    n, m, count = 1 + seed % 4, 1 + seed // 4 % 2, 2 + seed % 3
    plane = rng.normal(size=(2, n + m))
    plane[:, n:] *= rng.integers(2) or n == 1
    if count == 2:
        cones = [plane[0], -plane[0]]
    else:
        angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.4, count)) / count
        walls = np.column_stack([-np.sin(angles), np.cos(angles)]) @ plane
        cones = [[walls[i - 1], -walls[i]] for i in range(count)]
    return sg.PiecewiseLinearSystem([_linear(rng, n, m) for _ in range(count)], cones)


def random_reset(seed, law="sector"):
    """Return a full or partial reset of some of 1 to 4 states, under a random law."""
    rng = np.random.default_rng(seed)
    n, m = 1 + seed % 4, 1 + seed // 4 % 2
    gamma = rng.uniform(-0.8, 0.8) * (seed % 3 == 0)
    R = np.diag(np.where(np.arange(n) < rng.integers(1, max(n, 2)), gamma, 1.0))
    M = rng.normal(size=(n + m, n + m))
    if seed % 5 < 2:
        M[1:] = 0
    T = np.eye(n + m)
    if seed % 7 < 3:
        T[:n, :n] = np.linalg.qr(rng.normal(size=(n, n)))[0]
    base, R = _linear(rng, n, m), T[:n, :n].T @ R @ T[:n, :n]
    if law == "crossing":
        return sg.ResetSystem(base, R, trigger=M[0] @ T)
    return sg.ResetSystem(base, R, T.T @ (M + M.T) @ T)


def random_case(system, seed, points=41, end=4.0):
    """Return times, a rough input and an initial state."""
    rng = np.random.default_rng([seed, 1])
    t = np.linspace(0, end, points)
    knots = rng.normal(size=(system.ninputs, 6))
    u = np.array([np.interp(t, np.linspace(0, end, 6), row) for row in knots])
    return t, u, rng.normal(size=system.nstates)


def _padded(matrix, system):
    """Return the matrix with its columns for (x, u) moved to their padded places."""
    n, m = system.nstates, system.ninputs
    wide = np.zeros((len(matrix), STATES + CHANNELS))
    wide[:, :n], wide[:, STATES : STATES + m] = matrix[:, :n], matrix[:, n:]
    return wide


def simulate(systems, t, inputs, starts, parts):
    """Return the states at t, and the integrals of ``|y|^2`` and ``<u, y>``, of systems of a kind.

    Each interval of t is cut into so many steps.
    """
    count, size, h = len(systems), STATES + CHANNELS, (t[1] - t[0]) / parts
    maps, outputs = np.zeros((count, MODES, STATES, size)), np.zeros((count, MODES, CHANNELS, size))
    walls, unused = np.zeros((count, MODES, 2, size)), np.zeros((count, MODES))
    R, M = np.zeros((count, STATES, STATES)), np.zeros((count, size, size))
    xi, u = np.zeros((count, size, 1)), np.zeros((count, CHANNELS, len(t)))
    resets = isinstance(systems[0], sg.ResetSystem)
    crossing = resets and systems[0].M is None
    for i, system in enumerate(systems):
        n, m, modes = system.nstates, system.ninputs, [system.base] if resets else system.modes
        xi[i, :n, 0], u[i, :m], unused[i, len(modes) :] = starts[i], inputs[i], np.inf
        for j, mode in enumerate(modes):
            F = np.pad(_padded(np.hstack([mode.A, mode.B]), system), ((0, size - n), (0, 0)))
            maps[i, j] = expm(h * F)[:STATES]
            outputs[i, j, :m] = _padded(np.hstack([mode.C, mode.D]), system)
            if not resets:
                walls[i, j] = _padded(system.cones[j], system)
        if resets:
            R[i, :n, :n] = system.R
            if crossing:
                M[i, :1] = _padded(system.trigger[None], system)
            else:
                M[i] = _padded(_padded(system.M, system).T, system)
    x, each, mode = xi[:, :STATES], np.arange(count), np.zeros(count, int)
    states, energy, side = [x.copy()], np.zeros((2, count)), np.zeros((count, 1, 1))
    for k in range(len(t) - 1):
        for share in (np.arange(parts) + 0.5) / parts:
            xi[:, STATES:, 0] = now = u[..., k] + share * (u[..., k + 1] - u[..., k])
            if crossing:
                # A step after a reset, the trigger's side is read anew.
                before, side = side, np.sign(M[:, :1] @ xi)
                x[:] = np.where(before * side < 0, R @ x, x)
                side[before * side < 0] = 0
            elif resets:
                x[:] = np.where(xi.mT @ M @ xi < 0, R @ x, x)
            else:
                mode = ((walls @ xi[:, None]).min(axis=(2, 3)) - unused).argmax(axis=1)
            y = (outputs[each, mode] @ xi)[..., 0]
            energy += h * (y * y).sum(axis=1), h * (now * y).sum(axis=1)
            x[:] = maps[each, mode] @ xi
        states.append(x.copy())
    states = np.concatenate(states, axis=2)
    return [states[i, : system.nstates] for i, system in enumerate(systems)], energy
