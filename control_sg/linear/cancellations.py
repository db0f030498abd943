"""How a transfer function is read where its poles cancel, or are shared only to rounding."""

from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from control_sg.linear.lti_models import place_of
from control_sg.linear.response import response_at
from control_sg.linear.size_limits import MAX_CHANNELS, MAX_STATES
from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import EPS, LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.models.realisations import realise
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import (
    SCATTER,
    Ratio,
    TransferMatrix,
    boundary_distance,
    poles_of,
    ratio,
    unstable_root,
)
from control_sg.system_interface import CommonFactor, Condition

# --- Poles that the entries of a transfer matrix share only to rounding, read as one
#
# Rounding splits an unstable pole of a MIMO plant into several, which no feedback can all move. A
# numerically minimal realisation joins them again: the Laurent coefficients about each cluster of
# poles come from a contour integral, and the rank of their Hankel matrix is the number of its
# states (Gilbert; Ho and Kalman). Nothing here is a proof, so no result that rests on it is
# certified.
#
# Discrete models are handled in the variable ``z - 1``.

SAME_POLE = 1e-4  # poles that differ by this share of their size are in one cluster
ROUNDING = 1e-12  # what a conversion may change in a coefficient, as a share of its natural size
MOST_INTEGRATORS = 4  # the longest chain of them that is recognised once rounding has scattered it
COEFFICIENT_NOISE = 32 * EPS  # and as a share of itself, which matters where the terms cancel
#: A singular value is rounding if it is below a share of the response that lies in this range.
RANK_TOLERANCES = 1e-9, 1e-4
MISFIT = 1e3  # the realisation must match the response to this many times that share,
MAX_MISFIT = 1e-3  # and to this share in any case
#: A contour lies this many times nearer than any other pole, and as much farther than its own.
#: With that many points and two for each coefficient, the trapezoidal rule is exact to rounding.
CLEARANCE, CONTOUR_POINTS = 3, 34


class Cluster(NamedTuple):
    """Poles within `spread` of a center, a contour about them, and the most that one entry has."""

    center: complex
    spread: float
    radius: float
    multiplicity: int
    is_stable: bool

    def count(self, poles: ComplexArray) -> int:
        """Return how many of some poles lie inside the contour."""
        return int(np.sum(np.abs(poles - self.center) < self.radius))


def merged_realisation(matrix: TransferMatrix) -> tuple[Realisation, complex] | None:
    """Return a realisation with fewer unstable poles than the exact one, and one such pole.

    The result is None if the entries share no such pole, or if the realisation does not match.
    """
    if matrix.shape == (1, 1) or matrix.improper_entry is not None or not matrix.order:
        return None
    if max(matrix.shape) > MAX_CHANNELS or len(matrix.poles) > MAX_STATES:
        return None
    with np.errstate(all="ignore"):
        try:
            return _merged(matrix)
        except np.linalg.LinAlgError:
            return None  # The response overflows.


def remain_to_rounding(cancelled: Poly, matrix: TransferMatrix) -> bool:
    """Return whether a factor's roots are stable, or on the boundary and poles but for rounding."""
    if matrix.shape == (1, 1) or not matrix.order:
        return False
    roots = poles_of(cancelled, matrix.discrete)
    near = ROUNDING * np.abs(matrix.poles).max()
    depths = boundary_distance(roots, matrix.discrete)
    remain = np.abs(roots[:, None] - matrix.poles).min(axis=1) <= near
    is_stable = depths > near + SCATTER * np.abs(roots)
    return bool(np.all(is_stable | (remain & (np.abs(depths) <= near))))


