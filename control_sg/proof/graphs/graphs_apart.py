"""Two graphs that are apart prove their loop stable (the paper's Theorem 1).

If the inverse graph of ``sign H1`` is r > 0 away from that of ``tau H2``, the gain from w1 to y1 is
at most 1 / r. Soft graphs must be apart for every tau in (0, 1], and hard ones at tau = 1. An inner
signal may still grow if a zero of one system cancels an unstable pole of the other. Only a system
whose graph is unbounded can have such a pole, and only one whose graph holds 0 can block it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.constraints import invert, normalize, split, substitute
from control_sg.proof.arithmetic.floats import ComplexArray
from control_sg.proof.checker import Misfit, Proof, equal
from control_sg.proof.graphs.claim import Claim, all_hard, all_stable, are_among
from control_sg.proof.graphs.images import is_memoryless, unscaled_model
from control_sg.proof.graphs.separation import Outline, SeparationProof
from control_sg.proof.models.closed_loop import ClosedLoop
from control_sg.proof.models.linear import DelayForm, shared_time_base
from control_sg.proof.models.transfer_matrix import (
    TransferMatrix,
    boundary_distance,
    is_safely_stable,
    poles_of,
)
from control_sg.proof.multipliers.certificates import MultiplierStability

#: A least gain below this share of the typical one may be a zero that was rounded.
NEARLY_ZERO = 1e-9
# A closed-loop pole this near the boundary may be one on it that a rounded zero all but cancels.
LEAST_DECAY = 1e-12


def may_cancel(first: Claim, second: Claim) -> bool:
    """Return whether, in series or in a loop, one system may block a mode of the other."""
    zeros = blocking(first, second)
    if first.subject.linear and second.subject.linear:
        return bool(zeros)
    return not all(is_minimum_phase(unscaled_model(zero)) for zero in zeros)


def may_grow(graph: Claim) -> bool:
    """Return whether a graph's system may have an unstable mode, as far as the graph shows."""
    return not (graph.bounded or is_memoryless(unscaled_model(graph)))


def blocking(first: Claim, second: Claim) -> list[Claim]:
    """Return those of the two that may block an input while the other has an unstable mode."""
    return [
        zero
        for pole, zero in ((first, second), (second, first))
        if may_grow(pole) and not _is_clear_of_zero(zero)
    ]


def _is_clear_of_zero(graph: Claim) -> bool:
    """Return whether a constraint keeps the graph away from 0, by more than a rounding error."""
    a, b, c = split(normalize(graph.constraints))
    with np.errstate(all="ignore"):
        reach = np.abs(b) + np.sqrt(np.maximum(b * b - a * c, 0))
        size = (reach / -a)[a < 0].min() if graph.bounded else graph.scale or 1.0
        return bool(np.any((c < 0) & (-c / reach > NEARLY_ZERO * size)))


def is_minimum_phase(model: Any) -> bool:
    """Return whether a model is linear and has no finite zero that could cancel a mode."""
    return isinstance(model, DelayForm) and not model.internal and model.core.is_minimum_phase


def check_sides(first: Any, second: Any) -> None:
    """Raise an error unless two systems can be joined in a loop."""
    if first.shape and second.shape and first.shape != second.shape[::-1]:
        raise Misfit(
            "sys2 must be {1}x{0} (outputs by inputs), as sys1 is {0}x{1}; got {2}x{3}.".format(
                *first.shape, *second.shape
            )
        )
    for one, other in ((first, second), (second, first)):
        if one.shape is None and other.shape and other.shape[0] != other.shape[1]:
            raise Misfit(
                "A loop with a scalar gain or a sector needs a square system; got {}x{} (outputs "
                "by inputs).".format(*other.shape)
            )
    shared_time_base(first.dt, second.dt, "sys2")


def _has_stable_determinant(
    first: TransferMatrix, second: TransferMatrix, sign: int, discrete: bool
) -> bool:
    """With ``u = M v`` and ``y = N v`` for each, ``w = [[M1, -sign N2], [-N1, M2]] v``."""
    size = max(first.shape)
    columns = [
        column[size:] + tuple(poly.combine(-1, p) for p in column[:size])
        for column in first.squared().columns()
    ] + [
        tuple(poly.combine(-sign, p) for p in column[:size]) + column[size:]
        for column in second.squared().columns()
    ]
    determinant = poly.determinant(columns)
    # Only if no degree is lost is each signal a proper function of w.
    degree = sum(max(map(len, column)) - 1 for column in columns)
    return (
        len(determinant) - 1 == degree
        and is_safely_stable(determinant, discrete)
        and all_decay(poles_of(determinant, discrete), discrete)
    )


def all_decay(poles: ComplexArray, discrete: bool) -> bool:
    size = 1.0 if discrete else np.abs(poles).max(initial=0)
    return bool(np.all(boundary_distance(poles, discrete) > LEAST_DECAY * size))


