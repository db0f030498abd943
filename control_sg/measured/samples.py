"""Samples with their noise: one at each frequency, and averaged where they are dense."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray

# --- How far noise and rounding may have moved each sample, as far as the samples themselves show

NOISE_ORDER, NOISE_WINDOW = 6, 25  # noise shows in differences of this order, over so many samples
NOISE_ROOM = 5  # a sample is taken to be within this many standard deviations of the response
MEDIAN_SIZE = 1.177  # of complex noise, whose two parts each have a standard deviation of 1
#: Noise that neighbours share shows between samples this many apart. Further apart than the second
#: number, as a fraction of the frequency, the response's own shape would pass for noise.
STRIDES, WIDEST_STRIDE = (2, 4, 8), 0.125
#: Modes would too, so such noise is put at this fraction of the response at most; as is rounding.
MOST_RIPPLE = 0.15
#: Below the first multiple of the noise, a ripple is only the error of the estimate. The second is
#: about the factor by which a Hann window hides noise from neighbours.
LEAST_SHARED, MOST_SHARED = 1.6, 5
TIE, FEWEST_TIES = 1e-12, 3  # neighbours this close were rounded to one number, if so many are


def difference_weights(nodes: FloatArray) -> FloatArray:
    """Return the weights of the divided difference over each row of distinct nodes."""
    gaps = nodes[:, :, None] - nodes[:, None, :] + np.eye(nodes.shape[1])
    return 1 / gaps.prod(axis=2)


def scatter(omega: FloatArray, values: np.ndarray) -> FloatArray:
    """Return how far noise may have moved each sample, as far as their scatter shows.

    High differences of a smooth response nearly vanish, and at a resonance those of its reciprocal
    do. What remains is noise, which may be of one size or in proportion to the response.
    """
    if (count := len(omega) - NOISE_ORDER) < 1:
        return np.zeros(values.shape)
    nodes = np.lib.stride_tricks.sliding_window_view(omega, NOISE_ORDER + 1)
    weights = difference_weights((nodes - nodes[:, :1]) / np.ptp(nodes, axis=1, keepdims=True))

    def relative_difference(f: np.ndarray) -> FloatArray:
        terms = (w[:, None, None] * f[k : k + count] for k, w in enumerate(weights.T))
        total, squares = np.zeros((2, count, *f.shape[1:]), f.dtype)
        for term in terms:
            total, squares = total + term, squares + np.abs(term) ** 2
        return np.abs(total) / np.sqrt(squares.real)

    with np.errstate(all="ignore"):
        relative = np.fmin(relative_difference(values), relative_difference(1 / values))
    ends = ((NOISE_ORDER // 2,) * 2, (0, 0), (0, 0))
    relative, sizes = np.nan_to_num(relative), np.abs(values)
    absolute = relative * sizes[NOISE_ORDER // 2 :][:count]
    relative, absolute = (
        np.pad(median_filter(each, (NOISE_WINDOW, 1, 1), mode="mirror"), ends, "edge")
        for each in (relative, absolute)
    )
    return NOISE_ROOM / MEDIAN_SIZE * np.maximum(relative * sizes, absolute)


def with_ripple(omega: FloatArray, values: ComplexArray, noise: FloatArray) -> FloatArray:
    """Return the noise, raised to the `scatter` of samples that are not neighbours.

    Smoothing and windows make neighbours share their noise. Where the samples are too far apart to
    show that, it is taken to be shared as it is among the others.
    """
    ripple = np.zeros(values.shape)
    for stride in STRIDES:
        if len(omega) < 2 * NOISE_ORDER * stride:
            break
        for first in (0, stride // 2):
            some = omega[first::stride]
            found = scatter(some, values[first::stride])
            found[np.gradient(some) > WIDEST_STRIDE * some] = 0
            ripple = np.maximum(ripple, found[np.searchsorted(some[:-1], omega)])
    if (is_seen := (ripple > 0) & (noise > 0)).any():
        factor = min(np.median(ripple[is_seen] / noise[is_seen]), MOST_SHARED)
        ripple = np.where(ripple > 0, ripple, factor * noise)
    ripple = np.where(ripple > LEAST_SHARED * noise, ripple, 0)
    return np.maximum(noise, np.minimum(ripple, MOST_RIPPLE * np.abs(values)))


def rounding(omega: FloatArray, values: ComplexArray) -> FloatArray:
    """Return the step to which samples were rounded, where that has made neighbours equal.

    A staircase has no scatter on its treads. Gain and phase may be rounded, or the two parts.
    """
    sizes = np.abs(values)
    kept = np.flatnonzero(np.diff(omega, prepend=-1) > 0)
    total = np.zeros((len(kept), *values.shape[1:]))
    if len(kept) < NOISE_ORDER:
        return np.zeros(values.shape)
    pairs = (sizes, 1), (np.angle(values), sizes), (values.real, 1), (values.imag, 1)
    for part, unit in pairs:
        changes = np.abs(np.diff(part[kept], axis=0, append=np.nan))
        steps = changes * np.broadcast_to(unit, sizes.shape)[kept]
        is_tie = steps <= TIE * sizes[kept]
        is_tie &= is_tie.sum(axis=0) >= FEWEST_TIES
        steps[~(steps <= MOST_RIPPLE * sizes[kept])] = 0
        # Each tread is as uncertain as the lower of the two risers beside it is high.
        later, earlier = _next_riser(steps, is_tie), _next_riser(steps[::-1], is_tie[::-1])[::-1]
        height = np.where((later > 0) & (earlier > 0), np.minimum(later, earlier), later + earlier)
        total += maximum_filter1d(height * is_tie, NOISE_WINDOW, axis=0) / 2
    return total[np.searchsorted(omega[kept], omega)]


def _next_riser(steps: FloatArray, is_tie: np.ndarray) -> FloatArray:
    """Return for each step the next one that is no tie; 0 if there is none."""
    places = np.where(is_tie, len(steps), np.arange(len(steps))[:, None, None])
    nearest = np.minimum.accumulate(places[::-1], axis=0)[::-1]
    return np.take_along_axis(np.concatenate([steps, 0 * steps[:1]]), nearest, axis=0)


# --- Samples with their noise: one at each frequency, and averaged where they are dense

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
