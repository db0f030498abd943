"""The length to which the tolerance of an unbounded graph is relative."""

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, FloatArray
from control_sg.bounds.frequency.affine_enclosure import frobenius
from control_sg.linear.lti import LinearSystem
from control_sg.linear.transfer_matrix import SCATTER, boundary_distance

HIGH = 1e3  # times the fastest pole: stands for infinite frequency


def unbounded_size(system: LinearSystem, delay: float) -> float:
    """Return the greatest gain at the frequencies of the poles and zeros off the boundary."""
    sizes = frobenius(system.response(_feature_frequencies(system, delay)))
    return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0


def _feature_frequencies(system: LinearSystem, delay: float) -> FloatArray:
    data, unit = system.reduced, system.period or 1.0
    poles, roots = data.poles, data.roots
    if data.has_rounded_integrators:
        return np.abs(system.realisation.A).max(keepdims=True).ravel()

    def angles(z: np.ndarray) -> FloatArray:
        return np.minimum(np.abs(np.log(z + LEAST_DIVISOR)), np.pi) if data.discrete else np.abs(z)

    def on_boundary(z: np.ndarray) -> np.ndarray:
        # Rounding scatters a double or triple integrator far wider than a single one.
        span = 1.0 if data.discrete else np.abs(roots).max(initial=0)
        distance = np.abs(boundary_distance(z, data.discrete))
        return (distance <= SCATTER * angles(z)) | (angles(z) <= SCATTER * span)

    singular = angles(poles[on_boundary(poles)])
    features = angles(roots[~on_boundary(roots)])
    if delay:
        features = np.append(features, 1 / delay)
    clear = ~(np.abs(features[:, None] - singular) < 0.2 * singular).any(axis=1)
    if not clear.any():
        features = np.array([2 * singular.max(initial=0) or 1.0])
    elif not singular.size and system.is_proper:
        features = np.append(features, [0, np.pi if data.discrete else HIGH * features.max()])
    else:
        features = features[clear]
    return np.unique(features) / unit
