"""Turns whatever a user passes as a system into a model."""

from numbers import Number
from typing import Any

import control as ct
import numpy as np
from scipy import signal

from control_sg.arrays import frozen, real_array, real_number
from control_sg.systems import polynomials as poly
from control_sg.systems.linear import LinearSystem
from control_sg.systems.measured import MeasuredSystem
from control_sg.systems.model import Model
from control_sg.systems.realisation import Realisation
from control_sg.systems.transfer import Ratio, TransferMatrix, ratio

MOST_DEGREE = 400


def as_model(sys: Any, name: str) -> Model:
    """Return the model of a system; `name` is the argument that errors speak of."""
    if isinstance(sys, Model):
        return sys
    if isinstance(sys, ct.StateSpace):
        return _state_space(sys, _label(sys), sys.dt, name)
    if isinstance(sys, ct.TransferFunction):
        rows = zip(sys.num_list, sys.den_list, strict=True)
        entries = [[_entry(*pair, name) for pair in zip(*row, strict=True)] for row in rows]
        return _transfer(entries, _label(sys), sys.dt, name)
    if isinstance(sys, ct.FrequencyResponseData):
        return _measured(sys, name)
    if isinstance(sys, signal.lti | signal.dlti):
        return _from_scipy(sys, name)
    if isinstance(sys, ct.DescribingFunctionNonlinearity):
        from control_sg.systems.sector import from_control

        return from_control(sys)
    if isinstance(sys, ct.NonlinearIOSystem):
        raise TypeError(
            f"{name} is a NonlinearIOSystem, whose functions can be simulated but not inspected, "
            "so no bound on its graph can be proved. Use sg_underapprox to estimate the graph from "
            "inside, or describe the system as a Sector, LureSystem, ResetSystem, "
            "PiecewiseLinearSystem or PolytopicSystem."
        )
    if _is_numeric(sys):
        return _static(sys, name)
    raise TypeError(
        f"{name} must be a system (a TransferFunction, StateSpace, FrequencyResponseData, "
        f"scipy.signal model, number, matrix or control_sg system); got {type(sys).__name__}."
        + " For a memoryless function, state its bounds as Sector(lower, upper)."
        * callable(sys)
    )


def is_system_list(obj: Any) -> bool:
    """Return whether obj is a list or tuple of systems, and not a matrix written as rows."""
    if not isinstance(obj, list | tuple):
        return False
    return not (obj and all(map(_is_row, obj)))


def _is_row(obj: Any) -> bool:
    if isinstance(obj, np.ndarray):
        return obj.ndim == 1
    return isinstance(obj, list | tuple) and all(isinstance(entry, Number) for entry in obj)


def _is_numeric(obj: Any) -> bool:
    if isinstance(obj, list | tuple):
        return all(map(_is_numeric, obj))
    return isinstance(obj, Number | np.ndarray) and not isinstance(obj, bool)


def _label(sys: Any) -> str:
    return str(sys.name).replace("$converted", "")


def _time_base(dt: Any, dynamic: bool, name: str) -> float | bool | None:
    # With dynamics and no time base, python-control too takes a model to be continuous.
    if dt is None:
        return 0 if dynamic else None
    if dt is True:
        return True
    if (seconds := real_number(dt, f"The sampling time of {name}")) < 0:
        raise ValueError(f"The sampling time of {name} must not be negative; got {seconds:g}.")
    return seconds or 0


def _static(value: Any, name: str) -> LinearSystem:
    D = real_array(value, name)
    if D.size == 0 or D.ndim > 2 or (D.ndim == 1 and D.size > 1):
        raise ct.ControlDimension(
            f"{name} must be a number or a matrix with rows and columns; got shape {D.shape}."
        )
    is_number, D = D.ndim < 2, np.atleast_2d(D)
    outputs, inputs = D.shape
    label = f"{D[0, 0]:g}" if D.size == 1 else f"{outputs}x{inputs} gain"
    return LinearSystem(Realisation.static(D), label, None, any_size=is_number)


