"""The standard memoryless maps: saturation, dead zone and ReLU."""

from typing import Any

from control_sg.systems.lure import StaticMap, corners_of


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
