"""Systems that are linear on each of several cones."""

from typing import Any

import control as ct
import numpy as np

from control_sg.systems.cover import find_gap
from control_sg.systems.form import NormalForm, linear_flow
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.matrices import family, matrix
from control_sg.systems.wiring import Wiring, algebraic_loop


class PiecewiseLinearSystem(HybridSystem):
    """A system that follows ``modes[i]`` wherever ``cones[i] @ (x, u) >= 0``.

    Parameters
    ----------
    modes : list of StateSpace
        Of one size and one time base, continuous or discrete, and with the same states.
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

    def __init__(self, modes: Any, cones: Any, **labels: Any) -> None:
        self.parts, dt = family(modes, "modes")
        n, m, _ = self.parts[0].sizes
        if not isinstance(cones, list | tuple) and not np.ndim(cones):
            raise TypeError(f"cones must be a list of matrices; got {type(cones).__name__}.")
        if len(cones) != len(modes):
            raise ct.ControlDimension(
                f"cones must hold one matrix for each of the {len(modes)} modes; got {len(cones)}."
            )
        reason = f"for the {n} state(s) and {m} input(s) of the modes"
        self.cones = tuple(
            matrix(E, f"cones[{i}]", None, n + m, reason) for i, E in enumerate(cones)
        )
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

    def normal_form(self) -> NormalForm:
        """Return a flow for each mode, on its cone."""
        flows = (
            linear_flow(*parts, rows=E if len(E) else None)
            for parts, E in zip(self.parts, self.cones, strict=True)
        )
        return NormalForm(flows=tuple(flows), discrete=bool(self.dt))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound on this system takes on trust."""
        if self.dt or not self.nstates:
            return ()
        return (
            "Solutions exist for all time in the sense of Caratheodory. Sliding in the sense of "
            "Filippov is covered where the output is continuous across the switching surface.",
        )

    def _wired(self, wiring: Wiring) -> "PiecewiseLinearSystem":
        modes, maps = zip(*map(wiring.close, self.parts), strict=True)
        walls = np.vstack(self.cones)
        if any(not np.array_equal(walls @ T, walls @ maps[0]) for T in maps):
            raise algebraic_loop("the mode depends on the input, and the input on the mode")
        cones = [E @ maps[0] for E in self.cones]
        return PiecewiseLinearSystem([parts.system(wiring.dt) for parts in modes], cones)

    def _details(self) -> dict[str, Any]:
        return {
            f"{key}[{i}]": value
            for i, (parts, E) in enumerate(zip(self.parts, self.cones, strict=True))
            for key, value in (parts._asdict() | {"E": E}).items()
        }
