import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.zoo import SAMPLED, G, s, z


def least_running_integrals(system, phi, u, t):
    """Return for each form the least of its integrals from rest, relative to its terms."""
    (flow,) = system.dynamic_form().flows
    n = len(flow.x)
    w = phi(sg.hybrid_response(system, t, u).outputs)
    filters = ct.ss(flow.next[:, :n], flow.next[:, n:], np.eye(n), 0, system.dt)
    v = np.vstack([ct.forced_response(filters, t, [u, w]).states, u, w])
    values = np.einsum("it,kij,jt->kt", v, flow.forms, v)
    if not system.dt:
        values = values[:, 1:] + values[:, :-1]
    return values.cumsum(axis=1).min(axis=1) / np.abs(values).sum(axis=1).max()


@pytest.mark.parametrize("plant", [G, 1 / (z**2 - 0.5 * z + 0.4)])
@pytest.mark.parametrize(
    "phi", [sg.saturation(), sg.saturation((-0.1, 1)), sg.deadzone(), sg.relu()]
)
def test_every_term_has_a_running_integral_that_is_not_negative(plant, phi):
    system = sg.feedback(plant, 0.5 * phi)
    t = np.arange(300.0) if plant.dt else np.linspace(0, 20, 4001)
    u = 4 * np.sin(1.3 * t) + 3 * np.sin(0.3 * t + 1) - 1
    assert least_running_integrals(system, phi, u, t).min() > -1e-5


def test_only_an_odd_map_gets_terms_of_both_signs():
    odd, lopsided = (sg.feedback(G, sg.saturation(ends)).dynamic_form() for ends in (1, (-1, 2)))
    assert (len(odd.flows[0].forms), len(lopsided.flows[0].forms)) == (1 + 12 + 2, 1 + 6 + 2)


def test_popov_terms_need_a_signal_that_cannot_step():
    assert len((G * sg.relu()).feedback().dynamic_form().flows[0].forms) == 1 + 6


def test_unknown_map_gets_no_dynamic_multiplier():
    assert sg.feedback(G, sg.Sector(0, 1)).dynamic_form() is None


@pytest.mark.long
@pytest.mark.parametrize(
    ("plant", "gain"),
    [(1 / (s + 1) ** 3, 6), (SAMPLED, 1)],
)
def test_saturated_loop_that_the_sector_alone_cannot_certify(plant, gain):
    loop = sg.feedback(plant, gain * sg.saturation())
    with pytest.raises(ValueError, match="hard=True"):
        sg.sg_overapprox(loop, hard=False, storage="quadratic")
    graph = sg.sg_overapprox(loop, hard=False, tol=1e-2)
    assert graph.certified and graph.verify() and np.isfinite(graph.gain)
    points = sg.sg_underapprox(loop, seed=0, count=60, extremal=False).points
    assert np.max(graph.distance(points)) < 1e-7 * graph.gain


@pytest.mark.parametrize(
    ("plant", "phi"),
    [(8.5 / (s + 1) ** 3, sg.saturation()), (SAMPLED, sg.saturation((-0.5, 1)))],
)
def test_loop_with_a_periodic_solution_is_not_proved_stable(plant, phi):
    loop, kick = sg.feedback(plant, phi), np.eye(300)[0]
    ends = [sg.hybrid_response(loop, np.arange(300), k * kick).outputs[-8:] for k in (5, -5)]
    assert np.abs(ends).max() > 0.5
    with pytest.raises(ValueError, match="hard=True"):
        sg.sg_overapprox(loop, hard=False)
