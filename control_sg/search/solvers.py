"""Thin adapters to conic solvers, for many problems that differ only in their right-hand side.

Clarabel and SCS are called directly; any other solver is reached through a parametrised CVXPY
problem. Nothing a solver returns is trusted.
"""

import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from threading import Event
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.proof.checker import advance

Solved = tuple[FloatArray, FloatArray] | None
CLARABEL_TOL = 1e-10  # the radius of a small hole is accurate to the square root of this
ROUGH_TOL = 1e-7
#: A program with more rows than this may take seconds, and is looked at after each `HEARTBEAT`.
MANY_ROWS, HEARTBEAT = 500, 0.1
SCS_OPTIONS = {"eps_abs": 1e-7, "eps_rel": 1e-7, "verbose": False}
#: SCS stalls on degenerate problems. So it starts again from where it is, in that point's
#: `nesterov_todd` scaling with each of these shifts in turn, and with its own scaling off.
SCS_SHIFTS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-5, 1e-6, 1e-6, 1e-6)
SCS_RESCALED = {"normalize": False, "adaptive_scale": False, "scale": 1.0}
SCS_ITERATIONS = 100, 10_000  # the least and the most between two starts


class Solve(Protocol):
    """A program that is ready for any right-hand side."""

    def __call__(self, b: FloatArray, rough: bool = False) -> Solved:
        """Return the primal and dual solutions, if any. With `rough`, `ROUGH_TOL` is enough."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``cost @ x`` with ``b - A x`` in a product of cones.

    The rows hold `signs` scalar inequalities, and then the upper triangle of each matrix, column by
    column, with the entries off the diagonal times sqrt(2). `matrices` lists their sizes. For
    Clarabel only, `second_order` cones of four rows each may follow. If it `is_scaled`, the
    solver spends no time on scaling it, or on the last digits.
    """

    cost: FloatArray
    A: sparse.csc_matrix
    signs: int
    matrices: list[int]
    second_order: int = 0
    is_scaled: bool = False


def solver_name(solver: Any) -> str:
    """Return CVXPY's name for a semidefinite solver that is installed, or say what is wrong."""
    if solver is None:
        return "CLARABEL"
    if not isinstance(solver, str):
        raise TypeError(f"solver must be a name such as 'CLARABEL' or 'SCS'; got {solver!r}.")
    name = solver.upper()
    if name not in ("CLARABEL", "SCS") and not _solves_lmis(name):
        import cvxpy

        usable = ", ".join(filter(_solves_lmis, cvxpy.installed_solvers()))
        raise ValueError(
            f"solver must be an installed CVXPY solver for semidefinite programs ({usable}); "
            f"got {solver!r}."
        )
    return name


def prepare(program: Program, solver: str) -> Solve:
    """Return a function that solves the program for a right-hand side."""
    if solver == "CLARABEL":
        return _clarabel(program)
    return _scs(program) if solver == "SCS" else through_cvxpy(program, solver)


def preconditioned(program: Program, solver: str, factors: list[FloatArray]) -> Solve:
    """Return `prepare`'s function, for which the solver sees each matrix F as ``W F W'``."""
    K = congruence(factors)
    A, units = unit_columns(K @ program.A)
    weight = np.linalg.norm(cost := program.cost * units)
    inner = prepare(replace(program, cost=cost / weight, A=A), solver)

    def solve(b: FloatArray, rough: bool = False) -> Solved:
        size = np.linalg.norm(b := K @ b) or 1
        if (solved := inner(b / size, rough)) is None:
            return None
        return size * units * solved[0], weight * (K.T @ solved[1])

    return solve


@cache
def _solves_lmis(name: str) -> bool:
    import cvxpy

    X = cvxpy.Variable((3, 3), PSD=True)
    try:
        cvxpy.Problem(cvxpy.Minimize(cvxpy.trace(X))).get_problem_data(name)
    except cvxpy.SolverError:
        return False
    return True


@cache
def _no_quadratic_cost(size: int) -> sparse.csc_matrix:
    return sparse.csc_matrix((size, size))


