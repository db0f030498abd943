import dataclasses
import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import control_sg as sg
from control_sg.proof.arithmetic.rational import exact, rounded
from control_sg.proof.lmi import storage as lift
from control_sg.proof.lmi.storage import Fan
from tests import paper
from tests.benchmarks.storage import compare, random_switched
from tests.zoo import random_system

QUADRANTS = [np.diag(signs) @ np.eye(2, 3) for signs in ((1, 1), (-1, 1), (-1, -1), (1, -1))]


def modes(*matrices, dt=0):
    return [ct.ss(A, [[0], [1]], [[1, 0]], 0, dt) for A in matrices]


def storage_at(certificate, x):
    """Return the storage at each row of x, by the formula of a cone that holds it."""
    fan = certificate.conditions.storage.fan
    even = len(certificate.P) < len(fan.rays) + len(fan.frame) - fan.rank
    coordinates = np.linalg.inv(rounded([fan.basis(cell) for cell in fan.cells]))
    lifts = rounded([fan.embedding(cell, even) for cell in fan.cells]) @ coordinates
    holders = (coordinates[:, : fan.rank] @ x.T).min(axis=1).argmax(axis=0)
    lifted = (lifts[holders] @ x[..., None])[..., 0]
    return np.sum(lifted @ certificate.P * lifted, axis=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "gain", "areas"),
    [(paper.reset, 0.81, (0.746, 0.332, 0.280)), (paper.piecewise, 0.8333, (1.099, 0.456, 0.401))],
)
def test_the_papers_examples_shrink_to_the_reference_areas(make, gain, areas):
    plain, coarse, default = (
        sg.sg_overapprox(make(), **options)
        for options in ({"storage": "quadratic"}, {"cones": 4}, {})
    )
    assert [g.area for g in (plain, coarse, default)] == pytest.approx(areas, abs=2e-3)
    assert default.storage == "piecewise" and default.gain == pytest.approx(gain, abs=1e-4)
    assert default.area <= 0.4 * plain.area
    assert plain.distance(default.corners).max() < 1e-3 * gain
    assert pickle.loads(pickle.dumps(default)).verify()


@pytest.mark.long
@pytest.mark.parametrize(("gain", "speed"), [(1e8, 1e-8), (1e-8, 1e8)])
@pytest.mark.parametrize("make", [paper.reset, paper.piecewise])
def test_units_only_rescale_the_answer(make, gain, speed):
    scaled, graph = (sg.sg_overapprox(make(*units), cones=4) for units in ((gain, speed), ()))
    assert scaled.area / gain**2 == pytest.approx(graph.area, rel=1e-3) and not scaled.hard


@pytest.mark.long
def test_only_piecewise_storage_proves_this_system_stable():
    # The orbits are flowers with four petals, along which no quadratic form keeps falling.
    tall, wide = [[-0.1, 1], [-5, -0.1]], [[-0.1, 5], [-1, -0.1]]
    diagonals = [E[:, :2] @ [[1, 1, 0], [1, -1, 0]] for E in QUADRANTS]
    flower = sg.PiecewiseLinearSystem(modes(tall, wide, tall, wide), diagonals)
    assert sg.sg_overapprox(flower, storage="quadratic", tol=0.1).stability is None
    graph = sg.sg_overapprox(flower, tol=0.01)
    assert not graph.hard and graph.bounded and graph.verify()
    assert graph.contains(sg.sg_underapprox(flower, seed=0, count=50, extremal=False).points).all()


def test_switching_that_destabilises_two_stable_modes_is_not_proved_stable():
    tall, wide = [[-0.1, 1], [-5, -0.1]], [[-0.1, 5], [-1, -0.1]]
    system = sg.PiecewiseLinearSystem(modes(wide, tall, wide, tall), QUADRANTS)
    t = np.linspace(0, 10, 101)
    assert abs(sg.hybrid_response(system, t, 0 * t, initial_state=[1, 0]).outputs).max() > 100
    graph = sg.sg_overapprox(system, tol=0.1)
    assert graph.stability is None and not graph.bounded


@pytest.mark.long
@pytest.mark.parametrize("tilt", [0, np.cos(np.pi / 2), -1e-15, 1e-13, 2e-11])
def test_an_unstable_sliding_mode_is_not_proved_stable(monkeypatch, tilt):
    # Both modes are stable, and both push onto x1 = 0, x2 < 0, along which x2' = x2.
    system = sg.PiecewiseLinearSystem(
        modes([[-2, 2], [-4, 1]], [[-2, -2], [4, 1]]), [[1, tilt, 0], [-1, -tilt, 0]]
    )
    assert sg.sg_overapprox(system, tol=0.1).stability is None
    if not tilt:
        monkeypatch.setattr(lift, "_sliding", lambda *_: [])
        assert sg.sg_overapprox(system, tol=0.1).stability is not None


