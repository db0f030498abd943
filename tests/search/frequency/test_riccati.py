"""With many channels each constraint is proved by a storage, and the graph is the true one."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg.proof.frequency.certificates import RiccatiCertificate, is_dissipative
from control_sg.proof.models.state_space import Realisation
from tests.benchmarks.frequency import extreme_points
from tests.linear import plants


def storages(graph):
    return [proof for proof in graph.certificates if isinstance(proof, RiccatiCertificate)]


@pytest.mark.long
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("kind", ["stable", "resonant", "defective"])
def test_the_graph_holds_the_response_and_little_more(kind, discrete):
    G = plants.random_system(np.random.default_rng(1), kind, 6, discrete, states=6)
    graph = sg.sg_overapprox(G, tol=1e-2)
    points = np.append(plants.inner_points(G, 3e-3), extreme_points(G, 3e-3))
    outside, excess = plants.outside_and_excess(graph, points)
    assert graph.verify() and len(storages(graph)) > len(graph.certificates) / 2
    assert outside < 1e-9 and excess < 1.1e-2
    assert graph.gain == pytest.approx(plants.true_gain(G), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["unstable", "integrating"])
@pytest.mark.parametrize("seed", range(6))
def test_a_loop_with_many_channels_is_certified_just_if_it_is_stable(kind, seed):
    G = plants.random_system(np.random.default_rng(seed), kind, 6 + seed, seed % 3 == 0)
    (distance, depth), result = (
        plants.distance_from_minus_one(G),
        sg.sg_feedback_margin(G, tol=0.02),
    )
    assert result.certified == (depth > 0) and result.graph.verify()
    assert not result.certified or 0.97 * distance < result.distance <= distance * (1 + 1e-6)


def test_a_storage_proves_no_tighter_constraint_and_no_hole_of_the_hard_graph():
    graph = sg.sg_overapprox(ct.ss(-np.diag(np.linspace(1, 1.3, 6)), np.eye(6), np.eye(6), 0))
    holes = [proof for proof in storages(graph) if proof.Pi[0, 0] > 0 and 0 < -proof.Pi[0, 1] < 1]
    assert holes and not any(replace(proof, hard=True).verify() for proof in holes)
    for proof in storages(graph):
        assert not replace(proof, Pi=proof.Pi - np.diag([0, 0.1])).verify()


@pytest.mark.parametrize("discrete", [False, True])
def test_the_check_excuses_no_rounding(discrete):
    """Both models have the gain 1, with the storage p x^2."""
    A, B, p = (0.5, 0.5, 2.0) if discrete else (-1.0, 1.0, 1.0)
    model = Realisation([[A]], [[B]], [[1.0]], [[0.0]], discrete)
    results = [
        is_dissipative(model, np.diag([-1, c]), np.array([[p]]), True)
        for c in (1 - 1e-15, 1 + 1e-9)
    ]
    assert results == [False, True]
