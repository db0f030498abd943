"""Chooses the Pade forms of a reset loop's delays, and the filters around its errors."""

from collections.abc import Iterator

import numpy as np

from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.network import Network
from control_sg.proof.models.uncertain import UnknownResponse
from control_sg.proof.return_map.model import (
    MOST_DERIVATIVES,
    FilteredLoop,
    Filters,
    ResetModel,
    reset_diagram,
)
from control_sg.search.return_map.base_loop import BaseLoop
from control_sg.search.return_map.scaled_model import ScaledModel

PADE_ORDERS, MOST_MODELS = (2, 3, 4, 6, 10), 3
#: A Pade form is passed over if the loop gain of its remainder is above the first number. Below
#: the second, a longer one would not help.
LARGE_REMAINDER, SLIGHT_REMAINDER = 0.3, 1e-3


def models(system: Network, is_driven: bool) -> Iterator[ScaledModel]:
    """Yield the models that are worth a search, with ever longer Pade forms."""
    diagram = reset_diagram(system, is_driven)
    unknown = (block for block in diagram.blocks if isinstance(block, Delay | UnknownResponse))
    is_delay = np.array([isinstance(block, Delay) for block in unknown], bool)
    orders, refusals, count = PADE_ORDERS if is_delay.any() else PADE_ORDERS[:1], [], 0
    for order in orders:
        try:
            filters, model = _smoothest(diagram, order, len(is_delay))
            if not is_delay.all():
                filters = filters._replace(corners=BaseLoop(model).best_corners(filters))
                model = FilteredLoop(diagram, filters).model()
            base = BaseLoop(model)
        except Inapplicable as error:
            # A form that is too short may be unstable in the loop.
            refusals.append(error)
            continue
        remainder = np.diag(base.gains)[1:-1][is_delay].max(initial=0)
        if remainder < LARGE_REMAINDER or order == orders[-1]:
            yield ScaledModel(system, filters, base)
            if (count := count + 1) == MOST_MODELS or remainder < SLIGHT_REMAINDER:
                return
    if len(refusals) == len(orders):
        raise refusals[0]


def _smoothest(diagram: BlockDiagram, order: int, count: int) -> tuple[Filters, ResetModel]:
    """Return the model in which each block reads as many derivatives as its input has."""
    filters = Filters(order, np.full(count, MOST_DERIVATIVES), np.ones((count, 2)))
    while True:
        loop, available = FilteredLoop(diagram, filters), np.append(0, filters.derivatives)
        np.minimum.at(available, loop.output_channels, [len(d) - 1 for d in loop.derivatives])
        if np.array_equal(available[1:], filters.derivatives):
            return filters, loop.model()
        filters = filters._replace(derivatives=available[1:])
