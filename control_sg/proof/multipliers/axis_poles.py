"""Multipliers for one map behind which the linear part has poles on the stability boundary.

Those are the poles of the loop with the map at one edge of its sector, as with a saturation that
has given up. The linear member is then taken from the middle of the sector. The signal V, by which
the map's output is inside that edge, vanishes at the poles, and so does the inequality. What is
proved instead is that the inequality exceeds ``eps |V|^2``: by boxes outside a narrow gap about
each pole, and by Taylor's theorem inside. That puts V in L2. If the map leaves the edge everywhere
but at 0, every state then goes to 0.

Frequencies are those of the boxes: in discrete time, ``z = (1 + jw) / (1 - jw)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from flint import acb, acb_mat, acb_series, arb, arb_poly

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import BoolArray, FloatArray
from control_sg.proof.arithmetic.rational import exact, to_flint, working_precision
from control_sg.proof.checker import DirectProof
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, paths
from control_sg.proof.models.closed_loop import seen_by, without_inputs
from control_sg.proof.models.elements import Perturbation
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.sectors import SectorElement
from control_sg.proof.models.uncertain import DelayElement, DynamicsElement, GainElement
from control_sg.proof.multipliers.box_search import BoxSearch
from control_sg.proof.multipliers.inequality import Inequality
from control_sg.proof.multipliers.linear_part import BlockWitness, in_turn
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier

MOST_STATES = 60
MOST_CASES = 64
CORNERS = 8  # of the polygon that holds data or unknown dynamics in a gap
BITS = 128
TERMS = 16  # of each Taylor series
#: The forms of a map: the product of its two margins, and Popov's with either sign.
SECTOR, POPOV, MINUS_POPOV = SUPPLY + np.arange(3)


class AxisPoles(NamedTuple):
    """The poles on the boundary with the map at an edge of its sector.

    Attributes
    ----------
    side : int
        0 for the lower edge and 1 for the upper; it is also the place of V among the map's signals.
    integrators : int
    square : Fraction or None
        The square of the frequency of an undamped mode.
    """

    side: int
    integrators: int
    square: Fraction | None


def single_map(system: Network) -> SectorElement | None:
    """Return the one nonlinear element of a system, if that is a scalar map with finite slopes."""
    elements = system.nonlinear_elements
    if len(elements) != 1 or not isinstance(element := elements[0], SectorElement):
        return None
    return element if element.has_dynamic_multipliers and element.size == 1 else None


def axis_poles(system: Network) -> AxisPoles | None:
    """Return the poles at an edge that the map leaves, or None if there are none."""
    if (element := single_map(system)) is None or system.order > MOST_STATES:
        return None
    for side, edge in enumerate((element.lower, element.upper)):
        if not element.leaves(edge):
            continue
        A, leads = _at_edge(without_inputs(system.diagram()), edge, bool(system.dt))
        n = len(A)
        # The states that share no cycle with a delay, data or an uncertain element give a factor
        # of the characteristic function, whatever those blocks are.
        own = ~(leads & leads.T)[:n, n:].any(axis=1)
        modes = poly.characteristic(A[np.ix_(own, own)])
        modes = poly.bilinear(modes, len(modes) - 1) if system.dt else modes
        integrators = next(power for power, x in enumerate(modes) if x)
        paired = poly.gcd(modes[integrators:], poly.mirror(modes[integrators:]))
        is_undamped = len(paired) == 3 and paired[0] * paired[2] > 0
        if integrators or is_undamped:
            square = Fraction(paired[0], paired[2]) if is_undamped else None
            return AxisPoles(side, integrators, square)
    return None


def _at_edge(diagram: BlockDiagram, edge: float, discrete: bool) -> tuple[Any, BoolArray]:
    """Return A with the map as this gain, and in row i and column j whether j leads to i.

    These count the states, the diagram's own channel, and then each block that is not rational.
    """
    linear = diagram.replaced(lambda b: BlockDiagram.gain([[edge]]) if _is_map(b) else None)
    model = linear.realisation(discrete)
    return model.exact[0], paths(model.exact_block)


def _is_map(block: Any) -> bool:
    return isinstance(block, SectorElement)


def member_cases(
    system: Network, poles: AxisPoles, data: Sequence[complex]
) -> list[tuple[Any, ...]] | None:
    """Return a value for each block that is not rational, in each case that a gap must pass.

    With the map at its edge, the linear part is affine in a scalar block that lies on no cycle. So
    the corners of its set are enough: the ends of a gain, a polygon about unknown dynamics, or the
    polygon `data`. A delay, and a gain on a cycle, are balls. The result is None if that fails.
    """
    diagram = without_inputs(system.diagram())
    element: Any = single_map(system)
    A, leads = _at_edge(diagram, (element.lower, element.upper)[poles.side], bool(system.dt))
    blocks = [b for b in diagram.blocks if not (isinstance(b, LinearBlock) or _is_map(b))]
    if any(block.shape != (1, 1) for block in blocks):
        return None
    choices: list[Sequence[Any]] = []
    for block, is_on_cycle in zip(blocks, np.diag(leads)[len(A) + 1 :], strict=True):
        if isinstance(block, Delay):
            choices.append([_ball(block.length, block.length)])
        elif isinstance(block, DelayElement):
            choices.append([_ball(*block.lengths(system.dt))])
        elif isinstance(block, GainElement):
            ends = block.feedthrough_sector.lower, block.feedthrough_sector.upper
            choices.append([_ball(*ends)] if is_on_cycle else [arb(end) for end in ends])
        elif is_on_cycle or poles[1:] != (1, None):
            return None
        else:
            choices.append(polygon(0, block.upper) if isinstance(block, DynamicsElement) else data)
    return list(product(*choices)) if 0 < prod(map(len, choices)) <= MOST_CASES else None


def _ball(lower: Any, upper: Any) -> arb:
    return arb(exact(lower).item()).union(arb(exact(upper).item()))


def polygon(center: complex, radius: float) -> list[complex]:
    """Return the corners of a polygon that holds a disc."""
    turns = np.exp(2j * np.pi * np.arange(CORNERS) / CORNERS)
    return (center + 1.001 * radius / np.cos(np.pi / CORNERS) * turns).tolist()


def with_inner_member(system: Network) -> Network:
    """Return the system with the middle of each map's sector as its linear member."""

    def moved(block: Any) -> Any:
        return replace(block, member=(block.lower + block.upper) / 2) if _is_map(block) else block

    return replace(system, parts=system.diagram().with_blocks(moved))


