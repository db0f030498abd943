"""Prepares a system for the frequency route: its stability, scale and best matrix fraction."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, BoolArray, FloatArray
from control_sg.bounds.frequency.argument_principle import has_stable_inverse
from control_sg.bounds.frequency.delay_enclosure import Delays
from control_sg.bounds.frequency.fraction import MatrixFraction
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS, Band, IntervalTree
from control_sg.bounds.frequency.modal_fraction import ModalFraction, modal_fractions
from control_sg.bounds.frequency.polynomial_fraction import PolynomialFraction
from control_sg.linear import delay_algebra
from control_sg.linear.lti_models import DelayForm, LinearSystem
from control_sg.linear.state_space import EXACT_STATES, Realisation
from control_sg.linear.transfer_matrix import (
    SCATTER,
    TransferMatrix,
    boundary_distance,
    is_clear_of_boundary,
)
from control_sg.matrix_stacks import frobenius

# Up to this many states, a model with one input and one output is quickest as exact polynomials.
FEW_STATES = 10
# Where to close a loop that moves poles off the axis, in units of the typical size.
TRIAL_CENTERS = (-0.83, 1.21, -0.047, 0.061, -19.0, 23.0)
MAX_STABILITY_TESTS = 3  # of a system with internal delays, each on another matrix fraction
MAX_SCREENED_STATES = 150  # up to this size, closed-loop poles cost less than a proof
HIGH = 1e3  # times the fastest pole: stands for infinite frequency
# A model that is proved stable, but by less than this, gets the hard graph.
CLEARLY_STABLE, LEAST_DECAY = 0.01, 1e-10


@dataclass(frozen=True, eq=False)
class Subject:
    """What a proof is about: a system and its delays, as in a `DelayForm`, and a band of w."""

    system: TransferMatrix | Realisation
    delay: float = 0.0
    band: Band = WHOLE_AXIS
    internal: tuple[float, ...] = ()

    @property
    def is_rational(self) -> bool:
        """Whether there is no delay."""
        return not (self.delay or self.internal)


@dataclass(frozen=True)
class FractionChoice:
    """Names a matrix fraction: the polynomial one, or the modal one of a `rank` and `center`."""

    rank: int | None = None
    center: float | None = None


class PreparedSystem:
    """Builds each matrix fraction of a subject, and its interval tree, once."""

    def __init__(self, subject: Subject, system: LinearSystem | None = None) -> None:
        self.subject = subject
        self.system = system or LinearSystem(subject.system, "the system", subject.system.discrete)
        if subject.internal:
            self.system = _padded(self.system, len(subject.internal))
        self._modal: dict[float | None, tuple[list[ModalFraction], Iterator[ModalFraction]]] = {}
        self._trees: dict[FractionChoice, IntervalTree | None] = {}

    def within(self, band: Band) -> "PreparedSystem":
        """Return the prepared system over another band, which shares this one's modal forms."""
        prepared = PreparedSystem(replace(self.subject, band=band), self.system)
        prepared._modal = self._modal
        return prepared

    def fraction(self, choice: FractionChoice) -> MatrixFraction | None:
        """Return the matrix fraction that a choice names, if there is one."""
        if choice.rank is None:
            return self._polynomial_fraction
        return self._modal_fraction(choice.rank, choice.center)

    def tree(self, choice: FractionChoice) -> IntervalTree | None:
        """Return the interval tree of that matrix fraction, if there is one."""
        if choice not in self._trees:
            fraction = self.fraction(choice)
            subject, delays = self.subject, None
            if not subject.is_rational:
                lengths = np.array(subject.internal or [subject.delay])
                delays = Delays(lengths, subject.system.discrete)
            layout = delays, subject.band, bool(subject.internal)
            self._trees[choice] = None if fraction is None else IntervalTree(fraction, *layout)
        return self._trees[choice]

    @cached_property
    def _polynomial_fraction(self) -> MatrixFraction | None:
        matrix = self.system.transfer_matrix
        return None if matrix is None else PolynomialFraction(matrix)

    def _modal_fraction(self, rank: int, center: float | None) -> ModalFraction | None:
        if center not in self._modal:
            try:
                self._modal[center] = [], modal_fractions(self.system.realisation, center)
            except ValueError:
                # It is improper, or the entries of its realisation are beyond the range of floats.
                self._modal[center] = [], iter(())
        made, more = self._modal[center]
        made += islice(more, max(rank + 1 - len(made), 0))
        return made[rank] if rank < len(made) else None

    def modal_choices(self, center: float | None) -> Iterator[FractionChoice]:
        """Yield the modal matrix fractions about a center, the cheapest first."""
        rank = 0
        while self._modal_fraction(rank, center) is not None:
            yield FractionChoice(rank, center)
            rank += 1

    @property
    def prefers_polynomials(self) -> bool:
        """Whether the polynomial matrix fraction is the one to try first."""
        data = self.system.data
        small = isinstance(data, TransferMatrix) or len(self.system.realisation.A) <= FEW_STATES
        return not self.system.is_proper or (data.shape == (1, 1) and small)

    @property
    def is_small(self) -> bool:
        """Whether it is cheap to form the exact transfer matrix."""
        if isinstance(self.system.data, TransferMatrix):
            return True
        model = self.system.realisation
        return len(model.A) * max(model.shape) <= EXACT_STATES

    @cached_property
    def balanced(self) -> Realisation:
        """A square, balanced state-space model of a proper system."""
        return self.system.realisation.squared().balanced()

    @cached_property
    def unbounded_size(self) -> float:
        """The greatest gain at the frequencies of the poles and zeros off the boundary."""
        internal = tuple(map(Fraction, self.subject.internal))
        form = DelayForm(self.system, internal=internal)
        omega = _feature_frequencies(self.system, internal or (self.subject.delay,))
        # A loop through a delay can make an integrator that the core does not have.
        omega = omega[omega > 0] if internal else omega
        sizes = frobenius(delay_algebra.response(form, omega))
        return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0

    @cached_property
    def is_stable(self) -> bool:
        """Whether the system is proved stable, by more than a rounding error."""
        if self.subject.internal:
            return self._has_stable_states()
        if isinstance(self.system.data, TransferMatrix):
            return self.system.data.is_stable()
        discrete = self.system.data.discrete
        if self.system.realisation.has_rounded_integrators:
            return False
        for choice in self.modal_choices(None):
            form = self._modal[None][0][choice.rank or 0].form
            if form.unstable_poles or not is_clear_of_boundary(form.poles, discrete):
                break
            if form.perturbation_gain < CLEARLY_STABLE:
                return True
        # An unstable mode may cancel exactly, or the form may be too badly conditioned to tell.
        matrix = self.system.transfer_matrix
        if matrix is None or not matrix.is_stable():
            return False
        size = 1.0 if discrete else np.abs(matrix.poles).max(initial=0)
        return bool(np.all(boundary_distance(matrix.poles, discrete) > LEAST_DECAY * size))

    def may_have_stable_inverse(self, centers: FloatArray) -> BoolArray:
        """Return False where a pole of the rational ``(H - k)^-1`` is clearly unstable."""
        if not self.system.is_proper or self.balanced.order > MAX_SCREENED_STATES:
            return np.ones(len(centers), bool)
        return np.array([not self.balanced.seems_unstable(-1 / k) for k in centers], bool)

    def _has_stable_states(self) -> bool:
        whole = self if self.subject.band == WHOLE_AXIS else self.within(WHOLE_AXIS)
        for tree in islice(filter(None, map(whole.tree, _choices(whole))), MAX_STABILITY_TESTS):
            (stable,), (decided,) = has_stable_inverse(tree, np.array([np.inf]))
            if decided:
                return bool(stable)
        return False


