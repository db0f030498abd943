"""Which matrix fraction encloses a system best, and how large its graph is."""

from collections.abc import Iterator

import numpy as np

from control_sg.bounds.frequency.affine_enclosure import frobenius
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS, IntervalTree
from control_sg.bounds.frequency.prepared_system import FractionChoice, PreparedSystem

# Where to close a loop that moves poles off the axis, in units of the typical size.
TRIAL_CENTERS = (-0.83, 1.21, -0.047, 0.061, -19.0, 23.0)


class NoFraction(ValueError):
    """No matrix fraction encloses the response."""


def best_fraction(
    prepared: PreparedSystem, tol: float
) -> tuple[FractionChoice, IntervalTree, float]:
    """Return the first matrix fraction whose rounding is far below `tol`, or else the one with the least."""
    tried = []
    for choice in _choices(prepared):
        if (tree := prepared.tree(choice)) is not None:
            tried.append((choice, tree, _noise(prepared, tree)))
            if tried[-1][2] < tol / 50:
                break
    if not tried:
        raise NoFraction(
            f"{prepared.system.name} has poles on the stability boundary that no feedback gain moves, "
            "or is too badly conditioned to tell. Pass a minimal realisation (control.minreal), or "
            "a transfer function."
        )
    return min(tried, key=lambda trial: trial[2])


def _choices(prepared: PreparedSystem) -> Iterator[FractionChoice]:
    if prepared.prefers_polynomials:
        yield FractionChoice()
    yield from prepared.modal_choices(None)
    if not prepared.is_stable and prepared.system.is_proper:
        size = prepared.unbounded_size
        for center in TRIAL_CENTERS:
            yield from prepared.modal_choices(center * size)
    yield FractionChoice()


def _noise(prepared: PreparedSystem, tree: IntervalTree) -> float:
    """Return the greatest rounding error of the pair, as a share of its size."""
    size = typical_size(prepared, tree)
    weights = np.repeat([1, size], tree.mfd.size)[:, None]
    shares = frobenius(weights * tree.sampled.noise) / frobenius(weights * tree.sampled.value)
    return float(np.nan_to_num(shares, nan=np.inf).max())


def typical_size(prepared: PreparedSystem, tree: IntervalTree) -> float:
    """Return about the gain, or for an unbounded graph the size of its finite features."""
    if not prepared.is_stable and tree.band == WHOLE_AXIS:
        return prepared.unbounded_size
    sizes = np.abs(tree.sample_points)
    return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
