"""Closes a loop of two systems, of which one may be nonlinear."""

from contextlib import suppress
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import feedback_sign
from control_sg.linear.adapter import as_linear, is_nlsys, proper_model
from control_sg.linear.delay import DelaySystem, closed_loop
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.response import for_control
from control_sg.linear.size_limits import check_size
from control_sg.proof.models.realisations import CANONICAL_STATES
from control_sg.proof.models.transfer_matrix import TransferMatrix, sections
from control_sg.system_interface import CommonFactor, Model, is_graph
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.maps.sectors import as_sector


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **labels: Any) -> Any:
    """Return the loop of two systems, either of which may be a hybrid one.

    python-control's own ``feedback`` does the same, but cannot take a hybrid system in the return
    path. Two linear systems give one of python-control's, rounded, but with every unstable mode:
    it is in state-space form if a zero of one cancels an integrator of the other.
    If either is a `DelaySystem` or a `ScaledGraph`, so is the result.

    Parameters
    ----------
    sys1, sys2 : system or ScaledGraph
        The forward path and the return path. A number, and a nonlinearity of no stated size, act on
        each channel of the other.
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
    if any(graphs := [is_graph(sys) for sys in (sys1, sys2)]):
        if labels:
            raise TypeError(f"A loop of graphs has no signals to name; got {', '.join(labels)}.")
        return sys1.feedback(sys2, sign) if graphs[0] else sys2._around(sys1, sign)
    sys1, sys2 = (
        as_sector(sys, name) if isinstance(sys, ct.DescribingFunctionNonlinearity) else sys
        for sys, name in ((sys1, "sys1"), (sys2, "sys2"))
    )
    if isinstance(sys1, HybridSystem):
        return sys1.feedback(sys2, sign, **labels)
    if isinstance(sys2, HybridSystem):
        return sys2._close_loop(sys1, "feedback(G, H)", sign, labels)
    if isinstance(sys1, DelaySystem) or isinstance(sys2, DelaySystem):
        return closed_loop(sys1, sys2, sign, **labels)
    if isinstance(sys1, Model) or isinstance(sys2, Model):
        raise TypeError(
            "A linear loop with measured data cannot be closed; give its two sides to sg_certify."
        )
    return _linear_loop(*_of_one_kind(*_for_control(sys1, sys2)), feedback_sign(sign), labels)


def _linear_loop(sys1: Any, sys2: Any, sign: int, labels: dict[str, Any]) -> Any:
    """Return python-control's loop, in a form in which a cancelled integrator stays a mode."""
    loop = ct.feedback(sys1, sys2, sign, **labels)
    if _has_common_factor(loop) and not (_has_common_factor(sys1) or _has_common_factor(sys2)):
        # This factor is a mode that one side hides from the other, and no leftover of arithmetic.
        return ct.feedback(
            state_space_of(sys1, "sys1"), state_space_of(sys2, "sys2"), sign, **labels
        )
    return loop


def _has_common_factor(sys: Any) -> bool:
    """Return whether it is a transfer function that would be read in lowest terms."""
    # One that cannot be read at all, as it is too large or not causal, gets no verdict later.
    with suppress(ValueError):
        return isinstance(sys, ct.TransferFunction) and as_linear(sys, "sys").is_conditional
    return False


def _for_control(sys1: Any, sys2: Any) -> list[Any]:
    """Return two systems in forms that python-control takes, with a number k made ``k I``."""
    given = {"sys1": sys1, "sys2": sys2}
    models = {name: as_linear(sys, name) for name, sys in given.items() if not is_nlsys(sys)}
    for name, model in models.items():
        check_size(model, name)
    shapes = [model.shape for model in models.values() if model.shape]
    if len(shapes) == 2 and shapes[0] != shapes[1][::-1]:
        raise ct.ControlDimension(
            "sys2 must be {1}x{0} (outputs by inputs), as sys1 is {0}x{1}; got {2}x{3}.".format(
                *shapes[0], *shapes[1]
            )
        )
    size = max((max(model.shape or (1,)) for model in models.values()), default=1)
    for name, model in models.items():
        if isinstance(given[name], ct.InputOutputSystem) or not isinstance(model, LinearSystem):
            continue
        if model.dt is None:
            given[name] = np.array(model.sized(size).all_states.D)
        else:
            # Its states hold what the coefficients of a transfer function would lose.
            given[name] = _realised(model, name) if model.is_proper else model.to_control()
    return list(given.values())


def _of_one_kind(sys1: Any, sys2: Any) -> tuple[Any, Any]:
    """Convert two linear systems to one class, as python-control's conversions can drop a mode."""
    if not all(
        isinstance(sys, ct.TransferFunction | ct.StateSpace | np.ndarray) for sys in (sys1, sys2)
    ):
        return sys1, sys2
    # python-control closes no loop of transfer matrices.
    is_scalar = all(sys.shape == (1, 1) for sys in (sys1, sys2))
    if is_scalar and not any(isinstance(sys, ct.StateSpace) for sys in (sys1, sys2)):
        return tuple(sys.item() if isinstance(sys, np.ndarray) else sys for sys in (sys1, sys2))
    if is_scalar and isinstance(sys1, ct.TransferFunction):
        model = proper_model(sys2, "sys2", sys1.dt)
        matrix = None if model.hidden_instability else model.transfer_matrix
        if matrix and (matrix.order <= CANONICAL_STATES or not _has_sections(matrix)):
            return sys1, for_control(matrix, sys2.dt)
    return state_space_of(sys1, "sys1"), state_space_of(sys2, "sys2")


def _has_sections(matrix: TransferMatrix) -> bool:
    return len(sections(matrix.entries[0][0], matrix.discrete)) > 1


def state_space_of(sys: Any, name: str) -> ct.StateSpace:
    """Return a linear system as python-control's state-space model, with every mode."""
    if isinstance(sys, ct.StateSpace):
        return sys
    realised = _realised(proper_model(sys, name), name)
    realised.dt = getattr(sys, "dt", None)
    return realised


def _realised(model: LinearSystem, name: str) -> ct.StateSpace:
    if model.inherited_pole is not None:
        raise ValueError(f"{model.hidden_instability} Else give {name} in state-space form.")
    # A model of python-control could not carry a reading to the results that rest on it.
    for reading in model.readings:
        if isinstance(reading, CommonFactor):
            raise ValueError(f"{name} cannot be put in state-space form as it is. {reading}")
    if model.is_conditional:
        raise ValueError(
            f"The entries of {name} share an unstable pole only to rounding. Give it in "
            "state-space form, such as control.minreal(control.ss(G))."
        )
    return for_control(model.all_states, model.dt)
