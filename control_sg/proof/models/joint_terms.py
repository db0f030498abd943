"""IQCs between the channels of known maps: of one map that is repeated, and of ReLUs.

Each set of terms is a `Perturbation` with no output. It reads sums of the signals (above, below, z)
that the maps' own perturbations read. Only the exact pieces of a map decide whether it takes part.
So a sector, a map that is known by its slopes, and the increments of any map get none of these.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.rational import RationalArray, as_rationals, dot, identity
from control_sg.proof.models.block_diagram import BlockDiagram
from control_sg.proof.models.elements import Iqc, Perturbation, inner_product
from control_sg.proof.models.sectors import SectorElement

#: With more pairs of channels than this, a kind of term is left out, as each pair adds several.
MAX_PAIRS = 15
#: A known map of one channel, and the rows of the wiring that give its (above, below, z).
Channel = tuple[SectorElement, RationalArray]
#: A set of terms, and the rows of the wiring that give its signals.
Joint = tuple[Perturbation, RationalArray]


def with_joint_terms(diagram: BlockDiagram, sources: Sequence[Any]) -> BlockDiagram:
    """Add the terms to a diagram of perturbations; `sources` has the origin of each block."""
    starts = np.cumsum([0, *(block.shape[1] for block in diagram.blocks)])
    *own_rows, outputs = np.split(diagram.wiring, starts[1:])
    channels = [
        (source, rows)
        for source, rows in zip(sources, own_rows, strict=True)
        if isinstance(source, SectorElement) and source.corners and source.size == 1
    ]
    if not (joints := [*_repeated_maps(channels), *_relus(channels)]):
        return diagram
    blocks, added_rows = zip(*joints, strict=True)
    return BlockDiagram(diagram.blocks + blocks, np.vstack([*own_rows, *added_rows, outputs]))


# --- One map on several channels


def _repeated_maps(channels: list[Channel]) -> Iterator[Joint]:
    """Yield the terms of each map that several channels have, in their own units."""
    groups = defaultdict(list)
    for element, rows in channels:
        if not element.has_dynamic_multipliers:
            continue
        # In these units the farthest corner is at 1 or -1, and the sector has the width 1.
        reach = max(abs(Fraction(corner)) for corner in element.corners) or Fraction(1)
        width = Fraction(element.upper) - Fraction(element.lower)
        corners = tuple(Fraction(corner) / reach for corner in element.corners)
        slopes = tuple(Fraction(slope) / width for slope in element.slopes)
        gains = tuple(Fraction(gain) / width for gain in (element.lower, element.member_gain))
        units = as_rationals(np.array(1 / (reach * width)))
        groups[corners, slopes, gains].append(rows[:2] * units)
    if sum(_pairs(len(group)) for group in groups.values()) > MAX_PAIRS:
        return
    for (corners, slopes, *_), group in groups.items():
        if len(group) > 1:
            is_odd = slopes == slopes[::-1] and corners == tuple(-c for c in reversed(corners))
            yield _dominant_terms(group, is_odd)


def _dominant_terms(group: list[RationalArray], is_odd: bool) -> Joint:
    """Return the terms whose allowed sums are the doubly hyperdominant Zames-Falb multipliers.

    With ``g = above`` and ``e = below``, one convex F >= 0 has the subgradient g at e on every
    channel. So ``g_i (e_i - v) >= F(e_i) - F(v)`` for any v. Let E_i be the integral of F(e_i).
    Take for v either 0, or e_j shifted in time and averaged by H, or for an odd map its negative::

        <g_i, e_i> >= E_i,        <g_i, e_i - sign H e_j> >= E_i - E_j.

    The reserves are each E_i, and for each pair the excess ``<g_i, e_i - e_j> - E_i + E_j``. The
    second inequality says that ``<g_i, (1 - sign H) e_j>`` is at least minus that excess.
    """
    count, (above, below) = len(group), np.swapaxes(group, 0, 1)
    pairs, signs = list(combinations(range(count), 2)), (1, -1) if is_odd else (1,)
    # Each difference is a signal of its own, so that what two channels share cancels exactly.
    differences = [below[i] - sign * below[j] for sign in signs for i, j in pairs]
    rows = np.vstack([above, below, *differences])
    g, e, minus, plus = np.split(identity(2 * len(rows)), np.cumsum([count, count, len(pairs)]))
    reserves = np.eye(count + 2 * len(pairs), dtype=int)
    E, excesses = reserves[:count], iter(reserves[count:])

    def term(i: int, right: RationalArray, bound: Any, signs: tuple[int, ...] = ()) -> Iqc:
        form, balance = inner_product(g[i], right), tuple(bound.tolist())
        return Iqc(form, signs, balance=balance, pointwise=not signs)

    terms = [term(i, e[i], E[i]) for i in range(count)]
    for k, (first, second) in enumerate(pairs):
        for i, j, difference in ((first, second, minus[k]), (second, first, -minus[k])):
            excess = next(excesses)
            terms += [term(i, difference, E[i] - E[j] + excess), term(i, e[j], -excess, signs)]
            if is_odd:
                terms.append(term(i, plus[k], E[i] - E[j]))
    return Perturbation((0, len(rows)), tuple(terms), "a repeated map"), rows


# --- ReLUs


def _relus(channels: list[Channel]) -> Iterator[Joint]:
    """Yield the products of w and w - z, which a ReLU never makes negative.

    The map may be mirrored in either axis, and have any slope. The linear member has w = 0, so it
    meets each product that has a w, and may violate the others. No product is concave in w.
    """
    signs = []
    for element, rows in channels:
        if element.corners != (0,) or 0 not in element.slopes or element.member_gain:
            continue
        if np.isfinite(element.lower):
            left, right = map(Fraction, element.slopes)
            lower, slope = Fraction(element.lower), left + right
            # On (above, below, z), with w = above + lower z. Both are negative for a concave map.
            weights = np.array([[1, 0, lower], [1, 0, lower - slope]])
            signs.append(dot(as_rationals(weights if right > left else -weights), rows))
    if not 0 < _pairs(count := len(signs)) <= MAX_PAIRS:
        return
    signals = zip(identity(4 * count), [True, False] * count, strict=False)
    terms = tuple(
        Iqc(inner_product(left, right), soft=not (has_w or also), pointwise=True, concave=False)
        for (left, has_w), (right, also) in combinations(signals, 2)
    )
    yield Perturbation((0, 2 * count), terms, "ReLUs"), np.vstack(signs)


def _pairs(count: int) -> int:
    return count * (count - 1) // 2
