"""What a storage is to be good for: a region of starts, a step, or an input of some energy.

Each goal has a size. It is met where its `cost`, the V that a cause of that size can give, is below
the level at which a guard may fail.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.near_rest.certificates import ENERGY, START, STEP
from control_sg.proof.near_rest.conditions import LocalStorage
from control_sg.search.near_rest.scaled_model import ScaledModel

WIDEST, BISECTIONS = 2.0**16, 20  # the size is searched within this factor of the last one


class Goal(ABC):
    """A cause, for a storage that is piecewise quadratic or not."""

    def __init__(self, model: ScaledModel, is_piecewise: bool) -> None:
        self.model, self.is_piecewise = model, is_piecewise

    @abstractmethod
    def first_size(self) -> float:
        """Return about the size that takes the linearisation to a corner."""

    @abstractmethod
    def cost(self, P: FloatArray, supply: FloatArray, size: float) -> FloatArray:
        """Return a matrix whose greatest eigenvalue is that V; for stacks, one for each."""

    def distances(self, size: float) -> FloatArray:
        """Return how far each corner is from the equilibrium."""
        return np.ones(len(self.model.hinges.p))

    def greatest_size(self, storage: LocalStorage, near: float) -> float:
        """Return the size up to which a storage meets the goal."""
        low, high = near / WIDEST, near * WIDEST
        for _ in range(BISECTIONS):
            size = (low * high) ** 0.5
            level = (storage.reach * np.maximum(self.distances(size), 0) ** 2).min()
            is_met = np.linalg.eigvalsh(self.cost(storage.P, storage.supply, size))[-1] < level
            low, high = (size, high) if is_met else (low, size)
        return float(low)

    def _values(self, P: FloatArray, x: FloatArray, z: FloatArray) -> FloatArray:
        """Return ``e' P e`` for states x, as columns, at which the hinges have the inputs z."""
        e = self.model.basis @ x
        e = np.vstack([e, np.maximum(z - 1, 0)]) if self.is_piecewise else e
        return e.T @ P @ e


class StartsGoal(Goal):
    """The ends of the axes of an ellipsoid of starts, shaped as the states that are reached."""

    @cached_property
    def _axes(self) -> FloatArray:
        model, own = self.model, self.model.system.order
        gramian = model.reachable[:own, :own]
        units = np.sqrt(np.diag(gramian))
        values, vectors = np.linalg.eigh(gramian / units / units[:, None])
        # The states of the Pade forms start at 0.
        axes = np.eye(len(model.A), own) @ (units[:, None] * vectors * np.sqrt(np.abs(values)))
        return np.hstack([axes, -axes]) / np.linalg.norm(model.basis @ axes, 2)

    def first_size(self) -> float:
        return 1.0

    def cost(self, P: FloatArray, supply: FloatArray, size: float) -> FloatArray:
        hinges, x = self.model.hinges, size * self._axes
        values = self._values(P, x, hinges.z @ hinges.x.T @ x)
        return np.einsum("...ii", values)[..., None, None] / 2


class StepGoal(Goal):
    """From rest, the state starts at minus the new equilibrium, which is nearer to some corners."""

    def first_size(self) -> float:
        start = np.linalg.norm(self.model.basis @ self.model.equilibrium, 2)
        return float(1 / (start + 2 * max(1 - self.distances(1.0).min(), 0) or 1))

    def distances(self, size: float) -> FloatArray:
        hinges = self.model.hinges
        settled = hinges.z @ (hinges.x.T @ self.model.equilibrium + hinges.u.T)
        return 1 - size * (settled[:, 0] if self.is_piecewise else np.linalg.norm(settled, axis=1))

    def cost(self, P: FloatArray, supply: FloatArray, size: float) -> FloatArray:
        hinges = self.model.hinges
        return self._values(P, -size * self.model.equilibrium, size * hinges.z @ hinges.u.T)


class EnergyGoal(Goal):
    """An input raises V by at most the storage's supply times the square of its norm."""

    def first_size(self) -> float:
        model = self.model
        effect = np.linalg.norm(model.basis @ model.hinges.next @ model.hinges.u.T)
        return float(np.sqrt(model.rate) / (effect or 1))

    def cost(self, P: FloatArray, supply: FloatArray, size: float) -> FloatArray:
        return supply[..., None] * size**2


GOALS: dict[str, type[Goal]] = {START: StartsGoal, STEP: StepGoal, ENERGY: EnergyGoal}
