"""Draws loops whose plant is measured: the plant, its controller, and the grid of the samples."""

from dataclasses import replace
from typing import NamedTuple

import control as ct
import numpy as np

import control_sg as sg

from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from . import spectrum

s = ct.tf("s")
GRIDS = ("coarse", "fine", "linear", "noisy", "cut-off")
STEP = 0.1  # the sampling time of the plants in discrete time, in the units of their poles


class SampledLoop(NamedTuple):
    """`is_resolved` says whether ten samples span each resonance, between its half-power points."""

    controller: lin.Drawn
    plant: lin.Drawn
    data: lin.Drawn
    element: str
    grid: str
    is_near: bool
    is_resolved: bool


def _mode(source, low, high):
    omega = source.between(low, high)
    return s**2 + 2 * source.between(0.004, 0.3) * omega * s + omega**2, omega**2


def _transfer(source):
    """Return a plant with its corners between 0.2 and 10 rad/s, and its name."""

    def lag():
        return 1 / (s / source.between(0.3, 3) + 1)

    (mode, stiffness), corner = _mode(source, 0.5, 3), source.between(0.3, 2)
    flexible, _ = _mode(source, 3, 8)
    plants = {
        "lags": lag() * lag() * lag(),
        "resonant": lag() * stiffness / mode,
        "small mode": lag() * lag() + source.pick(1, -1) * source.between(0.02, 0.5) * lag() / mode,
        "inverse response": (1 - s / corner) * lag() * lag(),
        "dipole": (s + corner) / (s + 0.3 * corner) * lag() * lag() * lag(),
        "servo": lag() * lag() / s,
        "mass": (3 * s + 1) * lag() / (s**2 * (s / 6 + 1)),
        "flexible": (3 * s + 1) / (s / 6 + 1) * (1 / s**2 + source.pick(0.3, -0.3) / flexible),
        "unstable": 0.2 / (s - 0.2) * lag() / (s / 5 + 1),
    }
    name = source.pick(*plants, "resonant", "lags")
    return plants[name], name


def _drawn(source, system, text, delay=0.0):
    """Return a python-control system in the campaign's two forms."""
    system = ct.ss(system)
    system = ct.c2d(system, STEP) if source.discrete else system
    parts = system.A, system.B, system.C, system.D

    def make(k=1):
        A, B, C, D = source.state_space(*parts, np.ones(system.nstates))
        own = ct.ss(A, B, k * C, k * D, source.dt)
        return sg.DelaySystem(own, delay / source.speed) if delay else own

    return lin.Drawn(wiring.linear(*parts, source.discrete, delay=delay), make, text)


def _plant(source, channels):
    if channels == 1:
        G, name = _transfer(source)
        delay = source.between(0.02, 0.5) if not source.discrete and source.chance(0.25) else 0.0
        return _drawn(source, G, name + f" delayed by {delay:.3g}" * bool(delay), delay)
    (first, one), (second, two) = _transfer(source), _transfer(source)
    left, right = np.eye(2) + 0.3 * source.rng.normal(size=(2, 2, 2))
    return _drawn(source, left * ct.append(ct.ss(first), ct.ss(second)) * right, f"{one} and {two}")


def _linear(source, channels):
    corner = source.between(0.003, 0.3)
    kinds = {"PI": 1 + corner / s, "lead": (2 * s + 1) / (s / 3 + 1)}
    kinds |= {"PID": kinds["PI"] * kinds["lead"], "lag": (s + 3 * corner) / (s + corner)}
    name = source.pick(*kinds)
    if source.discrete:
        # A sampled integrator is exact only in this form.
        own = (
            ct.ss(1, STEP, corner, 1, True)
            if name in ("PI", "PID")
            else ct.ss(0.5, 1, -0.3, 1, True)
        )
        parts = [np.kron(M, np.eye(channels)) for M in (own.A, own.B, own.C, own.D)]
        return lin.Drawn(
            wiring.linear(*parts, True), lambda k=1: k * ct.ss(*parts, source.dt), name
        )
    return _drawn(source, ct.append(*[ct.ss(kinds[name])] * channels), name)


def _sector(source):
    lower = source.pick(0.0, source.between(0.2, 0.8))
    return non.sector_between(source, lower, 1.0)


def _on_each_channel(element):
    return replace(element, model=wiring.diagonal(element.model, element.model))


def _controller(source, channels):
    """Return a controller and the name of its kind."""
    kinds = {
        "gain": lambda: lin.constant(source, channels, 1.0),
        "linear": lambda: _linear(source, channels),
        "map": lambda: non.known_map(source),
        "sector": lambda: _sector(source),
        "reset": lambda: non.element(source),
        "higs": lambda: non.higs(source),
        "polytope": lambda: non.polytopic(source),
        "piecewise": lambda: non.piecewise(source),
    }
    names = ["gain", "linear", "linear", "map", "map", "sector"] * 2
    if channels == 1:
        names += ["polytope", "piecewise"] + ["reset", "reset", "higs"] * 2 * (not source.discrete)
    controller = kinds[name := source.pick(*names)]()
    if controller.model.size < channels:
        controller = _on_each_channel(controller)
    return controller, name


