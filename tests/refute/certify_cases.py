"""The families of cases about multipliers, connected elements and the tests of `sg_certify`."""

import dataclasses
from functools import partial

import control as ct
import numpy as np

import control_sg as sg

from . import ask, claims, spectrum
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .ask import COARSE

MULTIPLIER = {"method": "multiplier", "tol": 0.3}


def _sector(source):
    """Draw a finite sector, so that the model holds every member that the package may name."""
    lower = source.pick(0.0, source.between(0.2, 1), -source.between(0.1, 0.6))
    return non.sector_between(source, lower, lower + source.between(0.3, 2))


def _element(source):
    """Draw an element of a class that has multipliers."""
    resets = [non.element, non.element, non.higs, non.higs, non.reset, non.sticking]
    return source.pick(_sector, non.known_map, non.known_map, *resets * (not source.discrete))(
        source
    )


def _joined(source, H, G, forms=tuple(non.WIRINGS)):
    """Connect two systems, either of which may be nonlinear. No loop is algebraic."""
    is_algebraic = H.model.direct and G.model.direct
    form = source.pick(*(f for f in forms if not (is_algebraic and f.startswith("feedback"))))
    ours, theirs = non.WIRINGS[form]
    text = f"{form} of H = ({H.text}) and G = ({G.text})"
    return lin.Drawn(ours(H.model, G.model), lambda: theirs(H.make(), G.make()), text)


def _interconnected(source, H):
    """Wire H to a strictly proper part by `sg.interconnect`, with paths ahead, back and around."""
    G = lin.siso(source, lin.STABLE, 0.6, strict=True, most=1, spellings=lin.CONTROL)
    if source.chance(0.4):
        G = _joined(source, non.known_map(source), G, ("G * H", "H * G"))
    elif not source.discrete and source.chance(0.4):
        G = _delayed(source, G)
    into = np.array(source.pick([[1], [0]], [[0], [1]], [[1], [1]]))
    between = source.rng.choice([-1, -0.5, 0.5], (2, 2)) * [[0, 1], [1, source.chance(0.5)]]
    out = source.rng.choice([-0.5, 1], (1, 2))

    def outputs(weights):
        return [(k, 0, float(weight)) for k, weight in enumerate(weights) if weight]

    def make():
        return sg.interconnect(
            [H.make(), G.make()],
            [[(k, 0), *outputs(row)] for k, row in enumerate(between)],
            inplist=[[(k, 0) for k in (0, 1) if into[k, 0]]],
            outlist=[outputs(out[0])],
        )

    model = wiring.connect(H.model, wiring.with_line(G.model), into, between, out)
    weights = ", ".join(str(M.tolist()) for M in (into, between, out))
    return lin.Drawn(model, make, f"interconnect({H.text}, {G.text}, {weights})")


def _lagged(source, H, kinds=("passive", "stable")):
    """Put a strictly proper system in series with H."""
    G = lin.siso(source, kinds, strict=True, most=1, spellings=lin.CONTROL)
    return _joined(source, H, G, ("G * H", "H * G"))


def _delayed(source, plant):
    delay = source.between(0.05, 1.5)
    return lin.Drawn(
        dataclasses.replace(plant.model, delay=delay),
        lambda k=1: sg.DelaySystem(plant.make(k), delay / source.speed),
        f"{plant.text} delayed by {delay:.4g}",
    )


def _measured(source, plant):
    """Return data of a plant, so fine that little can happen between them, with its true counts."""
    omega, poles = np.geomspace(0.003, 300, 400), spectrum.exponents(plant.model)
    values = spectrum.response(plant.model, 1j * omega)[0].ravel()
    counts = {"unstable_poles": int((poles.real > spectrum.GROWTH).sum())}
    if source.chance(0.5):
        counts["integrators"] = int((np.abs(poles) < spectrum.GROWTH).sum())

    def make(k=1):
        return sg.MeasuredSystem(ct.frd(k * values, source.speed * omega), **counts)

    return lin.Drawn(plant.model, make, f"data of {plant.text}, {counts}")


