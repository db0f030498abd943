"""Draws a bound with its estimate from inside, and states the gap between them."""

from typing import Any

import control as ct
import numpy as np

from control_sg.plotting import axes
from control_sg.plotting.graph_plot import sg_plot


def gap_plot(bound: Any, inner: Any, rows: list[tuple[str, str]], **kwargs: Any) -> ct.ControlPlot:
    """Draw both graphs, with rows of a label and a text above the axes."""
    # The hull must show against the bound, which it nearly covers.
    plot = sg_plot([bound, inner], **{"color": ["C0", "C1"], **kwargs})
    ax = np.ravel(plot.axes)[0]
    lines = [*filter(None, [ax.get_title()])]
    lines += [axes.plain(f"{label}: {text}") for label, text in rows]
    with axes.styled(kwargs.get("rcParams")):
        ax.set_title("\n".join(lines))
    return plot
