"""Draws scaled graphs as `control.nyquist_plot` draws Nyquist curves."""

from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_sg.arrays import choice, flag
from control_sg.graphs.options import Options
from control_sg.plotting import axes
from control_sg.plotting.artists import Edge, draw_area, draw_curves, draw_points
from control_sg.plotting.keywords import (
    NYQUIST_KEYWORDS,
    UNLISTED,
    Captions,
    CurveLook,
    NyquistKeywords,
    Style,
    colors,
    plain,
)
from control_sg.plotting.nyquist_curves import (
    draw_guides,
    draw_loci,
    guide_circles,
    guide_points,
    mark_critical_point,
)
from control_sg.plotting.plot_arguments import Item, compute, gather
from control_sg.plotting.projections import Klein, Plane, View, include_points, rim_of
from control_sg.plotting.shapes import Area
from control_sg.proof.arithmetic.floats import ComplexArray

KEYWORDS = ("ax", "label", "color", "title", "legend_loc", "show_legend", "rcParams", "mathtext")
CURVE_REACH = 3  # the limits take in a curve up to this many times the gain of its graph


def sg_plot(
    data: Any,
    omega: Any = None,
    *,
    ax: Any = None,
    label: Any = None,
    color: Any = None,
    title: Any = None,
    legend_loc: Any = None,
    show_legend: bool | None = None,
    rcParams: dict[str, Any] | None = None,
    mathtext: bool = False,
    inverse: bool = False,
    nyquist: bool | None = None,
    circles: bool = False,
    view: str = "plane",
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the scaled graphs of systems.

    A certified bound has a solid outline. One that is not certified is dashed and hatched, and its
    label says so. An inner estimate is drawn as dots on a light hull.

    Parameters
    ----------
    data : system, ScaledGraph, result of `sg_underapprox`, or a list of any of them
    omega : array_like, optional
        The frequencies of the Nyquist curve in rad/s; a list of two gives their limits. It never
        changes the graph, whose band is ``omega_limits``.
    ax : matplotlib.axes.Axes, optional
        The default is the current figure's axes if it has just one pair, and else a new figure.
    label : str or list of str, optional
        Replaces the systems' names in the legend.
    color : color or list of colors, optional
        The default follows the colour cycle; an inner estimate takes the colour of its bound.
    title : str or False, optional
        The default names the systems, and is left out when `ax` is given.
    legend_loc : int, str or False, optional
        Where the legend goes; False hides it. The default is where it covers least.
    show_legend : bool, optional
        By default there is a legend for several entries, for a graph that is not certified, and
        for a describing function.
    rcParams : dict, optional
        Replaces ``control.config.defaults['ctrlplot.rcParams']``.
    mathtext : bool, optional
        Read `label` and `title` as matplotlib's mathtext. By default they are shown as typed, as
        the names of systems always are.
    inverse : bool, optional
        Draw the inverse graphs: ``1 / conj(z)`` for each z.
    nyquist : bool, optional
        Add the Nyquist curve of each linear system, and the describing function of each nonlinear
        one, which is an approximation; eigenloci if it is MIMO. Other entries have no curve, and
        it is an error if none has. By default, any keyword that shapes the curve asks for it.
    circles : bool, optional
        Add the circles behind each bound: solid where it lies inside, dashed where outside.
    view : {'plane', 'klein'}, optional
        'klein' draws in the Beltrami-Klein disc, where every graph is convex and infinity shows.
    **kwargs
        The options of `sg_overapprox`, and matplotlib's properties. ``alpha``, ``facecolor``,
        ``fill`` and ``hatch`` go to the fill, and those of lines to the outline. A list for
        ``max_norm`` draws how the graph of one system grows with the size of its input.

    Returns
    -------
    control.ControlPlot
        Its ``lines[i, j]`` is a list of lines for entry i: the outline (j = 0, with the patch as
        its ``fill``), the Nyquist curve and its mirror image (1), the circles (2), the dots (3).

    Other Parameters
    ----------------
    omega_num : int, optional
        The number of frequencies on the curve, unless `omega` lists them or they were measured.
    amplitude : float, optional
        The input's amplitude for a describing function; the default is 1. A memoryless map is
        drawn over all amplitudes.
    label_freq : int, optional
        Label every nth frequency of the curve, in Hz, where there is room.
    arrows, arrow_size, arrow_style : optional
        As for `control.nyquist_plot`, with its defaults, along the part of the curve in view.
    primary_style, mirror_style : str or [str, str], optional
        The line styles of the curve and its mirror image; ``mirror_style=False`` hides that.
    start_marker, start_marker_size : optional
        A marker on the curve's first point. The default is none.
    unit_circle : bool, optional
        Add the unit circle.
    ms_circles, mt_circles : array_like, optional
        Add the circles on which ``|1 / (1 + L)|`` and ``|L / (1 + L)|`` have these magnitudes.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> import matplotlib.pyplot as plt
    >>> L, (_, ax) = ct.tf(1, [1, 5, 2, 1], name="L"), plt.subplots()
    >>> cplt = sg.sg_plot([L, sg.Sector(0, 1, name="phi")], nyquist=True, ax=ax)
    >>> [text.get_text() for text in cplt.legend.get_texts()]
    ['L', 'L (Nyquist curve)', 'phi']
    >>> cplt = sg.sg_plot(L, [0.1, 10], ms_circles=[1.5], label="$L_1$", mathtext=True)
    """
    known = [field.name for field in fields(Options)]
    options = {name: kwargs.pop(name) for name in known if name in kwargs}
    kwargs |= {"omega": omega, "nyquist": nyquist}
    extras = NyquistKeywords.take("sg_plot", kwargs)
    keywords = [*KEYWORDS, "inverse", "circles", "view", *NYQUIST_KEYWORDS, *known]
    style = Style.checked("sg_plot", kwargs, keywords)
    inverse, circles = bool(flag(inverse, "inverse")), bool(flag(circles, "circles"))
    in_disc = choice(view, "view", ("plane", "klein")) == "klein"
    if isinstance(ax, Axes) and rim_of(ax) and not in_disc:
        raise ValueError("ax shows the Beltrami-Klein disc; pass view='klein', or other axes.")
    entries = gather(data, options)
    shades = colors(color, len(entries))
    rule, given = axes.LegendRule(legend_loc, show_legend), axes.given_axes(ax)
    with axes.styled(rcParams):
        captions = Captions.checked(label, len(entries), title, mathtext)
        items = compute(entries, extras, options)
        names = [item.described() for item in items if item.points is None]
        names = names or [items[0].described()]
        items = [item.inverse() for item in items] if inverse else items
        ax = given[0] if given else axes.current_axes(partial(_shows_view, in_disc))
        picture = Klein.fitting(ax, [item.region for item in items]) if in_disc else Plane()
        picture.prepare(ax)
        _draw_guides(ax, picture, extras, inverse)
        rows = [
            _draw(ax, picture, item, text, shade, style, circles, extras.look)
            for item, text, shade in zip(items, captions.labels, shades, strict=True)
        ]
        _label_soft_graphs(ax)
        legend = rule.draw(ax, needed=any(item.needs_legend for item in items))
        kind = "Inverse scaled graph" if inverse else "Scaled graph"
        kind += " in the Beltrami-Klein disc" * in_disc
        axes.set_title(ax, captions.title, kind, names, own=not given)
        axes.fit(ax, legend, rule.loc)
    return ct.ControlPlot(axes.line_table(rows), ax, ax.figure, legend=legend)


def _shows_view(in_disc: bool, ax: Axes) -> bool:
    return axes.is_plane(ax) and bool(rim_of(ax)) == in_disc


def _draw_guides(ax: Axes, view: View, extras: NyquistKeywords, inverse: bool) -> None:
    guides = [guide.inverse() if inverse else guide for guide in guide_circles(extras)]
    draw_guides(ax, view, guides)
    if guides:
        mark_critical_point(ax, view)
    if guides and isinstance(view, Plane):
        include_points(ax, np.append(guide_points(guides), -1))


def draw_item(
    ax: Axes, view: View, item: Item, label: str | None, color: Any, style: Style
) -> Edge:
    """Draw the region of an entry: solid if certified, dashed if not, light if simulated."""
    if item.points is not None:
        style = style.over({"linewidth": 0.6}, {"alpha": 0.15})
    elif item.unproved:
        style = style.over({"linestyle": "--"}, {"alpha": 0.08, "hatch": "////"})
    outline = draw_area(ax, view.region(item.region), color, item.label(label), style)
    outline.source = item
    return outline


def _draw(
    ax: Axes,
    view: View,
    item: Item,
    label: str | None,
    color: Any,
    style: Style,
    circles: bool,
    curve_look: CurveLook,
) -> list[list]:
    """Draw one entry, and return its row of `ControlPlot.lines`."""
    color = style.line.get("color", style.fill.get("facecolor")) if color is None else color
    if color is None or (isinstance(color, str) and color == "none"):
        color = _partner_color(ax, item) or axes.next_color(ax)
    outline = draw_item(ax, view, item, label, color, style)
    if isinstance(outline.shape, Area):
        include_points(ax, np.append(outline.shape.frame_points, _curve_frame(item)))
    row: list[list] = [[outline], [], [], []]
    if item.loci is not None:
        row[1] = draw_loci(ax, view, item.loci, item.name, label, color, curve_look)
    if circles and item.points is None:
        row[2] = _draw_circles(ax, view, item, color)
    if item.points is not None:
        dots = view.points(np.append(item.points, item.points.conj()))
        look = {"marker": ".", "markersize": 3, "markeredgewidth": 0, "linestyle": "none"}
        look |= {name: value for name, value in style.line.items() if name.startswith("marker")}
        row[3] = [draw_points(ax, dots, color=color, label=outline.get_label(), **look)]
        outline.set(label=UNLISTED, marker="none")
    return row


def _curve_frame(item: Item) -> ComplexArray:
    """Return the points of an entry's curve that are near its graph, and at least one."""
    z = np.empty(0, complex) if item.loci is None else item.loci.values.ravel()
    z = z[np.isfinite(z)]
    reach = CURVE_REACH * item.region.gain if item.region.bounded else 0
    z = z[np.abs(z) <= max(reach, np.abs(z).min(initial=np.inf))]
    return np.append(z, z.conj())


def _outlines(ax: Axes) -> list[Edge]:
    return [line for line in ax.lines if isinstance(line, Edge) and line.source]


def _partner_color(ax: Axes, item: Item) -> Any:
    """Return the colour of the bound that an inner estimate belongs to, or the other way round."""
    kind = attrgetter("name", "hard", "incremental")
    same_name = [line for line in _outlines(ax) if kind(line.source) == kind(item)]
    if same_name and all((n.source.points is None) != (item.points is None) for n in same_name):
        return same_name[-1].get_color()
    return None


def _label_soft_graphs(ax: Axes) -> None:
    """Add the word "soft" wherever the hard graph of the same system is on the axes."""
    hard = {line.source.name for line in _outlines(ax) if line.source.hard}
    for line in _outlines(ax):
        if line.source.name in hard and line.get_label() == line.source.label():
            line.set_label(line.source.label(say_soft=True))


def _draw_circles(ax: Axes, view: View, item: Item, color: Any) -> list[Edge]:
    constraints = item.region.constraints
    is_hole = constraints[:, 0, 0] > 0
    look = {"color": color, "linewidth": 0.6, "zorder": 1.5}
    look["alpha"] = float(np.clip(3 / np.sqrt(len(constraints) + 1), 0.15, 0.8))
    return [
        draw_curves(ax, view.circles(group, item.region.typical_size), linestyle=dashes, **look)
        for group, dashes in ((constraints[~is_hole], "-"), (constraints[is_hole], "--"))
    ]


def gap_plot(bound: Any, inner: Any, rows: list[tuple[str, str]], **kwargs: Any) -> ct.ControlPlot:
    """Draw an outer bound and its inner estimate, with the rows "label: text" above them."""
    # The hull must show against the bound, which it nearly covers.
    plot = sg_plot([bound, inner], **{"color": ["C0", "C1"], **kwargs})
    ax = np.ravel(plot.axes)[0]
    lines = [*filter(None, [ax.get_title()])]
    lines += [plain(f"{label}: {text}") for label, text in rows]
    with axes.styled(kwargs.get("rcParams")):
        ax.set_title("\n".join(lines))
    return plot
