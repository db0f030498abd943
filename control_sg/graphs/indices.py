"""The gain, phase, sector and passivity indices of a region, each as a safe bound.

Along an arc the real part and the distance from any real point are monotone, so their extremes
lie at corners. The corners give an estimate, which the S-procedure confirms in rationals.
"""

from functools import cached_property

import numpy as np
from flint import fmpq

from control_sg.geometry.arcs import Arcs
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.constraints import substitute
from control_sg.proof.arithmetic.floats import CORNER_ERROR
from control_sg.proof.arithmetic.rational import ONE, ZERO, exact_number
from control_sg.proof.graphs.separation import STEPS, LiftedRegion

SMALLEST_GAIN = 1e-140  # where the square of a gain has underflowed, the gain is sought below this
SAME_WIDTH = 1e-9  # sectors whose widths differ by this share count as equally narrow


class Indices(Region):
    """The figures of a graph that engineers design with.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> g = sg.sg_overapprox(ct.tf([1, 4], [1, 1]))
    >>> round(g.min_gain, 2), round(g.max_phase, 2), [round(end, 2) for end in g.sector]
    (1.0, 0.64, [1.0, 4.0])
    >>> round(g.input_passivity_index, 2), round(g.output_passivity_index, 2)
    (1.0, 0.25)
    """

    @cached_property
    def gain(self) -> float:
        """An upper bound on ``|y| / |u|``; infinite if the region is unbounded."""
        if not self.bounded:
            return np.inf
        estimate = super().gain
        size = estimate or SMALLEST_GAIN
        return LiftedRegion(self.for_proof).loosened(lambda r: (ONE, ZERO, -r * r), estimate, size)

    @property
    def min_gain(self) -> float:
        """A lower bound on ``|y| / |u|``."""
        region, estimate = LiftedRegion(self.for_proof), self.distance(0) * (1 - CORNER_ERROR)
        if estimate == np.inf:
            return np.inf if region.has_no_finite_point() else 0.0
        return max(region.loosened(lambda r: (-ONE, ZERO, r * r), estimate, -estimate), 0.0)

    @property
    def max_phase(self) -> float:
        """An upper bound on the angle between input and output, in radians from 0 to pi."""
        if self.gain == 0 or self.empty:
            return 0.0
        if self.contains(-self.typical_size):
            return np.pi
        points = np.append(self.arcs.ends(), self.arcs.tangents())
        phase = np.abs(np.angle(points[points != 0])).max(initial=0) * (1 + CORNER_ERROR)
        # Every arc that reaches 0 or infinity is vertical there.
        if self.contains(0) or not self.bounded:
            phase = max(phase, np.pi / 2)
        return float(min(phase, np.pi / 2 if _proved_real_part(self) >= 0 else np.pi))

    @property
    def input_passivity_index(self) -> float:
        """The greatest nu shown to have ``<u, y> >= nu |u|^2``; -inf if there is none."""
        return _proved_real_part(self)

    @property
    def output_passivity_index(self) -> float:
        """The greatest rho shown to have ``<u, y> >= rho |y|^2``; -inf if there is none."""
        return _proved_real_part(Region.inverse(self))

    @property
    def sector(self) -> tuple[float, float]:
        """The narrowest (lower, upper) shown to have ``<y - lower u, upper u - y> >= 0``."""
        lower, upper = tightest_sector(self)
        if not -np.inf < lower <= upper < np.inf:
            low = _proved_real_part(self) if lower > -np.inf else lower
            mirror = Region(substitute(self.constraints, -1, 0))
            return low, 0.0 - _proved_real_part(mirror) if upper < np.inf else upper
        region, size = LiftedRegion(self.for_proof), max(abs(lower), abs(upper))
        for step in STEPS:
            ends = lower - step * size, upper + step * size
            p, q = map(exact_number, ends)
            if region.is_negative((ONE, -(p + q) / 2, p * q), strict=False):
                return ends
        return -self.gain, self.gain


def _proved_real_part(region: Region) -> float:
    lifted, estimate = LiftedRegion(region.for_proof), least_real_part(region)
    if np.isinf(estimate):
        return np.inf if estimate > 0 and lifted.has_no_finite_point() else -np.inf
    size = max(abs(estimate), region.typical_size)
    return lifted.loosened(lambda x: (ZERO, fmpq(-1, 2), x), estimate, -size) + 0.0


def least_real_part(region: Region) -> float:
    """Estimate the least ``Re z``, which may be infinite."""
    if region.empty:
        return np.inf
    circles = Arcs.whole(region.constraints)
    left_bounds = circles[(circles.a < 0) | ((circles.a == 0) & (circles.b > 0))]
    if not len(left_bounds):
        return -np.inf
    # One constraint by itself gives an exact 0, where a corner is only near it.
    left = np.minimum(left_bounds.at(left_bounds.low).real, left_bounds.at(left_bounds.high).real)
    ends = region.arcs.ends()
    by_corner = (ends.real - CORNER_ERROR * np.abs(ends)).min()
    return float(max(by_corner, (left - CORNER_ERROR * np.abs(left)).max())) + 0.0


def tightest_sector(region: Region) -> tuple[float, float]:
    """Estimate the ends of the least disc, or else half-plane, that holds the region."""
    mirror = Region(substitute(region.constraints, -1, 0))
    low, high = least_real_part(region), 0.0 - least_real_part(mirror)
    if not region.bounded or region.empty:
        return (low, np.inf) if np.isfinite(low) else (-np.inf, high)
    corners, left, right = region.arcs.ends(), low, high
    for _ in range(60):  # bisection on the centre
        center = (left + right) / 2
        farthest = corners[np.abs(corners - center).argmax()]
        left, right = (center, right) if farthest.real > center else (left, center)
    radius = abs(farthest - center) + CORNER_ERROR * (abs(center) + abs(farthest))
    circles = Arcs.whole(region.constraints[region.constraints[:, 0, 0] < 0])
    ends = np.sort([circles.at(circles.low).real, circles.at(circles.high).real], axis=0).T
    ends += CORNER_ERROR * np.abs(ends) * [-1, 1]
    ends = np.vstack([ends, [center - radius, center + radius]])
    widths = np.diff(ends).ravel()
    # A constraint that is as narrow, to rounding, is preferred: its ends can be exactly 0.
    lower, upper = ends[np.argmax(widths <= widths.min() * (1 + SAME_WIDTH))]
    return float(lower) + 0.0, float(upper) + 0.0
