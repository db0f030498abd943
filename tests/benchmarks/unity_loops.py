"""Checks the verdicts and gain ranges of seeded unity loops, against poles or a count of zeros.

Run as ``python -m tests.benchmarks.unity_loops [COUNT] [--first SEED] [--jobs N]``. A loop without
delay is judged by its closed-loop poles, and one with delays by the argument principle on its
characteristic function. Both use NumPy alone.
"""

import argparse
import time
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import control as ct
import numpy as np
from joblib import Parallel, delayed

import control_sg as sg
from tests.linear import plants

s = ct.tf("s")
NEAR = 2e-3  # the ends of a gain range must be right to this share
FAULTS = (
    "certified but unstable",
    "stable but not certified",
    "range too wide",
    "range too narrow",
)


@dataclass
class Loop:
    """A loop gain, and `is_stable(k)` for k times it; None where it is too close to tell."""

    family: str
    system: object
    is_stable: object


def by_poles(G):
    def is_stable(k):
        A, B, C, D = G.A, G.B, G.C, G.D
        poles = np.linalg.eigvals(A - k * B @ np.linalg.solve(np.eye(len(D)) + k * D, C))
        depth = (1 - np.abs(poles) if G.dt else -poles.real).min()
        return None if abs(depth) < 1e-10 * np.abs(poles).max() else bool(depth > 0)

    return is_stable


def by_winding(characteristic, delay):
    """Count the unstable zeros of a function of (s, k) that is analytic there, and tends to 1."""

    def is_stable(k):
        omega = np.append(0, np.geomspace(1e-9, 1e9, 1500))
        values = characteristic(1j * omega, k)
        for _ in range(40):
            away = np.abs(values - 1) > 0.3
            wide = np.abs(np.log(values[1:] / values[:-1])) > 0.3
            wide |= (np.diff(omega) * delay > 0.5) & (away[1:] | away[:-1]) & (omega[1:] < 3e3)
            if not wide.any():
                return bool(abs(np.angle(values[1:] / values[:-1]).sum()) < np.pi / 2)
            if len(omega) > 60_000:
                break
            at = np.flatnonzero(wide) + 1
            middles = (omega[at] + omega[at - 1]) / 2
            omega = np.insert(omega, at, middles)
            values = np.insert(values, at, characteristic(1j * middles, k))
        return None

    return is_stable


def state_space(rng):
    kind, size = rng.choice(plants.KINDS), rng.choice([1, 1, 1, 2, 2, 3, 4, 6])
    return kind, plants.random_system(rng, kind, size, rng.random() < 0.25)


def rational(rng):
    kind, G = state_space(rng)
    return Loop(f"{kind}", G, by_poles(G))


def badly_scaled(rng):
    """The channels are in units up to 1e4 apart, and the time in any."""
    kind = rng.choice(plants.KINDS)
    G = plants.random_system(rng, kind, size := rng.integers(2, 4))
    units, speed = 10 ** rng.uniform(-2, 2, size), 10 ** rng.uniform(-4, 4)
    B, C, D = G.B / units, units[:, None] * G.C, units[:, None] * G.D / units
    return Loop("badly scaled", ct.ss(speed * G.A, speed * B, C, D), by_poles(G))


def many_states(rng):
    G = plants.random_system(rng, rng.choice(plants.KINDS), rng.integers(1, 4), states=26)
    return Loop("26 states", G, by_poles(G))


def input_delays(rng):
    size = rng.choice([1, 1, 2, 3])
    G = plants.random_system(rng, rng.choice(plants.KINDS[::2] + plants.KINDS[3:4]), size)
    G = ct.ss(G.A, G.B, G.C, 0)
    delays = 10 ** rng.uniform(-2, 0.3, size if rng.random() < 0.6 else 1)

    def characteristic(s, k):
        s = s[:, None, None]
        closed = s * np.eye(G.nstates) - G.A + k * G.B * np.exp(-s * delays) @ G.C
        return np.linalg.det(closed / (s + 1))

    return Loop("input delays", sg.DelaySystem(G, delays), by_winding(characteristic, delays.sum()))


def column(rng):
    """Two by two lags with a delay for each entry, under two PI controllers."""
    gains, lags = rng.normal(size=(2, 2)) + 2 * np.eye(2), rng.uniform(1, 20, (2, 2))
    delays, (p, i) = rng.uniform(0, 4, (2, 2)), 10 ** rng.uniform([-1, -2], [0.5, -0.5])
    G = ct.combine_tf([[gains[a, b] / (lags[a, b] * s + 1) for b in (0, 1)] for a in (0, 1)])

    def characteristic(s, k):
        s = s[:, None, None]
        L = k * (p * s + i) * gains / (lags * s + 1) * np.exp(-s * delays)
        return np.linalg.det((s * np.eye(2) + L) / (s + 1))

    system = sg.DelaySystem(G, delays) * (p + i / s)
    return Loop("a delay for each entry", system, by_winding(characteristic, delays.sum()))


