"""Sectors, and Lur'e systems: a linear plant closed by ``w = phi(z)`` with phi in a sector.

For a sector from a to b, the signals ``above = w - a z`` and ``below = b z - w`` have a product
that is not negative. If the map is time-invariant with its slope in the sector they also rise
together, so each is a subgradient of a convex function F of the other, with ``F >= F(0) = 0``. That
gives the Zames-Falb and Popov terms. In a normal form each is hard: its integral from rest is never
negative.
"""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.constraints import disc
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    dot,
    exact,
    identity,
    symmetric_product,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import (
    BlockDiagram,
    closed_by,
    paths,
    side_by_side,
    state_space_diagram,
)
from control_sg.proof.models.elements import Element, Iqc, Perturbation, inner_product, require
from control_sg.proof.models.normal_form import Flow, NormalForm
from control_sg.proof.models.state_space import Realisation

# The exact test of well-posedness takes a determinant at each corner of the box of gains.
MAX_CORNERS = 4096


class Filter(NamedTuple):
    """``s' = A s + B e``; each state's impulse response is positive and sums to 1."""

    A: RationalArray
    B: RationalArray


def _filter(poles: tuple[float, ...], discrete: bool) -> Filter:
    """Return first-order lags with these poles; in discrete time, a chain of as many delays."""
    order = len(poles)
    if discrete:
        return Filter(identity(order, order, -1), identity(order, 1))
    require(min(poles) > 0, "The poles of the filters must be positive.")
    return Filter(-exact(poles) * identity(order), exact(poles)[:, None])


def zames_falb(
    above: FloatArray, below: FloatArray, states: FloatArray, lag: Filter, odd: bool
) -> tuple[list[FloatArray], list[FloatArray]]:
    """Return the rates of the filters' states, and the forms.

    By convexity ``g(t) (e(t) - e(t - d)) >= F(e(t)) - F(e(t - d))``, whose integral is not
    negative; a filter averages this over delays d. Filtering ``below`` gives the causal terms and
    filtering ``above`` the anticausal ones. For an odd map F is even, so the sign may be changed.
    """
    rates, forms = [], []
    for g, e, lagged in zip((above, below), (below, above), np.split(states, 2), strict=True):
        rates.append(lag.A @ lagged + lag.B @ e)
        forms += [
            symmetric_product(g, e - sign * row) for row in lagged for sign in (1, -1)[: 1 + odd]
        ]
    return rates, forms


def popov(above: FloatArray, below: FloatArray, slope: FloatArray) -> list[FloatArray]:
    """Return the forms for a z that starts at 0 and has the derivative ``slope``.

    Their integrals are the areas between the map and the two edges of its sector.
    """
    return [symmetric_product(above, slope), symmetric_product(below, slope)]


def is_well_posed(D: RationalArray, sectors: Sequence["SectorElement"]) -> bool:
    """Return whether ``I - D K`` is proved invertible for all gains K in the sectors.

    A loop with no cycle always is. Scalar sectors are decided at the corners of their box, and
    others by the small-gain theorem after a loop transformation.
    """
    ends, sizes = np.array([(s.lower, s.upper) for s in sectors]), [s.size for s in sectors]
    owner = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    if not paths(owner.T @ D.astype(bool) @ owner).diagonal().any():
        return True
    ends = np.repeat(ends, sizes, axis=0)
    eye, finite = identity(len(D)), np.isfinite(ends)
    if max(sizes) == 1 and 2 ** len(D) <= MAX_CORNERS:
        # The determinant is linear in each gain, so its sign at the corners decides.
        gains, direct = exact(np.where(finite, ends, np.sign(ends))), exact(finite.astype(int))
        corners = itertools.product(*([(i, 0), (i, 1)] for i in range(len(D))))
        places = (tuple(np.transpose(corner)) for corner in corners)
        values = [rational.determinant(eye * direct[at] - D * gains[at]) for at in places]
        return min(values) > 0 or max(values) < 0
    if not finite.all():
        return False
    lower, upper = exact(ends).T
    centred, radii = eye - D * (lower + upper) / 2, (upper - lower) / 2
    if not rational.determinant(centred):
        return False
    # The small-gain theorem, for the loop about the centres, with each channel weighted.
    loop = radii[:, None] * dot(rational.inverse(centred), D)
    varies = radii != 0
    loop, weights = loop[varies][:, varies], 1 / radii[varies]
    room = np.diag(weights) - dot(loop.T * weights, loop)
    return rational.is_positive_semidefinite(room) and bool(rational.determinant(room))


def finite_ends(lower: float, upper: float) -> FloatArray:
    """Return the ends of a range, with a large number in place of an infinite one."""
    far = 100 * max(min(abs(lower), abs(upper)), 1)
    return np.nan_to_num([lower, upper], posinf=far, neginf=-far)


