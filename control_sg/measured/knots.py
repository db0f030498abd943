"""Chooses frequencies so close together that a straight line joins the responses at them."""

from collections.abc import Callable

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray

#: From knot to knot an entry moves by this fraction of its size: with one channel, and with more.
FINE_STEP, MATRIX_STEP = 0.004, 0.02
#: Where it is uncertain it may move by half of its radius, up to this fraction of its size.
WIDEST_STEP = 0.1
NEGLIGIBLE = 1e-9  # an entry below this fraction of the largest needs no knots of its own
ROUNDS, MOST_PARTS = 5, 32
MAX_KNOTS, MAX_NUMBERS = 40_000, 400_000  # that one call adds; knots times entries
#: A ball may jump at a frequency. The two knots beside it are then this fraction away from it.
JUMP = 1e-10


def beside(omega: FloatArray | float) -> FloatArray:
    """Return the knots just below and just above each frequency, in the last axis."""
    return np.multiply.outer(omega, [1 - JUMP, 1 + JUMP])


def is_jump(omega: FloatArray) -> np.ndarray:
    """Return for each step between knots whether it only stands for a jump."""
    return np.diff(omega) <= 3 * JUMP * omega[1:]


def refined(
    omega: FloatArray, response: Callable[[FloatArray], tuple[ComplexArray, FloatArray]]
) -> FloatArray:
    """Return these knots and more; `response` gives matrices, and a radius for each entry."""
    added = 0
    for _ in range(ROUNDS):
        values, radii = response(omega)
        entries, sizes = values[0].size, np.abs(values)
        sizes = sizes + NEGLIGIBLE * sizes.max(axis=(1, 2), keepdims=True)
        least = FINE_STEP if entries == 1 else MATRIX_STEP
        allowed = np.clip(radii / 2, least * sizes, WIDEST_STEP * sizes)
        allowed = np.maximum(allowed, WIDEST_STEP * radii / 2) + LEAST_DIVISOR
        with np.errstate(all="ignore"):
            steps = np.abs(np.diff(values, axis=0)) / np.minimum(allowed[1:], allowed[:-1])
        steps = np.where(is_jump(omega), 0, np.nan_to_num(steps).max(axis=(1, 2)))
        extra = np.floor(np.minimum(steps, MOST_PARTS - 1))
        room = min(MAX_KNOTS, MAX_NUMBERS // entries) - added
        extra = (extra * min(1, room / max(extra.sum(), 1))).astype(int)
        if not extra.any():
            break
        added += int(extra.sum())
        step = np.repeat(np.arange(len(extra)), extra)
        rank = np.arange(len(step)) + 1 - (np.cumsum(extra) - extra)[step]
        omega = np.union1d(omega, omega[step] + np.diff(omega)[step] * rank / (extra[step] + 1))
    return omega


def interpolated(knots: FloatArray, values: np.ndarray, omega: FloatArray) -> np.ndarray:
    """Return matrices on the straight lines between knots; beyond them, the nearest."""
    omega = np.clip(omega, knots[0], knots[-1])
    step = np.clip(np.searchsorted(knots, omega, "right") - 1, 0, len(knots) - 2)
    t = (omega - knots[step]) / (knots[step + 1] - knots[step])
    t = np.where(is_jump(knots)[step], np.round(t), t)[:, None, None]
    return (1 - t) * values[step] + t * values[step + 1]
