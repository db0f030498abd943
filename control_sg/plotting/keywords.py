"""The keywords of a plot, checked before anything is drawn."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from inspect import signature
from typing import Any, Literal

import control as ct
import matplotlib as mpl
import numpy as np
from matplotlib import cbook
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import ArrowStyle, Patch, Rectangle

from control_sg.arrays import flag, positive_number, real_array, real_number
from control_sg.graphs.options import reject_unknown
from control_sg.plotting.loci import MAX_FREQUENCIES, Sampling, whole
from control_sg.proof.arithmetic.floats import FloatArray

# --- The user's labels and title, checked and made ready for matplotlib

#: The label of a line that stays out of legends. `nyquist_plot` fails on an empty one.
UNLISTED = "_nolegend_"


@dataclass(frozen=True)
class Captions:
    """Text that can be shown as it is.

    Attributes
    ----------
    labels : list
        One for each region: None stands for the system's name, and `UNLISTED` for no entry.
    title : str, None or False
        None stands for the default, and False for no title.
    """

    labels: list[str | None]
    title: str | Literal[False] | None

    @classmethod
    def checked(cls, label: Any, count: int, title: Any, mathtext: Any) -> "Captions":
        """Return `count` labels and a title: as mathematics if `mathtext`, and else as typed."""
        if not (title is None or title is False or isinstance(title, str)):
            raise TypeError(f"title must be a string, None or False; got {type(title).__name__}.")
        is_math = flag(mathtext, "mathtext")

        def shown(text: str, name: str) -> str:
            return _mathematics(text, name) if is_math else plain(text)

        labels = [
            None if text is None else UNLISTED if text in ("", UNLISTED) else shown(text, "label")
            for text in _labels(label, count)
        ]
        return cls(labels, shown(title, "title") if title else title)


def plain(text: Any) -> str:
    """Escape text, so that "$" starts no formula and a leading "_" hides no legend entry."""
    return _listed(str(text).replace("$", r"\$"))


def _listed(text: str) -> str:
    return f" {text}" if text.startswith("_") else text


def _mathematics(text: str, name: str) -> str:
    """Return text with formulas, or say now what matplotlib would find only when it draws."""
    # Matplotlib sets each line by itself. With `text.usetex`, only LaTeX knows what is valid.
    for line in [] if mpl.rcParams["text.usetex"] else text.split("\n"):
        dollars = len(re.findall(r"(?<!\\)\$", line))
        problem = r"A line has a $ with no partner; write \$ for a dollar sign." * (dollars % 2)
        if dollars and not problem:
            try:
                MathTextParser("path").parse(line)
            except (ValueError, RecursionError) as error:
                # The parser lists its whole grammar where it cannot go on.
                problem = re.sub(r"Expected \{.*\}, ", "", str(error).strip().splitlines()[-1])
        if problem:
            raise ValueError(f"{name} must be valid mathtext; got {text!r}. {problem}")
    return _listed(text)


def _labels(label: Any, count: int) -> list[str | None]:
    if label is None or isinstance(label, str):
        return [label] * count
    if not isinstance(label, Iterable):
        raise TypeError(f"label must be a string or a list of them; got {type(label).__name__}.")
    listed = [None if text is None else str(text) for text in np.ravel(np.array([*label], object))]
    if len(listed) != count:
        raise ValueError(f"label must be a string, or a list of {count}; got {len(listed)}.")
    return listed


# --- The keywords that say how a region looks, checked before anything is drawn or computed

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


# --- The keywords that come from `control.nyquist_plot`, checked before anything is drawn

#: Each of these asks for the curve.
CURVE_KEYWORDS = (
    *("omega", "omega_num", "amplitude", "label_freq", "arrows", "arrow_size", "arrow_style"),
    *("primary_style", "mirror_style", "start_marker", "start_marker_size"),
)
NYQUIST_KEYWORDS = ("nyquist", *CURVE_KEYWORDS, "unit_circle", "ms_circles", "mt_circles")
#: The other keywords of `nyquist_plot`, by why they have no meaning here.
MEANINGLESS = {
    "the curve is drawn to scale, and leaves the view where it is large": (
        "max_curve_magnitude",
        "max_curve_offset",
        "blend_fraction",
    ),
    "the curve has no detours, and is cut at a pole on the axis": (
        "indent_direction",
        "indent_points",
        "indent_radius",
    ),
    "no encirclements are counted; control.nyquist_response counts them": (
        "encirclement_threshold",
        "warn_encirclements",
        "return_contour",
    ),
    "the curve ends at the Nyquist frequency": ("warn_nyquist",),
    "it always draws; sg_overapprox computes a graph without drawing it": ("plot",),
    "the title is centred on the figure": ("title_frame",),
}
MAX_ARROWS = MAX_CIRCLES = 100
MAGNITUDES = 1e-6, 1e6  # beyond these a circle of sensitivity is a point, to rounding


@dataclass(frozen=True, eq=False)
class CurveLook:
    """How a curve and its mirror image are drawn.

    Attributes
    ----------
    arrows : (2, N) array
        Where the arrows are on each of the two, as shares of the length that is in view.
    line_styles : (primary, mirror)
        None stands for the default, and False for no mirror image.
    label_step : int
        Every so many frequencies get a label; 0 for none.
    start : dict
        The properties of the marker on the first point; empty for none.
    """

    arrows: FloatArray
    arrow_style: ArrowStyle
    line_styles: tuple[Any, Any]
    label_step: int
    start: dict[str, Any]


@dataclass(frozen=True, eq=False)
class NyquistKeywords:
    """What a plot is to take from the Nyquist plot.

    Attributes
    ----------
    asked_by : str or None
        The keyword that asks for curves; None if there are to be none.
    """

    asked_by: str | None
    sampling: Sampling
    look: CurveLook
    unit_circle: bool
    ms_circles: list[float]
    mt_circles: list[float]

    @classmethod
    def take(cls, caller: str, kwargs: dict[str, Any]) -> "NyquistKeywords":
        """Remove these keywords from a caller's, and return them checked."""
        _reject_meaningless(caller, kwargs)
        given = {name: kwargs.pop(name, None) for name in NYQUIST_KEYWORDS}
        step = given["label_freq"]
        step = 0 if step is None else whole(step, "label_freq", 0, MAX_FREQUENCIES)
        given["label_freq"] = step or None
        asking = [name for name in CURVE_KEYWORDS if given[name] is not None]
        nyquist = flag(given["nyquist"], "nyquist")
        asking = [] if nyquist is False else asking + ["nyquist=True"] * bool(nyquist)

        def setting(name: str) -> Any:
            return ct.config.defaults.get(f"nyquist.{name}") if given[name] is None else given[name]

        look = CurveLook(
            _arrows(setting("arrows")),
            _arrow_style(setting("arrow_style"), setting("arrow_size")),
            (_line_style(given, "primary_style"), _line_style(given, "mirror_style")),
            step,
            # There is none by default, as one dot stands for a region that is a point.
            _start_marker(given["start_marker"], setting("start_marker_size")),
        )
        return cls(
            asking[0] if asking else None,
            Sampling.checked(given["omega"], given["omega_num"], given["amplitude"]),
            look,
            bool(flag(given["unit_circle"], "unit_circle")),
            _magnitudes(given["ms_circles"], "ms_circles"),
            _magnitudes(given["mt_circles"], "mt_circles"),
        )


