"""The estimate of a scaled graph from inside, by simulation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, flag, real_array
from control_sg.geometry.hull import hyperbolic_hull
from control_sg.geometry.region import Region
from control_sg.simulation.excitation import Excitation
from control_sg.simulation.laws import simulable
from control_sg.simulation.response import hybrid_response
from control_sg.simulation.sampling import Trial, trials
from control_sg.systems.adapt import is_system_list
from control_sg.systems.hybrid import HybridSystem

MOST_INPUTS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class SampledGraph:
    """Points of a scaled graph that simulations have reached, and their hull.

    Attributes
    ----------
    points : complex array
        One for each input, in the upper half-plane. Their mirror images belong to the graph too.
    inputs : tuple of Excitation
        The input behind each point, with ``timepts``, ``values`` and ``schedule``.
    hard : bool
        Whether the responses were cut at a finite horizon, and not run until they died out.
    sysname : str
    notes : tuple of str
        What the user should know of this result.

    Examples
    --------
    >>> import control_sg as sg
    >>> inner = sg.sg_underapprox(sg.fore(), count=20, seed=0)
    >>> len(inner.points), inner.hard
    (20, False)
    >>> inner.response(0).event_times.size > 0
    True
    """

    points: ComplexArray
    inputs: tuple[Excitation, ...]
    hard: bool
    sysname: str
    system: Any
    notes: tuple[str, ...] = ()

    @cached_property
    def region(self) -> Region:
        """The hyperbolic hull of the points, which inputs given one after another can fill."""
        return hyperbolic_hull(self.points)

    @property
    def area(self) -> float:
        """The area of the hull, counting both half-planes."""
        return self.region.area

    @property
    def gain(self) -> float:
        """The greatest gain that was reached: a lower bound on the system's."""
        return float(np.abs(self.points).max())

    def response(self, index: int) -> ct.TimeResponseData:
        """Simulate again the input behind ``points[index]``."""
        u = self.inputs[index]
        if isinstance(self.system, HybridSystem):
            return hybrid_response(self.system, u.timepts, u.values, schedule=u.schedule)
        accuracy = {"rtol": 1e-8, "atol": 1e-10 * np.abs(u.samples).max(), "method": "LSODA"}
        return ct.input_output_response(self.system, u.timepts, u.values, solve_ivp_kwargs=accuracy)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the points and their hull; the keywords are those of `sg_plot`."""
        from control_sg.plotting.graph import sg_plot

        return sg_plot(self, **kwargs)

    def __repr__(self) -> str:
        kind = "hard" if self.hard else "soft"
        return (
            f"<SampledGraph {self.sysname}: {kind}, {len(self.points)} points, "
            f"gain >= {self.gain:.4g}, area {self.area:.4g}>"
        )

    def __str__(self) -> str:
        return "\n".join([repr(self), *self.notes])


class SampledGraphList(list[SampledGraph]):
    """The inner estimates of several systems."""

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw them all; the keywords are those of `sg_plot`."""
        from control_sg.plotting.graph import sg_plot

        return sg_plot(list(self), **kwargs)


def sg_underapprox(
    sys: Any,
    *,
    seed: Any = None,
    count: int | None = None,
    hard: bool | None = None,
    amplitude: Any = None,
) -> Any:
    """Estimate a scaled graph from inside, by simulating decaying multisines.

    Parameters
    ----------
    sys : system, or a list of them
        Also a `control.NonlinearIOSystem` that rests at the origin. A `Sector` or a
        `PolytopicSystem` is sampled with gains or vertices that switch at random.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    count : int, optional
        The number of inputs. The default is 500; fewer for a stiff system, and 40 for a
        `control.NonlinearIOSystem`.
    hard : bool, optional
        True cuts each response at a finite horizon, and False runs it until it has died out.
        The default is False, unless over a fifth of the responses do not die out.
    amplitude : float or (float, float), optional
        The peak of the inputs, or its range. The default spans the corners of a saturation or
        dead zone, and 0.1 to 10 for a `control.NonlinearIOSystem`.

    Returns
    -------
    SampledGraph
        With ``points``, ``inputs``, ``area`` and ``plot()``; or a list of them.

    Examples
    --------
    The graph of a lag is the circle on the interval from 0 to 1:

    >>> import control as ct
    >>> import control_sg as sg
    >>> inner = sg.sg_underapprox(ct.tf(1, [1, 1]), seed=0)
    >>> bool(abs(abs(inner.points - 0.5) - 0.5).max() < 1e-9)
    True
    """
    hard, peaks, rng = flag(hard, "hard"), _peaks(amplitude), _generator(seed)
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if count is not None and not (whole and 0 < count <= MOST_INPUTS):
        raise ValueError(f"count must be a whole number from 1 to {MOST_INPUTS}; got {count!r}.")
    if is_system_list(sys):
        options: Any = {"seed": rng, "count": count, "hard": hard, "amplitude": amplitude}
        return SampledGraphList(sg_underapprox(entry, **options) for entry in sys)
    opaque = isinstance(sys, ct.NonlinearIOSystem) and not isinstance(sys, ct.StateSpace)
    system = sys if opaque else simulable(sys)
    return _sample(system, list(trials(system, rng, count, peaks)), rng, hard)


def _sample(
    system: Any, batches: list[Trial], rng: np.random.Generator, hard: bool | None
) -> SampledGraph:
    count, notes = sum(len(trial.samples) for trial in batches), []
    points, inputs, lasting = _run(system, batches, rng, bool(hard))
    if hard is None and lasting > len(points) / 4:
        hard, (points, inputs, _) = True, _run(system, batches, rng, True)
        notes.append("Many responses do not die out, so these are points of the hard graph.")
    if not len(points):
        raise ValueError(
            f"No response of {system.name} dies out; hard=True cuts them at a finite horizon."
            if lasting and not hard
            else f"No response of {system.name} can be simulated: they slide, are Zeno or overflow."
        )
    if hard and points.any():
        # A response that has grown without bound is a true point, but would hide all the others.
        kept = np.flatnonzero(np.abs(points) <= 100 * np.median(np.abs(points[points != 0])))
        points, inputs = points[kept], [inputs[i] for i in kept]
    if len(points) < count:
        notes.append(
            f"{count - len(points)} of {count} inputs were left out: their responses slide, are "
            f"Zeno, or {'grow very large' if hard else 'do not die out'}."
        )
    points.flags.writeable = False
    return SampledGraph(points, tuple(inputs), bool(hard), system.name, system, tuple(notes))


def _run(
    system: Any, batches: list[Trial], rng: np.random.Generator, hard: bool
) -> tuple[ComplexArray, list[Excitation], int]:
    points, inputs, lasting = zip(*(trial.run(system, rng, hard) for trial in batches), strict=True)
    return np.concatenate(points), [u for some in inputs for u in some], sum(lasting)


def _peaks(amplitude: Any) -> FloatArray | None:
    if amplitude is None:
        return None
    ends = real_array(amplitude, "amplitude").ravel()
    if ends.size not in (1, 2) or not 1e-50 <= ends[0] <= ends[-1] <= 1e50:
        raise ValueError(
            "amplitude must be a positive number, or a least and a greatest one, from 1e-50 to "
            f"1e50; got {ends.tolist()}."
        )
    return ends[[0, -1]]


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed must be a whole number from 0, a Generator or None; got {seed!r}."
        ) from None