def _padded(core: LinearSystem, delays: int) -> LinearSystem:
    """Return a core made square by zero outputs or idle inputs, ahead of those of its delays."""
    (p, m), (A, B, C, D) = core.data.shape, core.all_states.unrounded
    if p == m:
        return core
    rows, columns = (np.full(max(p, m) - count, count - delays) for count in (p, m))
    D = np.insert(np.insert(D, rows, 0, axis=0), columns, 0, axis=1)
    parts = A, np.insert(B, columns, 0, axis=1), np.insert(C, rows, 0, axis=0), D
    return replace(core, data=Realisation.from_exact(*parts, discrete=core.data.discrete))


_recent: dict[bytes, PreparedSystem] = {}


def prepared_for_checking(subject: Subject) -> PreparedSystem:
    """Prepare a system from its data alone, and keep it for the next proof about them."""
    key = pickle.dumps(subject)
    if (prepared := _recent.get(key)) is None:
        prepared = PreparedSystem(pickle.loads(key))
        _recent.clear()
        _recent[key] = prepared
    return prepared


def _feature_frequencies(system: LinearSystem, delays: tuple[Any, ...]) -> FloatArray:
    data, unit = system.reduced, system.period or 1.0
    poles, roots = data.poles, data.roots
    if data.has_rounded_integrators:
        return np.abs(system.realisation.A).max(keepdims=True).ravel()

    def angles(z: np.ndarray) -> FloatArray:
        return np.minimum(np.abs(np.log(z + LEAST_DIVISOR)), np.pi) if data.discrete else np.abs(z)

    def on_boundary(z: np.ndarray) -> np.ndarray:
        # Rounding scatters a double or triple integrator far wider than a single one.
        span = 1.0 if data.discrete else np.abs(roots).max(initial=0)
        distance = np.abs(boundary_distance(z, data.discrete))
        return (distance <= SCATTER * angles(z)) | (angles(z) <= SCATTER * span)

    singular = angles(poles[on_boundary(poles)])
    features = angles(roots[~on_boundary(roots)])
    features = np.append(features, [1 / float(delay) for delay in delays if delay])
    clear = ~(np.abs(features[:, None] - singular) < 0.2 * singular).any(axis=1)
    if not clear.any():
        features = np.array([2 * singular.max(initial=0) or 1.0])
    elif not singular.size and system.is_proper:
        features = np.append(features, [0, np.pi if data.discrete else HIGH * features.max()])
    else:
        features = features[clear]
    return np.unique(features) / unit


