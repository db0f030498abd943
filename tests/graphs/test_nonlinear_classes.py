import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests import paper
from tests.benchmarks.containment import excess
from tests.zoo import KINDS, SAMPLED, ZOO, random_system, s

CUBIC = 1 / (s + 1) ** 3
SEARCHED = ("clegg", "fore, dwell", "sore, crossing", "higs", "saturated loop", "polytopic")


@pytest.mark.long
@pytest.mark.parametrize("name", ZOO)
def test_every_sampled_point_lies_in_the_bound(name):
    storage = "auto" if "paper" in name or "saturated" in name else "quadratic"
    assert excess(ZOO[name](), count=30, storage=storage, extremal=name in SEARCHED) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize(("seed", "hard", "storage"), [(0, True, "quadratic"), (1, None, "auto")])
@pytest.mark.parametrize("kind", KINDS)
def test_every_sampled_point_of_a_random_system_lies_in_its_bound(kind, seed, hard, storage):
    assert excess(random_system(kind, seed), 20, hard, storage, extremal=bool(hard)) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize(
    "H", [paper.reset(), sg.fore(2), sg.higs(3, 0.8), 0.9 * sg.saturation()], ids=repr
)
def test_simulated_loop_respects_its_gain_bound(H):
    margin = sg.sg_feedback_margin(H, paper.third_order(), storage="quadratic")
    reached = sg.sg_underapprox(
        H.feedback(paper.third_order()), seed=0, count=40, extremal=False
    ).gain
    assert margin.certified
    assert 0.1 * margin.gain_bound < reached <= margin.gain_bound


def test_sector_is_its_disc():
    graph = sg.sg_overapprox(sg.Sector(-1, 3))
    assert (graph.gain, graph.area) == pytest.approx((3, 4 * np.pi))
    assert graph.distance(1 + 5j) == pytest.approx(3)


def test_lure_lag_has_gain_two():
    system = sg.LureSystem(ct.ss(-1, [[1, 1]], [[1], [1]], 0), sg.Sector(-0.5, 0.5))
    assert sg.sg_overapprox(system).gain == pytest.approx(2, rel=2e-3)


def test_sector_of_no_width_is_a_gain():
    graph = sg.sg_overapprox(sg.feedback(1 / s, sg.Sector(2, 2)))
    assert graph.gain == pytest.approx(0.5, rel=2e-3)
    assert graph.distance(0.25) == pytest.approx(0.25, rel=2e-3)


@pytest.mark.parametrize(("plant", "limit"), [(CUBIC, 4), (SAMPLED, 0.65104)])
def test_circle_criterion_holds_up_to_its_limit(plant, limit):
    below, above = sg.Sector(0, 0.995 * limit), sg.Sector(0, 1.005 * limit)
    assert sg.sg_feedback_margin(plant, below).certified
    assert not sg.sg_feedback_margin(plant, above).certified
    assert np.isfinite(sg.sg_overapprox(sg.feedback(plant, below), tol=1e-2).gain)
    with pytest.raises(ValueError, match="hard=True"):
        sg.sg_overapprox(sg.feedback(plant, above), hard=False)


def test_loop_that_a_switching_gain_destabilises_is_not_certified():
    plant, sector = 1 / (s**2 + 0.2 * s), sg.Sector(1, 9)
    assert not sg.sg_feedback_margin(plant, sector).certified
    t = np.linspace(0, 20, 201)
    pumping = np.where(np.sin(4.4 * t) > 0, 9, 1)
    response = sg.hybrid_response(sg.feedback(plant, sector), t, 0, [1, 1], schedule=pumping)
    assert np.abs(response.outputs).max() > 100


def test_vector_sector_has_the_reference_gain_bound():
    L = paper.third_order()
    plant = ct.combine_tf([[0.1 / (s + 1), L], [0.1 * L, 0.2 / (s + 5)]])
    margin = sg.sg_feedback_margin(plant, sg.Sector(-np.sqrt(0.1), np.sqrt(0.1)))
    assert margin.gain_bound == pytest.approx(2.276, rel=2e-3)


def test_multiplier_for_each_channel_is_tighter_than_one_for_both():
    plant = ct.ss(-np.eye(2), [[1, 0, 0.1], [0, 0.5, 0]], [[1, 0], [1, 0], [0, 10]], 0)
    apart = sg.sg_overapprox(sg.LureSystem(plant, [sg.Sector(-1, 1)] * 2))
    mixed = sg.sg_overapprox(sg.LureSystem(plant, sg.Sector(-1, 1, size=2)))
    assert apart.gain == pytest.approx(2, rel=2e-3)
    assert mixed.gain > 10


def test_higs_is_no_looser_than_its_sector():
    edge = np.concatenate(sg.sg_overapprox(sg.higs(5, 2)).boundary())
    assert np.abs(edge - 1).max() < 1 + 1e-9


def test_laws_of_a_sore_have_different_graphs():
    sector, crossing = (
        sg.sg_overapprox(sg.sore(law=law), storage="quadratic") for law in ("sector", "crossing")
    )
    assert sector.area < 0.9 * crossing.area


def test_polytope_holds_the_systems_between_its_vertices():
    # Both vertices keep far from 0, which their mean attains.
    graph = sg.sg_overapprox(sg.PolytopicSystem([ct.ss(-1, 1, 0.1, 1), ct.ss(-1, 1, -0.1, -1)]))
    assert graph.contains(0)
    assert graph.gain == pytest.approx(1.1, rel=2e-3)


def test_a_polytope_whose_vertices_are_zero_has_the_gain_of_switching():
    """One vertex loads the state and the other shows it; an even mix has the gain 1/4."""
    polytope = sg.PolytopicSystem([ct.ss(-1, 1, 0, 0), ct.ss(-1, 0, 1, 0)])
    assert 0.25 <= sg.sg_overapprox(polytope).gain <= 1
    assert sg.sg_feedback_margin(0.1, polytope).certified
