"""A system with one element, in which a linear block stands in for that element."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.linear.response import near_resonances, refined_grid
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.simulation.periodic.linear_part import (
    block_response,
    block_roots,
    root_sizes,
    wired_response,
)

#: The table runs these factors below and above the corners, with so many frequencies in a decade.
BELOW, ABOVE, PER_DECADE = 100, 1e5, 50
FAR_DECADES = 12  # a crossover counts as a corner up to so many decades above the others
#: The table has frequencies at these multiples of a resonance's width from the resonance.
NEAR_RESONANCE = np.sinh(np.linspace(-4, 4, 65))
LARGEST_STEP = 0.04  # of the sensitivity between two of its frequencies, relative to 1 or itself
MOST_REFINED = 20_000  # a table with more frequencies is left as it is
LOOP_GAIN_AT_END = 0.03  # the most at the last sample of data, above which they are taken as 0


@dataclass(frozen=True, eq=False)
class BaseLoop:
    """A diagram whose first block is the element, and the linear block that takes its place.

    The first inputs and outputs of `stand_in` are extra ones. They become the last inputs and
    outputs of the loop: the places where the nonlinearity acts, and the signals that it reads.
    """

    diagram: BlockDiagram
    stand_in: Any
    omega: FloatArray

    @cached_property
    def _wiring(self) -> FloatArray:
        outputs, inputs = np.subtract(self.stand_in.shape, self.diagram.blocks[0].shape)
        wiring = np.pad(rounded(self.diagram.wiring), ((inputs, outputs), (outputs, inputs)))
        wiring[:inputs, -inputs:], wiring[-outputs:, :outputs] = np.eye(inputs), np.eye(outputs)
        return wiring

    @cached_property
    def _blocks(self) -> list[Any]:
        return [self.stand_in, *self.diagram.blocks[1:]]

    def response(
        self, omega: FloatArray, above_data: complex = np.nan
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return a matrix for each frequency, and the return difference."""
        responses = [block_response(block, omega, 0, above_data) for block in self._blocks]
        return wired_response(responses, self._wiring, len(omega))

    @cached_property
    def table(self) -> tuple[FloatArray, ComplexArray, ComplexArray]:
        """Frequencies that resolve the whole response, and the two results of `response` there."""

        def evaluate(omega: FloatArray) -> ComplexArray:
            values, return_difference = self.response(omega, above_data=0)
            return np.column_stack([return_difference, values.reshape(len(omega), -1)])

        def too_wide(omega: FloatArray, rows: ComplexArray) -> IntArray:
            sensitivity = 1 / rows[:, 0]
            allowed = LARGEST_STEP * np.maximum(abs(sensitivity[1:]), 1)
            is_wide = abs(np.diff(sensitivity)) > allowed
            return np.flatnonzero(is_wide & (len(omega) < MOST_REFINED))

        with np.errstate(all="ignore"):
            grid, rows = refined_grid(self._first_grid(), evaluate, too_wide, rounds=4, parts=6)
        known = np.isfinite(rows).all(axis=1)
        inputs = self._wiring.shape[1] - sum(block.shape[0] for block in self._blocks)
        return grid[known], rows[known, 1:].reshape(known.sum(), -1, inputs), rows[known, 0]

    def _first_grid(self) -> FloatArray:
        roots = np.concatenate([block_roots(block) for block in self._blocks])
        delays = [float(block.length) for block in self._blocks if isinstance(block, Delay)]
        data = [block.samples[0] for block in self._blocks if getattr(block, "samples", None)]
        corners = np.concatenate([root_sizes(roots), np.reciprocal(delays), self.omega[[0, -1]]])
        low, high = corners.min() / BELOW, self._crossover_above(corners.max()) * ABOVE
        plain = np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)))
        grid = np.unique(np.concatenate([plain, near_resonances(roots, NEAR_RESONANCE), *data]))
        return grid[grid > 0]

    def _crossover_above(self, corner: float) -> float:
        """Return the first decade from a corner on at which the loop's gain has stopped falling."""
        decades = corner * 10.0 ** np.arange(FAR_DECADES)
        gains = abs(self.response(decades, above_data=0)[1])
        return decades[np.argmin(gains[:-1] > 5 * gains[1:])]

    @cached_property
    def _in_loop(self) -> list[Any]:
        """The stand-in, and the other blocks that lie on a cycle."""
        on_cycle = self.diagram.on_cycle()[1:]
        return [self.stand_in, *(b for b, on in zip(self._blocks[1:], on_cycle, strict=True) if on)]

    def seems_unstable(self) -> bool:
        """Return whether the Nyquist criterion finds an unstable pole on the table; it is no proof.

        The return difference times the blocks' denominators is the characteristic function. Its
        phase rises by 90 degrees for each stable root, and falls by as much for an unstable one.
        """
        grid, _, return_difference = self.table
        forms = filter(None, (getattr(block, "delay_form", None) for block in self._in_loop))
        poles = np.concatenate([np.empty(0), *(form.core.data.poles for form in forms)])
        # Each factor is divided by a positive number, against overflow.
        lags = (1j * grid - poles[:, None]) / (grid + abs(poles[:, None]))
        characteristic = return_difference * lags.prod(axis=0)
        turn = np.angle(characteristic[1:] / characteristic[:-1]).sum()
        # The slope of the gain over the first octave counts the roots below the table, less the
        # integrators of data.
        ends = [0, np.searchsorted(grid, 2 * grid[0])]
        factors = np.vstack([return_difference[ends], 1j * grid[ends] - poles[:, None]])
        (slope,) = np.diff(np.log(abs(factors)).sum(axis=0)) / np.diff(np.log(grid[ends]))
        stated = sum(getattr(block, "unstable_poles", 0) for block in self._in_loop)
        unstable = stated + (len(poles) - slope) / 2 - turn / np.pi
        return bool(unstable > 0.5)

    def data_end_early(self) -> bool:
        """Return whether the loop still has much gain where its data end."""
        grid, _, return_difference = self.table
        ends = [block.samples[0][-1] for block in self._in_loop if getattr(block, "samples", None)]
        return bool(np.any(abs(np.interp(ends, grid, return_difference) - 1) > LOOP_GAIN_AT_END))
