"""A graph verifies, and certifies a loop, only with proofs of what it claims."""

import copy
import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import permutations

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg.compat.systems import StoredLinearSystem
from control_sg.proof.graphs.claim import TruncatedCertificate

s, z = ct.tf("s"), ct.tf("z")
TOL = 0.05
LAG = 1 / (s + 1)


def bound(system, **options):
    return sg.sg_overapprox(system, tol=TOL, **options)


def plant(pole):
    return ct.ss(pole, [[1, 1]], [[1], [1]], 0)


@cache
def graphs():
    """Return graphs of which no two are of one system."""
    g, h, sector = bound(LAG), bound(0.5 / (s + 2)), bound(sg.Sector(0, 0.5))
    return {
        "lag": g,
        "other lag": h,
        "sector": sector,
        "by lmi": bound(3 * LAG, method="lmi"),
        "sampled": bound(1 / (z + 0.5)),
        "same numbers, continuous": bound(1 / (s + 0.5)),
        "delay": bound(sg.DelaySystem(LAG, 0.1)),
        "longer delay": bound(sg.DelaySystem(LAG, 0.2)),
        "band": bound(LAG, omega_limits=(1, 2)),
        "other band": bound(LAG, omega_limits=(2, 3)),
        "reset": bound(sg.fore(), storage="quadratic"),
        "larger reset": bound(sg.fore(gain=100), storage="quadratic"),
        "double": 2 * g,
        "triple": 3 * g,
        "other double": 2 * h,
        "shifted": g + 2,
        "inverse": g.inverse(),
        "sum": g.plus(sector, tol=TOL),
        "other sum": h.plus(sector, tol=TOL),
        "sum with a gain": h + bound(3),
        "product": g.times(sector, tol=TOL),
        "reversed product": sector.times(g, tol=TOL),
        "loop": g.feedback(sector, tol=TOL),
        "positive loop": g.feedback(sector, 1, tol=TOL),
        "loop with a gain": g.feedback(2),
        "lft": sg.sg_lft(plant(-1), sector, tol=TOL),
        "other lft": sg.sg_lft(plant(-2), sector, tol=TOL),
        "soft lft": sg.sg_lft(plant(-1), h, tol=TOL),
        "intersection": bound(5 * LAG) & bound(5 * LAG, hard=True),
    }


def is_refused(graph):
    return not graph.backed and not graph.verify()


def with_proofs(graph, donor):
    return replace(graph, constraints=donor.constraints, certificates=donor.certificates)


@pytest.mark.long
def test_every_graph_verifies_and_so_do_its_copies():
    for name, graph in graphs().items():
        assert graph.verify() and graph.backed, name
        assert pickle.loads(pickle.dumps(graph)).verify() and copy.deepcopy(graph).backed, name
        if graph.subject.stable and not graph.omega_limits:
            assert graph.hardened().backed and (graph & graph).backed, name


def test_no_graph_takes_the_certificates_of_another():
    for (name, graph), (other, donor) in permutations(graphs().items(), 2):
        if name.endswith("band") and other == "lag":
            # What holds for this system at all frequencies holds on a band.
            continue
        assert is_refused(with_proofs(graph, donor)), (name, other)
        mixed = replace(
            graph,
            constraints=np.vstack([graph.constraints, donor.constraints[:1]]),
            certificates=graph.certificates + donor.certificates[:1],
        )
        assert not mixed.backed, (name, other)


def test_no_graph_takes_the_stability_or_the_model_of_another():
    names = ["lag", "sector", "by lmi", "sampled", "delay", "reset", "larger reset", "other double"]
    names += ["sum", "other sum", "loop", "positive loop", "lft", "other lft", "soft lft"]
    for pair in permutations(names, 2):
        graph, donor = map(graphs().get, pair)
        assert is_refused(replace(graph, stability=donor.stability)), pair
        if donor.subject.model and pair != ("other double", "other lag"):
            assert is_refused(replace(graph, subject=donor.subject)), pair


def test_operands_cannot_be_changed():
    for name, graph in graphs().items():
        stranger = (graphs()["larger reset"],)
        assert is_refused(replace(graph, premises=stranger + graph.premises[1:])), name
        if graph.premises:
            assert is_refused(replace(graph, premises=())), name
    for name in ("product", "loop"):
        assert is_refused(replace(graphs()[name], premises=graphs()[name].premises[::-1]))


def test_a_constraint_is_no_proof_of_stability():
    for graph in graphs().values():
        if graph is not graphs()["sector"]:
            assert is_refused(replace(graph, stability=graph.certificates[0]))


def test_facts_must_follow_from_the_record():
    hiding = bound(ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 1]], 0))
    cases = [(g, {"hidden_instability": None}) for g in (hiding, 2 * hiding, 0 * bound(1 / s))]
    cases += [(g, {"stable": True}) for g in (graphs()["inverse"], bound(1 / s))]
    for graph in map(graphs().get, ("reset", "sum", "loop", "lft")):
        cases += [(graph, change) for change in ({"linear": True}, {"dt": 1}, {"shape": (2, 2)})]
    for graph, change in cases:
        assert graph.verify()
        assert is_refused(replace(graph, subject=replace(graph.subject, **change))), change


