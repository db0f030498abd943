"""Linear elements that are not known exactly: a constant gain, a constant delay, stable dynamics.

Each is a nominal member plus an error e, which is some linear time-invariant map of the element's
input. So at each frequency e and that input meet some quadratic constraints, and the multipliers of
those may be chosen anew at every frequency. The responses that meet the constraints are a convex
set, which holds every member. A claim about a system with such elements is about all its members.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from math import inf, sqrt
from typing import Any, Self

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, ReadOnly
from control_sg.proof.arithmetic.rational import dot, exact, identity, rounded_up
from control_sg.proof.models.block_diagram import BlockDiagram, Delay, connect, in_series
from control_sg.proof.models.elements import Element, require
from control_sg.proof.models.linear import WHOLE_SAMPLES, LinearBlock, TimeBase
from control_sg.proof.models.normal_form import NormalForm
from control_sg.proof.models.sectors import SectorElement
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio

#: A range of one sign whose ends are in a greater ratio is halved at their geometric mean.
WIDE_RATIO = 4.0
#: A change of delay by at most h changes a response by at most ``|h s / (1 + h s / CORNER)|``,
#: since ``1 / sin(x)^2 >= 1 / x^2 + 1 / 3``. That needs a number of at least the root of 12.
CORNER = Fraction(7, 2)
Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class UnknownResponse(ReadOnly):
    """A block that reads the signals v, and whose output e meets ``(v, e)* form (v, e) >= 0``.

    That holds for each of the `forms` at every frequency, and each of the `zeros` gives exactly 0.
    The first form bounds the size of e. Each entry is 0, or 1 or j with either sign. Blocks of one
    `source` have the same response.
    """

    shape: tuple[int, int]
    forms: tuple[ComplexArray, ...]
    source: Any
    zeros: tuple[ComplexArray, ...] = ()

    def is_same(self, other: "UnknownResponse") -> bool:
        """Return whether another block has the same response."""
        return self is other or (is_uncertain(self.source) and self.source.is_same(other.source))

    @classmethod
    def contraction(cls, shape: tuple[int, int], source: Any) -> "UnknownResponse":
        """Return the block with ``|e| <= |v|``."""
        errors, reads = shape
        return cls(shape, (np.diag(np.repeat([1.0, -1.0], [reads, errors])) + 0j,), source)


@dataclass(frozen=True)
class NominalDelay(Delay):
    """The delay in the middle of a range, in continuous time.

    Above the frequency `blind` the constraints on its error allow any factor in the unit disc. Its
    own phase then changes nothing, and an inequality may leave it out.
    """

    blind: float = inf


@dataclass(frozen=True, eq=False)
class UncertainElement(Element):
    """A linear element from `lower` to `upper`. Those of one kind, range and `key` are one."""

    lower: float
    upper: float
    key: str
    size: int = 1
    name: str = "the uncertain element"

    def __post_init__(self) -> None:
        require(-inf < self.lower <= self.upper < inf, "An uncertain range must be finite.")
        require(self.size == 1 or isinstance(self, DynamicsElement), "It must have one channel.")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return 0, self.size, self.size

    @property
    def feedthrough_sector(self) -> SectorElement:
        """A sector that holds what any member passes on in no time."""
        return SectorElement(self.lower, self.upper, self.size, name=self.name)

    def is_same(self, other: Any) -> bool:
        """Return whether another block is this element, in another place or in the same."""
        names = "key", "lower", "upper", "size"
        is_alike = type(other) is type(self)
        return is_alike and all(getattr(self, name) == getattr(other, name) for name in names)

    def increments(self, discrete: bool) -> Self:
        return self

    def middle(self, dt: TimeBase) -> Fraction:
        """Return the value of the nominal member."""
        return (Fraction(self.lower) + Fraction(self.upper)) / 2

    def member(self, value: Fraction, dt: TimeBase) -> BlockDiagram:
        """Return the member with this value."""
        return BlockDiagram.gain(exact(value) * identity(self.size))

    def opened(self, dt: TimeBase) -> BlockDiagram:
        """Return it as its nominal member and an `UnknownResponse`."""
        middle = self.middle(dt)
        if self.lower == self.upper:
            return self.member(middle, dt)
        e, u = np.split(identity(2 * self.size), 2)
        radius = exact(Fraction(self.upper) - middle)
        nominal = dot(self.member(middle, dt).wiring, u)
        return BlockDiagram((self._error(),), np.vstack([radius * u, nominal + e]))

    def causal_form(self) -> BlockDiagram:
        """Return it in continuous time, with a causal error whose gain is at most 1."""
        return self.opened(0)

    def _error(self) -> UnknownResponse:
        return UnknownResponse.contraction((self.size, self.size), self)

    def halves(self, dt: TimeBase) -> Ranges:
        """Return two narrower ranges that together have all the members; none if it has none."""
        return ()


@dataclass(frozen=True, eq=False)
class DynamicsElement(UncertainElement):
    """Any stable linear system of `size` channels with a gain of at most `upper`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.lower == -self.upper and self.size > 0, "Its range must lie about 0.")


