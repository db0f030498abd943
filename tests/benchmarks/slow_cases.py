"""Time calls that are easily slow against the paper's procedure on its reset example.

Run with ``python -m tests.benchmarks.slow_cases``.
"""

from statistics import median

import control as ct
import numpy as np

import control_sg as sg
from tests import paper
from tests.benchmarks.hybrid import against_procedure, chain, mass_chain

ROUNDS = 5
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


if __name__ == "__main__":
    print("as a share of the procedure's time on the reset example:")
    for name, job in SLOW_CASES.items():
        ratios, seconds, result = against_procedure(job, paper.reset, paper.RESET_GRIDS, ROUNDS)
        print(f"  {name:32} {seconds:5.2f} s, {1 / median(ratios):4.2f}  {result!r}")
