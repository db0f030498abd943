"""Loops with integrators or an undamped mode behind a map, and Popov's criterion."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import control_sg as sg
from control_sg.stability import loop_tests

s, z = ct.tf("s"), ct.tf([1, 0], 1, 0.1)
PI, SERVO = 1 + 1 / s, 1 / (s * (s + 1) * (s + 2))
DATA = sg.MeasuredSystem(ct.frd(1 / (s + 2), np.geomspace(0.01, 1000, 400)))
SEEDED = settings(
    max_examples=12, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
#: Each passes Popov's test on a dense grid, or in discrete time that with ``1 - 1 / z``.
STABLE = {
    "integrator": 1 / s,
    "servo": 5 * SERVO,
    "PI": PI / (s + 2),
    "PI and delay": sg.DelaySystem(PI / (s + 2), 0.3),
    "lead and mass": (s + 1) / (s / 10 + 1) / s**2,
    "oscillator": s / (s**2 + 1),
    "oscillator and delay": sg.DelaySystem(0.3 * s / (s**2 + 1), 0.2),
    "oscillator and integrator": s / (s**2 + 2) + 1 / s,
    "sum": 0.5 / (z - 1),
    "sum and long delay": sg.DelaySystem(0.03125 / (z - 1), 3.0),
    "two sums": 0.25 * (z - 0.875) / (z - 1) ** 2,
    "sampled oscillator": 0.25 * (z - 1) / (z**2 - 1.5 * z + 1),
}


@pytest.fixture
def multipliers_alone(monkeypatch):
    """Leave out the searches for instability, so that the proof itself must fail."""
    rows = [test for test in loop_tests.TESTS if test.name == "multipliers"]
    monkeypatch.setattr(loop_tests, "TESTS", rows)


@pytest.mark.long
@pytest.mark.parametrize("name", STABLE)
def test_poles_on_the_axis_behind_a_saturation(name):
    verdict = sg.sg_certify(STABLE[name], sg.saturation())
    assert verdict.certified and verdict.local is None and sg.check_certificate(verdict.to_json())


@pytest.mark.long
def test_a_known_integrator_beside_data_is_conditional():
    for sides in ((PI * DATA, sg.saturation()), (sg.saturation() * PI, DATA)):
        verdict = sg.sg_certify(*sides)
        assert verdict.conditional and not verdict.certified


def test_an_integrator_in_the_data_is_not_decided(multipliers_alone):
    data = sg.MeasuredSystem(ct.frd(1 / (s * (s + 2)), np.geomspace(0.01, 1000, 400)))
    assert sg.sg_certify(data, sg.saturation()).status == "undecided"


@pytest.mark.long
@pytest.mark.parametrize(
    "sides", [(SERVO, sg.saturation()), (sg.saturation() * (1 / s), 1 / ((s + 1) * (s + 2)))]
)
def test_the_servo_has_the_margin_of_its_linear_loop(sides):
    verdict = sg.sg_certify(*sides)
    assert 5.94 < verdict.gain_margin <= 6 and verdict.lower_gain_margin < 1e-3


@pytest.mark.long
def test_a_saturated_integrator_has_no_finite_gain():
    assert np.isinf(sg.sg_certify(1 / s, sg.saturation()).gains[0, 0])


@pytest.mark.parametrize(
    ("linear", "element"),
    [
        (1 / (s * (s + 1)), sg.deadzone()),
        (1 / s, sg.relu()),
        (1 / s, sg.saturation((0, 1))),
        (1 / s, sg.slope_restricted(0, 1)),
        (1 / s, sg.Sector(0, 1, time_invariant=True)),
        ((s + 1) ** 2 * 8 / s**3, sg.saturation()),
        (6.05 * SERVO, sg.saturation()),
        # At small gains this has a pole on the right, though the gain 1 is stable.
        (8 * (s + 1) ** 2 / (s**2 * (s + 0.2) * (s / 20 + 1)), sg.saturation()),
        (sg.DelaySystem(1 / s, 1.6), sg.saturation()),
        (2.02 / (z - 1), sg.saturation()),
        # This has periodic motions, which the next test simulates.
        (0.5 * (z - 0.25) / (z - 1) ** 2, sg.saturation()),
        (1 / (s**2 + 1), sg.saturation()),
    ],
)
def test_a_loop_that_does_not_return_to_rest_is_not_certified(linear, element, multipliers_alone):
    assert sg.sg_certify(linear, element).status == "undecided"


def test_those_two_sums_have_a_motion_that_does_not_end():
    position, speed = np.linspace(0, 300, 601), np.zeros(601)
    for _ in range(5000):
        position, speed = position + speed, speed - np.clip(0.375 * position + 0.5 * speed, -1, 1)
    assert np.abs(speed).max() >= 1 or np.abs(position).max() >= 1


@pytest.mark.long
def test_a_map_that_is_stated_to_be_zero_only_at_zero():
    assert sg.sg_certify(1 / (s * (s + 1)), sg.slope_restricted(0, 5, strict=True)).certified
    assert "strict=True" in sg.sg_certify(1 / (s * (s + 1)), sg.slope_restricted(0, 5)).reason


def test_a_saturation_may_be_spelt_with_a_dead_zone():
    assert sg.sg_certify(1 - sg.deadzone(), 1 / (s * (s + 1))).certified


def test_anti_windup_at_the_very_edge_of_popovs_test():
    """Low frequencies need q > 1 / 2 and high ones q < 1 / 2, so only filters give room."""
    demand = (12 * s + 12) * (s + 30) + 120 * s**2 - 2 * s * (s + 1) * (s + 30)
    assert sg.sg_certify(demand / (s * (s + 1) * (s + 2) * (s + 30)), sg.saturation()).certified


@pytest.mark.parametrize("linear", [ct.c2d(SERVO, 0.1), 0.5 * s / (s**2 + 2.3) / (s / 3.3 + 1)])
def test_a_pole_that_rounding_has_moved_is_a_condition(linear):
    verdict = sg.sg_certify(linear, sg.saturation())
    assert verdict.certified or (verdict.conditional and "rounding" in verdict.assumptions[-1])


def test_a_pole_is_moved_only_by_a_rounding_error(multipliers_alone):
    assert sg.sg_certify(0.5 / (z - 1 - 2**-52), sg.saturation()).conditional
    assert sg.sg_certify(0.5 / (z - 1 - 1e-9), sg.saturation()).status == "undecided"


SLOWLY_UNSTABLE = ct.ss([[0.005, 1, 0], [0, -1, 1], [0, 0, -2]], [[0], [0], [1]], [[1, 0, 0]], 0)


@pytest.mark.parametrize(
    "plant",
    [
        (2 * s + 2) / ((s**2 - 0.04) * (s / 1e6 + 1)),
        1 / ((s - 1e-3) * (s / 1e12 + 1)),
        SLOWLY_UNSTABLE.sample(1e-4),
        ct.tf(SLOWLY_UNSTABLE).sample(1e-4),
        ct.ss((s + 1) / (s**2 - 1e-4)).sample(1e-5),
        (s / ((s**2 - 1e-7 * s + 1) * (s / 1e6 + 1))),
    ],
)
def test_a_slow_unstable_pole_beside_fast_ones_is_not_taken_for_rounding(plant, multipliers_alone):
    assert sg.sg_certify(sg.saturation(), plant).status == "undecided"


@pytest.mark.long
@SEEDED
@given(st.floats(0.1, 10), st.floats(0.01, 3), st.sampled_from([0.9, 1.02]))
def test_a_delayed_integrator_is_certified_near_its_limit_and_not_beyond(delay, limit, share):
    """Popov's test on a grid passes at 0.9 of pi / (2 delay), the gain at which it oscillates."""
    plant = sg.DelaySystem(share * np.pi / 2 / delay / s, delay)
    assert sg.sg_certify(sg.saturation(limit), plant).certified == (share < 1)


