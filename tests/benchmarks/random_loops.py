"""Checks loop verdicts and gain bounds against closed-loop poles, on seeded random pairs.

Run as ``python -m tests.benchmarks.random_loops [COUNT] [--first SEED] [--tol TOL]``.
"""

import argparse
import warnings
from collections import Counter

import control as ct
import numpy as np

import control_sg as sg
from tests.linear import plants


def random_pair(seed):
    """Return H1, H2 and the sign. In every third pair H1 is the identity."""
    rng = np.random.default_rng(seed)
    size, discrete = rng.choice([1, 1, 1, 2, 2, 3]), rng.random() < 0.4
    kinds = rng.choice(plants.KINDS, 2)
    pair = [plants.random_system(rng, kind, size, discrete) for kind in kinds]
    if size == 1 and rng.random() < 0.5:
        pair = [ct.tf(sys) for sys in pair]
    if seed % 3 == 0:
        return ct.ss([], [], [], np.eye(size)), pair[1], -1
    return pair[0] * 10 ** rng.uniform(-1, 0.5), pair[1], rng.choice([-1, -1, 1])


def judge(seed, tol=1e-3):
    """Return what became of one pair; faults are in capitals."""
    first, second, sign = random_pair(seed)
    result = sg.sg_feedback_margin(first, second, sign=sign, tol=tol)
    with warnings.catch_warnings(action="ignore"):
        loop, margin = plants.closed_loop(first, second, sign)
        gain = plants.true_gain(loop) if result.certified else np.inf
    if result.certified and margin <= 0:
        return "UNSTABLE BUT CERTIFIED"
    if result.certified and result.gain_bound < gain * (1 - 1e-6):
        return "GAIN BOUND TOO LOW"
    if seed % 3 == 0 and margin > 1e-7:
        # Against the identity the test is exact.
        if not result.certified:
            return "STABLE UNITY LOOP NOT CERTIFIED"
        if result.gain_bound > gain * (1 + 5 * tol):
            return "UNITY LOOP'S BOUND LOOSE"
    if result.certified:
        return f"certified by the {'hard' if result.hard else 'soft'} test"
    return "stable, not certified" if margin > 0 else "unstable, not certified"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--tol", type=float, default=1e-3)
    options = parser.parse_args()
    outcomes = Counter()
    for seed in range(options.first, options.first + options.count):
        outcomes[outcome := judge(seed, options.tol)] += 1
        if outcome.isupper():
            print(f"seed {seed}: {outcome}", flush=True)
    for outcome, count in outcomes.most_common():
        print(f"{count:6}  {outcome}")
    return any(outcome.isupper() for outcome in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
