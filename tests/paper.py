"""The paper's three systems, with its piecewise linear example corrected."""

import control as ct
import numpy as np

import control_sg as sg


def third_order(gain=1.0, speed=1.0):
    return ct.tf([gain], [speed**-3, 5 * speed**-2, 2 / speed, 1], name="L")


def reset(gain=1.0, speed=1.0):
    A, B = np.array([[-1, 0], [1, -1]]), np.array([[1], [0]])
    base = ct.ss(speed * A, speed * B, [[0, gain]], 0)
    return sg.ResetSystem(base, np.zeros((2, 2)), np.diag([0.81, -1, 0]), name="R")


def piecewise(gain=1.0, speed=1.0, misprint=False):
    A1 = np.array([[-0.1, 0 if misprint else 1], [-1, -2]])
    A2 = np.array([[-0.1, 1], [-1, -1]])
    odd, even = (ct.ss(speed * A, [[0], [speed]], [[gain, 0]], 0) for A in (A1, A2))
    E1, E2 = np.array([[1, 0, 0], [0, 1, 0]]), np.array([[-1, 0, 0], [0, 1, 0]])
    return sg.PiecewiseLinearSystem([odd, even, odd, even], [E1, E2, -E1, -E2], name="P")


# The interior and the exterior centres.
COARSE_GRIDS = [-1, 0, 1], [-2, -1, -0.05, 0.3, 0.7, 1, 2]
FINE_GRIDS = -2 + 0.05 * np.arange(81), -10 + 0.25 * np.arange(81)
RESET_GRIDS = -1 + 0.05 * np.arange(81), -1 + 0.25 * np.arange(81)
PIECEWISE_GRIDS = -20 + 0.1 * np.arange(211), -50 + 0.35 * np.arange(301)
