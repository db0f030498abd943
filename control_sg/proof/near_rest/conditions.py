"""The matrix inequalities by which a storage V falls for as long as it is below some level.

Let m be the distance from rest to a hinge's corner, which a step changes. While the hinge p is not
0, ``m = z - p``. Each hinge has a guard: a linear function that is not negative where
``V <= reach m^2``. So there ``p guard >= 0``, which is the generalised sector condition. Nothing
here depends on the values of the m, so one storage serves every step.

The functions take floats as well as rationals, so that the search solves what is checked.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import symmetric_product
from control_sg.proof.near_rest.hinges import Hinges

MOST_CELLS = 9


class LocalStorage(NamedTuple):
    """``V = e' P e``, where e is ``basis @ x``, followed by the hinges if V is piecewise.

    Attributes
    ----------
    guards : (hinges, len(e) + 1) array
        The guard of each hinge, on e and that hinge's m.
    reach, rates : (hinges,) arrays
        ``m guard + rate (V - reach m^2)`` is never negative.
    cross : (hinges, hinges) array
        The multipliers of the products of two hinges.
    floors : (hinges,) array
        The multipliers of ``p m`` that show V not to be negative.
    remainders : array
        The multipliers of the bounds on the remainders of the delays.
    supply : (1,) array
        V rises by at most this many times the energy of the input.
    """

    basis: FloatArray
    P: FloatArray
    guards: FloatArray
    reach: FloatArray
    rates: FloatArray
    cross: FloatArray
    floors: FloatArray
    remainders: FloatArray
    supply: FloatArray

    @property
    def is_piecewise(self) -> bool:
        """Whether V depends on the hinges."""
        return len(self.P) > len(self.basis)

    def has_signs(self, model: Hinges) -> bool:
        """Return whether the multipliers have the signs that make the conditions a proof."""
        weights = self.cross[~model.are_exclusive], self.floors, self.remainders, self.supply
        return all((each >= 0).all() for each in weights) and bool((self.rates > 0).all())


class Cell(NamedTuple):
    """A part of the state space: the model there, its hinges that may not be 0, e and its rate."""

    model: Hinges
    active: Any
    e: Any
    next: Any


def can_be_piecewise(model: Hinges) -> bool:
    """Return whether the hinges have rates, and there are few enough cells."""
    return model.has_smooth_inputs and model.cell_count <= MOST_CELLS


def cells_of(model: Hinges, basis: Any, is_piecewise: bool) -> list[Cell]:
    """Return the cells on which V is quadratic."""
    if not is_piecewise:
        return [Cell(model, np.ones(len(model.p), bool), basis @ model.x, basis @ model.next)]
    cells = []
    for active in model.cells():
        own = model.without(model.p[~active])
        rates = (own.z @ own.x.T) @ own.next * active[:, None].astype(int)
        e, rate = np.vstack([basis @ own.x, own.p]), np.vstack([basis @ own.next, rates])
        cells.append(Cell(own, active, e, rate))
    return cells


def storage_at(model: Hinges, storage: LocalStorage, states: Any) -> Any:
    """Return V at states, which are columns, with no input."""
    e = storage.basis @ states
    if storage.is_piecewise:
        beyond = model.z @ model.x.T @ states - 1
        e = np.vstack([e, beyond * (beyond > 0).astype(int)])
    return (e * (storage.P @ e)).sum(axis=0)


def fall(cell: Cell, storage: LocalStorage) -> Any:
    """Return the form by which V falls, once the guards, remainders and input are allowed for."""
    model, _, e, following = cell
    if model.discrete:
        change = symmetric_product(following - e, storage.P @ (following + e))
    else:
        change = 2 * symmetric_product(following, storage.P @ e)
    allowed = storage.supply * symmetric_product(model.u, model.u)
    weights = storage.remainders[:, None]
    allowed = allowed + symmetric_product(
        model.remainder - model.bound, weights * (model.remainder + model.bound)
    )
    guards = guard_rows(storage, e, model.z - model.p) + storage.cross @ model.p
    return allowed - change - symmetric_product(model.p, guards)


def guard_rows(storage: LocalStorage, e: Any, distances: Any) -> Any:
    """Return the guards, from the rows of e and of each hinge's m."""
    return storage.guards[:, :-1] @ e + storage.guards[:, -1:] * distances


def _state_and_distances(cell: Cell, storage: LocalStorage) -> tuple[Any, Any]:
    """Return e and each m, on the fewest free signals: the state and the hinges, or e and one m."""
    model = cell.model
    if storage.is_piecewise:
        kept = np.vstack([model.x, model.p]).astype(bool).any(axis=0)
        return cell.e[:, kept], (model.z - model.p)[:, kept]
    free = np.eye(len(cell.e) + 1, dtype=int).astype(cell.e.dtype) + 0 * cell.e[0, 0]
    return free[:-1], np.repeat(free[-1:], len(model.p), axis=0)


def floor(cell: Cell, storage: LocalStorage) -> Any:
    """Return a form that is at most V on the cell."""
    if not storage.is_piecewise:
        return storage.P
    e, distances = _state_and_distances(cell, storage)
    products = symmetric_product(e[len(storage.basis) :], storage.floors[:, None] * distances)
    return symmetric_product(e, storage.P @ e) - products


def guarded(cell: Cell, storage: LocalStorage) -> Iterator[tuple[int, Any, Any, Any]]:
    """Yield each hinge of the cell, with the forms of ``m guard``, of V and of ``m^2``."""
    e, distances = _state_and_distances(cell, storage)
    V, guards = symmetric_product(e, storage.P @ e), guard_rows(storage, e, distances)
    for k in np.flatnonzero(cell.active).tolist():
        m = distances[k]
        yield k, symmetric_product(m, guards[k]), V, symmetric_product(m, m)
