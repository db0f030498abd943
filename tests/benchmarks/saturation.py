"""Counts the proofs for seeded loops with a limited controller, and how sharp the safe step is.

Run as ``python -m tests.benchmarks.saturation [COUNT] [--first SEED] [--jobs N] [--verbose]``.
H1 is a PI, PID or lead controller with a saturation, and H2 is the plant. The linearisation,
Popov's test and the simulation use NumPy and SciPy alone. The exit status is 1 on a fault.
"""

import argparse
import itertools
import time
from dataclasses import dataclass

import control as ct
import numpy as np
from joblib import Parallel, delayed
from scipy import linalg, signal

import control_sg as sg
from tests.benchmarks.unity_loops import by_winding

#: The least and the greatest phase, in degrees, that each controller is asked for at the crossover.
PHASES = {"PI": (-70, -8), "PID": (-20, 55), "lead": (10, 60)}
PLANTS = ("stable", "integrating", "unstable")
#: Seeds go through the controllers, the plants, anti-windup or none, and a delay or none.
KINDS = list(itertools.product(PHASES, PLANTS, (False, True), (False, True)))
#: The room with which Popov's inequality must hold.
ROOM = 0.05
#: The simulation's longest time step and its length, in units of 1 / crossover.
TIME_STEP, DURATION = 0.05, 480


@dataclass
class Loop:
    """The plant ``num / den`` with its delay, and a controller of the error e.

    The controller is ``x' = A x + B e + E (u - v)`` with the demand ``v = C x + D e`` and the
    output ``u = clip(v, *limits)``. The back-calculation gain E is 0 without anti-windup.
    """

    controller: str
    plant: str
    num: np.ndarray
    den: np.ndarray
    delay: float
    crossover: float
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    limits: tuple[float, float]

    @property
    def labels(self):
        """The rows of the report to which it belongs."""
        windup = "anti-windup" if self.E.any() else "no anti-windup"
        limits = "unequal limits" if sum(self.limits) else "equal limits"
        return self.controller, self.plant, windup, "delay" if self.delay else "no delay", limits

    def plant_response(self, s):
        return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-s * self.delay)

    def systems(self):
        """Return H1 and H2 as a user would write them."""
        A, B, C, D, E = self.A, self.B, self.C, self.D, self.E
        low, high = self.limits
        saturation = sg.saturation(self.limits if low + high else high)
        if E.any():
            # The inputs are e and u, and the outputs are u and v.
            core = ct.ss(
                A - E @ C, np.hstack([B - E @ D, E]), np.vstack([0 * C, C]), [[0, 1], [D.item(), 0]]
            )
            controller = sg.LureSystem(core, saturation)
        else:
            controller = saturation * ct.ss(A, B, C, D)
        plant = ct.tf(self.num, self.den)
        return controller, sg.DelaySystem(plant, self.delay) if self.delay else plant


# --- Drawing and tuning


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_poles(rng, plant, controller):
    """Return the poles of a plant whose main time constant is 1."""
    lags = [-between(rng, 2, 20) for _ in range(rng.integers(3))]
    # A PI controller gives no phase lead, so it cannot hold a mass or an inverted pendulum.
    is_second_order = rng.random() < 0.3 and (plant == "stable" or controller != "PI")
    if plant == "stable":
        return [*(np.roots([1, 2 * rng.uniform(0.2, 0.9), 1]) if is_second_order else [-1]), *lags]
    if plant == "integrating":
        return [0, 0, *lags[:1]] if is_second_order else [0, *[-1] * rng.integers(2), *lags[:1]]
    return [1, *[-1] * is_second_order, *(3 * lag for lag in lags[:1])]


