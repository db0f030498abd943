"""`ConnectedSystem`: nonlinear elements of any kinds, kept apart from a linear part."""

from typing import Any

import numpy as np

from control_sg.linear.diagrams import with_systems
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.size_limits import MAX_STATES
from control_sg.measured.measurement import Measurement
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.elements import is_element
from control_sg.proof.models.linear import TimeBase
from control_sg.system_interface import Condition, Model
from control_sg.systems.automaton import Automaton
from control_sg.systems.higs import HigsSystem
from control_sg.systems.hybrid import HybridSystem, NetworkSystem, network_of
from control_sg.systems.maps.lure import REGULAR
from control_sg.systems.maps.sectors import Sector
from control_sg.systems.product_automaton import ProductAutomaton

MAX_ELEMENTS = 32
#: A linear part may have as many states as a linear system, beside this many of controllers.
SPARE_STATES = 100


class ConnectedSystem(NetworkSystem, stands_for=BlockDiagram):
    """Several nonlinear elements, or one with delays or measured data, and their linear part.

    It comes from the operators ``* + -``, from `feedback` and from `interconnect`. The states of
    the elements come first, and then those of the linear part.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> plant = sg.DelaySystem(ct.tf(1, [1, 1]), 0.5)
    >>> system = plant * sg.saturation() * sg.fore()
    >>> type(system).__name__, len(system.elements), system.delays
    ('ConnectedSystem', 2, (0.5,))
    >>> sg.sg_overapprox(system).method
    'multiplier'
    """

    parameter_meaning = "the gain of each sector, and the weight of each vertex"

    def __init__(self, diagram: BlockDiagram, dt: TimeBase, **labels: Any) -> None:
        self._diagram = diagram = with_systems(diagram)
        models = [block for block in diagram.blocks if isinstance(block, Model)]
        measured = [block for block in models if isinstance(block, Measurement)]
        if len(measured) > 1:
            raise Inapplicable(
                f"A connection may hold one measured response; got {len(measured)}. Combine them "
                "first, as MeasuredSystems."
            )
        if (count := len(self.elements)) > MAX_ELEMENTS:
            raise Inapplicable(f"The system has {count} elements, and the limit is {MAX_ELEMENTS}.")
        states = sum(
            block.all_states.order if isinstance(block, LinearSystem) else block.order
            for block in models
        )
        if states > MAX_STATES + SPARE_STATES:
            raise Inapplicable(
                f"The system has {states} states, and the limit is {MAX_STATES + SPARE_STATES}; "
                "reduce its linear part with control.balanced_reduction."
            )
        self._network = network_of(diagram, dt)
        self._network.check_algebraic_loops()
        texts = [text for block in models for text in block.assumptions]
        texts = [
            Condition(text) if measured and text == measured[0].assumptions[0] else text
            for text in texts
        ]
        unknown = any(isinstance(e, Sector) and not e.is_regular for e in self.elements)
        self._assumptions = (*texts, *[REGULAR] * (unknown and not dt))
        self._hidden_instability = next(filter(None, (m.hidden_instability for m in models)), None)
        super().__init__((states, *diagram.shape[::-1]), dt, labels)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for element in self.elements for text in element.notes))

    def increments(self) -> HybridSystem:
        return self._increments_of_parts()

    def linear_members(self) -> list[tuple[FloatArray, ...]]:
        return super().linear_members() if self.is_rational else []

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        if not self.is_rational:
            what = (
                "delays, which only hybrid_response simulates" if self.delays else "measured data"
            )
            raise TypeError(f"{self.name} has {what}; fit a rational model, such as control.pade.")
        values = self._split(parameters)
        parts = [
            element.automaton(own) for element, own in zip(self._simulated, values, strict=True)
        ]
        return ProductAutomaton(self.diagram().realisation(bool(self.dt)), parts, bool(self.dt))

    @property
    def _simulated(self) -> list[HybridSystem]:
        return [element._sized_for_simulation() for element in self.elements]

    def _split(self, values: FloatArray | None) -> list[FloatArray | None]:
        """Return each element's rows of the parameters."""
        if values is None:
            return [None] * len(self.elements)
        ranges = [element.parameter_ranges for element in self._simulated]
        parts = np.split(values, np.cumsum([0 if own is None else len(own) for own in ranges]))
        return [part if len(part) else None for part in parts[:-1]]

    @property
    def parameter_ranges(self) -> FloatArray | None:
        return _joined([element.parameter_ranges for element in self._simulated])

    def random_parameters(self, rng: np.random.Generator) -> FloatArray | None:
        return _joined([element.random_parameters(rng) for element in self._simulated])

    def check_schedule(self, schedule: FloatArray) -> None:
        for element, own in zip(self._simulated, self._split(schedule), strict=True):
            if own is not None:
                element.check_schedule(own)

    def input_amplitudes(self, omega: float) -> tuple[float, float]:
        low, high = np.transpose([element.input_amplitudes(omega) for element in self._simulated])
        return (1, 1) if (low == high).all() else (low.min() / 10, high.max())

    def _details(self) -> dict[str, Any]:
        delays = {"delays": list(self.delays)} if self.delays else {}
        return {"elements": list(self.elements), **delays}


def delays_a_jump(diagram: BlockDiagram) -> bool:
    """Return whether a delay takes one element's jumps, unfiltered, to an element that switches."""
    direct = diagram.replaced(
        lambda b: (
            BlockDiagram.gain(b.all_states.unrounded[3]) if isinstance(b, LinearSystem) else None
        )
    )
    leads, delays = direct.reaches(), [isinstance(block, Delay) for block in direct.blocks]
    switching = [is_element(block) and not isinstance(block, Sector) for block in direct.blocks]
    # A HIGS jumps only where its input does.
    jumping = np.array(switching, bool) & [not isinstance(b, HigsSystem) for b in direct.blocks]
    return bool((leads[switching][:, delays] @ leads[delays][:, jumping]).any())


def _joined(parts: list[FloatArray | None]) -> FloatArray | None:
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if given else None
