"""The paper's problems, stated literally in CVXPY: a second method with no code of ours."""

import warnings

import control as ct
import numpy as np

import control_sg as sg


def paper_procedure(system, interior, exterior, solver):
    """Return the radii about the interior centres, and about the exterior ones."""
    return [
        np.array([radius(system, sigma, center, solver) for center in centers])
        for sigma, centers in ((-1, interior), (1, exterior))
    ]


def radius(system, sigma, center, solver):
    import cvxpy as cp

    piecewise = isinstance(system, sg.PiecewiseLinearSystem)
    modes = system.modes if piecewise else [ct.ss(getattr(system, "base", system))]
    n, m = modes[0].B.shape
    P, squared = cp.Variable((n, n), symmetric=True), cp.Variable(nonneg=True)
    x, u = np.eye(n, n + m), np.eye(m, n + m, n)
    constraints = []
    for k, mode in enumerate(modes):
        rate, error = np.hstack([mode.A, mode.B]), np.hstack([mode.C, mode.D]) - center * u
        F = x.T @ P @ rate + rate.T @ P @ x - sigma * (error.T @ error - squared * (u.T @ u))
        if piecewise:
            E = system.cones[k]
            U = cp.Variable((len(E), len(E)), symmetric=True)
            F, constraints = F + E.T @ U @ E, [*constraints, U >= 0]
        elif isinstance(system, sg.ResetSystem):
            tau, after = cp.Variable(2, nonneg=True), system.R @ x
            F = F + tau[0] * system.M
            constraints.append(after.T @ P @ after - x.T @ P @ x - tau[1] * system.M << 0)
        constraints.append(F << 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cp.Problem(cp.Minimize(-sigma * squared), constraints).solve(solver=solver)
        except cp.SolverError:
            return np.nan
    return np.nan if squared.value is None else np.sqrt(max(squared.value, 0))
