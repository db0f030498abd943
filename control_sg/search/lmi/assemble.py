"""Assembles the LMIs as one sparse linear map ``theta -> F(theta)``, scaled for the solver.

The scaling is diagonal (equilibration), of the unknowns and of the rows and columns of each matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from control_sg.proof.arithmetic.constraints import stack
from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray
from control_sg.proof.lmi.conditions import Conditions, Term
from control_sg.proof.lmi.dissipation import excess
from control_sg.proof.lmi.faces import SUPPLY, UNKNOWN, Zero
from control_sg.search.lmi.formulation import Formulation
from control_sg.search.solvers import triangle

STRUCTURAL_ZERO = 1e-14  # an entry this small beside its terms is taken for a structural zero
LEAST_DIAGONAL = 1e-2  # a diagonal entry below this share of the largest is scaled up to it


@dataclass(frozen=True, eq=False)
class AssembledLmis:
    """Matrices ``F_k(theta)``, linear in theta, that must all be negative semidefinite.

    ``theta`` holds (a, b, c), then the entries of P, then the multipliers. That a multiplier is
    not negative is one more matrix, of size 1.

    Attributes
    ----------
    entries, errors : sparse arrays
        ``entries @ theta`` lists the matrices' entries; ``errors @ abs(theta)`` bounds rounding.
    sizes : list of arrays
        For each matrix, the weights with which the check sums the errors in a row.
    blocks : list of square integer arrays
        Where each matrix is in that list. The flows come first.
    units : array
        ``units * theta`` is in the user's units.
    gain : float
        The typical size of the output.
    """

    conditions: Conditions
    hard: bool
    entries: sparse.csr_array
    errors: sparse.csr_array
    blocks: list[IntArray]
    sizes: list[FloatArray]
    units: FloatArray
    gain: float

    def row(self, block: int, index: int) -> Zero:
        """Return the `Zero` that stands for a row of a matrix."""
        unknown = len(self.units) - len(self.blocks) + block
        return (UNKNOWN, unknown) if unknown >= self.conditions.first_multiplier else (block, index)


class Table(NamedTuple):
    """The entries of one piece's matrix: columns for the `shared` unknowns, then for its own."""

    values: FloatArray
    errors: FloatArray
    shared: IntArray


def assemble_lmis(formulation: Formulation, *, hard: bool) -> AssembledLmis:
    """Return a system's LMIs, scaled so that every unknown has coefficients of about 1."""
    conditions, typical = formulation.conditions, formulation.sizes
    terms, flows = conditions.terms(hard=hard), len(conditions.form.flows)
    index, states, gain = conditions.storage_entries, typical.states, typical.gain
    units = np.append([gain**-2, 1 / gain, 1], 1 / (states[index[0]] * states[index[1]]))
    tables = [_tabulate(term, index, units, conditions.form.discrete) for term in terms]
    weights = _weights(tables[:flows], len(units))
    all_units, blocks, sizes, triples, start = units / weights, [], [], [], 0
    for k, (term, table) in enumerate(zip(terms, tables, strict=True)):
        values, errors, shared = table
        i, j = triangle(term.piece.size)
        scales = np.ones(term.piece.size) if k < flows else _row_scales(table, weights, i == j)
        values, errors = (each * (scales[i] * scales[j])[:, None] for each in (values, errors))
        sizes.append(1 / scales)
        common, own = np.split(np.abs(values).max(axis=0), [len(shared)])
        norm = 1 if k < flows else (common / weights[shared]).max() or 1
        own[own == 0] = norm
        divisors = np.append(weights[shared] * norm, own)
        columns = np.append(shared, len(units) + np.r_[term.multipliers])
        p, q = np.nonzero(errors)
        triples.append((start + p, columns[q], *(t[p, q] / divisors[q] for t in (values, errors))))
        all_units = np.append(all_units, norm / own)
        block = np.empty((term.piece.size,) * 2, np.intp)
        block[i, j] = block[j, i] = start + np.arange(len(i))
        blocks.append(block)
        start += len(i)
    signs = np.arange(terms[-1].multipliers.stop)
    # A multiplier that depends on others is known only to the rounding of their sum.
    ones = np.ones(len(signs))
    triples.append((start + signs, len(units) + signs, -ones, terms[0].rounding * ones))
    blocks += list((start + signs).reshape(-1, 1, 1))
    sizes += [np.ones(1)] * len(signs)
    i, j, *data = (np.concatenate(column) for column in zip(*triples, strict=True))
    shape = (start + len(signs), len(units) + len(signs))
    entries, errors = (sparse.csr_array((column, (i, j)), shape=shape) for column in data)
    entries.eliminate_zeros()
    return AssembledLmis(conditions, hard, entries, errors, blocks, sizes, all_units, gain)


def _weights(flows: list[Table], count: int) -> FloatArray:
    """Return the size of each shared unknown's coefficients in the flows.

    This sets the size of P, and with it the unit of time; the other pieces follow.
    """
    weights = np.zeros(count)
    for values, _, shared in flows:
        weights[shared] = np.maximum(weights[shared], np.abs(values[:, : len(shared)]).max(axis=0))
    weights[:SUPPLY] = 1
    weights[weights == 0] = weights[SUPPLY:].max(initial=0) or 1
    return weights


def _row_scales(table: Table, weights: FloatArray, diagonal: BoolArray) -> FloatArray:
    """Return factors for the rows of a jump or a cell, where fast states have small entries."""
    sizes = (table.errors[diagonal, : len(table.shared)] / weights[table.shared]).max(axis=1)
    return np.maximum(LEAST_DIAGONAL * sizes.max() / np.where(sizes > 0, sizes, np.inf), 1) ** 0.5


def _tabulate(
    term: Term, index: tuple[IntArray, IntArray], units: FloatArray, discrete: bool
) -> Table:
    """Return a piece's matrix for each of a, b, c, its entries of P, and its multipliers."""
    used = np.flatnonzero(np.isin(index[0], term.support) & np.isin(index[1], term.support))
    shared, own = np.append(np.arange(SUPPLY), SUPPLY + used), SUPPLY + np.arange(len(used))
    i, j = (np.searchsorted(term.support, entries[used]) for entries in index)
    P = np.zeros((len(shared), len(term.support), len(term.support)))
    P[own, i, j] = P[own, j, i] = units[SUPPLY + used]
    Pi = stack(*(np.eye(SUPPLY, len(shared)) * units[shared]))
    F = np.concatenate([excess(term.piece, Pi, P, discrete=discrete), term.cone])
    size = excess(term.magnitude, Pi, P, discrete=discrete, minus=1)
    size = np.concatenate([size, term.cone_magnitude])
    i, j = triangle(term.piece.size)
    values, size = ((M * np.outer(term.sizes, term.sizes))[:, i, j].T for M in (F, size))
    values[np.abs(values) <= STRUCTURAL_ZERO * size] = 0
    return Table(values, term.rounding * size, shared)
