import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sg as sg
from control_sg.simulation.input_search.graph_points import measure
from tests import paper
from tests.benchmarks.simulation import point_by_solve_ivp
from tests.zoo import ZOO, s, z


@pytest.mark.long
def test_points_match_solve_ivp_with_events():
    inner = sg.sg_underapprox(paper.reset(), seed=1, count=4, extremal=False)
    expected = point_by_solve_ivp(paper.reset(), inner.inputs[0], 1e-11, careful=True)
    assert abs(inner.points[0] - expected) < 1e-8


@pytest.mark.parametrize(
    ("system", "centre", "radius"),
    [
        (1 / (s + 2), 0.25, 0.25),
        (1e8 / (1e-8 * s + 1), 5e7, 5e7),
        ((1 - s) / (1 + s), 0, 1),
        (1 / z**3, 0, 1),
        (1 / (z - 0.5), 2 / 3, 4 / 3),
    ],
)
def test_points_of_a_first_order_system_lie_on_its_circle(system, centre, radius):
    inner = sg.sg_underapprox(system, seed=0, count=50, extremal=False)
    assert len(inner.points) == 50 and not inner.hard
    assert_allclose(np.abs(inner.points - centre), radius, rtol=1e-9)


def test_response_that_does_not_die_out_gives_hard_points():
    unstable = sg.sg_underapprox((s + 7) / (s - 1), seed=0, count=50)
    assert unstable.hard and np.abs(unstable.points + 3).min() > 4 - 1e-9
    assert unstable.gain < 1e4
    assert sg.sg_underapprox(sg.clegg(), seed=0, count=50).hard
    with pytest.raises(ValueError, match="hard=True"):
        sg.sg_underapprox(1 / (s - 1), seed=0, count=10, hard=False)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("name", ["lure, discrete", "polytopic, discrete", "piecewise, discrete"])
def test_replayed_input_gives_its_point(name, hard):
    inner = sg.sg_underapprox(ZOO[name](), seed=2, count=6, hard=hard, bound=False)
    for i, point in enumerate(inner.points):
        response = inner.response(i)
        u, y = response.inputs[:-1], response.outputs[:-1]
        assert_allclose([y @ y, u @ y], np.array([abs(point) ** 2, point.real]) * (u @ u))


@pytest.mark.long
@pytest.mark.parametrize("name", ["paper's piecewise", "higs loop", "saturated loop", "polytopic"])
def test_replayed_response_has_died_out(name):
    inner = sg.sg_underapprox(ZOO[name](), seed=2, count=4, bound=False)
    for i in range(len(inner.points)):
        states = np.abs(inner.response(i).states)
        assert states[:, -1].max() < 1e-6 * states.max()


@pytest.mark.long
def test_seed_makes_it_repeatable_and_the_result_can_be_pickled():
    one, same, other = (sg.sg_underapprox(sg.higs(), seed=k, count=4) for k in (1, 1, 2))
    assert np.array_equal(pickle.loads(pickle.dumps(one)).points, same.points)
    assert not np.array_equal(one.points, other.points)


@pytest.mark.long
def test_sector_is_mostly_filled():
    assert 0.7 < sg.sg_underapprox(sg.Sector(0, 2), seed=0).area / np.pi <= 1


@pytest.mark.parametrize("dt", [0, 0.1])
def test_nonlinear_io_system_is_sampled_but_not_bounded(dt):
    pole = 0.5 if dt else -1
    system = ct.nlsys(
        lambda t, x, u, _: pole * x + u - np.clip(x, -1, 1), inputs=1, states=1, outputs=1, dt=dt
    )
    inner = sg.sg_underapprox(system, seed=0, count=4)
    twin = sg.feedback(ct.ss(pole, 1, 1, 0, dt), sg.saturation())
    exact = [measure(twin, u.samples[None], u.step)[0][0] for u in inner.inputs]
    assert_allclose(inner.points, exact, atol=1e-4)
    assert np.array_equal(inner.response(0).time, inner.inputs[0].timepts)
    with pytest.raises(TypeError, match="sg_underapprox"):
        sg.sg_overapprox(system)


def test_inputs_that_slide_give_points_too():
    modes = [ct.ss(-1, 1, 1, 0), ct.ss(-1, -1, 1, 0)]
    inner = sg.sg_underapprox(
        sg.PiecewiseLinearSystem(modes, [[1, 0], [-1, 0]]),
        seed=0,
        count=40,
        hard=True,
        extremal=False,
    )
    assert len(inner.points) == 40
    assert sg.sg_overapprox(inner.system, hard=True).contains(inner.points).all()


def test_estimate_is_drawn_over_the_bound():
    bound = sg.sg_plot(paper.reset(), storage="quadratic")
    drawn = len(bound.axes[0, 0].get_children())
    plot = sg.sg_underapprox([paper.reset(), sg.fore()], seed=0, count=20, extremal=False).plot()
    assert plot.axes[0, 0] is bound.axes[0, 0]
    assert len(plot.axes[0, 0].get_children()) > drawn


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count"),
        ({"count": 10**9}, "count"),
        ({"seed": "a"}, "seed"),
        ({"hard": "yes"}, "hard"),
        ({"extremal": "yes"}, "extremal"),
        ({"bound": 1}, "bound must be a result"),
        ({"bound": sg.sg_overapprox(1 / (s + 1)), "hard": True}, "bound is soft"),
        ({"bound": sg.sg_overapprox(1 / (s + 1), omega_limits=(1, 2))}, "omega_limits"),
        ({"sys": [1, 2], "bound": [None]}, "each of the 2 systems"),
        ({"amplitude": (2, 1)}, "amplitude"),
        ({"sys": 1 / (1e-6 * s + 1) * sg.fore()}, "too stiff"),
        ({"sys": "plant"}, "sys must be"),
        ({"sys": ct.nlsys(lambda t, x, u, _: 1 - x, inputs=1, states=1, outputs=1)}, "must rest"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sg.sg_underapprox(**{"sys": sg.fore(), **options})


def test_the_error_of_integration_is_not_reported_as_a_point_outside_the_bound():
    lag = ct.nlsys(lambda t, x, u, _: u - x, inputs=1, states=1, outputs=1, dt=0)
    bound, wrong = (sg.sg_overapprox(gain / (s + 1)) for gain in (1, 0.99))
    inner = sg.sg_underapprox(lag, seed=0, count=12, bound=bound)
    assert np.abs(np.abs(inner.points - 0.5) - 0.5).max() < 2e-4 and "outside" not in str(inner)
    assert "outside" in str(sg.sg_underapprox(lag, seed=0, count=12, bound=wrong))
