"""A state matrix in (block) diagonal form, ``V^-1 A V = S + E``, with a bound on E.

The basis V and the triangular S are witnesses, and any choice of them is sound. A small-gain
argument on E proves how many poles are unstable. This is the one test of stability in floats.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.floats import (
    CIRCLE_ERROR,
    EPS,
    EVALUATION_ERROR,
    LEAST_DIVISOR,
    LYAPUNOV_RESIDUAL,
    MAX_DEFECT,
    MAX_PERTURBATION,
    NORM_ERROR,
    ROOT_UNDERFLOW,
    ROUND_UP,
    UNDERFLOW,
    ComplexArray,
    FloatArray,
    IntArray,
    ReadOnly,
)
from control_sg.proof.arithmetic.rational import as_rationals
from control_sg.proof.checker import advance
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.realisations import is_proved_controllable, minimal
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix, boundary_distance, unstable_root

LARGE_BLOCK = 8  # a block of more poles than this is also bounded in norm
LEAST_WEIGHT = 1e-60  # keeps every weight positive


@dataclass(frozen=True, eq=False)
class ModalBasis(ReadOnly):
    """The witnesses of a modal form of a balanced model, which a state feedback may close.

    Attributes
    ----------
    vectors, poles : arrays
        V, and the diagonal of S.
    coupling : array or None
        The rest of S: strictly upper triangular, and zero between poles of different `blocks`.
    blocks : int array
        The number of the block that each pole is in.
    lyapunov : tuple
        For each block of over `LARGE_BLOCK` poles, a solution of its Lyapunov equation, or None.
    feedback : array or None
        The F in ``A + B F``.
    octaves : int array or None
        The states are first divided by these powers of two.
    """

    vectors: ComplexArray
    poles: ComplexArray
    coupling: ComplexArray | None
    blocks: IntArray
    lyapunov: tuple[ComplexArray | None, ...] = ()
    feedback: FloatArray | None = None
    octaves: IntArray | None = None

    @property
    def scales(self) -> FloatArray:
        """The factors that `octaves` stands for."""
        return np.ldexp(np.ones(len(self.poles)), 0 if self.octaves is None else self.octaves)


@dataclass(frozen=True, eq=False)
class ModalForm:
    """``V^-1 A V = diag(poles) + coupling + E``, with ``|E| <= error`` in every entry.

    Attributes
    ----------
    coupling, blocks, lyapunov
        As in a `ModalBasis`.
    inverse, defect : arrays
        W, and a bound on the row sums of ``|I - W V|``.
    """

    poles: ComplexArray
    coupling: ComplexArray | None
    blocks: IntArray
    lyapunov: tuple[ComplexArray | None, ...]
    error: FloatArray
    basis: ComplexArray
    inverse: ComplexArray
    defect: FloatArray
    discrete: bool

    @cached_property
    def margins(self) -> FloatArray:
        """Lower bounds on the distances of the poles from the boundary."""
        distances = np.abs(boundary_distance(self.poles, self.discrete))
        return np.maximum(distances - CIRCLE_ERROR * self.discrete, 0)

    @cached_property
    def coupled_rows(self) -> list[tuple[int, Any, ComplexArray]]:
        """The rows of the coupling that are not zero, last first, with their columns and values."""
        if self.coupling is None:
            return []
        rows = []
        for i in np.flatnonzero(self.coupling.any(axis=1))[::-1].tolist():
            own = np.flatnonzero(self.coupling[i])
            run = slice(own[0], own[-1] + 1) if own[-1] - own[0] == len(own) - 1 else own
            rows.append((i, run, self.coupling[i, own]))
        return rows

    def times_coupling(self, states: ComplexArray) -> ComplexArray:
        """Return the product of the coupling with an array whose first axis runs over the poles."""
        flat, result = states.reshape(len(states), -1), np.zeros(states.shape, complex)
        for i, columns, values in self.coupled_rows:
            result[i] = (values @ flat[columns]).reshape(states.shape[1:])
        return result

    def back_substitute(self, factors: Any, result: Any, sizes: bool = False) -> Any:
        """Add to each row, last first, its factor times the coupling (or its `sizes`) below it."""
        flat = result.reshape(len(result), int(np.prod(result.shape[1:])))
        for i, columns, values in self.coupled_rows:
            below = (np.abs(values) if sizes else values) @ flat[columns]
            result[i] += factors[i] * below.reshape(result.shape[1:])
        return result

    def majorant(self, distances: FloatArray, right: FloatArray, factor: Any = 1.0) -> FloatArray:
        """Bound ``|(s - S)^-1| right`` for s on the boundary, at least `distances` from the poles.

        The bound is ``(diag(distances) - |coupling|)^-1 right``, or for a large block `factor`
        times its greatest norm if that is less.
        """
        result = np.ascontiguousarray(right / distances)
        if self.coupled_rows:
            self.back_substitute(1 / distances, result, sizes=True)
        for members, norm in self._large_blocks:
            limit = norm * factor * (np.linalg.norm(right[members], axis=0) + ROOT_UNDERFLOW)
            result[members] = np.fmin(result[members], limit)
        return result

    @cached_property
    def _large_blocks(self) -> list[tuple[IntArray, float]]:
        norms = []
        for own, P in zip(large_blocks(self.blocks), self.lyapunov, strict=True):
            S = np.diag(self.poles[own])
            S = S if self.coupling is None else S + self.coupling[np.ix_(own, own)]
            norms.append((own, _resolvent_norm(S, P, self.discrete)))
            advance()
        return norms

    @cached_property
    def weights(self) -> FloatArray:
        """Positive weights in which the error is about as small a contraction as it can be."""
        weights = np.ones(len(self.poles))
        for _ in range(4):
            image = self.majorant(self.margins, self.error @ weights)
            weights = np.sqrt(weights * (image / image.max(initial=LEAST_DIVISOR) + LEAST_WEIGHT))
        return weights

    @cached_property
    def perturbation_gain(self) -> float:
        """Bounds the norm of ``(sI - S)^-1 E``; below 1, no pole crosses the boundary."""
        with np.errstate(all="ignore"):
            image = self.majorant(self.margins, self.error @ self.weights)
            return float(np.nan_to_num((image / self.weights).max(initial=0), nan=np.inf))

    @property
    def unstable_poles(self) -> int | None:
        """The number of poles on the unstable side, or None if some may lie on the boundary."""
        if not self.perturbation_gain < MAX_PERTURBATION:
            return None
        return int(np.sum(boundary_distance(self.poles, self.discrete) < 0))

    def solve_bound(self, right: FloatArray) -> FloatArray:
        """Return a bound on ``|V^-1| right``."""
        return _solve_bound(self.inverse, self.defect, right)


_forms: WeakKeyDictionary[ModalBasis, tuple[Realisation, ModalForm | None]] = WeakKeyDictionary()


def modal_form(model: Realisation, basis: ModalBasis) -> ModalForm | None:
    """Return the form that a basis gives the exact model; None unless it counts the poles."""
    if (known := _forms.get(basis)) is None or known[0] is not model:
        with np.errstate(all="ignore"):
            form = _checked(
                *state_matrix(model, basis.feedback, basis.scales), model.discrete, basis
            )
        known = _forms[basis] = model, form
    return known[1]


def is_proved_stable(model: Realisation, basis: ModalBasis | None) -> bool:
    """Return whether a basis shows every pole to be stable, under its feedback if it has one."""
    if basis is None:
        return not model.order
    form = modal_form(model, basis)
    return form is not None and form.unstable_poles == 0


def state_matrix(
    model: Realisation, feedback: FloatArray | None, scales: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the A of the balanced model in a feedback loop, scaled, and a bound on its error."""
    A, B, *_ = model.balanced()
    error = EPS * np.abs(A)
    if feedback is not None:
        F = feedback[: B.shape[1]]
        # One rounding of the model's own numbers, one for each term of B F, and one for the sum.
        A, error = A + B @ F, (len(F) + 2) * EPS * (abs(A) + abs(B) @ abs(F)) + UNDERFLOW
    if (scales == 1).all():
        return A, error
    similarity = scales / scales[:, None]
    return A * similarity, error * similarity + UNDERFLOW


