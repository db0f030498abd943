"""A system known only by its frequency response at some frequencies, and what that assumes."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from control_sg.arrays import ComplexArray, FloatArray, frozen, real_array
from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.measured_nyquist import NyquistCurve
from control_sg.linear.size_limits import MAX_CHANNELS, check_channels
from control_sg.linear.time_base import checked_time_base, name_of, time_base_reading
from control_sg.normal_form import NormalForm
from control_sg.system_interface import TimeBase

MAX_FREQUENCIES = 100_000
MAX_NUMBERS = 4_000_000  # frequencies times channels squared: 64 MB of complex numbers
LARGEST = 1e100  # of a response, and its inverse is the least: the geometry takes their squares
SAME_FREQUENCY = 1e-9  # frequencies that differ by this share are one
#: A sample at frequency 0 that is this many times the next one is a pole that was rounded.
ROUNDED_POLE = 1e8


@dataclass(frozen=True, eq=False)
class Measurement(FrequencyModel):
    """The matrices `values`, measured at the rising frequencies `omega`.

    Attributes
    ----------
    integrators : int or None
        None if they are to be inferred; `curve` has the number in use.
    smooth : bool
        Whether a spline gives the response between the samples.
    inherited_objection : str or None
        Why a connection of systems allows no verdict, where its own data need not show it.
    """

    omega: FloatArray
    values: ComplexArray
    name: str
    dt: TimeBase
    readings: tuple[str, ...] = ()
    integrators: int | None = None
    unstable_poles: int = 0
    smooth: bool = False
    inherited_objection: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @cached_property
    def curve(self) -> NyquistCurve:
        """The eigenloci, closed at both ends."""
        counts = self.integrators, self.unstable_poles
        return NyquistCurve(self.omega, self.values, self.period, *counts)

    @property
    def is_stable(self) -> bool:
        """Whether it is taken to have neither integrators nor unstable poles."""
        return not (self.curve.integrators or self.unstable_poles)

    @property
    def poles_in_words(self) -> str:
        """The numbers of integrators and unstable poles."""
        source = " (inferred from the lowest frequencies)" * (self.integrators is None)
        integrators = _counted(self.curve.integrators, "integrator") + source * self.curve.is_told
        return f"{integrators} and {_counted(self.unstable_poles, 'unstable pole')}"

    @property
    def assumptions(self) -> tuple[str, ...]:
        curve, (low, high) = self.curve, self.curve.omega[[0, -1]]
        below = "it goes to the real axis near its first sample, with no further turn"
        if curve.is_told and len(curve.growth.points):
            limit = f" up to {curve.growth.most:.4g}" * bool(curve.growth.most < np.inf)
            below = f"it grows from {curve.growth.least:.4g}{limit}, with no unstable zero"
        above = "it stays at the value to which it has settled"
        if curve.high.radius:
            above = f"it has any phase, and a size of at most {curve.high.radius:.4g}"
        ends = [f"Below {low:.4g} rad/s {below}."] * bool(low)
        ends += [f"Above {high:.4g} rad/s {above}."] * bool(curve.high.radius or not self.dt)
        return (
            f"{self.name} is known only at {len(self.omega)} frequencies from {self.omega[0]:.4g} "
            f"to {self.omega[-1]:.4g} rad/s. It is taken to be linear"
            f"{' and stable' * self.is_stable}, with {self.poles_in_words}; MeasuredSystem sets "
            "these. Between the samples its response stays within their graph, and makes no turn "
            f"that they do not show. {' '.join(ends)}".rstrip(),
            *self.readings,
        )

    @property
    def count_objection(self) -> str | None:
        """Why the number of integrators is not known, or one of them is hidden."""
        curve = self.curve
        if self.inherited_objection:
            return self.inherited_objection
        if not curve.is_told:
            return (
                f"The lowest frequencies of {self.name} do not tell how many integrators it has: "
                f"{self._start()}. State the number, as MeasuredSystem(frd, integrators=...), or "
                "measure at lower frequencies."
            )
        if curve.hides_integrators:
            return (
                f"{self.name} has {_counted(curve.integrators, 'integrator')}, but its singular "
                f"values show {curve.trend.integrators}, so no feedback may reach the rest. Count "
                "them as in a minimal realisation, or measure at lower frequencies."
            )
        return None

    @property
    def hidden_instability(self) -> str | None:
        if objection := self.count_objection:
            return objection
        if not self.curve.is_closed:
            return (
                f"The phase of {self.name} does not go with its slope, so its turns cannot be "
                f"counted: {self._start()}. Measure at lower frequencies."
            )
        if missing := self.curve.missing_poles:
            return (
                f"The response of {self.name} turns anticlockwise, as only a system with at least "
                f"{_counted(self.unstable_poles + missing, 'unstable pole')} does. State their "
                "number, as MeasuredSystem(frd, unstable_poles=...), or check the phase's sign."
            )
        return None

    def _start(self) -> str:
        curve = self.curve
        slopes = ", ".join(f"{20 * slope + 0.0:.0f}" for slope in curve.trend.slopes)
        phases = ", ".join(f"{angle:.0f}" for angle in np.angle(curve.loci.points[0], deg=True))
        return (
            f"at {curve.omega[0]:.4g} rad/s the slope is about {slopes} dB a decade, and the phase "
            f"is {phases} degrees"
        )

    def normal_form(self) -> NormalForm:
        raise ValueError(
            f"{self.name} is frequency response data, which has no state-space form; use "
            "method='frequency', or fit a model."
        )

    def response(self, omega: Any) -> ComplexArray:
        """Return the data at frequencies that were measured, and if `smooth` between them."""
        omega = real_array(omega, "omega").ravel()
        index = np.searchsorted((self.omega[1:] + self.omega[:-1]) / 2, omega)
        missing = ~np.isclose(self.omega[index], omega, rtol=SAME_FREQUENCY, atol=0)
        inside = (self.omega[0] < omega) & (omega < self.omega[-1])
        if (wrong := missing & ~(inside & self.smooth)).any():
            raise ValueError(
                f"omega must hold frequencies at which {self.name} was measured; got "
                f"{omega[wrong][0]:g}, and the nearest is {self.omega[index][wrong][0]:g}."
                + " Data made with smooth=True are interpolated."
                * bool(inside[wrong][0])
            )
        values = self.values[index]
        if missing.any():
            values[missing] = self._spline(omega[missing])
        return values

    @cached_property
    def _spline(self) -> Any:
        """The interpolating spline that python-control takes for ``smooth=True``."""
        omega, index = np.unique(self.omega, return_index=True)
        return make_interp_spline(omega, self.values[index], k=min(3, len(omega) - 1))

    def frequencies(self) -> FloatArray:
        return self.omega

    @property
    def samples(self) -> tuple[FloatArray, ComplexArray]:
        return self.omega, self.values


def measurement_of(model: Any) -> Measurement:
    """Return the measurement behind a model that has samples."""
    return model if isinstance(model, Measurement) else model.measurement


def measured_model(sys: Any, name: str) -> Measurement:
    """Return a copy of python-control's data; `name` is the argument that errors speak of."""
    outputs, inputs, count = np.shape(sys.frdata)
    check_sample_count(count, outputs, inputs, name)
    omega = real_array(sys.omega, f"The frequencies of {name}")
    omega, values = checked_samples(omega, np.moveaxis(np.array(sys.frdata, complex), -1, 0), name)
    label, dt = str(sys.sysname or name_of(sys)), checked_time_base(sys.dt, True, name)
    readings = time_base_reading(label, sys.dt, True)
    return Measurement(omega, values, label, dt, readings, smooth=_interpolates(sys, omega))


