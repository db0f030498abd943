"""The families of cases about one map on several channels, and about many sectors.

Terms between channels prove most where the channels see almost one signal, and for ReLUs where a
linear gain would be unstable. So such plants are drawn often, and so are maps that differ slightly.
"""

from functools import partial, reduce

import control as ct
import numpy as np

import control_sg as sg

from . import ask, claims, laws
from . import draw_linear as lin
from . import model as wiring
from .judge import Refuted, judge_settling
from .simulate import GONE, release

LEAST_GAIN, MOST_GAIN, BISECTIONS = 0.5, 16.0, 7
#: A motion counts as dying out if it ends below this fraction of its size halfway.
DECAY = 0.9


def _map(source, name, low, high, gain):
    """Return ``gain * phi``, with its corners at `low` and `high`; a ReLU has only 0."""
    slopes, offsets, corners = {
        "saturation": ([0, 1, 0], [low, 0, high], (low, high)),
        "deadzone": ([1, 0, 1], [-low, 0, -high], (low, high)),
        "relu": ([0, 1], [0, 0], (0,)),
        "mirrored relu": ([1, 0], [0, 0], (0,)),
    }[name]

    def make():
        if len(corners) == 1:
            return gain * (sg.relu() if name == "relu" else -sg.relu() * -1)
        return gain * getattr(sg, name)((low, high))

    parts = gain * np.array([slopes, offsets])
    model = wiring.static(*parts, laws.Pieces(corners), source.discrete)
    return lin.Drawn(model, make, f"{gain:g} {name}{corners}")


def _maps(source, count):
    """Draw maps that are equal, or equal but for their units, or of which the last differs."""
    name = source.pick("saturation", "saturation", "deadzone", "relu", "relu", "mirrored relu")
    low, near = -source.pick(1.0, 1.0, 0.25), 1 + source.pick(1 / 64, 1 / 16, 1 / 4)
    first = name, low, 1.0, 1.0
    last = source.pick(
        *[first] * 5,
        (name, low * near, near, 1.0),
        (name, low, 1.0, near),
        (name, low * near, 1.0, 1.0),
        (name, -1.0, -low, 1.0),
        (source.pick("saturation", "deadzone", "relu", "mirrored relu"), low, 1.0, 1.0),
    )
    maps = [_map(source, *each) for each in [first] * (count - 1) + [last]]

    def make():
        # A bare map has its own way to the gain margins.
        if last == first and name != "mirrored relu":
            return sg.relu(size=count) if name == "relu" else getattr(sg, name)((low, 1.0))
        return sg.append(*(each.make() for each in maps))

    model = reduce(wiring.diagonal, (each.model for each in maps))
    return lin.Drawn(model, make, f"append({', '.join(each.text for each in maps)})")


def _matrices(source, count):
    """Draw a stable, strictly proper plant of about the gain 1, as (A, B, C)."""
    rng, n = source.rng, count + source.pick(0, 1)
    poles = rng.uniform(-0.6, 0.8, n) if source.discrete else -rng.uniform(0.5, 2, n)
    A = np.diag(poles) + np.triu(rng.normal(size=(n, n)), 1) / 2
    B, C = rng.normal(size=(n, count)), rng.normal(size=(count, n))
    if source.chance(0.5):
        # The channels see nearly one signal, and what they have in common nearly cancels.
        spread = source.pick(0, 0.05, 0.2)
        C = C[:1] + spread * C
        B = B - source.pick(0.8, 0.95) * B.mean(axis=1, keepdims=True)
    points = np.exp(1j * np.linspace(0, np.pi, 9)) if source.discrete else 1j * np.arange(4)
    peak = max(np.linalg.norm(C @ np.linalg.solve(p * np.eye(n) - A, B), 2) for p in points)
    return A, B, C / peak


def _plant(source, matrices, gain):
    A, B, C = matrices
    D, units = np.zeros((len(C), len(C))), source.state_units(len(A))

    def make(k=1):
        return ct.ss(*source.state_space(A, B, k * gain * C, D, units), source.dt)

    model = wiring.linear(A, B, gain * C, D, source.discrete)
    return lin.Drawn(model, make, f"{gain:.5g} * a plant with {len(A)} states")