def _reject_meaningless(caller: str, kwargs: dict[str, Any]) -> None:
    for reason, names in MEANINGLESS.items():
        for name in names:
            if name in kwargs:
                raise TypeError(
                    f"{name} is a keyword of control.nyquist_plot that has no meaning in "
                    f"{caller}(): {reason}. Leave it out."
                )


def _arrows(value: Any) -> FloatArray:
    if value is None or isinstance(value, int | np.integer):
        count = whole(value or 0, "arrows", 0, MAX_ARROWS)
        return np.tile((np.arange(count) + 0.5) / max(count, 1), (2, 1))
    shares = real_array(value, "arrows")
    is_list = shares.ndim == 1 or (shares.ndim == 2 and len(shares) == 2)
    if not is_list or shares.shape[-1] > MAX_ARROWS or np.any((shares < 0) | (shares > 1)):
        raise ValueError(
            f"arrows must be a whole number, or one or two rows of at most {MAX_ARROWS} places "
            f"from 0 to 1; got {value!r}."
        )
    return np.broadcast_to(shares, (2, shares.shape[-1]))


def _arrow_style(style: Any, size: Any) -> Any:
    size = positive_number(size, "arrow_size")
    if style is None:
        return ArrowStyle("simple", head_width=size, head_length=size)
    if isinstance(style, tuple(ArrowStyle.get_styles().values())):
        return style
    try:
        # The sizes of a named style are relative, and would leave a head of less than a point.
        return ArrowStyle(style, **_head(style, size))
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            f"arrow_style must be a matplotlib ArrowStyle or the name of one; got {style!r}."
        ) from None


def _head(name: str, size: float) -> dict[str, float]:
    """Return the sizes for a style that has a head and is given by its name alone."""
    default = ArrowStyle(name)
    known = vars(default)
    if "," in name or "head_width" not in signature(type(default)).parameters:
        return {}
    return {"head_length": size, "head_width": size * known["head_width"] / known["head_length"]}


def _line_style(given: dict[str, Any], name: str) -> Any:
    value = given[name]
    if value is None or (value is False and name == "mirror_style"):
        return value
    # The second of two styles is for the parts that `nyquist_plot` scales down.
    is_pair = isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[0], str)
    style = value[0] if is_pair else value
    try:
        Line2D([], [], linestyle=style)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be a line style such as '--', or a list of two"
            f"{', or False' * (name == 'mirror_style')}; got {value!r}."
        ) from None
    return style


def _start_marker(marker: Any, size: Any) -> dict[str, Any]:
    # python-control's defaults of releases before 0.9.2 hide the marker by a size of 0.
    if (size := real_number(size, "start_marker_size")) < 0:
        raise ValueError(f"start_marker_size must be positive, or 0 for no marker; got {size:g}.")
    if marker is None or marker is False:
        return {}
    try:
        MarkerStyle(marker)
    except (ValueError, TypeError):
        raise ValueError(f"start_marker must be a matplotlib marker; got {marker!r}.") from None
    return {"marker": marker, "markersize": size, "linestyle": "none"}


def _magnitudes(value: Any, name: str) -> list[float]:
    values = real_array([] if value is None else value, name).ravel()
    low, high = MAGNITUDES
    if len(values) > MAX_CIRCLES or np.any((values < low) | (values > high)):
        raise ValueError(
            f"{name} must hold at most {MAX_CIRCLES} magnitudes from {low:g} to {high:g}, and not "
            f"decibels; got {value!r}."
        )
    return values.tolist()
