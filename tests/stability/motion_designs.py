"""Seeded CgLp and PID designs on a mass with a resonance, and judges that use NumPy alone."""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
from scipy.linalg import expm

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

    def __str__(self):
        return f"a design with gamma {self.gamma:.3g} and a delay of {self.delay:.3g}"

    def systems(self):
        """Return the controller and the plant, in seconds, metres and newtons."""
        unit = self.mass * self.crossover**2
        element = sg.fore(self.corner * self.crossover, gamma=self.gamma, law="crossing")
        plant = self._in_seconds(self.plant) / unit
        delayed = sg.DelaySystem(plant, self.delay / self.crossover) if self.delay else plant
        return unit * self._in_seconds(self.after) * element, delayed

    def times(self, factor):
        """Return the design with its plant times a number or a transfer function."""
        return replace(self, plant=factor * self.plant)

    def later(self, time):
        """Return the design with more delay, rounded down to the simulator's step."""
        return replace(self, delay=STEP * np.floor((self.delay + time) / STEP + 1e-9))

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


def _flow(design, size):
    """Return the rates and the output, on (the states, the error, the disturbance)."""
    (A, B, C, D), (A_p, B_p, C_p, _) = (ct.ssdata(ct.ss(G)) for G in (design.after, design.plant))
    after, plant = np.s_[1 : 1 + len(A)], np.s_[1 + len(A) : 1 + len(A) + len(A_p)]
    rates, output = np.zeros((size + 2, size + 2)), np.zeros(size)
    rates[0, [0, -2]] = -design.corner, design.corner
    rates[after, after], rates[after, :1] = A, B
    rates[plant, plant], rates[plant, after], rates[plant, :1] = A_p, B_p @ C, B_p @ D
    rates[plant, -1:], output[plant] = B_p, C_p
    return rates, output


def _errors(designs, duration, omega=None, step=STEP):
    """Yield the errors at each step: from a random start, or from rest under each sine.

    The steps are fixed, and a reset falls at the end of the step in which the error changes sign.
    """
    size = max(1 + len(d.after.den[0][0]) + len(d.plant.den[0][0]) - 2 for d in designs)
    rates, outputs = map(np.array, zip(*(_flow(design, size) for design in designs), strict=True))
    maps, outputs = expm(step * rates)[:, :size], outputs[:, None]
    lags, each = np.array([round(d.delay / step) for d in designs]), np.arange(len(designs))
    gammas = np.array([design.gamma for design in designs])[:, None]
    v = np.zeros((len(designs), size + 2, 1 if omega is None else omega.shape[-1]))
    if omega is None:
        v[:, :size] = np.random.default_rng(0).normal(size=(size, 1)) / (np.abs(outputs.mT) + 1)
    past, before = np.zeros((lags.max() + 1, *v[:, 0].shape)), 0 * v[:, 0]
    for k in range(round(duration / step)):
        past[k % len(past)] = -(outputs @ v[:, :size])[:, 0]
        e = past[(k - lags) % len(past), each]
        v[:, 0] *= np.where(e * before < 0, gammas, 1)
        # The error is extrapolated to the middle of the step.
        v[:, -2], before = 1.5 * e - 0.5 * before, e
        v[:, -1] = 0 if omega is None else np.sin(omega * step * (k + 0.5))
        v[:, :size] = np.clip(maps @ v, -1e100, 1e100)
        yield e


def growth(designs, duration=600, step=STEP):
    """Return for each design how much larger its motion is in the last tenth than in the first."""
    sizes = np.abs(list(_errors(designs, duration, step=step)))[..., 0]
    first, *_, last = (part.max(axis=0) for part in np.array_split(sizes, 10))
    return np.where(last > 1e90, np.inf, last / first)


def sine_gains(designs, duration=400):
    """Return the greatest ratio of the norms of output and disturbance that sines reach from rest.

    The frequencies are a grid, and three near the peak with no resets. The unit is metres a newton.
    """
    fine, grid = np.geomspace(0.03, 30, 3000), np.geomspace(0.04, 3, 29)

    def frequencies(d):
        loop = d.linear_part(fine) * d.corner / (1j * fine + d.corner)
        peak = fine[np.abs(d.plant(1j * fine) / (1 + loop)).argmax()]
        return np.append(grid, peak * np.array([0.96, 1, 1.04]))

    omega = np.array([*map(frequencies, designs)])
    energy = STEP * sum(e * e for e in _errors(designs, duration, omega))
    given = duration / 2 - np.sin(2 * omega * duration) / (4 * omega)
    units = np.array([design.mass * design.crossover**2 for design in designs])
    return np.sqrt(energy / given).max(axis=1) / units


def limit(changed, low, high, duration=200):
    """Return about the least size between two for which ``changed(size)`` diverges, or None."""
    for _ in range(2):
        sizes = np.geomspace(low, high, 16)
        if not (grows := growth([*map(changed, sizes)], duration) > 1)[1:].any():
            return None
        first = 1 + grows[1:].argmax()
        low, high = sizes[first - 1 : first + 1]
    return float(high)
