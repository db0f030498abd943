"""The proofs about a linear system: that it is stable, hides no mode, and meets a constraint.

By Parseval's theorem, a constraint holds for a stable H just if ``a H* H + b (H + H*) + c I >= 0``
at every frequency. It is hard if also ``(H - k)^-1`` is stable for a k that it excludes, or H for a
disc.
"""

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import combinations

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import (
    EPS,
    ROUND_UP,
    UNDERFLOW,
    BoolArray,
    FloatArray,
    frozen,
)
from control_sg.proof.arithmetic.matrix_stacks import is_positive_definite
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.checker import DirectProof, Inapplicable, Proof, equal, holds, passed_together
from control_sg.proof.frequency.interval_tree import WHOLE_AXIS, Band, interval_tree
from control_sg.proof.frequency.modal_form import (
    ModalBasis,
    ModeWitness,
    hides_no_mode,
    is_proved_stable,
)
from control_sg.proof.frequency.nyquist_criterion import has_stable_inverse
from control_sg.proof.frequency.queries import EXTERIOR, Queries, claim_of
from control_sg.proof.frequency.support import Goal, SupportBounds, greatest_support
from control_sg.proof.models.linear import DelayForm
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio

# --- Constraints with no slack at all: the Popov function ``[N; M]~ Pi [N; M] >= 0`` in integers
#
# A half-plane that holds an unbounded graph, a circle through 0 and the circle of a first-order lag
# are touched where no enclosure can follow: at a pole, at a zero, or everywhere. For a small system
# they are proved by showing that each principal minor, a polynomial, is nowhere negative.

PolyMatrix = list[list[Poly]]


class PopovFunction:
    """The polynomial matrices ``N~ N``, ``N~ M + M~ N`` and ``M~ M``, where ``P~(s) = P(-s)'``."""

    def __init__(self, matrix: TransferMatrix) -> None:
        self.columns = matrix.squared().continuous().columns()
        self.size = len(self.columns)
        self._on_axis: dict[tuple[int, int, int], bool] = {}
        self.degree = sum(max(map(len, column)) - 1 for column in self.columns)

    def form(self, a: int, b: int, c: int) -> PolyMatrix:
        """Return ``[N; M]~ Pi [N; M]``."""
        m = self.size
        weighted = [
            [poly.combine(x, v[i], y, v[m + i]) for x, y in ((a, b), (b, c)) for i in range(m)]
            for v in self.columns
        ]
        return [[_inner(left, right) for right in weighted] for left in self.columns]

    def holds(self, Pi: FloatArray, hard: bool) -> bool:
        """Return whether Pi holds at every frequency, and over every horizon if `hard`."""
        (a, b, _, c), _ = poly.integers(Pi.ravel().tolist())
        if (a, b, c) not in self._on_axis:
            self._on_axis[a, b, c] = self._holds_on_axis(a, b, c)
        return self._on_axis[a, b, c] and (not hard or self._is_causal(a, b, c))

    def _holds_on_axis(self, a: int, b: int, c: int) -> bool:
        form = self.form(a, b, c)
        for count in range(1, self.size + 1):
            for rows in combinations(range(self.size), count):
                minor = poly.determinant([[form[i][j] for j in rows] for i in rows])
                # A principal minor is even in s, and s^2 = -w^2.
                if not poly.is_nonnegative(poly.mirror(minor[::2])):
                    return False
        return True

    def _is_causal(self, a: int, b: int, c: int) -> bool:
        """Return whether ``(H - k)^-1`` is stable for a k that Pi excludes, or H for a disc."""
        if b * b <= a * c and (a > 0 or (a == 0 and c >= 0)):
            return True
        m = self.size
        if a < 0:
            x, y, source = 0, 1, slice(0, m)
        else:
            k = Fraction(-b, a) if a else Fraction(-c, 2 * b) - (1 if b > 0 else -1)
            x, y, source = k.denominator, -k.numerator, slice(m, 2 * m)
        P = [[poly.combine(x, v[i], y, v[m + i]) for i in range(m)] for v in self.columns]
        if not (below := poly.determinant(P)):
            return False
        if len(below) - 1 == self.degree and poly.is_hurwitz(below):
            return True
        # A factor may cancel. By Cramer's rule, each entry has one row of P replaced.
        for i in range(m):
            for j in range(m):
                swapped = [
                    [*p[:j], v[source][i], *p[j + 1 :]]
                    for p, v in zip(P, self.columns, strict=True)
                ]
                num, den = ratio(poly.determinant(swapped), below)
                if len(num) > len(den) or not poly.is_hurwitz(den):
                    return False
        return True


def _inner(left: tuple[Poly, ...], right: list[Poly]) -> Poly:
    terms = (poly.times(poly.mirror(p), q) for p, q in zip(left, right, strict=True))
    return reduce(lambda total, term: poly.combine(1, total, 1, term), terms)


