"""Certificates of the LMI route, and their check, which uses NumPy's eigenvalues and no solver."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.arrays import EPS, BoolArray, FloatArray, IntArray
from control_sg.bounds.lmi.balance import Sizes, typical_sizes
from control_sg.bounds.lmi.basis import explicit
from control_sg.bounds.lmi.inequalities import compact, cone_terms, excess, magnitude, pieces_of
from control_sg.geometry.constraints import stack
from control_sg.systems.form import Flow, NormalForm, Piece
from control_sg.systems.model import Model

#: The most that rounding may excuse on a flow, as a share of the supply.
MAX_EXCUSE = 1e-10


def rounding_share(piece: Piece) -> float:
    """Return a bound on the error of a piece's eigenvalues, relative to the size of its terms."""
    return 2 * (piece.size + 2 * len(piece.x) + 4) * EPS


@dataclass(frozen=True, eq=False)
class Term:
    """One piece, with what its inequality needs beside the unknowns.

    The piece keeps only the entries of the state that it uses, which `support` lists.
    """

    piece: Piece
    support: IntArray
    cone: FloatArray
    magnitude: Piece
    cone_magnitude: FloatArray
    sizes: FloatArray
    multipliers: slice


@dataclass(frozen=True, eq=False)
class Conditions:
    """The LMIs of a system with quadratic storage. All but the system is derived from it."""

    system: Model

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def storage(self) -> str:
        """The kind of storage function."""
        return "quadratic"

    @cached_property
    def form(self) -> NormalForm:
        """The square normal form that the LMIs are about."""
        return explicit(self.system.normal_form())

    @cached_property
    def sizes(self) -> Sizes:
        """The units in which they are solved and checked."""
        return typical_sizes(self.form)

    @property
    def is_sound(self) -> bool:
        """Whether the storage is a continuous function of the system's state."""
        return True

    def lift(self, x: FloatArray) -> FloatArray:
        """Return for each row of x the matrix L that makes the storage ``x' L' P L x`` near it."""
        return np.broadcast_to(np.eye(x.shape[1]), (*x.shape, x.shape[1]))

    @property
    def storage_entries(self) -> tuple[IntArray, IntArray]:
        """The rows and columns of the entries of P that the solver may choose."""
        return np.triu_indices(self.form.nstates)

    @cached_property
    def _terms(self) -> list[Term]:
        terms, start = [], 0
        for piece in pieces_of(self.form, hard=True):
            sizes, (piece, support) = self.sizes.of(piece), compact(piece)
            cone, size = cone_terms(piece), magnitude(piece)
            own = slice(start, start := start + len(cone))
            terms.append(Term(piece, support, cone, size, cone_terms(size), sizes, own))
        return terms

    def terms(self, *, hard: bool) -> list[Term]:
        """Return the pieces that have an inequality."""
        return self._terms[: len(pieces_of(self.form, hard=hard))]

    def hold(
        self,
        Pi: FloatArray,
        P: FloatArray,
        multipliers: FloatArray,
        *,
        hard: bool,
        decay: float = 0,
    ) -> BoolArray:
        """Return whether the LMIs hold, to rounding, for each of a stack of candidates.

        With `decay`, the storage must also fall by that much of the balanced ``|x|^2``.
        """
        if not self.is_sound:
            return np.zeros(len(Pi), bool)
        n, count = self.form.nstates, self.terms(hard=hard)[-1].multipliers.stop
        if (Pi.shape[1:], P.shape[1:], multipliers.shape[1:]) != ((2, 2), (n, n), (count,)):
            return np.zeros(len(Pi), bool)
        good = (multipliers >= 0).all(axis=1) & (Pi[:, 0, 1] == Pi[:, 1, 0])
        good &= (np.swapaxes(P, 1, 2) == P).all(axis=(1, 2))
        gain = self.sizes.gain
        supply = np.abs(Pi * [[gain**2, gain], [gain, 1]]).max(axis=(1, 2))
        cap = MAX_EXCUSE * supply if not decay else np.full(len(Pi), 1e-3 * decay)
        with np.errstate(all="ignore"):
            for piece, F, error in self._matrices(Pi, P, multipliers, hard, decay):
                good &= np.isfinite(F).all(axis=(1, 2)) & np.isfinite(error)
                worst = np.linalg.eigvalsh(np.where(good[:, None, None], F, 0))[:, -1]
                # Structural zeros leave eigenvalues that are 0 only to rounding.
                excuse = np.minimum(2 * error, cap) if isinstance(piece, Flow) else 2 * error
                good &= worst + error <= excuse
        return good

    def _matrices(
        self, Pi: FloatArray, P: FloatArray, multipliers: FloatArray, hard: bool, decay: float
    ) -> Iterator[tuple[Piece, FloatArray, FloatArray]]:
        """Yield each piece's balanced matrices, and a bound on their rounding errors."""
        discrete = self.form.discrete
        for term in self.terms(hard=hard):
            piece, own = term.piece, multipliers[:, term.multipliers]
            part = P[:, term.support[:, None], term.support]
            F = excess(piece, Pi, part, discrete=discrete) + np.tensordot(own, term.cone, 1)
            size = excess(term.magnitude, np.abs(Pi), np.abs(part), discrete=discrete, minus=1)
            size = size + np.tensordot(np.abs(own), term.cone_magnitude, 1)
            if decay and isinstance(piece, Flow):
                x = piece.x / self.sizes.states[term.support, None]
                F = F + decay * x.T @ x
            units = np.outer(term.sizes, term.sizes)
            yield piece, F * units, rounding_share(piece) * (size * units).sum(axis=2).max(axis=1)


@dataclass(frozen=True, eq=False)
class StorageCertificate:
    """A storage function ``x' P x`` that proves the constraint `Pi`.

    Attributes
    ----------
    Pi : (2, 2) array
    P : (n, n) array
        In the user's units.
    multipliers : array
        Those of the S-procedure: for the flows, then the jumps, then the cells.
    hard : bool
        Whether the storage is never negative.
    conditions : Conditions
        The system, and the kind of storage.
    """

    Pi: FloatArray
    P: FloatArray
    multipliers: FloatArray
    hard: bool
    conditions: Conditions

    def verify(self) -> bool:
        """Return whether the LMIs hold."""
        Pi, P, multipliers = _stacked(self.Pi, self.P, self.multipliers)
        return bool(self.conditions.hold(Pi, P, multipliers, hard=self.hard)[0])


@dataclass(frozen=True, eq=False)
class StabilityCertificate:
    """A storage ``V = x' P x >= 0`` with ``V' <= -|x|^2 - |y|^2 + g |u|^2`` that no jump raises.

    State and output are in balanced units. From rest, an input in L2 then keeps both in L2.
    """

    g: float
    P: FloatArray
    multipliers: FloatArray
    conditions: Conditions

    def verify(self) -> bool:
        """Return whether the LMIs hold."""
        supply = stack(-1 / self.conditions.sizes.gain**2, 0, self.g)
        Pi, P, multipliers = _stacked(supply, self.P, self.multipliers)
        return bool(self.conditions.hold(Pi, P, multipliers, hard=True, decay=1)[0])


def _stacked(*arrays: FloatArray) -> list[FloatArray]:
    return [np.asarray(array, float)[None] for array in arrays]
