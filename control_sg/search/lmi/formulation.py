"""Proposes the kind of storage, and the coordinates and units in which its LMIs are written.

The checker accepts any choice of them. A good one is tight, and has its singular directions along
the axes, where facial reduction looks for them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    dot,
    exact,
    identity,
    rounded,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.lmi.conditions import Conditions
from control_sg.proof.lmi.dissipation import pieces_of
from control_sg.proof.lmi.storage import Fan, StorageForm, suits_partition
from control_sg.proof.models.elements import StatedElement
from control_sg.proof.models.linear import ExactModel
from control_sg.proof.models.network import Network
from control_sg.proof.models.normal_form import Flow, Jump, NormalForm, Piece
from control_sg.proof.models.sectors import LureElement
from control_sg.search.lmi.fan_choice import choose_fan
from control_sg.search.lmi.scaling import Sizes, typical_sizes
from control_sg.systems.maps.lure import filter_poles

#: The numbers of cones that ``storage="auto"`` tries, until the `solve_cost` is low enough.
AUTO_CONES = (16, 8, 4)
AUTO_COST = 30_000  # the limit for ``storage="auto"``: about a second for a graph
REQUESTED_COST = 400_000  # the limit for ``storage="piecewise"``, and for dynamic multipliers
MAX_COST = 10_000_000  # past this, a graph would take many minutes
#: An equality is solved only for an entry whose term is at least this share of the largest.
PIVOT = 0.01
#: A direction that is closer than this to the span of the other axes does not become an axis.
LEAST_ANGLE = 1e-3


def solve_cost(form: NormalForm) -> float:
    """Return a measure of the time of one solve, from the sizes of the matrices."""
    return sum(solve_cost_of(piece.size) for piece in form.moves)


def solve_cost_of(rows: int) -> float:
    """Return that measure for one matrix."""
    return 300 + 12 * (rows * (rows + 1) / 2) ** 2


@dataclass(frozen=True, eq=False)
class Formulation:
    """A storage, and the typical sizes of its signals."""

    storage: StorageForm
    sizes: Sizes

    @classmethod
    def of(
        cls, system: ExactModel, lags: tuple[float, ...] | None = None, center: float | None = None
    ) -> "Formulation":
        """Return a quadratic storage; with a `center`, in units that resolve the graph near it."""
        storage = StorageForm(system, lags)
        form = storage.with_equalities
        pieces = zip(pieces_of(form.exact, hard=True), pieces_of(form, hard=True), strict=True)
        if constrained := [(piece, floats) for piece, floats in pieces if piece.zeros is not None]:
            # Solving for an entry that barely matters would make the LMIs badly conditioned. So a
            # first, rough choice tells how large the entries are.
            rough = tuple(
                solutions_of(np.asarray(piece.zeros), np.ones(piece.size))
                for piece, _ in constrained
            )
            sizes = typical_sizes(replace(storage, solutions=rough).form)
            bases = (solutions_of(piece.zeros, sizes.of(floats)) for piece, floats in constrained)  # type: ignore[arg-type]
            storage = replace(storage, solutions=tuple(bases))
        return cls(storage, typical_sizes(storage.form, center))

    def on(self, fan: Fan) -> "Formulation":
        """Return the storage that is quadratic on each cone of a fan, whose frame is balanced."""
        storage = replace(self.storage, fan=fan)
        return Formulation(storage, Sizes(np.ones(storage.form.nstates), self.sizes.gain))

    @cached_property
    def conditions(self) -> Conditions:
        """The LMIs."""
        form = self.storage.form
        sizes = tuple(map(self.sizes.of, pieces_of(form, hard=True)))
        axes = (
            aligned_axes(piece, size, discrete=form.discrete)
            for piece, size in zip(pieces_of(form.exact, hard=True), sizes, strict=True)
        )
        return Conditions(self.storage, tuple(axes), sizes)


def lags_for(system: ExactModel) -> tuple[float, ...] | None:
    """Return poles for the filters of dynamic multipliers, if it has any."""
    element = system.folded if isinstance(system, Network) else None
    if isinstance(element, StatedElement):
        return None if element.tighter_form is None else ()
    return filter_poles(element) if isinstance(element, LureElement) else None


def tighter_storage(plain: Formulation, requested: bool, cones: int | None) -> Formulation | None:
    """Return the tightest storage within the limit on cost, or None if none suits."""
    system, form = plain.storage.system, plain.storage.form
    # A tighter storage costs more than this one, and for many channels even to write down.
    if solve_cost(form) > (MAX_COST if requested else REQUESTED_COST):
        if requested and not system.linear:
            raise _too_slow(system.name)
        return None
    if (lags := lags_for(system)) is not None:
        dynamic = Formulation.of(system, lags)
        return dynamic if requested or solve_cost(dynamic.storage.form) <= REQUESTED_COST else None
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
            piecewise = plain.on(choose_fan(form, plain.sizes, count))
            if solve_cost(piecewise.storage.form) <= limit:
                return piecewise
    if requested:
        raise _too_slow(system.name)
    return None


def _too_slow(name: str) -> Inapplicable:
    return Inapplicable(
        f"Piecewise storage for {name} would take many minutes; ask for fewer cones, or use "
        "storage='quadratic'."
    )


def solutions_of(rows: RationalArray, sizes: FloatArray) -> RationalArray:
    """Return a basis of ``rows @ v = 0``, by eliminating one entry of v for each row."""
    basis = identity(len(sizes))
    for given in rows:
        if (row := dot(given[None], basis)[0]).any():
            # Taking the last entry that will do keeps the states as coordinates, where they can be.
            terms = np.abs(rounded(row / np.abs(row).max())) * sizes
            pivot = np.flatnonzero(terms >= PIVOT * terms.max())[-1]
            basis = np.delete(basis - np.outer(basis[:, pivot], row / row[pivot]), pivot, axis=1)
            sizes = np.delete(sizes, pivot)
    return basis


def aligned_axes(piece: Piece, sizes: FloatArray, *, discrete: bool) -> RationalArray | None:
    """Return axes along the directions in which no storage can change, if those are new.

    They give zeros on the diagonal of the LMIs, which is where facial reduction looks.
    """
    if not isinstance(piece, Flow | Jump) or not (piece.x.any() or piece.next.any()):
        return None
    # The axes of the input and of inner signals stay, since they are often zeros as well.
    replaceable: Any = np.ones(piece.size, bool)
    if isinstance(piece, Flow):
        replaceable = piece.x.any(axis=0) & ~piece.u.any(axis=0)
    axes, taken = identity(piece.size), list[tuple[int, FloatArray]]()
    for basis in _stationary_directions(piece, discrete):
        for direction in _well_conditioned(basis, sizes).T:
            rest = rounded(direction) / sizes
            rest /= np.abs(rest).max()
            for place, earlier in taken:
                rest -= rest[place] / earlier[place] * earlier
            place = int(np.argmax(np.abs(rest) * replaceable))
            if replaceable[place] and abs(rest[place]) > LEAST_ANGLE:
                taken.append((place, rest))
                scale = sizes[place] * np.abs(rounded(direction) / sizes).max()
                axes[:, place] = direction * exact(2.0 ** -np.round(np.log2(scale)))
    if np.array_equal(axes.astype(bool), np.eye(piece.size)) or not rational.determinant(axes):
        return None
    return axes


def _stationary_directions(piece: Flow | Jump, discrete: bool) -> Iterator[RationalArray]:
    """Yield bases of a jump's fixed points, or of a flow's equilibria; the smallest space first.

    Equilibria count if they need no input (an integrator) or give no output (a differentiator).
    """
    steps = discrete or isinstance(piece, Jump)
    fixed = rational.kernel(piece.next - piece.x if steps else piece.next)[0]
    if not fixed.size:
        return
    spaces = [fixed]
    if isinstance(piece, Flow):
        u, y = dot(piece.u, fixed), dot(piece.y, fixed)
        spaces = [dot(fixed, rational.kernel(signal)[0]) for signal in (np.vstack([u, y]), u, y)]
    spaces = [space for space in spaces if space.size]
    # Where the piece's forms vanish too, no multiplier can make the inequality strict.
    for space in spaces if piece.forms else ():
        forms = np.vstack([dot(space.T, dot(M, space)) for M in piece.forms])
        yield dot(space, rational.kernel(forms)[0])
    yield from spaces


def _well_conditioned(basis: RationalArray, sizes: FloatArray) -> RationalArray:
    """Return a basis of the same space that is the identity in its largest entries."""
    if basis.shape[1] < 2:
        return basis
    order = qr((rounded(basis) / sizes[:, None]).T, mode="r", pivoting=True)[1]
    square = basis[np.sort(order[: basis.shape[1]])]
    return dot(basis, rational.inverse(square)) if rational.determinant(square) else basis