def _state_space(sys: Any, label: str, dt: Any, name: str) -> LinearSystem:
    A, B, C, D = (real_array(getattr(sys, M), f"The {M} matrix of {name}") for M in "ABCD")
    if D.size == 0:
        raise ct.ControlDimension(
            f"{name} must have inputs and outputs; got {D.shape[1]} and {D.shape[0]}."
        )
    dt = _time_base(dt, A.size > 0, name)
    B, C = B.reshape(len(A), D.shape[1]), C.reshape(D.shape[0], len(A))
    return LinearSystem(Realisation(A, B, C, D, bool(dt)), label, dt)


def _entry(num: Any, den: Any, name: str) -> Ratio:
    above = real_array(num, f"The numerator of {name}").ravel()
    below = real_array(den, f"The denominator of {name}").ravel()
    if not below.any():
        raise ValueError(f"The denominator of {name} must not be zero.")
    _check_degree(max(len(above), len(below)) - 1, name)
    return ratio(above[::-1].tolist(), below[::-1].tolist())


def _check_degree(degree: int, name: str) -> None:
    if degree > MOST_DEGREE:
        raise ValueError(
            f"{name} has degree {degree}, and the limit for a transfer function is {MOST_DEGREE}; "
            "pass a state-space model."
        )


def _transfer(entries: list[list[Ratio]], label: str, dt: Any, name: str) -> LinearSystem:
    dt = _time_base(dt, any(len(p) > 1 for row in entries for pair in row for p in pair), name)
    matrix = TransferMatrix(tuple(map(tuple, entries)), bool(dt))
    if dt and (entry := matrix.improper_entry) is not None:
        raise ValueError(
            f"{name} must be causal; entry {list(entry)} has more zeros than poles in discrete "
            "time. Multiply it by a power of 1/z."
        )
    return LinearSystem(matrix, label, dt)


def _from_scipy(sys: Any, name: str) -> LinearSystem:
    label, dt = type(sys).__name__, sys.dt or 0
    if isinstance(sys, signal.StateSpace):
        return _state_space(sys, label, dt, name)
    if isinstance(sys, signal.TransferFunction):
        entries = [[_entry(num, sys.den, name)] for num in np.atleast_2d(sys.num)]
        return _transfer(entries, label, dt, name)
    if np.ndim(sys.zeros) > 1:
        return _from_scipy(sys.to_tf(), name)
    # Multiplying the factors out exactly keeps a filter of high order as accurate as it came.
    above, below = (_from_roots(roots, name) for roots in (sys.zeros, sys.poles))
    top, bottom = real_number(sys.gain, f"The gain of {name}").as_integer_ratio()
    entry = ratio(poly.combine(top * below[-1], above), poly.combine(bottom * above[-1], below))
    return _transfer([[entry]], label, dt, name)


def _from_roots(roots: Any, name: str) -> poly.Poly:
    roots = np.asarray(roots, complex)
    real_array([roots.real, roots.imag], f"The zeros and poles of {name}")
    _check_degree(len(roots), name)
    is_real = np.abs(roots.imag) <= 1e-14 * np.abs(roots)
    upper, lower = (roots[~is_real & (side * roots.imag > 0)] for side in (1, -1))
    partnered = np.isclose(upper[:, None], lower.conj(), rtol=1e-12, atol=0).any(axis=1)
    if len(upper) != len(lower) or not partnered.all():
        raise TypeError(f"{name} must be real; its zeros and poles are not in conjugate pairs.")
    product: poly.Poly = (1,)
    for root in roots[is_real | (roots.imag > 0)].tolist():
        (x, y), unit = poly.integers([root.real, root.imag])
        pair = (x * x + y * y, -2 * x * unit, unit * unit)
        product = poly.times(product, pair if root in upper else (-x, unit))
    return product


def _measured(sys: Any, name: str) -> MeasuredSystem:
    omega = real_array(sys.omega, f"The frequencies of {name}")
    values = np.moveaxis(np.array(sys.frdata, complex), -1, 0)
    real_array([values.real, values.imag], f"The response of {name}")
    if not values.size:
        raise ValueError(f"{name} must hold at least one frequency; got none.")
    values = np.where(omega[:, None, None] < 0, values.conj(), values)
    order = np.argsort(np.abs(omega), kind="stable")
    values = values[order]
    values.flags.writeable = False
    return MeasuredSystem(frozen(np.abs(omega)[order]), values, _label(sys), sys.dt)
