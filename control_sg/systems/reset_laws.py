"""The reset elements for which the sector law and the crossing law are one, from rest.

Let ``x' = a x + b u`` with a <= 0 be reset to gamma x, with gamma <= 0, and let u be continuous.
Once x is 0 or has the sign of b u, it keeps that sign until u crosses zero, and the reset then
gives it the new sign. So it never leaves its sector, and meets the jump set only where u or x is 0.
In a loop, the caller must also know that no reset turns u back, which `may_reset_again` decides.
"""

import numpy as np

from control_sg.rational import dot, identity
from control_sg.systems.linear_arguments import LinearPart
from control_sg.systems.linear_form_products import symmetric_product
from control_sg.systems.reset import ResetSystem


def with_other_law(element: ResetSystem) -> ResetSystem | None:
    """Return such an element, whose other states are not reset, under the other law; else None."""
    if element.dwell or element.ninputs != 1:
        return None
    (A, B, *_), R, n = element.parts.exact, element._exactly("R"), element.nstates
    is_first_order = A[0, 0] <= 0 and B[0, 0] and not A[0, 1:].any()
    if not is_first_order or (identity(n) != R).ravel()[1:].any() or not -1 < R[0, 0] <= 0:
        return None
    x, *_, u = identity(n + 1)
    M = symmetric_product(x, u if B[0, 0] > 0 else -u)
    is_crossing = element.trigger is not None
    own, wanted = (element._exactly("trigger"), u) if is_crossing else (element._exactly("M"), M)
    factor = (own * wanted).sum() / (wanted * wanted).sum()
    if not factor or (factor < 0 and not is_crossing) or np.any(own != factor * wanted):
        return None
    law = {"M": M} if is_crossing else {"trigger": u}
    return ResetSystem(
        LinearPart(element.parts, 0, element._assumptions), R, name=element.name, **law
    )


def may_reset_again(loop: ResetSystem, stepping: int = 0) -> bool:
    """Return whether a reset may turn the trigger back, so that a second one follows at once.

    An implementation resets a little past zero. If that reverses the trigger's rate, the trigger
    crosses again, however short the step. A dwell time hides that crossing, and the ideal system
    does not have it. The two then differ by a whole reset, unless a second one moves nothing.

    `loop` is the closed loop under the crossing law, with a trigger that does not jump. Its last
    `stepping` inputs are the outputs of other elements, which may step at the same instant.
    """
    (A, B, *_), (R, _), n = loop.parts.exact, loop._law, loop.nstates
    if loop.dwell or np.array_equal(dot(R, R), R):
        return False
    steps_of_the_flow = np.hstack([dot(A, R - identity(n)), B[:, loop.ninputs - stepping :]])
    return bool(dot(loop._exactly("trigger")[None, :n], steps_of_the_flow).any())
