"""The edges of a region in the upper half-plane: arcs of circles centred on the real axis."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from control_sg.proof.arithmetic.constraints import normalize, split
from control_sg.proof.arithmetic.floats import CONSTRAINT_ERROR, BoolArray, ComplexArray, FloatArray

CHUNK = 500_000  # the most pairs of constraints that are compared at once
SPLITTER = 2.0**27 + 1  # splits the 53 bits of a float into two halves whose products are exact


@dataclass(frozen=True, eq=False)
class Arcs:
    """Arcs ``z(t) = (p + j sqrt(t) w) / (1 + j sqrt(t) a)`` for t from `low` to `high`.

    The circle meets the real axis at ``p`` (t = 0) and at ``w / a`` (t infinite); with a = 0 it is
    a vertical line. Unlike a centre and a radius, this form is accurate near 0 however large the
    circle is, and every other constraint is linear in t along it.
    """

    a: FloatArray
    b: FloatArray
    c: FloatArray
    p: FloatArray
    w: FloatArray
    root: FloatArray
    low: FloatArray
    high: FloatArray

    @classmethod
    def whole(cls, constraints: FloatArray) -> "Arcs":
        """Return the whole upper half of each constraint's circle."""
        constraints = normalize(constraints)
        a, b, c = split(constraints)
        root = np.sqrt(np.maximum(discriminant(constraints), 0))
        w = -(b + np.copysign(root, b))
        p = np.divide(c, w, out=np.zeros_like(w), where=w != 0)
        return cls(a, b, c, p, w, root, np.zeros_like(w), np.full_like(w, np.inf))

    def __len__(self) -> int:
        return len(self.a)

    def __getitem__(self, index: Any) -> "Arcs":
        return Arcs(*(getattr(self, field.name)[index] for field in fields(self)))

    def at(self, t: FloatArray) -> ComplexArray:
        """Return the points with these parameters; the top of a line is infinite."""
        far = np.isinf(t)
        t = np.where(far, 0, t)
        weight = 1 + t * self.a**2
        z = np.empty(weight.shape, complex)
        line = self.a == 0
        end = np.where(line, self.p, self.w / np.where(line, 1, self.a))
        z.real = np.where(far, end, (self.p + t * self.w * self.a) / weight)
        z.imag = np.where(far & line, np.inf, 2 * np.sqrt(t) * self.root / weight)
        return z

    def parameter_near(self, z: ComplexArray) -> FloatArray:
        """Return the parameter of the point nearest to z on each whole half circle."""
        along = (self.a * z.real + self.b) * np.copysign(1, self.b)
        up = self.a * z.imag
        total = np.hypot(along, up) + np.abs(along)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            t = np.where(along >= 0, z.imag / total, total / (self.a * up)) ** 2
        return np.where(total > 0, t, 0)

    def nearest(self, z: ComplexArray) -> ComplexArray:
        """Return the point of each arc nearest to z, which lies in the upper half-plane."""
        return self.at(np.clip(self.parameter_near(z), self.low, self.high))

    def ends(self) -> ComplexArray:
        """Return the finite ends of the arcs."""
        ends = np.concatenate([self.at(self.low), self.at(self.high)])
        return ends[np.isfinite(ends)]

    def tangents(self) -> ComplexArray:
        """Return the points inside the arcs at which a ray from 0 is tangent."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = self.p / (self.w * self.a)
        inside = (self.low < t) & (t < self.high)
        return self[inside].at(t[inside])


def restricts(constraints: FloatArray) -> BoolArray:
    """Return which constraints exclude some finite point."""
    a, _, c = split(constraints)
    return (a < 0) | (c < 0) | (discriminant(normalize(constraints)) > 0)


def boundary_arcs(constraints: FloatArray) -> tuple[Arcs, BoolArray]:
    """Return the arcs that bound a region, and which constraints have one.

    Rounding can only lengthen an arc, so no part of the boundary is ever missed; two constraints
    that are equal to rounding both keep their arcs.
    """
    constraints = normalize(constraints)
    arcs = Arcs.whole(constraints)
    low, high = arcs.low.copy(), arcs.high.copy()
    step = max(CHUNK // max(len(arcs), 1), 1)
    for start in range(0, len(arcs), step):
        part = slice(start, start + step)
        p, w, a = arcs.p[part], arcs.w[part], arcs.a[part]
        # Along an arc, each other constraint reads ``near + t far >= 0``, which bounds t.
        near, far = slack(constraints, p * p, p), slack(constraints, w * w, w * a, a * a)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            limit = np.abs(near / far)
        low[part] = np.where(near < 0, np.where(far > 0, limit, np.inf), 0).max(axis=1)
        high[part] = np.where(far < 0, limit, np.inf).min(axis=1)
    is_point = (arcs.a < 0) & (discriminant(constraints) >= -CONSTRAINT_ERROR * arcs.b**2)
    active = (is_point | (arcs.root > 0)) & (low <= high) & np.isfinite(low)
    return replace(arcs, low=low, high=high)[active], active


def slack(constraints: FloatArray, s: ArrayLike, x: ArrayLike, one: ArrayLike = 1.0) -> FloatArray:
    """Return ``a s + 2 b x + c one``, rounded up: a row for each point, a column for each Pi."""
    points = np.stack(np.broadcast_arrays(s, x, one), axis=-1)
    a, b, c = split(constraints)
    terms = np.array([a, 2 * b, c])
    terms_and_errors = np.vstack([terms, CONSTRAINT_ERROR * np.abs(terms)])
    return np.hstack([points, np.abs(points)]) @ terms_and_errors


def slack_at(constraints: FloatArray, z: ComplexArray) -> FloatArray:
    """Return `slack` at finite points of the plane."""
    return slack(constraints, z.real**2 + z.imag**2, z.real)


def discriminant(constraints: FloatArray) -> FloatArray:
    """Return ``b^2 - a c``, right to its last digits even for a small circle far from 0."""
    a, b, c = split(constraints)
    (square, square_error), (product, product_error) = _product(b, b), _product(a, c)
    return (square - product) + (square_error - product_error)


def _product(x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ``x * y`` and its rounding error, by Dekker's splitting."""
    x_high, y_high = (SPLITTER * v - (SPLITTER * v - v) for v in (x, y))
    x_low, y_low = x - x_high, y - y_high
    product = x * y
    return product, x_high * y_high - product + x_high * y_low + x_low * y_high + x_low * y_low
