"""What a nonlinear element offers the checks: its normal form, its IQCs and its increments.

For the multiplier route an element is a linear member of its kind, plus a perturbation that is
known only by integral quadratic constraints (IQCs) on some of its signals s and their rates. Each
integral is not negative for signals in L2 from rest, and is bounded below by the start for others.
With no perturbation, none is negative at any frequency. `Iqc` names the exceptions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray, ReadOnly
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    determinant,
    dot,
    identity,
    inverse,
    rounded,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import (
    BlockDiagram,
    closed_by,
    state_space_diagram,
)
from control_sg.proof.models.normal_form import NormalForm
from control_sg.proof.models.state_space import Realisation

#: From the sum of an element's terms without their filters, the filtered part as a function of
#: frequency, and ``(s, s')``: the input and output of an element whose graph is the disc on [0, 1].
Transformation = Callable[[FloatArray, ComplexArray, ComplexArray], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Iqc(ReadOnly):
    """The integral of ``v' form v``, with ``v = (s, s')``; its multiplier is not negative.

    Attributes
    ----------
    signs : tuple of int
        It also holds with ``1 - sign H`` between the two factors, for every H, causal or not, whose
        impulse response is not negative and sums to 1 (Zames-Falb).
    soft : bool
        Whether the linear member may violate it, so that it cannot serve to prove stability.
    balance : tuple of int
        If given, the integral is only known to be at least ``balance @ reserves``. The reserves are
        unknown numbers that are not negative, and the terms of a perturbation share them. So a sum
        of terms holds if its weighted balances add up to no negative entry.
    pointwise : bool
        Whether it holds at every instant, with no filter, and not only as an integral.
    concave : bool
        Whether the sums that it may be part of are concave in the perturbation's output, as the
        general proof of stability needs. If not, it proves stability only among pointwise terms.
    """

    form: RationalArray
    signs: tuple[int, ...] = ()
    soft: bool = False
    balance: tuple[int, ...] = ()
    pointwise: bool = False
    concave: bool = True


@dataclass(frozen=True, eq=False)
class Perturbation(ReadOnly):
    """A block that reads the signals s, and whose outputs are free but for the `terms`.

    `is_complete` says that a quadratic storage of the whole system can prove no more than they.
    A block with no output adds terms between the signals of other blocks.
    """

    shape: tuple[int, int]
    terms: tuple[Iqc, ...]
    name: str
    transformation: Transformation | None = None
    is_complete: bool = True

    def __getstate__(self) -> dict[str, Any]:
        # The transformation serves only for a picture, and a function cannot be pickled.
        return super().__getstate__() | {"transformation": None}


def around_states(
    parts: Realisation, own: Any, rows: RationalArray, element: BlockDiagram, name: str
) -> BlockDiagram:
    """Return a system in which an element gives the `own` states.

    The element reads the rates that the flow gives those states, and then ``rows @ (x, u)``.
    """
    n, m, p = parts.sizes
    rest = np.setdiff1d(np.arange(n), own)
    block = np.vstack([parts.exact_block, rows])
    outputs = np.concatenate([rest, n + np.arange(p), own, n + p + np.arange(len(rows))])
    block = block[np.ix_(outputs, np.concatenate([rest, n + np.arange(m), own]))]
    return closed_by(state_space_diagram(block, len(rest), 0, name), element)


def inner_product(left: RationalArray, right: RationalArray) -> RationalArray:
    """Return the form of the inner product of two signals, in this order."""
    return rational.dot(np.atleast_2d(left).T, np.atleast_2d(right))


def _solve_loop(loop: RationalArray, drive: RationalArray) -> RationalArray:
    """Return the u for which ``u = loop @ u + drive``."""
    direct = identity(len(loop)) - loop
    least = np.abs(np.linalg.eigvals(rounded(direct))).min()
    if least < np.sqrt(EPS) or not determinant(direct):
        raise algebraic_loop("the feedthrough around it is 1, so it has no unique solution")
    return dot(inverse(direct), drive)


def algebraic_loop(cause: str) -> Inapplicable:
    """Return the error for a loop that cannot be closed exactly."""
    return Inapplicable(
        f"The feedback forms an algebraic loop: {cause}. Put a strictly proper filter in the "
        "loop, or give its two sides to sg_feedback_margin."
    )


class Element(ReadOnly):
    """A nonlinear element as a frozen dataclass of its parameters."""

    name: str
    linear = False
    #: Whether the output can follow the input in no time, and whether a jump's vector is (x, u).
    has_feedthrough, jumps_on_input = True, False

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.sizes[2], self.sizes[1]

    @property
    def order(self) -> int:
        """The number of states."""
        return self.sizes[0]

    @property
    def dynamics(self) -> list[Realisation | NormalForm]:
        """Those of its parameters that have a time base."""
        values = list(self.__getstate__().values())
        values += [entry for value in values if isinstance(value, tuple) for entry in value]
        return [value for value in values if isinstance(value, Realisation | NormalForm)]

    def normal_form(self, discrete: bool) -> NormalForm:
        """Return a form that allows every trajectory of the element."""
        raise NotImplementedError

    def filtered_form(self, discrete: bool, lags: tuple[float, ...]) -> NormalForm | None:
        """Return a tighter form with dynamic multipliers, whose filters have these poles."""
        return None

    def known_constraints(self) -> FloatArray:
        """Return the matrices Pi (N x 2 x 2) that hold at every instant, by definition."""
        return np.empty((0, 2, 2))

    def multipliers(self) -> BlockDiagram | None:
        """Return the element as linear blocks and a `Perturbation`, if it has IQCs."""
        return None

    def increments(self, discrete: bool) -> "Element":
        """Return an element that has the difference of any two trajectories among its own."""
        raise Inapplicable(f"{self.name} has no incremental graph.")

    def inside(self, plant: Realisation) -> "Element":
        """Return the element of this kind that it makes by closing a plant's last channels."""
        raise Inapplicable(f"{self.name} cannot take a linear system into its own matrices.")


