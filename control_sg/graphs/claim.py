"""What a graph claims of which system, and the check that its proofs are proofs of that claim.

The graph's `origin` records the system: a model, or an operation on other graphs, the premises.
A graph *owns* a proof if the proof is about its system. It is *backed* if it owns a proof of all
that it claims. Whether those proofs hold is a separate check, which `verify` adds.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self, TypeVar

import numpy as np

from control_sg.bounds.derived_certificates import TruncatedCertificate
from control_sg.bounds.oracle import Certificate, Inference, Oracle, Proof
from control_sg.graphs.indices import Indices
from control_sg.graphs.model_identity import (
    Band,
    are_about,
    equal,
    same_model,
    shows_detectability,
    shows_stability,
)
from control_sg.system_interface import Model, TimeBase, changes_response, shared_time_base


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemFacts:
    """What a loop test must know of the system behind a graph.

    Attributes
    ----------
    model : Model or None
        The system itself; None for a graph that was derived from others.
    shape, dt, linear, hidden_instability
        As for a `Model`.
    stable : bool
        Whether it is known to be causal and stable, as the soft test requires.
    """

    model: Model | None = None
    shape: tuple[int, int] | None = None
    dt: float | bool | None = None
    linear: bool = False
    hidden_instability: str | None = None
    stable: bool = False

    @classmethod
    def of(cls, model: Model, *, stable: bool, detectable: bool = False) -> "SystemFacts":
        """Return the facts about a system, given what is proved of its state."""
        hidden = model.hidden_instability
        # A linear model's own test of its modes is complete. A nonlinear one needs a proof.
        if not (hidden or model.linear or stable or detectable) and not model.is_memoryless:
            hidden = (
                f"{model.name} may have a hidden unstable mode: no storage shows that its state "
                "stays small when its input and output do."
            )
        facts = {name: getattr(model, name) for name in ("shape", "dt", "linear")}
        return cls(model=model, stable=stable, hidden_instability=hidden, **facts)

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


class Origin(ABC):
    """How the system behind a graph is made. Each method may take the premises to be backed."""

    @abstractmethod
    def subject(self, graph: "Claim") -> SystemFacts:
        """Return the most that may be said of the system; raise ValueError if there is none."""

    def band(self, graph: "Claim") -> Band:
        """Return the input frequencies that the graph covers."""
        return common_band(graph.premises)

    @abstractmethod
    def owns(self, graph: "Claim", certificates: Sequence[Any]) -> bool:
        """Return whether these are certificates of constraints on this system."""

    @abstractmethod
    def owns_stability(self, graph: "Claim", proof: Any) -> bool:
        """Return whether this is the proof of stability that the system needs."""

    def owns_detectability(self, graph: "Claim", proof: Any) -> bool:
        """Return whether this is a proof that the system is detectable."""
        return False

    def is_soft_anyway(self, graph: "Claim") -> bool:
        """Return whether the system has a soft graph even if it is not stable."""
        return not all(part.hard for part in graph.premises)

    def is_incremental(self, graph: "Claim") -> bool:
        """Return whether the graph is of the differences between trajectories."""
        return are_incremental(*graph.premises)

    def is_like(self, other: "Origin") -> bool:
        """Return whether both make the same system of the same premises."""
        return equal(self, other)


class DirectOrigin(Origin):
    """A system that an oracle bounds directly, and proves stable or detectable as a whole."""

    def owns_stability(self, graph: "Claim", proof: Any) -> bool:
        return shows_stability(proof) and self.owns(graph, [proof])

    def owns_detectability(self, graph: "Claim", proof: Any) -> bool:
        return shows_detectability(proof) and self.owns(graph, [proof])


@dataclass(frozen=True)
class Computed(DirectOrigin):
    """The system is ``subject.model``, with inputs in the band ``omega_limits``."""

    def subject(self, graph: "Claim") -> SystemFacts:
        if graph.subject.model is None or graph.premises:
            raise ValueError("A computed graph has a model, and no premises.")
        stable, detectable = graph.stability is not None, graph.detectability is not None
        return SystemFacts.of(graph.subject.model, stable=stable, detectable=detectable)

    def band(self, graph: "Claim") -> Band:
        return graph.omega_limits

    def owns(self, graph: "Claim", certificates: Sequence[Any]) -> bool:
        model = graph.subject.model
        if model is None or changes_response(model.assumptions):
            return False
        return are_about(certificates, self._bounded(model), graph.omega_limits)

    def _bounded(self, model: Model) -> Model:
        """Return the system that the certificates must be about."""
        return model

    def is_soft_anyway(self, graph: "Claim") -> bool:
        # At one frequency it is the graph of a matrix.
        return graph.omega_limits is not None and graph.omega_limits[0] == graph.omega_limits[1]

    def is_like(self, other: Origin) -> bool:
        return isinstance(other, Computed)


@dataclass(frozen=True)
class Incremental(Computed):
    """The proofs are about the differences between the trajectories of ``subject.model``."""

    def _bounded(self, model: Model) -> Model:
        return model.increments()

    def is_incremental(self, graph: "Claim") -> bool:
        return True


@dataclass(frozen=True)
class Stored(Computed):
    """A graph pickled by release e81786c, whose check was weaker: its proofs are verified again."""

    def owns(self, graph: "Claim", certificates: Sequence[Any]) -> bool:
        return super().owns(graph, certificates) and all(proof.verify() for proof in certificates)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Claim(Indices, Inference):
    """A region, the system whose graph it holds, and the proofs; see `ScaledGraph`."""

    hard: bool = False
    certified: bool = False
    certificates: tuple[Certificate, ...] = ()
    stability: Proof | None = None
    detectability: Proof | None = None
    origin: Origin = field(default_factory=Computed)
    premises: tuple[Self, ...] = ()
    subject: SystemFacts = field(default_factory=SystemFacts)
    omega_limits: tuple[float, float] | None = None
    assumed: bool = False
    sysname: str = "graph"
    method: str | None = None
    storage: str | None = None
    gap: float | None = None
    scale: float | None = None
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def assemble(
        cls, oracle: Oracle, certificates: Sequence[Certificate], model: Model | None, **facts: Any
    ) -> Self:
        """Return the graph that an oracle's answers prove; with no model, only its region."""
        if model is not None:
            proofs = {name: getattr(oracle, name) for name in ("stability", "detectability")}
            stable, detectable = (proof is not None for proof in proofs.values())
            subject = SystemFacts.of(model, stable=stable, detectable=detectable)
            facts |= proofs | {"subject": subject, "sysname": model.name}
            certified = oracle.certified and not changes_response(model.assumptions)
            facts |= {"hard": oracle.hard, "certified": certified}
        facts |= {"method": oracle.method, "storage": oracle.storage}
        constraints = np.array([certificate.Pi for certificate in certificates])
        return cls(constraints, certificates=tuple(certificates), **facts)

    @property
    def typical_size(self) -> float:
        return self.scale if self.scale and not self.bounded else super().typical_size

    @property
    def incremental(self) -> bool:
        """Whether it holds the scaled relative graph; it then holds the scaled graph too."""
        return self.origin.is_incremental(self)

    @property
    def covers_increments(self) -> bool:
        """Whether it is incremental, or of a linear system, whose two kinds are one."""
        return self.incremental or self.subject.linear

    @property
    def status(self) -> str:
        """'certified', 'assumed' or 'not certified'."""
        return "certified" if self.certified else "assumed" if self.assumed else "not certified"

    def hardened(self) -> Self:
        """Return a bound of the hard graph, from this graph's constraints alone.

        The discs and half-planes of a stable causal system's soft graph hold over every horizon;
        its holes need not. ``sg_overapprox(sys, hard=True)`` can be tighter.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> circle = sg.sg_overapprox(ct.tf(1, [1, 1]))
        >>> circle.contains(0.5), circle.hardened().contains(0.5)
        (False, True)
        """
        if self.hard:
            return self
        keep = (self.constraints[:, 0, 0] <= 0) & self.subject.stable
        if self.certificates:
            keep |= [certificate.hard for certificate in self.certificates]
        if self.omega_limits or not (self.subject.stable or keep.all()):
            raise ValueError(
                f"{self.sysname} is a soft graph that says nothing of finite horizons: it is over "
                "a band, or of a system that is not known to be stable and causal. Compute the "
                "graph with hard=True."
            )
        certificates = tuple(
            certificate if certificate.hard else TruncatedCertificate(certificate)
            for certificate in compress(self.certificates, keep)
        )
        changes: dict[str, Any] = {"certificates": certificates, "hard": True, "gap": None}
        return replace(self, constraints=self.constraints[keep], **changes)

    @property
    def _term(self) -> str:
        return f"({self.sysname})" if " " in self.sysname else self.sysname

    @cached_property
    def backed(self) -> bool:
        """Whether it is certified, and each of its claims has a proof that is about that claim.

        Loop tests ask for this. It does not check again that the proofs hold, as `verify` does.
        A model with a common factor has a certified graph, but may hide a mode, and is not backed.
        """
        try:
            if self.subject.model is not None and self.subject.model.is_conditional:
                return False
            return all(part.backed for part in self.premises) and self._follows()
        except Exception:
            # A record that was altered, or stored by another version, may raise anything.
            return False

    def verify(self) -> bool:
        """Check that the proofs are about this system, band and kind, and that they hold.

        The premises are checked too. No solver is used, and a proof that cannot be read counts as
        one that fails.

        Examples
        --------
        >>> import dataclasses
        >>> import control_sg as sg
        >>> small, large = sg.sg_overapprox([sg.Sector(0, 1), sg.Sector(0, 9)])
        >>> small.verify(), dataclasses.replace(small, subject=large.subject).verify()
        (True, False)
        """
        return super().verify()

    def _grounds(self) -> tuple[Proof, ...]:
        proofs = filter(None, [self.stability, self.detectability])
        return (*self.certificates, *proofs, *self.premises)

    def _follows(self) -> bool:
        origin, stable = self.origin, self.subject.stable
        proved = np.reshape([proof.Pi for proof in self.certificates], (-1, 2, 2))
        return bool(
            self.certified
            and np.array_equal(self.constraints, proved)
            and (not self.hard or all(proof.hard for proof in self.certificates))
            and _follows_from(self.subject, origin.subject(self))
            and self.omega_limits == origin.band(self)
            and (self.hard or stable or origin.is_soft_anyway(self))
            and (self.stability is not None or not stable)
            and (self.stability is None or origin.owns_stability(self, self.stability))
            and (self.detectability is None or origin.owns_detectability(self, self.detectability))
            and _origin_owns(self, self.certificates)
        )


