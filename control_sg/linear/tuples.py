"""Tuples of arrays that other libraries take for a system, and that we would misread as gains."""

from numbers import Number
from typing import Any

import numpy as np

WAYS = {
    2: "control.tf(num, den) for coefficients, with dt if it is digital, or "
    "control.frd(response, omega) for a frequency response",
    3: "control.frd(magnitude * np.exp(1j * phase), omega) for a frequency response with its phase "
    "in radians, scipy.signal.ZerosPolesGain(z, p, k) for zeros and poles, or "
    "control.tf(num, den, dt) for coefficients",
    4: "control.ss(A, B, C, D) for state-space matrices",
    5: "control.ss(A, B, C, D, dt) for state-space matrices",
}


def is_numeric(obj: Any) -> bool:
    """Return whether obj is a number, an array, or nested lists of them."""
    if isinstance(obj, list | tuple):
        return all(map(is_numeric, obj))
    return isinstance(obj, Number | np.ndarray) and not isinstance(obj, bool)


def spells_system(obj: Any) -> bool:
    """Return whether obj is a tuple such as (b, a): no square table, and no sequence of gains."""
    if not (isinstance(obj, tuple) and len(obj) in WAYS):
        return False
    parts = obj[:-1] if isinstance(obj[-1], bool) else obj  # dt=True
    if not is_numeric(parts):
        return False
    shapes = [_shape(part) for part in parts]
    if all(shape == (len(obj),) for shape in shapes):
        return False
    if len(obj) > 3:
        # Four rows are a matrix. A, B, C and D begin with a square table; gains have one size.
        fits = len(shapes[0]) == 2 and shapes[0][0] == shapes[0][1]
        return fits and shapes[1][:1] == shapes[0][:1] and shapes[2][-1:] == shapes[0][:1]
    return any(len(shape) not in (0, 2) for shape in shapes)


def refuse_tuple(obj: Any, name: str) -> None:
    """Raise TypeError for a tuple that spells a system, with the ways to write it."""
    if spells_system(obj):
        raise TypeError(
            f"{name} is a tuple of {len(obj)} arrays or numbers, which does not say what they "
            f"mean. Write {WAYS[len(obj)]}. For a matrix of gains, or several, use a list."
        )


def _shape(part: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists as their first entries give it."""
    if isinstance(part, list | tuple):
        return (len(part), *(_shape(part[0]) if part else ()))
    return np.shape(part)