def test_band_and_kind_must_be_those_that_were_proved():
    band, unstable = graphs()["band"], bound(1 / s)
    for graph in (band, 2 * band, band.plus(graphs()["lag"], tol=TOL)):
        assert graph.verify()
        assert all(is_refused(replace(graph, omega_limits=other)) for other in (None, (1, 3)))
    assert is_refused(replace(unstable, hard=False))
    for name in ("sum", "soft lft"):
        relabelled = tuple(replace(proof, hard=True) for proof in graphs()[name].certificates)
        assert is_refused(replace(graphs()[name], hard=True, certificates=relabelled))


def test_only_a_stable_system_has_truncated_certificates():
    inverse = bound((1 - s) / (1 + s)).inverse()
    discs = tuple(TruncatedCertificate(c) for c in inverse.certificates if c.Pi[0, 0] < 0)
    changes = {"constraints": [c.Pi for c in discs], "certificates": discs, "hard": True}
    assert is_refused(replace(inverse, **changes))


@pytest.mark.parametrize(
    "make", [lambda: 1 / (s + 3), lambda: sg.DelaySystem(LAG, 1), sg.fore, sg.saturation]
)
def test_graphs_of_one_model_may_exchange_proofs(make):
    g, h = bound(make(), storage="quadratic"), sg.sg_overapprox(make(), tol=0.2)
    assert replace(with_proofs(g, h), stability=h.stability).verify()
    assert with_proofs(2 * g, 2 * h).verify() and (g & h).verify()


def test_borrowed_proofs_certify_no_loop():
    forged = with_proofs(graphs()["larger reset"], graphs()["reset"])
    assert sg.sg_feedback_margin(graphs()["reset"], 0.1, sign=1).certified
    for graph in (forged, 1 * forged, forged + bound(0)):
        assert not sg.sg_feedback_margin(graph, 0.1, sign=1).certified


@pytest.mark.parametrize("system", [1 / s / (s + 1), 1 / (s - 1), 1 / (z - 2), LAG, 2])
def test_graphs_at_single_frequencies_verify(system):
    (graph,) = sg.sg_at_frequencies(system, [1.0])
    assert graph.certified and graph.verify() and (2 * graph).verify()
    assert graph.times(graph, tol=TOL).verify()


def test_measured_data_cannot_be_relabelled():
    assert is_refused(replace(bound(ct.frd(LAG, np.geomspace(0.1, 10, 9))), certified=True))


def test_a_proof_of_detectability_is_checked_like_the_others():
    graph, other = bound(sg.clegg()), bound(sg.clegg(2))
    proof = graph.detectability
    assert (2 * graph).verify()
    assert not replace(graph, detectability=replace(proof, P=-proof.P)).verify()
    for wrong in (None, graph.certificates[0], other.detectability):
        assert is_refused(replace(graph, detectability=wrong))


def stored(graph):
    """Return a graph as it is loaded from a pickle that has no record of its origin."""
    state = graph.__getstate__()
    del state["origin"], state["detectability"]
    loaded = object.__new__(sg.ScaledGraph)
    loaded.__setstate__(state)
    return loaded


def test_a_stored_graph_certifies_a_loop_only_if_its_proofs_hold():
    graph = graphs()["reset"]
    assert stored(graph).verify() and sg.sg_feedback_margin(stored(graph)).certified
    first, *others = graph.certificates
    broken = [replace(graph, certificates=(replace(first, P=P), *others)) for P in (-first.P, "")]
    for old in map(stored, broken):
        assert is_refused(old) and sg.sg_feedback_margin(old).graph.verify()
    derived = stored(graphs()["sum"])
    assert is_refused(derived) and sg.sg_feedback_margin(derived).conditional


@pytest.mark.parametrize("connect", ["__add__", "__sub__", "__mul__", "__and__"])
def test_bands_in_different_units_are_refused(connect):
    counted, timed = (ct.tf(0.5, [1, -0.5], dt) for dt in (True, 0.1))
    g = bound(counted, omega_limits=(2, 3))
    for h in (bound(timed), bound(timed, omega_limits=(2, 3))):
        for pair in ((g, h), (h, 2 * g)):
            with pytest.raises(ValueError, match="rad/sample"):
                getattr(pair[0], connect)(pair[1])
    assert "rad/sample" in str(g)


def test_division_is_by_the_number_itself():
    for low, high, k in np.sort(np.random.default_rng(0).normal(size=(200, 3))):
        (a, b), (_, c) = (map(Fraction, row) for row in (bound(sg.Sector(low, high)) / k).edges[0])
        assert all(a * x * x + 2 * b * x + c >= 0 for x in map(_over(k), (low, high)))


def _over(k):
    return lambda value: Fraction(value) / Fraction(k)


def test_a_factor_whose_square_underflows_keeps_the_graph():
    assert 1e-200 <= (1e-200 * bound(ct.tf(1, [1, 3, 3, 1]))).gain < 1e-100


def test_a_loop_on_a_stored_graph_or_model_says_so():
    graph = bound(ct.tf(1, [1, 1]))
    model = object.__new__(StoredLinearSystem)
    model.__setstate__({"data": graph.subject.model.data, "name": "G", "dt": 0, "any_size": False})
    for old in (stored(graph), 2 * stored(graph), model):
        assert "build it again" in " ".join(sg.sg_feedback_margin(old).assumptions)
    assert not sg.sg_feedback_margin(graph).assumptions
