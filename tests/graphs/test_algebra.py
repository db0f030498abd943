import pickle
from dataclasses import replace
from functools import cache

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from tests import paper
from tests.zoo import random_linear

s = ct.tf("s")
COARSE = 1e-2


@cache
def graph(name):
    systems = {
        "R": paper.reset(),
        "P": paper.piecewise(),
        "L": paper.third_order(),
        "sector": sg.Sector(0, 1),
        "lag": 1 / (s + 1),
        "integrator": 1 / s,
    }
    return sg.sg_overapprox(systems[name], storage="quadratic")


def points_of(G, rng):
    """Return points of an LTI system's graph: from one or two sinusoids, in random directions."""
    size = max(G.ninputs, G.noutputs)
    omega = np.geomspace(1e-2, 1e2, 300) if G.isctime() else np.linspace(0, np.pi / G.dt, 300)
    H = np.moveaxis(G(1j * omega if G.isctime() else np.exp(1j * omega * G.dt), False), -1, 0)
    H = np.pad(H, ((0, 0), (0, size - G.noutputs), (0, size - G.ninputs)))
    u = rng.normal(size=(300, size)) + 1j * rng.normal(size=(300, size))
    y = np.einsum("fij,fj->fi", H, u)
    gram = np.array([np.sum(a.conj() * b, axis=1).real for a, b in ((u, u), (u, y), (y, y))])
    uu, uy, yy = np.hstack([gram, gram + rng.permutation(gram, axis=1)])
    return (uy + 1j * np.sqrt(np.maximum(yy * uu - uy**2, 0))) / uu


def holds(bound, points, share=1e-7):
    return bound.contains(points, tol=share * np.abs(points).max()).all()


def test_sector_in_series_with_itself_has_the_known_figures():
    g = graph("sector") * graph("sector")
    assert g.certified
    assert g.verify()
    assert 1 <= g.gain < 1 + 1e-6
    assert -1 / 8 - 1e-6 < g.input_passivity_index <= -1 / 8
    assert np.sqrt(0.8) - 1e-3 < g.distance(-1) <= np.sqrt(0.8)


def test_sum_of_sectors_is_the_sector_of_the_sums():
    assert (graph("sector") + sg.Sector(2, 5)).sector == pytest.approx((2, 6), abs=1e-5)
    assert (graph("sector") - sg.Sector(2, 5)).sector == pytest.approx((-5, -1), abs=1e-5)


def test_two_by_two_loop_has_the_reference_gain():
    L, radius = paper.third_order(), np.sqrt(0.1)
    G = ct.combine_tf([[0.1 / (s + 1), L], [0.1 * L, 0.2 / (s + 5)]])
    sector = sg.Sector(-radius, radius)
    assert sg.sg_feedback_margin(G, sector).gain_bound == pytest.approx(2.276, abs=2e-3)
    assert sg.sg_overapprox(G).feedback(sector, tol=COARSE).gain == pytest.approx(2.276, rel=3e-3)


@pytest.mark.long
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.booleans())
def test_operations_hold_the_graph_of_the_composed_linear_system(seed, hard):
    rng = np.random.default_rng(seed)
    (p, k, m), dt = rng.integers(1, 3, 3), 0.1 * rng.integers(2)
    G, G2, H, K = (random_linear(rng, 2, *io, dt) for io in ((k, p), (k, p), (m, k), (p, k)))
    g, g2, h, back = sg.sg_overapprox([G, G2, H, K], hard=hard, tol=COARSE)
    factor, sign = 0.8 / (g.gain * back.gain), rng.choice([-1, 1])
    for bound, system in (
        (g.plus(g2, tol=COARSE), G + G2),
        (g.times(h, tol=COARSE), G * H),
        (g.feedback(factor * back, sign, tol=COARSE), G.feedback(factor * K, sign)),
    ):
        assert (bound.hard, bound.backed, bound.subject.stable) == (hard, True, True)
        assert all(proof.verify() for proof in bound.certificates)
        assert bound.subject.shape == (system.noutputs, system.ninputs)
        assert holds(bound, points_of(system, rng))


@pytest.mark.long
@pytest.mark.parametrize("name", ["R", "P"])
def test_operations_hold_the_simulated_points_of_hybrid_systems(name):
    g, H, G = graph(name), graph(name).subject.model, 0.5 * paper.third_order()
    h = sg.sg_overapprox(G, tol=COARSE)
    for bound, system in (
        (g.plus(h, tol=COARSE), H + G),
        (h.times(g, tol=COARSE), G * H),
        (g.feedback(h, tol=COARSE), H.feedback(G)),
    ):
        assert holds(
            bound, sg.sg_underapprox(system, seed=1, count=12, extremal=False).points, 1e-4
        )


