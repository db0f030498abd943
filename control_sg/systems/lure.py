"""Linear systems with memoryless nonlinearities in feedback."""

import itertools
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray
from control_sg.normal_form import Flow, NormalForm
from control_sg.rational import (
    RationalArray,
    determinant,
    dot,
    exact,
    identity,
    inverse,
    is_positive_semidefinite,
)
from control_sg.systems import multipliers
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.linear_parts import LinearPart, Matrices, exact_part, product
from control_sg.systems.static_maps import Sector, StaticMap, from_control
from control_sg.systems.wiring import Wiring

# The exact test of well-posedness takes a determinant at each corner of the box of gains.
MOST_CORNERS = 4096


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

    parts: Matrices

    def __init__(self, plant: Any, nonlinearity: Any, **labels: Any) -> None:
        linear = exact_part(plant, "plant")
        self._keep(parts=linear.parts)
        self._inherit(linear)
        self.sectors = _blocks(nonlinearity)
        self.channels = k = sum(sector.ninputs for sector in self.sectors)
        n, m, p = self.parts.sizes
        if min(m, p) <= k:
            raise ct.ControlDimension(
                f"plant must have more than the {k} input(s) and output(s) that the nonlinearity "
                f"closes; got {m} and {p}. For a plain loop, use control_sg.feedback(plant, phi)."
            )
        if not _well_posed(linear.parts.D[-k:, -k:], self.sectors):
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

    def normal_form(self) -> NormalForm:
        """Return one flow with ``v = (x, u, w)``, and a form for each sector."""
        return self._form(None)

    def dynamic_form(self) -> NormalForm | None:
        """Return a tighter form with Zames-Falb and Popov terms, or None if no map is known."""
        known = sum(isinstance(sector, StaticMap) for sector in self.sectors)
        if not self.nstates or not known:
            return None
        rates = np.abs(np.linalg.eigvals(self.at([s.gains.mean() for s in self.sectors]).A))
        return self._form(
            multipliers.Filter(*map(exact, multipliers.lags(rates, known, bool(self.dt))))
        )

    def _form(self, lag: multipliers.Filter | None) -> NormalForm:
        """Return the form with ``v = (x, the states of the lags, u, w)``."""
        n, m, p = self.nstates, self.ninputs, self.noutputs
        known = sum(isinstance(sector, StaticMap) for sector in self.sectors)
        ends = np.cumsum([n, 2 * known * len(lag.A) if lag else 0, m, self.channels])
        x, memory, u, w = np.split(identity(ends[-1]), ends[:-1])
        rate, y, z = np.split(dot(self._exactly("parts").block, np.vstack([x, u, w])), [n, n + p])
        cuts = np.cumsum([sector.ninputs for sector in self.sectors])[:-1]
        unused = iter(np.split(memory, max(known, 1)))
        rates, forms = [rate], []
        equalities: list[FloatArray] = []
        for sector, zi, wi in zip(self.sectors, np.split(z, cuts), np.split(w, cuts), strict=True):
            above, below = sector.margins(zi, wi)
            if sector.lower == sector.upper:
                equalities.extend(above)
                continue
            forms.append(product(above, below))
            if lag and isinstance(sector, StaticMap):
                lagging, terms = multipliers.zames_falb(above, below, next(unused), lag, sector.odd)
                rates += lagging
                forms += terms
                if not self.dt and not zi[:, n:].any():
                    forms += multipliers.popov(above, below, dot(zi[:, :n], rate))
        x, zeros = np.vstack([x, memory]), np.array(equalities) if equalities else None
        flow = Flow(x=x, next=np.vstack(rates), u=u, y=y, forms=tuple(forms), zeros=zeros)
        return NormalForm(flows=(flow,), discrete=bool(self.dt)).rounded()

    def at(self, gains: Any) -> Matrices:
        """Return the linear system in which each sector is replaced by a gain."""
        slopes = np.repeat(gains, [sector.ninputs for sector in self.sectors])
        block = self.closed(slopes, np.zeros(self.channels))[: -self.channels, :-1]
        return Matrices.split(block, self.nstates)

    def closed(self, slopes: FloatArray, offsets: FloatArray) -> FloatArray:
        """Return the map from ``(x, u, 1)`` to ``(x', y, z)`` where ``w = slopes z + offsets``."""
        k = self.channels
        free, from_w = np.split(self.parts.block, [-k], axis=1)
        drive = np.column_stack([slopes[:, None] * free[-k:], offsets])
        w = np.linalg.solve(np.eye(k) - slopes[:, None] * from_w[-k:], drive)
        return np.pad(free, ((0, 0), (0, 1))) + from_w @ w

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound on this system takes on trust."""
        if self.dt or all(isinstance(sector, StaticMap) for sector in self.sectors):
            return super().assumptions
        return (*super().assumptions, "The nonlinearity is regular enough for solutions to exist.")

    def _wired(self, wiring: Wiring) -> "LureSystem":
        parts, _ = wiring.close(self._exactly("parts"), self.channels)
        return LureSystem(LinearPart(parts, wiring.dt), self.sectors)

    def _details(self) -> dict[str, Any]:
        return {**self.parts._asdict(), "phi": list(self.sectors)}


def alone(sector: Sector, **labels: Any) -> LureSystem:
    """Return the Lur'e system that is nothing but its nonlinearity."""
    sector = sector.sized(sector.ninputs or 1)
    return LureSystem(np.kron([[0, 1], [1, 0]], np.eye(sector.ninputs)), sector, **labels)


