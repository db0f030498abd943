"""Products and sums of measured data with other linear systems, which keep the count of poles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from control import ControlDimension
from scipy import linalg

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.linear import polynomials as poly
from control_sg.linear.factored import poles_of
from control_sg.linear.lti_models import FrequencyModel, LinearSystem
from control_sg.linear.measured import (
    SAME_FREQUENCY,
    Measurement,
    check_sample_count,
    checked_samples,
    measurement_of,
)
from control_sg.linear.minimal_realisation import minimal, realise
from control_sg.linear.state_space import Realisation
from control_sg.linear.transfer_matrix import LEAST_DAMPING, TransferMatrix, ratio
from control_sg.system_interface import TimeBase, shared_time_base

SLOW_POLE = 0.1  # a pole below this share of the lowest frequency counts as an integrator
ON_AXIS = 1e-6  # a zero this near the axis, as a share of the lowest frequency, may be on it
#: A step is split if a model leaves the line between its ends by this share of its size.
MAX_DETOUR = 0.25
#: A model may raise the response past the data by this factor; with a resonance there, by this.
MAX_RISE, RESONANT_RISE = 10, 1.2
DOMINANT = 2  # in a sum, the term with integrators must start this many times the other


class Operand(NamedTuple):
    """One side of a connection, at the frequencies of the result.

    `blocks` says that it may have a zero at frequency 0, or an unstable one below the data.
    """

    values: ComplexArray
    integrators: int
    unstable_poles: int
    blocks: bool
    objection: str | None
    readings: tuple[str, ...]

    def repeated(self, count: int) -> "Operand":
        """Return a system with one input and output, put on each of some channels."""
        return self._replace(
            values=self.values * np.eye(count),
            integrators=count * self.integrators,
            unstable_poles=count * self.unstable_poles,
        )


def product(left: FrequencyModel, right: FrequencyModel) -> Measurement:
    """Return ``left * right``. A factor with one input and output acts on each channel."""
    (rows, inner), (other, columns) = (model.shape or (1, 1) for model in (left, right))
    if (rows, inner) == (1, 1):
        rows = inner = other
    elif (other, columns) == (1, 1):
        other = columns = inner
    if inner != other:
        raise ControlDimension(
            f"The sizes do not fit in the product: {left.name} has {inner} input(s), and "
            f"{right.name} has {other} output(s)."
        )
    name = f"{bracketed(left.name)} * {bracketed(right.name)}"
    grid, first, second = _operands(left, right, max(rows, inner, columns), name, multiplied=True)
    first, second = (
        x.repeated(inner) if x.values.shape[1:] == (1, 1) else x for x in (first, second)
    )
    objection = None
    if (first.blocks or second.blocks) and any(
        x.integrators or x.unstable_poles for x in (first, second)
    ):
        objection = (
            f"A factor of {name} may have a zero at frequency 0, or an unstable zero below the "
            "data, and the turns of an unstable system depend on that."
        )
    with np.errstate(all="ignore"):
        values = first.values @ second.values
    return _joined(replace(grid, values=values), first, second, objection)


def total(left: FrequencyModel, right: FrequencyModel) -> Measurement:
    """Return ``left + right``. A number k stands for ``k I``."""
    shape = left.shape or right.shape or (1, 1)
    if any((model.shape or shape[::-1]) != shape for model in (left, right)):
        raise ControlDimension(
            f"The terms of a sum must have one size, and a number needs a square system; got "
            f"{left.shape or 'a number'} and {right.shape or 'a number'}."
        )
    name = f"{left.name} + {right.name}"
    grid, first, second = _operands(left, right, max(shape), name)
    first, second = (
        x if model.shape else x.repeated(shape[0]) for x, model in ((first, left), (second, right))
    )
    lesser, greater = sorted((first, second), key=lambda term: term.integrators)
    start = int(grid.omega[0] == 0 and len(grid.omega) > 1)
    sizes = [np.linalg.norm(term.values[start]) for term in (lesser, greater)]
    objection = None
    if lesser.integrators:
        objection = f"Both terms of {name} have integrators, and no feedback may reach them all."
    elif greater.integrators and not sizes[1] >= DOMINANT * sizes[0]:
        objection = (
            f"The integrators of {name} take over only below the lowest measured frequency, where "
            "the sum may have an unstable zero. Measure at lower frequencies."
        )
    return _joined(replace(grid, values=first.values + second.values), first, second, objection)


def reciprocal(model: FrequencyModel) -> LinearSystem:
    """Return ``1 / model``, for a number or a rational system with one input and output."""
    matrix = model.transfer_matrix if isinstance(model, LinearSystem) else None
    if not isinstance(model, LinearSystem) or matrix is None or matrix.shape != (1, 1):
        raise TypeError(
            "Measured data can be divided only by a number or by a small rational system with one "
            f"input and output, whose zeros are known; got {model.name}."
        )
    num, den = matrix.entries[0][0]
    if not num:
        raise ZeroDivisionError("Measured data cannot be divided by zero.")
    if model.dt and len(num) < len(den):
        raise ValueError(f"1 / {model.name} must be causal; it has more zeros than poles.")
    data = TransferMatrix(((ratio(den, num),),), matrix.discrete)
    hidden = model.hidden_pole
    return LinearSystem(data, f"1/{model.name}", model.dt, False, model.readings, hidden)


def bracketed(name: str) -> str:
    """Return a name, in brackets if it is that of a sum."""
    return f"({name})" if " + " in name or " - " in name else name


def _joined(
    result: Measurement, first: Operand, second: Operand, objection: str | None
) -> Measurement:
    integrators = first.integrators + second.integrators
    omega, values = checked_samples(result.omega, result.values, result.name)
    return declared(
        replace(
            result,
            omega=omega,
            values=values,
            readings=tuple(dict.fromkeys(first.readings + second.readings)),
            inherited_objection=first.objection or second.objection or objection,
        ),
        integrators,
        first.unstable_poles + second.unstable_poles,
    )


def declared(data: Measurement, integrators: int | None, unstable_poles: int) -> Measurement:
    """Return the data with these counts. With an integrator, a sample at frequency 0 is void."""
    start = np.count_nonzero(data.omega == 0) if integrators else 0
    if start == len(data.omega):
        raise ValueError(f"{data.name} has integrators, so it needs a frequency above 0; got none.")
    data = replace(data, omega=data.omega[start:], values=data.values[start:])
    return replace(data, integrators=integrators, unstable_poles=unstable_poles)


def _operands(
    left: FrequencyModel, right: FrequencyModel, channels: int, name: str, multiplied: bool = False
) -> tuple[Measurement, Operand, Operand]:
    """Return the result but for its values and counts, and both sides at its frequencies."""
    dt = shared_time_base(left.dt, right.dt, right.name)
    data = [measurement_of(model) for model in (left, right) if model.samples]
    omega = shared_frequencies(data)
    check_sample_count(len(omega), channels, channels, name)
    if any(part.dt is True for part in data) and dt is not True:
        raise ValueError(
            f"The data in {name} have dt=True, so their frequencies are in rad/sample; give them "
            f"the sampling time of the other system, {dt:g}."
        )
    models = [_Rational(model, dt) for model in (left, right) if not model.samples]
    extra = models[0].missed_frequencies(omega) if models else omega[:0]
    check_sample_count(len(omega) + len(extra), channels, channels, name)
    first, second = (
        _measured(measurement_of(model), omega, extra)
        if model.samples
        else models[0].operand(np.sort(np.append(omega, extra)), last_slope(data[0]) * multiplied)
        for model in (left, right)
    )
    smooth = all(part.smooth for part in data)
    grid = Measurement(np.sort(np.append(omega, extra)), first.values, name, dt, smooth=smooth)
    return grid, first, second


def shared_frequencies(data: list[Measurement]) -> FloatArray:
    """Return the frequencies at which each of one or two measurements has a response."""
    one, other = data[0], data[-1]
    if one.omega.shape == other.omega.shape and np.allclose(
        one.omega, other.omega, SAME_FREQUENCY, 0
    ):
        return one.omega
    fixed = [part.omega for part in data if not part.smooth]
    omega = fixed[0] if fixed else np.union1d(one.omega, other.omega)
    low, high = max(one.omega[0], other.omega[0]), min(one.omega[-1], other.omega[-1])
    omega = omega[(low <= omega) & (omega <= high)]
    if not (len(omega) and (one.smooth or other.smooth)):
        raise ValueError(
            f"{one.name} and {other.name} must be measured at the same frequencies, or over "
            "overlapping ranges with smooth=True for one of them."
        )
    return omega


def _measured(data: Measurement, omega: FloatArray, extra: FloatArray) -> Operand:
    values = data.values if omega is data.omega else data.response(omega)
    step = np.searchsorted(omega, extra) - 1
    start, change = values[step], values[step + 1] - values[step]
    # Across a large change the first value is held, so that the step is still seen to be coarse.
    is_small = np.linalg.norm(change, axis=(1, 2)) <= np.linalg.norm(start, axis=(1, 2)) / 2
    share = is_small * (extra - omega[step]) / (omega[step + 1] - omega[step])
    values = np.insert(values, step + 1, start + share[:, None, None] * change, axis=0)
    curve, readings = data.curve, data.readings
    if data.integrators is None and curve.is_told:
        readings += (f"{data.name} is taken to have {data.poles_in_words}.",)
    # The eigenloci of a matrix that is not square say nothing of a product with it.
    objection = data.hidden_instability if curve.is_square else data.count_objection
    counts = curve.integrators, data.unstable_poles
    blocks = curve.trend.loses_rank and curve.is_square
    return Operand(values, *counts, blocks, objection, readings)


class _Rational:
    """A rational system, with one delay at most, that is connected to data."""

    def __init__(self, model: FrequencyModel, dt: TimeBase) -> None:
        form = model.delay_form
        if form is None or form.internal:
            raise ValueError(
                f"{model.name} has delays inside it, so its poles cannot be counted beside "
                "data. Give its frequency_response, with its counts, to a MeasuredSystem."
            )
        self.model = model
        self.core = replace(form.core, dt=dt) if form.core.dt is True else form.core
        self.delay = float(form.outer) * (float(dt or 0) or 1)

    def response(self, omega: FloatArray) -> ComplexArray:
        with np.errstate(all="ignore"):
            return self.core.response(omega) * np.exp(-1j * self.delay * omega)[:, None, None]

    def missed_frequencies(self, omega: FloatArray) -> FloatArray:
        """Return frequencies that show what it does between samples, such as a resonance."""
        omega = omega[omega > 0]
        if len(omega) < 2 or (self.core.known_exactly and not self.delay):
            return omega[:0]
        own = (self.model if self.delay else self.core).frequencies()
        own = np.setdiff1d(own[(omega[0] < own) & (own < omega[-1])], omega)
        step = np.searchsorted(omega, own) - 1
        start, end, inner = (self.response(w) for w in (omega[step], omega[step + 1], own))
        detour = np.linalg.norm(inner - (start + end) / 2, axis=(1, 2))
        detour -= np.linalg.norm(end - start, axis=(1, 2)) / 2
        return own[np.isin(step, step[detour > MAX_DETOUR * np.linalg.norm(inner, axis=(1, 2))])]

    def operand(self, omega: FloatArray, slope: float) -> Operand:
        """Return it beside data that end on this slope, on logarithmic scales."""
        lowest = omega[omega > 0].min(initial=np.inf)
        poles, zeros = _poles_and_zeros(self.core)
        slow = np.abs(poles) < SLOW_POLE * lowest
        if (undamped := ~slow & (np.abs(poles.real) <= LEAST_DAMPING * np.abs(poles))).any():
            raise ValueError(
                f"{self.model.name} has an undamped pole at {np.abs(poles[undamped][0]):.4g} "
                "rad/s, and the samples cannot follow the phase through it; give it some damping."
            )
        counts = int(slow.sum()), int((poles[~slow].real > 0).sum())
        blocks = bool(np.any((np.abs(zeros) < lowest) & (zeros.real > -ON_AXIS * lowest)))
        objection = self.model.hidden_instability or self._beyond_data(omega, slope, poles, zeros)
        return Operand(self.response(omega), *counts, blocks, objection, self.model.assumptions)

    def _beyond_data(
        self, omega: FloatArray, slope: float, poles: ComplexArray, zeros: ComplexArray
    ) -> str | None:
        """Return why it does something outside the data that their ends cannot stand for."""
        lowest, highest = omega[omega > 0].min(initial=np.inf), omega[-1]
        roots = np.append(poles, zeros)
        below = np.flatnonzero((np.abs(roots) > ON_AXIS * lowest) & (np.abs(roots) < lowest))
        # One stable pole there is a leak in an integrator, which the count covers.
        if len(below) > 1 or any(k >= len(poles) or roots[k].real > 0 for k in below):
            return (
                f"{self.model.name} has a pole or zero at {np.abs(roots[below]).min():.4g} rad/s, "
                "below the data, where the loop cannot be followed. Measure at lower frequencies."
            )
        above = self.core.frequencies()
        if not len(above := above[above > highest]) or not highest:
            return None
        sizes = np.linalg.norm(self.response(np.append(highest, above)), axis=(1, 2))
        rise = (sizes[1:] * (above / highest) ** slope).max() / (sizes[0] or np.inf)
        is_resonant = np.any((poles.imag > highest) & (poles.imag > 2 * np.abs(poles.real)))
        if rise > (RESONANT_RISE if is_resonant else MAX_RISE):
            return (
                f"{self.model.name} may make the response {rise:.3g} times larger above "
                f"{highest:.4g} rad/s, where the data end. Measure at higher frequencies."
            )
        return None


def last_slope(data: Measurement) -> float:
    """Return the slope of the gain over the last two octaves, on logarithmic scales, or 0."""
    last = np.flatnonzero(data.omega >= data.omega[-1] / 4)[[0, -1]]
    with np.errstate(all="ignore"):
        steps = np.diff(np.log([np.linalg.norm(data.values[last], axis=(1, 2)), data.omega[last]]))
        return min(float(np.nan_to_num(steps[0, 0] / steps[1, 0], posinf=0, neginf=0)), 0.0)


def _poles_and_zeros(system: LinearSystem) -> tuple[ComplexArray, ComplexArray]:
    """Return the poles, and the transmission zeros if it is square, as values of s."""
    if isinstance(system.data, Realisation):
        A, B, C, D = system.realisation.balanced()
    else:
        matrix = system.transfer_matrix
        assert matrix is not None
        # Stable poles make an improper system proper, and change no count.
        while matrix.improper_entry is not None:
            rows = [[ratio(n, poly.times(d, (1, 1))) for n, d in row] for row in matrix.entries]
            matrix = TransferMatrix(tuple(map(tuple, rows)), False)
        *full, D = realise(matrix).unrounded
        A, B, C, D = Realisation.from_exact(*minimal(*full), D, discrete=False).balanced()
    poles, zeros = np.linalg.eigvals(A).astype(complex), np.empty(0, complex)
    if D.shape == (1, 1) and system.transfer_matrix is not None:
        zeros = poles_of(system.transfer_matrix.entries[0][0][0] or (1,), bool(system.period))
    elif len(A) and D.shape[0] == D.shape[1]:
        whole = linalg.matrix_balance(np.block([[A, B], [C, D]]), permute=False)[0]
        zeros = linalg.eigvals(whole, linalg.block_diag(np.eye(len(A)), 0 * D))
    if not system.period:
        return poles, zeros[np.isfinite(zeros)]
    poles, zeros = (np.log(z[np.isfinite(z) & (z != 0)]) / system.period for z in (poles, zeros))
    return poles, zeros
