"""Memoryless maps in a sector, and the ready ones that can be simulated."""

import math
from fractions import Fraction
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray, frozen, positive_number, real_array, real_number
from control_sg.normal_form import Flow, NormalForm
from control_sg.rational import exact, identity, rounded_up
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.linear_parts import product
from control_sg.systems.wiring import Wiring

# Products of two bounds must neither overflow nor underflow.
LARGEST = 1e100


class Sector(HybridSystem):
    """Any memoryless, possibly time-varying map with ``<y - lower u, upper u - y> >= 0``.

    Its graph is the disc on the interval from ``lower`` to ``upper``. For vector signals the
    condition is on the inner product, so the map may mix the channels.

    Parameters
    ----------
    lower, upper : float
        The least and the greatest gain. One of them may be infinite.
    size : int, optional
        The number of channels. By default it fits whatever it is connected to.
    name, inputs, outputs : optional
        The names of the system and its signals, as in python-control.

    See Also
    --------
    saturation, deadzone, relu : Known maps in the sector from 0 to 1.

    Examples
    --------
    >>> import control_sg as sg
    >>> sector = 2 * sg.Sector(-1, 3)
    >>> sector.lower, sector.upper
    (-2.0, 6.0)
    """

    def __init__(self, lower: float, upper: float, *, size: int | None = None, **labels: Any):
        self.lower, self.upper = _bound(lower, "lower", -np.inf), _bound(upper, "upper", np.inf)
        if self.lower > self.upper:
            raise ValueError(f"lower must not exceed upper; got {self.lower:g} > {self.upper:g}.")
        if math.isinf(self.lower) and math.isinf(self.upper):
            raise ValueError("lower or upper must be finite; got the whole plane.")
        named = labels.get("inputs") or labels.get("outputs")
        if size is None and named is not None:
            size = len(named) if isinstance(named, list | tuple) else 1
        if size is not None:
            if not isinstance(size, int | np.integer) or size < 1:
                raise ValueError(f"size must be a whole number above 0; got {size!r}.")
            size = int(size)
        super().__init__((0, size, size), None, labels)

    @property
    def known_exactly(self) -> bool:
        """True: the disc is the graph."""
        return True

    def known_constraints(self) -> FloatArray:
        """Return the sector's disc, rounded outward."""
        return disc(self.lower, self.upper)[None]

    @property
    def gains(self) -> FloatArray:
        """The two bounds, with a large gain in place of an infinite one."""
        far = 100 * max(min(abs(self.lower), abs(self.upper)), 1)
        return np.nan_to_num([self.lower, self.upper], posinf=far, neginf=-far)

    def margins(self, u: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the two signals whose inner product is not negative."""
        number: Any = exact if u.dtype == object else float
        return (
            u if math.isinf(self.lower) else y - number(self.lower) * u,
            u if math.isinf(self.upper) else number(self.upper) * u - y,
        )

    def normal_form(self) -> NormalForm:
        """Return one flow with no state, and ``v = (u, y)``."""
        u, y = np.split(identity(2 * (self.ninputs or 1)), 2)
        flow = Flow(x=u[:0], next=u[:0], u=u, y=y, forms=(product(*self.margins(u, y)),))
        return NormalForm(flows=(flow,)).rounded()

    def sized(self, size: int) -> "Sector":
        """Return the same map on this many channels."""
        return Sector(self.lower, self.upper, size=size)

    def _wired(self, wiring: Wiring) -> HybridSystem:
        from control_sg.systems.lure import alone

        parts = wiring.linear.parts
        G = parts.D
        in_series = not wiring.through and not all(wiring.out)
        scalar = G.any() and np.array_equal(parts.block, G[0, 0] * identity(len(G)))
        if type(self) is Sector and in_series and scalar:
            size = self.ninputs or (len(G) if len(G) > 1 else None)
            lower, upper = (self.lower, self.upper) if G[0, 0] > 0 else (-self.upper, -self.lower)
            return Sector(-_scaled_up(-lower, G[0, 0]), _scaled_up(upper, G[0, 0]), size=size)
        return alone(self.sized(self.ninputs or max(wiring.needs)))._wired(wiring)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: [{self.lower:g}, {self.upper:g}]>"

    def __str__(self) -> str:
        head = super().__str__() if self.ninputs else f"<{type(self).__name__}>: {self.name}"
        return f"{head}\n\nlower = {self.lower:g}\nupper = {self.upper:g}"


class StaticMap(Sector):
    """A known, continuous, piecewise linear map through 0 that acts on each channel alone.

    Attributes
    ----------
    corners : array
        Where the slope changes, in rising order.
    slopes : array
        One more than there are corners. The least and the greatest bound the sector.
    """

    def __init__(self, corners: Any, slopes: Any, **options: Any) -> None:
        self.corners, self.slopes = frozen(corners), frozen(slopes)
        super().__init__(self.slopes.min(), self.slopes.max(), **options)

    def __call__(self, u: Any) -> FloatArray:
        """Return the value of the map at each entry of ``u``."""
        u = real_array(u, "u")
        piece = np.searchsorted(self.corners, u)
        return self.slopes[piece] * u + self.offsets[piece]

    @property
    def offsets(self) -> FloatArray:
        """The value at 0 of the line that each piece lies on."""
        offsets = np.cumsum(np.append(0, -np.diff(self.slopes) * self.corners))
        return offsets - offsets[np.searchsorted(self.corners, 0)]

    @property
    def odd(self) -> bool:
        """Whether the map changes sign with its input."""
        mirrored = np.array_equal(self.corners, -self.corners[::-1])
        return mirrored and np.array_equal(self.slopes, self.slopes[::-1])

    def sized(self, size: int) -> "StaticMap":
        """Return the same map on this many channels."""
        return StaticMap(self.corners, self.slopes, size=size, name=self.name)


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
    return StaticMap(_interval(limit, "limit"), [0, 1, 0], **{"name": "saturation", **options})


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
    return StaticMap(_interval(width, "width"), [1, 0, 1], **{"name": "deadzone", **options})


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


def from_control(element: Any, name: str = "The nonlinearity") -> StaticMap:
    """Return the map of one of python-control's static elements, or say why it has none."""
    kind = type(element).__name__
    if type(element) is ct.saturation_nonlinearity:
        return saturation((element.lb, element.ub))
    if isinstance(element, ct.relay_hysteresis_nonlinearity | ct.friction_backlash_nonlinearity):
        raise TypeError(
            f"{name} is a {kind}, which has memory: its output need not vanish with its input, "
            "so it lies in no sector."
        )
    raise TypeError(
        f"{name} is a {kind}, whose sector is not known. State it with Sector(lower, upper), or "
        "use saturation, deadzone or relu."
    )


def disc(lower: float, upper: float) -> FloatArray:
    """Return a Pi whose region holds the disc on this interval, whatever the rounding."""
    if math.isinf(upper):
        return np.array([[0, 0.5], [0.5, 0 - lower]])
    if math.isinf(lower):
        return np.array([[0, -0.5], [-0.5, upper]])
    b = (lower + upper) / 2
    least = max(end * (end - 2 * Fraction(b)) for end in map(Fraction, (lower, upper)))
    c = float(least)
    return np.array([[-1, b], [b, c if c >= least else math.nextafter(c, math.inf)]])


def _scaled_up(end: float, factor: Any) -> float:
    """Return an upper end times the size of a rational factor, rounded up."""
    return end if math.isinf(end) else rounded_up(exact(end) * abs(factor))


def _bound(value: Any, name: str, infinite: float) -> float:
    if isinstance(value, float | np.floating) and value == infinite:
        return infinite
    if real_array(value, name).size > 1:
        raise TypeError(
            f"{name} must be one number; got {value!r}. For a sector of its own on each channel, "
            "give LureSystem a list of sectors."
        )
    bound = real_number(value, name) + 0.0
    if bound and not 1 / LARGEST <= abs(bound) <= LARGEST:
        raise ValueError(
            f"{name} must be 0 or of a size from {1 / LARGEST:g} to {LARGEST:g}; got {bound:g}."
        )
    return bound


def _interval(value: Any, name: str) -> FloatArray:
    ends = real_array(value, name).ravel()
    if ends.size == 1:
        return positive_number(value, name) * np.array([-1.0, 1.0])
    if ends.size != 2 or not ends[0] <= 0 <= ends[1] or ends[0] == ends[1]:
        raise ValueError(
            f"{name} must be a positive number, or a lower and an upper end with 0 between them; "
            f"got {ends.tolist()}."
        )
    return ends
