"""The support function of a graph in the lifted plane, as queries about distances.

Each query asks for the greatest *support value* of a point z of the graph: ``|z - k|`` for a disc
about k, ``-|z - k|`` for an exterior, and ``k Re z`` with ``k = +-1`` for a half-plane.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import (
    EPS,
    ROOM_TO_VERIFY,
    ROOT_UNDERFLOW,
    SQUARE_ERROR,
    SUM_ERROR,
    TINY,
    UNDERFLOW,
    ComplexArray,
    FloatArray,
)
from control_sg.proof.arithmetic.matrix_stacks import adjoint, frobenius, matmul

DISC, HALF_PLANE, EXTERIOR = -1.0, 0.0, 1.0


# A smaller radius, as a share of the center, is lost when c = k^2 - r^2 is rounded.
LEAST_RADIUS = 1e-7


class Queries(NamedTuple):
    """The kind (which is the sign of a) and the number k of each query."""

    kind: FloatArray
    k: FloatArray

    @classmethod
    def of(cls, directions: FloatArray) -> "Queries":
        """Return the queries for rows (a, b)."""
        a, b = np.reshape(directions, (-1, 2)).T
        return cls(np.sign(a), np.where(a == 0, -np.sign(b), -b / np.where(a == 0, 1, a)))

    def take(self, index: Any) -> "Queries":
        """Return some of the queries."""
        return Queries(self.kind[index], self.k[index])

    def support(self, z: ComplexArray) -> FloatArray:
        """Return the values of points, one row for each query; minus infinity if not finite."""
        kind, k = self.kind[:, None], self.k[:, None]
        support = np.where(kind == HALF_PLANE, k * z.real, -kind * np.abs(z - k))
        return np.where(np.isfinite(support), support, -np.inf)

    def support_of_box(self, box: FloatArray) -> FloatArray:
        """Bound the support value of all z whose ``|z|`` and ``Re z`` lie between limits."""
        kind, k = self
        least, most, left, right = box.T
        slack = 1 + SUM_ERROR
        small, large = np.minimum(k * left, k * right), np.maximum(k * left, k * right)
        far = np.sqrt((most**2 + k**2) * slack - 2 * small + SUM_ERROR * np.abs(small))
        near = np.sqrt((least**2 + k**2) / slack - 2 * large - SUM_ERROR * np.abs(large))
        # Squares may overflow where the distance itself does not.
        near = np.where(np.isfinite(near), near - ROOT_UNDERFLOW, 0)
        near = np.fmax(np.fmax(near, 0), np.maximum(np.abs(k) - most, least - np.abs(k)))
        bound = np.where(
            kind == DISC, far * slack, np.where(kind == EXTERIOR, -near / slack, large)
        )
        return np.where(np.isnan(bound), np.inf, bound)

    def touch(self, H: ComplexArray) -> ComplexArray:
        """Return the point of greatest support value in the graph of one matrix for each query."""
        if H.shape[-1] == 1:
            return _upper(H[:, 0, 0])
        finite, H = _finite_part(H)
        kind, k = self.kind[:, None], self.k[:, None, None]
        inputs = np.linalg.svd(H - k * np.eye(H.shape[-1])).Vh.conj()
        inputs = np.where(kind == DISC, inputs[:, 0], inputs[:, -1])
        if (planes := self.kind == HALF_PLANE).any():
            inputs[planes] = np.linalg.eigh((k * (H + adjoint(H)))[planes]).eigenvectors[..., -1]
        return np.where(finite, _points(H, inputs[..., None]), np.nan)[:, 0]

    def constraints(self, support: FloatArray) -> FloatArray:
        """Return the matrices Pi that only say that no value exceeds `support`."""
        kind, k = self
        room = SQUARE_ERROR * k * k + ROOM_TO_VERIFY * support * support + UNDERFLOW
        circle = kind * (k * k - support * support) + room
        c = np.where(kind == HALF_PLANE, 2 * support + ROOM_TO_VERIFY * np.abs(support), circle)
        b = np.where(kind == HALF_PLANE, -k, -kind * k)
        return np.stack([kind, b, b, c], axis=-1).reshape(-1, 2, 2) + 0.0


def claim_of(Pi: FloatArray) -> tuple[Queries, float] | None:
    """Return a query and a value that imply Pi, if Pi is scaled as `constraints` scales it."""
    if np.shape(Pi) != (2, 2) or not np.isfinite(Pi).all() or Pi[0, 1] != Pi[1, 0]:
        return None
    (a, b), (_, c) = np.asarray(Pi, float).tolist()
    if abs(a or b) != 1:
        return None
    query = Queries.of(np.array([a, b]))
    if a == 0:
        return query, c / 2
    square = Fraction(b) ** 2 - int(a) * Fraction(c)
    if not TINY <= square <= np.finfo(float).max.item():
        return None
    # The conversion, the root and the product round by less than 2 EPS together.
    return query, -a * np.sqrt(float(square)) * (1 + a * 2 * EPS)


def extremes(H: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """Return the points of least and greatest ``|z|`` and ``Re z`` in graphs, and those values."""
    if H.shape[-1] == 1:
        z = _upper(H[:, 0])
        return z, np.hstack([np.abs(z), np.abs(z), z.real, z.real])
    finite, H = _finite_part(H)
    _, gains, rows = np.linalg.svd(H)
    parts, columns = np.linalg.eigh((H + adjoint(H)) / 2)
    points = _points(H, np.concatenate([adjoint(rows)[..., [-1, 0]], columns[..., [0, -1]]], -1))
    ranges = np.hstack([gains[:, [-1, 0]], parts[:, [0, -1]]])
    return np.where(finite, points, np.nan), np.where(finite, ranges, np.nan)


def _finite_part(H: ComplexArray) -> tuple[Any, ComplexArray]:
    """Return a column that marks the finite matrices, and H with zeros for the others."""
    finite: Any = np.isfinite(H).all(axis=(1, 2), keepdims=True)
    return finite[:, 0], np.where(finite, H, 0)


def _points(H: ComplexArray, inputs: ComplexArray) -> ComplexArray:
    """Return the points of the graph for inputs of length 1, which are the columns."""
    outputs = matmul(H, inputs)
    along = (inputs.conj() * outputs).sum(axis=1).real
    across = (outputs - along[:, None] * inputs).swapaxes(1, 2)
    return along + 1j * frobenius(across[..., None])


def _upper(z: ComplexArray) -> ComplexArray:
    return z.real + 1j * np.abs(z.imag)
