"""The families of cases that take any class of system."""

import dataclasses
from functools import partial

import numpy as np

import control_sg as sg

from . import ask, claims
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .ask import COARSE


def hybrid(trial, draw, depth=(0, 1, 1, 2), default_storage=False):
    """A nonlinear system: a loop that refines its bound, or its graph and loops on that graph."""
    source = trial.source
    system = non.nonlinear(source, draw, depth)
    options = ask.draw_options(source, system)
    if default_storage:
        options = {"tol": 0.3} | source.pick({}, {}, {"cones": 4})
    elif source.chance(0.2):
        return ask.for_loop(trial, system, ask.partner(source, system), options)
    options["hard"] = source.pick(None, None, None, True)
    if (graph := ask.for_graph(trial, system, options)) is not None and len(graph.constraints):
        ask.for_loop(trial, system, ask.partner(source, system), {"tol": COARSE}, graph)
        if default_storage:
            ask.for_loop(trial, system, ask.partner(source, system), {"tol": COARSE}, graph)


def hidden_growth(trial):
    """A nonlinear element joined to a plant whose unstable mode is faint or hidden."""
    source = trial.source
    draws = [non.memoryless] * 3 + ([] if source.discrete else [non.element, non.higs])
    if source.chance(0.5):
        # A residue whose square is near the solver's accuracy is the likeliest to be overlooked.
        system = non.wired(
            source, non.memoryless(source), ["small residue"], ("H * G", "G * H"), ["ss"]
        )
    else:
        forms = ("H * G", "G * H", "H + G", "feedback(G, H)")
        system = non.wired(source, source.pick(*draws)(source), lin.FAINT, forms)
    options = {"tol": COARSE} | source.pick({}, {"storage": "quadratic"})
    if system.model.states > 2:
        options["storage"] = "quadratic"
    if source.chance(0.3):
        ask.for_graph(trial, system, options)
    elif system.model.direct or source.chance(0.3):
        ask.for_loop(trial, system, ask.partner(source, system), options)
    else:
        ask.for_loop(trial, system, lin.constant(source, 1, source.between(0.2, 1.5)), options)


def two_nonlinear(trial):
    """A memoryless map around a linear plant, or two nonlinear systems in a loop."""
    source = trial.source
    if source.chance(0.5):
        first, second = lin.siso(source, strict=True), non.memoryless(source)
    else:
        first, second = ask.any_small(source), ask.any_small(source)
        if first.model.direct:
            lag = lin.siso(source, ["passive"], strict=True, most=1, spellings=lin.CONTROL)
            model, make = wiring.series(lag.model, first.model), first.make
            first = lin.Drawn(model, lambda: lag.make() * make(), f"lag * {first.text}")
    ask.for_loop(trial, first, second, ask.quick(first))


def algebra(trial):
    """Graphs connected as graphs, against the systems connected as systems."""
    source = trial.source
    form = source.pick("g + h", "g - h", "g * h", "g.feedback(h)", "sg_lft", "k * g + c")
    closes = form in ("g.feedback(h)", "sg_lft")
    H = source.pick(ask.any_small, ask.any_small, partial(lin.siso, kinds=lin.STABLE + lin.ANY))(
        source
    )
    G = lin.linear(source, 1 + (form == "sg_lft"), lin.STABLE * 2 + lin.ANY, 0.5, closes)
    if not closes and source.chance(0.4):
        G = ask.any_small(source)
    k, c, hard = *source.rng.normal(size=2), source.pick(None, None, True)
    offset = wiring.gain(np.array([[c]]), source.discrete)
    ours, theirs = {
        "g + h": (wiring.parallel, lambda g, h: g.plus(h, tol=COARSE)),
        "g - h": (partial(wiring.parallel, sign=-1), lambda g, h: g.plus(-h, tol=COARSE)),
        "g * h": (wiring.series, lambda g, h: g.times(h, tol=COARSE)),
        "g.feedback(h)": (wiring.feedback, lambda g, h: g.feedback(h, tol=COARSE)),
        "sg_lft": (wiring.lft, lambda _, h: sg.sg_lft(G.make(), h, tol=COARSE)),
        "k * g + c": (
            lambda g, _: wiring.parallel(wiring.scaled(g, k), offset),
            lambda g, _: k * g + c,
        ),
    }[form]

    def compute():
        g = None if form == "sg_lft" else sg.sg_overapprox(G.make(), **ask.quick(G))
        return theirs(g, sg.sg_overapprox(H.make(), hard=hard, **ask.quick(H)))

    system = lin.Drawn(ours(G.model, H.model), None, f"{form} of {G.text} and {H.text}")
    source.gain = 1.0
    graph = trial.case(system.text, compute, partial(claims.graph, model=system.model))
    if graph is not None and len(graph.constraints):
        ask.for_loop(trial, system, ask.partner(source, system), {"tol": COARSE}, graph)


def gain_range(trial):
    source = trial.source
    plant = (
        ask.any_plant(source)
        if source.chance(0.6)
        else non.nonlinear(source, ask.any_small, (0, 1))
    )
    if source.chance(0.25):
        return ask.for_gain_range(trial, plant, ask.quick(plant))
    if (graph := ask.for_graph(trial, plant, ask.quick(plant))) is not None:
        ask.for_gain_range(trial, plant, {"tol": COARSE}, graph)


def forgery(trial):
    """A graph given the proofs, band or operands of another, so that its claim is false."""
    source = trial.source
    what = source.pick("proofs", "proofs and stability", "operands", "band")
    kinds = ["lags", "passive"]
    system = (
        lin.siso(source, kinds) if what == "band" or source.chance(0.5) else ask.any_small(source)
    )
    bound = partial(sg.sg_overapprox, **ask.quick(system))

    def compute():
        if what == "band":
            low = 2 / float(source.dt or 0.5 / source.speed)
            small = bound(system.make(), omega_limits=(low, 1.2 * low))
            large, forged = bound(system.make()), dataclasses.replace(small, omega_limits=None)
        else:
            small, large = bound(system.scaled(1)), bound(system.scaled(64))
            if what == "operands":
                forged = dataclasses.replace(small.plus(small, tol=COARSE), premises=(large, large))
            else:
                names = ["constraints", "certificates"] + ["stability"] * (what != "proofs")
                forged = dataclasses.replace(large, **{k: getattr(small, k) for k in names})
        return forged.verify() if large.gain > 2 * small.gain else None

    trial.case(f"{system.text}", compute, partial(claims.forgery, what=f"another's {what}"))
