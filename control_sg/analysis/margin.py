"""The result of a loop test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.analysis.graph import ScaledGraph


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeedbackMargin:
    """What the scaled graphs of H1 (forward path) and H2 (return path) prove about their loop.

    Every figure errs on the safe side. ``print(result)`` gives a short report.

    Attributes
    ----------
    certified : bool
        Whether stability is proved. False means "not proved", never "unstable".
    reason : str
        Why it is, or is not.
    margin : float
        The least distance between the regions over all tau in (0, 1] in the soft test, and
        their distance in the hard test; 0 where they overlap.
    distance : float
        Their distance at tau = 1.
    gain_margin, lower_gain_margin : float
        The test also passes with H2 times any factor strictly between these two. Where it
        fails, `gain_margin` is at most 1: the factor below which the soft test would pass, or 0.
    hard : bool
        Which test decided.
    tau : float
        Where `margin` is reached; 0 stands for the limit.
    closest_points : (complex, complex)
        The points at that distance in `inverse_graph` and in ``tau * graph``.
    inverse_graph, graph : ScaledGraph
        The two regions: the inverse graph of ``sign * H1``, and the graph of H2.
    sysnames : (str, str)
    sign : int
    assumptions, notes : tuples of str
        What is taken on trust, and what else you should know.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> result = sg.sg_feedback_margin(ct.tf(1, [1, 3, 3, 1]), sg.Sector(0, 2))
    >>> result.certified, round(result.gain_margin, 1)
    (True, 2.0)
    """

    certified: bool
    reason: str
    margin: float
    distance: float
    gain_margin: float
    lower_gain_margin: float
    hard: bool
    tau: float
    closest_points: tuple[complex, complex]
    inverse_graph: ScaledGraph
    graph: ScaledGraph
    sysnames: tuple[str, str]
    sign: int
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def gain_bound(self) -> float:
        """A bound on the L2 gain from w1 to y1, with w2 = 0; infinite unless `certified`."""
        return 1 / self.distance if self.certified else np.inf

    def plot(self, **kwargs: Any) -> Any:
        """Draw both regions with the gap marked, and return a `control.ControlPlot`.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> cplt = sg.sg_feedback_margin(ct.tf(2, [1, 3, 3, 1])).plot()
        """
        from control_sg.plotting.margin import margin_plot

        return margin_plot(self, **kwargs)

    def __bool__(self) -> bool:
        # Otherwise ``if sg_feedback_margin(...)`` would take every loop for stable.
        return self.certified

    def __repr__(self) -> str:
        status = "certified" if self.certified else "not certified"
        return f"<FeedbackMargin {', '.join(self.sysnames)}: {status}, margin {self.margin:.4g}>"

    def __str__(self) -> str:
        from control_sg.analysis.report import margin_report

        return str(margin_report(self))

    def _repr_html_(self) -> str:
        from control_sg.analysis.report import margin_report

        return margin_report(self).html()


class FeedbackMarginList(list):
    """The results of several loop tests.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> G = ct.tf(1, [1, 3, 3, 1])
    >>> [result.certified for result in sg.sg_feedback_margin([7 * G, 9 * G])]
    [True, False]
    """

    def plot(self, **kwargs: Any) -> Any:
        """Draw each loop on axes of its own; see `FeedbackMargin.plot` for an example."""
        from control_sg.plotting.margin import margin_plot

        return margin_plot(self, **kwargs)
