"""`UncertainGain`, `UncertainDynamics` and `UncertainDelay`: linear parts that are not known."""

from copy import copy
from dataclasses import replace
from typing import Any, Self
from uuid import uuid4

import control as ct
import numpy as np

from control_sg.arrays import real_number
from control_sg.linear.adapter import proper_model
from control_sg.linear.diagrams import diagram_of
from control_sg.linear.response import for_control
from control_sg.proof.arithmetic.rational import ONE, ZERO, exact
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.linear import TimeBase
from control_sg.proof.models.network import MAX_IQC_SIGNALS, Network
from control_sg.proof.models.transfer_matrix import boundary_distance
from control_sg.proof.models.uncertain import (
    DelayElement,
    DynamicsElement,
    GainElement,
    UncertainElement,
)
from control_sg.systems.families import Family
from control_sg.systems.maps.sectors import LARGEST

GAIN_TOLERANCE = 1e-6  # a member of unknown dynamics may exceed the bound by this fraction


class UncertainSystem(Family):
    """One uncertain element. Its copies, pickled ones too, are equal to it and share its value."""

    #: The name that it has by default.
    kind: str

    def __init__(self, element: UncertainElement, size: int | None, labels: dict[str, Any]) -> None:
        if size is None and any(labels.get(key) is not None for key in ("inputs", "outputs")):
            size = 1
        self._network = Network(element, None, any_size=size is None)
        super().__init__((0, size, size), None, {"name": self.kind} | labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UncertainSystem) and self._element.key == other._element.key

    def __hash__(self) -> int:
        return hash(self._element.key)

    def __reduce__(self) -> Any:
        # A dict that is being unpickled may ask for its hash, so the key is there from the start.
        return _restored, (type(self), self._network), vars(self)

    def diagram(self, size: int = 1) -> BlockDiagram:
        if self.ninputs is not None:
            return BlockDiagram.of(self)
        return BlockDiagram.of(self._with(self._element)).repeated(size)

    def _with(self, element: UncertainElement) -> Self:
        """Return it with the numbers of an element, and as many channels as that has."""
        sized = copy(self)
        sized.__dict__.update(_network=Network(element, None))
        if self.ninputs is None:
            sized.__dict__.update(ninputs=1, noutputs=1)
            sized.__dict__.update(input_index={"u[0]": 0}, output_index={"y[0]": 0})
        return sized

    def increments(self) -> Self:
        return self

    def linear_members(self) -> list[Any]:
        return []

    def centred(self) -> BlockDiagram:
        """Return it as a number plus a block that may be 0, so that a sum can be inverted."""
        return BlockDiagram.of(self)

    def diagram_at(self, value: Any, dt: TimeBase) -> BlockDiagram:
        """Return the member with a user's value, or the nominal one for None."""
        element = self._element
        if value is None:
            return element.member(element.middle(dt), dt)
        value = real_number(value, f"The value of {self.name}")
        if not element.lower <= value <= element.upper:
            raise ValueError(
                f"The value of {self.name} must be from {element.lower:g} to {element.upper:g}; "
                f"got {value:g}."
            )
        point = replace(element, lower=value, upper=value, name=self.name)
        return point.member(point.middle(dt), dt)

    def __repr__(self) -> str:
        element = self._element
        return f"<{type(self).__name__} {self.name}: [{element.lower:g}, {element.upper:g}]>"

    def __str__(self) -> str:
        return repr(self)


def _restored(cls: type[UncertainSystem], network: Network) -> UncertainSystem:
    system = cls.__new__(cls)
    system.__dict__["_network"] = network
    return system


class UncertainGain(UncertainSystem):
    """A real constant that is only known to lie in a range. One object used twice is one number.

    Unlike a `Sector`, it does not vary in time. It fits any number of channels. It may stand in a
    formula in s or z, also in the denominator, as in ``1 / (m * s**2 + c * s + k)``.

    Parameters
    ----------
    lower, upper : float
        The ends of the range.
    name, inputs, outputs : optional
        The names of the element and its signals, as in python-control.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> s = ct.tf("s")
    >>> mass = sg.UncertainGain(0.9, 1.1, name="mass")
    >>> sg.sg_certify(10 * (s + 1) / (s + 10), 1 / (mass * s**2 + 0.1 * s)).certified
    True
    """

    kind = "uncertain gain"

    def __init__(self, lower: float, upper: float, **labels: Any) -> None:
        self.lower, self.upper = _range(lower, upper)
        super().__init__(GainElement(self.lower, self.upper, uuid4().hex), None, labels)

    def centred(self) -> BlockDiagram:
        if (element := self._element).offset:
            return BlockDiagram.of(self)
        middle = float(element.middle(None))
        wiring = np.array([[ZERO, ONE], [ONE, exact(middle).item()]])
        return BlockDiagram((self._with(replace(element, offset=middle)),), wiring)