@lru_cache(4)
def popov_function(matrix: TransferMatrix) -> PopovFunction:
    """Return that of a matrix; the constraints of one graph share it."""
    return PopovFunction(matrix)


# --- The proofs about a linear system: that it is stable, hides no mode, and meets a constraint

#: Near a pole, rounding can put a sampled point this fraction beyond a bound that is true.
POINT_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class StablePoles(DirectProof):
    """All poles are stable: by Routh's test, in a modal basis, or by the argument principle."""

    system: DelayForm
    basis: ModalBasis | None = None

    shows_stability = True

    def follows(self) -> bool:
        core = self.system.core
        if self.system.internal:
            tree = interval_tree(self.system, self.basis)
            return tree is not None and bool(has_stable_inverse(tree, np.array([np.inf]))[0][0])
        if self.basis is not None:
            return self.basis.feedback is None and is_proved_stable(core.realisation, self.basis)
        return core.transfer_matrix is not None and core.transfer_matrix.is_stable()


@dataclass(frozen=True, eq=False)
class NoHiddenMode(DirectProof):
    """Every mode that the inputs do not reach, or the outputs do not see, is stable."""

    system: DelayForm
    witness: ModeWitness

    shows_detectability = True

    def follows(self) -> bool:
        return hides_no_mode(self.system.core, self.witness)


@dataclass(frozen=True, eq=False)
class LinearCertificate(DirectProof):
    """The constraint `Pi` holds for a linear system, of which `stability` is a proof or None."""

    Pi: FloatArray
    hard: bool
    system: DelayForm
    stability: StablePoles | None

    def grounds(self) -> Iterable[Proof]:
        return filter(None, [self.stability])

    @property
    def is_stable(self) -> bool:
        """Whether the proof of stability is about this system."""
        return isinstance(self.stability, StablePoles) and equal(self.stability.system, self.system)

    @property
    def suits_exact_test(self) -> bool:
        """Whether Pi is a constraint, and the system is rational and has a graph of this kind."""
        is_symmetric = self.Pi.shape == (2, 2) and self.Pi[0, 1] == self.Pi[1, 0]
        has_graph = self.system.is_rational and (self.hard or self.is_stable)
        return bool(is_symmetric and np.isfinite(self.Pi).all() and has_graph)


@dataclass(frozen=True, eq=False)
class PolynomialCertificate(LinearCertificate):
    """Pi holds because a polynomial in the frequency is nowhere negative."""

    def follows(self) -> bool:
        if not self.suits_exact_test or (matrix := self.system.core.transfer_matrix) is None:
            return False
        return popov_function(matrix).holds(self.Pi, self.hard)


@dataclass(frozen=True, eq=False)
class RiccatiCertificate(LinearCertificate):
    """Pi holds because ``x' P x`` is a storage for it, in the states of the balanced model."""

    P: FloatArray

    def follows(self) -> bool:
        model = self.system.core.realisation.balanced().squared()
        return self.suits_exact_test and is_dissipative(model, self.Pi, self.P, self.hard)


@dataclass(frozen=True, eq=False)
class EnclosureCertificate(LinearCertificate):
    """Pi holds on enclosures of the response that cover every frequency of the band."""

    basis: ModalBasis | None
    omega_limits: Band | None = None

    def follows(self) -> bool:
        """Enclose the response anew, until every interval of frequency satisfies Pi."""
        if (claim := claim_of(self.Pi)) is None:
            return False
        query, support = claim
        known = _enclosures(self.system, self.basis, self.omega_limits, threading.get_ident())
        # Once a point of the graph clearly refutes the claim, no interval is worth splitting.
        refuted = support + POINT_ERROR * abs(support)
        known.greatest_support(
            query, lambda _, lower, __: np.where(lower > refuted, np.inf, support)
        )
        if self.hard and (query.kind[0] == EXTERIOR or not self.is_stable):
            known.has_stable_inverse(np.where(query.kind == EXTERIOR, query.k, np.inf))
        return known.have_shown(query.kind[0], query.k[0], support, self.hard, self.is_stable)


