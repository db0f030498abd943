"""`ConnectedSystem`: nonlinear elements of any kinds, kept apart from a linear part."""

from functools import cached_property
from typing import Any

import numpy as np

from control_sg.arrays import FloatArray
from control_sg.linear.block_diagram import BlockDiagram, Delay
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.size_limits import MAX_STATES
from control_sg.measured.measurement import Measurement
from control_sg.normal_form import NormalForm
from control_sg.system_interface import Condition, Model, TimeBase, shared_time_base
from control_sg.systems.adapter import as_element
from control_sg.systems.automaton import Automaton
from control_sg.systems.higs import HigsSystem
from control_sg.systems.hybrid import EAGER_STATES, HybridSystem
from control_sg.systems.lure import REGULAR, LureSystem, Sector
from control_sg.systems.product_automaton import ProductAutomaton
from control_sg.systems.product_form import product_form
from control_sg.systems.well_posedness import is_well_posed
from control_sg.systems.wiring import algebraic_loop, joined_diagram

MAX_ELEMENTS = 32
#: A linear part may have as many states as a linear system, beside this many of controllers.
SPARE_STATES = 100


class ConnectedSystem(HybridSystem):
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

    _keeps_parts = True
    parameter_meaning = "the gain of each sector, and the weight of each vertex"

    def __init__(self, diagram: BlockDiagram, dt: TimeBase, **labels: Any) -> None:
        self._diagram = diagram
        models = [block for block in diagram.blocks if isinstance(block, Model)]
        measured = [block for block in models if isinstance(block, Measurement)]
        if len(measured) > 1:
            raise ValueError(
                f"A connection may hold one measured response; got {len(measured)}. Combine them "
                "first, as MeasuredSystems."
            )
        if (count := len(self.elements)) > MAX_ELEMENTS:
            raise ValueError(f"The system has {count} elements, and the limit is {MAX_ELEMENTS}.")
        states = sum(
            block.all_states.order if isinstance(block, LinearSystem) else block.order
            for block in models
        )
        if states > MAX_STATES + SPARE_STATES:
            raise ValueError(
                f"The system has {states} states, and the limit is {MAX_STATES + SPARE_STATES}; "
                "reduce its linear part with control.balanced_reduction."
            )
        _check_algebraic_loops(diagram)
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
    def elements(self) -> tuple[HybridSystem, ...]:
        """The nonlinear elements."""
        return tuple(filter(is_element, self.diagram().blocks))

    @property
    def delays(self) -> tuple[float, ...]:
        """The delays, in seconds."""
        lengths = (block.length for block in self.diagram().blocks if isinstance(block, Delay))
        return tuple(float(length) * (self.dt or 1) for length in lengths)

    @property
    def is_rational(self) -> bool:  # type: ignore[override]
        blocks = self.diagram().blocks
        return not any(isinstance(block, Delay | Measurement) for block in blocks)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for element in self.elements for text in element.notes))

    def increments(self) -> "ConnectedSystem":
        return self._as_increments(ConnectedSystem(self._diagram_of_increments(), self.dt))

    def normal_form(self) -> NormalForm:
        """Return a flow for each choice of one flow of every element, and their jumps."""
        return self._form

    @cached_property
    def _form(self) -> NormalForm:
        if not self.is_rational:
            raise ValueError(
                f"{self.name} has a delay or measured data, so it has no LMIs; use "
                "method='multiplier'."
            )
        return product_form(self.diagram().realisation(bool(self.dt)), self.elements)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_form"}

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


def is_element(block: Any) -> bool:
    """Return whether a block of a diagram is nonlinear."""
    return isinstance(block, HybridSystem)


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


def simplest_system(diagram: BlockDiagram, dt: TimeBase) -> HybridSystem:
    """Return the system of a diagram that has elements, in a class of its own if one fits it."""
    elements = list(filter(is_element, diagram.blocks))
    others = [block for block in diagram.blocks if not is_element(block)]
    are_sectors = all(isinstance(element, Sector) for element in elements)
    is_rational = all(isinstance(block, LinearSystem) for block in others)
    is_small = sum(getattr(block, "order", 0) for block in diagram.blocks) <= EAGER_STATES
    if not (is_rational and is_small and (are_sectors or len(elements) == 1)):
        return ConnectedSystem(diagram, dt)
    plant = LinearSystem(diagram.realisation(bool(dt)), "The linear part", dt)
    try:
        system = LureSystem(plant, elements) if are_sectors else elements[0]._inside(plant)
    except ValueError:
        # Its class cannot hold the connection, as when a polytope's B and C both vary.
        return ConnectedSystem(diagram, dt)
    system.__dict__.update(_assumptions=(), _hidden_instability=None, _diagram=diagram)
    system._inherit(*(e._inheritance for e in elements), *others)
    return system


def _connect(H: HybridSystem, other: Any, kind: str, sign: int) -> HybridSystem:
    G = as_element(other, "The other system", H.dt)
    dt = shared_time_base(H.dt, G.dt, "The other system")
    return simplest_system(joined_diagram(H, G, kind, sign), dt)


def _check_algebraic_loops(diagram: BlockDiagram) -> None:
    direct = diagram.feedthrough()
    direct = direct.replaced(
        lambda block: None if block.has_feedthrough else BlockDiagram.gain(np.zeros(block.shape))
    )
    flags = iter(direct.on_cycle())
    direct = direct.replaced(
        lambda block: None if next(flags) else BlockDiagram.gain(np.zeros(block.shape))
    )
    if not (looped := direct.blocks):
        return
    if not all(isinstance(element, Sector) for element in looped):
        raise algebraic_loop("a nonlinear element's output acts on its input in no time")
    ends = np.array([(sector.lower, sector.upper) for sector in looped])
    inner = direct.wiring[np.ix_(*direct.ports(is_element))]
    if not is_well_posed(inner, ends, [sector.ninputs for sector in looped]):
        raise algebraic_loop("it is not proved to have a solution for every gain in the sectors")


def _joined(parts: list[FloatArray | None]) -> FloatArray | None:
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if given else None


HybridSystem._connect = _connect  # type: ignore[assignment]
