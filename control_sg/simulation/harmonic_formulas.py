"""The harmonics of bare elements under a sine, in closed form.

A signal ``Im(Y exp(j n omega t))`` has the phasor Y. Each function gives the output's for the input
``amplitude * sin(omega t)``, or None if it has no formula.
"""

from typing import Any

import numpy as np
from scipy import linalg

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import identity
from control_sg.proof.models.resets import with_other_law
from control_sg.systems.higs import HigsSystem
from control_sg.systems.maps.sectors import StaticMap
from control_sg.systems.resets.system import ResetSystem

GROWS = 1 + 1e-9  # a map over half a period with a greater spectral radius has no steady state


class NoPeriodicMotion(ValueError):
    """The response to a sine does not settle on a motion with its period."""


def closed_form(element: Any, amplitude: float, omega: float, order: int) -> ComplexArray | None:
    """Return the phasors of one harmonic, for an element with one input."""
    if isinstance(element, StaticMap):
        return _of_map(element, amplitude, order)
    if isinstance(element, HigsSystem):
        unit = _of_higs(element, omega, order)
    else:
        unit = _of_reset(element, omega, order) if isinstance(element, ResetSystem) else None
    return None if unit is None else amplitude * unit


def _of_map(phi: StaticMap, amplitude: float, order: int) -> ComplexArray:
    """The output falls back along the path on which it rose."""
    ends = np.arcsin(np.clip(np.concatenate([[-np.inf], phi.corners / amplitude, [np.inf]]), -1, 1))
    terms = phi.offsets, amplitude * phi.slopes, 0
    rising = _fourier(order, ends[:-1], ends[1:], *terms)
    return np.array([rising - (-1) ** order * np.conj(rising)])


def _of_higs(higs: HigsSystem, omega: float, order: int) -> ComplexArray | None:
    """It integrates from each zero of the input until it meets the limit, and then follows that."""
    (A, B, C, D), gain = higs.parts, higs.limit[-1]
    if higs.nstates > 1 or A.any() or not B[0, 0] * gain > 0:
        return None
    rate = B[0, 0] / omega
    angle = 2 * np.arctan(gain / rate)
    half = _fourier(
        order, np.array([0, angle]), np.array([angle, np.pi]), [rate, 0], [0, gain], [-rate, 0]
    )
    return C[:, 0] * 2 * half * (order % 2) + D[:, 0] * (order == 1)


def _fourier(
    n: int, start: FloatArray, end: FloatArray, level: Any, sine: Any, cosine: Any
) -> complex:
    """Return the share in a phasor of ``level + sine sin(t) + cosine cos(t)`` on intervals."""

    def integral(k: int) -> ComplexArray:
        width = end - start
        return width * np.sinc(k * width / (2 * np.pi)) * np.exp(-0.5j * k * (start + end))

    forward = (np.asarray(cosine) - 1j * np.asarray(sine)) / 2
    total = level * integral(n) + forward * integral(n - 1) + forward.conj() * integral(n + 1)
    return complex(1j / np.pi * total.sum())


def _of_reset(sys: ResetSystem, omega: float, order: int) -> ComplexArray | None:
    """With a trigger that no reset disturbs, the jumps are impulses of alternating sign."""
    twin = with_other_law(sys._element) if sys.trigger is None else None
    crossing = ResetSystem(sys.base, twin.R, trigger=twin.trigger) if twin else sys
    if crossing.trigger is None or sys.dwell >= np.pi / omega or not _has_free_trigger(crossing):
        return None
    (A, B, C, D), eye = sys.parts, np.eye(sys.nstates)
    linear = np.linalg.solve(1j * omega * eye - A, B[:, 0])
    trigger = crossing.trigger @ np.append(linear, 1)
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


def _has_free_trigger(sys: ResetSystem) -> bool:
    """Return whether the trigger depends on no state that a reset changes."""
    seen, links = sys._element.trigger[: sys.nstates] != 0, sys.parts.A != 0
    for _ in range(sys.nstates):
        seen = seen | (seen @ links)
    return not (sys._element.R != identity(sys.nstates))[seen].any()
