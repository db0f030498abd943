"""The models of LTI systems: what any gives by frequency, and the rational one."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray, real_array
from control_sg.geometry.constraints import disc
from control_sg.linear import polynomials as poly
from control_sg.linear.hidden_modes import hidden_unstable_pole
from control_sg.linear.minimal_realisation import realise
from control_sg.linear.state_space import EXACT_STATES, Realisation
from control_sg.linear.transfer_matrix import TransferMatrix, is_safely_stable
from control_sg.normal_form import NormalForm, linear_flow
from control_sg.proof_constants import EPS
from control_sg.system_interface import STORED, Model, TimeBase

GRID_MARGIN = 1e3  # a Nyquist grid runs this factor beyond the poles and zeros
LEAST_STEP = 1e-4  # the least change that the grid resolves, as a share of the median response
NARROWEST = 1e-9  # the damping ratio of the narrowest resonance that the grid resolves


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
    def order(self) -> int:
        return 0 if (form := self.delay_form) is None else form.core.data.order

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
class LinearSystem(FrequencyModel):
    """A rational system, held exactly as the user gave it.

    Attributes
    ----------
    data : TransferMatrix or Realisation
    any_size : bool
        Whether it is a plain number k, which stands for ``k I`` of any size.
    readings : tuple of str
        How the model was read, where it left something open.
    inherited_pole : complex or None
        A hidden unstable mode that `data` need not show: one that a factor had, or that cancelled.
    """

    data: TransferMatrix | Realisation
    name: str
    dt: TimeBase
    any_size: bool = False
    readings: tuple[str, ...] = ()
    inherited_pole: complex | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"readings": (STORED,), **state})

    @property
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None for a plain number."""
        return None if self.any_size else self.data.shape

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.readings

    @property
    def is_proper(self) -> bool:
        """Whether the response stays bounded at high frequency."""
        return self.data.improper_entry is None

    @property
    def realisation(self) -> Realisation:
        """A state-space model, without the states that are not wired to both input and output."""
        return self._connected[0]

    @cached_property
    def _connected(self) -> tuple[Realisation, FloatArray]:
        if isinstance(self.data, Realisation):
            return self.data.connected()
        if (entry := self.data.improper_entry) is not None:
            where = "" if self.data.shape == (1, 1) else f" in entry {list(entry)}"
            raise ValueError(
                f"{self.name} is improper{where}, so it has no state-space form; use "
                "method='frequency', or add a filter pole."
            )
        return realise(self.data), np.zeros((0, 0))

    @property
    def all_states(self) -> Realisation:
        """A state-space model of a proper system, with every state that it has."""
        return self.data if isinstance(self.data, Realisation) else self.realisation

    @property
    def reduced(self) -> TransferMatrix | Realisation:
        """The data without the states that play no part in the response."""
        return self.data if isinstance(self.data, TransferMatrix) else self.realisation

    @property
    def rational(self) -> "LinearSystem":
        return self

    @property
    def delay_form(self) -> "DelayForm":
        return DelayForm(self)

    @property
    def is_minimum_phase(self) -> bool:
        """Whether it is square, and its finite zeros are proved stable."""
        if (matrix := self.transfer_matrix) is None or len(set(matrix.shape)) > 1:
            return False
        # With y = N v and u = M v, every zero is a root of det N.
        zeros = poly.determinant([column[: matrix.shape[0]] for column in matrix.columns()])
        return is_safely_stable(zeros, matrix.discrete)

    @cached_property
    def transfer_matrix(self) -> TransferMatrix | None:
        """The exact transfer matrix, unless there are too many states to form it."""
        if isinstance(self.data, TransferMatrix):
            return self.data
        small = len(self.realisation.A) <= EXACT_STATES
        return self.realisation.transfer_matrix() if small else None

    def sized(self, size: int) -> "LinearSystem":
        """Return the system, with a plain number k made the matrix ``k I`` of this size."""
        if not self.any_size or size == 1:
            return self
        gains = np.diag(np.repeat(self.realisation.unrounded[3], size))
        return replace(self, data=Realisation.static(gains), any_size=False)

    def to_control(self) -> Any:
        """Return a rounded copy for python-control, or a number."""
        return self.realisation.D.item() if self.any_size else self.data.system(self.dt)

    def normal_form(self) -> NormalForm:
        """Return the one flow of an exact realisation, or raise ValueError if there is none."""
        flow = linear_flow(*self.realisation.exact)
        return NormalForm(flows=(flow,), discrete=self.realisation.discrete).rounded()

    @cached_property
    def _gain(self) -> float | None:
        """The number k, if the system is exactly ``k I``."""
        data = self.data
        if isinstance(data, TransferMatrix) and any(
            len(p) > 1 for row in data.entries for entry in row for p in entry
        ):
            return None
        model, D = self.realisation, self.realisation.D
        if len(model.A) or model.source or D.shape[0] != D.shape[1]:
            return None
        return float(D[0, 0]) if np.array_equal(D, D[0, 0] * np.eye(len(D))) else None

    @property
    def known_exactly(self) -> bool:
        """Whether the system is a multiple of the identity, whose graph is one point.

        A ratio such as ``s / s`` is not, as a plain number in its place would lose its reading.
        """
        return self._gain is not None and not self.is_conditional

    def known_constraints(self) -> FloatArray:
        """Return, for ``k I``, the disc of radius 0 about k, and half-planes if it is rounded."""
        if (k := self._gain) is None:
            return super().known_constraints()
        if k * k == np.inf:
            raise ValueError(f"A gain must be below 1e154 in size; got {k:g}. Rescale its units.")
        known = np.array([disc(k, k), 2 * disc(k, np.inf), 2 * disc(-np.inf, k)])
        return known[:1] if Fraction(k * k) == Fraction(k) ** 2 else known

    @cached_property
    def hidden_pole(self) -> complex | None:
        """An unstable mode that the graph does not show; None proves that there is none."""
        if self.inherited_pole is not None or isinstance(self.data, TransferMatrix):
            return self.inherited_pole
        return hidden_unstable_pole(*self._connected)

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
        return self.reduced.response(real_array(omega, "omega").ravel() * (self.period or 1))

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
        peaks = roots[roots.imag > np.abs(roots.real)]
        widths = np.maximum(np.abs(peaks.real), NARROWEST * peaks.imag)
        near = peaks.imag[:, None] + widths[:, None] * np.array([-3, -1, -0.3, 0.3, 1, 3])
        return np.unique(np.clip(np.concatenate([grid, near.ravel()]), low, high))


