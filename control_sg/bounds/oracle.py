"""The support function oracle that every route is: the least c for this (a, b), with its proof.

``Pi = [[a, b], [b, c]]`` stands for ``a |y|^2 + 2 b <u, y> + c |u|^2 >= 0``, and so for the part
of the plane where ``a |z|^2 + 2 b Re z + c >= 0``. Everything here is in the user's units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray


class Proof(Protocol):
    """Evidence that can be pickled, and checked again without a solver."""

    def verify(self) -> bool:
        """Recheck the evidence against the system, trusting no stored result."""


class Certificate(Proof, Protocol):
    """The proof of one constraint."""

    @property
    def Pi(self) -> FloatArray:
        """The constraint that is proved."""

    @property
    def hard(self) -> bool:
        """Whether it holds over every horizon, and not only the infinite one."""


class Inference:
    """A proof that draws its conclusion from other proofs."""

    def _grounds(self) -> tuple[Proof, ...]:
        """Return the proofs that it rests on."""
        raise NotImplementedError

    def _follows(self) -> bool:
        """Return whether the conclusion holds if they do."""
        return True

    def verify(self) -> bool:
        """Return whether every step holds, down to the proofs that rest on no other."""
        waiting: list[Proof] = [self]
        seen: dict[int, Proof] = {}
        try:
            while waiting:
                if id(proof := waiting.pop()) in seen:
                    continue
                seen[id(proof)] = proof
                if not (proof._follows() if isinstance(proof, Inference) else proof.verify()):
                    return False
                waiting += proof._grounds() if isinstance(proof, Inference) else ()
        except Exception:
            # A proof that was altered, or stored by another version, may raise anything.
            return False
        return True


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
