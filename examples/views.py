"""Four views of one bound, then its describing function, and the plant's Nyquist curve."""

import matplotlib.pyplot as plt
from _paper import L, R, save

import control_sg as sg

graph = sg.sg_overapprox(R, storage="quadratic", tol=1e-2)
result = sg.sg_feedback_margin(L, R, storage="quadratic")
print(f"{len(graph.constraints)} circles; margin {result.margin:.3f}")

figure, panels = plt.subplots(3, 2, figsize=(10, 13.5), layout="constrained")
graph.plot(ax=panels[0, 0], circles=True, title="The circles behind the bound")
sg.sg_plot([graph, graph.inverse()], ax=panels[0, 1], view="klein", title="The Beltrami-Klein disc")
graph.plot(ax=panels[1, 0], inverse=True, title="The inverse graph")
result.plot(ax=panels[1, 1], sweep=True)
graph.plot(ax=panels[2, 0], nyquist=True, title="The describing function")
marks = {"label_freq": 100, "ms_circles": [1.5], "mathtext": True}
sg.sg_plot(L, [0.05, 5], ax=panels[2, 1], title=r"$L(j\omega)$ on its graph", **marks)
save(figure, "views.png")
