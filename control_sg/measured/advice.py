"""Says which frequencies to measure, where a test has failed for lack of data."""

import numpy as np

from control_sg.measured.response_set import ResponseSet
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.matrix_stacks import gain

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
