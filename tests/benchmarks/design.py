"""What one operation on two graphs costs, and how a sweep gains from a second core."""

import numpy as np

import control_sg as sg
from tests import paper
from tests.benchmarks.timing import best_time


def operations():
    print("an operation may cost 5 times the quadratic bound of the reset example")
    R, P, L = sg.sg_overapprox([paper.reset(), paper.piecewise(), paper.third_order()])
    for g, h in ((R, L), (P, L), (P, R)):
        for name, operate in (("+", g.plus), ("*", g.times), ("feedback", g.feedback)):
            unit, _ = best_time(lambda: sg.sg_overapprox(paper.reset(), storage="quadratic"))
            seconds, result = best_time(lambda operate=operate, h=h: operate(h))
            label, count = f"{g.sysname} {name} {h.sysname}", len(result.constraints)
            print(f"  {label:14} {seconds:.3f} s  {seconds / unit:4.1f} times  {count} constraints")


def sweep():
    gains = np.linspace(0.5, 2, 25)
    systems = [make(gain, 1 / gain) for gain in gains for make in (paper.reset, paper.piecewise)]
    print(f"sweep of {len(systems)} hybrid systems; two cores should be 1.6 times faster than one")

    def seconds(n_jobs):
        return best_time(lambda: sg.sg_overapprox(systems, n_jobs=n_jobs, progress=False), 1)[0]

    # Taking turns evens out a machine whose speed drifts.
    (one, cold), (again, warm), (last, warmer) = ((seconds(1), seconds(2)) for _ in range(3))
    one, warm = min(one, again, last), min(warm, warmer)
    print(f"  one core {one:.1f} s; two cores {warm:.1f} s, {one / warm:.2f} times faster")
    print(f"  with the start of the workers {cold:.1f} s, {one / cold:.2f} times faster")


if __name__ == "__main__":
    operations()
    sweep()
