"""Modes that a connection may hide stay flagged, whether its parts are linear or not."""

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")
ONE = sg.Sector(1, 1)


def hard(system):
    return sg.sg_overapprox(system, hard=True, tol=0.05)


def test_nonlinear_parts_may_hide_a_mode_too():
    pole, zero = hard(1 / (s - 1)), hard((s - 1) / (s + 1))
    wrapped, clegg = hard(sg.Sector(1, 2) * (1 / (s - 1))), hard(sg.clegg())
    plant = ct.ss(np.diag([-1, 1]), [[1, 0], [0, 1]], [[1, 0], [1, 0]], [[0, 0], [0, 0]])
    for graph in (
        wrapped * zero,
        zero * wrapped,
        hard(sg.Sector(0, 0)) * pole,
        clegg + hard(1 / s),
        0 * clegg,
        clegg * hard(0),
        sg.sg_lft(plant, sg.Sector(0, 1), tol=0.05),
        hard(sg.Sector(0, 1)).feedback(1 / s, tol=0.05),
    ):
        assert graph.subject.hidden_instability and graph.verify()
        assert not sg.sg_feedback_margin(graph, 0.1).certified


def test_a_zero_at_infinity_or_a_part_with_no_state_hides_nothing():
    lag, clegg, steep = hard(1 / (s + 1)), hard(sg.clegg()), hard(sg.Sector(1, np.inf))
    closed = lag.feedback(clegg, tol=0.05)
    for graph in (lag * clegg, lag + clegg, closed, 0 * steep, steep + steep):
        assert not graph.subject.hidden_instability and graph.verify()
    assert sg.sg_feedback_margin(closed, 0.1).certified


@pytest.mark.parametrize(
    "pair",
    [
        (s / (s + 1), sg.clegg()),
        (0, sg.clegg()),
        (s / (s + 1), ONE * (1 / s)),
        (s / (s + 1) * ONE, 1 / s),
    ],
)
def test_a_zero_that_cancels_an_integrator_is_not_certified(pair):
    result = sg.sg_feedback_margin(*pair, tol=0.05)
    assert result.margin > 0 and not result.certified and "cancel" in result.reason


@pytest.mark.parametrize(
    "pair", [(1 / (s + 1), sg.clegg()), (sg.saturation(), 1 / s), (sg.fore(), 1 / s)]
)
def test_a_loop_with_no_such_zero_passes_with_its_bounded_side_first(pair):
    assert sg.sg_feedback_margin(*pair, tol=0.05).certified
    assert not sg.sg_feedback_margin(*pair[::-1], tol=0.05).certified
