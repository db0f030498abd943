"""Prepares a system for the frequency route: its stability, scale and best matrix fraction."""

import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from control_sg.linear import delay_algebra
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.modal_bases import NEAR_BOUNDARY, ModalBases, lqr_gain
from control_sg.proof.arithmetic.floats import (
    LEAST_DIVISOR,
    BoolArray,
    FloatArray,
)
from control_sg.proof.arithmetic.matrix_stacks import frobenius
from control_sg.proof.checker import Inapplicable, holds
from control_sg.proof.frequency.certificates import Enclosures, StablePoles
from control_sg.proof.frequency.interval_tree import (
    WHOLE_AXIS,
    Band,
    IntervalTree,
    band_of,
    matrix_fraction,
)
from control_sg.proof.frequency.modal_form import ModalBasis, modal_form
from control_sg.proof.models.linear import DelayForm
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import (
    SCATTER,
    TransferMatrix,
    boundary_distance,
    is_clear_of_boundary,
)

# Up to this many states, a model with one input and one output is quickest as exact polynomials.
FEW_STATES = 10
# Where to close a loop that moves poles off the axis, in units of the typical size.
TRIAL_CENTERS = (-0.83, 1.21, -0.047, 0.061, -19.0, 23.0)
MAX_STABILITY_TESTS = 3  # of a system with internal delays, each on another matrix fraction
MAX_SCREENED_STATES = 150  # up to this size, closed-loop poles cost less than a proof
HIGH = 1e3  # times the fastest pole: stands for infinite frequency
# A model that is proved stable, but by less than this, gets the hard graph.
CLEARLY_STABLE, LEAST_DECAY = 0.01, 1e-10


