"""A form that falls from reset to reset, checked on motions simulated in fixed steps."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy import linalg

import control_sg as sg
from control_sg.graphs.options import Options
from control_sg.proof.checker import Inapplicable
from control_sg.search.return_map import falling_form
from control_sg.stability.loop import Loop
from control_sg.stability.lyapunov_tests import return_map
from tests.stability import field_loops, motion_designs

s = ct.tf("s")
TEST = "a Lyapunov function from reset to reset"


def closed(controller, plant):
    return sg.feedback(plant, controller)


def shrinkage(system, start, duration, steps=30_000):
    """Return the output's peak in the last tenth of a free motion, over that in the first."""
    flow, trigger = linalg.expm(system.base.A * duration / steps), system.trigger[:-1]
    states = [start]
    for _ in range(steps):
        x = flow @ states[-1]
        states.append(system.R @ x if (trigger @ x) * (trigger @ states[-1]) < 0 else x)
    first, *_, last = np.array_split(np.abs(np.array(states) @ system.base.C[0]), 10)
    return last.max() / first.max()


def test_clegg_and_pid_loop_is_certified_and_decays():
    loop = field_loops.clegg_on_stage()
    verdict = sg.sg_certify(*loop)
    assert verdict.certified and verdict.test == TEST and verdict.verify()
    system = closed(*loop)
    assert shrinkage(system, np.ones(system.nstates), 0.4) < 1e-3


def test_motion_design_that_fails_h_beta_and_decays_is_certified():
    design = motion_designs.draw(14)
    assert design.h_beta_room() < 0 and motion_designs.growth([design], 200) < 0.01
    verdict = sg.sg_certify(*design.systems())
    assert verdict.certified and verdict.test == TEST and verdict.verify()


@pytest.mark.parametrize(("a", "is_stable"), [(0.5, True), (1.0, True), (1.3, False), (6.1, False)])
def test_a_form_is_found_only_if_the_motion_decays(a, is_stable):
    # Whatever a is, the loop with no resets has its three poles at -1.
    system = closed(sg.clegg(law="crossing"), ((3 + a) * s + 1) / (s**2 + 3 * s - a))
    assert (shrinkage(system, np.array([1, 0.3, -1]), 150) < 0.5) == is_stable
    proof = falling_form(system.exact)
    assert proof.verify() if is_stable else proof is None


def test_no_form_is_found_for_a_growing_motion_that_needs_a_search():
    plant = (4.5 * s + 1) / ((s**2 + 3 * s - 1.5) * (0.01 * s + 1))
    system = closed(sg.clegg(law="crossing"), plant)
    assert shrinkage(system, np.array([1, 0.3, -1, 1]), 150) > 5
    assert falling_form(system.exact) is None


@np.errstate(all="ignore")
def test_a_form_that_does_not_fall_is_refused():
    proof = falling_form(closed(*field_loops.clegg_on_stage()).exact)
    assert proof.verify()
    for P in (-proof.P, 0 * proof.P, proof.P * 1e3 ** np.diag(np.arange(5)), np.nan * proof.P):
        assert not replace(proof, P=P).verify()


def test_a_loop_that_is_unstable_with_no_resets_has_no_return_map():
    with pytest.raises(Inapplicable, match="no resets to be stable"):
        falling_form(closed(sg.clegg(3, law="crossing"), 1 / (s + 1) ** 2).exact)


def test_a_delay_is_named_as_the_reason_that_it_does_not_apply():
    controller, plant = field_loops.clegg_on_stage()
    with pytest.raises(Inapplicable, match="no delay and at most 20 states"):
        return_map(Loop(controller, sg.DelaySystem(plant, 1e-4), -1), Options())


def turning_plant(a):
    """Return a plant of relative degree 1 whose loop with 1 / s has three poles at -1."""
    return ((3 + a) * s + 1) / (s**2 + 3 * s - a)


def resets_in_a_row(system, step, duration=30):
    """Return how many resets of a fixed-step motion follow another within 0.01 s."""
    flow, trigger = linalg.expm(system.base.A * step), system.trigger[:-1]
    x, times = np.array([1, 0.3, -1]), []
    for k in range(round(duration / step)):
        before, x = x, flow @ x
        if (trigger @ x) * (trigger @ before) < 0:
            x, times = system.R @ x, [*times, k * step]
    return np.count_nonzero(np.diff(times) < 0.01)


@pytest.mark.parametrize(
    "options", [{"gamma": 0.2}, {"gamma": -0.2}, {"gamma": -0.2, "law": "sector"}]
)
def test_a_reset_that_may_turn_its_trigger_back_has_no_return_map(options):
    verdict = sg.sg_certify(sg.clegg(**options), turning_plant(0.5), storage="quadratic")
    assert verdict.status == "undecided" and "turn the trigger back" in verdict.reason


def test_a_fixed_step_resets_twice_where_the_trigger_is_turned_back():
    system = closed(sg.clegg(gamma=-0.5), turning_plant(2))
    assert resets_in_a_row(system, 1e-3) > 0
    with pytest.raises(Inapplicable, match="turn the trigger back"):
        falling_form(system.exact)


@np.errstate(all="ignore")
def test_a_dwell_time_keeps_the_form_and_it_does_not_verify_without():
    proof = falling_form(closed(sg.clegg(gamma=0.2, dwell=0.01), turning_plant(0.5)).exact)
    assert proof.verify()
    assert not replace(proof, system=closed(sg.clegg(gamma=0.2), turning_plant(0.5)).exact).verify()
