"""The harmonics of bare elements under a sine, in closed form.

A signal ``Im(Y exp(j n omega t))`` has the phasor Y. Each function gives the output's for the input
``amplitude * sin(omega t)``, or None if it has no formula.
"""

from typing import Any

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import identity, rounded
from control_sg.proof.models.resets import with_other_law
from control_sg.systems.higs import HigsSystem
from control_sg.systems.maps.sectors import StaticMap
from control_sg.systems.resets.system import ResetSystem

GROWS = 1 + 1e-9  # a map over half a period with a greater spectral radius has no steady state


class NoPeriodicMotion(ValueError):
    """The response to a sine does not settle on a motion with its period."""


def has_closed_form(element: Any) -> bool:
    """Return whether an element that is driven by a sine has a formula for its harmonics."""
    if isinstance(element, HigsSystem):
        A, B, *_ = element.parts
        return element.nstates == 1 and not A.any() and B[0, 0] * element.limit[-1] > 0
    if isinstance(element, ResetSystem):
        return _has_free_trigger(element)
    return isinstance(element, StaticMap)


def closed_form(element: Any, amplitude: float, omega: float, order: int) -> ComplexArray | None:
    """Return the phasors of one harmonic, for an element with one input."""
    if not has_closed_form(element):
        return None
    if isinstance(element, StaticMap):
        return _of_map(element, amplitude, order)
    if isinstance(element, HigsSystem):
        return amplitude * higs_harmonic(element, np.array([omega]), order)[0]
    unit = _of_reset(element, omega, order)
    return None if unit is None else amplitude * unit


def _of_map(phi: StaticMap, amplitude: float, order: int) -> ComplexArray:
    """The output falls back along the path on which it rose."""
    ends = np.arcsin(np.clip(np.concatenate([[-np.inf], phi.corners / amplitude, [np.inf]]), -1, 1))
    terms = phi.offsets, amplitude * phi.slopes, 0
    rising = _fourier(order, ends[:-1], ends[1:], *terms).sum()
    return np.array([rising - (-1) ** order * np.conj(rising)])


def higs_harmonic(higs: HigsSystem, omega: FloatArray, order: int) -> ComplexArray:
    """Return a row of phasors for each frequency, for an input of amplitude 1.

    It integrates from each zero of the input until it meets the limit, and then follows that.
    """
    (_, B, C, D), gain = higs.parts, higs.limit[-1]
    rate = B[0, 0] / omega[:, None]
    angle = 2 * np.arctan(gain / rate)
    half = _fourier(order, 0, angle, rate, 0, -rate) + _fourier(order, angle, np.pi, 0, gain, 0)
    return C[:, 0] * 2 * half * (order % 2) + D[:, 0] * (order == 1)


def _fourier(n: int, start: Any, end: Any, level: Any, sine: Any, cosine: Any) -> ComplexArray:
    """Return the part in a phasor of ``level + sine sin(t) + cosine cos(t)`` on each interval."""

    def integral(k: int) -> ComplexArray:
        width = end - start
        return width * np.sinc(k * width / (2 * np.pi)) * np.exp(-0.5j * k * (start + end))

    forward = (np.asarray(cosine) - 1j * np.asarray(sine)) / 2
    total = level * integral(n) + forward * integral(n - 1) + forward.conj() * integral(n + 1)
    return 1j / np.pi * total


def _of_reset(sys: ResetSystem, omega: float, order: int) -> ComplexArray | None:
    """With a trigger that no reset disturbs, the jumps are impulses of alternating sign."""
    row = crossing_trigger(sys)
    if row is None or sys.dwell >= np.pi / omega:
        return None
    (A, B, C, D), eye = sys.parts, np.eye(sys.nstates)
    linear = np.linalg.solve(1j * omega * eye - A, B[:, 0])
    trigger = row @ np.append(linear, 1)
    if not trigger:
        return None
    # Time is counted from a zero of the trigger, where the linear state is Im(linear / phase).
    phase, flow = trigger / abs(trigger), linalg.expm(A * np.pi / omega)
    if np.abs(np.linalg.eigvals(sys.R @ flow)).max() > GROWS:
        raise NoPeriodicMotion("its state grows from one reset to the next")
    after = np.linalg.solve(eye + sys.R @ flow, (sys.R - eye) @ (linear / phase).imag)
    impulses = 2j * omega / np.pi * (after + flow @ after) * phase**order * (order % 2)
    jumps = C @ np.linalg.solve(1j * order * omega * eye - A, impulses)
    return jumps + (C @ linear + D[:, 0]) * (order == 1)


def crossing_trigger(sys: ResetSystem) -> FloatArray | None:
    """Return the trigger of the crossing law that an element has, or that its law amounts to."""
    if sys.trigger is not None:
        return sys.trigger
    twin = with_other_law(sys._element)
    return None if twin is None or twin.trigger is None else rounded(twin.trigger)


def _has_free_trigger(sys: ResetSystem) -> bool:
    """Return whether it has a trigger that depends on no state that a reset changes."""
    if (trigger := crossing_trigger(sys)) is None:
        return False
    seen, links = trigger[: sys.nstates] != 0, sys.parts.A != 0
    for _ in range(sys.nstates):
        seen = seen | (seen @ links)
    return not (identity(sys.nstates) != sys._element.R)[seen].any()
