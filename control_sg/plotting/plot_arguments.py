"""Turns the data of `sg_plot` into things to draw: a region each, with its points and curves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from control_sg.arrays import LEAST_DIVISOR, ComplexArray, zero_padded
from control_sg.geometry.region import Region
from control_sg.graphs.overapprox import sg_overapprox
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.linear.lti_models import FrequencyModel
from control_sg.system_interface import Model
from control_sg.systems.adapter import as_model, is_system_list


@dataclass(frozen=True, eq=False)
class Item:
    """One entry of a plot.

    Attributes
    ----------
    points : complex array or None
        The samples of an inner estimate; None for an outer bound.
    loci : complex array or None
        The Nyquist curve, or a column for each eigenlocus, over rising frequencies.
    """

    region: Region
    name: str
    hard: bool
    certified: bool
    points: ComplexArray | None = None
    loci: ComplexArray | None = None
    band: tuple[float, float] | None = None

    @classmethod
    def of(cls, result: Any, *, nyquist: bool = False) -> "Item":
        """Return the entry for a graph or an inner estimate."""
        name, hard = str(result.sysname), bool(getattr(result, "hard", False))
        if not isinstance(result, ScaledGraph):
            points = np.array(result.points, complex).ravel()
            return cls(result.region, name, hard, False, points)
        model, band = _linear_model(result), result.omega_limits
        loci = _eigenloci(model, band) if nyquist and model else None
        return cls(result, name, hard, result.certified, None, loci, band)

    def inverse(self) -> "Item":
        """Return the entry with input and output swapped."""
        points, loci = (None if z is None else _reciprocal(z) for z in (self.points, self.loci))
        name = f"inverse of {self.name}"
        return replace(self, region=self.region.inverse(), name=name, points=points, loci=loci)

    @property
    def unproved(self) -> bool:
        """Whether it is an outer bound that is not certified."""
        return self.points is None and not self.certified

    def label(self, given: str | None = None, *, say_soft: bool = False) -> str:
        """Return its name and kind. A `given` label replaces both, but any warning stays."""
        tags = {
            "exact": getattr(self.region, "method", None) == "exact",
            "hard": self.hard and self.name not in ("-1", "+1"),
            "soft": say_soft and not self.hard,
            "{:g} to {:g} rad/s".format(*self.band or (0, 0)): self.band,
            "simulated": self.points is not None,
            "no finite point": self.region.empty,
        }
        words = [word for word, applies in tags.items() if applies and given is None]
        warning = getattr(self.region, "status", "not certified")
        words += [warning] * (self.unproved and warning not in (given or ""))
        name = self.name if given is None else given
        return f"{name} ({', '.join(words)})" if words else name


def gather(data: Any, nyquist: bool, options: dict[str, Any]) -> list[Any]:
    """Return the data as a list of results and models, or say what is wrong with it."""
    several = is_system_list(data)
    entries = [
        entry if _is_result(entry) else as_model(entry, f"data[{k}]" if several else "data")
        for k, entry in enumerate(data if several else [data])
    ]
    if not entries:
        raise ValueError("data must hold at least one system or graph; got an empty list.")
    if options and not any(isinstance(entry, Model) for entry in entries):
        raise TypeError(
            f"{', '.join(options)} would say how to compute a graph, and data holds only results "
            "that are computed already; pass the system itself."
        )
    if nyquist and not any(map(_linear_model, entries)):
        raise ValueError(
            "nyquist=True needs a linear system or its own graph, and data holds none: nonlinear "
            "systems, derived graphs and inner estimates have no Nyquist curve. Leave it out, or "
            "add a linear system to the list."
        )
    return entries


def compute(entries: list[Any], nyquist: bool, options: dict[str, Any]) -> list[Item]:
    """Return what to draw, with the graphs of all the models computed in one call."""
    models = [entry for entry in entries if isinstance(entry, Model)]
    if len(entries) == len(models) == 1:
        return [Item.of(sg_overapprox(models[0], **options), nyquist=nyquist)]
    graphs = iter(sg_overapprox(models, **options) if models else [])
    results = [next(graphs) if isinstance(entry, Model) else entry for entry in entries]
    return [Item.of(result, nyquist=nyquist) for result in results]


def _is_result(entry: Any) -> bool:
    sampled = all(hasattr(entry, name) for name in ("points", "region", "sysname"))
    return sampled or isinstance(entry, ScaledGraph)


def _linear_model(entry: Any) -> FrequencyModel | None:
    model = entry.subject.model if isinstance(entry, ScaledGraph) else entry
    return model if isinstance(model, FrequencyModel) else None


def _eigenloci(model: FrequencyModel, band: tuple[float, float] | None) -> ComplexArray:
    omega = model.frequencies()
    if band:
        # Measured data has no response between its own frequencies.
        ends = omega[:0] if model.samples else np.clip(band, 0, omega[-1])
        omega = np.union1d(omega[(band[0] <= omega) & (omega <= band[1])], ends)
    values = model.response(omega)
    values = values[np.isfinite(values).all(axis=(1, 2))]
    loci = np.linalg.eigvals(zero_padded(values))
    for k in range(1, len(loci) if loci.shape[1] > 1 else 0):
        loci[k] = loci[k, linear_sum_assignment(np.abs(loci[k - 1, :, None] - loci[k]))[1]]
    return loci.astype(complex)


def _reciprocal(z: ComplexArray) -> ComplexArray:
    return np.divide(1, z.conj(), out=np.full_like(z, np.inf), where=np.abs(z) > LEAST_DIVISOR)
