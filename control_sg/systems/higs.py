"""The hybrid integrator-gain system (HIGS), alone or connected to linear systems.

It is an integrator ``y' = omega u`` that is projected onto the sector ``y (gain u - y) >= 0``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from control_sg.arrays import FloatArray, IntArray, positive_number, zero_padded
from control_sg.geometry.constraints import disc
from control_sg.linear.block_diagram import BlockDiagram
from control_sg.linear.state_space import Realisation
from control_sg.normal_form import Flow, Jump, NormalForm, linear_flow
from control_sg.rational import RationalArray, exact, identity, rounded_up
from control_sg.systems.automaton import Automaton, Mode, linear_mode
from control_sg.systems.digital import Step, sampled_higs
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.iqc import Perturbation, Term, around_states, product
from control_sg.systems.linear_form_products import symmetric_product
from control_sg.systems.wiring import Wiring, algebraic_loop


class HigsSystem(HybridSystem):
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

    limit: FloatArray
    _no_increments = (
        "a HIGS keeps a difference between two outputs for as long as it integrates, so it has no "
        "finite incremental gain. Leave out incremental=True."
    )

    def __init__(self, parts: Realisation, limit: FloatArray, **labels: Any) -> None:
        self.parts = parts
        self._keep(limit=exact(limit))
        super().__init__(parts.sizes, 0, labels)

    def known_constraints(self) -> FloatArray:
        """Return the disc of the sector, if this is a bare HIGS, whose output is its state."""
        if self.nstates > 1:
            return super().known_constraints()
        (*_, C, D), (own, gain, *_) = self.parts.exact, self._exactly("limit")
        if self.parts.sizes != (1, 1, 1) or D.any() or C[0, 0] != 1 or own:
            return super().known_constraints()
        return disc(min(-rounded_up(-gain), 0.0), max(rounded_up(gain), 0.0))[None]

    def normal_form(self) -> NormalForm:
        """Return the integrator mode, the gain mode, and the jump that a step in u may force."""
        n, limit = self.nstates, self._exactly("limit")
        held = identity(len(limit))[0]
        free = linear_flow(*self.parts.exact, forms=(symmetric_product(held, limit - held),))
        typical = _typical_flow(free, limit)
        if not limit[n:].any():
            gain = _gain_mode(free, limit, limit[:n] @ free.next)
            return NormalForm(flows=(free, gain), typical=typical).rounded()
        # The limit moves with the input, so its rate is one more unknown, and it may step.
        size = free.size + 1
        wider = free.mapped(lambda M: exact(zero_padded(M, columns=size)))
        gain = _gain_mode(wider, limit, identity(size)[-1])
        before, after = np.split(identity(n + 1), [n])
        toward_zero = symmetric_product(after, before[:1] - after)
        jump = Jump(x=before, next=np.vstack([after, before[1:]]), forms=(toward_zero,))
        return NormalForm(flows=(free, gain), jumps=(jump,), typical=typical).rounded()

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (
            *super().assumptions,
            "Inputs are absolutely continuous but for isolated steps, at which the integrator is "
            "projected back into its sector.",
        )

    def multipliers(self) -> BlockDiagram:
        """Return the gain mode, with IQCs on the state x, its limit, and the integrator's rate g.

        The sector is ``x (limit - x) >= 0``. In both modes ``(x' - g) (limit - x) = 0``, whose
        integral is that of ``-x limit' - g (limit - x)``.
        """
        x, limit, g, _, slope, _ = identity(6)
        either_mode = -product(x, slope) - product(g, limit - x)
        terms = (Term(product(x, limit - x)), Term(either_mode), Term(-either_mode))
        block = Perturbation((1, 3), terms, self.name, _transformation, is_complete=False)
        d, g, limit = identity(3)
        element = BlockDiagram((block,), np.array([limit + d, limit, g, limit + d]))
        return around_states(self.parts, [0], self._exactly("limit")[None], element, self.name)

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        return HigsAutomaton(self)

    def _wired(self, wiring: Wiring) -> "HigsSystem":
        joined, T = wiring.close_exactly(self.parts)
        limit = self._exactly("limit") @ T
        if limit[0] >= 1:
            raise algebraic_loop("in the gain mode the feedthrough around it is 1 or more")
        return HigsSystem(joined.parts, np.append(0, limit[1:] / (1 - limit[0])))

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


def _transformation(total: FloatArray, _: Any, signals: Any) -> tuple[Any, Any]:
    """``limit - x`` and its partner in the IQC are a passive pair."""
    x, limit, g, rate, *_ = np.split(signals, 6, axis=1)
    weight, modes = total[0, 1], total[2, 0]
    partner = x + modes / weight * (rate - g)
    return np.sqrt(weight) * (limit - x + partner), np.sqrt(weight) * (limit - x)


def _typical_flow(free: Flow, limit: RationalArray) -> Flow:
    """Return a lag that acts as the gain mode at low frequencies, and as the integrator at high."""
    corner = np.abs(free.next[0, 1:]).max() / (np.abs(limit).max() or 1) or 1
    return replace(free, next=np.vstack([corner * (limit - free.x[0]), free.next[1:]]))


def _gain_mode(free: Flow, limit: RationalArray, rate: RationalArray) -> Flow:
    """Return the flow along the limit, which lasts while the integrator would pass it."""
    return replace(
        free,
        next=np.vstack([rate, free.next[1:]]),
        forms=(symmetric_product(free.x[0], free.next[0] - rate),),
        zeros=limit @ np.vstack([free.x, free.u]) - free.x[:1],
    )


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