def _to_second_order(program: Program) -> sparse.csc_matrix | None:
    """Return the reflection that makes each 2 x 2 matrix a second-order cone, which is quicker."""
    if 2 not in program.matrices:
        return None
    sizes, count = np.array(program.matrices), program.A.shape[0]
    last = (program.signs + np.cumsum(sizes * (sizes + 1) // 2) - 1)[sizes == 2]
    # The entries p and q of its diagonal become (p + q) / sqrt(2) and (p - q) / sqrt(2).
    rows, values = np.tile(np.arange(count)[:, None], 2), np.tile([1.0, 0.0], (count, 1))
    rows[last - 2] = rows[last] = np.column_stack([last - 2, last])
    values[last - 2], values[last] = np.sqrt(0.5), np.sqrt(0.5) * np.array([1, -1])
    return sparse.csc_matrix((values.ravel(), rows.ravel(), 2 * np.arange(count + 1)))


def _clarabel_settings(rough: bool, *, plain: bool) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = 60
    settings.max_threads = 1
    tol = ROUGH_TOL if rough else CLARABEL_TOL
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    # Programs come scaled, so these two pay only for the last digits of an SDP.
    settings.equilibrate_enable = settings.iterative_refinement_enable = not plain
    # Either of these would forbid updating b in place.
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    return settings


def _clarabel(program: Program) -> Solve:
    import clarabel

    cones = [clarabel.NonnegativeConeT(program.signs)]
    cones += [
        clarabel.SecondOrderConeT(3) if size == 2 else clarabel.PSDTriangleConeT(size)
        for size in program.matrices
    ]
    cones += [clarabel.SecondOrderConeT(4)] * program.second_order
    quadratic, turn = _no_quadratic_cost(len(program.cost)), _to_second_order(program)
    A = program.A if turn is None else (turn @ program.A).sorted_indices()
    workspaces: dict[bool, Any] = {}
    rough_credit = 1

    def attempt(b: FloatArray, rough: bool) -> Any:
        if rough in workspaces:
            workspaces[rough].update(b=b.tolist())
        else:
            data = quadratic, program.cost, A, b
            settings = _clarabel_settings(rough, plain=rough or program.is_scaled)
            workspaces[rough] = clarabel.DefaultSolver(*data, cones, settings)
        try:
            is_large = len(b) > MANY_ROWS
            return _interruptibly(workspaces[rough]) if is_large else workspaces[rough].solve()
        except BaseException as error:
            del workspaces[rough]
            # A failed factorisation is a Rust panic, which is no Exception.
            if type(error).__name__ != "PanicException":
                raise
            return None

    def solve(b: FloatArray, rough: bool = False) -> Solved:
        nonlocal rough_credit
        b, is_solved = b if turn is None else turn @ b, False
        # A rough solve saves over a third, so it is given up once more than that share fail.
        if rough and rough_credit > -4:
            solution = attempt(b, True)
            is_solved = solution is not None and str(solution.status) == "Solved"
            rough_credit += 1 if is_solved else -2
        if not is_solved:
            solution = attempt(b, False)
        if solution is None or "Infeasible" in str(solution.status):
            return None
        dual = np.array(solution.z)
        return np.array(solution.x), dual if turn is None else turn @ dual

    return solve


def _interruptibly(workspace: Any) -> Any:
    """Run Clarabel in a thread, so that this one can move the bar, and hear Ctrl-C."""
    is_abandoned, worker = Event(), ThreadPoolExecutor(1)
    workspace.set_termination_callback(lambda _: is_abandoned.is_set())
    try:
        solving = worker.submit(workspace.solve)
        while wait([solving], HEARTBEAT).not_done:
            advance()
        return solving.result()
    finally:
        is_abandoned.set()
        worker.shutdown(wait=False)


def _scs(program: Program) -> Solve:
    import scs

    # SCS takes the lower triangle column by column, which is the upper one row by row.
    order, start = [np.arange(program.signs)], program.signs
    for size in program.matrices:
        rows, columns = triangle(size)
        order.append(start + np.lexsort((columns, rows)))
        start += len(rows)
    rows = np.concatenate(order)
    back, sizes = np.argsort(rows), [1] * program.signs + program.matrices
    cones, ordered = {"l": program.signs, "s": program.matrices}, program.A[rows].sorted_indices()
    # A new scaling fills in each matrix's rows, and the larger it is, the more that costs.
    between = int(np.clip(len(triangle(max(sizes))[0]) ** 2 // 10, *SCS_ITERATIONS))

    def run(data: dict[str, Any], options: dict[str, Any], **start: FloatArray) -> Any:
        solution = scs.SCS(data, cones, **SCS_OPTIONS, **options).solve(**start)
        if (status := solution["info"]["status_val"]) == scs.SIGINT:
            # SCS catches Ctrl-C itself, and only reports it.
            raise KeyboardInterrupt
        advance()
        point = solution["x"], solution["s"][back], solution["y"][back]
        return status, point if np.isfinite(np.concatenate(point)).all() else None

    def solve(b: FloatArray, rough: bool = False) -> Solved:
        data = {"A": ordered, "b": b[rows], "c": program.cost}
        status, point = run(data, {"max_iters": between})
        for shift in SCS_SHIFTS:
            if point is None or status == scs.SOLVED:
                break
            x, s, y = point
            factors = nesterov_todd(sizes, s, y, shift)
            inverses: list[Any] = [np.linalg.inv(W) for W in factors]
            K, inverse = congruence(factors), congruence(inverses)
            A, units = unit_columns(K[rows] @ program.A)
            scaled = {"A": A, "b": (K @ b)[rows], "c": program.cost * units}
            start = {"x": x / units, "s": (K @ s)[rows], "y": (inverse.T @ y)[rows]}
            status, point = run(scaled, SCS_RESCALED | {"max_iters": between}, **start)
            point = point and (units * point[0], inverse @ point[1], K.T @ point[2])
        if point is None and status not in (scs.INFEASIBLE, scs.UNBOUNDED):
            # So early, that there is no solution was only a guess.
            status, point = run(data, {"max_iters": SCS_ITERATIONS[1]})
        return point and (point[0], point[2])

    return solve


def through_cvxpy(program: Program, solver: str) -> Solve:
    """Return `prepare`'s function for any solver that CVXPY knows."""
    import cvxpy

    x, given = cvxpy.Variable(len(program.cost)), cvxpy.Parameter(program.A.shape[0])
    slack, start = given - program.A @ x, program.signs
    constraints = [slack[:start] >= 0] if program.signs else []
    maps = [sparse.eye(constraint.size) for constraint in constraints]
    for size in program.matrices:
        rows, columns = triangle(size)
        unfold = sparse.lil_matrix((size * size, len(rows)))
        for place in (rows * size + columns, columns * size + rows):
            unfold[place, np.arange(len(rows))] = np.where(rows == columns, 1, np.sqrt(0.5))
        maps.append(unfold.tocsc())
        entries = maps[-1] @ slack[start : (start := start + len(rows))]
        constraints.append(cvxpy.reshape(entries, (size, size), order="C") >> 0)
    problem = cvxpy.Problem(cvxpy.Minimize(program.cost @ x), constraints)

    def solve(b: FloatArray, rough: bool = False) -> Solved:
        given.value = b
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=solver)
        except (cvxpy.SolverError, ArithmeticError):
            return None
        if x.value is None or any(part.dual_value is None for part in constraints):
            return None
        duals = [T.T @ np.ravel(part.dual_value) for T, part in zip(maps, constraints, strict=True)]
        return x.value, np.concatenate(duals)

    return solve


def congruence(factors: list[FloatArray]) -> sparse.csr_array:
    """Return that map on a solver's rows, from a stack of factors W for each size of matrix."""
    values, columns, lengths, start = [], [], [], 0
    for W in factors:
        i, j = triangle(W.shape[1])
        weights, count = np.where(i == j, np.sqrt(0.5), 1), len(W) * len(i)
        K = W[:, i[:, None], i] * W[:, j[:, None], j] + W[:, i[:, None], j] * W[:, j[:, None], i]
        values.append((K * np.outer(weights, weights)).ravel())
        columns.append(np.tile(start + np.arange(count).reshape(len(W), -1), len(i)).ravel())
        lengths.append(np.full(count, len(i)))
        start += count
    starts = np.append(0, np.cumsum(np.concatenate(lengths)))
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts))


def nesterov_todd(
    sizes: list[int], slack: FloatArray, dual: FloatArray, shift: float
) -> list[FloatArray]:
    """Return the factors that make the slack and the dual of an approximate solution equal.

    Both are singular at a solution, so each is first raised by `shift` times its largest entry.
    """
    factors = []
    for S, Z in zip(_raised(sizes, slack, shift), _raised(sizes, dual, shift), strict=True):
        L = np.linalg.cholesky(S)
        values, V = np.linalg.eigh(L.mT @ Z @ L)
        factors.append((V * np.abs(values[:, None]) ** 0.25).mT @ np.linalg.inv(L))
    return factors


def unit_columns(A: sparse.sparray) -> tuple[sparse.csc_matrix, FloatArray]:
    """Return the matrix with columns of length 1, and the factors that make them so."""
    scaled = sparse.csc_matrix(A).sorted_indices()
    columns = np.repeat(np.arange(scaled.shape[1]), np.diff(scaled.indptr))
    lengths = np.sqrt(np.bincount(columns, scaled.data**2, scaled.shape[1]))
    units = 1 / np.where(lengths > 0, lengths, 1)
    scaled.data *= units[columns]
    return scaled, units


def _raised(sizes: list[int], rows: FloatArray, shift: float) -> Iterator[FloatArray]:
    """Yield the matrices in a solver's rows, stacked by size, plus a multiple of the identity."""
    start, least = 0, shift * (np.abs(rows).max() or 1)
    for size, run in groupby(sizes):
        (i, j), count = triangle(size), len(list(run))
        entries = rows[start : (start := start + count * len(i))].reshape(count, -1)
        matrices = np.empty((count, size, size))
        matrices[:, i, j] = matrices[:, j, i] = entries * np.where(i == j, 1, np.sqrt(0.5))
        yield matrices + least * np.eye(size)


@cache
def triangle(size: int) -> tuple[IntArray, IntArray]:
    """Return the rows and columns of the upper triangle, column by column."""
    columns, rows = np.tril_indices(size)
    return rows, columns
