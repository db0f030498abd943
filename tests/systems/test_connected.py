"""Several elements, delays and measured data in one system, by the operators."""

import pickle
from functools import reduce
from operator import add

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sg as sg
from tests import paper
from tests.simulation import stepped_loops as stepped
from tests.simulation.stepped_loops import T, U

s, z = ct.tf("s"), ct.tf("z")
PLANT = 2 / (s + 1)
DATA = ct.frd(PLANT, np.geomspace(0.01, 100, 200))


def respond(system, **keywords):
    return np.asarray(sg.hybrid_response(system, T, U, **keywords).outputs)


def lags(states):
    return ct.ss(-np.eye(states), np.ones((states, 1)), np.ones((1, states)), 0)


def test_reset_and_saturation_respond_as_a_stepped_loop_does():
    loop = (PLANT * sg.saturation(0.8) * sg.fore(3, 2, gamma=0.3)).feedback()
    expected = stepped.loop_response([stepped.fore(3, 2, 0.3), stepped.saturation(0.8)])
    assert isinstance(loop, sg.ConnectedSystem) and loop.nstates == 2
    assert_allclose(respond(loop), expected, atol=3e-3)


def test_two_higs_respond_as_a_stepped_loop_does():
    loop = sg.feedback(PLANT * sg.higs(5, 1) * sg.higs(3, 2), 1)
    expected = stepped.loop_response([stepped.higs(3, 2), stepped.higs(5, 1)])
    assert isinstance(loop, sg.ConnectedSystem) and len(loop.elements) == 2
    assert_allclose(respond(loop), expected, atol=3e-3)


def test_elements_in_parallel_add_their_responses():
    first, second = sg.fore(2), sg.higs(3, 2)
    assert_allclose(respond(first + second), respond(first) + respond(second), atol=1e-7)
    assert_allclose(respond(first - 2 * second), respond(first) - 2 * respond(second), atol=1e-7)


def test_a_schedule_reaches_the_sector_beside_another_element():
    gains = np.where(T < 4, 0.5, 2)
    system = sg.Sector(0, 2) * sg.fore(2)
    assert_allclose(respond(system, schedule=gains), gains * respond(sg.fore(2)), atol=1e-7)
    with pytest.raises(ValueError, match="schedule"):
        respond(system, schedule=3)


def test_the_states_of_the_elements_come_first():
    system = PLANT * sg.saturation(10) * sg.fore(3, law="crossing")
    response = sg.hybrid_response(system, T, 0, [1, 0])
    assert_allclose(response.states[0], np.exp(-3 * T), atol=1e-9)
    assert_allclose(response.outputs, np.exp(-T) - np.exp(-3 * T), atol=1e-9)


@pytest.mark.parametrize(
    ("build", "cls"),
    [
        (lambda: (PLANT * sg.fore()).feedback(), sg.ResetSystem),
        (lambda: 1 + sg.clegg(), sg.ResetSystem),
        (lambda: sg.feedback(PLANT, sg.higs()), sg.HigsSystem),
        (lambda: PLANT * paper.piecewise(), sg.PiecewiseLinearSystem),
        (lambda: PLANT * sg.PolytopicSystem([1, 2]), sg.PolytopicSystem),
        (lambda: sg.feedback(PLANT, sg.saturation()), sg.LureSystem),
        (lambda: sg.relu() * PLANT * sg.saturation(), sg.LureSystem),
        (lambda: sg.DelaySystem(PLANT, 1) * PLANT, sg.DelaySystem),
        (lambda: sg.fore() * sg.fore(), sg.ConnectedSystem),
        (lambda: sg.DelaySystem(PLANT, 1) * sg.fore(), sg.ConnectedSystem),
        (lambda: sg.saturation() + sg.DelaySystem(PLANT, 1), sg.ConnectedSystem),
        (lambda: sg.MeasuredSystem(DATA) * sg.higs(), sg.ConnectedSystem),
    ],
)
def test_a_connection_has_the_narrowest_class_that_fits_it(build, cls):
    assert type(build()) is cls


def test_pickling_keeps_the_names_the_delays_and_the_response():
    system = sg.DelaySystem(PLANT, 0.5) * sg.saturation() * sg.fore()
    system.update_names(name="drive", inputs="e", outputs="y")
    copy = pickle.loads(pickle.dumps(system))
    assert repr(copy) == "<ConnectedSystem drive: ['e'] -> ['y']>" and copy.delays == (0.5,)
    assert_allclose(respond(copy), respond(system), atol=1e-12)


def test_a_hidden_unstable_mode_stays_in_the_connection():
    hiding = ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 0]], 0)
    assert sg.sg_certify(PLANT * sg.saturation() * sg.fore(), 0.2).certified
    assert not sg.sg_certify(hiding * sg.saturation() * sg.fore(), 0.2).certified


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sg.fore() * sg.higs() * (1 / z), "time"),
        (lambda: sg.fore() * sg.higs() * np.eye(2), "sizes do not fit"),
        (lambda: sg.DelaySystem(s, 1) * sg.fore(), "proper"),
        (lambda: (sg.higs() + sg.saturation()).feedback(), "algebraic loop"),
        (lambda: (sg.fore() + 2 * sg.saturation()).feedback(1, 1), "algebraic loop"),
        (lambda: (sg.fore() + sg.higs() * PLANT + 1).feedback(1, 1), "no unique solution"),
        (lambda: sg.MeasuredSystem(DATA) * sg.fore() * DATA, "one measured response; got 2"),
        (lambda: respond(sg.MeasuredSystem(DATA) * sg.fore()), "measured data"),
        (lambda: reduce(add, [sg.fore()] * 33), "33 elements, and the limit is 32"),
        (lambda: lags(1100) * (sg.fore() * sg.fore()) * lags(1100), "limit is 2100"),
        (lambda: respond(reduce(add, [sg.higs()] * 14)), "combinations of modes"),
        (
            lambda: sg.sg_overapprox(reduce(add, [sg.higs()] * 9), method="lmi"),
            "combinations of modes, and the limit is 256",
        ),
    ],
)
def test_what_cannot_be_connected_or_followed_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
