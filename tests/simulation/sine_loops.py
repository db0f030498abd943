"""The steady error of seeded motion designs under a sine, by a plain fixed-step simulator."""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy.linalg import block_diag, expm

from tests.stability.motion_designs import STEP

ORDERS = (1, 3, 5)
SETTLED = 1e-3  # the most by which the last two periods may differ, relative to their peak


class Steady(NamedTuple):
    """The last period of the error. The frequency is in rad/s, and `resets` counts that period's."""

    omega: float
    harmonics: np.ndarray
    peak: float
    resets: int
    settled: bool
    grows: bool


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
    reference = np.sin(np.pi / 2 * np.minimum(4 * k / steps, 1)) ** 2 * np.sin(
        2 * np.pi * k / periods
    )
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
        grows=peak >= 1e3,
    )
