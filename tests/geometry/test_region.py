import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_sg.geometry.closest_points import closest_pairs, contacts, join, swept_pairs
from control_sg.geometry.hyperbolic_hull import hyperbolic_hull
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import stack, substitute
from tests.geometry.circles import disc

seeds = st.integers(0, 10**6)
AXIS = np.linspace(-4, 4, 401)
GRID = (AXIS[:, None] + 1j * AXIS).ravel()
CELL = AXIS[1] - AXIS[0]


def hole(center, radius):
    return stack(1, -center, center**2 - radius**2)


def random_circles(seed):
    rng = np.random.default_rng(seed)
    discs = [(rng.uniform(-1, 1), rng.uniform(1.5, 3)) for _ in range(rng.integers(1, 4))]
    holes = [(rng.uniform(-3, 3), rng.uniform(0.1, 1)) for _ in range(rng.integers(0, 4))]
    inside = np.all(
        [abs(GRID - k) <= r for k, r in discs] + [abs(GRID - k) >= r for k, r in holes], axis=0
    )
    return Region([disc(*d) for d in discs] + [hole(*h) for h in holes]), inside


def random_hull(rng, center):
    points = center + rng.normal(size=5) * 0.5 + 0.5j * rng.normal(size=5) * (rng.random(5) < 0.7)
    return hyperbolic_hull(points)


def shoelace(curves):
    return sum(np.sum((z[:-1].conj() * z[1:]).imag) / 2 for z in curves)


@given(seeds)
def test_membership_area_and_outline_agree_with_a_raster(seed):
    region, inside = random_circles(seed)
    assert np.array_equal(region.contains(GRID), inside)
    assert region.area == pytest.approx(inside.sum() * CELL**2, abs=0.03)
    assert shoelace(region.boundary()) == pytest.approx(region.area, abs=1e-3)
    assert region.gain == pytest.approx(abs(GRID[inside]).max(), abs=0.15)


@given(seeds)
def test_distance_to_points_agrees_with_the_outline(seed):
    region, _ = random_circles(seed)
    z = np.random.default_rng(seed).normal(size=(20, 2)) @ [3, 3j]
    to_outline = abs(z[:, None] - np.concatenate(region.boundary())).min(axis=1)
    expected = np.where(region.contains(z), 0, to_outline)
    assert np.all(region.distance(z) <= expected + 1e-12)
    assert region.distance(z) == pytest.approx(expected, abs=0.015)


@given(seeds)
def test_repeated_constraints_change_nothing(seed):
    region, _ = random_circles(seed)
    noise = 1 + 1e-16 * np.random.default_rng(seed).integers(-4, 5, (len(region.constraints), 1, 1))
    twice = Region(np.concatenate([region.constraints, 3 * noise * region.constraints]))
    assert twice.area == pytest.approx(region.area, rel=1e-9)
    assert twice.distance(GRID[::997]) == pytest.approx(region.distance(GRID[::997]), abs=1e-6)


@given(seeds, st.sampled_from([1e-8, -1.0, 0.3, -7.0, 1e8]), st.floats(-2, 2))
def test_maps_move_points_with_the_region(seed, factor, offset):
    region, inside = random_circles(seed)
    offset *= abs(factor)
    moved = Region(substitute(region.constraints, factor, offset))
    assert np.array_equal(moved.contains(factor * GRID[::7] + offset), inside[::7])
    assert moved.area == pytest.approx(factor**2 * region.area, rel=1e-9)
    z = GRID[1::7] + 1e-9
    assert np.array_equal(region.inverse().contains(1 / z), inside[1::7])


@given(seeds)
def test_distance_between_regions_agrees_with_their_outlines(seed):
    rng = np.random.default_rng(seed)
    first, second = random_hull(rng, -1 + 1j), random_hull(rng, 1)
    one, two = (np.concatenate(region.boundary()) for region in (first, second))
    if first.contains(two).any() or second.contains(one).any():
        assert first.distance(second) == 0
    else:
        sampled = abs(one[:, None] - two).min()
        assert sampled - 0.02 <= first.distance(second) <= sampled + 1e-12


