"""The gain range of a linear loop is the stable one, and the searches agree with the loop test."""

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_sg as sg
from control_sg.proof.frequency import stabilising_gains
from tests.benchmarks import unity_loops
from tests.linear import plants

s = ct.tf("s")


@pytest.mark.parametrize(
    ("loop", "ends"),
    [
        ((1 / (s + 1) ** 2,), [-1, np.inf]),
        ((1 / (s + 1) ** 3,), [-1, 8]),
        ((1 / (s * (s + 1)),), [0, np.inf]),
        (((s + 1) ** 2 / s**3,), [0.5, np.inf]),
        ((1 / s**2, (s + 1) / (s + 9)), [0, np.inf]),
        ((1 / s**2, 1 + 1 / s + s), [1, np.inf]),
        (((s + 2) / (s + 1),), [-np.inf, -1, -0.5, np.inf]),
        ((ct.tf(1, [1, -1], 0.1),), [0, 2]),
        ((1 / s**2,), []),
        ((1 / (s - 1), (s - 1) / (s + 1)), []),
        ((ct.combine_tf([[1 / (s - 1)], [0 * s]]), np.array([[2, 5]])), [0.5, np.inf]),
    ],
)
def test_the_ends_are_those_of_rouths_test(loop, ends):
    gains = sg.sg_gain_range(*loop)
    assert np.ravel(gains.intervals) == pytest.approx(ends, rel=1e-8, abs=0)
    assert gains.exact and gains.certified == bool(ends) and len(gains.tests) == len(ends) // 2


def test_channels_in_different_units_leave_the_range_as_it_is():
    for unit in (1, 1e4, 1e12):
        G = ct.ss([[-1, 0.5], [0.2, -2]], np.diag([1, 1 / unit]), np.diag([1, unit]), 0)
        assert sg.sg_gain_range(G).intervals == ((pytest.approx(np.sqrt(0.35) - 1.5), np.inf),)


def test_a_locus_that_grazes_the_axis_is_followed():
    ((_, high),) = sg.sg_gain_range(ct.tf([-1, 0, 0], [1, 0.0003, 10, 0.0021, 9])).intervals
    assert high == pytest.approx(12 / 7)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_the_eigenloci_prove_what_exact_arithmetic_finds(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    G = plants.random_system(rng, plants.KINDS[seed % 6], 1 + seed % 3, seed % 4 == 0)
    exact = sg.sg_gain_range(G, tol=0.1)
    monkeypatch.setattr(stabilising_gains, "MAX_ROOTS", 0)
    proved = sg.sg_gain_range(G, tol=0.1)
    for low, high in proved.intervals:
        assert any(
            a - 1e-8 * abs(a) <= low and high <= b + 1e-8 * abs(b) for a, b in exact.intervals
        )
    gains = np.outer([-1, 1], np.geomspace(1.1e-3, 1e3, 200)).ravel()
    assert [k in proved for k in gains] == [k in exact for k in gains]


def test_a_delayed_integrator_is_stable_up_to_a_quarter_turn():
    ((low, high),) = sg.sg_gain_range(sg.DelaySystem(1 / s, 2)).intervals
    assert 0 < low < 1e-8 and np.pi / 4 * (1 - 1e-5) < high < np.pi / 4


def test_an_unstable_pole_beside_an_integrator_keeps_its_hole():
    G = ct.combine_tf([[(s + 1) / (s - 1), 0], [0, 1 + 1 / s]])
    assert sg.sg_overapprox(G).min_gain == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_a_hole_far_smaller_than_the_graph_is_found(size):
    """Only gains from 2 to 2.4 stabilise the first channel, and the second is far larger."""
    G = ct.append(ct.ss(0.5 * (1 - s / 1.2) / (s - 1)), ct.ss(size / (s + 1)))
    graph, gains = sg.sg_overapprox(G), sg.sg_gain_range(G)
    assert gains.intervals == (pytest.approx((2, 2.4)),)
    assert not graph.contains(-1 / np.linspace(2.02, 2.38, 20)).any()


@pytest.mark.long
@pytest.mark.parametrize("element", [sg.clegg, sg.fore, sg.higs, sg.saturation])
@pytest.mark.parametrize("plant", [1 / (s + 1), 1 / (s + 1) ** 3, 1 / s])
def test_the_gain_range_holds_the_loop_that_the_test_certifies(element, plant):
    certified = sg.sg_certify(plant, element(), tol=0.02).certified
    assert (1 in sg.sg_gain_range(plant, element(), tol=0.02)) == certified
    assert certified or not sg.sg_feedback_margin(plant, element(), tol=0.02).certified


def test_a_passive_element_tolerates_nearly_every_positive_sector():
    result = sg.sg_sector_margin(sg.clegg())
    assert result.certified and 0 < result.lower < 1e-5 and result.upper > 1e5


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2 * len(unity_loops.FAMILIES)))
def test_a_seeded_unity_loop_is_decided_rightly(seed):
    outcomes = set(unity_loops.judge(seed)[1])
    assert "gains that match" in outcomes and outcomes & {"stable", "unstable"}
    assert not outcomes & set(unity_loops.FAULTS)


@pytest.mark.parametrize("analog", [False, True])
def test_a_narrow_filter_is_stable_for_every_gain_below_1(analog):
    zpk = signal.butter(7, [0.1, 0.101], "bandpass", analog=analog, output="zpk")
    gains = sg.sg_gain_range((signal.lti if analog else signal.dlti)(*zpk), tol=0.1)
    assert gains.certified and -0.999 in gains and 0.999 in gains and -1.001 not in gains


def test_a_feedthrough_leaves_large_gains_of_both_signs_stable():
    ends = np.ravel(sg.sg_gain_range(3 + sg.DelaySystem(1, 1)).intervals)
    assert ends == pytest.approx([-np.inf, -0.5, -0.25, np.inf], rel=1e-4)
    assert -5 in sg.sg_gain_range(1 + sg.DelaySystem(0.5 / (s + 1), 1))


def test_a_passive_chain_of_60_lags_bears_any_positive_gain():
    G = ct.ss(-np.diag(np.arange(1.0, 61)), np.ones((60, 1)), np.ones((1, 60)), 0)
    ((low, high),) = sg.sg_gain_range(G).intervals
    assert low == pytest.approx(-1 / G.dcgain()) and high == np.inf


@pytest.mark.long
def test_a_crossing_beside_another_locus_is_found():
    assert not set(unity_loops.judge(1036)[1]) & set(unity_loops.FAULTS)
