"""State-space models, and exact conversions between them and transfer matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from control_sg.arrays import EPS, TINY, ComplexArray, FloatArray, frozen
from control_sg.linear import polynomials as poly
from control_sg.linear.modal_form import ModalForm, modal_forms
from control_sg.linear.polynomials import Poly
from control_sg.linear.transfer_matrix import SLOWEST, TransferMatrix, crowds_at_one, ratio
from control_sg.rational import as_fractions, rounded

# The most states for which exact arithmetic stays quick.
EXACT_STATES = 24


@dataclass(frozen=True, eq=False)
class Realisation:
    """``x' = A x + B u`` and ``y = C x + D u``, where x' is the next state if `discrete`.

    Attributes
    ----------
    A, B, C, D : arrays
        The floats nearest to the model's numbers. A proof that uses them must allow for an error
        of ``EPS / 2`` times each entry.
    source : four arrays, or None
        The numbers themselves, each a float or a fraction, if the floats do not hold them.
    """

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    discrete: bool
    source: tuple[Any, ...] | None = None

    def __post_init__(self) -> None:
        for name in "ABCD":
            object.__setattr__(self, name, frozen(getattr(self, name)))

    @classmethod
    def from_exact(cls, *matrices: Any, discrete: bool) -> "Realisation":
        """Return the model whose A, B, C and D hold these floats or fractions."""
        A, B, C, D = floats = [rounded(M) for M in matrices]
        source = []
        for M, nearest in zip(matrices, floats, strict=True):
            changed = nearest != M
            if np.any(np.abs(nearest[changed]) < TINY):
                raise ValueError("The model has an entry below 1e-308; rescale its units.")
            source.append(np.where(changed, M, nearest) if changed.any() else nearest)
            source[-1].flags.writeable = False
        is_rounded = any(M.dtype == object for M in source)
        return cls(A, B, C, D, discrete, tuple(source) if is_rounded else None)

    @classmethod
    def static(cls, D: Any) -> "Realisation":
        """Return the model of a matrix of gains."""
        return cls.from_exact(np.zeros((0, 0)), D[:0], D[:, :0], D, discrete=False)

    @property
    def unrounded(self) -> tuple[Any, ...]:
        """A, B, C and D exactly. Floats and fractions are mixed, so convert before arithmetic."""
        return self.source or (self.A, self.B, self.C, self.D)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]

    @cached_property
    def poles(self) -> ComplexArray:
        """The eigenvalues of A, to rounding."""
        return np.linalg.eigvals(self.A).astype(complex)

    @property
    def has_rounded_integrators(self) -> bool:
        """Whether all poles are so small and undamped that they may be noise in a nilpotent A."""
        if self.discrete or not 1 < len(self.A) <= EXACT_STATES:
            return False
        size, decay = np.abs(self.A).max(), np.abs(self.poles.real)
        small = np.abs(self.poles) < 1e-7 * size
        return bool(np.all(small & (decay < SLOWEST * size) & (decay < 1e-6 * np.abs(self.poles))))

    def squared(self) -> "Realisation":
        """Return the floats with zero outputs or idle inputs added until they are square."""
        silent, idle = (max(self.shape) - count for count in self.shape)
        B, C = np.pad(self.B, ((0, 0), (0, idle))), np.pad(self.C, ((0, silent), (0, 0)))
        return Realisation(self.A, B, C, np.pad(self.D, ((0, silent), (0, idle))), self.discrete)

    def balanced(self) -> "Realisation":
        """Return the floats with the states scaled by powers of two, which changes no digit."""
        scales = balancing(self.A)
        with np.errstate(all="ignore"):
            factors = scales / scales[:, None], 1 / scales[:, None], scales
            given = self.A, self.B, self.C
            A, B, C = scaled = [M * k for M, k in zip(given, factors, strict=True)]
            trios = zip(given, scaled, factors, strict=True)
            in_range = all(np.array_equal(M, new / k) for M, new, k in trios)
        return Realisation(A, B, C, self.D, self.discrete) if in_range else self

    def modal_forms(self) -> Iterator[ModalForm]:
        """Yield modal forms that hold for the exact A, in the states of `balanced`."""
        A = self.balanced().A
        for form in modal_forms(A, EPS * np.abs(A), self.discrete):
            # This spares the search for hidden modes a second eigendecomposition.
            vars(self).setdefault("stable_poles", None if form.unstable_poles else form.poles)
            yield form

    @cached_property
    def stable_poles(self) -> ComplexArray | None:
        """The eigenvalues of A to rounding, if all are proved stable."""
        form = next(self.modal_forms(), None)
        return None if form is None or form.unstable_poles else form.poles

    def connected(self) -> tuple["Realisation", FloatArray]:
        """Return the states that lie on a path from input to output, and the rest's A."""
        linked = self.A != 0
        kept = _reached(linked, self.B.any(axis=1)) & _reached(linked.T, self.C.any(axis=0))
        A, B, C, D = self.unrounded
        parts = A[np.ix_(kept, kept)], B[kept], C[:, kept], D
        return Realisation.from_exact(*parts, discrete=self.discrete), self.A[np.ix_(~kept, ~kept)]

    def response(self, angles: FloatArray) -> ComplexArray:
        """Return the response at ``s = j angle``, or at ``z = exp(j angle)``."""
        T, B, C = self._triangular
        points = np.exp(1j * angles) if self.discrete else 1j * angles
        values = np.empty((len(points), *self.shape), complex)
        for start in range(0, len(points), 512):
            chunk = points[start : start + 512]
            states = np.zeros((len(T), len(chunk), self.shape[1]), complex)
            flat = states.reshape(len(T), len(chunk) * self.shape[1])
            with np.errstate(all="ignore"):
                for i in reversed(range(len(T))):
                    coupled = (T[i, i + 1 :] @ flat[i + 1 :]).reshape(len(chunk), -1)
                    states[i] = (B[i] + coupled) / (chunk - T[i, i])[:, None]
                values[start : start + 512] = np.tensordot(C, states, 1).swapaxes(0, 1) + self.D
        return values

    @cached_property
    def _triangular(self) -> tuple[Any, Any, Any]:
        if not len(self.A):
            return self.A, self.B, self.C
        model = self.balanced()
        T, Q = linalg.rsf2csf(*linalg.schur(model.A))
        return T, Q.conj().T @ model.B, model.C @ Q

    def transfer_matrix(self) -> TransferMatrix:
        """Return the transfer matrix, exactly."""
        (B, b), (C, c), (D, d) = map(integer_matrix, self.unrounded[1:])
        den, adjugate = characteristic(self.unrounded[0])
        terms = [d * (C @ term @ B) for term in adjugate] + [0 * D]
        nums = np.stack([term + b * c * x * D for term, x in zip(terms, den, strict=True)], -1)
        below = poly.combine(b * c * d, den)
        return TransferMatrix(
            tuple(tuple(ratio(num, below) for num in row) for row in nums), self.discrete
        )


