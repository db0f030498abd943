"""The weighted loop is the user's loop, exactly."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_sg as sg
from control_sg.proof.arithmetic.rational import exact
from control_sg.stability import weighted_margin as weighted

s = ct.tf("s")
UNREACHED = np.diag([-1.0, 1.0]), [[1.0], [0.0]], [[1.0, 1.0]], [[0.0]]


@pytest.mark.parametrize(
    "plant",
    [
        signal.StateSpace(*UNREACHED),
        ct.ss(*UNREACHED),
        (s - 1) / ((s - 1) * (s + 1)),
        ct.append(ct.ss((s - 1) / (s + 1)) * ct.ss(1 / (s - 1)), ct.ss(1 / (s + 1)))
        * np.array([[1, 64], [0, 1]]),
    ],
)
def test_weights_do_not_lose_a_hidden_mode(plant):
    result = sg.sg_weighted_margin(plant, sg.saturation())
    assert not result.certified and "hidden unstable mode" in result.test.reason


def test_the_weighted_plant_and_sector_are_exact(monkeypatch):
    loops = []

    def recorded(*loop, **options):
        loops.append(loop)
        return sg.sg_feedback_margin(*loop, **options)

    monkeypatch.setattr(weighted, "sg_feedback_margin", recorded)
    plant = ct.ss(-np.eye(2), [[0.1, 7], [0.003, 0.2]], np.eye(2), 0)
    result = sg.sg_weighted_margin(plant, [sg.Sector(0.1, 0.3), sg.Sector(0.3, 0.7)])
    ((model, sector),) = loops
    _, B, C, _ = model.all_states.exact
    W, K = exact(result.weights), exact([0.3, 0.7])
    assert np.array_equal(C @ B, W[:, None] * exact(plant.B) * K / W)
    assert Fraction(sector.lower) <= Fraction(0.1) / Fraction(0.3)
    assert result.certified and result.weights[0] < 0.1


def test_the_reading_of_the_time_base_is_stated():
    result = sg.sg_weighted_margin(ct.tf(1, [1, 2], None), sg.saturation())
    assert result.certified and "read as continuous" in str(result)
