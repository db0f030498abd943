"""The search for a multiplier on a grid: a small cone program, by the exchange method.

It holds only the frequencies that were violated so far, and only the Zames-Falb filters that its
dual solution asked for (column generation). Nothing here is trusted.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint
from control_sg.proof.checker import advance
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier
from control_sg.search.multipliers.frequency_grid import FrequencyGrid, least_eigenvalues
from control_sg.search.solvers import Program, prepare, triangle

MAX_ROUNDS, MAX_IDLE = 80, 8  # in all, and those that leave x as it was
NEW_FREQUENCIES, NEW_FILTERS = 12, 10  # how many one round may add
UNUSED = 1e-7  # a weight or a dual below this share of the largest is the solver's noise
SLIGHT = 1e-4  # with no filter to price, a sample with a dual below this share is dropped


class Problem(NamedTuple):
    """Minimise x, with ``fixed + x varied - sum(weight * term) >= 0`` and ``costs @ weight <= 1``.

    Attributes
    ----------
    fixed, varied, room : (K, d, d) arrays
        A sample is violated only if adding `room`, which depends on x, does not mend it.
    units : (K, d) array
        The sizes of the rows and columns.
    costs : array
        For each form.
    least, most : float
        A bound on x, and the value from which on it is of no use.
    """

    fixed: np.ndarray
    varied: np.ndarray
    room: Callable[[float], Any]
    units: FloatArray
    costs: FloatArray
    least: float
    most: float


class Solution(NamedTuple):
    """The least x, its multiplier, the samples that decide it, and the dual matrix of each."""

    x: float
    multiplier: Multiplier
    samples: IntArray
    duals: ComplexArray


def minimise(
    grid: FrequencyGrid,
    problem: Problem,
    pool: Multiplier,
    start: Solution | None,
    is_enough: Callable[[float, float], bool],
    feasible: Multiplier | None = None,
) -> Solution | None:
    """Solve with terms from a pool, from the samples and terms of an earlier solution.

    Filters are added until ``is_enough(x, the x before)``. Those of `feasible` are always there, as
    without them no x may do. The matrices may be the last rows and columns of the grid's.
    """
    size, discrete = problem.units.shape[1], grid.inequality.discrete
    W = grid.W[..., -size:, -size:]
    terms = pool.take(pool.sign == 0)
    if feasible is not None:
        terms = terms.plus(feasible.take(feasible.sign != 0))
    always = len(terms.form)
    samples = grid.order[np.linspace(0, len(grid.order) - 1, 3 if start else 24).astype(int)]
    if start is not None:
        terms = terms.plus(start.multiplier.take(start.multiplier.sign != 0).without(terms))
        samples = np.append(samples, start.samples)
    pool, before, solution = pool.take(pool.sign != 0), np.inf, None
    x, idle = np.nan, 0
    for _ in range(MAX_ROUNDS):
        samples = np.unique(samples)
        columns = (
            terms.at(grid.omega[samples], discrete)[..., None, None] * W[samples][:, terms.form]
        )
        if (solved := _solve(problem, samples, columns, problem.costs[terms.form])) is None:
            return solution
        last, (x, weights, duals, price) = x, solved
        for pair in grid.inequality.opposites:
            both = np.isin(terms.form, pair)
            weights[both] -= weights[both].min()
        costs = weights * problem.costs[terms.form]
        multiplier = terms._replace(weight=weights).take(
            (costs > UNUSED * costs.max(initial=0)) | ((terms.sign == 0) & (weights > 0))
        )
        shares = np.einsum("kii,ki->k", duals, problem.units[samples] ** 2).real
        used = shares > (UNUSED if len(pool.form) else SLIGHT) * shares.max()
        found = Solution(x, multiplier, samples[used], duals[used])
        F = grid.matrices(Candidate(np.zeros(3), multiplier))[:, -size:, -size:]
        slack = least_eigenvalues(
            F + problem.fixed + x * problem.varied + problem.room(x), problem.units
        )
        slack[samples] = 0
        most = 0 if x >= problem.most else NEW_FREQUENCIES + len(multiplier.form)
        worst = grid.order[peaks(-slack[grid.order], most)]
        advance()
        if not len(worst):
            solution = found
            if is_enough(x, before):
                break
            before = x
        # Filters that left x as it was only give the next answer more ways to miss a frequency.
        is_idle = bool(len(worst)) and abs(x - last) <= UNUSED * abs(x)
        added = _wanted(
            pool.take(np.s_[:0]) if is_idle else pool,
            grid.omega[found.samples],
            W[found.samples],
            found,
            price * problem.costs,
            discrete,
        )
        if not (len(worst) or len(added.form)) or (idle := idle + is_idle) > MAX_IDLE:
            break
        if len(terms.form) > 2 * len(multiplier.form) + 4 * NEW_FILTERS:
            terms = terms.take((np.arange(len(costs)) < always) | (costs > UNUSED * costs.max()))
        samples, terms = np.append(samples, worst), terms.plus(added)
    return solution


def _wanted(
    pool: Multiplier,
    omega: FloatArray,
    W: ComplexArray,
    solution: Solution,
    prices: FloatArray,
    discrete: bool,
) -> Multiplier:
    """Return the filters whose reduced costs are most negative."""
    if not len(pool.form):
        return pool
    values = np.einsum("kij,kfji->kf", solution.duals, W)[:, pool.form]
    gains = -(pool.at(omega, discrete) * values).real.sum(axis=0) - prices[pool.form]
    shares = gains / (np.abs(values).sum(axis=0) + LEAST_DIVISOR)
    return pool.take(peaks(shares - UNUSED, NEW_FILTERS))


def peaks(values: FloatArray, most: int) -> IntArray:
    """Return the places of the positive local maxima, the highest first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    places = np.flatnonzero((values > 0) & (values >= padded[:-2]) & (values > padded[2:]))
    return places[np.argsort(-values[places])[:most]]


