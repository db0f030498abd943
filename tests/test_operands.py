"""An operand that works in one function or operator works in all, and means the same."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_sg as sg
from control_sg.systems.adapter import as_model

s = ct.tf("s")
LAG, T = 1 / (s + 1), np.linspace(0, 30, 31)
TWO_LAGS = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
PLANT = ct.ss(-1, [[1, 1]], [[1], [1]], 0)
DISC = sg.sg_overapprox(sg.Sector(0, 1))

#: Each has a gain of 1/2, which it reaches for small constant inputs.
LINEAR = {
    "float": 0.5,
    "fraction": Fraction(1, 2),
    "numpy scalar": np.float32(0.5),
    "array": np.array([[0.5]]),
    "nested list": [[0.5]],
    "tf": ct.tf(1, [1, 2]),
    "ss": ct.ss(-2, 1, 1, 0),
    "scipy tf": signal.lti([1], [1, 2]),
    "scipy zpk": signal.lti([], [-2], 1),
    "scipy ss": signal.lti(-2, 1, 1, 0),
}
SATURATIONS = {"ours": sg.saturation(), "python-control's": ct.saturation_nonlinearity(1)}


def gain(sys):
    return sg.sg_overapprox(sys, tol=0.3).gain


def settled(sys):
    """Return the gain for a small step."""
    return sg.hybrid_response(sys, T, 0.01).outputs.ravel()[-1] / 0.01


#: What each entry point gives for such an operand, of the gain k.
FOR_ALL = {
    "sg_overapprox": (gain, lambda k: k),
    "sg_underapprox": (lambda x: sg.sg_underapprox(x, count=4, seed=0).bound.gain, lambda k: k),
    "sg_plot": (lambda x: bool(sg.sg_plot(x, tol=0.3)), lambda k: True),
    "hybrid_response": (settled, lambda k: k),
    "sg_feedback_margin": (
        lambda x: sg.sg_feedback_margin(x, sg.Sector(-0.5, 0.5)).gain_margin,
        lambda k: 2 / k,
    ),
    "sg_gain_range": (lambda x: sg.sg_gain_range(x).intervals[-1][0], lambda k: -1 / k),
    "sg_sector_margin": (lambda x: sg.sg_sector_margin(x, center=0).upper, lambda k: 1 / k),
    "sg_lft": (lambda x: sg.sg_lft(PLANT / 2, x, tol=0.3).gain, lambda k: 1 / (2 - k)),
    "feedback, forward": (lambda x: settled(sg.feedback(x, LAG)), lambda k: k / (1 + k)),
    "feedback, return": (lambda x: settled(sg.feedback(LAG, x)), lambda k: 1 / (1 + k)),
    "graph * x": (lambda x: (DISC * x).gain, lambda k: k),
    "x * graph": (lambda x: (x * DISC).gain, lambda k: k),
    "graph + x": (lambda x: (DISC + x).gain, lambda k: 1 + k),
    "x - graph": (lambda x: (x - DISC).sector[1], lambda k: k),
    "feedback(graph, x)": (lambda x: sg.feedback(DISC, x).certified, lambda k: True),
    "feedback(x, graph)": (lambda x: sg.feedback(x, DISC).certified, lambda k: True),
}
H = sg.saturation() * LAG
FOR_LINEAR = {
    "sg_exact": (lambda x: sg.sg_exact(x).gain, 0.5),
    "sg_at_frequencies": (lambda x: sg.sg_at_frequencies(x, 0)[0].gain, 0.5),
    "sg_frequency_margin": (lambda x: sg.sg_frequency_margin(x, sign=1).margin, 0.5),
    "sg_weighted_margin": (lambda x: sg.sg_weighted_margin(x, sg.relu()).certified, True),
    "feedback(x)": (lambda x: settled(sg.feedback(x)), 1 / 3),
    "feedback(H, x)": (lambda x: settled(sg.feedback(H, x)), 2 / 3),
    "feedback(x, H)": (lambda x: settled(sg.feedback(x, H)), 1 / 3),
    "H * x": (lambda x: settled(H * x), 0.5),
    "x * H": (lambda x: settled(x * H), 0.5),
    "H + x": (lambda x: settled(H + x), 1.5),
    "x + H": (lambda x: settled(x + H), 1.5),
    "H - x": (lambda x: settled(H - x), 0.5),
    "x - H": (lambda x: settled(x - H), -0.5),
}


@pytest.mark.long
@pytest.mark.parametrize("entry", FOR_ALL)
def test_every_operand_works_in(entry):
    call, expected = FOR_ALL[entry]
    for name, operand in (LINEAR | SATURATIONS).items():
        k = 0.5 if name in LINEAR else 1
        assert call(operand) == pytest.approx(expected(k), rel=0.02), name


@pytest.mark.parametrize("entry", FOR_LINEAR)
def test_every_linear_operand_works_in(entry):
    call, expected = FOR_LINEAR[entry]
    for name, operand in LINEAR.items():
        assert call(operand) == pytest.approx(expected, rel=0.02), name


@pytest.mark.long
@pytest.mark.parametrize(
    ("phi", "k"),
    [
        (ct.saturation_nonlinearity(1), 1),
        (2 * sg.saturation(), 2),
        (sg.saturation() * 0.3, 0.3),
        (sg.relu() / 3, 1 / 3),
        (1 - sg.deadzone(), 1),
        (2, 2),
    ],
)
def test_a_scalar_map_acts_on_each_channel(phi, k):
    assert settled(sg.feedback(TWO_LAGS, phi)) == pytest.approx(1 / (1 + k))
    assert settled(sg.feedback(phi, TWO_LAGS)) == pytest.approx(k / (1 + k))
    assert settled(sg.LureSystem(ct.ss(-1, [[1, -1]], [[1], [1]], 0), phi)) == pytest.approx(
        1 / (1 + k)
    )
    assert gain(sg.feedback(TWO_LAGS, phi)) <= 1.01
    assert sg.sg_feedback_margin(TWO_LAGS, phi).certified
    assert sg.sg_weighted_margin(TWO_LAGS, phi).certified


@pytest.mark.parametrize("k", [0.1, -0.7, Fraction(1, 3)])
def test_a_scaled_map_has_its_values_and_a_sector_that_holds_them(k):
    u, x, plain = np.linspace(-30, 30, 41), float(k), sg.saturation((-1, 2))
    phi = 3 * plain
    after, before, less = (as_model(system, "sys") for system in (k * phi, phi * k, phi - k))
    assert after(u) == pytest.approx(3 * x * plain(u))
    assert before(u) == pytest.approx(3 * plain(x * u))
    assert less(u) == pytest.approx(3 * plain(u) - x * u)
    for scaled in (after, before.sized(2)):
        assert Fraction(scaled.lower) <= 3 * Fraction(k) <= Fraction(scaled.upper)
    assert Fraction(less.upper) >= 3 - Fraction(k) and Fraction(less.lower) <= -k


def test_a_loop_of_transfer_matrices_is_closed():
    assert settled(sg.feedback(ct.tf(TWO_LAGS), [[1, 0], [0, 3]])) == pytest.approx(1 / 4)


def test_discrete_plant_with_a_zero_at_one_in_a_lure_loop():
    G = ct.tf([1, -1.95, 0.9, 0.05], [1, -2.8, 3.5, -2.412, 0.7209], True)
    assert gain(sg.feedback(G, 0.15 * sg.saturation())) < np.inf


def test_ideal_pid_gets_a_reason_that_names_the_derivative():
    assert "derivative" in sg.sg_feedback_margin(LAG, 2 + 1 / s + 0.1 * s).reason


@pytest.mark.parametrize(
    "other", [sg.DelaySystem(LAG, 1), ct.frd(LAG, [1, 2]), ct.saturation_nonlinearity(1)]
)
def test_what_does_not_fit_a_reset_systems_matrices_is_kept_apart(other):
    for system in (sg.fore() * other, sg.feedback(other, sg.fore())):
        assert isinstance(system, sg.ConnectedSystem) and system.shape == (1, 1)


@pytest.mark.parametrize(
    ("parts", "way"),
    [
        ((np.ones(4), np.zeros(4), np.arange(4.0)), "control.frd"),
        ((np.arange(5.0), np.ones(5) * 1j), "control.frd"),
        (signal.butter(3, 0.2), "control.tf"),
        ((1, [1, 2]), "control.tf"),
        (([1], [1, 0.5], True), "control.tf"),
        (signal.butter(1, 0.2, output="zpk"), "ZerosPolesGain"),
        (signal.tf2ss([1], [1, 2, 1]), "control.ss"),
        ((-np.eye(2), np.eye(2), np.eye(2), 0, 0.1), "control.ss"),
    ],
)
def test_a_tuple_of_arrays_is_refused_with_the_way_to_write_it(parts, way):
    calls = [sg.sg_overapprox, sg.sg_exact, sg.sg_underapprox, sg.sg_feedback_margin, sg.sg_plot]
    for call in [*calls, sg.sg_gain_range, sg.feedback, H.__mul__, DISC.__add__, settled]:
        with pytest.raises(TypeError, match=way):
            call(parts)


def test_nested_lists_and_square_tables_stay_matrices():
    assert gain([[3, 0, 4], [0, 1, 0]]) == pytest.approx(5, rel=1e-3)
    assert gain(((3, 0), (0, 1))) == gain(tuple(np.diag([3, 1]))) == pytest.approx(3, rel=1e-3)
    assert len(sg.sg_overapprox((1, 2, 3, 4))) == 4
    assert len(sg.sg_overapprox((np.eye(2), 2 * np.eye(2)))) == 2


@pytest.mark.parametrize("build", [sg.fore, sg.higs, lambda: sg.relu() * LAG])
def test_signals_can_be_renamed_but_not_added(build):
    sys = build()
    sys.set_inputs("e")
    sys.set_outputs(1, prefix="v")
    sys.set_states(["q"])
    assert (sys.input_labels, sys.output_labels, sys.state_labels) == (["e"], ["v[0]"], ["q"])
    with pytest.raises(ValueError, match="1 different name"):
        sys.set_inputs(["a", "b"])


def test_a_map_of_any_size_says_how_to_name_its_signals():
    with pytest.raises(ValueError, match="inputs="):
        sg.saturation().set_inputs("e")


def test_a_static_map_keeps_the_mode_that_its_factor_hides():
    hiding, lag = ct.tf([1, -1], [1, -1]), ct.tf(1, [1, 1])
    for phi in (sg.saturation() * hiding, hiding * sg.saturation(), 2 * (sg.relu() + hiding)):
        assert "hidden unstable mode" in sg.sg_feedback_margin(lag, phi).reason


def test_delayed_and_measured_systems_are_renamed_and_keep_their_size():
    lag = ct.tf(1, [1, 1])
    for system in (sg.DelaySystem(lag, 1), sg.MeasuredSystem(ct.frd(lag, np.geomspace(0.01, 99)))):
        system.set_inputs("valve")
        assert system.input_labels == ["valve"] and (system * sg.sg_overapprox(2)).gain > 1.9
        with pytest.raises(ValueError, match="must hold 1"):
            system.set_outputs(["a", "b"])


def test_python_control_appends_and_samples_a_delayed_system():
    both = ct.append(sg.DelaySystem(2, 1), sg.DelaySystem(3, 2))
    data = ct.frequency_response(both, [1.0, 2.0])
    assert data.frdata[..., 0] == pytest.approx(np.diag([2 * np.exp(-1j), 3 * np.exp(-2j)]))
