"""Draws a loop test: the two regions, and the gap between them."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.legend import Legend

from control_sg.arrays import flag
from control_sg.geometry.region import Region
from control_sg.plotting import axes, guide_circles, margin_frame
from control_sg.plotting.artists import draw_area, draw_points
from control_sg.plotting.captions import UNLISTED, Captions, plain
from control_sg.plotting.gap_marks import draw_decision, label_gap
from control_sg.plotting.graph_plot import KEYWORDS, draw_item
from control_sg.plotting.loci import Loci, has_curve
from control_sg.plotting.nyquist_curves import draw_loci
from control_sg.plotting.nyquist_keywords import NYQUIST_KEYWORDS, NyquistKeywords
from control_sg.plotting.plot_arguments import Item, curve_of, model_of
from control_sg.plotting.projections import Plane
from control_sg.plotting.shapes import Area, Sweep
from control_sg.plotting.style import Style, colors
from control_sg.stability.feedback_result import FeedbackMargin
from control_sg.stability.frame_refinement import refined_in_frame

TAU = "\N{GREEK SMALL LETTER TAU}"
TENDS_TO = "\N{RIGHTWARDS ARROW}"
SHADES = ("0.4", "C0")
MAX_PANELS = 36
ONE_RAY = 1e-3  # a graph within this angle sweeps no area


def margin_plot(data: Any, **kwargs: Any) -> ct.ControlPlot:
    """Draw the two regions of a loop test, with their gap or their overlap marked.

    Parameters
    ----------
    data : FeedbackMargin, or a list of at most 36
        Each gets a panel.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each result. The default is a figure of their own.
    label, color : pair, optional
        For the inverse graph of H1, and for the graph of H2.
    title, legend_loc, show_legend, rcParams, mathtext : optional
        As for `sg_plot`. The default title of each panel gives the verdict.
    nyquist : bool, optional
        Add the Nyquist curve or the describing function of H2, if it has one. ``omega``,
        ``arrows`` and the other keywords of `sg_plot` for that curve apply too.
    unit_circle, ms_circles, mt_circles : optional
        As for `sg_plot`. The last two need a loop that was given as one system.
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
    return MarginPlot(len(results), **kwargs).draw(results, [_verdict(each) for each in results])