def balancing(A: FloatArray) -> FloatArray:
    """Return the powers of two by which to scale the states to even out the rows and columns."""
    if not len(A):
        return np.ones(0)
    return linalg.lapack.dgebal(A - np.diag(np.diag(A)), scale=1, permute=0)[3]


def _reached(linked: Any, reached: Any) -> Any:
    new = reached
    while new.any():
        new = linked[:, new].any(axis=1) & ~reached
        reached = reached | new
    return reached


def integer_matrix(matrix: Any) -> tuple[Any, int]:
    """Return floats or fractions as integers over a common denominator, and that."""
    whole, common = poly.integers(matrix.ravel().tolist())
    return np.array(whole, dtype=object).reshape(matrix.shape), common


def characteristic(A: Any) -> tuple[Poly, list[Any]]:
    """Return one multiple of both ``det(sI - A)`` and ``adj(sI - A)``, by Faddeev's recursion."""
    whole, unit = integer_matrix(A)
    n = len(A)
    identity = np.eye(n, dtype=int).astype(object)
    den, adjugate, term = [unit**n], [], identity
    for k in range(1, n + 1):
        adjugate.append(term * unit ** (n - k + 1))
        term = whole @ term
        coefficient = -term.trace() // k
        den.append(coefficient * unit ** (n - k))
        term = term + coefficient * identity
    return tuple(reversed(den)), adjugate[::-1]


