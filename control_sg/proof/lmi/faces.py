"""The equalities of a face of the LMIs, solved in rationals.

The unknowns are (a, b, c), then the free entries of P, then the multipliers. On a face, some rows
of the matrices vanish, and some unknowns. Each such row is a set of linear equalities, which
Gauss-Jordan elimination solves for some unknowns in terms of the others.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import (
    EPS,
    LMI_UNDERFLOW,
    FloatArray,
    IntArray,
    ReadOnly,
)
from control_sg.proof.arithmetic.rational import ONE, ZERO, RationalArray, rounded
from control_sg.proof.lmi.dissipation import products
from control_sg.proof.models.normal_form import Piece

#: A linear combination of unknowns: the coefficient, never zero, of each that it involves.
Row = dict[int, Any]
#: What vanishes: ``(k, i)`` for row i of the matrix of piece k, or ``(UNKNOWN, i)`` for unknown i.
Zero = tuple[int, int]
UNKNOWN = -1


def row_equalities(
    piece: Piece, index: int, places: IntArray, first_multiplier: int, *, discrete: bool
) -> Iterator[Row]:
    """Yield each entry in one row of a piece's matrix, doubled, as a combination of unknowns.

    The piece is in rationals. `places` gives the unknown of each entry of P, or -1 where it is 0.
    """
    rows: list[Row] = [defaultdict(lambda: ZERO) for _ in range(piece.size)]
    for name, sign, left, right in products(piece, discrete=discrete):
        # The symmetric part of left' X right has the two in both orders.
        for one, other in ((left, right), (right, left)):
            for k, x in _nonzeros(one[:, index]):
                if name != "P":
                    for j, y in _nonzeros(other[k]):
                        rows[j]["abc".index(name)] += sign * x * y
                    continue
                for place, line in zip(places[k].tolist(), other, strict=True):
                    for j, y in _nonzeros(line) if place >= 0 else ():
                        rows[j][place] += sign * x * y
    pairs = combinations(() if piece.rows is None else piece.rows, 2)
    cone = chain((M[index] for M in piece.forms), (r[index] * s + s[index] * r for r, s in pairs))
    for place, line in enumerate(cone, first_multiplier):
        for j, y in _nonzeros(line):
            rows[j][place] += 2 * y
    return ({place: x for place, x in row.items() if x} for row in rows)


def _nonzeros(vector: RationalArray) -> list[tuple[int, Any]]:
    return [(i, x) for i, x in enumerate(vector.tolist()) if x]


@dataclass(frozen=True, eq=False)
class FaceSolution:
    """All solutions of some equalities: each dependent unknown as a combination of free ones.

    Attributes
    ----------
    units : array
        A typical size for each unknown. It only chooses the pivots.
    dependent : dict
        Pi is what is proved, so none of its entries depends on others: an equality among them
        alone is met by making them all 0.
    """

    units: FloatArray
    dependent: dict[int, Row] = field(default_factory=dict)

    def subject_to(self, equalities: Iterable[Row]) -> "FaceSolution":
        """Return the solutions that meet some more equalities."""
        dependent = dict(self.dependent)
        for equality in equalities:
            row = _substituted(equality, dependent)
            solved: dict[int, Row] = {place: {} for place in row}
            if len(row) > 1 and max(row) >= SUPPLY:
                own = [place for place in row if place >= SUPPLY]
                largest = max(abs(row[place]) for place in own)
                pivot = max(own, key=lambda k: abs(float(row[k] / largest)) * self.units[k])
                solved = {pivot: {k: -x / row[pivot] for k, x in row.items() if k != pivot}}
            if solved:
                for place, other in dependent.items():
                    if not other.keys().isdisjoint(solved):
                        dependent[place] = _substituted(other, solved)
                dependent |= solved
        return FaceSolution(self.units, dependent)

    @cached_property
    def terms(self) -> tuple[IntArray, IntArray, FloatArray]:
        """For each term: the dependent unknown, the free one, and their rounded factor."""
        rows = self.dependent
        places = np.repeat(np.fromiter(rows, np.intp), [len(row) for row in rows.values()])
        factors = np.fromiter((x for row in rows.values() for x in row.values()), object)
        return places, np.fromiter(chain.from_iterable(rows.values()), np.intp), rounded(factors)

    def distance(self, theta: FloatArray) -> FloatArray:
        """Bound how far each row of unknowns is from the solution with the same free unknowns."""
        places, free, factors = self.terms
        starts = np.flatnonzero(np.diff(places, prepend=-1))

        def summed(terms: FloatArray) -> FloatArray:
            total = np.zeros(theta.shape)
            if len(starts):
                total[:, places[starts]] = np.add.reduceat(terms, starts, axis=1)
            return total

        given, counts = theta[:, free], np.bincount(places, minlength=theta.shape[1])
        # A sum of k products, each with a rounded factor, is off by at most (k + 1) EPS / 2 of
        # their sizes. Each bound is doubled to cover its own rounding.
        error = (counts + 1) * EPS * summed(np.abs(given * factors))
        error += LMI_UNDERFLOW * summed(np.abs(given) + (given != 0))
        error += 2 * np.abs(theta - summed(given * factors))
        return np.where(np.isin(np.arange(theta.shape[1]), list(self.dependent)), error, 0)


def _substituted(row: Row, dependent: dict[int, Row]) -> Row:
    """Return a combination in terms of the free unknowns."""
    result: Row = {}
    for place, x in row.items():
        for k, y in dependent[place].items() if place in dependent else ((place, ONE),):
            result[k] = result.get(k, ZERO) + x * y
    return {place: x for place, x in result.items() if x}


@dataclass(frozen=True, eq=False)
class Face(ReadOnly):
    """The zeros of a solution, and the `units` in which they are solved. Any choice is sound."""

    zeros: tuple[Zero, ...] = ()
    units: FloatArray | None = None
