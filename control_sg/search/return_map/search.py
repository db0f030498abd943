"""Searches for a form that falls from reset to reset, and for the least gain that one proves."""

from contextlib import suppress

import numpy as np

from control_sg.proof.models.network import Network
from control_sg.proof.return_map.certificates import ReturnMapCertificate
from control_sg.search.return_map.filters import models
from control_sg.search.return_map.form_search import FormSearch
from control_sg.search.return_map.scaled_model import ScaledModel

#: A gain is searched to within the first ratio, in steps of at most the second.
GAIN_RATIO, WIDEST_RATIO = 1.02, 1e6
#: If the checker refuses the least gain that passed on the grid, it is raised by these factors.
RETREATS = (1, 1.02, 1.1, 1.5, 4)


@np.errstate(all="ignore")
def falling_form(system: Network) -> ReturnMapCertificate | None:
    """Search for a proof that a system with no input is stable."""
    proofs = (_proof(model, np.inf) for model in models(system, is_driven=False))
    with suppress(np.linalg.LinAlgError):
        return next(filter(None, proofs), None)
    return None


@np.errstate(all="ignore")
def least_gain(system: Network, ceiling: float = np.inf) -> ReturnMapCertificate | None:
    """Search for a proof of a small L2 gain from rest, which must be below a ceiling."""
    with suppress(np.linalg.LinAlgError):
        for model in models(system, is_driven=True):
            if (least := _least_on_grid(model, ceiling)) < ceiling:
                proofs = (_proof(model, least * factor) for factor in RETREATS)
                return next(filter(None, proofs), None)
    return None


def _least_on_grid(model: ScaledModel, ceiling: float) -> float:
    """Bisect between the gain with no resets and the ceiling, or a gain that is found to pass."""
    low, high, ratio = model.base_gain, ceiling, 1.25
    while high > GAIN_RATIO * low > 0 and ratio < WIDEST_RATIO:
        gain = min(low * ratio, float(np.sqrt(low * high)))
        if (square := model.completed_square(gain)) and FormSearch(model, square).solution():
            high = gain
        else:
            low, ratio = gain, ratio**2 if high == np.inf else ratio
    return high


def _proof(model: ScaledModel, gain: float) -> ReturnMapCertificate | None:
    square = model.completed_square(gain)
    return square and FormSearch(model, square).proof(gain)