@dataclass(frozen=True, eq=False)
class GainElement(UncertainElement):
    """A constant real gain. The LMIs take it for a sector, which asks for more than is needed.

    The block is that gain less the `offset`. A reciprocal needs that: it has no diagram about 0.
    """

    offset: float = 0.0

    @property
    def feedthrough_sector(self) -> SectorElement:
        lower, upper = (Fraction(end) - Fraction(self.offset) for end in (self.lower, self.upper))
        return SectorElement(-rounded_up(-lower), rounded_up(upper), name=self.name)

    def member(self, value: Fraction, dt: TimeBase) -> BlockDiagram:
        return super().member(value - Fraction(self.offset), dt)

    def known_constraints(self) -> FloatArray:
        return self.feedthrough_sector.known_constraints()

    def normal_form(self, discrete: bool) -> NormalForm:
        return self.feedthrough_sector.normal_form(discrete)

    def _error(self) -> UnknownResponse:
        """The ratio of e to v is real."""
        return replace(super()._error(), zeros=(np.array([[0, 1j], [-1j, 0]]),))

    def halves(self, dt: TimeBase) -> Ranges:
        near, far = sorted((self.lower, self.upper), key=abs)
        cut = float(self.middle(dt))
        if near and far / near > WIDE_RATIO:
            cut = near * sqrt(far / near)
        return ((self.lower, cut), (cut, self.upper)) if self.lower < cut < self.upper else ()


