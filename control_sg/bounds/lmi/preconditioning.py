"""Preconditions an SDP by a congruence ``F -> W F W'`` of each matrix, which keeps its cone.

Nothing here is trusted: it changes how well a solver converges, and not what is checked.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy import sparse

from control_sg.arrays import FloatArray
from control_sg.bounds.lmi.assemble import triangle


def congruence(factors: list[FloatArray]) -> sparse.csr_array:
    """Return that map on a solver's rows, from a stack of factors W for each size of matrix."""
    values, columns, lengths, start = [], [], [], 0
    for W in factors:
        i, j = triangle(W.shape[1])
        weights, count = np.where(i == j, np.sqrt(0.5), 1), len(W) * len(i)
        K = W[:, i[:, None], i] * W[:, j[:, None], j] + W[:, i[:, None], j] * W[:, j[:, None], i]
        values.append((K * np.outer(weights, weights)).ravel())
        columns.append(np.tile(start + np.arange(count).reshape(len(W), -1), len(i)).ravel())
        lengths.append(np.full(count, len(i)))
        start += count
    starts = np.append(0, np.cumsum(np.concatenate(lengths)))
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts))


def nesterov_todd(
    sizes: list[int], slack: FloatArray, dual: FloatArray, shift: float
) -> list[FloatArray]:
    """Return the factors that make the slack and the dual of an approximate solution equal.

    Both are singular at a solution, so each is first raised by `shift` times its largest entry.
    """
    factors = []
    for S, Z in zip(_raised(sizes, slack, shift), _raised(sizes, dual, shift), strict=True):
        L = np.linalg.cholesky(S)
        values, V = np.linalg.eigh(L.mT @ Z @ L)
        factors.append((V * np.abs(values[:, None]) ** 0.25).mT @ np.linalg.inv(L))
    return factors


def unit_columns(A: sparse.sparray) -> tuple[sparse.csc_matrix, FloatArray]:
    """Return the matrix with columns of length 1, and the factors that make them so."""
    scaled = sparse.csc_matrix(A).sorted_indices()
    columns = np.repeat(np.arange(scaled.shape[1]), np.diff(scaled.indptr))
    lengths = np.sqrt(np.bincount(columns, scaled.data**2, scaled.shape[1]))
    units = 1 / np.where(lengths > 0, lengths, 1)
    scaled.data *= units[columns]
    return scaled, units


def _raised(sizes: list[int], rows: FloatArray, shift: float) -> Iterator[FloatArray]:
    """Yield the matrices in a solver's rows, stacked by size, plus a multiple of the identity."""
    start, least = 0, shift * (np.abs(rows).max() or 1)
    for size, run in groupby(sizes):
        (i, j), count = triangle(size), len(list(run))
        entries = rows[start : (start := start + count * len(i))].reshape(count, -1)
        matrices = np.empty((count, size, size))
        matrices[:, i, j] = matrices[:, j, i] = entries * np.where(i == j, 1, np.sqrt(0.5))
        yield matrices + least * np.eye(size)
