"""The family of cases about limit cycles: that they exist, with their amplitude and frequency."""

from functools import partial

import control as ct
import numpy as np

import control_sg as sg

from . import ask, claims
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .certify_cases import _delayed, _joined, _limit, _sign, _times
from .judge import Refuted
from .simulate import INPUTS, Simulator, _grid
from .spectrum import Undecided

AGREES = 0.02  # how far the claimed amplitude and frequency may be from the simulated ones
STEADY = 0.002  # how far the peak may change from one third of a run to the next
#: The refinement of the step and the number of periods of each run, for as long as doubt remains.
RUNS = ((1, 30), (4, 30), (16, 30), (4, 240), (16, 240))
MOST_STEPS = 400_000


class AtTicks(Simulator):
    """Reads the output where a mode is picked, as later in the step it can overshoot a limit."""

    def _one_step(self, S):
        n = self.model.states
        return np.vstack([super()._one_step(S)[:n], S[n], S[n]])


def oscillations(loop, refinement, duration):
    """Return for several starts the peak of y1, its strongest frequency, and if it is steady."""
    step = _grid(loop, refinement)[0]
    if (steps := int(max(duration / step, 1500))) > MOST_STEPS:
        raise Undecided("the cycle is too slow to simulate")
    simulator = AtTicks(loop, step, INPUTS)
    starts = np.random.default_rng(0).normal(size=(loop.states, INPUTS))
    simulator.v[: loop.states] = starts * np.geomspace(0.03, 1000, INPUTS)
    with np.errstate(all="ignore"):
        rest = np.zeros((steps // 3, 1, INPUTS))
        _, before, last = (simulator.advance(rest)[0].mean(axis=(1, 2)) for _ in range(3))
        peaks = np.abs(last).max(axis=0)
        is_steady = np.abs(peaks - np.abs(before).max(axis=0)) <= STEADY * peaks + 1e-9
        windowed = np.hanning(len(last))[:, None] * (last - last.mean(axis=0))
        lines = np.abs(np.fft.rfft(windowed, 16 * len(last), axis=0)).argmax(axis=0)
    return peaks, 2 * np.pi * lines / (16 * len(last) * step), is_steady | ~(peaks < 1e6)


def judge_cycle(first, second, sign, amplitude, omega):
    """Check that some start of the loop settles on an oscillation of this size and frequency."""
    loop = wiring.feedback(wiring.with_line(first), wiring.with_line(second), sign)
    before, coarser = np.inf, None
    for refinement, periods in RUNS:
        peaks, frequencies, is_steady = oscillations(loop, refinement, periods * 2 * np.pi / omega)
        ratios = np.array([peaks / amplitude, frequencies / omega])
        # The step acts as a delay, whose effect falls to a quarter with each refinement.
        is_finer = refinement > before and not loop.discrete
        limit = ratios + (ratios - coarser) / 3 if is_finer else ratios
        misses = np.fmin(*(np.abs(each - 1).max(axis=0) for each in (ratios, limit)))
        before, coarser = refinement, np.where(is_steady, ratios, np.nan)
        if (is_steady & (misses < AGREES)).any():
            return
    # An integrator takes very long to come back from the largest starts.
    if is_steady.mean() < 0.7:
        raise Undecided("many motions have not settled")
    k = np.nanargmin(misses)
    nearest = f"the nearest is {peaks[k]:.4g} at {frequencies[k]:.4g}"
    raise Refuted("no such limit cycle", f"{amplitude:.4g} at {omega:.4g}, where {nearest}")


def read_cycle(result, first, second, sign, unit, speed):
    """Judge a verdict that names a limit cycle; `unit` is the user's y1 over the model's."""
    evidence = result.evidence
    if evidence is None or evidence.amplitude is None:
        return False
    claims.verdict(result, first, second, sign)
    judge_cycle(first, second, sign, evidence.amplitude / unit, evidence.omega / speed)
    return True


def _conditionally_stable(source):
    """Draw ``gain (s + zero)^2 / (s + pole)^3``, whose loop fails only at gains well below 1."""
    zero, pole, gain = (lin.short(source.between(*r)) for r in ((3, 4), (0.2, 0.3), (3, 6)))
    plant = ct.ss(ct.tf(gain * np.poly([-zero] * 2), np.poly([-pole] * 3)))
    plant = ct.c2d(plant, 1 / 16) if source.discrete else plant
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    return lin.Drawn(
        wiring.linear(A, B, C, D, source.discrete),
        lambda k=1: ct.ss(source.speed * A, source.speed * B, k * C, D, source.dt),
        f"{gain} (s + {zero})^2 / (s + {pole})^3",
    )


def limit_cycle(trial):
    """A saturation about a plant beyond its gain margin, or about a conditionally stable one."""
    source, sign = trial.source, -1
    element = non.known_map(source, ("saturation",))
    if source.chance(0.3):
        plant = _conditionally_stable(source)
    else:
        sign = source.pick(-1, _sign(source))
        kinds = ("lags", "lags", "lags", "resonant", "integrating")
        plant = lin.siso(source, kinds, strict=True, spellings=lin.CONTROL)
        plant = _times(plant, _limit(plant.model, sign) * source.between(1.03, 2))
        if not source.discrete and source.chance(0.25):
            element = _joined(
                source, element, source.pick(non.element, non.higs)(source), ["H * G"]
            )
        if not source.discrete and source.chance(0.4):
            plant = _delayed(source, plant)
    order, unit = slice(None, None, source.pick(1, -1)), source.gain
    first, second = [element, plant][order]
    options = {"tol": ask.COARSE, "method": "multiplier"}

    def compute():
        pair = [element.scaled(unit), plant.scaled(1 / unit)]
        return sg.sg_certify(*pair[order], sign=sign, **options)

    units = {"unit": unit if first is element else 1, "speed": source.speed / float(source.dt or 1)}
    trial.case(
        f"sg_certify({first.text}, {second.text}, sign={sign}, {options})",
        compute,
        partial(read_cycle, first=first.model, second=second.model, sign=sign, **units),
    )
