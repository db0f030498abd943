"""Draws scaled graphs as `control.nyquist_plot` draws Nyquist curves."""

from dataclasses import fields
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from control_sg.arrays import ComplexArray, choice, flag
from control_sg.graphs.options import Options
from control_sg.plotting import axes
from control_sg.plotting.artists import Outline, draw_area, draw_curves, draw_points, joined
from control_sg.plotting.plot_arguments import Item, compute, gather
from control_sg.plotting.projections import Klein, Plane, include_points, rim_of
from control_sg.plotting.shapes import Area
from control_sg.plotting.style import Style, colors, labels

View = Plane | Klein
KEYWORDS = ("ax", "label", "color", "title", "legend_loc", "show_legend", "rcParams")


def sg_plot(
    data: Any,
    *,
    ax: Any = None,
    label: Any = None,
    color: Any = None,
    title: Any = None,
    legend_loc: Any = None,
    show_legend: bool | None = None,
    rcParams: dict[str, Any] | None = None,
    inverse: bool = False,
    nyquist: bool = False,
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
        By default there is a legend for several entries, or for a graph that is not certified.
    rcParams : dict, optional
        Replaces ``control.config.defaults['ctrlplot.rcParams']``.
    inverse : bool, optional
        Draw the inverse graphs: ``1 / conj(z)`` for each z.
    nyquist : bool, optional
        Add the Nyquist curve of each linear system, or its eigenloci if it is MIMO. Other entries
        have none, and it is an error if no entry has one.
    circles : bool, optional
        Add the circles behind each bound: solid where it lies inside, dashed where outside.
    view : {'plane', 'klein'}, optional
        'klein' draws in the Beltrami-Klein disc, where every graph is convex and infinity shows.
    **kwargs
        The options of `sg_overapprox`, and matplotlib's properties. ``alpha``, ``facecolor``,
        ``fill`` and ``hatch`` go to the fill, and those of lines to the outline.

    Returns
    -------
    control.ControlPlot
        Its ``lines[i, j]`` is a list of lines for entry i: the outline (j = 0, with the patch as
        its ``fill``), the Nyquist curve and its mirror image (1), the circles (2), the dots (3).

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> import matplotlib.pyplot as plt
    >>> L, (_, ax) = ct.tf(1, [1, 5, 2, 1], name="L"), plt.subplots()
    >>> cplt = sg.sg_plot([L, sg.Sector(0, 1, name="phi")], nyquist=True, ax=ax)
    >>> [text.get_text() for text in cplt.legend.get_texts()]
    ['L', 'L (Nyquist curve)', 'phi']
    """
    known = [field.name for field in fields(Options)]
    options = {name: kwargs.pop(name) for name in known if name in kwargs}
    keywords = [*KEYWORDS, "inverse", "nyquist", "circles", "view", *known]
    style = Style.checked("sg_plot", kwargs, keywords)
    inverse, nyquist = bool(flag(inverse, "inverse")), bool(flag(nyquist, "nyquist"))
    circles = bool(flag(circles, "circles"))
    in_disc = choice(view, "view", ("plane", "klein")) == "klein"
    if isinstance(ax, Axes) and rim_of(ax) and not in_disc:
        raise ValueError("ax shows the Beltrami-Klein disc; pass view='klein', or other axes.")
    entries = gather(data, nyquist, options)
    looks = list(zip(labels(label, len(entries)), colors(color, len(entries)), strict=True))
    rule, given = axes.LegendRule(legend_loc, show_legend), axes.given_axes(ax)
    axes.check_title(title)
    with axes.styled(rcParams):
        items = compute(entries, nyquist, options)
        names = [item.label() for item in items if item.points is None] or [items[0].label()]
        items = [item.inverse() for item in items] if inverse else items
        ax = given[0] if given else axes.current_axes(lambda ax: bool(rim_of(ax)) == in_disc)
        picture = Klein.fitting(ax, [item.region for item in items]) if in_disc else Plane()
        picture.prepare(ax)
        rows = [
            _draw(ax, picture, item, *look, style, circles)
            for item, look in zip(items, looks, strict=True)
        ]
        _label_soft_graphs(ax)
        legend = rule.draw(ax, needed=any(item.unproved for item in items))
        kind = "Inverse scaled graph" if inverse else "Scaled graph"
        kind += " in the Beltrami-Klein disc" * in_disc
        axes.set_title(ax, title, kind, names, own=not given)
        axes.fit(ax, legend, rule.loc)
    return ct.ControlPlot(axes.line_table(rows), ax, ax.figure, legend=legend)


def draw_item(
    ax: Axes, view: View, item: Item, label: str | None, color: Any, style: Style
) -> Outline:
    """Draw the region of an entry: solid if certified, dashed if not, light if simulated."""
    if item.points is not None:
        style = style.over({"linewidth": 0.6}, {"alpha": 0.15})
    elif item.unproved:
        style = style.over({"linestyle": "--"}, {"alpha": 0.08, "hatch": "////"})
    text = axes.UNLISTED if label in ("", axes.UNLISTED) else axes.plain(item.label(label))
    outline = draw_area(ax, view.region(item.region), color, text, style)
    outline.source = item
    return outline


def _draw(
    ax: Axes, view: View, item: Item, label: str | None, color: Any, style: Style, circles: bool
) -> list[list]:
    """Draw one entry, and return its row of `ControlPlot.lines`."""
    color = style.line.get("color", style.fill.get("facecolor")) if color is None else color
    if color is None or (isinstance(color, str) and color == "none"):
        color = _partner_color(ax, item) or axes.next_color(ax)
    outline = draw_item(ax, view, item, label, color, style)
    if isinstance(outline.shape, Area):
        include_points(ax, outline.shape.frame_points)
    row: list[list] = [[outline], [], [], []]
    if item.loci is not None:
        row[1] = draw_loci(ax, view, item.loci, item.name if label is None else label, color)
    if circles and item.points is None:
        row[2] = _draw_circles(ax, view, item, color)
    if item.points is not None:
        dots = view.points(np.append(item.points, item.points.conj()))
        look = {"marker": ".", "markersize": 3, "markeredgewidth": 0, "linestyle": "none"}
        look |= {name: value for name, value in style.line.items() if name.startswith("marker")}
        row[3] = [draw_points(ax, dots, color=color, label=outline.get_label(), **look)]
        outline.set(label=axes.UNLISTED, marker="none")
    return row


def _outlines(ax: Axes) -> list[Outline]:
    return [line for line in ax.lines if isinstance(line, Outline) and line.source]


def _partner_color(ax: Axes, item: Item) -> Any:
    """Return the colour of the bound that an inner estimate belongs to, or the other way round."""
    key = item.name, item.hard
    same_name = [line for line in _outlines(ax) if (line.source.name, line.source.hard) == key]
    if same_name and all((n.source.points is None) != (item.points is None) for n in same_name):
        return same_name[-1].get_color()
    return None


def _label_soft_graphs(ax: Axes) -> None:
    """Add the word "soft" wherever the hard graph of the same system is on the axes."""
    hard = {line.source.name for line in _outlines(ax) if line.source.hard}
    for line in _outlines(ax):
        if line.source.name in hard and line.get_label() == axes.plain(line.source.label()):
            line.set_label(axes.plain(line.source.label(say_soft=True)))


def draw_loci(ax: Axes, view: View, loci: ComplexArray, name: str, color: Any) -> list[Line2D]:
    """Draw a Nyquist curve or eigenloci, and their mirror image."""
    curve = view.points(joined([piece for locus in loci.T for piece in _between_poles(locus)]))
    kind = "Nyquist curve" if loci.shape[1] == 1 else "eigenloci"
    text = axes.UNLISTED if name in ("", axes.UNLISTED) else axes.plain(f"{name} ({kind})")
    darker = tuple(0.45 * part for part in to_rgb(color))  # so that it shows on the outline
    look = {"color": darker, "linewidth": 1.2, "zorder": 2.5}
    mirror = curve.conj() if isinstance(view, Plane) else curve[:0]
    return [draw_points(ax, curve, label=text, **look), draw_points(ax, mirror, ls="--", **look)]


def _between_poles(locus: ComplexArray) -> list[ComplexArray]:
    """Return a curve in pieces, cut where it passes through infinity at a pole."""
    size = np.abs(locus)
    # Beside a zero the curve turns round as well, but there the size is least.
    rises = np.append(True, size[1:-1] > size[:-2]) & np.append(size[1:-1] > size[2:], True)
    with np.errstate(invalid="ignore"):
        turns = np.abs(np.angle(locus[1:] * locus[:-1].conj())) > 0.9 * np.pi
    return np.split(locus, np.flatnonzero(turns & rises[: len(turns)]) + 1)


def _draw_circles(ax: Axes, view: View, item: Item, color: Any) -> list[Outline]:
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
    lines += [axes.plain(f"{label}: {text}") for label, text in rows]
    with axes.styled(kwargs.get("rcParams")):
        ax.set_title("\n".join(lines))
    return plot
