"""The families of cases about limits: poles on the axis, Popov terms, and claims near rest."""

from dataclasses import replace
from functools import partial, reduce

import control as ct
import numpy as np
from scipy import linalg

import control_sg as sg

from . import ask, laws, saturation_claims, spectrum
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .certify_cases import _delayed, _measured, _times
from .draw_linear import Drawn, short

#: The last three are traps, with a pole just beyond the axis or one that the map cannot move.
AXIS_POLES = (
    *("one integrator", "two integrators", "undamped") * 4,
    *("one integrator", "three integrators", "three integrators", "undamped and integrator"),
    *("nearly an integrator", "nearly undamped", "cancelled integrator"),
)
#: The sampling time, in the model's units, at which the loops that are stable near rest are run.
PERIOD = 0.25


# --- Fixed maps


class Polyline(laws.Pieces):
    """A map with any number of corners. Only its outer pieces and the one at rest are members."""

    def members(self, large):
        return (0, self.count - 1) if large else (self.at_rest,)


def _polyline(source, corners, slopes):
    """Return the continuous map through 0 with these slopes between its corners."""
    law = Polyline(corners)
    offsets = np.append(0, np.cumsum(-np.diff(slopes) * corners))
    return wiring.static(slopes, offsets - offsets[law.at_rest], law, source.discrete)


def _corners(source, count, odd=False):
    """Draw so many corners on each side of 0."""
    left, right = np.cumsum(source.rng.uniform(0.2, 1.2, (2, count)), axis=1)
    return np.append(-(right if odd else left)[::-1], right)


def slope_restricted(source, upper=1.0):
    """Draw a class of maps. Its model is one of them, which takes the least and greatest slope."""
    lower, odd = source.pick(0.0, 0.0, source.between(0.05, 0.7)), source.chance(0.3)
    strict = lower == 0 and source.chance(0.7)
    steepest = upper if np.isfinite(upper) else source.between(2, 12)
    # A strict map may be nearly flat at rest, and any other may be flat there.
    flattest = 0.05 if strict else lower
    shapes = [(flattest, steepest, lower), (steepest, lower, steepest), (steepest, lower, lower)]
    at_rest, middle, outer = source.pick(*shapes[: 3 if lower or strict else 1])
    model = _polyline(source, _corners(source, 2, odd), [outer, middle, at_rest, middle, outer])
    make = partial(sg.slope_restricted, lower, upper, odd=odd, strict=strict)
    return Drawn(model, make, f"slope_restricted({lower:.4g}, {upper}, odd={odd}, strict={strict})")


def fixed_sector(source, upper=1.0):
    """Draw a time-invariant sector. Its model zigzags from edge to edge, and is not monotone."""
    lower = source.pick(0.0, 0.0, source.between(0.05, 0.5), -source.between(0.05, 0.3))
    steepest = upper if np.isfinite(upper) else source.between(2, 6)
    inner, other = source.pick((lower, steepest), (steepest, lower))
    corners = _corners(source, 3)
    gains = np.array([other, other, inner, inner, other, inner])
    slopes = [gains[0], *np.diff(gains * corners) / np.diff(corners), gains[-1]]
    make = partial(sg.Sector, lower, upper, time_invariant=True)
    text = f"Sector({lower:.4g}, {upper}, time_invariant=True)"
    return Drawn(_polyline(source, corners, slopes), make, text)


def _saturation(source):
    return non.known_map(source, ["saturation"])


# --- Global claims


def _factor(source, rate):
    """Return s + rate, or its like in discrete time, with so few bits that products are exact."""
    return np.array([1, -short(np.exp(-rate / 2)) if source.discrete else short(rate)])


def _rational(source, num, den, kind, spellings=lin.CONTROL):
    terms = [(num, den)]
    parts = lin._realise(terms, 0.0)
    text = f"{kind} {num.tolist()} / {den.tolist()}"
    if source.pick(*spellings) == "ss":
        return lin._as_state_space(source, parts, text, "ss")
    num, den = lin._polynomials(source, terms, 0.0)
    model = wiring.linear(*parts, source.discrete)
    return Drawn(model, lambda k=1: ct.tf(k * num, den, source.dt), f"{text} tf")


