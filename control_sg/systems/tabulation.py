"""A user's function as straight pieces, which the simulator can follow exactly."""

from typing import Any

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, FloatArray, real_array

SIZES = np.geomspace(1e-6, 1e6, 12_001)  # of the inputs at which the function is read
#: The pieces miss it by this share of the input times the range of its slopes, if so many suffice.
ERROR, MAX_CORNERS = 1e-4, 400
SLACK = 1e-6  # what rounding may add to a slope, as a share of the steepest


def tabulate(function: Any, ends: tuple[float, float], odd: bool) -> tuple[FloatArray, FloatArray]:
    """Return corners and slopes, or say where the function contradicts what is stated of it."""
    if not callable(function):
        raise TypeError(f"function must be callable; got {type(function).__name__}.")
    u = np.concatenate([-SIZES[::-1], [0], SIZES])
    with np.errstate(all="ignore"):
        y = real_array([function(value) for value in u], "The values of function").ravel()
    if y.shape != u.shape:
        raise ValueError("function must return one number for one number.")
    middle, slopes = len(SIZES), np.diff(y) / np.diff(u)
    slack = SLACK * np.abs(slopes).max()
    if abs(y[middle]) > slack * SIZES[0]:
        raise ValueError(f"function must be 0 at 0; got {y[middle]:g}. Subtract that value.")
    if (excess := np.maximum(ends[0] - slopes, slopes - ends[1])).max() > slack:
        k = excess.argmax()
        raise ValueError(
            f"function must have slopes from {ends[0]:g} to {ends[1]:g}; got {slopes[k]:g} near "
            f"{u[k]:.4g}."
        )
    bends = np.diff(slopes)[[middle - 2, middle]]
    if np.abs(bends).max() > ERROR * np.abs(slopes[np.abs(u[1:]) <= 1]).max():
        raise ValueError(f"function must be straight within {SIZES[0]:g} of 0; rescale its input.")
    if odd and (uneven := np.abs(y + y[::-1]) > slack * np.abs(u)).any():
        raise ValueError(f"function must be odd, as stated; it is not at {u[uneven][-1]:.4g}.")
    # The scale of an unbounded slope is the function's own size.
    scale = np.ptp(slopes) * np.abs(u) if np.isfinite(ends).all() else np.abs(y)
    kept = [0, middle - 1, middle + 1, len(u) - 1]
    if abs(slopes[middle] - slopes[middle - 1]) > slack:
        kept.append(middle)
    while len(kept := sorted(kept)) < MAX_CORNERS:
        errors = np.abs(np.interp(u, u[kept], y[kept]) - y) / (
            scale + slack * SIZES[0] + LEAST_DIVISOR
        )
        errors[middle] = 0
        if errors[worst := int(errors.argmax())] <= ERROR:
            break
        kept += [worst, len(u) - 1 - worst][: 1 + odd]
    return u[kept][1:-1], np.clip(np.diff(y[kept]) / np.diff(u[kept]), *ends)
