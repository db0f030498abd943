"""The graph over inputs up to a norm."""

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")
LOOP = sg.feedback(3 / (s + 1), sg.saturation(), name="loop")
QUICK = {"tol": 0.01, "method": "lmi"}


def simulated_points(pole, norm, direct):
    """Return points of ``y' = pole y + 3 (u - sat(y))``, or if `direct` ``3 sat(u - y)``."""
    h, rng = 0.005, np.random.default_rng(0)
    time = np.arange(0, 20, h)[:, None]
    widths, omega = np.geomspace(0.02, 8, 60), rng.uniform(0, 4, 60) * rng.integers(2, size=60)
    u = (time < widths) * np.cos(omega * time)
    u *= norm / np.sqrt(h * (u**2).sum(axis=0))
    y = np.zeros(u.shape)
    for k in range(len(u) - 1):
        drive = np.clip(u[k] - y[k], -1, 1) if direct else u[k] - np.clip(y[k], -1, 1)
        y[k + 1] = y[k] + h * (pole * y[k] + 3 * drive)
    y[:-1] = (y[:-1] + y[1:]) / 2
    size, product = (
        (y**2).sum(axis=0) / (u**2).sum(axis=0),
        (u * y).sum(axis=0) / (u**2).sum(axis=0),
    )
    return product + 1j * np.sqrt(size - product**2)


@pytest.mark.parametrize(
    ("pole", "norm", "direct"),
    [
        (-1, 0.5, False),
        (-1, 2, False),
        (-1, 6, False),
        (1, 0.6, False),
        (-1, 0.3, True),
        (1, 0.4, True),
    ],
)
def test_simulated_points_lie_in_it(pole, norm, direct):
    plant, limit = 3 / (s - pole), sg.saturation()
    system = sg.feedback(plant * limit, 1) if direct else sg.feedback(plant, limit)
    graph = sg.sg_overapprox(system, max_norm=norm, **QUICK)
    assert graph.certified and graph.bounded and graph.max_norm == norm and graph.verify()
    assert max(graph.distance(z) for z in simulated_points(pole, norm, direct)) < 0.01 * graph.gain


def test_it_grows_from_the_linear_graph_to_that_of_all_inputs():
    """The linear loop is 3 / (s + 4), whose output stays below 1 up to the norm 0.94."""
    graphs = sg.sg_overapprox(LOOP, max_norm=[0.9, 1.5, 3, 100, np.inf], **QUICK)
    gains = [graph.gain for graph in graphs]
    assert gains[0] == pytest.approx(0.75, rel=1e-3) and graphs[0].area < 1e-2
    assert gains[:4] == sorted(gains[:4]) and gains[3] <= gains[4] * 1.001 == pytest.approx(
        3, rel=0.01
    )
    assert graphs[-1].max_norm is None and "up to 0.9" in str(graphs[0]) + repr(graphs[0])


def test_an_input_that_reaches_the_limit_directly_still_leaves_a_hole():
    """The linear loop is 3 / (s + 4), whose graph is a circle."""
    system = sg.feedback(3 / (s + 1) * sg.saturation(), 1)
    assert not sg.sg_overapprox(system, max_norm=0.01, **QUICK).contains(0.375)
    assert sg.sg_overapprox(system, **QUICK).contains(0.375)


@pytest.mark.long
def test_delays_and_discrete_time():
    for plant in (sg.DelaySystem(2 / (s + 1), 0.3), ct.c2d(2 / (s + 1), 0.2)):
        small, linear = sg.feedback(plant, sg.saturation()), sg.feedback(plant, 1)
        gain = sg.sg_overapprox(linear).gain
        assert 0.998 * gain < sg.sg_overapprox(small, max_norm=0.1, tol=0.1).gain < 1.03 * gain


def test_where_the_norm_does_not_help_it_says_so():
    unstable = sg.feedback(3 / (s - 1), sg.saturation())
    for system in (unstable, sg.saturation(), sg.fore()):
        graph = sg.sg_overapprox(system, max_norm=50, storage="quadratic", **QUICK)
        assert graph.certified and any("inputs of any size" in note for note in graph.notes)
    assert not sg.sg_overapprox(unstable, max_norm=50, **QUICK).bounded
    assert sg.sg_overapprox(1 / (s + 1), max_norm=1).gain == pytest.approx(1, rel=1e-3)


def test_it_cannot_be_used_in_a_loop_or_a_connection():
    small = sg.sg_overapprox(LOOP, max_norm=0.5, **QUICK)
    whole = sg.sg_overapprox(LOOP, **QUICK)
    for use in (
        lambda: sg.sg_certify(small, 1, sign=1),
        lambda: sg.sg_feedback_margin(1, small),
        lambda: sg.sg_gain_range(small),
        lambda: sg.sg_sector_margin(small),
        lambda: sg.sg_underapprox(LOOP, bound=small),
        lambda: small.feedback(1),
        lambda: 2 * small,
        lambda: small + whole,
        lambda: whole * small,
        lambda: small & whole,
    ):
        with pytest.raises(ValueError, match="without max_norm"):
            use()
    for function in (sg.sg_certify, sg.sg_feedback_margin, sg.sg_gain_range):
        with pytest.raises(TypeError, match="takes no max_norm"):
            function(LOOP, 1, max_norm=1)


def test_a_text_that_claims_larger_inputs_is_false():
    text = sg.sg_overapprox(LOOP, max_norm=0.875, **QUICK).to_json()
    assert sg.check_certificate(text)
    assert not sg.check_certificate(
        text.replace('SmallInputs", "max_norm": 0.875', 'SmallInputs", "max_norm": 0.9')
    )
    with pytest.raises(ValueError, match="does not cover"):
        sg.check_certificate(text.replace("0.875", "9.0"))


@pytest.mark.parametrize(
    "options",
    [{"max_norm": x} for x in (0, -1, np.nan, "a", [], [1, 0])]
    + [{"max_norm": 1, "incremental": True}],
)
def test_a_wrong_norm_is_refused(options):
    with pytest.raises((ValueError, TypeError), match="max_norm"):
        sg.sg_overapprox(LOOP, **options)