class Enclosures:
    """The intervals of one matrix fraction of a system, with a record of what they have shown."""

    def __init__(
        self, system: DelayForm, basis: ModalBasis | None, omega_limits: Band | None
    ) -> None:
        if (tree := interval_tree(system, basis, omega_limits)) is None:
            raise Inapplicable("The basis gives no matrix fraction.")
        self.system, self.basis, self.omega_limits, self.tree = system, basis, omega_limits, tree
        self._bounds: dict[tuple[float, float], float] = {}
        self._stable_inverses: set[float] = set()

    def greatest_support(self, queries: Queries, goal: Goal) -> SupportBounds:
        """Bound the support value of each query; the goal only says when to stop."""
        found = greatest_support(self.tree, queries, goal)
        for kind, k, upper in np.column_stack([*queries, found.upper]).tolist():
            if upper < self._bounds.get((kind, k), np.inf):
                self._bounds[kind, k] = upper
        return found

    def has_stable_inverse(self, centers: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Return for which k the inverse of ``H - k`` is stable, and for which that is decided."""
        stable, decided = has_stable_inverse(self.tree, centers)
        self._stable_inverses.update(centers[stable].tolist())
        return stable, decided

    def have_shown(self, kind: float, k: float, support: float, hard: bool, stable: bool) -> bool:
        """Return whether the record proves the constraint of one query with this support value."""
        if not self._bounds.get((kind, k), np.inf) <= support < (0 if kind == EXTERIOR else np.inf):
            return False
        is_whole = self.tree.band == WHOLE_AXIS
        if not hard:
            return stable or not is_whole
        if kind == EXTERIOR:
            return is_whole and k in self._stable_inverses
        return is_whole and (stable or np.inf in self._stable_inverses)

    def stability(self) -> StablePoles | None:
        """Return the proof that a system with internal delays is stable, if the record has it."""
        is_shown = self.tree.band == WHOLE_AXIS and np.inf in self._stable_inverses
        if not (is_shown and self.system.internal):
            return None
        return passed_together([StablePoles(self.system, self.basis)])[0]

    def certificates(
        self, queries: Queries, support: FloatArray, hard: bool, stability: StablePoles | None
    ) -> tuple[EnclosureCertificate, ...]:
        """Return the certificates of those of these answers that the record proves."""
        is_stable = stability is not None and stability.system is self.system and holds(stability)
        stability = stability if is_stable else None
        answers = zip(
            np.column_stack([*queries, support]).tolist(),
            frozen(queries.constraints(support)),
            strict=True,
        )
        return passed_together(
            EnclosureCertificate(Pi, hard, self.system, stability, self.basis, self.omega_limits)
            for (kind, k, value), Pi in answers
            if self.have_shown(kind, k, value, hard, is_stable)
        )


@lru_cache(1)
def _enclosures(
    system: DelayForm, basis: ModalBasis | None, limits: Band | None, thread: int
) -> Enclosures:
    """Return new enclosures, which the next certificate of the same graph can use as well."""
    return Enclosures(system, basis, limits)


def is_dissipative(model: Realisation, Pi: FloatArray, P: FloatArray, hard: bool) -> bool:
    """Return whether P proves Pi for every square model whose entries round to these."""
    n, m, _ = model.sizes
    if P.shape != (n, n) or Pi.shape != (2, 2) or (P != P.T).any() or Pi[0, 1] != Pi[1, 0]:
        return False
    block = model.block
    supply, gained, lost = _terms(block, Pi, P, model.discrete)
    sizes = sum(_terms(np.abs(block), np.abs(Pi), np.abs(P), model.discrete))
    # The longest chain is two products over the states or one over the outputs, and each of their
    # terms rounds by EPS / 2. The model's own rounding, Pi and the sums take fewer than 10 more.
    # What underflows is multiplied by one more entry of the model or of Pi at most.
    error = (2 * n + m + 10) * EPS * sizes
    error += UNDERFLOW * (1 + np.abs(block).max() + np.abs(Pi).max())
    return _is_definite(supply - gained + lost, error) and (not hard or _is_definite(P, 0 * P))


def _terms(block: FloatArray, Pi: FloatArray, P: FloatArray, discrete: bool) -> list[FloatArray]:
    """Return the supply, and the two forms whose difference is the change of the storage."""
    n, size = len(P), len(block)
    rate, y, u = block[:n], block[n:], np.eye(size - n, size, n)
    cross, old = y.T @ u, np.zeros((size, size))
    supply = Pi[0, 0] * (y.T @ y) + Pi[0, 1] * (cross + cross.T) + Pi[1, 1] * (u.T @ u)
    if discrete:
        old[:n, :n] = P
        return [supply, rate.T @ (P @ rate), old]
    half = np.vstack([P @ rate, 0 * u])
    return [supply, half + half.T, old]


def _is_definite(matrix: FloatArray, error: FloatArray) -> bool:
    """Return whether each symmetric matrix within `error` of this one is positive definite."""
    if not (np.isfinite(matrix).all() and np.all(matrix.diagonal() > UNDERFLOW)):
        return False
    # Powers of two bring the diagonal to between 1/2 and 2, and round nothing.
    units = np.ldexp(1.0, -(np.frexp(matrix.diagonal())[1] // 2))
    scaling, size = np.outer(units, units), len(matrix)
    errors = np.maximum(error, error.T) * scaling * ROUND_UP + 2 * size * (size + 2) * EPS * np.eye(
        size
    )
    return bool(is_positive_definite((matrix * scaling)[None], errors[None], np.ones(size))[0])
