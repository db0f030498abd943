"""The check of LMI certificates excuses nothing, and does not hang on the last bit."""

import dataclasses

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from control_sg.proof.arithmetic.rational import dot, exact, is_positive_semidefinite
from control_sg.proof.lmi.dissipation import cone_terms, pieces_of, products
from tests import paper
from tests.zoo import ZOO

s = ct.tf("s")


def two_modes(residue, pole=1.0):
    return ct.ss(np.diag([-1.0, pole]), [[1], [1]], [[1, residue]], 0)


def nudged(matrix, rng):
    """Return the matrix with each entry moved by a few units in the last place."""
    return matrix * (1 + 4e-16 * rng.normal(size=np.shape(matrix)))


def holds_in_rationals(certificate):
    """Put the face's exact point into the pieces as they were before any change of axes."""
    conditions, face = certificate.conditions, certificate.face
    (i, j), form = conditions.storage_entries, conditions.form.exact
    entries = [*certificate.Pi[np.triu_indices(2)], *certificate.P[i, j], *certificate.multipliers]
    theta = exact(entries)
    for place, row in conditions.solution(face).dependent.items():
        theta[place] = sum((x * theta[k] for k, x in row.items()), exact(0)[()])
    P = exact(0 * certificate.P)
    P[i, j] = P[j, i] = theta[3 : 3 + len(i)]
    scalars = dict(zip("abc", exact(entries[:3]), strict=True))
    multipliers = iter(theta[3 + len(i) :])
    for piece in pieces_of(form, hard=certificate.hard):
        F = sum(
            sign * dot(left.T, dot(P, right) if name == "P" else scalars[name] * right)
            for name, sign, left, right in products(piece, discrete=form.discrete)
        )
        F = (F + F.T) / 2 + sum(next(multipliers) * M for M in cone_terms(piece))
        if not is_positive_semidefinite(-F):
            return False
    return all(theta[3 + len(i) :] >= 0)


@pytest.mark.parametrize(
    "name",
    ["paper's reset", "clegg", "cglp", "cglp, partial", "higs loop", "saturated loop", "polytopic"],
)
def test_a_certificate_holds_in_exact_arithmetic(name):
    graph = sg.sg_overapprox(ZOO[name](), hard=True, tol=0.3, cones=4)
    assert len(graph.certificates) > 1 and all(map(holds_in_rationals, graph.certificates))


@pytest.mark.parametrize("make", [lambda: 1 / s, sg.clegg, sg.fore])
def test_a_constraint_with_no_room_cannot_be_tightened_by_any_amount(make):
    graph = sg.sg_overapprox(make(), method="lmi", storage="quadratic", hard=True)
    tight = [proof for proof in graph.certificates if proof.Pi[1, 1] == 0]
    assert tight and all(proof.verify() for proof in tight)
    for proof in tight:
        assert not dataclasses.replace(proof, Pi=proof.Pi - np.diag([0, 1e-200])).verify()


@pytest.mark.parametrize("residue", [1e-3, -1e-6, 1e-12])
@pytest.mark.parametrize("element", [sg.saturation, sg.fore, sg.higs])
def test_an_unstable_pole_with_a_small_residue_is_not_certified(element, residue):
    Q = two_modes(residue)
    for system in (element() * Q, Q * element()):
        assert not sg.sg_feedback_margin(system, 1, tol=0.1, storage="quadratic").certified


def test_a_false_hole_gives_no_range_of_gains():
    Q = two_modes(1e-3)
    assert not sg.sg_feedback_margin(sg.saturation() * Q, 1).certified
    for ends in sg.sg_gain_range(sg.Sector(0.5, 1) * Q).intervals:
        for k in np.outer(np.clip(ends, -1e9, 1e9), [0.5, 1]).ravel():
            assert np.linalg.eigvals(Q.A - k * Q.B @ Q.C).real.max() < 1e-9


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_every_hole_of_a_hard_graph_is_a_gain_that_stabilises(seed):
    rng = np.random.default_rng(seed)
    Q = two_modes(rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 0), 10 ** rng.uniform(-3, 1))
    Q = ct.similarity_transform(Q, rng.normal(size=(2, 2))) if seed % 2 else Q
    graph = sg.sg_overapprox(Q, method="lmi", tol=0.1)
    assert graph.gain == np.inf
    for (a, b), _ in graph.constraints:
        assert a > 0 and np.linalg.eigvals(Q.A - a / b * Q.B @ Q.C).real.max() < 0


def test_an_unstable_pole_that_is_nearly_cancelled_leaves_no_finite_gain():
    P = ct.ss(ct.tf([1, -1 - 1e-12], [1, 1])) * ct.ss(1 / (s - 1))
    assert sg.sg_overapprox(sg.fore() * P, tol=1e-2).gain == np.inf


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_small_hole_in_a_large_graph_does_not_hang_on_the_last_bit(seed):
    G, rng = ct.ss(2000 * (s + 1) ** 2 / ((s + 0.1) ** 3 * (s + 100))), np.random.default_rng(seed)
    moved = ct.ss(*(nudged(M, rng) for M in (G.A, G.B, G.C, G.D)))
    result = sg.sg_feedback_margin(moved, method="lmi", hard=True)
    exact_distance = abs(1 + G(1j * np.geomspace(1, 1000, 20000))).min()
    assert result.certified and result.distance == pytest.approx(exact_distance, rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", [paper.reset, sg.clegg, lambda: sg.cglp(1, 8)])
def test_a_reset_bound_does_not_hang_on_the_last_bit(make, seed):
    H, rng = make(), np.random.default_rng(seed)
    base, M = ct.ss(*(nudged(part, rng) for part in H.parts)), nudged(H.M, rng)
    moved = sg.ResetSystem(base, nudged(H.R, rng), (M + M.T) / 2)
    one, other = (sg.sg_overapprox(each, cones=4, tol=0.01) for each in (H, moved))
    assert (other.hard, other.storage) == (one.hard, "piecewise") and other.verify()
    assert other.distance([-1, -0.3 + 1j]) == pytest.approx(one.distance([-1, -0.3 + 1j]), abs=0.02)
