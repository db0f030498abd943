"""The first questions: along the edges of the hull of a sampled response."""

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray


def first_directions(oracle) -> tuple[FloatArray, ComplexArray]:
    return np.empty((0, 2)), np.empty(0, complex)
