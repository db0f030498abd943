"""The families of cases about motion loops that are proved from reset to reset.

Each is a CgLp and PID design, with or without a delay. Its own simulator finds the gain or the
delay at which it diverges. Half of the cases lie within a few percent of that edge, on either side.
"""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import control as ct
import numpy as np

import control_sg as sg
from control_sg.stability import margin_search
from tests.stability import motion_designs

from .judge import STEPPED, Refuted
from .spectrum import Undecided

s = ct.tf("s")
#: A motion has diverged if it has grown by this factor in so many radians at the crossover.
DIVERGED, DURATION = 10, 400
ALL_PASS_CORNERS = 0.1, 0.3, 0.6, 1, 2, 5


def _design(source):
    design = motion_designs.draw(source.rng.integers(10**6, 10**9))
    gamma = source.pick(design.gamma, design.gamma, source.rng.uniform(-0.8, 0.9))
    return replace(design, gamma=float(gamma))


def _judge(designs, what):
    """Refute that the designs are stable, if one diverges with two lengths of the step."""
    for step in (motion_designs.STEP, motion_designs.STEP / 4):
        growths = motion_designs.growth(designs, DURATION, step)
        if not (designs := [d for d, k in zip(designs, growths, strict=True) if k > DIVERGED]):
            return
    raise Refuted("loop diverges", f"{what}, by a factor of {growths.max():.3g}")


def verdict(trial):
    """A loop near its edge; or a range of gains or of delays that ends there."""
    source, design = trial.source, _design(trial.source)
    by_gain, is_uncertain = source.chance(0.5), source.chance(0.25)
    changed, ends = (design.times, (0.5, 50)) if by_gain else (design.later, (0.02, 3))
    fraction = source.pick(source.rng.uniform(0.94, 1.03), source.rng.uniform(0.3, 0.94))
    size = fraction * (motion_designs.limit(changed, *ends) or 1)
    members = [changed(size * k) for k in ((0.8, 0.9, 1) if is_uncertain else (1,))]
    has_gain, is_ahead = source.chance(0.3), source.chance(0.5)

    def compute():
        controller, plant = members[0].systems()
        if is_uncertain:
            spread = (members[-1].delay - members[0].delay) / design.crossover
            part = sg.UncertainGain(1, 1.25) if by_gain else sg.UncertainDelay(0, spread or 1e-9)
            plant = plant * part if is_ahead else part * plant
        result = sg.sg_certify(controller, plant, storage="quadratic")
        assert not has_gain or result.gains.shape == (2, 2)
        return result

    def read(result):
        if result.unstable and not motion_designs.growth(members, DURATION).max() > 1e-3:
            raise Undecided("called unstable, but these members decay from one start")
        if not result.certified:
            return False
        if not result.verify():
            raise Refuted("verify() rejects its own verdict", result.test)
        _judge(members, "with no input")
        reached = motion_designs.sine_gains(members).max() if has_gain else 0
        if reached and reached > result.gains[1, 1] * (1 + STEPPED):
            raise Refuted("gain bound too low", f"{result.gains[1, 1]:.6g} against {reached:.6g}")
        return True

    text = f"{'a range up to ' * is_uncertain}{fraction:.3f} of its limit of"
    trial.case(f"{design} with {text} {'gain' if by_gain else 'delay'}", compute, read)


def _on_the_disk(design, margin):
    """Return the design with constant and all-pass factors on the edge of a disk margin."""
    shapes = [ct.tf(1, 1), *((corner - s) / (corner + s) for corner in ALL_PASS_CORNERS)]
    halves = (sign * min(margin, 1.9) / 2 * shape for shape in shapes for sign in (1, -1))
    return [design.times(((1 + half) / (1 - half)).minreal()) for half in halves]


def margin(trial):
    """One margin of a design, judged at its edge and halfway there."""
    design = _design(trial.source)
    name = trial.source.pick("gain_margin", "delay_margin", "disk_margin", "disk_margin")

    def compute():
        result = sg.sg_certify(*design.systems(), storage="quadratic")
        # Beyond this the simulator's step is too coarse, so the search need not go on.
        with patch.object(margin_search, "WIDEST", 10.0):
            return result.lower_gain_margin if name == "gain_margin" else 1, getattr(result, name)

    def read(values):
        lower, value = values
        if "not searched" in str(value):
            return False
        changed = {
            "gain_margin": lambda: [*map(design.times, np.linspace(max(lower, 0.01), value, 5))],
            "delay_margin": lambda: [design.later(k * value * design.crossover) for k in (0.5, 1)],
            "disk_margin": partial(_on_the_disk, design, value),
        }
        _judge(changed[name](), f"at the edge of {value:.6g}")
        return True

    trial.case(f"the {name} of {design}", compute, read)