def _merged(matrix: TransferMatrix) -> tuple[Realisation, complex] | None:
    shift = int(matrix.discrete)
    clusters = _clusters(matrix)
    unstable = [cluster for cluster in clusters if not cluster.is_stable]
    if not unstable or any(CLEARANCE * cluster.spread > cluster.radius for cluster in clusters):
        return None
    parts = {cluster: _principal_part(matrix, cluster) for cluster in unstable}
    shared = [c for c in unstable if len(parts[c][0]) < _count_by_columns(matrix, c)]
    if shared and matrix.order <= EXACT_STATES:
        # The entries may share it exactly, and then the model needs no reading.
        exact = realise(matrix).poles - shift
        shared = [cluster for cluster in shared if len(parts[cluster][0]) < cluster.count(exact)]
    if not shared:
        return None
    parts |= {c: _principal_part(matrix, c) for c in clusters if c.is_stable}
    A, B, C = zip(*(_real(parts[c], c.center.imag > 0) for c in clusters), strict=True)
    D = [[(len(n) == len(d)) and n[-1] / d[-1] for n, d in row] for row in matrix.entries]
    states = linalg.block_diag(*A) + shift * np.eye(sum(map(len, A)))
    model = Realisation(states, np.vstack(B), np.hstack(C), np.array(D, float), matrix.discrete)
    return (model, shared[0].center + shift) if _matches(model, matrix, clusters) else None


def _clusters(matrix: TransferMatrix) -> list[Cluster]:
    """Return the clusters on and above the real axis."""
    shift = int(matrix.discrete)
    own = [poles_of(den, matrix.discrete) - shift for den in matrix.denominators]
    poles = np.concatenate(own)
    # If every pole is tiny, they may all be scattered integrators, which set no scale.
    scale = largest if (largest := np.abs(poles).max()) > SAME_POLE and not shift else 1.0
    least = [integrators_at_one(den) * shift for den in matrix.denominators]
    places = np.concatenate(
        [_with_integrators(*pair, scale) for pair in zip(own, least, strict=True)]
    )
    sizes = np.abs(places)
    near = np.abs(places[:, None] - places) <= SAME_POLE * np.maximum(sizes[:, None], sizes)
    count, labels = connected_components(near, directed=False)
    owners, clusters = np.repeat(np.arange(len(own)), list(map(len, own))), []
    for members in labels == np.arange(count)[:, None]:
        if places[members].imag.max() < 0:
            continue
        center = complex(places[members].mean())
        center = center if places[members].imag.min() > 0 else complex(center.real)
        spread = float(np.abs(poles[members] - center).max())
        distance = np.abs(poles[~members] - center).min(initial=max(scale, abs(center)))
        multiplicity = int(np.bincount(owners[members]).max())
        margin = boundary_distance(places[members] + shift, matrix.discrete).min()
        is_stable = bool(margin > RANK_TOLERANCES[0] * abs(center))
        if not (spread or is_stable):
            # Beside a slow zero, a pole that was typed exactly would look weaker than it is.
            zeros = np.abs(matrix.roots[len(poles) :] - shift - center)
            noise = (ROUNDING if multiplicity == 1 else SCATTER) * distance
            distance = zeros[zeros > noise].min(initial=distance)
        clusters.append(Cluster(center, spread, distance / CLEARANCE, multiplicity, is_stable))
    return clusters


def integrators_at_one(den: Poly) -> int:
    """Return how often z = 1 is a root, to within the rounding of the coefficients."""
    terms, sizes = (
        poly.substitute(p, (1, 1), (1,), len(den) - 1) for p in (den, tuple(map(abs, den)))
    )
    return next(k for k, x in enumerate(terms) if abs(x) / sizes[k] > COEFFICIENT_NOISE)


def _with_integrators(roots: ComplexArray, least: int, scale: float) -> ComplexArray:
    """Return roots with 0 for the smallest k, if their polynomial is ``s^k`` to rounding."""
    roots = roots.copy()
    order = np.argsort(np.abs(roots))
    for k in range(min(MOST_INTEGRATORS, len(roots)), 0, -1):
        if k == least or np.abs(np.poly(roots[order[:k]] / scale)[1:]).max() <= ROUNDING:
            roots[order[:k]] = 0
            break
    return roots


