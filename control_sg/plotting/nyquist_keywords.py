"""The keywords that come from `control.nyquist_plot`, checked before anything is drawn."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import control as ct
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import ArrowStyle

from control_sg.arrays import flag, positive_number, real_array, real_number
from control_sg.plotting.loci import MAX_FREQUENCIES, Sampling, whole
from control_sg.proof.arithmetic.floats import FloatArray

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
