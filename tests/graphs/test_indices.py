import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import control_sg as sg
from control_sg.geometry.hyperbolic_hull import hyperbolic_hull
from tests import paper

s, INF = ct.tf("s"), np.inf


@pytest.mark.parametrize(
    ("system", "least", "phase", "nu", "rho", "sector"),
    [
        (s / (s**2 + 0.2 * s + 1), 0, np.pi / 2, 0, 0.2, (0, 5)),
        (1 / (s + 2), 0, np.pi / 2, 0, 2, (0, 0.5)),
        ((s + 4) / (s + 1), 1, np.arcsin(0.6), 1, 0.25, (1, 4)),
        ((1 - s) / (1 + s), 1, np.pi, -1, -1, (-1, 1)),
        (1 / s, 0, np.pi / 2, 0, 0, (0, INF)),
        (2 + 1 / s, 2, np.pi / 2, 2, 0, (2, INF)),
        ((s + 7) / (s - 1), 1, np.pi, -INF, -1 / 7, (-INF, INF)),
        (sg.Sector(0, 1), 0, np.pi / 2, 0, 1, (0, 1)),
        (sg.Sector(-1, 3), 0, np.pi, -1, -INF, (-1, 3)),
        (sg.Sector(-INF, -2), 2, np.pi, -INF, -0.5, (-INF, -2)),
        (3, 3, 0, 3, 1 / 3, (3, 3)),
        (0, 0, 0, 0, INF, (0, 0)),
    ],
)
def test_figures_agree_with_closed_forms_on_the_safe_side(system, least, phase, nu, rho, sector):
    g = sg.sg_overapprox(system)
    lower = g.min_gain, g.input_passivity_index, g.output_passivity_index, g.sector[0]
    found = np.array([*lower, -g.max_phase, -g.sector[1]])
    exact = np.array([least, nu, rho, sector[0], -phase, -sector[1]])
    assert found == pytest.approx(exact, rel=2e-3, abs=1e-7)
    assert np.all(found <= exact)


def test_lmi_route_gives_the_output_index():
    g = sg.sg_overapprox(s / (s**2 + 0.2 * s + 1), method="lmi")
    assert 0.2 - 1e-6 < g.output_passivity_index <= 0.2
    assert g.input_passivity_index == 0


@given(st.integers(0, 10**6))
def test_figures_bound_and_touch_a_dense_outline(seed):
    rng = np.random.default_rng(seed)
    points = 2 * rng.normal() + rng.normal(size=5) + 1j * rng.normal(size=5)
    g = sg.ScaledGraph(hyperbolic_hull(points).constraints)
    z, (lower, upper) = np.concatenate(g.boundary()), g.sector
    radii = np.abs(z - np.linspace(lower, upper, 201)[:, None]).max(axis=1)
    assert radii[100] <= (upper - lower) / 2 <= radii.min() + 1e-9
    assert 0 <= g.max_phase - np.abs(np.angle(z)).max() < 1e-3
    assert 0 <= z.real.min() - g.input_passivity_index < 1e-9
    assert 0 <= (1 / z).real.min() - g.output_passivity_index < 1e-9


def supply(rate, z):
    return rate.Q * np.abs(z) ** 2 + 2 * rate.S * z.real + rate.R


@pytest.mark.parametrize(
    ("first", "second", "sign"),
    [
        (paper.reset(), paper.third_order(), -1),
        (1, 8 * paper.third_order(), -1),
        (1 / (s + 1) ** 3, sg.Sector(0, 3.99), -1),
        (1 / (s + 1), sg.Sector(-5, 0.9), 1),
        (1 / (s - 1), 2, -1),
        (1 / s, 1 + 1 / s, -1),
    ],
)
def test_supply_rate_separates_the_regions(first, second, sign):
    result = sg.sg_feedback_margin(first, second, sign=sign, storage="quadratic")
    rate, tau = result.supply_rate(), 1 if result.hard else np.linspace(0, 1, 101)[:, None]
    assert supply(rate, tau * np.concatenate(result.graph.boundary())).min() > 0
    assert supply(rate, np.concatenate(result.inverse_graph.boundary())).max() < 0


def test_failed_test_has_no_supply_rate():
    assert sg.sg_feedback_margin(10 * paper.third_order()).supply_rate() is None
