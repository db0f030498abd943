"""The gains k that stabilise a small rational loop, exactly, by a guardian map.

The closed loop's polynomial p(s, k) can gain or lose stability only where its degree drops, where
p(0, k) = 0, or where its even and odd parts share a root, so that their resultant in s vanishes.
One k is tested between each two such gains (Neimark's D-decomposition).
"""

from fractions import Fraction
from itertools import count, islice, pairwise
from math import lcm, prod
from typing import Any

import numpy as np
from flint import arb, arb_poly, fmpq, fmpq_poly

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.rational import dot, identity, rounded_up, working_precision
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix, is_clear_of_boundary

#: With n states and m channels there are about n m such gains, and a resultant costs about n^3 m.
MAX_ROOTS, MAX_COST = 120, 40**3
END_ROOM = Fraction(1, 10**9)  # an end moves inward by this share, so floats find it stable too
LARGEST = (
    Fraction(10) ** 300
)  # a gain beyond this, or below its reciprocal, is no float to work with
PRECISION = 53  # bits; the enclosures of the roots are widened by END_ROOM anyway


@working_precision(PRECISION)
def stabilising_gains(
    system: LinearBlock, typical: float, stable: bool
) -> list[tuple[float, float]] | None:
    """Return the open intervals of k that make ``(I + k H)^-1`` stable; None if H is too large.

    An interval is left out if the loop is stable there only by a rounding error. That is judged
    near the `typical` gain, among others; and for the gain 0 by whether H itself is `stable`.
    """
    data, discrete = system.reduced, system.data.discrete
    if not system.is_proper and data.shape != (1, 1):
        return None
    roots = data.order * min(data.shape)
    if roots > MAX_ROOTS or (data.shape != (1, 1) and roots * data.order**2 > MAX_COST):
        return None
    if isinstance(data, TransferMatrix) and data.shape == (1, 1):
        num, den = data.entries[0][0]
        terms = [fmpq_poly(list(den)), fmpq_poly(list(num))]
    else:
        terms = _characteristic(system)
    degree = max(term.degree() for term in terms)
    image = [_bilinear(term, degree) for term in terms] if discrete else terms
    if (changes := _changes(image, degree)) is None:
        return []

    def is_stable(k: float) -> bool:
        if isinstance(data, Realisation) and data.order > EXACT_STATES and data.seems_unstable(k):
            return False
        p = _at(terms, fmpq(*k.as_integer_ratio()))
        return p.degree() == degree and _is_stable(p, discrete)

    ends = [(-np.inf, -np.inf), *_outward(changes + [arb(0)] * (not stable)), (np.inf, np.inf)]
    intervals = [(low, high) for (_, low), (high, _) in pairwise(ends) if low < high]
    return [ends for ends in intervals if any(map(is_stable, trial_gains(*ends, typical)))]


def trial_gains(low: float, high: float, typical: float) -> list[float]:
    """Return gains well inside an interval, the one nearest in size to a typical gain first."""
    if low < 0 < high:
        return [min(typical, high / 2), max(-typical, low / 2)]
    near, far = sorted((abs(low), abs(high)))
    middle = near / 2 + far / 2
    sizes = [
        min(max(typical, min(2 * near, middle)), middle),
        (near * far) ** 0.5 if near else middle,
    ]
    return [size if high > 0 else -size for size in dict.fromkeys(sizes) if near < size < far]


def _characteristic(system: LinearBlock) -> list[fmpq_poly]:
    """Return the factor of each power of k in ``det(sI - A) det(I + k H(s))``, by interpolation."""
    A, B, C, D = system.realisation.exact
    samples = ((k, identity(len(D)) + D * k) for k in count())
    regular = list(islice(((k, M) for k, M in samples if rational.determinant(M)), len(D) + 1))
    values = []
    for k, direct in regular:
        closed = A - dot(B, dot(rational.inverse(direct), C)) * k if len(A) else A
        values.append(rational.to_flint(closed).charpoly() * rational.determinant(direct))
    points = [k for k, _ in regular]
    in_k = [_interpolated(points, [value[i] for value in values]) for i in range(len(A) + 1)]
    terms = [fmpq_poly([p[power] for p in in_k]) for power in range(len(points))]
    # Whole coefficients spare the resultants every greatest common divisor.
    return [term * lcm(*(int(other.denom()) for other in terms)) for term in terms]


