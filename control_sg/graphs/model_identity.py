"""Whether two models are one, and whether a proof is about a given model and band."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from control_sg.bounds.by_definition import KnownCertificate
from control_sg.bounds.frequency.interval_tree import WHOLE_AXIS
from control_sg.bounds.frequency.proofs import StablePoles
from control_sg.bounds.frequency.route import band_of
from control_sg.bounds.lmi.proofs import DetectabilityCertificate, StabilityCertificate
from control_sg.bounds.multiplier.proofs import MultiplierCertificate
from control_sg.linear.block_diagram import diagram_of
from control_sg.linear.lti_models import FrequencyModel
from control_sg.system_interface import Model, TimeBase

Band = tuple[float, float] | None
#: Fields of a model or a normal form on which no proof depends.
LABELS = ("name", "readings", "typical")


def are_about(proofs: Iterable[Any], model: Model, band: Band) -> bool:
    """Return whether each proof, of any route, is about this model and this band."""
    known, whole, by_frequency = [], [], []
    for proof in proofs:
        if isinstance(proof, KnownCertificate):
            known.append(proof.system)
        elif isinstance(proof, MultiplierCertificate):
            whole.append(proof.system)
        elif hasattr(proof, "conditions"):
            whole.append(proof.conditions.system)
        elif hasattr(proof, "subject"):
            by_frequency.append(proof.subject)
        else:
            return False
    return (
        not (whole and band)
        and all(same_model(system, model) for system in distinct(known + whole))
        and all(_is_subject(subject, model, band) for subject in distinct(by_frequency))
    )


def shows_stability(proof: Any) -> bool:
    """Return whether a proof that holds would show its system stable."""
    if isinstance(proof, KnownCertificate):
        # A bound on the gain at every instant is stability, where there is no state.
        return proof.system.known_exactly and bool(proof.Pi[0, 0] < 0)
    if isinstance(proof, MultiplierCertificate):
        return proof.shows_stability
    return isinstance(proof, StabilityCertificate | StablePoles)


def shows_detectability(proof: Any) -> bool:
    """Return whether a proof that holds would show that no state of its system grows unseen."""
    if isinstance(proof, MultiplierCertificate):
        return proof.shows_detectability
    return isinstance(proof, DetectabilityCertificate)


def same_model(first: Model, second: Model) -> bool:
    """Return whether two models hold the same numbers and time base, whatever their names."""
    if first is second:
        return True
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if not same_time_base(first.dt, second.dt):
        return False
    if isinstance(first, FrequencyModel) and isinstance(second, FrequencyModel):
        return equal(first.delay_form or first, second.delay_form or second)
    if getattr(first, "_diagram", None) and getattr(second, "_diagram", None):
        # The same parts, wired alike; that takes no normal form, which may be large or not exist.
        one, two = diagram_of(first), diagram_of(second)
        pairs = zip(one.blocks, two.blocks, strict=False)
        alike = (same_model(a, b) if isinstance(a, Model) else equal(a, b) for a, b in pairs)
        if len(one.blocks) == len(two.blocks) and equal(one.wiring, two.wiring) and all(alike):
            return True
    return (
        first.is_rational
        and second.is_rational
        and equal(_description(first), _description(second))
    )


def same_time_base(first: TimeBase, second: TimeBase) -> bool:
    """Return whether two time bases are equal; ``dt=True`` is not ``dt=1``."""
    return first == second and (first is True) == (second is True)


def equal(first: Any, second: Any) -> bool:
    """Return whether two nested dataclasses, sequences or arrays agree in all but `LABELS`."""
    if first is second:
        return True
    if is_dataclass(first) or is_dataclass(second):
        return type(first) is type(second) and all(
            equal(getattr(first, field.name), getattr(second, field.name))
            for field in fields(first)
            if field.name not in LABELS
        )
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(equal, first, second))
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return bool(np.array_equal(first, second))
    return bool(first == second)


def are_among(constraints: Any, proved: Any) -> bool:
    """Return whether each constraint is one of those that are proved, to the last bit."""
    available = set(map(tuple, np.reshape(proved, (-1, 4)).tolist()))
    return available.issuperset(map(tuple, np.reshape(constraints, (-1, 4)).tolist()))


def distinct(objects: Iterable[Any]) -> list[Any]:
    """Return each object once; the proofs of one graph share few systems."""
    return list({id(entry): entry for entry in objects}.values())


def _is_subject(subject: Any, model: Model, band: Band) -> bool:
    """Return whether the frequency route's subject is this model over this band."""
    return (
        isinstance(model, FrequencyModel)
        and (form := model.delay_form) is not None
        and (subject.delay, *subject.internal) == tuple(map(float, (form.outer, *form.internal)))
        and subject.band == band_of(band or WHOLE_AXIS, model.period)
        and equal(subject.system, form.core.data)
    )


def _description(model: Model) -> list:
    """Return the exact normal form, and what it leaves out of the known nonlinearities."""
    sectors = getattr(model, "sectors", getattr(model, "elements", [model]))
    keys = "corners", "slopes", "by_channel", "slope_restricted", "odd"
    maps = [[getattr(sector, key, None) for key in keys] for sector in sectors]
    return [model.normal_form().exact, maps, model.known_constraints()]
