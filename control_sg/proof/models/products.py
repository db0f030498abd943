"""The product of two linear systems, with no rounding and no loss of a mode."""

from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.arithmetic.rational import (
    as_fractions,
    as_rationals,
    dot,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import delay_form_of, in_series, linear_diagram
from control_sg.proof.models.linear import DelayForm, LinearBlock, shared_time_base
from control_sg.proof.models.realisations import minimal, realise
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import (
    ZERO_RATIO,
    Ratio,
    TransferMatrix,
    is_safely_stable,
    ratio,
    unstable_root,
)


def series(left: LinearBlock, right: LinearBlock) -> LinearBlock:
    """Return ``left * right``, for systems with one time base.

    As in python-control, a factor with one input and output acts on each channel of the other.
    """
    first, second = left.data, right.data
    if first.shape == (1, 1):
        first = first.repeated(second.shape[0])
    elif second.shape == (1, 1):
        second = second.repeated(first.shape[1])
    if first.shape[1] != second.shape[0]:
        raise ValueError("The sizes do not fit in the product.")
    dt = shared_time_base(left.dt, right.dt, "The other system")
    hidden = right.inherited_pole if left.inherited_pole is None else left.inherited_pole
    data: TransferMatrix | Realisation
    models = [factor for factor in (first, second) if isinstance(factor, Realisation)]
    if len(models) == 2 or any(model.A.size for model in models):
        data = Realisation.from_exact(*_state_space_product(first, second), discrete=bool(dt))
    else:
        data, cancelled = _transfer_product(_as_transfer(first), _as_transfer(second), bool(dt))
        hidden = cancelled if hidden is None else hidden
    return LinearBlock(
        data,
        f"{left.name} * {right.name}",
        dt,
        any_size=left.any_size and right.any_size,
        readings=tuple(dict.fromkeys(left.readings + right.readings)),
        inherited_pole=hidden,
    )


def _as_transfer(data: TransferMatrix | Realisation) -> TransferMatrix:
    return data if isinstance(data, TransferMatrix) else data.transfer_matrix()


def _transfer_product(
    left: TransferMatrix, right: TransferMatrix, discrete: bool
) -> tuple[TransferMatrix, complex | None]:
    """Return the product, and a pole of a factor that is not stable and has cancelled in it."""
    columns = list(zip(*right.entries, strict=True))
    rows = (tuple(_inner(row, column) for column in columns) for row in left.entries)
    result = TransferMatrix(tuple(rows), discrete)
    if all(is_safely_stable(den, discrete) for den in left.denominators + right.denominators):
        return result, None
    whole = poly.times(_pole_polynomial(left), _pole_polynomial(right))
    return result, unstable_root(poly.quotient(whole, _pole_polynomial(result)), discrete)


def _inner(row: tuple[Ratio, ...], column: tuple[Ratio, ...]) -> Ratio:
    def add(one: Ratio, other: Ratio) -> Ratio:
        num = poly.combine(1, poly.times(one[0], other[1]), 1, poly.times(other[0], one[1]))
        return ratio(num, poly.times(one[1], other[1]))

    pairs = zip(row, column, strict=True)
    terms = [(poly.times(a, c), poly.times(b, d)) for (a, b), (c, d) in pairs if a and c]
    return reduce(add, terms, ZERO_RATIO)


def _pole_polynomial(matrix: TransferMatrix) -> Poly:
    """Return the polynomial of the finite poles, each as often as a minimal realisation has it."""
    if matrix.shape == (1, 1):
        return matrix.denominators[0]
    A, B, C, _ = realise(_split(matrix)[0]).unrounded
    return poly.characteristic(as_rationals(minimal(A, B, C)[0]))


def _split(matrix: TransferMatrix) -> tuple[TransferMatrix, list[Any]]:
    """Return a proper matrix, and the P1, P2, ... of the ``P1 s + P2 s^2 + ...`` that it lacks."""
    excess = max(len(num) - len(den) for row in matrix.entries for num, den in row)
    powers = [np.zeros(matrix.shape, object) for _ in range(excess)]
    rows = [list(row) for row in matrix.entries]
    for i, j in np.ndindex(matrix.shape):
        num, den = rows[i][j]
        rest = np.array([Fraction(x) for x in num], object)
        for k in range(len(num) - len(den), 0, -1):
            powers[k - 1][i, j] = rest[k + len(den) - 1] / den[-1]
            rest[k : k + len(den)] -= powers[k - 1][i, j] * np.array(den, object)
        rows[i][j] = ratio(rest, den)
    return replace(matrix, entries=tuple(map(tuple, rows))), powers


def _state_space_product(
    left: TransferMatrix | Realisation, right: TransferMatrix | Realisation
) -> tuple[Any, ...]:
    """Return A, B, C and D with the states of both factors, of which one may be improper."""
    (first, before), (second, after) = _parts(left), _parts(right)
    if not after:
        return _cascade(first, before, second)
    return _transposed(_cascade(_transposed(second), [P.T for P in after], _transposed(first)))


def _parts(data: TransferMatrix | Realisation) -> tuple[tuple[Any, ...], list[Any]]:
    if isinstance(data, Realisation):
        return data.unrounded, []
    proper, powers = _split(data)
    return realise(proper).unrounded, powers


def _transposed(matrices: tuple[Any, ...]) -> tuple[Any, ...]:
    A, B, C, D = matrices
    return A.T, C.T, B.T, D.T


def _cascade(left: tuple[Any, ...], powers: list[Any], right: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the matrices of ``(left + P1 s + P2 s^2 + ...) right``."""
    (A1, B1, C1, D1), (A2, B2, C2, D2) = left, right
    C, D = _dot(D1, C2), _dot(D1, D2)
    # Horner's rule, with s (C (sI - A)^-1 B + D) = C A (sI - A)^-1 B + C B + s D.
    extra_C, extra_D = 0 * C, 0 * D
    for P in reversed(powers):
        extra_C, extra_D = extra_C + _dot(P, C2), extra_D + _dot(P, D2)
        if extra_D.any():
            raise Inapplicable("The product must be proper; add a filter pole.")
        extra_C, extra_D = _dot(extra_C, A2), _dot(extra_C, B2)
    if len(A1) and len(A2):
        A = np.block([[A1, _dot(B1, C2)], [np.zeros((len(A2), len(A1))), A2]])
    else:
        A = A1 if len(A1) else A2
    return A, np.vstack([_dot(B1, D2), B2]), np.hstack([C1, C + extra_C]), D + extra_D


def _dot(left: Any, right: Any) -> Any:
    """Return the product of two matrices of floats or fractions, in fractions."""
    return as_fractions(dot(as_rationals(left), as_rationals(right)))


def _improper_product(left: DelayForm, right: DelayForm) -> DelayForm:
    """Multiply the core by an improper factor, which must not differentiate a delay's signal."""
    on_right = left.core.is_proper
    form, factor = (left, right.core) if on_right else (right, left.core)
    assert isinstance(factor.data, TransferMatrix)
    # A scalar factor commutes with the delays, so either side will do.
    for side in (on_right, not on_right) if factor.data.shape == (1, 1) else (on_right,):
        data = factor.data.repeated(form.channels[side]) if factor.shape == (1, 1) else factor.data
        wide = replace(factor, data=_beside_identity(data, len(form.internal)))
        try:
            pair = (form.core, wide) if side else (wide, form.core)
            return replace(form, core=_proper_series(*pair))
        except Inapplicable as error:
            cause = error
    raise Inapplicable(f"{cause} Or multiply the improper factor and the plant before other steps.")


def _beside_identity(matrix: TransferMatrix, count: int) -> TransferMatrix:
    width = matrix.shape[1] + count
    rows = [row + (ZERO_RATIO,) * count for row in matrix.entries]
    for i in range(matrix.shape[1], width):
        rows.append(tuple(((1,), (1,)) if j == i else ZERO_RATIO for j in range(width)))
    return replace(matrix, entries=tuple(rows))


def _proper_series(left: LinearBlock, right: LinearBlock) -> LinearBlock:
    if not (result := series(left, right)).is_proper:
        raise Inapplicable("The product must be proper; add a filter pole.")
    return result


def delayed_product(left: DelayForm, right: DelayForm) -> DelayForm:
    """Return ``left * right``. A factor with one input and output acts on each channel."""
    if not (left.internal or right.internal):
        return DelayForm(_proper_series(left.core, right.core), left.outer + right.outer)
    if not (left.core.is_proper and right.core.is_proper):
        return _improper_product(left, right)
    first, second = linear_diagram(left), linear_diagram(right)
    if first.shape == (1, 1):
        first = first.repeated(second.shape[0])
    elif second.shape == (1, 1):
        second = second.repeated(first.shape[1])
    dt = shared_time_base(left.dt, right.dt, "The other system")
    return delay_form_of(in_series(first, second), dt, "The connected system")


def open_loop(first: DelayForm, second: DelayForm) -> DelayForm:
    """Return the product of the two sides of a loop, on the fewer of its channels."""
    # A ratio such as (s - 1) / (s - 1) is 1 too, but the product must inherit its hidden mode.
    is_one = second.known_exactly and second.core.scalar_gain == 1
    has_modes = second.core.data.order or second.core.inherited_pole is not None
    if is_one and first.shape and not (has_modes or second.core.readings):
        return first
    outputs, inputs = first.channels
    left, right = (first, second) if outputs <= inputs else (second, first)
    if first.is_rational and second.is_rational:
        return DelayForm(series(left.core, right.core))
    return delayed_product(left, right)
