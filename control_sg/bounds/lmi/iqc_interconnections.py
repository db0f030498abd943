"""Interconnections of parts that are known only by their graphs, as IQC analysis.

A part's constraint is an IQC: the integral of ``a |y|^2 + 2 b <u, y> + c |u|^2`` is not negative.
With these as the forms of one flow, the S-procedure gives the best bound that they imply. Its
certificates prove that implication; the parts' own certificates prove the rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from control_sg.arrays import FloatArray, zero_padded
from control_sg.bounds.lmi.oracle import LmiOracle
from control_sg.bounds.lmi.rigorous_check import Conditions
from control_sg.bounds.lmi.scaling import Sizes
from control_sg.bounds.oracle import Answers
from control_sg.geometry.constraints import normalize, split
from control_sg.linear.state_space import Realisation
from control_sg.normal_form import Flow, NormalForm, Piece
from control_sg.rational import RationalArray, exact
from control_sg.system_interface import Model
from control_sg.systems.linear_form_products import symmetric_product


@dataclass(frozen=True, eq=False)
class Part:
    """The constraints of a part, and its input and output as matrices that act on ``v``."""

    constraints: FloatArray
    u: FloatArray
    y: FloatArray

    def forms(self) -> tuple[RationalArray, ...]:
        """Return the matrix of ``a |y|^2 + 2 b <u, y> + c |u|^2`` for each constraint, exactly."""
        size = max(len(self.u), len(self.y))
        y, u = (exact(zero_padded(S, size)) for S in (self.y, self.u))
        yy, uy, uu = symmetric_product(y, y), 2 * symmetric_product(u, y), symmetric_product(u, u)
        rows = zip(*split(exact(normalize(self.constraints))), strict=True)
        return tuple(yy * a + uy * b + uu * c for a, b, c in rows)


@dataclass(frozen=True, eq=False)
class Composition(Model):
    """A sum, product or loop: three signals, of which the first is the input, and no state.

    The signals may be vectors, as only their inner products matter.

    Attributes
    ----------
    parts : tuple of Part
    y : (1, 3) array
        The output.
    sizes : array
        How large each signal typically is.
    """

    parts: tuple[Part, ...]
    y: FloatArray
    sizes: FloatArray
    name: str = "interconnection"
    dt: float | bool | None = None

    @property
    def shape(self) -> None:
        """None, as it fits any size."""

    def normal_form(self) -> NormalForm:
        """Return one flow with a form for each constraint of each part."""
        forms = tuple(M for part in self.parts for M in part.forms())
        none = np.empty((0, 3))
        flow = Flow(x=none, next=none, u=np.eye(1, 3), y=self.y, forms=forms)
        return NormalForm(flows=(flow,)).rounded()


@dataclass(frozen=True, eq=False)
class _SignalSizes(Sizes):
    signals: FloatArray

    def of(self, piece: Piece) -> FloatArray:
        return self.signals


@dataclass(frozen=True, eq=False)
class _CompositionConditions(Conditions):
    system: Composition

    @cached_property
    def sizes(self) -> Sizes:
        """The sizes that the parts' graphs give, which the forms alone would not."""
        signals = self.system.sizes
        return _SignalSizes(np.empty(0), float((np.abs(self.system.y) * signals).max()), signals)


class CompositionOracle(LmiOracle):
    """The oracle of a composition. Its constraints are hard if those of the parts are."""

    method = "interconnection"

    def __init__(self, system: Composition, *, hard: bool) -> None:
        # With no state, the hard and the soft LMIs are the same.
        super().__init__(_CompositionConditions(system), hard=True, solver="CLARABEL")
        self._parts_are_hard, self.storage = hard, None

    def ask(self, directions: FloatArray, slack: float = 0.0) -> Answers:
        return self._labelled(super().ask(directions))

    def start(self) -> Answers:
        return self._labelled(super().start())

    def _labelled(self, answers: Answers) -> Answers:
        proofs = (replace(proof, hard=self._parts_are_hard) for proof in answers.certificates)  # type: ignore[type-var]
        return Answers(tuple(proofs), answers.points)


@dataclass(frozen=True, eq=False)
class Fractional(Model):
    """A linear fractional transformation: a block maps a plant's last outputs z to its inputs w.

    Attributes
    ----------
    plant : Realisation
    constraints : (N, 2, 2) array
        Those of the block. If they are soft, so is every bound, and stability needs its own proof.
    block_shape : (int, int)
        The lengths of w and z.
    """

    plant: Realisation
    constraints: FloatArray
    block_shape: tuple[int, int]
    name: str
    dt: float | bool | None

    @property
    def shape(self) -> tuple[int, int]:
        _, inputs, outputs = self.plant.sizes
        return outputs - self.block_shape[1], inputs - self.block_shape[0]

    def normal_form(self) -> NormalForm:
        """Return one flow with ``v = (x, u, w)``."""
        (n, inputs, _), (p, m) = self.plant.sizes, self.shape
        x, u, w = np.split(np.eye(n + inputs), [n, n + m])
        rate, y, z = np.split(self.plant.exact_block, [n, n + p])
        flow = Flow(x=x, u=u, next=rate, y=y, forms=Part(self.constraints, z, w).forms())
        return NormalForm(flows=(flow,), discrete=bool(self.dt)).rounded()
