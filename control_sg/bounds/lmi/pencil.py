"""The LMIs as one sparse linear map from balanced unknowns to the entries of their matrices."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space, qr

from control_sg.arrays import FloatArray, IntArray
from control_sg.bounds.lmi.certificate import Conditions, Term, rounding_share
from control_sg.bounds.lmi.inequalities import excess
from control_sg.geometry.constraints import stack
from control_sg.systems.form import Flow, Jump

#: An entry this small beside its terms is a structural zero.
ZERO = 1e-14
#: A coefficient of a jump that is this small beside the others of its entry is rounding.
SPECK = 1e-12
#: A state whose storage is below this share of another's is scaled up to it.
STIFF = 1e-2


@cache
def triangle(size: int) -> tuple[IntArray, IntArray]:
    """Return the rows and columns of the upper triangle, column by column."""
    columns, rows = np.tril_indices(size)
    return rows, columns


@dataclass(frozen=True, eq=False)
class Pencil:
    """Matrices ``F_k(theta)``, linear in theta, that must all be negative semidefinite.

    ``theta`` holds (a, b, c), then the entries of P, then the multipliers. That a multiplier is
    not negative is one more matrix, of size 1.

    Attributes
    ----------
    entries, errors : sparse arrays
        ``entries @ theta`` lists the matrices' entries; ``errors @ abs(theta)`` bounds rounding.
    blocks : list of square integer arrays
        Where each matrix is in that list. The flows come first.
    units : array
        ``units * theta`` is in the user's units.
    """

    conditions: Conditions
    hard: bool
    entries: sparse.csr_array
    errors: sparse.csr_array
    blocks: list[IntArray]
    units: FloatArray
    storage_index: tuple[IntArray, IntArray]

    def unpack(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return Pi, P and the multipliers for each row of theta, in the user's units."""
        values, n = theta * self.units, self.conditions.form.nstates
        i, j = self.storage_index
        P = np.zeros((len(theta), n, n))
        P[:, i, j] = P[:, j, i] = values[:, 3 : 3 + len(i)]
        return stack(*values[:, :3].T), P, values[:, 3 + len(i) :]


class Table(NamedTuple):
    """The entries of one piece's matrix, with a column for each unknown that it involves."""

    values: FloatArray
    errors: FloatArray
    shared: IntArray


def compile_pencil(conditions: Conditions, *, hard: bool) -> Pencil:
    """Return a system's LMIs, scaled so that every unknown has coefficients of about 1."""
    terms, flows = conditions.terms(hard=hard), len(conditions.form.flows)
    index, states, gain = conditions.storage_entries, conditions.sizes.states, conditions.sizes.gain
    units = np.append([gain**-2, 1 / gain, 1], 1 / (states[index[0]] * states[index[1]]))
    tables = [_tabulate(term, index, units, conditions.form.discrete) for term in terms]
    weights = _weights(tables[:flows], len(units))
    all_units, blocks, triples, start = [units / weights], [], [], 0
    for k, (term, table) in enumerate(zip(terms, tables, strict=True)):
        values, errors, shared = table if k < flows else _levelled(table, weights, term.piece.size)
        common, own = np.split(np.abs(values).max(axis=0), [len(shared)])
        height = 1 if k < flows else (common / weights[shared]).max() or 1
        own[own == 0] = height
        divisors = np.append(weights[shared] * height, own)
        columns = np.append(shared, len(units) + np.r_[term.multipliers])
        i, j = np.nonzero(errors)
        triples.append((start + i, columns[j], *(t[i, j] / divisors[j] for t in (values, errors))))
        all_units.append(height / own)
        block = np.empty((term.piece.size,) * 2, np.intp)
        i, j = triangle(len(block))
        block[i, j] = block[j, i] = start + np.arange(len(i))
        blocks.append(block)
        start += len(i)
    signs = np.arange(terms[-1].multipliers.stop)
    triples.append((start + signs, len(units) + signs, -np.ones(len(signs)), np.zeros(len(signs))))
    blocks += list((start + signs).reshape(-1, 1, 1))
    i, j, *data = (np.concatenate(column) for column in zip(*triples, strict=True))
    shape = (start + len(signs), len(units) + len(signs))
    entries, errors = (sparse.csr_array((column, (i, j)), shape=shape) for column in data)
    entries.eliminate_zeros()
    return Pencil(conditions, hard, entries, errors, blocks, np.concatenate(all_units), index)


def _weights(flows: list[Table], count: int) -> FloatArray:
    """Return the size of each shared unknown's coefficients in the flows.

    This sets the size of P, and with it the unit of time; the other pieces follow.
    """
    weights = np.zeros(count)
    for values, _, shared in flows:
        weights[shared] = np.maximum(weights[shared], np.abs(values[:, : len(shared)]).max(axis=0))
    weights[:3] = 1
    weights[weights == 0] = weights[3:].max(initial=0) or 1
    return weights


