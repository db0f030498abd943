"""State-space models, and exact conversions between them and transfer matrices."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from control_sg.arrays import ComplexArray, FloatArray, frozen
from control_sg.rational import RationalArray, exact, rounded
from control_sg.systems import polynomials as poly
from control_sg.systems.polynomials import Poly
from control_sg.systems.transfer import SLOWEST, TransferMatrix, crowds_at_one, ratio

# The most states for which exact arithmetic stays quick.
EXACT_STATES = 24


@dataclass(frozen=True, eq=False)
class Realisation:
    """``x' = A x + B u`` and ``y = C x + D u``, where x' is the next state if `discrete`."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    discrete: bool

    def __post_init__(self) -> None:
        for name in "ABCD":
            object.__setattr__(self, name, frozen(getattr(self, name)))

    @classmethod
    def static(cls, D: FloatArray) -> "Realisation":
        """Return the model of a matrix of gains."""
        return cls(np.zeros((0, 0)), D[:0], D[:, :0], D, False)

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
        """Return the model with zero outputs or idle inputs added until it is square."""
        silent, idle = (max(self.shape) - count for count in self.shape)
        B, C = np.pad(self.B, ((0, 0), (0, idle))), np.pad(self.C, ((0, silent), (0, 0)))
        return Realisation(self.A, B, C, np.pad(self.D, ((0, silent), (0, idle))), self.discrete)

    def balanced(self) -> "Realisation":
        """Return the same system with its states scaled by powers of two, which is exact."""
        scales = balancing(self.A)
        A = self.A * scales / scales[:, None]
        return Realisation(A, self.B / scales[:, None], self.C * scales, self.D, self.discrete)

    def connected(self) -> tuple["Realisation", FloatArray]:
        """Return the states that lie on a path from input to output, and the rest's A."""
        linked = self.A != 0
        kept = _reached(linked, self.B.any(axis=1)) & _reached(linked.T, self.C.any(axis=0))
        A, rest = self.A[np.ix_(kept, kept)], self.A[np.ix_(~kept, ~kept)]
        return Realisation(A, self.B[kept], self.C[:, kept], self.D, self.discrete), rest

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
        (B, b), (C, c), (D, d) = map(_integer_matrix, (self.B, self.C, self.D))
        den, adjugate = characteristic(self.A)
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


def _integer_matrix(matrix: Any) -> tuple[Any, int]:
    whole, common = poly.integers(matrix.ravel().tolist())
    return np.array(whole, dtype=object).reshape(matrix.shape), common


def characteristic(A: Any) -> tuple[Poly, list[Any]]:
    """Return one multiple of both ``det(sI - A)`` and ``adj(sI - A)``, by Faddeev's recursion."""
    whole, unit = _integer_matrix(A)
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
    """Return `realise_exactly`'s realisation, with each entry rounded once."""
    A, B, C, D = map(rounded, realise_exactly(matrix))
    return Realisation(A, B, C, D, matrix.discrete)


def realise_exactly(matrix: TransferMatrix) -> tuple[RationalArray, ...]:
    """Return A, B, C and D of a balanced realisation of a proper transfer matrix, in rationals."""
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
    A, B, C, D = map(exact, (A, B, C, D))
    scales = exact(balancing(rounded(A)))
    return A * scales / scales[:, None], B / scales[:, None], C * scales, D


def minimal(A: Any, B: Any, C: Any) -> tuple[Any, Any, Any]:
    """Return a minimal realisation, in exact fractions."""
    for _ in range(2):
        if not _is_controllable_modulo_prime(A, B):
            A, B, C = map(np.frompyfunc(Fraction, 1, 1), (A, B, C))
            basis, pivots = _controllable_basis(A, B)
            A, B, C = A[pivots] @ basis, B[pivots], C @ basis
        A, B, C = A.T, C.T, B.T
    return A, B, C


def _is_controllable_modulo_prime(A: Any, B: Any) -> bool:
    A, B = (_integer_matrix(matrix)[0] % poly.PRIME for matrix in (A, B))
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
