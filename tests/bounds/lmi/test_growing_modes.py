import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import control_sg as sg
from control_sg.bounds.lmi import oracle
from control_sg.bounds.lmi.growing_modes import grows_in_loop
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.systems.adapter import as_model

s = ct.tf("s")
CENTERS = np.array([-7.0, -1.3, -0.4, -0.1, 0.2, 0.9, 3.0])


def grows(system, centers=CENTERS):
    return grows_in_loop(Conditions(as_model(system, "sys")), centers)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]))
def test_the_centres_are_those_whose_loop_has_an_unstable_pole(seed, dt):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 3)
    A, B, C = (rng.normal(size=shape) for shape in ((n, n), (n, m), (m, n)))
    poles = np.array([np.linalg.eigvals(A + B @ C / k) for k in CENTERS])
    growth = (np.abs(poles) - 1 if dt else poles.real).max(axis=1)
    found = grows(ct.ss(A, B, C, 0, dt))
    assert not found[growth <= 0].any() and found[growth > 0.01].all()


def test_a_hidden_unstable_mode_fills_no_hole():
    hidden = ct.ss(np.diag([1.0, -1]), [[0], [1]], [[0, 1]], 0)
    assert grows(hidden).tolist() == [0 < k < 1 for k in CENTERS]


def test_a_mode_outside_the_cone_of_its_flow_does_not_count():
    # Along y = k u, the state has the sign of k u, which this law forbids for k < 0.
    M = np.array([[0, 1], [1, 0]])
    reset = sg.ResetSystem(ct.ss(2, 1, 1, 0), [[0]], M)
    assert grows(reset).tolist() == (CENTERS > 0).tolist()
    assert grows(reset.base)[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: (3 / (s + 1) ** 3 * 4 * sg.fore(5)).feedback(),
        lambda: 1 / (s - 1) + 0.2 * sg.fore(5),
        lambda: sg.PolytopicSystem([ct.ss(1, 1, 1, 0), ct.ss(0.5, 2, 1, 0)]),
    ],
)
def test_the_graph_is_the_one_that_the_solver_alone_finds(make, monkeypatch):
    graph = sg.sg_overapprox(make(), storage="quadratic")
    monkeypatch.setattr(oracle, "grows_in_loop", lambda _, centers: np.zeros(len(centers), bool))
    solved = sg.sg_overapprox(make(), storage="quadratic")
    assert graph.hard and len(solved.corners) and graph.verify()
    for one, other in ((graph, solved), (solved, graph)):
        size = np.maximum(np.abs(one.corners), one.scale)
        assert (other.distance(one.corners) < 3e-3 * size**2 / one.scale).all()
