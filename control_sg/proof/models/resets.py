"""Reset elements: ``x' = A x + B u`` on the flow set, and ``x+ = R x`` on the jump set.

With a quadratic storage, one flow and one jump give the LMIs of the paper's theorem in Section 5.1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.rational import (
    RationalArray,
    block_diagonal,
    dot,
    identity,
    symmetric_product,
)
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import Element, closed, require
from control_sg.proof.models.normal_form import Jump, NormalForm, linear_flow
from control_sg.proof.models.reset_iqcs import reset_multipliers
from control_sg.proof.models.reset_limits import Motion, crossing_motion, limit_motion
from control_sg.proof.models.reset_reading import restored
from control_sg.proof.models.state_space import Realisation


@dataclass(frozen=True, eq=False)
class ResetElement(Element):
    """A flow, a reset matrix, and either the M of the sector law or the crossing law's trigger."""

    flow: Realisation
    R: RationalArray
    M: RationalArray | None
    trigger: RationalArray | None
    dwell: float = 0.0
    name: str = "reset element"

    jumps_on_input = True

    def __post_init__(self) -> None:
        n, m, _ = self.sizes
        if self.M is None:
            has_law = self.trigger is not None and self.trigger.shape == (n + m,)
        else:
            has_law = self.trigger is None and self.M.shape == (n + m, n + m)
            has_law = has_law and np.array_equal(self.M, self.M.T)
        fits = has_law and self.R.shape == (n, n) and self.dwell >= 0 and not self.flow.discrete
        require(fits, "A reset element needs a continuous flow, and an R and one law that fit it.")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.flow.sizes

    @property
    def has_feedthrough(self) -> bool:  # type: ignore[override]
        return bool(self.flow.D.any())

    @cached_property
    def law(self) -> tuple[RationalArray, RationalArray | None]:
        """R and M at their numerical ranks; see `reset_reading`."""
        return restored(self.R, self.M)

    @cached_property
    def motion(self) -> Motion:
        """How it moves between resets; with no dwell time, in the limit of a vanishing one."""
        (R, M), flow = self.law, linear_flow(*self.flow.exact)
        if self.dwell:
            return Motion((flow,))
        if self.trigger is not None:
            return crossing_motion(flow, R, self.trigger)
        assert M is not None
        return limit_motion(flow, R, M)

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return the flow, any motion along the edge of the jump set, and the jump."""
        (R, M), (n, m, _) = self.law, self.sizes
        x = identity(n, n + m)
        where: dict[str, Any] = {}
        if not self.motion.jumps_anywhere:
            where = {"zeros": np.atleast_2d(self.trigger)} if M is None else {"forms": (-M,)}  # type: ignore[arg-type]
        jump = Jump(x=x, next=dot(R, x), **where)
        return NormalForm(flows=self.motion.flows, jumps=(jump,)).rounded()

    def multipliers(self) -> BlockDiagram | None:
        return reset_multipliers(self.flow, *self.law, self.trigger, self.dwell, self.name)

    def inside(self, plant: Realisation) -> "ResetElement":
        flow, T = closed(plant, self.flow)
        return replace(
            self,
            flow=flow,
            R=block_diagonal(self.R, identity(plant.order)),
            M=None if self.M is None else symmetric_product(T, dot(self.M, T)),
            trigger=None if self.trigger is None else self.trigger @ T,
        )


def with_other_law(element: ResetElement) -> ResetElement | None:
    """Return an element under the other law, if from rest the two laws are one for it.

    Let ``x' = a x + b u`` with a <= 0 be reset to gamma x, with gamma <= 0, and let u be continuous.
    Once x is 0 or has the sign of b u, it keeps that sign until u crosses zero, and the reset then
    gives it the new sign. So it never leaves its sector, and meets the jump set only where u or x
    is 0. In a loop, the caller must also know that no reset turns u back; see `may_reset_again`.
    """
    if element.dwell or element.shape[1] != 1:
        return None
    (A, B, *_), R, n = element.flow.exact, element.R, element.order
    is_first_order = A[0, 0] <= 0 and B[0, 0] and not A[0, 1:].any()
    if not is_first_order or (identity(n) != R).ravel()[1:].any() or not -1 < R[0, 0] <= 0:
        return None
    x, *_, u = identity(n + 1)
    M = symmetric_product(x, u if B[0, 0] > 0 else -u)
    is_crossing = element.trigger is not None
    own, wanted = (element.trigger, u) if is_crossing else (element.M, M)
    factor = (own * wanted).sum() / (wanted * wanted).sum()
    if not factor or (factor < 0 and not is_crossing) or np.any(own != factor * wanted):
        return None
    return (
        replace(element, M=M, trigger=None) if is_crossing else replace(element, M=None, trigger=u)
    )


def may_reset_again(loop: ResetElement, stepping: int = 0) -> bool:
    """Return whether a reset may turn the trigger back, so that a second one follows at once.

    An implementation resets a little past zero. If that reverses the trigger's rate, the trigger
    crosses again, however short the step. A dwell time hides that crossing, and the ideal system
    does not have it. The two then differ by a whole reset, unless a second one moves nothing.

    `loop` is the closed loop under the crossing law, with a trigger that does not jump. Its last
    `stepping` inputs are the outputs of other elements, which may step at the same instant.
    """
    (A, B, *_), (R, _), n = loop.flow.exact, loop.law, loop.order
    if loop.dwell or np.array_equal(dot(R, R), R):
        return False
    assert loop.trigger is not None
    steps_of_the_flow = np.hstack([dot(A, R - identity(n)), B[:, loop.shape[1] - stepping :]])
    return bool(dot(loop.trigger[None, :n], steps_of_the_flow).any())
