"""Inputs that can be replayed, and the decaying multisines of the paper's Section 5.1."""

from dataclasses import dataclass

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray

MAX_SINES = 20
TURN = 0.5  # the phase of a band's fastest sine advances by this angle in one step
TAIL_POINTS = 2000  # the most time points after the last sample, in continuous time
# In continuous time an input that ends abruptly swings to its opposite and then to zero, each in
# this share of a step. That takes next to no energy, and sets off a reset that the input triggers.
RELEASE = 2**-15


@dataclass(frozen=True, eq=False)
class Excitation:
    """The input behind one point of a graph: samples joined by straight lines, and then zero.

    Attributes
    ----------
    step : float
        The time between samples; if they are uneven, between the last two.
    samples : (m, K + 1) array
    duration : float
        The horizon over which the point is measured.
    parameters : array or None
        The schedule at each sample, for a system that needs one.
    discrete : bool
    times : array or None
        The time of each sample, if they are uneven.
    """

    step: float
    samples: FloatArray
    duration: float
    parameters: FloatArray | None = None
    discrete: bool = False
    times: FloatArray | None = None

    @property
    def timepts(self) -> FloatArray:
        """The times of the samples, and then enough more to reach the horizon."""
        t = self._sample_times
        t = np.append(t, t[-1] + RELEASE * self.step * np.arange(1, 1 + 2 * self._released))
        more = max(round((self.duration - t[-1]) / self.step), 0)
        more = more if self.discrete else min(more, TAIL_POINTS)
        return np.append(t, np.linspace(t[-1], self.duration, more + 1)[1:])

    @property
    def values(self) -> FloatArray:
        """The input at `timepts`."""
        values, last = np.pad(self.samples, self._padding), self.samples.shape[1] - 1
        if self._released:
            values[:, last + 1] = -values[:, last]
        return values

    @property
    def schedule(self) -> FloatArray | None:
        """The schedule at `timepts`."""
        return None if self.parameters is None else np.pad(self.parameters, self._padding, "edge")

    @property
    def _sample_times(self) -> FloatArray:
        even = self.step * np.arange(self.samples.shape[1], dtype=np.float64)
        return even if self.times is None else self.times

    @property
    def _released(self) -> bool:
        cut = self.duration < self._sample_times[-1] + RELEASE * self.step
        return bool(self.samples[:, -1].any()) and not (self.discrete or cut)

    @property
    def _padding(self) -> tuple[tuple[int, int], tuple[int, int]]:
        return (0, 0), (0, len(self.timepts) - self.samples.shape[1])


def multisines(
    rng: np.random.Generator, count: int, channels: int, steps: int, turn: float = TURN
) -> FloatArray:
    """Return samples (count, channels, steps + 1) of ``sum(k sin(w t + phi)) exp(mu t)``.

    Each has up to `MAX_SINES` terms, a peak of 1 and a last sample of 0. No sine turns through
    more than ``turn`` in a step.
    """
    terms = np.exp(rng.uniform(0, np.log(MAX_SINES + 1), count)).astype(int)
    owner, first = np.repeat(np.arange(count), terms), np.cumsum(terms) - terms
    centre, spread = rng.uniform(-3, 0, count), rng.uniform(0, 1.5, count)
    omega = turn * np.exp(-np.abs(centre[owner] + spread[owner] * rng.normal(size=len(owner))))
    decay = np.exp(rng.uniform(np.log(6), np.log(60), count)) / steps
    weights = rng.normal(size=(len(owner), channels, 2)) @ [1, 1j]
    waves = np.vander(np.exp(1j * omega - decay[owner]), steps + 1, increasing=True)
    samples = np.add.reduceat((weights[..., None] * waves[:, None]).imag, first)
    samples[..., -1] = 0
    return samples / np.abs(samples).max(axis=(1, 2), keepdims=True)
