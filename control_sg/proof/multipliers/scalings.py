"""The multipliers of unknown responses, which are chosen anew on each interval of frequency.

Let one response stand in several places, with the signals ``s_i = (v_i, e_i)``. Every linear
combination of them meets its constraint Q. So the sum of ``X_ij s_i* Q s_j`` is not negative for
any positive definite X, and if Q is one of its zeros for any Hermitian X. These are the D and G
scalings of the structured singular value.

Only `Scalings._less` is part of a proof. The rest proposes the X, and need not be right.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic.floats import EPS, BoolArray, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, inverse, top_eigenvalue
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.models.uncertain import UnknownResponse
from control_sg.proof.multipliers.small_lmis import widest_margin

#: With more places than this, a response has one multiplier for all, as each pair adds several.
MOST_PLACES = 3
MOST_FORMS = 3  # of one response, with its zeros
ENDS, MIDDLE = np.array([-1.0, 1.0]), np.zeros(1)
BALANCING_ROUNDS = 4
WIDE = 0.9  # an interval with a greater radius, in its units, must be split in any case
TINY = 1e-100  # stands for a signal that nothing drives
#: A first guess keeps this factor away from the multipliers that cannot work. It is kept if it
#: leaves the margin `EASY`; the constraints that only refine the first then have the last weight.
ROOM, EASY, SLIGHT = 1e3, 0.03, 2.0**-12


class Unknown(NamedTuple):
    """One response, and for each of its places the numbers of the signals (v, e)."""

    block: UnknownResponse
    places: IntArray


class Choice(NamedTuple):
    """For each interval: a power of two on each signal, and the coordinates of the X at both ends.

    The `duals` are sums of ``x x*``, for the free signals x on which the `margins` are least.
    """

    factors: FloatArray
    weights: FloatArray
    margins: Any = None
    duals: Any = None


class Scalings:
    """The multipliers of some unknown responses, whose errors are the last free signals.

    Their signals are those that they read, and then the errors.

    Attributes
    ----------
    forms, multipliers : arrays
        For each coordinate, what it adds to the whole form, and to the X that must be positive.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.errors = sum(len(places) * block.shape[0] for block, places in unknowns)
        count = sum(places.size for _, places in unknowns)
        size = sum(_order(places) * len(block.forms) for block, places in unknowns)
        forms, multipliers, kinds, start = [], [], [], 0
        for number, (block, places) in enumerate(unknowns):
            order = _order(places)
            for k, form in enumerate(block.forms + block.zeros):
                own = start + np.arange(order * (k < len(block.forms)))
                start += len(own)
                for X in _hermitian_basis(order):
                    on_places = X if order > 1 else np.eye(len(places))
                    forms.append(_placed(np.kron(on_places, form), places.ravel(), count))
                    multipliers.append(_placed(X[: len(own), : len(own)], own, size))
                    kinds.append((number, k))
        self.forms, self.multipliers = np.array(forms), np.array(multipliers)
        self._same_constraint = (np.array(kinds)[:, None] == kinds).all(axis=2)
        self._is_diagonal = np.einsum("qii->q", self.multipliers).real
        self._is_free = ~self.multipliers.any(axis=(1, 2))
        self._bounds_size = self._is_diagonal * [not k for _, k in kinds]
        self._place_of = np.array(
            [np.isin(np.arange(count), place) for _, places in unknowns for place in places], float
        )
        self._is_read = np.einsum("q,qii->i", self._bounds_size, self.forms).real > 0

    def subtracted(self, F: TaylorModel, signals: TaylorModel) -> TaylorModel:
        """Return F less a sum of the constraints, which no member of a response makes negative."""
        F = self._less_zeros(F, signals)
        result = self._less(F, signals, self._choose(F, signals, ENDS))
        # A choice for the ends may fail in the middle, which would seem to refute F.
        if len(again := np.flatnonzero(result.least_eigenvalue()[1] < 0)):
            F, signals = F.take(again), signals.take(again)
            middle, read = (TaylorModel.constant(model.center) for model in (F, signals))
            result.put(again, self._less(F, signals, self._choose(middle, read, MIDDLE)))
        return result

    def _less(self, F: TaylorModel, signals: TaylorModel, choice: Choice) -> TaylorModel:
        """The multipliers run straight from their values at one end to those at the other."""
        ends = choice.weights[0], choice.weights[-1]
        first, last = (np.tensordot(weights, self.forms, 1) for weights in ends)
        sizes = np.tensordot(np.abs(ends[0]) + np.abs(ends[1]), np.abs(self.forms), 1)
        # Each entry is a sum of at most `MOST_FORMS` coordinates, each times 1 or j.
        form = TaylorModel(-(first + last) / 2, (first - last) / 2, 2 * MOST_FORMS * EPS * sizes)
        scaled = signals.mapped(np.multiply, choice.factors[..., None], 1)
        result = F.plus(scaled.conjugate().each(np.matrix_transpose).times(form.times(scaled)))
        for weights in ends:
            # Each entry of an X is one coordinate, or one plus j times another, and so is exact.
            X = TaylorModel.constant(np.tensordot(weights, self.multipliers, 1))
            result.radius[X.center.any(axis=(1, 2)) & ~(X.least_eigenvalue()[0] > 0)] = np.inf
        return result

    def at_points(self, F: TaylorModel, signals: TaylorModel) -> Choice:
        """Return the best multipliers at single frequencies, also where they fail."""
        return self._choose(self._less_zeros(F, signals), signals, MIDDLE, to_the_end=True)

    def _less_zeros(self, F: TaylorModel, signals: TaylorModel) -> TaylorModel:
        """Return F less the nearest sum of the zeros. A thin margin is then in what is left."""
        if not self._is_free.any():
            return F
        factors, _, fixed, G, _ = self._in_units(F, signals, ENDS)
        free = G[:, self._is_free].reshape(len(G), self._is_free.sum(), -1)
        gram = (free.conj() @ free.mT).real + np.eye(free.shape[1]) / ROOM**2
        weights = np.zeros(G.shape[:2])
        projections = (free.conj() @ fixed.reshape(len(G), -1, 1)).real
        weights[:, self._is_free] = np.nan_to_num(inverse(gram) @ projections)[..., 0]
        return self._less(F, signals, Choice(factors, weights.reshape(2, len(factors), -1)))

    def _choose(
        self, F: TaylorModel, signals: TaylorModel, places: FloatArray, to_the_end: bool = False
    ) -> Choice:
        """Return multipliers that leave F a margin beyond its radius, at some places."""
        factors, units, fixed, G, spread = self._in_units(F, signals, places)
        is_bare = np.tile(np.abs(F.center).max(axis=(1, 2)) < TINY, len(places))
        weights, margins, duals = self._solved(fixed, G, is_bare, spread < WIDE, to_the_end)
        duals /= units[:, :, None] * units[:, None]
        return Choice(factors, weights.reshape(len(places), len(factors), -1), margins, duals)

    def _in_units(
        self, F: TaylorModel, signals: TaylorModel, places: FloatArray
    ) -> tuple[FloatArray, FloatArray, ComplexArray, ComplexArray, FloatArray]:
        """Return the factors, the units, F and the constraints less their radii, and F's radius."""
        F, signals = (model.each(_finite) for model in (F, signals))
        factors, units = self._balanced(F.size + F.radius, signals.size + signals.radius)
        signals = signals.each(lambda part: part * factors[:, :, None] / units[:, None])
        F = F.each(lambda part: part / units[:, :, None] / units[:, None])
        F, signals = (_at(model, places) for model in (F, signals))
        center, radius = signals.center[:, None], signals.radius[:, None]
        G = adjoint(center) @ (self.forms @ center)
        widening = (2 * np.abs(center) + radius).mT @ (np.abs(self.forms) @ radius)
        G += _on_diagonal(widening) * self._is_diagonal[:, None, None]
        # A zero that is lost in its radius would only add to that.
        is_lost = np.abs(G).max(axis=(2, 3)) <= widening.max(axis=(2, 3))
        G[is_lost & self._is_free] = 0
        fixed = (F.center + adjoint(F.center)) / 2 - _on_diagonal(F.radius)
        return factors, np.tile(units, (len(places), 1)), fixed, G, F.radius.max(axis=(1, 2))

    def _solved(
        self,
        F: ComplexArray,
        G: ComplexArray,
        is_bare: BoolArray,
        is_narrow: BoolArray,
        to_the_end: bool,
    ) -> tuple[FloatArray, FloatArray, ComplexArray]:
        """Return what `widest_margin` does, or where it is good enough the balanced guess."""
        sizes = (np.abs(G).max(axis=(2, 3))[:, None] * self._same_constraint).max(axis=2)
        sizes = np.where(self._is_free & (sizes > 0), sizes, np.maximum(sizes, 1))
        weights = np.where(self._bounds_size, 1, SLIGHT * self._is_diagonal / sizes)
        guessed = F - np.einsum("kq,kqij->kij", weights, G)
        margins, duals = -top_eigenvalue(-guessed), np.zeros_like(guessed)
        if len(hard := np.flatnonzero((margins < EASY) & is_narrow)):
            # With no other term the multipliers could all shrink to 0, so the guess is their floor.
            F = np.where(is_bare[hard, None, None], guessed[hard], F[hard])
            found, margins[hard], duals[hard] = widest_margin(
                F, G[hard] / sizes[hard, :, None, None], self.multipliers, to_the_end
            )
            weights[hard] = found / sizes[hard] + is_bare[hard, None] * weights[hard]
        return weights, margins, duals

    def _balanced(self, F: FloatArray, signals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return a factor on each signal and a unit of each free one, by Osborne's iteration.

        The multiplier of a place must outweigh what its error does to the other terms, but what
        it reads must not outweigh those.
        """
        known = F.shape[-1] - self.errors
        diagonal = np.einsum("kii->ki", F) + TINY
        reads = (self._place_of * self._is_read) @ signals**2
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
                most = 1 / (load + TINY**2)
                # With much room between the two, the multiplier moves as little as it may.
                middle = np.sqrt(least) * np.sqrt(most)
                ends = np.minimum(least * ROOM, middle), np.maximum(most / ROOM, middle)
                multipliers[:, k] = np.clip(multipliers[:, k], *ends)
        roots = np.ldexp(1.0, np.frexp(multipliers.clip(TINY, 1 / TINY))[1] // 2)
        units = np.sqrt(diagonal + np.einsum("kp,kpi->ki", roots**2, reads + owns))
        return roots @ self._place_of, units


def _at(model: TaylorModel, places: FloatArray) -> TaylorModel:
    """Return a model's affine part at each of some places in turn, with its radius."""
    center = np.concatenate([model.center + t * model.slope for t in places])
    return TaylorModel(center, 0 * center, np.tile(model.radius, (len(places), 1, 1)))


def _order(places: IntArray) -> int:
    return len(places) if len(places) <= MOST_PLACES else 1


def _hermitian_basis(order: int) -> list[ComplexArray]:
    eye = np.eye(order) + 0j
    pairs = [np.outer(one, other) for one, other in combinations(eye, 2)]
    mixed = [unit * pair + np.conj(unit) * pair.T for pair in pairs for unit in (1, 1j)]
    return [*map(np.diag, eye), *mixed]


def _placed(matrix: np.ndarray, places: IntArray, size: int) -> ComplexArray:
    whole = np.zeros((size, size), complex)
    whole[np.ix_(places, places)] = matrix
    return whole


def _on_diagonal(radius: FloatArray) -> FloatArray:
    """Return a diagonal matrix that is at least any Hermitian error of this radius."""
    return (radius + radius.mT).sum(axis=-1)[..., None] / 2 * np.eye(radius.shape[-1])


def _finite(part: np.ndarray) -> np.ndarray:
    return np.where(np.abs(part) < 1 / TINY, part, 0)
