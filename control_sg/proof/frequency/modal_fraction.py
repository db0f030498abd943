"""The matrix fraction of a state-space model, with each mode expanded as a geometric series.

With a state feedback F, ``[N; M] = [C + D F; F] (s - A - B F)^-1 B + [D; I]`` (a coprime
factorisation). F is zero unless poles lie on the axis, or the graph is wanted near a small point.
"""

from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import (
    EPS,
    MAX_CONTRACTION,
    NOISE_ROOM,
    TERM_ERROR,
    UNDERFLOW,
    ComplexArray,
    FloatArray,
)
from control_sg.proof.frequency.fractions import (
    Expansion,
    MatrixFraction,
    from_circle,
    middle_and_half,
)
from control_sg.proof.frequency.modal_form import ModalBasis, ModalForm
from control_sg.proof.models.state_space import Realisation

ORDER = 5
CONVERGENCE = 0.5  # a mode is expanded only if the terms of its series fall at least this fast
# Intervals are taken a few at a time, so that the work arrays have about this many entries.
CHUNK = 20_000
LEAST_DENOMINATOR = 1e-200  # stands for 0 at a pole of the bilinear map


class ModalFraction(MatrixFraction):
    """Costs a few operations for each state and interval, after one eigendecomposition."""

    def __init__(self, model: Realisation, basis: ModalBasis, form: ModalForm) -> None:
        (_, B, C, D), scales = model.balanced().squared(), basis.scales
        F = np.zeros_like(C) if basis.feedback is None else basis.feedback
        C_size = (np.vstack([abs(C) + abs(D) @ abs(F), abs(F)]) + UNDERFLOW * F.any()) * scales
        B, C = B / scales[:, None], np.vstack([C + D @ F, F]) * scales
        self.form, self.size, self.plain = form, len(D), basis.feedback is None
        self.quarter_turns = 2 * (form.unstable_poles or 0)
        self.roots = from_circle(form.poles) if form.discrete else form.poles
        # A complex sum of k products is off by less than (k + 2) EPS of their sizes. The longest
        # here runs over the states twice, for C V and for its product with the modes, and over the
        # inputs once. The rest covers the one rounding of the model's own numbers.
        V, rounding = form.basis, 2 * (len(B) + len(D) + 4) * EPS
        self._B, self._C, self._D = form.inverse @ B, C @ V, np.vstack([D, np.eye(len(D))])
        missed = np.abs(B - V @ self._B) + rounding * (np.abs(V) @ np.abs(self._B) + np.abs(B))
        self._B_error = form.solve_bound(missed + UNDERFLOW)
        self._C_error = rounding * C_size @ np.abs(V) + UNDERFLOW
        self._pushed = form.error @ form.weights

    def expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        """Sum the Taylor series of the modes, and bound what the modal form leaves out."""
        step = max(CHUNK // max(self._B.size, 1), 512 if self.form.coupled_rows else 32)
        parts = [
            self._expand(low[i : i + step], high[i : i + step]) for i in range(0, len(low), step)
        ]
        return Expansion(*map(np.concatenate, zip(*parts, strict=True)))

    def _expand(self, low: FloatArray, high: FloatArray) -> Expansion:
        # The arrays below run over modes, inputs and intervals.
        form = self.form
        (n0, n1), (d0, d1) = _moebius(low, high, form.discrete)
        poles = form.poles[:, None, None]
        a0, step = n0 - d0 * poles, d1 * poles - n1
        divisor = np.maximum(np.abs(d0) + np.abs(d1), LEAST_DENOMINATOR)
        size0, size1 = np.abs(a0), np.abs(step)
        near = self._whole_blocks(size1 > CONVERGENCE * size0)
        # The difference may cancel, so each size is first moved by what its rounding can be.
        distances = (size0 * (1 - TERM_ERROR) - size1 * (1 + TERM_ERROR)) / divisor
        distances = np.where(near, np.maximum(distances, form.margins[:, None, None]), distances)

        # With s = (n0 + n1 t) / (d0 + d1 t), the states are a geometric series after one term.
        inverse_size = 1 / size0
        reciprocal = a0.conj() * inverse_size * inverse_size
        first = self._solve(reciprocal, d0, self._B[..., None])
        value = self._outputs(self._C, first) * d0[:, None, None] + self._D
        first = np.where(near, 0, first)
        series = [self._outputs(self._C, first) * d0[:, None, None] + self._D]
        right, states = (d1 * n0 - d0 * n1) * first, np.abs(first) * np.abs(d0)
        for _ in range(ORDER if np.any(high > low) else 2):
            term = self._solve(reciprocal, d0, right)
            series.append(self._outputs(self._C, term))
            states += np.abs(term)
            right = step * term
            if form.coupled_rows:
                right += d1 * form.times_coupling(term)

        # The remainder solves (n - d S) x = right, and |d| varies over the interval.
        variation = divisor / np.maximum(np.abs(d0) - np.abs(d1), 0)
        unexpanded = np.where(near, np.abs(self._B)[..., None], np.abs(right) / divisor)
        left_out = form.majorant(distances, unexpanded, variation)
        rest = self._outputs(np.abs(self._C), left_out)
        residual = TERM_ERROR * size0 / divisor * states
        noise = self._noise(distances, variation, states + left_out, residual)
        return Expansion.of_series(np.array(series), rest, noise)._replace(value=value)

    def _noise(
        self, distances: FloatArray, variation: FloatArray, states: FloatArray, residual: FloatArray
    ) -> FloatArray:
        """Bound the output's error, from ``e <= G (B_error + residual + E states) + G E e``."""
        form = self.form
        forced = np.tensordot(form.error, states, 1) + self._B_error[..., None] + residual
        first = form.majorant(distances, forced, variation)
        pushed = form.majorant(distances, self._pushed[:, None, None], variation)
        weights = form.weights[:, None, None]
        contraction = (pushed / weights).max(axis=0, initial=0)
        series = np.where(contraction < MAX_CONTRACTION, 1 / (1 - contraction), np.inf)
        errors = first + pushed * ((first / weights).max(axis=0, initial=0) * series) + UNDERFLOW
        noise = self._outputs(np.abs(self._C) + self._C_error, errors)
        noise += self._outputs(self._C_error, states)
        return NOISE_ROOM * noise + EPS * np.abs(self._D) + UNDERFLOW

    def _whole_blocks(self, flags: Any) -> Any:
        if not self.form.coupled_rows:
            return flags
        sampled = np.zeros_like(flags)
        np.logical_or.at(sampled, self.form.blocks, flags)
        return sampled[self.form.blocks]

    def _solve(self, reciprocal: ComplexArray, d0: ComplexArray, right: Any) -> ComplexArray:
        """Return ``(n0 - d0 S)^-1 right`` for the triangular S, given its diagonal's reciprocal."""
        result = np.ascontiguousarray(right * reciprocal)
        coupled = self.form.coupled_rows
        return self.form.back_substitute(d0 * reciprocal, result) if coupled else result

    @staticmethod
    def _outputs(C: Any, states: Any) -> Any:
        n, size, count = states.shape
        return (C @ states.reshape(n, size * count)).reshape(-1, size, count).transpose(2, 0, 1)


def _moebius(low: FloatArray, high: FloatArray, discrete: bool) -> tuple[Any, Any]:
    """Return the numerator and denominator of s, or z, as lines in t."""
    line, one = np.array(middle_and_half(low, high)), np.array([[1.0], [0.0]])
    last = np.signbit(low)
    above, below = 1j * np.where(last, one, line), np.where(last, -line, one)
    return (below + above, below - above) if discrete else (above, below)
