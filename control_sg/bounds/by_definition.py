"""Constraints that hold by a system's definition, such as the disc of a sector."""

from dataclasses import dataclass

import numpy as np

from control_sg.arrays import FloatArray, ReadOnly, frozen
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.geometry.region import Region
from control_sg.system_interface import Model


@dataclass(frozen=True, eq=False)
class KnownCertificate(ReadOnly):
    """Says that `Pi` is one of the constraints that define `system`."""

    Pi: FloatArray
    system: Model
    hard = True

    def verify(self) -> bool:
        """Return whether the system's definition gives this constraint."""
        return any(np.array_equal(self.Pi, Pi) for Pi in self.system.known_constraints())


def known_answers(system: Model) -> Answers:
    """Return the constraints that define a system, with their certificates."""
    return Answers(tuple(KnownCertificate(frozen(Pi), system) for Pi in system.known_constraints()))


class KnownOracle(Oracle):
    """The graph of a gain or a sector, where there is nothing to solve."""

    method = "definition"

    def __init__(self, system: Model, *, hard: bool | None) -> None:
        self._known = known_answers(system)
        region = Region(system.known_constraints())
        bounds = [proof for proof in self._known.certificates if proof.Pi[0, 0] < 0]
        # A bound on the gain at every instant is stability, where there is no state.
        self.stability = bounds[0] if bounds else None
        self.hard = bool(hard) or not bounds
        self.scale = region.typical_size
        self.exact = True

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        return Answers()

    def start(self) -> Answers:
        return self._known
