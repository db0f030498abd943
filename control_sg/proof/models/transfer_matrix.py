"""Transfer matrices, held exactly."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import (
    EPS,
    LEAST_DIVISOR,
    ComplexArray,
    FloatArray,
    ReadOnly,
)
from control_sg.proof.arithmetic.polynomials import Poly

# --- Polynomials as products of exact factors, where their coefficients would lose digits
#
# Zeros and poles are multiplied out in integers, so factoring over the integers recovers them. The
# product of the factors is always the polynomial, exactly; rounding only decides whether to factor.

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


# --- Transfer matrices, held exactly

Columns = tuple[tuple[Poly, ...], ...]

ZERO_RATIO: Ratio = ((), (1,))
QUARTER_TURNS = np.array([1, 1j, -1, -1j])
# A pole this much slower than the fastest is taken for an integrator that was rounded.
SLOWEST = 16 * EPS
LEAST_DAMPING = 1e-11  # and one with less damping than this, for an undamped one
# Rounding scatters a double pole by this share of the size of A: the root of the rounding unit.
SCATTER = 1e-7


def ratio(num: Iterable[Any], den: Iterable[Any]) -> Ratio:
    """Return a ratio in lowest terms, from coefficients with the lowest power first."""
    num, den = list(num), list(den)
    whole, _ = poly.integers(num + den)
    above, below = poly.trim(whole[: len(num)]), poly.trim(whole[len(num) :])
    common = poly.gcd(above, below)
    above, below = poly.quotient(above, common), poly.quotient(below, common)
    both = poly.combine(1 if below[-1] > 0 else -1, poly.primitive(above + below))
    return both[: len(above)], both[len(above) :]


def is_safely_stable(den: Poly, discrete: bool) -> bool:
    """Return whether the roots are stable, exactly, and not merely by a rounding error."""
    degree = len(den) - 1
    if degree <= 0:
        return degree == 0
    if discrete and 2 * abs(den[-1]) * (1 - Fraction(64 * EPS)) > sum(map(abs, den)):
        return True  # By Rouche's theorem, which spares a long delay line the test below.
    factors = set(factored(den, discrete))
    return all(_is_stable_factor(factor, discrete) for factor in factors) and is_clear_of_boundary(
        poles_of(den, discrete), discrete
    )


def _is_stable_factor(factor: Poly, discrete: bool) -> bool:
    if not poly.is_stable(factor, discrete):
        return False
    is_clear = _is_clear_of_circle if discrete else _is_clear_of_axis
    return is_clear(factor, poles_of(factor, discrete))


def boundary_distance(poles: Any, discrete: bool) -> FloatArray:
    """Return how far poles lie on the stable side of the boundary."""
    return 1 - np.abs(poles) if discrete else -poles.real


def is_clear_of_boundary(poles: ComplexArray, discrete: bool) -> bool:
    """Return whether poles are too well damped to be poles on the boundary that were rounded."""
    sizes = np.abs(poles)
    least = LEAST_DAMPING * sizes + SLOWEST * sizes.max(initial=0)
    return bool(np.all(boundary_distance(poles, discrete) > least))


def _is_clear_of_axis(den: Poly, roots: ComplexArray) -> bool:
    """Return whether rounding the coefficients could not have moved a root off the axis."""
    terms = poly.scaled_terms(*poly.split_floats(den, len(den)), np.abs(roots)[:, None, None])[:, 0]
    values = terms @ QUARTER_TURNS[np.arange(len(den)) % 4]
    return bool(np.all(np.abs(values) > 4 * EPS * np.abs(terms).sum(axis=1)))


def _is_clear_of_circle(den: Poly, roots: ComplexArray) -> bool:
    """Return whether rounding the coefficients could not have moved a root off the unit circle."""
    terms = np.array([x / max(map(abs, den)) for x in den])
    turns = np.exp(1j * np.angle(roots)[:, None] * np.arange(len(den)))
    return bool(np.all(np.abs(turns @ terms) > 4 * EPS * np.abs(terms).sum()))


@dataclass(frozen=True)
class TransferMatrix(ReadOnly):
    """Rows of ratios of integer polynomials in s, or in z if `discrete`, in lowest terms."""

    entries: tuple[tuple[Ratio, ...], ...]
    discrete: bool
    has_rounded_integrators = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return len(self.entries), len(self.entries[0])

    @property
    def denominators(self) -> list[Poly]:
        """The distinct denominators."""
        return sorted({poly.primitive(den) for row in self.entries for _, den in row})

    @property
    def improper_entry(self) -> tuple[int, int] | None:
        """The first entry that has more zeros than poles."""
        for i, row in enumerate(self.entries):
            for j, (num, den) in enumerate(row):
                if len(num) > len(den):
                    return i, j
        return None

    @cached_property
    def poles(self) -> ComplexArray:
        """The poles of the entries, to rounding."""
        return np.concatenate([poles_of(den, self.discrete) for den in self.denominators])

    @cached_property
    def roots(self) -> ComplexArray:
        """The poles and the zeros of the entries, to rounding."""
        numerators = sorted({num for row in self.entries for num, _ in row})
        return np.concatenate([self.poles, *(poles_of(num, self.discrete) for num in numerators)])

    @property
    def order(self) -> int:
        """The number of states of a realisation, column by column."""
        columns = zip(*self.entries, strict=True)
        return sum(len(den) - 1 for column in columns for den in {den for _, den in column})

    def is_stable(self) -> bool:
        """Return whether every entry is proper and safely stable."""
        return self.improper_entry is None and all(
            is_safely_stable(den, self.discrete) for den in self.denominators
        )

    def squared(self) -> "TransferMatrix":
        """Return the matrix padded with zeros until it is square."""
        size = max(self.shape)
        zero = (ZERO_RATIO,)
        rows = tuple(row + zero * (size - len(row)) for row in self.entries)
        return TransferMatrix(rows + (zero * size,) * (size - len(rows)), self.discrete)

    def continuous(self) -> "TransferMatrix":
        """Return the matrix in the s of ``z = (1 + s) / (1 - s)``, which has the same graphs."""
        if not self.discrete:
            return self
        rows = (
            tuple(ratio(*(poly.bilinear(p, len(entry[1]) - 1) for p in entry)) for entry in row)
            for row in self.entries
        )
        return TransferMatrix(tuple(rows), False)

    def columns(self) -> Columns:
        """Return the columns of polynomials ``[N; M]`` with ``H = N M^-1`` and M diagonal."""
        columns = []
        for j, column in enumerate(zip(*self.entries, strict=True)):
            common = poly.common_multiple(den for _, den in column)
            above = [poly.times(num, poly.quotient(common, den)) for num, den in column]
            below = [common if i == j else () for i in range(self.shape[1])]
            columns.append(tuple(above + below))
        return tuple(columns)

    def repeated(self, count: int) -> "TransferMatrix":
        """Return the diagonal matrix with copies of the first entry."""
        entry = self.entries[0][0]
        rows = (tuple(entry if i == j else ZERO_RATIO for j in range(count)) for i in range(count))
        return TransferMatrix(tuple(rows), self.discrete)


def unstable_root(polynomial: Poly, discrete: bool) -> complex | None:
    """Return the least stable root, unless all are safely stable."""
    if is_safely_stable(polynomial, discrete):
        return None
    return least_stable(poles_of(polynomial, discrete), discrete)


def least_stable(poles: ComplexArray, discrete: bool) -> complex:
    return complex(poles[np.argmin(boundary_distance(poles, discrete))])
