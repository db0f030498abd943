"""What shows that a loop is unstable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import is_element
from control_sg.simulation.response import HybridResponse, hybrid_response
from control_sg.stability.loop import Loop
from control_sg.systems.hybrid import HybridSystem, simplest_system
from control_sg.systems.interconnect import delay_system


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evidence:
    """Why a loop is unstable, with a motion that grows. ``print(evidence)`` says it in words.

    Attributes
    ----------
    test, reason : str
    pole : complex or None
        The unstable pole, if a linear loop shows it.
    growth : float or None
        Else the factor by which the motion grows in each `period`. Measured data show neither, and
        no motion.
    system : system
        The closed loop, from (w1, w2) to (y1, y2).
    initial_state, timepts, schedule : arrays
        The arguments of `hybrid_response` that give the motion, with no input. The schedule is None
        unless the loop is a family.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> evidence = sg.sg_certify(ct.tf(1, [1, -3]), 1).evidence
    >>> evidence.pole, bool(abs(evidence.response().outputs[0, -1]) > 1000)
    ((2+0j), True)
    """

    test: str
    reason: str
    loop: Loop
    initial_state: FloatArray
    timepts: FloatArray
    schedule: FloatArray | None = None
    pole: complex | None = None
    growth: float | None = None
    period: float | None = None
    #: The search that found it, which gives it again from the loop alone.
    search: Callable[[Loop], "Evidence | None"]
    #: The closed loop with each map as it is near 0, if the motion stays there.
    near_zero: HybridSystem | None = None

    @property
    def system(self) -> HybridSystem:
        """The closed loop."""
        return system_of(self.loop.closed.diagram(), self.loop)

    def response(self) -> HybridResponse:
        """Simulate the motion; see the class for an example."""
        if self.loop.has_data:
            raise TypeError(
                "This evidence is a Nyquist count on measured data, and has no motion to simulate. "
                "The verdict's plot() draws the loop."
            )
        system = self.near_zero or self.system
        return hybrid_response(system, self.timepts, 0, self.initial_state, schedule=self.schedule)

    def __str__(self) -> str:
        return self.reason

    def __repr__(self) -> str:
        return f"<Evidence: {self.test}>"


def system_of(diagram: BlockDiagram, loop: Loop) -> HybridSystem:
    """Return the system of a loop's diagram, to be simulated."""
    build = simplest_system if any(map(is_element, diagram.blocks)) else delay_system
    return build(diagram, loop.dt)


def even_times(duration: float, loop: Loop, count: int = 1000) -> FloatArray:
    """Return times for about that long; in discrete time, one for each sample."""
    if not loop.dt:
        return np.linspace(0, duration, count + 1)
    return np.arange(int(np.clip(duration, 2, 1e5)) + 1.0) * loop.dt