@pytest.mark.long
@given(seeds)
def test_sweep_over_factors_agrees_with_a_fine_grid_of_them(seed):
    rng = np.random.default_rng(seed)
    fixed, scaled = random_hull(rng, -1.5 + 1j), random_hull(rng, rng.uniform(-4, 1) + 3j)
    touching = contacts(fixed, scaled)
    touching = touching.take(touching.factor <= 1)
    least = join(closest_pairs(fixed, scaled), swept_pairs(fixed, scaled), touching).gap[0]
    factors = np.linspace(1e-3, 1, 100)
    sampled = min(fixed.distance(Region(scaled.edges * [[1, t], [t, t * t]])) for t in factors)
    assert sampled - 0.01 * scaled.gain <= least <= sampled + 1e-9


@given(seeds)
def test_hull_holds_its_points_and_the_arcs_between(seed):
    z = np.random.default_rng(seed).normal(size=(12, 2)) @ [1, 1j]
    hull = hyperbolic_hull(z)
    x, s = (z.real[:, None] + z.real) / 2, (abs(z[:, None]) ** 2 + abs(z) ** 2) / 2
    assert hull.distance(x + 1j * np.sqrt(s - x**2)).max() < 1e-12
    assert hull.gain == pytest.approx(abs(z).max())


@pytest.mark.parametrize("k", [0, 2, -0.1, 1e8])
def test_a_point_is_a_region(k):
    point = Region([disc(k, 0)])
    assert point.contains(k) and not point.contains(k + 1e-6 * (1 + abs(k)))
    assert point.area == pytest.approx(0, abs=1e-14 * k**2)
    assert point.distance(k + 3j * (1 + k)) == pytest.approx(3 * (1 + k))
    assert np.concatenate(point.boundary()) == pytest.approx(k, rel=1e-7)


def test_a_circle_has_no_area_and_does_not_hold_its_centre():
    circle = Region([disc(0.5, 0.5), hole(0.5, 0.5)])
    assert circle.area == 0 and circle.distance(0.5) == 0.5
    assert circle.contains(0.5 + 0.5 * np.exp(1j * np.arange(7)), tol=1e-15).all()
    assert abs(np.concatenate(circle.boundary()) - 0.5) == pytest.approx(0.5)
    line = circle.inverse()
    assert line.area == 0 and line.gain == np.inf and line.distance(-1 + 9j) == pytest.approx(2)


def test_nested_regions_have_distance_zero_unless_one_is_in_a_hole():
    big, small = Region([disc(0, 3)]), Region([disc(1, 0.5)])
    assert big.distance(small) == small.distance(big) == 0
    ring = Region([disc(0, 3), hole(0, 2)])
    assert ring.distance(small) == pytest.approx(0.5)
    assert [round(shoelace([loop]) / np.pi, 3) for loop in ring.boundary()] == [9, -4]


def test_unbounded_regions():
    right, left = Region(stack(0, 1, 0)), Region(stack(0, -1, -2))
    assert right.area == right.gain == np.inf and right.contains([np.inf, 1e200 + 1j]).all()
    assert right.distance(left) == 1 and right.distance(Region(hole(-3, 4))) == 0
    (edge,) = right.boundary(radius=5)
    assert edge.real == pytest.approx(0) and edge.imag[[0, -1]] == pytest.approx([5, -5])
    plane = Region([])
    assert plane.distance(3j) == plane.distance(plane) == 0 and plane.boundary() == []


def test_the_inverse_of_zero_is_infinitely_far():
    infinity = Region([disc(0, 0)]).inverse()
    assert infinity.empty and infinity.area == 0 and infinity.contains(np.inf)
    assert infinity.distance(1) == infinity.distance(Region([disc(0, 1)])) == np.inf


def test_a_small_gap_beside_a_huge_region_keeps_its_digits():
    huge = Region(stack(-1, 5e8, 0.9 * (1e9 + 0.9)))  # the disc on [-0.9, 1e9 + 0.9]
    assert huge.distance(-1) == pytest.approx(0.1, rel=1e-9)


def test_a_region_stays_read_only_through_pickling():
    copy = pickle.loads(pickle.dumps(Region([disc(0, 1)])))
    with pytest.raises(ValueError, match="read-only"):
        copy.constraints[0, 0, 0] = 1


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [([[1, 2], [3, 4]], "symmetric"), ([1, 2, 3], "N x 2 x 2"), ([[np.nan, 0], [0, 1]], "finite")],
)
def test_bad_constraints_are_named(constraints, cause):
    with pytest.raises(ValueError, match=f"constraints must be {cause}"):
        Region(constraints)
