"""A quadratic form that falls from each reset to the next, whatever the time between them.

Resets occur where the trigger e is 0. A state z just after one is ``F(t) z`` just after the next,
a time t later, and then meets ``l(t) z = 0``. So ``P - F' P F`` must be positive definite on the
null space of l, for every t > 0. Crossings in between may or may not cause a reset, so that covers
every dwell time. As t goes to 0 the matrix must fall no faster than t, so the decay is uniform.

As t goes to 0 that null space tends to the states with e' = 0, and two crossings can be close only
there, if e' is continuous. A reset that makes e' jump can be followed at once by another at other
states, of which this proof says nothing. Such a system is refused, unless the second moves nothing.

The coordinates of z are the reset states (unless they are reset to 0), the rest of e', and others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import EPS, ROUND_UP, BoolArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    dot,
    exact,
    identity,
    rounded,
    working_precision,
)
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.checker import DirectProof, Inapplicable, subdivide
from control_sg.proof.models.network import Network
from control_sg.proof.models.resets import ResetElement, may_reset_again

PRECISION = 256
#: Times run from 2^-OCTAVES of the fastest time constant, until the flow has shrunk by `DECAYED`.
OCTAVES, DECAYED, LONGEST = 36, 1e-4, 60
MAX_INTERVALS, CHUNK = 150_000, 4000


def reset_states(element: ResetElement) -> tuple[IntArray, IntArray]:
    """Return the states that a reset involves and the others, or raise `Inapplicable`."""
    (R, _), n = element.law, element.order
    moved = identity(n) != R
    own = np.flatnonzero(moved.any(axis=0) | moved.any(axis=1))
    if element.trigger is None or element.trigger[own].any() or not element.trigger[:n].any():
        raise Inapplicable("It needs a trigger that the resets do not move.")
    if may_reset_again(element):
        raise Inapplicable(
            "A reset changes the rate of its trigger, so it may turn the trigger back and "
            "cause another at once. It needs a relative degree of 2 or more from the reset "
            "states to the trigger, a full reset (gamma = 0), or the crossing law with a "
            "dwell time."
        )
    return own, np.setdiff1d(np.arange(n), own)


class ReturnMap:
    """``[F; l] = rows exp(A t) columns``, in coordinates in which the flow shrinks every state.

    Time is in a unit, a power of two, in which the norm of A is below 1.

    Attributes
    ----------
    A, rows, columns : arrays
        Each is the nearest float to its exact value.
    reset : int
        How many coordinates of z are reset states.
    at_once : rational array
        F(0).
    """

    def __init__(self, element: ResetElement, to_flow: RationalArray, frame: RationalArray) -> None:
        """Take the coordinates of the flow, and those of the states that no reset involves."""
        (A, *_), (R, _), n = element.flow.exact, element.law, element.order
        own, rest = reset_states(element)
        assert element.trigger is not None
        if len(rational.echelon(np.vstack([frame[0], element.trigger[rest]]))[1]) != 1:
            raise ValueError("The first coordinate must be a multiple of the trigger.")
        from_flow = rational.inverse(to_flow)
        kept = own if R[np.ix_(own, own)].any() else own[:0]
        sizes = exact(np.linalg.norm(rounded(to_flow)[:, kept], axis=0))
        to_z = np.vstack([sizes[:, None] * identity(n)[kept], dot(frame[1:], identity(n)[rest])])
        from_z = np.hstack(
            [
                identity(n)[:, kept] / sizes,
                dot(identity(n)[:, rest], rational.inverse(frame)[:, 1:]),
            ]
        )
        self.reset, self.at_once = len(kept), dot(to_z, dot(R, from_z))
        A = dot(to_flow, dot(A, from_flow))
        self._A = A / exact(2.0 ** np.ceil(np.log2(2 * np.linalg.norm(rounded(A), 2)))).item()
        rows = dot(np.vstack([dot(to_z, R), dot(frame[:1], identity(n)[rest])]), from_flow)
        columns = dot(to_flow, from_z)
        #: The slope of l at 0.
        self.slope = dot(rows[-1:], dot(self._A, columns))
        self.A, self.rows, self.columns = map(rounded, (self._A, rows, columns))
        shrinks = rational.is_positive_semidefinite(-self._A - self._A.T - identity(n) / 2**LONGEST)
        if not shrinks or not rational.is_positive_semidefinite(
            identity(n) - dot(self._A.T, self._A)
        ):
            raise Inapplicable("The loop with no resets is not proved stable.")

    @cached_property
    def free_entries(self) -> tuple[Any, Any]:
        """The entries of P that may be other than 0: a reset state is coupled only to e'."""
        i, j = np.triu_indices(len(self.at_once))
        couples = bool(self.slope[:, self.reset :].any())
        kept = (i >= self.reset) | (j < self.reset + couples)
        return i[kept], j[kept]

    @cached_property
    def steps(self) -> FloatArray:
        """``exp(A 2^k)``, each entry right to EPS, from k = -OCTAVES until the flow has decayed."""
        steps, size = [], np.linalg.norm(self.rows) * np.linalg.norm(self.columns)
        with working_precision(PRECISION):
            step = (arb_mat(rational.to_flint(self._A)) * arb(2.0**-OCTAVES)).exp()
            for _ in range(OCTAVES + LONGEST):
                assert all(x.rad() < EPS / 4 for x in step.entries())
                steps.append(np.reshape([float(x.mid()) for x in step.entries()], self.A.shape))
                if np.linalg.norm(steps[-1]) * size < DECAYED:
                    break
                step = step * step
        return np.array(steps)

    def falls(self, P: FloatArray) -> tuple[bool, FloatArray]:
        """Return whether ``z' P z`` is proved to fall, and some times at which it does not."""
        allowed = np.zeros(P.shape, bool)
        allowed[self.free_entries] = True
        if P.shape != self.at_once.shape:
            return False, np.empty(0)
        if not len(P):
            return True, np.empty(0)
        if (
            np.any(P != P.T)
            or P[~(allowed | allowed.T)].any()
            or not _is_positive(TaylorModel.constant(P))[0]
        ):
            return False, np.empty(0)
        n, last = len(self.A), len(self.steps) - 1
        # A product of two matrices of norm 1, one of them a step, adds less than this to the error.
        rounding = 2 * n * (n + 2) * EPS
        first = next(
            (k for k in range(OCTAVES, 1, -2) if self._falls_at_once(P, 2.0 ** (k - OCTAVES))), None
        )
        far = np.outer(
            _norms(self.rows[:-1].T),
            _norms(self.steps[last] @ self.columns) + rounding * _norms(self.columns),
        )
        if (
            first is None
            or not _is_positive(_loss(P, TaylorModel.constant(0 * far)._replace(radius=far[None])))[
                0
            ]
        ):
            return False, np.empty(0)
        # An interval is its start, the flow until then with its error, and the k of its half.
        level = np.arange(first, last) - 1
        start, flow, error = (
            2.0 ** (level + 1 - OCTAVES),
            self.steps[level + 1],
            np.full(len(level), rounding),
        )
        count, missed = 0, []

        def examine(intervals: tuple[Any, ...], may_split: bool) -> Any:
            nonlocal count
            start, flow, error, level = intervals
            middle, half = flow @ self.steps[level], 2.0 ** (level - OCTAVES)
            results = [
                _on_null_space(P, self._enclosure(flow[k], middle[k], half[k], error[k] + rounding))
                for k in (np.s_[i : i + CHUNK] for i in range(0, len(level), CHUNK))
            ]
            is_proved, fails = map(np.concatenate, zip(*results, strict=True))
            count += len(level)
            if not (is_open := ~is_proved).any():
                return None
            if fails.any() or count > MAX_INTERVALS or not (may_split and level[is_open].all()):
                missed.append((start + half)[fails])
                return None
            return (
                np.append(start[is_open], (start + half)[is_open]),
                np.concatenate([flow[is_open], middle[is_open]]),
                np.append(error[is_open], error[is_open] + rounding),
                np.tile(level[is_open] - 1, 2),
            )

        if len(level):
            subdivide((start, flow, error, level), examine, len(self.steps))
        return (False, missed[0]) if missed else (True, np.empty(0))

    def _enclosure(
        self, first: FloatArray, middle: FloatArray, half: np.ndarray, error: FloatArray
    ) -> TaylorModel:
        """Return ``[F; l]`` on intervals, along which the flow shrinks the second derivative."""
        states, half = middle @ self.columns, half[:, None, None]
        bend = _norms(self.A @ (self.A @ (first @ self.columns)))[:, None] * half**2 / 2
        # The four products here, and the data's rounding, add less than four of a flow's errors.
        rest = bend + 5 * error[:, None, None] * (1 + half + half**2) * _norms(self.columns)
        radius = _norms(self.rows.T)[:, None] * rest
        return TaylorModel(self.rows @ states, half * (self.rows @ (self.A @ states)), radius)

    def _falls_at_once(self, P: FloatArray, time: float) -> bool:
        """Check the times t up to this one, for the matrix and the constraint divided by t.

        ``P - F(0)' P F(0)`` is a form Q of the reset states, plus their product with ``l'(0) z``,
        which the constraint makes ``-t l''(0) z / 2`` to first order. And ``Q / t >= Q / time``.
        """
        k, exactly = self.reset, exact(P)
        Q = exactly - dot(self.at_once.T, dot(exactly, self.at_once))
        g = 0 * self.slope.T
        if self.slope[:, k:].any():
            g[:k, 0] = Q[:k, k] / self.slope[0, k]
        Q = Q - dot(g, self.slope) - dot(g, self.slope).T
        if Q[:, k:].any() or not rational.is_positive_semidefinite(Q):
            return False

        def series(power: int) -> TaylorModel:
            """Return what is left of ``[F; l]`` from this power of t on, divided by it."""
            states = np.linalg.matrix_power(self.A, power) @ self.columns
            rounding = 8 * len(self.A) * (len(self.A) + 2) * EPS * _norms(self.columns)
            radius = np.outer(_norms(self.rows.T), time * _norms(self.A @ states) / 2 + rounding)
            return TaylorModel.constant(self.rows @ states / power)._replace(radius=radius[None])

        first, second = series(1), series(2).take(*np.s_[:, -1:])
        rate = first.take(*np.s_[:, :-1])
        moved = _transposed(rate).times(rate.mapped(np.matmul, P, len(P)))
        loss = rate.mapped(np.matmul, -2 * rounded(dot(self.at_once.T, exactly)), len(P))
        loss = loss.plus(second.mapped(np.matmul, -2 * rounded(g), 1)).shifted(rounded(Q) / time)
        loss = loss._replace(radius=(loss.radius + time * (moved.size + moved.radius)) * ROUND_UP)
        return bool(_restricted(loss, first.take(*np.s_[:, -1:]))[0][0])


