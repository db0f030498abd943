"""Constraints with no slack at all: the Popov function ``[N; M]~ Pi [N; M] >= 0`` in integers.

A half-plane that holds an unbounded graph, a circle through 0 and the circle of a first-order lag
are touched where no enclosure can follow: at a pole, at a zero, or everywhere. For a small system
they are proved by showing that each principal minor, a polynomial, is nowhere negative.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from itertools import combinations

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.linear import polynomials as poly
from control_sg.linear.polynomials import Poly
from control_sg.linear.transfer_matrix import QUARTER_TURNS, TransferMatrix, ratio
from control_sg.matrix_stacks import adjoint, inverse, matmul, top_eigenvalue
from control_sg.proof_constants import EPS

MAX_CHANNELS = 4
MAX_DEGREE = 24
# The shares of its size by which an estimated bound is loosened, in turn, until it is proved.
LOOSENING = (0, 1e-11, 1e-7, 1e-5, 1e-3)

PolyMatrix = list[list[Poly]]
ZERO_EDGE = 1e-9  # a half-plane this near 0, as a share of the size, is tried through 0


class PopovFunction:
    """The polynomial matrices ``N~ N``, ``N~ M + M~ N`` and ``M~ M``, where ``P~(s) = P(-s)'``."""

    def __init__(self, matrix: TransferMatrix) -> None:
        self.columns = matrix.squared().continuous().columns()
        self.size = len(self.columns)
        self.degree = sum(max(map(len, column)) - 1 for column in self.columns)

    @classmethod
    def if_small(cls, matrix: TransferMatrix) -> "PopovFunction | None":
        """Return the form of a matrix for which exact arithmetic stays quick."""
        degree = sum(len(den) - 1 for den in matrix.denominators)
        if max(matrix.shape) > MAX_CHANNELS or degree > MAX_DEGREE:
            return None
        form = cls(matrix)
        return form if form.degree <= MAX_DEGREE else None

    def form(self, a: int, b: int, c: int) -> PolyMatrix:
        """Return ``[N; M]~ Pi [N; M]``."""
        m = self.size
        weighted = [
            [poly.combine(x, v[i], y, v[m + i]) for x, y in ((a, b), (b, c)) for i in range(m)]
            for v in self.columns
        ]
        return [[_inner(left, right) for right in weighted] for left in self.columns]

    def holds(self, Pi: FloatArray, hard: bool) -> bool:
        """Return whether Pi holds at every frequency, and over every horizon if `hard`."""
        (a, b, _, c), _ = poly.integers(Pi.ravel().tolist())
        return self._holds_on_axis(a, b, c) and (not hard or self._is_causal(a, b, c))

    def _holds_on_axis(self, a: int, b: int, c: int) -> bool:
        form = self.form(a, b, c)
        for count in range(1, self.size + 1):
            for rows in combinations(range(self.size), count):
                minor = poly.determinant([[form[i][j] for j in rows] for i in rows])
                # A principal minor is even in s, and s^2 = -w^2.
                if not poly.is_nonnegative(poly.mirror(minor[::2])):
                    return False
        return True

    def _is_causal(self, a: int, b: int, c: int) -> bool:
        """Return whether ``(H - k)^-1`` is stable for a k that Pi excludes, or H for a disc."""
        if b * b <= a * c and (a > 0 or (a == 0 and c >= 0)):
            return True
        m = self.size
        if a < 0:
            x, y, source = 0, 1, slice(0, m)
        else:
            k = Fraction(-b, a) if a else Fraction(-c, 2 * b) - (1 if b > 0 else -1)
            x, y, source = k.denominator, -k.numerator, slice(m, 2 * m)
        P = [[poly.combine(x, v[i], y, v[m + i]) for i in range(m)] for v in self.columns]
        if not (below := poly.determinant(P)):
            return False
        if len(below) - 1 == self.degree and poly.is_hurwitz(below):
            return True
        # A factor may cancel. By Cramer's rule, each entry has one row of P replaced.
        for i in range(m):
            for j in range(m):
                swapped = [
                    [*p[:j], v[source][i], *p[j + 1 :]]
                    for p, v in zip(P, self.columns, strict=True)
                ]
                num, den = ratio(poly.determinant(swapped), below)
                if len(num) > len(den) or not poly.is_hurwitz(den):
                    return False
        return True

    def constraints(self, omega: FloatArray, hard: bool, bounded: bool) -> list[FloatArray]:
        """Return the best constraints with a = 0 or c = 0, and a circle that holds the curve."""
        ladders = [*self._circles(), *self._half_planes(omega, bounded)]
        found = []
        for ladder in ladders:
            Pi = next((Pi for Pi in ladder if self.holds(Pi, False)), None)
            if Pi is not None and (not hard or self.holds(Pi, True)):
                found.append(Pi + 0.0)
        return found

    def _circles(self) -> Iterator[list[FloatArray]]:
        if self.size > 1:
            return
        parts = [self.form(*unit)[0][0] for unit in ((1, 0, 0), (0, 1, 0), (0, 0, 1))]
        rows = [[p[i] if i < len(p) else 0 for p in parts] for i in range(max(map(len, parts)))]
        for (p, q, r), (x, y, z) in combinations([row for row in rows if any(row)], 2):
            a, b, c = q * z - r * y, r * x - p * z, p * y - q * x
            if a or b or c:
                if a and not self.form(a, b, c)[0][0]:
                    b_, c_ = b / a, c / a
                    steps = np.array([0, 4, 64]) * EPS * (b_ * b_ + abs(c_))
                    for sign in (1, -1):
                        yield [_matrix(sign, sign * b_, sign * c_ + step) for step in steps]
                return

    def _half_planes(self, omega: FloatArray, bounded: bool) -> Iterator[list[FloatArray]]:
        """Yield guesses for the half-planes that hold the graph, and that hold its inverse."""
        forms = [self.form(*unit) for unit in ((0, 1, 0), (0, 0, 1), (1, 0, 0))]
        edges, sizes = _greatest_real_parts(forms, omega, bounded)
        for (flip, sign), edge, size in zip(_CASES, edges, sizes, strict=True):
            if not np.isfinite(edge):
                continue
            # Twelve digits restore a bound that is a short number, such as a coefficient.
            guesses = [0.0] if abs(edge) <= ZERO_EDGE * size else []
            guesses += [float(f"{edge:.12g}") + share * abs(edge) for share in LOOSENING]
            guesses += [0.0] if edge < 0 else []
            yield [_matrix(0, -sign, 2 * x)[::flip, ::flip] for x in guesses]


