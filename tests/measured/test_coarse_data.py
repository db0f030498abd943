"""Data that are too coarse to follow the phase give no verdict that rests on it."""

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")
FEW = np.union1d(np.geomspace(0.01, 100, 38), [0, np.pi])
SOME, MANY = np.geomspace(0.01, 100, 200), np.geomspace(0.01, 100, 500)
NOISE = np.random.default_rng(0).normal(size=(200, 2)) @ [1, 1j]


def diagonal(*entries):
    return np.eye(len(entries))[:, :, None] * np.array(entries)


# The resonance circles -1, and the samples on both sides of it are small.
RESONANT = 0.02 / (s + 1) ** 2 * 25 / (s**2 + 0.001 * s + 25) * 10
UNSTABLE = {
    "delay": ct.frd(2 * np.exp(-1j * FEW), FEW),
    "one channel": ct.frd(diagonal(50 / (1 + 0.01j * FEW), 2 * np.exp(-1j * FEW)), FEW),
    "resonance": ct.frd(RESONANT(1j * SOME) * (1 + 1e-3 * NOISE), SOME),
}


@pytest.mark.long
@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_loop_that_the_samples_miss_gets_no_verdict(name):
    assert ct.feedback(RESONANT).poles().real.max() > 0
    for hard in (None, True):
        result = sg.sg_feedback_margin(UNSTABLE[name], hard=hard, tol=1e-2)
        assert not result.conditional
        assert any("too coarse" in note and "rad/s" in note for note in result.notes)
    result = sg.sg_frequency_margin(UNSTABLE[name], omega=UNSTABLE[name].omega[:3])
    assert result.margin == 0 and "too coarse" in result.reason and "rad/s" in result.notes[0]


def test_exact_samples_show_a_resonance_that_lies_between_them():
    data = ct.frd(RESONANT, SOME)
    assert sg.sg_certify(data).unstable and not sg.sg_feedback_margin(data).conditional
    assert sg.sg_frequency_margin(data).margin == 0
    assert sg.sg_overapprox(data).gain >= abs(RESONANT(5j))


def test_channels_that_turn_together_are_counted_one_by_one():
    # Each turns 50 degrees in a step, so their product seems to turn by 10.
    omega = np.linspace(0, 2 * np.pi, 8)
    data = ct.frd(diagonal(*[9 * np.exp(-1j * omega)] * 7), omega)
    assert not sg.sg_feedback_margin(data, hard=True, tol=1e-1).conditional


@pytest.mark.parametrize(
    "response",
    [
        2 * np.exp(-1j * MANY) / (1 + 1j * MANY),
        (3 * (s**2 + 4) / (s + 2) ** 3)(1j * MANY),
        4 / (1 + 1j * MANY) ** 3 + 1e-3 * np.random.default_rng(0).normal(size=(500, 2)) @ [1, 1j],
    ],
    ids=["rolled-off delay", "notch", "noise floor"],
)
def test_a_phase_that_is_lost_far_from_the_critical_point_costs_no_verdict(response):
    data = ct.frd(response, MANY)
    assert sg.sg_feedback_margin(data).conditional
    assert sg.sg_feedback_margin(data, hard=True).conditional
    assert sg.sg_frequency_margin(data).margin > 0


def test_well_sampled_data_get_no_note():
    assert sg.sg_feedback_margin(ct.frd(ct.tf(1, [1, 5, 2, 1]), MANY)).notes == ()
