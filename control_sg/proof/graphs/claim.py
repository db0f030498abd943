"""The certificate of a graph: what it claims of which system, and the proofs of that claim.

Take the graph of ``2 H``. Its `Claim` has one certificate for each constraint, and its `Origin`
says which system is meant: the `Image` of one premise, the claim about H. That premise has the
origin `Computed`, and holds the model of H.

Each certificate is a proof of its own, which the checker confirms separately. What is left for a
claim is to show that those true statements are about *its* system, and that they cover all that it
says. Each origin has the rule for that: see `images` and `connections` for the derived ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray, ReadOnly
from control_sg.proof.checker import DirectProof, Proof, equal
from control_sg.proof.frequency.certificates import NoHiddenMode
from control_sg.proof.models.elements import Element
from control_sg.proof.models.linear import ExactModel, TimeBase, shared_time_base
from control_sg.proof.models.network import Network
from control_sg.proof.models.uncertain import DelayElement, is_uncertain

Limits = tuple[float, float] | None  # a band of frequencies in rad/s; None stands for all


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemFacts(ReadOnly):
    """What a loop test must know of the system behind a graph.

    Attributes
    ----------
    model : ExactModel or None
        The system itself; None for a graph that was derived from others.
    shape, dt, linear, hidden_instability
        As for the model; the last is a sentence that names a mode which may grow unseen.
    stable : bool
        Whether it is known to be causal and stable, as the soft test requires.
    """

    model: Any = None
    shape: tuple[int, int] | None = None
    dt: float | bool | None = None
    linear: bool = False
    hidden_instability: str | None = None
    stable: bool = False

    @classmethod
    def of(cls, model: Any, *, stable: bool, detectable: bool = False) -> "SystemFacts":
        """Return the facts about a system, given what is proved of its state."""
        # The poles of a stable linear system are only those that its response shows.
        is_shown = detectable or model.is_memoryless or (stable and not model.linear)
        hidden = None
        if getattr(model, "hides_mode", False) or not is_shown:
            hidden = (
                f"{model.name} may have a hidden unstable mode: no storage shows that its state "
                "stays small when its input and output do."
            )
        facts = {name: getattr(model, name) for name in ("shape", "dt", "linear")}
        return cls(model=model, stable=stable, hidden_instability=hidden, **facts)

    def follows_from(self, known: "SystemFacts") -> bool:
        """Return whether these facts are the known ones, or more cautious."""
        if self.model is not None and not (known.model and equal(self.model, known.model)):
            return False
        return (
            equal((self.shape, self.linear, self.dt), (known.shape, known.linear, known.dt))
            and (known.stable or not self.stable)
            and bool(self.hidden_instability or not known.hidden_instability)
        )

    def padded(self) -> "SystemFacts":
        """Return the facts about a system derived from this one, once it is made square."""
        return replace(self, model=None, shape=self.shape and (max(self.shape),) * 2)

    def hiding(self, name: str) -> "SystemFacts":
        """Return the facts about an interconnection in which a mode may have cancelled."""
        warning = (
            f"{name} may hide an unstable mode, which the graphs of its parts cannot rule out; "
            "connect the systems themselves, in state-space form, to decide it."
        )
        return replace(self, hidden_instability=self.hidden_instability or warning)


@dataclass(frozen=True, eq=False)
class Claim(Proof):
    """The graph of a system lies in the region of some constraints.

    Attributes
    ----------
    constraints : (N, 2, 2) array
    certificates : tuple
        The proof of each constraint, in order.
    stability, detectability : Proof or None
    subject : SystemFacts
        What is claimed of the system besides its graph.
    scale : float or None
        A length that is typical of the graph. It only tells which zeros may be rounded ones.
    """

    constraints: FloatArray
    hard: bool
    origin: "Origin"
    subject: SystemFacts
    certificates: tuple[Any, ...]
    stability: Proof | None = None
    detectability: Proof | None = None
    premises: tuple["Claim", ...] = ()
    omega_limits: Limits = None
    scale: float | None = None
    name: str = "graph"

    @property
    def bounded(self) -> bool:
        """Whether one of the constraints is a disc."""
        return bool(np.any(self.constraints[:, 0, 0] < 0))

    @cached_property
    def incremental(self) -> bool:
        """Whether it is about the differences between trajectories."""
        return self.origin.is_incremental(self)

    @property
    def covers_increments(self) -> bool:
        """Whether it is incremental, or of a linear system, whose two kinds are one."""
        return self.incremental or self.subject.linear

    def grounds(self) -> Iterable[Proof]:
        proofs = filter(None, [self.stability, self.detectability])
        return (*self.certificates, *proofs, *self.premises, *self.origin.grounds())

    def follows(self) -> bool:
        # Nothing bounds the signals inside a connection, so its parts must take any input.
        if not all(isinstance(p, Claim) and p.origin.max_norm is None for p in self.premises):
            return False
        return self._has_proved_region() and self._has_proved_facts()

    def _has_proved_region(self) -> bool:
        """Return whether each constraint is proved for this system, horizon and band."""
        proved = np.reshape([proof.Pi for proof in self.certificates], (-1, 2, 2))
        if self.hard:
            is_of_kind = all(proof.hard for proof in self.certificates)
        else:
            is_of_kind = self.subject.stable or self.origin.allows_soft_if_unstable(self)
        return (
            np.array_equal(self.constraints, proved)
            and is_of_kind
            and self.omega_limits == self.origin.band(self)
            and self._accepts(self.certificates)
        )

    def _has_proved_facts(self) -> bool:
        """Return whether the subject says no more than the origin and the proofs show."""
        origin, stability, detectability = self.origin, self.stability, self.detectability
        return (
            self.subject.follows_from(origin.known_facts(self))
            and (stability is not None or not self.subject.stable)
            and (stability is None or origin.accepts_stability(self, stability))
            and (detectability is None or origin.accepts_detectability(self, detectability))
        )

    def _accepts(self, certificates: Sequence[Any]) -> bool:
        """Return whether some certificates of constraints are about this graph's system."""
        sources = [c.source if isinstance(c, TruncatedCertificate) else c for c in certificates]
        truncated = any(isinstance(proof, TruncatedCertificate) for proof in certificates)
        # A truncated input has frequencies outside the band, and an unstable system's response to
        # it need not have finite energy.
        if truncated and (self.omega_limits or not self.subject.stable):
            return False
        return self.origin.accepts(self, sources)

    # --- For the rules that take this claim as a premise, and so may take it to hold

    def is_about(self, system: Any) -> bool:
        """Return whether it is a graph of a model, of one element, or of another claim's system."""
        model = self.subject.model
        if isinstance(system, Element):
            return isinstance(model, Network) and equal(model.parts, system)
        if not isinstance(system, Claim):
            return model is not None and equal(model, system)
        if self is system:
            return True
        if self.omega_limits != system.omega_limits:
            return False
        if model is not None and system.subject.model is not None:
            return equal(model, system.subject.model)
        return (
            self.origin.is_like(system.origin)
            and len(self.premises) == len(system.premises) > 0
            and all(map(Claim.is_about, self.premises, system.premises))
        )

    def accepts(self, certificates: Sequence[Any]) -> bool:
        """Return whether some certificates of constraints are about the same system."""
        own = set(map(id, self.certificates))
        others = [proof for proof in certificates if id(proof) not in own]
        return not others or self._accepts(others)

    def accepts_stability(self, proof: Any) -> bool:
        """Return whether a proof of stability is about the same system."""
        return proof is not None and (
            proof is self.stability or self.origin.accepts_stability(self, proof)
        )