@dataclass(frozen=True, eq=False)
class StatedElement(Element):
    """A system of a user's own class, which is trusted to be as it states itself."""

    stated_sizes: tuple[int, int, int]
    form: NormalForm | None
    tighter_form: NormalForm | None = None
    constraints: FloatArray = field(default_factory=lambda: np.empty((0, 2, 2)))
    iqcs: BlockDiagram | None = None
    differences: Element | None = None
    has_feedthrough: bool = True
    jumps_on_input: bool = False
    name: str = "the system"

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.stated_sizes

    def normal_form(self, discrete: bool) -> NormalForm:
        if self.form is None:
            raise Inapplicable(f"{self.name} has no normal form, so it has no LMIs.")
        return self.form.rounded()

    def filtered_form(self, discrete: bool, lags: tuple[float, ...]) -> NormalForm | None:
        return self.tighter_form and self.tighter_form.rounded()

    def known_constraints(self) -> FloatArray:
        return self.constraints

    def multipliers(self) -> BlockDiagram | None:
        return self.iqcs

    def increments(self, discrete: bool) -> Element:
        return self.differences or super().increments(discrete)


def is_element(block: Any) -> bool:
    """Return whether a block of a diagram is nonlinear."""
    return getattr(block, "linear", None) is False


def closed(plant: Realisation, H: Realisation, inner: int = 0) -> tuple[Realisation, RationalArray]:
    """Close a plant's last channels by H; also return the map from ``(x, r)`` to H's ``(x, u)``.

    H's states come first. Its last `inner` inputs and outputs stay open, and stay last.
    """
    n, m, p = H.order, H.shape[1] - inner, H.shape[0] - inner
    ends = np.cumsum([n, plant.order, plant.shape[1] - p, inner])
    own_state, plant_state, r, w = np.split(identity(ends[-1]), ends[:-1])
    of_plant, of_H = plant.exact_block, H.exact_block
    to_u, to_output = of_plant[len(of_plant) - m :], of_H[n : n + p]
    free_output = dot(np.delete(to_output, np.s_[n : n + m], axis=1), np.vstack([own_state, w]))
    u = dot(to_u, np.vstack([plant_state, r, free_output]))
    through = dot(to_u[:, to_u.shape[1] - p :], to_output[:, n : n + m])
    if through.any():
        u = _solve_loop(through, u)
    signals = np.vstack([own_state, u, w])
    flow, output, z = np.split(dot(of_H, signals), [n, n + p])
    rest = dot(of_plant[: len(of_plant) - m], np.vstack([plant_state, r, output]))
    return Realisation.split(np.vstack([flow, rest, z]), n + plant.order, plant.discrete), signals


def require(condition: Any, fault: str) -> None:
    """Raise ValueError if the parameters of an element do not fit each other."""
    if not condition:
        raise ValueError(fault)
