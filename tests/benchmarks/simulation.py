"""500 multisines on the paper's reset example: the batch simulator against solve_ivp.

Both get the same sampled inputs and horizons. The errors are distances from the points that
solve_ivp gives at a tolerance of 1e-11 when it is restarted at every sample, and held to steps so
short that it misses no reset. solve_ivp is timed on every 20th input, or with --all on each.
"""

import sys
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import control_sg as sg
from control_sg.simulation.input_search.input_signals import RELEASE
from tests import paper
from tests.benchmarks.timing import best_time


def point_by_solve_ivp(system, excitation, tolerance, method="RK45", careful=False):
    """Return the point of a scalar reset system under the sector law."""
    block, R, M, n = system.parts.block, system.R, system.M, system.nstates
    samples, step = [*excitation.samples[0], 0.0], excitation.step
    last = len(samples) - 2

    def signals(t, state):
        place = min(t / step, last)
        k, xi = int(place), state[: n + 1].copy()
        xi[n] = samples[k] + (place - k) * (samples[k + 1] - samples[k])
        if place == last and samples[last]:
            xi[n] *= np.interp((t / step - last) / RELEASE, [0, 1, 2], [1, -1, 0])
        return xi

    def rate(t, state):
        xi = signals(t, state)
        *flow, y = (block @ xi).tolist()
        return [*flow, y * y, xi[n] * y, xi[n] ** 2]

    def leaves(t, state):
        xi = signals(t, state)
        return xi @ M @ xi + 1e-22

    leaves.terminal, leaves.direction = True, -1
    options = {"events": leaves, "rtol": tolerance, "atol": 1e-3 * tolerance}
    stops = np.arange(last + 1) if careful else np.array([0, last])
    stops = np.append(stops, [last + RELEASE, last + 2 * RELEASE] * bool(samples[last]))
    state = np.zeros(n + 3)
    for t, end in pairwise([*stops * step, excitation.duration]):
        options["max_step"] = min(end - t, 4) / 64 if careful else np.inf
        while t < end:
            solution = solve_ivp(rate, (t, end), state, method, **options)
            t, state = solution.t[-1], solution.y[:, -1].copy()
            if solution.status == 1:
                state[:n] = R @ state[:n]
    square, real = state[n : n + 2] / state[n + 2]
    return real + 1j * np.sqrt(square - real**2)


def main(stride):
    system = paper.reset()
    ours, inner = best_time(lambda: sg.sg_underapprox(system, seed=0, count=500, extremal=False), 3)
    chosen = inner.inputs[::stride]
    truth = np.array([point_by_solve_ivp(system, u, 1e-11, careful=True) for u in chosen])

    def report(name, seconds, points):
        errors = np.abs(points - truth)
        print(
            f"{name:26} {seconds:7.2f} s {seconds / ours:6.0f}x   "
            f"error: median {np.median(errors):.0e}, worst {errors.max():.0e}"
        )

    report("sg_underapprox", ours, inner.points[::stride])
    for method, tolerance in [("RK45", 1e-3), ("RK45", 1e-6), ("LSODA", 1e-6), ("LSODA", 1e-10)]:
        seconds, points = best_time(
            lambda m=method, tol=tolerance: [point_by_solve_ivp(system, u, tol, m) for u in chosen],
            1,
        )
        report(f"solve_ivp {method} {tolerance:.0e}", stride * seconds, points)


if __name__ == "__main__":
    main(1 if "--all" in sys.argv else 20)
