import dataclasses
import pickle

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")
G = 1 / (s + 1) ** 3
RESONANT = 1 / (s**2 + s + 1)


def incremental(system, **options):
    return sg.sg_overapprox(system, incremental=True, **options)


def kinked(change=0.0, dt=0):
    """Return two modes that agree on a wall, to rounding and but for `change`."""
    block, wall = np.array([[-1, 1, 0], [-1, -0.7, 1], [1, 0, 0]]), np.array([0.3, 0.7, 0.1])
    block = block * ([[0.4], [0.4], [1]] if dt else 1)
    other = block + np.outer([0.1, -0.3, 0.7], wall) + change
    modes = [ct.ss(M[:2, :2], M[:2, 2:], M[2:, :2], M[2:, 2:], dt) for M in (block, other)]
    return sg.PiecewiseLinearSystem(modes, [wall, -wall])


SYSTEMS = {
    "saturated loop": lambda: sg.feedback(RESONANT, 2 * sg.saturation((-0.2, 1))),
    "tanh": lambda: sg.feedback(RESONANT, sg.slope_restricted(0, 1, np.tanh)),
    "two maps and a delay": lambda: sg.relu() * sg.DelaySystem(1 / (s + 1), 0.5) * sg.deadzone(),
    "kinked": kinked,
    "kinked, discrete": lambda: kinked(dt=0.05),
    "polytope": lambda: sg.PolytopicSystem([ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 2, 0)]),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SYSTEMS)
def test_differences_of_trajectories_lie_inside(name):
    system, rng, t = SYSTEMS[name](), np.random.default_rng(0), 0.05 * np.arange(400)
    graph = incremental(system, hard=True, tol=0.01)
    assert graph.incremental and pickle.loads(pickle.dumps(graph)).verify()
    schedule = np.array([t % 3 < 1, t % 3 >= 1], float) if name == "polytope" else None
    for _ in range(4):
        u = rng.uniform(0.3, 2, (2, 1)) * np.sin(rng.uniform(0.3, 2, (2, 1)) * t)
        first, second = (sg.hybrid_response(system, t, x, schedule=schedule).outputs for x in u)
        du, dy = u[0] - u[1], first - second
        x = du @ dy / (du @ du)
        assert graph.distance(x + 1j * np.sqrt(dy @ dy / (du @ du) - x**2)) < 0.01 * graph.gain


@pytest.mark.long
def test_no_popov_or_zames_falb_term_reaches_an_increment():
    loop = sg.feedback(G, 6 * sg.saturation())
    assert sg.sg_overapprox(loop).gain < 1.5
    for method in ("lmi", "multiplier"):
        assert incremental(loop, method=method, tol=0.1).gain == np.inf
    verdict = sg.sg_certify(G, sg.saturation(), incremental=True)
    assert verdict.incremental and verdict.verify() and "incremental" in str(verdict)
    assert verdict.gain_margin == pytest.approx(4, rel=0.01)  # the circle criterion


def test_the_incremental_gain_covers_every_slope():
    # The loop's response to a large input is that of the slope 0, and to a small one that of 2.
    peaks = [ct.linfnorm(ct.feedback(G, k))[0] for k in (0, 1, 2)]
    result = sg.sg_feedback_margin(G, 2 * sg.saturation(), incremental=True)
    assert result.incremental and max(peaks) < result.gain_bound < 1.3 * max(peaks)


def test_only_the_loop_itself_can_be_called_unstable():
    # Switching between the slopes 0 and 7.9 makes it grow, which a saturation cannot do.
    assert sg.sg_certify(7.9 * G, sg.Sector(0, 1)).unstable
    for phi in (sg.saturation(), sg.slope_restricted(0, 1)):
        assert sg.sg_certify(7.9 * G, phi).certified
        assert sg.sg_certify(7.9 * G, phi, incremental=True).status == "undecided"
        verdict = sg.sg_certify(8.1 * G, phi, incremental=True)
        assert verdict.unstable and verdict.verify()


def test_a_plain_proof_does_not_pass_for_an_incremental_one():
    loop = sg.feedback(G, 2 * sg.saturation())
    plain, other = sg.sg_overapprox(loop, tol=0.1), incremental(loop, tol=0.1)
    assert not plain.incremental and not dataclasses.replace(plain, origin=other.origin).verify()
    verdict = sg.sg_certify(6 * G, sg.saturation())
    forged = dataclasses.replace(verdict, loop=dataclasses.replace(verdict.loop, incremental=True))
    assert verdict.verify() and not forged.verify()


@pytest.mark.long
def test_a_connection_is_incremental_only_if_every_nonlinear_part_is():
    g, plain = incremental(sg.saturation()), sg.sg_overapprox(sg.saturation())
    for graph in (g + g, G * g, 2 * g - 1, g.feedback(G), g + sg.deadzone(), g & g):
        assert graph.incremental and graph.verify()
    for graph in (g + plain, plain * g, g & plain, g + sg.fore()):
        assert not graph.incremental and graph.verify()
    assert sg.sg_feedback_margin(G, g).incremental
    assert not sg.sg_feedback_margin(0.5 * plain, g).incremental
    for test in (sg.sg_feedback_margin, sg.sg_certify):
        with pytest.raises(ValueError, match="not an incremental graph"):
            test(G, plain, incremental=True)
    stated = sg.sg_assume(discs=(0, 1), hard=True, incremental=True)
    assert sg.sg_certify(G / 2, stated, incremental=True).conditional


def test_a_linear_system_has_one_graph():
    assert incremental(G).area == pytest.approx(sg.sg_overapprox(G).area)


def test_modes_must_agree_on_their_wall():
    assert any("to rounding" in text for text in incremental(kinked(), tol=0.1).assumptions)
    lags = [ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)]
    exact = incremental(sg.PiecewiseLinearSystem(lags, [[1, 0], [-1, 0]]))
    assert exact.gain == pytest.approx(1, abs=1e-3) and not exact.assumptions
    overlapping = sg.PiecewiseLinearSystem(lags, [[1, 0], np.zeros((1, 2))])
    for system in (kinked(1e-9), overlapping, sg.fore().sample(0.1)):
        with pytest.raises(ValueError, match="not continuous"):
            incremental(system)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (sg.fore(), "different times"),
        (G * sg.higs(), "integrates"),
        (sg.saturation() * sg.fore(), "different times"),
        (sg.feedback(G, sg.Sector(0, 1)), "slope_restricted"),
    ],
)
def test_what_has_no_incremental_graph_is_refused(system, words):
    for call in (sg.sg_overapprox, sg.sg_feedback_margin, sg.sg_certify, sg.sg_plot):
        with pytest.raises(ValueError, match=words):
            call(system, incremental=True)


def test_the_searches_point_to_sg_certify():
    for search in (sg.sg_gain_range, sg.sg_sector_margin):
        with pytest.raises(TypeError, match="sg_certify"):
            search(G, incremental=True)
