"""Time bounds and inner estimates against the paper's procedure, one problem for each centre.

Run with ``python -m tests.benchmarks.hybrid``.
"""

import resource
import subprocess
import sys

import control as ct
import numpy as np

import control_sg as sg
from tests import paper
from tests.benchmarks.timing import best_time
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


def examples():
    peak = peak_memory("sg.sg_overapprox([paper.reset(), paper.piecewise()], storage='quadratic')")
    print(f"peak memory for both examples: {peak:.0f} MB")
    for make, grids in ((paper.reset, paper.RESET_GRIDS), (paper.piecewise, paper.PIECEWISE_GRIDS)):
        slow, _ = best_time(lambda m=make, g=grids: paper_procedure(m(), *g, solver="SCS"), 2)
        print(f"{make.__name__}: the paper's {sum(map(len, grids))} problems by SCS, {slow:.2f} s")
        for storage in ("quadratic", "auto"):
            fast, graph = best_time(lambda m=make, s=storage: sg.sg_overapprox(m(), storage=s))
            print(
                f"  {graph.storage:9} storage {fast:.3f} s, {slow / fast:5.1f} times faster; "
                f"gain {graph.gain:.4f}, area {graph.area:.4f}"
            )
        fast, inner = best_time(lambda m=make: sg.sg_underapprox(m(), seed=0), 2)
        print(
            f"  inner estimate    {fast:.3f} s, {slow / fast:5.1f} times faster; "
            f"gain {inner.gain:.4f}, {inner.filled:.3f} of the area, the bound's time included"
        )


if __name__ == "__main__":
    examples()
