"""Chooses a fan from a system's own switching sets.

Any fan whose cones meet face to face is sound. A good one has the switching surfaces among its
walls (the facets of its cones), and is refined by longest-edge bisection where the system flows.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.linalg import qr

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    dot,
    exact,
    factor,
    identity,
    is_feasible,
    rounded,
)
from control_sg.proof.lmi.storage import Cell, Fan, has_free_state, polyhedral_form, rows_of
from control_sg.proof.models.normal_form import NormalForm
from control_sg.search.lmi.scaling import Sizes

INDEPENDENT = 0.02  # a wall closer than this to the span of the others gives no new direction
#: A wall that passes a ray closer than this would leave a sliver, and is left to the S-procedure.
NEAREST_WALL = 1e-3
ZERO_TERM = 1e-14  # an eigenvalue or a coefficient below this share of the largest counts as 0


def choose_fan(form: NormalForm, sizes: Sizes, cones: int) -> Fan:
    """Return a fan with about `cones` cones to a half space, counting those in which it flows."""
    n, units = form.nstates, exact(sizes.states)
    walls = [_unit(wall * units) for wall in _walls(form, sizes) if wall.any()]
    rates = form.flows[0].next[:, :n] * sizes.states / sizes.states[:, None]
    normals = _independent(walls, n, int(np.clip(np.log2(cones) - 1, 2, 4)))
    # One wall leaves nothing to refine; the rate at which it is approached gives a second.
    more = [_unit(row) for row in exact([*(rounded(normals) @ rates), *np.eye(n)]) if row.any()]
    normals = _independent([*normals, *more], n, max(len(normals), 2))
    rank, free = len(normals), qr(rounded(normals), pivoting=True)[2][len(normals) :]
    frame = rational.inverse(np.vstack([normals, identity(n)[np.sort(free)]]))
    fan = Fan.orthants(units[:, None] * frame, rank)
    metric = np.linalg.pinv(rounded(normals)).astype(float)
    for wall in (wall @ frame for wall in walls):
        if not wall[rank:].any() and len(fan.half) < 2 * cones:
            fan = _with_wall(fan, wall[:rank], metric)
    return _refined(fan, polyhedral_form(form.exact), cones, metric)


def _walls(form: NormalForm, sizes: Sizes) -> Iterator[RationalArray]:
    """Yield the normals of the switching surfaces, first those in the state alone."""
    n = form.nstates
    walls = []
    for piece, floats in zip(form.exact.moves, form.moves, strict=True):
        if not has_free_state(piece):
            walls += list(rational.kernel(piece.x.T)[0].T)
            continue
        walls += list(rows_of(piece))
        for M in piece.forms:
            factors = factor(M)
            walls += list(_approximate_factors(M, sizes.of(floats)) if factors is None else factors)
    yield from (wall[:n] for wall in sorted(walls, key=lambda wall: wall[n:].any()))
    for jump in form.exact.jumps:
        # What a jump moves, as a function of the state before it.
        moved, x = jump.next - jump.x, jump.x / exact(sizes.states)[:, None]
        if not has_free_state(jump):
            moved = exact(rounded(moved) @ np.linalg.pinv(rounded(x)) / sizes.states)
        yield from moved[:, :n]


def _approximate_factors(M: RationalArray, sizes: FloatArray) -> RationalArray:
    """Return two rows whose product is near a form, or none if the form has one sign."""
    used = M.any(axis=0)
    values, vectors = np.linalg.eigh((rounded(M) * np.outer(sizes, sizes))[np.ix_(used, used)])
    if not used.any() or min(values[-1], -values[0]) <= ZERO_TERM * np.abs(values).max():
        return M[:0]
    terms = np.array([np.sqrt(values[-1]) * vectors[:, -1], np.sqrt(-values[0]) * vectors[:, 0]])
    factors = np.zeros((2, len(M)))
    factors[:, used] = np.array([[1, 1], [1, -1]]) @ terms
    factors[np.abs(factors) <= ZERO_TERM * np.abs(factors).max(axis=1, keepdims=True)] = 0
    return exact(factors / sizes)


def _unit(vector: RationalArray, metric: FloatArray | None = None) -> RationalArray:
    """Return a positive multiple of a vector whose length is 1 to about seven digits."""
    vector = vector / np.abs(vector).max()
    length = np.linalg.norm(rounded(vector) if metric is None else metric @ rounded(vector))
    return vector * exact(np.float32(1 / length))


def _independent(walls: list[RationalArray], size: int, most: int) -> RationalArray:
    """Return the first walls that are linearly independent, up to `most` of them."""
    chosen = identity(0, size)
    for wall in walls:
        if len(chosen) < min(most, size):
            more = np.vstack([chosen, wall])
            least = np.linalg.svd(rounded(more), compute_uv=False)[-1]
            chosen = more if least > INDEPENDENT else chosen
    return chosen


def _with_wall(fan: Fan, wall: RationalArray, metric: FloatArray) -> Fan:
    """Return the fan with every edge that crosses the wall cut there."""
    wall = _unit(wall)
    while True:
        offsets = fan.rays @ wall
        near = NEAREST_WALL * np.linalg.norm(rounded(fan.rays), axis=1)
        signs = np.sign(rounded(offsets)) * (np.abs(rounded(offsets)) > near)
        edges = (edge for cell in fan.half for edge in combinations(cell, 2))
        crossing = next(((i, j) for i, j in edges if signs[i] * signs[j] < 0), None)
        if crossing is None:
            return fan
        i, j = crossing
        ray = abs(offsets[j]) * fan.rays[i] + abs(offsets[i]) * fan.rays[j]
        fan = fan.split(i, j, _unit(ray, metric))


def _refined(fan: Fan, form: NormalForm, cones: int, metric: FloatArray) -> Fan:
    """Halve the widest edge of the cones in which the system flows, until there are enough."""
    visits = ConeVisits(form)
    while fan.rank > 1:
        active = [cell for cell in fan.half if visits.flows_in(fan, cell)]
        if not 0 < len(active) < cones:
            break
        directions = rounded(fan.rays) @ metric.T
        norms = np.linalg.norm(directions, axis=1)
        # Rounding the widths breaks ties alike in any units.
        width = np.round(directions @ directions.T / np.outer(norms, norms), 5)
        i, j = min(
            (edge for cell in active for edge in combinations(cell, 2)), key=width.__getitem__
        )
        middle = directions[i] / norms[i] + directions[j] / norms[j]
        # Single precision keeps the rationals short. The ray lies on the edge for any shares.
        shares = np.float32(1 / norms[[i, j]] / np.linalg.norm(middle))
        fan = fan.split(i, j, exact(shares) @ fan.rays[[i, j]])
    return fan


class ConeVisits:
    """Tells in which cones a polyhedral form flows, and remembers that as a fan is refined."""

    def __init__(self, form: NormalForm) -> None:
        self.form = form
        self._modes = [flow for flow in form.flows if flow.size == len(flow.x) + len(flow.u)]
        self._known: dict[Cell, bool] = {}

    def flows_in(self, fan: Fan, cell: Cell) -> bool:
        """Return whether some mode acts inside the cone or its opposite."""
        if cell not in self._known:
            opposite = tuple(sorted(k ^ 1 for k in cell))
            self._known[cell] = self._has_mode(fan, cell) or self._has_mode(fan, opposite)
        return self._known[cell]

    def _has_mode(self, fan: Fan, cell: Cell) -> bool:
        T = rational.block_diagonal(fan.basis(cell), identity(len(self.form.flows[0].u)))
        weights = identity(fan.rank, len(T))
        return any(is_feasible(np.vstack([weights, dot(rows_of(flow), T)])) for flow in self._modes)
