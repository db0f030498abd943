"""The paper's first example: bounds from 10 and from 162 circles, over the exact graph."""

import matplotlib.pyplot as plt
import numpy as np
from _paper import L, save

import control_sg as sg

grids = [
    ([-1, 0, 1], [-2, -1, -0.05, 0.3, 0.7, 1, 2]),
    (np.linspace(-2, 2, 81), np.linspace(-10, 10, 81)),
]
exact = sg.sg_exact(L)
print(f"exact graph: area {exact.area:.3f}")

figure, panels = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
for ax, (interior, exterior) in zip(panels, grids, strict=True):
    bound = sg.sg_overapprox(L, interior_centers=interior, exterior_centers=exterior)
    title = f"{len(interior) + len(exterior)} circles"
    print(f"{title}: area {bound.area:.3f}")
    bound.plot(ax=ax, title=title, circles=len(interior) < 10)
    exact.plot(ax=ax, color="0.3", nyquist=True, linewidth=0.8)
save(figure, "paper_lti.png")
