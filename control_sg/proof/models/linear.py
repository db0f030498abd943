"""What every exact model offers the checks, and the linear one: a rational core with delays."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.constraints import disc
from control_sg.proof.arithmetic.floats import FloatArray, ReadOnly
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.normal_form import NormalForm, linear_flow
from control_sg.proof.models.realisations import realise
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix, is_safely_stable

TimeBase = float | bool | None
SAME_PERIOD = 1e-9  # sampling times that differ by this share are one
WHOLE_SAMPLES = 1e-9  # a delay this near a whole number of samples, as a share, is that number


def shared_time_base(dt: TimeBase, other: TimeBase, name: str) -> TimeBase:
    """Return the time base that fits both, or say that the one called ``name`` does not."""
    bases = [base for base in (dt, other) if base is not None]
    periods = [base for base in bases if base is not True]
    # control.common_timebase takes all periods below 1e-8 for one, and for continuous time.
    if len(set(map(bool, bases))) > 1 or (periods and np.ptp(periods) > SAME_PERIOD * max(periods)):
        raise ValueError(f"{name} must have the time base of the rest, dt={dt}; got dt={other}.")
    return next(iter(periods or bases), None)


def check_time_base(dt: TimeBase, parts: Iterable[Any], delays: Iterable[Fraction] = ()) -> None:
    """Raise ValueError unless some parts, and the lengths of some delays, are in this time base.

    A part is a state-space model, a transfer matrix or a normal form. The time base None fits any
    other, so it is only for a system that has no state.
    """
    for part in parts:
        has_states = part.nstates if isinstance(part, NormalForm) else part.order
        if has_states and (dt is None or part.discrete != bool(dt)):
            raise ValueError(f"A model with states does not have the time base dt={dt}.")
    if dt and any(length.denominator != 1 for length in delays):
        raise ValueError("A delay in discrete time must be a whole number of samples.")


class ExactModel(ReadOnly):
    """A causal system that starts at rest, as plain data: a `DelayForm` or a `Network`."""

    name: str
    dt: TimeBase
    linear = False
    #: Whether the `known_constraints` are the whole graph, as for a gain or a sector.
    known_exactly = False

    @property
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None if it fits any square size."""
        raise NotImplementedError

    def normal_form(self) -> NormalForm:
        """Return a form that allows every trajectory of the system, or raise `Inapplicable`."""
        raise NotImplementedError

    def known_constraints(self) -> FloatArray:
        """Return the matrices Pi (N x 2 x 2) that hold at every instant, by definition."""
        return np.empty((0, 2, 2))

    def increments(self) -> "ExactModel":
        """Return a system that has the difference of any two trajectories among its own."""
        return self

    @property
    def is_memoryless(self) -> bool:
        """Whether it is nonlinear, and has no state or delay."""
        return False


