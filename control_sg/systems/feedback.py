"""Closes a loop of two systems, of which one may be nonlinear."""

from typing import Any

import control as ct

from control_sg.linear.adapter import proper_model
from control_sg.linear.delay import DelaySystem, closed_loop
from control_sg.system_interface import Model
from control_sg.systems.hybrid import HybridSystem


def feedback(
    sys1: Any, sys2: Any = 1, sign: float = -1, **labels: Any
) -> HybridSystem | ct.InputOutputSystem:
    """Return the loop of two systems, either of which may be a hybrid one.

    python-control's own ``feedback`` does the same, but cannot take a hybrid system in the return
    path. Two linear systems give one of python-control's, rounded, but with every unstable mode.

    Parameters
    ----------
    sys1, sys2 : system
        The forward path and the return path. At least one is linear.
    sign : -1 or 1
    name, inputs, outputs, states : optional
        The names of the result and its signals.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> sg.feedback(ct.tf(1, [1, 1]), sg.saturation(), name="loop")
    <LureSystem loop: ['u[0]'] -> ['y[0]']>
    """
    if isinstance(sys1, HybridSystem):
        return sys1.feedback(sys2, sign, **labels)
    if isinstance(sys2, HybridSystem):
        return sys2._close_loop(sys1, "feedback(G, H)", sign, labels)
    if isinstance(sys1, DelaySystem) or isinstance(sys2, DelaySystem):
        return closed_loop(sys1, sys2, sign, **labels)
    return ct.feedback(*_of_one_kind(sys1, sys2), sign, **labels)


def _of_one_kind(sys1: Any, sys2: Any) -> tuple[Any, Any]:
    """Convert two linear systems to one class, as python-control's conversions can drop a mode."""
    if isinstance(sys1, Model) or isinstance(sys2, Model):
        raise TypeError(
            "A loop with a DelaySystem cannot be closed; give its two sides to sg_feedback_margin."
        )
    if isinstance(sys1, ct.TransferFunction) and isinstance(sys2, ct.StateSpace):
        model = proper_model(sys2, "sys2", sys1.dt)
        if not model.hidden_instability and model.transfer_matrix:
            return sys1, model.transfer_matrix.system(sys2.dt)
        return _realised(sys1, "sys1"), sys2
    if isinstance(sys1, ct.StateSpace) and isinstance(sys2, ct.TransferFunction):
        return sys1, _realised(sys2, "sys2")
    return sys1, sys2


def _realised(sys: ct.TransferFunction, name: str) -> ct.StateSpace:
    if (model := proper_model(sys, name)).hidden_instability:
        raise ValueError(f"{model.hidden_instability} Else give {name} in state-space form.")
    return model.all_states.system(sys.dt)