def tune(controller, phase, crossover):
    """Return A, B, C, D and E of a controller with this phase, in radians, at the crossover."""
    if controller == "lead":
        spread = np.tan(np.pi / 4 + phase / 2)
        zero, pole = crossover / spread, crossover * spread
        # This E is Hanus's conditioning: while the limit holds, the state has its pole at the zero.
        return [[-pole]], [[pole]], [[zero / pole - 1]], [[1]], [[pole]]
    if controller == "PI":
        integral_time = 1 / (crossover * np.tan(-phase))
        return [[0]], [[1 / integral_time]], [[1]], [[1]], [[1 / integral_time]]
    # The integral time is four derivative times, and the filter's is a tenth of one.
    times = np.geomspace(0.1, 10, 2000) / crossover
    s = 1j * crossover
    phases = np.angle(1 + 1 / (4 * times * s) + times * s / (times * s / 10 + 1))
    derivative_time = times[np.argmax(phases >= phase)]
    pole, tracking_time = 10 / derivative_time, 2 * derivative_time
    B = [[1 / (4 * derivative_time)], [pole]]
    return np.diag([0, -pole]), B, [[1, -10]], [[11]], [[1 / tracking_time], [0]]


def draw(seed):
    """Draw a plant and a phase margin, and then a crossover at which the controller can give it."""
    rng = np.random.default_rng(seed)
    controller, plant, has_anti_windup, has_delay = KINDS[seed % len(KINDS)]
    speed, gain = between(rng, 0.05, 50), between(rng, 0.1, 10)
    omega = speed * np.geomspace(2 if plant == "unstable" else 0.2, 10, 200)
    least, most = np.radians(PHASES[controller])
    while True:
        poles = speed * np.array(draw_poles(rng, plant, controller))
        delay = has_delay * between(rng, 0.02, 0.2 if plant == "unstable" else 1) / speed
        plant_phase = -np.angle(1j * omega[:, None] - poles).sum(axis=1) - omega * delay
        needed = np.radians(rng.uniform(30, 70)) - np.pi - plant_phase
        feasible = (least < needed) & (needed < most)
        if has_delay:
            feasible &= omega * delay > TIME_STEP
        if feasible.any():
            break
    choice = rng.choice(np.flatnonzero(feasible))
    crossover = omega[choice]
    num, den = np.array([gain * np.prod(np.where(poles, np.abs(poles), speed))]), np.poly(poles)
    A, B, C, D, E = (np.array(M, float) for M in tune(controller, needed[choice], crossover))
    s = 1j * crossover
    shape = (C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D).item()
    factor = abs(np.polyval(den, s) / (num[0] * shape))
    E = E * has_anti_windup * between(rng, 0.5, 2) ** (controller != "lead")
    high = between(rng, 0.5, 20)
    limits = -high * (between(rng, 0.3, 3) if rng.random() < 0.3 else 1), high
    parts = A, factor * B, C, factor * D, E
    return Loop(controller, plant, num, den.real, delay, crossover, *parts, limits)


# --- The truth, without the package


def has_stable_linearisation(loop):
    """Count the unstable zeros of the characteristic function; None if one is too near the axis."""
    num, den = signal.ss2tf(loop.A, loop.B, loop.C, loop.D)
    num, den = np.polymul(num[0], loop.num), np.polymul(den, loop.den)

    def characteristic(s, _):
        s = s * loop.crossover
        value = np.polyval(den, s) + np.polyval(num, s) * np.exp(-s * loop.delay)
        return value / (s + loop.crossover) ** (len(den) - 1)

    return by_winding(characteristic, loop.delay * loop.crossover)(1)


def passes_popov(loop):
    """Return whether G, with ``v = -G u``, passes Popov's test for the sector (0, 1] with room."""
    integrators = np.sum(np.roots(loop.den) == 0) + (loop.controller != "lead" and not loop.E.any())
    if loop.plant == "unstable" or integrators > 2:
        return False
    omega = np.geomspace(1e-4, 1e4, 8000)
    s = 1j * loop.crossover * omega
    resolvent = np.linalg.inv(s[:, None, None] * np.eye(len(loop.A)) - loop.A + loop.E @ loop.C)
    from_error = (loop.C @ resolvent @ (loop.B - loop.E @ loop.D) + loop.D).ravel()
    G = from_error * loop.plant_response(s) - (loop.C @ resolvent @ loop.E).ravel()
    if integrators == 2:
        # The line is horizontal. The weight makes the room a constant at both ends of the axis.
        return bool((-G.imag / np.abs(G) * (omega + 1 / omega)).min() > ROOM)
    slopes = np.append(0, np.geomspace(1e-3, 1e3, 200))[:, None]
    return bool((1 + G.real - slopes * omega * G.imag).min(axis=1).max() > ROOM)