class PreparedSystem:
    """Proposes the matrix fractions of a system over a band, and makes each one's intervals once.

    A fraction is named by its modal basis; None names the polynomial one.
    """

    def __init__(self, form: DelayForm, omega_limits: Band | None = None) -> None:
        self.form, self.omega_limits = form, omega_limits
        self.system = LinearSystem.of(form.square_core)
        self._bases: dict[float, Iterable[ModalBasis]] = {}
        self._enclosures: dict[ModalBasis | None, Enclosures | None] = {}

    @property
    def is_whole_axis(self) -> bool:
        """Whether the band holds all frequencies."""
        return band_of(self.omega_limits or WHOLE_AXIS, self.system.period) == WHOLE_AXIS

    def within(self, omega_limits: Band | None) -> "PreparedSystem":
        """Return the prepared system over another band, which shares this one's bases."""
        prepared = PreparedSystem(self.form, omega_limits)
        prepared._bases = self._bases
        if "stability" in vars(self):
            prepared.stability = self.stability
        return prepared

    def enclosures(self, basis: ModalBasis | None) -> Enclosures | None:
        """Return the intervals of a matrix fraction, if there is such a fraction."""
        if basis not in self._enclosures:
            exists = matrix_fraction(self.form.square_core, basis) is not None
            self._enclosures[basis] = (
                Enclosures(self.form, basis, self.omega_limits) if exists else None
            )
        return self._enclosures[basis]

    def modal_choices(self, center: float | None) -> Iterator[ModalBasis]:
        """Yield the bases that give a modal form, the cheapest first.

        A `center` k makes ``N - k M`` about constant. Plus or minus infinity asks for a weak or a
        stronger LQR gain, which moves any controllable pole off the axis.
        """
        try:
            model = self.form.square_core.realisation
            if center is not None and center not in self._bases:
                self._bases[center] = ModalBases(
                    model, _feedback(model.balanced().squared(), center)
                )
        except ValueError:
            # It is improper, its realisation is beyond the range of floats, or there is no gain.
            return
        bases = ModalBases.of(model) if center is None else self._bases[center]
        yield from (basis for basis in bases if modal_form(model, basis) is not None)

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
        return self.form.square_core.realisation.balanced().squared()

    @cached_property
    def unbounded_size(self) -> float:
        """The greatest gain at the frequencies of the poles and zeros off the boundary."""
        internal = self.form.internal
        form = DelayForm(self.system, internal=internal)
        omega = _feature_frequencies(self.system, internal or (self.form.outer,))
        # A loop through a delay can make an integrator that the core does not have.
        omega = omega[omega > 0] if internal else omega
        sizes = frobenius(delay_algebra.response(form, omega))
        return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0

    @property
    def is_stable(self) -> bool:
        """Whether the system is proved stable, by more than a rounding error."""
        return self.stability is not None

    @cached_property
    def stability(self) -> StablePoles | None:
        """The proof of that."""
        if self.form.internal:
            return self._stable_states()
        by_routh, discrete = StablePoles(self.form), self.system.data.discrete
        if isinstance(self.system.data, TransferMatrix):
            return by_routh if holds(by_routh) else None
        if self.system.realisation.has_rounded_integrators:
            return None
        for basis in self.modal_choices(None):
            form = modal_form(self.form.core.realisation, basis)
            if (
                form is None
                or form.unstable_poles
                or not is_clear_of_boundary(form.poles, discrete)
            ):
                break
            if form.perturbation_gain < CLEARLY_STABLE and holds(
                proof := StablePoles(self.form, basis)
            ):
                return proof
        # An unstable mode may cancel exactly, or the form may be too badly conditioned to tell.
        if not holds(by_routh) or (matrix := self.form.core.transfer_matrix) is None:
            return None
        size = 1.0 if discrete else np.abs(matrix.poles).max(initial=0)
        is_clear = np.all(boundary_distance(matrix.poles, discrete) > LEAST_DECAY * size)
        return by_routh if is_clear else None

    def may_have_stable_inverse(self, centers: FloatArray) -> BoolArray:
        """Return False where a pole of the rational ``(H - k)^-1`` is clearly unstable."""
        if not self.system.is_proper or self.balanced.order > MAX_SCREENED_STATES:
            return np.ones(len(centers), bool)
        return np.array([not self.balanced.seems_unstable(-1 / k) for k in centers], bool)

    def _stable_states(self) -> StablePoles | None:
        whole = self if self.omega_limits is None else self.within(None)
        for each in islice(
            filter(None, map(whole.enclosures, _choices(whole))), MAX_STABILITY_TESTS
        ):
            (stable,), (decided,) = each.has_stable_inverse(np.array([np.inf]))
            if decided:
                return each.stability() if stable else None
        return None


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


class NoFraction(Inapplicable):
    """No matrix fraction encloses the response."""


def best_fraction(prepared: PreparedSystem, tol: float) -> tuple[Enclosures, float]:
    """Return the first fraction whose rounding is far below `tol`, or else the best; and that."""
    tried = []
    for choice in _choices(prepared):
        if (enclosures := prepared.enclosures(choice)) is not None:
            tried.append((enclosures, _noise(prepared, enclosures.tree)))
            if tried[-1][1] < tol / 50:
                break
    if not tried:
        raise NoFraction(
            f"{prepared.system.name} has poles on the stability boundary that no feedback gain "
            "moves, or is too badly conditioned to tell. Pass a minimal realisation "
            "(control.minreal), or a transfer function."
        )
    return min(tried, key=lambda trial: trial[1])


def _choices(prepared: PreparedSystem) -> Iterator[ModalBasis | None]:
    if prepared.prefers_polynomials:
        yield None
    yield from prepared.modal_choices(None)
    if prepared.form.internal or (not prepared.is_stable and prepared.system.is_proper):
        centers = () if prepared.form.internal else TRIAL_CENTERS
        for center in (*centers, np.inf, -np.inf):
            yield from prepared.modal_choices(center * prepared.unbounded_size)
    yield None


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


def _feedback(model: Realisation, center: float) -> FloatArray:
    A, B, C, D = model
    if np.isfinite(center):
        return -np.linalg.lstsq(D - center * np.eye(len(D)), C)[0]
    with warnings.catch_warnings(action="ignore"):
        return lqr_gain(A, B, model.discrete, NEAR_BOUNDARY[center < 0])
