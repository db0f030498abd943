"""Well-posedness of an algebraic loop: whether ``det(I - D K) != 0`` for all gains K in sectors.

A loop with no cycle is always well-posed. Scalar sectors are decided at the corners of their box,
and others by the small-gain theorem after a loop transformation.
"""

import itertools

import numpy as np

from control_sg import rational
from control_sg.arrays import FloatArray
from control_sg.rational import RationalArray, dot, exact, identity

# The exact test of well-posedness takes a determinant at each corner of the box of gains.
MAX_CORNERS = 4096


def is_well_posed(D: RationalArray, ends: FloatArray, sizes: list[int]) -> bool:
    """Return whether ``I - D K`` is proved invertible for all K in sectors with these ends."""
    owner = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=0)
    if not np.linalg.matrix_power(owner.T @ (D != 0) @ owner, len(sizes)).any():
        return True
    ends = np.repeat(ends, sizes, axis=0)
    eye, finite = identity(len(D)), np.isfinite(ends)
    if max(sizes) == 1 and 2 ** len(D) <= MAX_CORNERS:
        # The determinant is linear in each gain, so its sign at the corners decides.
        gains, direct = exact(np.where(finite, ends, np.sign(ends))), exact(finite.astype(int))
        corners = itertools.product(*([(i, 0), (i, 1)] for i in range(len(D))))
        places = (tuple(np.transpose(corner)) for corner in corners)
        values = [rational.determinant(eye * direct[at] - D * gains[at]) for at in places]
        return min(values) > 0 or max(values) < 0
    if not finite.all():
        return False
    lower, upper = exact(ends).T
    centred, radii = eye - D * (lower + upper) / 2, (upper - lower) / 2
    if not rational.determinant(centred):
        return False
    # The small-gain theorem, for the loop about the centres, with each channel weighted.
    loop = radii[:, None] * dot(rational.inverse(centred), D)
    varies = radii != 0
    loop, weights = loop[varies][:, varies], 1 / radii[varies]
    room = np.diag(weights) - dot(loop.T * weights, loop)
    return rational.is_positive_semidefinite(room) and bool(rational.determinant(room))
