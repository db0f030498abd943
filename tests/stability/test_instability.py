"""Each kind of evidence of instability gives a motion that grows, and no stable loop gets any."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy import linalg, special

import control_sg as sg
from tests.stability import field_loops

s, z = ct.tf("s"), ct.tf("z")
CUBE = 1 / (s + 1) ** 3  # its loop has the poles -1 + (-k)^(1/3)
SWITCHED = [[[-0.1, 1], [-4, -0.1]], [[-0.1, 4], [-1, -0.1]]]
NILPOTENT = [[[0, 2], [0, 0]], [[0, 0], [2, 0]]]


def polytope(matrices, dt=0):
    return sg.PolytopicSystem([ct.ss(A, [[1], [0]], [[1, 0]], 0, dt) for A in matrices])


def cube_pole(gain):
    return -1 + gain ** (1 / 3) * np.exp(1j * np.pi / 3)


def growth_of(evidence):
    """Return the motion's peak in its last quarter, over that in its first."""
    first, *_, last = np.array_split(np.abs(evidence.response().y).max(axis=0), 4)
    return last.max() / first.max()


def evidence_of(test, *loop, **options):
    verdict = sg.sg_certify(*loop, **options)
    assert verdict.unstable and not (verdict.certified or verdict.conditional)
    assert verdict.test == test and verdict.verify()
    assert growth_of(verdict.evidence) > 30
    return verdict.evidence


@pytest.mark.parametrize(
    ("test", "first", "second", "pole"),
    [
        ("an unstable pole", CUBE, 9, cube_pole(9)),
        ("an unstable pole", 1 / (z - 0.5), 2, -1.5),
        ("an unstable pole", (s - 1) / (s + 2), 1 / (s - 1), 1),
        ("an unstable pole", sg.DelaySystem(1 / s, 1), 2, special.lambertw(-2)),
        ("an unstable pole", sg.DelaySystem(1 / (z - 1), 1), 2, (1 + 7**0.5 * 1j) / 2),
        ("an unstable linear member", CUBE, sg.Sector(1, 10), cube_pole(10)),
        ("an unstable linearisation", CUBE, 9 * sg.saturation(), cube_pole(9)),
        ("an unstable linear member", CUBE, 9 * sg.deadzone(), cube_pole(9)),
        ("an unstable linear member", 1 / (s - 1), 3 * sg.saturation(), 1),
        (
            "an unstable linearisation",
            sg.DelaySystem(2 / s, 1),
            sg.saturation(),
            special.lambertw(-2),
        ),
    ],
)
def test_the_pole_is_that_of_the_closed_form(test, first, second, pole):
    evidence = evidence_of(test, first, second)
    assert evidence.pole == pytest.approx(pole, rel=1e-6) and evidence.growth is None


def test_positive_feedback_has_its_own_poles():
    assert sg.sg_certify(1 / (s + 1), 3).certified
    assert evidence_of("an unstable pole", 1 / (s + 1), 3, sign=1).pole == pytest.approx(2)


def test_an_unstable_member_between_two_stable_extremes_is_found():
    plant = (s**2 + 0.5 * s + 9) / ((s + 0.1) * (s**2 + 0.2 * s + 1))
    assert all(ct.feedback(plant, k).poles().real.max() < 0 for k in (0, 20))
    evidence = evidence_of("an unstable linear member", plant, sg.Sector(0, 20))
    (gain,) = evidence.schedule
    assert np.abs(ct.feedback(plant, gain).poles() - evidence.pole).min() < 1e-6


def test_switching_between_stable_flows_grows_as_their_exponentials_say():
    evidence = evidence_of("a switching law", polytope(SWITCHED), 0.01)
    flows = np.array(SWITCHED) - np.diag([0.01, 0])
    first, second = (
        linalg.expm(np.tensordot(evidence.schedule[:, k], flows, 1) * span)
        for k, span in enumerate(np.diff(evidence.timepts[:3]))
    )
    assert evidence.growth == pytest.approx(np.abs(linalg.eigvals(second @ first)).max())
    assert evidence.period == pytest.approx(evidence.timepts[2]) and evidence.pole is None


