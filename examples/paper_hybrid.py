"""The paper's reset and piecewise linear examples, with simulated points and linear parts."""

import matplotlib.pyplot as plt
from _paper import BASE, EVEN, ODD, P, R, save

import control_sg as sg

figure, rows = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
for (left, right), system, parts in zip(rows, [R, P], [[BASE], [ODD, EVEN]], strict=True):
    bound = sg.sg_overapprox(system, storage="quadratic")
    inner = sg.sg_underapprox(system, count=200, seed=0)
    print(f"{system.name}: gain {bound.gain:.3f}, area {bound.area:.3f}")
    sg.sg_plot([bound, inner], ax=left, title=f"{system.name}: the bound, and simulated points")
    bound.plot(ax=right, title=f"{system.name} beside its linear dynamics")
    sg.sg_plot(parts, ax=right, fill=False, linewidth=1)
save(figure, "paper_hybrid.png")