class Margins(NamedTuple):
    """The distance of the two regions, and the factors on H2 between which they stay apart."""

    distance: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class GraphsApart(Proof):
    """The graphs of H1 and H2 are apart, so that the gain from w1 to y1 is finite.

    Attributes
    ----------
    fixed, scaled : Outline
        Those of the inverse graph of ``sign * H1``, and of the graph of H2.
    closest : (complex, complex) or None
        Estimates of their closest points; None if one has no finite point.
    estimate : Margins
        As much of it is confirmed as rationals can.
    inner : MultiplierStability or None
        That all states of a linear loop decay, where a pole may cancel and the loop is large.
    """

    first: Claim
    second: Claim
    sign: int
    hard: bool
    fixed: Outline
    scaled: Outline
    closest: tuple[complex, complex] | None
    estimate: Margins
    inner: Proof | None = None

    def grounds(self) -> Iterable[Proof]:
        return filter(None, (self.first, self.second, self.inner))

    def follows(self) -> bool:
        first, second = graphs = self.first, self.second
        check_sides(first.subject, second.subject)
        is_of_kind = all_hard(*graphs) if self.hard else all_stable(*graphs) and second.bounded
        return (
            self.sign in (-1, 1)
            and all(isinstance(graph, Claim) and not graph.omega_limits for graph in graphs)
            and all(graph.origin.max_norm is None for graph in graphs)
            and is_of_kind
            and not any(graph.subject.hidden_instability for graph in graphs)
            and are_among(self.fixed.edges, substitute(invert(first.constraints), self.sign, 0))
            and are_among(self.scaled.edges, second.constraints)
            and self.is_apart
            and (not self.needs_inner_proof or self.has_stable_states)
        )

    @cached_property
    def confirmed(self) -> Margins:
        """The part of the estimate that holds in rationals."""
        distance, lower, upper = self.estimate
        if not (distance > 0 or upper > 0):
            return Margins(0.0, 0.0, 0.0)
        proof = SeparationProof(self.fixed, self.scaled)
        if self.closest is None:
            distance = np.inf if any(side.has_no_finite_point() for side in proof.sides) else 0.0
        elif distance > 0:
            distance = min(distance, proof.distance(*self.closest))
        if not self.hard:
            # The gap must not close as tau goes to 0: some constraint must exclude 0 itself.
            excludes_zero = np.any(self.fixed.edges[:, 1, 1] < 0) and upper > 0
            return Margins(distance, 0.0, proof.last_factor(0.0, upper) if excludes_zero else 0.0)
        if not (distance > 0 and 0 <= lower <= 1 <= upper):
            return Margins(distance, 0.0, 0.0)
        return Margins(distance, proof.last_factor(1.0, lower), proof.last_factor(1.0, upper))

    @property
    def is_apart(self) -> bool:
        """Whether the regions are apart as they are, and in the soft test for every smaller tau."""
        return self.confirmed.distance > 0 and self.confirmed.upper >= 1

    @property
    def bounds_every_signal(self) -> bool:
        """Whether its bound on y1 is one on all signals of the loop, and so on all states."""
        first, second = self.first.subject, self.second.subject
        return second.stable or (first.linear and second.linear)

    @property
    def needs_inner_proof(self) -> bool:
        """Whether the loop is linear, and the graphs leave open that an inner signal grows."""
        if not (self.hard and self.first.subject.linear and self.second.subject.linear):
            return False
        # A bounded region would bound the inner signals.
        return not (self.fixed.bounded or self.scaled.bounded) or may_cancel(
            self.first, self.second
        )

    @cached_property
    def has_stable_states(self) -> bool:
        """Whether every state of the linear loop decays: by `inner`, or by Routh's test."""
        first, second = self.first.subject.model, self.second.subject.model
        if not (isinstance(first, DelayForm) and isinstance(second, DelayForm)):
            return False
        loop = ClosedLoop(first, second, self.sign)
        if isinstance(self.inner, MultiplierStability):
            return equal(self.inner.system, loop.network)
        if (matrices := transfer_matrices(loop)) is None:
            return False
        return _has_stable_determinant(*matrices, self.sign, bool(loop.dt))


def transfer_matrices(loop: ClosedLoop) -> tuple[TransferMatrix, TransferMatrix] | None:
    """Return those of the sides of a linear loop that suits Routh's test: scalar, or improper."""
    if not (loop.first.is_rational and loop.second.is_rational):
        return None
    first, second = (side.core.sized(max(loop.shape)) for side in (loop.first, loop.second))
    if max(loop.shape) > 1 and first.is_proper and second.is_proper:
        return None
    forward, back = first.transfer_matrix, second.transfer_matrix
    return None if forward is None or back is None else (forward, back)


@dataclass(frozen=True, eq=False)
class StatedMargins(Proof):
    """A loop test passes, with at least these margins."""

    margins: Margins
    test: GraphsApart

    def grounds(self) -> Iterable[Proof]:
        return (self.test,)

    def follows(self) -> bool:
        (distance, lower, upper), known = self.margins, self.test.confirmed
        is_within = 0 < distance <= known.distance and known.lower <= lower and upper <= known.upper
        return isinstance(self.test, GraphsApart) and is_within
