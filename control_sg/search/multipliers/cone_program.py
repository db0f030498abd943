"""The search for a multiplier on a grid: a small cone program, by the exchange method.

It holds only the frequencies that were violated so far, and only the Zames-Falb filters that its
dual solution asked for (column generation). Nothing here is trusted.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from control_sg.linear.response import near_resonances, refined_grid
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, top_eigenvalue
from control_sg.proof.checker import advance
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier, filter_response
from control_sg.search.multipliers.inequalities import SearchedInequality
from control_sg.search.multipliers.members import at_corner, corners
from control_sg.search.solvers import Program, prepare, triangle

# --- The forms of an inequality on a grid of frequencies, on which multipliers are searched

PER_DECADE, REACH = 24, 1e3  # the first grid, and how far it runs beyond the poles and zeros
#: A step is cut in four while a signal moves by this share of its size, or of `SMALL` of its peak.
MAX_STEP, SMALL = 0.03, 0.03
REFINEMENTS = 6
NYQUIST = 1e30  # stands for z = -1
MAX_ENTRIES = 2_000_000  # of all the forms on the first grid
CHUNK = 2000  # the forms of so many samples are found at once
NOMINAL, LEARNT = 0, -1


class FrequencyGrid:
    """Samples that can be added to; they keep their places.

    Attributes
    ----------
    omega, member : (K,) arrays
        The member is `NOMINAL`, `LEARNT`, or the number of a corner of the ranges.
    W : (K, forms, d, d) array
    sizes : (K, forms, d) array
        The sizes of the terms of each diagonal.
    order : int array
        Sorts the samples by member, and then by frequency.
    """

    W: ComplexArray
    sizes: FloatArray

    def __init__(self, inequality: SearchedInequality) -> None:
        self.inequality = inequality
        self._corners = corners(inequality)
        self.omega = self.member = np.empty(0)
        self.has_pole = False
        #: The first frequencies, and the signals there with the errors as free signals.
        self.first_samples = self._resolved()
        self._add_members(*self.first_samples)
        # A filter can vanish at the ends, so these must be met exactly.
        self.add(np.append([0, NYQUIST][: 1 + inequality.discrete], inequality.gaps))

    def add(self, omega: FloatArray) -> None:
        """Add samples of the nominal member, and of those at the corners of the ranges."""
        if len(omega):
            self._add_members(omega, self.inequality.part.at(self.inequality.rows, omega))

    def _add_members(self, omega: FloatArray, opened: ComplexArray) -> None:
        signals = [opened[..., : self.inequality.family.shape[1]]]
        signals += [at_corner(self.inequality, opened, corner) for corner in self._corners]
        members = NOMINAL + np.repeat(np.arange(len(signals)), len(omega))
        self.append(np.tile(omega, len(signals)), members, np.concatenate(signals))

    def matrices(self, candidate: Candidate) -> ComplexArray:
        """Return the Hermitian matrices that a candidate must make positive definite."""
        terms = candidate.multiplier
        weights = candidate.weights(len(self._hermitian))
        F = (weights @ self._hermitian.reshape(len(weights), -1)).reshape(self._hermitian.shape[1:])
        for form, values in self._filter_sums(terms.take(terms.sign != 0)):
            part = values[:, None, None] * self.W[:, form]
            F += (part + adjoint(part)) / 2
        return F

    def weights(self, candidate: Candidate) -> ComplexArray:
        """Return what multiplies each form in those, in a row for each sample."""
        terms = candidate.multiplier
        weights = np.tile(candidate.weights(self.W.shape[1]) + 0j, (len(self.omega), 1))
        for form, values in self._filter_sums(terms.take(terms.sign != 0)):
            weights[:, form] += values
        return weights

    def _filter_sums(self, terms: Multiplier) -> Iterator[tuple[int, ComplexArray]]:
        """Yield each form that has filters, and the sum of its ``weight sign H`` at each sample."""
        omega, places = self._distinct
        keys = list(zip(terms.power.tolist(), terms.tau.tolist(), strict=True))
        if len(self._responses) * len(omega) > MAX_ENTRIES:
            self._responses.clear()
        if new := [key for key in dict.fromkeys(keys) if key not in self._responses]:
            powers, taus = np.transpose(new)[..., None]
            values = filter_response(powers, taus, omega, self.inequality.discrete)
            self._responses.update(zip(new, values, strict=True))
        responses = np.array([self._responses[key] for key in keys])
        for form in set(terms.form.tolist()):
            yield form, ((terms.weight * terms.sign * (terms.form == form)) @ responses)[places]

    def _resolved(self) -> tuple[FloatArray, ComplexArray]:
        """Return frequencies between which the signals move little, and the signals there."""
        inequality, roots = self.inequality, self.inequality.part.roots

        measured = inequality.measured.frequencies if inequality.measured else np.empty(0)
        sizes = np.abs(roots)
        sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
        low, high = sizes.min() / REACH, sizes.max() * REACH
        near = near_resonances(roots, [-1, -0.3, 0.3, 1])
        grid = np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)))
        ends = np.array([low / REACH, low / 30, high * 30, high * REACH])
        omega = np.unique(np.concatenate([grid, near, measured[measured > 0], ends]))
        entries = max(int((~inequality.is_joint).sum()) * inequality.family.shape[1] ** 2, 1)
        # A delay turns without end, and is followed only for as long as that takes few samples.
        most = min(
            MAX_ENTRIES // (entries * (1 + len(self._corners))),
            2 * len(omega) + 600 + 38 * len(near),
        )

        def too_wide(omega: FloatArray, opened: ComplexArray) -> IntArray:
            signals = opened[..., : inequality.family.shape[1] or None]
            moduli = np.nan_to_num(np.abs(signals), posinf=0)
            units = moduli[1:] + SMALL * np.quantile(moduli, 0.9, axis=0) + LEAST_DIVISOR
            steps = (np.abs(np.diff(signals, axis=0)) / units).max(axis=(1, 2), initial=0)
            # Beyond the poles and zeros, a signal that only changes its size needs no more samples.
            turns = np.abs(np.angle(signals[1:] * signals[:-1].conj() + 0j))
            is_wide = (steps > MAX_STEP) & ~(turns.max(axis=(1, 2), initial=0) < MAX_STEP / 10)
            return np.flatnonzero(is_wide)[: max(most - len(omega), 0) // 4]

        at = partial(inequality.part.at, inequality.rows)
        return refined_grid(omega, at, too_wide, REFINEMENTS, parts=4)

    def append(self, omega: FloatArray, member: int | IntArray, signals: ComplexArray) -> None:
        """Add samples with these signals."""
        chunks = np.array_split(signals, len(signals) // CHUNK + 1)
        W, sizes = map(np.concatenate, zip(*map(self.inequality.forms_of, chunks), strict=True))
        finite = np.isfinite(W).all(axis=(1, 2, 3))
        low, high = self.inequality.gaps.T[..., None]
        in_gap = (((low < omega) | (low == 0)) & (omega < high)).any(axis=0)
        self.has_pole = self.has_pole or not (finite | in_gap).all()
        finite &= ~in_gap
        new = {"omega": omega, "member": np.full(len(omega), member), "W": W, "sizes": sizes}
        for name, values in new.items():
            setattr(self, name, np.concatenate([getattr(self, name, values[:0]), values[finite]]))
        self.order = np.lexsort((self.omega, self.member))
        self._distinct = np.unique(self.omega, return_inverse=True)
        #: Those of the filters that were in use, at the distinct frequencies.
        self._responses: dict[tuple[int, float], ComplexArray] = {}
        self._hermitian = np.ascontiguousarray((self.W + adjoint(self.W)).swapaxes(0, 1) / 2)


def least_eigenvalues(F: ComplexArray, units: FloatArray) -> FloatArray:
    """Return those of Hermitian matrices, with each row and column divided by its unit."""
    return -top_eigenvalue(-F / (units[:, :, None] * units[:, None, :]))


# --- The search for a multiplier on a grid: a small cone program, by the exchange method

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
    penalty : float
        The cost of the terms between channels counts this much beside x. Many of their sums cancel,
        and the solver would else give those such large weights that it loses its accuracy.
    """

    fixed: np.ndarray
    varied: np.ndarray
    room: Callable[[float], Any]
    units: FloatArray
    costs: FloatArray
    least: float
    most: float
    penalty: float = 0.0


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
    always, balances = len(terms.form), grid.inequality.balances
    balances = balances[:, balances[pool.form].any(axis=0)]
    penalties = problem.penalty * problem.costs * grid.inequality.is_joint
    samples = grid.order[np.linspace(0, len(grid.order) - 1, 3 if start else 24).astype(int)]
    if start is not None:
        terms = terms.plus(start.multiplier.take(start.multiplier.sign != 0).without(terms))
        samples = np.append(samples, start.samples)
    filters, before, solution = _Filters(pool.take(pool.sign != 0), discrete), np.inf, None
    x, idle = np.nan, 0
    for _ in range(MAX_ROUNDS):
        samples = np.unique(samples)
        columns = (
            terms.at(grid.omega[samples], discrete)[..., None, None] * W[samples][:, terms.form]
        )
        of_terms = problem.costs[terms.form], penalties[terms.form], balances[terms.form]
        if (solved := _solve(problem, samples, columns, *of_terms)) is None:
            return solution
        last, (x, weights, duals, price, reserve_prices) = x, solved
        for pair in grid.inequality.opposites:
            both = np.isin(terms.form, pair)
            weights[both] -= weights[both].min(initial=np.inf)
        costs = weights * problem.costs[terms.form]
        multiplier = terms._replace(weight=weights).take(
            (costs > UNUSED * costs.max(initial=0)) | ((terms.sign == 0) & (weights > 0))
        )
        multiplier = grid.inequality.in_balance(multiplier)
        shares = np.einsum("kii,ki->k", duals, problem.units[samples] ** 2).real
        used = shares > (UNUSED if pool.sign.any() else SLIGHT) * shares.max()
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
        prices = price * problem.costs + penalties - balances @ reserve_prices
        added = (
            pool.take(np.s_[:0])
            if is_idle or not pool.sign.any()
            else filters.wanted(grid.omega[found.samples], W[found.samples], found.duals, prices)
        )
        if not (len(worst) or len(added.form)) or (idle := idle + is_idle) > MAX_IDLE:
            break
        if len(terms.form) > 2 * len(multiplier.form) + 4 * NEW_FILTERS:
            terms = terms.take((np.arange(len(costs)) < always) | (costs > UNUSED * costs.max()))
        samples, terms = np.append(samples, worst), terms.plus(added)
    return solution


