"""The multiplier route and `sg_certify`: their speed, and their verdicts on seeded motion designs.

Run as ``python -m tests.benchmarks.certify speed``, ``... large``, ``... designs [COUNT]`` or
``... margins [COUNT]``.
"""

import argparse
from collections import Counter, defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import control_sg as sg
from tests import paper
from tests.benchmarks.hybrid import mass_chain, peak_memory
from tests.benchmarks.timing import best_time, mean_time
from tests.literal import paper_procedure
from tests.stability import motion_designs

ROOM = 0.05  # H-beta has room if its range of beta is this share of beta wide
DIVERGES, DECAYS = 10, 0.01
RESETS, MARGINS = "from reset to reset", ("gain_margin", "delay_margin", "disk_margin")


def paper_time():
    unit, _ = best_time(lambda: paper_procedure(paper.reset(), *paper.RESET_GRIDS, solver="SCS"), 2)
    print(f"the paper's procedure for its reset example: {unit:.2f} s")
    return unit


def speed(_):
    slow, by_lmi = best_time(lambda: sg.sg_overapprox(mass_chain(), method="lmi"), 2)
    fast, graph = best_time(lambda: sg.sg_overapprox(mass_chain()), 5)
    print(
        f"21 states: LMI {slow:.2f} s, {graph.method} {fast:.2f} s, {slow / fast:.1f} times faster"
    )
    print(
        f"  areas {by_lmi.area:.5f} and {graph.area:.5f},",
        f"gains {by_lmi.gain:.5f} and {graph.gain:.5f}",
    )
    paper_time()
    for seed in (1, 2, 4, 5):
        design = motion_designs.draw(seed)
        seconds, verdict = best_time(lambda d=design: sg.sg_certify(*d.systems()), 2)
        print(f"  design {seed}: {seconds:.2f} s, {verdict.status}, {verdict.test}")


def large(_):
    for masses in (100, 500):
        job = partial(sg.sg_overapprox, mass_chain(masses, element=False))
        base, _ = best_time(job, 1)
        ours, graph = best_time(lambda m=masses: sg.sg_overapprox(mass_chain(m)), 1)
        peak = peak_memory(f"sg.sg_overapprox(mass_chain({masses}))")
        print(
            f"{2 * masses + 1} states: {ours:.1f} s, {ours / base:.1f} times its base system, "
            f"{peak:.0f} MB, gap {graph.gap:.1e}, certified {graph.certified}"
        )


class Judged(NamedTuple):
    kind: str
    said: str
    is_conditional: bool
    seconds: float
    gain: float
    gain_seconds: float


def judge(seed):
    design = motion_designs.draw(seed)
    controller, plant = design.systems()
    seconds, verdict = mean_time(lambda: sg.sg_certify(controller, plant))
    on_data = sg.sg_certify(controller, design.measured(), method="multiplier")
    said = verdict.status + f", by {verdict.test}" * bool(verdict.test)
    kind = "base loop stable" if design.base_is_stable() else "base loop unstable"
    kind = "H-beta with room" if design.h_beta_room() > ROOM else kind
    gain_seconds, gain = mean_time(lambda: verdict.gains[1, 1] if RESETS in said else np.nan)
    kind += ", delay" if design.delay else ", no delay"
    return Judged(kind, said, on_data.conditional, seconds, gain, gain_seconds)


def designs(options):
    drawn = [motion_designs.draw(seed) for seed in range(options.count)]
    growths, reached = motion_designs.growth(drawn), motion_designs.sine_gains(drawn)
    unit, found = paper_time(), Parallel(options.jobs)(map(delayed(judge), range(options.count)))
    tally, faults, times, ratios = Counter(), [], defaultdict(list), defaultdict(list)
    for seed, (each, growth, sine) in enumerate(zip(found, growths, reached, strict=True)):
        motion = "diverges" if growth > DIVERGES else "decays" if growth < DECAYS else "unclear"
        tally[each.kind, motion, each.said, "conditional" * each.is_conditional] += 1
        times[each.kind].append(each.seconds / unit)
        if RESETS in each.said:
            ratios[each.kind].append(each.gain / sine)
            times["the gains"].append(each.gain_seconds / unit)
        certified = each.said.startswith("certified")
        if (
            (each.kind.startswith("H-beta") and not (certified and each.is_conditional))
            or (motion == "diverges" and (certified or each.is_conditional))
            or (motion == "decays" and each.said.startswith("unstable"))
            or each.gain < sine
        ):
            faults.append(seed)
    for key, count in sorted(tally.items()):
        print(f"{count:4} ", "; ".join(filter(None, key)))
    for kind, own in sorted(times.items()):
        print(f"time, {kind}: median {np.median(own):.2f} of that procedure, most {max(own):.1f}")
    ratios["all"] = [ratio for own in ratios.values() for ratio in own]
    for kind, own in sorted(ratios.items()):
        finite = [ratio for ratio in own if ratio < np.inf]
        print(
            f"gain over that of sines, {kind}: {len(finite)} of {len(own)} finite, "
            f"least {min(own):.3f}, median {np.median(own):.2f}, most {max(finite):.1f}"
        )
    print("faults:", faults)
    return bool(faults)


def margins_of(seed):
    design = motion_designs.draw(seed)
    if RESETS not in (verdict := sg.sg_certify(*design.systems())).test:
        return None
    seconds, values = zip(*(mean_time(partial(getattr, verdict, n)) for n in MARGINS), strict=True)
    gain, delay = values[0], values[1] * design.crossover
    most_gain = motion_designs.limit(design.times, 1, 100) or np.nan
    most_delay = motion_designs.limit(design.later, 0.01, 3) or np.nan
    return gain / most_gain, delay / most_delay, values[2], *seconds


def margins(options):
    unit, found = (
        paper_time(),
        Parallel(options.jobs)(map(delayed(margins_of), range(options.count))),
    )
    table = np.array([row for row in found if row]) / [1, 1, 1, unit, unit, unit]
    names = "gain margin over the simulated limit", "delay margin over that limit", "disk margin"
    print(f"{len(table)} designs that are proved from reset to reset: least, median and greatest")
    for name, column in zip([*names, *(f"time of {n}" for n in MARGINS)], table.T, strict=True):
        print(f"  {name}: {np.nanquantile(column, [0, 0.5, 1]).round(2)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, large, designs, margins)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    raise SystemExit(parts[options.part](options))
