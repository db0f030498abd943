"""Loops with up to 128 sectors. For a positive system, the poles at full gain decide them."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests.stability.many_channels import coupled, network

CIRCLE = "a Lyapunov function of the closed loop (quadratic)"


def positive_plant(count, gain, dt, seed=0):
    """Return a plant with two layers whose positive feedback loop is stable just if gain < 1."""
    rng, half = np.random.default_rng(seed), count // 2
    A = np.array([[0.5, 0.2], [0.1, 0.6]])
    B, C, D = np.zeros((2, count)), np.zeros((count, 2)), np.zeros((count, count))
    B[:, half:], C[:half] = rng.random((2, count - half)), rng.random((half, 2))
    D[half:, :half] = rng.random((count - half, half))
    B *= gain / np.abs(np.linalg.eigvals(np.linalg.solve(np.eye(2) - A, B @ D @ C))).max()
    units = 10.0 ** rng.uniform(-3, 3, 2)
    A = A * units[:, None] / units - np.eye(2) * (not dt)
    return ct.ss(A, B * units[:, None], C / units, D, dt)


def is_stable_at_full_gain(plant):
    poles = plant.feedback(np.eye(plant.ninputs), sign=1).poles()
    return bool((abs(poles) < 1).all() if plant.dt else (poles.real < 0).all())


@pytest.mark.long
@settings(max_examples=8)
@given(st.integers(4, 24), st.sampled_from([0.99, 1.01]), st.sampled_from([0, 0.1]), st.integers(0))
def test_a_positive_loop_is_decided_within_a_percent_of_its_limit(count, gain, dt, seed):
    plant = positive_plant(count, gain, dt, seed)
    verdict = sg.sg_certify(plant, sg.slope_restricted(0, 1, size=count), sign=1)
    assert is_stable_at_full_gain(plant) == (gain < 1)
    assert (verdict.certified, verdict.unstable) == (gain < 1, gain > 1)


@pytest.mark.parametrize("width", [4, 20, pytest.param(64, marks=pytest.mark.long)])
def test_a_neural_loop_has_a_certificate_that_can_be_checked(width):
    verdict = sg.sg_certify(*network(width), sign=1)
    assert verdict.test == CIRCLE
    assert sg.check_certificate(verdict.to_json())


def test_many_saturations_around_many_states():
    assert sg.sg_certify(coupled(18) * sg.saturation(size=18) * 1.5).certified


def layered_loop(width, gain):
    """Return two layers of ReLUs and a plant, whose loop is stable just if gain < 1."""
    rng = np.random.default_rng(width)
    first, second, last = rng.random((width, 1)), rng.random((width, width)), rng.random((1, width))
    last *= gain / (last @ second @ first)
    controller = last * sg.relu(size=width) * second * sg.relu(size=width) * first
    return controller, ct.tf(0.5, [1, -0.5], 0.1)


def test_a_network_that_is_written_in_layers_has_its_gain_margin():
    verdict = sg.sg_certify(*layered_loop(9, 0.6), sign=1)
    assert verdict.test == CIRCLE
    assert 0.95 < 0.6 * verdict.gain_margin < 1


@pytest.mark.long
def test_such_a_network_is_not_certified_past_its_limit():
    assert not sg.sg_certify(*layered_loop(9, 1.01), sign=1).certified


@pytest.mark.long
def test_an_uncertain_gain_beside_many_sectors_counts_to_its_end():
    controller, plant = layered_loop(9, 0.8)
    for upper, is_stable in ((1.23, True), (1.26, False)):
        verdict = sg.sg_certify(controller, sg.UncertainGain(0.5, upper) * plant, sign=1)
        assert verdict.certified == is_stable


@pytest.mark.parametrize("count", [6, 33])
def test_one_uncertain_gain_may_stand_on_every_channel(count):
    plant = ct.ss(-1, np.ones((1, count)), np.ones((count, 1)) / count, 0)
    verdict = sg.sg_certify(plant, sg.relu(size=count) * sg.UncertainGain(0.5, 0.95), sign=1)
    assert verdict.test == CIRCLE


def test_a_wide_loop_says_why_it_has_no_picture():
    with pytest.raises(ValueError, match="no picture"):
        sg.sg_certify(*network(17), sign=1).plot()


@pytest.mark.parametrize("spelling", ["pair", "any size", "product", "Lur'e system"])
def test_a_loop_past_the_limit_is_refused_however_it_is_spelt(spelling):
    plant = ct.ss(-1, np.ones((1, 129)), np.ones((129, 1)), 0)
    wider = ct.ss(-1, np.ones((1, 130)), np.ones((130, 1)), 0)
    loops = {
        "pair": lambda: (plant, sg.Sector(0, 1, size=129)),
        "any size": lambda: (sg.saturation(), plant),
        "product": lambda: (plant * sg.relu(size=129),),
        "Lur'e system": lambda: (sg.LureSystem(wider, sg.relu(size=129)), 2),
    }
    with pytest.raises(ValueError, match="on 129 channels, and the limit is 128"):
        sg.sg_certify(*loops[spelling]())


def test_a_linear_loop_keeps_the_limit_of_its_graphs():
    with pytest.raises(ValueError, match="sys2 has 40 outputs and 40 inputs, and the limit is 32"):
        sg.sg_certify(1, ct.ss(-1, np.ones((1, 40)), np.ones((40, 1)), 0))
