"""The intersection of two bounds on the graph of one system."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from control_sg.analysis.derived import (
    common_band,
    common_time_base,
    derived,
)
from control_sg.analysis.graph import ScaledGraph, holds_on_every_horizon
from control_sg.analysis.subject import Subject
from control_sg.systems.linear import LinearSystem
from control_sg.systems.model import Model
from control_sg.systems.sector import Sector

#: Linear models whose responses agree to this share may be one system, converted with rounding.
ALIKE = 1e-10


def intersection(g: ScaledGraph, h: ScaledGraph) -> ScaledGraph:
    """Return the part of the plane that both graphs hold."""
    parts, one, other = (g, h), g.subject, h.subject
    dt, band = common_time_base(g, h), common_band(parts)
    same = g is h or _is_one_system(g, h)
    hard = (g.hard or h.hard) and all(map(holds_on_every_horizon, parts))
    constraints = np.concatenate([g.constraints, h.constraints])
    if not same:
        # A graph can be as thin as a circle, and two circles that differ by rounding hardly meet.
        constraints += 10 * ALIKE * np.abs(constraints) * np.eye(2)
    region = ScaledGraph(constraints, certificates=g.certificates + h.certificates)
    if region.empty:
        raise _different(g, h, "their graphs have no point in common")
    # A soft graph says what it does of signals with finite energy, and nothing more.
    if not hard and any(not part.hard and not part.subject.stable for part in parts):
        stable = False
    else:
        stable = one.stable or other.stable
    subject = Subject(
        model=one.model if same else None,
        shape=one.shape or other.shape,
        dt=dt,
        linear=one.linear or other.linear,
        hidden_instability=one.hidden_instability or other.hidden_instability,
        stable=stable,
    )
    doubt = f"{g.sysname} and {h.sysname} are one system."
    result = derived(
        region,
        parts,
        subject,
        sysname=g.sysname if g.sysname == h.sysname else f"{g._term} & {h._term}",
        hard=hard,
        stability=g.stability or h.stability,
        method="intersection",
        scale=g.scale or h.scale,
        omega_limits=band,
        assumptions=() if same else (doubt,),
        notes=g.notes + h.notes,
    )
    return result if same else replace(result, certified=False, assumed=True)


def _is_one_system(g: ScaledGraph, h: ScaledGraph) -> bool:
    """Return True if they are, and False if one cannot tell; raise ValueError if they are not."""
    shapes = g.subject.shape, h.subject.shape
    if shapes[0] and shapes[1] and shapes[0] != shapes[1]:
        raise _different(g, h, "they differ in size")
    first, second = g.subject.model, h.subject.model
    if first is None or second is None:
        return False
    if first is second or _same_model(first, second):
        return True
    # A sector is a claim about a system, and two different claims can both be true.
    if Sector in (type(first), type(second)) or _respond_alike(first, second):
        return False
    raise _different(g, h, "they were computed from different models")


def _same_model(first: Model, second: Model) -> bool:
    if isinstance(first, LinearSystem) and isinstance(second, LinearSystem):
        if _equal(first.data, second.data):
            return True
        one, other = first.transfer_matrix, second.transfer_matrix
        return one is not None and other is not None and one.entries == other.entries
    if type(first) is not type(second):
        return False
    if first.linear:
        return _equal(first, second)
    return _equal(first.normal_form(), second.normal_form()) and _equal(
        *(_maps(model) for model in (first, second))
    )


def _respond_alike(first: Model, second: Model) -> bool:
    if not (isinstance(first, LinearSystem) and isinstance(second, LinearSystem)):
        return False
    omega = np.union1d(first.frequencies(), second.frequencies())
    one, other = first.response(omega), second.response(omega)
    if one.shape != other.shape:
        return False
    finite = np.isfinite(one).all(axis=(1, 2)) & np.isfinite(other).all(axis=(1, 2))
    sizes = np.abs(one[finite]).max(axis=(1, 2))
    errors = np.abs(one[finite] - other[finite]).max(axis=(1, 2))
    return bool(finite.any() and np.all(errors <= ALIKE * (sizes + np.median(sizes))))


def _maps(model: Model) -> list:
    """Return what a normal form leaves out of a system's known nonlinearities."""
    sectors = getattr(model, "sectors", [model])
    return [[getattr(sector, key, None) for key in ("corners", "slopes")] for sector in sectors]


def _equal(first: Any, second: Any) -> bool:
    """Return whether two nests of dataclasses, sequences and arrays agree in all but names."""
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        names = [field.name for field in fields(first) if field.name != "name"]
        return all(_equal(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_equal, first, second))
    return bool(np.array_equal(first, second))


def _different(g: ScaledGraph, h: ScaledGraph, sign: str) -> ValueError:
    return ValueError(
        f"g & h needs two bounds of one system, and {g.sysname} and {h.sysname} are not: {sign}. "
        "To state on your own authority that a region holds, build it with sg_assume."
    )
