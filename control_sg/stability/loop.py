"""The loop ``y1 = H1(w1 + sign y2)``, ``y2 = H2(w2 + y1)``, closed as a block diagram."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.arrays import ReadOnly
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.linear.block_diagram import BlockDiagram, connect, diagram_of
from control_sg.measured.loops import measured_block
from control_sg.system_interface import Model, TimeBase, shared_time_base
from control_sg.systems.connected import ConnectedSystem, is_element


@dataclass(frozen=True, eq=False)
class Loop(ReadOnly):
    """Two models or graphs, and the sign of the feedback; if `incremental`, their increments."""

    first: Model | ScaledGraph
    second: Model | ScaledGraph
    sign: int
    incremental: bool = False

    @property
    def names(self) -> tuple[str, str]:
        """Those of H1 and H2."""
        first, second = (getattr(side, "sysname", None) or side.name for side in self.sides)
        return first, second

    @property
    def sides(self) -> tuple[Any, Any]:
        """H1 and H2 as they were given."""
        return self.first, self.second

    @cached_property
    def models(self) -> tuple[Any, Any]:
        """The systems; None for a graph that is assumed, or derived from others."""
        first, second = (x.subject.model if isinstance(x, ScaledGraph) else x for x in self.sides)
        if self.incremental:
            return first and first.increments(), second and second.increments()
        return first, second

    @property
    def itself(self) -> "Loop":
        """The loop of the systems themselves, which alone can show that they are unstable."""
        return Loop(self.first, self.second, self.sign) if self.incremental else self

    @property
    def is_linear(self) -> bool:
        """Whether both systems are known, and linear."""
        return all(model is not None and model.linear for model in self.models)

    @property
    def has_data(self) -> bool:
        """Whether a side is a measured response, or a system that holds one."""
        return any(
            measured_block(model.diagram())
            if isinstance(model, ConnectedSystem)
            else getattr(model, "samples", None)
            for model in self.models
        )

    @property
    def dt(self) -> TimeBase:
        """The time base of two known systems."""
        return shared_time_base(self.models[0].dt, self.models[1].dt, "sys2")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs of H1, if both systems are known."""
        first, second = (model.shape for model in self.models)
        return first or (second or (1, 1))[::-1]

    def diagram(self, factor: BlockDiagram | None = None) -> BlockDiagram:
        """Return the map from (w1, w2) to (y1, y2), with its elements first.

        `factor` acts on y2 before it returns. Raises ValueError if there is no such map.
        """
        if any(model is None for model in self.models):
            raise ValueError("A side is known only by its graph.")
        p, m = self.shape
        parts = [diagram_of(model, m) for model in self.models]
        parts.append(factor or BlockDiagram.gain(np.eye(m)))
        y1, y2, scaled, w1, w2 = np.split(np.eye(2 * p + 3 * m), np.cumsum([p, m, m, m]))
        wiring = np.vstack([w1 + self.sign * scaled, w2 + y1, y2, y1, y2])
        return connect(parts, wiring).sorted(is_element)

    def path(self, output: int, source: int) -> BlockDiagram:
        """Return the map from w1 or w2 to y1 or y2, counted from 0."""
        (p, m), eye = self.shape, np.eye(sum(self.shape))
        return self.closed.diagram().between(
            np.split(eye, [p])[output], np.hsplit(eye, [m])[source]
        )

    @cached_property
    def closed(self) -> ConnectedSystem:
        """The closed loop; ValueError if there is none."""
        diagram = self.diagram()
        return ConnectedSystem(diagram, self.dt, name="the loop")
