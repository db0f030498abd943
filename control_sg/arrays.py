"""Array types, and the checks that turn a user's input into them."""

from numbers import Real
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]

EPS = float(np.finfo(float).eps)


def frozen(array: Any) -> FloatArray:
    """Return a read-only float copy of an array."""
    copy = np.array(array, dtype=float)
    copy.flags.writeable = False
    return copy


def real_array(value: Any, name: str) -> FloatArray:
    """Return a read-only copy of an array of finite real numbers, or say what is wrong."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} must have rows of equal length.") from None
    if array.dtype.kind == "O" and all(isinstance(entry, Real) for entry in array.flat):
        array = array.astype(float)
    if array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise TypeError(f"{name} must be real; got complex entries.")
        array = array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got {type(value).__name__}.")
    if not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be finite; got {array[~np.isfinite(array)].flat[0]}.")
    return frozen(array)


def real_number(value: Any, name: str) -> float:
    """Return one finite real number, or say what is wrong."""
    array = real_array(value, name)
    if array.size != 1:
        raise TypeError(f"{name} must be one number; got an array of shape {array.shape}.")
    return float(array.item())


def positive_number(value: Any, name: str) -> float:
    """Return one finite number above zero, or say what is wrong."""
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive; got {number:g}.")
    return number


def flag(value: Any, name: str) -> bool | None:
    """Return an option that is True, False or None, or say what is wrong."""
    if value is None:
        return None
    if isinstance(value, int | np.integer | np.bool_) and value in (0, 1):
        return bool(value)
    raise TypeError(f"{name} must be True, False or None; got {value!r}.")


def feedback_sign(value: Any) -> int:
    """Return the sign of a feedback loop, or say what is wrong."""
    if not isinstance(value, Real) or value not in (-1, 1):
        raise ValueError(f"sign must be -1 or 1; got {value!r}.")
    return 1 if value == 1 else -1


def choice(value: Any, name: str, allowed: tuple[str, ...]) -> str:
    """Return one of the allowed words, or list them."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value
