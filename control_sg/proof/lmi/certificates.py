"""What the LMI route proves: constraints, stability and detectability, each by a storage."""

from dataclasses import dataclass

import numpy as np

from control_sg.proof.arithmetic.constraints import stack
from control_sg.proof.arithmetic.floats import FloatArray, frozen
from control_sg.proof.checker import DirectProof, passed_together
from control_sg.proof.lmi.conditions import Conditions
from control_sg.proof.lmi.faces import Face
from control_sg.proof.models.linear import ExactModel

NO_ZEROS = Face()


@dataclass(frozen=True, eq=False)
class StorageCertificate(DirectProof):
    """A storage function ``x' P x`` that proves the constraint `Pi`.

    Attributes
    ----------
    Pi : (2, 2) array
    P : (n, n) array
        In the user's units.
    multipliers : array
        Those of the S-procedure: for the flows, then the jumps, then the cells.
    hard : bool
        Whether the storage is never negative.
    conditions : Conditions
        The system, and the kind of storage.
    face : Face
    """

    Pi: FloatArray
    P: FloatArray
    multipliers: FloatArray
    hard: bool
    conditions: Conditions
    face: Face = NO_ZEROS

    @property
    def system(self) -> ExactModel:
        """The model that it is about."""
        return self.conditions.storage.system

    def follows(self) -> bool:
        """Return whether the LMIs hold."""
        given = (self.Pi, self.P, self.multipliers)
        Pi, P, multipliers = (np.asarray(array, float)[None] for array in given)
        return bool(self.conditions.hold(Pi, P, multipliers, self.face, hard=self.hard)[0])


@dataclass(frozen=True, eq=False)
class DetectabilityCertificate(StorageCertificate):
    """A storage ``V >= 0`` whose rate stays below the supply by ``eps |x|^2``, for some eps > 0.

    From any start, the state is then in L2 if the input and the output are: no mode grows unseen.
    """

    shows_detectability = True

    def follows(self) -> bool:
        """Return whether the LMIs hold, and strictly in the state."""
        return self.hard and super().follows() and self.conditions.is_strict(self.face, ("x",))


@dataclass(frozen=True, eq=False)
class StabilityCertificate(DirectProof):
    """A storage ``V >= 0`` with ``V' <= -eps (|x|^2 + |y|^2) + g |u|^2`` that no jump raises.

    That holds for some eps > 0. From any start, an input in L2 then keeps both signals in L2.
    """

    g: float
    P: FloatArray
    multipliers: FloatArray
    conditions: Conditions
    face: Face = NO_ZEROS

    @property
    def system(self) -> ExactModel:
        """The model that it is about."""
        return self.conditions.storage.system

    shows_stability = True

    def follows(self) -> bool:
        """Return whether the LMIs hold, and strictly in the state and the output."""
        supply, conditions = stack(0, 0, self.g), self.conditions
        dissipates = StorageCertificate(
            supply, self.P, self.multipliers, True, conditions, self.face
        )
        return dissipates.follows() and conditions.is_strict(self.face, ("x", "y"))


def proved_storages(
    conditions: Conditions,
    Pi: FloatArray,
    P: FloatArray,
    multipliers: FloatArray,
    face: Face,
    *,
    hard: bool,
) -> tuple[StorageCertificate, ...]:
    """Check a stack of candidates at once, and return the certificates of those that pass."""
    return passed_together(
        StorageCertificate(
            frozen(Pi[k]), frozen(P[k]), frozen(multipliers[k]), hard, conditions, face
        )
        for k in np.flatnonzero(conditions.hold(Pi, P, multipliers, face, hard=hard))
    )
