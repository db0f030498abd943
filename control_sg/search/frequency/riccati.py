"""The support function for many channels, by the Hamiltonian test and a Riccati equation.

A constraint holds strictly at every frequency just if its Hamiltonian matrix has no eigenvalue on
the axis. Then the stable invariant subspace gives a storage; else those eigenvalues show where to
look for a worse frequency (Boyd and Balakrishnan; Bruinsma and Steinbuch). The cost hardly grows
with the number of channels. Nothing here is trusted: the checker judges each storage.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg

from control_sg.linear.response import response_at
from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray, IntArray, frozen
from control_sg.proof.arithmetic.matrix_stacks import adjoint, frobenius, top_eigenvalue
from control_sg.proof.checker import advance, holds
from control_sg.proof.frequency.certificates import RiccatiCertificate
from control_sg.proof.frequency.queries import EXTERIOR, HALF_PLANE, Queries
from control_sg.proof.frequency.support import SupportBounds
from control_sg.proof.models.state_space import Realisation
from control_sg.search.frequency.prepared_system import PreparedSystem

MAX_TESTS = 8  # Hamiltonian tests for one query
NEIGHBOURS = 3  # a query starts from the worst frequencies of this many earlier ones
ON_AXIS = 1e-7  # an eigenvalue with less damping than this is a frequency
SPARE = 0.3  # the share of the slack that makes the inequality strict
#: The first weight of the state in that, beside the output's, and the factor by which it is varied.
STRICTNESS, STRICTER = 0.1, 6
FAINTEST = 0.3  # no state gets less than this share of the median weight
NEAR_POLE = 1e9  # times the scale: a larger response has lost its small singular values
LEAST_BY_SQUARES = 1e-4  # a singular value below this share of the matrix is not found from H* H
HIGHEST = 1e7  # times the fastest pole: stands for infinite frequency, and its reciprocal for 0

#: Gives the slack that queries may have, from their indices and their best points so far.
Slack = Callable[[IntArray, FloatArray], FloatArray]


class RiccatiSearch:
    """Answers queries about one square, balanced model whose graph has this `scale`."""

    def __init__(self, prepared: PreparedSystem, scale: float, hard: bool) -> None:
        self.prepared, self.scale, self.hard, model = prepared, scale, hard, prepared.balanced
        self.flow = _continuous(model) if model.discrete else model
        sizes = np.abs(self.flow.poles)
        fastest = sizes.max() or np.abs(self.flow.A).max() or 1.0
        slowest = sizes[sizes > fastest / HIGHEST].min(initial=fastest)
        self._ends = np.array([slowest / HIGHEST, fastest * HIGHEST])
        grid = np.geomspace(slowest / 4, 4 * fastest, 20)
        self._grid = np.unique(np.concatenate([grid, self.flow.poles.imag.clip(slowest)]))
        self._earlier = np.empty((0, 3))
        self._found: dict[tuple[float, float], FloatArray] = {}
        self._strictness: dict[float, float] = {}

    def search(self, queries: Queries, slack: Slack) -> tuple[SupportBounds, list[Any]]:
        """Return the bounds and their certificates. A bound is infinite where none was proved."""
        count = len(queries.k)
        omega, lower = self._peaks(queries)
        upper, storages = np.full(count, np.inf), list[Any]([None] * count)
        strictness = np.array([self._strictness.get(kind, STRICTNESS) for kind in queries.kind])
        open_ = np.arange(count)
        for _ in range(MAX_TESTS):
            allowed, worse = slack(np.arange(count), lower), {}
            levels = lower + np.outer([1 - SPARE, 1], allowed)
            tight, loose = map(queries.constraints, levels)
            for i in (open_ := open_[np.isfinite(levels[1, open_])]).tolist():
                P, crossings = self._solve(tight[i], strictness[i] * (loose - tight)[i, 1, 1])
                if P is None:
                    cuts = np.concatenate([self._ends[:1], crossings, 4 * crossings[-1:]])
                    worse[i] = (cuts[1:] + cuts[:-1]) / 2
                elif holds(proof := self._certificate(loose[i], P)):
                    upper[i], storages[i] = levels[1, i], proof
                else:
                    strictness[i] *= STRICTER
                advance()
            if worse:
                failed, width = np.array([*worse]), max(1, *map(len, worse.values()))
                starts = np.array(
                    [np.append(row, [np.nan] * width)[:width] for row in worse.values()]
                )
                places, values = self._climb(queries.take(failed), starts)
                # If no frequency is worse, it was the strictness that failed.
                strictness[failed[values < (lower + allowed / 2)[failed]]] /= STRICTER**2
                better = values > lower[failed]
                omega[failed[better]], lower[failed[better]] = places[better], values[better]
            if not len(open_ := open_[np.isinf(upper[open_])]):
                break
        for kind in np.unique(queries.kind[proved := np.isfinite(upper)]):
            self._strictness[kind] = np.quantile(strictness[proved & (queries.kind == kind)], 0.3)
        self._earlier = np.vstack([self._earlier, np.column_stack([*queries, omega])])
        return SupportBounds(upper, queries.touch(response_at(self.flow, omega)), lower), storages

    def _certificate(self, Pi: FloatArray, P: FloatArray) -> RiccatiCertificate:
        form, stability = self.prepared.form, self.prepared.stability
        return RiccatiCertificate(frozen(Pi), self.hard, form, stability, frozen(P))

    def estimate(self, queries: Queries) -> ComplexArray:
        """Return the points at local peaks of the support values, which may not be the highest."""
        return queries.touch(response_at(self.flow, self._peaks(queries)[0]))

    def _peaks(self, queries: Queries) -> FloatArray:
        """Return the frequencies and the support values of local peaks, each sought once."""
        keys = list(zip(*queries, strict=True))
        if new := [i for i, key in enumerate(keys) if key not in self._found]:
            these = queries.take(new)
            peaks = np.column_stack(self._climb(these, self._first_frequencies(these)))
            self._found.update(zip((keys[i] for i in new), peaks, strict=True))
        return np.array([self._found[key] for key in keys]).T

    def _first_frequencies(self, queries: Queries) -> FloatArray:
        """Return a row of trial frequencies for each query."""
        starts = np.tile(np.append(self._ends, self._grid), (len(queries.k), 1))
        kind, k, omega = self._earlier.T
        for row, own, center in zip(starts, *queries, strict=True):
            if len(alike := np.flatnonzero(kind == own)) > 4 * NEIGHBOURS:
                nearest = alike[np.argsort(np.abs(k[alike] - center))[:NEIGHBOURS]]
                row[1:] = np.nan
                row[1 : NEIGHBOURS + 1] = omega[nearest]
        return starts

    def _climb(self, queries: Queries, starts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return a frequency and its support value, by parabolic steps from the best start."""
        rows = np.arange(len(starts))
        values = self._values(queries, starts)
        omega, best = starts[rows, values.argmax(axis=1)], values.max(axis=1)
        step = np.minimum(np.abs(1j * omega[:, None] - self.flow.poles).min(axis=1), omega) / 10
        for _ in range(2):
            sides = omega[:, None] + np.outer(step, [-1, 1])
            left, right = (near := self._values(queries, sides)).T
            # The square is smooth even where a least singular value dips to 0.
            low, middle, high = (value * np.abs(value) for value in (left, best, right))
            bend = np.maximum(2 * middle - low - high, np.abs(high - low) / 12)
            peak = np.abs(omega + step * np.nan_to_num((high - low) / (2 * bend)))[:, None]
            tried = np.column_stack([omega, sides, peak])
            values = np.column_stack([best, near, self._values(queries, peak)])
            new, best = tried[rows, values.argmax(axis=1)], values.max(axis=1)
            omega, step = new, np.minimum(np.maximum(np.abs(new - omega), step) / 5, new / 2)
        return omega, best

    def _values(self, queries: Queries, omega: FloatArray) -> FloatArray:
        """Return the support values at a row of frequencies for each query; NaN is skipped."""
        values = np.full(omega.shape, -np.inf)
        rows, columns = np.nonzero(np.isfinite(omega))
        for part in np.array_split(np.arange(len(rows)), len(rows) // 256 + 1):
            places, index = np.unique(omega[rows[part], columns[part]], return_inverse=True)
            H = response_at(self.flow, places)
            H[~(frobenius(H) < NEAR_POLE * self.scale)] = np.nan
            found = _support(queries.take(rows[part]), H[index])
            values[rows[part], columns[part]] = np.where(np.isfinite(found), found, -np.inf)
        return values

    def _solve(self, Pi: FloatArray, spare: float) -> tuple[FloatArray | None, FloatArray]:
        """Return a storage for Pi, or else the frequencies at which Pi holds with equality."""
        (A, B, C, D), ((a, b), (_, c)), n = self.flow, Pi, len(self.flow.A)
        R = a * D.T @ D + b * (D + D.T) + c * np.eye(len(D))
        S = C.T @ (a * D + b * np.eye(len(D)))
        # Where the constraint is tight, the output is about this large, squared.
        output = 2 * b * b - c if a > 0 else self.scale**2
        seen = np.sum(C * C, axis=0)
        strict = spare / output * np.diag(seen + FAINTEST * np.median(seen) + EPS * seen.max())
        try:
            root = np.linalg.inv(np.linalg.cholesky(R))
            B, S = root @ B.T, root @ S.T
            F, G, Q = A - B.T @ S, B.T @ B, a * C.T @ C - S.T @ S - strict
            unit = np.sqrt(np.abs(Q).max() / np.abs(G).max())
            hamiltonian = np.vstack([np.hstack([F, G * unit]), np.hstack([Q / unit, -F.T])])
            if not np.isfinite(hamiltonian).all():
                return None, self._ends[1:]
            T, _, real, imag, Z, *_ = linalg.lapack.dgees(lambda *_: 0, hamiltonian)
        except (np.linalg.LinAlgError, ValueError):
            return None, self._ends[1:]
        crossings = np.sort(imag[(imag > 0) & (np.abs(real) < ON_AXIS * imag)])
        if not len(crossings) and np.sum(real < 0) == n:
            with suppress(np.linalg.LinAlgError):
                Z = linalg.lapack.dtrsen(real < 0, T, Z, job="N")[1]
                P = np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T) * unit
                return (P + P.T) / 2, crossings
        return None, crossings


def _support(queries: Queries, H: ComplexArray) -> FloatArray:
    """Return the greatest support value in the graph of one matrix for each query."""
    kind, k = queries.kind, queries.k[:, None, None]
    shifted = H - k * np.eye(H.shape[-1])
    forms = -kind[:, None, None] * (adjoint(shifted) @ shifted)
    planes = kind == HALF_PLANE
    forms[planes] = k[planes] * (H[planes] + adjoint(H[planes])) / 2
    top = top_eigenvalue(forms)
    values = np.where(planes, top, -kind * np.sqrt(np.maximum(-kind * top, 0)))
    lost = (kind == EXTERIOR) & (-values < LEAST_BY_SQUARES * frobenius(shifted))
    values[lost] = -np.linalg.svd(shifted[lost], compute_uv=False)[:, -1]
    return np.where(np.isfinite(top), values, -np.inf)


def _continuous(model: Realisation) -> Realisation:
    """Return the model in the s of ``z = (1 + s) / (1 - s)``, which has the same storages."""
    A, B, C, D = model
    inverse = np.linalg.pinv(A + np.eye(len(A)))
    B_new, C_new = np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse
    return Realisation(np.eye(len(A)) - 2 * inverse, B_new, C_new, D - C @ inverse @ B)
