"""The certificate of a graph: what it claims of which system, and the proofs of that claim.

Its `origin` records the system: a model, or an operation on other graphs, the premises. A claim
*owns* a proof if the proof is about its system, and it follows if it owns a proof of all that it
says.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.constraints import invert, substitute
from control_sg.proof.arithmetic.floats import FloatArray, ReadOnly
from control_sg.proof.checker import DirectProof, Proof, equal
from control_sg.proof.frequency.certificates import NoHiddenMode
from control_sg.proof.models.linear import ExactModel, TimeBase, shared_time_base

Limits = tuple[float, float] | None  # a band of frequencies in rad/s; None stands for all
#: The factor and the offset of an affine map, or None for inversion.
AffineMap = tuple[float | Fraction, float | Fraction] | None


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
        if getattr(model, "may_hide_mode", False) or not is_shown:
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
        return (*self.certificates, *proofs, *self.premises)

    def follows(self) -> bool:
        origin, stable = self.origin, self.subject.stable
        proved = np.reshape([proof.Pi for proof in self.certificates], (-1, 2, 2))
        return bool(
            np.array_equal(self.constraints, proved)
            and all(isinstance(premise, Claim) for premise in self.premises)
            and (not self.hard or all(proof.hard for proof in self.certificates))
            and _follows_from(self.subject, origin.known_facts(self))
            and self.omega_limits == origin.band(self)
            and (self.hard or stable or origin.allows_soft_if_unstable(self))
            and (self.stability is not None or not stable)
            and (self.stability is None or origin.owns_stability(self, self.stability))
            and (self.detectability is None or origin.owns_detectability(self, self.detectability))
            and _origin_owns(self, self.certificates)
        )


class Origin(ReadOnly, ABC):
    """How the system behind a graph is made. Each method may take the premises to hold."""

    @abstractmethod
    def known_facts(self, graph: Claim) -> SystemFacts:
        """Return the most that may be said of the system; raise ValueError if there is none."""

    def band(self, graph: Claim) -> Limits:
        """Return the input frequencies that the graph covers."""
        return common_band(graph.premises)

    @abstractmethod
    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        """Return whether these are certificates of constraints on this system."""

    @abstractmethod
    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        """Return whether this is the proof of stability that the system needs."""

    def owns_detectability(self, graph: Claim, proof: Any) -> bool:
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

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, DirectProof) and proof.shows_stability and self.owns(graph, [proof])
        )

    def owns_detectability(self, graph: Claim, proof: Any) -> bool:
        return (
            isinstance(proof, DirectProof)
            and proof.shows_detectability
            and self.owns(graph, [proof])
        )


@dataclass(frozen=True)
class Computed(DirectOrigin):
    """The system is ``subject.model``, with inputs in the band ``omega_limits``."""

    def known_facts(self, graph: Claim) -> SystemFacts:
        if graph.subject.model is None or graph.premises:
            raise ValueError("A computed graph has a model, and no premises.")
        if graph.subject.model.dt is None and not getattr(graph.subject.model, "is_rational", True):
            raise ValueError("A system with a delay needs a time base.")
        stable, detectable = graph.stability is not None, graph.detectability is not None
        return SystemFacts.of(graph.subject.model, stable=stable, detectable=detectable)

    def band(self, graph: Claim) -> Limits:
        return graph.omega_limits

    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        model = graph.subject.model
        if not isinstance(model, ExactModel):
            return False
        system = self._bounded(model)
        return (
            all(isinstance(proof, DirectProof) for proof in certificates)
            and all(equal(each, system) for each in distinct(p.system for p in certificates))
            and all(proof.band in (None, graph.omega_limits) for proof in certificates)
        )

    def owns_detectability(self, graph: Claim, proof: Any) -> bool:
        # The normal form of a linear system has only the states of its response.
        has_all_states = isinstance(proof, NoHiddenMode) or not graph.subject.linear
        return has_all_states and super().owns_detectability(graph, proof)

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


def are_about(premise: Claim, certificates: Sequence[Any]) -> bool:
    """Return whether certificates are about the system of a graph that holds."""
    own = set(map(id, premise.certificates))
    others = [proof for proof in certificates if id(proof) not in own]
    return not others or _origin_owns(premise, others)


def is_stability_of(premise: Claim, proof: Any) -> bool:
    """Return whether a proof of stability is about the system of a graph that holds."""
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
        return equal(one, other)
    return (
        first.origin.is_like(second.origin)
        and len(first.premises) == len(second.premises) > 0
        and all(map(same_system, first.premises, second.premises))
    )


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
    if stated.model is not None and not (known.model and equal(stated.model, known.model)):
        return False
    return (
        (stated.shape, stated.linear, stated.dt) == (known.shape, known.linear, known.dt)
        and (stated.dt is True) == (known.dt is True)
        and (known.stable or not stated.stable)
        and bool(stated.hidden_instability or not known.hidden_instability)
    )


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
class MappedCertificate(Proof):
    """Says that `Pi` is the image of a proved constraint.

    Attributes
    ----------
    Pi : (2, 2) array
    source : certificate
    affine : (factor, offset) or None
        The map ``factor * z + offset``; None stands for inversion.
    """

    Pi: FloatArray
    source: Any
    affine: AffineMap

    @property
    def hard(self) -> bool:
        """As for the source."""
        return self.source.hard

    def grounds(self) -> tuple[Proof, ...]:
        return (self.source,)

    def follows(self) -> bool:
        image = substitute(self.source.Pi, *self.affine) if self.affine else invert(self.source.Pi)
        return np.array_equal(self.Pi, image)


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


@dataclass(frozen=True)
class Image(Origin):
    """The system is ``factor * H + offset``, or the inverse of H if `affine` is None."""

    affine: AffineMap

    def facts(self, source: Claim, name: str) -> SystemFacts:
        """Return what is known of the image of a graph."""
        subject = source.subject
        if self.affine is None:
            # The inverse of a stable system need be neither stable nor causal.
            return replace(subject.padded(), stable=False)
        factor, offset = self.affine
        subject = subject.padded() if offset else replace(subject, model=None)
        hides = factor == 0 and not (subject.stable or is_memoryless(unscaled_model(source)))
        return subject.hiding(name) if hides else subject

    def known_facts(self, graph: Claim) -> SystemFacts:
        (source,) = graph.premises
        return self.facts(source, "It")

    def owns(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        return are_images(certificates, graph.premises[0], [self.affine])

    def owns_stability(self, graph: Claim, proof: Any) -> bool:
        return is_stability_of(graph.premises[0], proof)


def are_images(certificates: Sequence[Any], source: Claim, maps: Sequence[AffineMap]) -> bool:
    """Return whether certificates are those of a graph's system, under these maps in turn."""
    for affine in reversed(maps):
        if not all(isinstance(c, MappedCertificate) and c.affine == affine for c in certificates):
            return False
        certificates = [certificate.source for certificate in certificates]
    return are_about(source, certificates)


def unscaled_model(graph: Claim) -> Any:
    """Return the model of which a graph's system is a nonzero multiple, if there is one."""
    while isinstance(graph.origin, Image):
        affine = graph.origin.affine
        if affine is None or not affine[0] or affine[1]:
            return None
        graph = graph.premises[0]
    return graph.subject.model


def is_memoryless(model: Any) -> bool:
    """Return whether a model is known to have no state, and so no mode to hide."""
    return model is not None and model.is_memoryless
