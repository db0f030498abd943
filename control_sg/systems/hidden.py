"""Unstable modes of a state-space model that its inputs do not reach or its outputs do not see."""

import numpy as np

from control_sg.arrays import EPS, ComplexArray, FloatArray
from control_sg.systems import polynomials as poly
from control_sg.systems.modal import is_proved_stable
from control_sg.systems.realisation import EXACT_STATES, Realisation, characteristic, minimal
from control_sg.systems.transfer import boundary_distance, is_safely_stable, poles_of

# Each rank test costs as much as all the eigenvalues.
MOST_RANK_TESTS = 8
# Up to this many states, it is cheap to repeat a test at better points.
NEWTON_STATES = 200
# Rounding in skewed coordinates can move a pole off the boundary by this share of the size of A.
DRIFT = 1e-11


def hidden_unstable_pole(model: Realisation) -> complex | None:
    """Return a pole that is hidden, exactly or to rounding, and is not safely stable.

    Every mode that the frequency route leaves out of a model is found here by an exact test.
    """
    model, rest = model.connected()
    if len(rest) and not is_proved_stable(rest, 0 * rest, model.discrete):
        return _worst(np.linalg.eigvals(rest).astype(complex), model.discrete)
    if 0 < len(model.A) <= EXACT_STATES:
        kept = minimal(model.A, model.B, model.C)[0]
        if len(kept) < len(model.A):
            whole, part = (poly.primitive(characteristic(A)[0]) for A in (model.A, kept))
            hidden = poly.quotient(whole, part)
            if not is_safely_stable(hidden, model.discrete):
                return _worst(poles_of(hidden, model.discrete), model.discrete)
    return _hidden_to_rounding(model.balanced()) if len(model.A) else None


def _hidden_to_rounding(model: Realisation) -> complex | None:
    """Apply the rank test of Popov, Belevitch and Hautus near the least stable poles."""
    size = float(np.linalg.norm(model.A)) or 1.0
    poles = model.poles[model.poles.imag >= 0]
    distances = boundary_distance(poles, model.discrete)
    for index in np.argsort(distances)[:MOST_RANK_TESTS]:
        if distances[index] > DRIFT * size:
            break
        for A, ports in ((model.A, model.B), (model.A.T, model.C.T)):
            ports = ports * size / np.maximum(np.linalg.norm(ports, axis=0), 1e-300)
            pole = _rank_drop(A, ports, poles[index], size, model.discrete)
            if pole is not None:
                return complex(*(x * (abs(x) > 8 * EPS * size) for x in (pole.real, pole.imag)))
    return None


def _rank_drop(
    A: FloatArray, ports: FloatArray, point: complex, size: float, discrete: bool
) -> complex | None:
    """Return a point nearby, on or past the boundary, where ``[A - s I, ports]`` loses rank.

    Rounding scatters a repeated pole far from that point, so Newton's method walks back to it.
    """
    n, promising = len(A), 1e-3 * size
    while True:
        if boundary_distance(point, discrete) > 0:
            point = np.exp(1j * np.angle(point)) if discrete else 1j * point.imag
        pencil = np.hstack([A - point * np.eye(n), ports])
        least = np.linalg.svd(pencil, compute_uv=False)[-1]
        if least < 8 * EPS * size:
            return point
        if not least < promising or n > NEWTON_STATES:
            return None
        left, _, right = np.linalg.svd(pencil, full_matrices=False)
        slope = np.conj(left[:, -1] @ right[-1, :n])
        if abs(slope) * size < least:
            return None
        point, promising = point + least / slope, least / 2


def _worst(poles: ComplexArray, discrete: bool) -> complex:
    return complex(poles[np.argmin(boundary_distance(poles, discrete))])
