"""Searches for a form that falls from reset to reset, and for the least gain that one proves."""

from contextlib import suppress

import numpy as np

from control_sg.proof.models.network import Network
from control_sg.proof.return_map.certificates import ReturnMapCertificate
from control_sg.search.return_map.filters import models
from control_sg.search.return_map.form_search import FormSearch
from control_sg.search.return_map.scaled_model import ScaledResetModel

#: A gain is searched from that of the base loop up to the last ratio times that. The first step has
#: the first ratio, and the result is within the second.
FIRST_RATIO, GAIN_RATIO, WIDEST_RATIO = 1.25, 1.02, 1e3
WORTH_A_SEARCH = 1.05  # the factor by which a model must beat a bound that is known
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
    best = None
    with suppress(np.linalg.LinAlgError):
        for model in models(system, is_driven=True):
            gains = _least_on_grid(model, ceiling) * np.array(RETREATS)
            proofs = (_proof(model, gain) for gain in gains[gains < ceiling].tolist())
            if proof := next(filter(None, proofs), None):
                best, ceiling = proof, proof.gain
    return best


def _least_on_grid(model: ScaledResetModel, ceiling: float) -> float:
    """Return about the least gain for which the LMIs hold, if that is well below a ceiling."""

    def passes(gain: float) -> bool:
        square = model.completed_square(gain)
        return bool(square and FormSearch(model, square).solution())

    low, high, ratio = model.base_gain, ceiling / WORTH_A_SEARCH, FIRST_RATIO
    if not (0 < low < high and passes(min(high, WIDEST_RATIO * low))):
        return np.inf
    high = min(high, WIDEST_RATIO * low)
    while high > GAIN_RATIO * low:
        if passes(gain := min(low * ratio, float(np.sqrt(low * high)))):
            high = gain
        else:
            low, ratio = gain, ratio**2
    return high


def _proof(model: ScaledResetModel, gain: float) -> ReturnMapCertificate | None:
    square = model.completed_square(gain)
    return square and FormSearch(model, square).proof(gain)
