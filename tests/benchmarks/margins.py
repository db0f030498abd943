"""Compares the delay and disk margins, and the limits of unknown dynamics, with other methods.

Run as ``python -m tests.benchmarks.margins [COUNT] [--first SEED] [--jobs N]``. Every seed gives
one stable linear loop; `tests.stability.robust_loops` has them, and the references.
"""

import argparse
import time

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import control_sg as sg
from tests.stability.robust_loops import draw_loop

ROUNDING = 1e-6  # of a reference, as a fraction


def ratios(seed):
    """Return the kinds of a loop, each of our figures over its reference, and their times."""
    loop, found = draw_loop(seed), {}
    with threadpool_limits(1):
        verdict = sg.sg_certify(loop.system())
        weighted, bound = loop.with_dynamics()
        asked = {
            "delay margin": (lambda: verdict.delay_margin, loop.delay_margin()),
            "disk margin": (lambda: verdict.disk_margin, loop.disk_margin()),
            "limit of dynamics": (lambda: sg.sg_certify(*weighted).uncertainty_margin, 1 / bound),
        }
        for name, (compute, reference) in asked.items():
            start = time.perf_counter()
            value = float(compute())
            found[name] = (
                1.0 if value == reference else value / reference,
                time.perf_counter() - start,
            )
    return loop.kinds, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = np.arange(options.count) + options.first
    results = Parallel(options.jobs)(map(delayed(ratios), seeds.tolist()))
    kinds = [kind for own, _ in results for kind in own]
    print(", ".join(f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))))
    for name in results[0][1]:
        values, seconds = np.transpose([found[name] for _, found in results])
        allowed = 0.02 if name == "limit of dynamics" else 0.01
        low, high = values < 1 - allowed, values > 1 + ROUNDING
        print(
            f"{name}: {values.min():.4f} to {values.max():.6f} of the reference, median "
            f"{np.median(values):.4f}; median {np.median(seconds):.2f} s, at most "
            f"{seconds.max():.1f} s (seed {seeds[seconds.argmax()]})"
        )
        for words, flags in ((f"over {allowed:.0%} below", low), ("above", high)):
            print(
                f"  {flags.sum()} {words}",
                dict(zip(seeds[flags].tolist(), values[flags].round(5).tolist(), strict=True)),
            )


if __name__ == "__main__":
    main()
