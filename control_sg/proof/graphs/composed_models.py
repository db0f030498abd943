"""Systems whose parts are known only by their constraints, as models with a normal form."""

from dataclasses import dataclass

import numpy as np

from control_sg.proof.arithmetic.constraints import normalize, split
from control_sg.proof.arithmetic.floats import FloatArray, ReadOnly, zero_padded
from control_sg.proof.arithmetic.rational import RationalArray, exact, symmetric_product
from control_sg.proof.models.linear import ExactModel, check_time_base
from control_sg.proof.models.normal_form import Flow, NormalForm
from control_sg.proof.models.state_space import Realisation


@dataclass(frozen=True, eq=False)
class Part(ReadOnly):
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
class Composition(ExactModel):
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
class Fractional(ExactModel):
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

    def __post_init__(self) -> None:
        check_time_base(self.dt, [self.plant])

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
