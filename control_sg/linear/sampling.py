"""The one sampler of frequencies: a grid that is split wherever the values on it move too far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray

LEAST_STEP = 1e-4  # the least change that the grid resolves, as a share of the median response
NARROWEST = 1e-9  # the damping ratio of the narrowest resonance that the grid resolves


def refined_grid(
    omega: FloatArray,
    evaluate: Callable[[FloatArray], Any],
    too_wide: Callable[[FloatArray, Any], IntArray],
    rounds: int,
    parts: int = 2,
) -> tuple[FloatArray, Any]:
    """Return a rising grid and the values on it, with each step that is too wide cut into parts.

    ``too_wide(omega, values)`` gives the indices of those steps, and none once there are enough.
    """
    values = evaluate(omega)
    for _ in range(rounds):
        if not len(steps := too_wide(omega, values)):
            break
        inner = np.linspace(omega[steps], omega[steps + 1], parts + 1, axis=1)[:, 1:-1].ravel()
        places = np.repeat(steps + 1, parts - 1)
        omega, values = (
            np.insert(omega, places, inner),
            np.insert(values, places, evaluate(inner), axis=0),
        )
    return omega, values


def near_resonances(roots: ComplexArray, offsets: Any) -> FloatArray:
    """Return frequencies at these multiples of its width from each lightly damped pole or zero."""
    peaks = roots[roots.imag > np.abs(roots.real)]
    widths = np.maximum(np.abs(peaks.real), NARROWEST * peaks.imag)
    return np.abs(peaks.imag[:, None] + np.outer(widths, offsets)).ravel()


def smooth_grid(response: Callable[[Any], ComplexArray], omega: FloatArray) -> FloatArray:
    """Return a grid from 0 on which a finite response moves little in each step."""

    def too_wide(omega: FloatArray, values: ComplexArray) -> IntArray:
        finite = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
        sizes = np.linalg.norm(values[finite], axis=(1, 2))
        steps = np.linalg.norm(np.diff(values[finite], axis=0), axis=(1, 2))
        allowed = 0.03 * (sizes[1:] + sizes[:-1]) + LEAST_STEP * np.median(sizes)
        return finite[:-1][(steps > allowed) & (len(omega) <= 5000)]

    omega, values = refined_grid(np.union1d(omega, [0.0]), response, too_wide, rounds=8)
    return np.unique(omega[np.isfinite(values).all(axis=(1, 2))])
