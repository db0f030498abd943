"""The switching surfaces of a piecewise linear system, and the sliding motions on them.

A *wall* is a hyperplane that bounds a cone, and a *surface* is an intersection of walls. A *motion*
is a convex combination of the modes around a surface that keeps z on it, as in Filippov's method.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import (
    LEAST_DIVISOR,
    BoolArray,
    FloatArray,
    IntArray,
    zero_padded,
)
from control_sg.systems.automaton import (
    SLIDING,
    Automaton,
    Mode,
    generator,
    spectral_bound,
    without_rounding,
)

# Unit rows that differ by less than this are one wall, and smaller singular values are zero.
RANK_TOLERANCE = 1e-9
MAX_MOTIONS = 2000  # how many motions of one codimension are tried at a point
ZERO_ENTRY = 1e-14  # a smaller entry of a projector is rounding


class Motion(NamedTuple):
    """A sliding motion. A single mode is one too, of codimension 0.

    Attributes
    ----------
    members : (k,) array
        The modes that have a weight.
    zeros : (h, d) array
        The functions of z that are zero on the surface.
    controlled : (r, d) array
        Those of them whose rates depend on the weights.
    projection : (d, d) array
        Moves the state onto the surface.
    sides : (2 K,) array
        Which of the walls, and of their negatives, must not be negative.
    codimension : int
        The number of independent walls that the motion lies in.
    """

    members: IntArray
    zeros: FloatArray
    controlled: FloatArray
    projection: FloatArray
    sides: BoolArray
    codimension: IntArray


class SlidingSurfaces:
    """The distinct walls of the cones, and a table of the motions that have been asked for.

    Attributes
    ----------
    flows, outputs : (M, d, d) and (M, p, d) arrays
        The derivative of z and the output in each mode.
    walls : (2 K, d) array
        The walls as unit rows, and then their negatives.
    sides : (M, 2 K) array
        Which of those bound the cone of each mode.
    table : Motion
        Each field with a row for every motion, padded to one size. The modes come first.
    spirals : dict
        For a motion along an intersection of two walls, what `_spiral` returns.
    """

    def __init__(self, automaton: Automaton) -> None:
        modes, self._automaton, self.nstates = automaton.modes, automaton, automaton.nstates
        self.flows = np.array([generator(mode) for mode in modes])
        self._as_mode = {i: i for i in range(len(modes))}
        self.outputs, size = np.array([mode.output for mode in modes]), self.flows.shape[1]
        cones, walls = [_unit(mode.guards) for mode in modes], np.zeros((0, size))
        for row in np.vstack(cones):
            if not _equal(np.vstack([walls, -walls]), row[None]).any():
                walls = np.vstack([walls, row])
        self.walls = np.vstack([walls, -walls])
        self.sides = np.array([_equal(self.walls, cone).any(axis=1) for cone in cones])
        self._motions = [
            Motion(np.array([i]), walls[:0], walls[:0], np.eye(size), sides, np.array(0))
            for i, sides in enumerate(self.sides)
        ]
        self._known: dict[tuple[bytes, bytes, int], IntArray] = {}
        self.spirals: dict[int, FloatArray] = {}
        self._tabulate()

    def motions(self, near: BoolArray, modes: BoolArray, codimension: int) -> IntArray:
        """Return the motions of these modes that lie in `codimension` of the near walls."""
        if not codimension:
            return np.flatnonzero(modes)
        key = near.tobytes(), modes.tobytes(), codimension
        if key not in self._known:
            first = len(self._motions)
            for motion, spiral in islice(self._find(near, modes, codimension), MAX_MOTIONS):
                if spiral is not None:
                    self.spirals[len(self._motions)] = spiral
                self._motions.append(motion)
            self._known[key] = np.arange(first, len(self._motions))
            self._tabulate()
        return self._known[key]

    def modes_of(self, motions: IntArray) -> IntArray:
        """Return the automaton's mode for each motion, adding one if it is linear; else -1."""
        automaton = self._automaton
        for motion in set(motions.tolist()) - self._as_mode.keys():
            mode, self._as_mode[motion] = self._linear_mode(motion), -1
            # The series of a mode are summed over steps that suit the automaton's rate.
            if mode and spectral_bound(mode.flow[:, : self.nstates]) <= 2 * automaton.rate:
                self._as_mode[motion] = len(automaton.modes)
                automaton.add(mode)
        return np.array([self._as_mode[motion] for motion in motions.tolist()], np.intp)

    def _linear_mode(self, index: int) -> Mode | None:
        """Return sliding along one wall as a mode, if its flow and its output are linear.

        They are if, on the wall, the modes differ in one direction only and have the same output.
        """
        members, zeros, _, projection, sides, _ = self._motions[index]
        if len(zeros) != 1:
            return None
        F, outputs, along = self.flows[members], self.outputs[members], _null_projector(zeros)
        flow, output = (
            without_rounding((X[1] - X[0]) @ along, np.abs(X).sum(axis=0) @ np.abs(along))
            for X in (F, outputs)
        )
        across = (zeros @ flow)[0]
        direction = flow @ across / (across @ across)
        single = np.outer(direction, across)
        if output.any() or without_rounding(flow - single, np.abs(flow) + np.abs(single)).any():
            return None
        on_wall = _equal(self.walls, np.vstack([zeros, -zeros])).any(axis=1)
        inward = (self.sides[members] & on_wall) @ self.walls
        guards = np.vstack([self.walls[sides & ~on_wall], -(inward[:, None] @ F)[:, 0]])
        rate = (F[0] - np.outer(direction, zeros @ F[0]))[: self.nstates]
        guards = without_rounding(guards @ projection, np.abs(guards) @ np.abs(projection))
        return Mode(rate @ projection, outputs[0], guards, SLIDING)

    def _find(
        self, near: BoolArray, modes: BoolArray, codimension: int
    ) -> Iterator[tuple[Motion, FloatArray | None]]:
        seen = set()
        for chosen in combinations(np.flatnonzero(near), codimension):
            zeros = self.walls[list(chosen)]
            basis = _row_space(zeros)
            within = np.abs(self.walls - self.walls @ basis.T @ basis).max(axis=1) < RANK_TOLERANCE
            if len(basis) < codimension or within.tobytes() in seen:
                continue
            seen.add(within.tobytes())
            around = np.flatnonzero(modes & (self.sides & within).any(axis=1))
            spiral = self._spiral(basis, within, around) if codimension == 2 else None
            # By Caratheodory's theorem, one mode more than there are walls is enough.
            for count in range(codimension + 1, 1, -1):
                for members in map(np.array, combinations(around, count)):
                    sides = self.sides[members].any(axis=0)
                    # The modes must lie on both sides of each chosen wall, and of no other.
                    straddled = (sides & ~within).reshape(2, -1).all(axis=0)
                    if straddled.any() or (self.sides[members].all(axis=0) & within).any():
                        continue
                    rows, controlled = self._constraints(zeros, members)
                    if len(controlled) >= count - 1:
                        fields = rows, controlled, self._projection(rows), sides | within
                        yield Motion(members, *fields, np.array(codimension)), spiral

    def _constraints(self, zeros: FloatArray, members: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the rows that stay zero, and those of them that the weights act on.

        Where the modes agree on the rate of a wall, that rate must stay zero too: the sliding is
        of second order.
        """
        controlled, shared = self._split(zeros, members)
        F, along = self.flows[members[0]], _null_projector(zeros)
        rates = without_rounding(shared @ F @ along, np.abs(shared) @ np.abs(F) @ np.abs(along))
        if not rates.any():
            return zeros, controlled
        zeros = np.vstack([zeros, _unit(rates)])
        return zeros, self._split(zeros, members)[0]

    def _split(self, zeros: FloatArray, members: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the combinations of rows whose rates differ between the modes, and the others."""
        F, along = self.flows[members], _null_projector(zeros)
        terms = np.abs(zeros) @ (np.abs(F[1:]) + np.abs(F[0])) @ np.abs(along)
        differences = np.hstack(list(without_rounding(zeros @ (F[1:] - F[0]) @ along, terms)))
        differences /= np.abs(differences).max(axis=0) + LEAST_DIVISOR
        U, values, _ = np.linalg.svd(differences)
        rank = np.count_nonzero(values > RANK_TOLERANCE)
        return U.T[:rank] @ zeros, U.T[rank:] @ zeros

    def _projection(self, zeros: FloatArray) -> FloatArray:
        n, projection = self.nstates, np.eye(zeros.shape[1])
        projection[:n] -= np.linalg.pinv(zeros[:, :n], RANK_TOLERANCE) @ zeros
        return projection

    def _spiral(self, basis: FloatArray, within: BoolArray, around: IntArray) -> FloatArray | None:
        """Return rows (2, S, d) for the speeds across the two rays that bound each sector.

        The sectors are those between the walls, in the plane that is normal to their intersection.
        """
        normals = self.walls[within] @ basis.T
        first = np.sort(np.arctan2(normals[:, 0], -normals[:, 1]))
        second = np.append(first[1:], first[0] + 2 * np.pi)
        middle = np.array([np.cos((first + second) / 2), np.sin((first + second) / 2)])
        outside = self.sides[around][:, within] @ (normals @ middle < 0)
        if outside.all(axis=0).any():
            return None
        velocity = basis @ self.flows[around[outside.argmin(axis=0)]]
        rays = np.array([first, second])[..., None]
        return np.cos(rays) * velocity[:, 1] - np.sin(rays) * velocity[:, 0]

    def _tabulate(self) -> None:
        """Stack the motions. A member that is repeated adds no freedom, so it serves as padding."""
        members, zeros, controlled, *others = zip(*self._motions, strict=True)
        most = max(2, *map(len, members))
        padded = np.array([[*row, *[row[0]] * (most - len(row))] for row in members])
        self.table = Motion(padded, _stack(zeros), _stack(controlled), *map(np.array, others))


def _stack(matrices: Sequence[FloatArray]) -> FloatArray:
    most = max(1, *map(len, matrices))
    return np.array([zero_padded(rows, most) for rows in matrices])


def _unit(rows: FloatArray) -> FloatArray:
    rows = rows[rows.any(axis=1)]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _equal(rows: FloatArray, others: FloatArray) -> BoolArray:
    return np.abs(rows[:, None] - others).max(axis=2) < RANK_TOLERANCE


def _row_space(rows: FloatArray) -> FloatArray:
    _, values, V = np.linalg.svd(rows, full_matrices=False)
    return V[values > RANK_TOLERANCE]


def _null_projector(rows: FloatArray) -> FloatArray:
    basis = _row_space(rows)
    projector = np.eye(rows.shape[1]) - basis.T @ basis
    return np.where(np.abs(projector) > ZERO_ENTRY, projector, 0)
