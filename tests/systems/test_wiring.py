import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_sg as sg
from tests import paper
from tests.zoo import CONTINUOUS, G, random_linear, s, z

T = np.linspace(0, 8, 4001)
U = np.sin(2 * T) + 0.5 * np.sin(5 * T)
ELEMENTS = {
    "sector law": lambda: sg.cglp(1, 4),
    "crossing law": lambda: sg.fore(2, gamma=0.3, dwell=0.9),
    "piecewise": paper.piecewise,
    "higs": sg.higs,
    "saturation": lambda: sg.saturation(0.2),
}
OPERATIONS = [
    lambda H, G: G * H,
    lambda H, G: H * G,
    lambda H, G: H + G,
    lambda H, G: G - H,
    lambda H, G: H - G,
    lambda H, G: -H / 4,
    lambda H, G: H.feedback(G),
    lambda H, G: ct.feedback(H, G, 1),
    lambda H, G: sg.feedback(G, H),
    lambda H, G: ct.series(G, H, G),
    lambda H, G: ct.parallel(G, H),
]


def respond(system, u):
    return np.asarray(sg.hybrid_response(system, T, u).outputs)


def assert_close_on_average(y, expected):
    # Sampling a signal that jumps is wrong for one step at each jump.
    assert np.abs(y - expected).mean() < 3e-3 * np.abs(expected).mean()


@pytest.mark.long
@pytest.mark.parametrize("name", ELEMENTS)
def test_connected_system_responds_as_its_parts_do(name):
    H, L = ELEMENTS[name](), (0.3 * s + 2) / (s + 1)
    assert_close_on_average(respond(L * H, U), respond(L, respond(H, U)))
    assert_close_on_average(respond(H * L, U), respond(H, respond(L, U)))
    assert_allclose(respond(H - L, U), respond(H, U) - respond(L, U), atol=1e-8)
    y = respond(H.feedback(G), U)
    assert_close_on_average(y, respond(H, U - respond(G, y)))
    y = respond(sg.feedback(G, H), U)
    assert_close_on_average(y, respond(G, U - respond(H, y)))


def test_higs_in_a_loop_with_feedthrough_responds_as_its_parts_do():
    y = respond(sg.higs(3, 2).feedback(0.5), U)
    assert_close_on_average(y, respond(sg.higs(3, 2), U - 0.5 * y))


@given(st.integers(0, 10**6), st.sampled_from(OPERATIONS))
def test_linear_parts_are_those_that_python_control_builds(seed, operation):
    rng = np.random.default_rng(seed)
    base, other = (random_linear(rng, 2, 2, 2) for _ in range(2))
    expected = operation(base, other)(0.3 + 1j)
    reset = operation(sg.ResetSystem(base, 0, np.eye(4)), other)
    polytope = operation(sg.PolytopicSystem([base, base]), other)
    piecewise = operation(sg.PiecewiseLinearSystem([base], [np.zeros(4)]), other)
    for linear in (reset.base, polytope.vertices[1], piecewise.modes[0]):
        assert_allclose(linear(0.3 + 1j), expected, atol=1e-8)


def test_lure_sign_and_channels_are_those_of_lft():
    plant = random_linear(np.random.default_rng(3), 3, 3, 3)
    system = sg.LureSystem(plant, [sg.Sector(0, 0.2), sg.Sector(-0.1, 0)])
    expected = plant.lft(ct.ss([], [], [], np.diag([0.2, -0.1])))
    assert_allclose((G * system).at([0.2, -0.1]).system(0)(1j), G(1j) * expected(1j))


def test_numbers_and_matrices_are_gains():
    H = sg.saturation(size=2)
    for system in (3 * H, H * np.float64(3), np.eye(2) * 3 * H, H * [[3, 0], [0, 3]]):
        assert_allclose(sg.hybrid_response(system, [0, 1], [0.1, 0.2]).outputs[:, 0], [0.3, 0.6])
    assert (np.ones((3, 2)) * H).shape == (3, 2)
    assert (G * H).nstates == 4
    assert (sg.Sector(0, 1) * np.ones((3, 2))).shape == (3, 2)
    assert sum([H, np.eye(2)]).shape == (2, 2)


def test_scaled_sector_is_a_sector():
    sector = -2 * sg.Sector(0, np.inf)
    assert (sector.lower, sector.upper, sector.shape) == (-np.inf, 0, None)


def test_time_base_is_taken_from_the_linear_system():
    assert (sg.saturation() * ct.tf(1, [1, -0.5], 0.1)).dt == 0.1


def test_python_control_names_the_result():
    assert ct.series(G, sg.fore(), name="L", inputs="e").input_labels == ["e"]


SWITCHED = sg.PiecewiseLinearSystem(CONTINUOUS, [[0, 0, 1], [0, 0, -1]])


@pytest.mark.parametrize(
    ("connect", "error", "message"),
    [
        (lambda: sg.higs().feedback(sg.saturation()), ValueError, "algebraic loop"),
        (lambda: sg.fore() * ct.frd(G, [1, 2]) * ct.frd(G, [1, 2]), ValueError, "one measured"),
        (lambda: sg.fore() * "a", TypeError, "multiply"),
        (lambda: sg.fore() * 1j, TypeError, "real"),
        (lambda: sg.fore() * s, ValueError, "proper"),
        (lambda: sg.fore() * (1 / z), ValueError, "time base"),
        (lambda: sg.fore() * np.eye(2), ValueError, "sizes do not fit"),
        (lambda: sg.saturation(size=2) + 1, ValueError, "np.eye"),
        (lambda: sg.fore().feedback(1, 2), ValueError, "sign"),
        (lambda: (sg.fore() + 1).feedback(1, 1), ValueError, "algebraic loop"),
        (lambda: sg.saturation().feedback(2, 1), ValueError, "algebraic loop"),
        (lambda: sg.higs().feedback(1, 1), ValueError, "algebraic loop"),
        (lambda: SWITCHED.feedback(), ValueError, "algebraic loop"),
        (lambda: sg.PolytopicSystem(CONTINUOUS).feedback(), ValueError, "algebraic loop"),
        (lambda: ct.ss(G).feedback(sg.fore()), AttributeError, "control_sg.feedback"),
    ],
)
def test_what_cannot_be_connected_is_refused(connect, error, message):
    with pytest.raises(error, match=message):
        connect()


@pytest.mark.parametrize("element", [sg.fore(), ct.tf(1, [1, 0], 2e-9) * sg.saturation()])
def test_a_period_of_nanoseconds_is_a_time_base_of_its_own(element):
    with pytest.raises(ValueError, match="time base"):
        ct.tf(1, [1, 0], 1e-9) * element
