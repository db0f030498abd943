"""The formula for a closed loop, against a fixed-step simulator and the package's own."""

from collections import Counter

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests.simulation.sine_loops import ORDERS, sensitivity, steady_errors
from tests.stability.motion_designs import draw

s = ct.tf("s")
PLANT, LEAD = 2 / ((s + 1) * (s / 3 + 1)), (s + 1) / (s / 10 + 1)
ELEMENT = sg.fore(2, 2, gamma=0.2)
DESIGNS = [draw(seed) for seed in range(16)]
STABLE = [design for design in DESIGNS if design.base_is_stable()]


def formula(loop, omega, order=1):
    return sg.harmonic_response(loop, omega, order=order, method="formula")


def simulation(loop, omega, order=1):
    return sg.harmonic_response(loop, omega, order=order, method="simulation")


@pytest.fixture(scope="module")
def simulated():
    return steady_errors(STABLE, np.geomspace(0.15, 4, 8))


@pytest.mark.long
@pytest.mark.parametrize("samples", [None, 6000], ids=["model", "data"])
def test_two_resets_match_a_simulation_and_more_are_flagged(simulated, samples):
    counts = Counter()
    for design, motions in zip(STABLE, simulated, strict=True):
        loop, omega = sensitivity(design, samples), [motion.omega for motion in motions]
        responses = [formula(loop, omega, order) for order in (*ORDERS, "peak")]
        for k, motion in enumerate(motions):
            kind = "unsettled" if not motion.settled else "two" if motion.resets == 2 else "more"
            counts[kind] += 1
            if kind == "two":
                found = [response.complex[k] for response in responses]
                assert found == pytest.approx([*motion.harmonics, motion.peak], rel=0.02)
                counts["flagged in vain"] += responses[0].inexact[k]
            elif kind == "more":
                assert responses[0].inexact[k]
    assert counts["two"] > 60 and counts["more"] > 10
    assert counts["unsettled"] + counts["flagged in vain"] <= 4


def test_a_higs_closes_the_loop_by_its_describing_function():
    higs, omega = sg.higs(2), np.array([0.5, 4, 9])
    loop = sg.feedback(1, PLANT * higs)

    def open_loop(omega, order=1):
        return sg.harmonic_response(PLANT * higs, omega, order=order).complex

    first, later = 1 / (1 + open_loop(omega)), 1 / (1 + open_loop(3 * omega))
    third = -later * open_loop(omega, 3) * abs(first) * np.exp(3j * np.angle(first))
    assert formula(loop, omega).complex == pytest.approx(first)
    assert formula(loop, omega, 3).complex == pytest.approx(third)
    # Above the crossover the error is nearly a sine, as the formula assumes.
    for order in (1, 3, "peak"):
        found = formula(loop, 4, order)
        assert found.inexact.all()
        assert found.complex == pytest.approx(simulation(loop, 4, order).complex, rel=0.01)


def written_as_one_element(loop):
    return sg.ResetSystem(loop.base, loop.R, loop.M, trigger=loop.trigger)


LOOPS = {
    "control signal": lambda: sg.feedback(LEAD * ELEMENT, PLANT),
    "disturbance": lambda: sg.feedback(PLANT, ELEMENT),
    "PI and Clegg": lambda: sg.feedback(1 + 0.3 * sg.clegg(), PLANT),
    "two states, sector": lambda: sg.feedback(1, PLANT * sg.sore(4)),
    "shaped": lambda: sg.feedback(1, PLANT * sg.fore(2, shaping=LEAD)),
    "one element": lambda: written_as_one_element(sg.feedback(1, PLANT * sg.fore(2, 2))),
    "unstable plant": lambda: sg.feedback(1, 3 / (s - 1) * (1 + sg.fore(2))),
    "undamped plant": lambda: sg.feedback(1, 1 / (s**2 + 4) * LEAD * (3 + ELEMENT)),
    "two inputs and outputs": lambda: sg.feedback(
        np.array([[1], [0.5]]) * (PLANT * ELEMENT) * np.array([[1, 2]]), np.diag([0.5, 0.3])
    ),
    "open loop": lambda: PLANT * ELEMENT,
    "open loop with a HIGS": lambda: PLANT * sg.higs(),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LOOPS)
def test_any_path_of_any_loop_has_the_simulated_harmonic_and_peak(name):
    loop = LOOPS[name]()
    for order in (3, "peak"):
        found = formula(loop, 4, order)
        assert not found.inexact.any()
        assert found.frdata == pytest.approx(simulation(loop, 4, order).frdata, rel=5e-3)