def fails_to_settle(loop, steps):
    """Return, for each step of the reference, whether the loop keeps moving and gets no closer.

    Over each time step the flow is exact, and u is held at its value in the middle of the step.
    """
    lag = int(np.ceil(loop.delay * loop.crossover / TIME_STEP))
    time_step = loop.delay / lag if lag else TIME_STEP / loop.crossover
    Ap, Bp, Cp, _ = signal.tf2ss(loop.num, loop.den)
    n, m = len(loop.A), len(Ap)
    # The state z holds those of controller and plant, the reference, u, and u after the delay.
    x, xp, reference, u, late = np.split(np.eye(n + m + 3), np.cumsum([n, m, 1, 1]))
    error = reference - Cp @ xp
    demand = loop.C @ x + loop.D @ error
    flow = x.T @ (loop.A @ x + loop.B @ error + loop.E @ (u - demand))
    flow += xp.T @ (Ap @ xp + Bp @ late)
    advance = linalg.expm(flow * time_step)
    demand_ahead = (demand @ linalg.expm(flow * time_step / 2))[0]
    count = 3 * int(DURATION / (loop.crossover * time_step) / 3)
    z = reference.T * steps
    inputs, states = np.zeros((lag + count, len(steps))), np.empty((count, *z.shape))
    low, high = loop.limits
    with np.errstate(all="ignore"):
        for k in range(count):
            z[-2] = inputs[k + lag] = np.minimum(np.maximum(demand_ahead @ z, low), high)
            z[-1] = inputs[k]
            states[k] = z = advance @ z
        # Each signal is indexed by the third of the run, the time in it, and the step.
        errors, demands = ((row[0] @ states).reshape(3, -1, len(steps)) for row in (error, demand))
        _, swing_before, swing = np.ptp(demands, axis=1)
        comes_to_rest = (swing < 1e-4 * high) | (swing < 0.9 * swing_before)
        # A plant that still slews, or an integrator that still unwinds, has not failed.
        _, peaks_before, peaks = np.abs([errors, demands]).max(axis=2).swapaxes(0, 1)
        return ~(comes_to_rest | (peaks < 0.999 * peaks_before).any(axis=0))


def failing_step(loop):
    """Return the least step of either sign that fails, to 1%; infinity if none that is tried does.

    The steps go up to 30 times what the limit can follow at the crossover, and for a stable plant
    to twice what it can hold.
    """
    limit = np.abs(loop.limits).max()
    scale = limit * abs(loop.plant_response(1j * loop.crossover))
    held = limit * abs(loop.plant_response(0.0)) if loop.plant == "stable" else 0
    low, high = 0.01 * scale, max(30 * scale, 2 * held)
    for _ in range(2):
        sizes = np.geomspace(low, high, 32)
        fails = fails_to_settle(loop, np.append(sizes, -sizes)).reshape(2, -1).any(axis=0)
        if not fails.any():
            return np.inf
        first = fails.argmax()
        low, high = sizes[max(first - 1, 0)], sizes[first]
    return high


# --- The package against the truth


@dataclass
class Result:
    seed: int
    labels: tuple[str, ...]
    is_stable: bool | None
    passes_popov: bool
    #: "global", "local" or "none".
    proof: str
    max_step: float
    failing_step: float
    seconds: float
    simulation_seconds: float
    faults: list[str]


