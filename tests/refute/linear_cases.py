"""The families of cases about a linear plant."""

from functools import partial

import numpy as np

import control_sg as sg

from . import ask, claims
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .ask import COARSE


def linear_graph(trial):
    source = trial.source
    square = source.chance(0.93)
    system = ask.any_plant(source) if square else lin.oblong(source)
    options = ask.draw_options(source, system) | {"hard": source.pick(None, None, True)}
    if source.chance(0.05):
        centres = source.gain * source.rng.normal(size=(2, 3))
        options = {"interior_centers": centres[0], "exterior_centers": centres[1]}
    if (graph := ask.for_graph(trial, system, options)) is not None and square:
        ask.for_loop(trial, system, ask.partner(source, system), {"tol": COARSE}, graph)


def linear_loop(trial):
    source = trial.source
    system = _closed(source) if source.chance(0.15) else ask.any_plant(source)
    options = ask.draw_options(source, system) | {"hard": source.pick(None, None, None, True)}
    if source.chance(0.75):
        return ask.for_loop(trial, system, ask.partner(source, system), options)
    identity = wiring.gain(np.eye(system.model.size), source.discrete)
    trial.case(
        f"sg_feedback_margin({system.text}, {options})",
        lambda: sg.sg_feedback_margin(system.make(), **options),
        partial(claims.loop, first=identity, second=system.model, sign=-1),
    )


def _closed(source):
    """Draw the loop of two linear systems, which python-control would bring to one form."""
    G, H = (lin.siso(source, strict=True, spellings=lin.CONTROL) for _ in range(2))

    def make(k=1):
        return sg.feedback(G.make(k), H.make(1 / k))

    return lin.Drawn(wiring.feedback(G.model, H.model), make, f"feedback({G.text}, {H.text})")


def band(trial):
    """The graph over a band, or the sum of two whose periods may be spelt differently."""
    source = trial.source
    G, low = lin.siso(source, lin.STABLE), source.between(0.05, 1.5)
    period = float(source.dt or 1 / source.speed)
    limits = np.array([low, low * source.between(1.1, 2)]) / period
    systems, model = [G.make], G.model
    if source.chance(0.5):
        same = lin.Source(source.rng, source.discrete)
        same.dt, same.speed = source.dt and source.pick(source.dt, True), source.speed
        H = lin.siso(same, lin.STABLE)
        systems, model = [G.make, H.make], wiring.parallel(G.model, H.model)

    def compute():
        first, *rest = (sg.sg_overapprox(make(), omega_limits=limits, tol=0.05) for make in systems)
        return first.plus(*rest, tol=COARSE) if rest else first

    def judge(graph):
        return claims.graph(graph, model, band=tuple(np.multiply(graph.omega_limits, period)))

    trial.case(f"sum of {len(systems)} graph(s) over {limits}, first {G.text}", compute, judge)


def one_frequency(trial):
    source = trial.source
    G, omega = ask.any_plant(source), source.between(0.05, 3)
    period = float(source.dt or 1 / source.speed)
    trial.case(
        f"sg_at_frequencies({G.text}, {omega / period:.6g})",
        lambda: sg.sg_at_frequencies(G.make(source.gain), [omega / period])[0],
        partial(claims.graph, model=G.model, unit=source.gain, band=(omega, omega)),
    )


def delay(trial):
    source = trial.source
    system = lin.delayed(source, source.pick(1, 1, 1, 2), lin.STABLE + lin.ANY)
    if source.chance(0.4):
        ask.for_graph(trial, system, {"tol": COARSE})
    elif system.model.size == 1 and source.chance(0.3):
        other = source.pick(non.sector, partial(non.known_map, names=["saturation"]))(source)
        ask.for_loop(trial, system, other, {"tol": COARSE})
    else:
        ask.for_loop(trial, system, ask.partner(source, system), {"tol": COARSE})


def slow(trial):
    """A chain of slow lags, whose numerator is small enough for a conversion to drop it."""
    source = trial.source
    source.speed = 2.0 ** -source.rng.integers(12, 21)
    if source.chance(0.7):
        system = lin.delayed(source, source.pick(1, 1, 2), ["lags"])
    else:
        system = non.wired(source, non.memoryless(source), ["lags"])
    if source.chance(0.5):
        ask.for_graph(trial, system, ask.quick(system))
    else:
        ask.for_loop(trial, system, ask.partner(source, system), ask.quick(system))


def data(trial):
    source = trial.source
    other = lin.constant(source, 1, source.between(0.2, 1.5))
    ask.for_loop(trial, lin.measured(source), other, {"tol": 0.05}, read=claims.conditional_loop)


def sector_margin(trial):
    source, unit = trial.source, trial.source.gain
    plant = lin.siso(source, strict=True)
    fixed = source.pick({}, {"lower": 0.0}, {"center": source.between(0.3, 3) / unit})
    trial.case(
        f"sg_sector_margin({plant.text}, {fixed})",
        lambda: sg.sg_sector_margin(plant.make(unit), tol=COARSE, **fixed),
        partial(claims.sector_margin, plant=plant.model, source=source, unit=unit),
    )


def weighted_margin(trial):
    source = trial.source
    plant = lin.mimo(source, lin.STABLE + lin.ANY, source.between(0.2, 1.2), strict=True)
    one, two, sign = non.memoryless(source), non.memoryless(source), source.pick(-1, -1, 1)
    both = wiring.diagonal(one.model, two.model)
    trial.case(
        f"sg_weighted_margin({plant.text}, [{one.text}, {two.text}], sign={sign})",
        lambda: sg.sg_weighted_margin(
            plant.make(), [one.make(), two.make()], sign=sign, tol=COARSE
        ),
        partial(claims.loop, first=plant.model, second=both, sign=sign),
    )


def frequency_margin(trial):
    source, unit = trial.source, trial.source.gain
    channels, kinds = source.pick(1, 1, 1, 2), lin.STABLE * 5 + lin.ANY
    draw = lin.linear if source.discrete or source.chance(0.7) else lin.delayed
    first, sign = draw(source, channels, kinds), source.pick(-1, -1, 1)
    second = lin.linear(source, channels, kinds, source.between(0.2, 2))
    trial.case(
        f"sg_frequency_margin({first.text}, {second.text}, sign={sign})",
        lambda: sg.sg_frequency_margin(first.make(unit), second.make(1 / unit), sign=sign, tol=0.1),
        partial(claims.loop, first=first.model, second=second.model, sign=sign, unit=unit),
    )
