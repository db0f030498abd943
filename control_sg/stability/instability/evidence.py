"""What shows that a loop is unstable."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import Inapplicable
from control_sg.simulation.response import HybridResponse, hybrid_response
from control_sg.stability.instability.fates import Fate, LimitCycle
from control_sg.stability.instability.follower import (
    Follower,
    can_pass_corners,
    has_corners,
    system_of,
)
from control_sg.stability.loop import Loop
from control_sg.systems.hybrid import HybridSystem

LINEAR_MEMBER = "an unstable linear member"
#: A motion that leaves rest is first followed for this many periods, or for this growth if sooner.
FIRST_PERIODS, FIRST_GROWTH = 12, 1e6
WORK = 6000  # in events; it takes a few seconds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evidence:
    """Why a loop is unstable, with a motion that shows it. ``print(evidence)`` says it in words.

    Attributes
    ----------
    test, reason : str
    pole : complex or None
        The unstable pole, if a linear loop shows it.
    growth : float or None
        Else the factor by which a motion near rest grows in each `period`. A motion that is found
        far from rest has neither. Nor have measured data, which show no motion.
    amplitude, omega : float or None
        The peak of y1 and the frequency of the limit cycle on which the motion settles. They are
        None if it grows without bound, or if no cycle is found; the description says which.
        They are simulated when first read or printed.
    member : dict or None
        For an uncertain loop, the value of each uncertain element in the member that fails. Either
        side's ``member`` method takes it.
    system : system
        The closed loop of that member, from (w1, w2) to (y1, y2).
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
    >>> evidence = sg.sg_certify(ct.tf(10, [1, 3, 2, 0]), sg.saturation()).evidence
    >>> round(evidence.amplitude, 2), round(evidence.omega, 2)
    (2.07, 1.4)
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
    member: dict[Any, Any] | None = None
    #: The search that found it, which gives it again from the loop alone.
    search: Callable[[Loop], "Evidence | None"]
    #: The closed loop with each map as it is near 0, if the motion stays there.
    near_zero: HybridSystem | None = None
    #: What becomes of the motion, if the search has followed it beyond the corners of the maps.
    fate: Fate | None = None

    @property
    def amplitude(self) -> float | None:
        """The peak of y1 on the limit cycle, if there is one."""
        return self._fate.amplitude if isinstance(self._fate, LimitCycle) else None

    @property
    def omega(self) -> float | None:
        """The frequency of the limit cycle, if there is one."""
        return self._fate.omega if isinstance(self._fate, LimitCycle) else None

    @property
    def _is_near_rest(self) -> bool:
        """Whether the motion is shown only while it is small, so that a map may yet bound it."""
        if self.fate or self.loop.has_data or self.test == LINEAR_MEMBER:
            return False
        return any(map(has_corners, self.loop.closed.elements))

    @cached_property
    def _fate(self) -> Fate | None:
        """What becomes of the motion in the end. A switching law is not followed."""
        loop = self.loop
        if not self._is_near_rest:
            return self.fate
        switches = self.schedule is not None and self.schedule.ndim > 1
        if switches or not can_pass_corners(loop):
            return None
        if self.pole is None:
            assert self.growth and self.period
            period = self.period / (loop.dt or 1)
            exponent = complex(np.log(self.growth), 2 * np.pi) / period
        else:
            exponent = complex(np.log(self.pole)) if loop.dt else self.pole
        duration = 1 / max(
            exponent.imag / (2 * np.pi * FIRST_PERIODS), exponent.real / np.log(FIRST_GROWTH)
        )
        with suppress(Inapplicable), np.errstate(all="ignore"):
            follower = Follower(loop.closed.diagram(), loop, self.schedule)
            duration = max(duration, 2 * follower.motion.delays.max(initial=0))
            found = follower.follow(self.initial_state, duration, WORK, reach=1.01)
            return found.fate if found else None
        return None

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
        if self.fate or self.loop.has_data or self.loop.is_linear:
            return self.reason
        if not self._is_near_rest:
            return f"{self.reason} The motion grows without bound."
        if self._fate is None:
            return f"{self.reason} Small motions grow. Whether they stay bounded is not known."
        return f"{self.reason} The motion that grows from rest {self._fate.words(self.loop.dt)}."

    def __repr__(self) -> str:
        return f"<Evidence: {self.test}>"
