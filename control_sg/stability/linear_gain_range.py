"""The exact gain range of a loop of linear systems, from their product.

A small rational loop is decided in exact arithmetic. Any other gets its intervals from the holes of
its hard graph, with each end proved on the eigenloci.
"""

from typing import Any

import numpy as np

from control_sg.bounds.frequency.gain_intervals import Interval, proved_gains
from control_sg.bounds.frequency.oracle import RationalOracle
from control_sg.bounds.oracle import Oracle
from control_sg.linear import delay_algebra
from control_sg.linear.delay import DelaySystem
from control_sg.linear.lti_models import FrequencyModel, LinearSystem
from control_sg.linear.series import series
from control_sg.linear.stabilising_gains import stabilising_gains, trial_gains
from control_sg.system_interface import Model


def open_loop(plant: Any, controller: Any) -> Model | None:
    """Return the product of two linear models, on its fewer channels; None if there is none."""
    forms = [
        side.delay_form if isinstance(side, FrequencyModel) else None
        for side in (plant, controller)
    ]
    if forms[0] is None or forms[1] is None:
        return None
    is_one = controller.known_exactly and controller.response(0)[0, 0, 0] == 1
    # A ratio such as (s - 1) / (s - 1) is 1 too, but the product must inherit its hidden mode.
    if is_one and plant.shape and not controller.hidden_instability:
        return plant
    outputs, inputs = delay_algebra.shape_of(forms[0])
    left, right = (forms[0], forms[1]) if outputs <= inputs else (forms[1], forms[0])
    try:
        if isinstance(plant, LinearSystem) and isinstance(controller, LinearSystem):
            return series(left.core, right.core)
        return DelaySystem(delay_algebra.product(left, right), 0)
    except ValueError:
        # The product is improper, and has a delay or states.
        return None


def exact_gains(loop: Model, oracle: Oracle) -> list[Interval]:
    """Return the open intervals of k for which the unity loop of ``k * loop`` is proved stable."""
    if isinstance(loop, LinearSystem):
        gains = stabilising_gains(loop, 1 / oracle.scale, oracle.stability is not None)
        if gains is not None:
            return gains
    if not isinstance(oracle, RationalOracle):
        return []
    holes = np.concatenate([[-np.inf], oracle.filled.ravel(), [np.inf]]).reshape(-1, 2).tolist()
    found, stable = [], oracle.stability is not None
    with np.errstate(all="ignore"):
        if stable:
            # The outer holes meet at infinity, which is the gain 0.
            found += proved_gains(oracle.tree, holes[0][1], np.inf, holes[-1][0])
        for low, high in holes:
            is_covered = stable and np.isinf([low, high]).any() and not low < 0 < high
            if low < high and not is_covered:
                center = trial_gains(low, high, oracle.scale)[0]
                found += proved_gains(oracle.tree, low, center, high)
    return list(joined_intervals([(low, high) for low, high in found if low < high]))


def joined_intervals(
    intervals: list[tuple[float, float]], *, with_zero: bool = False
) -> tuple[tuple[float, float], ...]:
    """Return the union of open intervals, and of the gain 0 if the open loop is stable."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted(intervals):
        if joined and (low < joined[-1][1] or (with_zero and low == joined[-1][1] == 0)):
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    return tuple(joined)
