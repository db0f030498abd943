"""Exact proofs that a quadratic form is negative on a region, by the S-procedure.

A form ``f = (a, b, c)`` stands for ``a |z|^2 + 2 b Re z + c``. It is negative where ``g1, g2 >= 0``
if ``f + m1 g1 + m2 g2 < 0`` everywhere for some ``m1, m2 >= 0``. In the lifted plane forms are
linear and the region is convex, so by Helly's theorem two of its constraints suffice. Floats choose
the two, and rationals decide: a poor choice can fail a proof, but never pass a false one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from flint import fmpq

from control_sg.proof.arithmetic.constraints import normalize
from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray, ReadOnly
from control_sg.proof.arithmetic.rational import exact_number

Form = tuple[fmpq, fmpq, fmpq]

CANDIDATES = 6  # how many of the constraints nearest to a corner are tried
#: An estimated bound is loosened by each of these shares of its size in turn, until it is proved.
STEPS = (0.0, 2 * EPS, 1e-14, 1e-12, 1e-10, 1e-7, 1e-4, 0.1)


@dataclass(frozen=True, eq=False)
class Outline(ReadOnly):
    """Some constraints of a region, and estimates of its corners, which only guide the choice."""

    edges: FloatArray
    corners: ComplexArray

    @property
    def bounded(self) -> bool:
        """Whether one of the edges is a disc."""
        return bool(np.any(self.edges[:, 0, 0] < 0))


class LiftedRegion:
    """A region as a convex set, whose corners are the rows ``(|z|^2, 2 Re z, 1)`` of `points`.

    Attributes
    ----------
    points : (M, 3) array
        An unbounded region also has the corner ``(1, 0, 0)``.
    forms : (N, 3) array
        The region's edges, scaled to a size near 1.
    """

    def __init__(self, region: Outline) -> None:
        self.region, self._edges = region, region.edges
        self.forms = normalize(self._edges).reshape(-1, 4)[:, [0, 1, 3]]
        far = np.tile([1.0, 0, 0], (int(not region.bounded), 1))
        self.points = np.vstack([lifted(region.corners), far])
        # Dividing by this positive form gives every other a greatest value, even at infinity.
        squares = self.points[: len(region.corners), 0]
        squares = squares[(squares > 0) & np.isfinite(squares)]
        self._weight = np.array([1, 0, squares.max() if len(squares) else 1])

    def form(self, index: int) -> Form:
        """Return an edge in rationals."""
        (a, b), (_, c) = self._edges[index].tolist()
        return exact_number(a), exact_number(b), exact_number(c)

    def worst(self, forms: FloatArray) -> FloatArray:
        """Estimate each form's greatest value at a corner, as a share of its terms there."""
        return _relative_values(forms, self.points, zero=-1).max(axis=1, initial=-1)

    def nearest_edges(self, point: FloatArray) -> list[int]:
        """Return the edges that come closest to a lifted point."""
        slack = np.abs(_relative_values(self.forms, point[None], zero=0)[:, 0])
        return np.argsort(slack, kind="stable")[:CANDIDATES].tolist()

    def is_negative(self, form: Form, *, strict: bool = True) -> bool:
        """Return whether a form is proved below 0 (or at most 0) at each finite point."""
        if _is_negative(form, strict):
            return True
        size = max(map(abs, form))
        with np.errstate(all="ignore"):
            values = self.points @ [float(x / size) for x in form] / (self.points @ self._weight)
        peak = self.points[values.argmax()] if len(values) else self._weight
        edges: list[Form] = []
        for index in self.nearest_edges(peak):
            edges.append(self.form(index))
            if _follows_from_one(form, edges[-1], strict):
                return True
            if len(edges) == 2 and self._follows_from_two(form, *edges, strict=strict):
                return True
        return any(
            self._follows_from_two(form, *pair, strict=strict) for pair in combinations(edges, 2)
        )

    def loosened(self, form_at: Callable[[fmpq], Form], value: float, size: float) -> float:
        """Return the first of ``value + step * size`` whose form is proved at most 0.

        If none of the `STEPS` gives a proof, return an infinity with the sign of `size`.
        """
        for step in STEPS:
            trial = value + step * size
            if np.isfinite(trial) and self.is_negative(form_at(exact_number(trial)), strict=False):
                return trial
        return float(np.copysign(np.inf, size))

    def has_no_finite_point(self) -> bool:
        """Return whether one constraint by itself excludes every finite point."""
        return any(_is_negative(self.form(index), True) for index in range(len(self._edges)))

    def _follows_from_two(self, form: Form, first: Form, second: Form, *, strict: bool) -> bool:
        """Solve ``form + m1 first + m2 second + room weight = 0`` (Cramer); test the signs."""
        weight = (fmpq(1), fmpq(0), exact_number(self._weight[2]))
        if not (det := _determinant(first, second, weight)):
            return False
        m1 = -_determinant(form, second, weight) / det
        m2 = -_determinant(first, form, weight) / det
        room = -_determinant(first, second, form) / det
        return bool(m1 >= 0 and m2 >= 0 and (room > 0 if strict else room >= 0))


def lifted(z: ComplexArray) -> FloatArray:
    """Return the rows ``(|z|^2, 2 Re z, 1)``, whose product with a form is its value at z."""
    with np.errstate(over="ignore"):
        return np.column_stack([z.real**2 + z.imag**2, 2 * z.real, np.ones(len(z))])


def _relative_values(forms: FloatArray, points: FloatArray, *, zero: float) -> FloatArray:
    """Return each form at each point, divided by the size of its terms; `zero` if all vanish."""
    with np.errstate(all="ignore"):
        terms = np.abs(forms) @ np.abs(points).T
        return np.where(terms > 0, forms @ points.T / terms, zero)


def _is_negative(form: Form, strict: bool) -> bool:
    """Return whether a form is below 0 (or at most 0) in the whole finite plane."""
    a, b, c = form
    if not strict:
        return bool(a <= 0 and c <= 0 and a * c >= b * b)
    return bool(c < 0 and (a * c > b * b or a == b == 0))


def _follows_from_one(form: Form, edge: Form, strict: bool) -> bool:
    """Return whether ``form + m edge`` is negative for some multiplier m of at least 0."""
    (a, b, c), (p, q, r) = form, edge
    if _is_negative(edge, True):
        return True
    # The determinant of the sum is ``det(form) + m * mixed + m^2 * own``.
    mixed, own = a * r + c * p - 2 * b * q, p * r - q * q
    if own >= 0:
        # With p < 0 the edge is one point, at which the form is mixed / p.
        return bool(p < 0 and (mixed > 0 if strict else mixed >= 0))
    m = -mixed / (2 * own)
    return bool(m >= 0) and _is_negative((a + m * p, b + m * q, c + m * r), strict)


def _determinant(u: Form, v: Form, w: Form) -> fmpq:
    return (
        u[0] * (v[1] * w[2] - v[2] * w[1])
        - u[1] * (v[0] * w[2] - v[2] * w[0])
        + u[2] * (v[0] * w[1] - v[1] * w[0])
    )
