"""Writes the files in this folder. Run it with release 4f3bc44, and never with a later one.

From the top of the project: ``python -m tests.stored.version_2.make``.
"""

import json
import pickle
import zipfile
from pathlib import Path

import control as ct
import numpy as np

import control_sg as sg
from tests.stability import field_loops
from tests.stored.figures import figures
from tests.zoo import TWO_CHANNELS, ZOO

s, z = ct.tf("s"), ct.tf([1, 0], 1, 0.1)
COARSE = {"tol": 0.05}
omega = np.geomspace(0.01, 100, 120)
plant = ct.tf(1, [1, 3, 3, 1], name="plant")
matrix = ct.ss([[-1, 1], [0, -2]], np.eye(2), [[1, 0], [0.3, 1]], 0, name="matrix")
data = sg.MeasuredSystem(ct.frd(plant, omega), name="data")
mass = sg.MeasuredSystem(ct.frd(1 / s**2, omega), integrators=2, name="mass")
unstable = sg.MeasuredSystem(ct.frd(1 / (s - 1), omega), unstable_poles=1, name="unstable")
delayed = sg.DelaySystem(plant, 0.1, name="delayed")
pid = 20 * (1 + 1 / s) * (s + 2) / (s + 20)
named = [
    ct.summing_junction(["r", "-y"], "e"),
    sg.fore(inputs="e", outputs="v"),
    sg.saturation(inputs="v", outputs="u"),
    ct.tf(1, [1, 1], inputs="u", outputs="y"),
]

systems = {name: make() for name, make in ZOO.items()} | {
    "slope restricted": sg.slope_restricted(0, 1),
    "digital reset": sg.fore(3).sample(0.1),
    "digital higs": sg.higs().sample(0.1),
    "interconnected": sg.interconnect(named, inputs="r", outputs="y", name="loop"),
    "delay": delayed,
    "inner delay": sg.feedback(delayed, 1),
    "element and delay": delayed * sg.saturation(),
    "data": data,
    "data with integrators": mass,
    "unstable data": unstable,
    "smooth data": sg.MeasuredSystem(ct.frd(plant, omega[::3], smooth=True)),
    "discrete data": sg.MeasuredSystem(ct.frd(1 / (z - 0.5), np.geomspace(0.01, 10 * np.pi, 90))),
    "matrix data": sg.MeasuredSystem(ct.frd(matrix, omega)),
    "product with data": pid * mass,
    "sum with data": data + 1 / (s + 1),
    "element and data": data * sg.fore(2),
}

bounded = ["fore", "sore, crossing", "higs", "sector", "saturated loop", "polytopic, discrete"]
bounded += ["paper's piecewise", "delay", "inner delay", "element and delay", "element and data"]
bounded += ["data", "unstable data", "matrix data", "product with data"]
graphs = {name: sg.sg_overapprox(systems[name], **COARSE) for name in bounded}
lag, sector = sg.sg_overapprox([1 / (s + 1), sg.Sector(0, 1)], **COARSE)
graphs |= {
    "transfer": sg.sg_overapprox(plant, **COARSE),
    "matrix": sg.sg_overapprox(matrix, **COARSE),
    "by lmi": sg.sg_overapprox(matrix, method="lmi", **COARSE),
    "hard": sg.sg_overapprox(1 / (s * (s + 1)), **COARSE),
    "band": sg.sg_overapprox(plant, omega_limits=(0.1, 1), **COARSE),
    "incremental": sg.sg_overapprox(systems["saturated loop"], incremental=True, **COARSE),
    "hardened": lag.hardened(),
    "inverse": lag.inverse(),
    "shifted": 1 - 2 * lag,
    "sum": lag.plus(sector, **COARSE),
    "series": lag.times(sector, **COARSE),
    "loop": lag.feedback(sector, **COARSE),
    "intersection": lag & sg.sg_overapprox(1 / (s + 1), hard=True, **COARSE),
    "lft": sg.sg_lft(TWO_CHANNELS, sg.Sector(0, 1, size=2), **COARSE),
    "assumed": sg.sg_assume(sector.constraints, hard=True, name="assumed"),
    "exact": sg.sg_exact(plant, tol=0.05),
}

