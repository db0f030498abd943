"""How a reset system moves in the limit of a vanishing dwell time.

Let the powers of R converge to the projection S, and let ``Q = I - S``. Each reset shrinks Q x by
a fixed share, and the flow makes it grow at a finite rate. So the time that is spent in the jump
set with ``Q x`` away from 0 vanishes with the dwell time. No reset moves S x. At almost every time,
the limit therefore either flows in the flow set, or is held on ``x = S x`` with

    x' = S (A x + B u),

which needs ``xi' M xi <= 0`` there, and a flow that does not lead straight out of the jump set.

The zero-crossing law can hold the state in the same way, on ``trigger @ xi = 0``. An implementation
resets a little past zero; if the reset moves the trigger back, it crosses again at once. Every
decision here is made in rationals.
"""

from dataclasses import dataclass, replace

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.rational import RationalArray, dot, identity, symmetric_product
from control_sg.proof.models.normal_form import Flow
from control_sg.proof.models.reset_reading import limit_of_powers

LIMIT = "Resets may follow each other at once: the system is the limit of a vanishing dwell time."
ANY_DWELL = "A dwell time, however short or long, parts the resets."
HELD = (
    "Repeated resets may hold the state on the edge of the jump set. The bound covers the motion "
    "along that edge too, and may be wider for it."
)
ANYWHERE = (
    "{}, so the flow may go on inside the jump set. The bound is the wider one for a dwell time."
)
OFF_SURFACE = (
    "Resets move the trigger and do not settle, so an implementation may reset again and again a "
    "little past zero. The bound is the wider one for resets at any time."
)


@dataclass(frozen=True)
class Motion:
    """The flows of a reset system, in rationals, and what the user is told about them."""

    flows: tuple[Flow, ...]
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    jumps_anywhere: bool = False


def limit_motion(flow: Flow, R: RationalArray, M: RationalArray) -> Motion:
    """Return flows that cover the limit, given the linear flow with ``v = (x, u)``."""
    n, limit = len(R), limit_of_powers(R)
    if limit is None:
        return Motion((flow,), (ANY_DWELL,), (ANYWHERE.format("Repeated resets do not settle"),))
    Q = identity(n) - limit
    fixed = rational.block_diagonal(rational.kernel(Q)[0], identity(len(M) - n))
    M_fixed = dot(fixed.T, dot(M, fixed))
    if not rational.is_positive_semidefinite(M_fixed):
        cause = "R leaves some states where they are"
        return Motion((flow,), (ANY_DWELL,), (ANYWHERE.format(cause),))
    free = replace(flow, forms=(M,))
    # The columns of `edge` span the fixed points of R that lie on the boundary of the jump set.
    edge = dot(fixed, rational.kernel(M_fixed)[0])
    escape = _escape_form(flow, R, M, Q, edge, flat=not M_fixed.any())
    if rational.is_positive_semidefinite(restricted := dot(edge.T, dot(escape, edge))):
        edge, escape = dot(edge, rational.kernel(restricted)[0]), 0 * escape
    if not limit.any() or not dot(Q, dot(flow.next, edge)).any():
        # The held motion is the flow itself, or is at x = 0, where every storage has zero gradient.
        return Motion((free,), (LIMIT,))
    held = replace(
        flow,
        next=dot(limit, flow.next),
        zeros=rational.echelon(rational.kernel(edge.T)[0].T)[0],
        forms=(-escape,) if escape.any() else (),
    )
    return Motion((free, held), (LIMIT,), (HELD,))


def crossing_motion(flow: Flow, R: RationalArray, trigger: RationalArray) -> Motion:
    """Return flows that cover the limit under the zero-crossing law."""
    n = len(R)
    moved = identity(n) - R
    # If the trigger involves the input, a bound must allow a reset at every state anyway.
    if trigger[n:].any() or not (trigger[:n] @ moved).any():
        return Motion((flow,))
    if (limit := limit_of_powers(R)) is None:
        return Motion((flow,), notes=(OFF_SURFACE,), jumps_anywhere=True)
    rate = dot(limit, flow.next)
    zeros = rational.echelon(np.vstack([dot(moved, flow.x), trigger, trigger[:n] @ rate]))[0]
    edge = rational.kernel(zeros)[0]
    if not (edge[:n].any() and dot(flow.next - rate, edge).any()):
        return Motion((flow,))
    return Motion((flow, replace(flow, next=rate, zeros=zeros)), notes=(HELD,))


def _escape_form(
    flow: Flow,
    R: RationalArray,
    M: RationalArray,
    Q: RationalArray,
    edge: RationalArray,
    *,
    flat: bool,
) -> RationalArray:
    """Return a form that is positive only at points of the edge where the flow can go on.

    Near a point xi of the edge, ``xi' M xi`` is ``2 xi' M Q x`` to first order. If a reset only
    scales that, it ends up positive where its rate is. If the rate vanishes on the whole edge
    (`flat` says that M does), the second derivative decides. Otherwise the form is zero.
    """
    n, zero = len(R), 0 * M
    MQ = dot(M[:, :n], Q)
    across = dot(edge.T, MQ)
    if len(rational.echelon(np.array([across.ravel(), dot(across, R).ravel()]))[1]) > 1:
        return zero
    if dot(across, dot(flow.next, edge)).any():
        return symmetric_product(MQ.T, flow.next)
    if not flat or np.any(dot(R, R) != R):
        return zero
    step = dot(Q, flow.next)
    curvature = symmetric_product(MQ.T, dot(flow.next[:, :n], flow.next))
    return curvature + symmetric_product(step, dot(M[:n, :n], step))