class Origin(ReadOnly, ABC):
    """How the system behind a graph is made. Each method may take the premises to hold."""

    #: The greatest L2 norm of the inputs that the graph covers; None stands for all.
    max_norm: float | None = None

    def grounds(self) -> Iterable[Proof]:
        """Return the proofs that it rests on, besides the premises."""
        return ()

    @abstractmethod
    def known_facts(self, graph: Claim) -> SystemFacts:
        """Return the most that may be said of the system; raise ValueError if there is none."""

    def band(self, graph: Claim) -> Limits:
        """Return the input frequencies that the graph covers."""
        return common_band(graph.premises)

    @abstractmethod
    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        """Return whether these are certificates of constraints on this system."""

    @abstractmethod
    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        """Return whether this is the proof of stability that the system needs."""

    def accepts_detectability(self, graph: Claim, proof: Any) -> bool:
        """Return whether this is a proof that the system is detectable."""
        return False

    def allows_soft_if_unstable(self, graph: Claim) -> bool:
        """Return whether the system has a soft graph even if it is not stable."""
        return not all(part.hard for part in graph.premises)

    def is_incremental(self, graph: Claim) -> bool:
        """Return whether the graph is of the differences between trajectories."""
        return are_incremental(*graph.premises)

    def is_like(self, other: "Origin") -> bool:
        """Return whether both make the same system of the same premises."""
        return equal(self, other)


class DirectOrigin(Origin):
    """A system that an oracle bounds directly, and proves stable or detectable as a whole."""

    def accepts_stability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, DirectProof)
            and proof.shows_stability
            and self.accepts(graph, [proof])
        )

    def accepts_detectability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, DirectProof)
            and proof.shows_detectability
            and self.accepts(graph, [proof])
        )


