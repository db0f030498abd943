"""The kinds of storage function, each as a quadratic form of the state of some normal form.

A quadratic storage takes the system's own form. With dynamic multipliers the form also has the states
of their filters. A piecewise quadratic storage takes the form in the lifted state of a fan.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from control_sg.proof.arithmetic.floats import ReadOnly
from control_sg.proof.arithmetic.rational import RationalArray, dot, echelon
from control_sg.proof.checker import Inapplicable
from control_sg.proof.lmi.fan import Fan
from control_sg.proof.lmi.piecewise_storage import lifted_form, suits_partition
from control_sg.proof.models.linear import ExactModel
from control_sg.proof.models.network import Network
from control_sg.proof.models.normal_form import AnyPiece, NormalForm, substituted


@dataclass(frozen=True, eq=False)
class StorageForm(ReadOnly):
    """A system, and the witnesses that turn it into the normal form of its LMIs.

    Attributes
    ----------
    lags : tuple of float, or None
        The poles of the filters of dynamic multipliers.
    solutions : tuple of arrays
        For each piece that has equalities, a basis of the vectors that meet them.
    fan : Fan or None
    """

    system: ExactModel
    lags: tuple[float, ...] | None = None
    solutions: tuple[RationalArray, ...] = ()
    fan: Fan | None = None

    @property
    def kind(self) -> str:
        """How a result names this storage."""
        return "piecewise" if self.fan else "quadratic" if self.lags is None else "dynamic"

    @cached_property
    def with_equalities(self) -> NormalForm:
        """The system's form, made square."""
        form = None
        if self.lags is not None and isinstance(self.system, Network) and self.system.folded:
            form = self.system.folded.filtered_form(bool(self.system.dt), self.lags)
        form = form or self.system.normal_form()
        is_square = all(len(flow.u) == len(flow.y) for flow in form.flows)
        return form if is_square else form.exact.squared().rounded()

    @cached_property
    def form(self) -> NormalForm:
        """The form that the LMIs are about. The vector of each piece meets its equalities."""
        form = _solved(self.with_equalities, self.solutions)
        if self.fan is None:
            return form
        fits = self.lags is None and self.fan.frame.shape == (form.nstates,) * 2
        if not (fits and suits_partition(self.system.normal_form()) and self.fan.is_conforming()):
            raise Inapplicable("The fan does not give a continuous storage of this system's state.")
        return lifted_form(form.exact, self.fan).rounded()


def _solved(form: NormalForm, solutions: tuple[RationalArray, ...]) -> NormalForm:
    if all(piece.zeros is None for piece in (*form.moves, *form.cells)):
        return form
    bases = list(solutions)

    def solved(piece: AnyPiece) -> AnyPiece:
        if piece.zeros is None:
            return piece
        basis, dimension = bases.pop(0), piece.size - len(echelon(piece.zeros)[1])
        is_independent = (
            basis.shape == (piece.size, dimension) and len(echelon(basis)[1]) == dimension
        )
        if not is_independent or dot(piece.zeros, basis).any():
            raise ValueError("A basis does not span the solutions of its piece's equalities.")
        return substituted(replace(piece, zeros=None), basis)

    changes: dict[str, Any] = {
        name: tuple(piece for piece in map(solved, getattr(form.exact, name)) if piece.size)
        for name in ("flows", "jumps", "cells")
    }
    return replace(form.exact, **changes).rounded()