def _levelled(table: Table, weights: FloatArray, size: int) -> Table:
    """Return a jump or a cell with the axes of fast states stretched, as their storage is small."""
    values, errors, shared = table
    i, j = triangle(size)
    heights = (errors[i == j, : len(shared)] / weights[shared]).max(axis=1)
    if not heights.any():
        return table
    stretch = np.maximum(STIFF * heights.max() / np.where(heights > 0, heights, np.inf), 1) ** 0.5
    factors = (stretch[i] * stretch[j])[:, None]
    return Table(values * factors, errors * factors, shared)


def _tabulate(
    term: Term, index: tuple[IntArray, IntArray], units: FloatArray, discrete: bool
) -> Table:
    """Return a piece's matrix for each of a, b, c, its entries of P, and its multipliers."""
    used = np.flatnonzero(np.isin(index[0], term.support) & np.isin(index[1], term.support))
    shared, own = np.append(np.arange(3), 3 + used), 3 + np.arange(len(used))
    i, j = (np.searchsorted(term.support, entries[used]) for entries in index)
    P = np.zeros((len(shared), len(term.support), len(term.support)))
    P[own, i, j] = P[own, j, i] = units[3 + used]
    Pi = stack(*(np.eye(3, len(shared)) * units[shared]))
    F = np.concatenate([excess(term.piece, Pi, P, discrete=discrete), term.cone])
    size = excess(term.magnitude, Pi, P, discrete=discrete, minus=1)
    size = np.concatenate([size, term.cone_magnitude])
    axes = term.sizes[:, None] * _aligned_axes(term, discrete)
    i, j = triangle(term.piece.size)
    values = (axes.T @ F @ axes)[:, i, j].T
    size = (np.abs(axes.T) @ size @ np.abs(axes))[:, i, j].T
    values[np.abs(values) <= ZERO * size] = 0
    if isinstance(term.piece, Jump):
        # A speck of rounding in a trigger would force an entry of P to be zero.
        storage = values[:, : len(shared)]
        storage[np.abs(storage) <= SPECK * np.abs(storage).max(axis=1, keepdims=True)] = 0
    return Table(values, rounding_share(term.piece) * term.piece.size * size, shared)


def _aligned_axes(term: Term, discrete: bool) -> FloatArray:
    """Return axes for a piece, among them the directions in which no storage can change.

    These are what a jump leaves alone, and a flow's equilibria with no input (an integrator) or no
    output (a differentiator). They give zeros on the diagonal, where a face is recognised.
    """
    piece, axes = term.piece, np.eye(term.piece.size)
    if not isinstance(piece, Flow | Jump) or not len(piece.x):
        return axes
    steps = isinstance(piece, Jump) or discrete
    motion = (piece.next - piece.x if steps else piece.next) * term.sizes
    if isinstance(piece, Flow):
        kernels = [
            _kernel(np.vstack([motion, signal * term.sizes])) for signal in (piece.u, piece.y)
        ]
        still = np.hstack(kernels)
        # The axes of the input and of inner signals stay, since they are often zeros as well.
        places = np.flatnonzero(piece.x.any(axis=0) & ~piece.u.any(axis=0))
    else:
        still, places = _kernel(motion), np.arange(piece.size)
        if len(piece.forms) == 1 and still.size:
            scaled = term.sizes[:, None] * still
            M = scaled.T @ piece.forms[0] @ scaled
            still = still @ np.linalg.eigh(M)[1] if np.any(np.diag(np.diag(M)) != M) else still
    if still.size and len(places):
        _, R, order = qr(still[places], mode="economic", pivoting=True)
        still = still[:, order[: np.sum(np.abs(R.diagonal()) > 1e-3)]]
    if still.size and len(places):
        order = qr(still[places].T, mode="economic", pivoting=True)[2]
        axes[:, places[order[: still.shape[1]]]] = np.where(np.abs(still) < ZERO, 0, still)
    return axes


def _kernel(matrix: FloatArray) -> FloatArray:
    """Return an orthonormal basis of the null space, with each zero column as its own axis."""
    used, matrix = matrix.any(axis=0), matrix[matrix.any(axis=1)]
    axes = np.eye(matrix.shape[1])
    if not used.any():
        return axes
    rows = matrix[:, used] / np.abs(matrix).max(axis=1, keepdims=True)
    return np.hstack([axes[:, ~used], axes[:, used] @ null_space(rows, rcond=ZERO)])
