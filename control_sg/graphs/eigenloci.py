"""Samples the eigenloci of a stable system, the eigenvalues of H(jw), by adaptive bisection.

No rounded arithmetic is shared with the checker, so that each can check the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from control_sg.linear.response import response_at
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix

#: Sampling stops here, as it must where rounding errors make the curve look rough.
MAX_SAMPLES = 300_000
BATCH = 1_000_000  # the most matrix entries that are held at once
RESOLUTION = 1e-15  # the least damping, and relative step, that a grid follows
INFINITE = 1e18  # times the fastest pole: stands for infinite frequency
DEADBEAT = 1e-3  # a discrete pole this near 0 needs no grid points


class Response(NamedTuple):
    """A response as a function of w (rad per sample, or per some unit of time), and its poles.

    In discrete time the poles are given by their logarithms. `top` is the highest frequency.
    """

    at: Callable[[FloatArray], ComplexArray]
    poles: ComplexArray
    top: float
    order: int
    size: int


class SampledLoci(NamedTuple):
    """Sampled eigenvalues, their interpolation error, and the greatest departure from normality."""

    points: ComplexArray
    error: float
    departure: float


def response_of(data: TransferMatrix | Realisation) -> Response:
    """Return the response of a proper system; in continuous time, its fastest pole is the unit."""
    poles, unit = data.poles.astype(complex), 1.0
    if data.discrete:
        poles = np.log(poles[(np.abs(poles) > DEADBEAT) & (np.abs(poles) < 1)])
    else:
        unit = np.abs(poles).max(initial=0) or 1.0

    def at(w: FloatArray) -> ComplexArray:
        return response_at(data, unit * np.minimum(w, INFINITE))

    top = np.pi if data.discrete else np.inf
    return Response(at, poles / unit, top, data.order, max(data.shape))


def sample(response: Response, tol: float) -> SampledLoci:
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
    return SampledLoci(np.concatenate(found).ravel(), float(error), float(departure))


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
