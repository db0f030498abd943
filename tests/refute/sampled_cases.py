"""The families of cases about measured plants, which are judged by the model that was sampled."""

from functools import partial

import control_sg as sg

from . import claims
from .draw_sampled import sampled_loop

#: Gains and margins take seconds, so for each verdict asked for either, this many are not.
SPARED = 4


def verdict(trial):
    """Certify the loop of `draw_sampled` in either order; return it with its verdict."""
    source, loop = trial.source, sampled_loop(trial.source)
    order = slice(None, None, source.pick(1, -1))
    first, second = [loop.controller, loop.data][order]
    also = source.pick("gains", "margins", *[None] * SPARED)
    return loop, trial.case(
        f"sg_certify({first.text}, {second.text}), {loop.grid} grid, also {also}",
        lambda: sg.sg_certify(first.make(), second.make(), tol=0.02),
        partial(claims.data_verdict, first=first.model, second=second.model, sign=-1, also=also),
    )


def gain_range(trial):
    """The gains that are offered for a linear controller."""
    loop = sampled_loop(trial.source)
    while loop.controller.model.elements:
        loop = sampled_loop(trial.source)
    trial.case(
        f"sg_gain_range({loop.data.text}, {loop.controller.text})",
        lambda: sg.sg_gain_range(loop.data.make(), loop.controller.make(), tol=0.02),
        partial(claims.data_gain_range, plant=loop.plant.model, controller=loop.controller.model),
    )
