"""The eigenloci of measured matrices: where they meet the real axis, and where they are lost."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import linear_sum_assignment

from control_sg.arrays import ComplexArray, FloatArray, zero_padded

NEGLIGIBLE = 1e-12  # a branch below this share of the largest is zero but for rounding
#: Up to this turn in one step, the line between two samples is within 14% of the arc.
MAX_TURN = np.pi / 3
#: Samples that exceed both their neighbours by this factor are taken to flank a resonance.
FLANK = 1.3
HIGHEST_PEAK = 100  # its peak is taken to be at most this many times as high as they are
#: An arc leaves its chord by 1/8 of the chord times the angle by which it bends. This is twice it.
BULGE = 1 / 4
NOISE_WINDOW = 25  # the noise is estimated over this many samples
NOISE_ROOM = 3  # and a crossing is widened by this many of its standard deviations


class Eigenloci:
    """The eigenvalues of matrices at rising frequencies, each followed from sample to sample.

    Attributes
    ----------
    points : (N, channels) complex array
    noise : (N, channels) array
        How far noise may have moved each point, as far as their scatter shows.
    coarse : (N - 1,) array
        How large the eigenvalues that turn too far in a step may be; 0 if none does.
    crossings : (K, 2) array
        Intervals of the real axis that hold the crossings of the curves through the samples.
    """

    def __init__(self, values: ComplexArray) -> None:
        self.points = points = _followed(zero_padded(values)) + 0j
        start, end = points[:-1], points[1:]
        self.coarse = _coarse_steps(points)
        self.noise = _noise(points)
        self.crossings = _crossings(points, self.noise)
        sense = (start.imag >= 0).astype(int) - (end.imag >= 0)
        start, end = start[sense != 0], end[sense != 0]
        places = start.real + (end - start).real * (start.imag / (start - end).imag)
        order = np.argsort(places)
        self._places, self._turns = places[order], np.append(0, sense[sense != 0][order].cumsum())

    def turn(self, k: FloatArray) -> FloatArray:
        """Return how far ``det(H - k)`` turns from the first sample to the last, for each k."""
        first, last = (np.angle(self.points[end] - k[:, None]).sum(axis=1) for end in (0, -1))
        return last - first + 2 * np.pi * self._turns[np.searchsorted(self._places, k)]


def _followed(values: ComplexArray) -> ComplexArray:
    if values.shape[-1] == 1:
        return values[:, 0]
    loci = np.linalg.eigvals(values).astype(complex)
    # An eigenvalue that is zero but for rounding would seem to turn at every step.
    loci[np.abs(loci) < NEGLIGIBLE * np.abs(values).max(axis=(1, 2))[:, None]] = 0
    sizes = np.abs(loci) + np.finfo(float).tiny
    for i in range(1, len(loci)):
        moves = np.abs(loci[i - 1, :, None] - loci[i]) / (sizes[i - 1, :, None] + sizes[i])
        order = linear_sum_assignment(moves * moves)[1]
        loci[i], sizes[i] = loci[i, order], sizes[i, order]
    return loci


def _angles(points: ComplexArray) -> FloatArray:
    """Return the size of the angle from each row to the next; 0 beside a point that is 0."""
    signs = np.sign(points)
    return np.abs(np.angle(signs[1:] * signs[:-1].conj() + 0j))


def _coarse_steps(points: ComplexArray) -> FloatArray:
    turns, sizes = _angles(points), np.pad(np.abs(points), ((1, 1), (0, 0)), "edge")
    earlier, start, end, later = sizes[:-3], sizes[1:-2], sizes[2:-1], sizes[3:]
    is_peak = (start > FLANK * earlier) & (end > FLANK * later)
    # A resonance is a circle through 0, and each of its points is the peak times a cosine.
    rise = np.where(is_peak, 1 / np.maximum(np.cos(turns / 2), 1 / HIGHEST_PEAK), 1)
    return np.where(turns > MAX_TURN, rise * np.maximum(start, end), 0).max(axis=1)


def _noise(points: ComplexArray) -> FloatArray:
    if len(points) < NOISE_WINDOW:
        return np.zeros(points.shape)
    sizes = np.abs(points)
    scatter = np.abs(np.diff(points, 4, axis=0))
    around = np.maximum(np.maximum(sizes[1:-3], sizes[3:-1]), sizes[2:-2])
    shares = np.divide(scatter, around, out=np.zeros(around.shape), where=around > 0)
    shares = median_filter(shares, (NOISE_WINDOW, 1), mode="mirror")
    # Fourth differences of complex white noise have a median size of 9.85 standard deviations.
    return NOISE_ROOM / 9.85 * sizes * np.pad(shares, ((2, 2), (0, 0)), "edge")


def _crossings(points: ComplexArray, noise: FloatArray) -> FloatArray:
    """Return the real points that are within the bulge and the noise of some step's chord."""
    start, chords = points[:-1], np.diff(points, axis=0)
    bends = np.pad(_angles(chords), ((1, 1), (0, 0)))[: len(chords) + 1]
    bulge = BULGE * np.abs(chords) * np.maximum(bends[:-1], bends[1:])
    bulge += np.maximum(noise[:-1], noise[1:])
    heights = np.sort([start.imag, points[1:].imag], axis=0)
    near = (heights[0] <= bulge) & (heights[1] >= -bulge)
    start, chords, bulge = (part[near][:, None] for part in (start, chords, bulge))
    with np.errstate(all="ignore"):
        shares = np.clip((bulge * [-1, 1] - start.imag) / chords.imag, 0, 1)
    shares = np.where(chords.imag == 0, [0, 1], shares)
    return np.sort(start.real + shares * chords.real) + bulge * [-1, 1]


def union(intervals: FloatArray) -> FloatArray:
    """Return closed intervals in rising order, with those that meet joined."""
    if not len(intervals):
        return intervals
    low, high = intervals[np.argsort(intervals[:, 0])].T
    high = np.maximum.accumulate(high)
    apart = low[1:] > high[:-1]
    return np.column_stack([low[np.append(True, apart)], high[np.append(apart, True)]])


def describe_coarse(omega: FloatArray, radii: FloatArray) -> str:
    """Return a note that says where the data are too coarse."""
    steps, worst = np.flatnonzero(radii), radii.argmax()
    most = f", in the step from {omega[worst]:.4g} to {omega[worst + 1]:.4g} rad/s"
    return (
        f"The data are too coarse to follow the phase in {len(steps)} step(s) between "
        f"{omega[steps[0]]:.4g} and {omega[steps[-1] + 1]:.4g} rad/s: it turns by more than "
        f"{np.degrees(MAX_TURN):.0f} degrees from one sample to the next. The response there is "
        f"taken to have any phase, and a size of up to {radii.max():.4g}"
        f"{most * (len(steps) > 1)}; measure more densely to narrow that."
    )
