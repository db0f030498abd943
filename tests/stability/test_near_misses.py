"""Loops that differ from a decided one only by rounding, a name or a hidden mode."""

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")
LAG = 1 / (s + 2)


def free_masses():
    """Return three masses under a PD on the first; their energy shows the saturated loop stable."""
    E, inverse, eye = np.diff(np.eye(3), axis=0), np.diag([1 / 2.1, 1 / 1.2, 1 / 0.6]), np.eye(3)
    K, D = (inverse @ E.T @ np.diag(values) @ E for values in ([1.1, 7.5], [0.8, 0.6]))
    A = np.block([[0 * eye, eye], [-K, -D]])
    return ct.ss(A, np.append(0 * eye[0], inverse[0])[:, None], np.tile(eye[:1], 2), 0)


def copied_pole():
    """Return a loop whose poles solve s - 1 + (1 + exp(-s / 16)) (1 + exp(-s / 8)) / 2 = 0."""
    plant = sg.DelaySystem(ct.ss(1, [[1, 1]], [[1], [1]], 0), [[0, 0.125], [0.0625, 0.1875]])
    return np.ones((1, 2)) * plant * np.full((2, 1), 0.5), 1


STABLE = {
    "a rigid-body mode": lambda: (free_masses(), sg.saturation()),
    "sampled integrators": lambda: (
        ct.ss(ct.c2d((s + 1) / (s / 10 + 1) / s**2, 0.01)),
        sg.saturation(),
    ),
    "specks in a denominator": lambda: (
        ct.tf([1, 2, 2, 1], [1, 1, 3, 2e-16, -3e-16]),
        sg.saturation(),
    ),
    # A step across zero causes no reset, though the ramp that a simulation makes of it would.
    "a delayed jump": lambda: (
        sg.clegg(2.6, gamma=-0.9) * sg.DelaySystem(ct.tf(1, 1), 0.9) * sg.fore(2.1, gamma=-0.6),
        0.5 / (s + 1.5),
    ),
    "a pole that delays copy": copied_pole,
    # Where the ReLU passes the poles are 1 +- 0.045j, so every motion leaves that half-plane.
    "a slow turn": lambda: (sg.relu(), -(5 * s + 0.998) / (s + 1) / (s + 2)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", STABLE)
def test_a_stable_loop_is_not_called_unstable(name):
    assert not sg.sg_certify(*STABLE[name]()).unstable


def test_their_unstable_neighbours_are_found():
    assert sg.sg_certify(-free_masses(), 1).unstable
    assert sg.sg_certify(sg.DelaySystem(1 / (s - 1) ** 2, 0.1)).unstable
    evidence = sg.sg_certify(sg.relu(), -(5 * s + 1.5) / (s + 1) / (s + 2)).evidence
    assert np.log(evidence.growth) / evidence.period == pytest.approx(1 + np.sqrt(0.5), rel=1e-5)


@pytest.mark.long
def test_a_reset_that_turns_its_input_back_leaves_the_sector():
    # From one reset to the next, the state of this loop grows by a factor of 1.34, however short
    # the dwell time. With none, a fixed step resets again at once, and the state dies out.
    evidence = sg.sg_certify(sg.clegg(gamma=-0.5, dwell=1e-3), 1 / (s - 0.6)).evidence
    assert evidence.growth > 1.3
    assert sg.sg_certify(sg.clegg(gamma=-0.5), 1 / (s - 0.6)).status == "undecided"
    element, plant, t = sg.clegg(gamma=-0.9), 1 / (s + 0.1), np.linspace(0, 100, 10_001)
    w = np.sin(2 * t) + 0.5
    y = sg.hybrid_response(sg.feedback(plant, element), t, w).outputs
    assert 1 < np.linalg.norm(y) / np.linalg.norm(w) < sg.sg_certify(element, plant).gains[1, 1]


def test_a_derived_graph_keeps_the_margins_of_its_test():
    verdict = sg.sg_certify(2 * sg.sg_overapprox(1 / (s + 1) ** 3), sg.saturation())
    assert verdict.gain_margin == pytest.approx(2, rel=0.01)


def test_a_hidden_mode_stays_with_a_lure_system_or_a_sector():
    plain = ct.combine_tf([[LAG, LAG], [LAG, LAG]])
    hiding = ct.combine_tf([[ct.tf([1, -1], [1, 0, -1]), LAG], [LAG, LAG]])
    sector = (s / s) * sg.Sector(0, 1)
    assert sg.sg_certify(sg.LureSystem(plain, sg.saturation()), LAG).certified
    lure = sg.LureSystem(hiding, sg.saturation())
    for system in (lure, lure * sg.fore(), sector, sg.LureSystem(plain, sector)):
        assert not sg.sg_certify(system, LAG, method="multiplier").certified
    assert not sg.sg_weighted_margin(plain, [sector, sg.Sector(0, 1)]).certified


def test_two_elements_of_one_name_are_both_connected():
    first, second = (sg.fore(1, gain, inputs="e", outputs="v") for gain in (30, 0.2))
    parts = [first, second, ct.tf(1, [1, 1], inputs="v", outputs="y")]
    step = sg.hybrid_response(sg.interconnect(parts, inputs="e", outputs="y"), [0, 30], 1)
    assert step.outputs[-1] == pytest.approx(30.2)


def test_a_gain_that_only_zames_falb_terms_prove_is_finite():
    # At the slope 1 the sensitivity peaks at 7, and the circle criterion ends at a gain of 4.
    gains = sg.sg_certify(6 / (s + 1) ** 3, sg.saturation(), method="multiplier").gains
    assert 7 <= gains[1, 1] < 7.01
