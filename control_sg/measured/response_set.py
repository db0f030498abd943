"""The set of responses that measured data stand for, and the Nyquist count that they share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from control_sg.measured import knots
from control_sg.measured.balls import Balls
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, BoolArray, ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import frobenius, gain, inverse, matmul

# --- The set of responses that measured data stand for, and the Nyquist count that they share

ROLLS_OFF = (
    0.99  # a bound that falls by this power of the frequency over its last decade goes on so
)
SMALL_STEP = 0.3  # up to this relative step, a determinant of 32 channels turns by less than pi
MAX_GAPS, TRIALS = 40, 8  # the real intervals that are kept, and those in which turns are counted


@dataclass(frozen=True, eq=False)
class ResponseSet:
    """Every system whose response lies in a ball at each frequency, with so many unstable poles.

    Between two knots, the four matrices of the ball lie on straight lines. In continuous time the
    last ball goes on for ever, and if the set `rolls_off` it shrinks as 1 / omega.

    Attributes
    ----------
    omega : array
        The knots, from 0; in discrete time, to the Nyquist frequency.
    measured : (float, float)
        The lowest and the highest frequency of the samples.
    unstable_poles : int
        Those of the system that runs through the centres.
    doubtful_poles : int
        How many of the stated ones the turns do not show. They may lie below the data, where a
        closed loop need not keep them.
    indent, integrators : float, int
        Below the frequency `indent`, a known factor with so many integrators is taken on the small
        circle by which the Nyquist contour passes them.
    objection : str or None
        Why no loop with it can be decided.
    """

    omega: FloatArray
    balls: Balls
    period: float
    measured: tuple[float, float]
    unstable_poles: int = 0
    doubtful_poles: int = 0
    indent: float = 0.0
    integrators: int = 0
    objection: str | None = None

    def at(self, omega: FloatArray) -> Balls:
        """Return the balls at any frequencies."""
        balls = self.balls.each(lambda matrices: knots.interpolated(self.omega, matrices, omega))
        if not self.rolls_off:
            return balls
        decay = self.omega[-1] / np.maximum(omega, self.omega[-1])
        return balls._replace(A=balls.A * decay[:, None, None])

    @cached_property
    def last_slope(self) -> float:
        """The slope of the bound on the gain over its last decade, on logarithmic scales."""
        ends = np.searchsorted(self.omega, self.omega[-1] * np.array([0.1, 1]))
        sizes = self.balls.take(ends).size + LEAST_DIVISOR
        with np.errstate(all="ignore"):
            return float(np.log(sizes[1] / sizes[0]) / np.log(self.omega[-1] / self.omega[ends[0]]))

    @property
    def rolls_off(self) -> bool:
        """Whether every member is strictly proper."""
        return not (self.period or self.balls.center[-1].any()) and self.last_slope <= -ROLLS_OFF

    @cached_property
    def is_bounded(self) -> bool:
        """Whether no member has a pole on the stability boundary."""
        return not self.integrators and bool(np.isfinite(self.balls.radius).all())

    @property
    def jumps(self) -> FloatArray:
        """The two knots beside each frequency at which the ball jumps."""
        steps = np.flatnonzero(knots.is_jump(self.omega))
        return np.column_stack([self.omega[steps], self.omega[steps + 1]])

    @cached_property
    def cover(self) -> "Cover":
        """The square balls at the knots, with the steps that join them."""
        return Cover.along(self.omega, self.balls.squared())

    @cached_property
    def reach(self) -> float:
        """The gain beyond which a known integrator may take the response; 0 if one is hidden."""
        if not self.integrators:
            return np.inf
        near, far = balls = self.at(self.indent * np.array([1, 10])).center
        is_square = near.shape[0] == near.shape[1]
        sizes = np.abs(np.linalg.eigvals(balls)) if is_square else np.linalg.svdvals(balls)
        near, far = -np.sort(-sizes, axis=1)
        grows = near > 2 * far
        if not abs(np.log10(near[grows] / far[grows]).sum() - self.integrators) < 0.1:
            return 0.0
        return float(near[grows].min() / (2 + 2 * gain(self.at(np.array([self.indent])).D)[0]))

    def reaches(self, k: float) -> BoolArray:
        """Return at which knots a member may have the eigenvalue k."""
        is_beyond = (self.omega <= self.indent) & (abs(k) >= self.reach)
        return ~(self.cover.distances(k) > 0) | is_beyond

    def closed_loop_poles(self, k: float) -> int | None:
        """Return the number of unstable poles of ``(H - k I)^-1``; None if the members differ.

        No pole crosses the boundary on the way from the centres to another member, so the
        generalised Nyquist criterion on the centres counts for all.
        """
        return None if self.reaches(k).any() else self.count_on_centers(k)

    def count_on_centers(self, k: float) -> int:
        """Return that number for the system that runs through the centres."""
        shifted = self.cover.balls.minus(k).center
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(matmul(inverse(shifted[:-1]), shifted[1:]))
        if shifted.shape[1] == 1:
            turn = np.angle(ratios).sum()
        else:
            is_small = frobenius(ratios - np.eye(shifted.shape[1])) < SMALL_STEP
            turn = np.angle(np.linalg.det(ratios[is_small])).sum()
            turn += np.angle(np.linalg.eigvals(ratios[~is_small])).sum()
        return self.unstable_poles - round(turn / np.pi)

    @cached_property
    def fewest_poles(self) -> float:
        """The least `closed_loop_poles` at some gains; below 0 if the stated poles are too few."""
        trials = self.gaps[:TRIALS].mean(axis=1).tolist()
        for count, k in sorted((self.count_on_centers(k), k) for k in trials):
            if not self.reaches(k).any():
                return count
        return np.inf

    @cached_property
    def gaps(self) -> FloatArray:
        """The widest real intervals that the centres' eigenloci do not cross, the widest first."""
        center = self.cover.balls.center
        loci: ComplexArray = (
            center[:, 0] if center.shape[1] == 1 else np.linalg.eigvals(center) + 0j
        )
        crosses = np.concatenate([[True], np.diff((loci.imag > 0).sum(axis=1))[:-1] != 0, [True]])
        loci = loci[crosses]
        nearest = (np.abs(loci.imag) / (np.abs(loci) + LEAST_DIVISOR)).argmin(axis=1)
        crossings = np.append(loci[np.arange(len(loci)), nearest], loci[[0, -1]]).real
        largest = np.abs(crossings).max() or 1.0
        ends = np.unique(np.append(crossings, [-10 * largest, 0, 10 * largest]))
        gaps = np.column_stack([ends[:-1], ends[1:]])
        widths = np.ptp(gaps, axis=1) / np.abs(gaps).max(axis=1)
        return gaps[np.argsort(-widths, kind="stable")[:MAX_GAPS]]


