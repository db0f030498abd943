"""Zames-Falb multipliers reach the slopes of the literature, and stop where a loop oscillates."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import control_sg as sg
from control_sg.proof.multipliers.zames_falb import Multiplier

s, z = ct.tf("s"), ct.tf("z")
#: A plant, its best published slope for an odd map, and its Nyquist value: Carrasco and others,
#: IEEE Transactions on Automatic Control 65(11), Table II, as quoted in public code.
SAMPLED = [
    (0.1 * z / (z**2 - 1.8 * z + 0.81), 13.5113, 36.1),
    (ct.tf([1, -1.95, 0.9, 0.05], [1, -2.8, 3.5, -2.412, 0.7209], True), 1.1056, 2.7455),
    (ct.tf([-0.5, 0.1], [1, -0.9, 0.79, 0.089], True), 2.4475, 2.4475),
    (
        ct.tf(
            [1.341, -1.221, 0.6285, -0.5618, 0.1993],
            [1, -0.935, 0.7697, -1.118, 0.6917, -0.1352],
            True,
        ),
        0.528,
        1.1766,
    ),
]
#: A plant that every positive gain keeps stable, and the slope of a linear program on a grid.
CONTINUOUS = [
    (s**2 / (s**4 + 0.2 * s**3 + 6 * s**2 + 0.1 * s + 1), 2.22),
    (s**2 / (s**3 + 2 * s**2 + 2 * s + 1), 1e4),
    (s**2 / (s**2 + 0.5 * s + 1) ** 2, 20),
]


def best_slope_with_positive_taps(plant, taps=20):
    """Bisect on ``Re (1 - H)(1 + k G) > 0``, for positive taps of H that sum to at most 1."""
    point = np.exp(1j * np.linspace(0, np.pi, 400))[:, None]
    shifts = point ** np.setdiff1d(np.arange(-taps, taps + 1), 0)
    low, high, is_tap = 0.0, 2.0, np.append(np.ones(2 * taps), 0)
    for _ in range(9):
        loop = 1 + (low + high) / 2 * plant(point[:, 0])[:, None]
        rows = np.vstack([np.hstack([(shifts * loop).real, np.ones(point.shape)]), is_tap])
        margin = optimize.linprog(is_tap - 1, rows, np.append(loop.real, 1))
        is_met = margin.success and margin.x[-1] > 1e-6
        low, high = ((low + high) / 2, high) if is_met else (low, (low + high) / 2)
    return low


def one_filter(power, tau):
    return Multiplier(*(np.array([entry]) for entry in (0, 1.0, 1, power, tau)))


@pytest.mark.parametrize(
    ("plant", "slope"),
    [(G, 0.98 * slope) for G, slope, _ in SAMPLED] + [(G, 0.9 * slope) for G, slope in CONTINUOUS],
)
def test_saturation_is_certified_near_the_best_known_slope(plant, slope):
    verdict = sg.sg_certify(plant, slope * sg.saturation())
    assert verdict.certified and "Zames-Falb" in verdict.test and verdict.verify()


@pytest.mark.parametrize(("plant", "nyquist"), [(G, value) for G, _, value in SAMPLED])
def test_saturation_is_unstable_above_the_nyquist_value(plant, nyquist):
    radius = np.abs(ct.feedback(plant, 1.01 * nyquist).poles()).max()
    verdict = sg.sg_certify(plant, 1.01 * nyquist * sg.saturation())
    assert verdict.unstable and not verdict.certified
    assert abs(verdict.evidence.pole) == pytest.approx(radius) and radius > 1


@pytest.mark.long
def test_gain_margin_of_a_saturation_is_the_greatest_slope():
    plant, slope, _ = SAMPLED[0]
    verdict = sg.sg_certify(plant, 4 * sg.saturation())
    assert 0.98 * slope < 4 * verdict.gain_margin < 1.005 * slope
    assert verdict.lower_gain_margin == 0


def test_a_sector_that_may_vary_in_time_gets_only_the_circle_criterion():
    plant = SAMPLED[0][0]
    circle = -1 / plant(np.exp(1j * np.linspace(0, np.pi, 10_000))).real.min()
    assert sg.sg_certify(plant, sg.Sector(0, 0.99 * circle)).certified
    assert not sg.sg_certify(plant, sg.Sector(0, 1.01 * circle)).certified


def test_a_map_that_is_not_odd_gets_fewer_multipliers():
    plant, lopsided = SAMPLED[1][0], sg.saturation((-0.2, 1))
    slope = best_slope_with_positive_taps(plant)
    assert slope < 0.8 * SAMPLED[1][1]
    assert sg.sg_certify(plant, 0.97 * slope * lopsided, method="multiplier").certified
    assert not sg.sg_certify(plant, 1.05 * slope * lopsided, method="multiplier").certified


def test_each_channel_gets_its_own_multiplier():
    plants = [ct.ss(0.9 * slope * G) for G, slope, _ in SAMPLED[:2]]
    verdict = sg.sg_certify(ct.append(*plants), sg.saturation())
    assert verdict.certified and "Zames-Falb" in verdict.test and verdict.verify()


def test_sampled_counterexample_to_kalmans_conjecture_is_not_certified():
    plant, slope = SAMPLED[0][0], 21
    assert all(np.abs(ct.feedback(plant, k).poles()).max() < 1 for k in np.linspace(0, slope, 22))
    y, before = np.random.default_rng(0).normal(scale=10, size=(2, 200))
    for _ in range(2000):
        y, before = 1.8 * y - 0.81 * before - 0.1 * slope * np.clip(y, -1, 1), y
    assert np.abs(y).max() > 0.5
    assert not sg.sg_certify(plant, slope * sg.saturation()).certified


@pytest.mark.parametrize("power", [1, 4, 16, -4])
def test_a_continuous_filter_is_the_transform_of_erlangs_density(power):
    omega, t = np.array([0, 0.3, 2.0]), np.linspace(0, 40, 20_001)
    density = stats.erlang.pdf(t, abs(power), scale=0.5)
    expected = integrate.simpson(density * np.exp(-1j * np.sign(power) * np.outer(omega, t)), x=t)
    assert 1 - one_filter(power, 0.5).at(omega, False)[:, 0] == pytest.approx(expected, abs=1e-8)


@given(
    st.sampled_from([1, 2, 16, 256, -1, -16]),
    st.floats(1, 50),
    st.floats(0, 3),
    st.floats(-5, 0),
    st.booleans(),
)
def test_the_enclosure_of_a_filter_holds_its_values(power, tau, low, decades, discrete):
    offsets, half = np.linspace(-1, 1, 41), 10.0**decades
    omega = low + half * (1 + offsets)
    values = ((1 - 1j * discrete * omega) / (1 + 1j * tau * omega)) ** abs(power)
    center, slope, radius = one_filter(power, tau).filters_on(omega[:1], omega[-1:], discrete)
    misses = (values if power > 0 else values.conj()) - center - slope * offsets
    assert np.all(np.abs(misses) <= radius + 1e-12)
