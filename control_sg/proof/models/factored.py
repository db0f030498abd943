"""Polynomials as products of exact factors, where their coefficients would lose digits.

Zeros and poles are multiplied out in integers, so factoring over the integers recovers them. The
product of the factors is always the polynomial, exactly; rounding only decides whether to factor.
"""

from fractions import Fraction
from functools import lru_cache, reduce

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray
from control_sg.proof.arithmetic.polynomials import Poly

Ratio = tuple[Poly, Poly]

#: A polynomial is factored if, on the stability boundary, its terms exceed their sum by this much.
MAX_CANCELLATION = 1e5
REMEMBERED = 256  # how many polynomials keep their factors and roots


@lru_cache(REMEMBERED)
def factored(p: Poly, discrete: bool) -> tuple[Poly, ...]:
    """Return polynomials whose product is p: p alone, unless it is badly conditioned."""
    if len(p) <= 3 or _log_cancellation(_roots(p, discrete), discrete) < np.log(MAX_CANCELLATION):
        return (p,)
    content, factors = poly.factor(p)
    return ((content,), *factors) if len(factors) > 1 else (p,)


def poles_of(den: Poly, discrete: bool) -> ComplexArray:
    """Return the roots of a polynomial, factor by factor."""
    return np.concatenate([_roots(factor, discrete) for factor in factored(den, discrete)])


def crowds_at_one(den: Poly) -> bool:
    """Return whether the mean of the roots is nearer to 1 than to 0, as after fast sampling."""
    return len(den) > 1 and Fraction(-den[-2], den[-1]) > (len(den) - 1) / 2


@lru_cache(REMEMBERED)
def _roots(p: Poly, discrete: bool) -> ComplexArray:
    if not (discrete and crowds_at_one(p)):
        return poly.roots(p)
    return 1 + poly.roots(poly.substitute(p, (1, 1), (1,), len(p) - 1))


def _on_boundary(roots: ComplexArray, discrete: bool) -> ComplexArray:
    """Return the points of the stability boundary at which these roots matter most."""
    return np.exp(1j * np.angle(roots)) if discrete else 1j * np.abs(roots)


def _log_distances(points: ComplexArray, roots: ComplexArray) -> np.ndarray:
    return np.log(np.abs(points[:, None] - roots) + LEAST_DIVISOR)


def _log_cancellation(roots: ComplexArray, discrete: bool) -> float:
    """Estimate the cancellation, less that of the nearest root, which no form avoids."""
    roots = roots[roots != 0]
    points = _on_boundary(roots, discrete)
    losses = np.log(np.abs(points[:, None]) + np.abs(roots)) - _log_distances(points, roots)
    return float((losses.sum(axis=1) - losses.max(axis=1, initial=0)).max(initial=0))


@lru_cache(REMEMBERED)
def sections(entry: Ratio, discrete: bool) -> tuple[Ratio, ...]:
    """Return ratios of low order whose product is the entry, as in a cascade of biquads.

    Each zero joins the nearest pole that has room for it, and each partial product has a peak near
    1. The sections are proper if the entry is. An entry that loses no digits is its one section.
    """
    poles = factored(entry[1], discrete)
    if len(poles) == 1 or not entry[0]:
        return (entry,)
    content, factors = poly.factor(entry[0])
    gain = Fraction(content, poles[0][0])
    pairs: list[Ratio] = [((1,), den) for den in _leja_order(poles[1:], discrete)]
    roots = poles_of(entry[1], discrete)
    # The closest pairs are joined first, as they are the flattest.
    for num in sorted(factors, key=lambda p: (-len(p), np.abs(roots - _place(p, discrete)).min())):
        _join_nearest(pairs, num, discrete)
    points = _on_boundary(roots, discrete) * (1 + 1j / MAX_CANCELLATION)
    level, scaled = np.zeros(len(points)), list[Ratio]()
    for num, den in pairs:
        above, below = (_log_distances(points, _roots(p, discrete)).sum(1) for p in (num, den))
        level += (above - below) / np.log(2)
        level -= (octaves := round(level.max()))
        unit = Fraction(den[-1], num[-1]) / Fraction(2) ** octaves
        unit = gain if len(scaled) == len(pairs) - 1 else unit
        gain /= unit
        scaled.append((poly.combine(unit.numerator, num), poly.combine(unit.denominator, den)))
    return tuple(scaled)


def _leja_order(factors: tuple[Poly, ...], discrete: bool) -> list[Poly]:
    """Return factors so that each lies far from those before it: partial products stay flat."""
    places = np.array([_place(factor, discrete) for factor in factors])
    distances, order = _log_distances(places, places), [0]
    while len(order) < len(factors):
        score = distances[:, order].sum(axis=1)
        score[order] = -np.inf
        order.append(int(score.argmax()))
    return [factors[k] for k in order]


def _place(factor: Poly, discrete: bool) -> complex:
    return complex(max(_roots(factor, discrete), key=lambda root: root.imag))


def _join_nearest(pairs: list[Ratio], num: Poly, discrete: bool) -> None:
    """Multiply the nearest section by a numerator, after merging sections until it has room."""
    place = _place(num, discrete)

    def badness(k: int) -> tuple[int, float]:
        room = len(pairs[k][1]) - len(pairs[k][0])
        return -min(room, len(num) - 1), abs(_place(pairs[k][1], discrete) - place)

    first, *others = sorted(range(len(pairs)), key=badness)
    chosen, room = [first], len(pairs[first][1]) - len(pairs[first][0])
    for k in others:
        if room < len(num) - 1 and (more := len(pairs[k][1]) - len(pairs[k][0])) > 0:
            chosen, room = [*chosen, k], room + more
    above, below = zip(*(pairs[k] for k in chosen), strict=True)
    pairs[first] = reduce(poly.times, above, num), reduce(poly.times, below)
    pairs[:] = [pair for k, pair in enumerate(pairs) if k not in chosen[1:]]