def realise(matrix: TransferMatrix) -> Realisation:
    """Return an exact, balanced realisation of a proper transfer matrix."""
    outputs, inputs = matrix.shape
    blocks = [
        (j, den)
        for j, column in enumerate(zip(*matrix.entries, strict=True))
        for den in sorted({poly.primitive(den) for _, den in column})
    ]
    n = sum(len(den) - 1 for _, den in blocks)
    A, B, C, D = (np.zeros((r, c), object) for r in (n, outputs) for c in (n, inputs))
    end = 0
    for j, den in blocks:
        order = len(den) - 1
        states = np.arange(end, end := end + order)
        shift = int(matrix.discrete and crowds_at_one(den))
        for i, row in enumerate(matrix.entries):
            if poly.primitive(row[j][1]) == den:
                above, below = (poly.substitute(p, (shift, 1), (1,), order) for p in row[j])
                monic = np.array([Fraction(x, below[-1]) for x in below])
                top = [Fraction(x, below[-1]) for x in above] + [0] * (order + 1 - len(above))
                D[i, j], C[i, states] = top[-1], (top - top[-1] * monic)[:-1]
        if order:
            # Falling powers make A a Hessenberg matrix, whose eigenvalues come out best.
            C[:, states] = C[:, states[::-1]]
            A[states[0], states], B[states[0], j] = -monic[-2::-1], 1
            A[states[1:], states[:-1]] = 1
            A[states, states] += shift
    if len(blocks) > 1 and n <= EXACT_STATES:
        A, B, C = minimal(A, B, C)
    scales = as_fractions(balancing(rounded(A)))
    rows, columns = np.nonzero(A)
    A, B, C = (M.astype(object) for M in (A, B, C))
    A[rows, columns] *= scales[columns] / scales[rows]
    parts = A, B / scales[:, None], C * scales, D
    return Realisation.from_exact(*parts, discrete=matrix.discrete)


def minimal(A: Any, B: Any, C: Any) -> tuple[Any, Any, Any]:
    """Return a minimal realisation, in exact fractions."""
    for _ in range(2):
        if not _is_controllable_modulo_prime(A, B):
            A, B, C = map(as_fractions, (A, B, C))
            basis, pivots = _controllable_basis(A, B)
            A, B, C = A[pivots] @ basis, B[pivots], C @ basis
        A, B, C = A.T, C.T, B.T
    return A, B, C


def _is_controllable_modulo_prime(A: Any, B: Any) -> bool:
    A, B = (integer_matrix(matrix)[0] % poly.PRIME for matrix in (A, B))
    basis: dict[int, Any] = {}
    waiting = list(B.T)
    while waiting:
        vector = waiting.pop()
        for pivot, known in basis.items():
            vector = (known[pivot] * vector - vector[pivot] * known) % poly.PRIME
        if vector.any():
            basis[int(np.flatnonzero(vector)[0])] = vector
            waiting.append(A @ vector % poly.PRIME)
    return len(basis) == len(A)


def _controllable_basis(A: Any, B: Any) -> tuple[Any, list[int]]:
    """Return a basis of the controllable states, and the rows in which it is the identity."""
    basis = np.zeros((len(A), 0), object)
    pivots: list[int] = []
    waiting = list(B.T)
    while waiting:
        vector = waiting.pop(0)
        vector = vector - basis @ vector[pivots]
        if vector.any():
            pivots.append(int(np.argmax(np.abs(vector))))
            vector = vector / vector[pivots[-1]]
            basis = np.column_stack([basis - np.outer(vector, basis[pivots[-1]]), vector])
            waiting.append(A @ vector)
    return basis, pivots