def _solve(
    problem: Problem, samples: IntArray, columns: ComplexArray, costs: FloatArray
) -> tuple[float, FloatArray, ComplexArray, float] | None:
    """Return x, the weights, the dual matrices, and the price of the bound on the costs."""
    units, size, count = problem.units[samples], columns.shape[-1], len(costs)
    scale = 1 / (units[:, :, None] * units[:, None, :])
    matrices = np.concatenate(
        [problem.fixed[samples, None], -problem.varied[samples, None], columns], 1
    )
    basis = _cone_basis(size)
    rows = np.einsum("rij,ktji->krt", basis, matrices * scale[:, None]).real.reshape(-1, count + 2)
    norms = np.abs(rows[:, 1:]).max(axis=0)
    norms = np.where(norms > 0, norms, np.append(1, costs))
    signs = np.vstack([-np.eye(count + 1), np.append(0, costs) / norms])
    A = _sparse(np.vstack([signs, rows[:, 1:] / norms]))
    b = np.concatenate([[-problem.least * norms[0]], np.zeros(count), [1], rows[:, 0]])
    cones = len(samples)
    program = Program(
        np.eye(count + 1)[0],
        A,
        len(signs) + cones * (size == 1),
        [2 * size] * cones * (size > 2),
        cones * (size == 2),
    )
    if (solved := prepare(program, "CLARABEL")(b)) is None or not np.isfinite(solved[0]).all():
        return None
    primal, dual = solved[0] / norms, solved[1] / norms[0]
    duals = np.tensordot(dual[len(signs) :].reshape(cones, -1), basis, 1) * scale
    return float(primal[0]), np.maximum(primal[1:], 0), duals, float(dual[len(signs) - 1])


def _sparse(matrix: FloatArray) -> sparse.csc_matrix:
    """Do what the constructor does with a dense matrix, several times faster."""
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    parts = matrix[rows, columns], rows.astype(np.int32), starts.astype(np.int32)
    return sparse.csc_matrix(parts, shape=matrix.shape)


@cache
def _cone_basis(size: int) -> ComplexArray:
    """Return Hermitian matrices whose inner products with F are in the solver's cone if F >= 0."""
    if size <= 2:
        pauli = np.array([np.eye(2), [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
        return pauli[: size**2, :size, :size]
    # The entries of [[Re F, -Im F], [Im F, Re F]], in the order of `Program`.
    i, j = triangle(2 * size)
    vectors = np.hstack([np.eye(size), 1j * np.eye(size)]).T
    outer = vectors[j, :, None] * vectors[i, None, :].conj()
    return (outer + adjoint(outer)) * np.where(i == j, 0.5, np.sqrt(0.5))[:, None, None]