def test_hard_operations_hold_the_points_of_an_unstable_system():
    G, H = (s + 7) / (s - 1), 3 + 1 / (s + 2)
    g, h = sg.sg_overapprox([G, H])
    # Growing exponentials reach the value at every point to the right of the poles.
    right = 1.1 + np.geomspace(1e-2, 1e2, 30)[:, None] * np.exp(1j * np.linspace(0, 1.57, 9))
    for bound, system in ((g + h, G + H), (g * h, G * H), (g.feedback(h), G.feedback(H))):
        assert bound.hard
        assert bound.verify()
        assert len(bound.constraints)
        assert holds(bound, system(right.ravel()))


def test_tall_after_scalar_product_holds_zero():
    assert (sg.sg_overapprox([[1], [1]]) * sg.sg_overapprox(sg.Sector(1, 2, size=1))).contains(0)


def test_loop_has_the_gain_that_the_loop_test_gives():
    closed = graph("R").feedback(graph("L"), tol=COARSE)
    assert closed.gain == pytest.approx(1 / 0.3423, rel=5e-3)
    assert any("well-posed" in text for text in closed.assumptions)


@pytest.mark.parametrize("factor", [1e5, 1e-8])
def test_gains_far_apart_lose_nothing(factor):
    g, h = factor * graph("sector"), graph("sector") + 1
    assert (g + h).gain == pytest.approx(factor + 2, rel=1e-6)
    assert (g * h).gain == pytest.approx(2 * factor, rel=1e-6)
    assert g.feedback(h).gain == pytest.approx(factor / (1 + factor), rel=1e-4)


def test_offsets_that_cancel_lose_nothing():
    g = (graph("sector") + 1e5) + (graph("sector") - 1e5)
    assert g.sector == pytest.approx((0, 2), abs=1e-4)


def test_numbers_and_gains_map_the_graph_exactly():
    g = graph("lag")
    assert g.feedback().sector == pytest.approx((0, 0.5), abs=1e-12)
    assert g.feedback(0.5, sign=1).gain == pytest.approx(2)
    assert sg.sg_overapprox(2).feedback(g).sector == pytest.approx((2 / 3, 2))
    assert (np.float64(3) * g - ct.tf(2, 1)).sector == pytest.approx((-2, 1))
    assert (1 - g / 2).sector == pytest.approx((0.5, 1))
    assert g.feedback().verify()


def test_a_system_on_either_side_stands_for_its_graph():
    g, G = graph("sector"), ct.tf(2, [1, 1], name="G")
    assert [(G * g).sysname, (g * G).sysname[-1]] == [f"G * {g.sysname}", "G"]
    assert (G - g).sector == pytest.approx((-1, 2), abs=1e-5)
    with pytest.raises(TypeError, match="must be a system"):
        g + "1"


def test_soft_with_unstable_hard_fills_the_holes():
    g = graph("lag") + graph("integrator")
    assert (g.hard, g.subject.stable, g.verify()) == (True, False, True)
    assert g.contains(0.5)
    assert g.input_passivity_index == pytest.approx(0, abs=1e-7)


def test_soft_with_stable_hard_is_soft():
    g = graph("lag") * sg.sg_overapprox(sg.Sector(1, 1.1), hard=True)
    assert (g.hard, g.verify(), g.contains(0.5)) == (False, True, False)
    assert not any(proof.hard for proof in g.certificates)
    assert g.hardened().contains(0.5)


def test_inverse_of_a_soft_graph_never_reaches_a_verdict():
    # The inverse of this all-pass system is unstable, yet its soft graph is the unit circle.
    g = sg.sg_overapprox((1 - s) / (1 + s)).inverse() * (0.1 * graph("sector"))
    assert g.bounded
    assert not g.subject.stable
    for attempt in (sg.sg_feedback_margin, sg.ScaledGraph.feedback, graph("integrator").plus):
        with pytest.raises(ValueError, match="hard=True"):
            attempt(g)


def test_cancelled_modes_are_never_certified():
    pole, zero = sg.sg_overapprox([1 / (s - 1), (s - 1) / (s + 1)], hard=True)
    twins = graph("integrator") + graph("integrator")
    for g in (pole * zero, zero * pole, 0 * pole, twins, twins + graph("lag")):
        assert "may hide" in g.subject.hidden_instability
        assert not sg.sg_feedback_margin(g).certified
    assert sg.sg_feedback_margin(graph("integrator") + graph("lag")).certified


