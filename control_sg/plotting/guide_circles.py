"""The unit circle and the circles of constant sensitivity, as on a Nyquist plot.

Their centres are real, so each is where a constraint is tight, and every view can draw it.
"""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from control_sg.plotting.artists import draw_curves, draw_points
from control_sg.plotting.loci import reciprocal
from control_sg.plotting.marks import add_notes
from control_sg.plotting.nyquist_keywords import NyquistKeywords
from control_sg.plotting.projections import View
from control_sg.proof.arithmetic.constraints import invert, substitute
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

#: The upper half of the unit circle.
TURNS: ComplexArray = np.exp(1j * np.radians(np.arange(1, 180, 2)))
#: The limits take in a circle that lies within the first distance of 0, and else its part within
#: the second.
REACH, NEAR = 5, 2


@dataclass(frozen=True, eq=False)
class Guide:
    """One circle, with its label and some of its points."""

    text: str
    constraint: FloatArray
    points: ComplexArray

    def inverse(self) -> "Guide":
        """Return the circle that means the same for the inverse of the loop gain."""
        return replace(self, constraint=invert(self.constraint), points=reciprocal(self.points))

    def negated(self) -> "Guide":
        """Return the circle that means the same under positive feedback."""
        return replace(self, constraint=substitute(self.constraint, -1.0, 0.0), points=-self.points)


def guides(keywords: NyquistKeywords) -> list[Guide]:
    """Return the circles ``|L| = 1``, ``|1 / (1 + L)| = Ms`` and ``|L / (1 + L)| = Mt``."""
    found: list[tuple[str, list, np.ndarray]] = []
    found += [("", [[1, 0], [0, -1]], TURNS)] * keywords.unit_circle
    for m in keywords.ms_circles:
        found.append((f"$M_s$ = {m:g}", [[1, 1], [1, 1 - m**-2]], TURNS / m - 1))
    for m in keywords.mt_circles:
        T = m * TURNS
        found.append((f"$M_t$ = {m:g}", [[1 - m**-2, 1], [1, 1]], T / (1 - T)))
    return [Guide(text, np.array([Pi], float), points) for text, Pi, points in found]


def frame_points(circles: list[Guide]) -> ComplexArray:
    """Return the points that a picture of the circles should include."""
    parts = [np.empty(0, complex)]
    for circle in circles:
        sizes = np.abs(circle.points)
        parts.append(circle.points[sizes <= (REACH if sizes.max() <= REACH else NEAR)])
    points = np.concatenate(parts)
    return np.append(points, points.conj())


def draw_guides(ax: Axes, view: View, circles: list[Guide]) -> None:
    """Draw the circles that the axes do not have yet, in python-control's style."""
    style = cbook.normalize_kwargs(ct.config.defaults["nyquist.circle_style"], Line2D)
    for circle in circles:
        if _is_new(ax, key := f"{circle.text} {circle.constraint.ravel().tolist()}"):
            shape = view.circles(circle.constraint, REACH)
            line = draw_curves(ax, shape, **{"zorder": 1.6, **style, "gid": key})
            # A label goes as near the top of its circle as it can, where the curves are few.
            upper = circle.points.real + 1j * np.abs(circle.points.imag)
            top_first = upper[np.argsort(np.abs(upper.imag - NEAR))]
            anchors = view.points(np.append(top_first, top_first.conj()))
            notes = [(circle.text, anchors)] * bool(circle.text)
            add_notes(ax, notes, line.get_color(), beside=False)


def mark_critical_point(ax: Axes, view: View) -> None:
    """Mark -1 with a red cross, once."""
    if _is_new(ax, key := "critical point"):
        draw_points(ax, view.points(np.array([-1 + 0j])), color="red", marker="+", gid=key)


def _is_new(ax: Axes, key: str) -> bool:
    return all(line.get_gid() != key for line in ax.lines)
