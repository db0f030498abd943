"""The families of cases about uncertain gains, delays and dynamics, and about all the margins.

Each claim is about every member. It is judged on the members at the corners of the ranges and on
some inside them; unknown dynamics are constants and all-pass systems of the greatest gain. A margin
is judged in the same way, with one more such factor at its edge and halfway there.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial, reduce
from unittest.mock import patch

import control as ct
import numpy as np

import control_sg as sg
from control_sg.stability import margin_search

from . import claims, spectrum
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .certify_cases import _element, _measured
from .judge import Refuted, judge_gains, judge_loop, judge_settling, judge_unstable

CORNERS = np.geomspace(0.05, 20, 9)  # of the all-pass members
SIMULATED = 3  # members of a nonlinear loop: the two that are least damped, and one at random
MARGINS = ("gain_margin", "lower_gain_margin", "delay_margin", "disk_margin", "uncertainty_margin")


def _scalar(A, B, C, D, discrete):
    return wiring.linear(*(np.array(M, float, ndmin=2) for M in (A, B, C, D)), discrete)


def _number(k, discrete):
    return wiring.gain(np.array([[k]]), discrete)


def _edge_of_disc(radius, discrete):
    """Return constants and all-pass systems of this gain."""
    models = [_number(radius, discrete), _number(-radius, discrete)]
    for corner, gain in itertools.product(CORNERS, (radius, -radius)):
        pole = (1 - corner) / (1 + corner)
        parts = (pole, 1 - pole**2, gain, -gain * pole)
        models.append(
            _scalar(*(parts if discrete else (-corner, 2 * corner, gain, -gain)), discrete)
        )
    return models


def _late(model, delay):
    if not model.discrete:
        return replace(model, delay=model.delay + delay)
    return reduce(wiring.series, [_scalar(0, 1, 1, 0, True)] * round(delay), model)


def _lag(value, discrete):
    """Return ``1 / (value s + 1)``, or ``1 / (z - value)``."""
    return (
        _scalar(value, 1, 1, 0, True) if discrete else _scalar(-1 / value, 1 / value, 1, 0, False)
    )


@dataclass
class UncertainPlant:
    """``gain * plant * lag(tau) * (1 + dynamics) * delay``, with those of them that have a range.

    If `is_tied`, the lag's tau is the gain as well.
    """

    source: lin.Source
    plant: lin.Drawn
    ranges: dict
    is_tied: bool = False
    factor: float = 1.0

    @property
    def text(self):
        ranges = {name: np.round(ends, 4).tolist() for name, ends in self.ranges.items()}
        return f"{self.factor:.6g} * {self.plant.text} with {ranges}{', tied' * self.is_tied}"

    @property
    def time_unit(self):
        return float(self.source.dt) if self.source.discrete else 1 / self.source.speed

    def make(self):
        source, system = self.source, self.plant.make(self.factor)
        for name, (lower, upper) in self.ranges.items():
            if name == "gain":
                part = sg.UncertainGain(lower, upper, name=name)
            elif name == "delay":
                part = sg.UncertainDelay(lower * self.time_unit, upper * self.time_unit, name=name)
            elif name == "dynamics":
                part = 1 + sg.UncertainDynamics(upper, name=name)
            else:
                tau, step = sg.UncertainGain(lower, upper, name=name), ct.tf([1, 0], 1, source.dt)
                below = step - tau if source.discrete else tau * step * self.time_unit + 1
                part = (tau if self.is_tied else 1) / below
            system = part * system if source.chance(0.5) else system * part
        return system

    def member(self, values):
        discrete = self.source.discrete
        model = wiring.scaled(self.plant.model, self.factor * values.get("gain", 1))
        if "tau" in values:
            model = wiring.series(model, _lag(values["tau"], discrete))
            model = wiring.scaled(model, values["tau"] if self.is_tied else 1)
        if "dynamics" in values:
            model = wiring.series(model, wiring.parallel(_number(1, discrete), values["dynamics"]))
        return _late(model, values.get("delay", 0))

    def members(self, scale=1.0):
        """Return those at the corners of the ranges, each scaled about its middle, and inside."""
        choices, rng = {}, np.random.default_rng(0)
        for name, (lower, upper) in self.ranges.items():
            middle, radius = (upper + lower) / 2, scale * (upper - lower) / 2
            values = middle + radius * np.array([-1, 1, rng.uniform(-1, 1)])
            if name == "delay":
                values = np.maximum(values, 0)
                whole = [np.ceil(values[0]), np.floor(values[1]), np.floor(middle)]
                values = (
                    [k for k in whole if abs(k - middle) <= radius]
                    if self.source.discrete
                    else values
                )
            choices[name] = (
                _edge_of_disc(radius, self.source.discrete) if name == "dynamics" else values
            )
        return [
            self.member(dict(zip(choices, each, strict=True)))
            for each in itertools.product(*choices.values())
        ]

    def named_member(self, member):
        """Return the model of the member that some evidence names, which must be one."""
        values = {element.name: value for element, value in member.items()}
        if "delay" in values:
            values["delay"] = round(values["delay"] / self.time_unit, 12)
        if "dynamics" in values:
            A, B, C, D = ct.ssdata(ct.ss([], [], [], 1, self.source.dt) * values["dynamics"])
            speed = self.source.speed
            values["dynamics"] = wiring.linear(A / speed, B / speed, C, D, self.source.discrete)
        for name, (lower, upper) in self.ranges.items():
            value = values[name]
            if name == "dynamics":
                value = np.inf if spectrum.growth(value) else spectrum.peak_gain(value)
            if not lower - 1e-9 <= value <= upper + 1e-9:
                raise Refuted("the evidence names no member", f"{name} = {value:.6g}")
        return self.member(values)


def _draw(source, kinds, counts=(1, 1, 1, 2, 2, 3)):
    plant = lin.siso(source, kinds, strict=True, most=2, spellings=lin.CONTROL)
    spread, start = source.between(1.05, 2), source.pick(0, 0, 1)
    options = {
        "gain": (source.pick(1 / spread, 1 / spread, 0.1), 1.0),
        "tau": (0.5 / spread, 0.5),
        "delay": (start, start + source.pick(1, 2, 3))
        if source.discrete
        else (0.2 * start, 0.2 * start + source.between(0.05, 0.6)),
        "dynamics": (-(bound := source.between(0.03, 0.4)), bound),
    }
    names = source.rng.permutation(list(options))[: source.pick(*counts)]
    return UncertainPlant(
        source, plant, {str(name): options[name] for name in names}, source.chance(0.3)
    )


def _rate(controller, member, factor=1.0):
    """Return the greatest real part of a pole, with the controller linear and a delay as lags."""
    if member.delay:
        rate = 8 / member.delay
        member = reduce(
            wiring.series, [_scalar(-rate, 2 * rate, 1, -1, False)] * 4, replace(member, delay=0.0)
        )
    linear = controller.members() or [wiring.linear(*controller.matrices(), controller.discrete)]
    if controller.counts == [2]:
        linear = [_number(1, controller.discrete)]
    loops = (wiring.feedback(each, member, -factor) for each in linear)
    return max(spectrum.exponents(loop).real.max(initial=-np.inf) for loop in loops)


def _near_its_limit(source, controller, family, least):
    """Give the plant a fraction of the gain at which the first linear member fails."""
    members, below, above = family.members(), 0.02, 20.0
    for _ in range(10):
        gain = np.sqrt(below * above)
        failing = next((m for m in members if _rate(controller, m, gain) > spectrum.GROWTH), None)
        below, above = (gain, above) if failing is None else (below, gain)
        members.sort(key=lambda member: member is not failing)
    family.factor = float(
        above * source.pick(source.rng.uniform(0.95, 1.03), source.rng.uniform(least, 1))
    )


def _judge_members(controller, members, gains=None):
    """Judge every linear loop by its poles, and simulate those that are nearest to failing."""
    for member in members:
        for linear in controller.members():
            judge_loop(linear, member, -1)
    ranked = sorted(members, key=partial(_rate, controller), reverse=True)
    for member in [*ranked[: SIMULATED - 1], *ranked[SIMULATED - 1 :][len(ranked) // 3 :][:1]]:
        judge_loop(controller, member, -1)
        judge_settling(controller, member, -1)
        if gains is not None:
            judge_gains(controller, member, -1, gains)


def _loop(source, counts):
    is_linear = source.chance(0.2)
    H = lin.Drawn(_number(1, source.discrete), lambda: 1, "1") if is_linear else _element(source)
    kinds = ("lags", "lags", "stable", "resonant", "integrating", "integrating")
    family = _draw(source, kinds + ("unstable",) * is_linear, counts)
    _near_its_limit(source, H.model, family, 0.2)
    if not source.discrete and source.chance(0.15):
        family.plant = _measured(source, family.plant)
    return H, family


def verdict(trial):
    """An element with an uncertain plant, which is near the gain at which a member fails."""
    source = trial.source
    H, family = _loop(source, (1, 1, 1, 2, 2, 3))
    method, has_gains = source.pick("multiplier", "multiplier", "auto"), source.chance(0.15)
    order = slice(None, None, 1 if has_gains else source.pick(1, -1))

    def compute():
        options = {"method": method, "tol": 0.2, "storage": "quadratic"}
        result = sg.sg_certify(*[H.make(), family.make()][order], **options)
        if has_gains:
            assert result.gains.shape == (2, 2)
        return result

    def read(result):
        if result.unstable:
            member = family.named_member(result.evidence.member)
            lasts = result.test in ("a limit cycle", "another equilibrium")
            times = source.speed * np.diff(result.evidence.timepts[:3])
            dwells = (
                (range(1, 33) if source.discrete else times)
                if result.test == "a switching law"
                else ()
            )
            judge_unstable(H.model, member, -1, dwells, lasts)
        elif result.certified or result.conditional:
            _judge_members(H.model, family.members(), result.gains if has_gains else None)
        if (result.certified or result.unstable) and not result.verify():
            raise Refuted("verify() rejects its own verdict", result.test)
        return bool(result.test)

    trial.case(f"sg_certify({H.text}, {family.text}, method={method})", compute, read)


def margin(trial):
    """One margin of a loop that may be uncertain too, judged at its edge and halfway."""
    source = trial.source
    H, family = _loop(source, (0, 0, 0, 1, 1, 2))
    name = source.pick(*MARGINS[: 4 + bool(family.ranges)], "delay_margin", "disk_margin")
    family.factor *= source.rng.uniform(0.4, 0.9) if name != "uncertainty_margin" else 1
    discrete, fractions = source.discrete, (1 - claims.INSIDE, 0.5)

    def compute():
        result = sg.sg_certify(H.make(), family.make(), method="multiplier", tol=0.2)
        # The judge goes no further than this, so the search need not either.
        with patch.object(margin_search, "WIDEST", claims.SIMULATED):
            return getattr(result, name)

    def changed(value, member):
        if name == "delay_margin":
            delay = min(value / family.time_unit, claims.SIMULATED)
            return [
                _late(member, np.floor(delay * k + 0.01) if discrete else delay * k)
                for k in fractions
            ]
        if name == "disk_margin":
            halves = _edge_of_disc(min(value, 1.9) * fractions[0] / 2, discrete)
            one = _number(1, discrete)
            factors = (
                wiring.series(wiring.parallel(one, d), wiring.feedback(one, d, 1)) for d in halves
            )
            return [wiring.series(factor, member) for factor in factors]
        edge = np.clip(value, 1 / claims.SIMULATED, claims.SIMULATED)
        return [wiring.scaled(member, 1 + (edge - 1) * k) for k in fractions]

    def read(value):
        if "not searched" in str(value):
            return False
        if name == "uncertainty_margin":
            # A lag's time constant must stay well above 0 for the simulator.
            members = family.members(min(value * fractions[0], 2.5))
        else:
            ranked = sorted(family.members(), key=partial(_rate, H.model), reverse=True)
            members = [each for member in ranked[:4] for each in changed(value, member)]
        _judge_members(H.model, members)
        return True

    trial.case(f"the {name} of sg_certify({H.text}, {family.text})", compute, read)


def graph(trial):
    """The graph of an uncertain system, alone or in series with an element."""
    source = trial.source
    family = _draw(source, lin.STABLE * 2 + ("unstable", "integrating"))
    H = source.pick(non.known_map, _element)(source) if source.chance(0.4) else None
    options = {"tol": 0.3, "hard": source.pick(None, None, True)}

    def read(result):
        members = family.members()
        if H is not None:
            members = [
                wiring.series(wiring.with_line(each), H.model)
                for each in members[:: len(members) // 2 + 1]
            ]
        is_claim = claims.graph(result, members[0])
        return is_claim and all(claims.region(result, each) for each in members[1:])

    trial.case(
        f"sg_overapprox({family.text} after {H and H.text}, {options})",
        lambda: sg.sg_overapprox(family.make() * (H.make() if H else 1), **options),
        read,
    )