Graph = TypeVar("Graph", bound=Claim)


def owns(premise: Claim, certificates: Sequence[Any]) -> bool:
    """Return whether certificates are about the system of a graph that is backed."""
    own = set(map(id, premise.certificates))
    others = [proof for proof in certificates if id(proof) not in own]
    return not others or _origin_owns(premise, others)


def owns_stability(premise: Claim, proof: Any) -> bool:
    """Return whether a proof of stability is about the system of a graph that is backed."""
    return proof is not None and (
        proof is premise.stability or premise.origin.owns_stability(premise, proof)
    )


def same_system(first: Claim, second: Claim) -> bool:
    """Return whether two graphs, of either kind, record the same system and band."""
    if first is second:
        return True
    if first.omega_limits != second.omega_limits:
        return False
    one, other = first.subject.model, second.subject.model
    if one is not None and other is not None:
        return same_model(one, other)
    return (
        first.origin.is_like(second.origin)
        and len(first.premises) == len(second.premises) > 0
        and all(map(same_system, first.premises, second.premises))
    )


def all_hard(*graphs: Claim) -> bool:
    """Return whether each graph is hard, or has only hard certificates, as a sector's has."""
    return all(g.hard or (g.certificates and all(c.hard for c in g.certificates)) for g in graphs)