@dataclass(frozen=True, eq=False)
class Cover:
    """Square balls, each with the steps by which its centre moves to the one before and after."""

    balls: Balls
    steps: ComplexArray

    @classmethod
    def along(cls, omega: FloatArray, balls: Balls) -> "Cover":
        """Return the cover of the balls at some knots, and of all between them."""
        steps = np.diff(balls.center, axis=0) * ~knots.is_jump(omega)[:, None, None]
        steps = np.pad(steps, ((1, 1), (0, 0), (0, 0)))
        return cls(balls, np.stack([steps[:-1], steps[1:]], axis=1))

    def take(self, index: object) -> "Cover":
        """Return some of the balls."""
        return Cover(self.balls.take(index), self.steps[index])  # type: ignore[call-overload]

    def distances(self, k: complex) -> FloatArray:
        """Return a lower bound on the least singular value of ``H - k I``, for each ball."""
        with np.errstate(all="ignore"):
            inverses = self.balls.minus(k).inverse()
            to_center = 1 / gain(inverses.center)
            to_ball = 1 / (1 / to_center + inverses.radius)
            relative_steps = matmul(self.steps, inverses.center[:, None])
            step = frobenius(relative_steps).max(axis=1)
            bounds = to_ball - sag(to_center, step * to_center)
            if inverses.center[0].size > 1 and len(wide := np.flatnonzero(step > SMALL_STEP)):
                # In very unequal units a small step has a large norm, so it is bounded by entry.
                growth = inverse(
                    np.eye(self.steps.shape[-1]) - np.abs(relative_steps[wide]).max(axis=1)
                )
                largest = gain(np.abs(inverses.center[wide]) @ growth) * to_center[wide]
                converges = (growth.sum(axis=2) > 0).all(axis=1)
                bounds[wide] = np.fmax(bounds[wide], converges * to_ball[wide] / largest**2)
            return np.fmax(bounds, 0)


