"""Draws a loop test: the two regions, and the gap between them."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.text import Text

from control_sg.arrays import ComplexArray, flag
from control_sg.geometry.region import Region
from control_sg.graphs.report import at_least
from control_sg.plotting import axes
from control_sg.plotting.artists import draw_area, draw_points
from control_sg.plotting.graph_plot import KEYWORDS, draw_item, draw_loci
from control_sg.plotting.plot_arguments import Item
from control_sg.plotting.projections import Plane, include_points
from control_sg.plotting.shapes import Area, Sweep, extent, is_point
from control_sg.plotting.style import Style, colors, labels
from control_sg.stability.feedback_result import FeedbackMargin

TAU = "\N{GREEK SMALL LETTER TAU}"
TENDS_TO = "\N{RIGHTWARDS ARROW}"
OVERLAP_COLOR, SHADES = "tab:red", ("0.4", "C0")
WIDEST = 25  # the view spans no more than this many times the gap, so that the gap shows
MAX_PANELS = 36
ONE_RAY = 1e-3  # a graph within this angle sweeps no area


def margin_plot(
    data: Any,
    *,
    ax: Any = None,
    label: Any = None,
    color: Any = None,
    title: Any = None,
    legend_loc: Any = None,
    show_legend: bool | None = None,
    rcParams: dict[str, Any] | None = None,
    nyquist: bool = False,
    sweep: bool = False,
    zoom: bool | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the two regions of a loop test, with their gap or their overlap marked.

    Parameters
    ----------
    data : FeedbackMargin, or a list of at most 36
        Each gets a panel.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each result. The default is a figure of their own.
    label, color : pair, optional
        For the inverse graph of H1, and for the graph of H2.
    title, legend_loc, show_legend, rcParams : optional
        As for `sg_plot`. The default title of each panel gives the verdict.
    nyquist : bool, optional
        Add the Nyquist curve of H2, if it is linear.
    sweep : bool, optional
        Shade all that the graph of H2 covers as tau runs from 0 to 1. A hard test has no tau.
    zoom : bool, optional
        True frames the gap alone, and False all of both regions. The default shows as much as
        leaves the gap visible.
    **kwargs
        Matplotlib's properties for the two regions, as for `sg_plot`.

    Returns
    -------
    control.ControlPlot
        Its ``lines[i, j]`` is a list of lines for result i: the inverse graph of H1 (j = 0), the
        graph of H2 and its copy at the worst tau (1), the gap or overlap (2), the sweep (3).

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> result = sg.sg_feedback_margin(ct.tf(1, [1, 5, 2, 1], name="L"), sg.Sector(0, 1))
    >>> result.plot(sweep=True).lines.shape
    (1, 4)
    """
    results = _results(data)
    style = Style.checked("plot", kwargs, [*KEYWORDS, "nyquist", "sweep", "zoom"])
    sweep, zoom = bool(flag(sweep, "sweep")), flag(zoom, "zoom")
    nyquist = bool(flag(nyquist, "nyquist"))
    chosen = zip(colors(color, 2), SHADES, strict=True)
    shades = [default if own is None else to_rgba(own) for own, default in chosen]
    texts, rule = labels(label, 2), axes.LegendRule(legend_loc, show_legend)
    given = axes.given_axes(ax, len(results))
    axes.check_title(title)
    alone = len(results) == 1
    with axes.styled(rcParams):
        grid = np.atleast_2d(np.asarray(ax, object)) if given else _panels(len(results))
        rows, legends = [], np.full(grid.shape, None)
        for k, (result, panel) in enumerate(zip(results, grid.flat, strict=False)):
            rows.append(_draw(panel, result, texts, shades, style, sweep))
            if (loci := Item.of(result.graph, nyquist=nyquist).loci) is not None:
                name = texts[1] or result.graph.sysname
                rows[-1][1] += draw_loci(panel, Plane(), loci, name, shades[1])
            legends.flat[k] = rule.draw(panel)
            if title is not False:
                panel.set_title(axes.plain(title if title and alone else _verdict(result)))
            _frame(panel, result, zoom, rule)
            if 0 < result.margin < np.inf:
                _label_gap(panel, result)
        figure = grid[0, 0].figure
        if title and not alone:
            figure.suptitle(axes.plain(title))
    legend = legends.item() if alone else legends
    return ct.ControlPlot(axes.line_table(rows), grid, figure, legend=legend)


