"""Turns whatever a user passes as a system, linear or not, into a model."""

from numbers import Number
from typing import Any

import control as ct
import numpy as np

from control_sg.linear.adapter import as_linear, proper_model, spells_system
from control_sg.linear.delay import with_true_delays
from control_sg.linear.response import for_control
from control_sg.linear.size_limits import MAX_CHANNELS, MAX_SIGNALS, check_size
from control_sg.system_interface import Model
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.maps.sectors import as_sector
from control_sg.systems.switching import PolytopicSystem

#: For return types: a list or tuple of systems. Rows of numbers are a `Matrix`, and so one system.
Matrix = list[list[float]] | list[list[int]]
Systems = list[Any] | tuple[Any, ...]
MAX_SIMULATED_STATES = 1000  # a simulation takes about 2 kB for each entry of A


def as_model(sys: Any, name: str, most_channels: int = MAX_CHANNELS) -> Model:
    """Return the model of a system; `name` is the argument that errors speak of.

    A linear system other than a gain may have `most_channels`.
    """
    is_static = isinstance(sys, ct.DescribingFunctionNonlinearity)
    model = as_sector(sys, name) if is_static else with_true_delays(as_linear(sys, name))
    if isinstance(model, HybridSystem):
        model = model._of_any_size()
    check_size(
        model, name, most_channels if model.linear and not model.known_exactly else MAX_SIGNALS
    )
    return model


def simulable(sys: Any, most_states: int = MAX_SIMULATED_STATES) -> HybridSystem:
    """Return the system as a `HybridSystem`; a linear one becomes a polytope with one vertex."""
    if isinstance(sys, ct.DescribingFunctionNonlinearity):
        sys = as_sector(sys, "sys")
    if isinstance(sys, HybridSystem):
        _check_simulated(sys, most_states)
        return sys._sized_for_simulation()
    model = proper_model(sys, "sys")
    _check_simulated(model, most_states)
    vertex = sys if isinstance(sys, ct.StateSpace) else for_control(model.all_states, model.dt)
    linear = PolytopicSystem([vertex])
    linear.name = model.name  # The constructor takes no dot, as in the name of the gain 0.5.
    if isinstance(sys, ct.InputOutputSystem):
        linear.update_names(inputs=sys.input_labels, outputs=sys.output_labels)
    return linear


def _check_simulated(model: Model, most_states: int) -> None:
    check_size(model, "sys")
    if model.order > most_states:
        raise ValueError(
            f"sys has {model.order} states, and the limit for this simulation is {most_states}; "
            "reduce its linear part with control.balanced_reduction."
        )


def is_system_list(obj: Any) -> bool:
    """Return whether obj is a list or tuple of systems, and no matrix or tuple such as (b, a)."""
    if not isinstance(obj, list | tuple) or spells_system(obj):
        return False
    return not (obj and all(map(_is_row, obj)))


def _is_row(obj: Any) -> bool:
    if isinstance(obj, np.ndarray):
        return obj.ndim == 1
    return isinstance(obj, list | tuple) and all(isinstance(entry, Number) for entry in obj)
