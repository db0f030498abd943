"""`interconnect` and `append`: python-control's connections, for this package's systems too."""

import re
from typing import Any

import control as ct
import numpy as np

from control_sg.linear.adapter import is_nlsys
from control_sg.linear.delay import DelaySystem
from control_sg.linear.diagrams import diagram_of
from control_sg.linear.lti_models import LinearSystem
from control_sg.proof.arithmetic.rational import dot, exact
from control_sg.proof.models.block_diagram import (
    BlockDiagram,
    Delay,
    connect,
    delay_form_of,
    side_by_side,
)
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.linear import LinearBlock, TimeBase, shared_time_base
from control_sg.signal_names import check_system_name, checked_names
from control_sg.system_interface import Model
from control_sg.systems.feedback import state_space_of
from control_sg.systems.hybrid import as_part, simplest_system


def interconnect(
    syslist: Any,
    connections: Any = None,
    inplist: Any = None,
    outlist: Any = None,
    params: Any = None,
    check_unused: bool = True,
    add_unused: bool = False,
    ignore_inputs: Any = None,
    ignore_outputs: Any = None,
    warn_duplicate: bool | None = None,
    debug: bool = False,
    **keywords: Any,
) -> Any:
    """Connect systems by the names of their signals, as `control.interconnect` does.

    Parameters
    ----------
    syslist : list of systems
        python-control's linear systems and summing junctions, and any of this package's, with
        delays or one measured response. A sector of no stated size has one channel.
    connections : list, optional
        By default each input is the sum of the outputs that have its name. False or an empty list
        connects nothing.
    inplist, outlist : list, optional
        The signals that are the inputs and the outputs of the result.
    params, check_unused, add_unused, ignore_inputs, ignore_outputs, warn_duplicate, debug
        As for `control.interconnect`.
    **keywords
        As there, such as ``inputs``, ``outputs``, ``name`` and ``dt``. ``states`` names the states
        of the systems in the order of `syslist`. The result keeps the states of nonlinear elements
        first, and its ``state_labels`` show where each name went.

    Returns
    -------
    system
        python-control's own if all the systems are. Else the result is exact, and of the class that
        the operators would give: a `DelaySystem`, the class of its one element, a `LureSystem` or
        a `ConnectedSystem`.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> parts = [
    ...     ct.summing_junction(["r", "-y"], "e"),
    ...     sg.fore(inputs="e", outputs="v"),
    ...     sg.saturation(inputs="v", outputs="u"),
    ...     ct.tf(1, [1, 1], inputs="u", outputs="y"),
    ... ]
    >>> sg.interconnect(parts, inputs="r", outputs="y", name="loop")
    <ConnectedSystem loop: ['r'] -> ['y']>
    """
    if not isinstance(syslist, list | tuple) or not syslist:
        raise TypeError(f"syslist must be a list of systems; got {syslist!r:.60}.")
    names = [f"syslist[{k}]" for k in range(len(syslist))]
    for sys, name in zip(syslist, names, strict=True):
        if not isinstance(sys, ct.InputOutputSystem):
            raise TypeError(
                f"{name} must be a system with named signals; got {type(sys).__name__}. Write a "
                "gain as control.ss([], [], [], k), and a saturation as control_sg.saturation."
            )
    check_system_name(keywords.get("name"))
    keywords |= {
        "inplist": inplist,
        "outlist": outlist,
        "params": params,
        "check_unused": check_unused,
        "add_unused": add_unused,
        "ignore_inputs": ignore_inputs,
        "ignore_outputs": ignore_outputs,
        "warn_duplicate": warn_duplicate,
        "debug": debug,
    }
    states = keywords.pop("states", None)
    if not any(isinstance(sys, Model | ct.FrequencyResponseData) for sys in syslist):
        parts = [
            sys if is_nlsys(sys) else _realised(sys, k)
            for sys, k in zip(syslist, names, strict=True)
        ]
        if states is not None and all(part.nstates is not None for part in parts):
            states = checked_names(states, "states", sum(part.nstates for part in parts), None)
        return _wired_by_control(parts, connections, keywords | {"states": states})
    diagrams, dt = _diagrams(syslist, names, keywords.pop("dt", None))
    # python-control works out the wiring, on stand-ins that have only the names.
    wired = _wired_by_control(_stand_ins(syslist), connections, keywords)
    into = exact(np.hstack([wired.connect_map, wired.input_map]))
    from_outputs, from_inputs = np.hsplit(wired.output_map, [wired.connect_map.shape[1]])
    if not (wired.ninputs and wired.noutputs):
        raise ValueError(
            "The connection must have an input and an output; give inputs= and outputs=."
        )
    out = exact(np.pad(from_outputs, ((0, 0), (0, wired.ninputs)))) + dot(exact(from_inputs), into)
    diagram = connect(diagrams, np.vstack([into, out]))
    if states is not None:
        states = _in_order_of_result(states, diagrams, keywords.get("state_prefix", "x"))
    system = _system_of(diagram, dt, states)
    system.update_names(name=wired.name, inputs=wired.input_labels, outputs=wired.output_labels)
    return system