def _near_the_boundary(source):
    """Draw maps and a plant within 4% of the gain from which simulated motions persist."""
    count = source.pick(2, 2, 2, 3)
    maps, matrices = _maps(source, count), _matrices(source, count)

    def settles(gain):
        loop = wiring.feedback(_plant(source, matrices, gain).model, maps.model)
        peaks = release(loop, 1, 6).max(axis=1)
        return peaks[-1] < max(DECAY * peaks[(len(peaks) - 1) // 2], GONE)

    low, high = LEAST_GAIN, MOST_GAIN
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if settles(middle) else (low, middle)
    return maps, _plant(source, matrices, np.sqrt(low * high) * source.rng.uniform(0.96, 1.04))


def verdict(trial):
    """A loop near its boundary, and a range of factors that reaches a little farther."""
    source = trial.source
    maps, plant = _near_the_boundary(source)
    certify = partial(sg.sg_certify, tol=ask.COARSE, method="multiplier")
    loop = {"first": plant.model, "second": maps.model, "sign": -1}
    result = trial.case(
        f"sg_certify({plant.text}, {maps.text})",
        lambda: certify(plant.make(), maps.make()),
        partial(claims.verdict, speed=source.speed, **loop),
    )
    if result is None or not result.certified:
        return
    # A whole gain margin takes many searches that fail, so one of its steps is asked for.
    factors = source.pick(0.5, 0.9, 1.0), source.pick(1.02, 1.05, 1.1)

    def step():
        verdict = certify(sg.UncertainGain(*factors) * plant.make(), maps.make())
        return verdict.certified and verdict.verify()

    def read(is_proved):
        for factor in factors * is_proved:
            judge_settling(wiring.scaled(plant.model, factor), maps.model, -1)
        return is_proved

    trial.case(f"the factors {factors} on {maps.text}, with {plant.text}", step, read)


def many_sectors(trial):
    """A positive system under many maps, within 4% of the gain at which it turns unstable.

    The circle criterion is exact for such a loop, so a proof has no room to hide a fault in. The
    poles with every gain at 1 judge it: that loop bounds all motions, and each map acts like it for
    positive signals that are small enough, or large enough.
    """
    source, rng = trial.source, trial.source.rng
    count, n = source.pick(4, 6, 12, 20, 40), source.pick(2, 3)
    A = rng.uniform(0.1, 1, (n, n))
    A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.uniform(0, 1, (n, count)), rng.uniform(0, 1, (count, n))
    C /= np.abs(np.linalg.eigvals(C @ np.linalg.solve(np.eye(n) - A, B))).max()
    A -= np.eye(n) * (not source.discrete)
    gain, name = rng.uniform(0.96, 1.04), source.pick("relu", "deadzone", "saturation")
    plant, poles = _plant(source, (A, -B, C), gain), np.linalg.eigvals(A + gain * B @ C)
    is_stable = bool(np.all(np.abs(poles) < 1 if source.discrete else poles.real < 0))

    def read(result):
        if result.unstable if is_stable else result.certified or result.conditional:
            raise Refuted(f"wrongly {result.status}", result.test)
        if result.test and not result.verify():
            raise Refuted("verify() rejects its own verdict", result.test)
        return bool(result.test)

    trial.case(
        f"sg_certify({plant.text}, {name} on {count} channels)",
        lambda: sg.sg_certify(plant.make(), getattr(sg, name)(size=count), tol=ask.COARSE),
        read,
    )


def graph(trial):
    """The soft or the hard graph of a sum of two maps, each behind a filter."""
    source = trial.source
    maps, plant = _maps(source, 2), _plant(source, _matrices(source, 2), 1.0)
    into, out = np.array([[1], [source.pick(0, 1, -1)]]), source.rng.normal(size=2).round(1)
    direct = source.pick(0.0, -1.0, -0.5)
    inner = wiring.parallel(maps.model, wiring.gain(direct * np.eye(2), source.discrete))
    both = wiring.series(inner, plant.model)
    idle = wiring.gain(np.zeros((1, 1)), source.discrete)
    weights = np.append(into, 0)[:, None], np.zeros((3, 3)), np.append(out, 0)[None]
    model = wiring.connect(both, idle, *weights)

    def make():
        filtered = plant.make() * into
        return out[None] * (maps.make() * np.eye(2) + direct * np.eye(2)) * filtered

    system = lin.Drawn(model, make, f"{out} ({maps.text} + {direct}) ({plant.text}) {into[:, 0]}")
    options = {"method": "multiplier", "tol": 0.3, "hard": source.pick(None, None, True)}
    ask.for_graph(trial, system, options)