def _times(plant, factor):
    model, text = wiring.scaled(plant.model, factor), f"{factor:.6g} * {plant.text}"
    return lin.Drawn(model, lambda k=1: plant.make(k * factor), text)


def _sign(source):
    return source.pick(-1, -1, -1, 1)


def multiplier_graph(trial):
    source = trial.source
    system = non.nonlinear(source, _element, (0, 1, 1, 1, 2))
    ask.for_graph(trial, system, MULTIPLIER | {"hard": source.pick(None, None, True)})


def connected_graph(trial):
    """The graph of two elements, by each method."""
    source = trial.source
    first, second = _element(source), _element(source)
    if not first.model.states:
        first = _lagged(source, first)
    options = source.pick({}, {}, MULTIPLIER, {"method": "lmi", "storage": "quadratic"})
    options = options | {"tol": 0.3, "hard": source.pick(None, None, True)}
    ask.for_graph(trial, _joined(source, first, second), options)


def delayed_graph(trial):
    """The graph of an element beside a delay, in series with it, or in a loop through it."""
    source = trial.source
    plant = _delayed(source, lin.siso(source, lin.STABLE, 0.6, strict=True, most=1))
    plant.model = wiring.with_line(plant.model)
    system = _joined(source, _element(source), plant)
    ask.for_graph(trial, system, {"tol": 0.3, "hard": source.pick(None, None, True)})


def linear_verdict(trial):
    source = trial.source
    draw = lin.linear if source.discrete or source.chance(0.6) else lin.delayed
    plant = draw(source, source.pick(1, 1, 1, 2))
    ask.for_verdict(trial, plant, ask.partner(source, plant), _sign(source))


def _limit(plant, sign):
    """Return about the least gain that makes the loop unstable, or 20 if none below that does."""
    A, B, C, _ = plant.matrices()
    gains = np.geomspace(0.05, 20, 600)
    poles = np.linalg.eigvals(A + sign * gains[:, None, None] * (B @ C))
    grows = (np.abs(poles) - 1 if plant.discrete else poles.real).max(axis=1) > spectrum.GROWTH
    return gains[grows].min(initial=20)


def near_the_limit(trial):
    """A map with slopes from 0 to 1, about a plant near the gain at which a linear loop fails."""
    source, sign = trial.source, _sign(trial.source)
    plant = lin.siso(source, ("lags", "lags", "resonant", "stable", "integrating"), strict=True)
    plant = _times(plant, _limit(plant.model, sign) * source.rng.uniform(0.6, 1.08))
    phi = non.known_map(source) if source.chance(0.75) else non.sector_between(source, 0.05, 1)
    ask.for_verdict(trial, phi, plant, sign)


def _near_its_limit(source, sign, low, high):
    """Draw an element and a plant, with a share of the gain at which a linear member fails."""
    H = _element(source)
    kinds = ("lags", "lags", "lags", "resonant", "stable", "integrating")
    plant = lin.siso(source, kinds, strict=True, spellings=lin.CONTROL)
    members = wiring.series(plant.model, H.model).members()
    limit = min((_limit(member, sign) for member in members), default=1)
    if not source.discrete and source.chance(0.25):
        plant = _delayed(source, plant)
        members, below = wiring.series(plant.model, H.model).members(), min(limit, 0.05)
        for _ in range(8):
            gain = np.sqrt(below * limit)
            fails = any(spectrum.unstable_roots(wiring.scaled(m, sign * gain)) for m in members)
            below, limit = (below, gain) if fails else (gain, limit)
    return H, _times(plant, limit * source.rng.uniform(low, high))


def open_loop_verdict(trial):
    """One system that holds an element and a plant, near the gain at which its loop fails."""
    source, sign = trial.source, _sign(trial.source)
    H, plant = _near_its_limit(source, sign, 0.7, 1.1)
    ask.for_open_loop(trial, _joined(source, H, plant, ("G * H", "H * G")), sign)


