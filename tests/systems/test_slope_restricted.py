import pickle

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import control_sg as sg

s = ct.tf("s")
G = 1 / (s + 1) ** 3


def test_a_function_is_simulated_as_an_ode_solver_does():
    phi, t = sg.slope_restricted(0, 1, lambda u: np.tanh(u), odd=True), np.linspace(0, 6, 601)
    loop = sg.feedback(1 / (s + 0.2), 2 * pickle.loads(pickle.dumps(phi)))
    expected = solve_ivp(
        lambda t, x: 3 * np.sin(t) - 0.2 * x - 2 * np.tanh(x),
        (0, 6),
        [0],
        t_eval=t,
        rtol=1e-9,
        atol=1e-9,
    ).y[0]
    assert sg.hybrid_response(loop, t, 3 * np.sin(t)).outputs == pytest.approx(expected, abs=1e-3)


@pytest.mark.long
def test_slopes_allow_the_multipliers_that_a_sector_does_not():
    phi = sg.slope_restricted(0, 1)
    for system in (phi, 2 * phi / 2, -1 * phi * -1, phi * 1):
        assert sg.sg_certify(7 * G, system).certified
    assert not sg.sg_certify(7 * G, sg.Sector(0, 1)).certified
    assert sg.sg_overapprox(sg.feedback(G, 6 * phi), tol=0.1).gain < 1.5


@pytest.mark.long
def test_an_unknown_map_is_sampled_at_constant_slopes():
    loop = sg.feedback(G, 7 * sg.slope_restricted(0, 1))
    inner, bound = sg.sg_underapprox(loop, seed=0, count=20, bound=False), sg.sg_overapprox(loop)
    assert not inner.hard and bound.distance(inner.points).max() < 1e-3


def test_a_map_that_grows_is_tabulated_at_every_size():
    with pytest.warns(UserWarning, match="only to"):
        phi, cubic = (
            sg.slope_restricted(0, np.inf, f)
            for f in (lambda u: 20 * max(u, 0) + max(u, 0) ** 3, lambda u: u**3)
        )
    assert phi([-1e-7, 1e-7]) == pytest.approx([0, 2e-6]) and not sg.sg_certify(G, phi).unstable
    assert cubic([0.01, 10, 1e4]) == pytest.approx([1e-6, 1e3, 1e12], rel=0.05)


def test_a_table_is_no_evidence_of_what_lies_beyond_it():
    assert sg.sg_certify(1 / (s - 0.5), sg.saturation(), storage="quadratic").unstable
    phi = sg.slope_restricted(0, 1, lambda u: np.clip(u, -1, 1))
    assert sg.sg_certify(1 / (s - 0.5), phi, storage="quadratic").status == "undecided"


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((0, 0.9, np.tanh), {}, ValueError, "slopes from 0 to 0.9"),
        ((0, 1, lambda u: np.tanh(u) + 1), {}, ValueError, "0 at 0"),
        ((0, 1, lambda u: max(u, 0)), {"odd": True}, ValueError, "odd"),
        ((0, 1, lambda u: np.clip(u, -1e-9, 1e-9)), {}, ValueError, "rescale"),
        ((0, np.inf, lambda u: u**3 - u), {}, ValueError, "got -1 near"),
        ((0, np.inf, lambda u: u**3 + 1), {}, ValueError, "0 at 0"),
        ((0, np.inf, lambda u: u**3 + u**2 + u), {"odd": True}, ValueError, "odd"),
        ((0, 1, "tanh"), {}, TypeError, "callable"),
        ((0, np.inf, np.sinh), {}, ValueError, "finite"),
        ((1, 0), {}, ValueError, "exceed"),
    ],
)
def test_a_function_that_contradicts_its_statement_is_refused(arguments, options, error, words):
    with pytest.raises(error, match=words):
        sg.slope_restricted(*arguments, **options)
