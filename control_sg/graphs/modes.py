"""Whether a model has modes, and zeros that may cancel the unstable modes of another."""

import numpy as np

from control_sg.linear import polynomials as poly
from control_sg.linear.delay import DelaySystem
from control_sg.linear.lti import LinearSystem
from control_sg.linear.state_space import Realisation
from control_sg.linear.transfer_matrix import is_safely_stable
from control_sg.model import Model
from control_sg.systems.lure import LureSystem


def is_memoryless(model: Model | None) -> bool:
    """Return whether a model is known to have no state, and so no mode to hide."""
    return model is not None and not model.linear and not model.normal_form().nstates


def is_minimum_phase(model: Model | None) -> bool:
    """Return whether a model is linear and square, and its finite zeros are proved stable.

    Its graph may still hold 0, by a zero at infinity; but that cancels no mode.
    """
    system = model.system if isinstance(model, DelaySystem) else model
    if not isinstance(system, LinearSystem) or (matrix := system.transfer_matrix) is None:
        return False
    outputs, inputs = matrix.shape
    if outputs != inputs:
        return False
    # With y = N v and u = M v, every zero is a root of det N.
    zeros = poly.determinant([column[:outputs] for column in matrix.columns()])
    return is_safely_stable(zeros, matrix.discrete)


def has_unstable_zero(model: Model | None) -> bool:
    """Return whether a model's linear dynamics may have a zero that is not stable.

    For a nonlinear model that is so if one of its linear flows has one, as when it is in series
    with a washout filter. False then proves nothing.
    """
    if model is None or model.linear:
        return not is_minimum_phase(model)
    if is_memoryless(model):
        return False
    members = [LinearSystem(data, model.name, model.dt) for data in _linear_flows(model)]
    return not all(map(is_minimum_phase, members))


def _linear_flows(model: Model) -> list[Realisation]:
    discrete = bool(model.dt)
    if isinstance(model, LureSystem):
        gains = np.array([sector.gains for sector in model.sectors])
        # Unequal weights keep a symmetric sector from giving the gain 0.
        A, B, C, D = model.at(gains @ [0.25, 0.75])
        return [Realisation(A, B, C, D, discrete)]
    flows = []
    for flow in model.normal_form().flows:
        n = len(flow.x)
        if np.array_equal(np.vstack([flow.x, flow.u]), np.eye(flow.size)):
            (A, B), (C, D) = (np.hsplit(rows, [n]) for rows in (flow.next, flow.y))
            flows.append(Realisation(A, B, C, D, discrete))
    return flows
