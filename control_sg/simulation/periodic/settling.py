"""The motion on which a system settles under a sine, by simulation from rest."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from control_sg.linear.lti_models import LinearSystem
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.models.block_diagram import BlockDiagram, in_series
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.linear import TimeBase
from control_sg.proof.models.state_space import Realisation
from control_sg.simulation.periodic.elements import NoPeriodicMotion
from control_sg.simulation.response import SimulationError, hybrid_response
from control_sg.systems.connected import delays_a_jump
from control_sg.systems.hybrid import simplest_system

PERIODS = (6, 24, 96, 384, 1536)  # of the runs that are tried in turn
POINTS, POINTS_PER_CYCLE = 256, 32  # the least in a period of the input, and of the harmonic
#: A harmonic has settled if it changes by less than this share; the second is for discrete time.
SETTLED, SETTLED_MEAN = 1e-4, 2e-3
SMALL = 0.01  # a harmonic below this share of the first is judged against that
SMOOTHING = 4  # the corner of the filter against aliasing, over the harmonic's frequency
PEAK_POINTS = 1024  # in a period, for a peak
UNSETTLED = f"it has not settled after {PERIODS[-1]} periods"


def simulated_harmonic(
    diagram: BlockDiagram, dt: TimeBase, phasors: ComplexArray, omega: float, order: int
) -> ComplexArray:
    """Return the outputs' phasors at ``order * omega``, for the inputs' at `omega`."""
    # The elements' inputs must settle too, as they may be on their way to a corner.
    count, rows = diagram.shape[0], diagram.ports(is_element)[0]
    diagram = BlockDiagram(diagram.blocks, np.vstack([diagram.wiring, diagram.wiring[rows]]))
    if dt:
        # If the period is a whole number of samples, the zeros fall about midway between two.
        step, shift = omega * dt, np.exp(0.49j * omega * dt)
        phasors, gain = phasors * shift, shift**order
    else:
        # The filter takes in every jump and spike between the time points.
        step, gain = 2 * np.pi / max(POINTS, POINTS_PER_CYCLE * order), (1 + 1j / SMOOTHING) ** -2
        diagram = in_series(_lags(SMOOTHING * order * omega).repeated(diagram.shape[0]), diagram)
        # Straight lines between the samples would shrink the sine.
        phasors = phasors / np.sinc(step / (2 * np.pi)) ** 2
    for y in _runs(diagram, dt, phasors, omega, step):
        earlier, last = (
            np.array([_phasors(y, n * step, end) for n in (0, 1, order)]) for end in (5 / 6, 1)
        )
        change, sizes = np.abs(last - earlier), np.abs(last) + LEAST_DIVISOR
        of_outputs = change[2, :count] / np.maximum(sizes[2], SMALL * sizes[1])[:count]
        of_inputs = change[:2, count:] / sizes[:2, count:].max(axis=0)
        if max(of_outputs.max(), of_inputs.max()) <= (SETTLED_MEAN if dt else SETTLED):
            return last[2, :count] / gain
    raise NoPeriodicMotion(UNSETTLED)


def simulated_peak(
    diagram: BlockDiagram, dt: TimeBase, phasors: ComplexArray, omega: float
) -> FloatArray:
    """Return the largest absolute value of each output in the steady motion."""
    step = omega * dt if dt else 2 * np.pi / PEAK_POINTS
    for y in _runs(diagram, dt, phasors, omega, step):
        *_, earlier, last = (abs(sixth).max(axis=1) for sixth in np.array_split(y, 6, axis=1))
        if np.all(abs(last - earlier) <= (SETTLED_MEAN if dt else SETTLED) * last):
            return last
    raise NoPeriodicMotion(UNSETTLED)


def _runs(
    diagram: BlockDiagram, dt: TimeBase, phasors: ComplexArray, omega: float, step: float
) -> Iterator[FloatArray]:
    """Yield the outputs of ever longer runs, in which the sine advances by `step` a time point."""
    if not dt and delays_a_jump(diagram):
        raise NoPeriodicMotion("a delay takes jumps straight to an element; move or filter it")
    system = simplest_system(diagram, dt or 0)
    for periods in PERIODS:
        samples = np.arange(round(periods * max(2 * np.pi / step, POINTS)))
        # An input that fades in hardly excites the slow modes.
        fade = np.sin(np.pi / 2 * np.minimum(6 * samples / len(samples), 1) ** 2) ** 2
        u = fade * (phasors[:, None] * np.exp(1j * step * samples)).imag
        try:
            y = hybrid_response(system, samples * (float(dt or 0) or step / omega), u).y
        except (SimulationError, ValueError) as error:
            raise NoPeriodicMotion(f"it cannot be simulated ({error})") from None
        yield y


def _lags(corner: float) -> BlockDiagram:
    A, B = corner * np.array([[-1.0, 0], [1, -1]]), corner * np.eye(2, 1)
    parts = Realisation(A, B, np.eye(1, 2, 1), np.zeros((1, 1)))
    return BlockDiagram.of(LinearSystem(parts, "filter", 0))


def _phasors(y: FloatArray, step: float, end: float) -> Any:
    """Return the Fourier coefficients over half of the run, under a window that rejects a drift."""
    length = y.shape[1] // 2
    samples = round(end * y.shape[1]) - length + np.arange(length)
    window = np.sin(np.pi * np.arange(length) / length) ** 4
    return 2j * y[:, samples] @ (window * np.exp(-1j * step * samples)) / window.sum()