def vanishes_at_rest(multiplier: Multiplier) -> BoolArray:
    """Return which terms are 0 at frequency 0: Popov's, and those with ``1 - H``."""
    return (multiplier.form != SECTOR) | (multiplier.sign == 1)


def holds_in_gaps(
    system: Network,
    poles: AxisPoles,
    gaps: FloatArray,
    multipliers: Sequence[Multiplier],
    data: Sequence[complex] = (),
) -> bool:
    """Return whether a mean of the multipliers meets the inequality in the gaps about the poles.

    Divided by ``|V|^2`` the inequality is affine in the linear part, so it holds between the
    `member_cases` too. `data` is a polygon that holds a measured block.
    """
    if len(gaps) != bool(poles.integrators) + (poles.square is not None) or poles.integrators > 2:
        return False
    are_intervals = all(0 <= low < high < np.inf for low, high in gaps)
    if not are_intervals or any((each.form > MINUS_POPOV).any() for each in multipliers):
        return False
    with working_precision(BITS, TERMS):
        if (cases := member_cases(system, poles, data)) is None:
            return False
        if order := poles.integrators:
            # The inequality of a model is even in the frequency. So with one integrator it starts
            # with w^2, and with two, if the multiplier vanishes too, with w^4.
            is_even = not any(isinstance(value, complex) for value in cases[0])
            needed = 2 * order - is_even
            if any(order + vanishes_at_rest(m).all() < needed for m in multipliers) or gaps[0, 0]:
                return False
            gap = _Gap(arb(0), gaps[0], order, poles.side)
            if not all(gap.slopes(system, cases, each) for each in multipliers):
                return False
        if poles.square is None:
            return True
        # The term that is linear in the distance from an undamped mode must be exactly 0. It is
        # for some mean of two multipliers, if it has opposite signs for them.
        gap = _Gap(arb(exact(poles.square).item()).sqrt(), gaps[-1], 1, poles.side)
        slopes = [gap.slopes(system, cases, each) for each in multipliers]
        return (
            len(slopes) == 2
            and all(slopes)
            and all(first > 0 > second for first, second in zip(*slopes, strict=True))
        )


class _Gap(NamedTuple):
    """The frequencies between two `ends`, about a `pole` at which V has a zero of this order."""

    pole: arb
    ends: FloatArray
    order: int
    side: int

    def slopes(self, system: Network, cases: list[tuple], multiplier: Multiplier) -> list[arb]:
        """Return each case's slope of the inequality at the pole; none unless the rest is positive.

        With t the distance from the pole, the inequality is taken times ``|t^order / V|^2``. The
        rest is its Taylor series from the power ``2 order`` on.
        """
        whole = arb(self.ends[0]).union(arb(self.ends[1])).union(self.pole)
        slopes, residues = [], []
        for case in cases:
            try:
                (at_pole, first), (anywhere, _) = (
                    self._series(system, case, multiplier, omega) for omega in (self.pole, whole)
                )
            except (ZeroDivisionError, ValueError):
                return []
            rest = arb_poly([*at_pole[2 * self.order : -1], anywhere[-1]])
            if not rest(whole - self.pole) > 0:
                return []
            slopes.append(at_pole[1])
            residues.append(1 / first)
        # The residues must lie in one half-plane, or a member between them might have none.
        mean = sum(residues, acb(0)).mid()
        return slopes if all((residue / mean).real > 0 for residue in residues) else []

    def _series(
        self, system: Network, case: tuple, multiplier: Multiplier, omega: arb
    ) -> tuple[list[arb], acb]:
        """Return the Taylor coefficients of that function, and the value of ``V / t^order``.

        They are at a frequency, or on an interval.
        """
        s, discrete = acb_series([acb(0, omega), acb(0, 1)], prec=TERMS), bool(system.dt)
        signals = above, below, z = _signals(system, case, s)
        partner = acb_series(0, prec=TERMS)
        for form, weight, sign, power, tau in zip(*(x.tolist() for x in multiplier), strict=True):
            if form == SECTOR:
                turned = s if power > 0 else -s
                H = ((1 - discrete * turned) / (1 + tau * turned)) ** abs(power) if sign else 0
                partner += weight * (1 - sign * H) * below
            else:
                partner += (weight if form == POPOV else -weight) * s * z
        # Each coefficient of V / t^order is a mean of a later one of V, between the pole and t.
        length = TERMS - self.order
        quotient = acb_series(_coefficients(signals[self.side], TERMS)[self.order :], prec=length)
        total = -_conjugate(above) * partner / (_conjugate(quotient) * quotient)
        return [x.real for x in _coefficients(total, length)], quotient[0]


