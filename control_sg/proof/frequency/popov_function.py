"""Constraints with no slack at all: the Popov function ``[N; M]~ Pi [N; M] >= 0`` in integers.

A half-plane that holds an unbounded graph, a circle through 0 and the circle of a first-order lag
are touched where no enclosure can follow: at a pole, at a zero, or everywhere. For a small system
they are proved by showing that each principal minor, a polynomial, is nowhere negative.
"""

from fractions import Fraction
from functools import lru_cache, reduce
from itertools import combinations

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio

PolyMatrix = list[list[Poly]]


class PopovFunction:
    """The polynomial matrices ``N~ N``, ``N~ M + M~ N`` and ``M~ M``, where ``P~(s) = P(-s)'``."""

    def __init__(self, matrix: TransferMatrix) -> None:
        self.columns = matrix.squared().continuous().columns()
        self.size = len(self.columns)
        self._on_axis: dict[tuple[int, int, int], bool] = {}
        self.degree = sum(max(map(len, column)) - 1 for column in self.columns)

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
        if (a, b, c) not in self._on_axis:
            self._on_axis[a, b, c] = self._holds_on_axis(a, b, c)
        return self._on_axis[a, b, c] and (not hard or self._is_causal(a, b, c))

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


def _inner(left: tuple[Poly, ...], right: list[Poly]) -> Poly:
    terms = (poly.times(poly.mirror(p), q) for p, q in zip(left, right, strict=True))
    return reduce(lambda total, term: poly.combine(1, total, 1, term), terms)


@lru_cache(4)
def popov_function(matrix: TransferMatrix) -> PopovFunction:
    """Return that of a matrix; the constraints of one graph share it."""
    return PopovFunction(matrix)
