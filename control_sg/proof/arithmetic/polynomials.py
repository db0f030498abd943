"""Exact polynomials, by FLINT: tuples of integers, lowest power first, with no trailing zero."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from itertools import zip_longest
from typing import Any

import numpy as np
from flint import fmpz_poly

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import RationalArray, to_flint

Poly = tuple[int, ...]
MAX_OCTAVES = 1000  # a root beyond this power of two is about to overflow
NO_TERM = -1e9  # stands for the exponent of 0


def integers(values: Iterable[Any]) -> tuple[list[int], int]:
    """Return the numerators of some numbers over their least common denominator, and that."""
    ratios = [value.as_integer_ratio() for value in values]
    common = math.lcm(*(below for _, below in ratios))
    return [above * (common // below) for above, below in ratios], common


def trim(coefficients: Iterable[int]) -> Poly:
    """Return coefficients without their trailing zeros."""
    kept = list(coefficients)
    while kept and not kept[-1]:
        kept.pop()
    return tuple(kept)


def combine(a: int, p: Poly, b: int = 0, q: Poly = ()) -> Poly:
    """Return ``a p + b q``."""
    return trim(a * x + b * y for x, y in zip_longest(p, q, fillvalue=0))


def _from_flint(p: fmpz_poly) -> Poly:
    return tuple(map(int, p.coeffs()))


def _flint(p: Poly) -> fmpz_poly:
    return fmpz_poly(list(p))


def times(p: Poly, q: Poly) -> Poly:
    """Return ``p q``."""
    return _from_flint(_flint(p) * _flint(q))


def mirror(p: Poly) -> Poly:
    """Return ``p(-s)``."""
    return tuple(-x if i % 2 else x for i, x in enumerate(p))


def primitive(p: Poly) -> Poly:
    """Return p divided by the positive common factor of its coefficients."""
    content = math.gcd(*p)
    return tuple(x // content for x in p)


def quotient(p: Poly, q: Poly) -> Poly:
    """Return ``p / q``, which must have integer coefficients."""
    return _from_flint(_flint(p) / _flint(q))


def gcd(p: Poly, q: Poly) -> Poly:
    """Return the primitive greatest common divisor."""
    return primitive(_from_flint(_flint(p).gcd(_flint(q))))


def factor(p: Poly) -> tuple[int, tuple[Poly, ...]]:
    """Return an integer and irreducible polynomials, with repeats, whose product is p."""
    content, factors = _flint(p).factor()
    return int(content), tuple(sorted(_from_flint(f) for f, count in factors for _ in range(count)))


def characteristic(A: RationalArray) -> Poly:
    """Return the primitive multiple of ``det(sI - A)``."""
    return primitive(_from_flint(to_flint(A).charpoly().numer()))


def common_multiple(polynomials: Iterable[Poly]) -> Poly:
    """Return a common multiple of least degree, which each divides over the integers."""
    return reduce(lambda p, q: times(p, quotient(q, gcd(p, q))), set(polynomials))


def substitute(p: Poly, above: Poly, below: Poly, degree: int) -> Poly:
    """Return ``p(above / below) below^degree``."""
    top, bottom, result, power = _flint(above), _flint(below), fmpz_poly(), fmpz_poly([1])
    for x in reversed(p + (0,) * (degree + 1 - len(p))):
        result, power = result * top + x * power, power * bottom
    return _from_flint(result)


def bilinear(p: Poly, degree: int) -> Poly:
    """Return p in the variable s of ``z = (1 + s) / (1 - s)``, which maps axis to circle."""
    return substitute(p, (1, 1), (1, -1), degree)


def determinant(matrix: Sequence[Sequence[Poly]]) -> Poly:
    """Return the determinant, by Bareiss's elimination."""
    rows, previous, sign = [list(map(_flint, row)) for row in matrix], fmpz_poly([1]), 1
    while rows:
        if (index := next((i for i, row in enumerate(rows) if row[0]), None)) is None:
            return ()
        pivot, *top = rows.pop(index)
        rows = [
            [(pivot * x - first * y) / previous for x, y in zip(rest, top, strict=True)]
            for first, *rest in rows
        ]
        previous, sign = pivot, sign * (-1) ** index
    return _from_flint(sign * previous)


