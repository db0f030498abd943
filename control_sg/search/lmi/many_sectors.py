"""Searches for a quadratic storage of a Lur'e system with many sectors: the circle criterion.

Its LMI has a row for each channel, but only one unknown for each. A general solver works on all the
entries of that matrix, at the sixth power of its size; `widest_margin` works on the unknowns.
"""

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray, frozen
from control_sg.proof.checker import holds
from control_sg.proof.lmi.certificates import StabilityCertificate
from control_sg.proof.lmi.conditions import Conditions
from control_sg.proof.lmi.storage import StorageForm
from control_sg.proof.models.network import Network
from control_sg.proof.models.sectors import LureElement
from control_sg.proof.models.state_space import balancing
from control_sg.search.interior_point import Lmis, widest_margin


def circle_storage(system: Network) -> StabilityCertificate | None:
    """Return a proof that holds for a `LureElement` whose one input and output are idle."""
    element, storage = system.folded, StorageForm(system)
    assert isinstance(element, LureElement)
    (flow,), n, discrete = storage.form.flows, element.order, bool(system.dt)
    sizes, rate = _units(element)
    # The LMI is written for the state and the outputs of the sectors, in those units.
    used = np.delete(np.arange(flow.size), n)
    x = np.eye(n, len(used))
    following = flow.next[:, used] * sizes / sizes[:n, None] / rate
    forms = np.array([M[np.ix_(used, used)] for M in flow.forms]) * np.outer(sizes, sizes)
    norms = np.abs(forms).max(axis=(1, 2))
    count, eye = len(forms), np.eye(len(forms))
    decrease = (x - following, x + following) if discrete else (-2 * x, following)
    lmis = [
        (*decrease, -forms / norms[:, None, None]),
        (np.eye(n), np.eye(n), np.zeros((count, n, n))),
        (np.zeros((n, count)), np.zeros((n, count)), eye[:, None] * eye),
    ]
    stacks = [Lmis(*(part[None] for part in each)) for each in lmis]
    if (found := widest_margin(stacks, np.ones((n, n), bool), np.ones(count))) is None:
        return None
    P = found.P / np.outer(sizes[:n], sizes[:n]) / rate
    conditions = Conditions(storage, (None, None), (np.insert(sizes, n, 1), sizes[:n]))
    proof = StabilityCertificate(1.0, frozen(P), frozen(found.y / norms), conditions)
    return proof if holds(proof) else None


def _units(element: LureElement) -> tuple[FloatArray, float]:
    """Return sizes of the states and of the sectors' outputs, and a typical rate of the states."""
    n, plant = element.order, element.plant
    ends = np.nan_to_num([(s.lower, s.upper) for s in element.sectors], posinf=0, neginf=0)
    gains = np.repeat(np.abs(ends).max(axis=1), [s.size for s in element.sectors])
    rate = 1.0 if plant.discrete else float(np.abs(plant.poles).max()) or 1.0
    rows = np.concatenate([np.full(n, 1 / rate), np.where(gains > 0, gains, 1)])
    loop = np.delete(np.delete(plant.block, n, axis=0), n, axis=1)
    return balancing(np.abs(rows[:, None] * loop)), rate
