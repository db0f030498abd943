"""The four matrices of a linear part, and the checks on those that a user gives."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import signal

from control_sg.arrays import FloatArray, frozen, real_array
from control_sg.linear.adapter import as_model
from control_sg.linear.lti import LinearSystem
from control_sg.linear.state_space import Realisation
from control_sg.rational import RationalArray, dot, exact, is_exact

TimeBase = float | bool | None


class Matrices(NamedTuple):
    """A state-space model that cannot be changed, in floats or in rationals."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray

    @classmethod
    def split(cls, block: FloatArray, nstates: int) -> "Matrices":
        """Return the parts of ``[[A, B], [C, D]]``."""
        n, copy = nstates, exact if block.dtype == object else frozen
        return cls(*map(copy, (block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:])))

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


@dataclass(frozen=True)
class LinearPart:
    """A linear system on its way into a nonlinear one: in rationals, and with every state.

    Attributes
    ----------
    assumptions, hidden_instability
        As for a `Model`. They hold for whatever it becomes a part of.
    """

    parts: Matrices
    dt: TimeBase
    assumptions: tuple[str, ...] = ()
    hidden_instability: str | None = None


def exact_part(value: Any, name: str, beside: TimeBase = None) -> LinearPart:
    """Return any proper linear system, in any states; `beside` is the time base of the rest."""
    if isinstance(value, LinearPart):
        return value
    model = proper_model(value, name, beside)
    parts = Matrices(*model.exact_matrices())
    return LinearPart(parts, model.dt, model.assumptions, model.hidden_instability)


def linear_part(value: Any, name: str) -> tuple[Matrices, TimeBase]:
    """Return the matrices, rounded, and the time base of any proper linear system."""
    model = proper_model(value, name)
    data = model.data if isinstance(model.data, Realisation) else model.realisation
    return Matrices(data.A, data.B, data.C, data.D), model.dt


def proper_model(value: Any, name: str, beside: TimeBase = None) -> LinearSystem:
    """Return a linear system that has a state-space form; an open time base takes `beside`."""
    if isinstance(value, ct.StateSpace) and value.dt is None and value.nstates and beside:
        reading = f"{value.name} has no time base (dt=None), and is read as discrete."
        given = proper_model(value, name)
        data = replace(given.data, discrete=True)
        return replace(given, data=data, dt=beside, readings=(reading,))
    opaque = isinstance(value, ct.NonlinearIOSystem) and not isinstance(value, ct.StateSpace)
    model = None if opaque else as_model(value, name)
    if not isinstance(model, LinearSystem):
        raise TypeError(
            f"{name} must be a TransferFunction, StateSpace, number or matrix; "
            f"got a {type(value).__name__}."
        )
    if not model.is_proper:
        raise ValueError(f"{name} must be proper; got more zeros than poles. Add a filter pole.")
    return model


def state_space(value: Any, name: str, beside: TimeBase = None) -> LinearPart:
    """Return a model whose states matter, or a gain."""
    if isinstance(value, ct.StateSpace | signal.StateSpace):
        for letter in "ABCD":
            real_array(getattr(value, letter), f"{name}.{letter}")
    elif isinstance(value, ct.InputOutputSystem | signal.lti | signal.dlti):
        raise TypeError(
            f"{name} must be a StateSpace, as the choice of states matters here; got a "
            f"{type(value).__name__}. Build it with control.ss(A, B, C, D)."
        )
    elif not isinstance(value, LinearPart):
        value = np.atleast_2d(real_array(value, name))
    # Resets or switching may reach, show or stabilise a mode that this model alone hides.
    return replace(exact_part(value, name, beside), hidden_instability=None)


def family(values: Any, name: str) -> tuple[tuple[LinearPart, ...], TimeBase]:
    """Return models of one size, and the time base that they share."""
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list of StateSpace models; got {type(values).__name__}.")
    if not values:
        raise ValueError(f"{name} must hold at least one model; got an empty list.")
    members: list[LinearPart] = []
    dt: TimeBase = next(filter(None, (getattr(value, "dt", None) for value in values)), None)
    for i, value in enumerate(values):
        members.append(member := state_space(value, f"{name}[{i}]", dt))
        if member.parts.sizes != members[0].parts.sizes:
            raise ct.ControlDimension(
                f"{name}[{i}] must have as many states, inputs and outputs as {name}[0], "
                f"{members[0].parts.sizes}; got {member.parts.sizes}."
            )
        dt = shared_time_base(dt, member.dt, f"{name}[{i}]")
    return tuple(members), dt


def shared_time_base(dt: TimeBase, other: TimeBase, name: str) -> TimeBase:
    """Return the time base that fits both, or say that the one called ``name`` does not."""
    bases = [base for base in (dt, other) if base is not None]
    periods = [base for base in bases if base is not True]
    # control.common_timebase takes all periods below 1e-8 for one, and for continuous time.
    if len(set(map(bool, bases))) > 1 or (periods and np.ptp(periods) > 1e-9 * max(periods)):
        raise ValueError(f"{name} must have the time base of the rest, dt={dt}; got dt={other}.")
    return next(iter(periods or bases), None)


def matrix(value: Any, name: str, rows: int | None, columns: int, reason: str) -> RationalArray:
    """Return a matrix of this shape in rationals; a flat vector is one row."""
    array = np.atleast_2d(exact(value if is_exact(value) else real_array(value, name)))
    if rows is None and array.shape == (1, 0):
        array = array.reshape(0, columns)
    if array.shape != (len(array) if rows is None else rows, columns):
        wanted = f"have {columns} columns" if rows is None else f"be {rows}x{columns}"
        found = "x".join(map(str, array.shape))
        raise ct.ControlDimension(f"{name} must {wanted}, {reason}; got {found}.")
    return array


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the symmetric M for which ``v' M v`` is the inner product of two signals."""
    left, right = np.atleast_2d(left), np.atleast_2d(right)
    M = dot(left.T, right) if left.dtype == object else left.T @ right
    return (M + M.T) / 2