@pytest.mark.long
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.5, 5), st.floats(-0.5, 0.9), st.floats(0.01, 0.1), st.sampled_from([1, 2, 3, 7]))
def test_the_spelling_of_a_loop_does_not_matter(corner, gamma, delay, order):
    element, omega = sg.fore(corner, gamma=gamma, law="crossing"), np.geomspace(0.5, 20, 12)
    grid = np.geomspace(0.1, 2000, 3000)
    data = ct.frd(PLANT(1j * grid) * np.exp(-1j * grid * delay), grid)
    delayed = sg.DelaySystem(PLANT, delay)
    expected = formula(sg.feedback(1, delayed * element), omega, order).complex
    for loop in (
        1 - (sg.MeasuredSystem(data) * element).feedback(),
        1 - sg.feedback(ct.ss(PLANT) * ct.ss(ct.tf(*ct.pade(delay, 6))) * element),
        sg.feedback(1, sg.DelaySystem(ct.tf(1, 1), delay) * (PLANT * element)),
    ):
        assert formula(loop, omega, order).complex == pytest.approx(expected, rel=5e-3, abs=1e-7)


def test_without_resets_it_is_the_linear_sensitivity():
    loop, omega = sg.feedback(1, PLANT * sg.fore(gamma=1)), np.geomspace(1e-3, 1e3, 600)
    expected = ct.feedback(1, PLANT / (s + 1))(1j * omega)
    assert sg.harmonic_response(loop, omega).complex == pytest.approx(expected)
    for linear in (loop, loop.base):
        peak = sg.harmonic_response(linear, omega, order="peak")
        assert peak.complex == pytest.approx(abs(expected), rel=1e-3)


def test_the_crossover_may_lie_far_above_every_corner():
    loop = sg.feedback(1, 1e8 / s * (1 + 1e7 * sg.clegg(law="crossing")))
    slow = sg.feedback(1, 1 / s * (1 + 0.1 * sg.clegg(law="crossing")))
    assert formula(loop, 10, 3).complex == pytest.approx(formula(slow, 1e-7, 3).complex, 0.01, 0)


def test_a_few_frequencies_are_simulated_where_the_formula_fails_and_many_get_a_warning():
    loop = sg.feedback(LEAD * ELEMENT, PLANT)
    few, rough = sg.harmonic_response(loop, [1.5, 4], order=3), formula(loop, [1.5, 4], 3)
    assert rough.inexact.tolist() == [True, False] and not few.inexact.any()
    assert few.complex == pytest.approx(simulation(loop, [1.5, 4], 3).complex, rel=1e-3)
    assert few.complex[0] != pytest.approx(rough.complex[0], rel=0.05)
    with pytest.warns(UserWarning, match=r"at 1\.4 to 1\.5 rad/s: .* two resets a period"):
        sg.harmonic_response(loop, [1.4, 1.5, *range(4, 14)])
    with pytest.warns(UserWarning, match="HIGS for a sine"):
        sg.harmonic_response(sg.feedback(1, PLANT * sg.higs()))


@pytest.mark.long
@pytest.mark.parametrize(
    "element",
    [sg.fore(2, dwell=0.5), sg.fore(2, shaping=LEAD, law="sector")],
    ids=["dwell time", "sector"],
)
def test_a_law_that_forbids_the_two_resets_is_flagged(element):
    loop = sg.feedback(1, PLANT * element)
    found = formula(loop, 9, 3)
    assert found.inexact.all()
    assert found.complex != pytest.approx(simulation(loop, 9, 3).complex, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("samples", [None, 1500], ids=["model", "data"])
def test_an_unstable_base_loop_is_never_passed_in_silence(samples):
    unstable = [design for design in DESIGNS if not design.base_is_stable()]
    assert unstable
    for design in unstable:
        with pytest.warns(UserWarning, match="seems unstable"):
            assert formula(sensitivity(design, samples), design.crossover).inexact.all()


def test_a_loop_that_grows_gives_nan_where_it_is_simulated():
    with pytest.warns(UserWarning, match="No periodic motion"):
        response = sg.harmonic_response(sg.feedback(1, 10 * PLANT * ELEMENT, sign=1), 1)
    assert np.isnan(response.complex).all()


def test_the_stated_unstable_poles_of_data_count():
    plant = sg.MeasuredSystem(ct.frd(1 / (s - 1), np.geomspace(0.01, 1e4, 600)), unstable_poles=1)
    assert not formula(sg.feedback(1, 3 * plant * (1 + sg.fore(2))), 4).inexact.any()
    with pytest.warns(UserWarning, match="seems unstable"):
        formula(sg.feedback(1, 0.2 * plant * (1 + sg.fore(2))), 4)


def test_what_data_and_delays_leave_open_is_said():
    def loop(top):
        return sg.feedback(ct.frd(PLANT, np.geomspace(0.1, top, 300)), ELEMENT)

    with pytest.warns(UserWarning, match="2 of 3 frequencies, which are NaN"):
        response = formula(loop(100), [0.01, 4, 200])
    assert np.isnan(response.complex).tolist() == [True, False, True]
    with pytest.warns(UserWarning, match="still has gain"):
        formula(loop(5), 4)
    with pytest.warns(UserWarning, match="delay passes on the jumps"):
        formula(sg.feedback(1, sg.DelaySystem(ct.tf(0.5, 1), 0.1) * ELEMENT), 4)
    with pytest.raises(TypeError, match="fit a model"):
        simulation(loop(100), 4)
