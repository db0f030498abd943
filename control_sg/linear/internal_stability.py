"""Internal stability of a loop of two rational systems, by Routh's test or by its modal form."""

import numpy as np
from scipy import linalg

from control_sg.arrays import ComplexArray
from control_sg.linear import polynomials as poly
from control_sg.linear.factored import poles_of
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.modal_form import is_proved_stable
from control_sg.linear.state_space import Realisation, balancing
from control_sg.linear.transfer_matrix import TransferMatrix, boundary_distance, is_safely_stable
from control_sg.proof_constants import EPS, MAX_LOOP_DEFECT, UNDERFLOW
from control_sg.system_interface import Model

# A closed-loop pole this near the boundary may be one on it that a rounded zero all but cancels.
LEAST_DECAY = 1e-12


def is_internally_stable(first: Model, second: Model, sign: float) -> bool:
    """Return whether all four closed-loop maps are proved to be safely stable.

    The loop is ``u1 = w1 + sign y2`` and ``u2 = w2 + y1``. False means "not proved"; it is the
    answer for any system that is not rational.
    """
    if not (isinstance(first, LinearSystem) and isinstance(second, LinearSystem)):
        return False
    if first.hidden_instability or second.hidden_instability:
        return False
    size = max(*first.data.shape, *second.data.shape)
    first, second = first.sized(size), second.sized(size)
    discrete = bool(first.dt or second.dt)
    proper = first.is_proper and second.is_proper
    if first.data.shape == (1, 1) or not proper:
        forward, back = first.transfer_matrix, second.transfer_matrix
        if forward is not None and back is not None:
            return _has_stable_determinant(forward, back, int(sign), discrete)
    return proper and _has_stable_states(first.realisation, second.realisation, sign, discrete)


def _has_stable_determinant(
    first: TransferMatrix, second: TransferMatrix, sign: int, discrete: bool
) -> bool:
    """With ``u = M v`` and ``y = N v`` for each, ``w = [[M1, -sign N2], [-N1, M2]] v``."""
    size = max(first.shape)
    columns = [
        column[size:] + tuple(poly.combine(-1, p) for p in column[:size])
        for column in first.squared().columns()
    ] + [
        tuple(poly.combine(-sign, p) for p in column[:size]) + column[size:]
        for column in second.squared().columns()
    ]
    determinant = poly.determinant(columns)
    # Only if no degree is lost is each signal a proper function of w.
    degree = sum(max(map(len, column)) - 1 for column in columns)
    return (
        len(determinant) - 1 == degree
        and is_safely_stable(determinant, discrete)
        and _all_decay(poles_of(determinant, discrete), discrete)
    )


def _has_stable_states(
    first: Realisation, second: Realisation, sign: float, discrete: bool
) -> bool:
    parts = first.squared(), second.squared()
    A, B, C, D = (linalg.block_diag(*(getattr(part, M) for part in parts)) for M in "ABCD")
    wiring = np.kron([[0, sign], [1, 0]], np.eye(len(D) // 2))
    direct = np.eye(len(D)) - wiring @ D
    try:
        inverse = np.linalg.inv(direct)
    except np.linalg.LinAlgError:
        return False
    # Each of the two products below is off by (len(D) + 2) EPS / 2 of its sizes. The rest covers
    # the one rounding of the models' own numbers, and that of these bounds.
    rounding = 4 * (len(D) + 2) * EPS
    defect = np.abs(np.eye(len(D)) - inverse @ direct)
    defect += rounding * np.abs(inverse) @ np.abs(direct)
    if not defect.sum(axis=1).max() < MAX_LOOP_DEFECT:
        return False
    size = np.abs(inverse) @ np.abs(wiring @ C)
    error = rounding * size + 2 * np.outer(defect.sum(axis=1), size.max(axis=0))
    closed = A + B @ (inverse @ (wiring @ C))
    uncertainty = rounding * np.abs(A) + np.abs(B) @ (error + UNDERFLOW) + UNDERFLOW
    if not np.isfinite(uncertainty).all():
        return False
    if not _all_decay(np.linalg.eigvals(closed).astype(complex), discrete):
        return False
    scales = balancing(closed)
    similarity = scales / scales[:, None]
    return is_proved_stable(closed * similarity, uncertainty * similarity, discrete)


def _all_decay(poles: ComplexArray, discrete: bool) -> bool:
    size = 1.0 if discrete else np.abs(poles).max(initial=0)
    return bool(np.all(boundary_distance(poles, discrete) > LEAST_DECAY * size))
