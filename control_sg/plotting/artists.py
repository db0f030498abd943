"""Lines and patches that trace their shape again for the current view whenever they are drawn.

So an unbounded region fills any view and yet sets no limits, and a tiny one shows as a dot.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerLine2D
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from control_sg.plotting.keywords import UNLISTED, Style
from control_sg.plotting.shapes import Curves, Shape, Window, extent, is_point
from control_sg.proof.arithmetic.floats import ComplexArray

#: A region whose parts all span less than this share of the view is marked with dots.
DOT_SHARE = 0.01
THIN = 1e-4  # a region thinner than this share of the view is one curve


class Fill(PathPatch):
    """The inside of a shape."""

    def __init__(self, shape: Shape, **properties: Any) -> None:
        super().__init__(_path(shape.loops), **properties)
        self.shape = shape
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        """Draw what is in view."""
        seen = _path(self.shape.in_view(_window(self.axes)))
        with _temporary_data(self, self.set_path, seen, self.get_path()):
            super().draw(renderer)


class Edge(Line2D):
    """The edge of a shape.

    Attributes
    ----------
    fill : Fill or None
        The patch inside it.
    source : object
        What was drawn, by which later plots on the same axes know it.
    """

    fill: Fill | None = None
    source: Any = None

    def __init__(self, shape: Shape, **properties: Any) -> None:
        super().__init__(*parts(joined(shape.curves)), **properties)
        self.shape = shape
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        """Draw what is in view."""
        window = _window(self.axes)
        curves = self.shape.in_view(window)
        stroked = _one_side_if_thin(curves, window) if self.fill and self.is_dashed() else curves
        with _temporary_data(self, self.set_data, parts(joined(stroked)), self.get_data()):
            super().draw(renderer)
        tiny = self.fill and all(extent(loop) < DOT_SHARE * window.radius for loop in curves)
        if tiny and self.get_visible():
            dots = Line2D(*parts(np.array([loop[0] for loop in curves])))
            dots.update_from(self)
            dots.set(figure=self.figure, **self.dot)
            dots.draw(renderer)

    @property
    def dot(self) -> dict[str, Any]:
        """The properties of the dot for a tiny region: hollow if the outline is broken."""
        hollow = {"markerfacecolor": "white"} if self.is_dashed() else {}
        return {"linestyle": "none", "marker": "o", **hollow}


class Swatch(HandlerLine2D):
    """The legend handler that shows an outline with its fill, also in `nyquist_plot`'s legend."""

    def create_artists(self, legend: Any, line: Any, *box: Any) -> list[Any]:
        """Return the legend's picture of an outline."""
        (stroke,) = super().create_artists(legend, line, *box)
        assert isinstance(stroke, Line2D)
        left, bottom, width, height, _, transform = box
        if line.fill is None:
            return [stroke]
        if line.shape.curves and all(map(is_point, line.shape.curves)):
            stroke.set(**line.dot)
            return [stroke]
        patch = Rectangle((-left, -bottom), width, height)
        self.update_prop(patch, line.fill, legend)
        patch.set_transform(transform)
        stroke.set_data(*patch.get_patch_transform().transform(patch.get_path().vertices).T)
        stroke.set_marker("none")
        return [stroke, patch]


Legend.update_default_handler_map({Edge: Swatch()})


def draw_area(ax: Axes, shape: Shape, color: Any, label: str, style: Style) -> Edge:
    """Draw a filled shape with its outline, which carries the label."""
    # A Nyquist curve often runs along the outline, and stays on top whichever came first.
    defaults = {"color": color, "label": label, "zorder": 1.9}
    outline = draw_curves(ax, shape, **defaults | style.line)
    properties = {"facecolor": color, "alpha": 0.25, **style.fill}
    # An opacity for the face alone keeps the hatching visible.
    face = to_rgba(properties.pop("facecolor"), properties.pop("alpha"))
    edge = to_rgba(outline.get_color(), 0.6)
    outline.fill = Fill(shape, facecolor=face, edgecolor=edge, linewidth=0, **properties)
    ax.add_artist(outline.fill)
    return outline


def draw_curves(ax: Axes, shape: Shape, **properties: Any) -> Edge:
    """Draw the curves of a shape, leaving the limits as they are."""
    outline = Edge(shape, **{"label": UNLISTED, **properties})
    ax.add_artist(outline)
    return outline


def draw_points(ax: Axes, z: ComplexArray, **properties: Any) -> Line2D:
    """Draw a line through points, leaving the limits as they are."""
    line = Line2D(*parts(z), **{"label": UNLISTED, **properties})
    ax.add_artist(line)
    line.set_in_layout(False)
    return line


def joined(curves: Curves) -> ComplexArray:
    """Return curves as one, with NaN between them to break the line."""
    pieces = [piece for curve in curves for piece in (curve, [complex(np.nan, np.nan)])]
    return np.concatenate(pieces[:-1]) if pieces else np.empty(0, complex)


def parts(z: ComplexArray) -> tuple[Any, Any]:
    """Return the coordinates of points."""
    return z.real, z.imag


@contextmanager
def _temporary_data(artist: Any, setter: Callable, seen: Any, whole: Any) -> Iterator[None]:
    """Give an artist other data for a while, without making an interactive figure redraw."""
    callback, artist.stale_callback = artist.stale_callback, None
    try:
        setter(seen)
        yield
    finally:
        setter(whole)
        artist.stale, artist.stale_callback = False, callback


def _one_side_if_thin(loops: Curves, window: Window) -> Curves:
    """Return one side of a region as thin as a curve; dashes on both would look solid."""
    z = joined(loops)
    area = np.nansum(((z[:-1] - window.center).conj() * np.diff(z)).imag) / 2
    if abs(area) > THIN * window.radius * np.nansum(np.abs(np.diff(z))):
        return loops
    on_top = np.diff(z).real * (z[1:] + z[:-1]).imag < 0
    kept = np.append(on_top, False) | np.append(False, on_top)
    # An upright segment has no top.
    wide = np.nansum(np.abs(np.diff(z))[on_top]) > 0.4 * np.nansum(np.abs(np.diff(z)))
    return [np.where(kept, z, complex(np.nan, np.nan))] if wide else loops


def _path(loops: Curves) -> Path:
    paths = (Path(np.column_stack(parts(loop)), closed=True) for loop in loops if len(loop) > 3)
    return Path.make_compound_path(*paths)


def _window(ax: Any) -> Window:
    (left, bottom), (right, top) = ax.viewLim.get_points()
    low, high = complex(left, bottom), complex(right, top)
    return Window((low + high) / 2, abs(high - low) / 2)
