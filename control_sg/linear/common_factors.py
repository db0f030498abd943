"""How the factors that a numerator shares with its denominator are read.

A stable common factor is harmless. Any other may be a mode of the real system that no feedback can
move, or a leftover of arithmetic or of a conversion. If its roots are on the stability boundary and
remain poles, a sum has only repeated them, and that reading is stated. A power of s (of ``z - 1``
in discrete time) that leaves no such pole is read as a leftover too, and loops on that reading are
conditional. Every other common factor is a hidden unstable mode.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from control_sg.linear.lti_models import place_of
from control_sg.linear.shared_poles import integrators_at_one, remain_to_rounding
from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.models.factored import Ratio
from control_sg.proof.models.transfer_matrix import (
    SCATTER,
    TransferMatrix,
    boundary_distance,
    ratio,
    unstable_root,
)
from control_sg.system_interface import CommonFactor, Condition

#: Roots are moved to z = 1 only if their own polynomial is a power of z - 1 to this accuracy.
NEARLY_INTEGRATORS = Fraction(1, 10**9)
#: The tolerance with which control.minreal compares roots near z = 1, unless it is given one.
MINREAL_TOLERANCE = 1e-5
READING = (
    "{name} is read in lowest terms: a zero cancels its pole at {place}, and the real system is "
    "taken to have no such hidden mode. If it has none, remove the common factor with "
    "control.minreal({arguments}) to have a loop certified."
)
REPEATED = (
    "{} is read in lowest terms, as control.minreal would leave it: a pole on the stability "
    "boundary that a zero cancels, and that remains a pole, is taken for no further mode."
)
ROUNDED = "{} has zeros and poles at z = 1 to within rounding, which are taken to be exactly there."


class LowestTerms(NamedTuple):
    """A matrix with no common factors, and either the readings that allow it or a hidden pole."""

    matrix: TransferMatrix
    readings: tuple[str, ...] = ()
    hidden_pole: complex | None = None


def lowest_terms(entries: list[list[Ratio]], discrete: bool, name: str) -> LowestTerms:
    """Cancel the common factors of each entry, and say what that means for the system."""
    given = [entry for row in entries for entry in row]
    if discrete:
        entries = [[_with_exact_integrators(entry) for entry in row] for row in entries]
    rows = tuple(tuple(ratio(*entry) for entry in row) for row in entries)
    matrix = TransferMatrix(rows, discrete)
    # The entries as given are checked too, so that moving a root cannot excuse an unstable factor.
    checked = {*given, *(entry for row in entries for entry in row)}
    is_rounded = not checked.issubset(given)
    places, is_repeated = [], False
    for common in sorted({poly.gcd(*entry) for entry in checked}):
        if (pole := unstable_root(common, discrete)) is None:
            continue
        rest = _without_repeated_poles(common, pole, matrix)
        if not is_rounded and unstable_root(rest, discrete) is None:
            is_repeated = True
            continue
        if (hidden := _hidden_pole(rest, matrix)) is not None:
            return LowestTerms(matrix, hidden_pole=hidden)
        places.append(place_of(_cancelled_pole(common, pole, discrete), discrete))
    arguments = _minreal_arguments(given) if discrete and places else "sys"
    texts = (READING.format(name=name, place=place, arguments=arguments) for place in places)
    readings: list[str] = [CommonFactor(text) for text in dict.fromkeys(texts)]
    readings += [REPEATED.format(name)] * is_repeated
    if is_rounded:
        readings.append(Condition(ROUNDED.format(name)))
    return LowestTerms(matrix, tuple(readings))


def _integrator(discrete: bool) -> Poly:
    """Return the polynomial s, or z - 1."""
    return (-1, 1) if discrete else (0, 1)


def _cancelled_pole(common: Poly, worst: complex, discrete: bool) -> complex:
    """Return the pole to name in a message. Rounding scatters the roots of repeated integrators."""
    has_integrator = len(poly.gcd(common, _integrator(discrete))) > 1
    return complex(discrete) if has_integrator else worst


def _without_repeated_poles(common: Poly, worst: complex, matrix: TransferMatrix) -> Poly:
    """Return a common factor without the poles that putting terms over one denominator repeats."""
    if boundary_distance(worst, matrix.discrete) < -SCATTER * abs(worst):
        return common
    return _without_roots_of(common, matrix.denominators)


def _hidden_pole(common: Poly, matrix: TransferMatrix) -> complex | None:
    """Return a root of a common factor that is not stable, and is not read as a leftover."""
    rest = _without_roots_of(common, [_integrator(matrix.discrete)])
    hidden = unstable_root(rest, matrix.discrete)
    return None if hidden is None or remain_to_rounding(rest, matrix) else hidden


def _without_roots_of(p: Poly, others: Iterable[Poly]) -> Poly:
    """Return p with every root that it shares with one of the others divided out."""
    for other in others:
        while len(shared := poly.gcd(p, other)) > 1:
            p = poly.quotient(p, shared)
    return p


def _with_exact_integrators(entry: Ratio) -> Ratio:
    """Return an entry in which a common power of z - 1 that rounding has spoilt is exact again."""
    if not entry[0]:
        return entry
    num, den = map(_with_roots_at_one, entry)
    # The sum of the coefficients is the value at z = 1.
    return (num, den) if sum(num) == sum(den) == 0 else entry


def _with_roots_at_one(p: Poly) -> Poly:
    """Return p with those roots put at z = 1 that only the rounding of its coefficients moved."""
    count, degree = integrators_at_one(p), len(p) - 1
    if not count:
        return p
    about_one = poly.substitute(p, (1, 1), (1,), degree)
    if max(map(abs, about_one[:count])) > NEARLY_INTEGRATORS * abs(about_one[count]):
        # After fast sampling, slow roots that are really there can also make p(1) tiny.
        return p
    return poly.substitute((0,) * count + about_one[count:], (-1, 1), (1,), degree)


def _minreal_arguments(entries: list[Ratio]) -> str:
    """Return arguments with which control.minreal pairs the roots that belong at z = 1."""
    scatter = 0.0
    for entry in entries:
        if not entry[0] or any(map(sum, exact := _with_exact_integrators(entry))):
            continue
        for p, moved in zip(entry, exact, strict=True):
            count = len(moved) - len(_without_roots_of(moved, [_integrator(True)]))
            roots = np.roots([coefficient / max(map(abs, p)) for coefficient in reversed(p)])
            scatter = max(scatter, np.sort(np.abs(roots - 1))[count - 1])
    # A zero and a pole may lie on opposite sides of 1, and the printed number is rounded.
    tolerance = 3 * scatter
    return "sys" if tolerance < MINREAL_TOLERANCE else f"sys, tol={tolerance:.1g}"
