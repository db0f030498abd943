"""Seeded loops that are sampled from a model, and judged by that model's closed-loop poles."""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy import linalg

import control_sg as sg

s = ct.tf("s")
KINDS = ("stable", "integrating", "unstable", "delay", "noise", "mimo", "discrete", "product")


class Loop(NamedTuple):
    data: object
    model: ct.StateSpace
    integrators: int

    def is_stable(self, k=1.0):
        A, B, C, D = (getattr(self.model, M) for M in "ABCD")
        poles = np.linalg.eigvals(A - k * B @ np.linalg.solve(np.eye(len(D)) + k * D, C))
        return bool(np.all(np.abs(poles) < 1 if self.model.dt else poles.real < 0))


def channel(rng, integrators, unstable):
    """Return a plant with a gain near 1 at a frequency among its corners."""

    def corner():
        return 10 ** rng.uniform(-0.7, 0.7)

    G = corner() / (s + corner())
    for _ in range(integrators):
        G *= (s + corner() / 2) / s
    for _ in range(unstable):
        G *= (s + corner()) / (s - corner() / 2)
    if rng.random() < 0.5:
        G *= 1 / (s + corner())
    if rng.random() < 0.3:
        w = 3 * corner()
        G *= w * w / (s * s + 2 * 10 ** rng.uniform(-2, -0.3) * w * s + w * w)
    if rng.random() < 0.15:
        G *= (5 * corner() - s) / (s + 5 * corner())
    return G * (10 ** rng.uniform(-0.4, 0.8) / abs(G(1j)) * rng.choice([1, -1], p=[0.9, 0.1]))


def draw(seed, kind, low=0.003, high=300.0, count=500):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    size = int(rng.integers(2, 4)) if kind == "mimo" else 1
    counts = rng.integers(kind == "integrating", 4 if size == 1 else 3, size) * (kind != "stable")
    unstable = (
        rng.random(size) < {"stable": 0, "integrating": 0, "unstable": 1}.get(kind, 0.2)
    ) * 1
    parts = [ct.ss(channel(rng, *pair)) for pair in zip(counts, unstable, strict=True)]
    A, B, C, D = (linalg.block_diag(*(getattr(part, M) for part in parts)) for M in "ABCD")
    left, right = np.eye(size) + 0.3 * (size > 1) * rng.normal(size=(2, size, size))
    model, omega, dt = ct.ss(A, B @ right, left @ C, D), np.geomspace(low, high, count), 0
    if kind == "discrete":
        dt = 0.05
        model, omega = ct.c2d(model, dt), np.geomspace(low, min(high, np.pi / dt), count)
    values = model(np.exp(1j * omega * dt) if dt else 1j * omega, squeeze=False)
    if kind == "delay":
        delay = 10 ** rng.uniform(-2, -0.3)
        values = values * np.exp(-1j * omega * delay)
        for _ in range(8):
            model = model * ct.ss(ct.tf(*ct.pade(delay / 8, 3)))
    if kind == "noise" or (size > 1 and rng.random() < 0.3):
        relative, absolute = rng.normal(size=(2, *values.shape, 2)) @ [1, 1j]
        level = 10 ** rng.uniform(-3, -1.2) if size == 1 else 1e-3
        values = values * (1 + level * relative) + level / 10 * absolute
    data = ct.frd(values, omega, dt=dt)
    if unstable.any():
        data = sg.MeasuredSystem(data, unstable_poles=int(unstable.sum()))
    if kind == "product":
        controller = (s + 10 ** rng.uniform(-1.5, 0)) / (s - rng.choice([0, 0, 0.1]))
        data, model = controller * sg.MeasuredSystem(data), ct.ss(controller) * model
        counts = counts + (controller.poles()[0] == 0)
    return Loop(data, model, int(counts.sum()))


def inner_gains(intervals):
    """Yield gains just inside each end, and between them."""
    for low, high in np.clip(intervals, -1e9, 1e9):
        yield from (low + 1e-6 * abs(low), high - 1e-6 * abs(high), (low + high) / 2)
