"""Covers the ranges of uncertain gains and delays by pieces, each with a proof of its own."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, product
from typing import Any

import numpy as np

from control_sg.proof.checker import Inapplicable, Proof
from control_sg.proof.models.closed_loop import ClosedLoop
from control_sg.proof.models.uncertain import UncertainElement, distinct_uncertain
from control_sg.proof.stable_loop import SplitRange

MOST_CUTS = 12  # of one range, on the way to one piece
MOST_CORNERS = 8
#: After each so many cuts, the member in the middle of a piece must pass, or the search ends.
CHECK_EVERY = 3
#: The key of the element that a margin adds. The search for that margin cuts its range itself.
MARGIN = "margin"


class RangeSearch:
    """Halves the ranges of a loop until one test proposes a proof for each piece.

    Attributes
    ----------
    pieces : int
        How many have a proof.
    last : ClosedLoop or None
        The last piece or member for which the test failed.
    values : dict
        The middle of each range in that one, by the key of its element.
    """

    def __init__(self, propose: Callable[[ClosedLoop], Proof | None], most_tries: int) -> None:
        self._propose, self._tries_left = propose, most_tries
        self.pieces = 0
        self.last: ClosedLoop | None = None
        self.values: dict[str, float] = {}

    def proof(self, loop: ClosedLoop) -> Proof | None:
        """Return one for the whole loop, if it is found. The test may raise `Inapplicable`."""
        return self._cover(loop, Counter(), self._propose(loop))

    def _cover(self, loop: ClosedLoop, cuts: Counter[str], whole: Proof | None) -> Proof | None:
        if whole is not None:
            self.pieces += 1
            return whole
        elements = distinct_uncertain(loop.network.blocks)
        ranges = [each for each in elements if each.key != MARGIN and each.halves(loop.dt)]
        self.last = loop
        self.values |= {each.key: float(each.middle(loop.dt)) for each in ranges}
        element = min(ranges, key=lambda each: cuts[each.key], default=None)
        if element is None or cuts[element.key] == MOST_CUTS or self._tries_left <= 0:
            return None
        # No cut can help where the test fails for a single member.
        for values in _trial_values(ranges, loop, cuts.total()):
            member = loop
            for each, value in zip(ranges, values, strict=True):
                member = member.with_range(each, value, value)
            if self._tried(member) is None:
                self.last = member
                self.values |= {each.key: k for each, k in zip(ranges, values, strict=True)}
                return None
        parts, deeper = [], cuts + Counter([element.key])
        for lower, upper in element.halves(loop.dt):
            piece = loop.with_range(element, lower, upper)
            self.values[element.key] = lower
            if (part := self._cover(piece, deeper, self._tried(piece))) is None:
                return None
            parts.append(part)
        return SplitRange(element, tuple(parts))

    def _tried(self, loop: ClosedLoop) -> Proof | None:
        self._tries_left -= 1
        with suppress(Inapplicable), np.errstate(all="ignore"):
            return self._propose(loop)
        return None


def pieces_of(loop: ClosedLoop, proof: Any) -> Iterator[ClosedLoop]:
    """Yield the pieces into which a proof has cut the ranges of a loop."""
    if not isinstance(proof, SplitRange):
        yield loop
        return
    for part, ends in zip(proof.parts, proof.element.halves(loop.dt), strict=True):
        yield from pieces_of(loop.with_range(proof.element, *ends), part)


def _trial_values(
    ranges: list[UncertainElement], loop: ClosedLoop, depth: int
) -> Iterator[tuple[float, ...]]:
    """Yield the members that must pass before a piece is cut."""
    if not depth % CHECK_EVERY:
        yield tuple(float(each.middle(loop.dt)) for each in ranges)
    if not depth:
        yield from islice(product(*((each.upper, each.lower) for each in ranges)), MOST_CORNERS)
