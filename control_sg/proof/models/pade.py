"""A delay as its Pade form ``D(-s) / D(s)`` plus a remainder, with no approximation.

The remainder is a stable, causal linear system with a gain of at most 1, behind a known filter. So
from rest, the energy of its output up to any time is at most that of the signal which it reads.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import factorial, perm

import numpy as np

from control_sg.proof.arithmetic.rational import exact, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, closed_by
from control_sg.proof.models.closed_loop import shift
from control_sg.proof.models.linear import LinearBlock, TimeBase
from control_sg.proof.models.transfer_matrix import TransferMatrix

#: For the Pade form of each order n, ``|exp(-s) - D(-s) / D(s)|`` is at most so many times
#: ``|s^n / D(s)|`` on the axis. With order 3 the same holds in discrete time, for a delay of N
#: samples and ``s = 2 N (z - 1) / (z + 1)``.
REMAINDERS = {
    2: Fraction(223, 100),
    3: Fraction(231, 100),
    4: Fraction(237, 100),
    6: Fraction(248, 100),
    10: Fraction(264, 100),
}
FEWEST_SAMPLES = 4  # a shorter delay is written as states


@dataclass(frozen=True)
class Remainder:
    """A block whose output has at most the energy of its input v, or of a sum of derivatives of v.

    `reads` holds the factors of v, v', v'' and so on in that sum.
    """

    reads: tuple[int | Fraction, ...]
    shape: tuple[int, int] = (1, 1)


def pade_form(delay: Delay, dt: TimeBase, order: int, derivatives: int = 0) -> BlockDiagram:
    """Return a delay as a diagram of integrators and one `Remainder`.

    The remainder may read some `derivatives` of the delay's input, and its output then passes as
    many integrations. That holds only if the input starts from rest, and has those derivatives.
    """
    is_known = order in REMAINDERS and 0 <= derivatives <= order
    if not is_known or (dt and (order, derivatives) != (3, 0)):
        raise Inapplicable("There is no such form of a delay.")
    if dt and delay.length < FEWEST_SAMPLES:
        return BlockDiagram.of(shift(delay, dt))
    length = exact(delay.length * (2 if dt else 1)).item()
    D = np.array([perm(2 * order - k, order) // factorial(k) for k in range(order + 1)], object)
    # The states are the input over D and its derivatives, in units of the delay's length.
    given, remainder, states = np.split(identity(2 + order), [1, 2])
    powers = np.vstack([states, given - D[None, :-1] @ states])
    delayed = (D * (-1) ** np.arange(order + 1)) @ powers + remainder
    bound = powers[order - derivatives] * length**derivatives * exact(REMAINDERS[order])
    matrix = np.vstack([delayed, bound, powers[1:] / length])
    integral = ((1, 1), (-1, 1)) if dt else ((1,), (0, 1))
    integrator = LinearBlock(TransferMatrix(((integral,),), bool(dt)), "a Pade form", dt)
    # The transpose has the same response, with the filter after the remainder.
    form = BlockDiagram((), matrix.T if derivatives else matrix)
    form = closed_by(form, BlockDiagram.of(integrator).repeated(order))
    return closed_by(form, BlockDiagram.of(Remainder((0,) * derivatives + (1,))))
