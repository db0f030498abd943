import pickle
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_sg as sg
from control_sg.linear.response import response_at
from control_sg.systems.adapter import as_model, is_system_list
from tests.linear import plants

s = ct.tf("s")
OMEGA = np.array([0.1, 0.7, 3.0])


@pytest.mark.parametrize("kind", plants.KINDS)
@pytest.mark.parametrize("discrete", [False, True])
def test_every_form_of_a_model_has_its_response(kind, discrete):
    sys = plants.random_system(np.random.default_rng(1), kind, 2, discrete)
    expected = pytest.approx(plants.response(sys, OMEGA), rel=1e-6)
    model = pickle.loads(pickle.dumps(as_model(sys, "sys")))
    angles = OMEGA * (model.period or 1)
    assert model.response(OMEGA) == expected
    assert response_at(model.transfer_matrix, angles) == expected
    assert as_model(model.to_control(), "sys").response(OMEGA) == expected
    assert response_at(as_model(ct.tf(sys), "sys").realisation, angles) == expected


@pytest.mark.parametrize("form", ["to_tf", "to_ss", "to_zpk"])
@pytest.mark.parametrize("dt", [0, 0.5, True])
def test_scipy_models_are_adapted(form, dt):
    num, den = [2, 1], [1, 0.4, 0.3]
    sys = signal.dlti(num, den, dt=dt) if dt else signal.lti(num, den)
    model = as_model(getattr(sys, form)(), "sys")
    assert model.dt == dt
    assert model.response(OMEGA) == pytest.approx(plants.response(ct.tf(num, den, dt), OMEGA))


def test_exact_common_factors_cancel_and_near_ones_do_not():
    assert as_model(s * (s - 1) / (s * (s - 1) * (s + 2)), "sys").normal_form().nstates == 1
    assert as_model((s - 1) / ((s - 1 - 2**-40) * (s + 2)), "sys").normal_form().nstates == 2
    shared = ct.tf([[[1], [1]], [[1], [1]]], [[[1, 0]] * 2] * 2)
    assert as_model(shared, "sys").normal_form().nstates == 1


def test_the_name_is_the_users_and_later_changes_do_not_reach_the_model():
    sys = ct.ss(ct.tf(1, [1, 1], name="G"))
    model = as_model(sys, "sys")
    sys.A[0, 0] = 5
    assert model.name == "G"
    assert model.response(0) == pytest.approx(1)


@pytest.mark.parametrize(
    "sys",
    [
        ct.ss(np.diag([1.0, -2]), [[0], [1]], [[1, 1]], 0),
        ct.ss(1 / (s - 1)) * ct.ss((s - 1) / (s + 2)),
        ct.ss((s - 1) / (s + 2)) * ct.ss(1 / (s - 1)),
        ct.ss(1 / s) + ct.ss(1 / s),
        ct.similarity_transform(
            ct.ss(np.diag([0.3, -2]), [[0], [1]], [[1, 1]], 0), [[1, 0.3], [0.7, 2]]
        ),
        ct.ss(np.diag([-1.0, 0.5]), [[1], [1]], [[0, 1]], 0, True),
        ct.ss(1 / s) * plants.lightly_damped(30) + ct.ss(1 / s),
    ],
)
def test_a_hidden_unstable_mode_is_reported_and_blocks_the_loop(sys):
    assert any("hidden unstable mode" in note for note in sg.sg_overapprox(sys).notes)
    assert not sg.sg_feedback_margin(sys).certified


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("zeros", "poles"),
    [
        (s / (s + 1), 1 / (s * (s + 2))),
        (s / (s + 1), (s + 0.3) / s**2),
        (s / (s + 1), (s + 0.3) ** 2 / s**3),
        ((s**2 + 2) / (s + 1) ** 2, 1 / (s**2 + 2)),
    ],
)
def test_a_cancelled_pole_on_the_boundary_is_found_in_any_coordinates(zeros, poles, dt):
    rng = np.random.default_rng(0)
    for sys in (ct.ss(zeros) * ct.ss(poles), ct.ss(poles) * ct.ss(zeros), ct.ss(poles)):
        sys = ct.sample_system(sys, dt) if dt else sys
        for T in rng.normal(size=(20, sys.nstates, sys.nstates)):
            found = as_model(ct.similarity_transform(sys, T), "sys").hidden_instability
            assert bool(found) == (sys.nstates > len(poles.poles()))


def test_a_hidden_stable_mode_is_harmless():
    sys = ct.ss(np.diag([-1.0, 2]), [[0], [1]], [[1, 3]], 0)
    assert as_model(sys, "sys").hidden_instability is None
    assert sg.sg_feedback_margin(sys).certified


@pytest.mark.parametrize(
    ("sys", "error", "words"),
    [
        (ct.tf([np.nan], [1, 1]), ValueError, "numerator of plant must be finite"),
        (ct.ss(np.inf, 1, 1, 0), ValueError, "A matrix of plant must be finite"),
        (ct.tf([1, 0, 0], [1, 0.5], True), ValueError, "plant must be causal"),
        (ct.tf(1, np.ones(500)), ValueError, "limit for a transfer function"),
        (ct.frd([np.nan], [1]), ValueError, "response of plant must be finite"),
        (signal.ZerosPolesGain([], [-1 + 1j], 1), TypeError, "plant must be real"),
        (ct.nlsys(None, lambda t, x, u, p: u, inputs=1, outputs=1), TypeError, "sg_underapprox"),
        (np.ones(3), ValueError, "plant must be a number or a matrix"),
        ([[1, 2], [3]], ValueError, "plant must have rows of equal length"),
        (1j, TypeError, "plant must be real"),
        ("G", TypeError, "plant must be a system"),
    ],
)
def test_bad_systems_are_refused_by_name(sys, error, words):
    with pytest.raises(error, match=words):
        as_model(sys, "plant")


