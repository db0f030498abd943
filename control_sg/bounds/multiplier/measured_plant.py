"""A measured block in a diagram: the responses at which an inequality is checked, and its count.

Nothing here is proved. Beside the samples come responses that the data leave open: between them,
at every phase where they are too coarse, and beyond both ends.
"""

from functools import cached_property

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.linear.block_diagram import BlockDiagram, Delay
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.measured import Measurement
from control_sg.linear.measured_algebra import last_slope, product
from control_sg.linear.measured_ends import WHOLE_SLOPE

PHASES = np.exp(2j * np.pi * np.arange(12) / 12)
#: Rings of this share of a size stand for the disc, which the straight lines between them fill.
RINGS = np.concatenate([PHASES, PHASES[::2] / 2, [0]]) / np.cos(np.pi / 12)
BEYOND = np.geomspace(1, 1e4, 33)
COARSE_BINS = 30  # to a decade; coarse steps in one bin share their rings
ROLL_OFF = (
    "Above its last frequency, the response of {} is taken to fall by {} dB a decade or more."
)


class MeasuredPlant:
    """A measurement, with its frequencies as a `MatrixFraction` counts them."""

    def __init__(self, data: Measurement) -> None:
        self.data, self.curve = data, data.curve
        falls = self.curve.high.radius > 0 and not data.period
        #: The power of the frequency, 0 to 2, with which it is taken to fall beyond the data.
        self.roll_off = int(np.clip(WHOLE_SLOPE - last_slope(data), 0, 2)) * falls

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the multiplier route takes on trust, beside what any use of the data does."""
        return (ROLL_OFF.format(self.data.name, 20 * self.roll_off),) * bool(self.roll_off)

    @cached_property
    def _samples(self) -> tuple[FloatArray, ComplexArray]:
        omega, values = self.data.samples
        if period := self.data.period:
            angles = np.angle(np.exp(1j * omega * period))
            values = np.where(angles[:, None, None] < 0, values.conj(), values)
            omega = np.tan(np.abs(angles) / 2)
        omega, index = np.unique(omega, return_index=True)
        return omega, values[index]

    @property
    def frequencies(self) -> FloatArray:
        """The measured frequencies."""
        return self._samples[0]

    def between(self, omega: FloatArray) -> ComplexArray:
        """Return the response on straight lines between the samples, and its asymptote below."""
        own, values = self._samples
        place = np.interp(omega, own, np.arange(len(own)))
        step = np.minimum(place.astype(int), max(len(own) - 2, 0))
        share = (place - step)[:, None, None]
        result = (1 - share) * values[step] + share * values[np.minimum(step + 1, len(own) - 1)]
        if (below := omega < own[0]).any():
            # The part of the phase that the slope does not explain vanishes with the frequency.
            count = self.curve.integrators
            order = count if values.shape[1:] == (1, 1) else np.ceil(count / min(values.shape[1:]))
            ratio, first = omega[below, None, None] / own[0], values[0] * 1j**order
            result[below] = (first.real + 1j * ratio * first.imag) / (1j * ratio) ** order
        return result

    def left_open(self) -> tuple[FloatArray, ComplexArray]:
        """Return frequencies and responses for the coarse steps, and above the last sample."""
        (own, values), curve = self._samples, self.curve
        coarse = np.flatnonzero(curve.loci.coarse)
        ends = curve.omega[np.append(coarse, coarse + 1)]
        omega = np.tan(ends * self.data.period / 2) if self.data.period else ends
        sizes = np.tile(curve.loci.coarse[coarse], 2)
        order = np.argsort(-sizes, kind="stable")
        bins = np.round(COARSE_BINS * np.log10(np.maximum(omega[order], np.finfo(float).tiny)))
        kept = order[np.unique(bins, return_index=True)[1]]
        omega, sizes, far = omega[kept], sizes[kept], own[-1] * BEYOND
        if curve.high.radius:
            omega = np.append(omega, far)
            sizes = np.append(sizes, curve.high.radius / BEYOND**self.roll_off)
        shapes = self.between(omega)
        norms = np.linalg.norm(shapes, 2, axis=(1, 2))
        shapes = (
            shapes
            * (np.maximum(sizes, norms * (omega <= own[-1])) / np.where(norms, norms, 1))[
                :, None, None
            ]
        )
        rings = (RINGS[:, None, None, None] * shapes).reshape(-1, *values.shape[1:])
        settled = far[: len(far) * (not curve.high.radius)]
        held = np.repeat(values[-1:].real, len(settled), axis=0)
        return np.append(np.tile(omega, len(RINGS)), settled), np.concatenate([rings, held])

    def objection(self, diagram: BlockDiagram) -> str | None:
        """Return why the Nyquist count does not show a linear diagram stable, if it does not."""
        data = self.data
        if any(isinstance(block, Delay) for block in diagram.blocks):
            return f"A delay beside {data.name} cannot be counted; multiply the data by it first."
        rest = diagram.between(
            *(np.zeros(shape) for shape in ((1, diagram.shape[0]), (diagram.shape[1], 1)))
        )
        A, B, C, D = (whole := rest.realisation(bool(data.dt))).unrounded
        around = whole.from_exact(A, B[:, 1:], C[1:], D[1:, 1:], discrete=whole.discrete)
        controller = LinearSystem(around, "The rest of the loop", data.dt)
        try:
            loop = (
                product(controller, data)
                if data.shape[1] <= data.shape[0]
                else product(data, controller)
            )
        except ValueError as error:
            return str(error)
        if loop.hidden_instability:
            return loop.hidden_instability
        if any(low <= 1 <= high for low, high in loop.curve.filled):
            return f"The Nyquist count on {data.name} is not that of a stable loop, or is in doubt."
        return None