def large_blocks(blocks: IntArray) -> list[IntArray]:
    """Return the poles of each block that is also bounded in norm."""
    return [np.flatnonzero(blocks == k) for k in np.flatnonzero(np.bincount(blocks) > LARGE_BLOCK)]


def _resolvent_norm(S: ComplexArray, P: ComplexArray | None, discrete: bool) -> float:
    """Bound ``||(s - S)^-1||`` on the boundary by a solution P of its Lyapunov equation."""
    identity, adjoint = np.eye(len(S)), S.conj().T
    if P is None:
        return np.inf
    P = (P + P.conj().T) / 2
    change = adjoint @ P @ S - P if discrete else adjoint @ P + P @ S
    size, gain = np.linalg.norm(P), np.linalg.norm(S)
    # Two complex products, each off by at most (n + 2) EPS of the norms, and as much for the sums.
    rounding = 4 * (len(S) + 2) * EPS * size * ((1 + gain) ** 2 if discrete else gain)
    if not np.linalg.norm(change + identity) + rounding < LYAPUNOV_RESIDUAL:
        return np.inf
    return float(2 * np.linalg.norm(P, 2) + discrete) / (1 - LYAPUNOV_RESIDUAL - NORM_ERROR)


def _checked(
    A: FloatArray, uncertainty: FloatArray, discrete: bool, basis: ModalBasis
) -> ModalForm | None:
    """Return the form of all matrices within `uncertainty` of A."""
    advance()
    n, V, coupling, blocks = len(A), basis.vectors, basis.coupling, basis.blocks
    if not (V.shape == (n, n) and basis.poles.shape == blocks.shape == (n,) and all(blocks < n)):
        return None
    S, size = np.diag(basis.poles), np.abs(V)
    image, image_size = V * basis.poles, size * np.abs(basis.poles)
    if coupling is not None:
        if (
            coupling.shape != (n, n)
            or coupling[np.tri(n, dtype=bool) | (blocks[:, None] != blocks)].any()
        ):
            return None
        used = np.flatnonzero(coupling.any(axis=1))
        S, image = S + coupling, image + V[:, used] @ coupling[used]
        image_size = image_size + size[:, used] @ np.abs(coupling[used])
    try:
        W: Any = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        return None
    defect = np.abs(np.eye(n) - W @ V).sum(axis=1)
    # A complex sum of n products is off by less than (n + 2) EPS of their sizes.
    defect += (n + 4) * EPS * (np.abs(W) @ size.sum(axis=1))
    if not np.all(defect < MAX_DEFECT):
        return None
    # A sum of k products is off by at most k EPS / 2 times the sum of their sizes.
    terms = np.count_nonzero(A, axis=1)[:, None] + 2
    width = np.bincount(blocks)[blocks] + 2
    residual = np.abs(A @ V.real + 1j * (A @ V.imag) - image)
    residual += (terms * EPS * np.abs(A) + uncertainty) @ size
    residual += EPS * width * image_size + UNDERFLOW * (1 + size.sum(axis=0))
    error = _solve_bound(W, defect, residual)
    error += EPS * (EVALUATION_ERROR + width) * (np.abs(S) + discrete * np.eye(n))
    poles = basis.poles.astype(complex)
    form = ModalForm(poles, coupling, blocks, basis.lyapunov, error, V, W, defect, discrete)
    return None if form.unstable_poles is None else form


