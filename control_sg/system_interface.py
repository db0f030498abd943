"""What every system tells the routes that bound its graph."""

from abc import ABC, abstractmethod

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.normal_form import NormalForm

TimeBase = float | bool | None

STORED = (
    "A model that release e81786c stored is taken as it was stored. That release could drop a "
    "hidden mode, a small coefficient or a time base; build it again to rule that out."
)
SAME_PERIOD = 1e-9  # sampling times that differ by this share are one


class Condition(str):
    """An assumption that puts another model in place of the user's: no loop on it is certified."""


class CommonFactor(Condition):
    """The condition that a factor which cancels is no mode. The response is the same either way."""


def any_condition(assumptions: tuple[str, ...]) -> bool:
    """Return whether some assumptions hold a `Condition`."""
    return any(isinstance(text, Condition) for text in assumptions)


def changes_response(assumptions: tuple[str, ...]) -> bool:
    """Return whether some condition alters the response, so that not even a graph is certified."""
    return any_condition(tuple(text for text in assumptions if not isinstance(text, CommonFactor)))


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
    dt: TimeBase
    linear: bool = False
    #: False for a nonlinear system with delays or data in it, which has no normal form.
    is_rational: bool = True

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None if it fits any square size."""

    @abstractmethod
    def normal_form(self) -> NormalForm:
        """Return a form that describes the system, or raise ValueError if it has none."""

    def dynamic_form(self) -> NormalForm | None:
        """Return a tighter form with dynamic multipliers, if it has any."""
        return None

    def linear_members(self) -> list[tuple[FloatArray, ...]]:
        """Return A, B, C and D of linear systems as which a nonlinear one can behave."""
        return [
            (*np.hsplit(flow.next, [len(flow.x)]), *np.hsplit(flow.y, [len(flow.x)]))
            for flow in self.normal_form().flows
            if np.array_equal(np.vstack([flow.x, flow.u]), np.eye(flow.size))
        ]

    def increments(self) -> "Model":
        """Return a system that has the difference of any two trajectories among its own.

        Its graph holds the incremental graph of this one. Raises ValueError if there is none.
        """
        if not self.linear:
            raise ValueError(f"{self.name} has no incremental graph: {self._no_increments}")
        return self

    _no_increments = "its class has no method increments."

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
    def is_conditional(self) -> bool:
        """Whether it only stands in for the user's model, so that no loop is certified."""
        return any_condition(self.assumptions)

    @property
    def order(self) -> int:
        """The number of states as it was given, or 0 if that is not known; it costs nothing."""
        return getattr(self, "nstates", None) or 0

    @property
    def is_memoryless(self) -> bool:
        """Whether it is nonlinear, and has no state or delay."""
        return not self.linear and self.is_rational and not self.order

    @property
    def notes(self) -> tuple[str, ...]:
        """What else the user should know of a bound on this system."""
        return ()

    @property
    def hidden_instability(self) -> str | None:
        """A sentence naming an unstable mode that the graph does not show, if there is one."""
        return None


def shared_time_base(dt: TimeBase, other: TimeBase, name: str) -> TimeBase:
    """Return the time base that fits both, or say that the one called ``name`` does not."""
    bases = [base for base in (dt, other) if base is not None]
    periods = [base for base in bases if base is not True]
    # control.common_timebase takes all periods below 1e-8 for one, and for continuous time.
    if len(set(map(bool, bases))) > 1 or (periods and np.ptp(periods) > SAME_PERIOD * max(periods)):
        raise ValueError(f"{name} must have the time base of the rest, dt={dt}; got dt={other}.")
    return next(iter(periods or bases), None)


def is_graph(operand: object) -> bool:
    """Return whether it is a `ScaledGraph`, a class that the systems cannot import."""
    return hasattr(operand, "_around")