def _is_stable(loop, k):
    """Return whether the negative unity loop of k times a linear model is stable."""
    if loop.delay:
        return not spectrum.unstable_roots(wiring.scaled(loop, -k))
    return not spectrum.growth(
        wiring.feedback(loop, wiring.gain(k * np.eye(loop.size), loop.discrete))
    )


def _boundaries(controller, plant):
    """Return the gains at which the loop turns unstable or stable, with the controller as linear.

    A map or a sector is taken at its steepest, and a system that switches in its first mode.
    """
    own = controller.model
    linear = wiring.linear(*own.matrices(), own.discrete)
    if own.elements and not own.states:
        linear = wiring.gain(np.eye(own.size), own.discrete)
    loop = wiring.series(plant.model, linear)
    top = np.pi if own.discrete else 100
    points = np.union1d(spectrum.axis(loop, (1e-3, top)), 1j * np.geomspace(1e-3, top, 3000))
    loci = np.linalg.eigvals(spectrum.response(loop, points)[0])
    crosses = np.flatnonzero(np.diff((loci.imag > 0).sum(axis=1)))
    nearest = loci[crosses, np.abs(np.sin(np.angle(loci[crosses]))).argmin(axis=1)].real
    ends = loci[[0, -1]].ravel()
    real = np.append(nearest, ends[np.abs(ends.imag) < 0.01 * np.abs(ends)].real)
    gains = np.sort(-1 / real[(real < -1e-3) & (real > -1e3)])[:4]
    return [
        (k, below)
        for k in gains
        if (below := _is_stable(loop, 0.97 * k)) != _is_stable(loop, 1.03 * k)
    ]


def _frequencies(source, grid):
    """Return a grid in the units of the plant's poles."""
    top = np.pi / STEP if source.discrete else source.between(100, 1000)
    if grid == "linear":
        count = int(source.between(500, 20_000))
        return np.linspace(0, min(top, 60), count + 1)[1:]
    low, per_decade = source.between(0.003, 0.02), source.between(60, 1000)
    if grid == "coarse":
        per_decade = source.between(5, 40)
    if grid == "cut-off":
        ends = source.between(0.05, 2), source.between(2.5, 20)
        low, top = source.pick((ends[0], top), (low, ends[1]), (ends[0], 2 * ends[1]))
        top = min(top, np.pi / STEP) if source.discrete else top
    return np.geomspace(low, top, int(per_decade * np.log10(top / low)) + 2)


def _measured(source, plant, grid):
    """Return the data of a plant, and whether they resolve its resonances."""
    unit = STEP if source.discrete else 1.0
    omega, poles = _frequencies(source, grid) * unit, spectrum.exponents(plant.model)
    values = spectrum.response(plant.model, 1j * omega)[0]
    text = f"{len(omega)} samples from {omega[0]:.3g} to {omega[-1]:.3g}"
    if grid == "noisy":
        level, (relative, absolute) = (
            source.between(1e-3, 0.03),
            source.rng.normal(size=(2, *values.shape, 2)) @ [1, 1j],
        )
        floor = source.pick(0, level / 10) * np.abs(values[np.searchsorted(omega, unit)]).max()
        values = values * (1 + level * relative) + floor * absolute
        text += f" with noise {level:.2g} and a floor of {floor:.2g}"
    counts = {"unstable_poles": int((poles.real > spectrum.GROWTH).sum())}
    if source.chance(0.5):
        counts["integrators"] = int((np.abs(poles) < spectrum.GROWTH).sum())
    modes = poles[poles.imag > np.abs(poles.real)]
    spans = (np.abs(omega[:, None] - modes.imag) <= np.abs(modes.real)).sum(axis=0)
    rate = source.speed / float(source.dt or 1)

    def make(k=1):
        data = ct.frd(k * np.moveaxis(values, 0, -1), rate * omega, dt=source.dt)
        return sg.MeasuredSystem(data, **counts)

    return lin.Drawn(plant.model, make, f"{text} of {plant.text}, {counts}"), bool(
        (spans >= 10).all()
    )


def sampled_loop(source):
    """Draw a loop; every other one is within 10% of a gain at which it changes its stability."""
    grid, is_near = source.pick(*GRIDS), source.chance(0.5)
    channels = source.pick(*[1] * 7, 2)
    while True:
        plant, (controller, element) = _plant(source, channels), _controller(source, channels)
        if limits := _boundaries(controller, plant):
            break
    limit, is_stable_below = source.pick(*limits)
    inward = source.pick(*[source.between(1.5, 6)] * 4, 1 / source.between(1.1, 3))
    factor = source.rng.uniform(0.9, 1.1) if is_near else inward ** (-1 if is_stable_below else 1)
    gain, drawn = float(limit * factor), plant
    plant = lin.Drawn(
        wiring.scaled(drawn.model, gain),
        lambda k=1: drawn.make(k * gain),
        f"{gain:.4g} ({factor:.3f} of a limit) * {drawn.text}",
    )
    data, is_resolved = _measured(source, plant, grid)
    return SampledLoop(controller, plant, data, element, grid, is_near, is_resolved)
