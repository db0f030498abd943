"""Elements as they are built: with a filter on the trigger, and in discrete time."""

import pickle

import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests import paper

s = ct.tf("s")
LEAD = (s + 1) / (s / 10 + 1)
ELEMENTS = {
    "clegg": sg.clegg,
    "partial": lambda: sg.fore(2, gamma=0.3),
    "shaped": lambda: sg.fore(2, shaping=LEAD),
    "shaped, sector": lambda: sg.fore(2, shaping=LEAD, law="sector"),
    "sore": sg.sore,
    "cglp": lambda: sg.cglp(1, 10),
    "paper's": paper.reset,
    "higs": sg.higs,
    "higs in a chain": lambda: 1 / (s + 1) * sg.higs() * LEAD,
}


def test_a_shaped_element_is_reset_where_the_filtered_input_crosses_zero():
    t = np.linspace(0, 20, 4001)
    resets = sg.hybrid_response(sg.fore(shaping=LEAD), t, np.sin(t)).event_times
    assert resets[1:] == pytest.approx(np.pi * np.arange(2, 7) - np.angle(LEAD(1j)), abs=1e-4)


def test_a_hidden_mode_of_the_filter_allows_no_verdict():
    assert sg.sg_certify(sg.fore(shaping=LEAD), 0.5 / (s + 1)).certified
    hiding = sg.fore(shaping=ct.tf([1, -1], [1, 0, -1]))
    assert not sg.sg_certify(hiding, 0.5 / (s + 1), method="multiplier").certified


@pytest.mark.parametrize("method", [None, "tustin"])
@pytest.mark.parametrize("name", ELEMENTS)
def test_the_digital_form_tends_to_the_element(name, method):
    element, errors = ELEMENTS[name](), []
    for Ts in (0.04, 0.004):
        t = np.arange(0, 12, Ts)
        u = np.sin(t) + 0.5 * np.sin(2.3 * t)
        exact, digital = (
            sg.hybrid_response(H, t, u).outputs for H in (element, element.sample(Ts, method))
        )
        errors.append(np.abs(exact - digital).mean())
    assert errors[1] < min(errors[0] / 4, 0.006)


def test_so_do_its_graph_and_its_describing_function():
    element = sg.fore(2)
    coarse, fine = (sg.sg_overapprox(element.sample(Ts)) for Ts in (0.1, 0.001))
    assert fine.verify() and coarse.area > fine.area == pytest.approx(np.pi / 4, rel=0.01)
    omega = [1, 2 * np.pi]  # the second period is a whole number of samples
    first, second = (
        sg.harmonic_response(H, omega).frdata for H in (element, element.sample(0.002))
    )
    assert second == pytest.approx(first, abs=3e-3)


def test_the_digital_forms_are_their_difference_equations():
    u = np.array([1, 2, 0, -1, -3, 0, 2, 0.1, -0.2, 4, 1, -1, 0, 0, -1, 0, 0, 1, 0, 1])
    x, sign, reset, y, higs = 0, 1, [], 0, []
    for now in u:
        if now * sign < 0:
            x, sign = 0.5 * x, -sign
        reset.append(x)
        x += 0.25 * now
        higs.append(y := np.clip(y + 0.25 * now, min(2 * now, 0), max(2 * now, 0)))
    for element, expected in ((sg.clegg(gamma=0.5), reset), (sg.higs(1, 2), higs)):
        response = sg.hybrid_response(element.sample(0.25), 0.25 * np.arange(len(u)), u)
        assert response.outputs == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "zoh"},
        {"method": "euler"},
        {"method": "backward_diff"},
        {"method": "gbt", "alpha": 0.3},
        {"method": "bilinear", "prewarp_frequency": 4},
    ],
)
def test_between_resets_it_is_what_python_control_gives(options):
    element, t = sg.cglp(1, 10, gamma=1), 0.05 * np.arange(40)
    expected = ct.forced_response(ct.c2d(element.base, 0.05, **options), t, np.cos(9 * t)).outputs
    found = sg.hybrid_response(ct.c2d(element, 0.05, **options), t, np.cos(9 * t)).outputs
    assert found == pytest.approx(expected)


@pytest.mark.long
def test_digital_loops_are_decided():
    controller = 20 * (1 + 1 / s) * (s + 2) / (s + 20) * (1 + sg.fore(5))
    verdict = sg.sg_certify(controller.sample(0.005), ct.c2d(ct.ss(1 / s**2), 0.005))
    assert verdict.certified and verdict.verify()
    plant = ct.c2d(ct.ss(ct.tf([9.1, 1], [1, 3, -6.1])), 0.01)
    assert sg.sg_certify(sg.clegg(law="crossing").sample(0.01), plant).unstable


def test_it_keeps_its_names_and_can_be_stored():
    digital = pickle.loads(pickle.dumps(sg.higs(inputs="e", outputs="v").sample(0.1, name="d")))
    assert (digital.name, digital.dt, digital.input_labels) == ("d", 0.1, ["e"])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sg.fore().sample(0), ValueError, "Ts"),
        (lambda: sg.fore().sample(1, "matched"), ValueError, "method"),
        (lambda: sg.fore().sample(1, alpha=0.5), ValueError, "gbt"),
        (lambda: sg.fore().sample(1, prewarp_frequency=1), ValueError, "bilinear"),
        (lambda: sg.fore(dwell=1).sample(0.1), ValueError, "dwell"),
        (lambda: sg.fore().sample(1).sample(1), ValueError, "already"),
        (lambda: (sg.fore() * sg.higs()).sample(1), TypeError, "Sample its parts"),
        (lambda: sg.ResetSystem(sg.sore().base, 0, np.diag([1, -1, 1])).sample(1), ValueError, "M"),
        (lambda: sg.fore(shaping=s + 1), ValueError, "proper"),
        (lambda: sg.fore(shaping=0), ValueError, "no trigger"),
        (lambda: sg.fore(shaping=np.eye(2)), ValueError, "one input"),
        (lambda: sg.fore(shaping=ct.tf(1, [1, 0], 0.1)), ValueError, "time"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_digital_element_is_simulated_beside_a_saturation():
    t = np.arange(30.0)
    digital, u = sg.higs(0.4, 2).sample(1), 3 * np.sin(t / 2)
    expected = np.clip(sg.hybrid_response(digital, t, u).outputs, -1, 1)
    assert sg.hybrid_response(sg.saturation() * digital, t, u).outputs == pytest.approx(expected)
