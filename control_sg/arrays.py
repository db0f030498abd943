"""Array types, and the checks that turn a user's input into them."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import NDArray

from control_sg.proof.arithmetic.floats import (
    FloatArray,
    frozen,
)
from control_sg.proof.checker import Misfit

MAX_ENTRIES = 50_000_000
BEYOND_FLOATS = (
    "The gains or rates are so large or so small that their squares leave the range of floats; "
    "rescale the units of the signals or of time."
)
BEYOND_MEMORY = "The job needs more memory than there is; use fewer states, channels or points."
WHOLE_FLOATS = 2.0**53  # floats hold every integer below this


def check_entries(value: Any, name: str) -> None:
    """Refuse an array or a range that is too large to copy."""
    count = value.size if isinstance(value, np.ndarray) else 0
    count = (value.stop - value.start) // value.step if isinstance(value, range) else count
    if count > MAX_ENTRIES:
        raise ValueError(f"{name} has {count} entries, and the limit is {MAX_ENTRIES:.0e}.")


@contextmanager
def within_limits() -> Iterator[None]:
    """Advise on an overflow or a lack of memory, and raise python-control's error for a misfit."""
    try:
        yield
    except OverflowError as error:
        raise ValueError(BEYOND_FLOATS) from error
    except Misfit as error:
        raise ControlDimension(str(error)) from None
    except MemoryError as error:
        raise ValueError(BEYOND_MEMORY) from error


def real_array(value: Any, name: str) -> FloatArray:
    """Return a read-only copy of an array of finite real numbers, or say what is wrong."""
    check_entries(value, name)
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
    if np.asarray(value).dtype in (float, int) and np.abs(floats).max(initial=0) < WHOLE_FLOATS:
        return floats
    numbers = (np.asarray(x).item().real for x in np.array(value, dtype=object).flat)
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


def exact_fraction(value: Any, name: str) -> Fraction:
    """Return one finite real number, with no rounding of a fraction or a long integer."""
    real_number(value, name)
    return Fraction(exact_array(value, name).item())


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