def _count_by_columns(matrix: TransferMatrix, cluster: Cluster) -> int:
    """Return the poles in a cluster of the columns' least common denominators."""
    shift, count = int(matrix.discrete), 0
    inside = {
        den: Counter(poly.factor(den)[1])
        for den in matrix.denominators
        if cluster.count(poles_of(den, matrix.discrete) - shift)
    }
    for column in zip(*matrix.entries, strict=True):
        common: Counter[Poly] = Counter()
        for _, den in column:
            common |= inside.get(poly.primitive(den), Counter())
        count += sum(cluster.count(poles_of(f, matrix.discrete) - shift) for f in common.elements())
    return count


def _principal_part(matrix: TransferMatrix, cluster: Cluster) -> tuple[ComplexArray, ...]:
    """Return A, B and C of the part of the response that has the poles of a cluster."""
    (outputs, inputs), blocks = matrix.shape, cluster.multiplicity + 2
    count = CONTOUR_POINTS + 2 * blocks
    turns: Any = np.exp(2j * np.pi * np.arange(count) / count)
    points = cluster.center + cluster.radius * turns
    values, tolerance = _values(matrix, points), _tolerance(matrix, points)
    units = _channel_units(np.abs(values).max(axis=0))
    laurent: Any = np.fft.ifft(values / np.outer(*units), axis=0)[1:]
    laurent = laurent if cluster.center.imag else laurent.real
    hankel, shifted = (
        np.block([[laurent[i + j + k] for j in range(blocks)] for i in range(blocks)])
        for k in (0, 1)
    )
    left, sizes, right = np.linalg.svd(hankel, full_matrices=False)
    # No entry loses a mode that is not stable: a zero that all but cancels it stays.
    rank = max(int(np.sum(sizes > tolerance)), cluster.multiplicity * (not cluster.is_stable))
    left, roots, right = left[:, :rank], np.sqrt(sizes[:rank]), right[:rank]
    A = left.conj().T @ shifted @ right.conj().T / np.outer(roots, roots)
    B, C = roots[:, None] * right[:, :inputs] * units[1], units[0][:, None] * left[:outputs] * roots
    # Where the pole is not defective, its copies are made equal.
    A = A * (np.abs(A).max(initial=0) > tolerance)
    size = np.sqrt(cluster.radius)
    return cluster.center * np.eye(rank) + cluster.radius * A, size * B, size * C


def _tolerance(matrix: TransferMatrix, points: ComplexArray) -> float:
    """Return the share by which the rounding of the denominators can change the response."""
    points = points + int(matrix.discrete)
    losses = []
    for den in matrix.denominators:
        terms = poly.scaled_terms(*poly.split_floats(den, len(den)), np.abs(points)[:, None, None])[
            :, 0
        ]
        turns = np.exp(1j * np.angle(points)[:, None] * np.arange(len(den)))
        losses.append(np.abs(terms).sum(axis=1) / np.abs((terms * turns).sum(axis=1)))
    return float(np.clip(COEFFICIENT_NOISE * np.max(losses, initial=0), *RANK_TOLERANCES))


