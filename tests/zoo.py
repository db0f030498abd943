"""One system of every class and law, and seeded random ones."""

import control as ct
import numpy as np

import control_sg as sg
from tests import paper

s, z = ct.tf("s"), ct.tf("z")
G = 1 / (s**2 + s + 1)
SAMPLED = (2 * z + 0.92) / (z**2 - 0.5 * z)


def pair(A1, A2, dt):
    return [ct.ss(A1, [[1], [0]], [[1, 1]], 0.1, dt), ct.ss(A2, [[1], [0.5]], [[0, 2]], 0, dt)]


CONTINUOUS = pair([[-1, 1], [-1, -2]], [[-2, 0], [1, -1]], 0)
DISCRETE = pair([[0.5, 0.2], [-0.1, 0.3]], [[-0.3, 0], [0.4, 0.6]], 0.1)
TWO_CHANNELS = ct.ss([[-2, 1], [-1, -3]], [[1, 1, 0], [0, 0, -1]], [[1, 1], [1, 0], [0.5, 1]], 0)

ZOO = {
    "paper's reset": paper.reset,
    "paper's piecewise": paper.piecewise,
    "clegg": sg.clegg,
    "clegg, crossing": lambda: sg.clegg(law="crossing"),
    "fore": lambda: sg.fore(3, 2),
    "fore, partial": lambda: sg.fore(3, gamma=0.4),
    "fore, negative": lambda: sg.fore(3, gamma=-0.5, law="sector"),
    "fore, dwell": lambda: sg.fore(dwell=0.5),
    "sore": sg.sore,
    "sore, crossing": lambda: sg.sore(law="crossing"),
    "cglp": lambda: sg.cglp(1, 8),
    "cglp, partial": lambda: sg.cglp(1, 8, gamma=0.3),
    "reset loop": lambda: (G * sg.fore(2, 0.5)).feedback(),
    "crossing loop": lambda: (1 / (s + 1) * sg.fore(2, 0.5, law="crossing", dwell=0.1)).feedback(),
    "higs": lambda: sg.higs(2, 3),
    "higs, then a filter": lambda: G * sg.higs(),
    "a filter, then higs": lambda: sg.higs() * G,
    "higs in unit feedback": lambda: sg.higs().feedback(),
    "higs loop": lambda: (1 / (s + 1) * sg.higs()).feedback(),
    "sector": lambda: sg.Sector(-1, 2, size=2),
    "saturation": sg.saturation,
    "dead zone plus a lag": lambda: sg.deadzone() + 1 / (s + 1),
    "relu in series": lambda: G * sg.relu() * (1 / (s + 2)),
    "saturated loop": lambda: sg.feedback(G, 5 * sg.saturation()),
    "lopsided saturated loop": lambda: sg.feedback(G, 2 * sg.saturation((-0.2, 1))),
    "lure, two channels": lambda: sg.LureSystem(TWO_CHANNELS, [sg.Sector(-1, 1), sg.saturation()]),
    "lure, discrete": lambda: sg.feedback(1 / (z - 0.5), 0.8 * sg.deadzone()),
    "reset, then saturation": lambda: sg.saturation() * sg.fore(3, 2),
    "two higs": lambda: sg.higs(2) * (1 / (s + 1)) * sg.higs(),
    "polytopic": lambda: sg.PolytopicSystem(CONTINUOUS),
    "polytopic, discrete": lambda: sg.PolytopicSystem(DISCRETE),
    "piecewise, discrete": lambda: sg.PiecewiseLinearSystem(DISCRETE, [[1, 0, 1], [-1, 0, -1]]),
}
KINDS = ("sector law", "crossing law", "piecewise", "lure", "polytopic", "higs")


def random_linear(rng, n, inputs, outputs, dt=0):
    """Return a system for which |x|^2 is a Lyapunov function."""
    A = rng.normal(size=(n, n))
    if dt:
        A *= 0.8 / np.linalg.norm(A, 2)
    else:
        A -= (np.linalg.eigvalsh(A + A.T).max() / 2 + 0.5) * np.eye(n)
    D = rng.normal(size=(outputs, inputs)) * rng.integers(2)
    return ct.ss(A, rng.normal(size=(n, inputs)), rng.normal(size=(outputs, n)), D, dt)


def random_system(kind, seed):
    rng = np.random.default_rng(seed)
    n, m, dt = rng.integers(2, 4), rng.integers(1, 3), 0.1 * rng.integers(2)
    row = rng.normal(size=n + m)
    if kind.endswith("law"):
        base, R = random_linear(rng, n, m, m), np.diag(np.arange(n) > 0)
        if kind == "crossing law":
            # A trigger that the reset itself moves is often Zeno.
            return sg.ResetSystem(base, R, trigger=row * (np.arange(n + m) > 0))
        M = np.outer(np.eye(n + m)[0], np.append(base.A[0], base.B[0]))
        M[0, 0] += 1 - base.A[0, 0]
        return sg.ResetSystem(base, R, M + M.T)
    if kind == "higs":
        before, after, beside = (random_linear(rng, n - 1, 1, 1) for _ in range(3))
        return after * sg.higs(*rng.uniform(0.3, 3, 2)).feedback(rng.integers(2)) * before + beside
    if kind == "lure":
        plant = random_linear(rng, n, m + 2, m + 2, dt)
        plant.D[m:, m:] *= 0.1
        plant.B[:, m:] *= 0.15 / np.linalg.norm(plant.B[:, m:]) / np.linalg.norm(plant.C[m:])
        return sg.LureSystem(plant, [sg.saturation(), [sg.relu(), sg.Sector(-1, 1)][seed % 2]])
    first, second = (random_linear(rng, n, m, m, dt) for _ in range(2))
    if kind == "polytopic":
        return sg.PolytopicSystem([first, second])
    if not dt:
        # A flow that is continuous across the surface does not slide.
        change = 0.2 * np.outer(rng.normal(size=n), row)
        second = ct.ss(first.A + change[:, :n], first.B + change[:, n:], second.C, second.D)
    return sg.PiecewiseLinearSystem([first, second], [row, -row])
