"""The estimate of a scaled graph from inside, and the gap between it and the bound."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.geometry.hyperbolic_hull import hyperbolic_hull
from control_sg.geometry.region import Region
from control_sg.graphs.report import Plotted, Report, Reported, at_least, at_most, remarks
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.linear.adapter import is_nlsys
from control_sg.proof.arithmetic.floats import ComplexArray
from control_sg.simulation.input_search.input_signals import Excitation
from control_sg.simulation.response import hybrid_response

# Rounding under a square root can make a point miss the bound by this share of the gain.
POINT_ERROR = 1e-6
INTEGRATED_POINT_ERROR = 1e-3  # the same for a `control.NonlinearIOSystem`
REPLAY_RTOL = 1e-8  # of python-control's integrator
REPLAY_ATOL = 1e-10  # the same, as a share of the input's peak


@dataclass(frozen=True, eq=False, repr=False)
class SampledGraph(Reported, Plotted):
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
    bound : ScaledGraph or None
        The outer bound that the estimate is compared with.

    Examples
    --------
    >>> import control_sg as sg
    >>> inner = sg.sg_underapprox(sg.fore(), count=100, seed=0)
    >>> inner.hard, inner.filled > 0.8, inner.gain <= inner.bound.gain
    (False, True, True)
    >>> inner.response(0).event_times.size > 0
    True
    """

    points: ComplexArray
    inputs: tuple[Excitation, ...]
    hard: bool
    sysname: str
    system: Any
    notes: tuple[str, ...] = ()
    bound: ScaledGraph | None = None

    @cached_property
    def region(self) -> Region:
        """The hyperbolic hull of the points, which concatenations of the inputs can fill."""
        return hyperbolic_hull(self.points)

    @property
    def area(self) -> float:
        """The area of the hull, counting both half-planes."""
        return self.region.area

    @property
    def gain(self) -> float:
        """The greatest gain that was reached: a lower bound on the system's."""
        return float(np.abs(self.points).max())

    @cached_property
    def filled(self) -> float | None:
        """The share of the bound's area that the hull fills.

        It is None without a bound, and if that is unbounded or no wider than its tolerance.
        """
        bound = self.bound
        if bound is None or not bound.bounded:
            return None
        length = sum(np.abs(np.diff(curve)).sum() for curve in bound.boundary())
        # A bound whose refinement stopped early has a large gap, which must not make it thin.
        width = np.clip(bound.gap or 0, POINT_ERROR, 0.01) * bound.gain
        return self.area / bound.area if bound.area > width * (length + width) else None

    def response(self, index: int) -> ct.TimeResponseData:
        """Simulate again the input behind ``points[index]``."""
        u = self.inputs[index]
        if not is_nlsys(self.system):
            return hybrid_response(self.system, u.timepts, u.values, schedule=u.schedule)
        atol = REPLAY_ATOL * np.abs(u.samples).max()
        accuracy = {"rtol": REPLAY_RTOL, "atol": atol, "method": "LSODA"}
        return ct.input_output_response(self.system, u.timepts, u.values, solve_ivp_kwargs=accuracy)

    def plot_gap(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the bound too, and state the gain's range and the share that is filled.

        The keywords are those of `sg_plot`.

        Examples
        --------
        >>> import control_sg as sg
        >>> cplt = sg.sg_underapprox(sg.fore(), count=40, seed=0).plot_gap()
        """
        from control_sg.plotting.graph_plot import gap_plot

        if self.bound is None:
            raise ValueError(
                f"The estimate of {self.sysname} has no bound to compare with; pass bound= to "
                "sg_underapprox, or use plot()."
            )
        return gap_plot(self.bound, self, self._gap(), **kwargs)

    def __repr__(self) -> str:
        kind = "hard" if self.hard else "soft"
        return (
            f"<SampledGraph {self.sysname}: {kind}, {len(self.points)} points, "
            f"gain >= {self.gain:.4g}, area {self.area:.4g}>"
        )

    def _gap(self) -> list[tuple[str, str]]:
        """Return the rows that compare the estimate with the bound."""
        bound, low = self.bound, at_least(self.gain)
        if bound is None:
            return [("gain", f"at least {low}")]
        gain = f"from {low} to {at_most(bound.gain)}" if bound.bounded else f"at least {low}"
        if self.filled is not None:
            share = f"{np.floor(1000 * self.filled) / 10:.1f}% of the bound's area"
        else:
            share = f"no share, as the bound is {'thin' if bound.bounded else 'unbounded'}"
        rows = [("gain", gain), ("filled", share)]
        misses = np.asarray(bound.distance(self.points))
        error = INTEGRATED_POINT_ERROR if is_nlsys(self.system) else POINT_ERROR
        allowed = error * np.maximum(abs(self.points), bound.typical_size)
        if count := np.count_nonzero(misses > allowed):
            rows.append(("outside", f"{count} points miss the bound, by up to {misses.max():.2g}"))
        return rows

    def _report(self) -> Report:
        rows = [("points", f"{len(self.points)}"), ("area", f"{self.area:.4g}"), *self._gap()]
        if (bound := self.bound) is not None:
            kind = f"{'hard' if bound.hard else 'soft'}, {bound.status}"
            rows.append(("bound", f"{bound.sysname}: {kind}, area {bound.area:.4g}"))
        title = f"{'Hard' if self.hard else 'Soft'} scaled graph of {self.sysname}: simulated"
        return Report(title, rows + remarks((), self.notes))


class SampledGraphList(list[SampledGraph], Plotted):
    """The inner estimates of several systems."""
