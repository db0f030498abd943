import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests import paper
from tests.graphs.test_algebra import holds, points_of
from tests.zoo import random_linear

s = ct.tf("s")


def first_order(pole):
    return ct.ss(pole, [[1, 1]], [[1], [1]], 0)


def test_sector_block_gives_the_known_gain():
    g = pickle.loads(pickle.dumps(sg.sg_lft(first_order(-1), sg.Sector(-0.5, 0.5))))
    assert (g.verify(), g.hard, g.subject.stable) == (True, False, True)
    assert 2 <= g.gain < 2.0001


def test_block_can_stabilise_an_unstable_plant():
    g = sg.sg_lft(first_order(1), sg.Sector(-4, -3), tol=1e-2)
    assert not g.hard
    assert g.gain == pytest.approx(0.5, rel=1e-4)


def test_passive_block_keeps_a_passive_plant_stable():
    plant = ct.ss([[-1, 0], [1, -2]], [[1, 1], [0, 0]], [[0, 1], [1, 0]], 0)
    assert sg.sg_lft(plant, -1 / s, tol=1e-2).gain == pytest.approx(0.5, rel=1e-4)


@pytest.mark.long
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.booleans())
def test_bound_holds_the_graph_of_the_closed_linear_system(seed, hard):
    rng = np.random.default_rng(seed)
    (w, z), dt = rng.integers(1, 3, 2), 0.1 * rng.integers(2)
    plant, block = random_linear(rng, 2, 1 + w, 1 + z, dt), random_linear(rng, 2, z, w, dt)
    block = block * (0.8 / ct.norm(block, "inf") / ct.norm(plant, "inf"))
    g = sg.sg_lft(plant, sg.sg_overapprox(block, hard=hard, tol=1e-2), tol=1e-2)
    assert (g.verify(), g.bounded, g.hard) == (True, True, False)
    assert holds(g, points_of(plant.lft(block, w, z), rng))


def test_bound_holds_the_simulated_points_of_a_reset_loop():
    G = ct.ss(paper.third_order())
    plant = np.ones((2, 1)) * G * np.array([[1, -1]])
    block = sg.sg_overapprox(paper.reset(), storage="quadratic")
    g = sg.sg_lft(plant, block, tol=1e-2)
    assert g.gain <= sg.sg_feedback_margin(G, block).gain_bound * 1.001
    assert holds(
        g,
        sg.sg_underapprox(sg.feedback(G, paper.reset()), seed=0, count=12, extremal=False).points,
        1e-4,
    )


@pytest.mark.parametrize(
    ("plant", "block"),
    [
        (first_order(1), 0.1 / (s + 1)),
        # The soft graph of this block is a circle about the plant's, and the loop is unstable.
        (first_order(-1), 3 * (1 - s) / (1 + s)),
    ],
)
def test_unstable_loop_gets_no_soft_graph(plant, block):
    assert plant.lft(ct.ss(block)).poles().real.max() > 0
    g = sg.sg_lft(plant, block, tol=1e-2)
    assert (g.hard, g.bounded, g.subject.stable) == (True, False, False)
    assert not sg.sg_feedback_margin(g, 1e-3).certified
    with pytest.raises(ValueError, match="hard=True"):
        sg.sg_lft(plant, block, hard=False)


def unstable_with_algebraic_loop(direct):
    return ct.ss(1, [[1, 0]], [[1], [1]], [[0, 0], [0, direct]])


@pytest.mark.parametrize(
    ("direct", "block"), [(1, 1), (1, sg.Sector(1, 1)), (1 / 49, 49), (1, sg.Sector(0.5, 1))]
)
def test_algebraic_loop_with_no_solution_is_refused(direct, block):
    with pytest.raises(ValueError, match="algebraic loop"):
        sg.sg_lft(unstable_with_algebraic_loop(direct), block)


@pytest.mark.parametrize(("block", "gain"), [(sg.Sector(2, 3), 2), (sg.Sector(0, 0.5), 1)])
def test_algebraic_loop_with_a_solution_is_bounded(block, gain):
    # w = k (u + w) gives w = k / (1 - k) u.
    assert sg.sg_lft([[0, 1], [1, 1]], block).gain == pytest.approx(gain, rel=2e-3)


def test_assumed_block_gives_an_assumed_graph():
    g = sg.sg_lft(first_order(-1), sg.sg_assume(discs=(0, 0.5), hard=False), tol=1e-2)
    assert (g.status, g.verify(), round(g.gain, 3)) == ("assumed", False, 2)


def test_block_must_fit():
    with pytest.raises(ct.ControlDimension, match="more than the 2"):
        sg.sg_lft(first_order(-1), sg.Sector(0, 1), size=2)
    with pytest.raises(ValueError, match="finite point"):
        sg.sg_lft(first_order(1), sg.sg_overapprox(0).inverse())
    with pytest.raises(ValueError, match="time base"):
        sg.sg_lft(first_order(-1), ct.tf(1, [1, 0], 0.1))
    with pytest.raises(ValueError, match="band"):
        sg.sg_lft(first_order(-1), sg.sg_overapprox(1 / (s + 3), omega_limits=(0, 1)))
    with pytest.raises(ValueError, match="hard=True"):
        sg.sg_lft(first_order(-1), sg.sg_overapprox((4 - 4 * s) / (1 + s)).inverse())


def test_the_proof_is_about_the_plant_as_it_was_given():
    plant = ct.tf([[[1], [1]], [[1], [1]]], [[[3, 1], [3, 1]], [[3, 1], [3, 1]]], dt=None, name="P")
    g = sg.sg_lft(plant, sg.Sector(-0.5, 0.5))
    assert g.verify() and 2 <= g.gain < 2.0001
    assert str(g.origin.system.plant.exact[0]) == "[[-1/3]]"
    assert any("P has no time base" in text for text in g.assumptions)


def test_an_open_time_base_is_that_of_the_block():
    """With the block 0 the pole is at -2, which is stable only in continuous time."""
    plant = ct.ss(-2, [[1, 1]], [[1], [1]], 0, dt=None)
    g = sg.sg_lft(plant, ct.tf(0.1, [1, 0], 1), tol=1e-2)
    assert g.gain == np.inf and any("read as discrete" in text for text in g.assumptions)
