"""A motion is evidence only if it survives a fixed step, as the campaign's simulator takes one."""

import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.refute import laws
from tests.refute import model as wiring
from tests.refute.simulate import Simulator

s = ct.tf("s")
TEST = "a motion that returns larger"
CROSSING, SECTOR = {"trigger": np.array([0, 1])}, {"M": 1 - np.eye(2)}


def parts(A, B=1, C=1, D=0):
    return tuple(np.array(M, float, ndmin=2) for M in (A, B, C, D))


def clegg(gamma=0, dwell=0):
    """Return a Clegg integrator under its default law, for the package and for the simulator."""
    law = laws.Reset(np.array([[gamma]], float), dwell=dwell, **(CROSSING if gamma else SECTOR))
    return sg.clegg(gamma=gamma, dwell=dwell), wiring.switched([parts(0)], law)


def higs(omega, gain):
    return sg.higs(omega, gain), wiring.switched([parts(0, omega)], laws.Higs(gain))


def linear(G):
    return G, wiring.linear(*ct.ssdata(G))


def series(after, before):
    return after[0] * before[0], wiring.series(after[1], before[1])


def parallel(first, second):
    return first[0] + second[0], wiring.parallel(first[1], second[1])


def held():
    """For u > 0, resets hold the first state at 0, which leaves 1 / (s + 0.5)."""
    flow = parts([[-1, 2], [-2, -0.5]], [[0], [1]], [[0, 1]])
    R, M = np.diag([0, 1]), np.array([[0, 0, -1], [0, 0, 0], [-1, 0, 0]])
    return sg.ResetSystem(ct.ss(*flow), R, M), wiring.switched([flow], laws.Reset(R, M=M))


def sliding():
    """The second state slides on 0, which leaves 1 / (s + 0.5)."""
    signs = [np.array([first, second]) for second in (1, -1) for first in (1, -1)]
    flows = [parts([[-0.5, 1], [-sign.prod(), 0]], [[1], [0]], [[1, 0]]) for sign in signs]
    walls = np.eye(2, 3)
    cones = [sign[:, None] * walls for sign in signs]
    system = sg.PiecewiseLinearSystem([ct.ss(*flow) for flow in flows], cones)
    return system, wiring.switched(flows, laws.Cones(walls))


def rate_with_a_fixed_step(controller, plant, duration=40, step=1 / 256):
    """Return the exponential rate of the fastest of some free motions, over the second half."""
    loop = wiring.feedback(controller, plant)
    simulator = Simulator(loop, step, 8)
    simulator.v[: loop.states] = np.random.default_rng(0).normal(size=(loop.states, 8))
    _, x = simulator.advance(np.zeros((round(duration / step), 1, 8)))
    _, second, _, last = (np.abs(part).max() for part in np.array_split(x, 4))
    return np.log(last / second) / (duration / 2) if last > 1e-100 else -np.inf


def ideal_growth(controller, plant, duration=200):
    """Return how far the ideal loop takes some starts of size 1."""
    loop = sg.feedback(plant, controller)
    starts = np.random.default_rng(0).normal(size=(3, loop.nstates))
    times = np.linspace(0, duration, 201)
    return max(np.abs(sg.hybrid_response(loop, times, 0, start).x).max() for start in starts)


REMOVED = {
    "a jump to another's zero": lambda: (series(clegg(0.2), clegg()), linear(4 / (s + 1))),
    "a jump across another's zero": lambda: (
        series(clegg(0.5), clegg(-0.2)),
        linear(2 / (s + 0.3)),
    ),
    "a trigger that is turned back": lambda: (clegg(-0.5), linear(1 / (s - 0.6))),
    "the same, and a HIGS": lambda: (parallel(clegg(-0.8), higs(0.1, 0.1)), linear(1 / (s - 0.6))),
}
GENUINE = {
    "two resets in series": lambda: (series(clegg(0.8), clegg(0.8)), linear(4 / (s + 1) ** 2)),
    "two resets at once": lambda: (parallel(clegg(), clegg(0.5)), linear(9 / (s + 1) ** 3)),
    "a reset before a HIGS": lambda: (series(higs(5, 2), clegg()), linear(9 / (s + 1) ** 3)),
    "a dwell time": lambda: (clegg(-0.5, dwell=0.05), linear(1 / (s - 0.6))),
    "a held state": lambda: (held(), linear(ct.tf(-0.8, 1))),
    "sliding": lambda: (sliding(), linear(ct.tf(-0.8, 1))),
}


@pytest.mark.long
@pytest.mark.parametrize("name", REMOVED)
def test_a_motion_that_a_fixed_step_removes_is_no_evidence(name):
    systems, models = zip(*REMOVED[name](), strict=True)
    assert ideal_growth(*systems) > 1000 and rate_with_a_fixed_step(*models) < -0.02
    assert sg.sg_certify(*systems, storage="quadratic").status == "undecided"


@pytest.mark.long
@pytest.mark.parametrize("name", GENUINE)
def test_a_motion_that_survives_is_evidence_at_the_rate_of_the_fixed_step(name):
    systems, models = zip(*GENUINE[name](), strict=True)
    verdict = sg.sg_certify(*systems, storage="quadratic")
    assert verdict.unstable and verdict.test == TEST and verdict.verify()
    rate = np.log(verdict.evidence.growth) / verdict.evidence.period
    assert rate == pytest.approx(rate_with_a_fixed_step(*models, duration=80), rel=0.1)


@pytest.mark.long
def test_a_delay_does_not_save_a_motion_that_a_fixed_step_removes():
    controller, model = series(clegg(0.2), clegg())
    plant = sg.DelaySystem(4 / (s + 1), 0.0625)
    late = wiring.with_line(wiring.linear(*parts(-1, C=4), delay=0.0625))
    assert rate_with_a_fixed_step(model, late) < -0.02
    assert not sg.sg_certify(controller, plant).unstable