def test_the_witnesses_must_cover_every_frequency():
    proof = sg.sg_certify(s / (s**2 + 1), sg.saturation()).proof.proof
    assert proof.verify()
    for change in (
        {"gaps": np.array([[-1.0, 3.0]])},
        {"gaps": np.array([[2.0, 3.0]])},
        {"gaps": np.empty((0, 2))},
        {"multipliers": proof.multipliers[:1]},
        {"multipliers": proof.multipliers[:1] * 2},
    ):
        assert not replace(proof, **change).verify()


def test_popov_for_a_sector_and_for_an_unbounded_slope():
    plant = 4 / ((s + 1) * (s / 2 + 1) * (s / 3 + 1))  # circle: 1.164; Popov and Nyquist: 2.5
    assert sg.sg_certify(plant, sg.Sector(0, 2.4, time_invariant=True)).certified
    assert sg.sg_certify(plant, sg.Sector(0, 2.55, time_invariant=True)).unstable
    assert "time_invariant = True" in str(sg.Sector(0, 1, time_invariant=True))
    assert sg.sg_certify(1 / (s**2 + s + 0.1), sg.slope_restricted(0, np.inf)).certified


def test_a_popov_term_that_leaves_its_own_diagonal_alone_is_found():
    """No path leads from the second sector back to itself, but through the first."""
    first, second = sg.Sector(0, 1), sg.Sector(-0.2, 1, time_invariant=True)
    lag = sg.DelaySystem(1.3 / (s + 1), 0.4)
    resonance = (0.73 * s + 0.64) / (s**2 + 0.68 * s + 0.64)
    assert sg.sg_certify(resonance * first, lag * second).certified
