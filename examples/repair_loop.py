"""Repair a loop that the test does not certify, first by a gain and then by a filter.

This is loop (b) of de Groot, Heemels and van den Eijnden, "A Dissipativity Framework for
Constructing Scaled Graphs" (arXiv:2507.08411): a piecewise linear system P, with a third-order
system L in the return path. With the paper's quadratic storage their graphs overlap. The entry
A1[0, 1] is 1 here; with the 0 that the paper prints, P has no output.

The pictures are saved as PNG files in the current folder.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sg as sg


def save(name):
    plt.savefig(name, dpi=120, bbox_inches="tight")
    plt.close()
    print(f"Saved {name}\n")


odd, even = (ct.ss([[-0.1, 1], [-1, -damping]], [[0], [1]], [[1, 0]], 0) for damping in (2, 1))
E1, E2 = np.array([[1, 0, 0], [0, 1, 0]]), np.array([[-1, 0, 0], [0, 1, 0]])
P = sg.PiecewiseLinearSystem([odd, even, odd, even], [E1, E2, -E1, -E2], name="P")
L = ct.tf(1, [1, 5, 2, 1], name="L")

# P's graph is computed once, and every candidate is tested against it.
graph = sg.sg_overapprox(P, storage="quadratic")
original = sg.sg_feedback_margin(graph, L)
print(original)
original.plot()
save("repair_loop_overlap.png")

# A gain shrinks L's graph towards 0. Ask which gains pass, and stay well inside.
gains = sg.sg_gain_range(graph, L)
print(gains)
k = round(0.7 * gains.intervals[-1][1], 2)
by_gain = sg.sg_feedback_margin(graph, ct.tf(k * L, name="k L"))
print(by_gain)
by_gain.plot()
save("repair_loop_gain.png")

# The overlap is where L resonates. A notch there leaves the gain at low frequency as it is.
resonance = max(L.poles(), key=lambda pole: pole.imag)
omega = abs(resonance)
notch = ct.tf([1, -2 * resonance.real, omega**2], [1, 2 * omega, omega**2])
filtered = ct.tf(notch * L, name="notch L")
by_filter = sg.sg_feedback_margin(graph, filtered)
print(by_filter)
by_filter.plot()
save("repair_loop_filter.png")

# The graphs of the two closed loops, from w1 to y1, follow from those of their parts.
closed = [graph.feedback(k * L), graph.feedback(filtered)]
sg.sg_plot(closed, label=["repaired by the gain", "repaired by the notch"], title="Closed loops")
save("repair_loop_closed.png")

# The overlap was the bound's fault, not the loop's: piecewise storage needs no repair.
print(sg.sg_feedback_margin(P, L, storage="piecewise"))
