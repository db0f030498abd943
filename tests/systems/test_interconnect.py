"""`interconnect` wires systems by the names of their signals."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sg as sg
from tests.simulation import stepped_loops as stepped
from tests.simulation.stepped_loops import T, U

ERROR = ct.summing_junction(["r", "-y"], "e", name="error")
PLANT = ct.tf(2, [1, 1], inputs="u", outputs="y", name="plant")
DELAYED = sg.DelaySystem(PLANT, 0.3, inputs="u", outputs="y")
DATA = ct.frd(PLANT, np.geomspace(0.01, 100, 300), inputs="u", outputs="y")
GAIN = ct.tf(3, 1, inputs="e", outputs="u")
FIRST, SECOND, ONLY = ({"inputs": a, "outputs": b} for a, b in ("ev", "vu", "eu"))


def loop_of(*parts, **keywords):
    return sg.interconnect([ERROR, *parts], **{"inputs": "r", "outputs": "y", **keywords})


def respond(system):
    return np.asarray(sg.hybrid_response(system, T, U).outputs)


@pytest.mark.parametrize(("plant", "delay"), [(PLANT, 0), (DELAYED, 0.3)])
def test_reset_and_saturation_respond_as_a_stepped_loop_does(plant, delay):
    loop = loop_of(plant, sg.saturation(0.8, **SECOND), sg.fore(3, 2, gamma=0.3, **FIRST))
    expected = stepped.loop_response([stepped.fore(3, 2, 0.3), stepped.saturation(0.8)], delay)
    assert_allclose(respond(loop), expected, atol=0.01 if delay else 3e-3)


def test_two_higs_respond_as_a_stepped_loop_does():
    loop = loop_of(sg.higs(3, 2, **FIRST), sg.higs(5, 1, **SECOND), PLANT)
    expected = stepped.loop_response([stepped.higs(3, 2), stepped.higs(5, 1)])
    assert_allclose(respond(loop), expected, atol=3e-3)


@pytest.mark.parametrize(
    ("parts", "cls"),
    [
        ((sg.fore(**ONLY), PLANT), sg.ResetSystem),
        ((sg.higs(**ONLY), PLANT), sg.HigsSystem),
        ((sg.relu(**FIRST), sg.saturation(**SECOND), PLANT), sg.LureSystem),
        ((GAIN, DELAYED), sg.DelaySystem),
        ((sg.fore(**ONLY), DELAYED), sg.ConnectedSystem),
    ],
)
def test_the_class_and_the_response_are_those_of_the_operators(parts, cls):
    loop = loop_of(*parts, name="loop")
    assert type(loop) is cls
    assert (loop.name, loop.input_labels, loop.output_labels) == ("loop", ["r"], ["y"])
    forward = parts[-1] * parts[-2] * (parts[0] if len(parts) > 2 else 1)
    assert_allclose(respond(loop), respond(sg.feedback(forward, 1)), atol=1e-6)


def test_systems_of_python_control_give_one_of_its_own():
    loop = loop_of(GAIN, PLANT)
    assert isinstance(loop, ct.StateSpace) and loop(1j) == pytest.approx(6 / (1j + 7))


def test_a_linear_loop_with_a_delay_has_its_closed_form():
    omega = np.array([0.1, 1, 10])
    forward = 6 * np.exp(-0.3j * omega) / (1j * omega + 1)
    response = loop_of(GAIN, DELAYED).frequency_response(omega)
    assert response.complex == pytest.approx(forward / (1 + forward))


def test_explicit_connections_take_gains_and_can_show_an_input():
    loop = sg.interconnect(
        [sg.saturation(0.5, name="limit", **ONLY), PLANT],
        [["plant.u", ("limit", "u", 3)], ["limit.e", "-plant.y"]],
        inplist="limit.e",
        outlist=["plant.y", "plant.u"],
    )
    y, u = respond(loop)
    assert_allclose(y, stepped.loop_response([stepped.saturation(0.5), lambda v: 3 * v]), atol=3e-3)
    assert_allclose(u, 3 * np.clip(U - y, -0.5, 0.5), atol=1e-8)


def test_a_sampled_loop_follows_its_recursion():
    plant = ct.tf(1, [1, -0.5], 0.01, inputs="u", outputs="y")
    expected = [0.0]
    for reference in U[:-1]:
        expected.append(0.5 * expected[-1] + np.clip(reference - expected[-1], -1, 1))
    loop = loop_of(sg.saturation(**ONLY), plant)
    assert loop.dt == 0.01
    assert_allclose(respond(loop), expected, atol=1e-9)


def test_measured_data_beside_an_element_give_a_conditional_bound():
    on_data, exact = (
        sg.sg_overapprox(loop_of(sg.Sector(0, 1, **ONLY), plant), tol=0.01)
        for plant in (DATA, PLANT)
    )
    assert exact.certified and on_data.assumptions and not on_data.certified
    assert on_data.gain == pytest.approx(exact.gain, rel=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sg.interconnect([]), "syslist must be a list"),
        (lambda: sg.interconnect(sg.fore()), "syslist must be a list"),
        (lambda: loop_of(sg.fore(**ONLY), 2), r"syslist\[2\] must be a system with named signals"),
        (lambda: loop_of(sg.fore(**ONLY), ct.nlsys(None, np.sin, inputs=1, outputs=1)), r"\[2\]"),
        (lambda: loop_of(sg.fore(**ONLY), PLANT, outputs="speed"), "speed"),
        (lambda: loop_of(sg.fore(**ONLY), ct.c2d(PLANT, 0.1)), "time"),
        (lambda: loop_of(GAIN, DATA), "only beside a nonlinear element"),
        (lambda: sg.interconnect([sg.fore(**ONLY), PLANT], check_unused=False), "an input and an"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
