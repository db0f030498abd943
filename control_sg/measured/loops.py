"""The Nyquist count of a linear block diagram that has one measured block."""

from typing import NamedTuple

import numpy as np

from control_sg.linear.block_diagram import BlockDiagram, Delay
from control_sg.linear.lti_models import FrequencyModel, LinearSystem
from control_sg.measured.advice import what_to_measure
from control_sg.measured.known_systems import KnownSystem, connected, lowest_frequency
from control_sg.measured.measurement import Measurement, counted
from control_sg.measured.response_set import ResponseSet


class Count(NamedTuple):
    """What all responses of the measured block agree on.

    Attributes
    ----------
    is_stable : bool
    unstable_poles : int
        The closed loop has at least this many; 0 if it is stable, or if that is not known.
    reason : str
        Why it is not shown to be stable.
    """

    is_stable: bool = False
    unstable_poles: int = 0
    reason: str = ""


def measured_block(diagram: BlockDiagram) -> Measurement | None:
    """Return the measured block of a diagram, if it has one."""
    return next((block for block in diagram.blocks if isinstance(block, Measurement)), None)


def count_of_diagram(diagram: BlockDiagram) -> Count:
    """Return the count of a linear diagram, with every state of its known blocks."""
    data = measured_block(diagram)
    assert data is not None
    try:
        rest, delay = _rest_of_the_loop(diagram, data)
        known = KnownSystem(rest, data.dt, lowest_frequency(data.responses))
    except ValueError as error:
        return Count(reason=str(error))
    if objection := data.hidden_instability or rest.hidden_instability:
        return Count(reason=objection)
    known.delay = delay * (data.period or 1)
    sides = (known, data.responses) if data.shape[1] <= data.shape[0] else (data.responses, known)
    return count_of_loop(connected(*sides, True, f"the loop with {data.name}"), 1)


def count_of_loop(responses: ResponseSet, sign: int) -> Count:
    """Return the count for a loop gain that is fed back with this sign."""
    if responses.objection:
        return Count(reason=responses.objection)
    with np.errstate(all="ignore"):
        if (poles := responses.closed_loop_poles(sign)) is None:
            advice = what_to_measure(responses, responses.omega[responses.reaches(sign)])
            return Count(reason=f"The Nyquist curve may pass through the critical point. {advice}")
    if not poles:
        return Count(is_stable=True)
    if poles < 0:
        return Count(
            reason="The Nyquist curve turns anticlockwise more often than its unstable poles allow. "
            "State their number, as MeasuredSystem(frd, unstable_poles=...)."
        )
    if poles <= responses.doubtful_poles:
        advice = what_to_measure(responses, np.zeros(1))
        return Count(reason=f"The count depends on whether an unstable pole is that slow. {advice}")
    poles -= responses.doubtful_poles
    words = "at least " * bool(responses.doubtful_poles) + counted(poles, "unstable pole")
    return Count(False, poles, f"By the Nyquist criterion it has {words}.")


def _rest_of_the_loop(diagram: BlockDiagram, data: Measurement) -> tuple[FrequencyModel, float]:
    """Return the rational map from the data's outputs to their inputs, and the delay in it."""
    outputs, inputs = diagram.shape
    closed = diagram.between(np.zeros((1, outputs)), np.zeros((inputs, 1)))
    rest = closed.opened(lambda block: block is data)
    delays = [block for block in rest.blocks if isinstance(block, Delay)]

    def around(delayed: float) -> LinearSystem:
        """Return it with this gain in place of each delay."""
        gain = BlockDiagram.gain([[delayed]])
        whole = rest.replaced(lambda block: gain if isinstance(block, Delay) else None)
        model = whole.realisation(bool(data.dt))
        A, B, C, D = model.unrounded
        model = model.from_exact(A, B[:, 1:], C[1:], D[1:, 1:], discrete=model.discrete)
        return LinearSystem(model, "The rest of the loop", data.dt)

    if not delays:
        return around(1), 0.0
    is_looped = any(
        isinstance(b, Delay) and x for b, x in zip(rest.blocks, rest.on_cycle(), strict=True)
    )
    undelayed = around(0).realisation
    if len(delays) > 1 or is_looped or undelayed.order or undelayed.D.any():
        raise ValueError(
            f"Only one delay in series with {data.name} can be counted. Replace the others by "
            "control.pade, or multiply the data by them first."
        )
    return around(1), float(delays[0].length)
