import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_sg as sg
from control_sg.systems.adapter import as_model
from tests import paper
from tests.linear import plants

s = ct.tf("s")
PLANE = (np.linspace(-9, 9, 37)[:, None] + 1j * np.linspace(0, 9, 19)).ravel() + 0.01 + 0.013j


def chain(n):
    """Return 1 / (s + 1)^n as one Jordan block, in dense coordinates."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    return ct.ss(Q @ (np.eye(n, k=-1) - np.eye(n)) @ Q.T, Q[:, :1], Q[:, -1:].T, 0)


@pytest.mark.parametrize(
    ("sys", "hard", "distance"),
    [
        (1 / (s + 2), False, lambda z: np.abs(np.abs(z - 0.25) - 0.25)),
        (1 / (s + 2), True, lambda z: np.abs(z - 0.25) - 0.25),
        ((1 - s) / (1 + s), False, lambda z: np.abs(np.abs(z) - 1)),
        ((1 - s) / (1 + s), True, lambda z: np.abs(z) - 1),
        (ct.tf(1, [1, 0], True), False, lambda z: np.abs(np.abs(z) - 1)),
        (1 / s, None, lambda z: -z.real),
        (s, None, lambda z: -z.real),
        (2 + 3 / s, None, lambda z: 2 - z.real),
        (2 + 3 / s + s, None, lambda z: 2 - z.real),
        (1 + s / (s * s + 1), None, lambda z: 1 - z.real),
        (ct.tf(1, [1, -1], 0.1), None, lambda z: -0.5 - z.real),
        (ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0), None, lambda z: -z.real),
        ((s + 7) / (s - 1), None, lambda z: 4 - np.abs(z + 3)),
    ],
)
def test_closed_forms_are_sharp(sys, hard, distance):
    graph = sg.sg_overapprox(sys, hard=hard)
    assert graph.certified and graph.verify()
    assert graph.distance(PLANE) == pytest.approx(np.maximum(distance(PLANE), 0), abs=1e-9)


def test_constraints_through_zero_and_infinity_are_exact():
    def has(sys, Pi):
        return any(np.array_equal(Pi, own) for own in sg.sg_overapprox(sys, hard=True).constraints)

    assert has(s / (s * s + 0.2 * s + 1), [[-0.4, 1], [1, 0]])
    assert has(1 / (s + 1), [[-2, 1], [1, 0]])
    assert has(1 / (s * (s + 1)), [[0, 1], [1, 2]])
    assert has((s + 2) / (s * s + 3 * s + 1), [[0, 1], [1, 0]])


def test_the_radii_of_the_third_order_example():
    graph = sg.sg_overapprox(paper.third_order(), tol=1e-5)
    assert graph.gain == pytest.approx(1.31956, abs=1e-5)
    assert graph.distance([-1, 0.4, 1.5]) == pytest.approx([0.63655, 0.4, 0.5], abs=3e-5)


STABLE = {
    "third order": paper.third_order(),
    "sharp resonance": 1 / (s + 1) + 1e-6 / (s * s + 2e-7 * s + 9),
    "non-minimum phase": (1 - s) ** 2 / (s + 1) ** 3,
    "Jordan block of 60": chain(60),
    "fast sampling": ct.sample_system(chain(6), 1e-4),
    "delay line": ct.tf(0.1, np.append([1, -0.9], np.zeros(25)), True),
    "not normal": ct.ss([[-1, 20], [0, -2]], np.eye(2), np.eye(2), 0),
    "not square": plants.lightly_damped(4, 2)[:, 0],
    "matrix": ct.ss([], [], [], [[1, 2], [0, 3]]),
    "structure": plants.lightly_damped(16),
    "discrete 2x2": plants.random_system(np.random.default_rng(2), "defective", 2, True),
}


@pytest.mark.parametrize("name", STABLE)
def test_a_soft_graph_holds_the_true_one_and_little_more(name):
    graph = sg.sg_overapprox(STABLE[name], tol=1e-2)
    outside, excess = plants.outside_and_excess(graph, plants.inner_points(STABLE[name], 2e-3))
    assert graph.certified and not graph.hard and graph.method == "frequency"
    assert outside <= 1e-9
    assert excess <= 1e-2
    if name != "not square":
        assert graph.gain == pytest.approx(plants.true_gain(STABLE[name]), rel=1e-5)


def test_a_filter_of_high_order_is_exact_from_its_poles():
    sys = signal.ZerosPolesGain(*signal.butter(16, 1e3, analog=True, output="zpk"))
    assert sg.sg_overapprox(sys).gain == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_hard_graph_holds_the_real_points_that_feedback_does_not_stabilise(seed):
    rng = np.random.default_rng(seed)
    size = 1 + seed % 2
    sys = plants.random_system(rng, plants.KINDS[seed // 2], size, discrete=seed % 3 == 0)
    graph = sg.sg_overapprox(sys, hard=True, tol=1e-2)
    points = plants.true_points(sys, 200)
    points = points[np.abs(points) < 100 * graph.scale]
    assert graph.distance(points).max() <= 1e-8 * graph.scale
    for k in graph.scale * rng.standard_normal(15):
        gain = ct.ss([], [], [], np.eye(size) / k, sys.dt)
        loop, margin = plants.closed_loop(gain, sys, sign=1)
        if margin < 0:
            assert graph.contains(k)
        elif abs(k) < graph.scale:
            radius = 1 / plants.true_gain(loop)
            assert radius - 0.03 * graph.scale <= graph.distance(k) <= radius * (1 + 1e-4)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("sys", [chain(3), chain(3) * ct.ss(1 / s), STABLE["not normal"]])
def test_rescaling_gain_or_time_only_rescales_the_graph(sys, factor):
    graph = sg.sg_overapprox(sys, tol=1e-2)
    points = graph.scale * PLANE / 9
    expected = pytest.approx(graph.distance(points), abs=2e-2 * graph.scale)
    faster = sg.sg_overapprox(ct.ss(factor * sys.A, factor * sys.B, sys.C, sys.D), tol=1e-2)
    louder = sg.sg_overapprox(factor * sys, tol=1e-2)
    assert faster.distance(points) == expected
    assert louder.distance(factor * points) / factor == expected
    assert (faster.hard, louder.hard) == (graph.hard, graph.hard)


@pytest.mark.long
@pytest.mark.parametrize("sys", [paper.third_order(), STABLE["not normal"], 1 / (s * (s + 1))])
def test_certificates_survive_pickling_but_not_tampering(sys):
    graph = pickle.loads(pickle.dumps(sg.sg_overapprox(sys, tol=3e-2)))
    assert graph.verify()
    other = as_model(ct.ss(sys) * 1e3 - 1e4 * np.eye(sys.ninputs), "sys").exact
    refuted = 0
    for certificate in graph.certificates:
        (a, b), (_, c) = certificate.Pi
        tighter = np.array([[a, b], [b, c - 0.2 * graph.scale * (abs(a) * graph.scale + abs(b))]])
        assert not replace(certificate, Pi=tighter).verify()
        refuted += not replace(certificate, system=other).verify()
    assert refuted


def test_a_soft_certificate_cannot_pose_as_hard_nor_an_unstable_system_as_stable():
    graph = sg.sg_overapprox(1 / (s + 1))
    holes = [c for c in graph.certificates if 0 < -c.Pi[0, 1] < c.Pi[0, 0]]
    assert len({type(c) for c in holes}) == 2
    assert not any(replace(c, hard=True).verify() for c in holes)
    # This has the same response but for its sign of frequency.
    mirrored = as_model(1 / (1 - s), "sys").exact
    assert not replace(graph.stability, system=mirrored).verify()
    assert not any(replace(c, system=mirrored).verify() for c in graph.certificates)


@pytest.mark.parametrize(
    "sys",
    [
        paper.third_order(),
        ct.sample_system(paper.third_order(), 0.5),
        ct.ss([[-1, 2], [-2, -1]], np.eye(2), np.eye(2), 0),
    ],
)
def test_the_frequency_route_the_lmi_route_and_the_exact_graph_agree(sys):
    graph = sg.sg_overapprox(sys, tol=3e-3)
    points = graph.gain * PLANE / 6
    expected = pytest.approx(graph.distance(points), abs=4e-3 * graph.gain)
    assert sg.sg_overapprox(sys, tol=3e-3, method="lmi").distance(points) == expected
    assert sg.sg_exact(sys).distance(points) == expected


@pytest.mark.parametrize("sys", [STABLE["not normal"], (s + 3) / ((s - 1) * (s + 2))])
def test_both_routes_give_the_same_hard_graph(sys):
    graph, other = (sg.sg_overapprox(sys, hard=True, tol=1e-2, method=m) for m in ("auto", "lmi"))
    points = graph.scale * PLANE / 12
    assert other.distance(points) == pytest.approx(graph.distance(points), abs=2e-2 * graph.scale)


@pytest.mark.long
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("band", [(0, 0.2), (0.3, 0.8), (1, np.inf)])
def test_a_band_holds_its_own_frequencies_only(band, dt):
    sys = ct.sample_system(paper.third_order(), dt) if dt else paper.third_order()
    graph = sg.sg_overapprox(sys, omega_limits=band)
    omega = np.linspace(0, 1, 4000) ** 3 * (min(band[1], np.pi / (dt or 0.01)) - band[0]) + band[0]
    outside, excess = plants.outside_and_excess(
        graph, plants.graph_points(plants.response(sys, omega))
    )
    assert graph.verify()
    assert outside <= 1e-9
    assert excess <= 1.5e-3


@pytest.mark.parametrize(
    ("sys", "options", "words"),
    [
        (ct.ss(-np.eye(2001), np.ones((2001, 1)), np.ones((1, 2001)), 0), {}, "balanced_reduction"),
        (np.ones((33, 33)), {}, "limit is 32"),
        (1 / s, {"omega_limits": (1, 2)}, "needs a stable system"),
        (ct.tf(1, [1, 0], 1), {"omega_limits": (4, 5)}, "Nyquist frequency"),
        (ct.frd([1, 2], [1, 2]), {"omega_limits": (4, 5)}, "a measured frequency"),
        (ct.frd([1, 2], [1, 2]), {"method": "lmi"}, "no state-space form"),
        (sg.DelaySystem(1 / (s + 1), 1), {"method": "lmi"}, "no state-space form"),
    ],
)
def test_what_the_route_cannot_do_is_refused_with_the_way_out(sys, options, words):
    with pytest.raises(ValueError, match=words):
        sg.sg_overapprox(sys, **options)


@pytest.mark.long
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("sys", [paper.third_order(), STABLE["not normal"]])
def test_measured_data_give_the_models_graph_but_no_certificate(sys, hard):
    data = sg.sg_overapprox(ct.frd(sys, np.geomspace(1e-3, 1e3, 400)), hard=hard, tol=1e-2)
    graph = sg.sg_overapprox(sys, hard=hard, tol=1e-2)
    points = graph.gain * PLANE / 6
    assert not data.certified
    assert "400 frequencies" in data.assumptions[0]
    assert all(certificate.verify() for certificate in data.certificates[:10])
    assert data.distance(points) == pytest.approx(graph.distance(points), abs=2e-2 * graph.gain)


def test_a_gain_cannot_slip_between_measured_points():
    data = ct.frd(paper.third_order(), np.geomspace(0.01, 100, 300))
    assert not sg.sg_feedback_margin(data).certified
    assert sg.sg_overapprox(20 * data).distance(np.linspace(-2.3, -2.1, 2001)).min() < 1e-3
    assert sg.sg_feedback_margin(20 * data).margin == 0