class UncertainDelay(UncertainSystem):
    """A constant delay that is only known to lie in a range. It fits any number of channels.

    Parameters
    ----------
    lower, upper : float
        The ends of the range, in seconds. In discrete time each is a whole number of sampling
        times, or of samples if ``dt=True``, and so are the members.
    name, inputs, outputs : optional
        The names of the element and its signals, as in python-control.

    Examples
    --------
    An integrator bears a delay of up to pi / 2:

    >>> import control as ct
    >>> import control_sg as sg
    >>> loops = [ct.tf(1, [1, 0]) * sg.UncertainDelay(0, longest) for longest in (1.5, 1.6)]
    >>> [verdict.status for verdict in sg.sg_certify(loops)]
    ['certified stable', 'unstable']
    """

    kind = "uncertain delay"

    def __init__(self, lower: float, upper: float, **labels: Any) -> None:
        self.lower, self.upper = _range(lower, upper)
        if self.lower < 0:
            raise ValueError(f"lower must not be negative for a delay; got {self.lower:g}.")
        super().__init__(DelayElement(self.lower, self.upper, uuid4().hex), None, labels)


class UncertainDynamics(UncertainSystem):
    """Any stable linear time-invariant system whose gain is at most a bound.

    Times a weight W, it stands for what a model leaves out, as in ``G * (1 + W * dynamics)``. One
    object used twice is one system.

    Parameters
    ----------
    bound : float, optional
        The greatest gain, at any frequency.
    size : int, optional
        The number of inputs and of outputs. The system may mix its channels.
    name, inputs, outputs : optional
        The names of the element and its signals, as in python-control.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> s = ct.tf("s")
    >>> weight = (s + 0.2) / (0.5 * s + 1)
    >>> sg.sg_certify(1 / s * (1 + weight * sg.UncertainDynamics())).certified
    True
    """

    kind = "uncertain dynamics"

    def __init__(self, bound: float = 1, size: int = 1, **labels: Any) -> None:
        self.bound = real_number(bound, "bound")
        if not 0 <= self.bound <= LARGEST:
            raise ValueError(f"bound must be from 0 to {LARGEST:g}; got {self.bound:g}.")
        is_whole = isinstance(size, int | np.integer) and not isinstance(size, bool)
        if not (is_whole and 0 < size <= MAX_IQC_SIGNALS):
            raise ValueError(
                f"size must be a whole number from 1 to {MAX_IQC_SIGNALS}; got {size!r}."
            )
        element = DynamicsElement(-self.bound, self.bound, uuid4().hex, int(size))
        super().__init__(element, int(size), labels)

    def diagram_at(self, value: Any, dt: TimeBase) -> BlockDiagram:
        if value is None:
            return super().diagram_at(value, dt)
        name = f"The value of {self.name}"
        model = proper_model(value, name, dt).sized(self.ninputs)
        if model.data.shape != self.shape:
            raise ct.ControlDimension(
                f"{name} must have the shape {self.shape}; got {model.shape}."
            )
        states = model.all_states
        if model.hidden_instability or (boundary_distance(states.poles, bool(dt)) <= 0).any():
            raise ValueError(f"{name} must be stable.")
        peak = (
            ct.linfnorm(for_control(states, dt))[0] if states.order else np.linalg.norm(states.D, 2)
        )
        if peak > self.bound * (1 + GAIN_TOLERANCE):
            raise ValueError(f"{name} must have a gain of at most {self.bound:g}; got {peak:g}.")
        return diagram_of(model, self.ninputs)

    def __repr__(self) -> str:
        return f"<UncertainDynamics {self.name}: gain at most {self.bound:g}>"


def _range(lower: Any, upper: Any) -> tuple[float, float]:
    ends = real_number(lower, "lower") + 0.0, real_number(upper, "upper") + 0.0
    if ends[0] > ends[1]:
        raise ValueError(f"lower must not exceed upper; got {ends[0]:g} > {ends[1]:g}.")
    if any(end and not 1 / LARGEST <= abs(end) <= LARGEST for end in ends):
        raise ValueError(
            f"lower and upper must be 0 or of a size from {1 / LARGEST:g} to {LARGEST:g}; got "
            f"{ends[0]:g} and {ends[1]:g}."
        )
    return ends