@dataclass(frozen=True, eq=False)
class DelayElement(UncertainElement):
    """A constant delay in seconds. In discrete time it is a whole number of samples."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.lower >= 0, "A delay must not be negative.")

    @property
    def has_feedthrough(self) -> bool:  # type: ignore[override]
        return not self.lower

    @property
    def feedthrough_sector(self) -> SectorElement:
        return SectorElement(0.0, float(self.has_feedthrough), name=self.name)

    def lengths(self, dt: TimeBase) -> tuple[Fraction, Fraction]:
        """Return the two ends as a `Delay` takes them."""
        if not dt:
            return Fraction(self.lower), Fraction(self.upper)
        samples = np.array([self.lower, self.upper]) / dt
        require(
            np.all(np.abs(samples - np.rint(samples)) <= WHOLE_SAMPLES * samples),
            f"The ends of {self.name} must be whole numbers of samples, as dt={dt}; got "
            f"{samples[0]:g} and {samples[1]:g} samples.",
        )
        return Fraction(round(samples[0])), Fraction(round(samples[1]))

    def middle(self, dt: TimeBase) -> Fraction:
        total = sum(self.lengths(dt), Fraction(0))
        return total // 2 * Fraction(dt) if dt else total / 2

    def member(self, value: Fraction, dt: TimeBase) -> BlockDiagram:
        length = Fraction(round(value / Fraction(dt))) if dt else value
        return BlockDiagram.of(Delay(length)) if length else BlockDiagram.gain([[1.0]])

    def opened(self, dt: TimeBase) -> BlockDiagram:
        """The nominal delay acts on ``u + e``, and ``(u + e) / u`` lies on an arc about 1.

        That arc is in the unit disc. It reaches no farther from 1 than the gain of a weight W, so
        on it ``|e| <= |W u|``, and the real part of ``e / u`` is at least ``-|W|^2 / 2``.
        """
        (shortest, longest), nominal = self.lengths(dt), self.member(self.middle(dt), dt)
        if shortest == longest:
            return nominal
        forms = (
            np.diag([0.0, 1.0, -1.0]),
            np.array([[0, 0, -1.0], [0, 0, 0], [-1.0, 0, -1.0]]),
            np.array([[0, 0, 1.0], [0, 1.0, 0], [1.0, 0, 0]]),
        )
        error = UnknownResponse((1, 2), tuple(form + 0j for form in forms), self)
        reach = longest - (shortest + longest) // 2 if dt else (longest - shortest) / 2
        if not dt:
            # There the gain of the weight exceeds 2.
            nominal = BlockDiagram.of(NominalDelay(self.middle(dt), float(3 / reach)))
        parts = [BlockDiagram.of(_weight(reach, dt)), BlockDiagram.of(error)]
        weighted, e, u = np.eye(3)
        return in_series(nominal, connect(parts, np.array([u, u, weighted, u + e])))

    def causal_form(self) -> BlockDiagram:
        """The error of `opened` may run ahead of time, so this one is added after the delay."""
        (shortest, longest), nominal = self.lengths(0), self.member(self.middle(0), 0)
        if shortest == longest:
            return nominal
        weight = BlockDiagram.of(_weight((longest - shortest) / 2, 0))
        delayed, weighted, e, u = np.eye(4)
        parts = [nominal, weight, BlockDiagram.of(self._error())]
        return connect(parts, np.array([u, u, weighted, delayed + e]))

    def halves(self, dt: TimeBase) -> Ranges:
        if len(set(self.lengths(dt))) == 1:
            return ()
        cut = self.middle(dt)
        return (self.lower, float(cut)), (float(cut + Fraction(dt or 0)), self.upper)


def _weight(reach: Fraction, dt: TimeBase) -> LinearBlock:
    """Return a filter whose gain is at least that of the change that so much delay can make."""
    num, den = (0, reach), (1, reach / CORNER)
    if dt:
        # A sample turns by less than ``2 |(z - 1) / (z + 1)|``, which takes the place of s.
        num, den = (-2 * reach, 2 * reach), (1 - 2 * reach / CORNER, 1 + 2 * reach / CORNER)  # type: ignore[assignment]
    return LinearBlock(TransferMatrix(((ratio(num, den),),), bool(dt)), "a weight", dt or 0)


def check_period(blocks: Iterable[Any], own: TimeBase, dt: TimeBase) -> None:
    """Raise ValueError if a range of delays that counts samples would come to count seconds."""
    for block in blocks if own is True and dt != 1 else ():
        require(
            not isinstance(block, DelayElement),
            f"{getattr(block, 'name', '')} counts samples, as it is in a system with dt=True, and "
            f"another system has dt={dt}. Give that sampling time to every part, and the ends of "
            "the delay in seconds.",
        )


def is_uncertain(block: Any) -> bool:
    """Return whether a block of a diagram is an uncertain element."""
    return isinstance(block, UncertainElement)


def distinct_uncertain(blocks: tuple[Any, ...]) -> list[UncertainElement]:
    """Return each uncertain element among some blocks once, wherever else it stands."""
    found: list[UncertainElement] = []
    for block in filter(is_uncertain, blocks):
        if not any(block.is_same(other) for other in found):
            found.append(block)
    return found
