"""The rules for a sum, a product, a loop, an LFT and an intersection of graphs.

A part's constraint is an integral quadratic constraint. With these as the forms of one flow, the
S-procedure gives the best bound that they imply. Its certificates prove that implication, and the
parts' own certificates prove the rest. Each rule serves both to build a graph and to check one.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import substitute
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.checker import Misfit, Proof, equal
from control_sg.proof.frequency.modal_form import ModalBasis, is_proved_stable
from control_sg.proof.graphs.claim import (
    Claim,
    DirectOrigin,
    Origin,
    SystemFacts,
    all_hard,
    all_stable,
    are_among,
    common_band,
    common_time_base,
    distinct,
)
from control_sg.proof.graphs.composed_models import Composition, Fractional, Part
from control_sg.proof.graphs.graphs_apart import GraphsApart, check_sides, may_cancel, may_grow
from control_sg.proof.graphs.images import AffineMap, are_images
from control_sg.proof.models.linear import DelayForm, LinearBlock, shared_time_base
from control_sg.proof.models.state_space import Realisation

#: The input, and the two signals that the parts make.
U, Y1, Y2 = np.eye(3)[:, None]


@dataclass(frozen=True, eq=False)
class StableParts(Proof):
    """Says that parts which are each stable are stable in series and in parallel."""

    proofs: tuple[Proof | None, ...]

    def grounds(self) -> tuple[Proof, ...]:
        return tuple(filter(None, self.proofs))

    def follows(self) -> bool:
        return None not in self.proofs


class Connection(Origin):
    """The system is made of those of two premises, g and h."""

    @abstractmethod
    def facts(self, g: Claim, h: Claim, name: str) -> SystemFacts:
        """Return what is known of the connection, or say why the two do not fit."""

    @abstractmethod
    def wiring(self, g: Claim, h: Claim) -> tuple[tuple[Part, Part], FloatArray]:
        """Return the constraints of the parts with their inputs and outputs, and the output."""

    @abstractmethod
    def maps(self, k: float) -> tuple[list[AffineMap], list[AffineMap]]:
        """Return the maps from h to the result if g is the gain k, and from g if h is that gain."""

    def as_image(self, g: Claim, h: Claim) -> tuple[int, list[AffineMap]] | None:
        """Return which part maps exactly to the result, and how, if the other is a plain gain."""
        for index, part in enumerate((g, h)):
            model = part.subject.model
            if model is not None and model.linear and model.known_exactly:
                return 1 - index, self.maps(float(model.known_constraints()[0, 0, 1]))[index]
        return None

    def known_facts(self, graph: Claim) -> SystemFacts:
        g, h = graph.premises
        return self.facts(g, h, "It")

    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        g, h = graph.premises
        if image := self.as_image(g, h):
            return are_images(certificates, graph.premises[image[0]], image[1])
        # With no state, the LMIs cannot tell hard from soft: that comes from the parts.
        if any(c.hard for c in certificates) and not all_hard(g, h):
            return False
        parts, y = self.wiring(g, h)
        return all(
            isinstance(system, Composition)
            and equal(system.y, y)
            and all(
                equal((used.u, used.y), (part.u, part.y))
                and are_among(used.constraints, part.constraints)
                for used, part in zip(system.parts, parts, strict=True)
            )
            for system in distinct(proof.system for proof in certificates)
        )

    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, StableParts)
            and len(proof.proofs) == len(graph.premises)
            and all(map(Claim.accepts_stability, graph.premises, proof.proofs))
        )


@dataclass(frozen=True)
class Sum(Connection):
    """``g + sign * h``, taken as ``(g - shift) + (sign * h + shift)``."""

    sign: int
    shift: float = 0.0

    def facts(self, g: Claim, h: Claim, name: str) -> SystemFacts:
        shapes = [part.subject.shape for part in (g, h)]
        shape = shapes[0] or shapes[1]
        if shape and any((own or (shape[0],) * 2) != shape for own in shapes):
            raise Misfit(f"A sum needs systems of one size; got {_sizes(g, h)}.")
        subject = _joint(g, h, shape)
        # Each part's output is the sum less the other's, so one bounded part bounds both.
        cancels = not (subject.stable or g.bounded or h.bounded) and (may_grow(g) or may_grow(h))
        return subject.hiding(name) if cancels else subject

    def wiring(self, g: Claim, h: Claim) -> tuple[tuple[Part, Part], FloatArray]:
        one = substitute(g.constraints, 1, -self.shift)
        other = substitute(h.constraints, self.sign, self.shift)
        return (Part(one, U, Y1), Part(other, U, Y2)), Y1 + Y2

    def maps(self, k: float) -> tuple[list[AffineMap], list[AffineMap]]:
        return [(self.sign, k)], [(1, self.sign * k)]

    def is_like(self, other: Origin) -> bool:
        return isinstance(other, Sum) and self.sign == other.sign


@dataclass(frozen=True)
class Product(Connection):
    """``g * h``, in which h acts first."""

    def facts(self, g: Claim, h: Claim, name: str) -> SystemFacts:
        after, before = g.subject.shape, h.subject.shape
        if after and before and after[1] != before[0]:
            raise Misfit(
                f"In g * h, g must have as many inputs as h has outputs; got {_sizes(g, h)}."
            )
        subject = _joint(g, h, (after[0], before[1]) if after and before else after or before)
        return subject.hiding(name) if not subject.stable and may_cancel(g, h) else subject

    def wiring(self, g: Claim, h: Claim) -> tuple[tuple[Part, Part], FloatArray]:
        after, before, constraints = g.subject.shape, h.subject.shape, h.constraints.copy()
        if after and before and after[0] > max(before):
            # The product is padded with idle inputs that h has not seen, and they add c |u|^2.
            constraints[:, 1, 1] = np.maximum(constraints[:, 1, 1], 0)
        return (Part(constraints, U, Y1), Part(g.constraints, Y1, Y2)), Y2

    def maps(self, k: float) -> tuple[list[AffineMap], list[AffineMap]]:
        return [(k, 0)], [(k, 0)]


@dataclass(frozen=True)
class Feedback(Connection):
    """The map from w to y, where ``y = g(w + sign * h(y))``."""

    sign: int

    def facts(self, g: Claim, h: Claim, name: str) -> SystemFacts:
        check_sides(g.subject, h.subject)
        # With stable parts, all signals of the loop have finite energy: soft constraints apply.
        if not (all_stable(g, h) or all_hard(g, h)):
            raise ValueError("A loop with a part that is not stable needs hard graphs.")
        subject = _joint(g, h, g.subject.shape or h.subject.shape)
        # For two linear parts, the loop test has shown the inner signals stable.
        if not (subject.linear or subject.stable) and may_cancel(g, h):
            subject = subject.hiding(name)
        return replace(subject, stable=True)

    def wiring(self, g: Claim, h: Claim) -> tuple[tuple[Part, Part], FloatArray]:
        return (Part(g.constraints, U + self.sign * Y2, Y1), Part(h.constraints, Y1, Y2)), Y1

    def maps(self, k: float) -> tuple[list[AffineMap], list[AffineMap]]:
        return [(-self.sign * k, 1), None, (k, 0)], [None, (1, -self.sign * k), None]

    def known_facts(self, graph: Claim) -> SystemFacts:
        if graph.stability is None:
            raise ValueError("Only a loop that passed its test has a graph.")
        return super().known_facts(graph)

    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, GraphsApart)
            and proof.sign == self.sign
            and all(
                tested.is_about(part)
                for tested, part in zip((proof.first, proof.second), graph.premises, strict=True)
            )
        )


def _joint(g: Claim, h: Claim, shape: tuple[int, int] | None) -> SystemFacts:
    linear = g.subject.linear and h.subject.linear
    if common_band((g, h)) and not linear:
        raise ValueError(
            "A graph over a band can be connected only to that of an LTI system, which keeps "
            "signals in the band; compute it without omega_limits."
        )
    return SystemFacts(
        shape=shape,
        dt=common_time_base(g, h),
        linear=linear,
        hidden_instability=g.subject.hidden_instability or h.subject.hidden_instability,
        stable=all_stable(g, h),
    )


def _sizes(*parts: Claim) -> str:
    shapes = (part.subject.shape for part in parts)
    words = ("{}x{}".format(*shape) if shape else "a square one" for shape in shapes)
    return " and ".join(words) + " (outputs by inputs)"


@dataclass(frozen=True, eq=False)
class StableAround(Proof):
    """Says that the LFT is stable, because the plant and its loop through the block both are."""

    system: Fractional
    loop: GraphsApart
    basis: ModalBasis | None

    def grounds(self) -> tuple[Proof, ...]:
        return (self.loop,)

    def follows(self) -> bool:
        is_open = self.basis is None or self.basis.feedback is None
        return is_open and is_proved_stable(self.system.plant, self.basis)


@dataclass(frozen=True, eq=False)
class Closure(DirectOrigin):
    """The system is a linear plant whose last channels are closed by a block, the one premise.

    Attributes
    ----------
    system : Fractional
        The plant's matrices and the channels that are closed. Its constraints play no part here.
    plant : LinearBlock
        The plant as it was given, which may have hidden modes.
    """

    system: Fractional
    plant: LinearBlock

    def facts(self, block: Claim, *, stable: bool, detectable: bool) -> SystemFacts:
        """Return what is known of the system, given what is proved of the plant's state."""
        system = self.system
        subject = SystemFacts(
            shape=system.shape,
            dt=shared_time_base(system.dt, block.subject.dt, "block"),
            linear=block.subject.linear,
            hidden_instability=block.subject.hidden_instability,
            stable=stable,
        )
        shown = (stable or detectable) and not may_grow(block) and self.plant.inherited_pole is None
        return subject if shown else subject.hiding(system.name)

    def known_facts(self, graph: Claim) -> SystemFacts:
        (block,) = graph.premises
        if block.omega_limits or block.subject.shape not in (None, self.system.block_shape):
            raise ValueError("The block does not fit the plant.")
        if not equal(self.plant.all_states, self.system.plant):
            raise ValueError("The proofs are about another plant.")
        if not (all_hard(block) or isinstance(graph.stability, StableAround)):
            raise ValueError("Soft constraints apply only to signals of finite energy.")
        stable, detectable = graph.stability is not None, graph.detectability is not None
        return self.facts(block, stable=stable, detectable=detectable)

    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        (block,) = graph.premises
        # Proofs of stability and of detectability, too, need constraints over every horizon.
        needs_hard = any(getattr(proof, "hard", True) for proof in certificates)
        return (all_hard(block) or not needs_hard) and all(
            self._closes(system) and are_among(system.constraints, block.constraints)
            for system in distinct(proof.system for proof in certificates)
        )

    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        if not isinstance(proof, StableAround):
            return super().accepts_stability(graph, proof)
        (block,), loop = graph.premises, proof.loop
        inner = loop.second.subject.model
        return (
            block.subject.stable
            and self._closes(proof.system)
            and isinstance(loop, GraphsApart)
            and loop.sign == 1
            and loop.first.is_about(block)
            and inner is not None
            and equal(inner, DelayForm(inner_plant(self.system)))
        )

    def allows_soft_if_unstable(self, graph: Claim) -> bool:
        return False

    def is_like(self, other: Origin) -> bool:
        return (
            isinstance(other, Closure)
            and self._closes(other.system)
            and equal(self.plant, other.plant)
        )

    def _closes(self, system: Any) -> bool:
        """Return whether a proof's system has this plant and closes the same channels."""
        return isinstance(system, Fractional) and equal(
            system, replace(self.system, constraints=system.constraints)
        )


