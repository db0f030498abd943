"""A rational system with a true delay at its input."""

from fractions import Fraction
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, exact_array, real_array, real_number
from control_sg.linear.adapter import as_linear
from control_sg.linear.lti_models import DelayForm, FrequencyModel, LinearSystem, smooth_grid
from control_sg.linear.series import series
from control_sg.linear.state_space import Realisation
from control_sg.normal_form import NormalForm

MAX_TURNS = 50  # the Nyquist curve is drawn until the delay has turned it this many times


class DelaySystem(ct.InputOutputSystem, FrequencyModel):
    """The system ``G(s) exp(-s delay)``, with no Pade approximation.

    It can be multiplied by numbers and by python-control's linear systems. The product is exact,
    and an unstable mode that cancels in it is reported as hidden.

    Parameters
    ----------
    sys : TransferFunction, StateSpace, number or matrix
        G: proper, and in continuous time. If it is not stable, the graph is the hard one.
    delay : float
        The delay of every input, in seconds.
    name, inputs, outputs : optional
        The names of the system and its signals.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> plant = sg.DelaySystem(ct.tf(1, [1, 1]), 1.0)
    >>> sg.sg_feedback_margin(2 * plant).certified
    True
    >>> sg.sg_feedback_margin(2.3 * plant).certified
    False
    """

    __array_ufunc__ = None

    def __init__(
        self,
        sys: Any,
        delay: float | Fraction,
        *,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        if (seconds := real_number(delay, "delay")) < 0:
            raise ValueError(f"delay must not be negative; got {seconds:g}.")
        delay = Fraction(exact_array(delay, "delay").item())
        if isinstance(sys, DelaySystem):
            sys, delay = sys.system, delay + Fraction(sys._delay)
        system = as_linear(sys, "sys")
        if not isinstance(system, LinearSystem):
            raise TypeError(
                f"sys must be a transfer function, state-space model or gain; got "
                f"{type(sys).__name__}."
            )
        if system.dt:
            raise ValueError(
                "sys must be in continuous time; in discrete time, multiply it by a power of 1/z."
            )
        if not system.is_proper:
            raise ValueError("sys must be proper to be delayed; add a filter pole.")
        signals = {}
        for kind, given, count in zip(
            ("outputs", "inputs"), (outputs, inputs), system.data.shape, strict=True
        ):
            signals[kind] = getattr(sys, f"{kind[:-1]}_labels", count) if given is None else given
        super().__init__(name=name, dt=0, **signals)
        if (self.noutputs, self.ninputs) != system.data.shape:
            raise ct.ControlDimension(
                f"outputs and inputs must name {system.data.shape} signals; got "
                f"{(self.noutputs, self.ninputs)}."
            )
        self._system, self._delay = system, delay

    @property
    def system(self) -> LinearSystem:
        """The rational part."""
        return self._system

    rational = system

    @property
    def delay_form(self) -> DelayForm:
        return DelayForm(self.system, Fraction(self._delay))

    @property
    def delay(self) -> float:
        """The delay in seconds. Delays add exactly, so this is off by one rounding at most."""
        return float(self._delay)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.system.assumptions

    @property
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None for a delayed number, which fits any."""
        return self.system.shape

    @property
    def hidden_instability(self) -> str | None:
        return self.system.hidden_instability

    def normal_form(self) -> NormalForm:
        raise ValueError(
            f"{self.name} has a delay, so it has no state-space form; use method='frequency'."
        )

    def response(self, omega: Any) -> ComplexArray:
        omega = real_array(omega, "omega").ravel()
        with np.errstate(invalid="ignore"):
            return self.system.response(omega) * np.exp(-1j * self.delay * omega)[:, None, None]

    def frequencies(self) -> FloatArray:
        omega = self.system.frequencies()
        if not self.delay:
            return omega
        turning = np.linspace(0, 2 * np.pi * MAX_TURNS / self.delay, 16 * MAX_TURNS + 1)
        return smooth_grid(self.response, np.union1d(omega[omega < turning[-1]], turning))

    def __mul__(self, other: Any) -> "DelaySystem":
        if isinstance(other, DelaySystem):
            return DelaySystem(self * other.system, other._delay)
        return DelaySystem(_product(self.system, _factor(other)), self._delay)

    def __rmul__(self, other: Any) -> "DelaySystem":
        return DelaySystem(_product(_factor(other), self.system), self._delay)

    def __neg__(self) -> "DelaySystem":
        return self * -1

    def __str__(self) -> str:
        return f"{super().__str__()}\n\ndelay = {self.delay:g}"


def _factor(other: Any) -> LinearSystem:
    model = as_linear(other, "The other factor")
    if not isinstance(model, LinearSystem):
        raise TypeError(
            f"A DelaySystem can be multiplied only by a linear system or a gain; got "
            f"{type(other).__name__}. Connect their graphs from sg_overapprox instead."
        )
    if model.dt:
        raise ValueError(
            f"A DelaySystem is in continuous time, and so must its factor be; got dt={model.dt}."
        )
    return model


def _product(left: LinearSystem, right: LinearSystem) -> LinearSystem:
    if not (left.is_proper and right.is_proper):
        for factor in (left, right):
            if isinstance(factor.data, Realisation) and factor.hidden_instability:
                raise ValueError(
                    f"{factor.hidden_instability} Remove it before multiplying by an improper "
                    "system."
                )
    return series(left, right)
