"""The margin of `sg_frequency_margin`, for every response that measured data stand for.

No point of a matrix's graph moves farther than the matrix does. So the gap between two centres,
less the radii of their balls and the steps to their neighbours, holds for all responses there.
"""

from functools import reduce

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.bounds.frequency.frequencywise_gap import least_gaps
from control_sg.linear.lti_models import FrequencyModel
from control_sg.matrix_stacks import gain
from control_sg.measured import knots
from control_sg.measured.advice import UNCERTAIN, what_to_measure
from control_sg.measured.balls import Balls
from control_sg.measured.measurement import measurement_of

#: With several channels a gap costs a search, which is made at so many knots in so many rounds.
SEARCHES, ROUNDS = 60, 5
FAR = 100  # the knots run this factor beyond those of both systems


def gap_on_data(
    first: FrequencyModel, second: FrequencyModel, sign: int, size: int
) -> tuple[float, str]:
    """Return the least gap, and if that is 0 for lack of data, what to measure."""
    sets = [measurement_of(model).responses for model in (first, second) if model.samples]
    known = [model.frequencies() for model in (first, second) if not model.samples]
    omega = reduce(np.union1d, [*(each.omega for each in sets), *known])
    omega = np.append(omega, [] if sets[0].period else FAR * omega[-1])

    def balls(model: FrequencyModel, omega: FloatArray) -> Balls:
        if model.samples:
            return measurement_of(model).responses.at(omega).squared()
        values = model.response(omega) * (1 if model.shape else np.eye(size))
        return Balls.points(values).squared()

    for model in (first, second):
        if not model.samples:
            omega = knots.refined(omega, lambda w, x=model: (balls(x, w).center, np.zeros(1)))  # type: ignore[misc]
    forward, back = balls(first, omega), balls(second, omega)
    inverse = forward.inverse()
    A, B = sign * inverse.center, back.center
    # Where H1 may be singular its inverse is in no ball, and only the sizes tell.
    lower = 1 / (forward.size + _sag(omega, forward)) - back.size - _sag(omega, back)
    moves = inverse.radius + _sag(omega, inverse) + back.radius + _sag(omega, back)
    is_open = np.isfinite(moves)
    for _ in range(ROUNDS):
        chosen = np.flatnonzero(is_open)
        if size > 1:
            chosen = chosen[np.argsort(lower[chosen])[: len(chosen) // 2 + SEARCHES]]
            chosen = chosen[:: len(chosen) // SEARCHES + 1]
        if not len(chosen):
            break
        is_open[chosen], chosen = False, np.sort(chosen)
        gaps = least_gaps(A[chosen], B[chosen])[0]
        after = np.searchsorted(chosen, np.arange(len(omega)))
        for near in (np.maximum(after - 1, 0), np.minimum(after, len(chosen) - 1)):
            away = gain(A - A[chosen[near]]) + gain(B - B[chosen[near]])
            lower = np.fmax(lower, gaps[near] - away - moves)
    if lower.min() > 0:
        return float(lower.min()), ""
    is_uncertain = np.any([x.radius > UNCERTAIN * gain(x.center) for x in (forward, back)], axis=0)
    return 0.0, what_to_measure(sets[0], omega[~(lower > 0) & is_uncertain])


def _sag(omega: FloatArray, balls: Balls) -> FloatArray:
    """Return half of the longer of the two steps from each centre."""
    steps = np.pad(np.where(knots.is_jump(omega), 0, gain(np.diff(balls.center, axis=0))), 1)
    return np.maximum(steps[:-1], steps[1:]) / 2
