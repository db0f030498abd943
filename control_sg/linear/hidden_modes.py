"""Unstable modes that the inputs do not reach or the outputs do not see.

Exact ones come from Kalman's decomposition, and those hidden to rounding from the PBH rank test.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from control_sg.linear.modal_bases import stabilising_basis, stable_basis
from control_sg.proof.arithmetic.floats import EPS, LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.frequency.modal_form import (
    ModalBasis,
    ModeWitness,
    exactly_hidden_pole,
)
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.realisations import is_proved_controllable
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import (
    boundary_distance,
    least_stable,
)

MAX_RANK_TESTS = 8  # each rank test costs as much as all the eigenvalues
NEWTON_STATES = 200  # up to this many states, it is cheap to repeat a test at better points
# Rounding in skewed coordinates can move a pole off the boundary by this share of the size of A.
DRIFT = 1e-11
NEAR_RANK_DROP = 1e-3  # of the size of A: a least singular value that is worth a Newton step
#: A mode is not hidden if the least singular values of its two rank tests have this product.
CLEAR_COUPLING = 1e-13


def examine_modes(block: LinearBlock) -> ModeWitness | complex:
    """Return a pole that is not safely stable and may be hidden, exactly or to rounding.

    If there is none, return the witness from which the checker proves that.
    """
    model, others = block.connected
    witness = ModeWitness(stable_basis(others) if others.order else None)
    if others.order and witness.others is None:
        return least_stable(others.poles, model.discrete)
    if not model.order:
        return witness
    if model.order <= EXACT_STATES:
        pole = exactly_hidden_pole(model)
        pole = _hidden_to_rounding(model.balanced(), None) if pole is None else pole
        return witness if pole is None else pole
    stable = stable_basis(model)
    poles = None if stable is None else stable.poles + 0j
    if (pole := _hidden_to_rounding(model.balanced(), poles)) is not None:
        return pole
    if stable is not None:
        return replace(witness, reached=stable)
    bases: list[ModalBasis | None] = []
    for each in (model, model.transposed()):
        if is_proved_controllable(*each.unrounded[:2]):
            bases.append(None)
        elif basis := stabilising_basis(each):
            bases.append(basis)
        else:
            return complex(_suspects(each.balanced().A, each.balanced().B, model.discrete)[0])
    return ModeWitness(witness.others, *bases)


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
