"""Checks a linear model and its options, and picks its oracle."""

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS, Band
from control_sg.bounds.frequency.measured_data import measured_oracle
from control_sg.bounds.frequency.oracle import RationalOracle
from control_sg.bounds.frequency.prepared_system import NoFraction, PreparedSystem, Subject
from control_sg.bounds.oracle import Answers, Oracle
from control_sg.linear.delay import closed_loop
from control_sg.linear.internal_stability import is_internally_stable
from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.size_limits import MAX_CHANNELS, check_size
from control_sg.proof_constants import BAND_ERROR, EPS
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
        prepared = prepare_system(model, band_of(limits, model.period))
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


def prepare_system(model: FrequencyModel, band: Band = WHOLE_AXIS, size: int = 1) -> PreparedSystem:
    """Return a rational or delayed system prepared for the route, if it is not too large."""
    check_size(model, model.name, MAX_CHANNELS)
    form = model.delay_form
    assert form is not None
    system = form.core.sized(size)
    data = system.data
    return PreparedSystem(
        Subject(data, float(form.outer), band, tuple(map(float, form.internal))), system
    )


def band_of(limits: Band, period: float) -> Band:
    """Return limits in rad/s as a band in the matrix fractions' frequency, rounded outward."""
    if not period or limits == WHOLE_AXIS:
        return limits
    down, up = 1 - BAND_ERROR, 1 + BAND_ERROR
    low, high = np.array(limits) * period / 2 * [down, up]
    top = np.inf if high >= np.pi / 2 else np.tan(high) * up
    return float(np.tan(min(low, np.pi / 2)) * down), float(top)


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


def is_stable_loop(first: Model, second: Model, sign: int) -> bool:
    """Return whether every state in the loop of two linear systems is proved to decay."""
    one, two = (getattr(model, "delay_form", None) for model in (first, second))
    if one is None or two is None or not any((one.outer, one.internal, two.outer, two.internal)):
        return is_internally_stable(first, second, sign)
    try:
        loop = closed_loop(first, second, sign)
    except ValueError:
        return False
    with np.errstate(all="ignore"):
        return not loop.hidden_instability and prepare_system(loop).is_stable