def axis_plant(source):
    """Draw poles on the axis, the zeros that a stable loop needs, lags, and perhaps a delay."""
    kind, integrator = source.pick(*AXIS_POLES), _factor(source, 0)
    omega, drift = source.between(0.5, 1.5), 2.0 ** -source.rng.integers(8, 17)
    mode = np.array([1, -short(2 * np.cos(omega)), 1] if source.discrete else [1, 0, short(omega)])
    drifting_mode = mode + drift * np.array([0, 0, 1] if source.discrete else [0, -1, 0])
    poles = {
        "two integrators": [integrator] * 2,
        "three integrators": [integrator] * 3,
        "undamped": [mode],
        "undamped and integrator": [mode, integrator],
        "nearly an integrator": [integrator - [0, drift]],
        "nearly undamped": [drifting_mode],
    }.get(kind, [integrator])
    order = sum(len(pole) - 1 for pole in poles)
    lags = [source.between(1, 5) for _ in range(source.pick(0, 1, 1, 2))]
    zeros = [
        source.between(0.15, 1) for _ in range(order - 1 + (lags != [] and source.chance(0.4)))
    ]
    if order == 2 and lags and source.chance(0.3):
        # The zero only just makes up for the lags at low frequencies, or only just fails to.
        zeros = [source.rng.uniform(0.93, 1.07) / sum(1 / lag for lag in lags)]
    elif kind == "undamped" and source.chance(0.4):
        zeros[0] = 0
    elif kind == "cancelled integrator":
        zeros, lags = [0], lags or [1]
    num = reduce(np.convolve, [_factor(source, rate) for rate in zeros], np.ones(1))
    den = reduce(np.convolve, poles + [_factor(source, rate) for rate in lags])
    plant = _rational(source, num, den, kind, ["ss"] if 0 in zeros and order == 1 else lin.CONTROL)
    return _delayed(source, plant) if not source.discrete and source.chance(0.3) else plant


def _is_unstable(loop_gain, factor):
    """Return whether the negative unity loop around a factor times a linear model is unstable."""
    model = wiring.scaled(loop_gain, -factor)
    if model.delay:
        return bool(spectrum.unstable_roots(model))
    identity = wiring.gain(np.eye(model.size), model.discrete)
    return bool(spectrum.growth(wiring.feedback(model, identity, 1)))


def _near_the_boundary(source, plant):
    """Scale a plant to within 4% of a gain at which its linear loop changes, or to well inside."""
    gains = np.geomspace(0.02, 20, 10)
    unstable = np.array([_is_unstable(plant.model, gain) for gain in gains])
    changes = np.flatnonzero(unstable[1:] != unstable[:-1])
    if not len(changes):
        return _times(plant, source.between(0.3, 5))
    k = source.pick(*changes)
    good, bad = gains[[k + 1, k] if unstable[k] else [k, k + 1]]
    for _ in range(8):
        middle = np.sqrt(good * bad)
        good, bad = (good, middle) if _is_unstable(plant.model, middle) else (middle, bad)
    inside = source.between(1.1, 4) ** np.sign(good - bad)
    return _times(plant, good * source.pick(inside, source.rng.uniform(0.96, 1.04)))


def _for_global_verdict(trial, phi, plant, on_data=False):
    """Certify the loop in either order, and with either sign but always in negative feedback."""
    source, unit = trial.source, trial.source.gain
    sign, order = source.pick(-1, -1, 1), slice(None, None, source.pick(1, -1))
    plant = _times(plant, -1) if sign > 0 else plant
    first, second = [phi, plant][order]
    options = source.pick({}, {"tol": ask.COARSE, "method": "multiplier"})
    also = source.pick("gains", "margins", "margins", None, None, None)

    def compute():
        return sg.sg_certify(*[phi.scaled(unit), plant.make(1 / unit)][order], sign=sign, **options)

    loop = {"first": first.model, "second": second.model, "sign": sign}
    more = {"unit": unit if first is phi else 1 / unit, "also": also, "on_data": on_data}
    trial.case(
        f"sg_certify({first.text}, {second.text}, sign={sign}, {options}), also {also}",
        compute,
        partial(saturation_claims.global_verdict, **loop, **more),
    )


def axis_poles(trial):
    """Poles on the axis behind a map with slopes up to 1."""
    source = trial.source
    phi = source.pick(*[_saturation] * 3, non.known_map, slope_restricted, slope_restricted)(source)
    _for_global_verdict(trial, phi, _near_the_boundary(source, axis_plant(source)))


