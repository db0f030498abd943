"""Tests of the campaign's instruments for loops with limits, on claims whose truth is known."""

import dataclasses
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.refute import judge, laws, saturation_claims
from tests.refute import model as wiring
from tests.refute.simulate import strong_inputs
from tests.refute.spectrum import Undecided
from tests.refute.test_campaign import LAG, SATURATION, UNIT, parts, planted

INTEGRATOR, UNSTABLE = wiring.linear(*parts(0)), wiring.linear(*parts(1))
DEADZONE = wiring.static([1, 0, 1], [1, 0, -1], laws.Pieces((-1, 1)))


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """These loops are quick, and a false claim would take seconds at the campaign's lengths."""
    monkeypatch.setattr(judge, "LONG_RUNS", ((1, 16), (2, 16)))


def rational(num, den, discrete=False):
    return wiring.linear(*ct.ssdata(ct.tf(num, den)), discrete)


@pytest.mark.parametrize(
    "plant", [INTEGRATOR, rational([1, 1], [1, 0, 0]), rational([1, 0], [1, 0, 1])]
)
def test_a_true_verdict_with_poles_on_the_axis_is_upheld(plant, monkeypatch):
    monkeypatch.setattr(judge, "LONG_RUNS", ((1, 256),))
    assert saturation_claims.global_verdict(planted(certified=True), SATURATION, plant, -1)


@pytest.mark.parametrize(
    ("phi", "plant"),
    [
        (DEADZONE, INTEGRATOR),
        (SATURATION, rational([1], [1, 0, 1])),
        # The linear loop is stable, and large motions grow.
        (SATURATION, rational([3, 3, 1], [1, 0, 0, 0])),
    ],
)
def test_a_false_verdict_with_poles_on_the_axis_is_refuted(phi, plant):
    with pytest.raises(judge.Refuted):
        saturation_claims.global_verdict(planted(certified=True), phi, plant, -1)


def test_the_gain_margin_of_a_servo():
    def judged(margin):
        verdict = planted(certified=True, lower_gain_margin=0, gain_margin=margin)
        servo = rational([1], [1, 3, 2, 0])
        return saturation_claims.global_verdict(verdict, SATURATION, servo, -1, also="margins")

    assert judged(6)
    with pytest.raises(judge.Refuted, match="unstable pole"):
        judged(6.05)


@pytest.fixture
def judged_near_rest(monkeypatch):
    """Return a function that judges a planted local proof."""
    monkeypatch.setattr(sg, "check_certificate", lambda text: text == "planted")

    def judged(first, second, system, reach=0.0, max_step=0.0, max_disturbance=0.0):
        local = SimpleNamespace(
            system=system,
            contains=lambda x: np.abs(x).max() < reach,
            max_step=max_step,
            max_disturbance=max_disturbance,
            verify=lambda: True,
            to_json=lambda: "planted",
        )
        units = np.ones(first.states), np.ones(second.states)
        return saturation_claims.local_verdict(planted(local=local), first, second, -1, units)

    return judged


@pytest.mark.parametrize(
    ("name", "true", "excess"),
    [("reach", 1, 1.005), ("max_step", 0.75, 1.005), ("max_disturbance", np.sqrt(1.5), 1.04)],
)
def test_each_local_bound_of_an_unstable_lag(judged_near_rest, name, true, excess):
    """With x' = x + sat(4 (w1 - x)) + w2, the loop is lost at |x| = 1.

    A step settles at 4 w1 / 3. The least energy that gets there is 4 times the integral of
    sat(4 x) - x from 0 to 1.
    """
    system = sg.feedback(sg.saturation() * 4, ct.ss(1, 1, 1, 0))
    loop = wiring.series(SATURATION, wiring.scaled(UNIT, 4)), UNSTABLE, system
    assert judged_near_rest(*loop, **{name: true})
    with pytest.raises(judge.Refuted, match="no rest"):
        judged_near_rest(*loop, **{name: excess * true})


def test_an_integrator_runs_away_from_a_step_beyond_the_limit(judged_near_rest):
    system = sg.feedback(sg.saturation() * ct.ss(0, 1, 1, 1), ct.ss(-1, 1, 1, 0))
    loop = wiring.series(SATURATION, wiring.linear(*parts(0, D=1))), LAG, system
    assert judged_near_rest(*loop, max_step=1)
    for false in (1.005, np.inf):
        with pytest.raises(judge.Refuted, match="after a step"):
            judged_near_rest(*loop, max_step=false)


def test_a_region_in_other_coordinates_is_not_judged(judged_near_rest):
    system = sg.feedback(sg.saturation(), ct.ss(-1, 2, 0.5, 0))
    with pytest.raises(Undecided, match="does not move"):
        judged_near_rest(SATURATION, LAG, system)


@pytest.mark.parametrize("refinement", [1, 4])
def test_the_strong_inputs_have_norm_1(refinement):
    u = strong_inputs(wiring.diagonal(LAG, wiring.series(LAG, SATURATION)), refinement)
    assert (u**2).sum(axis=(0, 1)) / (16 * refinement) == pytest.approx(1)


def test_a_graph_for_small_inputs_fails_for_larger_ones():
    """A lag's output reaches the dead zone's edge under an input of norm sqrt(2), and no less."""
    model = wiring.series(DEADZONE, LAG)
    judge.judge_graph(dataclasses.replace(model, max_norm=1.41), judge.disc(1e-6), hard=True)
    with pytest.raises(judge.Refuted, match="outside"):
        judge.judge_graph(dataclasses.replace(model, max_norm=1.6), judge.disc(1e-6), hard=True)
