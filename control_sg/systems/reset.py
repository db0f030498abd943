"""Reset systems: ``x' = A x + B u`` on the flow set, and ``x+ = R x`` on the jump set.

With a quadratic storage, one flow and one jump give the LMIs of the paper's theorem in Section 5.1.
"""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray, real_array, real_number
from control_sg.linear.block_diagram import BlockDiagram
from control_sg.normal_form import Jump, NormalForm, linear_flow
from control_sg.rational import RationalArray, block_diagonal, dot, identity, is_exact, rounded
from control_sg.systems.automaton import Automaton
from control_sg.systems.digital import Step, sampled_reset
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.linear_arguments import matrix, state_space
from control_sg.systems.linear_form_products import symmetric_product
from control_sg.systems.reset_automaton import ResetAutomaton
from control_sg.systems.reset_iqc import reset_multipliers
from control_sg.systems.reset_numerical_rank import READING, READING_TOLERANCE, restored
from control_sg.systems.vanishing_dwell import Motion, crossing_motion, limit_motion
from control_sg.systems.wiring import Wiring


class ResetSystem(HybridSystem):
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

    R: FloatArray
    M: FloatArray | None
    trigger: FloatArray | None
    jumps_on_input = True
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
        (n, m, _), dt = linear.parts.sizes, linear.dt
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
        self.parts = linear.parts
        self._keep(
            R=matrix(R, "R", n, n, f"as the base system has {n} state(s)"),
            M=None if M is None else _symmetric(matrix(M, "M", n + m, n + m, reason)),
            trigger=None if trigger is None else matrix(trigger, "trigger", 1, n + m, reason)[0],
        )
        self._inherit(linear)
        self.dwell = real_number(dwell, "dwell")
        if self.dwell < 0:
            raise ValueError(f"dwell must not be negative; got {self.dwell:g}.")
        super().__init__(self.parts.sizes, 0, labels, like=base)

    @property
    def base(self) -> ct.StateSpace:
        """A copy of the linear system that acts between resets."""
        return self.parts.system(0)

    @cached_property
    def _law(self) -> tuple[RationalArray, RationalArray | None]:
        """R and M at their numerical ranks; see `reset_numerical_rank`."""
        return restored(self._exactly("R"), self._exactly("M"))

    @cached_property
    def _motion(self) -> Motion:
        (R, M), flow = self._law, linear_flow(*self.parts.exact)
        if self.dwell:
            return Motion((flow,))
        if M is None:
            return crossing_motion(flow, R, self._exactly("trigger"))
        return limit_motion(flow, R, M)

    def normal_form(self) -> NormalForm:
        """Return the flow, any motion along the edge of the jump set, and the jump."""
        (R, M), trigger = self._law, self._exactly("trigger")
        x = identity(self.nstates, self.nstates + self.ninputs)
        where: Any = {"zeros": trigger[None]} if M is None else {"forms": (-M,)}
        jump = Jump(x=x, next=dot(R, x), **({} if self._motion.jumps_anywhere else where))
        return NormalForm(flows=self._motion.flows, jumps=(jump,)).rounded()

    @property
    def assumptions(self) -> tuple[str, ...]:
        if self._stand_in:
            return tuple(dict.fromkeys(self._stand_in.assumptions + super().assumptions))
        pairs = zip(self._law, map(self._exactly, "RM"), strict=True)
        reading = (READING,) * any(np.any(read != given) for read, given in pairs)
        return self._motion.assumptions + super().assumptions + reading

    @property
    def notes(self) -> tuple[str, ...]:
        return self._stand_in.notes if self._stand_in else self._motion.notes

    @property
    def has_feedthrough(self) -> bool:  # type: ignore[override]
        return bool(self.parts.D.any())

    def multipliers(self) -> BlockDiagram | None:
        return reset_multipliers(
            self.parts, *self._law, self._exactly("trigger"), self.dwell, self.name
        )

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        return ResetAutomaton(self.parts, self.R, self.M, self.trigger, self.dwell)

    def _wired(self, wiring: Wiring) -> "ResetSystem":
        joined, T = wiring.close_exactly(self.parts)
        R, M, trigger = map(self._exactly, ("R", "M", "trigger"))
        return ResetSystem(
            joined,
            block_diagonal(R, identity(joined.parts.order - len(R))),
            None if M is None else symmetric_product(T, dot(M, T)),
            trigger=None if trigger is None else trigger @ T,
            dwell=self.dwell,
        )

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