def _results(data: Any) -> list[FeedbackMargin]:
    results = list(data) if isinstance(data, list | tuple) else [data]
    for result in results:
        if not isinstance(result, FeedbackMargin):
            raise TypeError(
                f"data must hold results of sg_feedback_margin; got {type(result).__name__}."
            )
    if not 0 < len(results) <= MAX_PANELS:
        raise ValueError(f"data must hold from 1 to {MAX_PANELS} results; got {len(results)}.")
    return results


def _panels(count: int) -> np.ndarray:
    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    figure = axes.blank_figure()
    if count > 1:
        # A tight layout clips the labels of panels that keep their aspect.
        figure.set_layout_engine("constrained")
        figure.set_size_inches(np.maximum(figure.get_size_inches(), [4.6 * columns, 4.4 * rows]))
        # Labels are placed before that layout runs, so the panels start at about their final size.
        side, foot = 0.17 / columns, 0.14 / rows
        figure.subplotpars.update(side, foot, 1 - side / 5, 1 - foot / 2, 0.24, 0.24)
    grid = figure.subplots(rows, columns, squeeze=False)
    for spare in grid.flat[count:]:
        spare.set_visible(False)
    return grid


def _verdict(result: FeedbackMargin) -> str:
    first, second = result.sysnames
    status = "certified stable" if result.certified else result.status
    joint = " " if len(first + second) < 20 else "\n"
    return f"H1 = {first}, H2 = {second}:{joint}{status}"


def _draw(
    ax: Axes, result: FeedbackMargin, texts: list, shades: list, style: Style, sweep: bool
) -> list[list]:
    """Draw one result, and return its row of `ControlPlot.lines`."""
    axes.label_plane(ax)
    items = Item.of(result.inverse_graph), Item.of(result.graph)
    row: list[list] = [
        [draw_item(ax, Plane(), item, text, shade, style)]
        for item, text, shade in zip(items, texts, shades, strict=True)
    ]
    name, scaled = texts[1] or result.graph.sysname, _at_worst_tau(result)
    if scaled is not result.graph:
        text = axes.plain(f"{name} at {TAU} {'=' if result.tau else TENDS_TO} {result.tau:.3g}")
        look = Style({"linestyle": ":", "linewidth": 1.2}, {"alpha": 0.15})
        row[1].append(draw_area(ax, Area(scaled), shades[1], text, look))
    swept = _draw_sweep(ax, result.graph, name, shades[1]) if sweep and not result.hard else []
    return [*row, _draw_gap(ax, result) if result.margin else _draw_overlap(ax, result), swept]


def _at_worst_tau(result: FeedbackMargin) -> Region:
    whole = result.hard or result.distance == 0 or result.tau > 0.995
    return result.graph if whole else result.tau * result.graph


def _overlap(result: FeedbackMargin) -> Region:
    return Region(np.concatenate([result.inverse_graph.edges, _at_worst_tau(result).edges]))


def _draw_sweep(ax: Axes, graph: Region, name: str, color: Any) -> list:
    shape, text = Sweep(graph), axes.plain(f"{name} swept over {TAU}")
    points = np.concatenate(graph.outline())
    # A graph on one ray sweeps a segment, which has no area to shade.
    if np.ptp(np.abs(np.angle(points[points != 0])) if points.any() else [0]) < ONE_RAY:
        tip = points[np.abs(points).argmax()]
        ray = np.array([tip, 0, tip.conjugate()])
        return [draw_points(ax, ray, color=color, alpha=0.4, linewidth=3, label=text)]
    look = Style({"linestyle": "none"}, {"alpha": 0.12, "zorder": 0.9})
    return [draw_area(ax, shape, color, text, look)]


def _gap_text(result: FeedbackMargin) -> str:
    # Only a certified gap is called a margin.
    size = at_least(result.margin) if np.isfinite(result.margin) else "infinite"
    return f"{'margin' if result.certified else 'gap'} {size}"


def _draw_gap(ax: Axes, result: FeedbackMargin) -> list:
    ends = np.array(result.closest_points)
    if np.isinf(result.margin):
        return [draw_points(ax, ends[:0], linestyle="none", label=_gap_text(result))]
    return [draw_points(ax, ends, color="black", linewidth=1.2, marker="o", markersize=3, zorder=3)]


