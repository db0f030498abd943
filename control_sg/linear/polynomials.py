"""Exact polynomials: tuples of integers, lowest power first, with no trailing zero.

Every float is a ratio of integers, so a transfer function can be held, cancelled and tested with
no rounding at all.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from itertools import accumulate, zip_longest
from typing import Any

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray

Poly = tuple[int, ...]

PRIME = 2**61 - 1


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


def times(p: Poly, q: Poly) -> Poly:
    """Return ``p q``."""
    product = [0] * (len(p) + len(q))
    for i, x in enumerate(p):
        if x:
            for j, y in enumerate(q):
                product[i + j] += x * y
    return trim(product)


def mirror(p: Poly) -> Poly:
    """Return ``p(-s)``."""
    return tuple(-x if i % 2 else x for i, x in enumerate(p))


def derivative(p: Poly) -> Poly:
    """Return ``p'``."""
    return tuple(i * x for i, x in enumerate(p))[1:]


def primitive(p: Poly) -> Poly:
    """Return p divided by the positive common factor of its coefficients."""
    content = math.gcd(*p)
    return tuple(x // content for x in p)


def quotient(p: Poly, q: Poly) -> Poly:
    """Return ``p / q``, which must have integer coefficients."""
    rest, result = list(p), []
    for shift in range(len(p) - len(q), -1, -1):
        result.append(rest[shift + len(q) - 1] // q[-1])
        for j, y in enumerate(q):
            rest[shift + j] -= result[-1] * y
    if any(rest):
        raise ArithmeticError("The division is not exact.")
    return tuple(reversed(result))


def remainder(p: Poly, q: Poly) -> Poly:
    """Return a positive multiple of the remainder of ``p / q``."""
    sign = 1 if q[-1] > 0 else -1
    while len(p) >= len(q):
        p = combine(abs(q[-1]), p, -sign * p[-1], (0,) * (len(p) - len(q)) + q)
    return primitive(p)


def gcd(p: Poly, q: Poly) -> Poly:
    """Return the primitive greatest common divisor."""
    zeros = min(next((i for i, x in enumerate(r) if x), len(p) + len(q)) for r in (p, q))
    p, q = p[zeros:], q[zeros:]
    if _are_coprime_modulo_prime(p, q):
        return (0,) * zeros + (1,)
    while q:
        p, q = q, remainder(p, q)
    return (0,) * zeros + primitive(p)


def _are_coprime_modulo_prime(p: Poly, q: Poly) -> bool:
    # This settles the usual case without the long integers that Euclid's algorithm makes.
    if not p or not q or p[-1] % PRIME == 0 or q[-1] % PRIME == 0:
        return False
    while q:
        while len(p) >= len(q):
            step = combine(q[-1], p, -p[-1], (0,) * (len(p) - len(q)) + q)
            p = trim(x % PRIME for x in step)
        p, q = q, p
    return len(p) == 1


def common_multiple(polynomials: Iterable[Poly]) -> Poly:
    """Return a common multiple of least degree, which each divides over the integers."""
    return reduce(lambda p, q: times(p, quotient(q, gcd(p, q))), set(polynomials))


def substitute(p: Poly, above: Poly, below: Poly, degree: int) -> Poly:
    """Return ``p(above / below) below^degree``."""
    result: Poly = ()
    power: Poly = (1,)
    for x in reversed(p + (0,) * (degree + 1 - len(p))):
        result = combine(1, times(result, above), x, power)
        power = times(power, below)
    return result


def bilinear(p: Poly, degree: int) -> Poly:
    """Return p in the variable s of ``z = (1 + s) / (1 - s)``, which maps axis to circle."""
    return substitute(p, (1, 1), (1, -1), degree)


def determinant(matrix: Sequence[Sequence[Poly]]) -> Poly:
    """Return the determinant, by Bareiss's elimination."""
    rows = [list(row) for row in matrix]
    previous: Poly = (1,)
    sign = 1
    while rows:
        index = next((i for i, row in enumerate(rows) if row[0]), None)
        if index is None:
            return ()
        sign *= (-1) ** index
        pivot, *top = rows.pop(index)
        rows = [
            [
                quotient(combine(1, times(pivot, x), -1, times(row[0], y)), previous)
                for x, y in zip(row[1:], top, strict=True)
            ]
            for row in rows
        ]
        previous = pivot
    return combine(sign, previous)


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


def is_nonnegative(p: Poly) -> bool:
    """Return whether ``p(x) >= 0`` is proved for all ``x >= 0``."""
    verdict = _subdivide(p, 150)
    if verdict is None:
        # No subdivision gets past a double root, and only roots of odd order change the sign.
        odd = _odd_factor(p)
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
            waiting += [_shifted(p), _shifted(p[::-1])]
        if not waiting:
            return True
    return None


def _shifted(p: Poly) -> Poly:
    """Return ``p(x + 1)``."""
    falling, result = list(reversed(p)), []
    while falling:
        falling = list(accumulate(falling))
        result.append(falling.pop())
    return tuple(result)


def _odd_factor(p: Poly) -> Poly:
    """Return the product of the factors that p holds an odd number of times."""
    if len(p) < 2:
        return (1,)
    repeated = gcd(p, derivative(p))
    return quotient(quotient(p, repeated), _odd_factor(repeated))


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
    powers = np.arange(mantissas.shape[-1])
    fraction, exponent = np.frexp(np.abs(x))
    sizes = np.where((fraction == 0) & (powers > 0), -np.inf, exponents + exponent * powers)
    top = np.maximum(sizes.max(axis=(-2, -1), keepdims=True), -1e9)
    rising = np.cumprod(np.where(powers > 0, fraction, 1.0), axis=-1)
    return np.ldexp(mantissas * rising, np.maximum(sizes - top, -2000).astype(np.intc))


def roots(p: Poly) -> ComplexArray:
    """Return the roots, to rounding."""
    zeros = next((i for i, x in enumerate(p) if x), 0)
    p = p[zeros:]
    if len(p) < 2:
        return np.zeros(zeros, complex)
    unit = Fraction(2) ** round((p[0].bit_length() - p[-1].bit_length()) / (len(p) - 1))
    scaled, _ = integers(x * unit**i for i, x in enumerate(p))
    largest = max(map(abs, scaled))
    found = np.roots([x / largest for x in reversed(scaled)]) * float(unit)
    return np.concatenate([np.zeros(zeros, complex), found])