def test_an_improper_entry_is_named_when_states_are_needed():
    with pytest.raises(ValueError, match=r"improper in entry \[1, 0\]"):
        as_model(ct.tf([[[1]], [[1, 0]]], [[[1, 1]], [[1]]]), "sys").normal_form()


def test_rows_of_numbers_are_a_matrix_and_a_flat_list_is_a_list_of_gains():
    assert not is_system_list([[1, 2], [3, 4]])
    assert all(map(is_system_list, ([1, 2], (s, 1), [np.eye(2)], [[[1]], [[2]]])))


@pytest.mark.parametrize(
    ("first", "second", "stable"),
    [
        (s / (s + 1), 1 / s, False),
        (1 / (s + 1), 1 / s, True),
        (1 / (s - 1), (s - 1) / (s + 1), False),
        (1 / (s * s + 1), (s * s + 1) / (s + 1) ** 2, False),
        (1 / (s + 1) ** 2, 1 + s + 1 / s, False),  # Noise reaches the plant's input differentiated.
        (-1, (s + 2) / (s + 1), False),
        (ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0), 2, True),
        (ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0), np.diag([1, 0]), False),
        (ct.tf(1, [1, -1], True), 1.9, True),
        (ct.tf(1, [1, -1], True), 2, False),
    ],
)
def test_internal_stability_needs_all_four_maps(first, second, stable):
    assert sg.sg_feedback_margin(first, second).certified == stable


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(("zero", "stable"), [(1e-14, False), (1e-6, True)])
def test_an_integrator_that_a_rounded_zero_cancels_is_not_internally_stable(zero, stable, size):
    parts = ct.tf([1, zero], [1, 2, 1]), ct.tf(1, [1, 0])
    first, second = (ct.append(*[ct.ss(part)] * size) for part in parts)
    assert sg.sg_feedback_margin(first, second).certified == stable


@pytest.mark.parametrize("form", [([1], [1, 2]), ([], [-2], 1), (-2, 1, 1, 0)])
def test_a_scipy_discrete_model_with_no_period_is_discrete(form):
    # In a unity loop its pole is z = -3; read as continuous it would be stable.
    sys = signal.dlti(*form, dt=None)
    assert as_model(sys, "sys").dt is True
    assert not sg.sg_feedback_margin(sys).certified


@pytest.mark.parametrize(
    "sys", [ct.tf(1, [1, 2], None), ct.ss(-2, 1, 1, 0, None), ct.frd([1, 0.9], [0, 1], dt=None)]
)
def test_dynamics_with_no_time_base_are_said_to_be_read_as_continuous(sys):
    for result in (sg.sg_overapprox(sys), sg.sg_feedback_margin(sys), sg.sg_frequency_margin(sys)):
        assert any("read as continuous" in text for text in result.assumptions)
    assert as_model(sys, "sys").dt == 0


def test_a_gain_needs_no_time_base():
    for sys in (2, ct.tf(2, 1), ct.ss([], [], [], 2)):
        assert as_model(sys, "sys").dt is None and not as_model(sys, "sys").assumptions


@pytest.mark.parametrize("number", [Fraction(1, 3), 2**53 + 1, np.int64(2**62 + 1)])
def test_numbers_that_floats_do_not_hold_are_kept(number):
    for sys in (number, [[number, 0.5]], signal.ZerosPolesGain([], [], number)):
        model = pickle.loads(pickle.dumps(as_model(sys, "sys")))
        gain = model.all_states.exact[3][0, 0]
        assert Fraction(int(gain.numerator), int(gain.denominator)) == number
        assert not model.known_exactly


def test_a_loop_that_is_singular_only_in_fractions_is_not_certified():
    assert not sg.sg_feedback_margin(Fraction(1, 3), 3, sign=1).certified
    assert sg.sg_feedback_margin(Fraction(1, 3) * np.eye(2, dtype=int), 2, sign=1).certified


def test_each_root_needs_a_conjugate_of_its_own():
    with pytest.raises(TypeError, match="conjugate pairs"):
        as_model(signal.ZerosPolesGain([], [-1 + 1j, -1 + 1j, -1 - 1j, 5 - 1j], 1), "sys")


def test_roots_that_are_conjugate_to_rounding_are_said_to_be_read_so():
    near = as_model(signal.ZerosPolesGain([], [-1e-13 + 1j, 1e-13 - 1j], 1), "sys")
    assert "read as real" in near.assumptions[0] and not near.data.is_stable()
    exact = signal.ZerosPolesGain(*signal.butter(9, 3, analog=True, output="zpk"))
    assert as_model(exact, "sys").assumptions == ()


def test_rows_of_zeros_keep_a_small_gain():
    sys = signal.ZerosPolesGain([[-1], [-2]], [-3e-9, -4e-9], [1e-17, 2e-17])
    assert as_model(sys, "sys").response(0).ravel() == pytest.approx([1 / 1.2, 4 / 1.2])