def append(*systems: Any, **labels: Any) -> Any:
    """Put systems side by side, each on inputs and outputs of its own, as `control.append` does.

    Parameters
    ----------
    *systems : systems, numbers or matrices
        python-control's linear systems, and any of this package's. A number, and a sector of no
        stated size, have one channel. One measured response may stand beside a nonlinear element.
    name, inputs, outputs, states : optional
        The names of the result and its signals. ``states`` is read as by `interconnect`.

    Returns
    -------
    system
        A `StateSpace` if no system is of this package's classes, and else as for `interconnect`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.append(sg.rate_limit(60, 20), sg.saturation(25), name="actuators")
    <LureSystem actuators: ['u[0]', 'u[1]'] -> ['y[0]', 'y[1]']>
    """
    if not systems:
        raise TypeError("append needs at least one system.")
    if unknown := labels.keys() - {"name", "inputs", "outputs", "states"}:
        raise TypeError(
            f"append got the unknown keyword {min(unknown)!r}; it takes name, inputs, outputs and "
            "states."
        )
    check_system_name(labels.get("name"))
    names = [f"systems[{k}]" for k in range(len(systems))]
    diagrams, dt = _diagrams(systems, names, None)
    diagram, states = side_by_side(diagrams), labels.pop("states", None)
    if states is not None:
        states = _in_order_of_result(states, diagrams, "x")
    if any(isinstance(sys, Model) for sys in systems) or not all(
        isinstance(block, LinearBlock) for block in diagram.blocks
    ):
        system = _system_of(diagram, dt, states)
    else:
        parts = (state_space_of(sys, name) for sys, name in zip(systems, names, strict=True))
        # These are copies, as python-control returns a single system itself.
        system = ct.append(*(ct.ss(*ct.ssdata(part), dt) for part in parts))
        labels["states"] = states
    for kind, size in zip(("outputs", "inputs"), diagram.shape, strict=True):
        labels[kind] = checked_names(labels.get(kind), kind, size, None)
    system.update_names(**{key: value for key, value in labels.items() if value is not None})
    return system


def _diagrams(systems: Any, names: list[str], dt: TimeBase) -> tuple[list[BlockDiagram], TimeBase]:
    """Return the diagram of each system, and the time base that they share with `dt`."""
    beside = dt or next(filter(None, (getattr(sys, "dt", None) for sys in systems)), None)
    models = [as_part(sys, name, beside) for sys, name in zip(systems, names, strict=True)]
    for model, name in zip(models, names, strict=True):
        dt = shared_time_base(dt, model.dt, name)
    for model in models:
        model.check_period(dt)
    return [diagram_of(model) for model in models], dt


def _system_of(diagram: BlockDiagram, dt: TimeBase, states: Any) -> Any:
    """Return the system of a diagram, in the simplest of this package's classes."""
    if not any(map(is_element, diagram.blocks)):
        return delay_system(diagram, dt, states)
    system = simplest_system(diagram, dt)
    system.update_names(states=states)
    return system


def _wired_by_control(systems: list[Any], connections: Any, keywords: dict[str, Any]) -> Any:
    """Call `control.interconnect`, and explain the errors that it leaves to Python."""
    if isinstance(connections, list) and not connections:
        connections = False
    try:
        return ct.interconnect(systems, connections, **keywords)
    except (IndexError, AttributeError) as error:
        raise ValueError(
            "python-control cannot read this wiring. Each connection must list an input and then "
            "the outputs that feed it, no name may be empty, and add_unused needs inputs= and "
            "outputs= as lists of names."
        ) from error


def _in_order_of_result(states: Any, parts: list[BlockDiagram], prefix: str) -> list[str]:
    """Take names in the order of the parts, and return those of the elements' states first."""
    in_element: list[bool] = []
    for part in parts:
        # A part that is itself a connection has the states of its elements first, too.
        in_element += [True] * sum(block.order for block in part.blocks if is_element(block))
        linear = (block for block in part.blocks if isinstance(block, LinearSystem))
        in_element += [False] * sum(block.all_states.order for block in linear)
    names = checked_names(states, "states", len(in_element), None)
    if not isinstance(names, list):
        return [f"{prefix}[{k}]" for k in range(len(in_element))]
    return [names[k] for k in np.argsort(np.logical_not(in_element), kind="stable")]


def delay_system(diagram: BlockDiagram, dt: TimeBase, states: Any = None) -> Any:
    """Return the `DelaySystem` of a diagram of rational blocks and delays."""
    if not all(isinstance(block, LinearBlock | Delay) for block in diagram.blocks):
        raise TypeError(
            "Measured data can be appended, or connected by name, only beside a nonlinear element. "
            "Use the operators of MeasuredSystem, or give the two sides of a loop to sg_certify."
        )
    return DelaySystem(delay_form_of(diagram, dt, "The connected system"), 0, states=states)


def _realised(sys: Any, name: str) -> ct.StateSpace:
    """Return a linear system in state-space form, as python-control's own can drop a mode."""
    if isinstance(sys, ct.StateSpace):
        return sys
    realised = state_space_of(sys, name)
    realised.update_names(inputs=sys.input_labels, outputs=sys.output_labels)
    realised.name = sys.name
    return realised


def _stand_ins(syslist: Any) -> list[ct.NonlinearIOSystem]:
    """Systems that share a name, as two HIGS do by default, get their places added to it."""
    # python-control reads a dot as the end of a system's name, and a leading minus as a sign.
    given = (getattr(sys, "sysname", None) or sys.name for sys in syslist)
    names = [re.sub(r"\.|^-|^$", "_", name) for name in given]
    stand_ins = []
    for k, (sys, name) in enumerate(zip(syslist, names, strict=True)):
        signals = {"inputs": sys.input_labels or 1, "outputs": sys.output_labels or 1}
        stand_ins.append(ct.nlsys(None, lambda *_: 0, **signals))
        stand_ins[-1].name = name if names.count(name) == 1 else f"{name}_{k}"
    return stand_ins
