"""Times the frequency route against python-control and a frequency grid, and checks its graphs.

Run as ``python -m tests.benchmarks.frequency [--models FOLDER] [--only PART]``. The folder holds
one ``.npz`` file with A, B, C and D for each stable plant.
"""

import argparse
import tracemalloc
from functools import partial
from pathlib import Path

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import control_sg as sg
from tests import paper
from tests.benchmarks.timing import best_time
from tests.linear import plants

TOL = 1e-3


def load_models(folder):
    if folder is None:
        rod = 200 * (np.eye(200, k=1) - 2 * np.eye(200) + np.eye(200, k=-1))
        return {
            "heated rod": ct.ss(rod, np.eye(200, 1, -60), np.eye(1, 200, 130), 0),
            "structure, 2x2": plants.lightly_damped(120, 2, seed=1),
            "structure, 3x3": plants.lightly_damped(270, 3, seed=2),
            "structure, 1x1": plants.lightly_damped(348, 1, seed=3),
        }
    models = {}
    for path in sorted(Path(folder).glob("*.npz")):
        with np.load(path) as data:
            models[path.stem] = ct.ss(*(data[name] for name in "ABCD"))
    return models


def grid_gain(sys):
    """Run the grid method: singular values of G - kI on 1001 frequencies and 1001 centres."""
    sizes = np.abs(sys.poles())
    H = plants.response(sys, np.geomspace(sizes.min() / 10, sizes.max() * 10, 1001))
    gain = np.linalg.norm(H, 2, axis=(1, 2)).max()
    for centers in np.array_split(np.linspace(-gain, gain, 1001), 10):
        shifted = H - centers[:, None, None, None] * np.eye(H.shape[-1])
        values = np.abs(shifted) if H.shape[-1] == 1 else np.linalg.svd(shifted, compute_uv=False)
        values.max(axis=1), values.min(axis=1)
    return gain


def speed(models):
    print(f"{'model':24} states  graph/s  linfnorm/s  ratio   grid/s  gain missed by grid")
    for name, sys in models.items():
        ours, graph = best_time(partial(sg.sg_overapprox, sys), 3)
        theirs, _ = best_time(partial(ct.linfnorm, sys), 3)
        grid, gain = best_time(partial(grid_gain, sys), 1)
        print(
            f"{name:24} {sys.nstates:6} {ours:8.3f} {theirs:11.4f} {ours / theirs:6.1f} "
            f"{grid:8.2f}  {1 - gain / graph.gain:.2%}"
        )


def small(_):
    L = paper.third_order()
    jobs = partial(sg.sg_overapprox, L), partial(ct.nyquist_response, L)
    ours, theirs = np.min([[best_time(job)[0] for job in jobs] for _ in range(10)], axis=0)
    print(
        f"third-order example: graph {1e3 * ours:.1f} ms, nyquist_response {1e3 * theirs:.1f} ms, "
        f"ratio {ours / theirs:.1f}"
    )


def extreme_points(sys, tol=TOL / 5):
    """Return true points, from NumPy alone, in the directions of a finer graph's constraints."""
    H = plants.response(sys, np.append(0, plants.dense_frequencies(sys, 3000)))
    adjoint, points = H.conj().mT, []
    for (a, b), _ in sg.sg_overapprox(sys, tol=tol).constraints:
        values, vectors = np.linalg.eigh(a * adjoint @ H + b * (H + adjoint))
        worst = values[:, 0].argmin(keepdims=True)
        points.append(plants.points_for(H[worst], vectors[worst, :, :1]))
    return np.ravel(points)


def accuracy(models):
    print(f"{'model':24} verified  outside   excess  gain / linfnorm - 1")
    failed = False
    for name, sys in models.items():
        graph = sg.sg_overapprox(sys, tol=TOL)
        points = plants.inner_points(sys, TOL / 10)
        outside, excess = plants.outside_and_excess(graph, points)
        if excess > TOL:
            # The sampled hull falls short of the true graph, so look harder before blaming ours.
            points = np.append(points, extreme_points(sys))
            outside, excess = plants.outside_and_excess(graph, points)
        proved, error = graph.certified and graph.verify(), graph.gain / ct.linfnorm(sys)[0] - 1
        wrong = not proved or outside > 1e-6 or excess > TOL or not -1e-9 < error < TOL
        failed |= wrong
        print(
            f"{name:24} {proved!s:8} {outside:8.1e} {excess:8.1e} {error:9.1e}"
            + "  FAULT" * bool(wrong)
        )
    return failed


def growth(_):
    print("states  time/s  memory/MB")
    rows = []
    for states in (100, 200, 500, 1000):
        job = partial(sg.sg_overapprox, plants.lightly_damped(states))
        seconds, _ = best_time(job, 2)
        tracemalloc.start()
        job()
        rows.append((states, seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print("{:6} {:7.2f} {:10.1f}".format(*rows[-1]))
    for start in (0, -2):
        size, seconds, memory = np.log(np.divide(rows[-1], rows[start]))
        print(
            f"from {rows[start][0]} states: time grows as n^{seconds / size:.1f}, "
            f"memory as n^{memory / size:.1f}"
        )


def random_plants(channels):
    """Return three kinds of stable plant with 40 states."""
    np.random.seed(0)  # noqa: NPY002 - control.rss draws from this generator
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=shape) for shape in ((40, 40), (40, channels), (channels, 40)))
    return {
        "dense": ct.ss(A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(40), B, C, 0),
        "control.rss": ct.rss(40, channels, channels, strictly_proper=True),
        "lightly damped": plants.lightly_damped(40, channels),
    }


def channels(_):
    print("plant           channels  graph/s  linfnorm/ms  ratio  memory/MB")
    for count in (2, 4, 8, 16, 32):
        for name, sys in random_plants(count).items():
            jobs = partial(sg.sg_overapprox, sys), partial(ct.linfnorm, sys)
            times = [[best_time(jobs[0], 1)[0], best_time(jobs[1], 5)[0]] for _ in range(3)]
            ours, theirs = np.min(times, axis=0)
            tracemalloc.start()
            jobs[0]()
            memory = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(
                f"{name:15} {count:8} {ours:8.2f} {1e3 * theirs:12.1f} {ours / theirs:6.0f} "
                f"{memory:10.0f}"
            )


def unstable(folder):
    for name, sys in load_models(folder).items():
        seconds, graph = best_time(partial(sg.sg_overapprox, sys), 1)
        print(f"{name:24} {seconds:5.1f} s, {len(graph.constraints)} constraints")


def main():
    parts = {part.__name__: part for part in (small, speed, growth, channels, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", metavar="FOLDER")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--unstable", metavar="FOLDER", help="time only these unstable plants")
    options = parser.parse_args()
    if options.unstable:
        return unstable(options.unstable)
    if not (models := load_models(options.models)):
        parser.error(f"{options.models} holds no .npz file")
    with threadpool_limits(1):
        faults = [part(models) for name, part in parts.items() if options.only in (None, name)]
    return any(faults)


if __name__ == "__main__":
    raise SystemExit(main())
