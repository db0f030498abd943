"""Seeded small loops of every class, with at most 12 states and 3 elements.

The gain of each is drawn from a fifth to 1.25 times that at which its linear loop turns unstable,
so the set holds stable, unstable and undecided loops.
"""

import control as ct
import numpy as np

import control_sg as sg
from tests import zoo
from tests.stability import motion_designs

s = ct.tf("s")
OMEGA = np.geomspace(1e-2, 1e3, 4000)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def plant(rng, most_states):
    """Return lags, resonances and zeros in series, with a static gain of 1."""
    G, left = ct.tf(1, 1), rng.integers(2, most_states + 1)
    while left:
        rate = between(rng, 0.3, 10)
        if left > 1 and rng.random() < 0.4:
            G, left = G / (s**2 / rate**2 + 2 * between(rng, 0.05, 0.9) * s / rate + 1), left - 2
        else:
            G, left = G / (s / rate + 1), left - 1
    for _ in range(rng.integers(len(G.poles()))):
        G *= rng.choice([1, 1, 1, -1]) * s / between(rng, 1, 30) + 1
    return G


def tuned(rng, G, delay=0.0, beside=1):
    """Return a plant with a gain that suits it in a loop with a delay and another linear system."""
    response = (G * beside)(1j * OMEGA) * np.exp(-1j * OMEGA * delay)
    crossings = (response.imag[1:] * response.imag[:-1] < 0) & (response.real[1:] < 0)
    limit = 1 / np.abs(response[1:][crossings]).max(initial=0.05)
    return G * limit * between(rng, 0.2, 1.25)


def maybe_delayed(rng, most_states, beside=1):
    delay = between(rng, 0.02, 0.5) * (rng.random() < 0.35)
    G = tuned(rng, plant(rng, most_states), delay, beside)
    return sg.DelaySystem(G, delay) if delay else G


def some_map(rng):
    return [sg.saturation, sg.saturation, sg.deadzone, sg.relu][rng.integers(4)]()


def coupled(rng, size, dt=0):
    G = zoo.random_linear(rng, rng.integers(size, 13), size, size, dt)
    G = ct.ss(G.A, G.B, G.C, 0, dt)
    return G * (between(rng, 0.5, 4) / ct.linfnorm(G)[0])


def linear(rng):
    pi = 1 + between(rng, 0.03, 0.5) / s
    return pi, maybe_delayed(rng, 11, pi)


def linear_mimo(rng):
    size, dt = rng.integers(2, 4), 0.1 * rng.integers(2)
    return ct.ss([], [], [], np.eye(size), dt), coupled(rng, size, dt)


def sector(rng):
    element = sg.Sector(rng.choice([0, 0.2]), 1, time_invariant=bool(rng.integers(2)))
    return element, maybe_delayed(rng, 12)


def one_map(rng):
    return some_map(rng), maybe_delayed(rng, 12)


def sampled_map(rng):
    dt = between(rng, 0.03, 0.3)
    return some_map(rng), ct.c2d(ct.ss(tuned(rng, plant(rng, 8), dt / 2)), dt)


def anti_windup(rng):
    """A PI with back-calculation; in half of the loops the sensor saturates too."""
    rate = between(rng, 0.05, 0.5)
    G = tuned(rng, plant(rng, 7), beside=1 + rate / s)
    tracking = between(rng, 0.3, 3)
    # The inputs are the error and the saturation's output, and so are the outputs, swapped.
    P = ct.ss(-tracking, [[rate - tracking, tracking]], [[0], [1]], [[0, 1], [1, 0]])
    controller = sg.LureSystem(P, sg.saturation())
    return controller, sg.saturation(2) * G if rng.random() < 0.5 else G


def rate_limit(rng):
    omega = between(rng, 5, 30)
    return sg.rate_limit(1, omega), maybe_delayed(rng, 8, omega / (s + omega))


def several_maps(rng):
    size = rng.integers(2, 4)
    maps = [sg.saturation(size=size), sg.append(*(some_map(rng) for _ in range(size)))]
    return maps[rng.integers(2)], coupled(rng, size)


def reset(rng):
    corner = between(rng, 0.3, 5)
    element = sg.fore(corner, gamma=rng.choice([0, 0, 0.3]))
    return element, maybe_delayed(rng, 8, corner / (s + corner))


def motion(rng):
    return motion_designs.draw(int(rng.integers(10_000))).systems()


def higs(rng):
    return sg.higs(between(rng, 0.5, 10), 1), maybe_delayed(rng, 8)


def reset_and_map(rng):
    corner = between(rng, 0.3, 5)
    return sg.saturation() * sg.fore(corner), maybe_delayed(rng, 6, corner / (s + corner))


def piecewise(rng):
    states, dt = rng.integers(2, 5), 0.1 * rng.integers(2)
    first = zoo.random_linear(rng, states, 1, 1, dt)
    row, change = rng.normal(size=(2, states))
    modes = [ct.ss(first.A + k * np.outer(change, row), first.B, first.C, 0, dt) for k in (0, 0.2)]
    row = np.append(row, 0)
    return between(rng, 0.3, 3) / ct.linfnorm(modes[0])[0], sg.PiecewiseLinearSystem(
        modes, [row, -row]
    )


def polytopic(rng):
    states, dt = rng.integers(2, 7), 0.1 * rng.integers(2)
    drawn = [zoo.random_linear(rng, states, 1, 1, dt) for _ in range(rng.integers(2, 4))]
    vertices = [ct.ss(G.A, G.B, drawn[0].C, 0, dt) for G in drawn]
    gain = between(rng, 0.3, 3) / max(ct.linfnorm(G)[0] for G in vertices)
    return gain, sg.PolytopicSystem(vertices)


def uncertain(rng):
    """One or two uncertain elements; half of the loops have a saturation too."""
    elements = [
        sg.UncertainGain(1 / between(rng, 1.05, 1.5), between(rng, 1.05, 1.5)),
        sg.UncertainDelay(0, between(rng, 0.01, 0.1)),
        1 + between(rng, 0.05, 0.3) * (s + 1) / (s + 3) * sg.UncertainDynamics(),
    ]
    G = 0.7 * tuned(rng, plant(rng, 7))
    for k in rng.permutation(3)[: rng.integers(1, 3)]:
        G = G * elements[k]
    return sg.saturation() if rng.random() < 0.5 else 1, G


def measured(rng):
    corner = between(rng, 0.3, 5)
    lag = corner / (s + corner)
    element, base = [(1, 1), (sg.saturation(), 1), (sg.fore(corner), lag)][rng.integers(3)]
    G = tuned(rng, plant(rng, 8), beside=base)
    return element, ct.frd(G, np.geomspace(1e-2, 1e3, 600))


KINDS = (
    *(linear, linear_mimo, sector, one_map, sampled_map, anti_windup, rate_limit, several_maps),
    *(reset, motion, higs, reset_and_map, piecewise, polytopic, uncertain, measured),
)


def kind_of(seed):
    return KINDS[seed % len(KINDS)].__name__


def draw(seed):
    """Return H1 and H2."""
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))