@dataclass(frozen=True, eq=False)
class LinearBlock(ReadOnly):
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

    @property
    def order(self) -> int:
        """The number of states as it was given."""
        return self.data.order

    @property
    def period(self) -> float:
        """The sampling time in seconds: 0 in continuous time, and 1 where it is not given."""
        return float(self.dt or 0)

    @property
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None for a plain number."""
        return None if self.any_size else self.data.shape

    @property
    def is_proper(self) -> bool:
        """Whether the response stays bounded at high frequency."""
        return self.data.improper_entry is None

    @property
    def realisation(self) -> Realisation:
        """A state-space model of the response alone; it lacks the states that are not wired."""
        return self.connected[0]

    @cached_property
    def connected(self) -> tuple[Realisation, Realisation]:
        """The states that are wired to both input and output, and the others."""
        if isinstance(self.data, Realisation):
            return self.data.connected()
        if (entry := self.data.improper_entry) is not None:
            where = "" if self.data.shape == (1, 1) else f" in entry {list(entry)}"
            raise Inapplicable(
                f"{self.name} is improper{where}, so it has no state-space form; use "
                "method='frequency', or add a filter pole."
            )
        return realise(self.data), Realisation.static(np.zeros((0, 0)))

    @property
    def all_states(self) -> Realisation:
        """A state-space model of a proper system, with every state that it has."""
        return self.data if isinstance(self.data, Realisation) else self.realisation

    @property
    def reduced(self) -> TransferMatrix | Realisation:
        """The data without the states that play no part in the response."""
        return self.data if isinstance(self.data, TransferMatrix) else self.realisation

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

    def sized(self, size: int) -> Self:
        """Return the system, with a plain number k made the matrix ``k I`` of this size."""
        if not self.any_size or size == 1:
            return self
        gains = np.diag(np.repeat(self.realisation.unrounded[3], size))
        return replace(self, data=Realisation.static(gains), any_size=False)

    @cached_property
    def scalar_gain(self) -> float | None:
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

    def known_constraints(self) -> FloatArray:
        """Return, for ``k I``, the disc of radius 0 about k, and half-planes if it is rounded."""
        if (k := self.scalar_gain) is None:
            return np.empty((0, 2, 2))
        if k * k == np.inf:
            raise ValueError(f"A gain must be below 1e154 in size; got {k:g}. Rescale its units.")
        known = np.array([disc(k, k), 2 * disc(k, np.inf), 2 * disc(-np.inf, k)])
        return known[:1] if Fraction(k * k) == Fraction(k) ** 2 else known


@dataclass(frozen=True, eq=False)
class DelayForm(ExactModel):
    """A rational `core` with delays, which are in seconds, or in samples in discrete time.

    Either all its inputs are delayed by `outer`, or its last outputs return to its last inputs,
    each after one of the `internal` delays: a linear fractional transformation (LFT).
    """

    core: LinearBlock
    outer: Fraction = Fraction(0)
    internal: tuple[Fraction, ...] = ()

    linear = True

    def __post_init__(self) -> None:
        if min((self.outer, *self.internal)) < 0 or (self.outer and self.internal):
            raise ValueError("Delays must not be negative, and are either outer or internal.")
        check_time_base(self.dt, [self.core.data], map(Fraction, (self.outer, *self.internal)))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.core.name

    @property
    def dt(self) -> TimeBase:  # type: ignore[override]
        return self.core.dt

    @property
    def channels(self) -> tuple[int, int]:
        """The numbers of outputs and inputs, without those of the internal delays."""
        outputs, inputs = self.core.data.shape
        return outputs - len(self.internal), inputs - len(self.internal)

    @property
    def shape(self) -> tuple[int, int] | None:
        return None if self.core.any_size else self.channels

    @property
    def is_rational(self) -> bool:
        """Whether there is no delay."""
        return not (self.outer or self.internal)

    @property
    def hides_mode(self) -> bool:
        """Whether an unstable mode has cancelled, so that it is no state of the core."""
        return self.core.inherited_pole is not None

    @property
    def known_exactly(self) -> bool:  # type: ignore[override]
        return self.is_rational and self.core.scalar_gain is not None

    def known_constraints(self) -> FloatArray:
        return self.core.known_constraints() if self.is_rational else np.empty((0, 2, 2))

    def normal_form(self) -> NormalForm:
        if not self.is_rational:
            raise Inapplicable(
                f"{self.name} has a delay, so it has no state-space form; use method='frequency'."
            )
        model = self.core.realisation
        return NormalForm(flows=(linear_flow(*model.exact),), discrete=model.discrete).rounded()

    @cached_property
    def square_core(self) -> LinearBlock:
        """The core; with internal delays it is made square, by zero outputs or idle inputs."""
        (p, m), delays = self.core.data.shape, len(self.internal)
        if p == m or not delays:
            return self.core
        A, B, C, D = self.core.all_states.unrounded
        rows, columns = (np.full(max(p, m) - count, count - delays) for count in (p, m))
        D = np.insert(np.insert(D, rows, 0, axis=0), columns, 0, axis=1)
        parts = A, np.insert(B, columns, 0, axis=1), np.insert(C, rows, 0, axis=0), D
        data = Realisation.from_exact(*parts, discrete=self.core.data.discrete)
        return replace(self.core, data=data)
