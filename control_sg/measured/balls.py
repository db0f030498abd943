"""Balls of matrices: what a response may be at each of some frequencies.

A ball holds ``center + A Delta (I - D Delta)^-1 B`` for every complex matrix Delta of gain at most
1. With one channel and D = 0 that is the disc of radius ``|A B|``. With ``|D| >= 1`` it holds
infinity, as it must where the data allow an integrator. Products, sums and inverses of balls have
the same form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import gain, inverse, matmul

BALANCING_ROUNDS = 6
LEAST_SIZE = 1e-100  # stands for the size of a ball that holds only 0


class Balls(NamedTuple):
    """One ball for each place on the first axis."""

    center: ComplexArray
    A: ComplexArray
    B: ComplexArray
    D: ComplexArray

    @classmethod
    def points(cls, values: ComplexArray) -> "Balls":
        """Return balls that hold one matrix each."""
        count, outputs, inputs = values.shape
        shapes = (outputs, 0), (0, inputs), (0, 0)
        return cls(values, *(np.zeros((count, *shape), complex) for shape in shapes))

    @classmethod
    def around(cls, center: ComplexArray, radii: FloatArray) -> "Balls":
        """Return balls that hold every matrix whose entries are within `radii` of the centre.

        A and B are diagonal, and are chosen so that the units of the channels do not matter.
        """
        count, outputs, inputs = center.shape
        radii, columns = radii + LEAST_SIZE**1.5, np.ones((count, 1, inputs))
        for _ in range(BALANCING_ROUNDS if min(outputs, inputs) > 1 else 1):
            rows = (radii / columns).sum(axis=2, keepdims=True)
            columns = (radii / rows).sum(axis=1, keepdims=True) + LEAST_DIVISOR
        # No matrix has a larger gain than the matrix of bounds on its entries.
        rows = rows * gain(radii / rows / columns)[:, None, None]
        A, B = (np.array(x * np.eye(n), complex) for x, n in ((rows, outputs), (columns, inputs)))
        return cls(center, A, B, np.zeros((count, inputs, outputs), complex))

    @classmethod
    def split(cls, blocks: ComplexArray, shape: tuple[int, ...]) -> "Balls":
        """Return the balls with this `block`, whose centres have this shape."""
        top, bottom = np.split(blocks, [shape[0]], axis=1)
        return cls(*np.split(top, [shape[1]], axis=2), *np.split(bottom, [shape[1]], axis=2))

    @classmethod
    def joined(cls, *parts: "Balls") -> "Balls":
        """Return the balls of several parts, one after the other."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def each(self, function: Callable[[Any], Any]) -> "Balls":
        """Return them with a function applied to each of the four arrays."""
        return Balls(*map(function, self))

    def take(self, index: Any) -> "Balls":
        """Return some of them."""
        return self.each(lambda matrices: matrices[index])

    @property
    def block(self) -> ComplexArray:
        """The matrices ``[[center, A], [B, D]]``."""
        return np.block([[self.center, self.A], [self.B, self.D]])

    @property
    def radius(self) -> FloatArray:
        """A bound on the gain of each member's difference from the centre; it may be infinite."""
        room = 1 - gain(self.D) if self.D.any() else np.ones(len(self.D))
        with np.errstate(all="ignore"):
            return np.where(room > 0, gain(self.A) * gain(self.B) / room, np.inf)

    @property
    def size(self) -> FloatArray:
        """A bound on the gain of every member."""
        return gain(self.center) + self.radius

    def member(self, Delta: ComplexArray) -> ComplexArray:
        """Return one matrix of each ball."""
        closed = inverse(np.eye(self.D.shape[1]) - self.D @ Delta)
        return self.center + self.A @ Delta @ closed @ self.B

    def between(self, left: Any, right: Any) -> "Balls":
        """Return ``left * ball * right``, for two matrices."""
        return Balls(left @ self.center @ right, left @ self.A, self.B @ right, self.D)

    def repeated(self, count: int) -> "Balls":
        """Return balls of one channel, put on each of several."""
        return self.each(lambda matrices: np.kron(matrices, np.eye(count)))

    def squared(self) -> "Balls":
        """Return them with zero outputs or idle inputs added, until they are square."""
        size = max(self.center.shape[1:])
        outputs, inputs = self.center.shape[1:]
        if outputs == inputs:
            return self
        return self.between(np.eye(size, outputs), np.eye(inputs, size))

    def minus(self, k: complex) -> "Balls":
        """Return ``ball - k I``."""
        return self._replace(center=self.center - k * np.eye(self.center.shape[1]))

    def inverse(self) -> "Balls":
        """Return the inverses of square balls."""
        with np.errstate(all="ignore"):
            center = inverse(self.center)
            A, B = matmul(center, self.A), matmul(self.B, center)
            return Balls(center, -A, B, self.D - matmul(self.B, A))

    def exchanged(self, count: int) -> "Balls":
        """Return the maps with their first `count` inputs and outputs exchanged."""
        return Balls.split(exchanged(self.block, count), self.center.shape[1:])

    def times(self, other: "Balls") -> "Balls":
        """Return balls that hold every product of two members."""
        left, right = self, other
        if left.D.size and right.D.size:
            # The two errors share one Delta, which costs least with these ratios of A to B.
            first, second = (
                gain(x.center) + 2 * gain(x.A) * gain(x.B) + LEAST_SIZE for x in (left, right)
            )
            left, right = left._with_ratio(first * second**2), right._with_ratio(second)
        A = np.concatenate([left.A, left.center @ right.A], axis=2)
        B = np.concatenate([left.B @ right.center, right.B], axis=1)
        D = _diagonal(left.D, right.D)
        D[:, : left.D.shape[1], left.D.shape[2] :] = left.B @ right.A
        return Balls(left.center @ right.center, A, B, D)

    def plus(self, other: "Balls") -> "Balls":
        """Return balls that hold every sum of two members."""
        first, second = self, other
        if first.D.size and second.D.size:
            first, second = first._with_ratio(1.0), second._with_ratio(1.0)
        A = np.concatenate([first.A, second.A], axis=2)
        B = np.concatenate([first.B, second.B], axis=1)
        return Balls(first.center + second.center, A, B, _diagonal(first.D, second.D))

    def _with_ratio(self, ratio: FloatArray | float) -> "Balls":
        """Return the same balls, with the gain of A this many times that of B."""
        a, b = gain(self.A) + LEAST_DIVISOR, gain(self.B) + LEAST_DIVISOR
        factor = (np.sqrt(ratio * b) / np.sqrt(a))[:, None, None]
        return self._replace(A=self.A * factor, B=self.B / factor)


def exchanged(matrices: ComplexArray, count: int) -> ComplexArray:
    """Turn maps from (u1, u2) to (y1, y2) into those from (y1, u2) to (u1, y2).

    u1 and y1 have `count` channels. With all channels this is the inverse.
    """
    if not count:
        return matrices
    (pivot, right), (below, rest) = (
        np.split(rows, [count], axis=2) for rows in np.split(matrices, [count], axis=1)
    )
    pivot = inverse(pivot)
    return np.block([[pivot, -pivot @ right], [below @ pivot, rest - below @ pivot @ right]])


def _diagonal(first: ComplexArray, second: ComplexArray) -> ComplexArray:
    """Return block diagonal matrices."""
    rows, columns = first.shape[1:]
    whole = np.pad(first, ((0, 0), (0, second.shape[1]), (0, second.shape[2])))
    whole[:, rows:, columns:] = second
    return whole
