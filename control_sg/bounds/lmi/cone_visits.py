"""Tells in which cones of a fan a system flows, and which of those it can get into.

This only guides the choice of a fan: every cone keeps its inequalities, whatever is said here.
"""

import numpy as np

from control_sg import rational
from control_sg.bounds.lmi.piecewise_storage import rows_of
from control_sg.bounds.lmi.simplicial_fan import Cell, Fan
from control_sg.normal_form import NormalForm
from control_sg.rational import RationalArray, dot, identity, is_feasible


class ConeVisits:
    """The answers for one polyhedral form, each for a cone and its opposite together.

    They are kept while a fan is refined, as a cone is known by its rays.
    """

    def __init__(self, form: NormalForm) -> None:
        self.form = form
        self._modes = [flow for flow in form.flows if flow.size == len(flow.x) + len(flow.u)]
        self._in_cone: dict[Cell, tuple[RationalArray, list[RationalArray], bool]] = {}
        self._entered: dict[Cell, bool] = {}

    def flows_in(self, fan: Fan, cell: Cell) -> bool:
        """Return whether some mode acts inside the cone."""
        return any(self._cut(fan, side)[2] for side in _sides(cell))

    def enters(self, fan: Fan, cell: Cell) -> bool:
        """Return whether a trajectory from rest may get inside the cone."""
        if self.form.discrete or len(self._modes) < len(self.form.flows):
            return True
        if cell not in self._entered:
            self._entered[cell] = any(self._has_way_in(fan, side) for side in _sides(cell))
        return self._entered[cell]

    def _cut(self, fan: Fan, cell: Cell) -> tuple[RationalArray, list[RationalArray], bool]:
        """Return the map from weights, z and u to (x, u), the modes' rows, and if one acts."""
        if cell not in self._in_cone:
            T = rational.block_diagonal(fan.basis(cell), identity(len(self.form.flows[0].u)))
            rows = [dot(rows_of(flow), T) for flow in self._modes]
            weights = identity(fan.rank, len(T))
            acts = any(is_feasible(np.vstack([weights, each])) for each in rows)
            self._in_cone[cell] = T, rows, acts
        return self._in_cone[cell]

    def _has_way_in(self, fan: Fan, cell: Cell) -> bool:
        """Return whether the state can start inside a cone, or flow in from a facet it reaches."""
        (T, rows, _), n, rank = self._cut(fan, cell), self.form.nstates, fan.rank
        inward, weights = rational.inverse(T[:n, :n])[:rank], identity(rank, len(T))
        rates = (dot(dot(inward, flow.next), T) for flow in self._modes)
        modes = list(zip(rates, rows, strict=True))
        # The weights with which the state leaves the apex or lands after a jump, and on which rows.
        starts = [(rate[:, rank:], weak[:, rank:]) for rate, weak in modes]
        starts += [(dot(inward, jump.next), rows_of(jump)) for jump in self.form.jumps]
        for i, ray in enumerate(cell):
            facet, rest = set(cell) - {ray}, np.arange(len(T)) != i
            beside = next(other for other in fan.cells if other != cell and facet < set(other))
            on_facet = (
                _can_rise(w.sum(axis=0)[None], np.vstack([w, -w[i], weak])) for w, weak in starts
            )
            if (self._cut(fan, beside)[2] or any(on_facet)) and any(
                _can_rise(np.vstack([rate[i], weights[rest[:rank]]])[:, rest], weak[:, rest])
                for rate, weak in modes
            ):
                return True
        return any(_can_rise(*start) for start in starts)


def _can_rise(strict: RationalArray, weak: RationalArray) -> bool:
    """Return whether all these rows can be positive where the weak ones are not negative."""
    return bool(strict.any(axis=1).all()) and is_feasible(strict, weak)


def _sides(cell: Cell) -> tuple[Cell, Cell]:
    return cell, tuple(sorted(k ^ 1 for k in cell))
