"""Elements that switch between linear modes: by the cone that they are in, or at will.

With a quadratic storage, the first gives the LMIs of the paper's theorem in Section 5.2.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR
from control_sg.proof.arithmetic.rational import (
    ZERO,
    RationalArray,
    dot,
    exact,
    is_feasible,
    kernel,
    rounded,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.elements import Element, algebraic_loop, closed, require
from control_sg.proof.models.normal_form import NormalForm, linear_flow
from control_sg.proof.models.state_space import Realisation

TOLERANCE = 1e-12  # modes that agree to this share of their entries differ by rounding
CONTINUITY_READING = (
    "The modes agree on their walls only to rounding. They are read as the nearest modes that "
    f"agree exactly, which changes no entry by more than {TOLERANCE:g} of its greatest size."
)
MAX_CELLS = 100_000
MAX_PAIRED_VERTICES = 256


def _continuous(
    modes: Sequence[RationalArray], regions: Sequence[tuple[int, RationalArray]]
) -> RationalArray:
    """Return the nearest matrices that make a continuous map, or say where the given ones jump.

    Each region is the index of a mode, and the rows of a cone on which it acts.
    """
    stacked, conditions, pairs = np.hstack(modes), [], []
    for (i, one), (j, other) in combinations(regions, 2):
        for vector in _span(np.vstack([one, other])).T if i != j else ():
            row = np.full((len(modes), len(vector)), ZERO)
            row[i], row[j] = vector, -vector
            conditions.append(row.ravel())
            pairs.append((i, j))
    if not conditions:
        return np.array(modes)
    C = np.array(conditions)
    sizes = np.tile(np.abs(rounded(np.array(modes))).max(axis=0), len(modes))
    for row, size in zip(stacked, sizes, strict=True):
        if not (jumps := dot(C, row[:, None])).any():
            continue
        # The least change that removes the jumps, with each entry in units of its size.
        scaled = np.hstack([C * exact(size), jumps])
        basis, right = np.hsplit(rational.echelon(scaled)[0], [-1])
        change = dot(basis.T, dot(rational.inverse(dot(basis, basis.T)), right))[:, 0]
        if np.abs(rounded(change)).max() > TOLERANCE:
            shares = np.abs(rounded(scaled))
            i, j = pairs[(shares[:, -1] / (shares.sum(axis=1) + LEAST_DIVISOR)).argmax()]
            raise Inapplicable(
                f"modes[{i}] and modes[{j}] differ where their cones meet or overlap"
            )
        row -= change * exact(size)
    return np.array(np.hsplit(stacked, len(modes)))


def _span(rows: RationalArray) -> RationalArray:
    """Return columns that span the cone ``rows @ v >= 0``."""
    tight = [not rational.is_feasible(row[None], rows) for row in rows]
    return rational.kernel(rows[tight])[0] if any(tight) else rational.identity(rows.shape[1])


def thin_gaps(cones: Sequence[RationalArray]) -> list[tuple[int, RationalArray]]:
    """Return every gap exactly, by its walls, once with the index of each cone that borders it."""
    found = []
    for walls in uncovered_cells([E[E.any(axis=1)] for E in cones], is_feasible):
        facets = [kernel(wall[None])[0] for wall in walls]
        beside = [
            i
            for i, E in enumerate(cones)
            if any(is_feasible(dot(walls, T), dot(E, T)) for T in facets)
        ]
        found += [(i, walls) for i in beside or range(len(cones))]
    return found


def uncovered_cells(cones: Sequence[Any], has_interior: Callable[[Any], bool]) -> Iterator[Any]:
    """Yield the walls of the open cells that are left when each cone in turn is taken away."""
    cells = [(0, cones[0][:0])]
    for _ in range(MAX_CELLS):
        if not cells:
            return
        index, walls = cells.pop()
        if index == len(cones):
            yield walls
        elif not has_interior(np.vstack([walls, E := cones[index]])):
            cells.append((index + 1, walls))
        else:
            beyond = (np.vstack([walls, E[:i], -E[i]]) for i in range(len(E)))
            cells += [(index + 1, each) for each in beyond if has_interior(each)]
    raise ValueError(
        f"cones cut the space into more than {MAX_CELLS} cells, too many to check for a gap; "
        "use fewer cones."
    )


@dataclass(frozen=True, eq=False)
class PolytopeElement(Element):
    """A linear system whose matrices move, at any speed, in the convex hull of the vertices."""

    vertices: tuple[Realisation, ...]
    name: str = "polytope"

    def __post_init__(self) -> None:
        require(
            len({each.sizes for each in self.vertices}) == 1, "The vertices must be of one size."
        )

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.vertices[0].sizes

    @property
    def has_feedthrough(self) -> bool:  # type: ignore[override]
        return any(vertex.D.any() for vertex in self.vertices)

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return a flow for each vertex, and for each pair whose cross term needs its own LMI."""
        flows = [linear_flow(*parts.exact) for parts in self.vertices]
        crossed = discrete or any(np.any(flow.y != flows[0].y) for flow in flows)
        if crossed and len(flows) > MAX_PAIRED_VERTICES:
            raise Inapplicable(
                f"{self.name} has {len(flows)} vertices, and where each pair needs an LMI the "
                f"limit is {MAX_PAIRED_VERTICES}; enclose them in a polytope with fewer."
            )
        pairs = [
            replace(one, twin=(other.next, other.y))
            for one, other in itertools.combinations(flows if crossed else (), 2)
            if np.any(one.y != other.y) or (discrete and np.any(one.next != other.next))
        ]
        return NormalForm(flows=(*flows, *pairs), discrete=discrete).rounded()

    def increments(self, discrete: bool) -> "PolytopeElement":
        """Under one schedule it is linear."""
        return self

    def inside(self, plant: Realisation) -> "PolytopeElement":
        vertices, maps = zip(*(closed(plant, vertex) for vertex in self.vertices), strict=True)
        entries = [np.vstack(vertex.exact[1::2]) for vertex in self.vertices]
        if all(np.any(np.array(varying) != varying[0]) for varying in (maps, entries)):
            raise algebraic_loop("it multiplies matrices that vary, so the result is no polytope")
        return replace(self, vertices=vertices)


