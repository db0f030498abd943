"""Formulas in s or z with uncertain coefficients, such as ``1 / (m * s**2 + c * s + k)``.

A part such as ``m * s**2`` is improper, and so no system. It is kept as a formula, a ratio of two
sums of terms, until a division makes it proper. Nothing cancels on the way, so no mode is lost.
"""

from numbers import Real
from typing import Any, NamedTuple

import control as ct
import numpy as np
from flint import fmpq_poly

from control_sg.arrays import exact_array
from control_sg.proof.arithmetic.rational import ZERO, as_rationals, exact, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import (
    BlockDiagram,
    connect,
    in_series,
    state_space_diagram,
)
from control_sg.proof.models.linear import TimeBase, shared_time_base
from control_sg.proof.models.uncertain import check_period
from control_sg.systems.hybrid import HybridSystem, simplest_system

MAX_TERMS = 64
IMPROPER = (
    "This formula with uncertain coefficients has more zeros than poles, so it is no system. "
    "Divide it, as in 1 / (m * s + 1), or multiply it by a transfer function that rolls off."
)
NO_INVERSE = (
    "The divisor must keep away from 0 for every member, at high frequency too. Narrow its ranges, "
    "or write the system as one ratio of polynomials, such as 1 / (m * s**2 + c * s + k)."
)


class Summand(NamedTuple):
    """A polynomial times a scalar diagram that has no states; None stands for 1."""

    coefficient: BlockDiagram | None
    polynomial: fmpq_poly


Summands = tuple[Summand, ...]
UNIT: Summands = (Summand(None, fmpq_poly([1])),)