def _changes(terms: list[fmpq_poly], degree: int) -> list[arb] | None:
    """Return enclosures of all gains at which stability may change; None if p is never stable."""
    coefficients = [fmpq_poly([term[i] for term in terms]) for i in range(degree + 1)]
    if not all(coefficients):
        return None
    if degree < 3:
        return _real_roots(*coefficients)
    at_ends = _real_roots(coefficients[0], coefficients[-1])
    if len(terms) == 2:
        crossings = _phase_crossings(*terms)
        return None if crossings is None else at_ends + crossings
    # Where the two highest coefficients are not zero, both parts have their full degree.
    full = (k for k in count() if coefficients[-1](k) and coefficients[-2](k))
    points = list(islice(full, (degree - 1) * (len(terms) - 1) + 1))
    parts = ([fmpq_poly(_at(terms, k).coeffs()[odd::2]) for odd in (0, 1)] for k in points)
    resultant = _interpolated(points, [even.resultant(odd) for even, odd in parts])
    return at_ends + _real_roots(resultant) if resultant else None


def _phase_crossings(den: fmpq_poly, num: fmpq_poly) -> list[arb] | None:
    """Return the gains other than 0 at which ``den + k num`` has roots on the axis but for 0.

    That needs no resultant: ``den / num`` is real there. The polynomials are in ``x = s^2``.
    """

    def parts(p: fmpq_poly, q: fmpq_poly) -> list[fmpq_poly]:
        product = (p * q(fmpq_poly([0, -1]))).coeffs()
        return [fmpq_poly(product[odd::2]) for odd in (0, 1)]

    if not num:
        return []
    (real, imaginary), (size, _) = parts(den, num), parts(num, num)
    if not imaginary:
        return None
    for square in (size, parts(den, den)[0]):
        while (common := imaginary.gcd(square)).degree() > 0:
            imaginary /= common
    for bits in (2**power for power in count(7)):
        with working_precision(bits):
            roots = [x for x in _real_roots(imaginary) if not x >= 0]
            gains = [-arb_poly(real.coeffs())(x) / arb_poly(size.coeffs())(x) for x in roots]
            if all(k.rel_accuracy_bits() > 50 for k in gains):
                break
    return gains


def _interpolated(points: list[int], values: list[Any]) -> fmpq_poly:
    """Return the polynomial of least degree with these values, in Lagrange's form."""
    factors = [fmpq_poly([-k, 1]) for k in points]
    whole = prod(factors, start=fmpq_poly([1]))
    bases = (whole / factor for factor in factors)
    terms = (
        basis / basis(k) * value for basis, k, value in zip(bases, points, values, strict=True)
    )
    return sum(terms, fmpq_poly())


def _real_roots(*polynomials: fmpq_poly) -> list[arb]:
    """Return FLINT's proved enclosures of the real roots."""
    roots: list[Any] = [pair for p in polynomials for pair in p.numer().complex_roots()]
    return [root.real for root, _ in roots if root.imag.contains(0)]


def _outward(numbers: list[arb]) -> list[tuple[float, float]]:
    """Return floats on both sides of each enclosure, in order."""
    bounds = []
    for number in numbers:
        middle, radius = _fraction(number.mid()), _fraction(number.rad())
        radius += END_ROOM * abs(middle)
        low, high = (min(max(x, -LARGEST), LARGEST) for x in (middle - radius, middle + radius))
        bounds.append((0.0 - rounded_up(-low), rounded_up(high)))
    bounds.sort()
    highs = np.maximum.accumulate([high for _, high in bounds]).tolist()
    return [(low, high) for (low, _), high in zip(bounds, highs, strict=True)]


def _fraction(number: Any) -> Fraction:
    mantissa, exponent = number.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def _at(terms: list[fmpq_poly], k: Any) -> fmpq_poly:
    return sum((term * k**power for power, term in enumerate(terms)), fmpq_poly())


def _bilinear(p: fmpq_poly, degree: int) -> fmpq_poly:
    whole = tuple(map(int, p.numer().coeffs()))
    return fmpq_poly(list(poly.bilinear(whole, degree))) / p.denom()


def _is_stable(p: fmpq_poly, discrete: bool) -> bool:
    """Return whether FLINT's enclosures of the roots are stable, by more than a rounding error."""
    roots: list[Any] = [pair[0] for pair in list[Any](p.numer().complex_roots())]
    is_proved = all(abs(root) < 1 if discrete else root.real < 0 for root in roots)
    return is_proved and is_clear_of_boundary(np.array([complex(root) for root in roots]), discrete)
