"""Marks where a loop test is decided: the gap with its size, or the overlap."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from control_sg.graphs.report import at_least
from control_sg.plotting import axes, margin_frame
from control_sg.plotting.artists import draw_area, draw_points
from control_sg.plotting.shapes import Area, is_point
from control_sg.plotting.style import Style
from control_sg.stability.feedback_result import FeedbackMargin

OVERLAP_COLOR = "tab:red"


def draw_decision(ax: Axes, result: FeedbackMargin) -> list:
    """Draw the gap or the overlap, and return its lines."""
    return _draw_gap(ax, result) if result.margin else _draw_overlap(ax, result)


def _gap_text(result: FeedbackMargin) -> str:
    # Only a certified gap is called a margin.
    size = at_least(result.margin) if np.isfinite(result.margin) else "infinite"
    return f"{'margin' if result.certified else 'gap'} {size}"


def _draw_gap(ax: Axes, result: FeedbackMargin) -> list:
    ends = np.array(result.closest_points)
    if np.isinf(result.margin):
        return [draw_points(ax, ends[:0], linestyle="none", label=_gap_text(result))]
    return [draw_points(ax, ends, color="black", linewidth=1.2, marker="o", markersize=3, zorder=3)]


def label_gap(ax: Axes, result: FeedbackMargin) -> None:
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
    both = margin_frame.overlap(result)
    has_area = not (both.empty or (both.bounded and is_point(np.concatenate(both.outline()))))
    if has_area and result.distance == 0:
        look = Style({"zorder": 3, "linewidth": 1.2}, {"alpha": 0.5, "zorder": 2.5})
        return [draw_area(ax, Area(both), OVERLAP_COLOR, "overlap", look)]
    point = result.closest_points[0]
    # A ring, so that a region which is that one point still shows.
    ring = {"linestyle": "none", "marker": "o", "markersize": 11, "fillstyle": "none", "zorder": 3}
    ring |= {"color": OVERLAP_COLOR, "markeredgewidth": 2}
    return [draw_points(ax, np.array([point, point.conjugate()]), label="overlap", **ring)]
