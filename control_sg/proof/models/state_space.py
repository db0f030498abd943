"""State-space models, held exactly beside their nearest floats."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import (
    TINY,
    BoolArray,
    ComplexArray,
    FloatArray,
    ReadOnly,
    frozen,
    zero_padded,
)
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    as_fractions,
    as_rationals,
    dot,
    exact,
    rounded,
)
from control_sg.proof.models.transfer_matrix import (
    SCATTER,
    SLOWEST,
    TransferMatrix,
    boundary_distance,
    ratio,
)

EXACT_STATES = 24  # the most states for which exact arithmetic stays quick
CLEARLY_UNSTABLE = 1e-9  # times the fastest pole
MAX_OCTAVES = 960  # no state is scaled by more than this power of two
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
        A, B, C, D = floats = [rounded(M) for M in matrices]
        source = []
        for M, nearest in zip(matrices, floats, strict=True):
            changed = _differs(np.asarray(M), nearest)
            if np.any(np.abs(nearest[changed]) < TINY):
                raise ValueError("The model has an entry below 1e-308; rescale its units.")
            source.append(nearest.astype(object) if changed.any() else nearest)
            if changed.any():
                source[-1][changed] = as_fractions(M[changed])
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

    def transposed(self) -> "Realisation":
        """Return the dual model, in which inputs and outputs have changed places."""
        A, B, C, D = self.unrounded
        return Realisation.from_exact(A.T, C.T, B.T, D.T, discrete=self.discrete)

    def balanced(self) -> "Realisation":
        """Return the floats with the states scaled by powers of two, which changes no digit."""
        return self._balanced or self

    @cached_property
    def _balanced(self) -> "Realisation | None":
        scales = balancing(self.A)
        with np.errstate(all="ignore"):
            factors = scales / scales[:, None], 1 / scales[:, None], scales
            given = self.A, self.B, self.C
            A, B, C = scaled = [M * k for M, k in zip(given, factors, strict=True)]
            trios = zip(given, scaled, factors, strict=True)
            in_range = all(np.array_equal(M, new / k) for M, new, k in trios)
        return Realisation(A, B, C, self.D, self.discrete) if in_range else None

    def connected(self) -> tuple["Realisation", "Realisation"]:
        """Return the states that lie on a path from input to output, and the other states."""
        linked = self.A != 0
        kept = _reached(linked, self.B.any(axis=1)) & _reached(linked.T, self.C.any(axis=0))
        A, B, C, D = self.unrounded
        parts = A[np.ix_(kept, kept)], B[kept], C[:, kept], D
        rest = self.A[np.ix_(~kept, ~kept)]
        others = Realisation(rest, rest[:, :0], rest[:0], rest[:0, :0], self.discrete)
        return Realisation.from_exact(*parts, discrete=self.discrete), others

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


def _differs(given: np.ndarray, nearest: FloatArray) -> BoolArray:
    """Return which numbers their floats do not hold. Zeros are passed over, as most entries are."""
    if given.dtype != object:
        return nearest != given
    differs = given.astype(bool)
    differs[differs] = as_rationals(given[differs]) != exact(nearest[differs])
    return differs


def balancing(A: FloatArray) -> FloatArray:
    """Return the powers of two by which to scale the states to even out the rows and columns.

    This is the iteration of Parlett and Reinsch: each state in turn gets the scale that makes the
    norms of its row and its column nearest to equal, if that lowers their sum by 5%.
    """
    sizes, scales = np.abs(A - np.diag(np.diag(A))), np.ones(len(A))
    has_changed = True
    while has_changed:
        has_changed = False
        for i in range(len(A)):
            column, row = float(np.hypot.reduce(sizes[:, i])), float(np.hypot.reduce(sizes[i]))
            if not (0 < column < np.inf and 0 < row < np.inf):
                continue
            octaves = math.ceil((math.log2(row) - math.log2(column) - 1) / 2)
            if not octaves or abs(octaves + math.log2(scales[i])) > MAX_OCTAVES:
                continue
            factor = 2.0 ** max(min(octaves, MAX_OCTAVES), -MAX_OCTAVES)
            if column * factor + row / factor < 0.95 * (column + row):
                sizes[:, i] *= factor
                sizes[i] /= factor
                scales[i] *= factor
                has_changed = True
    return scales


def _reached(linked: Any, reached: Any) -> Any:
    new = reached
    while new.any():
        new = linked[:, new].any(axis=1) & ~reached
        reached = reached | new
    return reached