@pytest.mark.long
@pytest.mark.parametrize("tilt", [0, np.cos(np.pi / 2)])
def test_the_bound_holds_a_sliding_trajectory(tilt):
    # Here x2' = -x2 / 4 + u along the wall, whose gain of 4 neither mode comes near.
    matrices = [[-2, 2], [-4, -0.25]], [[-2, -2], [4, -0.25]]
    system = sg.PiecewiseLinearSystem(
        [ct.ss(A, [[0], [1]], [[0, 1]], 0) for A in matrices], [[1, tilt, 0], [-1, -tilt, 0]]
    )
    graph = sg.sg_overapprox(system, tol=0.01)
    assert graph.storage == "piecewise" and graph.contains(4) and graph.gain < 4.01


def test_a_mode_on_a_sliver_is_kept():
    # The state stays on x2 = 0, where the second mode may act and grow.
    matrices = -np.eye(2), np.diag([1, -1])
    system = sg.PiecewiseLinearSystem(
        [ct.ss(A, [[1], [0]], [[1, 0]], 0) for A in matrices], [[], [[0, 1, 0], [2e-12, -1, 0]]]
    )
    assert sg.sg_overapprox(system, cones=4, interior_centers=0).gain == np.inf


@pytest.mark.long
def test_discrete_time_bound_holds_simulated_points():
    A1, A2 = [[0.7, 0.1], [0, -0.7]], [[0.2, -0.9], [0.5, 0.1]]
    system = sg.PiecewiseLinearSystem(modes(A1, A2, A1, A2, dt=1), QUADRANTS)
    graph, plain = (
        sg.sg_overapprox(system, tol=0.01, **o) for o in ({"cones": 4}, {"storage": "quadratic"})
    )
    assert graph.storage == "piecewise" and graph.area < 0.95 * plain.area
    assert graph.distance(sg.sg_underapprox(system, seed=0, bound=graph).points).max() < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 9, 12])
def test_random_systems_hold_their_simulated_points(seed):
    tight, plain, _, outside = compare(seed, count=60, cones=4, tol=0.01)
    assert tight.storage == "piecewise" and tight.verify() and outside < 1e-7
    assert tight.gain <= plain.gain * (1 + 1e-6)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_the_storage_is_continuous_and_not_negative(seed):
    graph = sg.sg_overapprox(random_switched(seed), hard=True, cones=8, interior_centers=0.1)
    (certificate,) = graph.certificates
    fan, rng = certificate.conditions.storage.fan, np.random.default_rng(seed)
    n = len(fan.frame)
    # Points of the cones' walls, approached from random sides.
    bases = [rounded(fan.basis(cell)) for cell in fan.cells]
    walls = np.array([basis @ np.append(0, rng.random(n - 1)) for basis in bases])
    values = np.array(
        [storage_at(certificate, walls + 1e-10 * rng.normal(size=n)) for _ in range(8)]
    )
    assert np.ptp(values, axis=0).max() < 1e-7 * values.max()
    assert storage_at(certificate, rng.normal(size=(500, n))).min() >= 0


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_splitting_keeps_a_fan_conforming(seed, rank):
    rng, fan = np.random.default_rng(seed), Fan.orthants(np.eye(rank), rank)
    for _ in range(5):
        i, j = rng.choice(fan.cells[rng.integers(len(fan.cells))], 2, replace=False)
        fan = fan.split(i, j, exact(rng.uniform(0.2, 1, 2)) @ fan.rays[[i, j]])
    x = rng.normal(size=(50, rank))
    bases = rounded([fan.basis(cell) for cell in fan.cells])
    holders = (np.linalg.solve(bases, x.T[None]) >= 0).all(axis=1)
    assert fan.is_conforming() and np.all(holders.sum(axis=0) == 1)


def test_a_partition_with_a_gap_or_a_fold_fails_the_check():
    (certificate,) = sg.sg_overapprox(paper.piecewise(), cones=4, interior_centers=0).certificates
    fan = certificate.conditions.storage.fan
    folded = fan.rays[[*range(4), 5, 4, 6, 7]]
    for change, holds in (({}, True), ({"cells": fan.cells[1:]}, False), ({"rays": folded}, False)):
        changed = dataclasses.replace(fan, **change)
        storage = dataclasses.replace(certificate.conditions.storage, fan=changed)
        conditions = dataclasses.replace(certificate.conditions, storage=storage)
        # The sizes of the witnesses could also fail the check, so the fan is asked as well.
        assert changed.is_conforming() == holds
        assert dataclasses.replace(certificate, conditions=conditions).verify() == holds
    assert not dataclasses.replace(certificate, P=1.05 * certificate.P).verify()


