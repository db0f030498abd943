"""`ResetSystem`: a linear system whose state jumps, under the sector law or the crossing law."""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import real_array, real_number
from control_sg.compat.systems import released
from control_sg.linear.response import for_control
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    is_exact,
    rounded,
)
from control_sg.proof.models.resets import READING_TOLERANCE, RESET_READING, ResetElement
from control_sg.proof.models.state_space import Realisation
from control_sg.systems.automaton import Automaton
from control_sg.systems.digital import Step, sampled_reset
from control_sg.systems.hybrid import HybridSystem, NetworkSystem
from control_sg.systems.linear_arguments import matrix, readings_of, state_space
from control_sg.systems.resets.automaton import ResetAutomaton


class ResetSystem(NetworkSystem, stands_for=ResetElement):
    """A linear system whose state jumps from ``x`` to ``R @ x``.

    With ``xi = (x, u)``, give either ``M`` or ``trigger`` to say when.

    Parameters
    ----------
    base : StateSpace
        The flow between resets, in continuous time.
    R : (n, n) array_like
        The reset matrix. A number stands for that multiple of the identity.
    M : (n + m, n + m) array_like, optional
        The sector law: it flows where ``xi' M xi >= 0`` and jumps where ``xi' M xi <= 0``.
        With no dwell time it is the limit of a vanishing one, in which repeated resets can hold
        the state on the edge of the jump set.
    trigger : (n + m,) array_like, optional
        The zero-crossing law: it flows everywhere, and jumps when ``trigger @ xi`` passes through
        zero. A signal that steps across zero causes no reset.
    dwell : float, optional
        Time regularisation: no reset follows another within this time. The system may then flow
        anywhere, so its bound is looser; the bound holds for every dwell time.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control.

    See Also
    --------
    clegg, fore, sore, cglp : The standard elements.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import control_sg as sg
    >>> base = ct.ss([[-1, 0], [1, -1]], [[1], [0]], [[0, 1]], 0)
    >>> sg.ResetSystem(base, np.zeros((2, 2)), np.diag([0.81, -1, 0]), name="R")
    <ResetSystem R: ['u[0]'] -> ['y[0]']>
    """

    _no_increments = (
        "two inputs that differ very little reset it at different times, and their outputs then "
        "differ by a whole jump. Leave out incremental=True."
    )

    def __init__(
        self,
        base: Any,
        R: Any,
        M: Any = None,
        *,
        trigger: Any = None,
        dwell: float = 0.0,
        **labels: Any,
    ) -> None:
        linear = state_space(base, "base")
        (n, m, _), dt = linear.all_states.sizes, linear.dt
        if dt:
            raise ValueError(
                f"base must be in continuous time; got dt={dt}. In discrete time a reset is one "
                "more mode of a PiecewiseLinearSystem, which the method sample builds."
            )
        if not n:
            raise ValueError("base must have a state to reset; got a static gain.")
        if (M is None) == (trigger is None):
            raise TypeError("Give either M (the sector law) or trigger (the zero-crossing law).")
        if not is_exact(R) and not (R := real_array(R, "R")).ndim:
            R = R * np.eye(n)
        reason = f"as the base system has {n} state(s) and {m} input(s)"
        R = matrix(R, "R", n, n, f"as the base system has {n} state(s)")
        M = None if M is None else _symmetric(matrix(M, "M", n + m, n + m, reason))
        trigger = None if trigger is None else matrix(trigger, "trigger", 1, n + m, reason)[0]
        if (dwell := real_number(dwell, "dwell")) < 0:
            raise ValueError(f"dwell must not be negative; got {dwell:g}.")
        self._hold(ResetElement(linear.all_states, R, M, trigger, dwell), 0)
        self._inherit(readings_of(linear))
        super().__init__(linear.all_states.sizes, 0, labels, like=base)

    @cached_property
    def parts(self) -> Realisation:
        """The matrices of the flow."""
        return released(self._element.flow)

    @cached_property
    def R(self) -> FloatArray:
        """The reset matrix."""
        return rounded(self._element.R)

    @cached_property
    def M(self) -> FloatArray | None:
        """The matrix of the sector law; None under the crossing law."""
        return None if self._sketch.M is None else rounded(self._element.M)

    @cached_property
    def trigger(self) -> FloatArray | None:
        """The row of the crossing law; None under the sector law."""
        return None if self._sketch.trigger is None else rounded(self._element.trigger)

    @cached_property
    def dwell(self) -> float:
        """The least time between two resets."""
        return self._sketch.dwell

    @property
    def base(self) -> ct.StateSpace:
        """A copy of the linear system that acts between resets."""
        return for_control(self.parts, 0)

    @property
    def assumptions(self) -> tuple[str, ...]:
        element = self._sketch
        pairs = zip(element.law, (element.R, element.M), strict=True)
        reading = (RESET_READING,) * any(np.any(read != given) for read, given in pairs)
        return element.motion.assumptions + super().assumptions + reading

    @property
    def notes(self) -> tuple[str, ...]:
        return self._sketch.motion.notes

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        return ResetAutomaton(self.parts, self.R, self.M, self.trigger, self.dwell)

    def _sampled(self, Ts: Any, method: str | None, *options: Any) -> HybridSystem:
        return sampled_reset(self, Step.of(self.parts, Ts, method or "zoh", *options))

    def _details(self) -> dict[str, Any]:
        law = {"M": self.M} if self.trigger is None else {"trigger": self.trigger}
        timer = {"dwell": self.dwell} if self.dwell else {}
        return {**self.parts._asdict(), "R": self.R, **law, **timer}


def _symmetric(given: RationalArray) -> RationalArray:
    M = rounded(given)
    size = np.sqrt(np.abs(np.diag(M)))
    excess = np.abs(M - M.T) - READING_TOLERANCE * (np.abs(M) + np.outer(size, size))
    if excess.max() > 0:
        i, j = np.unravel_index(excess.argmax(), M.shape)
        raise ValueError(
            f"M must be symmetric; got M[{i}, {j}] = {M[i, j]:g} but M[{j}, {i}] = {M[j, i]:g}. "
            "(M + M.T) / 2 gives the same quadratic form."
        )
    return (given + given.T) / 2
