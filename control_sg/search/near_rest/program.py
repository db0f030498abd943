"""The semidefinite program for a storage near rest, once the rate of each guard is fixed.

The checker's conditions are then linear in the other witnesses, so their matrices are found by
evaluating them for each unknown at 1 and the others at 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray
from control_sg.proof.near_rest.certificates import ENERGY
from control_sg.proof.near_rest.conditions import LocalStorage, fall, floor, guarded
from control_sg.search.near_rest.goals import Goal
from control_sg.search.solvers import Program, prepare, triangle, unit_columns

ROOM = 1e-7  # with which each inequality holds, in units in which the corners and the level are 1


class Lmi(NamedTuple):
    """The sum of a stack, with a matrix for each unknown, must exceed the matrix `least`."""

    stack: FloatArray
    least: FloatArray | float = 0.0


class GuardForms(NamedTuple):
    """For a hinge on a cell: the stacks of ``m guard`` and of V, and the form of ``m^2``."""

    hinge: int
    product: FloatArray
    V: FloatArray
    square: FloatArray


class StorageProgram:
    """The conditions of one goal, as stacks of matrices."""

    def __init__(self, goal: Goal) -> None:
        self.goal, model = goal, goal.model
        units, self._is_signed = _unknowns(goal)
        self._units = LocalStorage(*map(np.array, zip(*units, strict=True)))
        self._fixed: list[Lmi] = []
        self._guards: list[GuardForms] = []
        for cell in model.cells(goal.is_piecewise):
            self._fixed.append(Lmi(np.array([fall(cell, u) for u in units]) / model.rate))
            if cell.active.any():
                # On the cell about rest, a V that falls is positive anyway.
                self._fixed.append(Lmi(np.array([floor(cell, u) for u in units])))
            for forms in zip(*(guarded(cell, unit) for unit in units), strict=True):
                hinges, products, values, squares = map(np.array, zip(*forms, strict=True))
                self._guards.append(GuardForms(hinges[0], products, values, squares[0]))

    def solve(
        self, rates: FloatArray, size: float, peak: float | None
    ) -> tuple[LocalStorage, FloatArray] | None:
        """Return the storage of least cost at a size, and the slope of that cost in each rate.

        With a `peak`, the inputs of the hinges stay below it for as long as V is below 1.
        """
        goal, units, hinges = self.goal, self._units, self.goal.model.hinges
        reach = 1 / goal.distances(size) ** 2
        conditions = [
            Lmi(product / rates[k] + V, reach[k] * square) for k, product, V, square in self._guards
        ]
        conditions += self._fixed
        if peak:
            rows = hinges.z @ hinges.x.T @ np.linalg.inv(goal.model.basis) / peak
            conditions += [Lmi(units.P, np.outer(row, row)) for row in rows]
        cost = goal.cost(units.P, units.supply, size)
        if (solved := _least_cost(cost, conditions, self._is_signed)) is None:
            return None
        values, duals = solved
        slopes = np.zeros(len(rates))
        for (k, product, *_), dual in zip(self._guards, duals, strict=False):
            slopes[k] += values @ _as_rows(product) @ dual / rates[k]
        storage = LocalStorage(*(np.tensordot(values, stack, 1) for stack in units))
        return storage._replace(basis=goal.model.basis, reach=reach, rates=rates), slopes


def _unknowns(goal: Goal) -> tuple[list[LocalStorage], BoolArray]:
    """Return the storage for each unknown at 1 and the others at 0, and which have a sign."""
    model, hinges, is_piecewise = goal.model, goal.model.hinges, goal.is_piecewise
    n, count, are_exclusive = len(hinges.x), len(hinges.p), hinges.are_exclusive
    length = n + count * is_piecewise
    free = {
        "P": np.triu(np.ones((length, length), bool)),
        "guards": np.ones((count, length + 1), bool),
        "cross": np.triu(np.full((count, count), not is_piecewise), 1),
        "floors": np.full(count, is_piecewise),
        "remainders": np.ones(len(hinges.bound), bool),
        "supply": np.full(1, model.cause == ENERGY),
    }
    if is_piecewise:
        # What no cell has is left out, and so is m, which is then a function of e.
        free["P"][n:, n:] &= ~are_exclusive
        free["guards"][:, n:] = np.column_stack([~are_exclusive, np.zeros(count, bool)])
    zeros = {name: np.zeros(places.shape) for name, places in free.items()}
    zero = LocalStorage(model.basis, reach=np.zeros(count), rates=np.zeros(count), **zeros)
    units, is_signed = [], []
    for name, places in free.items():
        for place in zip(*np.nonzero(places), strict=True):
            unit = np.zeros(places.shape)
            unit[place] = 1
            units.append(zero._replace(**{name: np.maximum(unit, unit.T) if name == "P" else unit}))
            has_no_sign = name in ("P", "guards") or (name == "cross" and are_exclusive[place])
            is_signed.append(not has_no_sign)
    return units, np.array(is_signed)


def _least_cost(
    cost: FloatArray, conditions: list[Lmi], is_signed: BoolArray
) -> tuple[FloatArray, list[FloatArray]] | None:
    """Return the unknowns at which a stack has its least top eigenvalue, and each condition's dual.

    The last variable of the program is the bound on that eigenvalue.
    """
    bound = _as_rows(np.eye(cost.shape[1]))
    rows = np.vstack([*(_as_rows(each.stack).T for each in conditions), -_as_rows(cost).T])
    # Each unknown has units of its own, in which its sign is stated too.
    signs = np.diag(np.linalg.norm(rows, axis=0))[is_signed]
    rows = np.vstack([signs, rows])
    rows = np.column_stack([rows, np.pad(bound, (len(rows) - len(bound), 0))])
    sizes = [each.stack.shape[1] for each in conditions]
    least = [_as_rows(c.least + ROOM * np.eye(n)) for c, n in zip(conditions, sizes, strict=True)]
    A, scales = unit_columns(sparse.csc_array(-rows))
    program = Program(np.eye(len(scales))[-1], A, len(signs), [*sizes, cost.shape[1]])
    constants = np.concatenate([np.zeros(len(signs)), *least, 0 * bound])
    solved = prepare(program, "CLARABEL")(-constants)
    if solved is None or not np.isfinite(solved[0]).all():
        return None
    values = (solved[0] * scales)[:-1]
    values[is_signed] = np.maximum(values[is_signed], 0)
    forms = (np.tensordot(values, each.stack, 1) - each.least for each in conditions)
    if any(np.linalg.eigvalsh(form)[0] <= 0 for form in forms):
        return None
    return values, np.split(solved[1][len(signs) :], np.cumsum([len(each) for each in least]))


def _as_rows(matrices: FloatArray) -> FloatArray:
    """Return symmetric matrices as the solver takes them."""
    i, j = triangle(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2))
