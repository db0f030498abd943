import pickle

import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests import paper
from tests.linear import plants

s = ct.tf("s")
L = paper.third_order()
G = ct.ss([[-1, 2], [0, -3]], np.eye(2), np.eye(2), 0, name="G")


@pytest.mark.long
@pytest.mark.parametrize("sys", [L, ct.sample_system(L, 0.2), sg.DelaySystem(L, 0.3)])
def test_against_one_the_margin_is_the_least_distance_from_minus_one_over_tau(sys):
    result = pickle.loads(pickle.dumps(sg.sg_frequency_margin(sys)))
    true = sg.sg_feedback_margin(sys, hard=False, tol=1e-4).margin
    assert result.certified
    assert 0.989 * true <= result.margin <= true * (1 + 1e-4)
    assert result.margins.min() == pytest.approx(true, rel=1e-2)


def test_it_certifies_a_loop_whose_whole_graphs_overlap():
    pair = 1 / (s * s + 0.2 * s + 1), 0.5 * s * s / (s * s + 4 * s + 100)
    assert not sg.sg_feedback_margin(*pair).certified
    result = sg.sg_frequency_margin(*pair)
    assert result and "certified stable" in str(result)
    assert result.gain_bound >= plants.true_gain(plants.closed_loop(*pair)[0])


def test_the_verdict_covers_frequencies_that_are_not_in_omega():
    sys = 0.1 / (s + 1) - 3e-6 * s / (s * s + 2e-6 * s + 2)
    result = sg.sg_frequency_margin(sys, omega=[0.1, 1, 10])
    assert result.margins.min() > 0.9
    assert not result.certified
    assert result.gain_bound == np.inf


def test_the_verdict_covers_every_tau():
    # This loop is stable, but not with a lower gain.
    sys = 1e3 * (s + 1) ** 2 / ((s + 0.01) ** 3 * (1e-4 * s + 1))
    assert not sg.sg_frequency_margin(sys).certified


@pytest.mark.parametrize("seed", range(16))
def test_a_certified_random_loop_is_stable_and_within_its_gain_bound(seed):
    rng = np.random.default_rng(seed)
    size, sign = 1 + (seed % 4 == 0), 1 if seed % 5 == 0 else -1
    pair = [plants.random_system(rng, "stable", size, seed % 3 == 0, 2) for _ in range(2)]
    result = sg.sg_frequency_margin(*pair, sign=sign, omega=[1], tol=0.2)
    loop, margin = plants.closed_loop(*pair, sign)
    if result.certified:
        assert margin > 0
        assert result.gain_bound >= plants.true_gain(loop)
    else:
        assert not sg.sg_feedback_margin(*pair, sign=sign, hard=False, tol=1e-2).certified


@pytest.mark.long
def test_the_margin_of_matrices_is_that_of_their_graphs():
    first, second = np.array([[1, 2], [0, 3]]), np.array([[1, -1], [2, 0.5]]) / 4
    true = sg.sg_feedback_margin(first, second, hard=False).margin
    result = sg.sg_frequency_margin(first, second, omega=1)
    assert result.margins == pytest.approx([true], rel=1e-2)
    assert 0.98 * true <= result.margin <= true * 1.002


def test_data_and_hidden_modes_are_never_certified():
    data = ct.frd(L, np.geomspace(0.01, 100, 300))
    result = sg.sg_frequency_margin(data)
    assert not result.certified
    assert result.margin == pytest.approx(0.6366, rel=1e-2)
    assert sg.sg_frequency_margin(20 * data).margin == 0
    assert not sg.sg_frequency_margin(ct.ss(np.diag([1, -1]), [[0], [1]], [[1, 1]], 0)).certified


@pytest.mark.parametrize("sys", [G, ct.sample_system(G, 0.5), L / s])
def test_the_graph_at_one_frequency_is_that_of_the_matrix(sys):
    graphs = sg.sg_at_frequencies(sys, [2 * np.pi, 0.5], tol=1e-2)
    assert list(graphs.omega) == [2 * np.pi, 0.5]
    for graph, H in zip(graphs, plants.response(sys, graphs.omega), strict=True):
        outside, excess = plants.outside_and_excess(
            graph, plants.graph_points(H[None], count=20000)
        )
        assert outside <= 1e-9
        assert excess <= 2e-2
        assert all(certificate.verify() for certificate in graph.certificates)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sg.sg_frequency_margin(1 / s), ValueError, "sys1 .* is not proved stable"),
        (lambda: sg.sg_frequency_margin(L, sg.Sector(0, 1)), TypeError, "sys2 must be linear"),
        (lambda: sg.sg_frequency_margin(L, G), ValueError, "sys2 must be 1x1"),
        (lambda: sg.sg_frequency_margin(L, sign=2), ValueError, "sign must be"),
        (lambda: sg.sg_frequency_margin(L, tol=1), ValueError, "tol must be below 1"),
        (lambda: sg.sg_at_frequencies(1 / s, [0, 1]), ValueError, "avoid the poles"),
        (lambda: sg.sg_at_frequencies(L, [-1]), ValueError, "omega must be at least 0"),
        (lambda: sg.sg_at_frequencies(L, []), ValueError, "omega must be a flat list"),
        (lambda: sg.sg_at_frequencies(ct.tf(1, [1, 0], 1), 4), ValueError, "Nyquist frequency"),
        (lambda: sg.sg_at_frequencies(ct.frd(L, [1, 2]), 3), ValueError, "was measured"),
    ],
)
def test_bad_input_is_refused_by_name(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("periods", [(True, 0.1), (0.1, True)])
def test_an_open_sampling_time_is_that_of_the_other_system(periods):
    first, second = ct.tf(-0.9, [1, 0.5], periods[0]), ct.tf([0.2, 0.3], [1, 0, 0.6], periods[1])
    result = sg.sg_frequency_margin(first, second)
    assert result.worst_frequency == pytest.approx(np.pi / 0.1)
    assert result.margins.min() == pytest.approx(0.5 / 0.9)
