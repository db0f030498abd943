"""A nonlinear system as the checker sees it: elements, linear blocks and delays in a diagram.

Everything that a proof needs is derived here from those parts: the normal form for the LMIs, the
IQCs for the multipliers, and the system of the increments.
"""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Any, TypeGuard
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import RationalArray, dot, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.elements import Element, algebraic_loop, is_element, require
from control_sg.proof.models.higs import HigsElement
from control_sg.proof.models.joint_terms import with_joint_terms
from control_sg.proof.models.linear import ExactModel, LinearBlock, TimeBase, check_time_base
from control_sg.proof.models.normal_form import Flow, Jump, NormalForm, substituted
from control_sg.proof.models.resets import ResetElement
from control_sg.proof.models.sectors import LureElement, SectorElement, is_well_posed
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.switching import PiecewiseElement
from control_sg.proof.models.uncertain import (
    DelayElement,
    GainElement,
    UncertainElement,
    is_uncertain,
)

# --- The normal form of several elements around one linear part: the product of their own forms

MAX_FLOWS = 256


def product_form(linear: Realisation, elements: Sequence[Element]) -> NormalForm:
    """Return the form; the last inputs and outputs of `linear` are the elements', in order."""
    forms = [element.normal_form(linear.discrete).exact for element in elements]
    for element, form in zip(elements, forms, strict=True):
        if any(flow.twin for flow in form.flows):
            raise Inapplicable(
                f"The vertices or modes of {element.name} need an LMI for each pair, which cannot "
                "be connected to another element; connect their graphs from sg_overapprox instead."
            )
    if (count := prod(len(form.flows) for form in forms)) > MAX_FLOWS:
        raise Inapplicable(
            f"The elements have {count} combinations of modes, and the limit is {MAX_FLOWS}."
        )
    flows = tuple(
        _joined(linear, [_Member(flow, flow.u, flow.y) for flow in choice])
        for choice in itertools.product(*(form.flows for form in forms))
    )
    jumps = []
    for i, (element, form) in enumerate(zip(elements, forms, strict=True)):
        for jump in form.jumps:
            members = [_at_an_instant(other) for other in forms]
            members[i] = _jumping(jump, form, element.jumps_on_input)
            jumps.append(_joined(linear, members, jumps=True))
    return NormalForm(flows=flows, jumps=tuple(jumps), discrete=linear.discrete).rounded()


class _Member:
    """A piece of one element, with its input and output as rows on the piece's vector."""

    def __init__(self, piece: Any, u: RationalArray, y: RationalArray) -> None:
        self.piece, self.u, self.y = piece, u, y


def _shared_output(form: NormalForm) -> RationalArray | None:
    """Return the matrix that gives the output from (x, u) in every flow, if there is one."""
    first = form.flows[0]
    known = len(first.x) + len(first.u)
    for flow in form.flows:
        if not np.array_equal(np.vstack([flow.x, flow.u]), identity(known, flow.size)):
            return None
        if flow.y[:, known:].any() or not np.array_equal(flow.y[:, :known], first.y[:, :known]):
            return None
    return first.y[:, :known]


def _at_an_instant(form: NormalForm) -> _Member:
    """Return what is known of an element while another jumps; it need not be in a flow then."""
    flow, output = form.flows[0], _shared_output(form)
    n, m, p = len(flow.x), len(flow.u), len(flow.y)
    x, u, y = np.split(identity(n + m + p * (output is None)), [n, n + m])
    return _Member(Jump(x=x, next=x), u, y if output is None else output)


def _jumping(jump: Jump, form: NormalForm, on_input: bool) -> _Member:
    """Return a jump. Unless its vector is (x, u), it says nothing of the element's signals."""
    if on_input:
        still = _at_an_instant(form)
        return _Member(jump, still.u, still.y)
    m, p, size = len(form.flows[0].u), len(form.flows[0].y), jump.size
    own, u, y = np.split(identity(size + m + p), [size, size + m])
    return _Member(substituted(jump, own), u, y)


def _joined(linear: Realisation, members: list[_Member], jumps: bool = False) -> Any:
    """Return the piece on (the members' vectors, the linear states, u), less the wired signals."""
    n, closed = linear.order, sum(len(member.y) for member in members)
    sizes = [*(member.piece.size for member in members), n]
    *own, x, u = np.split(identity(sum(sizes) + linear.shape[1] - closed), np.cumsum(sizes))
    inputs, outputs = (
        np.vstack([dot(getattr(member, name), T) for member, T in zip(members, own, strict=True)])
        for name in "uy"
    )
    signals = dot(linear.exact_block, np.vstack([x, u, outputs]))
    rate, y, z = np.split(signals, [n, len(signals) - len(inputs)])
    pieces = [substituted(member.piece, T) for member, T in zip(members, own, strict=True)]
    state = np.vstack([*(piece.x for piece in pieces), x])
    following = np.vstack([*(piece.next for piece in pieces), x if jumps else rate])
    limits: dict[str, Any] = {"forms": reduce(tuple.__add__, (piece.forms for piece in pieces))}
    for name in ("rows", "zeros"):
        given = [getattr(piece, name) for piece in pieces if getattr(piece, name) is not None]
        limits[name] = np.vstack(given) if given else None
    whole = Jump(x=state, next=following, **limits)
    piece = whole if jumps else Flow(x=state, next=following, u=u, y=y, **limits)
    # The wiring is solved for the elements' inputs, and what is left starts with (x, u).
    rank = np.select([state.any(axis=0), u.any(axis=0), inputs.any(axis=0)], [0, 1, 3], 2)
    order = np.argsort(-rank, kind="stable")
    basis, free = rational.kernel((inputs - z)[:, order])
    return substituted(
        piece, basis[np.argsort(order)][:, np.lexsort((order[free], rank[order[free]]))]
    )


