"""A system known only by its frequency response at some frequencies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, frozen, real_array
from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.time_base import checked_time_base, name_of, time_base_reading
from control_sg.normal_form import NormalForm
from control_sg.system_interface import TimeBase

SAME_FREQUENCY = 1e-9  # frequencies that differ by this share are one


@dataclass(frozen=True, eq=False)
class MeasuredSystem(FrequencyModel):
    """The matrices `values`, measured at the rising frequencies `omega`."""

    omega: FloatArray
    values: ComplexArray
    name: str
    dt: TimeBase
    readings: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (
            f"{self.name} is known only at {len(self.omega)} frequencies from {self.omega[0]:.4g} "
            f"to {self.omega[-1]:.4g} rad/s. The graph holds if it is linear and stable, and its "
            "response at all other frequencies stays within the graph of the measured points and "
            "of the points where the lines between them cross the real axis, and makes no turn "
            "that they do not show.",
            *self.readings,
        )

    def normal_form(self) -> NormalForm:
        raise ValueError(
            f"{self.name} is frequency response data, which has no state-space form; use "
            "method='frequency', or fit a model."
        )

    def response(self, omega: Any) -> ComplexArray:
        """Return the data at frequencies that were measured."""
        omega = real_array(omega, "omega").ravel()
        index = np.searchsorted((self.omega[1:] + self.omega[:-1]) / 2, omega)
        missing = ~np.isclose(self.omega[index], omega, rtol=SAME_FREQUENCY, atol=0)
        if missing.any():
            raise ValueError(
                f"omega must hold frequencies at which {self.name} was measured; got "
                f"{omega[missing][0]:g}, and the nearest is {self.omega[index][missing][0]:g}."
            )
        return self.values[index]

    def frequencies(self) -> FloatArray:
        return self.omega

    @property
    def samples(self) -> tuple[FloatArray, ComplexArray]:
        return self.omega, self.values


def measured_model(sys: Any, name: str) -> MeasuredSystem:
    omega = real_array(sys.omega, f"The frequencies of {name}")
    values = np.moveaxis(np.array(sys.frdata, complex), -1, 0)
    real_array([values.real, values.imag], f"The response of {name}")
    if not values.size:
        raise ValueError(f"{name} must hold at least one frequency; got none.")
    values = np.where(omega[:, None, None] < 0, values.conj(), values)
    order = np.argsort(np.abs(omega), kind="stable")
    values = values[order]
    values.flags.writeable = False
    label, dt = name_of(sys), checked_time_base(sys.dt, True, name)
    readings = time_base_reading(label, sys.dt, True)
    return MeasuredSystem(frozen(np.abs(omega)[order]), values, label, dt, readings)
