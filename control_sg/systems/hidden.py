"""Unstable modes of a state-space model that its inputs do not reach or its outputs do not see."""

import numpy as np

from control_sg.arrays import EPS, ComplexArray
from control_sg.systems import polynomials as poly
from control_sg.systems.modal import is_proved_stable
from control_sg.systems.realisation import EXACT_STATES, Realisation, characteristic, minimal
from control_sg.systems.transfer import boundary_distance, is_safely_stable, poles_of

# Each rank test costs as much as all the eigenvalues.
MOST_RANK_TESTS = 8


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
    """Apply the rank test of Popov, Belevitch and Hautus to the least stable poles."""
    size = np.linalg.norm(model.A) or 1.0
    distances = boundary_distance(model.poles, model.discrete)
    for index in np.argsort(distances)[:MOST_RANK_TESTS]:
        if distances[index] > 4 * EPS * size:
            break
        shifted = (model.A - model.poles[index] * np.eye(len(model.A))) / size
        for matrix, ports in ((shifted, model.B), (shifted.T, model.C.T)):
            ports = ports / np.maximum(np.linalg.norm(ports, axis=0), 1e-300)
            least = np.linalg.svd(np.hstack([matrix, ports]), compute_uv=False)[-1]
            if least < 8 * EPS:
                return complex(model.poles[index])
    return None


def _worst(poles: ComplexArray, discrete: bool) -> complex:
    return complex(poles[np.argmin(boundary_distance(poles, discrete))])
