"""`interconnect` wires systems by the names of their signals."""

from inspect import signature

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


def test_the_positional_arguments_are_those_of_python_control():
    ours, theirs = (signature(f).parameters.values() for f in (sg.interconnect, ct.interconnect))
    assert [(p.name, p.default) for p in ours][:-1] == [(p.name, p.default) for p in theirs][:-1]
    parts = [ERROR, sg.fore(**ONLY), PLANT]
    by_place = sg.interconnect(parts, None, ["r"], ["y"])
    assert_allclose(respond(by_place), respond(loop_of(*parts[1:])))


def lag(pole, **names):
    return ct.ss(-pole, 1, 1, 0, **names)


def renamed(system, **names):
    system.update_names(**names)
    return system


@pytest.mark.parametrize(
    "middle",
    [
        [sg.fore(5, **ONLY)],
        [sg.higs(3, 2, **ONLY)],
        [sg.PiecewiseLinearSystem([lag(2), lag(3)], [[1, 0], [-1, 0]], **ONLY)],
        [lag(2, **FIRST), sg.saturation(0.2, **SECOND)],
        [lag(2, **FIRST), sg.fore(5, **SECOND)],
        [sg.fore(5, **FIRST), sg.higs(3, 2, **SECOND)],
        [sg.DelaySystem(lag(2), 0.3, **FIRST), sg.fore(5, **SECOND)],
        [sg.DelaySystem(lag(2), 0.3, **FIRST), lag(3, **SECOND)],
        [renamed(lag(2) * sg.fore(5), **FIRST), renamed(sg.higs(3, 2) * lag(3), **SECOND)],
        [renamed(lag(2) * sg.fore(5) * lag(3), **ONLY)],
    ],
)
def test_the_names_of_the_states_follow_the_order_of_the_parts(middle):
    """In a chain, each part's states are those that it has alone, for the input that it gets."""
    parts = [lag(1, inputs="u", outputs="y"), *middle]
    owners = [k for k, part in enumerate(parts) for _ in range(part.nstates or part.order)]
    names = [f"part{k}_{i - owners.index(k)}" for i, k in enumerate(owners)]
    t = np.linspace(0, 3, 601)
    signal = np.sin(t)
    named, plain = (
        sg.hybrid_response(sg.interconnect(parts, inputs="e", outputs="y", states=given), t, signal)
        for given in (names, None)
    )
    assert np.array_equal(named.x, plain.x)
    for k in [*range(1, len(parts)), 0]:
        alone = sg.hybrid_response(parts[k], t, signal)
        for i in range(owners.count(k)):
            assert_allclose(np.ravel(named.states[f"part{k}_{i}"]), alone.x[i], atol=5e-3)
        signal = alone.y[0]


@pytest.mark.parametrize("first", [GAIN, sg.saturation(**ONLY)])
def test_an_empty_list_of_connections_connects_nothing(first):
    apart = sg.interconnect([first, PLANT], [], inputs="e", outputs=["u", "y"])
    u, y = respond(apart)
    assert u.any() and not y.any()


@pytest.mark.parametrize("name", ["", "-minus", "with space", "$"])
def test_any_name_of_a_part_will_do(name):
    loop = loop_of(sg.fore(name=name, **ONLY), PLANT)
    assert_allclose(respond(loop), respond(loop_of(sg.fore(**ONLY), PLANT)))


@pytest.mark.parametrize("parts", [(GAIN, PLANT), (GAIN, DELAYED), (sg.relu(**ONLY), PLANT)])
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"states": ["a", "b"]}, "states must hold 1 different name"),
        ({"states": 3}, "states must be a list of 1 name"),
        ({"name": 3}, "name must be a string"),
        ({"inputs": ""}, "no name may be empty"),
        ({"connections": [[]]}, "Each connection must list an input"),
    ],
)
def test_bad_names_are_explained(parts, keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        loop_of(*parts, **keywords)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sg.DelaySystem(PLANT, 1, name=3), "name must be a string"),
        (lambda: sg.feedback(PLANT, sg.fore(), name=3), "name must be a string"),
        (lambda: sg.feedback(PLANT, sg.fore(), states=["a", "a"]), "2 different name"),
    ],
)
def test_other_connections_explain_bad_names_too(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
