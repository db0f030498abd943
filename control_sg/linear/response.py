"""The frequency response of a rational model in floats, and the one sampler of frequencies."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import control as ct
import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.models.linear import TimeBase
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import QUARTER_TURNS, Ratio, TransferMatrix, sections

# --- The frequency response of a rational model in floats, and its copy for python-control


def _value(entry: Ratio, angles: FloatArray, discrete: bool) -> ComplexArray:
    with np.errstate(all="ignore"):
        values = (_section_value(part, angles, discrete) for part in sections(entry, discrete))
        return reduce(np.multiply, values)


def _section_value(entry: Ratio, angles: FloatArray, discrete: bool) -> ComplexArray:
    length = max(map(len, entry))
    powers = np.arange(length)

    def evaluate(pair: Iterable[Poly], x: FloatArray, turns: Any) -> tuple[Any, Any]:
        parts = zip(*(poly.split_floats(p, length) for p in pair), strict=True)
        mantissas, exponents = map(np.array, parts)
        terms = poly.scaled_terms(mantissas, exponents, x[:, None, None])
        sums = (terms * turns).sum(axis=-1)
        return sums[:, 0] / sums[:, 1], np.abs(terms).sum(axis=(1, 2)) / np.abs(sums).sum(axis=1)

    def on_axis(pair: Iterable[Poly], x: FloatArray) -> tuple[Any, Any]:
        if np.iscomplexobj(x):
            return evaluate(pair, np.abs(x), (1j * np.sign(x))[:, None, None] ** powers)
        return evaluate(pair, x, QUARTER_TURNS[np.where(x < 0, -1, 1)[:, None, None] * powers % 4])

    with np.errstate(all="ignore"):
        if not discrete:
            return on_axis(entry, angles)[0]
        # Poles near z = 1 cancel digits in powers of z, and long delays do in powers of s.
        in_s, s_loss = on_axis([poly.bilinear(p, length - 1) for p in entry], np.tan(angles / 2))
        turns = np.exp(1j * angles[:, None, None] * powers)
        in_z, z_loss = evaluate(entry, np.ones(len(angles)), turns)
        return np.where(z_loss < s_loss, in_z, in_s)


_schur_forms: WeakKeyDictionary[Realisation, tuple[Any, Any, Any]] = WeakKeyDictionary()


def response_at(data: TransferMatrix | Realisation, angles: FloatArray) -> ComplexArray:
    """Return the response at ``s = j angle``, or at ``z = exp(j angle)``.

    A complex angle gives a point off the stability boundary.
    """
    if isinstance(data, TransferMatrix):
        entries = [[_value(entry, angles, data.discrete) for entry in row] for row in data.entries]
        return np.moveaxis(np.array(entries), -1, 0)
    T, B, C = _triangular(data)
    points = np.exp(1j * angles) if data.discrete else 1j * angles
    values = np.empty((len(points), *data.shape), complex)
    for start in range(0, len(points), 512):
        chunk = points[start : start + 512]
        states = np.zeros((len(T), len(chunk), data.shape[1]), complex)
        flat = states.reshape(len(T), len(chunk) * data.shape[1])
        with np.errstate(all="ignore"):
            for i in reversed(range(len(T))):
                coupled = (T[i, i + 1 :] @ flat[i + 1 :]).reshape(len(chunk), -1)
                states[i] = (B[i] + coupled) / (chunk - T[i, i])[:, None]
            values[start : start + 512] = np.tensordot(C, states, 1).swapaxes(0, 1) + data.D
    return values


def _triangular(data: Realisation) -> tuple[Any, Any, Any]:
    """Return A, B and C in coordinates that make A triangular."""
    if not data.order:
        return data.A, data.B, data.C
    if data not in _schur_forms:
        model = data.balanced()
        T, Q = linalg.rsf2csf(*linalg.schur(model.A))
        _schur_forms[data] = T, Q.conj().T @ model.B, model.C @ Q
    return _schur_forms[data]


def for_control(data: TransferMatrix | Realisation, dt: TimeBase) -> Any:
    """Return a rounded copy, as python-control's StateSpace or TransferFunction."""
    if isinstance(data, Realisation):
        return ct.StateSpace(*map(np.array, data), dt, remove_useless_states=False)

    def floats(p: Poly, lead: int) -> FloatArray:
        return np.array(rounded(np.array([Fraction(x, lead) for x in p[::-1] or (0,)])))

    num, den = (
        [[floats(entry[part], entry[1][-1]) for entry in row] for row in data.entries]
        for part in (0, 1)
    )
    return ct.tf(num, den, dt)


# --- The one sampler of frequencies: a grid that is split wherever the values on it move too far

LEAST_STEP = 1e-4  # the least change that the grid resolves, as a share of the median response
NARROWEST = 1e-9  # the damping ratio of the narrowest resonance that the grid resolves


def refined_grid(
    omega: FloatArray,
    evaluate: Callable[[FloatArray], Any],
    too_wide: Callable[[FloatArray, Any], IntArray],
    rounds: int,
    parts: int = 2,
) -> tuple[FloatArray, Any]:
    """Return a rising grid and the values on it, with each step that is too wide cut into parts.

    ``too_wide(omega, values)`` gives the indices of those steps, and none once there are enough.
    """
    values = evaluate(omega)
    for _ in range(rounds):
        if not len(steps := too_wide(omega, values)):
            break
        inner = np.linspace(omega[steps], omega[steps + 1], parts + 1, axis=1)[:, 1:-1].ravel()
        places = np.repeat(steps + 1, parts - 1)
        omega, values = (
            np.insert(omega, places, inner),
            np.insert(values, places, evaluate(inner), axis=0),
        )
    return omega, values


def near_resonances(roots: ComplexArray, offsets: Any) -> FloatArray:
    """Return frequencies at these multiples of its width from each lightly damped pole or zero."""
    peaks = roots[roots.imag > np.abs(roots.real)]
    widths = np.maximum(np.abs(peaks.real), NARROWEST * peaks.imag)
    return np.abs(peaks.imag[:, None] + np.outer(widths, offsets)).ravel()


def smooth_grid(response: Callable[[Any], ComplexArray], omega: FloatArray) -> FloatArray:
    """Return a grid from 0 on which a finite response moves little in each step."""

    def too_wide(omega: FloatArray, values: ComplexArray) -> IntArray:
        finite = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
        sizes = np.linalg.norm(values[finite], axis=(1, 2))
        steps = np.linalg.norm(np.diff(values[finite], axis=0), axis=(1, 2))
        allowed = 0.03 * (sizes[1:] + sizes[:-1]) + LEAST_STEP * np.median(sizes)
        return finite[:-1][(steps > allowed) & (len(omega) <= 5000)]

    omega, values = refined_grid(np.union1d(omega, [0.0]), response, too_wide, rounds=8)
    return np.unique(omega[np.isfinite(values).all(axis=(1, 2))])
