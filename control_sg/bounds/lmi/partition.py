"""Chooses a fan from a system's own switching sets.

Any conforming fan is sound. A good one has the switching surfaces among its walls, and narrow
cones where the system flows.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg import null_space, qr

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.balance import Sizes
from control_sg.bounds.lmi.cones import NOISE, clean_product, factor, rows_of
from control_sg.bounds.lmi.fan import Cell, Fan
from control_sg.bounds.lmi.lift import cut, has_interior, polyhedral_form
from control_sg.systems.form import NormalForm

#: A wall closer than this to the span of the others gives no new direction.
INDEPENDENT = 0.02


def suits_partition(form: NormalForm) -> bool:
    """Return whether a form is that of a reset or piecewise linear system with a state."""
    switches = bool(form.jumps) or any(flow.rows is not None for flow in form.flows)
    plain = all(
        flow.twin is None and np.array_equal(np.vstack([flow.x, flow.u]), np.eye(flow.size))
        for flow in form.flows
    )
    return switches and plain and form.nstates > 0


def choose_fan(form: NormalForm, sizes: Sizes, cones: int) -> Fan:
    """Return a fan with about `cones` cones to a half space, counting those in which it flows."""
    walls = [wall for wall in _walls(form, sizes) if np.abs(wall).max() > 0]
    rates = form.flows[0].next[:, : form.nstates] * sizes.states / sizes.states[:, None]
    normals = _independent(walls, int(np.clip(np.log2(cones) - 1, 2, 4)))
    # One wall leaves nothing to refine; the rate at which it is approached gives a second.
    normals = _independent(
        [*normals, *(normals @ rates), *np.eye(form.nstates)], max(len(normals), 2)
    )
    rank, free = len(normals), qr(normals, pivoting=True)[2][len(normals) :]
    frame = np.linalg.inv(np.vstack([normals, np.eye(form.nstates)[np.sort(free)]]))
    frame[np.abs(frame) < NOISE / 10] = 0
    fan = Fan.orthants(sizes.states[:, None] * frame, rank)
    lengths = np.linalg.pinv(normals).astype(float)
    for wall in clean_product(np.reshape(walls, (-1, form.nstates)), frame):
        if not wall[rank:].any() and len(fan.half) < 2 * cones:
            fan = _with_wall(fan, wall[:rank], lengths)
    return _refined(fan, polyhedral_form(form, sizes), cones, lengths)


def _walls(form: NormalForm, sizes: Sizes) -> Iterator[FloatArray]:
    """Yield the normals of the switching surfaces in balanced states, the surest first."""
    n = form.nstates
    walls = []
    for piece in form.moves:
        if piece.size < n or not np.array_equal(piece.x, np.eye(n, piece.size)):
            # The piece lies on a surface.
            walls += list(null_space((piece.x / sizes.states[:, None]).T).T)
            continue
        own = sizes.of(piece)
        factors = [factor(M, own, exact=False) for M in piece.forms]
        walls += list(np.vstack([rows_of(piece), *(f for f in factors if f is not None)]) * own)
    yield from (wall[:n] for wall in sorted(walls, key=lambda wall: wall[n:].any()))
    for jump in form.jumps:
        moved = (jump.next - jump.x) @ np.linalg.pinv(jump.x / sizes.states[:, None])
        yield from moved / sizes.states[:, None] * (np.abs(moved).max() > 0)


def _independent(walls: list[FloatArray], most: int) -> FloatArray:
    """Return unit normals of the first walls that are independent."""
    chosen = np.empty((0, len(walls[0]) if walls else 0))
    for wall in walls:
        if len(chosen) < min(most, len(wall)) and np.linalg.norm(wall) > 0:
            more = np.vstack([chosen, wall / np.linalg.norm(wall)])
            chosen = more if np.linalg.svd(more, compute_uv=False)[-1] > INDEPENDENT else chosen
    return chosen


def _with_wall(fan: Fan, wall: FloatArray, lengths: FloatArray) -> Fan:
    """Return the fan with every edge that crosses the wall cut there."""
    while True:
        heights = fan.rays @ wall / np.linalg.norm(wall)
        # A wall that all but meets a ray would leave a sliver; the S-procedure covers it instead.
        signs = np.sign(heights) * (np.abs(heights) > 1e-3 * np.linalg.norm(fan.rays, axis=1))
        edges = (edge for cell in fan.half for edge in combinations(cell, 2))
        crossing = next(((i, j) for i, j in edges if signs[i] * signs[j] < 0), None)
        if crossing is None:
            return fan
        i, j = crossing
        ray = abs(heights[j]) * fan.rays[i] + abs(heights[i]) * fan.rays[j]
        fan = fan.split(i, j, ray / np.linalg.norm(lengths @ ray))


def _refined(fan: Fan, form: NormalForm, cones: int, lengths: FloatArray) -> Fan:
    """Halve the widest edge of the cones in which the system flows, until there are enough."""

    @cache
    def flows_in(cell: Cell) -> bool:
        both = (cell, tuple(k ^ 1 for k in cell))
        return any(has_interior(cut(flow, fan, side)) for flow in form.flows for side in both)

    while fan.rank > 1 and 0 < len(busy := list(filter(flows_in, fan.half))) < cones:
        directions = fan.rays @ lengths.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        # Rounding the widths breaks ties alike in any units.
        width = np.round(directions @ directions.T, 9)
        i, j = min((edge for cell in busy for edge in combinations(cell, 2)), key=width.__getitem__)
        ray = sum(fan.rays[k] / np.linalg.norm(lengths @ fan.rays[k]) for k in (i, j))
        fan = fan.split(i, j, ray / np.linalg.norm(lengths @ ray))
    return fan