def check_sample_count(count: int, outputs: int, inputs: int, name: str) -> None:
    """Raise ValueError for data beyond the stated limits."""
    if not count * outputs * inputs:
        raise ValueError(f"{name} must hold at least one frequency, input and output; got none.")
    check_channels((outputs, inputs), name, MAX_CHANNELS)
    channels = max(outputs, inputs)
    if count > (most := min(MAX_FREQUENCIES, MAX_NUMBERS // channels**2)):
        raise ValueError(
            f"{name} has {count} frequencies, and the limit with {channels} channel(s) is {most}; "
            "keep fewer where the response changes slowly."
        )


def checked_samples(
    omega: FloatArray, values: ComplexArray, name: str
) -> tuple[FloatArray, ComplexArray]:
    """Return read-only samples at rising frequencies, without that of a pole at frequency 0."""
    sizes = np.abs(values).max(axis=(1, 2))
    if omega.any():
        keep = (omega != 0) | (sizes / ROUNDED_POLE <= sizes[omega != 0].max())
        omega, values, sizes = omega[keep], values[keep], sizes[keep]
    if not np.isfinite(sizes).all():
        raise ValueError(
            f"The response of {name} must be finite; it is not at "
            f"{omega[~np.isfinite(sizes)][0]:g} rad/s."
        )
    if sizes.any() and not 1 / LARGEST < sizes.max() < LARGEST:
        raise ValueError(
            f"The response of {name} must reach a size between {1 / LARGEST:g} and {LARGEST:g}; "
            f"got {sizes.max():g}. Rescale its units."
        )
    order = np.argsort(np.abs(omega), kind="stable")
    values = np.where(omega[:, None, None] < 0, values.conj(), values)[order]
    values.flags.writeable = False
    return frozen(np.abs(omega)[order]), values


def _interpolates(sys: Any, omega: FloatArray) -> bool:
    """Return whether the data were made with ``smooth=True``, which has no public attribute."""
    if omega[0] == omega[-1]:
        return False
    step = np.diff(omega).argmax()
    try:
        sys.eval(omega[step : step + 2].mean())
    except ValueError:
        return False
    return True


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
