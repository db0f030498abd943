"""A nonlinear system as the checker sees it: elements, linear blocks and delays in a diagram.

Everything that a proof needs is derived here from those parts: the normal form for the LMIs, the
IQCs for the multipliers, and the system of the increments.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.elements import Element, algebraic_loop, is_element, require
from control_sg.proof.models.higs import HigsElement
from control_sg.proof.models.linear import ExactModel, LinearBlock, TimeBase
from control_sg.proof.models.normal_form import NormalForm
from control_sg.proof.models.product_form import product_form
from control_sg.proof.models.resets import ResetElement
from control_sg.proof.models.sectors import LureElement, SectorElement, is_well_posed
from control_sg.proof.models.switching import PiecewiseElement

#: The inputs and the perturbations together; the solver's work grows as their sixth power.
MAX_IQC_SIGNALS = 16


@dataclass(frozen=True, eq=False)
class Network(ExactModel):
    """One element, or a diagram that holds some.

    Attributes
    ----------
    parts : Element or BlockDiagram
    any_size : bool
        Whether it is a sector that fits any number of channels.
    hides_mode : bool
        Whether a part had an unstable mode that these numbers may not show.
    """

    parts: Element | BlockDiagram
    dt: TimeBase
    any_size: bool = False
    hides_mode: bool = False
    name: str = "the system"

    def __post_init__(self) -> None:
        require(not self.any_size or self.known_exactly, "Only a sector fits any size.")
        for block in self.blocks:
            if isinstance(block, LinearBlock) and block.order:
                require(block.data.discrete == bool(self.dt), "The blocks must share a time base.")
            if isinstance(block, ResetElement | HigsElement):
                require(not self.dt, "Resets and a HIGS are in continuous time.")

    @property
    def shape(self) -> tuple[int, int] | None:
        return None if self.any_size else self.parts.shape

    @property
    def blocks(self) -> tuple[Any, ...]:
        """The elements, linear blocks and delays."""
        return self.parts.blocks if isinstance(self.parts, BlockDiagram) else (self.parts,)

    @property
    def elements(self) -> tuple[Element, ...]:
        """The nonlinear blocks."""
        return tuple(block for block in self.blocks if isinstance(block, Element))

    @property
    def is_rational(self) -> bool:
        """Whether it has neither a delay nor measured data."""
        return all(isinstance(block, Element | LinearBlock) for block in self.blocks)

    @property
    def may_hide_mode(self) -> bool:
        """Whether a part had an unstable mode that is no state of this system."""
        cancelled = (getattr(block, "inherited_pole", None) is not None for block in self.blocks)
        return self.hides_mode or any(cancelled)

    @property
    def order(self) -> int:
        """The number of states."""
        states = sum(b.all_states.order for b in self.blocks if isinstance(b, LinearBlock))
        return states + sum(element.order for element in self.elements)

    @property
    def is_memoryless(self) -> bool:
        return self.is_rational and not self.order

    @property
    def known_exactly(self) -> bool:  # type: ignore[override]
        return isinstance(self.parts, SectorElement)

    def diagram(self, size: int = 1) -> BlockDiagram:
        """Return the diagram; a sector that fits any size gets this many channels."""
        parts = self.parts
        if isinstance(parts, SectorElement):
            size = size if self.any_size else parts.size
            block = BlockDiagram.of(replace(parts, size=1 if parts.by_channel else size))
            return block.repeated(size if parts.by_channel else 1)
        if isinstance(parts, LureElement):
            return parts.diagram()
        return parts if isinstance(parts, BlockDiagram) else BlockDiagram.of(parts)

    @cached_property
    def folded(self) -> Element | None:
        """The one element that holds the linear blocks in its own matrices, if there is one.

        Its normal form is tighter than the product of the forms of the parts.
        """
        if not isinstance(self.parts, BlockDiagram):
            return self.parts
        sectors = tuple(each for each in self.elements if isinstance(each, SectorElement))
        if not (self.is_rational and self.elements and len(self.elements) in (1, len(sectors))):
            return None
        plant = self.parts.realisation(bool(self.dt))
        with suppress(Inapplicable):
            return LureElement(plant, sectors) if sectors else self.elements[0].inside(plant)
        return None

    def normal_form(self) -> NormalForm:
        return self._normal_form

    @cached_property
    def _normal_form(self) -> NormalForm:
        if self.folded is not None:
            return self.folded.normal_form(bool(self.dt))
        if not self.is_rational:
            raise Inapplicable(
                f"{self.name} has a delay or measured data, so it has no LMIs; use "
                "method='multiplier'."
            )
        self.check_algebraic_loops()
        return product_form(self.diagram().realisation(bool(self.dt)), self.elements)

    def known_constraints(self) -> FloatArray:
        # Only an element with no linear dynamics around it has any.
        is_static = self.order == sum(element.order for element in self.elements)
        element = self.folded if is_static else None
        return np.empty((0, 2, 2)) if element is None else element.known_constraints()

    def increments(self) -> "Network":
        return self._increments

    @cached_property
    def _increments(self) -> "Network":
        discrete = bool(self.dt)
        is_piecewise = any(isinstance(element, PiecewiseElement) for element in self.elements)
        whole = (self.folded if is_piecewise else None) or self.parts
        if isinstance(whole, Element):
            return replace(self, parts=whole.increments(discrete))
        parts = whole.with_blocks(lambda b: b.increments(discrete) if isinstance(b, Element) else b)
        return replace(self, parts=parts)

    @cached_property
    def perturbed(self) -> BlockDiagram:
        """The diagram with each element as linear blocks and a `Perturbation`."""

        def with_iqcs(block: Any) -> BlockDiagram | None:
            if not isinstance(block, Element):
                return None
            if block not in _iqcs:
                _iqcs[block] = block.multipliers()
            if _iqcs[block] is None:
                has_data = not all(
                    isinstance(b, Element | LinearBlock | Delay) for b in self.blocks
                )
                advice = "fit a model to the data" if has_data else "use method='lmi'"
                raise Inapplicable(
                    f"{block.name} has no multipliers. They exist for sectors, static maps, HIGS, "
                    f"and resets that shrink up to 6 states; {advice}."
                )
            return _iqcs[block]

        self.check_iqc_signals(sum(e.size for e in self.elements if _varies(e)))
        diagram = self.diagram().replaced(with_iqcs)
        self.check_algebraic_loops()
        return diagram

    def check_iqc_signals(self, count: int) -> None:
        """Raise `Inapplicable` if an inequality would have too many free signals."""
        if count > MAX_IQC_SIGNALS:
            raise Inapplicable(
                f"{self.name} has {count} inputs and nonlinear channels, and the limit for "
                f"multipliers is {MAX_IQC_SIGNALS}."
            )

    @cached_property
    def at_an_instant(self) -> "Network":
        """The system with the feedthrough of each linear block in its place."""
        return Network(self.diagram().feedthrough(), self.dt, name=self.name)

    def check_algebraic_loops(self) -> None:
        """Raise `Inapplicable` unless every algebraic loop is proved to have one solution."""

        def cut(block: Any) -> BlockDiagram:
            return BlockDiagram.gain(np.zeros(block.shape))

        direct = self.at_an_instant.diagram()
        direct = direct.replaced(lambda block: None if block.has_feedthrough else cut(block))
        on_cycle = iter(direct.on_cycle())
        direct = direct.replaced(lambda block: None if next(on_cycle) else cut(block))
        if not (looped := direct.blocks):
            return
        if all(isinstance(element, SectorElement) for element in looped):
            if not is_well_posed(direct.wiring[np.ix_(*direct.ports(is_element))], looped):
                raise algebraic_loop(
                    "it is not proved to have a solution for every gain in the sectors"
                )
        elif not self.is_rational or self.at_an_instant.folded is None:
            raise algebraic_loop("a nonlinear element's output acts on its input in no time")


def _varies(element: Element) -> TypeGuard[SectorElement]:
    return isinstance(element, SectorElement) and element.lower < element.upper


_iqcs: WeakKeyDictionary[Element, BlockDiagram | None] = WeakKeyDictionary()
