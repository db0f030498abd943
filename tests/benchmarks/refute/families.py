"""The families of cases: which systems are drawn, and what the package is asked about them."""

import dataclasses
import warnings
from functools import partial

import numpy as np

import control_sg as sg

from . import claims
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .trial import Trial

COARSE = 0.2


def _options(source, system):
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


def _graph(trial, system, options):
    unit = trial.source.gain
    return trial.case(
        f"sg_overapprox({system.text}, {options})",
        lambda: sg.sg_overapprox(system.scaled(unit), **options),
        partial(claims.graph, model=system.model, unit=unit),
    )


def _loop(trial, system, other, options, graph=None, read=claims.loop):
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


def _partner(source, system):
    """Draw a linear system with a fair chance of a stable loop, and of no algebraic one."""
    model = system.model
    poles = np.linalg.eigvals(model.matrices()[0])
    unstable = (np.abs(poles) > 1 if model.discrete else poles.real > 0).any()
    size = source.between(0.5, 4) if unstable else source.between(0.1, 1.5)
    strict = bool(model.elements) and model.direct
    if not strict and source.chance(0.7 if unstable else 0.4):
        return lin.constant(source, model.size, size)
    return lin.linear(source, model.size, lin.STABLE * 4 + lin.ANY, size, strict)


def _range(trial, plant, options, graph=None):
    source, unit = trial.source, trial.source.gain
    controller = _partner(source, plant)
    trial.case(
        f"sg_gain_range({plant.text}, {controller.text}, {options})",
        lambda: sg.sg_gain_range(
            plant.scaled(unit) if graph is None else graph, controller.make(), **options
        ),
        partial(claims.gain_range, plant=plant.model, controller=controller.model, unit=unit),
    )


def _plant(source):
    return lin.linear(source, source.pick(1, 1, 1, 2))


def linear_graph(trial):
    source = trial.source
    system = _plant(source)
    options = _options(source, system) | {"hard": source.pick(None, None, True)}
    if (graph := _graph(trial, system, options)) is not None:
        _loop(trial, system, _partner(source, system), {"tol": COARSE}, graph)


def linear_loop(trial):
    source = trial.source
    system = _plant(source)
    options = _options(source, system) | {"hard": source.pick(None, None, None, True)}
    _loop(trial, system, _partner(source, system), options)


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


def delay(trial):
    source = trial.source
    system = lin.delayed(source, source.pick(1, 1, 1, 2), lin.STABLE + lin.ANY + ("lags",) * 4)
    if source.chance(0.4):
        _graph(trial, system, {"tol": COARSE})
    elif system.model.size == 1 and source.chance(0.3):
        other = source.pick(non.sector, partial(non.known_map, names=["saturation"]))(source)
        _loop(trial, system, other, {"tol": COARSE})
    else:
        _loop(trial, system, _partner(source, system), {"tol": COARSE})


def data(trial):
    source = trial.source
    other = lin.constant(source, 1, source.between(0.2, 1.5))
    _loop(trial, lin.measured(source), other, {"tol": 0.05}, read=claims.conditional_loop)


def hybrid(trial, draw, depth=(0, 1, 1, 2), default_storage=False):
    """A nonlinear system: a loop that refines its bound, or its graph and loops on that graph."""
    source = trial.source
    system = non.nonlinear(source, draw, depth)
    options = _options(source, system)
    if default_storage:
        options = {"tol": 0.3} | source.pick({}, {}, {"cones": 4})
    elif source.chance(0.2):
        return _loop(trial, system, _partner(source, system), options)
    options["hard"] = source.pick(None, None, None, True)
    if (graph := _graph(trial, system, options)) is not None and len(graph.constraints):
        _loop(trial, system, _partner(source, system), {"tol": COARSE}, graph)
        if default_storage:
            _loop(trial, system, _partner(source, system), {"tol": COARSE}, graph)


def hidden_growth(trial):
    """A nonlinear element joined to a plant whose unstable mode is faint or hidden."""
    source = trial.source
    draws = [non.memoryless] * 3 + ([] if source.discrete else [non.element, non.higs])
    forms = ("H * G", "H * G", "G * H", "H + G", "feedback(G, H)")
    system = non.wired(source, source.pick(*draws)(source), lin.FAINT, forms)
    options = {"tol": COARSE} | ({"storage": "quadratic"} if system.model.states > 2 else {})
    if source.chance(0.3):
        _graph(trial, system, options)
    else:
        _loop(trial, system, _partner(source, system), options)


def _small(source):
    """Draw a system of any class whose graph is quick to compute."""
    draws = [non.memoryless, non.memoryless, non.polytopic, non.piecewise]
    return source.pick(*draws, *([] if source.discrete else [non.element] * 2 + [non.higs]))(source)


def _quick(system):
    return {"tol": COARSE} | ({"storage": "quadratic"} if system.model.elements else {})


