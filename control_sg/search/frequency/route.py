"""Checks a linear model and its options, and picks its oracle."""

from dataclasses import replace

import numpy as np

from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.size_limits import MAX_CHANNELS, check_size
from control_sg.proof.arithmetic.floats import EPS, FloatArray
from control_sg.proof.frequency.interval_tree import WHOLE_AXIS, Band
from control_sg.search.frequency.measured_data import measured_oracle
from control_sg.search.frequency.oracle import RationalOracle
from control_sg.search.frequency.prepared_system import NoFraction, PreparedSystem
from control_sg.search.oracle import Answers, Oracle
from control_sg.system_interface import Model


def frequency_oracle(
    model: Model, *, hard: bool | None, tol: float, omega_limits: Band | None = None
) -> Oracle:
    """Return the oracle of a linear model: soft if it is proved stable and `hard` is not True."""
    if not isinstance(model, FrequencyModel):
        raise TypeError(f"The frequency route needs an LTI system, and {model.name} is not one.")
    limits = _limits(omega_limits, model)
    with np.errstate(all="ignore"):
        if model.samples is not None:
            return measured_oracle(model, hard, omega_limits and limits)
        prepared = prepare_system(model, omega_limits)
        if omega_limits is not None and not prepared.is_stable:
            raise ValueError(
                f"omega_limits needs a stable system, and {model.name} is not proved stable; use "
                "sg_at_frequencies for its response at single frequencies."
            )
        try:
            return RationalOracle(prepared, hard, tol)
        except NoFraction as error:
            return WholePlane(prepared.unbounded_size, str(error))


class WholePlane(Oracle):
    """The oracle of a system about which nothing can be proved."""

    hard, stability, method, exact = True, None, "frequency", True

    def __init__(self, scale: float, reason: str) -> None:
        self.scale, self.notes = scale, (reason,)

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        return Answers()


def prepare_system(
    model: FrequencyModel, limits: Band | None = None, size: int = 1
) -> PreparedSystem:
    """Return a rational or delayed system prepared for the route, if it is not too large."""
    check_size(model, model.name, MAX_CHANNELS)
    form = model.exact
    return PreparedSystem(replace(form, core=form.core.sized(size)) if size > 1 else form, limits)


def frequency_at(place: float, period: float) -> float:
    """Return the frequency in rad/s of a place on the matrix fractions' axis."""
    w = -1 / place if place < 0 else place
    return float(2 * np.arctan(w) / period if period else w)


def _limits(omega_limits: Band | None, model: FrequencyModel) -> Band:
    if omega_limits is None:
        return WHOLE_AXIS
    low, high = omega_limits
    if low * model.period > np.pi * (1 + 4 * EPS):
        raise ValueError(
            f"omega_limits must start below the Nyquist frequency of {model.name}, "
            f"{np.pi / model.period:g} rad/s; got {low:g}."
        )
    return low + 0.0, high + 0.0
