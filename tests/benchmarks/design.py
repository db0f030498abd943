"""What one operation on two graphs costs, and how a sweep gains from a second core."""

import time

import numpy as np

import control_sg as sg
from tests import paper
from tests.benchmarks.timing import best_time


def operations():
    unit, _ = best_time(lambda: sg.sg_overapprox(paper.reset(), storage="quadratic"))
    print(f"quadratic bound of the reset example: {unit:.3f} s; an operation may cost 5 times that")
    R, P, L = sg.sg_overapprox([paper.reset(), paper.piecewise(), paper.third_order()])
    for g, h in ((R, L), (P, L), (P, R)):
        for name, operate in (("+", g.plus), ("*", g.times), ("feedback", g.feedback)):
            seconds, result = best_time(lambda operate=operate, h=h: operate(h), 3)
            label, count = f"{g.sysname} {name} {h.sysname}", len(result.constraints)
            print(f"  {label:14} {seconds:.3f} s  {seconds / unit:4.1f} times  {count} constraints")


def sweep():
    gains = np.linspace(0.5, 2, 25)
    systems = [make(gain, 1 / gain) for gain in gains for make in (paper.reset, paper.piecewise)]
    print(f"sweep of {len(systems)} hybrid systems; two cores should be 1.6 times faster than one")
    seconds = []
    for label, n_jobs in (("one core", 1), ("two, starting the workers", 2), ("two, again", 2)):
        start = time.perf_counter()
        sg.sg_overapprox(systems, n_jobs=n_jobs, progress=False)
        seconds.append(time.perf_counter() - start)
        print(f"  {label:26} {seconds[-1]:6.2f} s  {seconds[0] / seconds[-1]:.2f} times faster")


if __name__ == "__main__":
    operations()
    sweep()