def _blocks(nonlinearity: Any) -> tuple[Sector, ...]:
    """Return the parts of the nonlinearity that act apart from each other."""
    blocks: list[Sector] = []
    for entry in nonlinearity if isinstance(nonlinearity, list | tuple) else [nonlinearity]:
        sector = entry if isinstance(entry, Sector) else from_control(entry, "nonlinearity")
        size = sector.ninputs or 1
        blocks += (
            [sector.sized(1)] * size if isinstance(sector, StaticMap) else [sector.sized(size)]
        )
    if not blocks:
        raise ValueError("nonlinearity must hold at least one Sector; got an empty list.")
    return tuple(blocks)


def _well_posed(D: RationalArray, sectors: tuple[Sector, ...]) -> bool:
    """Return whether ``I - D K`` is proved invertible for all gains K in the sectors."""
    sizes = [sector.ninputs for sector in sectors]
    owner = np.repeat(np.eye(len(sectors), dtype=bool), sizes, axis=0)
    if not np.linalg.matrix_power(owner.T @ (D != 0) @ owner, len(sectors)).any():
        return True
    ends = np.repeat([(sector.lower, sector.upper) for sector in sectors], sizes, axis=0)
    eye, finite = identity(len(D)), np.isfinite(ends)
    if max(sizes) == 1 and 2 ** len(D) <= MOST_CORNERS:
        # The determinant is linear in each gain, so its sign at the corners decides.
        gains, direct = exact(np.where(finite, ends, np.sign(ends))), exact(finite.astype(int))
        corners = itertools.product(*([(i, 0), (i, 1)] for i in range(len(D))))
        places = (tuple(np.transpose(corner)) for corner in corners)
        values = [determinant(eye * direct[at] - D * gains[at]) for at in places]
        return min(values) > 0 or max(values) < 0
    if not finite.all():
        return False
    lower, upper = exact(ends).T
    centred, radii = eye - D * (lower + upper) / 2, (upper - lower) / 2
    if not determinant(centred):
        return False
    # The small-gain theorem, for the loop about the centres, with each channel weighted.
    loop = radii[:, None] * dot(inverse(centred), D)
    varies = radii != 0
    loop, weights = loop[varies][:, varies], 1 / radii[varies]
    room = np.diag(weights) - dot(loop.T * weights, loop)
    return is_positive_semidefinite(room) and bool(determinant(room))
