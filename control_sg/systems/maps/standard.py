"""The standard maps: saturation, dead zone, ReLU and any with bounded slopes; and a rate limit."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import flag, positive_number, real_array
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.systems.maps.lure import ChannelMaps, LureSystem
from control_sg.systems.maps.sectors import Sector, StaticMap, corners_of

SIZES = np.geomspace(1e-6, 1e6, 12_001)  # of the inputs at which the function is read
#: The pieces miss it by this share of the input times the range of its slopes, if so many suffice.
ERROR, MAX_CORNERS = 1e-4, 400
SLACK = 1e-6  # what rounding may add to a slope, as a share of the steepest
LEAST_SIZE = 1e-100  # stands for a value of 0, against which an error is measured


def saturation(limit: Any = 1.0, **options: Any) -> StaticMap | ChannelMaps:
    """Return the map that clips each channel.

    Parameters
    ----------
    limit : float, (float, float), or a list of these
        The greatest magnitude, or the least and the greatest value. A list or an array gives each
        channel its own. Two numbers with 0 between them are always the two ends of one range.
    size, name, inputs, outputs : optional
        As for `Sector`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.saturation(2)([-3, 1, 5])
    array([-2.,  1.,  2.])
    >>> sg.saturation([1, 2, (-0.5, 4)])([-3, -3, -3])
    array([-1. , -2. , -0.5])
    """
    return _with_two_corners(limit, "limit", [0, 1, 0], {"name": "saturation", **options})


def deadzone(width: Any = 1.0, **options: Any) -> StaticMap | ChannelMaps:
    """Return the map that is zero near 0, and has slope 1 beyond.

    Parameters
    ----------
    width : float, (float, float), or a list of these
        How far the zone reaches to either side of 0, or its two ends. A list or an array gives each
        channel its own, as for `saturation`.
    size, name, inputs, outputs : optional
        As for `Sector`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.deadzone(2)([-3, 1, 5])
    array([-1.,  0.,  3.])
    """
    return _with_two_corners(width, "width", [1, 0, 1], {"name": "deadzone", **options})


def _with_two_corners(
    value: Any, name: str, slopes: list[int], options: dict[str, Any]
) -> StaticMap | ChannelMaps:
    """Return the map with these slopes, whose corners are given once or for each channel."""
    if not _is_for_each_channel(value):
        return StaticMap(corners_of(value, name), slopes, **options)
    corners = [corners_of(entry, f"{name}[{k}]") for k, entry in enumerate(value)]
    if (size := options.pop("size", None)) not in (None, len(corners)):
        raise ct.ControlDimension(f"{name} is for {len(corners)} channels, but size is {size!r}.")
    if all(np.array_equal(own, corners[0]) for own in corners):
        return StaticMap(corners[0], slopes, size=len(corners), **options)
    maps = [StaticMap(own, slopes, size=1, name=options["name"]) for own in corners]
    return ChannelMaps.of(maps, options)


def _is_for_each_channel(value: Any) -> bool:
    """Return whether it lists several limits, and is not one limit or the two ends of one range."""
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(entries, list | tuple) or len(entries) < 2:
        return False
    ends = [x[0] if isinstance(x, list | tuple) and len(x) == 1 else x for x in entries]
    if len(ends) > 2 or not all(isinstance(end, Real) for end in ends):
        return True
    return not isinstance(value, tuple) and all(end > 0 for end in ends)


def rate_limit(rate: Any, omega: float, **labels: Any) -> LureSystem:
    """Return the lag with a limited rate, ``y' = clip(omega (u - y), -rate, rate)``.

    Parameters
    ----------
    rate : float, (float, float), or a list of these
        The greatest speed, or the least and the greatest rate. A list or an array gives each
        channel its own, as for `saturation`.
    omega : float
        The bandwidth in rad/s, with which it follows an input that is slow enough.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control. The state is y.

    Examples
    --------
    >>> import control_sg as sg
    >>> actuator = sg.rate_limit(2, 100)
    >>> sg.hybrid_response(actuator, [0, 1, 2, 3], 5).outputs.round(3).tolist()
    [0.0, 2.0, 4.0, 5.0]
    """
    omega = positive_number(omega, "omega")
    clip = _with_two_corners(rate, "rate", [0, 1, 0], {"name": "saturation"})
    # The inputs are u and the clipped rate, and the outputs y and the rate before it is clipped.
    matrices: Any = [[0]], [[0, 1]], [[1], [-omega]], [[0, 0], [omega, 0]]
    plant = ct.ss(*(np.kron(M, np.eye(clip.ninputs or 1)) for M in matrices), 0)
    return LureSystem(plant, clip, **{"name": "rate limit", **labels})


def relu(**options: Any) -> StaticMap:
    """Return the map ``max(u, 0)``.

    Parameters
    ----------
    size, name, inputs, outputs : optional
        As for `Sector`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.relu()([-3, 5])
    array([0., 5.])
    """
    return StaticMap([0], [0, 1], **{"name": "relu", **options})


def slope_restricted(
    lower: float,
    upper: float,
    function: Callable[[Any], Any] | None = None,
    *,
    odd: bool = False,
    strict: bool = False,
    **options: Any,
) -> Sector:
    """Return a time-invariant map through 0, on each channel alone, that is known by its slopes.

    Unlike a `Sector` it has an incremental graph, and Popov and Zames-Falb multipliers. Every proof
    holds for all such maps, which may differ between channels, and rests on `lower`, `upper`,
    `odd` and `strict` alone.

    Parameters
    ----------
    lower, upper : float
        The least and the greatest slope. One may be infinite, which leaves the circle and Popov
        criteria.
    function : callable, optional
        The map itself, to simulate it. It is replaced by straight pieces, for inputs from 1e-6 to
        1e6 in size, and it is an error if those contradict the slopes or `odd`.
    odd : bool, optional
        Whether it changes sign with its input, which allows more multipliers.
    strict : bool, optional
        Whether it is 0 only at 0, as it must be to bring an integrator to rest.
    size, name, inputs, outputs : optional
        As for `Sector`.

    Examples
    --------
    >>> import numpy as np
    >>> import control_sg as sg
    >>> sg.sg_overapprox(sg.slope_restricted(0, 1, name="phi"), incremental=True)
    <ScaledGraph phi: soft, incremental, certified, gain 1>
    >>> sg.slope_restricted(0, 1, np.tanh, odd=True)([1, -9]).round(3)
    array([ 0.762, -1.   ])
    """
    odd, strict = bool(flag(odd, "odd")), bool(flag(strict, "strict"))
    name = getattr(function, "__name__", "")
    options = {"name": name if name.isidentifier() else "slope-restricted map", **options}
    phi = Sector(lower, upper, **options)
    if function is not None:
        ends = phi.lower, phi.upper
        phi = StaticMap(*tabulate(function, ends, odd), ends, **options)
        if strict and not (phi(SIZES).all() and phi(-SIZES).all()):
            raise ValueError("function must be 0 only at 0, as strict=True states.")
    if strict and not (phi.lower or phi.upper):
        raise ValueError("A map whose slopes are all 0 cannot be strict.")
    stated = {"stated_odd": odd, "strict": strict, "is_tabulated": function is not None}
    phi.__dict__.update(by_channel=True, slope_restricted=True, **stated)
    return phi


def tabulate(function: Any, ends: tuple[float, float], odd: bool) -> tuple[FloatArray, FloatArray]:
    """Return corners and slopes, or say where the function contradicts what is stated of it."""
    if not callable(function):
        raise TypeError(f"function must be callable; got {type(function).__name__}.")
    u = np.concatenate([-SIZES[::-1], [0], SIZES])
    with np.errstate(all="ignore"):
        y = real_array([function(value) for value in u], "The values of function").ravel()
    if y.shape != u.shape:
        raise ValueError("function must return one number for one number.")
    middle, slopes = len(SIZES), np.diff(y) / np.diff(u)
    stated = max(abs(end) for end in ends if np.isfinite(end))
    # The steepest slope out to each size of input; a cubic's far ones say nothing of those near 0.
    steepest = np.maximum(np.abs(slopes[middle:]), np.abs(slopes[middle - 1 :: -1]))
    steepest = np.maximum.accumulate(np.maximum(steepest, stated))
    _check(u, y, SLACK * steepest, ends, odd)
    if np.abs(np.diff(slopes)[[middle - 2, middle]]).max() > ERROR * steepest[SIZES <= 1][-1]:
        raise ValueError(f"function must be straight within {SIZES[0]:g} of 0; rescale its input.")
    scale = np.ptp(slopes) * np.abs(u) if np.isfinite(ends).all() else np.abs(y)
    scale += SLACK * stated * np.abs(u) + LEAST_SIZE
    kept = [0, middle - 1, middle + 1, len(u) - 1]
    if abs(slopes[middle] - slopes[middle - 1]) > ERROR * steepest[0]:
        kept.append(middle)
    while True:
        kept.sort()
        errors = np.abs(np.interp(u, u[kept], y[kept]) - y) / scale
        errors[middle] = 0
        if errors[worst := int(errors.argmax())] <= ERROR or len(kept) >= MAX_CORNERS:
            break
        after = int(np.searchsorted(kept, worst))
        halfway = (kept[after - 1] + kept[after]) // 2
        kept += [halfway, len(u) - 1 - halfway][: 1 + odd]
    if errors[worst] > 10 * ERROR:
        warnings.warn(
            f"{MAX_CORNERS} straight pieces follow function only to {errors[worst]:.1%}. That "
            "limits simulations and harmonics, and no proof.",
            stacklevel=3,
        )
    return u[kept][1:-1], np.clip(np.diff(y[kept]) / np.diff(u[kept]), *ends)


def _check(
    u: FloatArray, y: FloatArray, slack: FloatArray, ends: tuple[float, float], odd: bool
) -> None:
    """`slack` is what rounding may add to a slope, at each of the `SIZES`."""
    middle, slopes = len(SIZES), np.diff(y) / np.diff(u)
    if abs(y[middle]) > slack[0] * SIZES[0]:
        raise ValueError(f"function must be 0 at 0; got {y[middle]:g}. Subtract that value.")
    excess = np.maximum(ends[0] - slopes, slopes - ends[1])
    if (wrong := excess > np.append(slack[::-1], slack)).any():
        k = (excess * wrong).argmax()
        raise ValueError(
            f"function must have slopes from {ends[0]:g} to {ends[1]:g}; got {slopes[k]:g} near "
            f"{u[k]:.4g}."
        )
    if odd and (uneven := np.abs(y + y[::-1])[middle + 1 :] > slack * SIZES).any():
        raise ValueError(f"function must be odd, as stated; it is not at {SIZES[uneven][-1]:.4g}.")
