"""Turns whatever a user passes as a system, linear or not, into a model."""

from numbers import Number
from typing import Any

import control as ct
import numpy as np

from control_sg.linear.adapter import as_linear, proper_model
from control_sg.linear.delay import with_true_delays
from control_sg.system_interface import Model
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.lure import as_sector
from control_sg.systems.polytopic import PolytopicSystem

#: For return types: a list or tuple of systems. Rows of numbers are a `Matrix`, and so one system.
Matrix = list[list[float]] | list[list[int]]
Systems = list[Any] | tuple[Any, ...]


def as_model(sys: Any, name: str) -> Model:
    """Return the model of a system; `name` is the argument that errors speak of."""
    is_static = isinstance(sys, ct.DescribingFunctionNonlinearity)
    return as_sector(sys) if is_static else with_true_delays(as_linear(sys, name))


def simulable(sys: Any) -> HybridSystem:
    """Return the system as a `HybridSystem`; a linear one becomes a polytope with one vertex."""
    if isinstance(sys, ct.DescribingFunctionNonlinearity):
        sys = as_sector(sys, "sys")
    if isinstance(sys, HybridSystem):
        return sys._sized_for_simulation()
    model = proper_model(sys, "sys")
    vertex = sys if isinstance(sys, ct.StateSpace) else model.all_states.system(model.dt)
    linear = PolytopicSystem([vertex], name=model.name)
    if isinstance(sys, ct.InputOutputSystem):
        linear.update_names(inputs=sys.input_labels, outputs=sys.output_labels)
    return linear


def is_system_list(obj: Any) -> bool:
    """Return whether obj is a list or tuple of systems, and not a matrix written as rows."""
    return isinstance(obj, list | tuple) and not (obj and all(map(_is_row, obj)))


def _is_row(obj: Any) -> bool:
    if isinstance(obj, np.ndarray):
        return obj.ndim == 1
    return isinstance(obj, list | tuple) and all(isinstance(entry, Number) for entry in obj)
