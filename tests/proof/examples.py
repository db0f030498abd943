"""One certified result for each kind of proof, made on demand."""

from functools import cache

import control as ct
import numpy as np

import control_sg as sg

s = ct.tf("s")
LAG, THIRD_ORDER = 1 / (s + 1), 1 / (s + 1) ** 3
COARSE = {"tol": 0.1}


def random_plant(states, channels, seed=0, shift=-0.5):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A += (shift - np.linalg.eigvals(A).real.max()) * np.eye(states)
    B, C = rng.normal(size=(states, channels)), rng.normal(size=(channels, states))
    return ct.ss(A, B, C, 0)


def graph(system, **options):
    return sg.sg_overapprox(system, **COARSE | options)


def chain(states):
    """Return equal lags in series, whose modal form is one large block."""
    A = np.eye(states, k=-1) - np.eye(states)
    return ct.ss(A, np.eye(states, 1), np.eye(1, states, states - 1), 0)


POLYTOPE = sg.PolytopicSystem([ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)])
CONES = sg.PiecewiseLinearSystem([ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)], [[1, 0], [-1, 0]])
BLOCK = ct.ss(-1, [[1, 1]], [[1], [1]], 0)
EXAMPLES = {
    "sector": lambda: graph(sg.Sector(0, np.inf)),
    "transfer function": lambda: graph(THIRD_ORDER),
    "unstable": lambda: graph(1 / (s - 1)),
    "improper": lambda: graph(1 + s),
    "band": lambda: graph(THIRD_ORDER, omega_limits=(1, 2)),
    "discrete": lambda: graph(ct.c2d(THIRD_ORDER, 0.1)),
    "modal": lambda: graph(random_plant(26, 2)),
    "modal, unstable": lambda: graph(random_plant(26, 2, shift=0.05)),
    "modal, one block": lambda: graph(chain(30)),
    "riccati": lambda: graph(random_plant(6, 6)),
    "delay": lambda: graph(sg.DelaySystem(LAG, 0.5)),
    "internal delay": lambda: graph(sg.DelaySystem(LAG, 0.5).feedback(0.5)),
    "linear by LMI": lambda: graph(THIRD_ORDER, method="lmi"),
    "reset": lambda: graph(LAG * sg.fore(), cones=4),
    "crossing": lambda: graph(sg.fore(gamma=0.3), storage="quadratic"),
    "higs": lambda: graph(sg.higs(), storage="quadratic"),
    "polytope": lambda: graph(POLYTOPE, storage="quadratic"),
    "piecewise, incremental": lambda: graph(CONES, incremental=True, storage="quadratic"),
    "dynamic storage": lambda: graph(sg.feedback(LAG, sg.saturation()), method="lmi"),
    "multipliers": lambda: graph(sg.DelaySystem(LAG, 0.2) * sg.fore()),
    "two elements": lambda: graph(sg.fore() * LAG * sg.Sector(0, 1), storage="quadratic"),
    "image": lambda: (2 * graph(LAG) - 1).inverse(),
    "hardened": lambda: graph(THIRD_ORDER).hardened(),
    "sum": lambda: graph(LAG).plus(sg.Sector(0, 1), **COARSE),
    "product": lambda: graph(LAG).times(sg.Sector(0, 1), **COARSE),
    "feedback": lambda: graph(LAG).feedback(sg.Sector(0, 1), **COARSE),
    "intersection": lambda: graph(LAG) & graph(LAG, method="lmi"),
    "lft": lambda: sg.sg_lft(BLOCK, graph(0.5 * LAG), **COARSE),
    "margin": lambda: sg.sg_feedback_margin(THIRD_ORDER, sg.Sector(0, 3), **COARSE),
    "margin, two integrators": lambda: sg.sg_feedback_margin(1 / s, 1 + 1 / s, **COARSE),
    "loop by graphs": lambda: sg.sg_certify(THIRD_ORDER, sg.Sector(0, 3), **COARSE),
    "loop by the product": lambda: sg.sg_certify(3 + 1 / s + s, sg.DelaySystem(THIRD_ORDER, 0.1)),
    "loop by multipliers": lambda: sg.sg_certify(THIRD_ORDER, 7 * sg.saturation()),
    "loop by storage": lambda: sg.sg_certify(POLYTOPE, 1 + 0.1 / s),
    "loop cut at its element": lambda: sg.sg_certify(sg.DelaySystem(LAG, 0.3) * POLYTOPE, **COARSE),
    "loop from reset to reset": lambda: sg.sg_certify(sg.clegg(), (s + 1) / (s * (s + 2))),
    "loop of derived graphs": lambda: sg.sg_certify(2 * graph(LAG), graph(sg.Sector(0, 1))),
    "incremental loop": lambda: sg.sg_certify(THIRD_ORDER, sg.saturation(), incremental=True),
    "loop with an integrator": lambda: sg.sg_certify(2 * LAG**2 / s, 0.9 * sg.saturation()),
    "loop with an undamped mode": lambda: sg.sg_certify(s / (s**2 + 1), sg.saturation()),
    "near rest": lambda: sg.sg_certify(3 * sg.saturation(), sg.DelaySystem(1 / (s - 1), 0.1)).local,
    "small inputs": lambda: graph(sg.feedback(3 * LAG, sg.saturation()), max_norm=2, method="lmi"),
}


@cache
def example(name):
    return EXAMPLES[name]()
