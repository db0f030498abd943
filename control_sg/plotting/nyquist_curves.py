"""Draws a Nyquist curve, eigenloci or a describing function, with arrows and frequencies."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from control_sg.plotting.artists import draw_points, joined
from control_sg.plotting.captions import UNLISTED, plain
from control_sg.plotting.loci import Loci
from control_sg.plotting.marks import Curve, add_notes
from control_sg.plotting.nyquist_keywords import CurveLook
from control_sg.plotting.projections import Plane, View
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

MAX_LABELS = 300  # far more than fit on the axes
CROSSES = 12  # about so many points of a describing function are marked


def draw_loci(
    ax: Axes, view: View, loci: Loci, name: str, label: str | None, color: Any, look: CurveLook
) -> list[Line2D]:
    """Draw a curve and its mirror image, which is empty where it is hidden or would coincide."""
    branches = [view.points(joined(_between_poles(locus))) for locus in loci.values.T]
    darker = tuple(0.45 * part for part in to_rgb(color))  # so that it shows on the outline
    shared: dict[str, Any] = {"color": darker, "linewidth": 1.2, "zorder": 2.5}
    primary, mirror = _line_styles(loci, look)
    # An approximation is never drawn without the words that say so.
    hidden = label == UNLISTED and not loci.approximate
    text = f"{plain(name) if label in (None, UNLISTED) else label} ({loci.kind})"
    own: dict[str, Any] = {"linestyle": primary, "label": UNLISTED if hidden else text}
    if loci.approximate or len(loci.values) == 1:
        own |= {"marker": "x", "markersize": 5, "markevery": len(loci.values) // CROSSES + 1}
    mirrored = mirror is not False and isinstance(view, Plane) and loci.omega is not None
    images = [branch.conj() for branch in branches if mirrored]
    other: dict[str, Any] = {"linestyle": mirror or "none", "label": UNLISTED}
    lines: list[Line2D] = [
        Curve(branches, look.arrows[0], look.arrow_style, 1, **shared, **own),
        Curve(images, look.arrows[1], look.arrow_style, -1, **shared, **other),
    ]
    for line in lines:
        ax.add_artist(line)
    if look.start:
        lines.append(draw_points(ax, view.points(loci.values[:1].ravel()), **shared, **look.start))
    if look.label_step and loci.omega is not None:
        _label_frequencies(ax, view.points(loci.values), loci.omega, look.label_step, darker)
    return lines


def _line_styles(loci: Loci, look: CurveLook) -> list[Any]:
    """Return the user's two styles, or else python-control's."""
    defaults = [ct.config.defaults[f"nyquist.{name}_style"] for name in ("primary", "mirror")]
    defaults = [style[0] if isinstance(style, list | tuple) else style for style in defaults]
    if loci.approximate:
        # Solid and dashed lines are the outlines of bounds.
        defaults = ["-.", defaults[1] and ":"]
    return [d if own is None else own for own, d in zip(look.line_styles, defaults, strict=True)]


def _label_frequencies(
    ax: Axes, points: ComplexArray, omega: FloatArray, step: int, color: Any
) -> None:
    """Label every so many points with their frequency: in Hz, as `nyquist_plot` does."""
    step *= points[::step].size // MAX_LABELS + 1
    in_hertz = EngFormatter("Hz")
    notes = [
        (in_hertz(float(f"{frequency / (2 * np.pi):.3g}")), anchor)
        for frequency, row in zip(omega[::step], points[::step], strict=True)
        for anchor in row[:, None]
    ]
    add_notes(ax, notes, color, beside=True)


def _between_poles(locus: ComplexArray) -> list[ComplexArray]:
    """Return a curve in pieces, cut where it passes through infinity at a pole."""
    size = np.abs(locus)
    # Beside a zero the curve turns round as well, but there the size is least.
    rises = np.append(True, size[1:-1] > size[:-2]) & np.append(size[1:-1] > size[2:], True)
    with np.errstate(invalid="ignore"):
        turns = np.abs(np.angle(locus[1:] * locus[:-1].conj())) > 0.9 * np.pi
    return np.split(locus, np.flatnonzero(turns & rises[: len(turns)]) + 1)
