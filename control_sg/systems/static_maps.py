"""The standard memoryless maps: saturation, dead zone, ReLU, and any map with bounded slopes."""

from collections.abc import Callable
from typing import Any

from control_sg.arrays import flag
from control_sg.systems.lure import Sector, StaticMap, corners_of
from control_sg.systems.tabulation import tabulate


def saturation(limit: Any = 1.0, **options: Any) -> StaticMap:
    """Return the map that clips each channel.

    Parameters
    ----------
    limit : float or (float, float)
        The greatest magnitude, or the least and the greatest value.
    size, name, inputs, outputs : optional
        As for `Sector`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.saturation(2)([-3, 1, 5])
    array([-2.,  1.,  2.])
    """
    return StaticMap(corners_of(limit, "limit"), [0, 1, 0], **{"name": "saturation", **options})


def deadzone(width: Any = 1.0, **options: Any) -> StaticMap:
    """Return the map that is zero near 0, and has slope 1 beyond.

    Parameters
    ----------
    width : float or (float, float)
        How far the zone reaches to either side of 0, or its two ends.
    size, name, inputs, outputs : optional
        As for `Sector`.

    Examples
    --------
    >>> import control_sg as sg
    >>> sg.deadzone(2)([-3, 1, 5])
    array([-1.,  0.,  3.])
    """
    return StaticMap(corners_of(width, "width"), [1, 0, 1], **{"name": "deadzone", **options})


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
    **options: Any,
) -> Sector:
    """Return a time-invariant map through 0, on each channel alone, that is known by its slopes.

    Unlike a `Sector` it has an incremental graph, and Popov and Zames-Falb multipliers. Every proof
    holds for all such maps, which may differ between channels, and rests on `lower`, `upper` and
    `odd` alone.

    Parameters
    ----------
    lower, upper : float
        The least and the greatest slope. One may be infinite, which leaves only the sector's
        multiplier.
    function : callable, optional
        The map itself, to simulate it. It is replaced by straight pieces, for inputs from 1e-6 to
        1e6 in size, and it is an error if those contradict the slopes or `odd`.
    odd : bool, optional
        Whether it changes sign with its input, which allows more multipliers.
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
    odd = bool(flag(odd, "odd"))
    name = getattr(function, "__name__", "")
    options = {"name": name if name.isidentifier() else "slope-restricted map", **options}
    phi = Sector(lower, upper, **options)
    if function is not None:
        ends = phi.lower, phi.upper
        phi = StaticMap(*tabulate(function, ends, odd), ends, **options)
    phi.__dict__.update(
        by_channel=True, slope_restricted=True, stated_odd=odd, is_tabulated=function is not None
    )
    return phi
