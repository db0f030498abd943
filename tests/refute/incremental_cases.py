"""The families of cases about incremental graphs, judged by differences of simulated responses."""

import itertools
from dataclasses import replace

import control as ct
import numpy as np

import control_sg as sg

from . import ask, claims, laws
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .judge import Refuted, disc, judge_graph


def _by_slopes(source):
    """State a map by its slopes alone. The model is one with three pieces that has them."""
    slopes = source.rng.permutation([source.pick(0.0, -0.3, 0.4), 0.5, source.between(0.6, 2)])
    low, high = -source.between(0.3, 2), source.between(0.3, 2)
    offsets = [(slopes[1] - slopes[0]) * low, 0, (slopes[1] - slopes[2]) * high]
    model = wiring.static(slopes, offsets, laws.Pieces((low, high)), source.discrete)
    ends = float(slopes.min()), float(slopes.max())
    return lin.Drawn(model, lambda: sg.slope_restricted(*ends), f"slope_restricted{ends}")


def _continuous(source):
    """Draw modes that differ by a multiple of each wall; one in five has a jump as well."""
    n, count = source.pick(1, 2, 2), source.pick(1, 1, 2)
    common = wiring.block(*non.random_flow(source, n, 0.05))[:, :-1]
    walls = source.rng.normal(size=(count, n + 1)).round(1) + 0.05
    kinks = source.rng.normal(size=(count, n + 1)) * (0.15 if source.discrete else 0.3)
    signs = [np.array(pattern[::-1]) for pattern in itertools.product((1, -1), repeat=count)]
    blocks = [common + (kinks.T * sign) @ walls for sign in signs]
    blocks[0] += source.chance(0.2) * 0.1 * source.rng.normal(size=common.shape)
    flows = [(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]) for M in blocks]
    units = source.state_units(n)

    def make():
        modes = [ct.ss(*source.state_space(*flow, units), source.dt) for flow in flows]
        cones = [sign[:, None] * walls / np.append(units, 1) for sign in signs]
        return sg.PiecewiseLinearSystem(modes, cones)

    model = wiring.switched(flows, laws.Cones(walls), source.discrete)
    return lin.Drawn(model, make, f"PiecewiseLinearSystem({len(flows)} modes with kinks)")


def _system(source, depth):
    draw = source.pick(non.known_map, non.known_map, _by_slopes, _continuous, non.polytopic)
    return non.nonlinear(source, draw, depth)


def _differences(model):
    """Return the model of differences, in which a family follows the clock alone."""
    elements = [
        e._replace(law=laws.Scheduled(e.law.count)) if isinstance(e.law, laws.Varying) else e
        for e in model.elements
    ]
    return replace(model, elements=tuple(elements), increments=True)


def graph(trial):
    source = trial.source
    system, unit = _system(source, (0, 1, 1, 2)), source.gain
    options = {"tol": ask.COARSE, "hard": source.pick(None, None, True), "incremental": True}

    def read(result):
        if not result.incremental:
            raise Refuted("wrong kind", "it does not say that it is incremental")
        return claims.graph(result, _differences(system.model), unit)

    trial.case(
        f"sg_overapprox({system.text}, {options})",
        lambda: sg.sg_overapprox(system.scaled(unit), **options),
        read,
    )


def loop(trial):
    """Judge the incremental gain from w1 to y1, of either loop test."""
    source = trial.source
    system = _system(source, (0, 0, 1))
    other = lin.siso(source, lin.STABLE * 3 + lin.ANY, source.between(0.3, 3), strict=True, most=2)
    (first, second), sign = [system, other][:: source.pick(1, -1)], source.pick(-1, -1, 1)
    test = source.pick(sg.sg_feedback_margin, sg.sg_certify)

    def read(result):
        if test is sg.sg_certify and not claims.verdict(
            result, first.model, second.model, sign, speed=source.speed
        ):
            return False
        if result.certified:
            bound = result.gains[0, 0] if test is sg.sg_certify else result.gain_bound
            closed = wiring.feedback(first.model, second.model, sign)
            if np.isfinite(bound):
                judge_graph(_differences(closed), disc(bound), hard=True)
        return result.certified or test is sg.sg_certify

    trial.case(
        f"{test.__name__}({first.text}, {second.text}, sign={sign}, incremental=True)",
        lambda: test(first.make(), second.make(), sign=sign, tol=ask.COARSE, incremental=True),
        read,
    )