def test_switching_in_discrete_time_grows_as_the_product_says():
    # Every constant mixture has its poles within 0.6 of 0.
    evidence = evidence_of("a switching law", polytope(0.6 * np.array(NILPOTENT), 0.5), 0)
    assert (evidence.growth, evidence.period) == pytest.approx((1.2**2, 1))


def test_a_gain_that_varies_in_its_sector_pumps_an_oscillator():
    evidence = evidence_of("a switching law", 1 / (s**2 + 0.1 * s + 1), sg.Sector(0, 3))
    assert set(evidence.schedule.ravel()) == {0, 3}


@pytest.mark.long
def test_a_motion_that_returns_larger_does_so_at_the_stated_rate():
    evidence = evidence_of("a motion that returns larger", *field_loops.destabilised_by_resets())
    start = evidence.initial_state
    end = sg.hybrid_response(evidence.system, [0, evidence.period], 0, start).x[:, -1]
    assert end == pytest.approx(evidence.growth * start, rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("controller", "plant"),
    [
        (sg.fore(5, 30), CUBE),
        (sg.higs(50, 20), CUBE),
        (sg.fore(5, 4, law="crossing"), sg.DelaySystem(1 / s, 1)),
        (sg.saturation() * sg.fore(5, 30, law="crossing"), CUBE),
    ],
    ids=["reset", "higs", "delay", "reset and saturation"],
)
def test_too_much_gain_gives_a_motion_that_returns_larger(controller, plant):
    evidence = evidence_of("a motion that returns larger", controller, plant)
    assert evidence.growth > 1 and evidence.period > 0


def test_an_unstable_verdict_has_no_bounds_and_survives_pickling():
    verdict = pickle.loads(pickle.dumps(sg.sg_certify(CUBE, 9 * sg.saturation())))
    assert verdict.status == "unstable" and verdict.verify() and growth_of(verdict.evidence) > 30
    assert np.isinf(verdict.gains).all() and verdict.gain_margin == verdict.lower_gain_margin == 0
    assert isinstance(verdict.evidence, sg.Evidence) and verdict.reason in str(verdict.evidence)


def test_evidence_does_not_verify_for_a_stable_loop():
    unstable, stable = sg.sg_certify([9 * CUBE, 7 * CUBE])
    assert not replace(unstable, loop=stable.loop).verify()


@pytest.mark.long
def test_a_pole_that_the_delays_of_entries_copy_is_not_evidence():
    plant = ct.tf([[[1], [1]], [[1], [1]]], [[[1, -1], [1, -1]], [[1, -1], [1, -1]]])
    # The delays factor into those of inputs and outputs, so the plant has one pole at 1. The
    # loop's poles are the roots of s - 1 + 1 + exp(-0.1875 s), and are stable as 0.1875 < pi / 2.
    delayed = sg.DelaySystem(plant, [[0, 0.125], [0.0625, 0.1875]])
    assert not sg.sg_certify(delayed, np.eye(2)).unstable


@pytest.mark.long
@pytest.mark.parametrize(
    "plant", [(s + 1) / (s / 10 + 1) / s**2, 1 / s / (s + 1) / (s / 5 + 1) / (s / 9 + 1)]
)
def test_a_sampled_integrator_that_rounding_moved_is_not_evidence(plant):
    assert not sg.sg_certify(ct.c2d(plant, 0.001), sg.saturation()).unstable


def test_a_sampled_pole_that_is_truly_unstable_is_evidence():
    evidence = evidence_of("an unstable linearisation", ct.c2d(9 * CUBE, 0.01), sg.saturation())
    assert np.log(evidence.pole) / 0.01 == pytest.approx(cube_pole(9), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("loop", [(1 / s, 1 / s), (CUBE, 8), (1 / (z - 1), 2)])
def test_a_pole_on_the_boundary_is_neither_certified_nor_evidence(loop):
    assert sg.sg_certify(*loop).status == "undecided"


def test_the_replay_of_a_linearisation_grows_in_any_units():
    plant = ct.ss(10 / (s + 1) ** 3)
    plant = ct.ss(plant.A, 1e-12 * plant.B, 1e12 * plant.C, 0)
    sizes = np.abs(sg.sg_certify(plant, sg.saturation()).evidence.response().states).max(axis=0)
    assert sizes.max() > 1000 * sizes[0]
