"""The multiplier route and `sg_certify`: their speed, and their verdicts on seeded motion designs.

Run as ``python -m tests.benchmarks.certify speed``, ``... large`` or ``... designs [COUNT]``.
"""

import argparse
import time
from collections import Counter
from functools import partial

from joblib import Parallel, delayed

import control_sg as sg
from tests import paper
from tests.benchmarks.hybrid import mass_chain, peak_memory
from tests.benchmarks.timing import best_time
from tests.literal import paper_procedure
from tests.stability import motion_designs

ROOM = 0.05  # H-beta has room if its range of beta is this share of beta wide
DIVERGES, DECAYS = 10, 0.01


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
    unit, _ = best_time(lambda: paper_procedure(paper.reset(), *paper.RESET_GRIDS, solver="SCS"), 2)
    print(f"the paper's procedure for its reset example: {unit:.2f} s")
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


def judge(seed):
    design = motion_designs.draw(seed)
    controller, plant = design.systems()
    start = time.process_time()
    verdict = sg.sg_certify(controller, plant)
    seconds = time.process_time() - start
    on_data = sg.sg_certify(controller, design.measured(), method="multiplier")
    said = verdict.status + f", by {verdict.test}" * bool(verdict.test)
    return said, on_data.conditional, seconds, design.base_is_stable(), design.h_beta_room()


def designs(options):
    seeds = range(options.count)
    growths = motion_designs.growth([motion_designs.draw(seed) for seed in seeds])
    tally, faults, times = Counter(), [], {}
    found = Parallel(options.jobs)(map(delayed(judge), seeds))
    for seed, (said, conditional, seconds, base, room), growth in zip(
        seeds, found, growths, strict=True
    ):
        kind = (
            "H-beta with room"
            if room > ROOM
            else "base loop stable"
            if base
            else "base loop unstable"
        )
        motion = "diverges" if growth > DIVERGES else "decays" if growth < DECAYS else "unclear"
        tally[
            kind, "delay" if seed % 2 else "no delay", motion, said, "conditional" * conditional
        ] += 1
        times.setdefault(said, []).append(seconds)
        certified = said.startswith("certified")
        if (
            (room > ROOM and not (certified and conditional))
            or (motion == "diverges" and (certified or conditional))
            or (motion == "decays" and said.startswith("unstable"))
        ):
            faults.append(seed)
    for key, count in sorted(tally.items()):
        print(f"{count:4} ", "; ".join(filter(None, key)))
    for said, seconds in times.items():
        print(
            f"{said}: median {sorted(seconds)[len(seconds) // 2]:.2f} s, most {max(seconds):.1f} s"
        )
    print("faults:", faults)
    return bool(faults)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, large, designs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    raise SystemExit(parts[options.part](options))
