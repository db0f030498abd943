"""Samples the eigenloci of a stable system, the eigenvalues of H(jw), by adaptive bisection.

No rounded arithmetic is shared with the routes that prove bounds, so that each can check the other.
"""

from collections.abc import Callable
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.models.factored import Ratio, sections
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix

#: Sampling stops here, as it must where rounding errors make the curve look rough.
MAX_SAMPLES = 300_000
BATCH = 1_000_000  # the most matrix entries that are held at once
RESOLUTION = 1e-15  # the least damping, and relative step, that a grid follows
DEADBEAT = 1e-3  # a discrete pole this near 0 needs no grid points
MAX_CONDITION = 1e5  # the modal form is used if its eigenvectors are conditioned better than this


class Response(NamedTuple):
    """A response as a function of w (rad per sample, or per some unit of time), and its poles.

    In discrete time the poles are given by their logarithms. `top` is the highest frequency.
    """

    at: Callable[[FloatArray], ComplexArray]
    poles: ComplexArray
    top: float
    order: int
    size: int


class Loci(NamedTuple):
    """Sampled eigenvalues, their interpolation error, and the greatest departure from normality."""

    points: ComplexArray
    error: float
    departure: float


def response_of(data: TransferMatrix | Realisation) -> Response:
    """Return the response of a proper system."""
    return _state_space(data) if isinstance(data, Realisation) else _transfer(data)


def sample(response: Response, tol: float) -> Loci:
    """Halve intervals of frequency until each locus is straight to `tol` of the gain.

    It stops early once the response is seen to depart from a normal matrix by more than that.
    """
    w = _first_grid(response)
    values, departure = _spectra(response, w)
    found, gain, error = [values], np.abs(values).max(), 0.0
    low, high, start, end = w[:-1], w[1:], values[:-1], values[1:]
    before = np.full(len(low), np.inf)
    while len(low) and departure <= tol * gain:
        w = np.where(np.isinf(high), 4 * low, (low + high) / 2)
        middle, worst = _spectra(response, w)
        found.append(middle)
        gain, departure = max(gain, np.abs(middle).max()), max(departure, worst)
        miss = _deviation(start, middle, end, gain or 1.0)
        # One midpoint can miss a bend in the shape of an S, so two levels must agree.
        refine = ((miss > tol * gain) | (before > 16 * tol * gain)) & (low < w) & (w < high)
        refine &= sum(map(len, found)) + 2 * refine.sum() <= MAX_SAMPLES
        error = max(error, miss[~refine].max(initial=0))
        low, high, start, end, before = (
            np.concatenate([left[refine], right[refine]])
            for left, right in ((low, w), (w, high), (start, middle), (middle, end), (miss, miss))
        )
    return Loci(np.concatenate(found).ravel(), float(error), float(departure))


def off_arc(start: ComplexArray, z: ComplexArray, end: ComplexArray) -> FloatArray:
    """Return the distance from z to the circle through two points that has a real centre."""
    a, b = (end - start).real, -((end - start) * (end + start).conj()).real / 2
    level = a * ((z - start) * (z + start).conj()).real + 2 * b * (z - start).real
    slope = np.abs(a * z + b) + np.abs(a * start + b)
    return np.divide(np.abs(level), slope, out=np.abs(z - start), where=slope > 0)


def _deviation(
    start: ComplexArray, middle: ComplexArray, end: ComplexArray, gain: float
) -> FloatArray:
    """Return how far the eigenvalues in the middle of each interval are from their ends' arcs."""
    ends = []
    for side in (start, end):
        nearest = [np.abs(side - z[:, None]).argmin(axis=1) for z in middle.T]
        ends.append(np.take_along_axis(side, np.transpose(nearest), axis=1))
    first, z, last = ((v.real + 1j * np.abs(v.imag)) / gain for v in (ends[0], middle, ends[1]))
    return gain * np.maximum(np.abs(z - (first + last) / 2), off_arc(first, z, last)).max(axis=1)


