"""The interface of `sg_certify`, and its gains and margins against closed forms."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests.stability import field_loops

s, z = ct.tf("s"), ct.tf("z")
LAG, CUBE = 1 / (s + 1), 1 / (s + 1) ** 3
OMEGA = np.append(0, np.geomspace(1e-3, 1e4, 20_000))
UNEVEN = ct.ss(-np.eye(2), [[0, 10], [0.01, 0]], np.eye(2), 0)
STABLE = {
    "two scaled graphs": lambda: (LAG, sg.saturation()),
    "the Nyquist criterion on the product": lambda: ((s + 1) / (s + 10), 10 / s**2),
    "multipliers (the circle and Popov criteria)": lambda: (UNEVEN, sg.saturation()),
    "multipliers (the H-beta condition)": field_loops.fore_on_servo,
    "a Lyapunov function from reset to reset": field_loops.clegg_on_stage,
    "a Lyapunov function of the closed loop (piecewise)": lambda: (
        sg.clegg(gamma=-0.2, law="sector"),
        1 / s,
    ),
}


def lags(states, channels=1):
    return ct.ss(-np.eye(states), np.ones((states, channels)), np.ones((channels, states)), 0)


@pytest.mark.long
@pytest.mark.parametrize("test", STABLE)
def test_each_test_decides_a_loop_in_either_order_and_survives_pickling(test):
    first, second = STABLE[test]()
    verdict = pickle.loads(pickle.dumps(sg.sg_certify(first, second)))
    assert verdict.test == test and verdict.status == "certified stable" and verdict.verify()
    assert verdict.evidence is None and not (verdict.conditional or verdict.unstable)
    swapped = sg.sg_certify(second, first)
    assert swapped.certified and swapped.verify()
    assert not replace(verdict, loop=sg.sg_certify(CUBE, 9 * sg.saturation()).loop).verify()


@pytest.mark.long
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]), st.sampled_from([-1, 1]))
def test_the_verdict_on_a_linear_loop_is_that_of_its_poles(seed, dt, sign):
    rng = np.random.default_rng(seed)
    p, m = rng.integers(1, 3, 2)
    first, second = (
        ct.ss(A - (not dt) * np.eye(2), rng.normal(size=(2, j)), rng.normal(size=(i, 2)), 0, dt)
        for A, i, j in zip(0.5 * rng.normal(size=(2, 2, 2)), (p, m), (m, p), strict=True)
    )
    poles = ct.feedback(first, second, sign).poles()
    worst = np.abs(poles).max() - 1 if dt else poles.real.max()
    verdict = sg.sg_certify(first, second, sign=sign)
    assert (verdict.certified, verdict.unstable) == (worst < 0, worst > 0)


@pytest.mark.long
@pytest.mark.parametrize("delay", [0, 0.2])
def test_the_gains_of_a_linear_loop_are_its_four_peaks(delay):
    controller, plant = (2 * s + 1) / s, 1 / (s + 1) ** 2
    gains = sg.sg_certify(controller, sg.DelaySystem(plant, delay) if delay else plant).gains
    point = 1j * OMEGA[1:]
    C, P = controller(point), plant(point) * np.exp(-delay * point)
    peaks = np.abs(np.array([[C, C * P], [C * P, P]]) / (1 + C * P)).max(axis=-1)
    assert np.all(peaks <= gains) and gains == pytest.approx(peaks, rel=0.01)


def test_the_gains_with_a_sector_are_those_of_its_worst_constant_gains():
    # With the gain k they are k (s + 1), k, k and 1, each over s + 1 + k.
    gains = sg.sg_certify(sg.Sector(1, 3), LAG).gains
    least = np.array([[3, 3 / 4], [3 / 4, 1 / 2]])
    assert np.all(least <= gains) and gains[:, 1] == pytest.approx(least[:, 1], rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("first", "second", "sign", "lower", "upper"),
    [
        (CUBE, 2, -1, 0, 4),
        (CUBE, 0.25, 1, 0, 4),
        (1 / (s - 1), 4, -1, 0.25, np.inf),
        (1 / (z - 2), 2, -1, 0.5, 1.5),
        (sg.DelaySystem(1 / s, 1), 1, -1, 0, np.pi / 2),
        # Popov's criterion is exact for this plant, and the circle criterion stops at 4.
        (CUBE, 2 * sg.saturation(), -1, 0, 4),
        (2 * sg.saturation(), CUBE, -1, 0, 4),
        (CUBE, sg.Sector(0, 2), -1, 0, 2),
        (1 / (z - 2), sg.Sector(1.6, 2), -1, 1 / 1.6, 1.5),
    ],
)
def test_the_gain_margins_are_those_of_the_closed_form(first, second, sign, lower, upper):
    verdict = sg.sg_certify(first, second, sign=sign)
    assert lower * (1 - 1e-9) <= verdict.lower_gain_margin <= 1.02 * lower + 1e-6
    assert 0.98 * upper <= verdict.gain_margin <= upper * (1 + 1e-9)


@pytest.mark.long
def test_a_reset_loop_keeps_its_verdict_up_to_its_gain_margin():
    controller, plant = sg.fore(law="crossing"), sg.DelaySystem(LAG, 1)
    margin = sg.sg_certify(controller, plant).gain_margin
    # With no resets, the phase is -pi where w + 2 arctan(w) = pi.
    crossover = np.interp(np.pi, OMEGA + 2 * np.arctan(OMEGA), OMEGA)
    assert 1 < margin <= 1 + crossover**2
    assert sg.sg_certify(controller, 0.99 * margin * plant).certified
    assert not sg.sg_certify(controller, 1.1 * margin * plant, method="multiplier").certified


@pytest.mark.long
def test_lists_give_a_verdict_for_each_loop():
    verdicts = sg.sg_certify(CUBE, [7 * sg.saturation(), 9 * sg.saturation()])
    assert isinstance(verdicts, sg.LoopVerdictList)
    assert [verdict.status for verdict in verdicts] == ["certified stable", "unstable"]
    in_pairs = pickle.loads(pickle.dumps(sg.sg_certify([CUBE, LAG], [9, 9])))
    assert [verdict.certified for verdict in in_pairs] == [False, True]
    assert isinstance(sg.sg_certify(UNEVEN, [[1, 0], [0, 1]]), sg.LoopVerdict)


def test_a_graph_may_stand_for_its_system():
    verdict = sg.sg_certify(sg.sg_overapprox(CUBE), 7 * sg.saturation())
    assert verdict.certified and verdict.verify()


@pytest.mark.long
def test_measured_data_give_at_most_a_conditional_verdict():
    data = ct.frd(CUBE, np.geomspace(0.01, 100, 400))
    for below, above in ((7, 9), (7 * sg.saturation(), 9 * sg.saturation())):
        verdict = sg.sg_certify(data, below)
        assert verdict.conditional and not (verdict.certified or verdict.verify())
        assert sg.sg_certify(data, above).status == "unstable"


def test_an_undecided_verdict_says_what_was_tried_and_claims_nothing():
    # The circle criterion stops at 4, and no constant gain below 8 is unstable.
    verdict = sg.sg_certify(CUBE, sg.Sector(0, 4.05))
    assert verdict.status == "undecided" and not verdict.test and not verdict.verify()
    assert all(words in verdict.reason for words in ("Multipliers", "Lyapunov", "hybrid_response"))
    assert np.isinf(verdict.gains).all() and verdict.gain_margin == 0
    assert not replace(verdict, certified=True).verify()
    assert not replace(verdict, unstable=True).verify()


@pytest.mark.long
def test_the_report_names_the_systems_and_does_not_depend_on_what_was_read():
    verdict = sg.sg_certify(ct.tf(CUBE, name="plant"), ct.tf(2, 1, name="gain"))
    assert repr(verdict) == "<LoopVerdict plant, gain: certified stable>"
    report = str(verdict)
    assert verdict.test in report
    assert verdict.gain_margin > 1 and str(verdict) == report
    assert not verdict.gains.flags.writeable and str(verdict) == report


@pytest.mark.long
def test_a_method_leaves_out_the_other_route():
    loop = CUBE, 6 * sg.saturation()
    assert sg.sg_certify(*loop, method="multiplier").test.startswith("multipliers")
    assert sg.sg_certify(*loop, method="lmi").test.startswith("a Lyapunov function")
    assert not sg.sg_certify(*field_loops.clegg_on_integrator(), method="multiplier").certified


def test_a_failed_test_of_two_graphs_points_to_sg_certify():
    failed = sg.sg_feedback_margin(CUBE, 6 * sg.saturation())
    assert not failed.certified and "sg_certify" in str(failed)
    assert "sg_certify" not in str(sg.sg_feedback_margin(CUBE, sg.saturation()))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sg.sg_certify(None), "must be a system"),
        (lambda: sg.sg_certify(LAG, "G"), "sys2 must be a system"),
        (lambda: sg.sg_certify(LAG, np.nan), "finite"),
        (lambda: sg.sg_certify(LAG, sign=0), "sign must be"),
        (lambda: sg.sg_certify(LAG, hard=True), "takes no hard"),
        (lambda: sg.sg_certify(LAG, omega_limits=(1, 2)), "takes no omega_limits"),
        (lambda: sg.sg_certify(LAG, tolerance=0.1), "tolerance"),
        (lambda: sg.sg_certify(LAG, method="popov"), "method must be"),
        (lambda: sg.sg_certify(LAG, tol=0), "tol must be"),
        (lambda: sg.sg_certify(sg.fore(), 1 / z), "time"),
        (lambda: sg.sg_certify(UNEVEN, lags(1, 3)), "2x2"),
        (lambda: sg.sg_certify([LAG, LAG], [LAG, LAG, LAG]), "2 and 3"),
        (lambda: sg.sg_certify(lags(2001), sg.fore()), "limit is 2000"),
        (lambda: sg.sg_certify(lags(2, 33)), "limit is 32"),
        (lambda: sg.sg_certify(1e200, sg.fore()), "rescale"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.filterwarnings("error")
def test_no_warning_of_scipy_leaks_where_the_base_loop_is_on_the_boundary():
    assert sg.sg_certify(sg.fore(1, 2), ct.tf([1, 1], [1, 0, 0])).certified


@pytest.mark.long
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("omega", [0.3, 0.5, 2, 3, 7])
def test_no_warning_of_scipy_leaks_however_an_undamped_pair_is_rounded(omega):
    loop = sg.fore(omega, 5, law="crossing"), ct.tf([1, omega], [1, 0, 0])
    assert sg.sg_certify(*loop, method="multiplier").status == "undecided"


@pytest.mark.long
@pytest.mark.parametrize("kind", [sg.Sector, sg.slope_restricted])
def test_a_sector_of_no_width_is_its_gain_however_the_loop_is_spelt(kind):
    plant = 1 / (s + 1) ** 3
    for gain, status in ((7.9, "certified stable"), (8.1, "unstable")):
        element = kind(gain, gain)
        for sides in ((plant, element), (plant * element,), (element * plant, 1)):
            assert sg.sg_certify(*sides).status == status
    assert sg.sg_overapprox(plant * kind(2, 2)).gain == pytest.approx(2, rel=1e-3)
    assert not sg.sg_gain_range(s / (s + 1) * kind(1, 1), 1 / s).intervals


@pytest.mark.long
@pytest.mark.parametrize(
    ("element", "linear"),
    [(sg.relu(), 1 / s), (sg.deadzone(), 1 / s), (sg.Sector(0, 1), s / (s**2 + 1))],
)
def test_no_gain_is_certified_with_which_a_state_can_stay_away_from_0(element, linear):
    assert not sg.sg_gain_range(element, linear, tol=0.1).intervals
