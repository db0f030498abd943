"""The closed-loop harmonics: their time at 2,500 frequencies, and their error by simulation."""

import warnings
from collections import Counter

import control as ct
import numpy as np

import control_sg as sg
from tests.benchmarks.timing import best_time
from tests.simulation.sine_loops import ORDERS, steady_errors
from tests.stability.motion_designs import draw

FREQUENCIES = np.geomspace(0.05, 5, 16)  # in units of the crossover


def speed():
    print("2,500 frequencies may take 20 times one control.frequency_response of the base loop")
    design = draw(0)
    controller, plant = design.systems()
    omega = np.geomspace(0.01, 10, 2500) * design.crossover
    base = ct.feedback(1, plant * ct.tf(controller.base))
    cases = {
        "transfer function": (plant, base),
        "state space": (ct.ss(plant), ct.ss(base)),
        "data": (sg.MeasuredSystem(ct.frd(plant, omega)), ct.frd(base, omega)),
    }
    for name, (given, linear) in cases.items():
        unit, _ = best_time(lambda linear=linear: ct.frequency_response(linear, omega), 100)
        print(f"  {name}: python-control takes {1e3 * unit:.2f} ms")
        for order in (1, 3, "peak"):
            # Each run has a new loop, so that nothing is remembered from the last.
            loops = [sg.feedback(1, given * design.systems()[0]) for _ in range(20)]
            seconds, _ = best_time(
                lambda loops=loops, order=order: sg.harmonic_response(
                    loops.pop(), omega, order=order
                ),
                len(loops),
            )
            print(f"    order {order}: {1e3 * seconds:.1f} ms, {seconds / unit:.1f} times")


def compare(label, loops, simulated):
    """Print the relative errors of the harmonics and the peak, by the kind of steady motion."""
    errors, counts = {}, Counter()
    for loop, motions in zip(loops, simulated, strict=True):
        omega = [motion.omega for motion in motions]
        found = [
            sg.harmonic_response(loop, omega, order=order, method="formula")
            for order in (*ORDERS, "peak")
        ]
        for k, motion in enumerate(motions):
            kind = "two zeros a period" if motion.resets == 2 else "more zeros"
            kind = kind if motion.settled else "not settled"
            counts[kind, "flagged" if found[0].inexact[k] else "not flagged"] += 1
            values = [response.complex[k] for response in found]
            errors.setdefault(kind, []).append(
                abs(values / np.r_[motion.harmonics, motion.peak] - 1)
            )
    print(f"{label}; errors in % of the harmonics {ORDERS} and the peak")
    for kind, rows in sorted(errors.items()):
        print(f"  {kind}: {len(rows)} cases, of which {counts[kind, 'flagged']} are flagged")
        for name, level in (("median", 50), ("90%", 90), ("worst", 100)) * (kind != "not settled"):
            print(f"    {name:7}", np.percentile(100 * np.array(rows), level, axis=0).round(2))


def with_higs(design):
    """Return the design's loop with a HIGS in the place of its FORE."""
    after = design.mass * design.crossover**2 * design._in_seconds(design.after)
    return sg.feedback(1, design.systems()[1] * after * sg.higs(design.corner * design.crossover))


def with_data(design, count):
    """Return the design's loop around samples of its plant, over five decades."""
    omega = np.geomspace(3e-3, 300, count)
    values = design.plant(1j * omega) * np.exp(-1j * omega * design.delay)
    data = ct.frd(values / (design.mass * design.crossover**2), omega * design.crossover)
    return sg.feedback(1, sg.MeasuredSystem(data) * design.systems()[0])


def accuracy(count=60):
    designs = [draw(seed) for seed in range(count)]
    simulated = steady_errors(designs, FREQUENCIES, duration=800)
    models = [sg.feedback(1, plant * C) for C, plant in (d.systems() for d in designs)]
    compare("models", models, simulated)
    for samples in (1500, 6000):
        compare(f"{samples} samples", [with_data(d, samples) for d in designs], simulated)
    simulated = steady_errors(designs, FREQUENCIES, duration=800, higs=True)
    compare("HIGS", [with_higs(design) for design in designs], simulated)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The harmonics of")
    speed()
    accuracy()
