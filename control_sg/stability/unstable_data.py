"""Shows a loop with measured data unstable, by the Nyquist count of one of its linear members."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from control_sg.measured.loops import Count, count_of_diagram, count_of_loop
from control_sg.measured.measurement import measurement_of
from control_sg.stability.by_graphs import operands
from control_sg.stability.evidence import Evidence
from control_sg.stability.linear_members import corners, members
from control_sg.stability.loop import Loop

MAX_MEMBERS = 12


def unstable_count(loop: Loop) -> Evidence | None:
    """Return a linear member that is unstable with every response that the data stand for."""
    # A loop that cannot be counted fails the other tests too, and they say why.
    with suppress(ValueError):
        return _first_unstable(loop)
    return None


def _first_unstable(loop: Loop) -> Evidence | None:
    for words, count in _counts(loop):
        if count.unstable_poles:
            return Evidence(
                test="the Nyquist count on the data",
                reason=(
                    f"The closed loop{words} is unstable if the assumptions hold. {count.reason}"
                ),
                loop=loop,
                initial_state=np.empty(0),
                timepts=np.empty(0),
                search=unstable_count,
            )
    return None


def _counts(loop: Loop) -> Iterator[tuple[str, Count]]:
    if loop.is_linear:
        product = measurement_of(operands(loop, "product")[1])
        if not product.hidden_instability:
            yield "", count_of_loop(product.responses, loop.sign)
        return
    for far in (False, True)[: 1 + bool(len(corners(loop)))]:
        for member in itertools.islice(members(loop, far, inner=True), MAX_MEMBERS):
            yield member.words, count_of_diagram(member.diagram)
