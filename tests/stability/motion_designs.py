"""Seeded CgLp and PID designs on a mass with a resonance, and two judges that use NumPy alone."""

from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.linalg import block_diag, expm

import control_sg as sg

STEP = 0.01  # of the simulator, in units of one over the crossover frequency


@dataclass(frozen=True)
class Design:
    """``e -> FORE -> after -> plant -> delay``, with time in units of one over `crossover`."""

    corner: float
    gamma: float
    after: ct.TransferFunction
    plant: ct.TransferFunction
    delay: float
    crossover: float
    mass: float

    def systems(self):
        """Return the controller and the plant, in seconds, metres and newtons."""
        unit = self.mass * self.crossover**2
        element = sg.fore(self.corner * self.crossover, gamma=self.gamma, law="crossing")
        plant = self._in_seconds(self.plant) / unit
        delayed = sg.DelaySystem(plant, self.delay / self.crossover) if self.delay else plant
        return unit * self._in_seconds(self.after) * element, delayed

    def measured(self):
        """Return the plant's response at 1500 frequencies, over five decades."""
        omega = np.geomspace(3e-3, 300, 1500)
        values = self.plant(1j * omega) * np.exp(-1j * omega * self.delay)
        return ct.frd(values / (self.mass * self.crossover**2), omega * self.crossover)

    def _in_seconds(self, G):
        num, den = G.num[0][0], G.den[0][0]
        return ct.tf(*(p / self.crossover ** np.arange(len(p))[::-1] for p in (num, den)))

    def linear_part(self, omega):
        return (self.after * self.plant)(1j * omega) * np.exp(-1j * omega * self.delay)

    def base_is_stable(self):
        """Count the turns of the characteristic function of the loop with no resets."""
        s = 1j * np.append(0, np.geomspace(1e-4, 1e5, 60_000))
        L = self.after * self.plant * ct.tf(self.corner, [1, self.corner])
        num, den = L.num[0][0], L.den[0][0]
        values = np.polyval(den, s) + np.polyval(num, s) * np.exp(-s * self.delay)
        return round(np.diff(np.unwrap(np.angle(values))).sum() / (np.pi / 2)) == len(den) - 1

    def h_beta_room(self):
        """Return the width of the range of beta that meets H-beta, as a share of its size."""
        omega = np.geomspace(1e-5, 1e5, 60_000)
        G = self.linear_part(omega)
        x = 1 / (1j * omega + self.corner + self.corner * G)
        # Re(x + beta G x) > 0, for the response x of the state to a unit impulse in its rate.
        first, second = x.real, (G * x).real
        low = (-first / second)[second > 0].max(initial=-np.inf)
        high = (-first / second)[second < 0].min(initial=np.inf)
        return (high - low) / max(abs(low), abs(high)) if self.base_is_stable() else -1.0


def draw(seed):
    """Tune a design by its describing function; the odd seeds have a delay."""
    rng, s = np.random.default_rng(seed), ct.tf("s")

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    gamma = float(rng.choice([-0.3, 0, 0, 0.2, 0.5]))
    mode, damping, spring = between(4, 15), between(0.01, 0.08), between(0.03, 0.3)
    rigid = 1 / s**2 if rng.random() < 0.5 else 1 / (s**2 + 0.06 * spring * s + spring**2)
    plant = rigid + rng.choice([-1, 1]) * between(0.05, 0.6) / (
        s**2 + 2 * damping * mode * s + mode**2
    )
    start, ratio = between(0.15, 3), between(1.5, 5)
    lead = (s / start + 1) / (s / between(8, 30) + 1) * (s * ratio + 1) / (s / ratio + 1)
    after = lead * (1 + between(0.03, 0.2) / s) / (s / between(4, 15) + 1)
    corner = start / np.hypot(1, 4 / np.pi * (1 - gamma) / (1 + gamma))
    decay = np.exp(-np.pi * corner)
    theta = 2 / np.pi * (1 + decay) / (1 + gamma * decay) * (1 - gamma) / (1 + corner**2)
    harmonic = corner / (1j + corner) * (1 + 1j * theta)
    after = (
        after * between(0.7, 1.4) ** rng.choice([1, 1, 1, 4]) / abs(harmonic * (after * plant)(1j))
    )
    delay = STEP * rng.integers(2, 35) * (seed % 2)
    return Design(corner, gamma, after, plant, delay, between(50, 2000), between(0.1, 50))


def growth(designs, duration=600):
    """Return for each design how much larger its motion is in the last tenth than in the first.

    The steps are fixed, and a reset falls at the end of the step in which the error changes sign.
    """
    maps, outputs = [], []
    for design in designs:
        rest = ct.ss(design.plant) * ct.ss(design.after)
        A = block_diag(-design.corner, rest.A, 0)
        A[1:-1, 0], A[0, -1] = rest.B[:, 0], design.corner
        maps.append(expm(STEP * A)[:-1])
        outputs.append(np.append(0, rest.C))
    maps, outputs = np.array(maps), np.array(outputs)
    lags, each = np.array([round(d.delay / STEP) for d in designs]), np.arange(len(designs))
    gammas = np.array([design.gamma for design in designs])
    x = np.random.default_rng(0).normal(size=outputs.shape)
    x /= np.abs(outputs) + 1
    steps, before = round(duration / STEP), np.zeros(len(designs))
    past, peaks = np.zeros((lags.max() + 1, len(designs))), np.zeros((10, len(designs)))
    for k in range(steps):
        past[k % len(past)] = -np.einsum("dn,dn->d", outputs, x)
        e = past[(k - lags) % len(past), each]
        x[:, 0] *= np.where(e * before < 0, gammas, 1)
        # The error is extrapolated to the middle of the step.
        held = np.column_stack([x, 1.5 * e - 0.5 * before])
        x, before = np.clip(np.einsum("dij,dj->di", maps, held), -1e100, 1e100), e
        np.maximum(peaks[10 * k // steps], np.abs(e), out=peaks[10 * k // steps])
    return np.where(peaks[-1] > 1e90, np.inf, peaks[-1] / peaks[0])
