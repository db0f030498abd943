"""State-space models, held exactly beside their nearest floats."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from scipy import linalg

from control_sg.arrays import ComplexArray, FloatArray, ReadOnly, frozen, zero_padded
from control_sg.linear import polynomials as poly
from control_sg.linear.modal_form import ModalForm, modal_forms
from control_sg.linear.transfer_matrix import (
    SCATTER,
    SLOWEST,
    TransferMatrix,
    boundary_distance,
    ratio,
)
from control_sg.proof_constants import EPS, TINY
from control_sg.rational import RationalArray, as_fractions, as_rationals, dot, is_exact, rounded
from control_sg.system_interface import TimeBase

EXACT_STATES = 24  # the most states for which exact arithmetic stays quick
CLEARLY_UNSTABLE = 1e-9  # times the fastest pole
UNDAMPED = 1e-6  # the most damping that a scattered integrator shows


@dataclass(frozen=True, eq=False)
class Realisation(ReadOnly, Sequence):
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
    discrete: bool = False
    source: tuple[Any, ...] | None = None
    improper_entry = None

    def __post_init__(self) -> None:
        for name in "ABCD":
            object.__setattr__(self, name, frozen(getattr(self, name)))

    def __getitem__(self, index: Any) -> Any:
        return (self.A, self.B, self.C, self.D)[index]

    def __len__(self) -> int:
        return 4

    @classmethod
    def from_exact(cls, *matrices: Any, discrete: bool) -> "Realisation":
        """Return the model whose A, B, C and D hold these floats or fractions."""
        matrices = tuple(as_fractions(M) if is_exact(M) else M for M in matrices)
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

    @classmethod
    def split(cls, block: Any, n: int, discrete: bool = False) -> "Realisation":
        """Return the model with n states whose matrices make up ``[[A, B], [C, D]]``."""
        parts = block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:]
        return cls.from_exact(*parts, discrete=discrete)

    @property
    def unrounded(self) -> tuple[Any, ...]:
        """A, B, C and D exactly. Floats and fractions are mixed, so convert before arithmetic."""
        return self.source or self[:]

    @cached_property
    def exact(self) -> tuple[RationalArray, ...]:
        """A, B, C and D in rationals."""
        return tuple(map(as_rationals, self.unrounded))

    @property
    def block(self) -> FloatArray:
        """The matrix ``[[A, B], [C, D]]``."""
        return np.block([[self.A, self.B], [self.C, self.D]])

    @property
    def exact_block(self) -> RationalArray:
        """That matrix in rationals."""
        return np.block([list(self.exact[:2]), list(self.exact[2:])])

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return len(self.A), self.D.shape[1], len(self.D)

    def system(self, dt: TimeBase) -> ct.StateSpace:
        """Return a rounded copy for python-control."""
        return ct.StateSpace(*map(np.array, self), dt, remove_useless_states=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]

    @cached_property
    def poles(self) -> ComplexArray:
        """The eigenvalues of A, to rounding."""
        return np.linalg.eigvals(self.A).astype(complex)

    @property
    def roots(self) -> ComplexArray:
        """The places near which the response changes quickly: the poles."""
        return self.poles

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def has_rounded_integrators(self) -> bool:
        """Whether all poles are so small and undamped that they may be noise in a nilpotent A."""
        if self.discrete or not 1 < len(self.A) <= EXACT_STATES:
            return False
        size, decay = np.abs(self.A).max(), np.abs(self.poles.real)
        small = np.abs(self.poles) < SCATTER * size
        return bool(
            np.all(small & (decay < SLOWEST * size) & (decay < UNDAMPED * np.abs(self.poles)))
        )

    def squared(self) -> "Realisation":
        """Return the floats with zero outputs or idle inputs added until they are square."""
        B, C = zero_padded(self.B, columns=max(self.shape)), zero_padded(self.C, max(self.shape))
        return Realisation(self.A, B, C, zero_padded(self.D), self.discrete)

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
        """Return the transfer matrix, exactly, from the Markov parameters ``C A^k B``."""
        A, B, C, D = self.exact
        den, markov = poly.characteristic(A), [D]
        for _ in A:
            markov.append(dot(C, B))
            B = dot(A, B)
        # The numerator is the polynomial part of the denominator times the series in 1 / s.
        terms = [sum(M * x for M, x in zip(markov, den[k:], strict=False)) for k in range(len(den))]
        rows = as_fractions(np.stack(terms, -1))
        return TransferMatrix(
            tuple(tuple(ratio(num, den) for num in row) for row in rows), self.discrete
        )

    def repeated(self, count: int) -> "Realisation":
        """Return copies side by side, each on channels of its own."""
        copies = (np.kron(np.eye(count, dtype=M.dtype), M) for M in self.unrounded)
        return self if count == 1 else self.from_exact(*copies, discrete=self.discrete)

    def _asdict(self) -> dict[str, FloatArray]:
        return dict(zip("ABCD", self, strict=True))

    def seems_unstable(self, gain: float) -> bool:
        """Return whether the loop ``u = -gain y`` has a computed pole that is clearly unstable."""
        A, B, C, D = self.squared().balanced()
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            poles = np.linalg.eigvals(A - gain * B @ np.linalg.solve(np.eye(len(D)) + gain * D, C))
            depth = boundary_distance(poles, self.discrete).min(initial=0)
            return bool(depth < -CLEARLY_UNSTABLE * np.abs(poles).max(initial=0))
        return False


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