@dataclass(frozen=True, eq=False)
class SectorElement(Element):
    """Any memoryless map of `size` channels with ``<y - lower u, upper u - y> >= 0``.

    Attributes
    ----------
    by_channel : bool
        Whether it acts on each channel alone, with the slope of each in the sector.
    slope_restricted : bool
        Whether it is also time-invariant.
    odd : bool
        Whether it changes sign with its input.
    time_invariant : bool
        Whether it is one fixed map, whatever its slopes.
    strict : bool
        Whether it is stated to be 0 only at 0.
    corners, slopes : tuples
        The straight pieces of a map that is known; else both are empty.
    member : float or None
        The gain that is its linear member, if that is not the usual one.
    """

    lower: float
    upper: float
    size: int = 1
    by_channel: bool = False
    slope_restricted: bool = False
    odd: bool = False
    time_invariant: bool = False
    strict: bool = False
    corners: tuple[Fraction, ...] = ()
    slopes: tuple[Fraction, ...] = ()
    member: float | None = None
    name: str = "sector"

    def __post_init__(self) -> None:
        is_sector = self.lower <= self.upper and min(abs(self.lower), abs(self.upper)) < np.inf
        require(is_sector and self.size > 0, "A sector needs a channel, and a finite end.")
        gains = [] if self.member is None else [Fraction(self.member)]
        gains += self.slopes
        require(all(self.lower <= k <= self.upper for k in gains), "A slope is outside its sector.")
        if self.corners or self.slopes:
            are_rising = all(a < b for a, b in itertools.pairwise(self.corners))
            fits = are_rising and len(self.slopes) == len(self.corners) + 1
            require(fits and self.slope_restricted and self.by_channel, "Its pieces make no map.")
            mirrored = tuple(-corner for corner in self.corners[::-1]), self.slopes[::-1]
            require(not self.odd or mirrored == (self.corners, self.slopes), "It is not odd.")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return 0, self.size, self.size

    @property
    def has_dynamic_multipliers(self) -> bool:
        """Whether Popov and Zames-Falb terms hold for it."""
        return self.slope_restricted and self.by_channel and 0 < self.upper - self.lower < math.inf

    @property
    def has_popov_terms(self) -> bool:
        """Whether it is one fixed map of each channel alone, so that it has an integral."""
        is_fixed = self.time_invariant or self.slope_restricted
        return is_fixed and (self.by_channel or self.size == 1) and self.lower < self.upper

    @property
    def slopes_at_rest(self) -> tuple[Fraction, Fraction]:
        """Those of a known map, just below 0 and just above."""
        return self.slopes[bisect_left(self.corners, 0)], self.slopes[bisect_right(self.corners, 0)]

    @property
    def member_gain(self) -> float:
        """The gain that is its linear member: by default 0, or else the middle of the sector."""
        if self.member is not None:
            return self.member
        return 0.0 if self.lower <= 0 <= self.upper else finite_ends(self.lower, self.upper).mean()

    def leaves(self, edge: float) -> bool:
        """Return whether its graph meets that edge of its sector only at 0."""
        if self.strict and not edge:
            return True
        return bool(self.slopes) and edge not in self.slopes_at_rest

    def known_constraints(self) -> FloatArray:
        return disc(self.lower, self.upper)[None]

    def margins(self, u: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``y - lower u`` and ``upper u - y``; for an infinite bound, u in its place."""
        number: Any = exact if u.dtype == object else float
        return (
            u if math.isinf(self.lower) else y - number(self.lower) * u,
            u if math.isinf(self.upper) else number(self.upper) * u - y,
        )

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return one flow with no state, and ``v = (u, y)``."""
        u, y = np.split(identity(2 * self.size), 2)
        flow = Flow(x=u[:0], next=u[:0], u=u, y=y, forms=(symmetric_product(*self.margins(u, y)),))
        return NormalForm(flows=(flow,)).rounded()

    def increments(self, discrete: bool) -> "SectorElement":
        """The secant of each channel is a gain in the sector, which varies in time."""
        if not (self.by_channel or self.lower == self.upper):
            raise Inapplicable(
                f"{self.name} has no incremental graph: a Sector bounds a map's gain, and not its "
                "slope. State the slopes with slope_restricted(lower, upper)."
            )
        return SectorElement(self.lower, self.upper, self.size, by_channel=True, name=self.name)

    def multipliers(self) -> BlockDiagram:
        """Return ``w = k z + d`` for a gain k in the sector, with its IQCs on (above, below, z)."""
        m, lower, upper = self.size, self.lower, self.upper
        if lower == upper:
            return BlockDiagram.gain(lower * np.eye(m))
        d, z = np.split(identity(2 * m), 2)
        w = d + exact(self.member_gain) * z
        above, below, _, _, _, slope = np.split(identity(6 * m), 6)
        signs = (1, -1)[: 1 + self.odd] if self.has_dynamic_multipliers else ()
        terms = [Iqc(inner_product(above, below), signs, pointwise=True)]
        if self.has_popov_terms:
            terms += [Iqc(sign * inner_product(above, slope)) for sign in (1, -1)]

        def transformation(
            total: FloatArray, M: ComplexArray, signals: ComplexArray
        ) -> tuple[Any, Any]:
            """``above`` and its partner in the IQC are a passive pair."""
            above, below, *_, slope = np.split(signals, 6, axis=1)
            weight, popov = total[0, m], total[0, 5 * m]
            partner = ((weight + M[:, None, None]) * below + popov * slope) / weight
            return np.sqrt(weight) * (above + partner), np.sqrt(weight) * above

        block = Perturbation((m, 3 * m), tuple(terms), self.name, transformation)
        return BlockDiagram((block,), np.vstack([*self.margins(z, w), z, w]))


@dataclass(frozen=True, eq=False)
class LureElement(Element):
    """A plant whose last outputs z and last inputs w are closed by sectors, ``w = phi(z)``."""

    plant: Realisation
    sectors: tuple[SectorElement, ...]
    name: str = "Lur'e system"

    def __post_init__(self) -> None:
        k = self.channels
        require(0 < k < min(self.plant.shape), "The sectors must leave the plant some channels.")
        if not is_well_posed(self.plant.exact[3][-k:, -k:], self.sectors):
            raise Inapplicable(
                "The plant's feedthrough from w to z forms an algebraic loop that is not proved "
                "to have a solution for every gain in the sector. Put a strictly proper filter in "
                "the loop, or narrow the sector."
            )

    @property
    def channels(self) -> int:
        """The number of channels that the sectors close."""
        return sum(sector.size for sector in self.sectors)

    @property
    def sizes(self) -> tuple[int, int, int]:
        n, m, p = self.plant.sizes
        return n, m - self.channels, p - self.channels

    def diagram(self) -> BlockDiagram:
        """Return the plant and the sectors as blocks of their own."""
        model = self.plant
        plant = state_space_diagram(model.exact_block, model.order, model.discrete or 0, self.name)
        return closed_by(plant, side_by_side([BlockDiagram.of(each) for each in self.sectors]))

    def increments(self, discrete: bool) -> "LureElement":
        return replace(self, sectors=tuple(each.increments(discrete) for each in self.sectors))

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return one flow with ``v = (x, u, w)``, and a form for each sector."""
        return self._form(None, discrete)

    def filtered_form(self, discrete: bool, lags: tuple[float, ...]) -> NormalForm | None:
        if lags:
            return self._form(_filter(lags, discrete), discrete, has_popov=not discrete)
        if discrete or not any(sector.has_popov_terms for sector in self.sectors):
            return None
        return self._form(None, discrete, has_popov=True)

    def _form(self, lag: Filter | None, discrete: bool, has_popov: bool = False) -> NormalForm:
        """Return the form with ``v = (x, the states of the lags, u, w)``."""
        n, m, p = self.sizes
        known = sum(sector.has_dynamic_multipliers for sector in self.sectors)
        ends = np.cumsum([n, 2 * known * len(lag.A) if lag else 0, m, self.channels])
        x, lag_states, u, w = np.split(identity(ends[-1]), ends[:-1])
        rate, y, z = np.split(dot(self.plant.exact_block, np.vstack([x, u, w])), [n, n + p])
        cuts = np.cumsum([sector.size for sector in self.sectors])[:-1]
        unused = iter(np.split(lag_states, max(known, 1)))
        rates, forms = [rate], []
        equalities: list[FloatArray] = []
        for sector, zi, wi in zip(self.sectors, np.split(z, cuts), np.split(w, cuts), strict=True):
            above, below = sector.margins(zi, wi)
            if sector.lower == sector.upper:
                equalities.extend(above)
                continue
            forms.append(symmetric_product(above, below))
            if lag and sector.has_dynamic_multipliers:
                states = next(unused)
                lag_rates, terms = zames_falb(above, below, states, lag, sector.odd)
                rates += lag_rates
                forms += terms
            if has_popov and sector.has_popov_terms and not zi[:, n:].any():
                forms += popov(above, below, dot(zi[:, :n], rate))
        x, zeros = np.vstack([x, lag_states]), np.array(equalities) if equalities else None
        flow = Flow(x=x, next=np.vstack(rates), u=u, y=y, forms=tuple(forms), zeros=zeros)
        return NormalForm(flows=(flow,), discrete=discrete).rounded()
