"""Which chart encloses a system best, and how large its graph is."""

from collections.abc import Iterator

import numpy as np

from control_sg.bounds.frequency.affine_enclosure import frobenius
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS, Curve
from control_sg.bounds.frequency.prepared_system import Plant, View

# Where to close a loop that moves poles off the axis, in units of the typical size.
TRIAL_CENTERS = (-0.83, 1.21, -0.047, 0.061, -19.0, 23.0)


class NoChart(ValueError):
    """No chart encloses the response."""


def best_view(plant: Plant, tol: float) -> tuple[View, Curve, float]:
    """Return the first view whose rounding is far below `tol`, or else the one with the least."""
    tried = []
    for view in _views(plant):
        if (curve := plant.curve(view)) is not None:
            tried.append((view, curve, _noise(plant, curve)))
            if tried[-1][2] < tol / 50:
                break
    if not tried:
        raise NoChart(
            f"{plant.system.name} has poles on the stability boundary that no feedback gain moves, "
            "or is too badly conditioned to tell. Pass a minimal realisation (control.minreal), or "
            "a transfer function."
        )
    return min(tried, key=lambda trial: trial[2])


def _views(plant: Plant) -> Iterator[View]:
    if plant.prefers_polynomials:
        yield View()
    yield from plant.modal_views(None)
    if not plant.is_stable and plant.system.is_proper:
        size = plant.unbounded_size
        for center in TRIAL_CENTERS:
            yield from plant.modal_views(center * size)
    yield View()


def _noise(plant: Plant, curve: Curve) -> float:
    """Return the greatest rounding error of the pair, as a share of its size."""
    size = typical_size(plant, curve)
    weights = np.repeat([1, size], curve.chart.size)[:, None]
    shares = frobenius(weights * curve.marked.noise) / frobenius(weights * curve.marked.value)
    return float(np.nan_to_num(shares, nan=np.inf).max())


def typical_size(plant: Plant, curve: Curve) -> float:
    """Return about the gain, or for an unbounded graph the size of its finite features."""
    if not plant.is_stable and curve.band == WHOLE_AXIS:
        return plant.unbounded_size
    sizes = np.abs(curve.seeds)
    return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