def element_gain_range(trial):
    """The gains on an element. The range ends among those that the judge can simulate."""
    source = trial.source
    H, plant = _near_its_limit(source, -1, 0.3, 3)
    ask.for_gain_range(trial, plant, ask.verdict_options(source), controller=H)


def element_verdict(trial):
    """A controller with a reset or a HIGS, about a plant that may integrate or be delayed."""
    source = trial.source
    controller = source.pick(non.element, non.element, non.higs, non.higs, non.reset, non.sticking)(
        source
    )
    if source.chance(0.5):
        controller = non.wired(source, controller, ["passive"], ("H + G", "G * H", "H * G"))
    kinds = ("integrating",) * 6 + lin.ANY
    plant = lin.siso(source, kinds, source.between(0.3, 3), strict=True, most=2)
    if source.chance(0.25):
        plant = _delayed(source, plant)
    ask.for_verdict(trial, controller, plant, source.pick(-1, _sign(source)))


def any_verdict(trial):
    """A system of any class in a loop with a plant, perhaps delayed, or with a second element."""
    source = trial.source
    system = source.pick(_sector, non.known_map, _element, non.polytopic, non.piecewise)(source)
    if source.chance(0.4):
        other = _lagged(source, _element(source), lin.STABLE * 2 + lin.ANY)
    else:
        other = lin.siso(source, lin.ANY, source.between(0.3, 3), strict=True, most=2)
        if not source.discrete and source.chance(0.4):
            other = _delayed(source, other)
    ask.for_verdict(trial, system, other, _sign(source))


def interconnection(trial):
    """A block diagram: its graph, or its loop with a linear system."""
    source = trial.source
    system = _interconnected(source, _element(source))
    if source.chance(0.3):
        return ask.for_graph(trial, system, MULTIPLIER)
    ask.for_verdict(trial, system, ask.partner(source, system), _sign(source))


def data_verdict(trial):
    """A nonlinear controller about a measured plant, often near the gain at which a loop fails."""
    source, sign = trial.source, _sign(trial.source)
    kinds = ("lags", "lags", "stable", "passive", "integrating", "integrating", "unstable")
    plant = lin.siso(source, kinds, source.between(0.3, 3), strict=True)
    if source.chance(0.3):
        plant = _delayed(source, plant)
    elif source.chance(0.5):
        plant = _times(plant, min(_limit(plant.model, sign), 8) * source.rng.uniform(0.4, 1.2))
    ask.for_verdict(trial, _element(source), _measured(source, plant), sign, claims.data_verdict)


def forgery(trial):
    """A verdict given another loop, or a graph by multipliers given the proofs of another."""
    source = trial.source
    what = source.pick("loop", "loop", "proof", "evidence", "proofs", "proofs and stability")
    plant = lin.siso(source, ["passive"], 0.2, strict=True, most=1, spellings=lin.CONTROL)
    H = _element(source)

    def graphs():
        small, large = (sg.sg_overapprox(plant.make(k) * H.make(), **MULTIPLIER) for k in (1, 64))
        names = ["constraints", "certificates"] + ["stability"] * (what != "proofs")
        forged = dataclasses.replace(large, **{k: getattr(small, k) for k in names})
        return forged.verify() if large.gain > 2 * small.gain else None

    def verdicts():
        certify = partial(sg.sg_certify, H.make(), method="multiplier", tol=COARSE)
        k, sign = source.pick((64, 1), (-64, -1))
        good, bad = certify(plant.make(), sign=sign), certify(plant.make(k), sign=sign)
        if not (good.certified and bad.unstable):
            return None
        return {
            "loop": dataclasses.replace(good, loop=bad.loop),
            "proof": dataclasses.replace(bad, certified=True, unstable=False, proof=good.proof),
            "evidence": dataclasses.replace(bad, loop=good.loop),
        }[what].verify()

    trial.case(
        f"{H.text} and {plant.text}",
        graphs if what.startswith("proofs") else verdicts,
        partial(claims.forgery, what=f"another's {what}"),
    )
