"""Reads what a verdict on a loop with limits claims, globally or near rest, as `claims` does."""

import numpy as np

import control_sg as sg

from . import claims
from . import model as wiring
from .judge import Refuted, judge_gains, judge_loop, judge_rest
from .laws import Late
from .simulate import Simulator, directions, strong_inputs
from .spectrum import Undecided

#: The fraction of each claimed bound at which it is tested.
EDGE = 1 - claims.INSIDE
#: No start, step or disturbance is larger, in the model's units. The way back would take too long.
LARGEST = 30.0
RAYS = 24


def _paths(first, second, sign):
    """Return the loop with w1 as its input, and with w2."""
    first, second = wiring.with_line(first), wiring.with_line(second)
    return [wiring.path(first, second, sign, 0, j) for j in (0, 1)]


def _both_signs(size, count):
    rays = directions(size, count)
    return np.hstack([rays, -rays])


def _comes_to_rest(first, second, sign):
    """Judge the promise that the state tends to 0 from any start, and after any input in L2."""
    paths = _paths(first, second, sign)
    rays = _both_signs(paths[0].states, RAYS // 2)
    starts = np.hstack([size * rays for size in (1e-6, 1, 5, LARGEST)])
    judge_rest(paths[0], "from a start", start=starts)
    for name, path in zip(("w1", "w2"), paths, strict=True):
        bursts = strong_inputs(path)[:, :, ::3]
        sizes = np.resize([0.3, 3, 10], bursts.shape[2])
        judge_rest(path, f"after an input {name}", burst=sizes * bursts)


def global_verdict(result, first, second, sign, unit=1.0, also=None, on_data=False):
    """Judge a verdict of stability whose gains may be infinite; `also` as in `claims.verdict`."""
    if result.certified + result.conditional + result.unstable > 1:
        raise Refuted("contradictory verdict", result.test)
    if on_data and result.certified:
        raise Refuted("data certified", "nothing is known between the frequencies")
    if not (result.certified or result.conditional):
        return False
    if result.certified and not result.verify():
        raise Refuted("verify() rejects its own verdict", result.test)
    judge_loop(first, second, sign)
    _comes_to_rest(first, second, sign)
    if also == "gains":
        judge_gains(first, second, sign, result.gains / [[unit, 1], [1, 1 / unit]])
    elif also == "margins":
        low, high = min(1, result.lower_gain_margin), max(1, result.gain_margin)
        factors = claims.within(low, high, first, second)
        judge_loop(first, second, sign, factors=factors)
        # The poles are judged at the very ends. A simulation stays 1% inside them, as its step adds
        # some lag, and near a factor of 0 the loop is too slow for it.
        ends = min(1.01 * factors[0], 1), max(0.99 * factors[-1], 1)
        for factor in ends if low > 0.05 else ends[1:]:
            _comes_to_rest(first, second, sign * factor)
    return True


def local_verdict(result, first, second, sign, units, unit=1.0, speed=1.0):
    """Judge `result.local`, or the verdict itself if it is global.

    `units` holds, for H1 and for H2, the ratios of the user's states to the model's.
    """
    if result.certified:
        return global_verdict(result, first, second, sign)
    if (local := result.local) is None:
        return False
    if not local.verify():
        raise Refuted("verify() rejects its own local proof", result.test)
    if not sg.check_certificate(local.to_json()):
        raise Refuted("check_certificate() rejects its own text", "it is a local proof")
    from_w1, from_w2 = _paths(first, second, sign)
    to_user = _state_map(local.system, from_w1, units, speed)
    states = np.flatnonzero(to_user.any(axis=0))
    rays = np.eye(from_w1.states)[:, states] @ _both_signs(len(states), RAYS)
    edge = rays * [_reach(local, ray) for ray in (to_user @ rays).T]
    # The tiny starts show a linearisation that is only just unstable.
    starts = np.hstack([edge, 1e-6 * edge[:, : len(states)]])
    judge_rest(from_w1, "from a start in the region", start=starts)
    # Each smaller step is claimed too, and has an equilibrium of its own.
    rays = min(local.max_step, LARGEST) * _both_signs(from_w1.size, 7 * from_w1.size - 6)
    steps = np.hstack([fraction * rays for fraction in (EDGE, 0.9, 0.5)])
    judge_rest(from_w1, "after a step below max_step", to_zero=False, level=steps)
    norm = min(local.max_disturbance * np.sqrt(speed) / unit, LARGEST)
    bursts = EDGE * norm * strong_inputs(from_w2)
    judge_rest(from_w2, "after a disturbance below max_disturbance", to_zero=False, burst=bursts)
    return True


def _reach(local, ray):
    """Return a factor on the ray that puts it just inside the edge of the region."""
    inside, outside = 1e-12, LARGEST
    if not local.contains(inside * ray):
        return 0.0
    while inside < (1 - claims.INSIDE / 2) * outside:
        middle = np.sqrt(inside * outside)
        inside, outside = (middle, outside) if local.contains(middle * ray) else (inside, middle)
    return inside


def _state_map(system, loop, units, speed):
    """Return the matrix that takes the model's state to that of the package's closed loop.

    That has no states for delays, and may put those of H2 first. The map must carry a motion of the
    one to the other, and so nothing else is assumed about it.
    """
    lines = [element.state for element in loop.elements if isinstance(element.law, Late)]
    in_order = np.concatenate(units)[:, None] * np.delete(np.eye(loop.states), lines, axis=0)
    if system.nstates != len(in_order):
        raise Undecided("local.system has other states than its operands")
    step, count, stride = (1.0, 6, 1) if loop.discrete else (2.0**-10, 1024, 128)
    # The start passes the limits, as a linear motion would not show the scale of the states.
    start = 8 * in_order.any(axis=0) * np.cos(1 + np.arange(loop.states))
    simulator = Simulator(loop, step, 1)
    simulator.v[: loop.states, 0] = start
    motion = simulator.advance(np.zeros((count, loop.size, 1)))[1][stride - 1 :: stride, :, 0].T
    timepts = np.arange(0, count + 1, stride) * (
        float(system.dt) if loop.discrete else step / speed
    )
    for to_user in (in_order, np.roll(in_order, len(units[1]), axis=0)):
        theirs = sg.hybrid_response(system, timepts, 0, to_user @ start).x[:, 1:]
        errors = (theirs - to_user @ motion) / to_user.sum(axis=1, keepdims=True)
        if np.abs(errors).max() < 0.05 * np.abs(motion).max():
            return to_user
    raise Undecided("local.system does not move as the model does")