def _channel_units(sizes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return units of the outputs and the inputs in which each row and column peaks at 1."""
    rows = np.maximum(sizes.max(axis=1), LEAST_DIVISOR)
    return rows, np.maximum((sizes / rows[:, None]).max(axis=0), LEAST_DIVISOR)


def _real(part: tuple[ComplexArray, ...], has_mirror: bool) -> tuple[FloatArray, ...]:
    """Return real matrices for a principal part, together with its conjugate if it has one."""
    A, B, C = part
    if not has_mirror:
        return A.real, B.real, C.real
    both = np.block([[A.real, -A.imag], [A.imag, A.real]])
    return both, np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])


def _values(matrix: TransferMatrix, points: ComplexArray) -> ComplexArray:
    """Return the response at points of the plane."""

    def value(entry: tuple[Poly, Poly]) -> ComplexArray:
        degree = len(entry[1]) - 1
        pair = (poly.substitute(p, (1, 1), (1,), degree) if matrix.discrete else p for p in entry)
        parts = np.array([poly.split_floats(p, degree + 1) for p in pair])
        terms = poly.scaled_terms(parts[:, 0], parts[:, 1], np.abs(points)[:, None, None])
        turns = np.exp(1j * np.angle(points)[:, None, None] * np.arange(degree + 1))
        return np.divide(*(terms * turns).sum(axis=-1).T)

    return np.moveaxis(np.array([[value(entry) for entry in row] for row in matrix.entries]), -1, 0)


def _matches(model: Realisation, matrix: TransferMatrix, clusters: list[Cluster]) -> bool:
    """Return whether the responses agree near each cluster, away from poles on the boundary."""
    if not np.isfinite(model.block).all():
        return False
    shift = int(matrix.discrete)
    centers, radii = np.array([(c.center, c.radius) for c in clusters]).T
    places = np.log(1 + centers + LEAST_DIVISOR) if shift else centers
    angles = np.abs(places) + np.abs(radii) * np.array([[-1], [1]])
    angles = np.minimum(np.abs(angles).ravel(), np.pi if shift else np.inf)
    points = np.expm1(1j * angles) if shift else 1j * angles
    clear = (np.abs(points[:, None] - centers) > np.abs(radii) / CLEARANCE).all(axis=1)
    given, found = _values(matrix, points[clear]), response_at(model, angles[clear])
    units = np.outer(*_channel_units(np.abs(given).max(axis=0, initial=0)))
    allowed = min(MISFIT * _tolerance(matrix, points[clear]), MAX_MISFIT)
    return bool(clear.any() and np.all(np.abs(found - given) <= allowed * units))


# --- How the factors that a numerator shares with its denominator are read
#
# A stable common factor is harmless. Any other may be a mode of the real system that no feedback
# can move, or a leftover of arithmetic or of a conversion. If its roots are on the stability
# boundary and remain poles, a sum has only repeated them, and that reading is stated. A power of s
# (of ``z - 1`` in discrete time) that leaves no such pole is read as a leftover too, and loops on
# that reading are conditional. Every other common factor is a hidden unstable mode.

#: Roots are moved to z = 1 only if their own polynomial is a power of z - 1 to this accuracy.
NEARLY_INTEGRATORS = Fraction(1, 10**9)
#: The tolerance with which control.minreal compares roots near z = 1, unless it is given one.
MINREAL_TOLERANCE = 1e-5
READING = (
    "{name} is read in lowest terms: a zero cancels its pole at {place}, and the real system is "
    "taken to have no such hidden mode. If it has none, remove the common factor with "
    "control.minreal({arguments}) to have a loop certified."
)
REPEATED = (
    "{} is read in lowest terms, as control.minreal would leave it: a pole on the stability "
    "boundary that a zero cancels, and that remains a pole, is taken for no further mode."
)
ROUNDED = "{} has zeros and poles at z = 1 to within rounding, which are taken to be exactly there."


class LowestTerms(NamedTuple):
    """A matrix with no common factors, and either the readings that allow it or a hidden pole."""

    matrix: TransferMatrix
    readings: tuple[str, ...] = ()
    hidden_pole: complex | None = None


def lowest_terms(entries: list[list[Ratio]], discrete: bool, name: str) -> LowestTerms:
    """Cancel the common factors of each entry, and say what that means for the system."""
    given = [entry for row in entries for entry in row]
    if discrete:
        entries = [[_with_exact_integrators(entry) for entry in row] for row in entries]
    rows = tuple(tuple(ratio(*entry) for entry in row) for row in entries)
    matrix = TransferMatrix(rows, discrete)
    # The entries as given are checked too, so that moving a root cannot excuse an unstable factor.
    checked = {*given, *(entry for row in entries for entry in row)}
    is_rounded = not checked.issubset(given)
    places, is_repeated = [], False
    for common in sorted({poly.gcd(*entry) for entry in checked}):
        if (pole := unstable_root(common, discrete)) is None:
            continue
        rest = _without_repeated_poles(common, pole, matrix)
        if not is_rounded and unstable_root(rest, discrete) is None:
            is_repeated = True
            continue
        if (hidden := _hidden_pole(rest, matrix)) is not None:
            return LowestTerms(matrix, hidden_pole=hidden)
        places.append(place_of(_cancelled_pole(common, pole, discrete), discrete))
    arguments = _minreal_arguments(given) if discrete and places else "sys"
    texts = (READING.format(name=name, place=place, arguments=arguments) for place in places)
    readings: list[str] = [CommonFactor(text) for text in dict.fromkeys(texts)]
    readings += [REPEATED.format(name)] * is_repeated
    if is_rounded:
        readings.append(Condition(ROUNDED.format(name)))
    return LowestTerms(matrix, tuple(readings))


def _integrator(discrete: bool) -> Poly:
    """Return the polynomial s, or z - 1."""
    return (-1, 1) if discrete else (0, 1)


def _cancelled_pole(common: Poly, worst: complex, discrete: bool) -> complex:
    """Return the pole to name in a message. Rounding scatters the roots of repeated integrators."""
    has_integrator = len(poly.gcd(common, _integrator(discrete))) > 1
    return complex(discrete) if has_integrator else worst


def _without_repeated_poles(common: Poly, worst: complex, matrix: TransferMatrix) -> Poly:
    """Return a common factor without the poles that putting terms over one denominator repeats."""
    if boundary_distance(worst, matrix.discrete) < -SCATTER * abs(worst):
        return common
    return _without_roots_of(common, matrix.denominators)


def _hidden_pole(common: Poly, matrix: TransferMatrix) -> complex | None:
    """Return a root of a common factor that is not stable, and is not read as a leftover."""
    rest = _without_roots_of(common, [_integrator(matrix.discrete)])
    hidden = unstable_root(rest, matrix.discrete)
    return None if hidden is None or remain_to_rounding(rest, matrix) else hidden


def _without_roots_of(p: Poly, others: Iterable[Poly]) -> Poly:
    """Return p with every root that it shares with one of the others divided out."""
    for other in others:
        while len(shared := poly.gcd(p, other)) > 1:
            p = poly.quotient(p, shared)
    return p


def _with_exact_integrators(entry: Ratio) -> Ratio:
    """Return an entry in which a common power of z - 1 that rounding has spoilt is exact again."""
    if not entry[0]:
        return entry
    num, den = map(_with_roots_at_one, entry)
    # The sum of the coefficients is the value at z = 1.
    return (num, den) if sum(num) == sum(den) == 0 else entry


def _with_roots_at_one(p: Poly) -> Poly:
    """Return p with those roots put at z = 1 that only the rounding of its coefficients moved."""
    count, degree = integrators_at_one(p), len(p) - 1
    if not count:
        return p
    about_one = poly.substitute(p, (1, 1), (1,), degree)
    if max(map(abs, about_one[:count])) > NEARLY_INTEGRATORS * abs(about_one[count]):
        # After fast sampling, slow roots that are really there can also make p(1) tiny.
        return p
    return poly.substitute((0,) * count + about_one[count:], (-1, 1), (1,), degree)


def _minreal_arguments(entries: list[Ratio]) -> str:
    """Return arguments with which control.minreal pairs the roots that belong at z = 1."""
    scatter = 0.0
    for entry in entries:
        if not entry[0] or any(map(sum, exact := _with_exact_integrators(entry))):
            continue
        for p, moved in zip(entry, exact, strict=True):
            count = len(moved) - len(_without_roots_of(moved, [_integrator(True)]))
            roots = np.roots([coefficient / max(map(abs, p)) for coefficient in reversed(p)])
            scatter = max(scatter, np.sort(np.abs(roots - 1))[count - 1])
    # A zero and a pole may lie on opposite sides of 1, and the printed number is rounded.
    tolerance = 3 * scatter
    return "sys" if tolerance < MINREAL_TOLERANCE else f"sys, tol={tolerance:.1g}"