class _Filters:
    """The terms of a pool that have a filter. Each filter serves several forms, signs and sides."""

    def __init__(self, terms: Multiplier, discrete: bool) -> None:
        self.terms = terms
        keys, self._places = np.unique(np.abs(terms.power) + 1j * terms.tau, return_inverse=True)
        self._at = cache(lambda omega: filter_response(keys.real, keys.imag, omega, discrete))

    def wanted(
        self, omega: FloatArray, W: ComplexArray, duals: ComplexArray, prices: FloatArray
    ) -> Multiplier:
        """Return those whose reduced costs are most negative."""
        form, _, sign, power, _ = self.terms
        values = np.einsum("kij,kfji->fk", duals, W)
        responses = np.array([self._at(each) for each in omega.tolist()])
        # An anticausal filter has the conjugate response.
        filtered = (np.array([values, values.conj()]) @ responses).real
        gains = sign * filtered[(power < 0).astype(int), form, self._places]
        gains -= (values.real.sum(axis=1) + prices)[form]
        shares = gains / (np.abs(values).sum(axis=1) + LEAST_DIVISOR)[form]
        return self.terms.take(peaks(shares - UNUSED, NEW_FILTERS))


def peaks(values: FloatArray, most: int) -> IntArray:
    """Return the places of the positive local maxima, the highest first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    places = np.flatnonzero((values > 0) & (values >= padded[:-2]) & (values > padded[2:]))
    return places[np.argsort(-values[places])[:most]]


def _solve(
    problem: Problem,
    samples: IntArray,
    columns: ComplexArray,
    costs: FloatArray,
    penalties: FloatArray,
    balances: IntArray,
) -> tuple[float, FloatArray, ComplexArray, float, FloatArray] | None:
    """Return x, the weights, the dual matrices, and the prices of the costs and of each reserve."""
    units, size, count = problem.units[samples], columns.shape[-1], len(costs)
    scale = 1 / (units[:, :, None] * units[:, None, :])
    matrices = np.concatenate(
        [problem.fixed[samples, None], -problem.varied[samples, None], columns], 1
    )
    basis = _cone_basis(size)
    rows = np.einsum("rij,ktji->krt", basis, matrices * scale[:, None]).real.reshape(-1, count + 2)
    norms = np.abs(rows[:, 1:]).max(axis=0)
    norms = np.where(norms > 0, norms, np.append(1, costs))
    reserves = np.pad(balances.T, ((0, 0), (1, 0))) / norms
    lengths = np.abs(reserves).max(axis=1) + LEAST_DIVISOR
    signs = np.vstack(
        [-np.eye(count + 1), -reserves / lengths[:, None], np.append(0, costs) / norms]
    )
    A = _sparse(np.vstack([signs, rows[:, 1:] / norms]))
    b = np.concatenate([[-problem.least * norms[0]], np.zeros(len(signs) - 2), [1], rows[:, 0]])
    cones = len(samples)
    program = Program(
        np.append(1, penalties) * norms[0] / norms,
        A,
        len(signs) + cones * (size == 1),
        [2 * size] * cones * (size > 2),
        cones * (size == 2),
        is_scaled=True,
    )
    if (solved := prepare(program, "CLARABEL")(b)) is None or not np.isfinite(solved[0]).all():
        return None
    primal, dual = solved[0] / norms, solved[1] / norms[0]
    duals = np.tensordot(dual[len(signs) :].reshape(cones, -1), basis, 1) * scale
    price, reserve_prices = dual[len(signs) - 1], dual[count + 1 : len(signs) - 1] / lengths
    return float(primal[0]), np.maximum(primal[1:], 0), duals, float(price), reserve_prices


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
