"""The Nyquist count of a linear block diagram that has one measured block."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from control_sg.linear.lti_models import LinearSystem
from control_sg.measured.known_systems import KnownSystem, Operand, connected
from control_sg.measured.measurement import Measurement, counted
from control_sg.measured.response_set import ResponseSet, what_to_measure
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.closed_loop import seen_by
from control_sg.proof.models.linear import DelayForm

REST = "The rest of the loop"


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
        known = KnownSystem(_rest_of_the_loop(diagram, data), REST, data.dt, data.responses)
    except ValueError as error:
        return Count(reason=str(error))
    if objection := data.hidden_instability or known.core.hidden_instability:
        return Count(reason=objection)
    sides: list[Operand] = [known, data.responses]
    left, right = sides if data.shape[1] <= data.shape[0] else sides[::-1]
    return count_of_loop(connected(left, right, True, f"the loop with {data.name}"), 1)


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
            reason="The Nyquist curve turns anticlockwise more often than its poles allow. "
            "State the unstable ones, as MeasuredSystem(frd, unstable_poles=...)."
        )
    if poles <= responses.doubtful_poles:
        advice = what_to_measure(responses, np.zeros(1))
        return Count(
            reason=f"The count depends on whether an unstable pole lies below the data. {advice}"
        )
    poles -= responses.doubtful_poles
    words = "at least " * bool(responses.doubtful_poles) + counted(poles, "unstable pole")
    return Count(False, poles, f"By the Nyquist criterion it has {words}.")


def _rest_of_the_loop(diagram: BlockDiagram, data: Measurement) -> DelayForm:
    """Return the map from the data's outputs to their inputs."""
    rest = seen_by(diagram, lambda block: block is data)
    delays = tuple(block.length for block in rest.blocks if isinstance(block, Delay))
    if len(delays) > 1 and _has_delays_in_series(diagram, data):
        prompt = rest.replaced(
            lambda b: BlockDiagram.gain([[1.0]]) if isinstance(b, Delay) else None
        )
        core = LinearSystem(prompt.realisation(bool(data.dt)), REST, data.dt)
        return DelayForm(core, sum(delays, Fraction(0)))
    return DelayForm(LinearSystem(rest.realisation(bool(data.dt)), REST, data.dt), internal=delays)


def _has_delays_in_series(diagram: BlockDiagram, data: Measurement) -> bool:
    """Return whether every cycle through the data passes each delay, and no other cycle does."""
    is_data = np.array([block is data for block in diagram.blocks])
    is_delay = np.array([isinstance(block, Delay) for block in diagram.blocks])
    cuts = np.eye(len(is_data), dtype=bool)[is_delay]
    is_passed = all(not diagram.opened(cut).on_cycle()[is_data[~cut]].any() for cut in cuts)
    return is_passed and not diagram.opened(is_data).on_cycle()[is_delay[~is_data]].any()
