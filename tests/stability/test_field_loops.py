"""`sg_certify` decides the loops that motion engineers build, each in one call."""

from dataclasses import replace

import numpy as np
import pytest

import control_sg as sg
from tests.stability import field_loops, motion_designs

ROOM = 0.05  # of the range of beta that meets H-beta, as a share of beta


def gain_for_a_sine(controller, plant, omega):
    """Return the simulated gain from w2 to y2, for ten periods that start from rest."""
    t = np.linspace(0, 20 * np.pi / omega, 2001)
    loop = sg.feedback(plant, controller)
    y = sg.hybrid_response(loop, t, np.sin(omega * t)).outputs
    return np.linalg.norm(y) / np.linalg.norm(np.sin(omega * t))


# `least` is reached by a sine. `most` is the LMIs' bound for the loop closed by hand, with a Pade
# form for the delay.
@pytest.mark.long
@pytest.mark.parametrize(
    ("loop", "test", "omega", "least", "most"),
    [
        (field_loops.cglp_on_stage, "H-beta", 80, 0, 1.7684),
        (field_loops.cglp_on_delayed_mass, "H-beta", 200, 0, 1.1513e-5),
        (field_loops.higs_on_stage, "HIGS", 80, 0, 0.389),
        (field_loops.fore_on_servo, "H-beta", 0.8, 2.5, 2.65),
        (field_loops.clegg_on_integrator, "reset to reset", 1, 0.858, 0.8788),
    ],
)
def test_stable_loop_is_certified_with_a_tight_disturbance_gain(loop, test, omega, least, most):
    verdict = sg.sg_certify(*loop())
    assert verdict.certified and test in verdict.test and verdict.verify()
    assert max(least, gain_for_a_sine(*loop(), omega)) <= verdict.gains[1, 1] <= 1.05 * most


@pytest.mark.long
def test_resets_that_destabilise_a_stable_linear_loop_are_found():
    controller, plant = field_loops.destabilised_by_resets()
    assert sg.sg_certify(controller.base, plant).certified
    verdict = sg.sg_certify(controller, plant)
    assert verdict.unstable and not verdict.certified and verdict.verify()


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 4, 8, 9, 15, 16])
def test_design_that_meets_h_beta_is_certified_and_is_conditional_on_data(seed):
    design = motion_designs.draw(seed)
    assert design.h_beta_room() > ROOM
    controller, plant = design.systems()
    verdict = sg.sg_certify(controller, plant)
    assert verdict.certified and verdict.verify()
    on_data = sg.sg_certify(controller, design.measured())
    assert on_data.conditional and on_data.assumptions
    assert not (on_data.certified or on_data.unstable or on_data.verify())


@pytest.mark.long
def test_delayed_design_that_fails_h_beta_is_not_certified_by_it_nor_called_unstable():
    design = motion_designs.draw(3)
    assert design.h_beta_room() < -ROOM and motion_designs.growth([design], 200) < 0.01
    verdict = sg.sg_certify(*design.systems())
    assert "H-beta" not in verdict.test and not verdict.unstable


@pytest.mark.long
def test_design_with_so_much_gain_that_it_diverges_is_unstable():
    design = motion_designs.draw(1)
    design = replace(design, after=30 * design.after)
    assert motion_designs.growth([design], 100) > 1000
    controller, plant = design.systems()
    assert sg.sg_certify(controller, plant).unstable
    on_data = sg.sg_certify(controller, design.measured())
    assert not (on_data.certified or on_data.conditional)
