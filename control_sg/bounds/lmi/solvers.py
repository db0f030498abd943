"""Thin adapters to conic solvers, for many problems that differ only in their right-hand side.

Clarabel and SCS are called directly and keep their workspace between solves; any other solver is
reached through a parametrised CVXPY problem. Nothing a solver returns is trusted.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.assemble import triangle

#: Takes b; returns the primal and dual solutions, or None if there are none.
Solve = Callable[[FloatArray], tuple[FloatArray, FloatArray] | None]
CLARABEL_TOL = 1e-10  # the radius of a small hole is accurate to the square root of this
SCS_OPTIONS = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 10_000, "verbose": False}


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``cost @ x`` with ``b - A x`` in a product of cones.

    The rows hold `signs` scalar inequalities, and then the upper triangle of each matrix, column by
    column, with the entries off the diagonal times sqrt(2). `matrices` lists their sizes. For
    Clarabel only, `second_order` cones of four rows each may follow.
    """

    cost: FloatArray
    A: sparse.csc_matrix
    signs: int
    matrices: list[int]
    second_order: int = 0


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


def _clarabel(program: Program) -> Solve:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = 60
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = CLARABEL_TOL
    # These small, scaled programs are solved as well without, in half the time.
    settings.iterative_refinement_enable = settings.equilibrate_enable = not program.second_order
    # Either of these would forbid updating b in place.
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    cones = [clarabel.NonnegativeConeT(program.signs)]
    cones += [clarabel.PSDTriangleConeT(size) for size in program.matrices]
    cones += [clarabel.SecondOrderConeT(4)] * program.second_order
    quadratic = _no_quadratic_cost(len(program.cost))
    workspace = None

    def solve(b: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        nonlocal workspace
        if workspace is None:
            data = quadratic, program.cost, program.A, b
            workspace = clarabel.DefaultSolver(*data, cones, settings)
        else:
            workspace.update(b=b.tolist())
        try:
            solution = workspace.solve()
        except BaseException as error:
            # A failed factorisation is a Rust panic, which is no Exception.
            if type(error).__name__ != "PanicException":
                raise
            workspace = None
            return None
        if "Infeasible" in str(solution.status):
            return None
        return np.array(solution.x), np.array(solution.z)

    return solve


def _scs(program: Program) -> Solve:
    import scs

    # SCS takes the lower triangle column by column, which is the upper one row by row.
    order, start = [np.arange(program.signs)], program.signs
    for size in program.matrices:
        rows, columns = triangle(size)
        order.append(start + np.lexsort((columns, rows)))
        start += len(rows)
    rows = np.concatenate(order)
    data = {"A": program.A[rows].sorted_indices(), "b": np.ones(len(rows)), "c": program.cost}
    cones = {"l": program.signs, "s": program.matrices}
    workspace = None

    def solve(b: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        nonlocal workspace
        workspace = workspace or scs.SCS(data, cones, **SCS_OPTIONS)
        workspace.update(b=b[rows])
        solution = workspace.solve()
        if solution["info"]["status_val"] not in (scs.SOLVED, scs.SIGINT):
            # The adaptive step size stalls on degenerate problems, and would on the next one too.
            workspace = None
            fixed_step = scs.SCS(data | {"b": b[rows]}, cones, adaptive_scale=False, **SCS_OPTIONS)
            solution = fixed_step.solve()
        if solution["info"]["status_val"] == scs.SIGINT:
            # SCS catches Ctrl-C itself, and only reports it.
            raise KeyboardInterrupt
        if solution["info"]["status_val"] not in (scs.SOLVED, scs.SOLVED_INACCURATE):
            return None
        return solution["x"], solution["y"][np.argsort(rows)]

    return solve


def through_cvxpy(program: Program, solver: str) -> Solve:
    """Return `prepare`'s function for any solver that CVXPY knows."""
    import cvxpy

    x, b = cvxpy.Variable(len(program.cost)), cvxpy.Parameter(program.A.shape[0])
    slack, start = b - program.A @ x, program.signs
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

    def solve(value: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        b.value = value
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
