"""What every system tells the routes that bound its graph."""

from abc import ABC, abstractmethod

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.normal_form import NormalForm

STORED = (
    "A model that release e81786c stored is taken as it was stored. That release could drop a "
    "hidden mode, a small coefficient or a time base; build it again to rule that out."
)


class Model(ABC):
    """A causal system that starts at rest. It never changes, and it can be pickled.

    Attributes
    ----------
    name : str
    dt : float, True or None
        The time base, as in python-control: 0 is continuous, and None fits any.
    linear : bool
        Whether it is linear and time-invariant.
    """

    name: str
    dt: float | bool | None
    linear: bool = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None if it fits any square size."""

    @abstractmethod
    def normal_form(self) -> NormalForm:
        """Return a form that describes the system, or raise ValueError if it has none."""

    def known_constraints(self) -> FloatArray:
        """Return the matrices Pi (N x 2 x 2) that hold at every instant, by definition."""
        return np.empty((0, 2, 2))

    @property
    def known_exactly(self) -> bool:
        """Whether the known constraints are the whole graph, as for a gain or a sector."""
        return False

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound on this system takes on trust, as sentences for the user."""
        return ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What else the user should know of a bound on this system."""
        return ()

    @property
    def hidden_instability(self) -> str | None:
        """A sentence naming an unstable mode that the graph does not show, if there is one."""
        return None
