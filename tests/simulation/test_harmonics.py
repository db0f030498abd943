import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg

s = ct.tf("s")
OMEGA = np.array([0.3, 1, 7])
LEAD = (s + 1) / (s / 10 + 1)


def harmonic(system, omega, order=1, **options):
    return sg.harmonic_response(system, omega, order=order, **options).frdata[0, 0]


def fourier(system, omega, orders, amplitude=1, periods=16, points=4000):
    """Return the harmonics of the last period of a finely sampled simulation."""
    angle = (np.arange(periods * points) + 0.5) * 2 * np.pi / points
    y = sg.hybrid_response(system, angle / omega, amplitude * np.sin(angle)).y[0, -points:]
    return [2j * np.mean(y * np.exp(-1j * n * angle[-points:])) / amplitude for n in orders]


@pytest.mark.parametrize("law", ["sector", "crossing"])
def test_the_harmonics_of_a_clegg_integrator(law):
    clegg = sg.clegg(law=law)
    assert harmonic(clegg, OMEGA) == pytest.approx((4 / np.pi - 1j) / OMEGA)
    for n in (3, 5, 99):
        assert harmonic(clegg, OMEGA, n) == pytest.approx(4 / (n * np.pi * OMEGA))
    assert not harmonic(clegg, OMEGA, 2).any()


def test_static_maps_have_their_textbook_describing_functions():
    for amplitude in (0.5, 2, 30):
        expected = ct.saturation_nonlinearity(1).describing_function(amplitude)
        assert harmonic(sg.saturation(), 1, amplitude=amplitude) == pytest.approx(expected)
        assert harmonic(sg.deadzone(), 1, amplitude=amplitude) == pytest.approx(1 - expected)
    assert [harmonic(sg.relu(), 1, n)[0] for n in (1, 2, 3)] == pytest.approx(
        [0.5, -2j / (3 * np.pi), 0]
    )


def test_a_higs_tends_to_its_gain_and_to_a_clegg_integrator():
    assert harmonic(sg.higs(2, 3), [1e-6, 1e6]) == pytest.approx([3, (4 / np.pi - 1j) * 2e-6], 1e-4)


SYSTEMS = {
    "partial reset": lambda: sg.fore(2, 3, gamma=0.4),
    "two states, crossing": lambda: sg.sore(law="crossing", gamma=-0.2),
    "two states, sector": lambda: sg.sore(),
    "cglp": lambda: sg.cglp(1, 10),
    "shaped": lambda: sg.fore(shaping=LEAD),
    "dwell": lambda: sg.fore(dwell=2),
    "higs in a chain": lambda: 1 / (s + 1) * sg.higs(2) * (-3 / (s + 2)) + 1,
    "lopsided saturation": lambda: sg.saturation((-0.2, 0.7)) * LEAD,
    "delayed": lambda: sg.DelaySystem(1 / (s + 1), 0.5) * sg.relu(),
    "two elements": lambda: LEAD * sg.saturation(0.3) * sg.fore() * (2 / (s + 2)),
    "loop": lambda: sg.feedback(1, 1 / (s + 1) * sg.fore(2, 4)),
    "saturated loop": lambda: sg.feedback(2 / (s + 1), sg.saturation()),
    "piecewise": lambda: sg.PiecewiseLinearSystem(
        [ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)], [[1, 0], [-1, 0]]
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_harmonics_are_the_fourier_series_of_a_simulation(name):
    system, orders = SYSTEMS[name](), (1, 2, 3)
    found = [harmonic(system, 1.3, n, amplitude=2)[0] for n in orders]
    assert found == pytest.approx(fourier(system, 1.3, orders, 2), abs=2e-3)


@pytest.mark.long
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.2, 5), st.floats(-0.8, 0.8), st.sampled_from([1, 3, 5]))
def test_the_formula_for_a_reset_matches_the_simulation(omega, gamma, order):
    element = sg.fore(gamma=gamma, law="crossing", shaping=LEAD)
    (expected,) = fourier(element, omega, [order])
    assert harmonic(element, omega, order)[0] == pytest.approx(expected, abs=2e-3)


def test_linear_parts_may_integrate_or_be_measured():
    plant, omega = 1 / s**2, np.geomspace(0.1, 100, 2000)
    expected = plant(3j * OMEGA) * harmonic(sg.fore(), OMEGA, 3)
    assert harmonic(plant * sg.fore(), OMEGA, 3) == pytest.approx(expected)
    measured = sg.MeasuredSystem(ct.frd(plant, omega)) * sg.fore()
    assert harmonic(measured, OMEGA, 3) == pytest.approx(expected, rel=1e-4)
    assert harmonic(plant, OMEGA) == pytest.approx(plant(1j * OMEGA))
    with pytest.raises(TypeError, match="fit a model"):
        sg.harmonic_response(sg.feedback(measured, sg.saturation()), OMEGA)


@pytest.mark.long
def test_a_slow_resonance_is_given_time_to_reach_a_corner():
    system = sg.deadzone(0.5) * ct.tf(0.1, [1, 0.1, 1]) * sg.saturation()
    size = 2 * ct.saturation_nonlinearity(1).describing_function(2)
    expected = -0.5j * size * (1 - ct.saturation_nonlinearity(0.5).describing_function(size))
    assert harmonic(system, 1, amplitude=2) == pytest.approx(expected, rel=5e-3)


