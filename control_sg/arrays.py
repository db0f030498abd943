"""Array types, and the checks that turn a user's input into them."""

from dataclasses import fields, is_dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]

LEAST_DIVISOR = 1e-300  # stands for 0 under a fraction bar or a logarithm


def frozen(array: Any) -> FloatArray:
    """Return a read-only float copy of an array."""
    copy = np.array(array, dtype=float)
    copy.flags.writeable = False
    return copy


class ReadOnly:
    """Pickles and copies a dataclass without its caches, and keeps its arrays read-only."""

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in fields(self)] if is_dataclass(self) else vars(self)
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        values = list(state.values())
        for value in values:
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            values += value if isinstance(value, tuple) else ()


def zero_padded(matrices: Any, rows: int | None = None, columns: int | None = None) -> Any:
    """Return matrices with zeros added below and to the right; by default until they are square."""
    *stack, height, width = matrices.shape
    if rows is None and columns is None:
        rows = columns = max(height, width)
    padded = np.zeros((*stack, rows or height, columns or width), matrices.dtype)
    padded[..., :height, :width] = matrices
    return padded


def real_array(value: Any, name: str) -> FloatArray:
    """Return a read-only copy of an array of finite real numbers, or say what is wrong."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} must have rows of equal length.") from None
    if array.dtype.kind == "O" and all(isinstance(entry, Real) for entry in array.flat):
        try:
            array = array.astype(float)
        except OverflowError:
            raise ValueError(f"{name} must be below 1e308 in size; rescale its units.") from None
    if array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise TypeError(f"{name} must be real; got complex entries.")
        array = array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got {type(value).__name__}.")
    if not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be finite; got {array[~np.isfinite(array)].flat[0]}.")
    return frozen(array)


def exact_array(value: Any, name: str) -> NDArray[Any]:
    """Return what `real_array` does, but as an array of fractions if floats do not hold it."""
    floats = real_array(value, name)
    if isinstance(value, np.ndarray) and value.dtype == float:
        return floats
    numbers = (np.asarray(x).real.item() for x in np.array(value, dtype=object).flat)
    fractions = [Fraction(*number.as_integer_ratio()) for number in numbers]
    if fractions == floats.ravel().tolist():
        return floats
    return np.array(fractions, dtype=object).reshape(floats.shape)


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