def judge(seed):
    loop = draw(seed)
    is_stable = has_stable_linearisation(loop)
    proof, max_step, faults, start = "none", np.nan, [], time.process_time()
    try:
        verdict = sg.sg_certify(*loop.systems())
        if verdict.certified:
            proof = "global"
        elif verdict.local is not None:
            proof, max_step = "local", verdict.local.max_step
    except Exception as error:
        faults.append(f"crashed with {error!r:.150}")
    seconds, start = time.process_time() - start, time.process_time()
    failing = failing_step(loop) if is_stable and proof == "local" else np.nan
    times = seconds, time.process_time() - start
    if proof != "none" and is_stable is False:
        faults.append("a proof, though the linearisation is unstable")
    if proof == "global" and loop.plant == "unstable":
        faults.append("a global proof, though the plant is unstable")
    if max_step > failing:
        faults.append(f"max_step is {max_step:.5g}, and a step of {failing:.5g} fails")
    popov = bool(is_stable) and passes_popov(loop)
    return Result(seed, loop.labels, is_stable, popov, proof, max_step, failing, *times, faults)


def row(label, results):
    """Return the figures of some loops; the proofs are of those with a stable linearisation."""
    stable = [r for r in results if r.is_stable]
    proofs = [r.proof for r in stable]
    popov = [r.proof for r in stable if r.passes_popov]
    ratios = [r.max_step / r.failing_step for r in stable if np.isfinite(r.failing_step)]
    quartiles = np.percentile(ratios, [25, 50, 75]) if ratios else [np.nan] * 3
    cells = (
        *(len(results), len(stable), proofs.count("global"), proofs.count("local")),
        f"{1 - proofs.count('none') / len(stable):.1%}" if stable else "nan",
        f"{popov.count('global')}/{len(popov)}",
        *(proofs.count("local") - len(ratios), len(ratios)),
        *(f"{value:.2f}" for value in quartiles),
        f"{np.mean([r.seconds for r in results]):.2f}",
    )
    return f"{label:15}" + "".join(f"{cell:>8}" for cell in cells)


def report(results):
    heads = "loops stable global local proved Popov no-fail ratios 25% median 75% s/loop"
    print(f"{'':15}" + "".join(f"{head:>8}" for head in heads.split()))
    for labels in zip(*(r.labels for r in results), strict=True):
        for label in dict.fromkeys(labels):
            print(row(label, [r for r in results if label in r.labels]))
    print(row("all", results))
    print(
        "stable: has a stable linearisation. Popov: certified, of those that pass Popov's test.\n"
        "no-fail: has a local proof, and no simulated step fails. ratios: the other local proofs,\n"
        "with the quartiles of max_step over the least step that fails."
    )
    unproved = [r.seed for r in results if r.is_stable and r.proof == "none"]
    print("no proof, seeds:", unproved)
    missed = [r.seed for r in results if r.passes_popov and r.proof != "global"]
    print("passes Popov's test and is not certified, seeds:", missed)
    print("linearisation too close to judge:", sum(r.is_stable is None for r in results))
    slowest = max(results, key=lambda r: r.seconds)
    print(
        f"seconds a loop: median {np.median([r.seconds for r in results]):.2f}, "
        f"most {slowest.seconds:.1f} (seed {slowest.seed}); "
        f"the simulation at most {max(r.simulation_seconds for r in results):.2f}"
    )
    print("faults:", sum(len(r.faults) for r in results))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--verbose", action="store_true", help="print every loop")
    options = parser.parse_args()
    seeds, results = range(options.first, options.first + options.count), []
    for result in Parallel(options.jobs, return_as="generator")(map(delayed(judge), seeds)):
        results.append(result)
        if options.verbose:
            print(result, flush=True)
        for fault in result.faults:
            print(f"seed {result.seed} ({', '.join(result.labels)}): FAULT, {fault}", flush=True)
    report(results)
    return any(result.faults for result in results)


if __name__ == "__main__":
    raise SystemExit(main())
