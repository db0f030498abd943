"""Draws graphs at single frequencies, and the margin of a loop against frequency."""

from typing import Any

import control as ct
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from control_sg.arrays import choice
from control_sg.graphs.at_frequencies import FrequencyGraphs
from control_sg.graphs.report import at_least
from control_sg.plotting import axes
from control_sg.plotting.graph_plot import KEYWORDS, draw_item
from control_sg.plotting.keywords import UNLISTED, Captions, Style, colors, plain
from control_sg.plotting.plot_arguments import Item
from control_sg.plotting.projections import Plane, include_points
from control_sg.plotting.shapes import Area, is_point
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.stability.frequency_margin import FrequencyMargin

FREQUENCY, DISTANCE = "Frequency [rad/s]", "Distance between the graphs"
WIDEST = 1e4  # margins more than this many times the least one are left off the axes
INFINITE = 1e50  # a margin above this is not drawn, as it stands for infinity


def frequency_margin_plot(
    result: FrequencyMargin,
    *,
    ax: Any = None,
    label: Any = None,
    color: Any = None,
    title: Any = None,
    legend_loc: Any = None,
    show_legend: bool | None = None,
    rcParams: dict[str, Any] | None = None,
    mathtext: bool = False,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the margin at each frequency; ``lines[0]`` holds the curve, and the bound or overlap."""
    style = Style.checked("plot", kwargs, KEYWORDS)
    (color,) = colors(color, 1)
    rule, given = axes.LegendRule(legend_loc, show_legend), axes.given_axes(ax)
    first, second = result.sysnames
    name = second if first == "1" else f"{first} with {second}"
    with axes.styled(rcParams):
        captions = Captions.checked(label, 1, title, mathtext)
        ax = given[0] if given else axes.current_axes(lambda ax: ax.get_ylabel() == DISTANCE)
        shown = result.omega > 0
        omega, margins = result.omega[shown], result.margins[shown]
        margins = np.where((margins > 0) & (margins < INFINITE), margins, np.nan)
        look = {"color": color, "marker": "o" if len(omega) < 20 else "none"} | style.line
        if look["color"] is None:
            look["color"] = axes.next_color(ax)
        curve = Line2D(omega, margins, label=captions.labels[0] or plain(name), **look)
        ax.add_artist(curve)
        # Limits that come from data, unlike fixed ones, leave room for later plots.
        ax.update_datalim(np.column_stack([omega, _worth_showing(margins, result.margin)]))
        ax.set(xscale="log", yscale="log", xlabel=FREQUENCY, ylabel=DISTANCE)
        marks = _mark_verdict(ax, result, curve.get_color())
        ax.autoscale_view()
        ax.grid(True, which="major", color="lightgray")
        axes.set_title(ax, captions.title, "Frequency-wise margin", [name], own=not given)
        legend = rule.draw(ax, needed=True)
    return ct.ControlPlot(axes.line_table([[[curve], marks]]), ax, ax.figure, legend=legend)


def _worth_showing(margins: FloatArray, least: float) -> FloatArray:
    """Return the margins clipped to the range that the axes should have; 1 stands for none."""
    known = margins[np.isfinite(margins)]
    if not len(known):
        return np.ones(len(margins))
    typical = np.median(known)
    bottom = known.min() if least else max(known.min(), typical / WIDEST)
    return np.clip(np.nan_to_num(margins, nan=typical), bottom, max(WIDEST * bottom, 3 * typical))


def _mark_verdict(ax: Axes, result: FrequencyMargin, color: Any) -> list:
    if result.margin == 0:
        where = result.worst_frequency
        text = f"not certified: closest at {where:.3g} rad/s"
        look: Any = {"color": color, "linestyle": ":", "transform": ax.get_xaxis_transform()}
        return ax.plot([where or np.nan] * 2, [0, 1], label=text, **look)
    if not np.isfinite(result.margin):
        return []
    size = at_least(result.margin)
    text = f"certified margin {size}" if result.certified else f"gap {size} (not certified)"
    return [ax.axhline(result.margin, color=color, linestyle="--", linewidth=1, label=text)]


def frequency_graphs_plot(
    graphs: FrequencyGraphs,
    *,
    view: str = "plane",
    ax: Any = None,
    cmap: Any = "viridis",
    title: Any = None,
    rcParams: dict[str, Any] | None = None,
    mathtext: bool = False,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw graphs coloured by frequency; ``lines[i, 0]`` holds the outline of graph i."""
    stacked = choice(view, "view", ("plane", "3d")) == "3d"
    style = Style.checked("plot", kwargs, ["view", "ax", "cmap", "title", "rcParams", "mathtext"])
    given = axes.given_axes(ax)
    if given and (given[0].name == "3d") != stacked:
        raise ValueError("ax must have projection='3d' exactly when view='3d'.")
    omega = graphs.omega
    logarithmic = omega.min() > 0 and omega.max() > 10 * omega.min()
    norm = (LogNorm if logarithmic else Normalize)(omega.min(), omega.max())
    scale = ScalarMappable(norm, mpl.colormaps.get_cmap(cmap))
    shades = [tuple(shade) for shade in scale.to_rgba(omega)]
    with axes.styled(rcParams):
        title = Captions.checked(None, 0, title, mathtext).title
        projection = "3d" if stacked else None
        ax = given[0] if given else axes.blank_figure().add_subplot(projection=projection)
        if stacked:
            lines = _draw_stack(ax, graphs, shades, style, logarithmic)
        else:
            lines, look = [], style.over({"linewidth": 1}, {"alpha": 0.15})
            for graph, shade in zip(graphs, shades, strict=True):
                lines.append([draw_item(ax, Plane(), Item.of(graph), UNLISTED, shade, look)])
                include_points(ax, Area(graph).frame_points)
            axes.label_plane(ax)
            if np.ptp(omega) > 0:
                ax.figure.colorbar(scale, ax=ax, label=FREQUENCY)
            axes.fit(ax, None)
        name = graphs[0].sysname + " (not certified)" * (not graphs[0].certified)
        kind = "Scaled graph " + ("by frequency" if np.ptp(omega) else f"at {omega[0]:g} rad/s")
        axes.set_title(ax, title, kind, [name], own=not given)
    return ct.ControlPlot(axes.line_table([[row] for row in lines]), ax, ax.figure)


def _draw_stack(
    ax: Any, graphs: FrequencyGraphs, shades: list, style: Style, logarithmic: bool
) -> list[list]:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    # Three-dimensional axes have no logarithmic scale, so the heights are the logarithms.
    heights: FloatArray = np.log10(graphs.omega) if logarithmic else graphs.omega
    size = max(graph.typical_size for graph in graphs)
    rows: list[list] = []
    for graph, height, color in zip(graphs, heights, shades, strict=True):
        rows.append([])
        for loop in graph.outline():
            corners = np.column_stack([loop.real, loop.imag, np.full(len(loop), height)])
            dot = is_point(loop) or np.abs(loop - loop[0]).max() < 3e-3 * size
            look = {"color": color, "linewidth": 1} | ({"marker": "."} if dot else {}) | style.line
            rows[-1] += ax.plot(*corners[: 1 if dot else None].T, **look)
            if not dot and style.fill.get("fill", True):
                fill = {"facecolor": color, "alpha": 0.2, "linewidth": 0} | style.fill
                fill.pop("fill", None)
                ax.add_collection3d(Poly3DCollection([corners], **fill))
    ax.set(xlabel="Real axis", ylabel="Imaginary axis", zlabel=FREQUENCY)
    ax.set_aspect("equalxy", adjustable="datalim")
    ax.set_box_aspect(None, zoom=0.9)
    if logarithmic:
        ax.zaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.zaxis.set_major_formatter(FuncFormatter(lambda power, _: f"{10.0**power:.3g}"))
    return rows