def test_each_input_is_driven_in_turn():
    mix = np.array([[1, 0], [4, 2]])
    values = sg.harmonic_response(sg.saturation() * mix, 1).frdata[..., 0]
    each = ct.saturation_nonlinearity(1).describing_function
    assert values == pytest.approx(np.array([[1, 0], [4 * each(4), 2 * each(2)]]))


def test_a_motion_that_grows_gives_nan_and_a_warning():
    growing = sg.ResetSystem(ct.ss(1, 1, 1, 0), 0.5, trigger=[0, 1])
    with pytest.warns(UserWarning, match="1 of 2 frequencies"):
        assert np.isnan(harmonic(growing, [1, 10])).tolist() == [True, False]


def test_a_delayed_jump_is_not_passed_off_as_a_ramp():
    element, delay = sg.fore(gamma=-0.3), sg.DelaySystem(ct.tf(1, 1), 0.1)
    with pytest.warns(UserWarning, match="jumps"):
        assert np.isnan(harmonic(element * delay * element, 5))
    with pytest.warns(UserWarning, match="ramp"):
        sg.hybrid_response(element * delay * element, [0, 1], 1)
    expected = np.exp(-0.5j) * harmonic(element * element, 5)
    assert harmonic(element * element * delay, 5) == pytest.approx(expected, rel=1e-3)


def test_python_control_draws_it():
    response = sg.harmonic_response(sg.cglp(1, 10, name="lead", inputs="e", outputs="v"))
    assert response.input_labels == ["e"] and response.sysname == "lead"
    assert response.omega[0] < 0.1 and response.omega[-1] > 100
    (line,) = ct.bode_plot(response).lines[0, 0]
    assert line.get_ydata() == pytest.approx(np.abs(response.frdata[0, 0]))
    assert ct.nyquist_plot(response, warn_encirclements=False).lines.size


def test_the_peak_of_a_simulated_system():
    for dt in (0, 0.01):
        clipped = ct.tf(2, 1, dt) * sg.saturation((-0.7, 0.2))
        assert harmonic(clipped, 1, "peak", amplitude=2) == pytest.approx(0.7)


def test_limits_and_counts_give_python_controls_frequencies():
    for options in ({"omega_limits": (0.1, 50)}, {"omega_limits": [1, 10], "omega_num": 7}):
        expected = ct.frequency_response(LEAD, **options)
        for system in (LEAD, LEAD * sg.saturation()):
            found = sg.harmonic_response(system, **options)
            assert found.omega == pytest.approx(expected.omega)
            assert found.complex == pytest.approx(expected.complex)
    assert len(sg.harmonic_response(sg.fore(), omega_num=20).omega) == 20
    with pytest.warns(UserWarning, match="omega is used"):
        assert sg.harmonic_response(LEAD, OMEGA, (1, 2)).omega == pytest.approx(OMEGA)


@pytest.mark.long
def test_a_list_of_systems_shares_its_frequencies_and_is_drawn():
    data = ct.frd(LEAD, OMEGA)
    slow, fast, measured = responses = sg.harmonic_response([sg.fore(), sg.fore(1000), data])
    assert type(responses) is type(ct.frequency_response([LEAD]))
    assert slow.omega == pytest.approx(fast.omega) and measured.omega == pytest.approx(OMEGA)
    assert slow.omega[0] < 0.1 and slow.omega[-1] > 1e4
    assert fast.complex == pytest.approx(harmonic(sg.fore(), fast.omega / 1000))
    for draw in (responses.plot, lambda: ct.bode_plot(responses)):
        plt.figure()
        for line, response in zip(draw().lines[0, 0], responses, strict=True):
            assert line.get_ydata() == pytest.approx(response.magnitude)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((sg.Sector(0, 1), 1), {}, TypeError, "family"),
        ((sg.fore(), 0), {}, ValueError, "above 0"),
        ((sg.fore(), []), {}, ValueError, "flat list"),
        ((sg.fore(), 1), {"order": 0}, ValueError, "order"),
        ((sg.fore(), 1), {"order": [1, 3]}, TypeError, "once for each"),
        ((sg.fore(), 1), {"amplitude": -1}, ValueError, "amplitude"),
        ((sg.fore().sample(1), 4), {}, ValueError, "Nyquist"),
        ((sg.fore(), 1), {"order": "max"}, TypeError, "peak"),
        ((sg.fore(), 1), {"method": "exact"}, ValueError, "simulation"),
        ((sg.fore() * sg.fore(), 1), {"method": "formula"}, ValueError, "no formula"),
        ((sg.fore(),), {"omega_limits": [1, 2, 3]}, ValueError, "two frequencies"),
        ((sg.fore(),), {"omega_limits": [0, 2]}, ValueError, "omega_limits must be above 0"),
        ((sg.fore(),), {"omega_num": 2.5}, TypeError, "omega_num"),
        ((sg.fore(),), {"omega_num": 10**9}, ValueError, "omega_num"),
    ],
)
def test_bad_input_is_named(arguments, options, error, words):
    with pytest.raises(error, match=words):
        sg.harmonic_response(*arguments, **options)
