"""Sectors, and Lur'e systems: a linear plant closed by ``w = phi(z)`` with phi in a sector.

The sector is the quadratic constraint ``<w - lower z, upper z - w> >= 0``. A sector that is
connected to a linear system becomes a Lur'e system, so the two classes share this file.
"""

import itertools
import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, TypeVar

import control as ct
import numpy as np

from control_sg.arrays import (
    FloatArray,
    exact_fraction,
    frozen,
    positive_number,
    real_array,
    real_number,
)
from control_sg.geometry.constraints import disc
from control_sg.linear.block_diagram import (
    BlockDiagram,
    closed_by,
    side_by_side,
    state_space_diagram,
)
from control_sg.linear.size_limits import check_channels
from control_sg.linear.state_space import Realisation
from control_sg.normal_form import Flow, NormalForm
from control_sg.rational import ONE, ZERO, dot, exact, identity, rounded, rounded_up
from control_sg.systems import multipliers
from control_sg.systems.automaton import Automaton, Mode, PolyhedralAutomaton
from control_sg.systems.hybrid import HybridSystem, finite_ends
from control_sg.systems.linear_arguments import LinearPart, exact_part
from control_sg.systems.linear_form_products import symmetric_product
from control_sg.systems.well_posedness import is_well_posed
from control_sg.systems.wiring import Wiring

