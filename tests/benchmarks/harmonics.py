"""The closed-loop harmonics: their time at 2,500 frequencies, and their error by simulation."""

import warnings
from collections import Counter
from functools import partial

import control as ct
import numpy as np

import control_sg as sg
from tests.benchmarks.timing import best_time
from tests.simulation.sine_loops import ORDERS, sensitivity, steady_errors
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
        print(f"  {name}")
        for order in (1, 3, "peak"):
            # Taking turns evens out a machine whose speed drifts, and a new loop remembers nothing.
            times = []
            for _ in range(40):
                loop = sg.feedback(1, given * design.systems()[0])
                ours = best_time(partial(sg.harmonic_response, loop, omega, order=order), 1)[0]
                times.append((ours, best_time(partial(ct.frequency_response, linear, omega), 3)[0]))
            ours, unit = 1e3 * np.median(times, axis=0)
            print(f"    order {order}: {ours:.1f} ms, {ours / unit:.1f} times {unit:.2f} ms")
        single = partial(sg.harmonic_response, loop, design.crossover, method="formula")
        print(f"    one frequency: {1e3 * best_time(single, 40)[0]:.1f} ms")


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


def accuracy(count=60):
    designs = [draw(seed) for seed in range(count)]
    simulated = steady_errors(designs, FREQUENCIES, duration=800)
    compare("models", map(sensitivity, designs), simulated)
    for samples in (1500, 6000):
        compare(f"{samples} samples", [sensitivity(d, samples) for d in designs], simulated)
    simulated = steady_errors(designs, FREQUENCIES, duration=800, higs=True)
    compare("HIGS", [sensitivity(design, higs=True) for design in designs], simulated)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The harmonics of")
    speed()
    accuracy()
