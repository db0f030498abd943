"""The options of `sg_overapprox`, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import numpy as np
from control import ControlDimension

from control_sg.arrays import choice, flag, positive_number, real_array, real_number
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.search.solvers import solver_name

#: The number of constraints grows as 1 / sqrt(tol), and solvers give no more digits than this.
MIN_TOL = 1e-6
MAX_CENTERS = 5000
MAX_CONES = 128
MAX_NORMS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """How a graph is to be computed; see `sg_overapprox` for the meanings."""

    hard: bool | None = None
    incremental: bool = False
    tol: float = 1e-3
    method: str = "auto"
    storage: str = "auto"
    cones: int | None = None
    interior_centers: FloatArray | None = None
    exterior_centers: FloatArray | None = None
    omega_limits: tuple[float, float] | None = None
    max_norm: float | None = None
    solver: str = "CLARABEL"
    n_jobs: int | None = None
    progress: bool | None = None
    timeout: float | None = None

    @classmethod
    def checked(cls, caller: str, **given: Any) -> "Options":
        """Return the options that a user gave to a function, or say what is wrong."""
        reject_unknown(caller, given, [field.name for field in fields(cls)])
        raw = cls(**given)
        if raw.max_norm is not None and caller != "sg_overapprox":
            raise TypeError(
                f"{caller}() takes no max_norm: nothing bounds the signals in a loop beforehand. "
                "sg_certify(...).local tells how large a step or a disturbance may be."
            )
        if raw.timeout is not None and caller != "sg_certify":
            raise TypeError(
                f"{caller}() takes no timeout; only sg_certify does. A greater tol saves time."
            )
        tol = real_number(raw.tol, "tol")
        if not MIN_TOL <= tol < 1:
            raise ValueError(f"tol must be at least {MIN_TOL:g} and below 1; got {tol:g}.")
        options = cls(
            hard=flag(raw.hard, "hard"),
            incremental=bool(flag(raw.incremental, "incremental")),
            tol=tol,
            method=choice(raw.method, "method", ("auto", "lmi", "frequency", "multiplier")),
            storage=choice(raw.storage, "storage", ("auto", "quadratic", "piecewise")),
            cones=_whole(
                raw.cones, "cones", f"from 2 to {MAX_CONES}", lambda count: 2 <= count <= MAX_CONES
            ),
            interior_centers=_centers(raw.interior_centers, "interior_centers"),
            exterior_centers=_centers(raw.exterior_centers, "exterior_centers"),
            omega_limits=_band(raw.omega_limits),
            max_norm=_limit(raw.max_norm, "max_norm"),
            solver=solver_name(raw.solver),
            n_jobs=_whole(raw.n_jobs, "n_jobs", "other than 0", bool),
            progress=flag(raw.progress, "progress"),
            timeout=_limit(raw.timeout, "timeout"),
        )
        options._reject_conflicts()
        return options

    def plain(self, caller: str) -> "Options":
        """Return the options of a function that has no incremental form."""
        if self.incremental:
            raise TypeError(
                f"{caller}() takes no incremental; sg_certify(..., incremental=True) gives gain "
                "margins, and weights the channels."
            )
        return self

    @property
    def directions(self) -> FloatArray | None:
        """The (a, b) of the given centres, or None if the graph is to be adaptive."""
        if self.interior_centers is None and self.exterior_centers is None:
            return None
        groups = ((-1.0, self.interior_centers), (1.0, self.exterior_centers))
        rows = [(a, -a * k) for a, centers in groups if centers is not None for k in centers]
        return np.reshape(rows, (-1, 2))

    def _reject_conflicts(self) -> None:
        if self.directions is not None and not len(self.directions):
            raise ValueError("interior_centers and exterior_centers hold no centre between them.")
        if self.directions is not None and self.method == "frequency":
            raise ValueError("Given centres are solved by LMI; drop them, or method='frequency'.")
        if self.method == "multiplier" and (self.storage == "piecewise" or self.cones):
            raise ValueError("Piecewise storage is solved by LMI; drop it, or method='multiplier'.")
        if self.omega_limits and (self.method == "lmi" or self.directions is not None):
            raise ValueError(
                "omega_limits needs the frequency route; drop method='lmi' and centres."
            )
        if self.omega_limits and self.hard:
            raise ValueError("A graph over a band is soft; drop omega_limits or hard=True.")
        if self.max_norm and (self.incremental or self.method == "multiplier"):
            raise ValueError(
                "max_norm works with neither incremental=True nor method='multiplier'; drop "
                "max_norm, or drop those."
            )
        if self.cones is not None and self.storage == "quadratic":
            raise ValueError("cones applies to piecewise storage; drop it or storage='quadratic'.")


def reject_unknown(caller: str, given: dict[str, Any], known: list[str]) -> None:
    """Raise TypeError for a keyword that is not known, with the likely one."""
    for name in given:
        if name not in known:
            guess = get_close_matches(name, known, 1)
            hint = f"did you mean {guess[0]!r}?" if guess else f"it takes {', '.join(known)}."
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}; {hint}")


def _whole(value: Any, name: str, rule: str, obeys: Callable[[Any], bool]) -> int | None:
    if value is None:
        return None
    if not isinstance(value, int | np.integer) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number {rule}; got {value!r}.")
    if not obeys(value):
        raise ValueError(f"{name} must be a whole number {rule}; got {value}.")
    return int(value)


def _centers(value: Any, name: str) -> FloatArray | None:
    if value is None:
        return None
    centers = real_array(sorted(value) if isinstance(value, set | frozenset) else value, name)
    if centers.squeeze().ndim > 1:
        raise ControlDimension(f"{name} must be a flat list of numbers; got shape {centers.shape}.")
    if centers.size > MAX_CENTERS:
        raise ValueError(f"{name} may hold at most {MAX_CENTERS} centres; got {centers.size}.")
    return centers.ravel()


def _limit(value: Any, name: str) -> float | None:
    if value is None or (isinstance(value, float) and value == np.inf):
        return None
    return positive_number(value, name)


def norms_listed(value: Any) -> list[Any] | None:
    """Return the entries of a `max_norm` that is a list, or else None."""
    if not (isinstance(value, list | tuple) or np.ndim(value)):
        return None
    if not 0 < len(value) <= MAX_NORMS:
        raise ValueError(f"max_norm may list from 1 to {MAX_NORMS} norms; got {len(value)}.")
    return list(value)


def _band(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    try:
        low, high = map(float, value)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"omega_limits must be two frequencies in rad/s; got {value!r}.") from None
    if not (0 <= low <= high and np.isfinite(low)):
        raise ValueError(f"omega_limits must have 0 <= low <= high; got ({low:g}, {high:g}).")
    return low, high
