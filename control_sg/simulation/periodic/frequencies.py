"""The frequencies at which the harmonics are computed: the user's, checked, or the default."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import real_array
from control_sg.linear.diagrams import diagram_of
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.simulation.periodic.cores import elements_interact
from control_sg.simulation.periodic.linear_part import block_roots, root_sizes
from control_sg.simulation.periodic.one_element import has_formula
from control_sg.system_interface import Model

MAX_FREQUENCIES = 100_000
#: The default frequencies: the factor by which they pass the poles and zeros, and their number in
#: a decade. A loop that must be simulated at each gets the second pair.
WIDE, NARROW = (100, 16), (3, 8)


def chosen_frequencies(
    models: Sequence[Model], omega: Any, limits: Any, count: Any, method: str | None
) -> list[FloatArray]:
    """Return each model's rising frequencies, by the rules of `control.frequency_response`."""
    if count is not None:
        if isinstance(count, bool) or not isinstance(count, int | np.integer):
            raise TypeError(f"omega_num must be a whole number; got {count!r}.")
        if not 1 <= count <= MAX_FREQUENCIES:
            raise ValueError(f"omega_num must be from 1 to {MAX_FREQUENCIES}; got {count}.")
    if omega is not None:
        if limits is not None:
            warnings.warn("omega and omega_limits are both given; omega is used.", stacklevel=4)
        return [_checked(omega, "omega", model) for model in models]
    if limits is not None:
        if np.shape(real_array(limits, "omega_limits")) != (2,):
            raise ValueError(f"omega_limits must be two frequencies; got {limits!r}.")
        return [_between(limits, count, model, method) for model in models]
    # Data keep their own frequencies, and the models share theirs.
    own = [default_frequencies(model, method) for model in models]
    of_models = [grid for grid, m in zip(own, models, strict=True) if _measured_at(m) is None]
    shared = reduce(np.union1d, of_models, np.empty(0))
    if count and of_models:
        shared = np.geomspace(shared[0], shared[-1], count)
    return [
        shared[shared * (model.dt or 0) < np.pi] if _measured_at(model) is None else grid
        for grid, model in zip(own, models, strict=True)
    ]


def _checked(value: Any, name: str, model: Model) -> FloatArray:
    omega = np.atleast_1d(real_array(value, name))
    if omega.ndim > 1 or not 0 < len(omega) <= MAX_FREQUENCIES:
        raise ValueError(
            f"{name} must be a flat list of 1 to {MAX_FREQUENCIES} numbers; got shape "
            f"{omega.shape}."
        )
    if omega.min() <= 0:
        raise ValueError(f"{name} must be above 0; got {omega.min():g}.")
    if (dt := model.dt) and omega.max() >= np.pi / dt:
        raise ValueError(
            f"{name} must be below the Nyquist frequency, {np.pi / dt:g}; got {omega.max():g}."
        )
    return np.sort(omega)


def _between(limits: Any, count: int | None, model: Model, method: str | None) -> FloatArray:
    low, high = _checked(limits, "omega_limits", model)
    if count is None and _is_simulated(model, method):
        count = int(NARROW[1] * np.log10(high / low)) + 2
    return np.geomspace(low, high, count or ct.config.defaults["freqplot.number_of_samples"] or 50)


def _is_simulated(model: Model, method: str | None) -> bool:
    """Return whether each frequency is known to cost the simulation of a connection."""
    if model.linear:
        return False
    diagram = diagram_of(model)
    return method == "simulation" or (elements_interact(diagram) and not has_formula(diagram))


def _blocks(model: Model) -> tuple[Any, ...]:
    return (model,) if model.linear else diagram_of(model).blocks


def _measured_at(model: Model) -> FloatArray | None:
    return next((b.samples[0] for b in _blocks(model) if getattr(b, "samples", None)), None)


def default_frequencies(model: Model, method: str | None = None) -> FloatArray:
    """Return the rising frequencies that `harmonic_response` takes when it is given none."""
    if (data := _measured_at(model)) is not None:
        return data[(data > 0) & (data * (model.dt or 0) < np.pi)]
    roots = np.concatenate([np.empty(0), *map(block_roots, _blocks(model))]) + 0j
    roots = np.log(roots[roots != 0]) / model.dt if model.dt else roots
    sizes = root_sizes(roots)
    sizes = sizes if len(sizes) else np.array([0.1 / model.dt if model.dt else 1])
    beyond, per_decade = NARROW if _is_simulated(model, method) else WIDE
    high = 0.9 * np.pi / model.dt if model.dt else beyond * sizes.max()
    low = min(sizes.min(), high) / beyond
    peaks = roots[roots.imag > np.abs(roots.real)]
    near = np.ravel(peaks.imag[:, None] + peaks.real[:, None] * np.array([-2, -1, -0.3, 0.3, 1, 2]))
    grid = np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 1)
    return np.union1d(grid, near[(low < near) & (near < high)])
