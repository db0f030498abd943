"""Every entry point refuses what is past a stated limit, and says what to do."""

import control as ct
import numpy as np
import pytest

import control_sg as sg

LAG = ct.tf(1, [1, 1])
PLANT = ct.ss(-1, [[1, 1]], [[1], [1]], 0)
ENTRY_POINTS = [
    sg.sg_overapprox,
    sg.sg_exact,
    sg.sg_underapprox,
    sg.sg_feedback_margin,
    sg.sg_frequency_margin,
    sg.sg_gain_range,
    sg.sg_sector_margin,
    sg.sg_plot,
    sg.feedback,
    lambda x: sg.sg_overapprox([LAG, x], method="lmi"),
    lambda x: sg.sg_weighted_margin(x, sg.relu()),
    lambda x: sg.sg_at_frequencies(x, 1),
    lambda x: sg.sg_lft(x, 0.1),
    lambda x: sg.sg_lft(PLANT, x),
    lambda x: sg.hybrid_response(x, [0, 1]),
    lambda x: sg.LureSystem(x, sg.relu()),
    lambda x: sg.feedback(x, sg.relu()),
    lambda x: sg.relu() * x,
]


def lags(states, channels):
    return ct.ss(-np.eye(states), np.ones((states, channels)), np.ones((channels, states)), 0)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: lags(2001, 1), "limit is 2000"),
        (lambda: lags(2, 1001), "limit is (32|1000)"),
        (lambda: 1e200, "rescale"),
        (lambda: 10**400, "rescale"),
        (lambda: ct.tf(1e200, [1, -1]), "rescale"),
        (lambda: ct.ss(-1, 1e200, 1e200, 0), "rescale"),
        (lambda: ct.ss(-1e-200, 1, 1, 0), "rescale"),
        (lambda: None, "must be a system"),
        (lambda: "G", "must be a system|unsupported|multiply"),
    ],
)
def test_every_entry_point_refuses(build, words):
    sys = build()
    for call in ENTRY_POINTS:
        with pytest.raises((ValueError, TypeError), match=f"{words}|unsupported operand"):
            call(sys)


def test_only_the_graph_of_a_linear_system_is_limited_to_32_channels():
    wide = lags(2, 40)
    for call in (*ENTRY_POINTS[:2], *ENTRY_POINTS[3:8]):
        with pytest.raises(ValueError, match="limit is 32"):
            call(wide)
    assert sg.hybrid_response(wide, [0, 1]).outputs.shape == (40, 2)
    assert sg.sg_overapprox(2 * np.eye(40)).gain == pytest.approx(2)


def test_a_scaled_static_map_keeps_its_class_and_fits_any_size():
    scaled = 2 * sg.saturation() / 4
    assert isinstance(scaled, sg.LureSystem) and scaled.ninputs == 1
    assert sg.feedback(lags(2, 3), scaled).ninputs == 3
    assert sg.sg_feedback_margin(lags(2, 3), scaled, tol=0.1).certified


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sg.sg_overapprox(1e-200 * sg.fore()), "rescale"),
        (lambda: sg.sg_overapprox(LAG) * ct.tf(1e-200, [1, 1]), "rescale"),
        (lambda: sg.sg_lft(lags(51, 2), 0.1), "at most 50"),
        (lambda: sg.sg_feedback_margin(LAG, lags(51, 1) * sg.relu(), method="lmi"), "at most 50"),
        (lambda: sg.sg_overapprox(sg.PolytopicSystem([lags(45, 1)] * 40)), "memory"),
        (lambda: sg.sg_overapprox(sg.PolytopicSystem(list(range(300)))), "limit is 256"),
        (lambda: sg.hybrid_response(lags(1001, 1), [0, 1]), "is 1000"),
        (lambda: sg.sg_underapprox(lags(501, 1)), "is 500"),
        (lambda: sg.Sector(0, 1, size=10**9), "limit is 1000"),
        (lambda: sg.hybrid_response(sg.fore(), range(10**10)), "limit"),
        (lambda: sg.hybrid_response(lags(40, 1), np.arange(1e6)), "in parts"),
        (lambda: sg.sg_overapprox(LAG).distance(range(10**10)), "limit"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_other_limits_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
