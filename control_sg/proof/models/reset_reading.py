"""R and M at their numerical ranks, and the exact limit of ``R^k``.

Written in rotated coordinates, a projection R has eigenvalues such as 1 + 1e-16. Taken literally,
resets in quick succession would then blow up, or wipe out, the states that R is meant to keep. So
R and M are replaced by matrices within rounding that have the intended ranks, found by Gaussian
elimination with complete pivoting. A result that rests on this *reading* says so.
"""

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    dot,
    exact,
    factor,
    identity,
    rounded,
    symmetric_product,
)

#: The reading changes an entry by no more than this share of the terms that make it up.
READING_TOLERANCE = 1e-12
RESET_READING = (
    f"R and M are read to {READING_TOLERANCE:g} of their entries, as matrices that have exactly "
    "the ranks, the factors and the fixed states that they have to rounding."
)
#: An eigenvalue of R this near to the unit circle would need millions of resets to act. Taking it
#: for one that does not decay only widens a bound.
SLOWEST_DECAY = 1e-6


def limit_of_powers(R: RationalArray) -> RationalArray | None:
    """Return the projection to which the powers of R converge, or None if they do not."""
    moved = identity(len(R)) - R
    right, left = rational.kernel(moved)[0], rational.kernel(moved.T)[0].T
    if not rational.determinant(pairing := dot(left, right)):
        return None
    limit = dot(right, dot(rational.inverse(pairing), left))
    rest = R - limit
    used = rest.any(axis=0) & rest.any(axis=1)
    p = poly.characteristic(rest[used][:, used] * exact(1 + SLOWEST_DECAY))
    return limit if poly.is_stable(p, discrete=True) else None


def restored(
    R: RationalArray, M: RationalArray | None
) -> tuple[RationalArray, RationalArray | None]:
    """Return R and M with the structure that they have to rounding; as a rule, unchanged."""
    n = len(R)
    moved, terms = identity(n) - R, np.eye(n) + _sizes(R)
    rows, columns = _pivots(moved, terms)
    U, V = moved[:, columns], moved[rows]
    # Try ``I - R = U core^-1 V``: the first core makes R a projection, the second sets the rank.
    for core in (dot(V, U), V[:, columns]):
        if rational.determinant(core) and _is_near(
            near := dot(U, dot(rational.inverse(core), V)), moved, terms
        ):
            R = identity(n) - near
            break
    if M is None:
        return R, None
    # A product of two signals has rank 2, which lets piecewise storage follow the flow set.
    columns = _pivots(M, _sizes(M), most=3)[1]
    if len(columns) < 3 and rational.determinant(core := M[columns][:, columns]):
        near = dot(M[:, columns], dot(rational.inverse(core), M[columns]))
        M = near if _is_near(near, M, _sizes(M)) else M
    if (limit := limit_of_powers(R)) is not None:
        fixed = rational.block_diagonal(limit, identity(len(M) - n))
        near = M - dot(fixed.T, dot(M, fixed))
        M = near if _is_near(near, M, _sizes(fixed.T) @ _sizes(M) @ _sizes(fixed)) else M
        # With irrational factors, a cone that covers the flow set would overlap the jump set a
        # little. Along the states that R keeps, no storage could then satisfy the LMIs.
        if limit.any() and (factors := factor(M)) is not None:
            M = symmetric_product(*factors)
    return R, M


def _pivots(
    matrix: RationalArray, terms: FloatArray, most: int | None = None
) -> tuple[list[int], list[int]]:
    """Return the rows and columns of a Gaussian elimination that stops at rounding level."""
    rows: list[int] = []
    columns: list[int] = []
    while len(rows) != most:
        left = _sizes(matrix) * (_sizes(matrix) > READING_TOLERANCE * terms)
        if not left.any():
            break
        i, j = np.unravel_index(left.argmax(), left.shape)
        matrix = matrix - np.outer(matrix[:, j], matrix[i] / matrix[i, j])
        rows.append(int(i))
        columns.append(int(j))
    return rows, columns


def _is_near(matrix: RationalArray, given: RationalArray, terms: FloatArray) -> bool:
    return bool(np.all(_sizes(matrix - given) <= READING_TOLERANCE * terms))


def _sizes(matrix: RationalArray) -> FloatArray:
    return np.abs(rounded(matrix))
