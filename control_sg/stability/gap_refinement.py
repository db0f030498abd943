"""The distance between the two regions of a loop test, refined where they come closest.

The fixed region is the inverse graph of ``sign * H1``; the scaled one is the graph of H2. The
outer regions bound the distance from below, and the inner hulls from above. Each round queries the
oracles at the closest points, until the two bounds agree.
"""

import numpy as np

from control_sg.geometry.closest_points import RESOLUTION, TOUCH, Pairs, Separation, least_gap
from control_sg.geometry.region import Region
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.search.refinement import Refinement

MAX_ROUNDS = 50
#: A gain margin beyond this factor gets only a few rounds, and then stays a lower bound. If the
#: true one is infinite, the refinement might never end.
WIDE_MARGIN, FEW_ROUNDS = 1000, 6
#: An overlap that comes only at some tau below 1 gets this many rounds, each at about this many
#: contacts. After that the hard test decides.
SWEEP_ROUNDS, SWEEP_CONTACTS = 16, 8
WIDEST_MARGIN = 1e8  # a gain margin beyond this is not refined at all
INFINITE = 1e50  # an inverse point beyond this stands for infinity
INVERSE_OF_ZERO = 1e60  # stands for 1 / 0


class GapRefinement:
    """The graphs of H1 and H2, each final (a Region) or open to refinement."""

    def __init__(
        self, first: Region | Refinement, second: Region | Refinement, sign: int, *, swept: bool
    ) -> None:
        self.sides, self.sign, self.swept = (first, second), sign, swept

    def separate(self, tol: float) -> Separation:
        """Refine until the distances and gain margins are right to `tol` of themselves."""
        outer = self._separation(inner=False)
        if not any(isinstance(side, Refinement) for side in self.sides):
            return outer
        ends, second = outer.fixed.corners, self.sides[1]
        if isinstance(second, Refinement) and len(ends) == 1 and outer.fixed.bounded:
            # One exterior about the critical point gives the whole distance from it at once.
            second.refine_near(ends[:0], [ends[0].real])
            outer = self._separation(inner=False)
        for round_ in range(MAX_ROUNDS):
            if not self._refine(outer, tol, WIDEST_MARGIN if round_ < FEW_ROUNDS else WIDE_MARGIN):
                break
            outer = self._separation(inner=False)
            if round_ >= SWEEP_ROUNDS and least_gap(outer.at_one) and not least_gap(outer.overall):
                break
        return outer

    def _separation(self, *, inner: bool) -> Separation:
        first, second = (
            side if isinstance(side, Region) else side.inner if inner else side.outer
            for side in self.sides
        )
        return Separation.in_loop(first, second, self.sign, swept=self.swept)

    def _refine(self, outer: Separation, tol: float, widest: float) -> bool:
        """Ask one round of queries; return whether there were any."""
        distance, margin = least_gap(outer.at_one), least_gap(outer.overall)
        inner = None if margin else self._separation(inner=True)
        open_pairs = []
        # Where the inner hulls meet too, the overlap is real, and no query can undo it.
        if distance or (inner is not None and least_gap(inner.at_one)):
            open_pairs.append(self._unresolved(outer.at_one, tol))
        if self.swept and distance and (inner is None or least_gap(inner.overall)):
            every = 1 if margin else len(outer.overall.factor) // SWEEP_CONTACTS + 1
            open_pairs.append(self._unresolved(outer.overall.take(slice(None, None, every)), tol))
        for touching in (outer.growth, outer.shrinkage) if margin or self.swept else ():
            if len(touching.factor) and 1 / widest < touching.factor[0] < widest:
                # A small error across a boundary is a large one along a ray that grazes it.
                pair, allowed = touching.take(slice(1)), tol * abs(touching.fixed[0]) / 15
                open_pairs.append(pair.take(np.add(*self._errors(pair)) > allowed))
        open_pairs = [pairs for pairs in open_pairs if len(pairs.factor)]
        asked = [self._ask(index, open_pairs) for index in (0, 1) if open_pairs]
        return any(asked)

    def _unresolved(self, pairs: Pairs, tol: float) -> Pairs:
        """Return the pairs that are closer, by more than `tol`, than the inner hulls allow."""
        if not len(pairs.factor):
            return pairs
        upper = self._projections(pairs).gap.min()
        if upper <= 10 * RESOLUTION * abs(pairs.fixed[0]):
            return pairs.take(slice(0))
        return pairs.take(pairs.gap < (1 - tol) * upper)

    def _errors(self, pairs: Pairs) -> tuple[FloatArray, FloatArray]:
        """Return the distances of the fixed and of the scaled points from their inner hulls."""
        fixed, scaled, factor = self._projections(pairs)
        return np.abs(fixed - pairs.fixed), factor * np.abs(scaled - pairs.scaled)

    def _projections(self, pairs: Pairs) -> Pairs:
        """Return the pairs with each point moved onto its side's inner hull."""
        first, second = self.sides
        fixed, scaled = pairs.fixed, pairs.scaled
        if isinstance(first, Refinement):
            fixed = self._invert(first.projections(self._invert(fixed)))
        if isinstance(second, Refinement):
            scaled = second.projections(scaled)
        return Pairs(fixed, scaled, pairs.factor)

    def _invert(self, z: ComplexArray) -> ComplexArray:
        """Map between H1's graph and the fixed region, within the upper half-plane."""
        size = np.maximum(np.abs(z), 1 / INVERSE_OF_ZERO)
        return np.where(z == 0, 1j * INVERSE_OF_ZERO, (self.sign * z.real + 1j * z.imag) / size**2)

    def _ask(self, index: int, open_pairs: list[Pairs]) -> bool:
        """Ask one side about its points of these pairs."""
        side, opposite = self.sides[index], self.sides[1 - index]
        if not isinstance(side, Refinement):
            return False
        if isinstance(opposite, Refinement) and not opposite.certificates:
            # Nothing is apart from the whole plane, and each round would double the constraints.
            return False
        targets: list[ComplexArray] = []
        centers: list[float] = []
        for pairs in open_pairs:
            errors = self._errors(pairs)
            # Skip a side whose error is far below that of the other.
            pairs = pairs.take((errors[index] > 0) & (4 * errors[index] >= errors[1 - index]))
            if not len(pairs.factor):
                continue
            if index == 0:
                own, other = self._invert(pairs.fixed), self._invert(pairs.factor * pairs.scaled)[0]
            else:
                own, other = pairs.scaled, pairs.fixed[0] / pairs.factor[0]
            targets.append(own[np.abs(own) < INFINITE])
            # The greatest empty disc about a real point gives the distance from it at once.
            if other.imag <= 10 * TOUCH * abs(other):
                touches = abs(own[0] - other) <= 10 * TOUCH * abs(other)
                centers += side.centers_in_wedge(other.real) if touches else [other.real]
        return bool(targets) and side.refine_near(np.concatenate(targets), centers)
