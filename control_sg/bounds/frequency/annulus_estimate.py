"""The gap between the graphs of two matrices, ``H1^-1`` and ``tau H2``, at sampled frequencies.

Two graphs are a distance g apart if an annulus of width g about a real center k separates them, and
the widest annulus gives their distance. These estimates choose the annuli; they prove nothing.
"""

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.bounds.frequency.affine_enclosure import frobenius, inverse
from control_sg.bounds.frequency.support_function import extremes

NUDGE = 1e-12  # a singular matrix is shifted by this share of its size
LEAST_NUDGE = 1e-100  # and at least by this
TILT = 1e-3  # keeps the trial angles off a right angle
FARTHEST = 1e5  # centre, as a multiple of the spread
LEAST_TAU = 1e-12  # that is sampled


def inverted(H: ComplexArray) -> ComplexArray:
    """Return inverses, with a very large one for a singular matrix."""
    plain = inverse(H)
    nudge = (NUDGE * frobenius(H) + LEAST_NUDGE)[:, None, None] * np.eye(H.shape[-1])
    return np.where(np.isfinite(plain).all(axis=(1, 2), keepdims=True), plain, inverse(H + nudge))


def widest_annuli(A: ComplexArray, B: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return the width and the center of the widest annulus between each pair of graphs."""
    rows = np.arange(len(A))
    first, second = extremes(A)[0][:, :, None], extremes(B)[0][:, None, :]
    apart = np.abs(first - second).reshape(len(A), -1)
    near = second[rows, 0, apart.argmin(axis=1) % second.shape[-1]]
    # An angle runs through all real centers, most finely near the closest points.
    spread = np.maximum(near.imag, np.minimum(apart.min(axis=1), np.abs(near)))[:, None]
    angles = np.tile((np.arange(12) - 6) * np.pi / 12 + TILT, (len(A), 1))
    step = np.pi / 12
    for _ in range(6):
        centers = near.real[:, None] + spread * np.clip(np.tan(angles), -FARTHEST, FARTHEST)
        (a_least, a_most), (b_least, b_most) = _distances(A, centers), _distances(B, centers)
        widths = np.maximum(a_least - b_most, b_least - a_most)
        best = widths.argmax(axis=1)
        step /= 2.5
        angles = angles[rows, best, None] + step * np.array([-1.5, -0.7, 0, 0.7, 1.5])
    return np.maximum(widths[rows, best], 0), centers[rows, best]


def _distances(H: ComplexArray, centers: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the least and greatest distance of each graph from each of its centers."""
    shifted = H[:, None] - centers[..., None, None] * np.eye(H.shape[-1])
    if H.shape[-1] == 1:
        return frobenius(shifted), frobenius(shifted)
    gains = np.linalg.svd(np.nan_to_num(shifted), compute_uv=False)
    return gains[..., -1], gains[..., 0]


def least_gaps(A: ComplexArray, B: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return the least gap between the graphs of A and ``tau B`` for tau in [0, 1], and tau."""
    if A.shape[-1] == 1:
        a, b = extremes(A)[0][:, 0], extremes(B)[0][:, 0]
        taus = np.clip(np.nan_to_num((a / b).real, nan=1), 0, 1)
        return np.abs(a - taus * b), taus
    rows = np.arange(len(A))
    # A smaller tau leaves the gap within 1% of its limit at 0.
    lowest = np.clip(0.01 * extremes(A)[1][:, 0] / extremes(B)[1][:, 1], LEAST_TAU, 0.5)
    low, high = np.log(np.nan_to_num(lowest, nan=0.5)), np.zeros(len(A))
    for count in (12, 5, 5):
        logs = np.linspace(low, high, count, axis=1)
        scaled = np.exp(logs).reshape(-1, 1, 1) * B.repeat(count, axis=0)
        gaps = widest_annuli(A.repeat(count, axis=0), scaled)[0].reshape(-1, count)
        best = gaps.argmin(axis=1)
        low, high = (logs[rows, np.clip(best + side, 0, count - 1)] for side in (-1, 1))
    at_zero, least = extremes(A)[1][:, 0], gaps[rows, best]
    return np.minimum(least, at_zero), np.where(at_zero < least, 0, np.exp(logs[rows, best]))