def axis_data(trial):
    """A known PI controller and a measured plant, behind such a map."""
    source = trial.source
    plant = lin.siso(source, ("lags", "lags", "passive", "resonant", "integrating"), strict=True)
    data = _measured(source, _delayed(source, plant) if source.chance(0.4) else plant)
    rate = source.between(0.1, 1)
    controller = wiring.linear(*np.reshape([0, 1, rate, 1], (4, 1, 1)))
    loop_gain = Drawn(
        wiring.series(controller, data.model),
        lambda k=1: ct.tf([1, source.speed * rate], [1, 0]) * data.make(k),
        f"(1 + {rate:.4g} / s) * {data.text}",
    )
    phi = source.pick(_saturation, _saturation, non.known_map, slope_restricted)(source)
    _for_global_verdict(trial, phi, _near_the_boundary(source, loop_gain), on_data=True)


def popov(trial):
    """A time-invariant sector, or slopes with no upper bound."""
    source = trial.source
    draw = source.pick(*[fixed_sector] * 3, *[partial(slope_restricted, upper=np.inf)] * 2)
    phi = fixed_sector(source, np.inf) if source.chance(0.1) else draw(source)
    if source.chance(0.25):
        plant = axis_plant(source)
    else:
        kinds = ("lags", "lags", "resonant", "resonant", "stable", "passive")
        plant = lin.siso(source, kinds, strict=True, spellings=lin.CONTROL)
        plant = _delayed(source, plant) if not source.discrete and source.chance(0.2) else plant
    _for_global_verdict(trial, phi, _near_the_boundary(source, plant))


# --- Claims near rest


def _plant_parts(source, channels):
    """Return A, B, C and D of coupled channels, each with a main pole and perhaps a second one."""
    blocks = []
    for _ in range(channels):
        main = source.pick(*[source.between(0.2, 1)] * 4, 0, -source.between(0.3, 1))
        second = source.pick(0, -source.between(0.5, 2), -source.between(2, 6))
        is_second_order = source.chance(0.5 / channels)
        blocks.append([[main, max(1, -second)], [0, second]] if is_second_order else [[main]])
    B = linalg.block_diag(*(np.eye(len(A))[:, -1:] for A in blocks))
    C = linalg.block_diag(*(np.eye(len(A))[:1] for A in blocks))
    coupling = np.eye(channels) + 0.3 * source.rng.normal(size=(channels, channels))
    return linalg.block_diag(*blocks), B @ coupling, C, np.zeros((channels, channels))


def _controller_parts(source, channels):
    """Return A, B, C and D of a P, PI, lead or PID controller on each channel."""
    gain, rate, pole = source.between(0.7, 5), source.between(0.1, 0.8), source.between(3, 6)
    lead = source.between(1, 5)
    terms = source.pick([], [(0, rate)], [(0, rate)], [(-pole, -pole * lead)])
    if channels == 1 and source.chance(0.2):
        terms = [(0, rate), (-pole, -pole * lead)]
    poles, residues = np.reshape(terms, (-1, 2)).T
    direct = 1 + lead * poles.any()
    parts = np.diag(poles), gain * residues[:, None], np.ones((1, len(terms))), [[gain * direct]]
    return tuple(np.kron(np.eye(channels), M) for M in parts)


def _in_state_space(source, A, B, C, D):
    """Return a system, by Euler's rule if time is discrete, and the units of the user's states."""
    if source.discrete:
        A, B = np.eye(len(A)) + PERIOD * A, PERIOD * B
    units = source.state_units(len(A))
    model = wiring.linear(A, B, C, D, source.discrete)

    def make(k=1):
        # With the factor on the input, a change of that input's units leaves the state as it is.
        return ct.ss(*source.state_space(A, k * B, C, k * D, units), source.dt)

    text = ", ".join(str(np.round(M, 3).tolist()) for M in (A, B, C, D))
    return Drawn(model, make, f"ss({text})"), units