@dataclass(frozen=True, eq=False)
class ReturnMapCertificate(DirectProof):
    """With no input, every state of a system under the crossing law goes to 0.

    The flow is stable, and ``z' P z`` falls from each reset to the next. `to_flow` and `frame` are
    the coordinates of a `ReturnMap`.
    """

    system: Network
    P: FloatArray
    to_flow: RationalArray
    frame: RationalArray

    def follows(self) -> bool:
        element = self.system.folded
        if not isinstance(element, ResetElement):
            return False
        return ReturnMap(element, self.to_flow, self.frame).falls(np.asarray(self.P, float))[0]


def _norms(columns: FloatArray) -> FloatArray:
    return np.linalg.norm(columns, axis=-2) * ROUND_UP


def _transposed(model: TaylorModel) -> TaylorModel:
    return model.each(np.matrix_transpose)


def _is_positive(model: TaylorModel) -> BoolArray:
    return np.asarray(model.least_eigenvalue()[0] > 0)


def _loss(P: FloatArray, F: TaylorModel) -> TaylorModel:
    return _transposed(F).times(F.mapped(np.matmul, -P, len(P))).shifted(P)


def _on_null_space(P: FloatArray, whole: TaylorModel) -> tuple[BoolArray, BoolArray]:
    return _restricted(_loss(P, whole.take(*np.s_[:, :-1])), whole.take(*np.s_[:, -1:]))


def _restricted(loss: TaylorModel, row: TaylorModel) -> tuple[BoolArray, BoolArray]:
    """Return where a matrix is proved positive definite on a row's null space, and where not."""
    count, size = loss.center.shape[:2]
    # The null space is the graph of a linear function, over all entries but the row's largest.
    pivot, each = np.abs(row.center[:, 0]).argmax(axis=1), np.arange(count)[:, None]
    others = np.arange(size - 1) + (np.arange(size - 1) >= pivot[:, None])
    reciprocal = row.take(each, 0, pivot[:, None]).take(*np.s_[..., None]).solve(-np.eye(1))
    holds = np.isfinite(reciprocal.radius[:, 0, 0])
    if size == 1:
        return holds | _is_positive(loss), np.zeros(count, bool)
    basis = TaylorModel.constant(np.eye(size)[others].mT.copy())
    basis.put(
        np.s_[each[:, 0], pivot],
        reciprocal.times(row.take(each, 0, others).take(*np.s_[:, None])).take(*np.s_[:, 0]),
    )
    lower, middle = _transposed(basis).times(loss.times(basis)).least_eigenvalue()
    holds &= lower > 0
    holds[~holds] = _is_positive(loss.take(~holds))
    return holds, ~holds & (middle < 0)
