import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import control_sg as sg
from tests.paper import reset, third_order

s = ct.tf("s")
TOL = 1e-5


@pytest.fixture(scope="module")
def exact():
    return sg.sg_exact(third_order())


def edge(graph):
    points = np.concatenate(graph.boundary())
    return points[:: len(points) // 400 + 1]


@pytest.mark.parametrize(
    ("system", "center", "radius"),
    [
        (1 / (s + 4), 0.125, 0.125),
        ((1 - s) / (1 + s), 0, 1),
        (ct.ss(-1, 1, 1, 2), 2.5, 0.5),
        (ct.tf(1, [1, 0, 0, 0], 0.1), 0, 1),
        (ct.ss(0.5, 1, 1, 0, True), 2 / 3, 4 / 3),
        (signal.lti([], [-1], 1), 0.5, 0.5),
        (np.diag([1, 3]), 2, 1),
    ],
)
def test_first_order_and_all_pass_systems_are_circles(system, center, radius):
    graph = sg.sg_exact(system)
    assert graph.contains(center + radius * np.exp(1j * np.linspace(0, 7, 500))).all()
    assert np.abs(abs(edge(graph) - center) - radius).max() < TOL * graph.gain


@pytest.mark.parametrize(("gain", "point"), [(0, 0), (-2, -2), ([[1, 2], [-2, 1]], 1 + 2j)])
def test_a_gain_is_a_point(gain, point):
    graph = sg.sg_exact(gain)
    assert graph.contains(point) and abs(graph.corners - point).max() < 1e-6


def test_the_papers_example_has_the_reference_radii(exact):
    outer = [abs(exact.corners - center).max() for center in (-1, 0, 0.4, 1.5)]
    assert outer == pytest.approx([2.08965, 1.31956, 1.30513, 2.11868], abs=3e-5)
    assert exact.distance([-1, 0.4, 1.5]) == pytest.approx([0.63655, 0.4, 0.5], abs=3e-5)


def test_it_says_that_it_is_no_proof(exact):
    assert not exact.certified and not exact.verify() and not exact.hard
    assert exact.method == "exact" and exact.gap <= TOL and "no proof" in exact.notes[0]
    assert exact.subject.stable and exact.subject.model.name == exact.sysname == "L"
    assert not sg.sg_feedback_margin(sg.sg_exact(1 / (s + 1))).certified


def mixed(first, second):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    return turn * ct.append(ct.ss(first), ct.ss(second)) * turn.T


@pytest.mark.long
@pytest.mark.parametrize(
    ("system", "method", "tol"),
    [
        (third_order(), "lmi", 1e-3),
        (ct.tf([2, 0.92], [1, -0.5, 0], True), "lmi", 1e-3),
        (mixed(third_order(), -2 / (s + 3)), "lmi", 1e-3),
        (third_order(), "frequency", 1e-5),
    ],
)
def test_it_agrees_with_the_proved_routes(system, method, tol):
    graph, bound = sg.sg_exact(system), sg.sg_overapprox(system, method=method, tol=tol)
    assert bound.distance(edge(graph)).max() <= TOL * graph.gain
    assert graph.distance(edge(bound)).max() <= 1.1 * tol * graph.gain


@pytest.mark.long
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_it_holds_the_response_at_any_frequency(seed, discrete, state_space):
    rng = np.random.default_rng(seed)
    poles = 10 ** rng.uniform(-1, 0.4, 3) * (1j - 10 ** rng.uniform(-3, 0.5, 3))
    roots = np.exp(poles) if discrete else poles
    G = ct.tf(rng.normal(size=7), np.poly([*roots, *roots.conj()]).real, discrete)
    G = ct.ss(G, method="scipy") if state_space else G
    peaks = poles.imag + poles.real * rng.normal(size=(300, 3))
    w = np.append(peaks, [0, *10 ** rng.uniform(-4, 4, 1000)])
    response = G(np.exp(1j * w) if discrete else 1j * w)
    graph = sg.sg_exact(G, tol=1e-4)
    assert graph.contains(response).all() and graph.gain < 1.01 * abs(response).max()


def test_a_sharp_resonance_is_not_missed():
    G = 1 / (s + 1) + 1e-6 / (s**2 + 1e-8 * s + 9)
    peak = abs(G(1j * (3 + np.linspace(-1e-8, 1e-8, 2001)))).max()
    assert sg.sg_exact(G, tol=1e-3).gain == pytest.approx(peak, rel=1e-3)


def test_repeated_poles_and_fast_sampling_do_no_harm():
    chain = ct.ss(np.eye(3, k=1) - np.eye(3), [[0], [0], [1]], [[1, 0, 0]], 0)
    nearest = abs(0.5 + (1 + 1j * np.linspace(0, 5, 5001)) ** -3).min()
    for system in (chain, ct.c2d(chain, 1e-6), ct.c2d(1 / (s + 1) ** 3, 1e-3, "tustin")):
        assert sg.sg_exact(system, tol=1e-4).distance(-0.5) == pytest.approx(nearest, abs=2e-4)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize(("gain", "speed"), [(1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8)])
def test_rescaling_gain_or_time_rescales_the_answer(exact, form, gain, speed):
    A, B, C, D = ct.ssdata(third_order())
    system = third_order(gain, speed) if form is ct.tf else ct.ss(speed * A, speed * B, gain * C, D)
    graph, probes = sg.sg_exact(system), np.array([-1, 0.4, 2j, -0.3 + 0.02j, 1.2 + 0.5j])
    assert graph.distance(gain * probes) / gain == pytest.approx(exact.distance(probes), abs=TOL)


def test_a_list_gives_a_list():
    graphs = sg.sg_exact([1 / (s + 1), 2])
    assert isinstance(graphs, sg.ScaledGraphList)
    assert [graph.gain for graph in graphs] == pytest.approx([1, 2], abs=TOL)


def skewed_at_resonance():
    num, den = [[[1], [1e-9, 0]], [[0], [1]]], [[[1, 1], [1, 1e-7, 25]], [[1], [1, 1]]]
    return ct.tf(num, den)


@pytest.mark.parametrize(
    ("system", "error", "words"),
    [
        (1 / s, ValueError, "must be stable"),
        (1 / (s**2 + 1), ValueError, "must be stable"),
        (ct.ss(1, 1, 1, 0), ValueError, "must be stable"),
        (ct.ss(-1, 1, 1, 0, True), ValueError, "must be stable"),
        (s + 1, ValueError, "improper"),
        ([[1, 1e-4], [0, 1]], ValueError, "not normal"),
        ([[1, 1]], ValueError, "not normal"),
        (skewed_at_resonance(), ValueError, "not normal"),
        (reset(), TypeError, "not linear"),
        (ct.frd(third_order(), [1, 2]), TypeError, "not a rational model"),
        ([1, 1 / s], ValueError, r"sys\[1\]"),
    ],
)
def test_other_systems_are_refused_with_the_way_out(system, error, words):
    with pytest.raises(error, match=f"{words}.*sg_overapprox"):
        sg.sg_exact(system)


@pytest.mark.parametrize("tol", [0, 1e-9, 1, np.nan])
def test_a_tolerance_out_of_range_is_refused(tol):
    with pytest.raises(ValueError, match="tol"):
        sg.sg_exact(1, tol=tol)
