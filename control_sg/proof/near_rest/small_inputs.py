"""The graph of a system over the inputs of an L2 norm up to some size.

Such an input keeps a storage V below a level. So the guards of the hinges hold at all times, and
every signal that depends on the state alone has a known peak. Those are quadratic constraints, and
the graph is bounded under them as that of any other normal form.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    exact,
    exact_number,
    rounded_root,
    symmetric_product,
)
from control_sg.proof.checker import DirectProof, Proof, equal
from control_sg.proof.graphs.claim import Claim, Computed
from control_sg.proof.models.elements import Element, require
from control_sg.proof.models.linear import ExactModel
from control_sg.proof.models.network import Network
from control_sg.proof.models.normal_form import Flow, NormalForm
from control_sg.proof.near_rest.certificates import ENERGY, Settling
from control_sg.proof.near_rest.conditions import guard_rows


@dataclass(frozen=True, eq=False)
class SmallInputElement(Element):
    """The system of a proof of settling, as long as its input has a norm of at most `max_norm`."""

    settling: Settling
    max_norm: float
    name: str = "the system"

    def __post_init__(self) -> None:
        proof = self.settling
        is_plain = (proof.cause, proof.sign, proof.storage.is_piecewise) == (ENERGY, 1, False)
        require(
            is_plain and 0 < self.max_norm <= proof.extent, "The proof does not cover this norm."
        )

    @property
    def sizes(self) -> tuple[int, int, int]:
        model = self.settling.model
        return len(model.x), len(model.u), len(model.y)

    def peaks(self, rows: RationalArray) -> RationalArray:
        """Return bounds on the sizes of some signals of the state, which are rows on it."""
        storage = self.settling.exact_storage
        inverse = rational.inverse(storage.basis.T @ storage.P @ storage.basis)
        level = storage.supply[0] * exact_number(self.max_norm) ** 2
        return exact([rounded_root(level * (row @ inverse @ row)) for row in rows])

    def normal_form(self, discrete: bool) -> NormalForm:
        model, storage = self.settling.model, self.settling.exact_storage
        e, distances = storage.basis @ model.x, model.z - model.p
        # The part of each hinge's input whose peak is known, and the part that arrives directly.
        known, peaks = model.z @ model.x.T @ model.x, self.peaks(model.z @ model.x.T)
        if discrete:
            direct = model.z @ model.u.T
            lengths = exact([rounded_root(row @ row) for row in direct])
            known, peaks = known + direct @ model.u, peaks + lengths * exact(self.max_norm)
        forms = [
            symmetric_product(bound - remainder, bound + remainder)
            for bound, remainder in zip(model.bound, model.remainder, strict=True)
        ]
        guards, state_peaks = guard_rows(storage, e, distances), self.peaks(storage.basis)
        zeros = []
        for k, (p, m, direct) in enumerate(zip(model.p, distances, model.z - known, strict=True)):
            if peaks[k] <= 1 and not direct.any():
                zeros.append(p)
                continue
            # While p is not 0, m is 1.
            partners = [m, guards[k], m * peaks[[k]] - known[k], *model.p[:k]]
            partners += list(-model.p[:k][model.are_exclusive[k, :k]])
            forms += [symmetric_product(p, partner) for partner in partners]
            if peaks[k] < 1:
                # Then the direct part is at least p + 1 - peak, so its square bounds p itself.
                bound = symmetric_product(direct, direct) / (4 * (1 - peaks[[k]]))
                forms += [
                    bound * state_peaks[[i]] + symmetric_product(p, sign * row)
                    for i, row in enumerate(e)
                    for sign in (1, -1)
                ]
        signals: Any = {"x": model.x, "next": model.next, "u": model.u, "y": model.y}
        flow = Flow(**signals, forms=tuple(forms), zeros=np.array(zeros) if zeros else None)
        return NormalForm(flows=(flow,), discrete=discrete).rounded()


@dataclass(frozen=True, eq=False)
class SmallInputs(Computed):
    """The system is ``subject.model``, with inputs of an L2 norm up to `max_norm`.

    A certificate is about that model itself, or about the `SmallInputElement` of `settling`.
    """

    max_norm: float = np.inf
    settling: Settling | None = None

    def grounds(self) -> Iterable[Proof]:
        return filter(None, [self.settling])

    @property
    def restricted(self) -> Network:
        """The system that stands for the model under those inputs."""
        assert self.settling is not None
        system = self.settling.system
        return Network(SmallInputElement(self.settling, self.max_norm), system.dt, name=system.name)

    def accepts(self, graph: Claim, certificates: Sequence[Any]) -> bool:
        if self.settling is None or not equal(self.settling.system, graph.subject.model):
            return super().accepts(graph, certificates)
        restricted: ExactModel = self.restricted
        others = [each for each in certificates if not equal(each.system, restricted)]
        return all(isinstance(each, DirectProof) for each in certificates) and super().accepts(
            graph, others
        )
