"""Uncertain elements connect as any other, and their members are what the formulas say."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg

s, z = ct.tf("s"), ct.tf("z")
POINTS = 1j * np.array([0.3, 1.0, 7.0])
SEEDED = settings(derandomize=True, max_examples=12, deadline=None)
FORMULAS = [
    lambda m, k: 1 / (m * s**2 + 0.5 * s + k),
    lambda m, k: (m * s + k) / (m * s**2 + k * s + 1),
    lambda m, k: (s + 1) / (m * s + 1) ** 2,
    lambda m, k: k / m / (s + 1),
    lambda m, k: (m * s + 1 / s + 2 / s) ** -1 * k,
    lambda m, k: (m**2 * s - k) * (1 / (s + 2)),
    lambda m, k: 1 / (1 + m / s) - k**-2,
    lambda m, k: (1 - m * s) / (k * s + 3),
    lambda m, k: (k * z + 1) / (z**2 - z * (1 / m) + 0.25),
]


@pytest.mark.parametrize("formula", FORMULAS)
@SEEDED
@given(st.floats(1, 3), st.floats(0.5, 4))
def test_a_member_of_a_formula_is_the_formula_of_its_values(formula, mass, spring):
    m, k = sg.UncertainGain(1, 3, name="m"), sg.UncertainGain(0.5, 4)
    member = formula(m, k).member({k: spring}, m=mass)
    assert member(POINTS) == pytest.approx(formula(mass, spring)(POINTS), rel=1e-9)


def test_a_mass_on_a_spring_has_two_states_and_each_coefficient_once():
    m, k = sg.UncertainGain(1, 3), sg.UncertainGain(2, 4)
    plant = 1 / (m * s**2 + k)
    assert plant.nstates == 2 and plant.elements == (m, k) == plant.uncertain


def test_a_factor_that_cancels_in_a_formula_stays_a_mode():
    m = sg.UncertainGain(1, 2)
    assert not sg.sg_certify((m * s + 1) * (s - 1) / ((s - 1) * (s + 1) ** 2)).certified


def test_a_scalar_family_acts_on_each_channel():
    G = ct.ss(-np.eye(2), np.eye(2), [[1, 2], [0, 1]], 0)
    k = sg.UncertainGain(1, 3, name="k")
    for family in (G * k, k * G, (k / 2 + k / 2) * G, G * (k + 0)):
        assert family.member(k=2.5)(1j) == pytest.approx(2.5 * G(1j))
    assert sg.feedback(G, k).member(k=2)(1j) == pytest.approx(ct.feedback(G, 2 * np.eye(2))(1j))


def test_interconnect_and_append_take_them():
    parts = [
        ct.summing_junction(["r", "-y"], "e"),
        sg.UncertainGain(1, 2, inputs="e", outputs="v", name="k"),
        sg.UncertainDelay(0, 1, inputs="v", outputs="u", name="lag"),
        ct.tf(1, [1, 1], inputs="u", outputs="y"),
    ]
    member = sg.interconnect(parts, inputs="r", outputs="y").member(k=2, lag=0.5)
    L = 2 * np.exp(-0.5j) / (1j + 1)
    assert member.response([1]).item() == pytest.approx(L / (1 + L))
    assert member.input_labels == ["r"]
    assert sg.append(sg.UncertainGain(0, 1), sg.UncertainDynamics(size=2)).shape == (3, 3)


def test_copies_and_pickles_are_the_same_number():
    k = sg.UncertainGain(-0.5, 0.5)
    lag = ct.ss(0, 1, 1, 0, True)
    for same in (copy.deepcopy(k), pickle.loads(pickle.dumps(k))):
        assert same == k != sg.UncertainGain(-0.5, 0.5)
        assert sg.sg_certify((0.75 + k) * lag, (0.75 - same) * lag, sign=1).certified


def test_a_member_with_a_reset_is_simulated():
    k = sg.UncertainGain(1, 3)
    times, step = np.linspace(0, 1, 5), np.ones(5)
    response = sg.hybrid_response((k * sg.clegg()).member({k: 3}), times, step)
    assert response.outputs == pytest.approx(3 * times)


@pytest.mark.parametrize("dt", [0.1, 2])
@pytest.mark.parametrize(
    "join",
    [
        sg.sg_certify,
        sg.feedback,
        sg.append,
        lambda sampled, counted: sampled * counted,
        lambda sampled, counted: counted + sampled,
        lambda sampled, _: (sg.UncertainDelay(0, 4) * z) * (sampled / z),
    ],
)
def test_a_delay_that_counts_samples_is_never_read_in_seconds(join, dt):
    """With dt=2 the range would end at 2 samples, and leave out the member that is unstable."""
    counted = 0.5 / (z - 1) * sg.UncertainDelay(0, 4)
    assert sg.sg_certify(counted).unstable
    with pytest.raises(ValueError, match="counts samples"):
        join(ct.tf(1, 1, dt), counted)


M, DYNAMICS = sg.UncertainGain(1, 3, name="m"), sg.UncertainDynamics(0.5, name="d")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sg.UncertainGain(2, 1), ValueError, "must not exceed"),
        (lambda: sg.UncertainGain(0, np.inf), ValueError, "upper"),
        (lambda: sg.UncertainDelay(-1, 1), ValueError, "negative"),
        (lambda: sg.UncertainDynamics(-1), ValueError, "bound"),
        (lambda: sg.UncertainDynamics(size=17), ValueError, "size"),
        (lambda: sg.UncertainDelay(0, 0.25) * ct.tf(1, [1, 0], 0.1), ValueError, "whole numbers"),
        (lambda: 1 / (M - 1.5), ValueError, "away from 0"),
        (lambda: 1 / ((M - 2) * s + 1), ValueError, "away from 0"),
        (lambda: M**0.5, ValueError, "whole number"),
        (lambda: sg.sg_certify(M * s + 1), ValueError, "more zeros than poles"),
        (lambda: M.member(m=4), ValueError, "from 1 to 3"),
        (lambda: M.member(mass=2), ValueError, "it has 'm'"),
        (lambda: M.member(2), TypeError, "dict"),
        (lambda: (M * sg.UncertainGain(0, 1, name="m")).member(m=1), ValueError, "2 uncertain"),
        (lambda: DYNAMICS.member(d=1 / (s + 1)), ValueError, "at most 0.5"),
        (lambda: DYNAMICS.member(d=0.1 / (s - 1)), ValueError, "stable"),
        (lambda: sg.hybrid_response(M / (s + 1), [0, 1], 1), TypeError, "sys.member"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()
