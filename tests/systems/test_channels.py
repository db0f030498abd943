"""Limits for each channel, the rate limit, and systems side by side."""

import pickle

import control as ct
import numpy as np
import pytest

import control_sg as sg

s = ct.tf("s")
TIMES = np.linspace(0, 6, 601)
WAVES = 3 * np.array([np.sin(2 * TIMES), np.sin(TIMES), -np.sin(3 * TIMES)])
DATA = sg.MeasuredSystem(ct.frd(1 / (s + 2), np.geomspace(0.01, 1000, 400)))


@pytest.mark.parametrize(
    ("limit", "lower", "upper"),
    [
        ([1, 2], [-1, -2], [1, 2]),
        ([2, 2], [-2, -2], [2, 2]),
        (np.array([1, 2, 0.5]), [-1, -2, -0.5], [1, 2, 0.5]),
        (np.array([[-1, 2], [0, 0.5]]), [-1, 0], [2, 0.5]),
        ([1, (-0.5, 2)], [-1, -0.5], [1, 2]),
    ],
)
def test_each_channel_has_its_own_limit(limit, lower, upper):
    u = WAVES[: len(lower)]
    clipped = np.clip(u.T, lower, upper).T
    for phi, expected in ((sg.saturation(limit), clipped), (sg.deadzone(limit), u - clipped)):
        assert phi.ninputs == len(u)
        assert pickle.loads(pickle.dumps(phi))(u) == pytest.approx(expected)
        assert sg.hybrid_response(phi, TIMES, u).outputs == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("limit", [[-1, 2], np.array([-1, 2]), [[-1], [2]], [[-1, 2]]])
def test_two_numbers_around_zero_are_one_range(limit):
    assert sg.saturation(limit).ninputs is None
    assert sg.saturation(limit)([-3, 3]).tolist() == [-1, 2]


@pytest.mark.parametrize("dt", [0, 0.1])
def test_limits_for_each_channel_close_a_loop(dt):
    phi = sg.saturation([1, (-0.5, 2)], inputs=["a", "b"], name="valves")
    assert (phi.name, phi.input_labels) == ("valves", ["a", "b"])
    plant = ct.ss(-np.eye(2), np.eye(2), [[1, 0.5], [0, 1]], 0)
    verdict = sg.sg_certify(plant.sample(dt) if dt else plant, phi)
    assert verdict.certified and sg.check_certificate(verdict.to_json())
    assert sg.LureSystem(ct.ss(-np.eye(3) / 2, np.eye(3), np.eye(3), 0, dt), phi).channels == 2


def test_a_rate_limit_follows_its_equation():
    lower, upper, omega, step = np.array([-2, -1]), np.array([2, 4]), 8, 1e-4
    y, expected = np.zeros(2), []
    fine = np.arange(0, 6 + step / 2, step)
    for u in np.transpose([np.interp(fine, TIMES, wave) for wave in WAVES[:2]]):
        expected.append(y)
        y = y + step * np.minimum(np.maximum(omega * (u - y), lower), upper)
    response = sg.hybrid_response(sg.rate_limit([2, (-1, 4)], omega), TIMES, WAVES[:2])
    assert response.outputs == pytest.approx(np.transpose(expected[::100]), abs=2e-3)


def test_appended_systems_respond_as_each_does_alone():
    parts = sg.fore(), sg.rate_limit(2, 8), sg.deadzone() * (1 / (s + 1))
    whole = sg.hybrid_response(sg.append(*parts), TIMES, WAVES).outputs
    for part, u, y in zip(parts, WAVES, whole, strict=True):
        assert y == pytest.approx(sg.hybrid_response(part, TIMES, u).outputs, abs=1e-6)


def test_appended_linear_systems_keep_their_responses_and_names():
    lag = ct.ss(-1, 1, 1, 0, name="lag")
    whole = sg.append(lag, 1 / (s + 2), [[1, 2]], outputs=["a", "b", "c"], states=["p", "q"])
    assert isinstance(whole, ct.StateSpace) and whole.state_labels == ["p", "q"]
    assert whole(0) == pytest.approx(np.array([[1, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 1, 2]]))
    assert (sg.append(lag, name="other").name, lag.name) == ("other", "lag")
    delayed = sg.append(sg.DelaySystem(lag, 0.5), 3)
    response = sg.harmonic_response(delayed, [1]).frdata[..., 0]
    assert response == pytest.approx(np.diag([np.exp(-0.5j) / (1 + 1j), 3]))


def test_appending_keeps_a_hidden_mode_and_the_assumptions_of_data():
    hidden = ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 0]], 0)
    lags = sg.append(1 / (s + 1), 1 / (s + 1))
    assert not sg.sg_certify(sg.append(hidden, sg.saturation()), lags).certified
    assert sg.sg_certify(sg.append(DATA, ct.saturation_nonlinearity(1)), lags).conditional


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sg.saturation([1, -2, 3]), r"limit\[1\] must be positive"),
        (lambda: sg.saturation([1, "a"]), r"limit\[1\] must hold real numbers"),
        (lambda: sg.saturation([2, -1]), "0 between them"),
        (lambda: sg.deadzone([(1, 2), 3]), r"width\[0\] must be a positive number, or"),
        (lambda: sg.saturation([1, 2], size=3), "2 channels, but size is 3"),
        (lambda: sg.saturation([1, 2], colour=3), "unknown keyword"),
        (lambda: sg.saturation([1, 2])([1, 2, 3]), "a row for each of the 2"),
        (lambda: sg.rate_limit(0, 1), "rate must be positive"),
        (lambda: sg.rate_limit(1, -1), "omega must be positive"),
        (sg.append, "at least one"),
        (lambda: sg.append(sg.relu(), "a"), r"systems\[1\]"),
        (lambda: sg.append(sg.fore(), ct.tf(1, [1, 0], 0.1)), r"systems\[1\]"),
        (lambda: sg.append(1, 2, inputs="a"), "inputs must hold 2"),
        (lambda: sg.append(1, colour=3), "unknown keyword"),
        (lambda: sg.append(DATA, 1), "only beside a nonlinear element"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
