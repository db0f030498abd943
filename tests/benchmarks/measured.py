"""The campaign on sampled loops: ``python -m tests.benchmarks.measured [COUNT] [--first SEED]``.

Each verdict on data is judged by the model that was sampled. It also counts how many loops are
conditional, of those whose samples resolve every resonance and whose model is certified with a
gain margin of 1.5. The exit status is 1 on a finding.
"""

import argparse
import multiprocessing
import warnings
from collections import Counter, defaultdict

import numpy as np

import control_sg as sg
from tests.refute import sampled_cases
from tests.refute.draw_linear import Source
from tests.refute.families import start_worker
from tests.refute.trial import FINDINGS, Trial

DISCRETE, PATIENCE, ROOM = 0.2, 20, 1.5
COLUMNS = ("drawn", "near", "conditional", "unstable", "undecided", *FINDINGS, "not judged")
COLUMNS += ("timed out", "refused", "with room", "of those")


def run(seed):
    """Return the record of one loop, its kinds, and the columns in which it counts."""
    rng = np.random.default_rng(seed)
    trial = Trial(seed, "sampled", Source(rng, rng.random() < DISCRETE), PATIENCE)
    with warnings.catch_warnings(action="ignore"):
        loop, verdict = sampled_cases.verdict(trial)
        (record,) = trial.records
        counts = ["drawn", record.outcome, *["near"] * loop.is_near]
        if verdict is not None:
            counts.append("conditional" if verdict.conditional else verdict.status)
        if loop.is_resolved and not loop.is_near and has_room(loop, trial):
            counts += ["with room", *["of those"] * ("conditional" in counts)]
    channels = f"{loop.plant.model.size} channel(s)"
    return record, (loop.grid, loop.element, channels, "all"), counts


def has_room(loop, trial):
    """Return whether the model is certified with a gain margin; not if that takes too long."""

    def certified():
        controller = loop.controller.make()
        if not (own := sg.sg_certify(controller, loop.plant.make(), tol=0.2)).certified:
            return False
        if "Lyapunov" in own.test:
            return own.gain_margin >= ROOM
        # For the other tests, a second verdict is much quicker than the margin.
        return sg.sg_certify(controller, loop.plant.make(ROOM), tol=0.2).certified

    return trial.case("the model", certified, bool)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    options, table = parser.parse_args(), defaultdict(Counter)
    seeds = range(options.first, options.first + options.count)
    with multiprocessing.get_context("spawn").Pool(options.jobs, start_worker) as pool:
        for record, kinds, counts in pool.imap_unordered(run, seeds):
            for position, kind in enumerate(kinds):
                table[position, kind].update(counts)
            is_missed = "with room" in counts and "of those" not in counts
            if is_missed or record.outcome not in ("upheld", "no claim"):
                print("missed: " * is_missed + str(record), flush=True)
    print(f"{'':13}" + "".join(f"{name:>12}" for name in COLUMNS))
    for (_, kind), counts in sorted(table.items()):
        print(f"{kind:13}" + "".join(f"{counts[name]:12}" for name in COLUMNS))
    return any(table[3, "all"][name] for name in FINDINGS)


if __name__ == "__main__":
    raise SystemExit(main())
