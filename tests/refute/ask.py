"""What the families share: keywords, partners for a loop, and the three commonest questions."""

from functools import partial

import numpy as np

import control_sg as sg

from . import claims
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring

COARSE = 0.2
#: Gains and margins take seconds, so for each verdict asked for either, this many are not.
SPARED = 8


def draw_options(source, system):
    """Draw the keywords of `sg_overapprox`; coarse ones mostly, as time goes with the cuts."""
    options = {"tol": source.pick(COARSE, COARSE, COARSE, 0.05)}
    if system.model.elements:
        few = {"storage": "piecewise", "cones": source.pick(2, 4)}
        small = system.model.states <= 2
        quadratic = {"storage": "quadratic"}
        options |= source.pick(
            quadratic, quadratic, few if small else quadratic, {} if small else few
        )
    elif not system.model.delay:
        options["method"] = source.pick("auto", "frequency", "lmi")
        options["tol"] = source.pick(COARSE, 0.05, 0.01)
    return options


def quick(system):
    return {"tol": COARSE} | ({"storage": "quadratic"} if system.model.elements else {})


def verdict_options(source):
    """Draw keywords that keep short the tests of a loop that fail."""
    return {"tol": COARSE} | source.pick({"storage": "quadratic"}, *[{"method": "multiplier"}] * 3)


def any_plant(source):
    return lin.linear(source, source.pick(1, 1, 1, 2))


def any_small(source):
    """Draw a system of any class whose graph is quick to compute."""
    draws = [non.memoryless, non.memoryless, non.polytopic, non.piecewise]
    return source.pick(*draws, *([] if source.discrete else [non.element] * 2 + [non.higs]))(source)


def partner(source, system):
    """Draw a linear system with a fair chance of a stable loop, and of no algebraic one."""
    model = system.model
    poles = np.linalg.eigvals(model.matrices()[0])
    unstable = (np.abs(poles) > 1 if model.discrete else poles.real > 0).any()
    size = source.between(0.5, 4) if unstable else source.between(0.1, 1.5)
    strict = bool(model.elements) and model.direct
    if not strict and source.chance(0.7 if unstable else 0.4):
        return lin.constant(source, model.size, size)
    return lin.linear(source, model.size, lin.STABLE * 4 + lin.ANY, size, strict)


def for_graph(trial, system, options):
    unit = trial.source.gain
    return trial.case(
        f"sg_overapprox({system.text}, {options})",
        lambda: sg.sg_overapprox(system.scaled(unit), **options),
        partial(claims.graph, model=system.model, unit=unit),
    )


def for_loop(trial, system, other, options, graph=None, read=claims.loop):
    """Test the loop in either order, on the system or on its computed graph."""
    source = trial.source
    unit, sign = source.gain, source.pick(-1, -1, -1, 1)
    order = slice(None, None, source.pick(1, 1, -1) if read is claims.loop else -1)
    first, second = [system, other][order]

    def compute():
        own = system.scaled(unit) if graph is None else graph
        pair = [own, other.scaled(1 / unit, before=True)]
        return sg.sg_feedback_margin(*pair[order], sign=sign, **options)

    forward = unit if first is system else 1 / unit
    given = "" if graph is None else ", on the computed graph"
    trial.case(
        f"sg_feedback_margin({first.text}, {second.text}, sign={sign}, {options}){given}",
        compute,
        partial(read, first=first.model, second=second.model, sign=sign, unit=forward),
    )


def for_verdict(trial, system, other, sign, read=claims.verdict):
    """Certify the loop in either order."""
    source, unit = trial.source, trial.source.gain
    order = slice(None, None, source.pick(1, -1))
    first, second = [system, other][order]
    options = verdict_options(source)
    also = source.pick("gains", "margins", *[None] * SPARED)

    def compute():
        pair = [system.scaled(unit), other.scaled(1 / unit, before=True)]
        return sg.sg_certify(*pair[order], sign=sign, **options)

    units = {"unit": unit if first is system else 1 / unit, "speed": source.speed}
    trial.case(
        f"sg_certify({first.text}, {second.text}, sign={sign}, {options}), also {also}",
        compute,
        partial(read, first=first.model, second=second.model, sign=sign, also=also, **units),
    )


def for_open_loop(trial, system, sign):
    """Certify the loop of one system, which stands for the pair (1, system)."""
    source = trial.source
    options, also = verdict_options(source), source.pick("gains", "margins", *[None] * SPARED)
    loop = {"first": wiring.gain(np.eye(1), source.discrete), "second": system.model, "sign": sign}
    trial.case(
        f"sg_certify({system.text}, sign={sign}, {options}), also {also}",
        lambda: sg.sg_certify(system.make(), sign=sign, **options),
        partial(claims.verdict, **loop, speed=source.speed, also=also),
    )


def for_gain_range(trial, plant, options, graph=None, controller=None):
    source, unit = trial.source, trial.source.gain
    controller = controller or partner(source, plant)
    trial.case(
        f"sg_gain_range({plant.text}, {controller.text}, {options})",
        lambda: sg.sg_gain_range(
            plant.scaled(unit) if graph is None else graph, controller.make(), **options
        ),
        partial(claims.gain_range, plant=plant.model, controller=controller.model, unit=unit),
    )