def test_the_result_says_when_the_storage_stayed_quadratic():
    graph = sg.sg_overapprox(sg.higs(), storage="piecewise")
    assert graph.storage == "quadratic" and "Piecewise storage is for" in graph.notes[0]


@pytest.mark.long
@pytest.mark.parametrize("tilt", [1e-9, -1e-9])
def test_sliding_is_kept_across_a_gap_too_narrow_to_be_refused(tilt):
    T = np.array([[1, 1], [0, 1]])
    matrices = (np.linalg.solve(T, A @ T) for A in ([[-2, 2], [-4, 1]], [[-2, -2], [4, 1]]))
    system = sg.PiecewiseLinearSystem(modes(*matrices), [[1, 1, 0], [-1, -1 + tilt, 0]])
    assert sg.sg_overapprox(system, tol=0.1, cones=8).stability is None


def test_a_partial_reset_keeps_its_storage_through_several_reductions():
    graph = sg.sg_overapprox(random_system("sector law", 2), tol=0.01)
    assert graph.storage == "piecewise" and graph.gap <= 0.01


def test_piecewise_storage_nearly_meets_the_worst_switching_of_a_polytope():
    vertices = [[-0.5, 0.5], [-0.5, -0.5]], [[-2.5, 2.5], [-2.5, 1.5]]
    system = sg.PolytopicSystem([ct.ss(A, [[1], [0]], [[1, 0]], 0) for A in vertices])
    graph, steps = sg.sg_overapprox(system, tol=0.01), [ct.c2d(v, 0.25) for v in system.vertices]
    # Under switching after 2 s and 1 s in turn, the response to each input sample is a column.
    x, rows = np.zeros((2, 600)), []
    for k in range(600):
        rows.append(x[0])
        x = steps[k % 12 >= 8].A @ x + steps[k % 12 >= 8].B * (np.arange(600) == k)
    assert graph.verify() and 3.2 < np.linalg.norm(rows, 2) < graph.gain < 4.2
    assert sg.sg_overapprox(system, storage="quadratic", tol=0.01).gain > 16


@pytest.mark.long
@pytest.mark.parametrize(
    "system",
    [
        sg.feedback(ct.tf(1, [1, 1, 1]), sg.higs(2, 3)),
        sg.PolytopicSystem(
            [
                ct.ss([[-0.5, 0.5], [-0.5, -0.5]], [[1], [0]], [[1, 0]], 0),
                ct.ss([[-2.5, 2.5], [-2.5, 1.5]], [[1], [0]], [[0.5, 0.5]], 0.1),
            ]
        ),
    ],
    ids=["a loop around a HIGS", "a polytope whose output varies"],
)
def test_it_cuts_the_quadratic_bound_and_holds_every_simulated_point(system):
    tight, plain = (sg.sg_overapprox(system, storage=k, tol=0.02) for k in ("auto", "quadratic"))
    points = sg.sg_underapprox(system, seed=0, count=100, bound=tight).points
    assert tight.verify() and tight.area < plain.area / 4
    assert tight.distance(points).max() < 1e-6


def test_a_state_that_is_held_while_another_slides_gets_no_piecewise_storage():
    # With x1 held at 0 and the friction's state sliding at 0, x2 grows as exp(0.1 t).
    base = ct.ss([[-1, -1], [0, 0.1]], [[0], [1]], [[0, 1]], 0)
    held = sg.ResetSystem(base, np.diag([0, 1]), [[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    minus, plus = ct.ss(-1, -1, 1, 0), ct.ss(-1, 1, 1, 0)
    cones = [np.diag(signs) for signs in ([1, 1], [1, -1], [-1, 1], [-1, -1])]
    friction = sg.PiecewiseLinearSystem([minus, plus, plus, minus], cones)
    graph = sg.sg_overapprox(sg.feedback(held, friction), cones=32, tol=0.2)
    assert graph.storage == "quadratic" and not graph.bounded


def test_a_cone_is_entered_from_a_wall_on_which_a_reset_lands():
    base = ct.ss([[-2.6, -1.1], [-1.2, -1.2]], [[-1], [1]], [[1, 1.1]], 0.5)
    system = sg.ResetSystem(base, np.diag([0, 0.5]), [[-2, -1, 0], [-1, 0, 0], [0, 0, 0]])
    assert sg.sg_overapprox(system).area == pytest.approx(0.156, abs=2e-3)
