"""The support function oracle that every route is: the least c for this (a, b), with its proof.

``Pi = [[a, b], [b, c]]`` stands for ``a |y|^2 + 2 b <u, y> + c |u|^2 >= 0``, and so for the part
of the plane where ``a |z|^2 + 2 b Re z + c >= 0``. Everything here is in the user's units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol, cast

import numpy as np

from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, frozen
from control_sg.proof.checker import Proof
from control_sg.proof.graphs.claim import KnownCertificate
from control_sg.proof.models.linear import ExactModel


class Certificate(Protocol):
    """The proof of one constraint."""

    def verify(self) -> bool:
        """Check it again from its data, with no solver."""

    @property
    def Pi(self) -> FloatArray:
        """The constraint that is proved."""

    @property
    def hard(self) -> bool:
        """Whether it holds over every horizon, and not only the infinite one."""


@dataclass(frozen=True)
class Answers:
    """What an oracle found.

    Attributes
    ----------
    certificates : tuple
        Each has passed its check. A query with no proved answer adds none.
    points : complex array
        Finite points of the best region that the route can give, in the upper half-plane: as a
        rule, where each answer touches it. They steer the refinement and prove nothing.
    """

    certificates: tuple[Certificate, ...] = ()
    points: ComplexArray = field(default_factory=lambda: np.empty(0, complex))

    def __add__(self, other: "Answers") -> "Answers":
        points = np.concatenate([self.points, other.points])
        return Answers(self.certificates + other.certificates, points)


class Oracle(ABC):
    """One system, prepared for one route and one kind of graph.

    Attributes
    ----------
    hard : bool
        The kind of graph.
    stability : Proof or None
        That the system is stable in L2. Without it the graph is hard.
    detectability : Proof or None
        That the state stays in L2 if input and output do, for a system that is not proved stable.
    scale : float
        A length typical of the graph, which grows in proportion to the system's gain. Where the
        graph is unbounded, the tolerance is relative to it.
    method, storage : str
        How the result says that it was found.
    filled : (K, 2) array or None
        All intervals of the real axis that lie in the best region, with infinite ends allowed;
        None if the route cannot tell, and then the refinement probes for them.
    certified : bool
        False where the answers hold only for the data at hand, as for a measured response.
    exact : bool
        Whether `start` gives the best region itself, so that nothing is left to refine.
    is_fallback : bool
        Whether it is needed only if the oracle before it does not reach its own best.
    notes : tuple of str
        What the user should be told about the result.
    """

    hard: bool
    stability: Proof | None
    scale: float
    method: str
    detectability: Proof | None = None
    storage: str | None = None
    filled: FloatArray | None = None
    certified: bool = True
    exact: bool = False
    is_fallback: bool = False
    notes: tuple[str, ...] = ()

    @abstractmethod
    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        """Return the least c that can be proved for each row (a, b), of any positive length.

        A disc about k is ``(-1, k)``, the exterior of one is ``(1, -k)``, and a half-plane is
        ``(0, 1)`` or ``(0, -1)``. Where an exterior has radius 0, its point is k itself. A route
        may save work by leaving its answers as far as `slack` from the best.
        """

    def estimate(self, directions: FloatArray) -> ComplexArray | None:
        """Return a point of the graph for each direction, if that costs far less than a proof."""
        return None

    def start(self) -> Answers:
        """Return the first answers: the gain, the least gain and both half-planes.

        A route may give more, up to the whole graph. It should add the constraints with c = 0
        exactly, and keep a = 0 exact in half-planes, wherever it can prove them: two unbounded
        regions are apart only by these, and passivity indices are read from them.
        """
        return self.ask(np.array([[-1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, -1.0]]))


def known_answers(system: ExactModel) -> Answers:
    """Return the constraints that define a system, with their certificates."""
    return Answers(tuple(KnownCertificate(frozen(Pi), system) for Pi in system.known_constraints()))


class KnownOracle(Oracle):
    """The graph of a gain or a sector, where there is nothing to solve."""

    method = "definition"

    def __init__(self, system: ExactModel, *, hard: bool | None) -> None:
        self._known = known_answers(system)
        region = Region(system.known_constraints())
        bounds = [proof for proof in self._known.certificates if proof.Pi[0, 0] < 0]
        # A bound on the gain at every instant is stability, where there is no state.
        self.stability = cast(Proof, bounds[0]) if bounds else None
        self.hard = bool(hard) or not bounds
        self.scale = region.typical_size
        self.exact = True

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        return Answers()

    def start(self) -> Answers:
        return self._known
