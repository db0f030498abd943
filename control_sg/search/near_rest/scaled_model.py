"""A system's hinges in floats, with coordinates and units that suit the solver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.models.network import Network
from control_sg.proof.models.state_space import balancing
from control_sg.proof.near_rest.certificates import ENERGY, STEP
from control_sg.proof.near_rest.conditions import Cell, cells_of
from control_sg.proof.near_rest.hinges import Hinges, hinges_of

REGULARISATION = 1e-6  # of the Gramians, as a share of their diagonals
UNREACHED = 1e-20  # a state with a smaller share of a Gramian is taken to have no part in it


@dataclass(frozen=True)
class ScaledModel:
    """The fields are those of the `Settling` that is searched for."""

    system: Network
    cause: str
    sign: int
    order: int
    smooth: bool

    @cached_property
    def hinges(self) -> Hinges:
        """The model in floats."""
        return hinges_of(self.system, self.sign, self.order, self.smooth).mapped(rounded)

    @cached_property
    def driven(self) -> Hinges:
        """The model with the inputs that the conditions have."""
        return self.hinges if self.cause == ENERGY else self.hinges.without(self.hinges.u)

    @cached_property
    def A(self) -> FloatArray:
        """The state matrix at rest; in discrete time, that of the change in one sample."""
        model = self.hinges
        return model.next @ model.x.T - model.discrete * np.eye(len(model.x))

    @cached_property
    def poles(self) -> ComplexArray:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A).astype(complex)

    @property
    def slowest_decay(self) -> float:
        """That of the linearisation with its Pade forms; it is positive if that is stable."""
        decays = 1 - np.abs(1 + self.poles) if self.hinges.discrete else -self.poles.real
        return float(decays.min())

    @cached_property
    def equilibrium(self) -> FloatArray:
        """The state after each unit step, as columns."""
        return -np.linalg.solve(self.A, self.hinges.next @ self.hinges.u.T)

    @cached_property
    def _frequencies(self) -> FloatArray:
        sizes = np.abs(self.poles)
        omega = np.union1d(np.geomspace(sizes.min() / 10, sizes.max() * 10, 200), sizes)
        return omega.clip(max=np.pi) if self.hinges.discrete else omega

    def _states_from(self, signals: FloatArray) -> ComplexArray:
        """Return the frequency response from some of the free signals to the state."""
        model, omega = self.hinges, self._frequencies
        s = np.expm1(1j * omega) if model.discrete else 1j * omega
        resolvent = s[:, None, None] * np.eye(len(self.A)) - self.A
        return np.linalg.solve(resolvent, model.next @ signals.T)

    @property
    def remainder_gain(self) -> float:
        """The peak gain from the remainders of the delays to their bounds, on a grid."""
        model = self.hinges
        signals = model.x.T @ self._states_from(model.remainder) + model.remainder.T
        return float(np.linalg.svdvals(model.bound @ signals).max(initial=0))

    @cached_property
    def rate(self) -> float:
        """The bandwidth of the response that the hinges see."""
        model = self.hinges
        gains = np.abs(model.z @ model.x.T @ self._states_from(model.p)).max(axis=(1, 2))
        return float(self._frequencies[gains >= gains.max() / 2][-1])

    def _gramian(self, A: FloatArray, B: FloatArray) -> FloatArray:
        """Return a positive definite Gramian, in which each column of B has the same weight."""
        scales = balancing(A)
        A, B = A * scales / scales[:, None], B / scales[:, None]
        total = np.zeros(A.shape)
        for column in B.T[B.any(axis=0)]:
            square = np.outer(column, column)
            if self.hinges.discrete:
                W = linalg.solve_discrete_lyapunov(A + np.eye(len(A)), square, "bilinear")
            else:
                W = linalg.solve_continuous_lyapunov(A, -square)
            total += (W + W.T) / np.trace(W)
        diagonal = np.diag(total)
        total += REGULARISATION * np.diag(np.where(diagonal > UNREACHED, diagonal + 1e-9, 1))
        return total * scales * scales[:, None]

    @cached_property
    def reachable(self) -> FloatArray:
        """The Gramian of the states that the hinges and the cause excite."""
        model = self.hinges
        cause = self.equilibrium if self.cause == STEP else model.next @ model.u.T
        return self._gramian(self.A, np.hstack([model.next @ model.p.T, cause]))

    @cached_property
    def basis(self) -> FloatArray:
        """Balanced coordinates, in which a state of size 1 is about at a corner."""
        model = self.hinges
        outputs = np.vstack([model.z, model.bound]) @ model.x.T
        observable = np.linalg.cholesky(self._gramian(self.A.T, outputs.T))
        U, hankel_values, _ = np.linalg.svd(observable.T @ np.linalg.cholesky(self.reachable))
        basis = (observable @ U).T / np.sqrt(hankel_values)[:, None]
        return basis * (np.linalg.norm(model.z @ model.x.T @ np.linalg.inv(basis), 2) or 1)

    def cells(self, is_piecewise: bool) -> list[Cell]:
        """Return the cells, on free signals that are each about of size 1."""
        model = self.driven
        outside = np.vstack([model.remainder, model.u])
        effects = np.vstack([self.basis @ model.next / self.rate, model.z]) @ outside.T
        sizes = np.where(effects.any(axis=0), np.linalg.norm(effects, axis=0), 1)
        change = model.x.T @ np.linalg.solve(self.basis, model.x) + model.p.T @ model.p
        change += outside.T @ (outside / sizes[:, None])
        cells = []
        for own, active, e, following in cells_of(model, self.basis, is_piecewise):
            kept = ~model.p[~active].any(axis=0)
            T = change[np.ix_(kept, kept)]
            cells.append(Cell(own.mapped(lambda rows: rows @ T), active, e @ T, following @ T))  # noqa: B023
        return cells