MAX_MODES = 4096
REGULAR = "The nonlinearity is regular enough for solutions to exist."
LARGEST = 1e100  # products of two bounds must neither overflow nor underflow
TRAITS = ("by_channel", "slope_restricted", "stated_odd", "is_tabulated")
Alike = TypeVar("Alike", bound="Sector")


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

    #: Whether the map itself is known, and not only its sector.
    is_known = False
    known_exactly = True
    #: Whether it acts on each channel alone; and is time-invariant, with its slope in the sector.
    by_channel = slope_restricted = False
    #: Whether it is stated to be odd, and whether only a table of it is known, to simulate it.
    stated_odd = is_tabulated = False

    def __init__(self, lower: float, upper: float, *, size: int | None = None, **labels: Any):
        self.lower, self.upper = _bound(lower, "lower", -np.inf), _bound(upper, "upper", np.inf)
        if self.lower > self.upper:
            raise ValueError(f"lower must not exceed upper; got {self.lower:g} > {self.upper:g}.")
        if math.isinf(self.lower) and math.isinf(self.upper):
            raise ValueError("lower or upper must be finite; got the whole plane.")
        named = labels.get("outputs") if labels.get("inputs") is None else labels["inputs"]
        if size is None and named is not None:
            size = len(named) if isinstance(named, list | tuple) else 1
        if size is not None:
            if not isinstance(size, int | np.integer) or size < 1:
                raise ValueError(f"size must be a whole number above 0; got {size!r}.")
            size = int(size)
            check_channels((size, size), "The nonlinearity")
        super().__init__((0, size, size), None, labels)

    def known_constraints(self) -> FloatArray:
        return disc(self.lower, self.upper)[None]

    @property
    def is_regular(self) -> bool:
        """Whether solutions with it are known to exist: a Lipschitz map, or the gains of one."""
        return self.by_channel and math.isfinite(self.upper - self.lower)

    @property
    def has_dynamic_multipliers(self) -> bool:
        """Whether Popov and Zames-Falb terms hold for it."""
        return self.slope_restricted and self.is_regular

    @property
    def odd(self) -> bool:
        """Whether the map changes sign with its input."""
        return self.stated_odd

    def with_traits(self, other: Alike) -> Alike:
        """Give a scaled or resized copy what is known of this map, beyond its sector."""
        other.__dict__.update({key: vars(self)[key] for key in TRAITS if key in vars(self)})
        return other

    def increments(self) -> "Sector":
        """The secant of each channel is a gain in the sector, which varies in time."""
        if not (self.by_channel or self.lower == self.upper):
            raise ValueError(
                f"{self.name} has no incremental graph: a Sector bounds a map's gain, and not its "
                "slope. State the slopes with slope_restricted(lower, upper)."
            )
        secants = Sector(self.lower, self.upper, size=self.ninputs)
        secants.by_channel = True
        return self._as_increments(secants)

    @property
    def gains(self) -> FloatArray:
        """The two bounds, with a large gain in place of an infinite one."""
        return finite_ends(self.lower, self.upper)

    def margins(self, u: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``y - lower u`` and ``upper u - y``; for an infinite bound, u in its place."""
        number: Any = exact if u.dtype == object else float
        return (
            u if math.isinf(self.lower) else y - number(self.lower) * u,
            u if math.isinf(self.upper) else number(self.upper) * u - y,
        )

    def normal_form(self) -> NormalForm:
        """Return one flow with no state, and ``v = (u, y)``."""
        u, y = np.split(identity(2 * (self.ninputs or 1)), 2)
        flow = Flow(x=u[:0], next=u[:0], u=u, y=y, forms=(symmetric_product(*self.margins(u, y)),))
        return NormalForm(flows=(flow,)).rounded()

    def sized(self, size: int) -> "Sector":
        """Return the same map on this many channels."""
        return self.with_traits(Sector(self.lower, self.upper, size=size, name=self.name))

    def widened(self, least: float, most: float) -> "Sector":
        """Return one whose IQCs also hold for this map times any factor between two, from 0 on."""
        ends = exact([self.lower, self.upper])[:, None] * exact([least, most])
        lower, upper = -rounded_up(-ends.min()), rounded_up(ends.max())
        if isinstance(self, StaticMap):
            wide = StaticMap(self.corners, self.slopes, (lower, upper), size=self.ninputs)
            return self.with_traits(wide)
        return self.with_traits(Sector(lower, upper, size=self.ninputs))

    def blocks(self, size: int) -> list["Sector"]:
        """Return its independent diagonal blocks; `size` counts only if it has no size itself."""
        size = self.ninputs or size
        block = self.sized(1 if self.by_channel else size)
        block._inherit(self._inheritance)
        return [block] * (size if self.by_channel else 1)

    def diagram(self, size: int = 1) -> BlockDiagram:
        return side_by_side([BlockDiagram.of(block) for block in self.blocks(size)])

    def multipliers(self) -> BlockDiagram:
        return multipliers.sector_multipliers(self)

    def pieces(self, gains: Iterator[float]) -> list[list[tuple]]:
        """Return for each channel the slope, offset and ends of each straight piece."""
        return [[(next(gains), 0, -np.inf, np.inf)]] * self.ninputs

    def _wired(self, wiring: Wiring) -> HybridSystem:
        G, is_static = wiring.G.exact[3], not (wiring.G.order or wiring.through)
        scaled = None
        if is_static and G.any() and np.array_equal(G, G[0, 0] * identity(len(G))):
            size = self.ninputs or (len(G) if len(G) > 1 else None)
            scaled = self._with_gain(G[0, 0], wiring, size)
        if scaled is not None and not scaled.is_known:
            return scaled
        joined = self._as_lure(max(wiring.needs))._wired(wiring)
        # The bare map could not carry what the linear system hides or assumes.
        is_plain = not (wiring.linear.hidden_instability or wiring.linear.assumptions)
        if scaled is not None and scaled.ninputs is None and is_plain:
            joined._static_map = scaled
        return joined

    def _with_gain(self, k: Any, wiring: Wiring, size: int | None) -> "Sector | None":
        """Return the connection with a number k, if that is of this class and so of any size."""
        if type(self) is not Sector or all(wiring.out):
            return None
        return self.with_traits(Sector(*self._ends(k, ZERO), size=size))

    def _ends(self, factor: Any, offset: Any) -> tuple[float, float]:
        """Return the bounds of ``factor * phi + offset``, rounded outward."""
        lower, upper = (self.lower, self.upper) if factor > 0 else (-self.upper, -self.lower)
        return -_scaled_up(-lower, factor, -offset), _scaled_up(upper, factor, offset)

    def _sized_for_simulation(self) -> "LureSystem":
        labels = {"inputs": self.input_labels, "outputs": self.output_labels}
        return self._as_lure(1, name=self.name, **(labels if self.ninputs else {}))

    def _as_lure(self, size: int, **labels: Any) -> "LureSystem":
        """Return the Lur'e system that is just this map; `size` is as for `blocks`."""
        size = self.ninputs or size
        return LureSystem(np.kron([[0, 1], [1, 0]], np.eye(size)), self.sized(size), **labels)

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

    is_known = by_channel = slope_restricted = True

    def __init__(
        self, corners: Any, slopes: Any, ends: tuple[float, float] | None = None, **options: Any
    ) -> None:
        """Take `ends` for the sector, if the slopes are rounded; proofs use it, and `odd`."""
        self.corners, self.slopes = frozen(corners), frozen(slopes)
        super().__init__(*ends or (self.slopes.min(), self.slopes.max()), **options)

    def __call__(self, u: Any) -> FloatArray:
        """Return the value of the map at each entry of ``u``."""
        u = real_array(u, "u")
        piece = np.searchsorted(self.corners, u)
        return self.slopes[piece] * u + self.offsets[piece]

    @property
    def offsets(self) -> FloatArray:
        """The value at 0 of the line that each piece lies on."""
        # They are summed outward from 0, so that far corners do not swamp the near ones.
        left, right = np.split(
            np.diff(self.slopes) * self.corners, [np.searchsorted(self.corners, 0)]
        )
        return np.concatenate([np.cumsum(left[::-1])[::-1], [0], -np.cumsum(right)])

    @property
    def odd(self) -> bool:
        if self.is_tabulated:
            return self.stated_odd
        mirrored = np.array_equal(self.corners, -self.corners[::-1])
        return mirrored and np.array_equal(self.slopes, self.slopes[::-1])

    def sized(self, size: int) -> "StaticMap":
        ends = self.lower, self.upper
        return self.with_traits(
            StaticMap(self.corners, self.slopes, ends, size=size, name=self.name)
        )

    def _with_gain(self, k: Any, wiring: Wiring, size: int | None) -> "StaticMap | None":
        factor, offset = (ONE, wiring.out[0] * k) if all(wiring.out) else (k, ZERO)
        inside = k if wiring.into_H[1] else ONE
        corners = rounded(exact(self.corners) / inside)
        slopes = rounded(exact(self.slopes) * factor + offset)
        step = 1 if inside > 0 else -1
        scaled = StaticMap(corners[::step], slopes[::step], self._ends(factor, offset), size=size)
        # Rounding must not make the map odd, as the multipliers would rely on that.
        return scaled if self.with_traits(scaled).odd == self.odd else None

    def pieces(self, gains: Iterator[float]) -> list[list[tuple]]:
        ends = np.concatenate([[-np.inf], self.corners, [np.inf]])
        return [list(zip(self.slopes, self.offsets, ends, ends[1:], strict=False))]


class LureSystem(HybridSystem):
    """A linear plant whose last outputs z and last inputs w are closed by ``w = phi(z)``.

    The sign is as written, as in ``StateSpace.lft``. The remaining inputs and outputs are the
    system's own.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        In continuous or discrete time.
    nonlinearity : Sector, or a list of them
        They close the last channels in order, and one of no stated size closes one channel. Each
        has a multiplier of its own. A `Sector` of several channels may mix them, and so has one
        for all; `saturation`, `deadzone` and `relu` have one for each channel.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control.

    Examples
    --------
    ``x' = -x + u + phi(x)`` with ``y = x``:

    >>> import control as ct
    >>> import control_sg as sg
    >>> plant = ct.ss(-1, [[1, 1]], [[1], [1]], 0)
    >>> sg.LureSystem(plant, sg.Sector(-0.5, 0.5), name="H")
    <LureSystem H: ['u[0]'] -> ['y[0]']>
    """

    parameter_meaning = "the gain of each sector"
    schedule_hint = " Or use saturation, deadzone or relu, which are known maps."

    def __init__(self, plant: Any, nonlinearity: Any, **labels: Any) -> None:
        linear = exact_part(plant, "plant")
        self.parts = linear.parts
        self._inherit(linear)
        given = nonlinearity if isinstance(nonlinearity, list | tuple) else [nonlinearity]
        if not given:
            raise ValueError("nonlinearity must hold at least one Sector; got an empty list.")
        self.sectors = tuple(b for each in given for b in as_sector(each, "nonlinearity").blocks(1))
        self._inherit(*(sector._inheritance for sector in self.sectors))
        sizes = [sector.ninputs for sector in self.sectors]
        self.channels = k = sum(sizes)
        n, m, p = self.parts.sizes
        if min(m, p) <= k:
            raise ct.ControlDimension(
                f"plant must have more than the {k} input(s) and output(s) that the nonlinearity "
                f"closes; got {m} and {p}. For a plain loop, use control_sg.feedback(plant, phi)."
            )
        ends = np.array([(sector.lower, sector.upper) for sector in self.sectors])
        if not is_well_posed(self.parts.exact[3][-k:, -k:], ends, sizes):
            raise ValueError(
                "The plant's feedthrough from w to z forms an algebraic loop that is not proved "
                "to have a solution for every gain in the sector. Put a strictly proper filter in "
                "the loop, or narrow the sector."
            )
        super().__init__((n, m - k, p - k), linear.dt, labels, like=plant)

    @property
    def plant(self) -> ct.StateSpace:
        """A copy of the linear part."""
        return self.parts.system(self.dt)

    def diagram(self, size: int = 1) -> BlockDiagram:
        if self._diagram:
            return self._diagram
        plant = state_space_diagram(self.parts.exact_block, self.nstates, self.dt, self.name)
        diagram = closed_by(plant, side_by_side([BlockDiagram.of(s) for s in self.sectors]))
        return diagram.remarked(self._assumptions, self._hidden_instability)

    def increments(self) -> "LureSystem":
        sectors = [sector.increments() for sector in self.sectors]
        if "_recipe" in vars(self):
            # A large one gets its matrices only if they are read, as this one does.
            source, *connection = vars(self)["_recipe"]
            return self._as_increments(source.increments()._join(*connection))
        system = LureSystem(LinearPart(self.parts, self.dt), sectors)
        if self._diagram:
            system.__dict__["_diagram"] = self._diagram_of_increments()
        return self._as_increments(system)

    def normal_form(self) -> NormalForm:
        """Return one flow with ``v = (x, u, w)``, and a form for each sector."""
        return self._form(None)

    def dynamic_form(self) -> NormalForm | None:
        known = sum(sector.has_dynamic_multipliers for sector in self.sectors)
        if not self.nstates or not known:
            return None
        rates = np.abs(np.linalg.eigvals(self.at([s.gains.mean() for s in self.sectors]).A))
        return self._form(multipliers.lags(rates, known, bool(self.dt)))

    def _form(self, lag: multipliers.Filter | None) -> NormalForm:
        """Return the form with ``v = (x, the states of the lags, u, w)``."""
        n, m, p = self.nstates, self.ninputs, self.noutputs
        known = sum(sector.has_dynamic_multipliers for sector in self.sectors)
        ends = np.cumsum([n, 2 * known * len(lag.A) if lag else 0, m, self.channels])
        x, lag_states, u, w = np.split(identity(ends[-1]), ends[:-1])
        rate, y, z = np.split(dot(self.parts.exact_block, np.vstack([x, u, w])), [n, n + p])
        cuts = np.cumsum([sector.ninputs for sector in self.sectors])[:-1]
        unused = iter(np.split(lag_states, max(known, 1)))
        rates, forms = [rate], []
        equalities: list[FloatArray] = []
        for sector, zi, wi in zip(self.sectors, np.split(z, cuts), np.split(w, cuts), strict=True):
            above, below = sector.margins(zi, wi)
            if sector.lower == sector.upper:
                equalities.extend(above)
                continue
            forms.append(symmetric_product(above, below))
            if lag and sector.has_dynamic_multipliers:
                states = next(unused)
                lag_rates, terms = multipliers.zames_falb(above, below, states, lag, sector.odd)
                rates += lag_rates
                forms += terms
                if not self.dt and not zi[:, n:].any():
                    forms += multipliers.popov(above, below, dot(zi[:, :n], rate))
        x, zeros = np.vstack([x, lag_states]), np.array(equalities) if equalities else None
        flow = Flow(x=x, next=np.vstack(rates), u=u, y=y, forms=tuple(forms), zeros=zeros)
        return NormalForm(flows=(flow,), discrete=bool(self.dt)).rounded()

    def at(self, gains: Any) -> Realisation:
        """Return the linear system in which each sector is replaced by a gain."""
        slopes = np.repeat(gains, [sector.ninputs for sector in self.sectors])
        block = self.closed(slopes, np.zeros(self.channels))[: -self.channels, :-1]
        return Realisation.split(block, self.nstates, bool(self.dt))

    def closed(self, slopes: FloatArray, offsets: FloatArray) -> FloatArray:
        """Return the map from ``(x, u, 1)`` to ``(x', y, z)`` where ``w = slopes z + offsets``."""
        k = self.channels
        free, from_w = np.split(self.parts.block, [-k], axis=1)
        drive = np.column_stack([slopes[:, None] * free[-k:], offsets])
        w = np.linalg.solve(np.eye(k) - slopes[:, None] * from_w[-k:], drive)
        return np.pad(free, ((0, 0), (0, 1))) + from_w @ w

    @property
    def assumptions(self) -> tuple[str, ...]:
        if self.dt or all(sector.is_regular for sector in self.sectors):
            return super().assumptions
        return (*super().assumptions, REGULAR)

    def linear_members(self) -> list[tuple[FloatArray, ...]]:
        # Unequal weights keep a symmetric sector from giving the gain 0.
        return [self.at(np.array([sector.gains for sector in self.sectors]) @ [0.25, 0.75])[:]]

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        """Return a mode for each choice of one straight piece on every channel."""
        gains = iter(() if parameters is None else parameters)
        pieces = [channel for sector in self.sectors for channel in sector.pieces(gains)]
        if np.prod([float(len(options)) for options in pieces]) > MAX_MODES:
            raise ValueError(
                f"sys has more than {MAX_MODES} combinations of straight pieces, too many to "
                "simulate."
            )
        n, m, p = self.nstates, self.ninputs, self.noutputs
        z = np.eye(n + 1 + 2 * m)
        one, modes = z[n], []
        for label, chosen in enumerate(itertools.product(*pieces)):
            slopes, offsets, low, high = np.array(chosen, dtype=float).T
            closed = self.closed(slopes, offsets) @ np.vstack([z[:n], z[n + 1 : -m], one])
            rate, y, inner = np.split(closed, [n, n + p])
            has_low, has_high = np.isfinite(low), np.isfinite(high)
            above = inner[has_low] - np.outer(low[has_low], one)
            guards = np.vstack([above, np.outer(high[has_high], one) - inner[has_high]])
            modes.append(Mode(np.vstack([rate, one * bool(self.dt)]), y, guards, label))
        return PolyhedralAutomaton(modes, n, bool(self.dt), slides=False)

    @property
    def parameter_ranges(self) -> FloatArray | None:
        unknown = [(s.lower, s.upper) for s in self.sectors if not s.is_known]
        return np.array(unknown) if unknown else None

    def input_amplitudes(self, omega: float) -> tuple[float, float]:
        corners = np.abs([c for s in self.sectors for c in getattr(s, "corners", ()) if c])
        n, k, point = self.nstates, self.channels, omega * (0.1 + 1j)
        slopes = [sector.gains.mean() for sector in self.sectors for _ in range(sector.ninputs)]
        block = self.closed(np.array(slopes), np.zeros(k))[:, :-1]
        point = np.exp(point * self.dt) if self.dt else point
        x = np.linalg.solve(point * np.eye(n) - block[:n, :n], block[:n, n:])
        gain = np.linalg.norm(block[-k:, :n] @ x + block[-k:, n:], 2)
        if not (len(corners) and gain):
            return 1, 1
        return corners.min() / gain, 100 * corners.max() / gain

    def _wired(self, wiring: Wiring) -> "LureSystem":
        return LureSystem(wiring.close_exactly(self.parts, self.channels)[0], self.sectors)

    def _details(self) -> dict[str, Any]:
        return {**self.parts._asdict(), "phi": list(self.sectors)}


def as_sector(element: Any, name: str = "The nonlinearity") -> Sector:
    """Return a sector, or the map of a number or of one of python-control's static elements."""
    element = element._of_any_size() if isinstance(element, HybridSystem) else element
    if isinstance(element, Sector):
        return element
    if isinstance(element, Real) and not isinstance(element, bool):
        k = exact_fraction(element, name)
        return StaticMap([], [float(k)], (-rounded_up(-k), rounded_up(k)), name=f"{float(k):g}")
    kind = type(element).__name__
    if type(element) is ct.saturation_nonlinearity:
        corners = corners_of((element.lb, element.ub), "limit")
        return StaticMap(corners, [0, 1, 0], name="saturation")
    if isinstance(element, ct.relay_hysteresis_nonlinearity | ct.friction_backlash_nonlinearity):
        raise TypeError(
            f"{name} is a {kind}, which has memory: its output need not vanish with its input, "
            "so it lies in no sector."
        )
    raise TypeError(
        f"{name} is a {kind}, whose sector is not known. State it with Sector or "
        "slope_restricted, or use saturation, deadzone or relu."
    )


def _scaled_up(end: float, factor: Any, offset: Any) -> float:
    """Return an upper end times the size of a rational factor, plus an offset, rounded up."""
    return end if math.isinf(end) else rounded_up(exact(end) * abs(factor) + offset)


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


def corners_of(value: Any, name: str) -> FloatArray:
    """Return the two corners of a saturation or a dead zone."""
    ends = real_array(value, name).ravel()
    if ends.size == 1:
        return positive_number(value, name) * np.array([-1.0, 1.0])
    if ends.size != 2 or not ends[0] <= 0 <= ends[1] or ends[0] == ends[1]:
        raise ValueError(
            f"{name} must be a positive number, or a lower and an upper end with 0 between them; "
            f"got {ends.tolist()}."
        )
    return ends
