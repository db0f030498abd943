"""The edges of a region in the upper half-plane: arcs of circles centred on the real axis."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from control_sg.arrays import BoolArray, ComplexArray, FloatArray
from control_sg.geometry.constraints import discriminant, normalize, slack, split
from control_sg.proof_constants import CONSTRAINT_ERROR

CHUNK = 500_000  # the most pairs of constraints that are compared at once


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
