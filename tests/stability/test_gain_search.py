"""A verdict's gain margins and `sg_gain_range` are one search, whichever test decided."""

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")


@pytest.mark.long
def test_the_gain_range_holds_the_margins_of_the_verdict():
    stage = sg.DelaySystem(1 / (2 * s**2 + 16 * s + 3200), 4e-4)
    controller = ct.series(sg.cglp(300, 6000), 9e4 * (1 + 30 / s) * (s / 150 + 1) / (s / 600 + 1))
    verdict, gains = (
        find(stage, controller, tol=0.2, method="multiplier")
        for find in (sg.sg_certify, sg.sg_gain_range)
    )
    assert verdict.lower_gain_margin < 0.2 and verdict.gain_margin > 1.8 and gains.certified
    assert (verdict.lower_gain_margin, verdict.gain_margin) in gains.intervals


@pytest.mark.long
def test_a_gain_range_starts_where_the_given_gain_is_unstable():
    """Zames-Falb multipliers reach the linear limit of 8 / 100, and the circle criterion half."""
    gains = sg.sg_gain_range(100 / (s + 1) ** 3, sg.saturation())
    assert 0.079 in gains and 0.0801 not in gains


@pytest.mark.long
def test_a_gain_margin_is_searched_whichever_test_decided():
    verdict = sg.sg_certify(sg.clegg(), 1 / (s + 1))
    assert verdict.lower_gain_margin < 0.5 and verdict.gain_margin > 2
    vertices = [ct.ss([[0, 1], [-a, -1]], [[0], [1]], [[1, 0]], 0) for a in (1, 2)]
    verdict = sg.sg_certify(sg.PolytopicSystem(vertices), 0.3 + 0.1 / s)
    assert verdict.lower_gain_margin < 0.7 and verdict.gain_margin > 1.5
    loop = ct.feedback(verdict.gain_margin * (0.3 + 0.1 / s) * vertices[0])
    assert np.all(loop.poles().real < 0)
