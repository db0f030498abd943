"""Integral quadratic constraints (IQCs): a nonlinear element as the multiplier route sees it.

The element is a linear member of its kind, plus a perturbation that is known only by IQCs on some
of its signals s and their rates. Each integral is not negative for signals in L2 from rest, and is
bounded below by the start for others. With no perturbation none is negative at any frequency.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg import rational
from control_sg.arrays import ComplexArray, FloatArray
from control_sg.linear.block_diagram import BlockDiagram, closed_by, state_space_diagram
from control_sg.linear.state_space import Realisation
from control_sg.rational import RationalArray

#: From the sum of an element's terms without their filters, the filtered part as a function of
#: frequency, and ``(s, s')``: the input and output of an element whose graph is the disc on [0, 1].
Transformation = Callable[[FloatArray, ComplexArray, ComplexArray], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Term:
    """The integral of ``v' form v``, with ``v = (s, s')``; its multiplier is not negative.

    Attributes
    ----------
    signs : tuple of int
        It also holds with ``1 - sign H`` between the two factors, for every H, causal or not, whose
        impulse response is not negative and sums to 1 (Zames-Falb).
    soft : bool
        Whether the linear member may violate it, so that it cannot serve to prove stability.
    """

    form: RationalArray
    signs: tuple[int, ...] = ()
    soft: bool = False


@dataclass(frozen=True, eq=False)
class Perturbation:
    """A block that reads the signals s, and whose outputs are free but for the `terms`.

    `is_complete` says that a quadratic storage of the whole system can prove no more than they.
    """

    shape: tuple[int, int]
    terms: tuple[Term, ...]
    name: str
    transformation: Transformation | None = None
    is_complete: bool = True


def around_states(
    parts: Realisation, own: Any, rows: RationalArray, element: BlockDiagram, name: str
) -> BlockDiagram:
    """Return a system in which an element gives the `own` states.

    The element reads the rates that the flow gives those states, and then ``rows @ (x, u)``.
    """
    n, m, p = parts.sizes
    rest = np.setdiff1d(np.arange(n), own)
    block = np.vstack([parts.exact_block, rows])
    outputs = np.concatenate([rest, n + np.arange(p), own, n + p + np.arange(len(rows))])
    block = block[np.ix_(outputs, np.concatenate([rest, n + np.arange(m), own]))]
    return closed_by(state_space_diagram(block, len(rest), 0, name), element)


def product(left: RationalArray, right: RationalArray) -> RationalArray:
    """Return the form of the inner product of two signals, in this order."""
    return rational.dot(np.atleast_2d(left).T, np.atleast_2d(right))