def _label_gap(ax: Axes, result: FeedbackMargin) -> None:
    """Write the gap's size beside it, where it stays on the axes and covers least."""
    start, end = result.closest_points
    middle = (start + end) / 2
    note = ax.annotate(
        _gap_text(result),
        (middle.real, middle.imag),
        xytext=(0, 0),
        textcoords="offset points",
        size="small",
        zorder=4,
        in_layout=False,
        bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none", "alpha": 0.9},
        arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
    )
    ax.apply_aspect()
    taken = [legend.get_window_extent() for legend in [ax.get_legend()] if legend]

    def place(offset: complex) -> float:
        ha, va = axes.alignment(offset)
        note.set(ha=ha, va=va)
        note.xyann = offset.real, offset.imag
        note.get_window_extent()
        # That call placed the text, but its box includes the pointer; this one does not.
        box = Text.get_window_extent(note)
        outside = ax.bbox.count_contains(box.padded(4).corners()) < 4
        # A pointer that runs along the gap would seem to lengthen it.
        along = abs(np.cos(np.angle(offset) - np.angle(end - start)))
        return 9 * (outside + box.count_overlaps(taken)) + 2 * axes.lines_under(ax, box) + along**2

    turns = np.exp(0.25j * np.pi * np.array([2, 1, 3, 0, 4, 7, 5, 6]))
    place(min([*(18 * turns), *(40 * turns)], key=lambda z: round(place(z) + abs(z) / 50, 2)))


def _draw_overlap(ax: Axes, result: FeedbackMargin) -> list:
    both = _overlap(result)
    has_area = not (both.empty or (both.bounded and is_point(np.concatenate(both.outline()))))
    if has_area and result.distance == 0:
        look = Style({"zorder": 3, "linewidth": 1.2}, {"alpha": 0.5, "zorder": 2.5})
        return [draw_area(ax, Area(both), OVERLAP_COLOR, "overlap", look)]
    point = result.closest_points[0]
    # A ring, so that a region which is that one point still shows.
    ring = {"linestyle": "none", "marker": "o", "markersize": 11, "fillstyle": "none", "zorder": 3}
    ring |= {"color": OVERLAP_COLOR, "markeredgewidth": 2}
    return [draw_points(ax, np.array([point, point.conjugate()]), label="overlap", **ring)]


def _frame(ax: Axes, result: FeedbackMargin, zoom: bool | None, rule: axes.LegendRule) -> None:
    """Set limits about the gap, which later plots on these axes then keep."""
    if not (ax.get_autoscalex_on() and ax.get_autoscaley_on()):
        return
    ax.ignore_existing_data_limits = True
    include_points(ax, _frame_points(result, zoom))
    axes.fit(ax, ax.get_legend(), rule.loc)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())


def _frame_points(result: FeedbackMargin, zoom: bool | None) -> ComplexArray:
    """Return the points to frame: the gap, and then all else that leaves it visible."""
    regions = [region for region in (result.graph, result.inverse_graph) if not region.empty]
    focus, length = _focus(result)
    if not len(focus):
        return np.concatenate([np.zeros(1), *(Area(region).frame_points for region in regions)])
    shown = _around(focus, 2.5 * length if zoom else length / 2)
    if zoom:
        return shown
    whole = [Area(region).frame_points for region in regions if region.bounded or zoom is False]
    left_out = not whole
    for points in [np.zeros(1), focus.conj(), *sorted(whole, key=extent)]:
        wider = np.append(shown, points)
        if zoom is False or extent(wider) <= WIDEST * length:
            shown = wider
        else:
            left_out = True
    # A region that is cut off must still show some depth behind the gap.
    span = extent(shown)
    depth = max(4 * length, span / 2) if left_out else span / 4 * (len(whole) < 2)
    return np.append(shown, _around(np.append(focus, focus.conj() if not left_out else []), depth))


def _focus(result: FeedbackMargin) -> tuple[ComplexArray, float]:
    """Return the finite points where the test is decided, and a length that must stay visible."""
    ends = np.array(result.closest_points)
    if not np.all(np.isfinite(ends)):
        return ends[:0], np.inf
    if result.margin:
        return ends, result.margin
    both = _overlap(result)
    if result.distance == 0 and both.bounded and not both.empty:
        points = np.concatenate(both.outline())
        if not is_point(points):
            upper = points[points.imag >= 0]
            return upper, max(extent(upper), both.gain / 4)
    regions = result.graph, result.inverse_graph
    # A point deep inside the other region needs some of that region's boundary in view.
    depths = [np.abs(r.arcs.nearest(ends[:1]) - ends[0]).min() for r in regions if len(r.arcs)]
    length = max(abs(ends[0]) / 2, 3 * max(depths, default=0))
    return ends, length or min(r.typical_size for r in regions)


def _around(points: ComplexArray, padding: float) -> ComplexArray:
    return (points[:, None] + padding * np.array([1 + 1j, -1 - 1j])).ravel()
