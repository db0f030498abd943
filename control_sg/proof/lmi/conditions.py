"""The LMIs of a system, and their verification with rigorous error bounds and no solver.

A certificate names a *face*: rows of the matrices, and unknowns, that vanish. Those equalities are
solved in rationals, which gives an exact point near the stored floats. What is left of each
matrix must be negative definite there, by more than a bound on all rounding; a Cholesky
factorisation shows that. A matrix that is definite but for rows of zeros is semidefinite.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.proof.arithmetic.constraints import SUPPLY, split, stack
from control_sg.proof.arithmetic.floats import (
    EPS,
    LMI_UNDERFLOW,
    BoolArray,
    FloatArray,
    IntArray,
    ReadOnly,
)
from control_sg.proof.arithmetic.matrix_stacks import is_positive_definite
from control_sg.proof.arithmetic.rational import ONE, RationalArray, determinant, rounded
from control_sg.proof.lmi.dissipation import compact, cone_terms, excess, pieces_of, stacked
from control_sg.proof.lmi.faces import UNKNOWN, Face, FaceSolution, Row, Zero, row_equalities
from control_sg.proof.lmi.storage import StorageForm
from control_sg.proof.models.normal_form import Flow, NormalForm, Piece, substituted

MAX_STACK = 16  # so many pieces are checked at once


@dataclass(frozen=True, eq=False)
class Term:
    """The data of one piece's inequality.

    Attributes
    ----------
    exact, piece, magnitude : Piece
        In rationals, rounded once, and in absolute values. They keep only the entries of the state
        that they use, which `support` lists.
    cone, cone_magnitude : arrays
        The matrices that the multipliers weigh, and bounds on the magnitudes of their terms.
    sizes : array
        Typical sizes of the entries of its vector.
    multipliers : slice
        Where this piece's multipliers are among those of all pieces.
    """

    exact: Piece
    piece: Piece
    support: IntArray
    cone: FloatArray
    magnitude: Piece
    cone_magnitude: FloatArray
    sizes: FloatArray
    multipliers: slice

    @cached_property
    def rounding(self) -> float:
        """Bounds the rounding of an entry of the matrix, as a share of the sizes of its terms.

        With the unit roundoff u = EPS / 2, the two products with P cost n u each, the supply's one
        u for each channel, and the cone one u for each multiplier. The rounded data and the last
        sums cost under 16 u. A Cholesky factorisation of size d costs d (d + 2) u. Taking EPS
        for u leaves half of the bound for terms of second order, and for its own rounding.
        """
        n, d, channels = len(self.support), self.piece.size, len(getattr(self.piece, "y", ()))
        return (2 * n + channels + len(self.cone) + 16 + d * (d + 2)) * EPS

    @cached_property
    def underflow(self) -> float:
        """Bounds what underflow adds to that, for each unit of the largest unknown.

        After a product has underflowed, at most one more entry of the data multiplies it.
        """
        data: list[float] = []
        self.magnitude.mapped(lambda matrix: data.append(matrix.max(initial=0)))
        return LMI_UNDERFLOW * max(1.0, *data)


class TermStack(NamedTuple):
    """Terms of one shape: their `places` among all terms, and each array with a first axis more."""

    places: list[int]
    piece: Piece
    magnitude: Piece
    multipliers: IntArray
    support: IntArray
    cone: FloatArray
    cone_magnitude: FloatArray
    sizes: FloatArray
    rounding: FloatArray
    underflow: FloatArray

    @classmethod
    def of(cls, terms: list[Term], places: list[int]) -> "TermStack":
        """Stack the terms at these places."""
        chosen = [terms[k] for k in places]
        return cls(
            places,
            stacked([term.piece for term in chosen]),
            stacked([term.magnitude for term in chosen]),
            np.array([np.arange(t.multipliers.start, t.multipliers.stop) for t in chosen]),
            *(np.array([getattr(term, name) for term in chosen]) for name in cls._fields[4:]),
        )


@dataclass(frozen=True, eq=False)
class Conditions(ReadOnly):
    """The LMIs of a storage, in the coordinates and the units in which they are checked.

    Attributes
    ----------
    axes : tuple
        For each piece, an invertible change of its vector, or None.
    sizes : tuple of arrays
        For each piece, positive weights for the entries of its vector. Any are sound.
    """

    storage: StorageForm
    axes: tuple[RationalArray | None, ...]
    sizes: tuple[FloatArray, ...]

    @property
    def form(self) -> NormalForm:
        """The square normal form that the LMIs are about."""
        return self.storage.form

    @cached_property
    def storage_entries(self) -> tuple[IntArray, IntArray]:
        """The rows and columns of the entries of P that are not always 0."""
        if self.storage.fan is None:
            return np.triu_indices(self.form.nstates)
        used = np.array([cell.x.any(axis=1) for cell in self.form.cells])
        i, j = np.nonzero(np.triu(used.T @ used))
        return i, j

    @property
    def first_multiplier(self) -> int:
        """The index of the first multiplier among the unknowns, after (a, b, c) and P."""
        return SUPPLY + len(self.storage_entries[0])

    def unpack(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return Pi, P and the multipliers for a stack of vectors of unknowns."""
        Pi = stack(theta[..., 0], theta[..., 1], theta[..., 2])
        P = np.where(self._places >= 0, theta[..., self._places], 0)
        return Pi, P, theta[..., self.first_multiplier :]

    @cached_property
    def _terms(self) -> list[Term]:
        terms, start = [], 0
        pieces = pieces_of(self.form.exact, hard=True)
        for given, axes, sizes in zip(pieces, self.axes, self.sizes, strict=True):
            exact, support = compact(given)
            if axes is not None:
                if not determinant(axes):
                    raise ValueError("A change of coordinates is not invertible.")
                exact = substituted(exact, axes)
            piece = exact.mapped(rounded)
            cone, size = cone_terms(piece), piece.mapped(np.abs)
            own = slice(start, start := start + len(cone))
            terms.append(Term(exact, piece, support, cone, size, cone_terms(size), sizes, own))
        return terms

    def terms(self, *, hard: bool) -> list[Term]:
        """Return the pieces that have an inequality."""
        return self._terms[: len(pieces_of(self.form, hard=hard))]

    @cached_property
    def _stacks(self) -> list[TermStack]:
        """All terms, stacked by shape; cells are never stacked with flows or jumps."""
        alike: dict[Any, list[int]] = defaultdict(list)
        for k, term in enumerate(self._terms):
            piece = term.piece
            signals = (piece.y.shape, bool(piece.twin)) if isinstance(piece, Flow) else None
            alike[
                k < len(self.form.moves), type(piece), piece.x.shape, len(term.cone), signals
            ].append(k)
        return [
            TermStack.of(self._terms, places[start : start + MAX_STACK])
            for places in alike.values()
            for start in range(0, len(places), MAX_STACK)
        ]

    @cached_property
    def _places(self) -> IntArray:
        """Which unknown each entry of P is, or -1."""
        places, (i, j) = np.full((self.form.nstates,) * 2, -1), self.storage_entries
        places[i, j] = places[j, i] = SUPPLY + np.arange(len(i))
        return places

    def _equalities(self, zeros: tuple[Zero, ...]) -> Iterator[Row]:
        for k, index in zeros:
            if k == UNKNOWN:
                yield {index: ONE}
                continue
            term = self._terms[k]
            places = self._places[np.ix_(term.support, term.support)]
            first = self.first_multiplier + term.multipliers.start
            yield from row_equalities(term.exact, index, places, first, discrete=self.form.discrete)

    @cached_property
    def _solutions(self) -> WeakKeyDictionary[Face, FaceSolution]:
        return WeakKeyDictionary()

    def solution(self, face: Face) -> FaceSolution:
        """Return the general solution of a face's equalities."""
        if face not in self._solutions:
            assert face.units is not None
            self._solutions[face] = FaceSolution(face.units).subject_to(
                self._equalities(face.zeros)
            )
        return self._solutions[face]

    def narrowed(self, face: Face, zeros: tuple[Zero, ...]) -> Face:
        """Return the face with more zeros; its solution continues from that of this face."""
        narrower = Face(face.zeros + zeros, face.units)
        self._solutions[narrower] = self.solution(face).subject_to(self._equalities(zeros))
        return narrower

    def hold(
        self, Pi: FloatArray, P: FloatArray, multipliers: FloatArray, face: Face, *, hard: bool
    ) -> BoolArray:
        """Return whether the LMIs are proved for each of a stack of candidates.

        They then hold for this very Pi, and for a P and multipliers within rounding of these.
        """
        if not self._sizes_match(Pi, P, multipliers, face, hard):
            return np.zeros(len(Pi), bool)
        i, j = self.storage_entries
        theta = np.column_stack([*split(Pi), P[:, i, j], multipliers])
        with np.errstate(all="ignore"):
            error = self.solution(face).distance(theta) if face.zeros else np.zeros(theta.shape)
            good = (Pi[:, 0, 1] == Pi[:, 1, 0]) & (error[:, :SUPPLY] == 0).all(axis=1)
            good &= (self.unpack(theta)[1] == P).all(axis=(1, 2))
            good &= (multipliers >= error[:, self.first_multiplier :]).all(axis=1)
            for matrices, errors, weights in self._matrices(theta, error, face, hard):
                good[good] = is_positive_definite(matrices[good], errors[good], weights)
        return good

    def _sizes_match(
        self, Pi: FloatArray, P: FloatArray, multipliers: FloatArray, face: Face, hard: bool
    ) -> bool:
        """Return whether the arrays and the face have the sizes of these LMIs."""
        terms, n = self.terms(hard=hard), self.form.nstates
        count = terms[-1].multipliers.stop
        unknowns = self.first_multiplier + count
        sizes = dict(enumerate(term.piece.size for term in terms)) | {UNKNOWN: unknowns}
        return (
            (Pi.shape[1:], P.shape[1:], multipliers.shape[1:]) == ((2, 2), (n, n), (count,))
            and (not face.zeros or np.shape(face.units) == (unknowns,))  # type: ignore[arg-type]
            and all(0 <= index < sizes.get(k, 0) for k, index in face.zeros)
        )

    def _matrices(
        self, theta: FloatArray, error: FloatArray, face: Face, hard: bool
    ) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
        """Yield each piece's negated matrices on the face, their errors, and row weights."""
        zeros, values = set(face.zeros), np.array([theta, np.abs(theta), error])
        (Pi, P, multipliers), largest = self.unpack(values), values[1:].max(axis=(0, 2))
        Pi, discrete = Pi[:, :, None], self.form.discrete
        for terms in (each for each in self._stacks if each.places[0] < len(self.terms(hard=hard))):
            w, eye = terms.sizes, np.eye(terms.sizes.shape[1])
            kept = np.array([[(k, i) not in zeros for i in range(len(eye))] for k in terms.places])
            own = multipliers[..., terms.multipliers, None]
            part = P[..., terms.support[:, :, None], terms.support[:, None, :]]
            F = excess(terms.piece, Pi[0], part[0], discrete=discrete)
            F += _weighted(own[0], terms.cone)
            # The sizes of the terms are linear in those of the unknowns, and so is the error.
            Pi_error, P_error, own_error = (
                terms.rounding[:, None, None] * X[1] + 2 * X[2] for X in (Pi, part, own)
            )
            E = excess(terms.magnitude, Pi_error, P_error, discrete=discrete, minus=1)
            E += _weighted(own_error, terms.cone_magnitude)
            E += np.outer(1 + largest, terms.underflow)[..., None, None]
            left = kept[:, :, None] & kept[:, None, :]
            # Rows of the identity in place of the zero rows change no step of the factorisation.
            yield np.where(left, -F, eye), np.where(left, E, 0), w

    def is_strict(self, face: Face, signals: tuple[str, ...]) -> bool:
        """Return whether these signals of each flow vanish along the face's zero rows.

        LMIs that hold on the face then hold with a slack of ``eps |signal|^2``, for some eps > 0.
        """
        flows = [(self._terms[k].exact, i) for k, i in face.zeros if 0 <= k < len(self.form.flows)]
        return not any(getattr(flow, name)[:, i].any() for flow, i in flows for name in signals)


def _weighted(weights: FloatArray, cones: FloatArray) -> FloatArray:
    """Return, for each candidate and piece, the sum of its matrices times a column of weights."""
    count, forms, size, _ = cones.shape
    return (weights.mT @ cones.reshape(count, forms, size * size)).reshape(
        len(weights), count, size, size
    )