class NoFraction(ValueError):
    """No matrix fraction encloses the response."""


def best_fraction(
    prepared: PreparedSystem, tol: float
) -> tuple[FractionChoice, IntervalTree, float]:
    """Return the first choice whose rounding is far below `tol`, or else the best one."""
    tried = []
    for choice in _choices(prepared):
        if (tree := prepared.tree(choice)) is not None:
            tried.append((choice, tree, _noise(prepared, tree)))
            if tried[-1][2] < tol / 50:
                break
    if not tried:
        raise NoFraction(
            f"{prepared.system.name} has poles on the stability boundary that no feedback gain "
            "moves, or is too badly conditioned to tell. Pass a minimal realisation "
            "(control.minreal), or a transfer function."
        )
    return min(tried, key=lambda trial: trial[2])


def _choices(prepared: PreparedSystem) -> Iterator[FractionChoice]:
    if prepared.prefers_polynomials:
        yield FractionChoice()
    yield from prepared.modal_choices(None)
    if prepared.subject.internal or (not prepared.is_stable and prepared.system.is_proper):
        centers = () if prepared.subject.internal else TRIAL_CENTERS
        for center in (*centers, np.inf, -np.inf):
            yield from prepared.modal_choices(center * prepared.unbounded_size)
    yield FractionChoice()


def _noise(prepared: PreparedSystem, tree: IntervalTree) -> float:
    """Return the greatest rounding error of ``[N; M]``, as a share of its size."""
    size = typical_size(prepared, tree)
    weights = np.ones((2 * tree.fraction.size, 1))
    weights[tree.fraction.size :][: tree.size] = size
    shares = frobenius(weights * tree.sampled.noise) / frobenius(weights * tree.sampled.value)
    return float(np.nan_to_num(shares, nan=np.inf).max())


def typical_size(prepared: PreparedSystem, tree: IntervalTree) -> float:
    """Return about the gain, or for an unbounded graph the size of its finite features."""
    if not prepared.is_stable and tree.band == WHOLE_AXIS:
        return prepared.unbounded_size
    sizes = np.abs(tree.sample_points)
    return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
