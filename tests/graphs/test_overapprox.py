import dataclasses
import io
import pickle

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg import progress
from tests import paper
from tests.linear.plants import lightly_damped

LAG = ct.tf(1, [1, 1], name="lag")


def test_a_graph_is_immutable_and_survives_pickling():
    graph = pickle.loads(pickle.dumps(sg.sg_overapprox(paper.reset(), storage="quadratic")))
    assert graph.sysname == "R" and graph.verify()
    with pytest.raises(dataclasses.FrozenInstanceError):
        graph.certified = False
    with pytest.raises(ValueError, match="read-only"):
        graph.constraints[0] = 0


def test_negation_scaling_and_shift_give_the_graph_of_that_system():
    L = paper.third_order()
    graph, z = sg.sg_overapprox(L), np.linspace(-4, 4, 41) + 0.3j
    for mapped, system in (
        (-graph, -L),
        (np.float64(2.5) * graph, 2.5 * L),
        (1 - graph / 2, 1 - L / 2),
    ):
        assert mapped.verify()
        assert mapped.distance(z) == pytest.approx(sg.sg_overapprox(system).distance(z), abs=4e-3)
    assert (0 * graph).gain == 0 and graph.inverse().inverse().area == graph.area
    with pytest.raises(TypeError, match="real"):
        1j * graph


def test_a_finer_tolerance_is_met():
    coarse, fine = (
        sg.sg_overapprox(paper.reset(), storage="quadratic", tol=t) for t in (1e-2, 1e-4)
    )
    assert 1e-3 < fine.distance(coarse.corners).max() / fine.gain <= 1e-2 and fine.gap <= 1e-4


def test_a_filled_stretch_of_the_axis_does_not_cost_one_solve_for_each_tol(monkeypatch):
    steps = []
    monkeypatch.setattr("control_sg.search.lmi.oracle.advance", lambda: steps.append(1))
    graph = sg.sg_overapprox(LAG, hard=True, method="lmi", tol=1e-4)
    assert graph.area == pytest.approx(np.pi / 4) and 16 < len(steps) < 80


def test_a_graph_that_is_one_circle_has_no_gap():
    assert sg.sg_overapprox(sg.DelaySystem(0.5, 1)).gap < 1e-3


def test_an_unbounded_graph_with_no_exact_half_plane_reaches_its_tolerance():
    graph = sg.sg_overapprox(ct.ss(0, 0.1, 1, 0) * (1e-3 * lightly_damped(30) + 1))
    assert not graph.bounded and graph.gap <= 1e-3


def test_a_list_gives_a_list_and_a_nested_list_is_a_matrix():
    assert [g.sysname for g in sg.sg_overapprox([LAG, paper.third_order()])] == ["lag", "L"]
    assert sg.sg_overapprox([[1, 0], [0, 3]]).gain == pytest.approx(3)
    assert sg.sg_overapprox([]) == []


@pytest.mark.parametrize(
    ("asked", "terminal", "shown"),
    [(None, True, True), (None, False, False), (True, False, True), (False, True, False)],
)
def test_progress_shows_only_where_it_is_watched_or_asked_for(monkeypatch, asked, terminal, shown):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0)
    sg.sg_overapprox(LAG, method="lmi", progress=asked)
    assert ("lag" in stream.getvalue()) == shown


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"tol": 0}, ValueError, "tol must be at least"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"tol": "small"}, TypeError, "tol must hold real numbers"),
        ({"hard": "yes"}, TypeError, "hard must be True, False or None"),
        ({"method": "grid"}, ValueError, "method must be one of"),
        ({"storage": "cubic"}, ValueError, "storage must be one of"),
        ({"solver": "NOPE"}, ValueError, "solver must be an installed.*CLARABEL"),
        ({"solver": "SCIPY"}, ValueError, "semidefinite"),
        ({"solver": 3}, TypeError, "solver must be a name"),
        ({"cones": 1000}, ValueError, "cones must be a whole number from 2"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"interior_centers": [1j]}, TypeError, "interior_centers must be real"),
        ({"exterior_centers": [np.inf]}, ValueError, "exterior_centers must be finite"),
        ({"exterior_centers": np.eye(2)}, ValueError, "exterior_centers must be a flat list"),
        ({"interior_centers": []}, ValueError, "no centre"),
        ({"interior_centers": 0, "method": "frequency"}, ValueError, "by LMI"),
        ({"omega_limits": (2, 1)}, ValueError, "omega_limits must have"),
        ({"colour": "red"}, TypeError, "colour"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        sg.sg_overapprox(LAG, **options)


def test_each_route_refuses_what_it_cannot_take():
    with pytest.raises(ValueError, match="for LTI systems"):
        sg.sg_overapprox(paper.reset(), method="frequency")
    large = ct.ss(-np.diag(np.arange(1, 52)), np.ones((51, 1)), np.ones((1, 51)), 0)
    with pytest.raises(ValueError, match=r"at most 50.*method='frequency'"):
        sg.sg_overapprox(large, method="lmi")