# --- A nonlinear system as the checker sees it: elements, linear blocks and delays in a diagram

#: The inputs and the perturbations together; the solver's work grows as their sixth power.
MAX_IQC_SIGNALS = 16


@dataclass(frozen=True, eq=False)
class Network(ExactModel):
    """One element, or a diagram that holds some.

    Attributes
    ----------
    parts : Element or BlockDiagram
    any_size : bool
        Whether it is a sector, or a scalar uncertain element, that fits any number of channels.
    hides_mode : bool
        Whether a part had an unstable mode that these numbers may not show. It is set in any case
        if one has cancelled in a linear block.
    """

    parts: Element | BlockDiagram
    dt: TimeBase
    any_size: bool = False
    hides_mode: bool = False
    name: str = "the system"

    def __post_init__(self) -> None:
        is_scalar = is_uncertain(self.parts) and self.parts.shape == (1, 1)
        require(not self.any_size or self.known_exactly or is_scalar, "It cannot fit any size.")
        parts: list[Any] = [block.data for block in self.blocks if isinstance(block, LinearBlock)]
        parts += [part for element in self.elements for part in element.dynamics]
        check_time_base(self.dt, parts, (b.length for b in self.blocks if isinstance(b, Delay)))
        for block in self.blocks:
            if isinstance(block, DelayElement):
                block.lengths(self.dt)
        is_hybrid = any(isinstance(block, ResetElement | HigsElement) for block in self.blocks)
        require(not (is_hybrid and self.dt), "Resets and a HIGS are in continuous time.")
        if any(getattr(block, "inherited_pole", None) is not None for block in self.blocks):
            object.__setattr__(self, "hides_mode", True)

    @property
    def shape(self) -> tuple[int, int] | None:
        return None if self.any_size else self.parts.shape

    @property
    def blocks(self) -> tuple[Any, ...]:
        """The elements, linear blocks and delays."""
        return self.parts.blocks if isinstance(self.parts, BlockDiagram) else (self.parts,)

    @property
    def elements(self) -> tuple[Element, ...]:
        """The nonlinear blocks, and the uncertain ones."""
        return tuple(block for block in self.blocks if isinstance(block, Element))

    @property
    def nonlinear_elements(self) -> tuple[Element, ...]:
        """Those that are not uncertain linear ones."""
        return tuple(element for element in self.elements if not is_uncertain(element))

    @property
    def sector_channels(self) -> int:
        """The number of channels of its sectors and static maps."""
        whole = (each.channels for each in self.elements if isinstance(each, LureElement))
        return sum(whole) + sum(e.size for e in self.elements if isinstance(e, SectorElement))

    @property
    def is_rational(self) -> bool:
        """Whether it has no delay, no measured data and no unknown dynamics."""
        return all(
            isinstance(block, GainElement if is_uncertain(block) else Element | LinearBlock)
            for block in self.blocks
        )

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
        """Return the diagram; an element that fits any size gets this many channels."""
        parts = self.parts
        if isinstance(parts, SectorElement):
            size = size if self.any_size else parts.size
            block = BlockDiagram.of(replace(parts, size=1 if parts.by_channel else size))
            return block.repeated(size if parts.by_channel else 1)
        if isinstance(parts, LureElement):
            return parts.diagram()
        if isinstance(parts, BlockDiagram):
            return parts
        return BlockDiagram.of(parts).repeated(size if self.any_size else 1)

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
        if not self.is_rational:
            raise Inapplicable(
                f"{self.name} has a delay, unknown dynamics or measured data, so it has no LMIs; "
                "use method='multiplier'."
            )
        if self.folded is not None:
            return self.folded.normal_form(bool(self.dt))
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
        """The diagram with each nonlinear element as linear blocks and a `Perturbation`.

        The joint terms come last.
        """

        def with_iqcs(block: Any) -> BlockDiagram | None:
            if not isinstance(block, Element) or is_uncertain(block):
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
        given, sources = self.diagram(), []
        diagram = given.replaced(with_iqcs)
        self.check_algebraic_loops()
        for block in given.blocks:
            sources += [block] * len((with_iqcs(block) or BlockDiagram.of(block)).blocks)
        return with_joint_terms(diagram, sources)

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
        looped = [
            block.feedthrough_sector if isinstance(block, UncertainElement) else block
            for block in direct.blocks
        ]
        # Unknown dynamics and delays have only the multiplier route, whose inequality at infinite
        # frequency decides a loop of linear elements.
        are_linear = all(map(is_uncertain, direct.blocks))
        if not looped or (
            are_linear and not all(isinstance(b, GainElement) for b in direct.blocks)
        ):
            return
        if all(isinstance(element, SectorElement) for element in looped):
            if not is_well_posed(direct.wiring[np.ix_(*direct.ports(is_element))], looped):
                raise algebraic_loop(
                    "it is not proved to have a solution for every gain in the sectors and ranges"
                )
        elif not self.is_rational or self.at_an_instant.folded is None:
            raise algebraic_loop("a nonlinear element's output acts on its input in no time")


def _varies(element: Element) -> TypeGuard[SectorElement]:
    return isinstance(element, SectorElement) and element.lower < element.upper


_iqcs: WeakKeyDictionary[Element, BlockDiagram | None] = WeakKeyDictionary()
