"""Tries to refute certificates on seeded random graphs and loops.

Run as ``python -m tests.refute [COUNT] [--first SEED] [--jobs N] [--family NAME]``.
COUNT is of cases; a seed gives one to three. ``1 --first SEED --verbose`` replays a seed. The exit
status is 1 on a finding or if 1% of the cases could not be judged, and else 130 on an interrupt.
A case on which the package spends more than ``--patience`` seconds is counted as timed out.
A seeded share of the certified results must also pass `check_certificate` as JSON.
"""

import argparse
import itertools
import multiprocessing
from collections import Counter, defaultdict
from contextlib import ExitStack
from functools import partial

from threadpoolctl import threadpool_limits

from .families import FAMILIES, family_of, run_seed, start_worker
from .trial import ACCEPTED, FINDINGS, JSON_SHARE, NO_JSON, OUTCOMES


def table(records):
    """Return the tallies by family. A claim is a certified or conditional result with content."""
    counts, seconds = defaultdict(Counter), Counter()
    for record in records:
        for row in (record.family, "all"):
            counts[row][record.outcome] += 1
            seconds[row] += record.seconds
    lines = [f"{'':17}" + "".join(f"{h:>11}" for h in ("drawn", "claims", *OUTCOMES, "CPU s/case"))]
    for row in filter(counts.__contains__, [*FAMILIES, "all"]):
        count = counts[row]
        claims = count["upheld"] + count["refuted"] + count["not judged"]
        cells = (count.total(), f"{claims / count.total():.0%}", *(count[o] for o in OUTCOMES))
        cost = seconds[row] / count.total()
        lines.append(f"{row:17}" + "".join(f"{cell:>11}" for cell in cells) + f"{cost:11.3f}")
    texts = [record.json for record in records if record.json]
    lines.append(
        f"JSON was asked of {JSON_SHARE:.0%} of the certified results: {texts.count(ACCEPTED)} "
        f"accepted, and {len(texts) - texts.count(ACCEPTED)} with none"
    )
    seeds = defaultdict(list)
    for record in records:
        if record.outcome in (*FINDINGS, "timed out"):
            seeds[record.kind].append(record.seed)
        if record.json.startswith(NO_JSON):
            seeds[record.json].append(record.seed)
    for kind, found in seeds.items():
        lines.append(f"{len(found):6}  {kind}: seeds {list(dict.fromkeys(found))[:8]}")
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--family", choices=FAMILIES, action="append", help="only its seeds")
    parser.add_argument("--patience", type=float, default=10, help="CPU seconds; 0 for no limit")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    options = parser.parse_args(arguments)
    wanted = options.family or FAMILIES
    seeds = (seed for seed in itertools.count(options.first) if family_of(seed) in wanted)
    seeds = list(itertools.islice(seeds, options.count))
    records, done, interrupted = [], 0, False
    run = partial(run_seed, patience=options.patience)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        each = map
        if options.jobs > 1:
            pool = multiprocessing.get_context("spawn").Pool(options.jobs, start_worker)
            each = stack.enter_context(pool).imap
        try:
            for done, found in enumerate(each(run, seeds), 1):
                records += found
                for record in found:
                    if options.verbose or record.outcome in (*FINDINGS, "not judged"):
                        print(record, flush=True)
                if done % 500 == 0:
                    tally = dict(Counter(record.outcome for record in records))
                    print(f"to seed {seeds[done - 1]}: {len(records)} cases, {tally}", flush=True)
                if len(records) >= options.count:
                    break
        except KeyboardInterrupt:
            interrupted = True
    if done:
        print(f"\nSeeds {seeds[0]} to {seeds[done - 1]}{', interrupted' * interrupted}")
        print(table(records), flush=True)
    outcomes = Counter(record.outcome for record in records)
    if any(outcomes[name] for name in FINDINGS) or outcomes["not judged"] > 0.01 * len(records):
        return 1
    return 130 * interrupted


if __name__ == "__main__":
    raise SystemExit(main())
