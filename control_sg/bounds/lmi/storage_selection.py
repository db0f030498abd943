"""Chooses a storage tighter than ``x' P x``: piecewise quadratic, or with IQC multipliers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from control_sg.arrays import IntArray
from control_sg.bounds.lmi.fan_choice import choose_fan, suits_partition
from control_sg.bounds.lmi.piecewise_storage import lifted_form
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.scaling import Sizes, typical_sizes
from control_sg.bounds.lmi.simplicial_fan import Fan
from control_sg.bounds.lmi.variable_elimination import explicit
from control_sg.normal_form import NormalForm

#: The numbers of cones that ``storage="auto"`` tries, until the `solve_cost` is low enough.
AUTO_CONES = (16, 8, 4)
AUTO_COST = 30_000  # the limit for ``storage="auto"``: about a second for a graph
REQUESTED_COST = 400_000  # the limit for ``storage="piecewise"``, and for dynamic multipliers
MAX_COST = 10_000_000  # past this, a graph would take many minutes


@dataclass(frozen=True, eq=False)
class PiecewiseConditions(Conditions):
    """The LMIs of a storage that is quadratic on each cone of a fan, and continuous."""

    fan: Fan
    storage = "piecewise"

    @cached_property
    def _quadratic(self) -> Conditions:
        return Conditions(self.system)

    @cached_property
    def form(self) -> NormalForm:
        return lifted_form(self._quadratic.form.exact, self.fan).rounded()

    @cached_property
    def sizes(self) -> Sizes:
        # The fan's frame is balanced already.
        return Sizes(np.ones(self.form.nstates), self._quadratic.sizes.gain)

    @cached_property
    def is_sound(self) -> bool:
        plain = self.system.normal_form()
        fits = self.fan.frame.shape == (plain.nstates,) * 2
        return fits and suits_partition(plain) and self.fan.is_conforming()

    @cached_property
    def storage_entries(self) -> tuple[IntArray, IntArray]:
        used = np.array([cell.x.any(axis=1) for cell in self.form.cells])
        i, j = np.nonzero(np.triu(used.T @ used))
        return i, j


@dataclass(frozen=True, eq=False)
class DynamicConditions(Conditions):
    """The LMIs of a Lur'e system with Zames-Falb and Popov multipliers."""

    storage = "dynamic"

    @cached_property
    def form(self) -> NormalForm:
        return explicit(self.system.dynamic_form() or self.system.normal_form())


@dataclass(frozen=True, eq=False)
class LocalConditions(Conditions):
    """The LMIs of a quadratic storage, in units that resolve the graph near a small `center`."""

    center: float

    @cached_property
    def sizes(self) -> Sizes:
        return typical_sizes(self.form, self.center)


def solve_cost(form: NormalForm) -> float:
    """Return a measure of the time of one solve, from the sizes of the matrices."""
    return sum(solve_cost_of(piece.size) for piece in form.moves)


def solve_cost_of(rows: int) -> float:
    """Return that measure for one matrix."""
    return 300 + 12 * (rows * (rows + 1) / 2) ** 2


def tighter_conditions(plain: Conditions, requested: bool, cones: int | None) -> Conditions | None:
    """Return the LMIs of the tightest storage within the limit on cost, or None if none suits."""
    system, form = plain.system, plain.form
    # A tighter storage costs more than this one, and for many channels even to write down.
    if solve_cost(form) > (MAX_COST if requested else REQUESTED_COST):
        if requested and not system.linear:
            raise _too_slow(system.name)
        return None
    if system.dynamic_form() is not None:
        dynamic = DynamicConditions(system)
        return dynamic if requested or solve_cost(dynamic.form) <= REQUESTED_COST else None
    if not suits_partition(system.normal_form()):
        return None
    # Each vertex of a polytope has a piece in every cone.
    everywhere = sum(flow.rows is None and not flow.forms for flow in form.flows)
    tries = [] if cones else [(n, REQUESTED_COST if requested else AUTO_COST) for n in AUTO_CONES]
    tries += [(cones or AUTO_CONES[-1], MAX_COST)] if requested else []
    for count, limit in tries:
        # Each cone has a piece, and in discrete time one for every cone that it can step to.
        pieces = count * (2 * count if form.discrete else 1) * max(everywhere, 1)
        if pieces * solve_cost(form) / len(form.moves) <= limit:
            fan = choose_fan(form, plain.sizes, count)
            piecewise = PiecewiseConditions(system, fan)
            if solve_cost(piecewise.form) <= limit:
                return piecewise
    if requested:
        raise _too_slow(system.name)
    return None


def _too_slow(name: str) -> ValueError:
    return ValueError(
        f"Piecewise storage for {name} would take many minutes; ask for fewer cones, or use "
        "storage='quadratic'."
    )
