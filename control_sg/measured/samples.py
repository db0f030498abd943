"""Samples with their noise: one at each frequency, and averaged where they are dense."""

from typing import NamedTuple

import numpy as np

from control_sg.measured.noise import scatter, with_ripple
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray

SAME_FREQUENCY = 1e-9  # frequencies that differ by this fraction are one
ROUNDING = 1e-12  # each entry is uncertain by this fraction of the largest
#: Samples within this fraction of a frequency are averaged if they lie on a straight line, to
#: within their noise and `STRAIGHT` of their size. If they do not, each half is tried.
WIDEST_BIN, STRAIGHT, HALVINGS, FEWEST = 0.01, 1e-4, 10, 4
GAIN_SCATTER = 4  # noise is at most this many times what the scatter of the sizes shows
MOST_AVERAGING = 3  # an average is trusted to be at most this many times as accurate as a sample


class Samples(NamedTuple):
    """Matrices at rising frequencies, and how far noise may have moved each entry."""

    omega: FloatArray
    values: ComplexArray
    noise: FloatArray

    @classmethod
    def of(cls, omega: FloatArray, values: ComplexArray, rounding: FloatArray) -> "Samples":
        """Return the samples of a measurement, whose frequencies must not fall."""
        is_new = np.append(True, np.diff(omega) > SAME_FREQUENCY * omega[1:])
        starts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        means = _means(values, starts)
        # Repeated samples that disagree are all held.
        spread = np.maximum.reduceat(np.abs(values - means[group]), starts)
        omega, rounding = omega[starts], rounding[starts]
        dense = cls(omega, means, np.maximum(np.maximum(spread, rounding), scatter(omega, means)))
        omega, values, noise = dense._averaged()
        if len(omega) < len(dense.omega):
            # Noise that neighbouring samples share shows only in their averages.
            noise = np.maximum(noise, scatter(omega, values))
        # Averaging takes away neither rounding nor a ripple.
        noise = with_ripple(omega, values, noise)
        noise = np.maximum(noise, rounding[np.searchsorted(dense.omega[:-1], omega)])
        return cls(omega, values, noise + ROUNDING * np.abs(values).max(axis=(1, 2), keepdims=True))

    @property
    def gain_noise(self) -> FloatArray:
        """The noise in their sizes, which is less if only the phase is scattered, as by a delay."""
        return np.minimum(self.noise, GAIN_SCATTER * scatter(self.omega, np.abs(self.values)))

    def take(self, index: object) -> "Samples":
        """Return some of them."""
        return Samples(*(part[index] for part in self))  # type: ignore[call-overload]

    def mirrored(self, omega: float) -> "Samples":
        """Return them with their conjugates, mirrored about 0 or the Nyquist frequency."""
        image = self.take(np.abs(self.omega - omega) > SAME_FREQUENCY * omega)
        image = Samples(2 * omega - image.omega, image.values.conj(), image.noise)
        both = Samples._make(map(np.concatenate, zip(self, image, strict=True)))
        return both.take(np.argsort(both.omega))

    def _averaged(self) -> "Samples":
        place = np.log(np.maximum(self.omega, LEAST_DIVISOR)) / WIDEST_BIN
        is_start, is_open = np.ones(len(place), bool), np.ones(len(place), bool)
        for halvings in range(HALVINGS):
            is_new = np.append(True, np.diff(np.floor(place * 2**halvings)) > 0)
            starts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
            is_open &= (np.bincount(group) >= FEWEST)[group]
            if not is_open.any():
                break
            is_merged = is_open & self._are_straight(starts, group)[group]
            is_start[is_merged], is_open[is_merged] = is_new[is_merged], False
        starts = np.flatnonzero(is_start)
        counts = np.diff(starts, append=len(place))[:, None, None]
        omega, values, noise = (_means(part, starts) for part in self)
        return Samples(omega, values, noise / np.minimum(np.sqrt(counts), MOST_AVERAGING))

    def _are_straight(self, starts: IntArray, group: IntArray) -> np.ndarray:
        """Return for each group of samples whether they lie on a straight line."""
        x = (self.omega - _means(self.omega, starts)[group])[:, None, None]
        y = self.values - _means(self.values, starts)[group]
        slopes = _means(x * y, starts) / (_means(x * x, starts) + LEAST_DIVISOR)
        misses = np.abs(y - slopes[group] * x) > self.noise + STRAIGHT * np.abs(self.values)
        return ~np.logical_or.reduceat(misses.any(axis=(1, 2)), starts)


def _means(values: np.ndarray, starts: IntArray) -> np.ndarray:
    counts = np.diff(starts, append=len(values))
    return (np.add.reduceat(values, starts).T / counts).T
