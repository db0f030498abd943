import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.benchmarks.random_loops import judge
from tests.linear import plants

s = ct.tf("s")
PLANT = ct.tf([[[1], [0.5]], [[0.2], [1]]], [[[1, 1], [1, 2]], [[1, 3], [2, 1]]])
PI = ct.tf([[[1, 1], [0]], [[0], [2, 1]]], [[[1, 0], [1]], [[1], [1, 0]]])


@pytest.mark.long
@pytest.mark.parametrize("case", plants.AWKWARD, ids=lambda case: case["what"][:30])
def test_an_awkward_loop_is_certified_exactly_if_it_is_stable(case):
    sys = plants.awkward(case)
    if "unity_loop_stable" not in case:
        graph = sg.sg_overapprox(sys, tol=1e-2)
        assert graph.certified
        assert graph.distance(plants.true_points(sys, 100)).max() <= 1e-9 * graph.scale
        return
    result = sg.sg_feedback_margin(sys)
    assert result.certified == case["unity_loop_stable"]
    if "distance" in case:
        # The table has five digits.
        assert 0.995 * case["distance"] <= result.distance <= case["distance"] * (1 + 1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "sys",
    [
        1e7 * (s + 1) / ((s - 1) * (s + 3)),
        1e3 * (s + 1) ** 2 / ((s + 0.01) ** 3 * (1e-4 * s + 1)),
        (s + 1) / s**2,
        (s + 1) ** 2 / (s * (s * s + 0.7)),
        ct.sample_system((s + 0.2) / (s**2 * (s + 5)), 0.01),
        ct.sample_system(1 + 1 / s, 0.1, "tustin"),
        0.5 / ct.tf([1, 1], 1, True),
        0.9 * ct.tf(*ct.pade(1, 8)),
        PLANT * PI,
        ct.ss(PLANT) * ct.ss(PI),
        ct.tf([[[3], [1]], [[0], [4]]], [[[1, -1], [1, -1]], [[1], [1, -2]]]),
        ct.ss(0.1 / s) * (1e-3 * plants.lightly_damped(30) + 1),
    ],
)
def test_other_hard_loops_have_their_true_distance(sys):
    distance, margin = plants.distance_from_minus_one(sys)
    result = sg.sg_feedback_margin(sys)
    assert result.certified == (margin > 0)
    assert margin <= 0 or 0.995 * distance <= result.distance <= distance * (1 + 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("shift", [-3e-16, 0, 3e-16])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_side_to_which_a_pole_rounds_changes_no_verdict(shift, sign):
    for sys in (
        ct.tf(1, [1, 1, shift]),
        ct.tf([1, 0], [1, shift, 1]),
        ct.tf(0.5, [1, -1 + shift], True),
        ct.ss(np.diag([shift, -1]), np.eye(2), np.eye(2) / 2, 0),
    ):
        assert sg.sg_overapprox(sys, tol=0.1).hard
        assert sg.sg_feedback_margin(sign * sys, tol=0.1).certified == (sign > 0)


def test_a_rounded_double_integrator_is_not_taken_for_a_stable_system():
    sys = ct.ss([[1.24e-17, 2.48e-17], [-1, -1.11e-16]], [[1], [0]], [[1, -1]], 0)
    assert sg.sg_overapprox(sys, tol=0.1).hard
    assert sg.sg_feedback_margin(sys).distance == pytest.approx(np.sqrt(3) / 2, rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24))
def test_no_random_loop_is_wrongly_certified(seed):
    assert not judge(seed, tol=1e-2).isupper()


@pytest.mark.parametrize("zero", [1e-17, 1e-14])
def test_a_zero_that_cancels_an_integrator_but_for_rounding_is_not_certified(zero):
    washout = (s + zero) / (s + 1)
    assert not sg.sg_feedback_margin(washout, 1 / s).certified
    assert not sg.sg_feedback_margin(1 / s, washout).certified


def test_a_tiny_least_gain_that_cancels_nothing_is_certified():
    assert sg.sg_feedback_margin((1e-17 * s + 1) / (s + 1), 1 / s).certified


def test_a_graph_is_not_refined_against_the_whole_plane():
    """The unstable pole is too faint for the LMIs, which then prove no constraint."""
    B, C = [[0.3, -1.3], [0.5, -1.2], [0.4, -0.4]], [[0.25, -4e-5, 0.2], [-1.5, 1e-4, -0.05]]
    plant, gain = ct.ss(np.diag([-0.2, 1.5, 0.8]), B, C, 0, 0.1), np.array([[0.7, -0.2], [-1, 1]])
    result = sg.sg_feedback_margin(plant, gain, sign=1, tol=0.01, method="lmi")
    assert not result.certified and len(result.graph.constraints) < 200
