"""The search for multipliers where the linear part behind a map has poles on the boundary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.linear.diagrams import diagram_of
from control_sg.measured.measurement import Measurement
from control_sg.proof.arithmetic.floats import BoolArray, ComplexArray, FloatArray
from control_sg.proof.checker import Inapplicable, equal
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, in_series
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.transfer_matrix import SCATTER
from control_sg.proof.models.uncertain import DelayElement, DynamicsElement, GainElement
from control_sg.proof.multipliers.axis_poles import (
    MINUS_POPOV,
    SECTOR,
    AxisPoles,
    AxisStability,
    axis_poles,
    holds_in_gaps,
    member_cases,
    polygon,
    vanishes_at_rest,
    with_inner_member,
)
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier
from control_sg.search.multipliers.inequalities import SearchedInequality
from control_sg.search.multipliers.members import at_corner, corners
from control_sg.search.multipliers.search import MultiplierSearch

#: The reach of a gap in the grid, as a share of the distance to the nearest other pole or zero. A
#: proof takes it times the first of the `WIDENINGS` that passes.
GAP, WIDENINGS = 1e-3, (30, 6, 1, 0.1, 0.01)
#: With one or two integrators, no filter turns by more than so many radians in the gap about 0.
SLOWEST_FILTER = {1: 0.03, 2: 0.002}
#: At the ends of the gap about an undamped mode, the linear term is this share of the inequality.
TILT = 0.05


def with_known_factors(system: Network) -> Network:
    """Return a system in which scalar data stand apart from their known factors."""

    def apart(block: Any) -> BlockDiagram | None:
        if not (isinstance(block, Measurement) and block.parts and block.parts.is_product):
            return None
        sides = block.parts[:2]
        if all(side.samples for side in sides) or any(x.shape not in (None, (1, 1)) for x in sides):
            return None
        return in_series(*(diagram_of(side).replaced(apart) for side in sides))

    if not any(isinstance(block, Measurement) for block in system.blocks):
        return system
    return replace(system, parts=system.diagram().replaced(apart))


def poles_behind_map(system: Network) -> AxisPoles | None:
    """Return the known poles on the boundary of a system that may hold data."""
    if any(isinstance(b, Measurement) and b.shape != (1, 1) for b in system.blocks):
        return None
    return axis_poles(with_known_factors(system))


class AxisInequality(SearchedInequality):
    """The inequality with the middle of the sector as its member, and gaps about the poles.

    Attributes
    ----------
    given : Network
        The system that a proof is about.
    """

    def __init__(self, system: Network, poles: AxisPoles) -> None:
        self.poles, self.given = poles, system
        if poles.integrators > 2:
            raise Inapplicable(
                f"The map has {poles.integrators} integrators behind it, and with a limit no more "
                "than two return to rest from every start."
            )
        super().__init__(with_inner_member(with_known_factors(system)), None, False)

    def forms_of(self, signals: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """Near the poles, the terms are measured against ``|V|^2``."""
        W, sizes = super().forms_of(signals)
        return W, sizes * np.minimum(np.abs(signals[:, None, self.poles.side]), 1)

    @cached_property
    def gaps(self) -> FloatArray:  # type: ignore[override]
        """Intervals about the poles, narrow beside every other mode of the linear member."""
        modes = self.system.perturbed.replaced(self._at_rest).realisation(self.discrete).poles
        roots = [self.part.roots, (modes - 1) / (modes + 1) if self.discrete else modes]
        gaps = []
        for omega in self.places:
            distances = np.abs(np.concatenate(roots) - 1j * omega)
            # The poles themselves are among the roots, scattered by rounding.
            typical = omega or np.median(distances[distances > 0])
            reach = GAP * distances[distances > SCATTER * typical].min(initial=omega or np.inf)
            gaps.append([max(omega - reach, 0), omega + reach])
        return np.array(gaps)

    @property
    def places(self) -> list[float]:
        """The frequencies of the poles."""
        _, integrators, square = self.poles
        return [0.0] * bool(integrators) + ([] if square is None else [float(square) ** 0.5])

    def corners(self, gap: FloatArray) -> list[complex]:
        """Return a polygon that holds every response of the data, if any, in the gap about 0."""
        center, radius = self.measured.disc(*gap) if self.measured else (0j, 0.0)
        corners = polygon(center, radius)
        if not (radius < np.inf and member_cases(self.system, self.poles, corners)):
            raise Inapplicable(
                "With data or unknown dynamics, the map may have one known integrator behind it, "
                "and those none. They must be few, have one channel, and lie in no inner loop."
            )
        return corners

    def _at_rest(self, block: Any) -> BlockDiagram | None:
        """Return what a block that is not rational is near frequency 0."""
        if isinstance(block, Measurement):
            return BlockDiagram.gain(block.values[0].real)
        if isinstance(block, GainElement):
            return block.member(block.middle(0), 0)
        if isinstance(block, LinearBlock):
            return None
        return BlockDiagram.gain(np.eye(*block.shape) * isinstance(block, Delay | DelayElement))


class AxisSearch(MultiplierSearch):
    """The search outside the gaps about the poles, with the check of each answer inside them."""

    inequality: AxisInequality
    #: The multipliers and the gaps of the last candidate that held in its gaps.
    _last: tuple[tuple[Multiplier, ...], FloatArray] | None = None
    _tried: Multiplier | None = None

    def terms(self, hard: bool) -> Multiplier:
        """Return those of the pool that the gaps allow."""
        pool, inequality = super().terms(hard), self.inequality
        is_allowed = pool.form <= MINUS_POPOV
        if integrators := inequality.poles.integrators:
            turn = np.abs(pool.sign * pool.power) * pool.tau * inequality.gaps[0, 1]
            is_allowed &= turn < SLOWEST_FILTER[integrators]
        has_dynamics = any(isinstance(block, DynamicsElement) for block in inequality.system.blocks)
        if integrators == 2 or inequality.measured or has_dynamics:
            is_allowed &= vanishes_at_rest(pool)
        return pool.take(is_allowed)

    def prove(self, candidates: Sequence[Candidate]) -> tuple[BoolArray, bool]:
        """Prove one candidate in the widest gaps that Taylor's theorem can, and then outside."""
        inequality, ((supply, multiplier),) = self.inequality, candidates
        multipliers = (multiplier,) if inequality.poles.square is None else self._tilted(multiplier)
        places = np.array(inequality.places)[:, None]
        is_new, self._tried = not equal(multiplier, self._tried), multiplier
        for widening in WIDENINGS * is_new:
            gaps = places + widening * (inequality.gaps - places)
            data = inequality.corners(gaps[0])
            if holds_in_gaps(inequality.system, inequality.poles, gaps, multipliers, data):
                self._boxes, self._last = self._boxes_outside(gaps), (multipliers, gaps)
                holds, learnt = super().prove([Candidate(supply, each) for each in multipliers])
                if holds.all() or learnt:
                    return np.array([holds.all()]), learnt
                break
        # It has too little room, which more filters may give, unless the last ones changed nothing.
        return np.zeros(1, bool), is_new and self.add_filters()

    def proof(self) -> AxisStability | None:
        """Return the proof, if one is found."""
        if self.stability() is None or self._last is None:
            return None
        return AxisStability(self.inequality.given, *self._last, self.inequality.witnesses)

    def _tilted(self, multiplier: Multiplier) -> tuple[Multiplier, ...]:
        """Return two multipliers near one, which rise and which fall through the undamped mode."""
        inequality, gap = self.inequality, self.inequality.gaps[-1]
        omega, signals = gap, inequality.signals(gap)
        if ends := corners(inequality):
            opened, omega = inequality.part.at(inequality.rows, gap), np.tile(gap, len(ends))
            signals = np.concatenate([at_corner(inequality, opened, each) for each in ends])
        W = inequality.forms_of(signals)[0][..., 0, 0]

        def rise_and_mean(terms: Multiplier) -> tuple[FloatArray, FloatArray]:
            values = -(terms.at(omega, inequality.discrete) * terms.weight * W[:, terms.form]).real
            return (values[1::2] - values[::2]) / 2, (values[1::2] + values[::2]) / 2

        rise, mean = (each.sum(axis=1, keepdims=True) for each in rise_and_mean(multiplier))
        lags = Multiplier.plain(np.full(2, SECTOR))._replace(
            sign=np.ones(2, np.intp), power=np.array([1, -1]), tau=np.full(2, 1 + 1 / gap[0])
        )
        spare = self.terms(True).take(self.terms(True).sign == 0).plus(lags)
        spare_rise, spare_mean = rise_and_mean(spare)
        tilted = []
        for way in (1, -1):
            helps = (way * spare_rise > 0).all(axis=0)
            purity = np.abs(spare_rise / (np.abs(spare_mean) + np.abs(spare_rise))).min(axis=0)
            best = int(np.argmax(np.where(helps, purity, -1)))
            weight = np.max((TILT * way * mean - rise)[:, 0] / spare_rise[:, best])
            tilted.append(multiplier.plus(spare.take([best]).times(max(weight, 0))))
        return tuple(tilted)
