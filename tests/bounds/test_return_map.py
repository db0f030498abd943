"""A form that falls from reset to reset, checked on motions simulated in fixed steps."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy import linalg

import control_sg as sg
from control_sg.bounds.return_map.proof import NoReturnMap
from control_sg.bounds.return_map.search import falling_form
from control_sg.graphs.options import Options
from control_sg.stability.by_return_map import return_map
from control_sg.stability.findings import Failure
from control_sg.stability.loop import Loop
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
    proof = falling_form(system)
    assert proof.verify() if is_stable else proof is None


@np.errstate(all="ignore")
def test_a_form_that_does_not_fall_is_refused():
    proof = falling_form(closed(*field_loops.clegg_on_stage()))
    assert proof.verify()
    for P in (-proof.P, 0 * proof.P, proof.P * 1e3 ** np.diag(np.arange(5)), np.nan * proof.P):
        assert not replace(proof, P=P).verify()


def test_a_loop_that_is_unstable_with_no_resets_has_no_return_map():
    with pytest.raises(NoReturnMap, match="no resets to be stable"):
        falling_form(closed(sg.clegg(3, law="crossing"), 1 / (s + 1) ** 2))


def test_a_delay_is_named_as_the_reason_that_it_does_not_apply():
    controller, plant = field_loops.clegg_on_stage()
    found = return_map(Loop(controller, sg.DelaySystem(plant, 1e-4), -1), Options())
    assert isinstance(found, Failure) and "no delay and at most 20 states" in found.reason
