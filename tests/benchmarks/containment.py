"""Whether simulated points of seeded random systems of every class lie in their bounds."""

import sys

import numpy as np

import control_sg as sg
from tests.zoo import KINDS, random_system


def excess(system, count, hard=None, storage="auto", extremal=True):
    """Return how far the worst sampled point lies outside the bound, relative to the gain."""
    graph = sg.sg_overapprox(system, hard=hard, storage=storage, tol=1e-2)
    inner = sg.sg_underapprox(system, seed=0, count=count, bound=graph, extremal=extremal)
    assert graph.certified and len(graph.constraints) and len(inner.points) > count / 4
    return np.max(graph.distance(inner.points)) / inner.gain


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 20)
    for kind in KINDS:
        worst = max(excess(random_system(kind, seed), 100, seed % 3 == 0 or None) for seed in seeds)
        print(f"{kind:14} {len(seeds)} systems, worst excess {worst:.1e}")