def _spectra(response: Response, w: FloatArray) -> tuple[ComplexArray, float]:
    """Return the eigenvalues, and Henrici's departure from normality, from the Schur form."""
    rows, departure, size = [], 0.0, response.size
    for part in np.array_split(w, len(w) * size * (size + response.order) // BATCH + 1):
        G = response.at(part)
        G = np.pad(G, [(0, 0), (0, size - G.shape[1]), (0, size - G.shape[2])])
        if not np.all(np.isfinite(G)):
            raise ValueError("sys has a response that overflows; rescale it.")
        if size > 1:
            Q = np.linalg.qr(np.linalg.eig(G)[1])[0]
            G = Q.conj().mT @ G @ Q
            rest = np.linalg.norm(G * (1 - np.eye(size)), axis=(1, 2))
            departure = max(departure, rest.max(initial=0))
        rows.append(np.diagonal(G, axis1=1, axis2=2))
    return np.concatenate(rows), departure


def _first_grid(response: Response) -> FloatArray:
    """Return frequencies whose steps are small compared with their distance from every pole."""
    poles = response.poles[response.poles.imag >= 0]
    sizes = np.append(np.abs(poles), 1.0)
    low, high = sizes[sizes > 0].min() / 100, min(100 * sizes.max(), response.top)
    grid: list = [np.geomspace(low, high, int(12 * np.log10(high / low)) + 2), [0, response.top]]
    for pole in poles[poles.imag > np.abs(poles.real)]:
        span = np.arcsinh(pole.imag / max(-pole.real, RESOLUTION * pole.imag))
        grid.append(pole.imag + pole.imag / np.sinh(span) * np.sinh(np.arange(-span, span, 0.5)))
    if np.isfinite(response.top):
        grid.append(np.linspace(0, response.top, 4 * response.order + 2))
    w = np.unique(np.concatenate(grid).clip(0, response.top))
    return w[np.append(np.diff(w) > RESOLUTION * w[:-1], True)]


def _logarithms(poles: ComplexArray) -> ComplexArray:
    return np.log(poles[np.abs(poles) > DEADBEAT].astype(complex))


def _state_space(data: Realisation) -> Response:
    A, B, C, D, order = data.A, data.B, data.C, data.D, len(data.A)
    if not order:
        no_poles = np.empty(0, complex)
        return Response(lambda w: np.tile(D + 0j, (len(w), 1, 1)), no_poles, 1, 0, max(D.shape))
    A, (scales, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scales[:, None], C * scales
    # In the variable z - 1, poles that cluster at z = 1 keep their accuracy.
    unit = 1.0 if data.discrete else np.abs(A).max()
    A, B = (A - np.eye(order) if data.discrete else A / unit), B / unit
    poles, V = np.linalg.eig(A)
    modal = np.linalg.cond(V) < MAX_CONDITION
    if modal:
        B, C = np.linalg.solve(V, B), C @ V

    def at(w: FloatArray) -> ComplexArray:
        finite = np.isfinite(w)
        s = np.expm1(1j * w) if data.discrete else 1j * np.where(finite, w, 0)
        if modal:
            return (C / (s[:, None, None] - poles)) @ B * finite[:, None, None] + D
        pencils = (part[:, None, None] * np.eye(order) - A for part in np.array_split(s, order))
        states = np.concatenate([np.linalg.solve(pencil, B[None]) for pencil in pencils])
        return C @ states * finite[:, None, None] + D

    if data.discrete:
        return Response(at, _logarithms(1 + poles), np.pi, order, max(D.shape))
    return Response(at, poles.astype(complex), np.inf, order, max(D.shape))


def _transfer(data: TransferMatrix) -> Response:
    longest = max(data.denominators, key=len)
    order = len(longest) - 1
    # Time is measured in a power of two that brings the poles near 1, which changes no digit.
    octaves = (longest[0].bit_length() - longest[-1].bit_length()) // max(order, 1)
    unit = Fraction(1) if data.discrete else Fraction(2) ** octaves
    entries = [
        [_Ratio(part, unit, data.discrete) for part in sections(entry, data.discrete)]
        for row in data.entries
        for entry in row
    ]

    def at(w: FloatArray) -> ComplexArray:
        values = [np.prod([part.at(w) for part in entry], axis=0) for entry in entries]
        return np.column_stack(values).reshape(-1, *data.shape)

    poles = np.unique(np.concatenate([part.poles for entry in entries for part in entry]))
    return Response(at, poles, np.pi if data.discrete else np.inf, order, max(data.shape))


class _Ratio:
    """A ratio of polynomials, with the highest power first; in discrete time also about z = 1."""

    def __init__(self, ratio: Ratio, unit: Fraction, discrete: bool) -> None:
        length, self.discrete = len(ratio[1]), discrete
        padded = ([*p, *[0] * (length - len(p))] for p in ratio)
        num, den = ([c * unit**k for k, c in enumerate(p)][::-1] for p in padded)
        size = max(map(abs, den))
        self.plain = [np.array([float(c / size) for c in p]) for p in (num, den)]
        self.poles = np.roots(self.plain[1]).astype(complex)
        if discrete:
            shifted = (_about_one([int(c) for c in p]) for p in (num, den))
            self.shifted = [np.array([float(c / size) for c in p]) for p in shifted]
            poles = np.append(self.poles, 1 + np.roots(self.shifted[1]))
            self.poles = _logarithms(poles[np.abs(poles) < 1])

    def at(self, w: FloatArray) -> ComplexArray:
        """Return the response, by whichever form rounds least."""
        if self.discrete:
            z, step = np.exp(1j * w), np.expm1(1j * w)
            num, den = (
                np.where(
                    np.polyval(np.abs(shifted), np.abs(step)) < np.abs(plain).sum(),
                    np.polyval(shifted, step),
                    np.polyval(plain, z),
                )
                for plain, shifted in zip(self.plain, self.shifted, strict=True)
            )
        else:
            s, inverse = 1j * np.minimum(w, 1), -1j * (1 / np.maximum(w, 1))
            num, den = (
                np.where(w <= 1, np.polyval(p, s), np.polyval(p[::-1], inverse)) for p in self.plain
            )
        return np.asarray(num / den, complex)


def _about_one(coefficients: list[int]) -> list[int]:
    """Return the coefficients in powers of z - 1, by repeated synthetic division."""
    for count in range(len(coefficients), 1, -1):
        coefficients[:count] = accumulate(coefficients[:count])
    return coefficients
