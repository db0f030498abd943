"""The keywords that say how a region looks, checked before anything is drawn or computed."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from control_sg.graphs.options import reject_unknown

#: What only the fill takes, and what it shares with the outline.
FILL_ONLY = ("alpha", "facecolor", "fill", "hatch")
SHARED = ("clip_on", "rasterized", "visible", "zorder")
#: Properties of a line that the user may not set.
NOT_STYLE = ("data", "xdata", "ydata", "figure", "transform")


@dataclass(frozen=True)
class Style:
    """The user's properties for outlines and for fills."""

    line: dict[str, Any]
    fill: dict[str, Any]

    @classmethod
    def checked(cls, caller: str, given: dict[str, Any], others: Iterable[str]) -> "Style":
        """Return matplotlib's properties; `others` are the caller's keywords, for the hint."""
        named = cbook.normalize_kwargs(cbook.normalize_kwargs(given, Line2D), Patch)
        setters = [name[4:] for name in dir(Line2D) if name.startswith("set_")]
        known = {*setters, *FILL_ONLY, "edgecolor"} - {*NOT_STYLE}
        try:
            reject_unknown(caller, named, [*others, *sorted(known)])
        except TypeError as error:
            ending = f"it takes {', '.join(others)}, and matplotlib's line and patch properties."
            head, listing, _ = str(error).partition("it takes ")
            raise TypeError(head + ending if listing else head) from None
        line = {name: value for name, value in named.items() if name not in FILL_ONLY}
        fill = {name: value for name, value in named.items() if name in FILL_ONLY + SHARED}
        for name, value in named.items():
            trial = Rectangle((0, 0), 1, 1) if name in (*fill, "edgecolor") else Line2D([], [])
            try:
                trial.set(**{name: value})
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name}={value!r} does not suit matplotlib: {error}") from None
        if "edgecolor" in line:
            line["color"] = line.pop("edgecolor")
        return cls(line, fill)

    def over(self, line: dict[str, Any], fill: dict[str, Any]) -> "Style":
        """Return these properties, with defaults for those that the user left out."""
        return Style(line | self.line, fill | self.fill)


def colors(color: Any, count: int) -> list[Any]:
    """Return one colour for each of `count` regions; None stands for the next in the cycle."""
    if color is None or is_color_like(color):
        return [color] * count
    listed = list(color) if isinstance(color, list | tuple | np.ndarray) else [color]
    if len(listed) != count or not all(c is None or is_color_like(c) for c in listed):
        raise ValueError(f"color must be a colour, or a list of {count}; got {color!r}.")
    return listed