_CASES = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def _inner(left: tuple[Poly, ...], right: list[Poly]) -> Poly:
    terms = (poly.times(poly.mirror(p), q) for p, q in zip(left, right, strict=True))
    return reduce(lambda total, term: poly.combine(1, total, 1, term), terms)


def _matrix(a: float, b: float, c: float) -> FloatArray:
    return np.array([[a, b], [b, c]], float)


def _greatest_real_parts(
    forms: list[PolyMatrix], omega: FloatArray, bounded: bool
) -> tuple[FloatArray, FloatArray]:
    """Estimate the greatest ``sign Re z`` and ``sign Re 1/z``, and give a typical size of each.

    An estimate is infinite where there is no bound, or none that needs exact arithmetic.
    """
    size = len(forms[0])
    entries = [p for form in forms for row in form for p in row]
    powers = np.arange(max(map(len, entries)))
    parts = np.array([poly.split_floats(p, len(powers)) for p in entries])
    signs = np.array([sign for _, sign in _CASES])[:, None, None, None]

    def real_parts(grid: FloatArray) -> FloatArray:
        terms = poly.scaled_terms(parts[:, 0], parts[:, 1], grid.reshape(-1, 1, 1))
        values = (terms @ QUARTER_TURNS[powers % 4]).reshape(*grid.shape, 3, size, size)
        cross = signs * values[:, :, 0] / 2
        square = np.concatenate([values[:2, :, 1], values[2:, :, 2]])
        root = _inverse_root(square.reshape(-1, size, size)).reshape(square.shape)
        tops = top_eigenvalue(matmul(matmul(root, cross), adjoint(root)))
        return np.where(np.isfinite(tops), tops, -np.inf)

    far = 10.0 ** np.arange(1, 9)
    grid = np.tile(np.concatenate([omega[0] / far[::-1], omega, omega[-1] * far]), (4, 1))
    values = real_parts(grid)
    sizes = np.median(np.abs(values), axis=1)
    best, cases = values.max(axis=1), np.arange(4)
    best[(values[:, [0, -1]] > 5 * np.abs(values[:, [1, -2]]) + sizes[:, None]).any(axis=1)] = (
        np.inf
    )
    # The half-planes of a bounded graph come from enclosures, unless they pass through 0.
    best[:2][bounded & (best[:2] > ZERO_EDGE * sizes[:2])] = np.inf
    for _ in range(2 if np.isfinite(best).any() else 0):
        peak = values.argmax(axis=1)
        low, high = (grid[cases, np.clip(peak + step, 0, grid.shape[1] - 1)] for step in (-1, 1))
        grid = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 65)
        values = real_parts(grid)
        best = np.maximum(best, values.max(axis=1))
    return best, sizes


def _inverse_root(square: np.ndarray) -> np.ndarray:
    """Return R with ``R square R* = I``, which is not finite where `square` is singular."""
    if square.shape[-1] == 1:
        return inverse(np.sqrt(square.real))
    values, vectors = np.linalg.eigh(square)
    return adjoint(vectors) / np.sqrt(values)[..., None]