def _limited(source, A, B, C, D):
    """Return a controller with a limit on each channel, perhaps with anti-windup, and its units."""
    channels = len(D)
    maps = [source.pick(*[_saturation] * 5, non.known_map)(source) for _ in range(channels)]
    model, names = reduce(wiring.diagonal, [phi.model for phi in maps]), [phi.text for phi in maps]
    if channels == 1 and source.chance(0.5):
        linear, units = _in_state_space(source, A, B, C, D)
        model, text = wiring.series(model, linear.model), f"{names[0]} * {linear.text}"
        return Drawn(model, lambda: maps[0].make() * linear.make(), text), units
    # Back-calculation adds E (u - v) to x'. The inputs are e and u, and the outputs u and v.
    E = (
        source.pick(0, source.between(0.2, 2), source.between(0.2, 2))
        * C.T
        * ~A.any(axis=1)[:, None]
    )
    direct = np.block([[0 * D, np.eye(channels)], [D, 0 * D]])
    core, units = _in_state_space(
        source, A - E @ C, np.hstack([B - E @ D, E]), np.vstack([0 * C, C]), direct
    )

    def make():
        return sg.LureSystem(core.make(), [phi.make() for phi in maps])

    return Drawn(wiring.lft(core.model, model), make, f"LureSystem({core.text}, {names})"), units


def limited_loop(source):
    """Draw a limited controller and a plant, each with the units of its states.

    Most have a stable linearisation in negative feedback. The rest are left as they were drawn.
    """
    channels = source.pick(1, 1, 1, 2)
    delay = source.between(0.05, 0.4) if not source.discrete and source.chance(0.35) else 0.0
    while True:
        parts = _controller_parts(source, channels)
        plant, plant_units = _in_state_space(source, *_plant_parts(source, channels))
        loop_gain = wiring.series(plant.model, _in_state_space(source, *parts)[0].model)
        if source.chance(0.03) or not _is_unstable(replace(loop_gain, delay=delay), 1):
            break
    if delay:
        line = wiring.with_line(replace(wiring.gain(np.eye(1)), delay=delay))
        # A start tells a delay at the output, where the package puts it, from one at the input.
        model = wiring.series(reduce(wiring.diagonal, [line] * channels), plant.model)
        prompt, text = plant.make, f"{plant.text} delayed by {delay:.4g}"
        plant = Drawn(model, lambda k=1: sg.DelaySystem(prompt(k), delay / source.speed), text)
    return _limited(source, *parts), (plant, plant_units)


def near_rest(trial):
    """The region, the step and the disturbance of a loop with limits."""
    source, unit = trial.source, trial.source.gain
    (controller, controller_units), (plant, plant_units) = limited_loop(source)
    sign, order = source.pick(-1, -1, 1), slice(None, None, source.pick(1, 1, 1, -1))
    plant_factor, unit = -sign, unit if order.step > 0 else 1.0
    # The factor is on the plant's input, so with a positive sign its state is minus the model's.
    negated = replace(plant, model=wiring.scaled(plant.model, plant_factor))
    first, second = [controller, negated][order]
    units = [controller_units, plant_factor * plant_units][order]

    def compute():
        pair = [controller.scaled(unit), plant.make(plant_factor / unit)]
        verdict = sg.sg_certify(*pair[order], sign=sign, tol=ask.COARSE)
        # Each is computed when first read, and that time is the package's.
        if not verdict.certified and verdict.local is not None:
            _ = verdict.local.max_step, verdict.local.max_disturbance
        return verdict

    loop = {"first": first.model, "second": second.model, "sign": sign}
    trial.case(
        f"sg_certify({first.text}, {second.text}, sign={sign}).local",
        compute,
        partial(
            saturation_claims.local_verdict, **loop, units=units, unit=unit, speed=source.speed
        ),
    )


def small_signal_graph(trial):
    """The graph, for inputs up to some norm, of a closed loop with limits or of a wired map."""
    source = trial.source
    if source.chance(0.6):
        (controller, _), (plant, _) = limited_loop(source)
        identity = wiring.gain(np.eye(plant.model.size), source.discrete)
        system = source.pick(
            Drawn(
                wiring.feedback(wiring.series(plant.model, controller.model), identity),
                lambda: sg.feedback(plant.make() * controller.make(), np.eye(identity.size)),
                f"feedback({plant.text} * {controller.text})",
            ),
            Drawn(
                wiring.feedback(plant.model, controller.model),
                lambda: sg.feedback(plant.make(), controller.make()),
                f"feedback({plant.text}, {controller.text})",
            ),
        )
    else:
        system = non.nonlinear(source, non.known_map, (1, 1, 2))
    norm = source.between(0.1, 5)
    system = replace(system, model=replace(system.model, max_norm=norm))
    options = {"tol": ask.COARSE, "hard": source.pick(None, None, True)}
    ask.for_graph(trial, system, options | {"max_norm": norm / np.sqrt(source.speed)})