class Formula(ct.TransferFunction):
    """A ratio with uncertain coefficients that is not proper yet.

    It is a `TransferFunction` only so that Python asks it first: python-control's own division
    raises an error for a divisor that it does not know.
    """

    __array_ufunc__ = None
    #: An operator of this package's systems divides by such a family through its reciprocal.
    is_linear_family = True

    def __init__(self, above: Summands, below: Summands, dt: TimeBase) -> None:
        self.above, self.below, self.dt = above, below, dt

    def __getattr__(self, key: str) -> Any:
        raise (AttributeError if key.startswith("_") else ValueError)(IMPROPER)

    def __repr__(self) -> str:
        return "<an improper formula with uncertain coefficients>"

    __str__ = __repr__

    def _repr_html_(self) -> None:
        return None

    def __add__(self, other: Any) -> Any:
        other = as_formula(other)
        own, theirs = self.below, other.below
        if own == theirs:
            own = theirs = UNIT
        elif not any(each.coefficient for each in own + theirs):
            common = own[0].polynomial.gcd(theirs[0].polynomial)
            own, theirs = ((Summand(None, each[0].polynomial / common),) for each in (own, theirs))
        above = _product(self.above, theirs) + _product(other.above, own)
        return _result(above, _product(self.below, theirs), self, other)

    def __mul__(self, other: Any) -> Any:
        other = as_formula(other)
        above, below = _product(self.above, other.above), _product(self.below, other.below)
        return _result(above, below, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * as_formula(other)._reciprocal()

    def __rtruediv__(self, other: Any) -> Any:
        if not _is_formula(other):
            return other * (1 / self)
        return self._reciprocal() * other

    def __pow__(self, exponent: Any) -> Any:
        return power(self, exponent)

    def _reciprocal(self) -> "Formula":
        return Formula(self.below, self.above, self.dt)


def is_improper(sys: Any) -> bool:
    """Return whether it is a formula, or a scalar transfer function with more zeros than poles."""
    if not isinstance(sys, ct.TransferFunction) or isinstance(sys, Formula):
        return isinstance(sys, Formula)
    return sys.issiso() and len(sys.num_list[0][0]) > len(sys.den_list[0][0])


def _is_formula(value: Any) -> bool:
    if isinstance(value, HybridSystem):
        is_scalar = value.is_linear_family and value.shape in (None, (1, 1))
        return is_scalar and all(hasattr(block, "centred") for block in value.diagram().blocks)
    if isinstance(value, ct.TransferFunction):
        return isinstance(value, Formula) or value.issiso()
    return isinstance(value, Real)


def as_formula(value: Any) -> Formula:
    """Return a number, a scalar transfer function or an uncertain coefficient as a formula."""
    if isinstance(value, Formula):
        return value
    if not _is_formula(value):
        raise ValueError(
            "A formula with more zeros than poles takes numbers, scalar transfer functions and "
            f"uncertain coefficients with no states; got a {type(value).__name__}. Write "
            "one whole numerator over one whole denominator, or multiply proper factors, as in "
            "G * ((s + 1) / (m * s + 1))."
        )
    if isinstance(value, HybridSystem):
        return Formula((Summand(value.diagram(), fmpq_poly([1])),), UNIT, value.dt)
    is_number = isinstance(value, Real)
    parts = ([value], [1]) if is_number else (value.num_list[0][0], value.den_list[0][0])
    above, below = (
        (Summand(None, fmpq_poly(as_rationals(exact_array(part, "A coefficient"))[::-1].tolist())),)
        for part in parts
    )
    return Formula(above, below, None if is_number else value.dt)


def _product(left: Summands, right: Summands) -> Summands:
    return tuple(
        Summand(in_series(a, b) if a and b else a or b, p * q) for a, p in left for b, q in right
    )


def _collected(terms: Summands) -> Summands:
    """Return the same sum with one term for each coefficient."""
    sums: dict[BlockDiagram | None, fmpq_poly] = {}
    for coefficient, polynomial in terms:
        sums[coefficient] = polynomial + sums.get(coefficient, 0)
    if len(sums) > MAX_TERMS:
        raise ValueError(f"The formula has {len(sums)} terms, and the limit is {MAX_TERMS}.")
    return tuple(Summand(*pair) for pair in sums.items() if pair[1])


def _degree(terms: Summands) -> int:
    return max((term.polynomial.degree() for term in terms), default=-1)


def _result(above: Summands, below: Summands, first: Formula, second: Formula) -> Any:
    """Return the system of a ratio that is proper, and else its formula."""
    above, below = _collected(above), _collected(below)
    dt = shared_time_base(first.dt, second.dt, "The other system")
    for formula in (first, second):
        coefficients = filter(None, (each.coefficient for each in formula.above + formula.below))
        blocks = (block for coefficient in coefficients for block in coefficient.blocks)
        check_period((block.exact.parts for block in blocks), formula.dt, dt)
    if not below:
        raise ZeroDivisionError("The divisor must not be 0.")
    if _degree(above) > _degree(below):
        return Formula(above, below, dt)
    return _with_inverse(_diagram(above, below, dt or 0), dt or 0)


def _diagram(above: Summands, below: Summands, dt: TimeBase) -> BlockDiagram:
    """Return the controllable form of the nominal ratio, with each coefficient's change around it.

    With q the input over the denominator, the block gives each polynomial times q. Its own input is
    u, less the changes of the denominator's terms.
    """
    n, terms = _degree(below), above + below
    centred = [_centred(term.coefficient or BlockDiagram.gain([[1.0]])) for term in terms]
    nominal = np.array([each.wiring[-1, -1] for each in centred])
    rows = np.array([[term.polynomial[k] for k in range(n + 1)] for term in terms])
    numerator = nominal[: len(above)] @ rows[: len(above)] if above else rows[0] * ZERO
    denominator = nominal[len(above) :] @ rows[len(above) :]
    if not denominator[n]:
        raise ValueError(NO_INVERSE)
    # The states are q and its first derivatives or shifts; the next one follows from the input.
    powers = np.vstack(
        [identity(n, n + 1), np.append(-denominator[:n], exact(1.0)) / denominator[n]]
    )
    varies = [k for k, term in enumerate(terms) if term.coefficient]
    outputs = np.vstack([numerator, rows[varies]]) @ powers
    block = state_space_diagram(np.vstack([powers[1:], outputs]), n, dt, "the formula")
    changes = [_less_nominal(centred[k]) for k in varies]
    y, inner, changed, u = np.split(np.eye(2 * len(varies) + 2), [1, 1 + len(varies), -1])
    is_above = np.array(varies) < len(above)
    into, out = u - changed[~is_above].sum(axis=0), y + changed[is_above].sum(axis=0)
    return connect([block, *changes], np.vstack([into, inner, out]))


def _centred(diagram: BlockDiagram) -> BlockDiagram:
    """Return the same system, in which each uncertain gain is its middle plus a block about 0."""
    return diagram.replaced(lambda block: block.centred() if hasattr(block, "centred") else None)


def _less_nominal(diagram: BlockDiagram) -> BlockDiagram:
    wiring = diagram.wiring.copy()
    wiring[-1, -1] = ZERO
    return BlockDiagram(diagram.blocks, wiring)


def _with_inverse(diagram: BlockDiagram, dt: TimeBase) -> HybridSystem:
    try:
        return simplest_system(diagram, dt)
    except Inapplicable as error:
        if "algebraic loop" not in str(error):
            raise
        raise ValueError(NO_INVERSE) from None


def reciprocal(system: HybridSystem) -> HybridSystem:
    """Return the inverse of a square uncertain linear system."""
    diagram = _centred(system.diagram())
    (p, m), direct = diagram.shape, diagram.wiring[-diagram.shape[0] :, -diagram.shape[1] :]
    if p != m or np.linalg.matrix_rank(direct.astype(float)) < m:
        raise ValueError(NO_INVERSE)
    # A block of gain 1 holds the answer v, which meets v = v + u - H v.
    y, v, u = np.split(np.eye(3 * m), 3)
    closed = connect([diagram, BlockDiagram.gain(np.eye(m))], np.vstack([v, v + u - y, v]))
    return _with_inverse(closed, system.dt)


def power(base: Any, exponent: Any) -> Any:
    """Return a whole power of a formula, or of an uncertain linear system."""
    if not isinstance(exponent, int | np.integer) or not 0 < abs(int(exponent)) <= MAX_TERMS:
        raise ValueError(
            f"The exponent must be a whole number other than 0, of at most {MAX_TERMS} in size; "
            f"got {exponent!r}."
        )
    factor = result = base if exponent > 0 else 1 / base
    for _ in range(abs(int(exponent)) - 1):
        result = result * factor
    return result