class DelayForm(NamedTuple):
    """A rational `core` with delays, which are in seconds, or in samples in discrete time.

    Either all its inputs are delayed by `outer`, or its last outputs return to its last inputs,
    each after one of the `internal` delays: a linear fractional transformation (LFT).
    """

    core: LinearSystem
    outer: Fraction = Fraction(0)
    internal: tuple[Fraction, ...] = ()


def place_of(pole: complex, discrete: bool) -> str:
    """Return a pole, with its conjugate, as a message gives it."""
    pair = f" +- {abs(pole.imag):.4g}j" if pole.imag else ""
    return f"{'z' if discrete else 's'} = {pole.real + 0.0:.4g}{pair}"


def smooth_grid(response: Callable[[Any], ComplexArray], omega: FloatArray) -> FloatArray:
    """Return a grid from 0 that is split until the response moves little in each step."""
    omega = np.union1d(omega, [0.0])
    values = response(omega)
    finite = np.isfinite(values).all(axis=(1, 2))
    omega, values = omega[finite], values[finite]
    for _ in range(8):
        sizes = np.linalg.norm(values, axis=(1, 2))
        steps = np.linalg.norm(np.diff(values, axis=0), axis=(1, 2))
        allowed = 0.03 * (sizes[1:] + sizes[:-1]) + LEAST_STEP * np.median(sizes)
        middles = ((omega[1:] + omega[:-1]) / 2)[steps > allowed]
        if not middles.size or len(omega) > 5000:
            break
        new = response(middles)
        finite = np.isfinite(new).all(axis=(1, 2))
        omega, order = np.unique(np.concatenate([omega, middles[finite]]), return_index=True)
        values = np.concatenate([values, new[finite]])[order]
    return omega
