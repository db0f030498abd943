"""Unstable modes that the inputs do not reach or the outputs do not see.

Exact ones come from Kalman's decomposition, and those hidden to rounding from the PBH rank test.
"""

import numpy as np
from scipy import linalg

from control_sg.arrays import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.linear import polynomials as poly
from control_sg.linear.factored import poles_of
from control_sg.linear.minimal_realisation import minimal
from control_sg.linear.modal_form import is_proved_stable
from control_sg.linear.polynomials import Poly
from control_sg.linear.stabilisability import has_stabilising_gain, is_proved_controllable
from control_sg.linear.state_space import EXACT_STATES, Realisation
from control_sg.linear.transfer_matrix import boundary_distance, is_safely_stable
from control_sg.proof_constants import EPS
from control_sg.rational import as_rationals

MAX_RANK_TESTS = 8  # each rank test costs as much as all the eigenvalues
NEWTON_STATES = 200  # up to this many states, it is cheap to repeat a test at better points
# Rounding in skewed coordinates can move a pole off the boundary by this share of the size of A.
DRIFT = 1e-11
NEAR_RANK_DROP = 1e-3  # of the size of A: a least singular value that is worth a Newton step
#: A mode is not hidden if the least singular values of its two rank tests have this product.
CLEAR_COUPLING = 1e-13


def hidden_unstable_pole(model: Realisation, rest: FloatArray) -> complex | None:
    """Return a pole that is not safely stable and may be hidden, exactly or to rounding.

    The arguments are those that `Realisation.connected` returns. None is a proof that the exact
    model is stabilisable and detectable, at any number of states.
    """
    discrete = model.discrete
    rest = Realisation(rest, rest[:, :0], rest[:0], rest[:0, :0]).balanced().A
    if len(rest) and not is_proved_stable(rest, EPS * np.abs(rest), discrete):
        return _worst(np.linalg.eigvals(rest).astype(complex), discrete)
    if not len(model.A):
        return None
    A, B, C, _ = model.unrounded
    if len(A) <= EXACT_STATES:
        if len(kept := minimal(A, B, C)[0]) < len(A):
            whole, part = (poly.characteristic(as_rationals(M)) for M in (A, kept))
            if (pole := unstable_root(poly.quotient(whole, part), discrete)) is not None:
                return pole
        return _hidden_to_rounding(model.balanced(), None)
    scaled, stable_poles = model.balanced(), model.stable_poles
    if (pole := _hidden_to_rounding(scaled, stable_poles)) is not None or stable_poles is not None:
        return pole
    for pair, floats in (((A, B), (scaled.A, scaled.B)), ((A.T, C.T), (scaled.A.T, scaled.C.T))):
        if not (is_proved_controllable(*pair) or has_stabilising_gain(*floats, discrete)):
            return complex(_suspects(*floats, discrete)[0])
    return None


def unstable_root(polynomial: Poly, discrete: bool) -> complex | None:
    """Return the least stable root, unless all are safely stable."""
    if is_safely_stable(polynomial, discrete):
        return None
    return _worst(poles_of(polynomial, discrete), discrete)


def _hidden_to_rounding(model: Realisation, poles: ComplexArray | None) -> complex | None:
    """Apply the rank test of Popov, Belevitch and Hautus near the poles that are not stable."""
    size = float(linalg.norm(model.A.ravel())) or 1.0
    poles = model.poles if poles is None else poles
    poles = poles[(poles.imag >= 0) & (boundary_distance(poles, model.discrete) <= DRIFT * size)]
    for A, ports in ((model.A, model.B), (model.A.T, model.C.T)) if len(poles) else ():
        ports = _unit_columns(ports) * size
        likely = poles if len(poles) <= MAX_RANK_TESTS else _suspects(A, ports, model.discrete)
        for start in likely[:MAX_RANK_TESTS]:
            pole = _rank_drop(A, ports, start, size, model.discrete)
            if pole is not None and not _is_clear_in_other_units(model, start):
                return complex(*(x * (abs(x) > 8 * EPS * size) for x in (pole.real, pole.imag)))
    return None


def _unit_columns(ports: FloatArray) -> FloatArray:
    ports = ports / np.maximum(np.abs(ports).max(axis=0), LEAST_DIVISOR)
    return ports / np.maximum(np.linalg.norm(ports, axis=0), 1)


def _is_clear_in_other_units(model: Realisation, pole: complex) -> bool:
    """Return whether a mode only looks hidden because the states are badly scaled.

    The states are scaled so that each is reached as strongly as it is seen. Units can trade one
    for the other, so it is their product that must be well above rounding.
    """
    if len(model.A) > NEWTON_STATES:
        return False
    links = np.abs(model.A)
    with np.errstate(all="ignore"):
        links /= 2 * np.abs(np.linalg.eigvals(links)).max() or 1.0
        scales = np.sqrt(_path_sums(links, model.B) / _path_sums(links.T, model.C.T))
        A, B, C = model.A * scales / scales[:, None], model.B / scales[:, None], model.C * scales
    if not all(np.isfinite(M).all() for M in (A, B, C)):
        return False
    size = float(linalg.norm(A.ravel())) or 1.0
    return any(
        all(
            _rank_drop(M, _unit_columns(ports) * size, pole, size, model.discrete, least) is None
            for M, ports, least in ((A, B, share), (A.T, C.T, CLEAR_COUPLING / share))
        )
        for share in CLEAR_COUPLING ** np.array([0.5, 0.25, 0.75])
    )


def _path_sums(links: FloatArray, ports: FloatArray) -> FloatArray:
    """Return for each state the summed weights of the paths to it; no term cancels another."""
    total = start = np.abs(_unit_columns(ports)).sum(axis=1)
    for _ in links:
        total = start + links @ total
    return total


def _suspects(A: FloatArray, ports: FloatArray, discrete: bool) -> ComplexArray:
    """Return the least stable poles, with those first that the ports reach most weakly."""
    poles, vectors = np.linalg.eig(A.T)
    distances = boundary_distance(poles, discrete)
    limit = max(DRIFT * linalg.norm(A.ravel()), distances.min())
    chosen = (poles.imag >= 0) & (distances <= limit)
    coupling = np.abs(ports.T @ vectors[:, chosen]).max(axis=0)
    return poles[chosen][np.argsort(coupling)].astype(complex)


def _rank_drop(
    A: FloatArray,
    ports: FloatArray,
    point: complex,
    size: float,
    discrete: bool,
    noise: float = 8 * EPS,
) -> complex | None:
    """Return a point nearby, on or past the boundary, where ``[A - s I, ports]`` loses rank.

    Rounding scatters a repeated pole far from that point, so Newton's method walks back to it.
    """
    n, threshold = len(A), NEAR_RANK_DROP * size
    while True:
        if boundary_distance(point, discrete) > 0:
            point = np.exp(1j * np.angle(point)) if discrete else 1j * point.imag
        pencil = np.hstack([A - point * np.eye(n), ports])
        least = np.linalg.svd(pencil, compute_uv=False)[-1]
        if least < noise * size:
            return point
        if not least < threshold or n > NEWTON_STATES:
            return None
        left, _, right = np.linalg.svd(pencil, full_matrices=False)
        slope = np.conj(left[:, -1] @ right[-1, :n])
        if abs(slope) * size < least:
            return None
        point, threshold = point + least / slope, least / 2


def _worst(poles: ComplexArray, discrete: bool) -> complex:
    return complex(poles[np.argmin(boundary_distance(poles, discrete))])
