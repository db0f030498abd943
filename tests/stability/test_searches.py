import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests import paper
from tests.zoo import SAMPLED, random_linear

s, INF = ct.tf("s"), np.inf
CUBIC = 1 / (s + 1) ** 3
HIDING = ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 1]], 0)


def is_stable(system):
    return system.poles().real.max() < 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("plant", "controller", "intervals"),
    [
        (CUBIC, 1, [(-1, 8)]),
        (1e5 * CUBIC, 1, [(-1e-5, 8e-5)]),
        (1 / s, 1, [(0, INF)]),
        (1 / s**2, 1, []),
        (1 / ((s - 1) * (s + 2) * (s + 3)), 1, [(6, 10)]),
        ((s + 2) / (s + 1), 1, [(-INF, -1), (-0.5, INF)]),
        (CUBIC, sg.saturation(), [(-1, 8)]),
        (CUBIC, sg.Sector(0, 1), [(-1, 4)]),
        (1 / (s - 1), 1 + 1 / s, [(1, INF)]),
    ],
)
def test_gain_range_agrees_with_closed_forms(plant, controller, intervals):
    result = sg.sg_gain_range(plant, controller)
    assert np.ravel(result.intervals) == pytest.approx(np.ravel(intervals), rel=1e-3)
    assert bool(result) == bool(intervals)


def test_conditionally_stable_plant_has_two_ranges():
    G = (s**2 + 2 * s + 4) / (s * (s + 4) * (s + 6) * (s**2 + 1.4 * s + 1))
    (zero, a), (b, c) = sg.sg_gain_range(G).intervals
    assert zero == 0
    for end, outward in ((a, 1.002), (b, 0.998), (c, 1.002)):
        assert is_stable(G.feedback(end))
        assert not is_stable(G.feedback(end * outward))


def test_gain_range_says_why_it_is_empty():
    assert "hidden unstable mode" in str(sg.sg_gain_range(HIDING))


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_gain_range_is_where_the_poles_are_stable(seed):
    rng = np.random.default_rng(seed)
    G = ct.tf(rng.normal(size=3), np.poly(rng.normal(-1, 1, 3)))
    result = sg.sg_gain_range(G)
    for k in np.outer([-1, 1], np.geomspace(0.01, 100, 25)).ravel():
        assert (k in result) == is_stable(G.feedback(k))


def test_gain_range_of_a_hybrid_loop_ends_at_its_gain_margin():
    P, L = sg.sg_overapprox(paper.piecewise(), storage="quadratic"), paper.third_order()
    result = sg.sg_gain_range(P, L)
    assert result.intervals[0][1] == pytest.approx(0.96, abs=0.005)
    assert 0 in result
    assert "< k <" in str(result)


@pytest.mark.parametrize(
    ("plant", "given", "ends"),
    [
        (CUBIC, {"lower": 0}, (0, 4)),
        (1e5 * CUBIC, {"lower": 0}, (0, 4e-5)),
        (CUBIC, {"center": 0}, (-1, 1)),
        (CUBIC, {"upper": 0}, (-1, 0)),
        (CUBIC, {}, (0, 4)),
        (SAMPLED, {"lower": 0}, (0, 0.65104)),
        (1 / (s + 1), {}, (-1, INF)),
        (1 / (s - 1), {"lower": 2}, (2, INF)),
        (1 / (s**2 + 0.2 * s), {"center": 1}, (1 - 0.0396**0.5, 1 + 0.0396**0.5)),
    ],
)
def test_widest_sector_agrees_with_the_circle_criterion(plant, given, ends):
    result = sg.sg_sector_margin(plant, **given)
    assert result.certified
    assert (result.lower, result.upper) == pytest.approx(ends, rel=1e-3)
    assert ends[0] <= result.lower + 1e-9
    assert result.upper <= ends[1] * (1 + 1e-5)


def test_widest_sector_of_an_unstable_plant_is_the_largest_free_disc():
    G = 1 / ((s - 1) * (s + 2) * (s + 3))
    curve, centers = -1 / G(1j * np.linspace(0, 3, 3000)), np.linspace(6, 10, 801)
    radius = np.abs(curve - centers[:, None]).min(axis=1).max()
    result = sg.sg_sector_margin(G)
    assert (result.upper - result.lower) / 2 == pytest.approx(radius, rel=2e-3)