def test_zero_that_rounding_has_moved_may_still_cancel_a_pole():
    g = sg.sg_overapprox((s + 1e-16) / (s + 1), hard=True) * graph("integrator")
    assert "may hide" in g.subject.hidden_instability


def test_hidden_mode_of_a_part_carries_over():
    hiding = sg.sg_overapprox(ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 1]], 0))
    assert not sg.sg_feedback_margin(hiding + graph("sector")).certified
    with pytest.raises(ValueError, match="hidden unstable mode"):
        hiding.feedback(sg.sg_assume(discs=(0, 0.1), hard=True))


def test_loop_that_is_not_certified_has_no_graph():
    with pytest.raises(ValueError, match=r"not certified.*overlap"):
        graph("P").feedback(graph("L"))
    with pytest.raises(ValueError, match="sign must be"):
        graph("lag").feedback(1, sign=2)


def test_band_carries_over_and_needs_linear_parts():
    low, high = (sg.sg_overapprox(1 / (s + 1), omega_limits=band) for band in ((0, 2), (1, 3)))
    product = low.times(high, tol=COARSE)
    assert product.omega_limits == (1, 2)
    assert product.contains(1 / (1.5j + 1) ** 2, tol=1e-9)
    for attempt in (graph("sector").times, sg.sg_feedback_margin, graph("lag").feedback):
        with pytest.raises(ValueError, match="band"):
            attempt(product)
    with pytest.raises(ValueError, match="must overlap"):
        low + sg.sg_overapprox(1 / (s + 1), omega_limits=(5, 6))


def test_sizes_and_time_bases_must_fit():
    wide, sampled = sg.sg_overapprox([np.ones((1, 2)), ct.tf(1, [1, 0.5], 0.1)])
    for other in (graph("lag"), graph("sector")):
        with pytest.raises(ct.ControlDimension, match="one size"):
            wide + other
    with pytest.raises(ct.ControlDimension, match="as many inputs"):
        wide * wide
    with pytest.raises(ValueError, match="time base"):
        graph("lag") * sampled
    assert (graph("sector") + sampled).subject.dt == 0.1


def test_verify_rechecks_the_operands():
    g = graph("R")
    first = g.certificates[0]
    forged = replace(g, certificates=(replace(first, P=2 * first.P), *g.certificates[1:]))
    assert not (2 * forged.plus(graph("sector"), tol=0.1)).inverse().verify()
    assert not replace(g, certificates=()).plus(graph("sector"), tol=0.1).certified


def test_results_survive_pickling():
    g = graph("lag").feedback(graph("sector") + graph("sector"))
    copy = pickle.loads(pickle.dumps(g, protocol=4))
    assert copy.verify()
    assert np.array_equal(copy.constraints, g.constraints)
    assert not copy.certificates[0].multipliers.flags.writeable


def test_intersection_of_two_bounds_is_tighter_than_both():
    left, right = (sg.sg_overapprox(paper.reset(), interior_centers=[k]) for k in (-1, 1.5))
    both = left & right
    assert both.certified
    assert both.verify()
    assert both.area < min(left.area, right.area) / 2
    assert sg.sg_feedback_margin(both, 1).certified


def test_intersection_knows_one_linear_system_in_two_forms():
    companion = ct.tf2ss(paper.third_order(), method="scipy")
    both = graph("L") & sg.sg_overapprox(companion, hard=True, tol=COARSE)
    assert (both.verify(), both.hard) == (True, False)


@pytest.mark.parametrize("factor", [1 + 1e-11, 1 - 1e-11, 1 + 1e-14])
def test_intersection_of_models_that_differ_by_rounding_keeps_the_graph(factor):
    both = graph("lag") & sg.sg_overapprox(factor / (s + 1))
    assert both.status == "assumed"
    assert both.contains([0, 0.5 + 0.5j, 1]).all()
    assert sg.sg_feedback_margin(both, -3).margin == 0


def test_intersection_refuses_different_systems():
    twice = sg.sg_overapprox(paper.reset(2), interior_centers=[0])
    for g, h in ((graph("L"), graph("lag")), (graph("R"), graph("P")), (graph("R"), twice)):
        with pytest.raises(ValueError, match="different models"):
            g & h
    with pytest.raises(ValueError, match="no point in common"):
        graph("sector") & (graph("sector") + 5)


def test_intersection_that_cannot_be_checked_is_assumed():
    both = graph("L") & (0.1 * graph("L"))
    assert both.status == "assumed"
    assert not sg.sg_feedback_margin(20 * both).certified
