"""What is proved near rest: that a system settles from some starts, or after small inputs."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import ONE, ZERO, RationalArray, exact, exact_number
from control_sg.proof.checker import Proof, equal
from control_sg.proof.graphs.graphs_apart import check_sides
from control_sg.proof.models.closed_loop import ClosedLoop
from control_sg.proof.models.linear import DelayForm
from control_sg.proof.models.network import Network
from control_sg.proof.near_rest.conditions import (
    LocalStorage,
    can_be_piecewise,
    cells_of,
    fall,
    floor,
    guarded,
    storage_at,
)
from control_sg.proof.near_rest.hinges import Hinges, hinges_of

START, STEP, ENERGY = "start", "step", "energy"


@dataclass(frozen=True, eq=False)
class Settling(Proof):
    """The state of a system tends to an equilibrium, if what disturbs it has at most this `extent`.

    Attributes
    ----------
    cause : {"start", "step", "energy"}
        A start at which V is below the extent, with no input and empty delay lines. Or from rest, a
        constant input of that Euclidean norm; or any input of that L2 norm.
    sign, order, smooth
        As for `hinges_of`. With a piecewise quadratic storage, a step must have this sign.
    """

    system: Network
    cause: str
    extent: float
    storage: LocalStorage
    sign: int = 1
    order: int = 3
    smooth: bool = False

    @cached_property
    def model(self) -> Hinges:
        """The system, from the data of the certificate."""
        return hinges_of(self.system, self.sign, self.order, self.smooth)

    @cached_property
    def exact_storage(self) -> LocalStorage:
        """The witnesses in rationals."""
        return LocalStorage(*map(exact, self.storage))

    def follows(self) -> bool:
        if self.cause not in (START, STEP, ENERGY) or not 0 < self.extent < np.inf:
            return False
        if self.cause == START and (self.smooth or self.sign < 0):
            return False
        model, storage = self.model, self.exact_storage
        driven = model if self.cause == ENERGY else model.without(model.u)
        n, count = len(model.x), len(model.p)
        length = n + count * storage.is_piecewise
        shapes = (n, n), (length, length), (count, length + 1), (count,), (count,), (count, count)
        if tuple(each.shape for each in storage) != (*shapes, (count,), (len(model.bound),), (1,)):
            return False
        if not (np.array_equal(storage.P, storage.P.T) and storage.has_signs(model)):
            return False
        if storage.is_piecewise and not can_be_piecewise(driven):
            return False
        for cell in cells_of(driven, storage.basis, storage.is_piecewise):
            forms = [falling := fall(cell, storage), floor(cell, storage)]
            forms += [
                product + (V - square * storage.reach[[k]]) * storage.rates[[k]]
                for k, product, V, square in guarded(cell, storage)
            ]
            if not (
                all(map(rational.is_positive_semidefinite, forms)) and rational.determinant(falling)
            ):
                return False
        return self.allows(self.extent)

    def allows(self, size: float) -> bool:
        """Return whether a cause of this size keeps V below the level at which a guard may fail."""
        storage, bound = self.exact_storage, exact_number(size)
        if self.cause == START:
            return bool(bound <= storage.reach.min())
        if self.cause == ENERGY:
            return bool(storage.supply[0] * bound**2 < storage.reach.min())
        shift, settled = self._equilibrium
        if storage.is_piecewise:
            return shift.shape[1] == 1 and self._allows_signed_steps(bound)
        start = shift.T @ storage.P @ shift
        lengths = exact([rational.rounded_root(row @ row) for row in settled])
        distances = ONE - lengths * np.array(bound)
        level = (storage.reach * distances**2).min()
        room = rational.identity(len(start)) * np.array(level) - start * np.array(bound**2)
        is_below = rational.is_positive_semidefinite(room) and bool(rational.determinant(room))
        return bool((distances > 0).all()) and is_below

    @cached_property
    def _equilibrium(self) -> tuple[RationalArray, RationalArray]:
        """``basis @ x`` and the inputs of the hinges at the equilibrium of each unit step."""
        model = self.model
        A = model.next @ model.x.T - rational.identity(len(model.x)) * int(model.discrete)
        x = -rational.dot(rational.inverse(A), model.next @ model.u.T)
        return self.exact_storage.basis @ x, model.z @ (model.x.T @ x + model.u.T)

    def _allows_signed_steps(self, size: Any) -> bool:
        """V at the start is a parabola in the step, until another hinge acts from the start."""
        storage, (shift, settled) = self.exact_storage, self._equilibrium
        at_once = (self.model.z @ self.model.u.T)[:, 0]

        def room(step: Any) -> RationalArray:
            step = np.array(step)
            e = np.concatenate([-step * shift[:, 0], [max(x, ZERO) for x in step * at_once - 1]])
            return storage.reach * (1 - step * settled[:, 0]) ** 2 - np.array(e @ storage.P @ e)

        breaks = sorted({ZERO, size, *(1 / x for x in at_once if x * size > 1)})
        for low, high in pairwise(breaks):
            for first, middle, last in zip(
                room(low), room((low + high) / 2), room(high), strict=True
            ):
                # The parabola's middle Bernstein coefficient.
                inner = 2 * middle - (first + last) / 2
                if not (first > 0 and last > 0 and (inner >= 0 or inner**2 < first * last)):
                    return False
        return all(x * size < 1 for x in settled[:, 0])

    def contains(self, x: FloatArray) -> bool:
        """Return whether V is below the extent at a start; the states of the Pade forms are 0."""
        state = exact(np.pad(x, (0, len(self.model.x) - len(x))))[:, None]
        return bool(
            storage_at(self.model, self.exact_storage, state)[0] < exact_number(self.extent)
        )


@dataclass(frozen=True, eq=False)
class StableNearRest(Proof):
    """The loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)`` settles after what is small enough.

    Attributes
    ----------
    region : Settling
        From some starts.
    steps : tuple of Settling
        After a step on w1, of either sign, up to `max_step`.
    disturbance : Settling or None
        After any w2 of an L2 norm up to `max_disturbance`.
    """

    first: DelayForm | Network
    second: DelayForm | Network
    sign: int
    max_step: float
    max_disturbance: float
    region: Settling
    steps: tuple[Settling, ...]
    disturbance: Settling | None

    def grounds(self) -> Iterable[Proof]:
        return self.region, *self.steps, *filter(None, [self.disturbance])

    def follows(self) -> bool:
        check_sides(self.first, self.second)
        loop = ClosedLoop(self.first, self.second, self.sign)

        def shows(proof: Settling | None, cause: str, source: int, size: float) -> bool:
            if proof is None or proof.cause != cause or not proof.extent >= size:
                return False
            return equal(proof.system, loop.path(0, source))

        signs = {
            sign
            for proof in self.steps
            if shows(proof, STEP, 0, self.max_step)
            for sign in ([proof.sign] if proof.storage.is_piecewise else [1, -1])
        }
        return (
            shows(self.region, START, 0, 0.0)
            and (self.max_step == 0 or signs == {1, -1})
            and (
                self.max_disturbance == 0
                or shows(self.disturbance, ENERGY, 1, self.max_disturbance)
            )
        )
