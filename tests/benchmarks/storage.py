"""Piecewise against quadratic storage on seeded random systems, checked by simulation.

Run with ``python -m tests.benchmarks.storage [number of systems]``.
"""

import itertools
import sys

import control as ct
import numpy as np

import control_sg as sg


def random_switched(seed):
    """Return a reset or piecewise linear system with 2 to 5 states and 1 or 2 channels."""
    rng = np.random.default_rng(seed)
    n, m = 2 + seed // 2 % 4, 1 + seed // 8 % 2
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.3, 1)) * np.eye(n)
    B, C, D = (
        rng.normal(size=(n, m)),
        rng.normal(size=(m, n)),
        rng.normal(size=(m, m)) * rng.integers(2),
    )
    if seed % 2:
        walls = np.pad(rng.normal(size=(2, n)), ((0, 0), (0, m)))
        signs = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
        changes = 0.35 * rng.normal(size=(4, n, n)) / np.sqrt(n / 2)
        modes = [ct.ss(A + changes[k % rng.choice([2, 4])], B, C, D) for k in range(4)]
        return sg.PiecewiseLinearSystem(modes, [np.diag(sign) @ walls for sign in signs])
    first, second = np.eye(2, n + m)
    if rng.random() < 0.5:
        # The first state is reset when it opposes what drives it.
        M, R = np.outer(first, np.concatenate([[0], A[0, 1:], B[0]])), np.diag(np.arange(n) > 0)
    else:
        # The first state follows the second, and both are reset when it gets too far ahead.
        A[0], B[0] = rng.uniform(0.5, 2) * (second - first)[:n], 0
        A[1:, 1:] -= max(np.linalg.eigvals(A).real.max() + 0.3, 0) * np.eye(n - 1)
        M, R = rng.uniform(0.3, 2) * np.diag(second) - np.diag(first), np.diag(np.arange(n) > 1)
    return sg.ResetSystem(ct.ss(A, B, C, D), R, M + M.T)


def compare(seed, count=None, **options):
    """Return both graphs, the inner estimate, and how far its worst point is outside."""
    system = random_switched(seed)
    tight = sg.sg_overapprox(system, storage="piecewise", **options)
    plain = sg.sg_overapprox(system, storage="quadratic", hard=tight.hard or None)
    inner = sg.sg_underapprox(system, seed=seed, count=count, bound=tight)
    return tight, plain, inner, np.max(tight.distance(inner.points)) / inner.gain


def quartiles(name, values):
    figures = " ".join(f"{value:.2f}" for value in np.percentile(values, [0, 25, 50, 75, 100]))
    print(f"quartiles of {name} ({len(values)} systems): {figures}")


def main(systems):
    ratios, excess, rescued, fallen_back, unbounded = [], [], 0, 0, 0
    filled, gains = [], []
    seeds, passed_over = itertools.count(), 0
    while len(excess) < systems:
        try:
            tight, plain, inner, outside = compare(next(seeds))
        except ValueError as error:
            if "can be simulated" not in str(error):
                raise
            passed_over += 1
            continue
        filled += [] if inner.filled is None else [inner.filled]
        gains += [inner.gain / tight.gain] if tight.bounded else []
        excess.append(outside)
        rescued += tight.bounded and not plain.bounded
        unbounded += not tight.bounded
        fallen_back += tight.storage != "piecewise"
        ratios += [tight.area / plain.area] if plain.bounded else []
    print(f"{systems} systems; worst simulated point outside by {max(excess):.1e} of the gain")
    print(f"passed over, as no response could be simulated: {passed_over}")
    print(f"proved stable only by piecewise storage: {rescued}; by neither: {unbounded}")
    print(f"left with quadratic storage: {fallen_back}")
    quartiles("the area against quadratic storage", ratios)
    quartiles("the share that simulations fill", filled)
    quartiles("the gain reached against its bound", gains)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
