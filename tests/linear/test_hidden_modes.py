"""Hidden unstable modes are found at any size and in any spelling, and no others."""

import control as ct
import numpy as np
import pytest
from scipy import linalg, signal

import control_sg as sg
from control_sg.linear import hidden_modes as hidden
from control_sg.systems.adapter import as_model

s = ct.tf("s")


def mixed(poles, inputs, dt=0, size=1):
    """Return a model with these poles, in coordinates that hide them and round nothing."""
    n, rng = len(poles), np.random.default_rng(0)
    shear = np.zeros((n, n))
    shear[n // 2 :, : n // 2] = rng.integers(-2, 3, (n - n // 2, n // 2))
    identity = np.eye(n)
    T, back = (identity + shear) @ (identity + shear.T), (identity - shear.T) @ (identity - shear)
    B = np.array(inputs)[:, None] * rng.integers(1, 4, (n, size))
    return ct.ss(T @ np.diag(poles) @ back, T @ B, rng.integers(1, 4, (size, n)) @ back, 0, dt)


@pytest.mark.long
@pytest.mark.parametrize("states", [30, 210])
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("tests", [0, hidden.MAX_RANK_TESTS])
def test_the_slowest_of_many_unstable_modes_is_not_missed(states, dt, tests, monkeypatch):
    # With no rank test at all, the proof of stabilisability alone must fail.
    monkeypatch.setattr(hidden, "MAX_RANK_TESTS", tests)
    poles = np.append(1 + np.arange(1, 13) / 4, -np.arange(1, states - 11) / 256)
    sys = mixed(poles, np.arange(states) > 0, dt, size=2)
    for model in (sys, ct.ss(sys.A.T, sys.C.T, sys.B.T, 0, dt)):
        assert as_model(model, "sys").hidden_instability


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("reached", [0, 1])
def test_a_large_unstable_model_may_hide_a_stable_mode(dt, reached):
    poles = np.append([1.0 * dt, 1.5], -np.arange(1, 39) / 64)
    assert as_model(mixed(poles, [1] * 39 + [reached], dt), "sys").hidden_instability is None


def test_two_copies_of_a_large_unstable_model_hide_one():
    A = linalg.block_diag(0.5, np.eye(19, k=1) - np.eye(19))
    one = ct.ss(A, np.ones((20, 1)), np.ones((1, 20)), 0)
    assert "s = 0.5" in as_model(one + one, "sys").hidden_instability
    assert as_model(ct.append(one, one), "sys").hidden_instability is None


@pytest.mark.parametrize(
    "sys",
    [
        (s - 1) / (s + 1) * (1 / (s - 1)),
        s * (s - 1) / (s + 1) ** 2 * (1 / (s * (s - 1))),
        ct.tf([1, -2], [1, -2, 0], True),
        signal.lti([1, -1], [1, 0, -1]),
        signal.ZerosPolesGain([1], [1, -1], 1),
    ],
)
def test_an_unstable_pole_that_a_transfer_function_cancels_is_hidden(sys):
    result = sg.sg_feedback_margin(sys, 0.5)
    assert not result.certified and "hidden unstable mode" in result.reason


def test_a_pole_that_a_sum_repeats_is_read_in_lowest_terms():
    result = sg.sg_feedback_margin(1 / s + 1 / s**2)
    assert result.certified and "lowest terms" in result.assumptions[0]
    assert sg.feedback(ct.ss(1 / (s + 1)), 1 / s + 1 / s**2).nstates == 3
    assert sg.sg_feedback_margin((s + 1) / (s + 1) ** 2).assumptions == ()


@pytest.mark.parametrize("w", [1e-8, 1e8, 1e12])
def test_fast_canonical_form_has_no_hidden_mode(w):
    A = [[0, 1, 0], [0, 0, 1], [0, -w * w, -1.4 * w]]
    assert sg.sg_feedback_margin(ct.ss(A, [[0], [0], [w * w]], [[0.3 * w, 0, 0]], 0)).certified


@pytest.mark.parametrize("G", [(s + 2) / (s**2 * (s + 5)), 1 / s + 1 / (s - 1) + 1 / (s + 3)])
def test_the_units_of_the_states_neither_hide_a_mode_nor_show_one(G):
    rng = np.random.default_rng(0)
    canonical = ct.tf2ss(G, method="scipy")
    for sys, hides in ((canonical, False), (ct.ss(s / (s + 0.7)) * canonical, True)):
        for d in 10 ** rng.uniform(-12, 12, (20, sys.nstates)):
            scaled = ct.ss(sys.A * d / d[:, None], sys.B / d[:, None], sys.C * d, sys.D)
            assert bool(as_model(scaled, "sys").hidden_instability) == hides
