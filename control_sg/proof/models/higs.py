"""The hybrid integrator-gain system (HIGS), alone or with linear systems in its matrices.

It is an integrator ``y' = omega u`` that is projected onto the sector ``y (gain u - y) >= 0``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import disc
from control_sg.proof.arithmetic.floats import FloatArray, zero_padded
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    exact,
    identity,
    rounded_up,
    symmetric_product,
)
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import (
    Element,
    Iqc,
    Perturbation,
    algebraic_loop,
    around_states,
    closed,
    inner_product,
    require,
)
from control_sg.proof.models.normal_form import Flow, Jump, NormalForm, linear_flow
from control_sg.proof.models.state_space import Realisation


@dataclass(frozen=True, eq=False)
class HigsElement(Element):
    """A linear flow whose first state is held between 0 and ``limit @ (x, u)``."""

    flow: Realisation
    limit: RationalArray
    name: str = "HIGS"

    def __post_init__(self) -> None:
        fits = self.limit.shape == (sum(self.sizes[:2]),) and not self.limit[0]
        require(fits and not self.flow.discrete, "A HIGS needs a limit that fits its flow.")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.flow.sizes

    def known_constraints(self) -> FloatArray:
        """Return the disc of the sector, if this is a bare HIGS, whose output is its state."""
        if self.order > 1:
            return super().known_constraints()
        (*_, C, D), (own, gain, *_) = self.flow.exact, self.limit
        if self.flow.sizes != (1, 1, 1) or D.any() or C[0, 0] != 1 or own:
            return super().known_constraints()
        return disc(min(-rounded_up(-gain), 0.0), max(rounded_up(gain), 0.0))[None]

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return the integrator mode, the gain mode, and the jump that a step in u may force."""
        n, limit = self.order, self.limit
        held = identity(len(limit))[0]
        free = linear_flow(*self.flow.exact, forms=(symmetric_product(held, limit - held),))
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

    def multipliers(self) -> BlockDiagram:
        """Return the gain mode, with IQCs on the state x, its limit, and the integrator's rate g.

        The sector is ``x (limit - x) >= 0``. In both modes ``(x' - g) (limit - x) = 0``, whose
        integral is that of ``-x limit' - g (limit - x)``.
        """
        x, limit, g, _, slope, _ = identity(6)
        either_mode = -inner_product(x, slope) - inner_product(g, limit - x)
        terms = (Iqc(inner_product(x, limit - x)), Iqc(either_mode), Iqc(-either_mode))
        block = Perturbation((1, 3), terms, self.name, _transformation, is_complete=False)
        d, g, limit = identity(3)
        element = BlockDiagram((block,), np.array([limit + d, limit, g, limit + d]))
        return around_states(self.flow, [0], self.limit[None], element, self.name)

    def inside(self, plant: Realisation) -> "HigsElement":
        flow, T = closed(plant, self.flow)
        limit = self.limit @ T
        if limit[0] >= 1:
            raise algebraic_loop("in the gain mode the feedthrough around it is 1 or more")
        return replace(self, flow=flow, limit=np.append(exact([0]), limit[1:] / (1 - limit[0])))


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