@dataclass(frozen=True, eq=False)
class PiecewiseElement(Element):
    """A system that follows ``modes[i]`` wherever ``cones[i] @ (x, u) >= 0``."""

    modes: tuple[Realisation, ...]
    cones: tuple[RationalArray, ...]
    name: str = "piecewise linear system"

    def __post_init__(self) -> None:
        fits = len({mode.sizes for mode in self.modes}) == 1 and len(self.cones) == len(self.modes)
        require(fits, "The modes must be of one size, and each must have a cone.")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.modes[0].sizes

    @property
    def has_feedthrough(self) -> bool:  # type: ignore[override]
        is_switched = any(np.any(mode.C != self.modes[0].C) for mode in self.modes)
        by_input = any(E[:, self.order :].any() for E in self.cones)
        return (is_switched and by_input) or any(mode.D.any() for mode in self.modes)

    @cached_property
    def regions(self) -> list[tuple[int, RationalArray]]:
        """The index of a mode and a cone on which it may act: its own, or a gap that it borders."""
        return [*enumerate(self.cones), *thin_gaps(self.cones)]

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return a flow for each of the `regions`."""
        flows = (
            linear_flow(*self.modes[i].exact, rows=E if len(E) else None) for i, E in self.regions
        )
        return NormalForm(flows=tuple(flows), discrete=discrete).rounded()

    @cached_property
    def continuous_modes(self) -> RationalArray:
        """The matrices ``[[A, B], [C, D]]`` of the nearest modes that make a continuous map."""
        try:
            return _continuous([mode.exact_block for mode in self.modes], self.regions)
        except Inapplicable as error:
            raise Inapplicable(
                f"{self.name} has no incremental graph, as it is not continuous: {error}. If it is "
                "meant to be, give neighbouring cones the same wall to the last digit."
            ) from None

    def increments(self, discrete: bool) -> PolytopeElement:
        """Between two points, a continuous map changes by a mean of its modes."""
        distinct = {tuple(block.ravel()): block for block in self.continuous_modes}.values()
        vertices = (Realisation.split(block, self.order, discrete) for block in distinct)
        return PolytopeElement(tuple(vertices), self.name)

    def inside(self, plant: Realisation) -> "PiecewiseElement":
        modes, maps = zip(*(closed(plant, mode) for mode in self.modes), strict=True)
        walls = [dot(np.vstack(self.cones), T) for T in maps]
        if any(not np.array_equal(each, walls[0]) for each in walls):
            raise algebraic_loop("the mode depends on the input, and the input on the mode")
        return replace(self, modes=modes, cones=tuple(dot(E, maps[0]) for E in self.cones))
