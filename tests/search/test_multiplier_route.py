"""The multiplier route, against the LMI route, closed forms and simulated points."""

import pickle
from functools import reduce
from operator import add

import control as ct
import numpy as np
import pytest
from scipy import integrate

import control_sg as sg
from tests import paper
from tests.benchmarks.hybrid import mass_chain
from tests.zoo import ZOO, G, s, z

TOL = 5e-3
COUPLED = ct.ss([[-2, 1], [-1, -3]], [[1, 0.5], [0, 1]], [[1, 0], [1, 2]], 0)
#: For these a quadratic storage has the same constraints as the multipliers.
SAME_AS_LMI = {
    "reset in series": lambda: G * sg.fore(2),
    "reset loop": ZOO["reset loop"],
    "crossing law": lambda: sg.feedback(1 / (s + 1), sg.fore(2, gamma=0.3)),
    "sector": lambda: sg.feedback(G, sg.Sector(0, 1)),
    "sector, discrete": lambda: sg.feedback(1 / (z - 0.5), sg.Sector(0, 0.8)),
    "sector, two channels": lambda: sg.feedback(COUPLED, sg.Sector(0, 2)),
}


def by_multipliers(system, **options):
    graph = sg.sg_overapprox(system, method="multiplier", tol=TOL, **options)
    assert graph.method == "multiplier"
    return graph


def simulated_points(system, hard=False, count=4):
    """Return points of the graph, for bursts of sines that die out or, if `hard`, are cut off."""
    rng = np.random.default_rng(0)
    t = np.arange(200.0) if system.dt else np.linspace(0, 10 if hard else 30, 1001)
    points = []
    for omega in np.geomspace(0.4, 2.5, count):
        phases = rng.uniform(0, 2 * np.pi, (system.ninputs, 1))
        window = np.sin(np.pi * np.minimum(t / t[-1] * (0.6 if hard else 1.6), 1))
        u = 4 * window * np.sin(omega * t + phases)
        y = sg.hybrid_response(system, t, u, schedule=system.random_parameters(rng)).y
        uu, uy, yy = (integrate.trapezoid(a * b).sum() for a, b in ((u, u), (u, y), (y, y)))
        points.append(complex(uy, np.sqrt(max(uu * yy - uy**2, 0))) / uu)
    return np.array(points)


@pytest.mark.long
@pytest.mark.parametrize("name", SAME_AS_LMI)
def test_the_region_is_that_of_the_lmis(name):
    system = SAME_AS_LMI[name]()
    graph = by_multipliers(system)
    by_lmi = sg.sg_overapprox(system, method="lmi", storage="quadratic", tol=TOL)
    assert graph.certified and not graph.hard and graph.verify()
    assert (graph.gain, graph.area) == pytest.approx((by_lmi.gain, by_lmi.area), rel=0.01)
    assert graph.contains(simulated_points(system), TOL).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "system",
    [G * sg.fore(2), sg.feedback(1 / (s - 1), sg.Sector(0, 0.5))],
    ids=["stable", "unstable"],
)
def test_the_hard_region_is_that_of_the_lmis(system):
    graph = by_multipliers(system, hard=True)
    by_lmi = sg.sg_overapprox(system, method="lmi", storage="quadratic", hard=True, tol=TOL)
    probes = np.array([-3, -0.7, -2 + 1j, -0.3 + 2j, 0.3, 3])
    assert graph.certified and graph.hard and graph.verify() and graph.distance(probes).any()
    assert graph.distance(probes) == pytest.approx(by_lmi.distance(probes), abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("system", "hard"),
    [
        (sg.DelaySystem(G, 0.5) * sg.fore(2), True),
        (sg.feedback(sg.DelaySystem(G, 0.5), sg.higs(1, 0.5)), False),
        (sg.feedback(sg.DelaySystem(1 / (z - 0.5), 2), 0.3 * sg.saturation()), True),
        (sg.feedback(COUPLED, 2 * sg.saturation()), False),
        (G * sg.saturation() * sg.fore(2), False),
    ],
    ids=["delay in series", "delayed higs loop", "sampled delay", "two channels", "two elements"],
)
def test_the_region_holds_simulated_points_and_is_not_far_from_them(system, hard):
    graph = sg.sg_overapprox(system, method="multiplier", hard=hard, tol=0.02)
    points = simulated_points(system, hard)
    assert graph.certified and graph.hard == hard and graph.verify()
    assert graph.contains(points, TOL).all() and graph.gain < 4 * np.abs(points).max()


