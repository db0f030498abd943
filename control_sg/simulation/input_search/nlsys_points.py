"""Points of the graph of a `control.NonlinearIOSystem`, by numerical integration."""

import warnings
from contextlib import suppress
from itertools import count, pairwise
from typing import Any

import control as ct
import numpy as np
from scipy.integrate import solve_ivp

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.simulation.input_search.graph_points import point_of, poles

# The relative tolerances of the Runge-Kutta method, and of LSODA, which has greater errors.
TOLERANCE, STIFF_TOLERANCE = 2e-5, 1e-7
STIFF = 30  # LSODA is used where a step, or the slowest time constant, spans so many of the fastest
AT_REST = 3e-3
# How often the time allowed for dying out is doubled, and how many calls one segment may take.
DOUBLINGS = 9
MAX_CALLS = 20_000
EQUILIBRIUM = 1e-12  # the most that update and output may be at the origin
DIVERGED = 1e100  # a state of this size is given up
ABSOLUTE = 1e-10  # the absolute tolerance, as a share of the input's peak


class _GivenUp(Exception):
    """The state overflows, or the integrator is stuck at a discontinuity."""


def linearised(sys: ct.NonlinearIOSystem) -> FloatArray:
    """Return the A matrix at rest, having checked that the system can rest at 0."""
    if not sys.ninputs or not sys.noutputs:
        raise ValueError(
            "sys must state its inputs and outputs; pass inputs= and outputs= to nlsys."
        )
    # python-control sets nstates to 0 when there is no update function; None means unknown.
    if sys.nstates is None:
        raise ValueError(
            "sys has an update function, but does not say how many states it has; pass states= "
            "to nlsys."
        )
    x, u = np.zeros(sys.nstates), np.zeros(sys.ninputs)
    drift = np.append(sys.dynamics(0, x, u) if len(x) else [], sys.output(0, x, u))
    if not np.all(np.abs(drift) < EQUILIBRIUM):
        raise ValueError(
            "sys must rest at x = 0 with u = 0 and y = 0; there its update and output are "
            f"{drift.tolist()}. Shift its operating point to the origin."
        )
    return np.nan_to_num(sys.linearize(x, u).A) if len(x) else np.zeros((0, 0))


def measure_each(
    sys: ct.NonlinearIOSystem, samples: FloatArray, step: float, horizons: IntArray | None
) -> tuple[ComplexArray, FloatArray]:
    """Do as `measure` does, one input at a time."""
    results = np.full((4, len(samples)), np.nan)
    results[3] = np.inf
    rates = np.abs(poles(linearised(sys)))
    stiff = bool(len(rates)) and rates.max() * max(step, 1 / rates.min()) > STIFF
    for i, u in enumerate(samples):
        # A diverging trial makes the user's functions and the integrator warn; it gives no point.
        with warnings.catch_warnings(action="ignore"), suppress(_GivenUp, OverflowError):
            cut = u if horizons is None else u[:, : horizons[i] + 1]
            results[:, i] = _respond(sys, cut, step, horizons is None, stiff)
    return point_of(results[:3]), results[3]


def _respond(sys: Any, samples: FloatArray, step: float, settle: bool, stiff: bool) -> FloatArray:
    """Return the three Gram integrals and the horizon."""
    n, end = sys.nstates, step * (samples.shape[1] - 1)
    path = _advance(sys, np.zeros((n + 3, 1)), samples, step, 0, end, stiff)
    for _ in range(DOUBLINGS):
        if not settle or np.all(np.abs(path[:n, -1]) <= AT_REST * np.abs(path[:n]).max(axis=1)):
            return np.append(path[n:, -1], end)
        path = _advance(sys, path, samples, step, end, 2 * end, stiff)
        end *= 2
    raise _GivenUp


def _advance(
    sys: Any,
    past: FloatArray,
    samples: FloatArray,
    step: float,
    begin: float,
    end: float,
    stiff: bool,
) -> FloatArray:
    """Return the path of the state, with the three Gram integrals below it, continued to `end`."""
    start = past[:, -1]
    n, last, calls = len(start) - 3, samples.shape[1] - 1, count()
    values, changes = samples.T, np.diff(samples).T

    def rate(t: float, state: FloatArray) -> FloatArray:
        if next(calls) > MAX_CALLS or not state @ state < DIVERGED**2:
            raise _GivenUp
        place = min(round(t / step) if sys.dt else t / step, last)
        k, x = min(int(place), last - 1), state[:n]
        u, result = values[k] + (place - k) * changes[k], np.zeros(n + 3)
        if n:
            result[:n] = np.ravel(sys.dynamics(t, x, u))
        y = np.ravel(sys.output(t, x, u))
        result[n:] = y @ y, u[: len(y)] @ y[: len(u)], u @ u
        return result

    if sys.dt:
        path = [start]
        for k in range(round(begin / step), round(end / step)):
            path.append(rate(k * step, path[-1]) + np.append(np.zeros(n), path[-1][n:]))
        return np.hstack([past, np.array(path).T])
    size = np.abs(samples).max()
    floor = ABSOLUTE * np.append(np.full(n, size), np.full(3, size**2 * step))
    if stiff:
        stops, longest = np.array([begin, end]), step if begin == 0 else np.inf
        options: dict[str, Any] = {"method": "LSODA", "rtol": STIFF_TOLERANCE, "max_step": longest}
    else:
        # The input has a corner at each sample, where a step must end.
        corners = step * np.flatnonzero(np.diff(samples, 2).any(axis=0)) + step
        stops = np.r_[begin, corners[corners > begin], end]
        options = {"rtol": TOLERANCE, "first_step": np.diff(stops).min() * (1 - 1e-9)}
    for span in pairwise(stops):
        peaks = TOLERANCE * np.abs(past).max(axis=1) * (not stiff)
        if not (
            solution := solve_ivp(rate, span, past[:, -1], atol=floor + peaks, **options)
        ).success:
            raise _GivenUp
        past = np.hstack([past, solution.y[:, 1:]])
    return past
