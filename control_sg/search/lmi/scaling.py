"""Typical sizes of a system's signals for an input of size 1.

The LMIs are solved and checked in these units, so that the user's units of state, time and gain
make no difference. Any positive sizes are sound; poor ones only cost accuracy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.models.normal_form import Flow, NormalForm, Piece
from control_sg.proof.models.transfer_matrix import SCATTER

#: A signal below this share of the terms that drive it takes its size from those terms.
NEGLIGIBLE = 1e-6
SINGULAR = 1e11  # a componentwise condition number that rounding alone can explain


@dataclass(frozen=True, eq=False)
class Sizes:
    """The sizes of the states and of the output."""

    states: FloatArray
    gain: float

    def of(self, piece: Piece) -> FloatArray:
        """Return the size of each entry of a piece's vector."""
        sizes = _vector_sizes(piece, self.states)
        return np.where(sizes > 0, sizes, 1.0)


def typical_sizes(form: NormalForm, center: float | None = None) -> Sizes:
    """Return the peak responses of linear models that stand in for the flows.

    With a `center` k they are those of the loop closed by ``1 / k``, whose signals are the ones
    that decide the graph near k.
    """
    flows = [form.typical] if form.typical else form.flows
    models = [model for flow in flows if (model := _linear_surrogate(flow)) is not None]
    states, gain, rate = np.zeros(form.nstates), 0.0, 0.0
    for A, B, C, D in models:
        if center is not None:
            F = np.linalg.pinv(np.eye(len(D)) - D / center)
            A, B, C, D = A + B @ F @ C / center, B @ F, F @ C, F @ D
        points, fastest = _test_points(A, form.discrete)
        balanced, units = A, np.ones(0)
        if len(A):
            balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
        # A loop with no input is driven at every state alike, in its balanced units.
        B = B if B.any() or C.any() else np.outer(units, np.ones(B.shape[1])) * (fastest or 1)
        pencils = points[:, None, None] * np.eye(len(A)) - balanced
        pencils = pencils[np.linalg.slogdet(pencils).sign != 0]
        x = units[:, None] * np.linalg.solve(pencils, (B / units[:, None])[None])
        states = np.maximum(states, np.linalg.norm(x, axis=2).max(axis=0, initial=0))
        gain = max(gain, np.linalg.norm(np.vstack([C @ x + D, D[None]]), axis=(1, 2)).max())
        rate = max(rate, fastest)
    least = NEGLIGIBLE if (states.any() and gain) or not form.nstates else 1.0
    states = _propagated(form, states, rate or 1.0)
    for flow in form.flows:
        sizes = np.abs(flow.y) * _vector_sizes(flow, states)
        # The surrogates miss what the inner signals add, and what only switching brings out.
        gain = max(gain, sizes[:, _inner(flow)].sum(), least * sizes.sum())
    return Sizes(states, abs(center or float(gain) or 1.0))


def _inner(flow: Flow) -> np.ndarray:
    """Return which entries of a flow's vector are neither state nor input."""
    return np.count_nonzero(np.vstack([flow.x, flow.u]), axis=0) == 0


def _linear_surrogate(flow: Flow) -> tuple[FloatArray, ...] | None:
    """Return (A, B, C, D) with each inner signal in the middle of its sector."""
    inner, n = _inner(flow), len(flow.x)
    known = np.vstack([flow.x, flow.u])[:, ~inner]
    if flow.twin or known.shape[0] != known.shape[1] or np.linalg.slogdet(known)[0] == 0:
        return None
    v = np.zeros((flow.size, len(known)))
    v[~inner] = np.linalg.inv(known)
    for j in np.flatnonzero(inner):
        if (M := next((M for M in flow.forms if M[j, j] < 0), None)) is not None:
            v[j] = -M[j, ~inner] @ v[~inner] / M[j, j]
    AB, CD = flow.next @ v, flow.y @ v
    return AB[:, :n], AB[:, n:], CD[:, :n], CD[:, n:]


def _test_points(A: FloatArray, discrete: bool) -> tuple[np.ndarray, float]:
    """Return points of the stability boundary at the poles' frequencies, and the fastest rate."""
    poles = np.linalg.eigvals(A).astype(complex)
    if discrete:
        poles = np.log(np.where(np.abs(poles) < 0.05, 0.05, poles))
    rates = np.abs(poles)
    fastest = 1.0 if discrete else rates.max(initial=0)
    # Rounding can move the poles of a double integrator this far, but leaves A nearly singular.
    nonzero = rates > (SCATTER if discrete or _may_be_singular(A) else 0) * fastest
    slowest = rates[nonzero].min() if nonzero.any() else 1.0
    points = 1j * np.append(rates[nonzero], 0 if nonzero.all() else slowest)
    # At a pole on the boundary the response is infinite, so the point is moved off it.
    for pole in poles[nonzero & (np.abs(poles.real) < SCATTER * rates)]:
        points[np.abs(points - pole) < 0.1 * abs(pole)] += 0.3 * abs(pole)
    if discrete:
        points = np.exp(points.real + 1j * np.minimum(points.imag, 3.0))
    return points, fastest


def _may_be_singular(A: FloatArray) -> bool:
    """Return whether a change of each entry by a tiny share of itself could make A singular."""
    if not len(A) or np.linalg.slogdet(A)[0] == 0:
        return True
    return bool(np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(A)) @ np.abs(A))).max() > SINGULAR)


def _propagated(form: NormalForm, states: FloatArray, rate: float) -> FloatArray:
    """Give a size to states that only switching, jumps or inner signals reach."""
    for _ in range(form.nstates):
        driven = np.zeros(form.nstates)
        for piece in form.moves:
            terms = np.abs(piece.next) @ _vector_sizes(piece, states)
            driven = np.maximum(driven, terms / rate if isinstance(piece, Flow) else terms)
        small = states < NEGLIGIBLE * driven
        if not small.any():
            break
        states = np.where(small, driven, states)
    return np.where(states > 0, states, states.max(initial=0) or 1.0)


def _vector_sizes(piece: Piece, states: FloatArray) -> FloatArray:
    """Return sizes for a piece's vector, with 0 where none follows from those of the states."""
    signals = np.abs(piece.x[states > 0] / states[states > 0, None])
    if isinstance(piece, Flow):
        signals = np.vstack([signals, np.abs(piece.u)])
    weights = signals.max(axis=0, initial=0)
    sizes = np.divide(1, weights, out=np.zeros(piece.size), where=weights > 0)
    for j in np.flatnonzero((weights == 0) & ~piece.x.any(axis=0)):
        sizes[j] = _size_in_cone(piece, int(j), sizes)
    return sizes


def _size_in_cone(piece: Piece, j: int, sizes: FloatArray) -> float:
    """Return the size at which entry j matters as much as the others in the piece's cone."""
    for M in sorted(map(np.abs, piece.forms), key=lambda M: M[j, j] == 0):
        cross, rest = M[j] @ sizes, sizes @ M @ sizes
        if M[j, j] > 0 and (cross > 0 or rest > 0):
            return max(cross / M[j, j], np.sqrt(rest / M[j, j]))
        if cross > 0 and rest > 0:
            return rest / cross
    for row in () if piece.rows is None else np.abs(piece.rows):
        if row[j] > 0 and row @ sizes > 0:
            return row @ sizes / row[j]
    return 0.0
