"""Proposes the storages that hold near rest, by a short series of semidefinite programs.

Once the rate of each guard is fixed, the conditions are linear in the other witnesses. The dual
solution tells which way each rate should move, and the answer gives the size to aim at next.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, FloatArray
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.checker import Inapplicable, advance, holds
from control_sg.proof.models.network import Network
from control_sg.proof.models.state_space import balancing
from control_sg.proof.near_rest.certificates import ENERGY, START, STEP, Settling
from control_sg.proof.near_rest.conditions import (
    LocalStorage,
    can_be_piecewise,
    cells_of,
    fall,
    floor,
    guarded,
)
from control_sg.proof.near_rest.hinges import REMAINDERS, Hinges, hinges_of
from control_sg.search.solvers import Program, prepare, triangle, unit_columns

ROUNDS = 14
#: The rates start at this many times a typical rate of the system, and move by this factor.
FIRST_RATE, FIRST_MOVE = 2.0, 3.0
LEAST_GAIN = 0.01  # the search ends when two rounds in a row change the size by less
PAST_NORM = 1.03  # for inputs of a given norm, the search aims at this many times that norm
ROOM = 1e-7  # with which each inequality holds, in units in which the corners and the level are 1
#: A Pade form gets a higher order while the loop gain of its remainder is above this.
SMALL_REMAINDER = 0.4
REGULARISATION = 1e-6  # of the Gramians, as a share of their diagonals
#: The witnesses that a program solves for.
UNKNOWNS = ("P", "guards", "cross", "floors", "remainders", "supply")


def settling(system: Network, cause: str, sign: int = 1) -> Settling | None:
    """Return the certificate with the greatest size that is found; `Inapplicable` if none can be."""
    problem = _problem(system, cause, sign)
    found = sorted(problem.candidates(), key=lambda pair: -pair[0]) if problem else []
    return next((proof for _, proof in found if holds(proof)), None)


def within_norm(system: Network, max_norm: float) -> Settling | None:
    """Return a certificate for inputs of this norm, with the least peak at the hinges found."""
    problem = _problem(system, ENERGY, 1, max_norm)
    found = sorted(problem.candidates(), key=lambda pair: -pair[0]) if problem else []
    return next((proof for _, proof in found if proof.size >= max_norm and holds(proof)), None)


def _problem(
    system: Network, cause: str, sign: int, max_norm: float | None = None
) -> "LocalProblem | None":
    """Choose the form of the delays; None if the linearisation is not stable."""
    best = None
    for order in REMAINDERS:
        try:
            problem = LocalProblem(system, cause, sign, order, False, max_norm)
        except Inapplicable:
            if order == min(REMAINDERS):
                raise
            break
        if problem.is_stable:
            best = problem
        if not len(problem.model.bound) or (best and best.remainder_gain < SMALL_REMAINDER):
            break
    if best and not best.is_piecewise and cause != START and len(best.model.bound):
        with suppress(Inapplicable):
            smooth = replace(best, smooth=True)
            return smooth if smooth.is_piecewise else best
    return best


@dataclass(frozen=True)
class LocalProblem:
    """The search for one certificate, in floats and in coordinates that suit the solver."""

    system: Network
    cause: str
    sign: int
    order: int
    smooth: bool
    #: If given, the storage is quadratic, and is to keep the hinges' inputs low at this energy.
    max_norm: float | None = None

    @cached_property
    def model(self) -> Hinges:
        """The model in floats."""
        model = hinges_of(self.system, self.sign, self.order, self.smooth)
        return replace(model, **{name: rounded(rows) for name, rows in model.rows.items()})

    @cached_property
    def driven(self) -> Hinges:
        """The model with the inputs that the conditions have."""
        return self.model if self.cause == ENERGY else self.model.without(self.model.u)

    @cached_property
    def is_piecewise(self) -> bool:
        """Whether the storage is to depend on the hinges."""
        has_one_sign = self.cause != STEP or len(self.model.u) == 1
        return can_be_piecewise(self.driven) and has_one_sign and self.max_norm is None

    @cached_property
    def A(self) -> FloatArray:
        """The state matrix at rest; in discrete time, that of the change in one sample."""
        return self.model.next @ self.model.x.T - self.model.discrete * np.eye(len(self.model.x))

    @cached_property
    def poles(self) -> Any:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A)

    @property
    def is_stable(self) -> bool:
        """Whether the linearisation is, with its Pade forms."""
        poles = self.poles
        return bool((np.abs(1 + poles) < 1 if self.model.discrete else poles.real < 0).all())

    @cached_property
    def remainder_gain(self) -> float:
        """The peak of the gain from the remainders to their bounds, on a grid."""
        model, sizes = self.model, np.abs(self.poles)
        omega = np.append(np.geomspace(sizes.min() / 10, sizes.max() * 10, 200), sizes)
        s = np.expm1(1j * omega.clip(max=np.pi)) if model.discrete else 1j * omega
        x = np.linalg.solve(
            s[:, None, None] * np.eye(len(self.A)) - self.A, model.next @ model.remainder.T
        )
        return float(np.linalg.svdvals(model.bound @ (model.x.T @ x + model.remainder.T)).max())

    def _gramian(self, B: FloatArray, *, transposed: bool = False) -> FloatArray:
        """Return that of some columns, each of which is given the same weight at the hinges."""
        scales = balancing(self.A) ** (-1 if transposed else 1)
        A, B = (self.A.T if transposed else self.A) * scales / scales[:, None], B / scales[:, None]
        total = np.zeros(A.shape)
        for column in B.T[B.any(axis=0)]:
            Q = np.outer(column, column)
            if self.model.discrete:
                W = linalg.solve_discrete_lyapunov(A + np.eye(len(A)), Q, "bilinear")
            else:
                W = linalg.solve_continuous_lyapunov(A, -Q)
            total += (W + W.T) / np.trace(W)
        diagonal = np.abs(np.diag(total))
        total += REGULARISATION * np.diag(np.where(diagonal > 1e-20, diagonal, 1) + 1e-14)
        return total * scales * scales[:, None]

    @cached_property
    def equilibrium(self) -> FloatArray:
        """The state after each unit step."""
        return -np.linalg.solve(self.A, self.model.next @ self.model.u.T)

    @cached_property
    def reachable(self) -> FloatArray:
        """The Gramian of the hinges and of the input."""
        model = self.model
        cause = self.equilibrium if self.cause == STEP else model.next @ model.u.T
        return self._gramian(np.hstack([model.next @ model.p.T, cause]))

    @cached_property
    def basis(self) -> FloatArray:
        """Balanced coordinates, in which a state of size 1 is about at a corner."""
        model = self.model
        seen = np.vstack([model.z, model.bound]) @ model.x.T
        left = np.linalg.cholesky(self._gramian(seen.T, transposed=True))
        U, values, _ = np.linalg.svd(left.T @ np.linalg.cholesky(self.reachable))
        basis = (left @ U).T / values[:, None] ** 0.5
        return basis * (np.linalg.norm(seen[: len(model.z)] @ np.linalg.inv(basis), 2) or 1)

    @cached_property
    def rate(self) -> float:
        """A typical rate of the states that the hinges move."""
        model = self.model
        B, C = model.next @ model.p.T, model.z @ model.x.T
        sizes = np.abs(self.poles)
        s = 1j * np.geomspace(sizes.min() / 3, sizes.max() * 3, 60)
        gains = np.abs(C @ np.linalg.solve(s[:, None, None] * np.eye(len(B)) - self.A, B)).max(
            (1, 2)
        )
        return float(np.abs(s)[np.flatnonzero(gains >= gains.max() / 2)[-1]])

    @cached_property
    def _cells(self) -> list[Any]:
        """The cells, on free signals that are each about of size 1."""
        model = self.driven
        outside = np.vstack([model.remainder, model.u])
        effects = np.vstack([self.basis @ model.next / self.rate, model.z]) @ outside.T
        units = 1 / (np.linalg.norm(effects, axis=0) + LEAST_DIVISOR) * effects.any(axis=0)
        change = model.x.T @ np.linalg.solve(self.basis, model.x) + model.p.T @ model.p
        change += outside.T @ (np.where(units > 0, units, 1)[:, None] * outside)
        cells = []
        for cell in cells_of(model, self.basis, self.is_piecewise):
            kept = ~model.p[~cell.active].any(axis=0)
            own = change[np.ix_(kept, kept)]
            rows = {name: each @ own for name, each in cell.model.rows.items()}
            cells.append(
                cell._replace(
                    model=replace(cell.model, **rows), e=cell.e @ own, next=cell.next @ own
                )
            )
        return cells

    @cached_property
    def _unknowns(self) -> tuple[list[LocalStorage], Any]:
        """The storage for each unknown at 1 and the others at 0; and which must not be negative."""
        model, n, count = self.model, len(self.A), len(self.model.p)
        length, bent = n + count * self.is_piecewise, self.is_piecewise
        shapes = (length, length), (count, length + 1), count, count, (count, count), count
        zero = LocalStorage(self.basis, *map(np.zeros, (*shapes, len(model.bound), 1)))
        free = {name: np.ones(getattr(zero, name).shape, bool) for name in UNKNOWNS}
        free["P"] = np.triu(free["P"])
        free["cross"] = np.triu(free["cross"], 1) & (not bent)
        free["floors"] &= bent
        free["supply"] &= self.cause == ENERGY
        if bent:
            # What no cell has is left out, and so is m, which is a function of e.
            free["P"][n:, n:] &= ~model.are_exclusive
            free["guards"][:, n:] = np.column_stack([~model.are_exclusive, np.zeros(count, bool)])
        units, is_signed = [], []
        for name in UNKNOWNS:
            for place in zip(*np.nonzero(free[name]), strict=True):
                unit = np.zeros(free[name].shape)
                unit[place] = 1
                units.append(
                    zero._replace(**{name: np.maximum(unit, unit.T) if name == "P" else unit})
                )
                is_free = name in ("P", "guards") or (
                    name == "cross" and model.are_exclusive[place]
                )
                is_signed.append(not is_free)
        return units, np.array(is_signed)

    @cached_property
    def _forms(
        self,
    ) -> tuple[list[FloatArray], list[tuple[int, FloatArray, FloatArray, FloatArray]]]:
        """Stacks with a matrix for each unknown: those that have no rate, and those of the guards."""
        units, fixed, guards = self._unknowns[0], [], []
        for cell in self._cells:
            fixed.append(np.array([fall(cell, unit) for unit in units]) / self.rate)
            fixed.append(np.array([floor(cell, unit) for unit in units]))
            for forms in zip(*(guarded(cell, unit) for unit in units), strict=True):
                hinges, products, values, squares = zip(*forms, strict=True)
                guards.append((hinges[0], np.array(products), np.array(values), squares[0]))
        return fixed, guards

    @cached_property
    def _seen(self) -> FloatArray:
        """The inputs of the hinges, as rows on ``basis @ x``."""
        return self.model.z @ self.model.x.T @ np.linalg.inv(self.basis)

    def _starts(self, size: float) -> FloatArray:
        """Return e as columns: at the starts that a region should hold, or just after a step."""
        model, own = self.model, self.system.order
        if self.cause == STEP:
            e, z = -self.basis @ self.equilibrium, model.z @ model.u.T
        else:
            values, vectors = np.linalg.eigh(
                self.reachable[:own, :own]
                / (units := np.outer(*[np.sqrt(np.diag(self.reachable)[:own])] * 2))
            )
            x = np.eye(len(self.A), own) @ (
                np.sqrt(np.diag(units))[:, None] * vectors * np.sqrt(np.abs(values))
            )
            x = np.hstack([x, -x]) / np.linalg.norm(self.basis @ x, 2)
            e, z = self.basis @ x, model.z @ model.x.T @ x
        return np.vstack([size * e, np.maximum(size * z - 1, 0)]) if self.is_piecewise else size * e

    def _distances(self, size: float) -> FloatArray:
        """Return how far each corner is from the equilibrium."""
        model = self.model
        settled = model.z @ (model.x.T @ self.equilibrium + model.u.T) * (self.cause == STEP)
        return 1 - size * (settled[:, 0] if self.is_piecewise else np.linalg.norm(settled, axis=1))

    def _cost(self, P: FloatArray, supply: FloatArray, size: float) -> FloatArray:
        """Return matrices whose greatest eigenvalue is the V that a cause of this size gives."""
        if self.cause == ENERGY:
            return supply[..., None] * size**2
        values = (e := self._starts(size)).T @ P @ e
        return values if self.cause == STEP else np.einsum("...ii", values)[..., None, None] / 2

    def _greatest_size(self, storage: LocalStorage, size: float) -> float:
        """Return the size up to which the cost is below the level, by bisection."""

        def fits(size: float) -> bool:
            level = (storage.reach * np.maximum(self._distances(size), 0) ** 2).min()
            return bool(np.linalg.eigvalsh(self._cost(storage.P, storage.supply, size))[-1] < level)

        low, high = size / 2**16, size * 2**16
        for _ in range(20):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if fits(middle) else (low, middle)
        return float(low)

    def _first_size(self) -> float:
        """Return about the size that takes the linearisation to a corner."""
        model = self.model
        if self.cause == ENERGY:
            return float(
                np.sqrt(self.rate) / (np.linalg.norm(self.basis @ model.next @ model.u.T) or 1)
            )
        moved = 1 - self._distances(1.0).min()
        return float(1 / ((np.linalg.norm(self._starts(1e-9), 2) * 1e9 + 2 * max(moved, 0)) or 1))

    def _solve(
        self, rates: FloatArray, size: float, peak: float
    ) -> tuple[LocalStorage, FloatArray] | None:
        """Return the storage of least cost, and the slope of that cost in each rate."""
        (units, is_signed), (fixed, guards) = self._unknowns, self._forms
        reach = 1 / self._distances(size) ** 2
        stacks = {name: np.array([getattr(unit, name) for unit in units]) for name in UNKNOWNS}
        cost = self._cost(stacks["P"], stacks["supply"], size)
        blocks = [(stack, 0 * stack[0]) for stack in fixed]
        blocks += [(product / rates[k] + V, reach[k] * square) for k, product, V, square in guards]
        if self.max_norm:
            blocks += [(stacks["P"], np.outer(row, row) / peak**2) for row in self._seen]
        rows = [_as_rows(stack) for stack, _ in [*blocks, (-cost, None)]]
        constants = [_as_rows(least + ROOM * np.eye(len(least))) for _, least in blocks]
        signs, bound = np.eye(len(units))[is_signed], _as_rows(np.eye(cost.shape[1]))
        matrix = np.vstack([signs, *(each.T for each in rows)])
        A, scales = unit_columns(
            sparse.csc_array(
                -np.column_stack([matrix, np.pad(bound, (len(matrix) - len(bound), 0))])
            )
        )
        b = -np.concatenate([np.zeros(len(signs)), *constants, 0 * bound])
        sizes = [len(least) for _, least in blocks] + [cost.shape[1]]
        solved = prepare(Program(np.eye(len(scales))[-1], A, len(signs), sizes), "CLARABEL")(b)
        if solved is None or not np.isfinite(solved[0]).all():
            return None
        values = (solved[0] * scales)[:-1]
        values[is_signed] = np.maximum(values[is_signed], 0)
        if any(
            np.linalg.eigvalsh(np.tensordot(values, stack, 1) - least)[0] <= 0
            for stack, least in blocks
        ):
            return None
        duals = np.split(solved[1][len(signs) :], np.cumsum([len(each) for each in constants]))
        slopes = np.zeros(len(rates))
        for (k, product, *_), dual in zip(guards, duals[len(fixed) :], strict=False):
            slopes[k] += values @ _as_rows(product) @ dual / rates[k]
        found = {name: np.tensordot(values, stack, 1) for name, stack in stacks.items()}
        return units[0]._replace(reach=reach, rates=rates, **found), slopes

    def candidates(self) -> Iterator[tuple[float, Settling]]:
        """Yield the certificate of each round, after a number that is the greater the better."""
        count, size, peak = len(self.model.p), self._first_size(), 1.0
        rates, moves = np.full(count, FIRST_RATE * self.rate), np.full(count, np.log(FIRST_MOVE))
        ways, sizes, working = np.zeros(count), [], None
        for _ in range(ROUNDS):
            advance()
            if (solved := self._solve(rates, size, peak)) is None:
                # Rates that are too low allow no storage at all.
                moves, ways = moves if working is None else moves / 2, 0 * ways
                rates = rates * FIRST_MOVE**2 if working is None else np.sqrt(rates * working)
                continue
            storage, slopes = solved
            sizes.append(found := self._greatest_size(storage, size))
            claimed = float(storage.reach.min() if self.cause == START else found)
            form = self.sign, self.order, self.smooth
            yield found / peak, Settling(self.system, self.cause, claimed, storage, *form)
            if len(sizes) > 3 and np.ptp(sizes[-3:]) < LEAST_GAIN * found and not self.max_norm:
                return
            moves = np.where(ways * slopes > 0, moves / 2, moves)
            ways, working = -np.sign(slopes) * (np.abs(slopes) > 1e-3 * np.abs(slopes).max()), rates
            rates, size = rates * np.exp(ways * moves), max(sizes)
            if self.max_norm:
                peak = max(peak * (PAST_NORM * self.max_norm / found) ** 1.5, 1.0)


def _as_rows(matrices: FloatArray) -> FloatArray:
    """Return symmetric matrices as the solver takes them."""
    i, j = triangle(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2))