def sag(distance: FloatArray, length: FloatArray) -> FloatArray:
    """Return how much nearer than its ends a chord may come to a point.

    The squared distance falls by a quarter of the squared length at most. A third leaves room.
    """
    return distance - np.sqrt(np.maximum(distance**2 - length**2 / 3, 0))


# --- Says which frequencies to measure, where a test has failed for lack of data

COARSE = 0.5  # a ball of this radius, as a fraction of its centre, leaves the phase open
UNCERTAIN = 0.01  # a smaller ball is not blamed for a failure
TOUCHING = 0.02  # a ball this near to a point, as a fraction of its size, may have been in the way


def what_to_measure(responses: ResponseSet, omega: FloatArray) -> str:
    """Return advice for a test that some members of a set fail at these frequencies."""
    low, high = responses.measured
    inside = omega[(low <= omega) & (omega <= high)]
    sentences = []
    if (omega < low).any():
        sentences.append(
            f"The data leave too much open below {low:.4g} rad/s, where they begin: measure at "
            f"lower frequencies, down to {low / 10:.3g} rad/s or less."
        )
    if len(inside):
        sentences.append(
            f"The data are too coarse or too noisy {_between(inside)}: measure more densely "
            "there, or average for longer."
        )
    if (omega > high).any():
        top = min(10 * high, np.pi / responses.period if responses.period else np.inf)
        sentences.append(
            f"The data leave too much open above {high:.4g} rad/s, where they end: measure at "
            f"higher frequencies, up to {top:.3g} rad/s{' or more' * (not responses.period)}."
        )
    return " ".join(sentences)


def advice_at(responses: ResponseSet, z: complex) -> str:
    """Return advice if a point is in the graph only as the data are uncertain, and else nothing."""
    cover = responses.cover
    if not np.isfinite(z):
        return what_to_measure(responses, responses.omega[np.isinf(cover.balls.radius)])
    is_near = np.minimum(cover.distances(z), cover.distances(np.conj(z))) <= TOUCHING * abs(z)
    is_uncertain = cover.balls.radius > UNCERTAIN * gain(cover.balls.center)
    is_open = is_near & is_uncertain
    # The count itself is open if a stated unstable pole may lie below the data.
    is_open[0] |= bool(responses.doubtful_poles)
    return what_to_measure(responses, responses.omega[is_open])


def coarse_notes(
    responses: ResponseSet, band: tuple[float, float] = (0, np.inf)
) -> tuple[str, ...]:
    """Return a note if the samples in a band are too coarse or too noisy to follow the phase."""
    omega, balls, (low, high) = responses.omega, responses.balls, responses.measured
    is_coarse = (max(low, band[0]) < omega) & (omega < min(high, band[1]))
    gains, radii = np.linalg.svdvals(balls.center), balls.radius
    is_coarse &= (radii > COARSE * gains[:, -1]) & (radii > UNCERTAIN * gains[:, 0])
    if not is_coarse.any():
        return ()
    sizes = balls.size[is_coarse]
    return (
        f"The data are too coarse or too noisy to follow the phase {_between(omega[is_coarse])}. "
        f"The response may reach a size of {sizes.max():.4g} there, near "
        f"{omega[is_coarse][sizes.argmax()]:.4g} rad/s; measure more densely to narrow that.",
    )


def _between(omega: FloatArray) -> str:
    low, high = (f"{end:.4g}" for end in (omega.min(), omega.max()))
    return f"near {low} rad/s" if low == high else f"between {low} and {high} rad/s"
