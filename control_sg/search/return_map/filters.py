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
#: the second, or below the third as a fraction of an error's loop gain, a longer one does not help.
LARGE_REMAINDER, SLIGHT_REMAINDER, MINOR = 0.3, 1e-3, 0.2


def models(system: Network, is_driven: bool) -> Iterator[ScaledModel]:
    """Yield the models that are worth a search, with ever longer Pade forms."""
    diagram = reset_diagram(system, is_driven)
    unknown = (block for block in diagram.blocks if isinstance(block, Delay | UnknownResponse))
    is_delay = np.array([isinstance(block, Delay) for block in unknown], bool)
    orders, refusals, searched = PADE_ORDERS if is_delay.any() else PADE_ORDERS[:1], [], 0
    for order in orders:
        try:
            count = len(is_delay)
            filters = Filters(order, np.full(count, MOST_DERIVATIVES), np.ones((count, 2)))
            filters, model = _fitted(diagram, filters)
            if not is_delay.all():
                filters, model = _fitted(diagram, BaseLoop(model).best_filters(filters, ~is_delay))
            base = BaseLoop(model)
        except Inapplicable as error:
            # A form that is too short may be unstable in the loop.
            refusals.append(error)
            continue
        loop_gains = np.diag(base.gains)[1:-1]
        remainder = loop_gains[is_delay].max(initial=0)
        is_slight = remainder < max(SLIGHT_REMAINDER, MINOR * loop_gains.max(initial=0))
        if remainder < LARGE_REMAINDER or order == orders[-1]:
            yield ScaledModel(system, filters, base)
            if (searched := searched + 1) == MOST_MODELS or is_slight:
                return
    if len(refusals) == len(orders):
        raise refusals[0]


def _fitted(diagram: BlockDiagram, filters: Filters) -> tuple[Filters, ResetModel]:
    """Return the model, with no block that reads more derivatives than its input has."""
    while True:
        loop, available = FilteredLoop(diagram, filters), np.append(0, filters.derivatives)
        np.minimum.at(available, loop.output_channels, [len(d) - 1 for d in loop.derivatives])
        if np.array_equal(available[1:], filters.derivatives):
            return filters, loop.model()
        filters = filters._replace(derivatives=available[1:])