def two_nonlinear(trial):
    """A memoryless map around a linear plant, or two nonlinear systems in a loop."""
    source = trial.source
    if source.chance(0.5):
        first, second = lin.siso(source, strict=True), non.memoryless(source)
    else:
        first, second = _small(source), _small(source)
        if first.model.direct:
            lag = lin.siso(source, ["passive"], strict=True, most=1, scipy=False)
            model, make = wiring.series(lag.model, first.model), first.make
            first = lin.Drawn(model, lambda: lag.make() * make(), f"lag * {first.text}")
    _loop(trial, first, second, _quick(first))


def algebra(trial):
    """Graphs connected as graphs, against the systems connected as systems."""
    source = trial.source
    form = source.pick("g + h", "g - h", "g * h", "g.feedback(h)", "sg_lft", "k * g + c")
    closes = form in ("g.feedback(h)", "sg_lft")
    H = source.pick(_small, _small, partial(lin.siso, kinds=lin.STABLE + lin.ANY))(source)
    G = lin.linear(source, 1 + (form == "sg_lft"), lin.STABLE * 2 + lin.ANY, 0.5, closes)
    if not closes and source.chance(0.4):
        G = _small(source)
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
        g = None if form == "sg_lft" else sg.sg_overapprox(G.make(), **_quick(G))
        return theirs(g, sg.sg_overapprox(H.make(), hard=hard, **_quick(H)))

    system = lin.Drawn(ours(G.model, H.model), None, f"{form} of {G.text} and {H.text}")
    source.gain = 1.0
    graph = trial.case(system.text, compute, partial(claims.graph, model=system.model))
    if graph is not None and len(graph.constraints):
        _loop(trial, system, _partner(source, system), {"tol": COARSE}, graph)


def gain_range(trial):
    source = trial.source
    plant = _plant(source) if source.chance(0.6) else non.nonlinear(source, _small, (0, 1))
    if source.chance(0.25):
        return _range(trial, plant, _quick(plant))
    if (graph := _graph(trial, plant, _quick(plant))) is not None:
        _range(trial, plant, {"tol": COARSE}, graph)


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


def forgery(trial):
    """A graph given the proofs, band or operands of another, so that its claim is false."""
    source = trial.source
    what = source.pick("proofs", "proofs and stability", "operands", "band")
    kinds = ["lags", "passive"]
    system = lin.siso(source, kinds) if what == "band" or source.chance(0.5) else _small(source)
    bound = partial(sg.sg_overapprox, **_quick(system))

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


#: The function, the share of the seeds, and the share of those in discrete time.
FAMILIES = {
    "linear-graph": (linear_graph, 12, 0.4),
    "linear-loop": (linear_loop, 9, 0.4),
    "band": (band, 2, 0.5),
    "delay": (delay, 7, 0),
    "data": (data, 2, 0),
    "memoryless": (partial(hybrid, draw=non.memoryless, depth=(1, 1, 2)), 6, 0.4),
    "lure": (partial(hybrid, draw=non.lure, depth=(0, 0, 1)), 3, 0.4),
    "element": (partial(hybrid, draw=non.element), 6, 0),
    "reset": (partial(hybrid, draw=non.reset, depth=(0, 0, 1)), 5, 0),
    "sticking": (partial(hybrid, draw=non.sticking, depth=(0,), default_storage=True), 5, 0),
    "higs": (partial(hybrid, draw=non.higs), 3, 0),
    "piecewise": (partial(hybrid, draw=non.piecewise, depth=(0, 0, 1)), 4, 0.3),
    "polytopic": (partial(hybrid, draw=non.polytopic, depth=(0, 0, 1)), 3, 0.4),
    "hidden-growth": (hidden_growth, 7, 0.25),
    "two-nonlinear": (two_nonlinear, 5, 0.3),
    "algebra": (algebra, 6, 0.3),
    "gain-range": (gain_range, 3, 0.3),
    "sector-margin": (sector_margin, 3, 0.3),
    "weighted-margin": (weighted_margin, 2, 0.3),
    "frequency-margin": (frequency_margin, 4, 0.4),
    "forgery": (forgery, 3, 0.3),
}
_SLOTS = [name for name, (_, share, _) in FAMILIES.items() for _ in range(share)]
_CYCLE = np.random.default_rng(0).permutation(_SLOTS).tolist()


def family_of(seed):
    return _CYCLE[seed % len(_CYCLE)]


def run_seed(seed):
    """Return the records of one seed's cases."""
    name, rng = family_of(seed), np.random.default_rng(seed)
    family, _, discrete = FAMILIES[name]
    trial = Trial(seed, name, lin.Source(rng, rng.random() < discrete))
    with warnings.catch_warnings(action="ignore"):
        try:
            family(trial)
        except Exception as error:
            trial.failed(error, "while drawing", "not judged")
    return trial.records
