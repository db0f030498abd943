"""The steady error of seeded motion designs under a sine, by a plain fixed-step simulator."""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy.linalg import block_diag, expm

import control_sg as sg
from tests.stability.motion_designs import STEP

ORDERS = (1, 3, 5)
SETTLED = 1e-3  # the most by which the last two periods may differ, relative to their peak


class Steady(NamedTuple):
    """The last period of the error, at a frequency in rad/s; `resets` counts its zeros."""

    omega: float
    harmonics: np.ndarray
    peak: float
    resets: int
    settled: bool


def sensitivity(design, samples=None, higs=False):
    """Return the package's loop from the reference to the error; the simulator does not use it.

    The plant is a model, or so many samples over five decades.
    """
    (controller, plant), unit = design.systems(), design.mass * design.crossover**2
    if samples:
        omega = np.geomspace(3e-3, 300, samples)
        values = design.plant(1j * omega) * np.exp(-1j * omega * design.delay) / unit
        plant = sg.MeasuredSystem(ct.frd(values, omega * design.crossover))
    if higs:
        element = sg.higs(design.corner * design.crossover)
        controller = unit * design._in_seconds(design.after) * element
    return sg.feedback(1, plant * controller)


def steady_errors(designs, frequencies, duration=400, higs=False):
    """Return for each design a `Steady` for each frequency, given in units of its crossover.

    Each frequency is moved so that half a period is a whole number of steps. With `higs`, a HIGS
    of gain 1 takes the place of the FORE, and integrates at the rate of its corner.
    """
    periods = 2 * np.round(np.pi / np.asarray(frequencies) / STEP).astype(int)
    flows, outputs = map(np.array, zip(*(_one_step(d, higs) for d in designs), strict=True))
    gammas = np.array([[design.gamma] for design in designs])
    lags, each = np.array([round(d.delay / STEP) for d in designs]), np.arange(len(designs))
    steps, n = round(duration / STEP), outputs.shape[-1]
    k = np.arange(steps)[:, None]
    fade = np.sin(np.pi / 2 * np.minimum(4 * k / steps, 1)) ** 2
    reference = fade * np.sin(2 * np.pi * k / periods)
    # The state is followed by the error and its change in a step.
    x = np.zeros((len(designs), n + 2, len(periods)))
    past = np.zeros((lags.max() + 1, len(designs), len(periods)))
    errors = np.zeros((2 * periods.max(), *past.shape[1:]))
    last_error = np.zeros(past.shape[1:])
    for k in range(steps):
        before = x[:, 0].copy()
        x[:, :n] = flows @ x
        past[k % len(past)] = (outputs @ x[:, :n])[:, 0]
        error = reference[k] - past[(k - lags) % len(past), each]
        if higs:
            x[:, 0] = np.clip(x[:, 0], np.minimum(error, 0), np.maximum(error, 0))
        elif (crossed := error * last_error < 0).any():
            # The reset falls within the step, and its jump flows for the rest of that step.
            rest = crossed * error / np.where(crossed, error - last_error, 1)
            jump = crossed * (gammas - 1) * (rest * before + (1 - rest) * x[:, 0])
            x[:, 0] += (1 - rest) * jump
            x[:, :n] += flows[:, :, :1] * (rest * jump)[:, None]
        x[:, n], x[:, n + 1] = error, error - last_error
        errors[(k - steps) % len(errors)] = last_error = error
        if not k % 100:
            np.clip(x, -1e50, 1e50, out=x)
    return [
        [_last_period(errors[:, i, j], period, steps, d) for j, period in enumerate(periods)]
        for i, d in enumerate(designs)
    ]


def _one_step(design, higs):
    """Return the map over a step in which the error is a straight line, and the output's row."""
    rest = ct.ss(design.plant) * ct.ss(design.after)
    A = block_diag(0 if higs else -design.corner, rest.A, [[0, 1 / STEP], [0, 0]])
    A[1:-2, 0], A[0, -2] = rest.B[:, 0], design.corner
    return expm(STEP * A)[:-2], np.append(0, rest.C)[None]


def _last_period(errors, period, steps, design):
    earlier, last = errors[-2 * period :].reshape(2, period)
    angles, peak = 2 * np.pi * np.arange(steps - period, steps) / period, abs(last).max()
    return Steady(
        omega=2 * np.pi / (period * STEP) * design.crossover,
        harmonics=np.array([2j * np.mean(last * np.exp(-1j * n * angles)) for n in ORDERS]),
        peak=peak,
        resets=np.count_nonzero(np.diff(errors[-period - 1 :] > 0)),
        settled=peak < 1e3 and abs(last - earlier).max() < SETTLED * peak,
    )