@pytest.mark.parametrize(
    ("plant", "lower"), [(1 / s, 0), (CUBIC, 9), (1 / s**2, None), (HIDING, 0)]
)
def test_no_sector_is_claimed_where_there_is_none(plant, lower):
    result = sg.sg_sector_margin(plant, lower=lower)
    assert not result
    assert np.isnan(result.upper)
    assert "none found" in str(result)


def test_hole_of_a_soft_graph_is_no_sector_and_no_gain():
    g = sg.sg_overapprox((1 - s) / (1 + s))
    assert not sg.sg_sector_margin(g, lower=2)
    assert np.ravel(sg.sg_gain_range(g).intervals) == pytest.approx([-1, 1], rel=1e-3)


def test_searches_name_bad_input():
    with pytest.raises(ValueError, match="one of lower, upper and center"):
        sg.sg_sector_margin(CUBIC, lower=0, upper=1)
    for search in (sg.sg_sector_margin, sg.sg_gain_range):
        with pytest.raises(TypeError, match="hard"):
            search(CUBIC, hard=False)
        with pytest.raises(ct.ControlDimension, match="square"):
            search([[1, 2]], tol=0.1)


def test_weights_find_the_known_optimum():
    result = pickle.loads(pickle.dumps(sg.sg_weighted_margin([[0, 8], [0.02, 0]], sg.relu())))
    balanced = sg.sg_feedback_margin([[0, 0.4], [0.4, 0]], sg.relu())
    assert result.weights == pytest.approx([0.05, 1], rel=1e-3)
    assert result.margin == pytest.approx(balanced.margin, rel=1e-3)
    assert "in your units" in result._repr_html_()


@pytest.mark.long
@settings(max_examples=2)
@given(st.integers(0, 10**6), st.sampled_from([-1, 1]))
def test_weighted_loop_is_free_of_units_and_bounds_the_true_gain(seed, sign):
    rng = np.random.default_rng(seed)
    G, units = random_linear(rng, 3, 2, 2), np.diag([1, 300])
    G = G * (0.4 / ct.norm(G, "inf"))
    skewed, sectors = units * G * np.linalg.inv(units), [sg.Sector(0, 1), sg.Sector(-2, 0.5)]
    plain, result = (sg.sg_weighted_margin(H, sectors, sign=sign) for H in (G, skewed))
    assert result.certified
    assert result.margin == pytest.approx(plain.margin, rel=1e-2)
    for gains in ([0, -2], [1, -2], [0, 0.5], [1, 0.5]):
        assert ct.norm(skewed.feedback(np.diag(gains), sign), "inf") <= result.gain_bound * 1.00001


def test_gain_bound_of_a_large_plant_is_in_its_own_units():
    rng = np.random.default_rng(0)
    G = np.diag([1, 50]) * random_linear(rng, 24, 2, 2) * np.diag([0.02, 0.0004])
    result = sg.sg_weighted_margin(G, [sg.Sector(-1, 0), sg.Sector(-2, 0)])
    assert ct.norm(G, "inf") <= result.gain_bound < INF


def test_weights_do_not_certify_an_unstable_loop():
    assert not sg.sg_weighted_margin(ct.append(ct.ss(9 * CUBIC), ct.ss(CUBIC)), sg.relu())


def test_weights_are_refused_for_a_block_that_may_mix_channels():
    with pytest.raises(ValueError, match="may mix"):
        sg.sg_weighted_margin(np.eye(2), sg.Sector(0, 1))
    with pytest.raises(ct.ControlDimension, match="2 channels"):
        sg.sg_weighted_margin(np.eye(2), [sg.Sector(0, 1)] * 3)
    plant = [[0, 8, 0], [0.02, 0, 1], [0, 0.1, 0]]
    weights = sg.sg_weighted_margin(plant, [sg.Sector(0, 1, size=2), sg.relu()]).weights
    assert weights[0] == weights[1] != weights[2]


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_gain_range_tests_exact_multiples_of_the_controller(form):
    result = sg.sg_gain_range(1 / (s + 1), form(0.1 / (s + 1) ** 2))
    assert np.ravel(result.intervals) == pytest.approx([-10, 80], rel=1e-3)
    assert all(test.graph.verify() for test in result.tests)


def test_gain_range_of_a_state_space_controller_with_two_channels():
    controller = ct.append(ct.ss(CUBIC), ct.ss(0.3 * CUBIC))
    result = sg.sg_gain_range(np.eye(2), controller, tol=0.01)
    assert np.ravel(result.intervals) == pytest.approx([-1, 8], rel=0.02)
