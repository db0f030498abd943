"""Whether a connection of two systems may hide an unstable mode, by pole-zero cancellation.

Only a system whose graph is unbounded can have such a mode, and only one whose graph holds 0 can
block it.
"""

from control_sg.graphs.affine_maps import is_memoryless, unscaled_model
from control_sg.graphs.claim import Claim
from control_sg.linear.lti_models import FrequencyModel, LinearSystem
from control_sg.linear.state_space import Realisation
from control_sg.system_interface import Model, any_condition

#: A least gain below this share of the typical one may be a zero that was rounded.
NEARLY_ZERO = 1e-9


def may_cancel(first: Claim, second: Claim) -> bool:
    """Return whether, in series or in a loop, one system may block a mode of the other."""
    zeros = _blocking(first, second)
    if first.subject.linear and second.subject.linear:
        return bool(zeros)
    return not all(_is_minimum_phase(unscaled_model(zero)) for zero in zeros)


def zero_may_cancel(first: Claim, second: Claim) -> bool:
    """Return whether a zero of one system's linear dynamics may lie on a mode of the other.

    Unlike `may_cancel`, it is False for a nonlinearity that is merely flat somewhere, as a dead
    zone is, and for an assumed or measured graph, which has no model and certifies nothing.
    """
    return any(
        (zero.certified or any_condition(zero.assumptions))
        and _has_unstable_zero(unscaled_model(zero))
        for zero in _blocking(first, second)
    )


def may_grow(graph: Claim) -> bool:
    """Return whether a graph's system may have an unstable mode, as far as the graph shows."""
    return not (graph.bounded or is_memoryless(unscaled_model(graph)))


def _blocking(first: Claim, second: Claim) -> list[Claim]:
    """Return those of the two that may block an input while the other has an unstable mode."""
    return [
        zero
        for pole, zero in ((first, second), (second, first))
        if may_grow(pole) and zero.distance(0) <= NEARLY_ZERO * zero.typical_size
    ]


def _is_minimum_phase(model: Model | None) -> bool:
    """Return whether a model is linear and has no finite zero that could cancel a mode."""
    rational = model.rational if isinstance(model, FrequencyModel) else None
    return rational is not None and rational.is_minimum_phase


def _has_unstable_zero(model: Model | None) -> bool:
    """Return whether a model, or a linear member of it, may have a zero that is not stable.

    For a nonlinear model, False proves nothing.
    """
    if model is None or model.linear:
        return not _is_minimum_phase(model)
    members = (Realisation(A, B, C, D, bool(model.dt)) for A, B, C, D in model.linear_members())
    return not is_memoryless(model) and not all(
        LinearSystem(member, model.name, model.dt).is_minimum_phase for member in members
    )
