from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_sg as sg
from control_sg.graphs import underapprox
from tests import paper
from tests.benchmarks.simulation import point_by_solve_ivp
from tests.zoo import ZOO, s


@pytest.fixture(scope="module")
def reset():
    return sg.sg_underapprox(paper.reset(), seed=0)


def replayed_point(inner, index, parts=64):
    """Return the point of an input from its response on a finer grid, by the midpoint rule."""
    u = inner.inputs[index]
    end = u.step * (u.samples.shape[1] - 1)
    knots = u.timepts[u.timepts < end + u.step / 100]
    places = np.arange(0, len(knots) - 1, 1 / 2 / parts)
    t = np.interp(places, np.arange(len(knots)), knots)
    t = np.append(
        t, np.linspace(knots[-1], u.duration, 4001 if u.duration > end + u.step / 2 else 1)
    )
    inputs = np.array([np.interp(t, u.timepts, channel) for channel in u.values])
    y = sg.hybrid_response(inner.system, t, inputs).y[:, 1::2]
    weights, inputs = np.diff(t[::2]), inputs[:, 1::2]
    square, real, energy = (
        (a * b).sum(0) @ weights for a, b in [(y, y), (inputs, y), (inputs,) * 2]
    )
    return np.sqrt(square / energy), real / energy


@pytest.mark.long
def test_reset_example_is_nearly_filled(reset):
    assert reset.bound.area == pytest.approx(0.280, abs=2e-3)
    assert 0.93 < reset.filled < 1 and 0.805 < reset.gain <= 0.81 + 1e-9
    assert reset.bound.distance(reset.points).max() < 1e-9
    assert 250 < len(reset.points) == len(reset.inputs) <= 500


@pytest.mark.long
def test_piecewise_example_is_nearly_filled():
    inner = sg.sg_underapprox(paper.piecewise(), seed=0, count=200)
    assert 0.9 < inner.filled < 1 and 0.83 < inner.gain <= 5 / 6 + 1e-9
    assert inner.bound.distance(inner.points).max() < 1e-9


@pytest.mark.long
def test_extremal_point_matches_solve_ivp_with_events(reset):
    index = 250 + np.abs(reset.points[250:] - 0.4 - 0.23j).argmin()
    expected = point_by_solve_ivp(paper.reset(), reset.inputs[index], 1e-10, careful=True)
    assert abs(reset.points[index] - expected) < 1e-6


def test_extremal_inputs_replay_to_their_points(reset):
    for index in [np.abs(reset.points).argmax(), *range(250, len(reset.points), 16)]:
        z, states = reset.points[index], np.abs(reset.response(index).states)
        assert_allclose(replayed_point(reset, index), [abs(z), z.real], atol=2e-3)
        assert states[:, -1].max() <= 1e-6 * states.max()


@pytest.mark.long
def test_growing_input_and_a_reset_reach_into_the_circle_of_a_fore():
    # Under exp(r t) the output is the input over 1 + r, and a change of sign then clears it.
    inner = sg.sg_underapprox(sg.fore(), seed=0, count=200)
    index = np.abs(inner.points - 0.5).argmin()
    z = inner.points[index]
    assert abs(z - 0.5) < 0.1 and inner.filled > 0.9
    assert_allclose(replayed_point(inner, index), [abs(z), z.real], atol=1e-3)


@pytest.mark.long
@settings(max_examples=3, deadline=None)
@given(st.integers(-20, 20), st.integers(-20, 20))
def test_points_scale_with_the_gain_and_not_with_the_speed(gain, speed):
    plain, scaled = (
        sg.sg_underapprox(paper.reset(2.0**k, 2.0**w), seed=0, count=20, bound=False)
        for k, w in [(0, 0), (gain, speed)]
    )
    assert_allclose(scaled.points / 2.0**gain, plain.points, atol=1e-6)


@pytest.mark.long
def test_the_search_fills_as_much_in_other_units(reset):
    inner = sg.sg_underapprox(paper.reset(3e4, 7e-3), seed=0)
    assert inner.filled == pytest.approx(reset.filled, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("system", "share"),
    [(paper.third_order(), 0.95), (1 / (s**2 + 0.02 * s + 1), 0.85), (ZOO["polytopic"](), 0.6)],
)
def test_search_fills_graphs_without_resets(system, share):
    assert share < sg.sg_underapprox(system, seed=0).filled <= 1


def test_report_rounds_the_gap_outwards(reset):
    rows = dict(reset._report().rows)
    low, high = map(float, rows["gain"].split()[1::2])
    assert reset.gain - 1e-4 < low <= reset.gain and reset.bound.gain <= high + 1e-9
    assert 0 <= reset.filled - float(rows["filled"].split("%")[0]) / 100 < 1e-3
    assert rows["gain"] in str(reset) and rows["gain"] in reset._repr_html_()


@pytest.mark.parametrize(
    ("system", "word"), [(1 / s, "unbounded"), (1 / (s + 1), "thin"), (0, "thin")]
)
def test_bound_without_a_finite_area_has_no_share(system, word):
    inner = sg.sg_underapprox(system, seed=0, count=20)
    assert inner.filled is None and word in str(inner)
    assert word in inner.plot_gap().axes[0, 0].get_title()


def test_roughly_refined_bound_is_not_taken_for_a_thin_one(reset):
    assert replace(reset, bound=replace(reset.bound, gap=0.5)).filled == reset.filled


def test_plot_shows_bound_points_and_figures(reset):
    plot = reset.plot_gap()
    assert len(plot.lines[1, 3][0].get_xdata()) == 2 * len(reset.points)
    assert plot.lines[0, 0][0].source.region is reset.bound
    assert all(text in plot.axes[0, 0].get_title() for _, text in reset._gap())
    with pytest.raises(ValueError, match="bound="):
        sg.sg_underapprox(1, count=2, extremal=False).plot_gap()


def test_given_bound_is_not_computed_again(monkeypatch):
    systems = [sg.fore(), 1 / (s + 1)]
    bounds = sg.sg_overapprox(systems, hard=True, storage="quadratic", tol=0.01)
    monkeypatch.setattr(underapprox, "sg_overapprox", None)
    inners = sg.sg_underapprox(systems, seed=0, count=10, bound=bounds)
    for inner, bound in zip(inners, bounds, strict=True):
        assert inner.bound is bound and inner.hard


def test_points_that_miss_the_bound_are_kept_and_reported():
    inner = sg.sg_underapprox(2 / (s + 1), seed=0, count=20, bound=sg.sg_overapprox(1 / (s + 1)))
    assert inner.gain > 1.9 and "miss the bound" in str(inner)
