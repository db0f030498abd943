"""Chooses what the picture of a loop test shows: the gap, and all that leaves it visible."""

import numpy as np
from matplotlib.axes import Axes

from control_sg.geometry.region import Region
from control_sg.plotting import axes
from control_sg.plotting.projections import include_points
from control_sg.plotting.shapes import Area, extent, is_point
from control_sg.proof.arithmetic.floats import ComplexArray
from control_sg.stability.feedback_result import FeedbackMargin
from control_sg.stability.frame_refinement import Frame

WIDEST = 25  # the view spans no more than this many times the gap, so that the gap shows
NARROW = 0.1  # a view narrower than this, relatively, has long tick labels and so gets fewer
MOST_PIXELS = 2000  # a panel is refined as if it had no more than these across


def at_worst_tau(result: FeedbackMargin) -> Region:
    """Return the graph of H2 as it is where the test is decided."""
    whole = result.hard or result.distance == 0 or result.tau > 0.995
    return result.graph if whole else result.tau * result.graph


def overlap(result: FeedbackMargin) -> Region:
    """Return what the two regions share there."""
    return Region(np.concatenate([result.inverse_graph.edges, at_worst_tau(result).edges]))


def expected_frame(ax: Axes, points: ComplexArray) -> Frame:
    """Return a frame that holds the view of these points, however much room the legend takes."""
    panel = np.array(ax.get_position(original=True).transformed(ax.figure.transSubfigure).size)
    if _has_limits(ax):
        box, room = np.sort(ax.viewLim.get_points(), axis=0), 1.0
    else:
        corners = np.column_stack([points.real, points.imag])
        box, room = np.array([corners.min(axis=0), corners.max(axis=0)]), axes.ROOMS[-1]
    pixel = float((np.ptp(box, axis=0) / panel).max())
    half, middle = complex(*(room * pixel * panel / 2)), complex(*box.mean(axis=0))
    return Frame(middle - half, middle + half, pixel * max(panel.max() / MOST_PIXELS, 1))


def set_frame(ax: Axes, points: ComplexArray, rule: axes.LegendRule) -> None:
    """Set limits about these points, which later plots on these axes then keep."""
    if _has_limits(ax):
        return
    ax.ignore_existing_data_limits = True
    include_points(ax, points)
    axes.fit(ax, ax.get_legend(), rule.loc)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    if np.ptp(ax.get_xlim()) < NARROW * max(1, *np.abs(ax.get_xlim())):
        ax.locator_params("x", nbins=5)


def _has_limits(ax: Axes) -> bool:
    return not (ax.get_autoscalex_on() and ax.get_autoscaley_on())


def frame_points(result: FeedbackMargin, zoom: bool | None, guides: ComplexArray) -> ComplexArray:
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
    if zoom is False or extent(np.append(shown, guides)) <= WIDEST * length:
        shown = np.append(shown, guides)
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
    both = overlap(result)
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
