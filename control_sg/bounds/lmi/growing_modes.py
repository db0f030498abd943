"""Finds real points that no hard LMI can exclude, by eigenvalues in place of an SDP.

Let a flow have a growing mode v along which ``y = k u``, and let it meet the flow's cone on
average. A storage that is not negative does not fall along it, so neither is the supply negative:
``Re v v*`` is a dual solution, and the exterior about k has radius 0. This only saves solves. A
mistake here could leave a bound looser, and never wrong.
"""

import numpy as np
from scipy.linalg import eig

from control_sg.arrays import BoolArray, FloatArray
from control_sg.bounds.lmi.dissipation import cone_terms
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.scaling import Sizes
from control_sg.normal_form import Flow

#: Below this share of its usual size, a growth rate or the input of a mode may be rounding.
CLEAR = 1e-6


def grows_in_loop(conditions: Conditions, centers: FloatArray) -> BoolArray:
    """Return for which centres k some flow has such a mode."""
    form, found = conditions.form, np.zeros(len(centers), bool)
    # Only if every state has a storage that is not negative, and a mode fixes all of a vector.
    if any(cell.rows is not None or cell.forms or cell.size < form.nstates for cell in form.cells):
        return found
    for flow in form.flows:
        if flow.twin is None and flow.size == len(flow.x) + len(flow.u):
            for i in np.flatnonzero(~found):
                found[i] = _grows(flow, conditions.sizes, centers[i], form.discrete)
    return found


def _grows(flow: Flow, sizes: Sizes, center: float, discrete: bool) -> bool:
    units, states = sizes.of(flow), sizes.states[:, None]
    x, following = flow.x * units / states, flow.next * units / states
    rate = 1 if discrete else np.abs(following).max(initial=0) or 1
    error = (flow.y - center * flow.u) * units / max(sizes.gain, abs(center))
    pencil = np.vstack([following / rate, error]), np.vstack([x, 0 * error])
    if not np.isfinite(pencil).all():
        return False
    (alpha, beta), modes = eig(*pencil, homogeneous_eigvals=True)
    finite = np.abs(beta) > CLEAR * np.maximum(np.abs(alpha), 1)
    values, v = alpha[finite] / beta[finite], units[:, None] * modes[:, finite]
    growth = np.abs(values) - 1 if discrete else values.real
    inside = np.einsum("ik,fij,jk->fk", v.conj(), cone_terms(flow), v).real >= 0
    seen = np.linalg.norm(flow.u @ v, axis=0) > CLEAR
    return bool(np.any((growth > CLEAR) & seen & inside.all(axis=0)))
