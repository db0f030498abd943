"""Draws the scaled graph of a plant, and proves its loop with a reset element stable."""

from pathlib import Path

import control as ct

import control_sg as sg

plant = ct.tf(1, [1, 5, 2, 1], name="plant")
controller = sg.fore(gain=0.6, name="reset element")

print(sg.sg_feedback_margin(controller, plant))

picture = Path("quickstart.png").resolve()
sg.sg_plot([plant, controller]).figure.savefig(picture, dpi=150)
print(f"Saved {picture}")
