"""The exact confirmations prove nothing false, whatever they are told, and lose almost nothing."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from control_sg.geometry.closest_points import closest_pairs, contacts
from control_sg.geometry.hyperbolic_hull import hyperbolic_hull
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import stack
from control_sg.proof.arithmetic.rational import exact_number
from control_sg.proof.graphs.separation import LiftedRegion, SeparationProof
from tests.geometry.circles import disc

seeds = st.integers(0, 10**6)
scales = st.sampled_from([1, 1e-30, 1e30])


def random_hull(rng, center, scale=1):
    z = center + 0.5 * rng.normal(size=5) + 0.5j * rng.normal(size=5) * (rng.random(5) < 0.7)
    return hyperbolic_hull(scale * z)


def interval(low, high):
    """Return the disc on an interval, which is exact for short binary fractions."""
    return Region(stack(-1, (low + high) / 2, -low * high))


@given(seeds)
def test_a_form_is_proved_negative_just_where_it_is(seed):
    rng = np.random.default_rng(seed)
    region = random_hull(rng, rng.normal())
    z = np.concatenate([*region.boundary(), region.corners])
    for a, b, c in rng.normal(size=(30, 3)):
        peak = (a * abs(z) ** 2 + 2 * b * z.real + c).max()
        proved = LiftedRegion(region).is_negative(tuple(map(exact_number, (a, b, c))))
        assert proved == (peak < 0) or abs(peak) < 1e-3


@pytest.mark.long
@given(seeds, scales)
def test_confirmed_figures_agree_with_the_estimates(seed, scale):
    rng = np.random.default_rng(seed)
    fixed, scaled = random_hull(rng, 6, scale), random_hull(rng, 2 * rng.normal(), scale)
    pairs, apart = closest_pairs(fixed, scaled), SeparationProof(fixed, scaled)
    distance = apart.distance(pairs.fixed[0], pairs.scaled[0])
    assert distance == pytest.approx(pairs.gap[0], rel=1e-9, abs=0)
    assert apart.distance(*scale * rng.normal(size=2).astype(complex)) <= pairs.gap[0] * (1 + 1e-9)
    if distance:
        factors = contacts(fixed, scaled).factor
        first = factors[factors > 1].min(initial=1e3)
        assert first * (1 - 1e-6) <= apart.last_factor(1.0, 1e3) or first > 1e3
        assert apart.last_factor(1.0, 1e3) <= first * (1 + 1e-9)


def test_tangent_circles_are_not_apart():
    apart = SeparationProof(interval(3, 5), interval(1, 1.5))
    assert 2 - 1e-9 < apart.last_factor(1.0, np.inf) < 2
    assert 5 < apart.last_factor(8.0, 0.0) < 5 + 1e-9
    assert SeparationProof(interval(3, 5), interval(1, 3)).distance(3 + 0j, 2.9 + 0j) == 0


def test_regions_that_meet_only_at_infinity_are_apart_but_not_those_that_meet_at_zero():
    left, right = Region(stack(0, -1, -2)), Region(stack(0, 1, 0))
    assert SeparationProof(left, right).last_factor(1.0, np.inf) == np.inf
    assert 1 - 1e-12 < SeparationProof(left, right).distance(-1 + 0j, 0j) <= 1
    assert SeparationProof(left.inverse(), right.inverse()).last_factor(1.0, 2.0) == 1
    curved = Region(stack(1e-300, 1, 0))
    assert SeparationProof(left, curved).distance(-1 + 0j, 0j) == 0


@pytest.mark.long
@settings(max_examples=4)
@given(seeds)
def test_discs_a_few_units_in_the_last_place_from_touching_are_judged_exactly(seed):
    rng = np.random.default_rng(seed)
    radius, far = rng.uniform(0.5, 2), rng.uniform(3, 9)
    for units in range(-6, 7):
        Pi = disc((radius + far) / 2, (far - radius) / 2)
        Pi[1, 1] *= 1 + units * 2.0**-51
        apart = SeparationProof(Region(Pi), interval(-1, 1))
        reached = Fraction(apart.last_factor(0.0, radius))
        a, b, c = map(Fraction, Pi[np.triu_indices(2)])
        assert reached > 0.999 * radius and a * reached**2 + 2 * b * reached + c < 0


@pytest.mark.long
@given(seeds, scales)
def test_the_figures_of_a_sector_hold_to_the_last_bit(seed, scale):
    for low, high in scale * np.sort(np.random.default_rng(seed).normal(size=(8, 2))):
        graph, gain = sg.sg_overapprox(sg.Sector(low, high)), max(-low, high)
        assert gain <= graph.gain <= gain * (1 + 1e-9)
        assert graph.sector[0] <= low and high <= graph.sector[1]
        assert graph.input_passivity_index <= low and graph.min_gain <= max(low, -high, 0)
        if low > 0:
            assert Fraction(graph.output_passivity_index) <= 1 / Fraction(high)
            bound = sg.sg_feedback_margin(graph).gain_bound
            assert Fraction(bound) >= 1 / (1 + Fraction(low))
