"""Timing that the benchmarks share."""

import itertools
import time


def best_time(job, repeats=5):
    """Return the shortest of several runs in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        best = min(best, time.perf_counter() - start)
    return best, result


def mean_time(job, least=0.0):
    """Return the mean CPU time of a job that is repeated for `least` seconds, and its result."""
    start = time.process_time()
    for runs in itertools.count(1):
        result = job()
        if (seconds := time.process_time() - start) >= least:
            return seconds / runs, result
