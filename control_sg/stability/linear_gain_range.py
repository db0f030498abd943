"""The exact gain range of a loop of linear systems, from their product.

A small rational loop is decided in exact arithmetic. Any other gets its intervals from the holes of
its hard graph, with each end proved on the eigenloci.
"""

import numpy as np

from control_sg.linear.delay import system_of_form
from control_sg.linear.delay_algebra import with_hidden_pole
from control_sg.linear.lti_models import FrequencyModel, LinearSystem
from control_sg.measured import connections
from control_sg.proof.checker import Inapplicable
from control_sg.proof.frequency.nyquist_criterion import Interval, proved_gains
from control_sg.proof.frequency.stabilising_gains import stabilising_gains, trial_gains
from control_sg.proof.models.products import open_loop
from control_sg.search.frequency.oracle import RationalOracle
from control_sg.search.oracle import Oracle
from control_sg.system_interface import Model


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


def loop_gain_of(first: FrequencyModel, second: FrequencyModel) -> FrequencyModel:
    """Return the product of two linear sides, on the fewer of their channels."""
    if first.samples or second.samples:
        return connections.loop_gain(first, second)
    try:
        form = open_loop(with_hidden_pole(first.exact), with_hidden_pole(second.exact))
    except Inapplicable:
        raise Inapplicable("The product is improper, and has a delay or states.") from None
    return first if form is first.exact else system_of_form(form)
