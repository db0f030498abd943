"""How long calls keep their user waiting, in units of the paper's procedure on its reset example.

Run as ``python -m tests.benchmarks.waiting loops [COUNT]``, ``... calls``, ``... sectors`` or
``... states``. The loops are those of `small_loops`.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import control as ct
import cvxpy
import numpy as np

import control_sg as sg
from control_sg.progress import OutOfTime, Watch, is_out_of_time, time_limit
from control_sg.proof.checker import on_step
from tests import paper
from tests.benchmarks import small_loops
from tests.benchmarks.hybrid import chain, own_peak
from tests.benchmarks.timing import best_time, mean_time
from tests.literal import paper_procedure
from tests.stability.many_channels import coupled, network

s = ct.tf("s")
MARGINS = ("gain_margin", "delay_margin", "disk_margin")
#: The aims for the median and for the worst case.
AIMS = {"verdict": (0.05, 2), **dict.fromkeys(MARGINS, (0.2, 3)), "graph": (0.1, 3)}
BATCH = 16  # so many loops share a process, and with it one measurement of the unit


def unit():
    job = partial(paper_procedure, paper.reset(), *paper.RESET_GRIDS, solver="SCS")
    return mean_time(job)[0]


class Stopwatch:
    """Stands in for a progress bar, and records the longest time in which it did not move."""

    total = None

    def __init__(self):
        self.last, self.longest = time.perf_counter(), 0.0

    def update(self, _):
        now = time.perf_counter()
        self.last, self.longest = now, max(self.longest, now - self.last)

    def set_postfix_str(self, *_, **__):
        pass


class Record(NamedTuple):
    seed: int
    call: str
    time: float
    is_cut_short: bool
    silence: float
    megabytes: float
    answer: str


def timed(seed, call, job, seconds, patience):
    """Return the record of one call, and its result."""
    stopwatch, result, start = Stopwatch(), None, time.process_time()
    on_step.set(Watch(stopwatch))
    with time_limit(patience * seconds), warnings.catch_warnings(action="ignore"):
        with suppress(OutOfTime):
            result = job()
        is_cut_short = is_out_of_time()
    stopwatch.update(0)
    used = (time.process_time() - start) / seconds
    answer = getattr(result, "status", getattr(result, "area", result))
    return Record(
        seed, call, used, is_cut_short, stopwatch.longest, own_peak(), str(answer)
    ), result


def closed_loop(first, second):
    """Return the closed loop; None for a linear one with data, which cannot be closed."""
    if isinstance(second, ct.FrequencyResponseData):
        if isinstance(first, int):
            return None
        second = sg.MeasuredSystem(second)
    return sg.feedback(second * first, np.eye(second.noutputs))


def batch(seeds, calls, patience):
    sg.sg_certify(sg.saturation(), 1 / (s + 1))
    cvxpy.Problem(cvxpy.Minimize(cvxpy.Variable(nonneg=True))).solve(solver="SCS")
    seconds, records = unit(), []
    for seed in seeds:
        run = partial(timed, seed, seconds=seconds, patience=patience)
        record, verdict = run("verdict", partial(sg.sg_certify, *small_loops.draw(seed)))
        records.append(record)
        for name in MARGINS if verdict.certified or verdict.conditional else ():
            if name in calls:
                records.append(run(name, partial(getattr, verdict, name))[0])
        if "graph" in calls and (system := closed_loop(*small_loops.draw(seed))) is not None:
            records.append(run("graph", partial(sg.sg_overapprox, system))[0])
    return seconds, records


def loops(options):
    batches = np.array_split(np.arange(options.count), -(-options.count // BATCH))
    job, units, records = partial(batch, calls=options.calls, patience=options.patience), [], []
    pool = get_context("spawn").Pool(options.jobs, maxtasksperchild=1)
    # After Ctrl-C, the batches that are done are still reported.
    with pool, suppress(KeyboardInterrupt):
        for seconds, own in pool.imap(job, [each.tolist() for each in batches]):
            units.append(seconds)
            records += own
            if options.save:
                with open(options.save, "w") as file:
                    json.dump(records, file)
    print(f"the paper's procedure: {min(units):.2f} to {max(units):.2f} s")
    for call, (median, worst) in AIMS.items():
        if own := [record for record in records if record.call == call]:
            summary(call, own, median, worst)
    for name in ("silence", "megabytes"):
        most = max(records, key=lambda record: getattr(record, name))
        print(f"{name}: at most {getattr(most, name):.1f}, in the {most.call} of loop {most.seed}")


def summary(call, records, median, worst):
    times = np.array([record.time for record in records])
    print(
        f"{call}, {len(times)} calls: median {np.median(times):.3f} (aim {median}), nine in ten "
        f"within {np.quantile(times, 0.9):.2f}, worst {times.max():.1f} (aim {worst}); "
        f"{(times > worst).sum()} over that, {sum(r.is_cut_short for r in records)} cut short"
    )
    by_kind = defaultdict(list)
    for record in records:
        by_kind[small_loops.kind_of(record.seed)].append(record)
    for kind, own in by_kind.items():
        slowest = max(own, key=lambda record: record.time)
        print(
            f"  {kind:14} median {np.median([record.time for record in own]):5.2f}, "
            f"worst {slowest.time:5.2f} (loop {slowest.seed})"
        )


def calls(_):
    """Small calls that are easily slow, each with its aim."""
    stage = sg.DelaySystem(1 / (2 * s**2 + 16 * s + 3200), 4e-4)
    cglp = ct.series(sg.cglp(300, 6000), 9e4 * (1 + 30 / s) * (s / 150 + 1) / (s / 600 + 1))
    lag, clip = sg.DelaySystem(2 / (s + 1), 0.1), sg.saturation()
    data = ct.frd(1.02 / ((10 * s + 1) * (s**2 + 0.2 * s + 1)), np.logspace(-2, 2, 400))
    late = sg.DelaySystem(4.062 / (s + 1), 0.5)
    jobs = {
        "gain margin, CgLp and a delay": (0.3, lambda: sg.sg_certify(cglp, stage).gain_margin),
        "gain margin, a delayed lag": (0.3, lambda: sg.sg_certify(clip, lag).gain_margin),
        "gain margin, data": (0.3, lambda: sg.sg_certify(clip, data).gain_margin),
        "a product": (1, lambda: sg.sg_certify(lag * (clip * sg.fore(1, 3)))),
        "an undecided reset loop": (1, lambda: sg.sg_certify(sg.clegg(), late)),
        "two maps": (1, lambda: sg.sg_certify(clip * (4 / (s + 1) ** 3), sg.deadzone(0.1))),
        "32 saturations": (3, lambda: sg.sg_certify(coupled(32) * sg.saturation(size=32) * 1.5)),
        "64 neurons": (4, lambda: sg.sg_certify(*network(32), sign=1)),
    }
    seconds = min(unit(), unit())
    print(f"the paper's procedure: {seconds:.2f} s")
    for name, (aim, job) in jobs.items():
        used, result = best_time(job, 2)
        print(f"  {name:30} {used / seconds:5.2f} (aim {aim}): {getattr(result, 'status', result)}")


def plain_lmi(plant):
    """Return the status of the circle criterion for sectors from 0 to 1, as CVXPY solves it."""
    n, k = plant.B.shape
    P, weights = cvxpy.Variable((n, n), symmetric=True), cvxpy.Variable(k, nonneg=True)
    x, w = np.split(np.eye(n + k), [n])
    following, z = plant.A @ x + plant.B @ w, plant.C @ x + plant.D @ w
    F = following.T @ P @ following - x.T @ P @ x + 2 * w.T @ cvxpy.diag(weights) @ (z - w)
    conditions = [P - np.eye(n) >> 0, (F + F.T) / 2 + 1e-6 * np.eye(n + k) << 0]
    problem = cvxpy.Problem(cvxpy.Minimize(0), conditions)
    problem.solve(solver="CLARABEL")
    return problem.status


def sectors(_):
    for width in (4, 8, 16, 32, 64):
        plant, maps = network(width)
        repeats = 9 if width < 16 else 2
        ours, verdict = best_time(partial(sg.sg_certify, plant, maps, sign=1), repeats)
        # With 128 channels, the plain LMI takes minutes.
        plain, status = (
            best_time(partial(plain_lmi, plant), repeats) if width < 64 else (np.nan, "")
        )
        print(
            f"{2 * width:4} channels: {ours:.3f} s, {verdict.status}; {ours / plain:.2f} times the "
            f"plain LMI, {status}"
        )


def states(_):
    graph, _ = best_time(lambda: sg.sg_overapprox(chain(500)), 1)
    for pi in (0.001 + 1e-5 / s, 0.1 + 0.02 / s):
        seconds, verdict = best_time(partial(sg.sg_certify, pi, chain(500)), 1)
        print(f"1000 states: {verdict.status}, in {seconds / graph:.2f} times the plant's graph")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (loops, calls, sectors, states)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("count", type=int, nargs="?", default=320)
    parser.add_argument("--calls", nargs="*", default=list(AIMS), help="beside the verdicts")
    parser.add_argument("--patience", type=float, default=4, help="ends a call, in those units")
    parser.add_argument("--save", help="a file for the record of each call, as JSON")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    parts[options.part](options)
