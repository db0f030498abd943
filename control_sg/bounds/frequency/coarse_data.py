"""Where measured data are too coarse for their phase to be followed.

No proof rests on this, as data give none. It keeps a verdict from resting on a count of turns that
the samples cannot make.
"""

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, zero_padded
from control_sg.bounds.frequency.real_axis import eigenloci

#: Up to this turn in one step, the line between two samples is within 14% of the arc.
MOST_TURN = np.pi / 3
#: Samples that exceed both their neighbours by this factor are taken to flank a resonance.
FLANK = 1.3
#: Its peak is taken to be at most this many times as high as they are.
HIGHEST_PEAK = 100


def coarse_steps(values: ComplexArray) -> FloatArray:
    """Return how large the eigenvalues that turn too far may be, for each step; 0 if none does."""
    loci = eigenloci(zero_padded(values))
    if len(loci) < 2:
        return np.zeros(0)
    # Each eigenvalue is followed to the nearest one at the next sample, and at the one before.
    after, before = _nearest(loci[:-1], loci[1:]), _nearest(loci[1:], loci[:-1])
    start, end = np.hstack([loci[:-1], before]), np.hstack([after, loci[1:]])
    turns = np.abs(np.angle(np.sign(end) * np.sign(start).conj())) * (start != 0) * (end != 0)
    earlier = _nearest(start, np.vstack([loci[:1], loci[:-2]]))
    later = _nearest(end, np.vstack([loci[2:], loci[-1:]]))
    is_peak = (np.abs(start) > FLANK * np.abs(earlier)) & (np.abs(end) > FLANK * np.abs(later))
    # A resonance is a circle through 0, and each of its points is the peak times a cosine.
    rise = np.where(is_peak, 1 / np.maximum(np.cos(turns / 2), 1 / HIGHEST_PEAK), 1)
    radii = rise * np.maximum(np.abs(start), np.abs(end))
    return np.where(turns > MOST_TURN, radii, 0).max(axis=1)


def _nearest(points: ComplexArray, candidates: ComplexArray) -> ComplexArray:
    """Return, row by row, the candidate that is nearest to each point."""
    index = np.abs(points[:, :, None] - candidates[:, None, :]).argmin(axis=2)
    return np.take_along_axis(candidates, index, axis=1)


def describe(omega: FloatArray, radii: FloatArray) -> str:
    """Return a note that says where the data are too coarse."""
    steps = np.flatnonzero(radii)
    return (
        f"The data are too coarse to follow the phase in {len(steps)} step(s) between "
        f"{omega[steps[0]]:.4g} and {omega[steps[-1] + 1]:.4g} rad/s: it turns by more than "
        f"{np.degrees(MOST_TURN):.0f} degrees from one sample to the next. The response there is "
        f"taken to have any phase, and a size of up to {radii.max():.4g}; measure more densely to "
        "narrow that."
    )
