"""Writes the pickles in this folder. Run it with release e81786c, and never with a later one."""

import pickle
from pathlib import Path

import control as ct
import numpy as np

import control_sg as sg

s = ct.tf("s")
plant = ct.tf(1, [1, 5, 2, 1], name="plant")
lags = [ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)]
systems = {
    "reset": sg.fore(gain=0.6, name="element"),
    "piecewise": sg.PiecewiseLinearSystem(lags, [[[1, 0]], [[-1, 0]]]),
    "polytope": sg.PolytopicSystem(lags),
    "higs": sg.higs() * (1 / (s + 1)),
    "lure": sg.feedback(1 / (s + 1), sg.saturation()),
    "sector": sg.Sector(0, 1),
    "delay": sg.DelaySystem(plant, 0.1),
}
graphs = {name: sg.sg_overapprox(system, tol=0.05) for name, system in systems.items()}
graphs |= {
    "transfer": sg.sg_overapprox(plant, tol=0.05),
    "state space": sg.sg_overapprox(ct.ss(plant), tol=0.05),
    "negated": -graphs["polytope"],
    "sum": graphs["polytope"].plus(graphs["sector"], tol=0.05),
}
# Resets hold the first state at zero, which leaves a gain of 2. The release finds 0.54.
base = ct.ss([[-1, 2], [-2, -0.5]], [[0], [1]], [[0, 1]], 0)
held = sg.ResetSystem(base, np.diag([0, 1]), -np.fliplr(np.diag([1, 0, 1])))
graphs["wrong"] = sg.sg_overapprox(held, tol=0.05)
margins = {
    "reset": sg.sg_feedback_margin(systems["reset"], plant, tol=0.05),
    "linear": sg.sg_feedback_margin(plant, tol=0.05),
}
loops = {name: sg.sg_feedback_margin(graph, 0.1) for name, graph in graphs.items()}
assert sg.sg_feedback_margin(graphs["wrong"], 0.8, sign=1).certified

stored = {
    "systems": {name: (system, graphs[name].gain) for name, system in systems.items()},
    "graphs": {name: (g, g.gain, g.area, loops[name].margin) for name, g in graphs.items()},
    "margins": {name: (m, m.margin, m.gain_margin, str(m)) for name, m in margins.items()},
}
data = ct.frd(1 / (s + 1), np.geomspace(0.01, 100, 40))
# A mere import, as by a test collector, must not replace what the release wrote.
if __name__ == "__main__":
    for kind, items in (stored | {"measured": sg.sg_overapprox(data, tol=0.05)}).items():
        Path(__file__).with_name(f"{kind}.pickle").write_bytes(pickle.dumps(items, protocol=4))
