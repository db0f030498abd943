"""The hybrid integrator-gain system (HIGS), alone or connected to linear systems.

It is an integrator ``y' = omega u`` that is projected onto the sector ``y (gain u - y) >= 0``.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.arrays import positive_number
from control_sg.compat.systems import released
from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.proof.arithmetic.rational import (
    exact,
    rounded,
)
from control_sg.proof.models.higs import HigsElement
from control_sg.proof.models.state_space import Realisation
from control_sg.systems.automaton import Automaton, Mode, linear_mode
from control_sg.systems.digital import Step, sampled_higs
from control_sg.systems.hybrid import HybridSystem, NetworkSystem


class HigsSystem(NetworkSystem, stands_for=HigsElement):
    """A linear system whose first state is held between 0 and ``limit @ (x, u)``.

    It comes from `higs`, and from connecting that to linear systems.

    Attributes
    ----------
    parts : Realisation
        The flow in the integrator mode.
    limit : array
        A row whose first entry is zero.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> isinstance(ct.tf(1, [1, 1]) * sg.higs(), sg.HigsSystem)
    True
    """

    _no_increments = (
        "a HIGS keeps a difference between two outputs for as long as it integrates, so it has no "
        "finite incremental gain. Leave out incremental=True."
    )

    def __init__(self, parts: Realisation, limit: FloatArray, **labels: Any) -> None:
        self._hold(HigsElement(parts, exact(limit)), 0)
        super().__init__(parts.sizes, 0, labels)

    @cached_property
    def parts(self) -> Realisation:
        return released(self._element.flow)

    @cached_property
    def limit(self) -> FloatArray:
        return rounded(self._element.limit)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (
            *super().assumptions,
            "Inputs are absolutely continuous but for isolated steps, at which the integrator is "
            "projected back into its sector.",
        )

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        return HigsAutomaton(self)

    def _sampled(self, Ts: Any, method: str | None, *options: Any) -> HybridSystem:
        return sampled_higs(self, Step.of(self.parts, Ts, method or "backward_diff", *options))

    def _details(self) -> dict[str, Any]:
        return {**self.parts._asdict(), "limit": self.limit}


class HigsAutomaton(Automaton):
    """A HIGS. Modes 0 and 1 are integrator and gain for a positive limit; 2 and 3, a negative."""

    def __init__(self, sys: HigsSystem) -> None:
        n, m = sys.nstates, sys.ninputs
        free = linear_mode(sys.parts)
        self.limit = np.pad(sys.limit, (0, m))
        along = sys.limit[:n] @ free.flow + np.pad(sys.limit[n:], (n + m, 0))
        self.push = free.flow[0] - along
        to_limit = self.limit - np.eye(n + 2 * m)[0]
        held = Mode(np.vstack([along, free.flow[1:]]), free.output, free.guards, label=1)
        modes = []
        for sign in (1, -1):
            modes.append(replace(free, guards=sign * to_limit[None]))
            modes.append(replace(held, guards=sign * np.array([self.limit, self.push])))
        super().__init__(modes, n)

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Project the integrator into its sector, and hold it if it pushes against the limit."""
        z, limit = z.copy(), self.limit @ z
        sign = np.where(limit < 0, -1, 1)
        z[0] = sign * np.clip(sign * z[0], 0, np.abs(limit))
        held = (z[0] == limit) & (sign * (self.push @ z) > 0)
        return z[: self.size], 2 * (sign < 0) + held


def higs(omega: float = 1.0, gain: float = 1.0, **labels: Any) -> HigsSystem:
    """Return a hybrid integrator-gain system.

    It integrates, ``y' = omega u``, for as long as y stays between 0 and ``gain * u``, and
    follows ``y = gain * u`` where it would leave that sector.

    Parameters
    ----------
    omega : float
        The integrator's frequency, in rad/s.
    gain : float
        The gain of the gain mode.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.higs(10, 2, name="H")
    <HigsSystem H: ['u[0]'] -> ['y[0]']>
    """
    block = np.array([[0, positive_number(omega, "omega")], [1, 0]])
    limit = np.array([0, positive_number(gain, "gain")])
    return HigsSystem(Realisation.split(block, 1), limit, **{"name": "HIGS", **labels})