def _solve_bound(W: ComplexArray, defect: FloatArray, right: FloatArray) -> FloatArray:
    # V^-1 = W + (I - W V) V^-1.
    first = np.abs(W) @ right
    rest = np.outer(defect, first.max(axis=0, initial=0)) / (1 - defect.max(initial=0))
    return (first + rest) * ROUND_UP


@dataclass(frozen=True, eq=False)
class ModeWitness(ReadOnly):
    """The bases that show a state-space model to hide no unstable mode, where any are needed.

    Attributes
    ----------
    others : ModalBasis or None
        The states that are not wired to both input and output are stable.
    reached, seen : ModalBasis or None
        A state feedback stabilises the wired states, and those of the dual model.
    """

    others: ModalBasis | None = None
    reached: ModalBasis | None = None
    seen: ModalBasis | None = None


def hides_no_mode(block: LinearBlock, witness: ModeWitness) -> bool:
    """Return whether a system is proved stabilisable and detectable, with every state it has."""
    if block.inherited_pole is not None or isinstance(block.data, TransferMatrix):
        return block.inherited_pole is None
    model, others = block.connected
    if not is_proved_stable(others, witness.others):
        return False
    if model.order <= EXACT_STATES:
        return exactly_hidden_pole(model) is None
    if witness.reached is not None and witness.reached.feedback is None:
        return is_proved_stable(model, witness.reached)
    return all(
        is_proved_stable(each, basis) if basis else is_proved_controllable(*each.unrounded[:2])
        for each, basis in ((model, witness.reached), (model.transposed(), witness.seen))
    )


@lru_cache(16)
def exactly_hidden_pole(model: Realisation) -> complex | None:
    """Return a pole that Kalman's decomposition removes, and that is not safely stable."""
    A, B, C, _ = model.unrounded
    if len(kept := minimal(A, B, C)[0]) == len(A):
        return None
    whole, part = (poly.characteristic(as_rationals(M)) for M in (A, kept))
    return unstable_root(poly.quotient(whole, part), model.discrete)
