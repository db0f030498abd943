"""Time the default bounds, and calls that are easily slow, against the paper's procedure.

Run with ``python -m tests.benchmarks.slow_cases``. Times are CPU times, and each call is timed in
turn with the procedure, so that a busy machine slows both alike.
"""

import time
from statistics import median

import control as ct
import numpy as np

import control_sg as sg
from tests import paper
from tests.benchmarks.hybrid import chain, mass_chain
from tests.literal import paper_procedure

ROUNDS = 3
s = ct.tf("s")
G = 2.992 / (s**3 + 2 * s**2 + 2 * s + 1)  # with a gain of 3, the loop would be unstable
PI = ct.ss(0.1 + 0.02 / s)


def nlsys_loop():
    """Return a second-order plant in a loop with a tanh."""
    plant = ct.ss(1 / (s**2 + s + 1))
    return ct.feedback(
        ct.nlsys(plant), ct.nlsys(None, lambda t, x, u, _: np.tanh(u), inputs=1, outputs=1)
    )


SLOW_CASES = {
    "saturation in the feedback path": lambda: sg.sg_overapprox(sg.feedback(G, sg.saturation())),
    "saturation in the forward path": lambda: sg.sg_overapprox((G * sg.saturation()).feedback()),
    "sg_certify of that pair": lambda: sg.sg_certify(G, sg.saturation()),
    "sg_feedback_margin of that pair": lambda: sg.sg_feedback_margin(G, sg.saturation()),
    "13 states, FORE forward": lambda: sg.sg_overapprox(mass_chain(6).feedback()),
    "13 states, FORE in feedback": lambda: sg.sg_overapprox(sg.feedback(chain(6), sg.fore())),
    "the same, a tenth of the gain": lambda: sg.sg_overapprox(
        sg.feedback(0.1 * chain(6), sg.fore())
    ),
    "with a PI, FORE forward": lambda: sg.sg_overapprox((chain(6) * PI * sg.fore()).feedback()),
    "with a PI, FORE in feedback": lambda: sg.sg_overapprox(sg.feedback(chain(6) * PI, sg.fore())),
    "the reset example by SCS": lambda: sg.sg_overapprox(paper.reset(), solver="SCS"),
    "inner estimate of an nlsys loop": lambda: sg.sg_underapprox(nlsys_loop(), seed=0),
}


def cpu_time(job, repeats=1):
    """Return the mean CPU time of a job in seconds, and its last result."""
    start = time.process_time()
    for _ in range(repeats):
        result = job()
    return (time.process_time() - start) / repeats, result


def procedure_time(make, grids):
    return cpu_time(lambda: paper_procedure(make(), *grids, solver="SCS"))[0]


def default_bounds():
    examples = (paper.reset, paper.RESET_GRIDS, ROUNDS), (paper.piecewise, paper.PIECEWISE_GRIDS, 1)
    for make, grids, rounds in examples:
        slow, fast = [], []
        for _ in range(rounds):
            slow.append(procedure_time(make, grids))
            seconds, graph = cpu_time(lambda m=make: sg.sg_overapprox(m()), 10)
            fast.append(seconds)
        print(
            f"{make.__name__}: the procedure {median(slow):.2f} s, the default bound "
            f"{median(fast):.3f} s, {median(np.divide(slow, fast)):.1f} times faster; "
            f"area {graph.area:.4f}"
        )


def slow_cases():
    print("as a share of the procedure's time on the reset example:")
    for name, job in SLOW_CASES.items():
        unit, (seconds, result) = procedure_time(paper.reset, paper.RESET_GRIDS), cpu_time(job)
        print(f"  {name:32} {seconds:5.2f} s, {seconds / unit:4.2f}  {result!r}")


if __name__ == "__main__":
    # The first call of each pays for imports.
    paper_procedure(paper.reset(), [0], [], solver="SCS")
    sg.sg_overapprox(paper.reset())
    default_bounds()
    slow_cases()
