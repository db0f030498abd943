"""False claims that are put together from true proofs, each about a model that differs a little."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg.proof.graphs.claim import Claim
from control_sg.proof.graphs.connections import Sum
from control_sg.proof.lmi.certificates import DetectabilityCertificate
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.closed_loop import ClosedLoop
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.stable_loop import StableLoop
from control_sg.proof.text import from_text, to_text
from control_sg.search.lmi.oracle import LmiOracle
from control_sg.stability.lyapunov_tests import storage_proof
from control_sg.stability.margin_search import gain_step
from control_sg.stability.multiplier_test import multiplier_proof

s = ct.tf("s")
LAG = ct.ss(-2, 1, 1, 0)
WITH_STATES = {
    "transfer function": 1 / (s + 0.9),
    "state space": LAG,
    "polytope": sg.PolytopicSystem([LAG, ct.ss(-3, 1, 1, 0)]),
    "piecewise": sg.PiecewiseLinearSystem([LAG, ct.ss(-3, 1, 1, 0)], [[1, 0], [-1, 0]]),
    "Lur'e": sg.LureSystem(ct.ss(-2, [[1, 1]], [[1], [1]], 0), sg.Sector(-1, 0)),
    "reset": sg.fore(),
}


def test_a_storage_of_the_response_does_not_speak_for_a_state_that_is_not_wired():
    plant = ct.ss(np.diag([-1, -7.0]), [[1], [0]], [[1, 0]], 0)
    loop = from_text(sg.sg_certify(plant, sg.Sector(0, 1)).to_json())
    graph = loop.proof.first
    storage = LmiOracle.quadratic(graph.subject.model, hard=True, solver="CLARABEL").stability
    witnesses = storage.P, storage.multipliers, True, storage.conditions, storage.face
    forged = DetectabilityCertificate(np.diag([0, storage.g]), *witnesses)
    assert forged.verify()
    test = replace(loop.proof, first=replace(graph, detectability=forged))
    assert not sg.check_certificate(to_text(replace(loop, proof=test)).replace("-7.0", "7.0"))


@pytest.mark.parametrize("name", WITH_STATES)
def test_a_model_with_states_must_state_its_own_time_base(name):
    text = sg.sg_overapprox(WITH_STATES[name], tol=0.3).to_json()
    open_time_base = text.replace('"dt": 0.0', '"dt": null').replace('"dt": 0,', '"dt": null,')
    for forged in (open_time_base, text.replace('"discrete": false', '"discrete": true')):
        with pytest.raises(ValueError, match=r"time base|continuous flow"):
            sg.check_certificate(forged)


def test_the_plant_of_an_lft_is_the_one_that_the_proofs_are_about():
    claim = from_text(sg.sg_lft(ct.ss(-7, [[1, 1]], [[1], [1]], 0), sg.Sector(0, 1)).to_json())
    plant = claim.origin.plant
    unstable = replace(plant, data=Realisation(-plant.data.A, *plant.data[1:]))
    assert claim.verify()
    assert not replace(claim, origin=replace(claim.origin, plant=unstable)).verify()


def test_a_short_text_cannot_stand_for_a_huge_tree_of_claims():
    claim = from_text(sg.sg_overapprox(sg.Sector(0, 0.1)).to_json())
    for _ in range(40):
        claim = Claim(np.empty((0, 2, 2)), False, Sum(1), claim.subject, (), premises=(claim,) * 2)
    with pytest.raises(ValueError, match="nested parts"):
        sg.check_certificate(to_text(claim))


def test_a_diagram_cannot_hold_a_whole_system_as_one_block():
    loop = from_text(sg.sg_certify(sg.fore(), LAG).to_json())
    nested = replace(loop.first, parts=BlockDiagram.of(loop.first))
    with pytest.raises(ValueError, match="block is of a wrong type"):
        sg.check_certificate(to_text(replace(loop, first=nested)))


def with_factors(loop, proof, lower, upper):
    """Return the claim that a proof covers a loop with y2 times every factor of a range."""
    uncertain = gain_step(ClosedLoop(loop.first, loop.second, loop.sign), lower, upper)
    return StableLoop(uncertain.first, uncertain.second, loop.sign, False, proof)


@pytest.mark.parametrize("propose", [multiplier_proof, storage_proof])
@pytest.mark.parametrize("element", [sg.saturation(), sg.higs(10)])
def test_a_proof_for_some_factors_covers_no_others(propose, element):
    """With the gain 1 in the element's place, the loop is stable for factors below 8."""
    verdict = sg.sg_certify(element, ct.ss(1 / (s + 1) ** 3))
    loop = verdict.loop.exact
    with np.errstate(all="ignore"):
        proof = propose(gain_step(loop, 1.0, 1.5), verdict.options)
    assert sg.check_certificate(to_text(with_factors(loop, proof, 1.0, 1.5)))
    for factors in ((1.0, 9.0), (9.0, 1.5), (9.0, 9.0), (1.0, -1.5)):
        assert not with_factors(loop, proof, *factors).verify()
    assert not with_factors(loop, verdict.proof.proof, 1.0, 9.0).verify()


@pytest.mark.parametrize("sides", [(LAG, 1), (LAG, sg.Sector(0, 1)), (sg.fore(), LAG)])
def test_the_proof_of_one_loop_covers_no_range(sides):
    loop = from_text(sg.sg_certify(*sides).to_json())
    assert loop.verify() and not with_factors(loop, loop.proof, 1.0, 2.0).verify()