def test_a_delay_at_the_output_leaves_the_gain_as_it_is():
    graph = sg.sg_overapprox(sg.DelaySystem(G, 2) * sg.Sector(-1, 3), tol=0.02)
    # The peak of G is 2 / sqrt(3).
    assert graph.method == "multiplier" and 2 * 3**0.5 <= graph.gain < 2.02 * 3**0.5


@pytest.mark.long
def test_a_saturation_has_a_smaller_region_than_its_sector():
    saturated, sector = (
        by_multipliers(sg.feedback(G, 2 * element))
        for element in (sg.saturation(), sg.Sector(0, 1))
    )
    assert saturated.area < 0.8 * sector.area and saturated.gain < sector.gain


@pytest.mark.long
def test_measured_data_give_the_region_of_the_model_on_condition():
    data = sg.MeasuredSystem(ct.frd(G, np.geomspace(0.01, 100, 600)))
    graph, exact = sg.sg_overapprox(data * sg.fore(2), tol=TOL), by_multipliers(G * sg.fore(2))
    assert not (graph.certified or graph.verify()) and "600 frequencies" in " ".join(
        graph.assumptions
    )
    assert (graph.gain, graph.area) == pytest.approx((exact.gain, exact.area), rel=0.02)


@pytest.mark.long
def test_a_sector_beside_a_saturation_gets_the_region_of_the_lmis():
    system = ZOO["lure, two channels"]()
    graph, by_lmi = (sg.sg_overapprox(system, method=method) for method in ("multiplier", "lmi"))
    assert by_lmi.gain == pytest.approx(0.5, rel=0.01)
    assert (graph.gain, graph.area) == pytest.approx((by_lmi.gain, by_lmi.area), rel=0.01)


@pytest.mark.long
def test_auto_takes_multipliers_for_21_states_and_lmis_for_few():
    system = mass_chain()
    graph = sg.sg_overapprox(system, tol=TOL)
    disc = sg.sg_overapprox(system, method="lmi", interior_centers=[0])
    assert system.nstates == 21 and graph.method == "multiplier" and graph.certified
    assert graph.gain == pytest.approx(disc.gain, rel=TOL)
    assert sg.sg_overapprox(mass_chain(1), storage="quadratic", tol=0.1).method == "lmi"


def test_a_graph_still_verifies_after_pickling():
    graph = sg.sg_overapprox(sg.DelaySystem(G, 0.5) * sg.fore(), tol=0.1)
    copy = pickle.loads(pickle.dumps(graph))
    assert copy.certified and copy.verify() and copy.gain == pytest.approx(graph.gain)


@pytest.mark.parametrize(
    ("build", "options", "words"),
    [
        (paper.piecewise, {}, "has no multipliers.*method='lmi'"),
        (lambda: sg.ResetSystem(mass_chain(3).base, 0, trigger=np.eye(8)[7]), {}, "up to 6 states"),
        (lambda: reduce(add, [sg.fore()] * 16), {}, "limit for multipliers is 16"),
        (lambda: sg.DelaySystem(G, 1) * sg.fore(), {"method": "lmi"}, "method='multiplier'"),
        (lambda: sg.DelaySystem(G, 1) * sg.fore(), {"omega_limits": (1, 2)}, "omega_limits"),
        (lambda: 1 / (s - 1) * sg.fore(), {"hard": False}, "could not be proved stable"),
    ],
)
def test_what_the_route_cannot_do_is_named(build, options, words):
    with pytest.raises(ValueError, match=words):
        sg.sg_overapprox(build(), **{"method": "multiplier", **options})
