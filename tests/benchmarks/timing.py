"""Timing that the benchmarks share."""

import time


def best_time(job, repeats=5):
    """Return the shortest of several runs in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        best = min(best, time.perf_counter() - start)
    return best, result
