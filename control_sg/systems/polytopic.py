"""Linear parameter-varying (LPV) systems: ``(A, B, C, D) = sum(w_i(t) (A_i, B_i, C_i, D_i))``.

The weights are not negative and sum to 1, so the matrices stay in a polytope.
"""

from copy import copy
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from control_sg.compat.systems import released
from control_sg.linear.response import for_control
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.switching import PolytopeElement
from control_sg.systems.automaton import Automaton, linear_mode
from control_sg.systems.hybrid import SCHEDULE_TOLERANCE, NetworkSystem
from control_sg.systems.linear_arguments import family, readings_of

ONE_SCHEDULE = "The two trajectories that are compared have the same weights on the vertices."


class PolytopicSystem(NetworkSystem, stands_for=PolytopeElement):
    """A system whose matrices move, at any speed, in the convex hull of those of its vertices.

    Parameters
    ----------
    vertices : list of StateSpace
        Of one size and one time base, continuous or discrete, and with the same states. A number
        or a bare matrix is a gain. Square matrices get a warning, as they look like state matrices.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control.

    Examples
    --------
    A lag whose pole moves between -1 and -3:

    >>> import control as ct
    >>> import control_sg as sg
    >>> sg.PolytopicSystem([ct.ss(-1, 1, 1, 0), ct.ss(-3, 1, 1, 0)], name="V")
    <PolytopicSystem V: ['u[0]'] -> ['y[0]']>
    """

    parameter_meaning = "the weight of each vertex"

    def __init__(self, vertices: Any, **labels: Any) -> None:
        members, dt = family(vertices, "vertices")
        self._hold(PolytopeElement(tuple(member.all_states for member in members)), dt)
        self._inherit(readings_of(*members))
        super().__init__(self.parts[0].sizes, dt, labels, like=vertices[0])

    @cached_property
    def parts(self) -> tuple[Realisation, ...]:
        """The matrices of the vertices."""
        return tuple(map(released, self._element.vertices))

    @property
    def vertices(self) -> list[ct.StateSpace]:
        """Copies of the linear systems."""
        return [for_control(parts, self.dt) for parts in self.parts]

    def increments(self) -> "PolytopicSystem":
        """Under one schedule it is linear."""
        return self._as_increments(copy(self), ONE_SCHEDULE)

    def at(self, weights: Any) -> Realisation:
        """Return the linear system with these weights on the vertices."""
        blocks = [parts.block for parts in self.parts]
        return Realisation.split(np.tensordot(weights, blocks, 1), self.nstates, bool(self.dt))

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        parts = self.parts[0] if parameters is None else self.at(parameters)
        return Automaton([linear_mode(parts)], self.nstates, bool(self.dt))

    @property
    def parameter_ranges(self) -> FloatArray | None:
        return np.tile([0.0, 1.0], (len(self.parts), 1)) if len(self.parts) > 1 else None

    def random_parameters(self, rng: np.random.Generator) -> FloatArray | None:
        count = len(self.parts)
        return rng.dirichlet(np.full(count, 0.2 / count)) if count > 1 else None

    def check_schedule(self, schedule: FloatArray) -> None:
        totals = schedule.sum(axis=0)
        if abs((worst := totals[np.abs(totals - 1).argmax()]) - 1) > SCHEDULE_TOLERANCE:
            raise ValueError(f"schedule must hold weights that sum to 1; got {worst:g}.")

    def _details(self) -> dict[str, Any]:
        return {
            f"{key}[{i}]": value
            for i, parts in enumerate(self.parts)
            for key, value in parts._asdict().items()
        }
