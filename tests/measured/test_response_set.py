"""The set that samples stand for holds the model that gave them, and its words describe it."""

import re

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import control_sg as sg
from control_sg.measured.balls import Balls

s = ct.tf("s")
EVERYWHERE = np.geomspace(1e-5, 1e5, 20_001)


def least_deltas(balls, values):
    """Return the gain of the least Delta that gives each matrix, for balls with square A and B."""
    X = np.linalg.solve(balls.A, values - balls.center) @ np.linalg.inv(balls.B)
    return np.linalg.norm(np.linalg.solve(np.eye(X.shape[1]) + X @ balls.D, X), 2, axis=(1, 2))


@pytest.mark.long
@given(
    st.floats(0.3, 3),
    st.floats(0.003, 0.5),
    st.integers(0, 2),
    st.integers(60, 2000),
    st.sampled_from([0, 0.01]),
)
def test_the_set_holds_the_model_at_every_frequency(mode, damping, integrators, count, level):
    plant = mode**2 / ((s**2 + 2 * damping * mode * s + mode**2) * (s + 1) * s**integrators)
    omega = np.geomspace(0.01, 100, count)
    noise = np.random.default_rng(count).normal(size=(count, 2)) @ [level, 1j * level]
    data = sg.MeasuredSystem(ct.frd(plant(1j * omega) * (1 + noise), omega))
    balls = data.measurement.responses.at(EVERYWHERE)
    assert least_deltas(balls, plant(1j * EVERYWHERE)[:, None, None]).max() <= 1


@given(st.integers(0, 1000), st.integers(1, 3))
def test_products_sums_and_inverses_of_balls_hold_those_of_their_members(seed, size):
    rng = np.random.default_rng(seed)

    def matrices():
        return rng.normal(size=(1, size, size, 2)) @ [1, 1j]

    balls = [Balls(*(matrices() for _ in "cABD")) for _ in range(2)]
    deltas = [x / np.linalg.norm(x[0], 2) for x in (matrices(), matrices())]
    first, second = (ball.member(delta) for ball, delta in zip(balls, deltas, strict=True))
    both = np.block([[deltas[0], 0 * deltas[0]], [0 * deltas[1], deltas[1]]])
    assert np.allclose(balls[0].times(balls[1]).member(both), first @ second)
    assert np.allclose(balls[0].plus(balls[1]).member(both), first + second)
    assert np.allclose(balls[0].inverse().member(deltas[0]), np.linalg.inv(first))


def test_the_assumptions_give_the_numbers_of_the_set():
    graph = sg.sg_overapprox(ct.frd(2 / (s + 1), np.geomspace(0.1, 100, 100)))
    words = (
        "within (.*?) of (.*?)\\. Above 100 rad/s it has any phase, and a size of at most (.*?);"
    )
    radius, static, tail = map(
        float, re.search("static gain " + words, graph.assumptions[0]).groups()
    )
    assert graph.gain == pytest.approx(static + radius, rel=2e-3) and abs(static - 2) <= radius
    assert graph.distance(-1) == pytest.approx(1 - tail, rel=2e-3)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_few_samples_are_drawn_and_decide_nothing(count):
    data = ct.frd(0.5 / (s + 1), np.geomspace(0.1, 10, count))
    assert sg.sg_plot(data, tol=0.1).axes.size and sg.sg_certify(data).status == "undecided"


@pytest.mark.parametrize(("gain", "speed"), [(1e-40, 1), (1e40, 1), (1, 1e-9), (1, 1e9)])
def test_the_units_do_not_matter(gain, speed):
    omega = np.geomspace(0.01, 100, 200)
    data = ct.frd(gain / (1j * omega + 1) ** 3, speed * omega)
    assert 7.9 < gain * sg.sg_gain_range(data, tol=0.01).intervals[-1][1] <= 8


def test_a_product_of_two_measurements_holds_that_of_the_models():
    omega, models = np.geomspace(0.01, 100, 100), (1 / (s * (s + 1)), 1 / (s + 2))
    first, second = (sg.MeasuredSystem(ct.frd(model, omega)) for model in models)
    assert 5.8 < sg.sg_gain_range(first, second, tol=0.01).intervals[-1][1] <= 6
