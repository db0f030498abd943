"""The families of loops in which several things happen at one instant.

There an ideal simulation and an implementation can part. Each plant has one parameter, and the
campaign's simulator finds the value at which the loop is on the edge of stability. Most cases lie
within a few percent of that edge, on either side. The rest lie farther on the stable side, where a
motion that only the ideal system has would pass for evidence.
"""

from functools import partial

import control as ct
import numpy as np

import control_sg as sg

from . import claims, laws
from . import draw_linear as lin
from . import draw_nonlinear as non
from . import model as wiring
from .ask import COARSE
from .simulate import Simulator

#: The search for the edge: its step, the steps in each quarter of a run, and its bisections.
STEP, QUARTER, BISECTIONS = 1 / 64, 600, 8
#: The parameter lies within this of 0. A loop with no edge there is drawn again, a few times.
FARTHEST, DRAWS = 2.0, 8
#: The distances of the parameter from the edge: for most cases, and for the rest.
NEAR, INSIDE = (0.02, 0.06), (0.06, 1.0)
GAMMAS = (-0.8, -0.5, -0.2, 0.2, 0.5, 0.8)
NO_D = np.zeros((1, 1))


def _first_order(source, gammas=(0, 0, 0, 0, *GAMMAS)):
    """Draw a Clegg integrator or a FORE with no dwell time."""
    gamma, gain, corner = source.pick(*gammas), source.between(0.5, 2), source.between(0.3, 2)
    law = "crossing" if gamma > 0 else source.pick("crossing", "crossing", "sector")
    when = {"trigger": np.array([0, 1])} if law == "crossing" else {"M": 1 - np.eye(2)}
    if source.chance(0.6):
        flow, make = (0, 1, gain, 0), partial(sg.clegg, gain * source.speed)
    else:
        flow, make = (-corner, corner, gain, 0), partial(sg.fore, corner * source.speed, gain)
    parts = tuple(np.array([[entry]], float) for entry in flow)
    model = wiring.switched([parts], laws.Reset(np.array([[gamma]]), **when))
    text = f"{make.func.__name__}(gamma={gamma}, {law})"
    return lin.Drawn(model, partial(make, gamma=gamma, law=law), text)


def _pair(source, draws):
    """Draw two elements in either order: one triggers the other, or one signal triggers both."""
    H, G = (draw(source) for draw in draws[:: source.pick(1, -1)])
    form = source.pick("H * G", "H * G", "H * G", "H + G")
    ours, theirs = non.WIRINGS[form]
    text = f"{form} of H = ({H.text}) and G = ({G.text})"
    return lin.Drawn(ours(H.model, G.model), lambda: theirs(H.make(), G.make()), text)


def _coinciding_loop(source):
    """Return a controller, and a plant whose poles, near 1 in size, a parameter moves right."""
    partners = (*[_first_order] * 4, non.higs, non.higs, non.piecewise)
    pairs = [partial(_pair, draws=(_first_order, partner)) for partner in partners]
    controller = source.pick(*pairs, *pairs, _first_order, non.sticking, non.piecewise)(source)
    order = source.pick(1, 1, 2)
    A = -np.diag([source.between(0.3, 2) for _ in range(order)]) + np.eye(order, k=-1)
    C = source.between(1, 8) * np.array([[1, source.rng.uniform(-0.5, 2)][:order]])
    return controller, lambda shift: (A + shift * np.eye(order), np.eye(order, 1), C, NO_D)


def _turning_loop(source):
    """Return a reset element, and a plant of relative degree 1 with which its base loop is stable.

    The parameter is the logarithm of how unstable the plant is. It leaves the poles of the base
    loop where they are, so the edge is that at which the resets make the loop unstable.
    """
    controller = _first_order(source, (0, 0, *GAMMAS))
    a, b, c, _ = (matrix.item() for matrix in controller.model.matrices())
    omega, damping = source.between(0.7, 2), source.between(0.2, 1)
    base_loop = np.polymul([1, 2 * damping * omega, omega**2], [1, source.between(0.5, 2)])

    def plant(level):
        den = np.array([1, base_loop[1] + a, -4 * np.exp(level)])
        num = (base_loop - np.polymul([1, -a], den))[2:] / (b * c)
        return np.array([-den[1:], [1, 0]]), np.eye(2, 1), num[None], NO_D

    return controller, plant


def _grows(controller, parts):
    """Return whether the largest of a few free motions is larger at the end than halfway."""
    loop = wiring.feedback(controller.model, wiring.linear(*parts))
    simulator = Simulator(loop, STEP, 4)
    simulator.v[: loop.states] = np.random.default_rng(0).normal(size=(loop.states, 4))
    with np.errstate(all="ignore"):
        _, x = simulator.advance(np.zeros((4 * QUARTER, loop.size, 4)))
    _, second, _, last = (np.abs(part).max() for part in np.split(x, 4))
    return not last <= second


def _edge(controller, plant):
    """Return a parameter at which the loop turns unstable, or None if the ends show none."""
    stable, unstable = -FARTHEST, FARTHEST
    if not _grows(controller, plant(unstable)) or _grows(controller, plant(stable)):
        return None
    for _ in range(BISECTIONS):
        middle = (stable + unstable) / 2
        if _grows(controller, plant(middle)):
            unstable = middle
        else:
            stable = middle
    return (stable + unstable) / 2


def _about_the_edge(trial, draw):
    """Draw a loop near its edge of stability, and have the verdict judged."""
    source = trial.source
    for _ in range(DRAWS):
        controller, plant = draw(source)
        if (edge := _edge(controller, plant)) is not None:
            break
    if source.chance(0.6):
        offset = source.pick(-1, 1) * source.between(*NEAR)
    else:
        offset = -source.between(*INSIDE)
    parts = plant((edge or 0) + offset)
    place = "with no edge" if edge is None else f"{offset:+.3f} from the edge"
    system = ct.ss(*source.state_space(*parts, source.state_units(len(parts[0]))))
    trial.case(
        f"sg_certify({controller.text}, a plant of order {system.nstates} {place})",
        lambda: sg.sg_certify(controller.make(), system, tol=COARSE, storage="quadratic"),
        partial(claims.verdict, first=controller.model, second=wiring.linear(*parts), sign=-1),
    )


def coinciding_events(trial):
    """Resets that meet other resets, a HIGS or a wall; resets that accumulate; holds; sliding."""
    _about_the_edge(trial, _coinciding_loop)


def turned_trigger(trial):
    """One reset element before a plant of relative degree 1, so a reset can turn its trigger."""
    _about_the_edge(trial, _turning_loop)
