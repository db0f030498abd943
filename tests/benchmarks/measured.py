"""Counts the verdicts on sampled loops: ``python -m tests.benchmarks.measured [count]``."""

import sys
from collections import Counter

import control_sg as sg
from tests.linear.sampled_loops import KINDS, draw, inner_gains

GRIDS = {"500 points, 0.003 to 300": (0.003, 300, 500), "40 points, 0.1 to 10": (0.1, 10, 40)}


def main(count):
    for title, grid in GRIDS.items():
        print(title)
        for kind in KINDS:
            tally = Counter()
            for seed in range(count):
                loop = draw(seed, kind, *grid)
                stable, passes = loop.is_stable(), sg.sg_feedback_margin(loop.data).conditional
                tally["stable"] += stable
                tally["of those conditional"] += stable and passes
                tally["unstable"] += not stable
                tally["WRONG verdict"] += passes and not stable
                found = sg.MeasuredSystem(loop.data).integrators
                tally["integrators asked for"] += found is None
                tally["misread"] += found not in (None, loop.integrators)
                if seed % 3 == 0:
                    gains = inner_gains(sg.sg_gain_range(loop.data, tol=1e-2).intervals)
                    tally["WRONG gain range"] += not all(map(loop.is_stable, gains))
            print(f"  {kind:12}", ", ".join(f"{key} {n}" for key, n in tally.items()), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
