"""A congruence changes how well a solver converges, and not what it converges to."""

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg.search.solvers import congruence, nesterov_todd, triangle
from tests import paper

s = ct.tf("s")


def rows_of(stacks):
    """Return stacks of matrices as a solver's rows."""
    parts = []
    for F in stacks:
        i, j = triangle(F.shape[1])
        parts.append((F[:, i, j] * np.where(i == j, 1, np.sqrt(2))).ravel())
    return np.concatenate(parts)


def random_stacks(rng):
    return [rng.normal(size=(count, size, size)) for count, size in ((3, 1), (1, 2), (2, 4))]


def test_the_map_on_rows_is_the_congruence_of_each_matrix():
    rng = np.random.default_rng(0)
    factors, matrices = random_stacks(rng), [F + F.mT for F in random_stacks(rng)]
    expected = [W @ F @ W.mT for W, F in zip(factors, matrices, strict=True)]
    assert congruence(factors) @ rows_of(matrices) == pytest.approx(rows_of(expected))


def test_the_nesterov_todd_scaling_makes_slack_and_dual_equal():
    rng = np.random.default_rng(1)
    slack, dual = (rows_of([F @ F.mT for F in random_stacks(rng)]) for _ in range(2))
    K = congruence(nesterov_todd([1, 1, 1, 2, 4, 4], slack, dual, 0)).toarray()
    assert K @ slack == pytest.approx(np.linalg.solve(K.T, dual), abs=1e-8)


@pytest.mark.long
def test_a_loop_near_instability_is_refined_to_the_tolerance():
    G = 2.992 / (s**3 + 2 * s**2 + 2 * s + 1)
    graph = sg.sg_overapprox((G * sg.saturation()).feedback(), tol=0.01)
    assert graph.gap <= 0.01 and graph.verify()
    assert graph.contains(G.feedback()(1j * np.linspace(1.4, 1.43, 300))).all()


@pytest.mark.long
def test_scs_gives_the_piecewise_graph_of_clarabel():
    first, second = (
        sg.sg_overapprox(paper.reset(), solver=solver, tol=0.01) for solver in ("SCS", "CLARABEL")
    )
    assert first.gap <= 0.01 and first.verify()
    assert first.gain == pytest.approx(second.gain, abs=1e-5)
    assert first.area == pytest.approx(second.area, rel=0.01)
