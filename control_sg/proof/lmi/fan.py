"""A complete simplicial fan: a partition of the state space into cones, with its coordinates.

A state is ``x = frame @ (w, z)``. The few coordinates w are a combination, with weights that are
not negative, of the rays of the cone that they lie in; z is free. The *lifted state* lists one
weight for each ray of the fan, and then z. It is continuous in x and linear on each cone, so a
quadratic form in it is a continuous, piecewise quadratic function of x.

The frame and the rays are rational, so that a wall can be a switching surface exactly.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product

import numpy as np

from control_sg.proof.arithmetic.floats import ReadOnly
from control_sg.proof.arithmetic.rational import (
    ONE,
    ZERO,
    RationalArray,
    determinant,
    dot,
    exact,
    inverse,
)

Cell = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Fan(ReadOnly):
    """Cones that cover the state space and meet face to face.

    Attributes
    ----------
    frame : (n, n) array
    rays : (2 K, r) array
        In the coordinates w. Rays 2 k and 2 k + 1 are opposite.
    cells : tuple of tuples
        The r rays of each cone, in increasing order.
    """

    frame: RationalArray
    rays: RationalArray
    cells: tuple[Cell, ...]

    @classmethod
    def orthants(cls, frame: RationalArray, rank: int) -> "Fan":
        """Return the fan of the signs of the first `rank` coordinates."""
        rays = np.kron(np.eye(rank), [[1], [-1]])
        cells = tuple(product(*((2 * k, 2 * k + 1) for k in range(rank))))
        return cls(exact(frame), exact(rays), cells)

    @property
    def rank(self) -> int:
        """The number of rays of a cone."""
        return self.rays.shape[1]

    @property
    def half(self) -> tuple[Cell, ...]:
        """One cone of each opposite pair."""
        return tuple(cell for cell in self.cells if cell[0] % 2 == 0)

    def split(self, first: int, second: int, ray: RationalArray) -> "Fan":
        """Return the fan with a ray added on the edge between two rays, and its opposite too."""
        cells = list(self.cells)
        for side in (0, 1):
            ends, new = {first ^ side, second ^ side}, len(self.rays) + side
            cut = [cell for cell in cells if ends <= set(cell)]
            cells = [cell for cell in cells if cell not in cut]
            cells += [(*(k for k in cell if k != end), new) for cell in cut for end in sorted(ends)]
        return replace(self, rays=np.vstack([self.rays, exact([ray, -ray])]), cells=tuple(cells))

    def basis(self, cell: Cell) -> RationalArray:
        """Return the matrix from a cone's weights and z to the state."""
        w, z = self.frame[:, : self.rank], self.frame[:, self.rank :]
        return np.hstack([dot(w, self.rays[list(cell)].T), z])

    @cached_property
    def coordinates(self) -> dict[Cell, RationalArray]:
        """For each cone, the matrix from the state to its weights and z."""
        return {cell: inverse(self.basis(cell)) for cell in self.cells}

    def embedding(self, cell: Cell, even: bool) -> RationalArray:
        """Return the matrix from a cone's weights and z to the lifted state.

        If `even`, opposite rays share an entry with opposite signs, so that V(-x) = V(x).
        """
        free = len(self.frame) - self.rank
        size = len(self.rays) // (1 + even) + free
        matrix = np.full((size, len(self.frame)), ZERO)
        for column, ray in enumerate(cell):
            matrix[ray // (1 + even), column] = -ONE if even and ray % 2 else ONE
        np.fill_diagonal(matrix[size - free :, self.rank :], ONE)
        return matrix

    def is_conforming(self) -> bool:
        """Return whether the cones cover the space once and meet face to face.

        This is what makes the lifted state, and so every storage built on it, continuous.
        """
        mirrored = {tuple(sorted(k ^ 1 for k in cell)) for cell in self.cells}
        if mirrored != set(self.cells) or np.any(self.rays[::2] != -self.rays[1::2]):
            return False
        sides = defaultdict(list)
        for cell in self.cells:
            for facet in combinations(cell, self.rank - 1):
                (apex,) = set(cell) - set(facet)
                sides[facet].append(determinant(self.rays[[*facet, apex]]))
        opposite = all(len(pair) == 2 and pair[0] * pair[1] < 0 for pair in sides.values())
        if not (opposite and determinant(self.frame)):
            return False
        # The cones now cover the space some whole number of times; count them at one point.
        inside = self.basis(self.cells[0]).sum(axis=1)
        holds = [min(self.coordinates[cell][: self.rank] @ inside) >= 0 for cell in self.cells]
        return sum(holds) == 1
