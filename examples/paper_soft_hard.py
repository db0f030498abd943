"""The soft and the hard graph of each of the paper's systems: the hard one has lost its hole."""

import matplotlib.pyplot as plt
from _paper import L, P, R, save

import control_sg as sg

figure, panels = plt.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
for ax, system in zip(panels, [L, R, P], strict=True):
    soft, hard = (sg.sg_overapprox(system, hard=h, storage="quadratic") for h in (False, True))
    print(f"{system.name}: soft area {soft.area:.3f}, hard area {hard.area:.3f}")
    hard.plot(ax=ax, linewidth=2.5)
    soft.plot(ax=ax, color="navy", linewidth=0.8)
save(figure, "paper_soft_hard.png")
