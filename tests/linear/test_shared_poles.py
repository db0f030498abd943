"""Entries that share an unstable pole to rounding give right distances, and never a certificate."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy import linalg

import control_sg as sg
from control_sg.systems.adapter import as_model

s = ct.tf("s")
SATELLITE = ct.ss([[0, 10], [-10, 0]], [[1, -2], [0, 1]], [[1, 10], [-10, 1]], 0)
MODES = {
    "real": [[0.3]],
    "pair": [[0.2, 1], [-1, 0.2]],
    "integrator": [[0]],
    "double integrator": [[0, 1], [0, 0]],
    "undamped": [[0, 2], [-2, 0]],
}


def regulator(modes, rng, size=3):
    """Return the loop of an LQR design, which is stable, in coordinates that mix the modes."""
    A = linalg.block_diag(modes, -np.diag(rng.uniform(0.5, 5, 3)))
    B, T = rng.normal(size=(len(A), size)), np.linalg.qr(rng.normal(size=A.shape))[0]
    P = linalg.solve_continuous_are(A, B, np.eye(len(A)), np.eye(size))
    return ct.ss(T @ A @ T.T, T @ B, B.T @ P @ T.T, 0)


def test_transfer_matrix_whose_entries_share_a_pole():
    result = sg.sg_feedback_margin(ct.tf(SATELLITE))
    assert result.conditional and not result.certified
    assert result.distance == pytest.approx(0.09955, rel=5e-3)
    assert "share the pole" in result.assumptions[0]


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", MODES)
def test_the_reading_has_the_closed_loop_poles_of_the_state_space_model(kind, dt):
    rng = np.random.default_rng(0)
    for _ in range(3):
        L = regulator(MODES[kind], rng)
        L = ct.c2d(L, dt) if dt else L
        model = as_model(ct.tf(L), "sys")
        assert model.is_conditional and model.order == L.nstates
        found, expected = (ct.feedback(G, np.eye(3)).poles() for G in (model.to_control(), L))
        assert np.abs(found[:, None] - expected).min(axis=0).max() < 1e-4


def test_an_unstable_loop_gets_no_conditional_verdict():
    L = 0.01 * regulator(MODES["real"], np.random.default_rng(1), 2)
    assert ct.feedback(L, np.eye(2)).poles().real.max() > 0
    result = sg.sg_feedback_margin(ct.tf(L))
    assert not (result.certified or result.conditional)


def test_nothing_that_rests_on_the_reading_is_certified():
    G = ct.tf(regulator(MODES["real"], np.random.default_rng(1), 2))
    graph = pickle.loads(pickle.dumps(sg.sg_overapprox(G, tol=0.1)))
    lft = sg.sg_lft(G, sg.Sector(-1.1, -1), tol=0.1)
    loop = sg.sg_overapprox(sg.feedback(G, sg.Sector(1, 2)), tol=0.1)
    for result in (graph, 2 * graph, graph.feedback(1), lft, loop):
        assert not result.certified and not replace(result, certified=True).backed
        assert any("share the pole" in text for text in result.assumptions)
    assert not sg.sg_gain_range(G, tol=0.1).certified
    assert not sg.sg_weighted_margin(G, [sg.Sector(1, 2)] * 2, tol=0.1).certified
    assert not sg.sg_feedback_margin(sg.DelaySystem(G, 0.01), tol=0.1).certified
    with pytest.raises(ValueError, match="state-space form"):
        sg.feedback(G)


@pytest.mark.parametrize(
    "rows",
    [
        [[1 / s, 1 / s], [1 / s, 1 / s]],
        [[1 / s, 0], [0, 1e-14 / s]],
        [[1 / (s - 1), 1 / (s - 1)], [1 / (s - 1), 1.00001 / (s - 1)]],
        [[1 + 1e-10 / s, 0], [0, 1 + 1e-10 / s]],
        [[(s + 1) / (s**2 * (s + 1e6)), 0], [0, (s + 1) / (s**2 * (s + 1e6))]],
        [[(s - 1 - 1e-14) / ((s - 1) * (s + 2)), 0], [0, 1 / (s + 1)]],
        [[1 / (s + 0.1), 0.3 / (s + 0.1)], [0.7 / (s + 0.1), 0.21 / (s + 0.1)]],
    ],
)
def test_poles_that_are_exact_distinct_or_stable_need_no_reading(rows):
    assert not as_model(ct.combine_tf(rows), "sys").is_conditional
