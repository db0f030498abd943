"""The four matrices of a linear part, and the checks on those that a user gives."""

from typing import Any, NamedTuple

import control as ct
import numpy as np

from control_sg.arrays import FloatArray, frozen, real_array
from control_sg.systems.adapt import as_model
from control_sg.systems.linear import LinearSystem

TimeBase = float | bool | None


class Matrices(NamedTuple):
    """A state-space model that cannot be changed."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray

    @classmethod
    def split(cls, block: FloatArray, nstates: int) -> "Matrices":
        """Return the parts of ``[[A, B], [C, D]]``."""
        n = nstates
        return cls(*map(frozen, (block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:])))

    @property
    def block(self) -> FloatArray:
        """The matrix ``[[A, B], [C, D]]``."""
        return np.vstack([np.hstack([self.A, self.B]), np.hstack([self.C, self.D])])

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return len(self.A), self.D.shape[1], len(self.D)

    def system(self, dt: TimeBase) -> ct.StateSpace:
        """Return a python-control copy."""
        return ct.StateSpace(*map(np.array, self), dt, remove_useless_states=False)


def state_space(value: Any, name: str) -> tuple[Matrices, TimeBase]:
    """Return the matrices and time base of a model whose states matter, or of a gain."""
    if isinstance(value, ct.StateSpace):
        parts = Matrices(*(real_array(getattr(value, k), f"{name}.{k}") for k in "ABCD"))
        dt = value.dt
    elif isinstance(value, ct.InputOutputSystem):
        raise TypeError(
            f"{name} must be a StateSpace, as the choice of states matters here; got a "
            f"{type(value).__name__}. Build it with control.ss(A, B, C, D)."
        )
    else:
        gain = np.atleast_2d(real_array(value, name))
        if gain.ndim != 2:
            raise ct.ControlDimension(f"{name} must be a StateSpace or a matrix; got {gain.shape}.")
        parts, dt = Matrices.split(gain, 0), None
    if not parts.D.size:
        raise ct.ControlDimension(f"{name} must have at least one input and one output.")
    return parts, dt


def linear_part(value: Any, name: str) -> tuple[Matrices, TimeBase]:
    """Return the matrices and time base of any proper linear system, in any states."""
    if isinstance(value, ct.StateSpace):
        return state_space(value, name)
    model = None if isinstance(value, ct.NonlinearIOSystem) else as_model(value, name)
    if not isinstance(model, LinearSystem):
        raise TypeError(
            f"{name} must be a TransferFunction, StateSpace, number or matrix; "
            f"got a {type(value).__name__}."
        )
    if not model.is_proper:
        raise ValueError(f"{name} must be proper; got more zeros than poles. Add a filter pole.")
    (flow,) = model.normal_form().flows
    return Matrices.split(np.vstack([flow.next, flow.y]), len(flow.x)), model.dt


def family(values: Any, name: str) -> tuple[tuple[Matrices, ...], TimeBase]:
    """Return the matrices of models of one size, and the time base that they share."""
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list of StateSpace models; got {type(values).__name__}.")
    if not values:
        raise ValueError(f"{name} must hold at least one model; got an empty list.")
    members: list[Matrices] = []
    dt: TimeBase = None
    for i, value in enumerate(values):
        parts, own = state_space(value, f"{name}[{i}]")
        members.append(parts)
        if parts.sizes != members[0].sizes:
            raise ct.ControlDimension(
                f"{name}[{i}] must have as many states, inputs and outputs as {name}[0], "
                f"{members[0].sizes}; got {parts.sizes}."
            )
        dt = shared_time_base(dt, own, f"{name}[{i}]")
    return tuple(members), definite(dt, members[0])


def definite(dt: TimeBase, parts: Matrices) -> TimeBase:
    """Take dynamics with no time base as continuous, as python-control does."""
    return 0 if dt is None and len(parts.A) else dt


def shared_time_base(dt: TimeBase, other: TimeBase, name: str) -> TimeBase:
    """Return the time base that fits both, or say that the one called ``name`` does not."""
    bases = [base for base in (dt, other) if base is not None]
    periods = [base for base in bases if base is not True]
    # control.common_timebase takes all periods below 1e-8 for one, and for continuous time.
    if len(set(map(bool, bases))) > 1 or (periods and np.ptp(periods) > 1e-9 * max(periods)):
        raise ValueError(f"{name} must have the time base of the rest, dt={dt}; got dt={other}.")
    return next(iter(periods or bases), None)


def matrix(value: Any, name: str, rows: int | None, columns: int, reason: str) -> FloatArray:
    """Return a matrix of this shape; a flat vector is one row."""
    array = np.atleast_2d(real_array(value, name))
    if rows is None and array.shape == (1, 0):
        array = array.reshape(0, columns)
    if array.shape != (len(array) if rows is None else rows, columns):
        wanted = f"have {columns} columns" if rows is None else f"be {rows}x{columns}"
        found = "x".join(map(str, array.shape))
        raise ct.ControlDimension(f"{name} must {wanted}, {reason}; got {found}.")
    return array


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the symmetric M for which ``v' M v`` is the inner product of two signals."""
    M = np.atleast_2d(left).T @ np.atleast_2d(right)
    return (M + M.T) / 2
