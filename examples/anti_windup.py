"""Take a PID loop with windup from "stable near rest" to globally stable, by anti-windup.

The plant is a servo whose input is limited to 1. Without anti-windup, a large step ends in an
oscillation that grows. Back-calculation feeds the part of the demand that the limit cuts off back
to the integrator.

The picture is saved as a PNG file in the current folder.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sg as sg

s = ct.tf("s")
plant = ct.tf(1 / (s * (s + 1)), name="servo")


def pid(tracking_gain, name):
    """Return the limited controller from the error e to the plant's input u."""
    parts = [
        ct.tf(12 + 4 * s / (s / 30 + 1), inputs="e", outputs="pd"),
        ct.ss(0, [[20, tracking_gain]], 1, 0, inputs=["e", "cut"], outputs="i"),
        ct.summing_junction(["pd", "i"], "v"),
        sg.saturation(1, inputs="v", outputs="u"),
        ct.summing_junction(["u", "-v"], "cut"),
    ]
    return sg.interconnect(parts, inputs="e", outputs="u", name=name)


windup, repaired = pid(0, "PID"), pid(5, "PID with anti-windup")
before, after = sg.sg_certify(windup, plant), sg.sg_certify(repaired, plant)
print(before, before.local, after, sep="\n\n")

figure, (region, steps, proof) = plt.subplots(1, 3, figsize=(15, 4.5), layout="tight")
before.local.plot(ax=region, title="Without anti-windup: starts of the servo")
time, large = np.linspace(0, 40, 801), 5 * before.local.max_step
for controller, step in [(windup, before.local.max_step), (windup, large), (repaired, large)]:
    response = sg.hybrid_response(sg.feedback(plant * controller, 1), time, step)
    steps.plot(time, response.outputs, label=f"{controller.name}, step {step:.2f}")
steps.set(xlabel="Time [s]", ylabel="Position", title="Step responses")
steps.legend()
after.plot(ax=proof, title=f"With anti-windup: {after.status}")
figure.savefig("anti_windup.png", dpi=100)
print("\nSaved anti_windup.png")
