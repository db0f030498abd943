"""The models of LTI systems: what any gives by frequency, and the rational one."""

from abc import abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from control_sg.arrays import real_array
from control_sg.linear.hidden_modes import examine_modes
from control_sg.linear.response import for_control, near_resonances, response_at, smooth_grid
from control_sg.proof.arithmetic.floats import EPS, ComplexArray, FloatArray
from control_sg.proof.frequency.modal_form import ModeWitness
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.normal_form import NormalForm
from control_sg.proof.models.transfer_matrix import TransferMatrix
from control_sg.system_interface import Model

GRID_MARGIN = 1e3  # a Nyquist grid runs this factor beyond the poles and zeros


_systems: "WeakKeyDictionary[LinearBlock, LinearSystem]" = WeakKeyDictionary()


class FrequencyModel(Model):
    """A linear time-invariant system, known by its frequency response."""

    linear = True

    @property
    def rational(self) -> "LinearSystem | None":
        """The rational part, if the system is that times one delay at most; else None."""
        return None

    @property
    def delay_form(self) -> "DelayForm | None":
        """The rational part and its delays; None if there is only data."""
        return None

    @property
    def exact(self) -> Any:
        """Its `DelayForm`. Measured data have none and stand for themselves, in no certificate."""
        return self.delay_form or self

    @property
    def order(self) -> int:
        return 0 if (form := self.delay_form) is None else form.core.order

    @property
    def samples(self) -> tuple[FloatArray, ComplexArray] | None:
        """The frequencies and the matrices at which it was measured, if it was."""
        return None

    @abstractmethod
    def response(self, omega: Any) -> ComplexArray:
        """Return one matrix for each frequency in rad/s; it is not finite at a pole."""

    @abstractmethod
    def frequencies(self) -> FloatArray:
        """Return rising frequencies at which the Nyquist curve can be drawn."""

    @property
    def period(self) -> float:
        """The sampling time in seconds: 0 in continuous time, and 1 where it is not given."""
        return float(self.dt or 0)


@dataclass(frozen=True, eq=False)
class LinearSystem(LinearBlock, FrequencyModel):
    """A rational system, with its response in floats and the search for its hidden modes."""

    @staticmethod
    def of(block: LinearBlock) -> "LinearSystem":
        """Return a block that the checker has made as one of these; it is made only once."""
        if isinstance(block, LinearSystem):
            return block
        if block not in _systems:
            _systems[block] = LinearSystem(*(getattr(block, field.name) for field in fields(block)))
            if block.is_proper:
                vars(_systems[block])["connected"] = block.connected
        return _systems[block]

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.readings

    @property
    def rational(self) -> "LinearSystem":
        return self

    @cached_property
    def delay_form(self) -> DelayForm:
        return DelayForm(self)

    def to_control(self) -> Any:
        """Return a rounded copy for python-control, or a number."""
        return self.realisation.D.item() if self.any_size else for_control(self.data, self.dt)

    def normal_form(self) -> NormalForm:
        """Return the one flow of an exact realisation, or raise ValueError if there is none."""
        return self.exact.normal_form()

    @property
    def known_exactly(self) -> bool:
        """Whether the system is a multiple of the identity, whose graph is one point.

        A ratio such as ``s / s`` is not, as a plain number in its place would lose its reading.
        """
        return self.scalar_gain is not None and not self.is_conditional

    @cached_property
    def modes(self) -> ModeWitness | complex:
        """An unstable mode that the graph does not show, or the witness that there is none."""
        if self.inherited_pole is not None:
            return self.inherited_pole
        return ModeWitness() if isinstance(self.data, TransferMatrix) else examine_modes(self)

    @property
    def hidden_pole(self) -> complex | None:
        """That mode, if there is one."""
        return None if isinstance(self.modes, ModeWitness) else self.modes

    @property
    def hidden_instability(self) -> str | None:
        if (pole := self.hidden_pole) is None:
            return None
        cause = "its inputs do not reach it or its outputs do not see it, or too weakly to tell"
        advice = ""
        if isinstance(self.data, TransferMatrix):
            cause = "a zero cancels that pole"
            advice = " If the real system has no such mode, write it without the common factor."
        return (
            f"{self.name} has a hidden unstable mode at {place_of(pole, bool(self.period))}: "
            f"{cause}, so no feedback can stabilise it.{advice}"
        )

    def response(self, omega: Any) -> ComplexArray:
        return response_at(self.reduced, real_array(omega, "omega").ravel() * (self.period or 1))

    def frequencies(self) -> FloatArray:
        return smooth_grid(self.response, self._first_grid())

    def _first_grid(self) -> FloatArray:
        roots = self.reduced.roots
        if self.period:
            roots = np.log(roots[roots != 0]) / self.period
        top = np.pi / self.period if self.period else np.inf
        sizes = np.abs(roots)
        sizes = sizes[sizes > GRID_MARGIN * EPS * (top if self.period else sizes.max(initial=0))]
        sizes = sizes if sizes.size else np.array([min(1.0, top)])
        low, high = (
            min(sizes.min(), top) / GRID_MARGIN,
            top if self.period else sizes.max() * GRID_MARGIN,
        )
        grid = np.geomspace(low, high, int(12 * np.log10(high / low)) + 2)
        near = near_resonances(roots, [-3, -1, -0.3, 0.3, 1, 3])
        return np.unique(np.clip(np.concatenate([grid, near]), low, high))


def place_of(pole: complex, discrete: bool) -> str:
    """Return a pole, with its conjugate, as a message gives it."""
    pair = f" +- {abs(pole.imag):.4g}j" if pole.imag else ""
    return f"{'z' if discrete else 's'} = {pole.real + 0.0:.4g}{pair}"
