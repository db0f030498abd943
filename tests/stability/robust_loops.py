"""Seeded stable linear loops, and their margins by NumPy, python-control and slycot alone."""

import itertools
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.optimize import minimize_scalar
from slycot import ab13md

import control_sg as sg

POINTS, MU_POINTS = 8000, 400


@dataclass(frozen=True)
class RobustLoop:
    """The unity loop of ``L exp(-s delay)``; in discrete time the delay is among the states."""

    L: ct.StateSpace
    delay: float
    speed: float
    seed: int

    @property
    def kinds(self):
        poles = self.L.poles()
        flags = {
            "loops": True,
            "MIMO": self.L.ninputs > 1,
            "delayed": self.delay > 0,
            "discrete": bool(self.L.dt),
            "unstable": (np.abs(poles) > 1 + 1e-9 if self.L.dt else poles.real > 0).any(),
        }
        return [kind for kind, applies in flags.items() if applies]

    def system(self):
        return sg.DelaySystem(self.L, self.delay) if self.delay else self.L

    def grid(self, count=POINTS):
        top = np.pi / self.L.dt if self.L.dt else 1e3 * self.speed
        return np.geomspace(1e-4 * self.speed, top, count)

    def point(self, omega):
        return np.exp(1j * omega * self.L.dt) if self.L.dt else 1j * omega

    def response(self, omega):
        A, B, C, D = ct.ssdata(self.L)
        omega = np.atleast_1d(omega)[:, None, None]
        values = C @ np.linalg.solve(self.point(omega) * np.eye(len(A)) - A, B) + D
        return values * np.exp(-1j * omega * self.delay)

    def is_stable(self, added=0.0):
        """Count the turns of the characteristic function, with some delay added."""
        omega, n = np.append(0, self.grid()), self.L.nstates
        A, B, C, _ = ct.ssdata(self.L)
        late = np.exp(-1j * omega * (self.delay + added))[:, None, None]
        values = np.linalg.det(self.point(omega)[:, None, None] * np.eye(n) - A + late * (B @ C))
        turns = np.diff(np.unwrap(np.angle(values))).sum() / (np.pi if self.L.dt else np.pi / 2)
        return round(turns) == n

    def delay_margin(self):
        """Return the first added delay that turns an eigenlocus through -1."""
        omega = self.grid()
        outside = (np.abs(np.linalg.eigvals(self.response(omega))) > 1).sum(axis=1)
        if self.L.dt and outside.any():
            return next(k for k in itertools.count() if not self._bears(k + 1)) * self.L.dt
        margins = [np.inf]
        for k in np.flatnonzero(np.diff(outside)):
            low, high = omega[k : k + 2]
            for _ in range(40):
                values = np.linalg.eigvals(self.response(middle := (low + high) / 2))[0]
                is_before = (np.abs(values) > 1).sum() == outside[k]
                low, high = (middle, high) if is_before else (low, middle)
            crossing = values[np.abs(np.abs(values) - 1).argmin()]
            margins.append(np.angle(-crossing) % (2 * np.pi) / middle)
        return min(margins)

    def _bears(self, samples):
        lag = ct.ss(ct.tf(1, np.eye(samples + 1)[0], self.L.dt))
        eye = np.eye(self.L.ninputs)
        delayed = ct.append(*[lag] * len(eye)) * self.L
        return np.abs(ct.feedback(delayed, eye).poles()).max() < 1

    def _peak(self, value_at, count):
        """Return the greatest value on a grid, refined about its three highest peaks."""
        omega = self.grid(count)
        values = value_at(omega)
        padded = np.pad(values, 1)
        peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        for k in peaks[np.argsort(-values[peaks])[:3]]:
            ends = omega[[max(k - 1, 0), min(k + 1, count - 1)]]
            tolerance = {"xatol": 1e-7 * ends[0]}
            found = minimize_scalar(
                lambda w: -value_at(np.array([w]))[0], bounds=ends, options=tolerance
            )
            values[k] = max(values[k], -found.fun)
        return values.max()

    def disk_margin(self):
        """Return python-control's, or with a delay the same formula with slycot's bound."""
        eye = np.eye(self.L.ninputs)
        ones = np.ones(len(eye), int)

        def size(omega):
            if not self.delay:
                return 1 / ct.disk_margins(self.L, omega, returnall=True)[0]
            balanced = np.linalg.inv(eye + self.response(omega)) - eye / 2
            return np.array([ab13md(M, ones, 2 * ones)[0] for M in balanced])

        return 1 / self._peak(size, MU_POINTS)

    def with_dynamics(self):
        """Return the two sides of the loop with up to three blocks, and slycot's bound for it.

        They are a relative error at the plant's input, one at its output, and an added one.
        """
        rng, size = np.random.default_rng([self.seed, 1]), self.L.ninputs
        count, eye = rng.integers(1, 4), np.eye(size)
        weights = []
        for _ in range(count):
            low, high = 10 ** rng.uniform(-1.5, -0.3), 10 ** rng.uniform(-1, 0.3)
            corner = self.speed * 10 ** rng.uniform(-0.5, 1)
            weight = ct.tf([high, low * corner], [1, corner])
            weights.append(weight.sample(self.L.dt, "tustin") if self.L.dt else weight)
        blocks = [weight * sg.UncertainDynamics(size=size) for weight in weights]
        plant = self.system() * (eye + blocks[0])
        plant = plant + blocks[2] if count > 2 else plant
        sides = (eye + blocks[1] if count > 1 else eye), plant

        def bound(omega):
            L = self.response(omega)[0]
            S = np.linalg.inv(eye + L)
            # From the blocks' outputs to their inputs, which are y1, -y2 and y1.
            M = np.block([[-S @ L, S, -S], [-S @ L, -S @ L, -S], [-S @ L, S, -S]])
            gains = np.repeat([weight(self.point(omega)) for weight in weights], size)
            M = M[: count * size, : count * size] * gains
            return ab13md(M, np.full(count, size), np.full(count, 2))[0]

        return sides, self._peak(lambda omega: np.array([bound(w) for w in omega]), MU_POINTS)