def smith(rng):
    """A Smith predictor whose model is off in gain and delay."""
    delay, (p, i) = 10 ** rng.uniform(-0.5, 1), 10 ** rng.uniform(-0.5, 0.6, 2)
    gain, true = rng.uniform(0.7, 1.4), delay * rng.choice([1, rng.uniform(0.8, 1.2)])
    model = 1 / (s + 1)

    def characteristic(s, k):
        mismatch = 1 - np.exp(-s * delay) + k * gain * np.exp(-s * true)
        return (s + (p * s + i) / (s + 1) * mismatch) / (s + 1)

    predictor = sg.feedback(p + i / s, model - sg.DelaySystem(model, delay))
    system = sg.DelaySystem(gain * model, true) * predictor
    return Loop("Smith predictor", system, by_winding(characteristic, delay + true))


def cascade(rng):
    """An integrator around a delayed inner loop, whose plant may be unstable."""
    pole, gain, outer = rng.uniform(-1, 1), rng.uniform(0.5, 4), 10 ** rng.uniform(-1, 0.5)
    inner, late = rng.uniform(0.02, 0.6, 2)

    def characteristic(s, k):
        forward = gain * np.exp(-s * inner)
        return (s * (s - pole + forward) + k * outer * forward * np.exp(-s * late)) / (s + 1) ** 2

    system = sg.DelaySystem(outer / s, late) * sg.DelaySystem(gain / (s - pole), inner).feedback()
    return Loop("cascade", system, by_winding(characteristic, inner + late))


def delay_line(rng):
    count = rng.integers(51, 120)
    G = plants.random_system(rng, rng.choice(plants.KINDS[::2]), discrete=True) * 0.3
    line = ct.ss(np.eye(count, k=-1), np.eye(count, 1), np.eye(1, count, count - 1), 0, G.dt)
    return Loop("delay line", G * line, by_poles(G * line))


FAMILIES = [rational] * 9 + [badly_scaled] * 3 + [input_delays] * 3
FAMILIES += [many_states, column, smith, cascade, delay_line]


def judge(seed):
    """Return the family of one loop, its outcomes, and the seconds that the package took."""
    rng = np.random.default_rng(seed)
    loop, start = FAMILIES[seed % len(FAMILIES)](rng), time.process_time()
    certified = sg.sg_feedback_margin(loop.system, tol=1e-2).certified
    gains = sg.sg_gain_range(loop.system, tol=1e-2)
    seconds, stable = time.process_time() - start, loop.is_stable(1.0)
    outcomes = {None: ["too close to judge"], True: ["stable"], False: ["unstable"]}[stable]
    if stable is not None and certified != stable:
        outcomes.append(FAULTS[stable])
    ends = [end for ends in gains.intervals for end in ends if 1e-5 < abs(end) < 1e5]
    trials = [end * (1 + side * NEAR) for end in ends for side in (-1, 1)]
    trials += [(a + b) / 2 for a, b in pairwise(ends)]
    trials += list(rng.choice([-1, 1], 12) * 10 ** rng.uniform(-2.5, 2, 12))
    for k in trials:
        if (stable := loop.is_stable(k)) is None:
            outcomes.append("gains too close to judge")
        elif stable != (k in gains) and not (stable and np.isclose(k, ends, NEAR / 2, 0).any()):
            outcomes.append(FAULTS[2 + stable])
        else:
            outcomes.append("gains that match")
    return loop.family, outcomes, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    total, times = Counter(), Counter()
    results = Parallel(options.jobs, return_as="generator")(map(delayed(judge), seeds))
    for seed, (family, outcomes, seconds) in zip(seeds, results, strict=True):
        total.update(outcomes)
        times[family] += seconds
        if faults := sorted(set(outcomes) & set(FAULTS)):
            print(f"seed {seed} ({family}, {seconds:.1f} s): {', '.join(faults)}", flush=True)
    for outcome in sorted({*total, *FAULTS}):
        print(f"{total[outcome]:7}  {outcome}")
    print("seconds:", ", ".join(f"{name} {seconds:.1f}" for name, seconds in times.most_common()))
    return any(total[fault] for fault in FAULTS)


if __name__ == "__main__":
    raise SystemExit(main())
