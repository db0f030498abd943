"""The limits on the size of a model, which every entry point checks before it computes."""

import numpy as np

from control_sg.linear.lti_models import FrequencyModel
from control_sg.linear.response import response_at
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.system_interface import Model

MAX_STATES = 2000
MAX_CHANNELS = 32
MAX_SECTORS = 128  # the channels of all the sectors and static maps in a loop
#: The channels of what needs no frequency response: a gain, a simulation, a hybrid system.
MAX_SIGNALS = 1000
MAX_GAIN = 1e150  # a constraint holds the square of a gain
#: The gain is evaluated only for a model with numbers beyond this many powers of two.
ORDINARY_OCTAVES = 100
OFF_POLE = 0.73  # it is evaluated at this share of the size of each pole and zero, to miss them


def check_size(model: Model, name: str, most_channels: int = MAX_SIGNALS) -> None:
    """Raise ValueError for a model past a limit; `name` is the argument that the error names."""
    check_channels(model.shape or (1, 1), name, most_channels)
    if (states := model.order) > MAX_STATES:
        raise Inapplicable(
            f"{name} has {states} states, and the limit is {MAX_STATES}; reduce it with "
            "control.balanced_reduction, or pass its response as FrequencyResponseData, which "
            "gives a graph that is not certified."
        )
    if isinstance(model, FrequencyModel) and not _rough_gain(model) <= MAX_GAIN:
        raise Inapplicable(
            f"{name} has a gain above {MAX_GAIN:g}, which is the limit; rescale its units."
        )


def check_channels(shape: tuple[int, int], name: str, most: int = MAX_SIGNALS) -> None:
    """Raise ValueError if the numbers of outputs and inputs are past the limit."""
    if max(shape) > most:
        raise Inapplicable(
            f"{name} has {shape[0]} outputs and {shape[1]} inputs, and the limit is {most} of "
            "each; pass only the channels that are in the loop."
        )


def _rough_gain(model: FrequencyModel) -> float:
    """Return the size of the response near its poles and zeros, or 0 for an ordinary model."""
    if (form := model.delay_form) is None:
        return float(np.abs(model.samples[1]).max()) if model.samples else 0.0
    if _is_ordinary(form.core):
        return 0.0
    with np.errstate(all="ignore"):
        data = form.core.reduced
        sizes = np.abs(np.log(data.roots) if data.discrete else data.roots)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        angles = OFF_POLE * (np.unique(sizes) if sizes.size else np.ones(1))
        return float(np.abs(response_at(data, angles)).max())


def _is_ordinary(system: LinearBlock) -> bool:
    if isinstance(data := system.data, Realisation):
        octaves = np.concatenate([np.frexp(M)[1].ravel() for M in data])
        # The far entries of a large sampled model are tiny as a rule, and do no harm.
        return bool(
            (octaves if data.order > EXACT_STATES else abs(octaves)).max() < ORDINARY_OCTAVES
        )
    lengths = ([x.bit_length() for x in num + den if x] for row in data.entries for num, den in row)
    return all(max(bits) - min(bits) < ORDINARY_OCTAVES for bits in lengths)
