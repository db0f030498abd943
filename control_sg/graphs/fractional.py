"""The origin of a linear fractional transformation, and its proof of stability by a loop test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from control_sg.bounds.lmi.certificates import DetectabilityCertificate
from control_sg.bounds.lmi.interconnections import Fractional
from control_sg.bounds.oracle import Inference, Proof
from control_sg.graphs.cancellation import may_grow
from control_sg.graphs.claim import Claim, Origin, holds_on_every_horizon, same_system
from control_sg.graphs.connections import SeparatedLoop
from control_sg.graphs.model_identity import (
    Band,
    are_among,
    distinct,
    equal,
    same_model,
    same_time_base,
    shows_stability,
)
from control_sg.graphs.subject import Subject
from control_sg.linear.lti import LinearSystem
from control_sg.linear.state_space import Realisation
from control_sg.model import Model
from control_sg.rational import as_fractions
from control_sg.systems.linear_parts import shared_time_base


@dataclass(frozen=True, eq=False)
class StableAround(Inference):
    """Says that a stable plant stays stable, as the loop from w to z and through the block is."""

    system: Fractional
    loop: SeparatedLoop

    def _grounds(self) -> tuple[Proof, ...]:
        return (self.loop,)

    def _follows(self) -> bool:
        return has_stable_states(self.system)


@dataclass(frozen=True, eq=False)
class Closure(Origin):
    """The system is a linear plant whose last channels are closed by that of the one premise.

    Attributes
    ----------
    system : Fractional
        The plant's matrices and the channels that are closed. Its constraints play no part here.
    plant : Model
        The plant as it was given, which may have hidden modes.
    """

    system: Fractional
    plant: Model

    def facts(self, block: Claim, *, stable: bool, detectable: bool) -> Subject:
        """Return what is known of the system, given what is proved of the plant's state."""
        system = self.system
        subject = Subject(
            shape=system.shape,
            dt=shared_time_base(system.dt, block.subject.dt, "block"),
            linear=block.subject.linear,
            hidden_instability=self.plant.hidden_instability or block.subject.hidden_instability,
            stable=stable,
        )
        shown = (stable or detectable) and not may_grow(block)
        return subject if shown else subject.hiding(system.name)

    def subject(self, graph: Claim) -> Subject:
        (block,) = graph.premises
        if block.omega_limits or block.subject.shape not in (None, self.system.block_shape):
            raise ValueError("The block does not fit the plant.")
        if not (holds_on_every_horizon(block) or isinstance(graph.stability, StableAround)):
            raise ValueError("Soft constraints apply only to signals of finite energy.")
        stable, detectable = graph.stability is not None, graph.detectability is not None
        return self.facts(block, stable=stable, detectable=detectable)

    def band(self, graph: Claim) -> Band:
        return None

    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        (block,) = graph.premises
        # Proofs of stability and of detectability, too, need constraints over every horizon.
        needs_hard = any(getattr(proof, "hard", True) for proof in certificates)
        return (holds_on_every_horizon(block) or not needs_hard) and all(
            self._closes(system) and are_among(system.constraints, block.constraints)
            for system in distinct(proof.conditions.system for proof in certificates)
        )

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        if not isinstance(proof, StableAround):
            return shows_stability(proof) and self.owns(graph, [proof])
        (block,), loop = graph.premises, proof.loop
        inner = loop.second.subject.model
        return (
            block.subject.stable
            and self._closes(proof.system)
            and isinstance(loop, SeparatedLoop)
            and loop.sign == 1
            and loop.first.backed
            and loop.second.backed
            and same_system(loop.first, block)
            and inner is not None
            and same_model(inner, inner_plant(self.system))
        )

    def owns_detectability(self, graph: Claim, proof: Any) -> bool:
        return isinstance(proof, DetectabilityCertificate) and self.owns(graph, [proof])

    def is_soft_anyway(self, graph: Claim) -> bool:
        return False

    def is_like(self, other: Origin) -> bool:
        return (
            isinstance(other, Closure)
            and self._closes(other.system)
            and same_model(self.plant, other.plant)
        )

    def _closes(self, system: Any) -> bool:
        """Return whether a proof's system has this plant and closes the same channels."""
        return (
            isinstance(system, Fractional)
            and same_time_base(system.dt, self.system.dt)
            and equal(system, replace(self.system, constraints=system.constraints))
        )


def inner_plant(system: Fractional) -> LinearSystem:
    """Return the part of the plant that the block sees: from w to z."""
    (A, B, C, D), (w, z) = map(as_fractions, system.plant), system.block_shape
    data = Realisation.from_exact(A, B[:, -w:], C[-z:], D[-z:, -w:], discrete=bool(system.dt))
    return LinearSystem(data, "the plant from w to z", system.dt)


def has_stable_states(system: Fractional) -> bool:
    """Return whether every mode of the open plant is proved stable."""
    data = inner_plant(system).data
    assert isinstance(data, Realisation)
    return not len(data.A) or data.stable_poles is not None
