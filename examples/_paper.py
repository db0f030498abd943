"""The three systems of de Groot, Heemels and van den Eijnden, arXiv:2507.08411."""

from pathlib import Path

import control as ct
import numpy as np

import control_sg as sg

L = ct.tf(1, [1, 5, 2, 1], name="L")

# Both states reset to zero once |x2| passes 0.9 |x1|.
BASE = ct.ss([[-1, 0], [1, -1]], [[1], [0]], [[0, 1]], 0, name="base system")
R = sg.ResetSystem(BASE, np.zeros((2, 2)), np.diag([0.81, -1, 0]), name="R")

# The paper prints A1 = [[-0.1, 0], [-1, -2]], with which the output is zero for every input.
# The entry 1 is our inference: it gives the paper's three verdicts.
ODD = ct.ss([[-0.1, 1], [-1, -2]], [[0], [1]], [[1, 0]], 0, name="mode 1")
EVEN = ct.ss([[-0.1, 1], [-1, -1]], [[0], [1]], [[1, 0]], 0, name="mode 2")
E1, E2 = np.array([[1, 0, 0], [0, 1, 0]]), np.array([[-1, 0, 0], [0, 1, 0]])
P = sg.PiecewiseLinearSystem([ODD, EVEN, ODD, EVEN], [E1, E2, -E1, -E2], name="P")


def save(figure, name):
    """Save a figure in the current folder, and say where."""
    picture = Path(name).resolve()
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")