loops = {
    "graphs": (plant, 2 * sg.saturation()),
    "unity": (plant,),
    "product": (pid, 1 / s**2),
    "popov": (6 * plant, sg.saturation()),
    "h-beta": (pid * (1 + sg.fore(5)), sg.DelaySystem(1 / s**2, 0.01)),
    "polytope": (systems["polytopic"] * (1 / (s + 1)), sg.saturation()),
    "filters": (ct.tf([1, 0], [1, -1.8, 0.81], True), sg.saturation()),
    "return map": field_loops.clegg_on_stage(),
    "unstable pole": (9 * plant,),
    "unstable linearisation": (9 * plant, sg.saturation()),
    "switching law": (1 / (s**2 + 0.2 * s), sg.Sector(1, 9)),
    "growing motion": (
        sg.clegg(law="crossing"),
        (20 * s**2 + 0.2 * s + 1) / ((s + 2) * (s**2 + 0.2 * s + 1)),
    ),
    "undecided": (plant, sg.Sector(0, 4.05)),
    "data": (7, data),
    "product with data": (pid, mass),
    "element and data": (6 * sg.saturation(), data),
    "reset and data": (pid * (1 + sg.fore(5)), mass),
    "undecided data": (9, data),
}
verdicts = {name: sg.sg_certify(*sides, **COARSE) for name, sides in loops.items()}
verdicts["storage"] = sg.sg_certify(6 * plant, sg.saturation(), method="lmi", **COARSE)
units = np.diag([1, 100])
skewed = ct.ss(matrix.A, matrix.B @ np.linalg.inv(units), units @ matrix.C, 0)
verdicts["weights"] = sg.sg_certify(skewed, sg.saturation(), **COARSE)

margin = sg.sg_feedback_margin(sg.fore(), plant, **COARSE)
results = {
    "graph list": sg.sg_overapprox([plant, sg.Sector(0, 1)], **COARSE),
    "sampled graph": sg.sg_underapprox(sg.fore(), count=12, seed=0),
    "graphs at frequencies": sg.sg_at_frequencies(matrix, [0.5, 2], **COARSE),
    "data at frequencies": sg.sg_at_frequencies(data, omega[:2], **COARSE),
    "verdict list": sg.sg_certify([7 * plant, 9 * plant], **COARSE),
    "evidence": verdicts["growing motion"].evidence,
    "margin": margin,
    "margin of data": sg.sg_feedback_margin(data, **COARSE),
    "margin list": sg.sg_feedback_margin([plant, 9 * plant], **COARSE),
    "supply rate": margin.supply_rate(),
    "frequency margin": sg.sg_frequency_margin(plant),
    "frequency margin of data": sg.sg_frequency_margin(data),
    "weighted margin": sg.sg_weighted_margin(matrix, sg.saturation(), **COARSE),
    "sector margin": sg.sg_sector_margin(plant, lower=0, **COARSE),
    "gain range": sg.sg_gain_range(plant, **COARSE),
    "gain range of an element": sg.sg_gain_range(plant, sg.Sector(0, 1), **COARSE),
    "gain range of data": sg.sg_gain_range(data, **COARSE),
    "response": sg.hybrid_response(systems["reset loop"], np.linspace(0, 10, 41), 1),
    "harmonics": sg.harmonic_response(sg.clegg(), [1, 2]),
    "simulation error": sg.SimulationError("The resets accumulate."),
}

groups = {"system": systems, "graph": graphs, "verdict": verdicts, "result": results}
stored = {f"{group}: {name}": x for group, items in groups.items() for name, x in items.items()}
# Reading the figures first also stores what a result computes when it is first read.
table = {name: figures(x) for name, x in stored.items()}
for name, system in systems.items():
    table[f"system: {name}"]["graph's gain"] = [sg.sg_overapprox(system, tol=0.3).gain]
# A mere import, as by a test collector, must not replace what the release wrote.
if __name__ == "__main__":
    here = Path(__file__).parent
    rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in table.items())
    (here / "figures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    with zipfile.ZipFile(here / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, x in stored.items():
            archive.writestr(name, pickle.dumps(x, protocol=4))
