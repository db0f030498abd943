"""Time bounds and inner estimates against the paper's procedure, one problem for each centre.

Run with ``python -m tests.benchmarks.hybrid``.
"""

import resource
import subprocess
import sys
from statistics import median

import control as ct
import numpy as np

import control_sg as sg
from tests import paper
from tests.benchmarks.timing import best_time, mean_time
from tests.literal import paper_procedure


def chain(masses):
    """Return a chain of damped masses, from the force on the first to the position of the last."""
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    K[-1, -1] = 1
    A = np.block([[0 * K, np.eye(masses)], [-K, -0.2 * K - 0.1 * np.eye(masses)]])
    return ct.ss(A, np.eye(2 * masses)[:, [masses]], np.eye(2 * masses)[[masses - 1]], 0)


def mass_chain(masses=10, element=True):
    """Return a FORE ahead of that chain."""
    return chain(masses) * (sg.fore(1.0) if element else sg.fore(1.0).base)


def peak_memory(statement):
    """Return the peak memory in MB of a fresh process that runs the statement."""
    setup = "import control_sg as sg; from tests import paper; "
    setup += "from tests.benchmarks.hybrid import mass_chain, own_peak; "
    command = [sys.executable, "-c", f"{setup}{statement}; print(own_peak())"]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def own_peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def against_procedure(job, make, grids, rounds):
    """Return the ratios of the procedure's time to the job's, the job's time, and its result.

    The two are timed in turn and for about as long, so that a busy machine slows both alike.
    """
    paper_procedure(make(), [0], [], solver="SCS")  # this pays for the imports
    ratios, times = [], []
    for _ in range(rounds):
        unit, _ = mean_time(lambda: paper_procedure(make(), *grids, solver="SCS"))
        seconds, result = mean_time(job, min(unit / 2, 2))
        ratios.append(unit / seconds)
        times.append(seconds)
    return ratios, median(times), result


def example(make, grids, rounds):
    print(f"{make.__name__}, against the paper's {sum(map(len, grids))} problems by SCS:")
    for storage in ("quadratic", "auto"):
        ratios, seconds, graph = against_procedure(
            lambda s=storage: sg.sg_overapprox(make(), storage=s), make, grids, rounds
        )
        print(
            f"  {graph.storage:9} storage {seconds:.3f} s, {median(ratios):.1f} times faster "
            f"({min(ratios):.1f} to {max(ratios):.1f}); "
            f"gain {graph.gain:.4f}, area {graph.area:.4f}"
        )
    seconds, inner = best_time(lambda: sg.sg_underapprox(make(), seed=0), 2)
    print(
        f"  inner estimate    {seconds:.3f} s with the bound; gain {inner.gain:.4f}, "
        f"{inner.filled:.3f} of the area"
    )


if __name__ == "__main__":
    peak = peak_memory("sg.sg_overapprox([paper.reset(), paper.piecewise()])")
    print(f"peak memory for both examples: {peak:.0f} MB")
    example(paper.reset, paper.RESET_GRIDS, 15)
    example(paper.piecewise, paper.PIECEWISE_GRIDS, 3)
