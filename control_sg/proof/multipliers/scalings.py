"""The multipliers of unknown responses, which are chosen anew on each interval of frequency.

Let one response stand in several places, with the signals ``s_i = (v_i, e_i)``. Every linear
combination of them meets its constraint Q. So the sum of ``X_ij s_i* Q s_j`` is not negative for
any positive definite X. These are the D and G scalings of the structured singular value.

Only `Scalings.subtracted` is part of a proof. The rest proposes the X, and need not be right.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, top_eigenvalue
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.multipliers.small_lmis import widest_margin

#: With more places than this, a response has one multiplier for all, as each pair adds several.
MOST_PLACES = 3
BALANCING_ROUNDS = 4
TINY = 1e-100  # stands for a signal that nothing drives
#: A first guess is within this factor of the greatest multiplier that can work. It is kept if it
#: leaves the margin `EASY`; the constraints that only refine the first then have the last weight.
LEAST_GUESS, EASY, SLIGHT = 1e3, 0.03, 2.0**-12


class Unknown(NamedTuple):
    """The constraints of one response, and for each place the numbers of its signals (v, e)."""

    forms: tuple[ComplexArray, ...]
    places: IntArray
    errors: int


class Choice(NamedTuple):
    """For each interval: a power of two on each signal, the coordinates of the X, and the margin.

    The `duals` are sums of ``x x*``, for the free signals x on which that margin is least.
    """

    factors: FloatArray
    weights: FloatArray
    margins: FloatArray
    duals: ComplexArray


class Scalings:
    """The multipliers of some unknown responses, whose errors are the last free signals.

    Their signals are those that they read, and then the errors.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.unknowns = unknowns
        self.errors = sum(len(each.places) * each.errors for each in unknowns)
        count = sum(each.places.size for each in unknowns)
        orders = [_order(each) for each in unknowns for _ in each.forms]
        starts, forms, multipliers, constraints = iter(np.cumsum([0, *orders])), [], [], []
        bounds_size = []
        for unknown in unknowns:
            signals, order = unknown.places.ravel(), _order(unknown)
            for k, form in enumerate(unknown.forms):
                own = next(starts) + np.arange(order)
                for X in _hermitian_basis(order):
                    on_places = X if order > 1 else np.eye(len(unknown.places))
                    forms.append(_placed(np.kron(on_places, form), signals, count))
                    multipliers.append(_placed(X, own, sum(orders)))
                    constraints.append(own[0])
                    bounds_size.append(k == 0)
        #: For each coordinate, what it adds to the whole form, and to the diagonal of all the X.
        self.forms, self.multipliers = np.array(forms), np.array(multipliers)
        self._same_constraint = np.equal.outer(constraints, constraints)
        self._is_diagonal = np.einsum("qii->q", self.multipliers).real
        self._start = self._is_diagonal * np.where(bounds_size, 1, SLIGHT)
        places = [place for each in unknowns for place in each.places]
        self._place_of = np.array([np.isin(np.arange(count), place) for place in places], float)
        self._signs = np.einsum("q,qii->i", self._is_diagonal * bounds_size, self.forms).real

    def subtracted(self, F: TaylorModel, signals: TaylorModel) -> TaylorModel:
        """Return F less a sum of the constraints, which no member of a response makes negative."""
        result = self._less(F, signals, self.choose(F, signals))
        # A choice that allows for wide radii may fail in the middle, which would seem to refute F.
        if len(again := np.flatnonzero(result.least_eigenvalue()[1] < 0)):
            F, signals = F.take(again), signals.take(again)
            centres = (TaylorModel.constant(model.center) for model in (F, signals))
            result.put(again, self._less(F, signals, self.choose(*centres)))
        return result

    def _less(self, F: TaylorModel, signals: TaylorModel, choice: Choice) -> TaylorModel:
        weights = choice.weights
        form = np.tensordot(weights, self.forms, 1)
        rounding = (len(self.forms) + 2) * EPS * np.tensordot(abs(weights), abs(self.forms), 1)
        scaled = signals.mapped(np.multiply, choice.factors[..., None], 1)
        total = (scaled.conjugate().each(lambda part: part.mT)).times(
            TaylorModel(-form, 0 * form, rounding).times(scaled)
        )
        # Each entry of an X is one coordinate, or one plus j times another, and so is exact.
        X = TaylorModel.constant(np.tensordot(weights, self.multipliers, 1))
        result = F.plus(total)
        result.radius[~(X.least_eigenvalue()[0] > 0)] = np.inf
        return result

    def choose(self, F: TaylorModel, signals: TaylorModel) -> Choice:
        """Return multipliers that leave F a wide margin in the middle, beyond its radius."""
        F, signals = (model.each(_finite) for model in (F, signals))
        factors, units = self._balanced(F.size + F.radius, signals.size + signals.radius)
        F = F.each(lambda part: part / units[:, :, None] / units[:, None])
        signals = signals.each(lambda part: part * factors[:, :, None] / units[:, None])
        center, radius = signals.center[:, None], signals.radius[:, None]
        G = adjoint(center) @ (self.forms @ center)
        widening = (2 * np.abs(center) + radius).mT @ (np.abs(self.forms) @ radius)
        G += _on_diagonal(widening) * self._is_diagonal[:, None, None]
        sizes = np.abs(G).max(axis=(2, 3))[:, None] * self._same_constraint
        sizes = np.maximum(sizes.max(axis=2), 1)
        weights = self._start / np.where(self._start < 1, sizes, 1)
        fixed = (F.center + adjoint(F.center)) / 2 - _on_diagonal(F.radius)
        guessed = fixed - np.einsum("kq,kqij->kij", weights, G)
        margins, duals = -top_eigenvalue(-guessed), np.zeros_like(guessed)
        if len(hard := np.flatnonzero(margins < EASY)):
            # With no other term the multipliers could all shrink to 0, so the guess is their floor.
            is_bare = ~F.center[hard].any(axis=(1, 2))
            found, margins[hard], duals[hard] = widest_margin(
                np.where(is_bare[:, None, None], guessed[hard], fixed[hard]),
                G[hard] / sizes[hard, :, None, None],
                self.multipliers,
            )
            weights[hard] = found / sizes[hard] + is_bare[:, None] * weights[hard]
        return Choice(factors, weights, margins, duals / units[:, :, None] / units[:, None])

    def _balanced(self, F: FloatArray, signals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return a factor on each signal and a unit of each free one, by Osborne's iteration.

        The multiplier of a place must outweigh what its error does to the other terms, but what
        it reads must not outweigh those.
        """
        known = F.shape[-1] - self.errors
        diagonal = np.einsum("kii->ki", F) + TINY
        reads = (self._place_of * np.maximum(self._signs, 0)) @ signals**2
        owns = np.pad(self._place_of[:, -self.errors :], ((0, 0), (known, 0)))
        reads *= 1 - owns
        coupled = (F[:, :known] ** 2 / diagonal[:, :known, None]).sum(axis=1)
        needs = np.where(np.arange(F.shape[-1]) < known, 0, diagonal + coupled)
        multipliers = np.ones((len(F), len(owns)))
        for _ in range(BALANCING_ROUNDS if len(owns) > 1 else 1):
            for k, own in enumerate(owns):
                least = (needs + np.einsum("kp,kpi->ki", multipliers, reads)) @ own
                weights = np.where(owns.any(axis=0), multipliers @ owns, diagonal)
                load = (reads[:, k] / weights).sum(axis=1)
                most = np.where(load > 0, 1 / (load + TINY**2), least * LEAST_GUESS + ~F.any())
                multipliers[:, k] = np.maximum(np.sqrt(least) * np.sqrt(most), most / LEAST_GUESS)
        roots = np.ldexp(1.0, np.frexp(multipliers.clip(TINY, 1 / TINY))[1] // 2)
        units = np.sqrt(diagonal + np.einsum("kp,kpi->ki", roots**2, reads + owns))
        return roots @ self._place_of, units


def _order(unknown: Unknown) -> int:
    return len(unknown.places) if len(unknown.places) <= MOST_PLACES else 1


def _hermitian_basis(order: int) -> list[ComplexArray]:
    eye = np.eye(order) + 0j
    pairs = [np.outer(one, other) for one, other in combinations(eye, 2)]
    mixed = [unit * pair + np.conj(unit) * pair.T for pair in pairs for unit in (1, 1j)]
    return [*map(np.diag, eye), *mixed]


def _placed(matrix: ComplexArray, places: IntArray, size: int) -> ComplexArray:
    whole = np.zeros((size, size), complex)
    whole[np.ix_(places, places)] = matrix
    return whole


def _on_diagonal(radius: FloatArray) -> FloatArray:
    """Return a diagonal matrix that is at least any Hermitian error of this radius."""
    return (radius + radius.mT).sum(axis=-1)[..., None] / 2 * np.eye(radius.shape[-1])


def _finite(part: np.ndarray) -> np.ndarray:
    return np.where(np.abs(part) < 1 / TINY, part, 0)