def _signals(system: Network, case: tuple, s: acb_series) -> list[acb_series]:
    """Return the series of the map's two margins and its input, from its perturbation."""
    diagram = seen_by(system.perturbed, lambda block: isinstance(block, Perturbation))
    model, one = diagram.realisation(bool(system.dt)), s * 0 + 1
    step = (1 + s) / (1 - s) if system.dt else s

    def response(block: Any, value: Any) -> acb_series:
        if not isinstance(block, Delay | DelayElement):
            return one * acb(value)
        if not system.dt:
            return (-s * value).exp()
        return (
            step ** -int(block.length) if isinstance(block, Delay) else (-step.log() * value).exp()
        )

    # With v the states and the outputs of the other blocks, ``left v = right (K v + b)``.
    blocks = (block for block in diagram.blocks if not isinstance(block, LinearBlock))
    n, others = model.order, [response(*pair) for pair in zip(blocks, case, strict=True)]
    left, right = _diagonals([step] * n + [one] * len(others)), _diagonals([one] * n + others)
    rows, columns = np.s_[n : n + 3], np.s_[n : n + 1]
    inner, outer = np.delete(model.exact_block, rows, axis=0), model.exact_block[rows]
    K, b, C, D = (
        acb_mat(to_flint(part))
        for whole in (inner, outer)
        for part in (np.delete(whole, columns, axis=1), whole[:, columns])
    )
    P = [L - R * K for L, R in zip(left, right, strict=True)]
    # Elimination keeps the radius of each entry apart, so the units of the states do not matter.
    near = P[0].mid().inv().mid()
    inverse, v, outputs = (near * P[0]).solve(near, algorithm="lu"), list[acb_mat](), []
    # The outputs are not read from v, in which the balls of a range would no longer cancel.
    to_outputs = C * inverse
    for k in range(TERMS):
        drive = sum((-P[k - j] * v[j] for j in range(k)), right[k] * b)
        v.append(inverse * drive)
        outputs.append(to_outputs * drive if k else to_outputs * drive + D)
    return [acb_series([each[row, 0] for each in outputs], prec=TERMS) for row in range(3)]


def _diagonals(entries: list[acb_series]) -> list[acb_mat]:
    """Return the coefficients of the diagonal matrix of some series."""
    table = np.array([_coefficients(entry, TERMS) for entry in entries], object)
    return [acb_mat(np.diag(column).tolist()) for column in table.T]


def _coefficients(series: acb_series, length: int) -> list[acb]:
    assert series.prec >= length
    return [series[k] for k in range(length)]


def _conjugate(series: acb_series) -> acb_series:
    return acb_series([x.conjugate() for x in series.coeffs()], prec=series.prec)


@dataclass(frozen=True, eq=False)
class AxisStability(DirectProof):
    """With no input, every state of a loop with poles on the boundary behind a map goes to 0.

    Attributes
    ----------
    multipliers : tuple of Multiplier
        One, or two if there is an undamped mode.
    gaps : (1 or 2, 2) array
        The ends of the intervals about frequency 0 and about that mode.
    """

    system: Network
    multipliers: tuple[Multiplier, ...]
    gaps: FloatArray
    witnesses: tuple[BlockWitness, ...]

    @property
    def multiplier(self) -> Multiplier:
        """The first; a second differs little from it."""
        return self.multipliers[0]

    def follows(self) -> bool:
        if (poles := axis_poles(self.system)) is None or not self.multipliers:
            return False
        system, gaps = with_inner_member(self.system), np.asarray(self.gaps, float)
        inequality = Inequality(system, in_turn(self.witnesses), driven=False)
        if not inequality.is_member_stable:
            return False
        candidates = [Candidate(np.zeros(SUPPLY), each) for each in self.multipliers]
        return (
            all(inequality.allows(each, hard=True) for each in self.multipliers)
            and holds_in_gaps(system, poles, gaps, self.multipliers)
            and bool(BoxSearch(inequality, gaps).prove(candidates)[0].all())
        )
