"""The families of cases about elements as they are built: shaped, or digital."""

import itertools

import control as ct
import numpy as np

import control_sg as sg

from . import ask, laws
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring


def _shaped(source):
    """Draw a FORE whose law looks at ``(s + zero) / (s + pole)`` times its input."""
    w, zero, pole = (source.between(0.5, 3) for _ in range(3))
    law, gamma, c = source.pick("crossing", "sector"), source.pick(0, 0, -0.5), source.speed
    parts = np.diag([-w, -pole]), np.array([[w], [1]]), np.eye(1, 2), np.zeros((1, 1))
    trigger = np.array([0, zero - pole, 1])
    M = np.outer(np.eye(3)[0], trigger)
    when = {"trigger": trigger} if law == "crossing" else {"M": M + M.T}
    options = {"gamma": gamma, "law": law, "shaping": ct.tf([1, zero * c], [1, pole * c])}
    model = wiring.switched([parts], laws.Reset(np.diag([gamma, 1.0]), **when))
    return lin.Drawn(model, lambda: sg.fore(w * c, **options), f"shaped fore({gamma}, {law})")


def _digital(source):
    """Draw a digital FORE or HIGS, with its model from the difference equation."""
    rate, gain, Ts = source.between(0.05, 1), source.between(0.5, 2), float(source.dt)
    kind, gamma = source.pick("higs", "sector", "crossing"), source.pick(0, 0, -0.5)
    x, *last, u = np.eye(2 + (kind == "crossing"))
    free, decay = x + rate * u, np.exp(-rate)
    walls = {"higs": [free, gain * u - free, u], "sector": [x, u], "crossing": [*last, u]}[kind]
    flows = []
    for pattern in itertools.product((1, -1), repeat=len(walls)):
        signs = pattern[::-1]
        if kind == "higs":
            y = 0 * x if signs[0] != signs[2] else free if signs[1] == signs[2] else gain * u
            rows = [y, y]
        else:
            kept = x if signs[0] == signs[1] else gamma * x
            rows = [decay * kept + (1 - decay) * u, *[u] * len(last), gain * kept]
        M = np.array(rows)
        flows.append((M[:-1, :-1], M[:-1, -1:], M[-1:, :-1], M[-1:, -1:]))

    def make():
        if kind == "higs":
            return sg.higs(rate / Ts, gain).sample(Ts)
        return sg.fore(rate / Ts, gain, gamma=gamma, law=kind).sample(Ts)

    model = wiring.switched(flows, laws.Cones(np.array(walls)), discrete=True)
    return lin.Drawn(model, make, f"digital {kind}({rate:.3g}, {gain:.3g}, gamma={gamma})")


def element(trial):
    source = trial.source
    draw = _digital if source.discrete else _shaped
    if source.chance(0.5):
        system = non.nonlinear(source, draw, (0, 0, 1))
        ask.for_graph(trial, system, ask.quick(system))
    else:
        plant = lin.siso(source, lin.ANY, source.between(0.3, 3), strict=True, most=2)
        ask.for_verdict(trial, draw(source), plant, -1)
