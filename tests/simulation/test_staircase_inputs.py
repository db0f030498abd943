import pickle
from itertools import pairwise

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import control_sg as sg
from control_sg.simulation.input_search.input_signals import Excitation
from control_sg.simulation.input_search.policy_iteration import _inverse
from tests.benchmarks.tightness import ELEMENTS, switched_by_input


def staircases(inner):
    return [i for i, u in enumerate(inner.inputs) if u.times is not None]


def point_by_expm(u, member, R=None):
    """Return the gain and real part for one channel, with a reset where u runs through zero."""
    t, (values,), schedule = u.timepts, u.values, u.schedule
    x, gram, side = np.zeros(len(member(schedule, 0).A)), np.zeros(2), 0
    energy = np.diff(t) @ (values[:-1] ** 2 + values[:-1] * values[1:] + values[1:] ** 2) / 3
    for k, (start, end) in enumerate(pairwise(t)):
        if R is not None and values[k + 1] * side < 0 and end > start:
            x = R @ x
        side = np.sign(values[k + 1]) or side
        A, B, C, _ = ct.ssdata(member(schedule, k))
        F = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
        half = expm(F * (end - start) / 16)
        path = [np.append(x, values[k : k + 2].mean())]
        for _ in range(16):
            path.append(half @ path[-1])
        y, x = np.array(path)[:, :-1] @ C[0], path[-1][:-1]
        simpson = np.r_[1, [4, 2] * 7, 4, 1] * (end - start) / 48
        gram += simpson @ y**2, simpson @ y * path[0][-1]
    return np.sqrt(gram[0] / energy), gram[1] / energy


@pytest.mark.long
def test_repeated_swings_make_a_partial_reset_a_full_one():
    system = sg.fore(gamma=0.5)
    inner = sg.sg_underapprox(system, seed=0, count=40, bound=False)
    # Without resets every point is at the distance 0.5 from 0.5.
    index = np.abs(inner.points - 0.5).argmin()
    z, base = inner.points[index], ct.ss(-1, 1, 1, 0)
    assert z.imag < 0.05 and abs(z - 0.5) < 0.2 and index in staircases(inner)
    expected = point_by_expm(inner.inputs[index], lambda *_: base, system.R)
    assert_allclose(expected, [abs(z), z.real], atol=1e-4)


@pytest.mark.long
def test_forced_resets_take_a_cglp_into_the_left_half_plane():
    inner = sg.sg_underapprox(sg.cglp(1, 10), seed=0, count=80, bound=False)
    assert inner.points.real.min() < -0.2 and inner.points.real.max() > 1.15


@pytest.mark.long
def test_switching_raises_the_gain_of_a_polytope():
    system = ELEMENTS["polytope"]()
    inner = sg.sg_underapprox(system, seed=0, count=200, bound=False)
    index, (one, other) = np.abs(inner.points).argmax(), (v.A for v in system.vertices)
    z = inner.points[index]

    def member(weights, k):
        return ct.ss(weights[0, k] * one + weights[1, k] * other, [[1], [0]], [[1, 0]], 0)

    assert abs(z) > 3
    assert_allclose(point_by_expm(inner.inputs[index], member), [abs(z), z.real], atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "hard"), [(0, False), (1, True), (14, False)])
def test_staircase_replays_to_its_point(seed, hard):
    system = switched_by_input(seed)
    inner = sg.sg_underapprox(system, seed=0, count=12, hard=hard, bound=None if hard else False)
    index = staircases(inner)[0]
    z, u = inner.points[index], inner.inputs[index]
    parts = np.where(np.diff(u.timepts) > 1e-4, 32, 2)
    t, *inputs = (
        np.concatenate([*map(np.linspace, x[:-1], x[1:], parts, [False] * len(parts)), x[-1:]])
        for x in (u.timepts, *u.values)
    )
    inputs = np.array(inputs)
    y, inputs = sg.hybrid_response(inner.system, t, inputs).y[:, 1::2], inputs[:, 1::2]
    square, real, energy = (
        (a * b).sum(0) @ np.diff(t[::2]) for a, b in [(y, y), (inputs, y), (inputs,) * 2]
    )
    assert_allclose([np.sqrt(square / energy), real / energy], [abs(z), z.real], atol=3e-3)


def test_input_that_was_stored_without_times_is_evenly_spaced():
    u = Excitation(0.5, np.array([[0.0, 1.0, 0.0]]), 1.0)
    del vars(u)["times"]
    assert pickle.loads(pickle.dumps(u)).timepts.tolist() == [0, 0.5, 1]


def test_elimination_inverts_definite_matrices():
    root = np.random.default_rng(0).normal(size=(5, 2, 3, 3))
    H = -root @ root.mT
    assert_allclose(_inverse(H), np.linalg.inv(H), rtol=1e-8)