def is_hurwitz(p: Poly) -> bool:
    """Return whether every root has a negative real part, by Routh's test."""
    if not p:
        return False
    falling = combine(1 if p[-1] > 0 else -1, p)[::-1]
    upper, lower = falling[::2], falling[1::2]
    for _ in range(len(p) - 1):
        if not lower or lower[0] <= 0:
            return False
        upper, lower = lower, primitive(combine(lower[0], upper[1:], -upper[0], lower[1:]))
    return True


def is_stable(p: Poly, discrete: bool) -> bool:
    """Return whether every root is in the open left half-plane, or inside the unit circle."""
    image = bilinear(p, len(p) - 1) if discrete else p
    return len(image) == len(p) and is_hurwitz(image)


def is_nonnegative(p: Poly) -> bool:
    """Return whether ``p(x) >= 0`` is proved for all ``x >= 0``."""
    verdict = _subdivide(p, 150)
    if verdict is None:
        # No subdivision gets past a double root, and only roots of odd order change the sign.
        factors = _flint(p).factor_squarefree()[1]
        odd: Poly = reduce(times, (_from_flint(f) for f, order in factors if order % 2), (1,))
        verdict = _subdivide(combine(1 if odd[-1] * p[-1] > 0 else -1, odd), 600)
    return bool(verdict)


def _subdivide(p: Poly, steps: int) -> bool | None:
    """Map parts of the half-line onto the whole, until no coefficient is negative on any."""
    waiting = [p]
    for _ in range(steps):
        p = waiting.pop()
        if any(x < 0 for x in p):
            p = p[next(i for i, x in enumerate(p) if x) :]
            if p[0] < 0 or p[-1] < 0:
                return False
            # Cut near the roots that the first negative coefficient stands for.
            first = next(i for i, x in enumerate(p) if x < 0)
            last = next(i for i in range(first, len(p)) if p[i] > 0)
            before = next(i for i in range(first, -1, -1) if p[i] > 0)
            power = round((p[before].bit_length() - p[last].bit_length()) / (last - before))
            least = min(power, 0) * (len(p) - 1)
            p = tuple(x << (power * i - least) for i, x in enumerate(p))
            waiting += [_from_flint(_flint(q)(fmpz_poly([1, 1]))) for q in (p, p[::-1])]
        if not waiting:
            return True
    return None


def split_floats(p: Poly, length: int) -> tuple[FloatArray, FloatArray]:
    """Return the coefficients as mantissas and binary exponents, which cannot overflow."""
    padded = p + (0,) * (length - len(p))
    mantissas = [x / (1 << x.bit_length()) for x in padded]
    return np.array(mantissas), np.array([x.bit_length() if x else -np.inf for x in padded])


def scaled_terms(mantissas: FloatArray, exponents: FloatArray, x: FloatArray) -> FloatArray:
    """Return the terms ``c_i |x|^i``, over a power of two that makes them at most 1.

    The arguments broadcast. The last two axes run over polynomials that share that factor, and
    over i.
    """
    return terms_and_exponents(mantissas, exponents, x)[0]


def terms_and_exponents(
    mantissas: FloatArray, exponents: FloatArray, x: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return what `scaled_terms` does, and the exponents of its powers of two."""
    powers = np.arange(mantissas.shape[-1])
    fraction, exponent = np.frexp(np.abs(x))
    sizes = np.where((fraction == 0) & (powers > 0), -np.inf, exponents + exponent * powers)
    top = np.maximum(sizes.max(axis=(-2, -1), keepdims=True), NO_TERM)
    rising = np.cumprod(np.where(powers > 0, fraction, 1.0), axis=-1)
    return np.ldexp(mantissas * rising, np.maximum(sizes - top, -2000).astype(np.intc)), top


def roots(p: Poly) -> ComplexArray:
    """Return the roots, to rounding."""
    zeros = next((i for i, x in enumerate(p) if x), 0)
    p = p[zeros:]
    if len(p) < 2:
        return np.zeros(zeros, complex)
    octaves = round((p[0].bit_length() - p[-1].bit_length()) / (len(p) - 1))
    if octaves > MAX_OCTAVES:
        raise ValueError("The model has a pole or zero beyond 1e300; rescale its unit of time.")
    unit = Fraction(2) ** octaves
    scaled, _ = integers(x * unit**i for i, x in enumerate(p))
    largest = max(map(abs, scaled))
    found = np.roots([x / largest for x in reversed(scaled)]) * float(unit)
    return np.concatenate([np.zeros(zeros, complex), found])
