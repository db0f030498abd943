"""Arrows and notes that find their place whenever they are drawn, so that they show in any view."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import ArrowStyle, FancyArrowPatch
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox, IdentityTransform

from control_sg.plotting.artists import joined, parts
from control_sg.plotting.axes import alignment
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

ARROW_ROOM = 16  # in points: the least length of a branch in view, for each arrow on it
NOTE_PADDING, DOT_ROOM = 2, 10  # in pixels: what is kept clear about a note, and about its anchor
BESIDE = (4 + 4j, 4 - 4j, -4 + 4j, -4 - 4j)  # in points: where a note may be from its dot


class Curve(Line2D):
    """A line of several branches, with arrows on the part of each that is in view."""

    def __init__(
        self,
        branches: list[ComplexArray],
        shares: FloatArray,
        arrow_style: ArrowStyle,
        direction: int,
        **properties: Any,
    ) -> None:
        super().__init__(*parts(joined(branches)), **properties)
        self._starts = np.cumsum([len(branch) + 1 for branch in branches[:-1]], dtype=int)
        self._shares, self._arrow_style, self._direction = shares, arrow_style, direction
        self.set_in_layout(False)

    def arrows(self) -> list[tuple[complex, complex]]:
        """Return the place and the unit direction of each arrow, in pixels."""
        ax: Any = self.axes
        pixels = self.get_transform().transform(self.get_xydata()) @ np.array([1, 1j])
        found: list[tuple[complex, complex]] = []
        for branch in np.split(pixels, self._starts):
            starts, steps = _clipped(branch, ax.bbox)
            ends = np.cumsum(np.abs(steps))
            room = int(ends[-1] * 72 / ax.figure.dpi / ARROW_ROOM) if len(ends) else 0
            # A short branch keeps some of its arrows, from the middle ones outward.
            kept = (np.arange(min(room, len(self._shares))) + 0.5) * len(self._shares)
            for share in self._shares[(kept / max(len(kept), 1)).astype(int)]:
                k = np.searchsorted(ends, share * ends[-1])
                along = steps[k] / abs(steps[k])
                place = starts[k] + steps[k] - (ends[k] - share * ends[-1]) * along
                found.append((place, self._direction * along))
        return found

    def draw(self, renderer: Any) -> None:
        """Draw the line and its arrows."""
        super().draw(renderer)
        half = renderer.points_to_pixels(getattr(self._arrow_style, "head_length", 8)) / 2
        for place, along in self.arrows() if self.get_visible() else ():
            tail, tip = (parts(place + reach * half * along) for reach in (-1.05, 1))
            look = {"color": self.get_color(), "alpha": self.get_alpha(), "linewidth": 0.8}
            arrow = FancyArrowPatch(tail, tip, arrowstyle=self._arrow_style, shrinkA=0, shrinkB=0)
            arrow.set(figure=self.figure, transform=IdentityTransform(), **look)
            arrow.set_clip_box(self.get_clip_box())
            arrow.draw(renderer)


def _clipped(z: ComplexArray, box: Bbox) -> tuple[ComplexArray, ComplexArray]:
    """Return the starts and steps of a line's segments within a box (Liang and Barsky)."""
    starts, steps = z[:-1], np.diff(z)
    first, last = np.zeros(len(steps)), np.ones(len(steps))
    with np.errstate(all="ignore"):
        for start, step, sides in zip(parts(starts), parts(steps), box.get_points().T, strict=True):
            crossings = (sides[:, None] - start) / step
            first = np.maximum(first, crossings.min(axis=0))
            last = np.minimum(last, crossings.max(axis=0))
        starts, steps = starts + first * steps, (last - first) * steps
        seen = (first < last) & (np.abs(steps) > 0)
    return starts[seen], steps[seen]


@dataclass
class _Page:
    """The boxes of the notes that one pass over the axes has drawn so far."""

    count: int = 0
    latest: float = np.inf
    boxes: list[Bbox] = field(default_factory=list)


class Note(Annotation):
    """A text at the first of its anchors where it is in view and covers no other text.

    It stands on the anchor, or `beside` a dot on it.
    """

    def __init__(
        self, text: str, anchors: ComplexArray, page: _Page, *, beside: bool, **properties: Any
    ) -> None:
        super().__init__(text, parts(anchors[0]), (0, 0), textcoords="offset points", **properties)
        self._anchors, self._beside, self._page, self._number = anchors, beside, page, page.count
        page.count += 1
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        """Draw it, if there is room."""
        ax: Any = self.axes
        page = self._page
        if self._number <= page.latest:
            page.boxes = _fixed_boxes(ax, renderer)
        page.latest = self._number
        if self.get_visible() and self._find_place(ax, renderer):
            super().draw(renderer)
            dot = Line2D(*parts(np.array([complex(*self.xy)])), color=self.get_color(), marker=".")
            dot.set(figure=self.figure, transform=ax.transData, visible=self._beside)
            dot.draw(renderer)

    def _find_place(self, ax: Axes, renderer: Any) -> bool:
        taken = self._page.boxes
        for anchor in self._anchors:
            x, y = ax.transData.transform(parts(anchor))
            if not ax.bbox.contains(x, y) or any(box.contains(x, y) for box in taken):
                continue
            for offset in BESIDE if self._beside else [0j]:
                self._move(anchor, offset)
                box = self.get_window_extent(renderer).padded(NOTE_PADDING)
                if ax.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                    taken.append(Bbox.union([box, Bbox([[x, y], [x, y]]).padded(DOT_ROOM)]))
                    return True
        return False

    def _move(self, anchor: complex, offset: complex) -> None:
        """Move it, without making an interactive figure redraw."""
        callback, self.stale_callback = self.stale_callback, None
        self.xy, self.xyann = (anchor.real, anchor.imag), (offset.real, offset.imag)
        self.set(**dict(zip(("ha", "va"), alignment(offset), strict=True)))
        self.stale, self.stale_callback = False, callback


def _fixed_boxes(ax: Axes, renderer: Any) -> list[Bbox]:
    """Return the boxes of the legend and of the texts that do not move."""
    texts = [text for text in ax.texts if not isinstance(text, Note)]
    legends = [legend.get_window_extent(renderer) for legend in [ax.get_legend()] if legend]
    # The box of an annotation would include its pointer.
    return legends + [Text.get_window_extent(text, renderer) for text in texts]


def add_notes(ax: Axes, notes: list[tuple[str, ComplexArray]], color: Any, *, beside: bool) -> None:
    """Add texts, each with the places where it may stand."""
    page = next((text._page for text in ax.texts if isinstance(text, Note)), _Page())
    backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0}
    backing["alpha"] = 0.75 if beside else 1  # a note on a line must hide it
    look = {"color": color, "size": "small", "bbox": backing}
    for text, anchors in notes:
        if len(finite := anchors[np.isfinite(anchors)]):
            ax.add_artist(Note(text, finite, page, beside=beside, **look))
