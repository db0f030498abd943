"""Euler's method for elements around a lag and a delay. It shares no code with the product."""

import numpy as np

STEP = 2e-4
T = np.linspace(0, 8, 801)
FINE = np.linspace(0, 8, round(8 / STEP) + 1)
U = 2 * np.sin(2 * T) + np.sin(5 * T)


def fore(omega, gain=1.0, gamma=0.0):
    """Return a function that takes one step of a FORE under the crossing law."""
    x = last = 0.0

    def step(e):
        nonlocal x, last
        x *= gamma if e * last < 0 else 1
        y, x, last = gain * x, x + STEP * omega * (e - x), e
        return y

    return step


def higs(omega, gain):
    x = 0.0

    def step(e):
        nonlocal x
        x = min(max(x + STEP * omega * e, min(gain * e, 0)), max(gain * e, 0))
        return x

    return step


def saturation(limit):
    return lambda e: min(max(e, -limit), limit)


def loop_response(elements, delay=0.0):
    """Return y at `T` for ``U - y -> elements in series -> delay -> 2 / (s + 1) -> y``."""
    line, y = [0.0] * round(delay / STEP), [0.0]
    for k, reference in enumerate(np.interp(FINE[:-1], T, U).tolist()):
        signal = reference - y[k]
        for element in elements:
            signal = element(signal)
        line.append(signal)
        y.append(y[k] + STEP * (2 * line[k] - y[k]))
    return np.interp(T, FINE, y)
