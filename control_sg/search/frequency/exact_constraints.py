"""Guesses the constraints that hold with no slack at all, for the checker to prove in integers.

They are the half-planes that hold an unbounded graph, the circles through 0, and the circle of a
first-order lag.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import EPS, FloatArray, frozen
from control_sg.proof.arithmetic.matrix_stacks import adjoint, inverse, matmul, top_eigenvalue
from control_sg.proof.checker import holds
from control_sg.proof.frequency.certificates import (
    PolyMatrix,
    PolynomialCertificate,
    PopovFunction,
    StablePoles,
    popov_function,
)
from control_sg.proof.models.linear import DelayForm
from control_sg.proof.models.transfer_matrix import QUARTER_TURNS

MAX_CHANNELS = 4
MAX_DEGREE = 24
# The shares of its size by which an estimated bound is loosened, in turn, until it is proved.
LOOSENING = (0, 1e-11, 1e-7, 1e-5, 1e-3)
ZERO_EDGE = 1e-9  # a half-plane this near 0, as a share of the size, is tried through 0
_CASES = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def _matrix(a: float, b: float, c: float) -> FloatArray:
    return np.array([[a, b], [b, c]], float)


def _greatest_real_parts(
    forms: list[PolyMatrix], omega: FloatArray, bounded: bool
) -> tuple[FloatArray, FloatArray]:
    """Estimate the greatest ``sign Re z`` and ``sign Re 1/z``, and give a typical size of each.

    An estimate is infinite where there is no bound, or none that needs exact arithmetic.
    """
    size = len(forms[0])
    entries = [p for form in forms for row in form for p in row]
    powers = np.arange(max(map(len, entries)))
    parts = np.array([poly.split_floats(p, len(powers)) for p in entries])
    signs = np.array([sign for _, sign in _CASES])[:, None, None, None]

    def real_parts(grid: FloatArray) -> FloatArray:
        terms = poly.scaled_terms(parts[:, 0], parts[:, 1], grid.reshape(-1, 1, 1))
        values = (terms @ QUARTER_TURNS[powers % 4]).reshape(*grid.shape, 3, size, size)
        cross = signs * values[:, :, 0] / 2
        square = np.concatenate([values[:2, :, 1], values[2:, :, 2]])
        root = _inverse_root(square.reshape(-1, size, size)).reshape(square.shape)
        tops = top_eigenvalue(matmul(matmul(root, cross), adjoint(root)))
        return np.where(np.isfinite(tops), tops, -np.inf)

    far = 10.0 ** np.arange(1, 9)
    grid = np.tile(np.concatenate([omega[0] / far[::-1], omega, omega[-1] * far]), (4, 1))
    values = real_parts(grid)
    sizes = np.median(np.abs(values), axis=1)
    best, cases = values.max(axis=1), np.arange(4)
    best[(values[:, [0, -1]] > 5 * np.abs(values[:, [1, -2]]) + sizes[:, None]).any(axis=1)] = (
        np.inf
    )
    # The half-planes of a bounded graph come from enclosures, unless they pass through 0.
    best[:2][bounded & (best[:2] > ZERO_EDGE * sizes[:2])] = np.inf
    for _ in range(2 if np.isfinite(best).any() else 0):
        peak = values.argmax(axis=1)
        low, high = (grid[cases, np.clip(peak + step, 0, grid.shape[1] - 1)] for step in (-1, 1))
        grid = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 65)
        values = real_parts(grid)
        best = np.maximum(best, values.max(axis=1))
    return best, sizes


def _inverse_root(square: np.ndarray) -> np.ndarray:
    """Return R with ``R square R* = I``, which is not finite where `square` is singular."""
    if square.shape[-1] == 1:
        return inverse(np.sqrt(square.real))
    values, vectors = np.linalg.eigh(square)
    return adjoint(vectors) / np.sqrt(values)[..., None]


def _circles(popov: PopovFunction) -> Iterator[list[FloatArray]]:
    if popov.size > 1:
        return
    parts = [popov.form(*unit)[0][0] for unit in ((1, 0, 0), (0, 1, 0), (0, 0, 1))]
    rows = [[p[i] if i < len(p) else 0 for p in parts] for i in range(max(map(len, parts)))]
    for (p, q, r), (x, y, z) in combinations([row for row in rows if any(row)], 2):
        a, b, c = q * z - r * y, r * x - p * z, p * y - q * x
        if a or b or c:
            if a and not popov.form(a, b, c)[0][0]:
                b_, c_ = b / a, c / a
                steps = np.array([0, 4, 64]) * EPS * (b_ * b_ + abs(c_))
                for sign in (1, -1):
                    yield [_matrix(sign, sign * b_, sign * c_ + step) for step in steps]
            return


def _half_planes(
    popov: PopovFunction, omega: FloatArray, bounded: bool
) -> Iterator[list[FloatArray]]:
    """Yield guesses for the half-planes that hold the graph, and that hold its inverse."""
    forms = [popov.form(*unit) for unit in ((0, 1, 0), (0, 0, 1), (1, 0, 0))]
    edges, sizes = _greatest_real_parts(forms, omega, bounded)
    for (flip, sign), edge, size in zip(_CASES, edges, sizes, strict=True):
        if not np.isfinite(edge):
            continue
        # Twelve digits restore a bound that is a short number, such as a coefficient.
        guesses = [0.0] if abs(edge) <= ZERO_EDGE * size else []
        guesses += [float(f"{edge:.12g}") + share * abs(edge) for share in LOOSENING]
        guesses += [0.0] if edge < 0 else []
        yield [_matrix(0, -sign, 2 * x)[::flip, ::flip] for x in guesses]


def exact_constraints(
    system: DelayForm, stability: StablePoles | None, omega: FloatArray, hard: bool, bounded: bool
) -> tuple[PolynomialCertificate, ...]:
    """Return the best constraints with a = 0 or c = 0, and a circle that holds the curve."""
    if (matrix := system.core.transfer_matrix) is None or max(matrix.shape) > MAX_CHANNELS:
        return ()
    if sum(len(den) - 1 for den in matrix.denominators) > MAX_DEGREE:
        return ()
    if (popov := popov_function(matrix)).degree > MAX_DEGREE:
        return ()
    found = []
    for guesses in (*_circles(popov), *_half_planes(popov, omega, bounded)):
        if (Pi := next((Pi for Pi in guesses if popov.holds(Pi, False)), None)) is not None:
            found.append(PolynomialCertificate(frozen(Pi + 0.0), hard, system, stability))
    return tuple(filter(holds, found))