def inner_plant(system: Fractional) -> LinearBlock:
    """Return the part of the plant that the block sees: from w to z."""
    (A, B, C, D), (w, z) = system.plant.unrounded, system.block_shape
    data = Realisation.from_exact(A, B[:, -w:], C[-z:], D[-z:, -w:], discrete=bool(system.dt))
    return LinearBlock(data, "the plant from w to z", system.dt)


@dataclass(frozen=True)
class Intersection(Origin):
    """The system is that of both premises."""

    def known_facts(self, graph: Claim) -> SystemFacts:
        g, h = graph.premises
        if not have_one_response(g, h):
            raise ValueError("An intersection needs two bounds of one system.")
        return common_facts(g, h, hard=graph.hard, same=True)

    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        known = {id(proof) for part in graph.premises for proof in part.certificates}
        others = (proof for proof in certificates if id(proof) not in known)
        return all(any(part.accepts([proof]) for part in graph.premises) for proof in others)

    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        known = any(proof is part.stability for part in graph.premises)
        return known or any(part.accepts_stability(proof) for part in graph.premises)


def common_facts(g: Claim, h: Claim, *, hard: bool, same: bool) -> SystemFacts:
    one, other = g.subject, h.subject
    # The soft graph of a system that is not stable covers only signals of finite energy.
    limited = not hard and any(not part.hard and not part.subject.stable for part in (g, h))
    return SystemFacts(
        model=one.model if same else None,
        shape=one.shape or other.shape,
        dt=common_time_base(g, h),
        linear=one.linear or other.linear,
        hidden_instability=one.hidden_instability or other.hidden_instability,
        stable=(one.stable or other.stable) and not limited,
    )


def have_one_response(g: Claim, h: Claim) -> bool:
    """Return whether two graphs are of one map from input to output; hidden states may differ."""
    first, second = g.subject.model, h.subject.model
    if first is None or second is None:
        return g.is_about(h)
    if equal(first, second):
        return True
    if not all(isinstance(model, DelayForm) and model.is_rational for model in (first, second)):
        return False
    if equal(first.core.data, second.core.data):
        return True
    one, other = first.core.transfer_matrix, second.core.transfer_matrix
    return one is not None and other is not None and one.entries == other.entries
