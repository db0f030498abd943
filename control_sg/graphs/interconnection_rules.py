"""The rules for a sum, a product and a loop: their signals, sizes and proofs of stability.

Each rule is written once, and serves both to build a graph and to check one.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from control import ControlDimension

from control_sg.arrays import FloatArray
from control_sg.bounds.derived_certificates import AffineMap
from control_sg.bounds.lmi.iqc_interconnections import Composition, Part
from control_sg.bounds.oracle import Inference, Proof
from control_sg.geometry.constraints import substitute
from control_sg.graphs.affine_maps import are_images
from control_sg.graphs.cancellation import may_cancel, may_grow
from control_sg.graphs.claim import (
    Claim,
    Origin,
    SystemFacts,
    all_hard,
    all_stable,
    common_band,
    common_time_base,
    owns_stability,
    same_system,
)
from control_sg.graphs.graph_separation import check_loop, decide_on_graphs
from control_sg.graphs.model_identity import are_among, distinct, equal

#: The input, and the two signals that the parts make.
U, Y1, Y2 = np.eye(3)[:, None]


@dataclass(frozen=True, eq=False)
class StableParts(Inference):
    """Says that parts which are each stable are stable in series and in parallel."""

    proofs: tuple[Proof | None, ...]

    def _grounds(self) -> tuple[Proof, ...]:
        return tuple(filter(None, self.proofs))

    def _follows(self) -> bool:
        return None not in self.proofs


@dataclass(frozen=True, eq=False)
class SeparatedLoop(Inference):
    """Says that the loop of two systems is stable, as their graphs are apart."""

    first: Claim
    second: Claim
    sign: int

    def _grounds(self) -> tuple[Proof, ...]:
        return self.first, self.second

    def _follows(self) -> bool:
        return decide_on_graphs(self.first, self.second, self.sign).certified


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

    def subject(self, graph: Claim) -> SystemFacts:
        g, h = graph.premises
        return self.facts(g, h, "It")

    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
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
            for system in distinct(proof.conditions.system for proof in certificates)
        )

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, StableParts)
            and len(proof.proofs) == len(graph.premises)
            and all(map(owns_stability, graph.premises, proof.proofs))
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
            raise ControlDimension(f"A sum needs systems of one size; got {_sizes(g, h)}.")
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
            raise ControlDimension(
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
class Loop(Connection):
    """The map from w to y, where ``y = g(w + sign * h(y))``."""

    sign: int

    def facts(self, g: Claim, h: Claim, name: str) -> SystemFacts:
        check_loop(g.subject, h.subject)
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

    def subject(self, graph: Claim) -> SystemFacts:
        if graph.stability is None:
            raise ValueError("Only a loop that passed its test has a graph.")
        return super().subject(graph)

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, SeparatedLoop)
            and proof.sign == self.sign
            and all(
                tested.backed and same_system(tested, part)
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
