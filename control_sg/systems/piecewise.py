"""Piecewise linear systems: ``x' = A_i x + B_i u``, ``y = C_i x + D_i u`` if ``E_i (x, u) >= 0``.

With a quadratic storage, the normal form gives the LMIs of the paper's theorem in Section 5.2.
"""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.arrays import FloatArray, check_entries
from control_sg.linear.state_space import Realisation
from control_sg.normal_form import NormalForm, linear_flow
from control_sg.rational import RationalArray, dot
from control_sg.systems.automaton import Automaton, PolyhedralAutomaton, linear_mode
from control_sg.systems.cone_cover import THINNEST, find_gap, thin_gaps
from control_sg.systems.continuity import READING, continuous_modes
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.linear_arguments import LinearPart, family, matrix
from control_sg.systems.polytopic import PolytopicSystem
from control_sg.systems.wiring import Wiring, algebraic_loop


class PiecewiseLinearSystem(HybridSystem):
    """A system that follows ``modes[i]`` wherever ``cones[i] @ (x, u) >= 0``.

    Parameters
    ----------
    modes : list of StateSpace
        Of one size and one time base, continuous or discrete, and with the same states. A number
        or a bare matrix is a gain. Square matrices get a warning, as they look like state matrices.
    cones : list of array_like
        One matrix for each mode, with a column for each state and then each input. Together they
        must cover the whole space. Where they overlap, a bound holds whichever mode acts.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control.

    Examples
    --------
    A lag that is faster where its state is negative:

    >>> import control as ct
    >>> import control_sg as sg
    >>> slow, fast = ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)
    >>> sg.PiecewiseLinearSystem([slow, fast], [[1, 0], [-1, 0]], name="P")
    <PiecewiseLinearSystem P: ['u[0]'] -> ['y[0]']>
    """

    cones: tuple[FloatArray, ...]
    # How the simulator breaks a tie between modes; see `PolyhedralAutomaton`.
    _in_turn = False

    def __init__(self, modes: Any, cones: Any, **labels: Any) -> None:
        members, dt = family(modes, "modes")
        n, m, _ = members[0].parts.sizes
        check_entries(cones, "cones")
        if not isinstance(cones, list | tuple) and not np.ndim(cones):
            raise TypeError(f"cones must be a list of matrices; got {type(cones).__name__}.")
        if len(cones) != len(modes):
            raise ct.ControlDimension(
                f"cones must hold one matrix for each of the {len(modes)} modes; got {len(cones)}."
            )
        reason = f"for the {n} state(s) and {m} input(s) of the modes"
        cones = tuple(matrix(E, f"cones[{i}]", None, n + m, reason) for i, E in enumerate(cones))
        self.parts = tuple(member.parts for member in members)
        self._keep(cones=cones)
        self._inherit(*members)
        if (gap := find_gap(self.cones)) is not None:
            point = ", ".join(f"{entry + 0:.8g}" for entry in gap)
            raise ValueError(
                f"cones must cover the whole space, but leave a gap: none holds (x, u) = ({point})."
                " Add a mode there, or widen a cone."
            )
        super().__init__(self.parts[0].sizes, dt, labels, like=modes[0])

    @property
    def modes(self) -> list[ct.StateSpace]:
        """Copies of the linear systems."""
        return [parts.system(self.dt) for parts in self.parts]

    @property
    def has_feedthrough(self) -> bool:  # type: ignore[override]
        switched = any(np.any(parts.C != self.parts[0].C) for parts in self.parts)
        by_input = any(E[:, self.nstates :].any() for E in self.cones)
        return (switched and by_input) or any(parts.D.any() for parts in self.parts)

    @cached_property
    def _gaps(self) -> list[tuple[int, RationalArray]]:
        return thin_gaps(self._exactly("cones"))

    def normal_form(self) -> NormalForm:
        """Return a flow for each mode, on its cone and on any thin gap that it borders."""
        regions = [*enumerate(self._exactly("cones")), *self._gaps]
        flows = (linear_flow(*self.parts[i].exact, rows=E if len(E) else None) for i, E in regions)
        return NormalForm(flows=tuple(flows), discrete=bool(self.dt)).rounded()

    @property
    def assumptions(self) -> tuple[str, ...]:
        texts = list(super().assumptions)
        if self._gaps:
            texts.append(
                f"The cones leave a gap narrower than {THINNEST:g} radians. Any mode that borders "
                "it may act there."
            )
        if self.nstates and not self.dt:
            texts.append(
                "Sliding is the limit of ever faster switching (Filippov). An output that differs "
                "between the modes switches with them, and is not averaged."
            )
        return tuple(texts)

    def increments(self) -> PolytopicSystem:
        """Between two points, a continuous map changes by a mean of its modes."""
        blocks = [parts.exact_block for parts in self.parts]
        try:
            modes = continuous_modes(blocks, [*enumerate(self._exactly("cones")), *self._gaps])
        except ValueError as error:
            raise ValueError(
                f"{self.name} has no incremental graph, as it is not continuous: {error}. If it is "
                "meant to be, give neighbouring cones the same wall to the last digit."
            ) from None
        vertices = {tuple(block.ravel()): block for block in modes}.values()
        parts = (Realisation.split(block, self.nstates, bool(self.dt)) for block in vertices)
        polytope = PolytopicSystem([LinearPart(vertex, self.dt) for vertex in parts])
        return self._as_increments(polytope, *[READING] * bool(np.any(modes != np.array(blocks))))

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        modes = [linear_mode(parts, i, self.cones[i]) for i, parts in enumerate(self.parts)]
        slides = bool(self.nstates and not self.dt)
        return PolyhedralAutomaton(modes, self.nstates, bool(self.dt), slides, self._in_turn)

    def _wired(self, wiring: Wiring) -> "PiecewiseLinearSystem":
        modes, maps = zip(*map(wiring.close_exactly, self.parts), strict=True)
        cones = self._exactly("cones")
        walls = [dot(np.vstack(cones), T) for T in maps]
        if any(not np.array_equal(each, walls[0]) for each in walls):
            raise algebraic_loop("the mode depends on the input, and the input on the mode")
        joined = PiecewiseLinearSystem(modes, [dot(E, maps[0]) for E in cones])
        joined._in_turn = self._in_turn
        return joined

    def _details(self) -> dict[str, Any]:
        return {
            f"{key}[{i}]": value
            for i, (parts, E) in enumerate(zip(self.parts, self.cones, strict=True))
            for key, value in (parts._asdict() | {"E": E}).items()
        }
