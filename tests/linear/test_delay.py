import pickle

import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.linear import plants

s = ct.tf("s")


@pytest.mark.long
@pytest.mark.parametrize(
    ("sys", "delay", "limit"),
    [
        (1 / (s + 1), 1, 2.261826),  # tan w = -w, and the limit is sqrt(1 + w^2).
        (1 / s, 2, np.pi / 4),
        (1, 3, 1),
        (ct.ss(-np.eye(2), np.eye(2), np.diag([1, 0.5]), 0), 1, 2.261826),
    ],
)
def test_a_delayed_loop_is_certified_up_to_its_true_gain_margin(sys, delay, limit):
    plant = sg.DelaySystem(sys, delay)
    assert sg.sg_feedback_margin(0.999 * limit * plant).certified
    assert not sg.sg_feedback_margin(plant * (1.001 * limit)).certified


def test_an_unstable_plant_bears_only_a_short_delay():
    longest = np.arctan(np.sqrt(3)) / np.sqrt(3)
    assert sg.sg_feedback_margin(sg.DelaySystem(2 / (s - 1), 0.99 * longest)).certified
    assert not sg.sg_feedback_margin(sg.DelaySystem(2 / (s - 1), 1.01 * longest)).certified


@pytest.mark.parametrize("sys", [1 / (s + 1) ** 2, (s + 2) / (2 * s + 1)])
def test_the_graph_holds_the_delayed_response_and_little_more(sys):
    graph = pickle.loads(pickle.dumps(sg.sg_overapprox(sg.DelaySystem(sys, 2), tol=1e-2)))
    omega = np.linspace(0, 60, 20000)
    points = plants.graph_points((sys(1j * omega) * np.exp(-2j * omega))[:, None, None])
    outside, excess = plants.outside_and_excess(graph, points)
    assert graph.certified and graph.verify()
    assert outside <= 1e-9
    assert excess <= 1e-2


def test_the_hard_graph_of_a_pure_delay_is_a_disc():
    graph = sg.sg_overapprox(sg.DelaySystem(2, 1), hard=True)
    assert graph.distance([0, 1j, 3, -3j]) == pytest.approx([0, 0, 1, 1], abs=1e-6)


def test_products_add_delays_and_multiply_responses():
    plant = sg.DelaySystem(1 / (s + 1), 1, name="P", inputs="valve")
    loop = -((2 + 1 / s) * plant * sg.DelaySystem(np.float64(3), 0.5))
    assert loop.response(1.0) == pytest.approx(-3 * (2 - 1j) / (1 + 1j) * np.exp(-1.5j))
    assert "valve" in str(plant) and "delay = 1" in str(plant)


@pytest.mark.parametrize(
    ("sys", "delay", "error", "words"),
    [
        (1, -1, ValueError, "delay must not be negative"),
        (1, np.nan, ValueError, "delay must be finite"),
        (1, [1, 2], ct.ControlDimension, "delay must be one number, one for each"),
        (1, 1e200, ValueError, "delay must not exceed"),
        (s, 1, ValueError, "sys must be proper"),
        (ct.tf(1, [1, 0], 0.1), 0.25, ValueError, "whole number of samples"),
        (sg.Sector(0, 1), 1, TypeError, "sys must be a transfer function"),
    ],
)
def test_bad_delays_are_refused(sys, delay, error, words):
    with pytest.raises(error, match=words):
        sg.DelaySystem(sys, delay)


def test_a_product_keeps_a_hidden_unstable_mode():
    hiding, lag = ct.ss(np.diag([-1.0, 1]), [[1], [0]], [[1, 1]], 0), 1 / (s + 1)
    for product in (lag * sg.DelaySystem(hiding, 0.1), sg.DelaySystem(lag, 0.1) * hiding):
        assert "hidden unstable mode" in sg.sg_feedback_margin(product).reason
        assert product.response(1.0) == pytest.approx(np.exp(-0.1j) / 2j)
    with pytest.raises(ValueError, match="hidden unstable mode"):
        (s + 2) * sg.DelaySystem(hiding, 0.1)