def _plant(rng, size, is_unstable):
    modes = []
    for _ in range(rng.integers(size, size + 3)):
        rate, damping = 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-1.7, 0)
        pair = rate * np.array([[-damping, 1], [-1, -damping]])
        modes.append(pair if rng.random() < 0.4 else np.array([[-rate]]))
    if is_unstable or rng.random() < 0.3:
        modes.append(np.array([[rng.uniform(0.05, 0.6) * is_unstable]]))
    A = ct.append(*(ct.ss(mode, mode[:, :1], mode[:1], 0) for mode in modes)).A
    return A, rng.normal(size=(len(A), size)), rng.normal(size=(size, len(A)))


def draw_loop(seed):
    """Return a loop that is stable, and whose sensitivity peaks below 30."""
    rng = np.random.default_rng(seed)
    size, is_unstable = rng.choice([1, 1, 1, 2, 2, 3]), rng.random() < 0.3
    is_delayed, is_discrete = rng.random() < 0.4, rng.random() < 0.15
    speed = 10 ** rng.uniform(-1, 3)
    while True:
        A, B, C = _plant(rng, size, is_unstable)
        L = ct.ss(speed * A, speed * 10 ** rng.uniform(-0.7, 0.5) * B, C, 0)
        delay = rng.uniform(0.02, 0.3) / speed * (is_delayed and not is_discrete)
        L = L.sample(rng.uniform(0.02, 0.2) / speed) if is_discrete else L
        loop = RobustLoop(L, delay, speed, seed)
        difference = np.eye(size) + loop.response(loop.grid(2000))
        if np.linalg.svd(difference, compute_uv=False).min() > 1 / 30 and loop.is_stable():
            return loop
