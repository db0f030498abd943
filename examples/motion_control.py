"""A positioning stage under reset control: from the model to a margin to a step response."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sg as sg

s = ct.tf("s")
stage = 1 / (0.5 * s**2 + 20 * s + 800)  # 0.5 kg on a flexure, from force to position
lead = 8000 * (s / 80 + 1) / (s / 2000 + 1)
L = ct.series(lead, stage, name="stage with lead")
# Five times the gain below 20 rad/s, with less phase lag than a linear filter would cost.
boost = ct.parallel(sg.fore(omega=20, gain=4), 1, name="reset boost")

margin = sg.sg_feedback_margin(boost, L)
print(margin)
margin.plot().figure.savefig("motion_margin.png", dpi=150)

t = np.linspace(0, 0.1, 1001)
reset = sg.hybrid_response((L * boost).feedback(), t, inputs=1)
linear = ct.step_response((L * boost.base).feedback(), t)
print(f"Peak of the step: {reset.outputs.max():.3f}; without reset {linear.outputs.max():.3f}")
figure = plt.figure()
reset.plot(plot_inputs=False, label="with reset")
linear.plot(label="without reset", title="Step response of the stage")
figure.savefig("motion_step.png", dpi=150)
print("Saved motion_margin.png and motion_step.png in the current folder")