def are_incremental(*graphs: Claim) -> bool:
    """Return whether a connection or a loop test of these graphs is an incremental one."""
    return any(g.incremental for g in graphs) and all(g.covers_increments for g in graphs)


def all_stable(*graphs: Claim) -> bool:
    """Return whether each graph's system is known to be causal and stable."""
    return all(graph.subject.stable for graph in graphs)


def common_time_base(first: Claim, second: Claim) -> TimeBase:
    """Return the time base that fits both graphs, or raise ValueError."""
    return shared_time_base(first.subject.dt, second.subject.dt, second.sysname)


def common_band(parts: tuple[Claim, ...]) -> Band:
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


def _origin_owns(graph: Claim, certificates: Sequence[Any]) -> bool:
    sources = [c.source if isinstance(c, TruncatedCertificate) else c for c in certificates]
    truncated = any(isinstance(proof, TruncatedCertificate) for proof in certificates)
    # A truncated input has frequencies outside the band, and an unstable system's response to it
    # need not have finite energy.
    if truncated and (graph.omega_limits or not graph.subject.stable):
        return False
    return graph.origin.owns(graph, sources)


def _follows_from(stated: SystemFacts, known: SystemFacts) -> bool:
    """Return whether the stated facts are the known ones, or more cautious."""
    if stated.model is not None and not (known.model and same_model(stated.model, known.model)):
        return False
    return (
        (stated.shape, stated.linear, stated.dt) == (known.shape, known.linear, known.dt)
        and (stated.dt is True) == (known.dt is True)
        and (known.stable or not stated.stable)
        and bool(stated.hidden_instability or not known.hidden_instability)
    )
