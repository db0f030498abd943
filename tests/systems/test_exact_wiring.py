"""A connected system is the user's parts, exactly and with every state."""

import copy
import pickle
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_sg as sg
from control_sg.proof.arithmetic.rational import dot, exact, identity, inverse

s = ct.tf("s")
ELEMENTS = {
    "reset": sg.fore,
    "higs": sg.higs,
    "saturation": sg.saturation,
    "polytopic": lambda: sg.PolytopicSystem([ct.ss(-1, 1, 1, 0), ct.ss(-2, 1, 1, 0)]),
    "piecewise": lambda: sg.PiecewiseLinearSystem(
        [ct.ss(-1, 1, 1, 0), ct.ss(-2, 1, 1, 0)], [[1, 0], [-1, 0]]
    ),
}
UNSEEN = np.diag([-1.0, 1.0]), [[1.0], [1.0]], [[1.0, 0.0]], [[0.0]]
UNREACHED = np.diag([-1.0, 1.0]), [[1.0], [0.0]], [[1.0, 1.0]], [[0.0]]


def certifies(*systems):
    return sg.sg_feedback_margin(*systems, tol=0.1, storage="quadratic").certified


def dc_gain(system):
    (flow,) = system.normal_form().exact.flows
    n = len(flow.x)
    state = dot(inverse(-flow.next[:, :n]), flow.next[:, n:])
    return dot(flow.y, np.vstack([state, identity(1)]))[0, 0]


def test_products_sums_and_loops_are_not_rounded():
    H, G = sg.fore(), (s + 1) / (3 * s + 7)
    system = sg.feedback(G, H * G - G) / 3 + 0.1
    for each in (system, pickle.loads(pickle.dumps(system)), copy.deepcopy(system)):
        assert dc_gain(each) == exact(Fraction(1, 21) + Fraction(0.1))[()]


def test_a_slow_plant_keeps_its_numerator():
    assert dc_gain(1 / (1e4 * s + 1) ** 4 * sg.fore()) == 1


def test_a_scaled_sector_is_rounded_outward():
    sector = sg.Sector(1, 2) / 3
    assert Fraction(sector.lower) < Fraction(1, 3) and Fraction(sector.upper) > Fraction(2, 3)
    assert (sector.lower, sector.upper) == pytest.approx((1 / 3, 2 / 3), rel=1e-15)


@pytest.mark.long
@pytest.mark.parametrize("matrices", [UNSEEN, UNREACHED], ids=["unseen", "unreached"])
@pytest.mark.parametrize("spell", [ct.ss, signal.StateSpace])
@pytest.mark.parametrize("name", ELEMENTS)
def test_a_hidden_mode_stays_hidden_however_it_is_wired(name, spell, matrices):
    H, G = ELEMENTS[name](), spell(*matrices)
    for system in (H * G, H - G, 2 * sg.feedback(G, H) + 1):
        assert system.nstates == H.nstates + 2
        assert "hidden unstable mode at s = 1" in system.hidden_instability
    assert not certifies(H * G) and not certifies(sg.feedback(G, H), 0.1)


@pytest.mark.long
def test_the_searches_refuse_a_hidden_mode_too():
    system = ct.ss(*UNSEEN) * sg.fore()
    assert not sg.sg_feedback_margin(system).certified
    assert not sg.sg_gain_range(system, storage="quadratic").certified
    assert not sg.sg_sector_margin(system, storage="quadratic").certified


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        lambda: (s - 1) / (s + 1) * (1 / (s - 1) * sg.Sector(0.5, 1)),
        lambda: sg.fore() * ((s - 1) / (s + 1)) * (1 / (s - 1)),
        lambda: (sg.higs() + 1 / (s - 1)) - 1 / (s - 1),
        lambda: 0 * sg.feedback(1 / (s - 1), 0.1 * sg.saturation()) + 1 / (s + 1),
        lambda: sg.ResetSystem(ct.ss(*UNSEEN), np.diag([0, 0.9]), trigger=[0, 0, 1]),
        lambda: sg.PolytopicSystem([ct.ss(*UNSEEN), ct.ss(-np.eye(2), *UNSEEN[1:])]),
    ],
)
def test_a_mode_that_only_the_whole_system_hides_is_not_certified(make):
    result = sg.sg_feedback_margin(make(), tol=0.1)
    assert not result.certified
    assert result.margin == 0 or "hidden unstable mode" in result.reason


@pytest.mark.parametrize(
    "make", [sg.clegg, lambda: sg.fore() * (1 / s), lambda: 4 / (s - 1) * sg.Sector(0.5, 1)]
)
def test_an_unstable_system_that_hides_nothing_is_certified(make):
    result = sg.sg_feedback_margin(make(), tol=0.1)
    assert result.certified and result.graph.verify()


def test_an_open_time_base_is_read_and_the_reading_stated():
    G = ct.ss(-0.5, 1, 1, 0, None, name="G")
    sampled = ct.tf(1, [1, 0], 0.1) * sg.saturation()
    for system, word in (
        (G * sg.saturation(), "continuous"),
        (sg.ResetSystem(G, 0, trigger=[0, 1]) * 2, "continuous"),
        (G * sampled, "discrete"),
        (sg.PolytopicSystem([G, ct.ss(0.5, 1, 1, 0, 0.1)]), "discrete"),
    ):
        assert bool(system.dt) == (word == "discrete")
        assert any(word in text and "dt=None" in text for text in system.assumptions)
