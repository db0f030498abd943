"""The share of the default bound that simulated inputs fill, for ready elements and random systems.

Run as ``python -m tests.benchmarks.tightness elements`` or ``... random [COUNT] [--first SEED]``;
``general`` in place of ``random`` draws harder systems.
"""

import argparse
import itertools
import time

import control as ct
import numpy as np

import control_sg as sg

VERTICES = [[-0.5, 0.5], [-0.5, -0.5]], [[-2.5, 2.5], [-2.5, 1.5]]
ELEMENTS = {
    "fore()": sg.fore,
    "fore(gamma=0.5)": lambda: sg.fore(gamma=0.5),
    "fore(gamma=-0.5)": lambda: sg.fore(gamma=-0.5),
    "sore()": sg.sore,
    "sore(zeta=0.3)": lambda: sg.sore(zeta=0.3),
    "sore(gamma=0.5)": lambda: sg.sore(gamma=0.5),
    "cglp(1, 10)": lambda: sg.cglp(1, 10),
    "cglp(1, 10, gamma=0.5)": lambda: sg.cglp(1, 10, gamma=0.5),
    "higs()": sg.higs,
    "polytope": lambda: sg.PolytopicSystem([ct.ss(A, [[1], [0]], [[1, 0]], 0) for A in VERTICES]),
}


def switched_by_input(seed):
    """Return a system with 2 to 4 states and 1 or 2 channels, which its input switches."""
    rng = np.random.default_rng(seed)
    n, m = 2 + seed // 3 % 3, 1 + seed // 9 % 2
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.5, 1.2)) * np.eye(n)
    B, C, D = (rng.normal(size=shape) for shape in ((n, m), (m, n), (m, m)))
    base, walls = ct.ss(A, B, C, D * rng.integers(2)), rng.normal(size=(2, n + m))
    R = np.diag(np.arange(n) > 0) * 1.0
    if seed % 3 == 0:
        return sg.ResetSystem(base, R, trigger=walls[0])
    if seed % 3 == 1:
        M = np.outer(np.eye(n + m)[0], walls[0])
        return sg.ResetSystem(base, R, M + M.T)
    walls, cones, modes = walls[: rng.integers(1, 3)], [], []
    for signs in itertools.product((1, -1), repeat=len(walls)):
        changes = 0.3 * rng.normal(size=(n, n + m)) / np.sqrt(n / 2)
        modes.append(ct.ss(A + changes[:, :n], B + changes[:, n:], C, base.D))
        cones.append(np.diag(signs) @ walls)
    return sg.PiecewiseLinearSystem(modes, cones)


def with_any_law(seed):
    """Return the same sizes, with two unrelated modes or with a jump set of any shape."""
    rng = np.random.default_rng(seed)
    n, m = 2 + seed % 3, 1 + seed // 3 % 2

    def flow():
        A = rng.normal(size=(n, n))
        A -= (np.linalg.eigvalsh(A + A.T).max() / 2 + 0.3) * np.eye(n)
        B, C, D = (rng.normal(size=shape) for shape in ((n, m), (m, n), (m, m)))
        return ct.ss(A, B, C, D * rng.integers(2))

    if seed % 2:
        wall = rng.normal(size=(1, n + m))
        return sg.PiecewiseLinearSystem([flow(), flow()], [wall, -wall])
    M, base = rng.normal(size=(n + m, n + m)), flow()
    return sg.ResetSystem(base, np.diag(rng.integers(2, size=n) * (np.arange(n) > 0)), M + M.T)


def report(name, system):
    """Print a line, and return the share: 0 if nothing can be simulated, None if unbounded."""
    start = time.process_time()
    bound = sg.sg_overapprox(system)
    middle = time.process_time()
    try:
        inner = sg.sg_underapprox(system, seed=0, bound=bound)
    except ValueError as error:
        print(f"{name:24} {error}")
        return 0.0
    print(
        f"{name:24} filled {inner.filled or np.nan:.3f},",
        f"gain {inner.gain:.3f} to {bound.gain:.3f},",
        f"areas {inner.area:.3g} and {bound.area:.3g} ({bound.storage}),",
        f"{middle - start:.1f} s and {time.process_time() - middle:.1f} s",
        flush=True,
    )
    return (inner.filled or 0.0) if bound.bounded else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["elements", "random", "general"])
    parser.add_argument("count", type=int, nargs="?", default=54)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    if options.part == "elements":
        for name, make in ELEMENTS.items():
            report(name, make())
    else:
        draw = switched_by_input if options.part == "random" else with_any_law
        shares = [report(f"seed {seed}", draw(seed)) for seed in seeds]
        known = [share for share in shares if share is not None]
        print(f"{len(shares) - len(known)} unbounded; quartiles of the other {len(known)}:")
        print(np.percentile(known, [0, 25, 50, 75, 100]).round(2))