class MarginPlot:
    """The keywords of `margin_plot` for so many loops, checked before any work is done."""

    def __init__(
        self,
        count: int,
        /,
        *,
        ax: Any = None,
        label: Any = None,
        color: Any = None,
        title: Any = None,
        legend_loc: Any = None,
        show_legend: bool | None = None,
        rcParams: dict[str, Any] | None = None,
        mathtext: bool = False,
        sweep: bool = False,
        zoom: bool | None = None,
        **kwargs: Any,
    ) -> None:
        if not 0 < count <= MAX_PANELS:
            raise ValueError(f"data must hold from 1 to {MAX_PANELS} results; got {count}.")
        self.extras = NyquistKeywords.take("plot", kwargs)
        self.style = Style.checked("plot", kwargs, [*KEYWORDS, "sweep", "zoom", *NYQUIST_KEYWORDS])
        self.sweep, self.zoom = bool(flag(sweep, "sweep")), flag(zoom, "zoom")
        chosen = zip(colors(color, 2), SHADES, strict=True)
        self.shades = [default if own is None else to_rgba(own) for own, default in chosen]
        self.rule, self.rcParams = axes.LegendRule(legend_loc, show_legend), rcParams
        self.grid = np.atleast_2d(np.asarray(ax, object)) if axes.given_axes(ax, count) else None
        with axes.styled(rcParams):
            self.captions = Captions.checked(label, 2, title, mathtext)

    def draw(self, results: list[FeedbackMargin], verdicts: list[str]) -> ct.ControlPlot:
        """Draw each result on a panel, whose title is by default its verdict."""
        self._check(results)
        curves = [curve_of(result.graph, self.extras) for result in results]
        title, alone = self.captions.title, len(results) == 1
        with axes.styled(self.rcParams):
            grid = _panels(len(results)) if self.grid is None else self.grid
            rows, legends = [], np.full(grid.shape, None)
            for k, (result, panel) in enumerate(zip(results, grid.flat, strict=False)):
                if title is not False:
                    panel.set_title(title if title and alone else plain(verdicts[k]))
                row, legends.flat[k] = self._draw_panel(panel, result, curves[k])
                rows.append(row)
            figure = grid[0, 0].figure
            if title and not alone:
                figure.suptitle(title)
        legend = legends.item() if alone else legends
        return ct.ControlPlot(axes.line_table(rows), grid, figure, legend=legend)

    def _check(self, results: list[FeedbackMargin]) -> None:
        """Refuse keywords that mean nothing for these loops."""
        extras = self.extras
        shapes_curve = extras.asked_by not in (None, "nyquist=True")
        if shapes_curve and not any(has_curve(model_of(result.graph)) for result in results):
            raise ValueError(
                f"{extras.asked_by} is for the Nyquist curve or describing function of H2, and "
                f"{results[0].graph.sysname} has neither; leave it out."
            )
        for result in results if extras.ms_circles or extras.mt_circles else ():
            if not Item.of(result.inverse_graph).is_critical_point:
                raise ValueError(
                    "ms_circles and mt_circles lie about the critical point of a loop gain, and "
                    f"this picture has the {result.inverse_graph.sysname} in its place; draw the "
                    "loop gain L with sg_plot, or test it as sg_feedback_margin(L)."
                )

    def _draw_panel(
        self, ax: Axes, result: FeedbackMargin, loci: Loci | None
    ) -> tuple[list[list], Legend | None]:
        """Draw one result, and return its row of `ControlPlot.lines` and its legend."""
        guides = guide_circles.guides(self.extras)
        guides = [guide.negated() for guide in guides] if result.sign > 0 else guides
        points = margin_frame.frame_points(result, self.zoom, guide_circles.frame_points(guides))
        frame = margin_frame.expected_frame(ax, points)
        smooth = refined_in_frame(result, frame)
        labels, shade = self.captions.labels, self.shades[1]
        row = _draw(ax, smooth, labels, self.shades, self.style, self.sweep)
        guide_circles.draw_guides(ax, Plane(), guides)
        if loci is not None:
            loci = self.extras.sampling.in_frame(model_of(result.graph), loci, frame)
            name, look = result.graph.sysname, self.extras.look
            row[1] += draw_loci(ax, Plane(), loci, name, labels[1], shade, look)
        legend = self.rule.draw(ax, needed=bool(loci and loci.approximate))
        margin_frame.set_frame(ax, points, self.rule)
        if 0 < result.margin < np.inf:
            label_gap(ax, result)
        return row, legend


def kind_tag(result: object) -> str:
    """Return what a title adds to the status of a result."""
    return " (incremental)" * bool(getattr(result, "incremental", False))


def _results(data: Any) -> list[FeedbackMargin]:
    results = list(data) if isinstance(data, list | tuple) else [data]
    for result in results:
        if not isinstance(result, FeedbackMargin):
            raise TypeError(
                f"data must hold results of sg_feedback_margin; got {type(result).__name__}."
            )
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
    return f"H1 = {first}, H2 = {second}:{joint}{status}{kind_tag(result)}"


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
    name = plain(result.graph.sysname) if texts[1] in (None, UNLISTED) else texts[1]
    scaled = margin_frame.at_worst_tau(result)
    if scaled is not result.graph:
        text = f"{name} at {TAU} {'=' if result.tau else TENDS_TO} {result.tau:.3g}"
        look = Style({"linestyle": ":", "linewidth": 1.2}, {"alpha": 0.15})
        row[1].append(draw_area(ax, Area(scaled), shades[1], text, look))
    swept = _draw_sweep(ax, result.graph, name, shades[1]) if sweep and not result.hard else []
    return [*row, draw_decision(ax, result), swept]


def _draw_sweep(ax: Axes, graph: Region, name: str, color: Any) -> list:
    shape, text = Sweep(graph), f"{name} swept over {TAU}"
    points = np.concatenate(graph.outline())
    # A graph on one ray sweeps a segment, which has no area to shade.
    if np.ptp(np.abs(np.angle(points[points != 0])) if points.any() else [0]) < ONE_RAY:
        tip = points[np.abs(points).argmax()]
        ray = np.array([tip, 0, tip.conjugate()])
        return [draw_points(ax, ray, color=color, alpha=0.4, linewidth=3, label=text)]
    look = Style({"linestyle": "none"}, {"alpha": 0.12, "zorder": 0.9})
    return [draw_area(ax, shape, color, text, look)]