@dataclass(frozen=True)
class Computed(DirectOrigin):
    """The system is ``subject.model``, with inputs in the band ``omega_limits``."""

    def known_facts(self, graph: Claim) -> SystemFacts:
        if graph.subject.model is None or graph.premises:
            raise ValueError("A computed graph has a model, and no premises.")
        if graph.subject.model.dt is None and _needs_time_base(graph.subject.model):
            raise ValueError("A system with a delay needs a time base.")
        stable, detectable = graph.stability is not None, graph.detectability is not None
        return SystemFacts.of(graph.subject.model, stable=stable, detectable=detectable)

    def band(self, graph: Claim) -> Limits:
        return graph.omega_limits

    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        model = graph.subject.model
        if not isinstance(model, ExactModel):
            return False
        system = self._bounded(model)
        return (
            all(isinstance(proof, DirectProof) for proof in certificates)
            and all(equal(each, system) for each in distinct(p.system for p in certificates))
            and all(proof.band in (None, graph.omega_limits) for proof in certificates)
        )

    def accepts_detectability(self, graph: Claim, proof: Any) -> bool:
        # The normal form of a linear system has only the states of its response.
        has_all_states = isinstance(proof, NoHiddenMode) or not graph.subject.linear
        return has_all_states and super().accepts_detectability(graph, proof)

    def _bounded(self, model: ExactModel) -> ExactModel:
        """Return the system that the certificates must be about."""
        return model

    def allows_soft_if_unstable(self, graph: Claim) -> bool:
        # At one frequency it is the graph of a matrix.
        return graph.omega_limits is not None and graph.omega_limits[0] == graph.omega_limits[1]

    def is_like(self, other: Origin) -> bool:
        return isinstance(other, Computed)


@dataclass(frozen=True)
class Incremental(Computed):
    """The proofs are about the differences between the trajectories of ``subject.model``."""

    def _bounded(self, model: ExactModel) -> ExactModel:
        return model.increments()

    def is_incremental(self, graph: Claim) -> bool:
        return True


def _needs_time_base(model: Any) -> bool:
    """Uncertain elements need none: with no linear block beside them, they take every phase."""
    if isinstance(model, Network) and all(map(is_uncertain, model.blocks)):
        return any(isinstance(b, DelayElement) and b.lower == b.upper for b in model.blocks)
    return not getattr(model, "is_rational", True)


def all_hard(*graphs: Any) -> bool:
    """Return whether each graph is hard, or has only hard certificates, as a sector's has."""
    return all(g.hard or (g.certificates and all(c.hard for c in g.certificates)) for g in graphs)


def are_incremental(*graphs: Any) -> bool:
    """Return whether a connection or a loop test of these graphs is an incremental one."""
    return any(g.incremental for g in graphs) and all(g.covers_increments for g in graphs)


def all_stable(*graphs: Any) -> bool:
    """Return whether each graph's system is known to be causal and stable."""
    return all(graph.subject.stable for graph in graphs)


def common_time_base(first: Claim, second: Claim) -> TimeBase:
    """Return the time base that fits both graphs, or raise ValueError."""
    return shared_time_base(first.subject.dt, second.subject.dt, second.name)


def common_band(parts: tuple[Claim, ...]) -> Limits:
    """Return the input frequencies for which all the graphs hold; None stands for all."""
    bands = [part.omega_limits for part in parts if part.omega_limits]
    if not bands:
        return None
    # A band is kept in radians per unit of its own graph's time, and dt=True counts in samples.
    dt = common_time_base(parts[0], parts[-1])
    for own in (part.subject.dt for part in parts if part.omega_limits):
        if own is not None and own != dt:
            unit = "rad/sample" if own is True else f"rad/s at dt={own}"
            raise ValueError(
                f"A graph's band is in {unit}, and the other graph has dt={dt}; give both systems "
                "the same sampling time."
            )
    low, high = max(band[0] for band in bands), min(band[1] for band in bands)
    if low > high:
        raise ValueError(f"The graphs' bands must overlap; got {bands[0]} and {bands[1]}.")
    return low, high


def are_among(constraints: Any, proved: Any) -> bool:
    """Return whether each constraint is one of those that are proved, to the last bit."""
    available = set(map(tuple, np.reshape(proved, (-1, 4)).tolist()))
    return available.issuperset(map(tuple, np.reshape(constraints, (-1, 4)).tolist()))


def distinct(objects: Iterable[Any]) -> list[Any]:
    """Return each object once; the proofs of one graph share few systems."""
    return list({id(entry): entry for entry in objects}.values())


@dataclass(frozen=True, eq=False)
class KnownCertificate(DirectProof):
    """Says that `Pi` is one of the constraints that define `system`."""

    Pi: FloatArray
    system: ExactModel
    hard = True

    @property
    def shows_stability(self) -> bool:
        """A bound on the gain at every instant is stability, where there is no state."""
        return self.system.known_exactly and bool(self.Pi[0, 0] < 0)

    def follows(self) -> bool:
        """Return whether the system's definition gives this constraint."""
        return any(np.array_equal(self.Pi, Pi) for Pi in self.system.known_constraints())


@dataclass(frozen=True, eq=False)
class TruncatedCertificate(Proof):
    """Says that a soft constraint with a <= 0, of a stable causal system, is hard too.

    Cut the input off at time T. The supply after T is then ``a |y|^2``, which is not positive, so
    the supply up to T is at least that over all time.
    """

    source: Any
    hard = True

    @property
    def Pi(self) -> FloatArray:
        """As for the source."""
        return self.source.Pi

    def grounds(self) -> tuple[Proof, ...]:
        return (self.source,)

    def follows(self) -> bool:
        return bool(self.Pi[0, 0] <= 0)
