"""Sums, products and loops of systems with delays, exactly and with every state.

A connection is a linear fractional transformation: the rational cores are wired as state-space
models, and each delay stays open, between an output and an input of its own (internal delays).
"""

from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from control import ControlDimension

from control_sg import rational
from control_sg.arrays import ComplexArray, FloatArray
from control_sg.linear.lti_models import DelayForm, LinearSystem
from control_sg.linear.series import series
from control_sg.linear.state_space import Realisation
from control_sg.linear.transfer_matrix import ZERO_RATIO, TransferMatrix, ratio
from control_sg.rational import block_diagonal, dot, exact, identity
from control_sg.system_interface import TimeBase, shared_time_base

MAX_DELAYS = 36


def shape_of(form: DelayForm) -> tuple[int, int]:
    """Return the numbers of outputs and inputs, without those of the internal delays."""
    outputs, inputs = form.core.data.shape
    return outputs - len(form.internal), inputs - len(form.internal)


def gain(matrix: Any) -> DelayForm:
    """Return a matrix of floats or fractions."""
    return DelayForm(LinearSystem(Realisation.static(np.asarray(matrix)), "gain", None))


def pure_delays(delays: list[Fraction], dt: TimeBase) -> DelayForm:
    """Return the diagonal system that delays each channel by its own time."""
    late = np.array([delay > 0 for delay in delays])
    picked = np.eye(len(late))[late]
    D = np.block([[np.diag(~late), picked.T], [picked, np.zeros((late.sum(),) * 2)]])
    core = replace(gain(D).core, dt=dt)
    return DelayForm(core, internal=tuple(delay for delay in delays if delay))


def product(left: DelayForm, right: DelayForm) -> DelayForm:
    """Return ``left * right``. A factor with one input and output acts on each channel."""
    if not (left.internal or right.internal):
        return DelayForm(_series(left.core, right.core), left.outer + right.outer)
    if not (left.core.is_proper and right.core.is_proper):
        return _improper_product(left, right)
    left = _repeated(left, shape_of(right)[0])
    right = _repeated(right, shape_of(left)[1])
    (p, k), (j, m) = shape_of(left), shape_of(right)
    _check_fit(k == j, "product", left, right)
    return _connect(left, right, np.eye(k + m, p + k + m, p), np.eye(p, p + k))


def total(first: DelayForm, second: DelayForm) -> DelayForm:
    """Return ``first + second``."""
    (p, m), shape = shape_of(first), shape_of(second)
    _check_fit((p, m) == shape, "sum", first, second)
    into = np.hstack([np.zeros((2 * m, 2 * p)), np.tile(np.eye(m), (2, 1))])
    return _connect(first, second, into, np.tile(np.eye(p), 2))


def side_by_side(first: DelayForm, second: DelayForm) -> DelayForm:
    """Return the block diagonal system."""
    p, m = np.add(shape_of(first), shape_of(second))
    return _connect(first, second, np.eye(m, p + m, p), np.eye(p))


def loop(forward: DelayForm, back: DelayForm, sign: int) -> DelayForm:
    """Return the map from r to y, where ``y = forward(r + sign * back(y))``."""
    forward, back = _repeated(forward, shape_of(back)[0]), _repeated(back, shape_of(forward)[0])
    p, m = shape_of(forward)
    _check_fit((m, p) == shape_of(back), "loop", forward, back)
    into = np.zeros((m + p, p + 2 * m))
    into[:m, p:], into[m:, :p] = np.hstack([sign * np.eye(m), np.eye(m)]), np.eye(p)
    return _connect(forward, back, into, np.eye(p, p + m))


def inverse(form: DelayForm) -> DelayForm:
    """Return the inverse of a square system, which with delays must have a feedthrough."""
    (p, m), core = shape_of(form), form.core
    _check_fit(p == m, "division", form, form)
    if (p, form.outer, form.internal) == (1, 0, ()) and isinstance(core.data, TransferMatrix):
        num, den = core.data.entries[0][0]
        if num and not (core.dt and len(num) < len(den)):
            data = replace(core.data, entries=((ratio(den, num),),))
            return DelayForm(replace(core, data=data))
    if not (form.outer or form.internal or core.data.order or core.all_states.D.any()):
        raise ZeroDivisionError("The divisor must not be 0.")
    # The output v meets v = r - (H - I) v, and so H v = r.
    return loop(gain(np.eye(p)), total(form, gain(-np.eye(p))), -1)


def response(form: DelayForm, omega: FloatArray) -> ComplexArray:
    """Return one matrix for each frequency in rad/s; it is not finite at a pole of the core."""
    (p, m), G = shape_of(form), form.core.response(omega)
    angles = omega[:, None, None] * (form.core.period or 1)
    with np.errstate(all="ignore"):
        if not form.internal:
            return G * np.exp(-1j * float(form.outer) * angles)
        back = np.exp(-1j * angles * np.array(form.internal, float)[:, None]) * G[:, p:]
        direct = np.eye(len(form.internal)) - back[..., m:]
        regular = np.isfinite(back).all(axis=(1, 2))
        regular[regular] = np.linalg.slogdet(direct[regular]).sign != 0
        delayed = np.full_like(back[..., :m], np.nan)
        delayed[regular] = np.linalg.solve(direct[regular], back[regular, :, :m])
        return G[:, :p, :m] + G[:, :p, m:] @ delayed


def _check_fit(fits: bool, kind: str, first: DelayForm, second: DelayForm) -> None:
    if not fits:
        sizes = " and ".join("{}x{}".format(*shape_of(form)) for form in (first, second))
        hint = " To add k to each channel, add k * np.eye(n)." * (kind == "sum")
        raise ControlDimension(
            f"The sizes do not fit in the {kind}: they are {sizes} (outputs by inputs).{hint}"
        )


def _series(left: LinearSystem, right: LinearSystem) -> LinearSystem:
    for factor in () if left.is_proper and right.is_proper else (left, right):
        if isinstance(factor.data, Realisation) and factor.hidden_instability:
            raise ValueError(
                f"{factor.hidden_instability} Remove it before multiplying by an improper system."
            )
    if not (result := series(left, right)).is_proper:
        raise ValueError("The product must be proper; add a filter pole.")
    return result


def _improper_product(left: DelayForm, right: DelayForm) -> DelayForm:
    """Multiply the core by an improper factor, which must not differentiate a delay's signal."""
    on_right = left.core.is_proper
    form, factor = (left, right.core) if on_right else (right, left.core)
    assert isinstance(factor.data, TransferMatrix)
    # A scalar factor commutes with the delays, so either side will do.
    for side in (on_right, not on_right) if factor.data.shape == (1, 1) else (on_right,):
        data = factor.data.repeated(shape_of(form)[side]) if factor.shape == (1, 1) else factor.data
        _check_fit(data.shape[not side] == shape_of(form)[side], "product", left, right)
        wide = replace(factor, data=_beside_identity(data, len(form.internal)))
        try:
            return form._replace(
                core=_series(form.core, wide) if side else _series(wide, form.core)
            )
        except ValueError as error:
            cause = error
    raise ValueError(f"{cause} Or multiply the improper factor and the plant before other steps.")


def _beside_identity(matrix: TransferMatrix, count: int) -> TransferMatrix:
    width = matrix.shape[1] + count
    rows = [row + (ZERO_RATIO,) * count for row in matrix.entries]
    for i in range(matrix.shape[1], width):
        rows.append(tuple(((1,), (1,)) if j == i else ZERO_RATIO for j in range(width)))
    return replace(matrix, entries=tuple(rows))


def _repeated(form: DelayForm, count: int) -> DelayForm:
    """Return copies side by side of a system with one input and output, and any other as it is."""
    if shape_of(form) != (1, 1) or count == 1:
        return form
    return reduce(side_by_side, [form] * count)


def _with_internal_delays(form: DelayForm) -> DelayForm:
    """Return a system with its outer delay made an internal one on each output, or each input."""
    if not form.core.is_proper:
        raise ValueError(
            f"{form.core.name} must be proper to be added to a delayed system or put in a loop "
            "with one; add a filter pole, or multiply it with the plant first."
        )
    if not form.outer:
        return form
    (p, m), core = shape_of(form), DelayForm(form.core)
    delays = pure_delays([form.outer] * min(p, m), 0)
    return product(delays, core) if p <= m else product(core, delays)


def _connect(first: DelayForm, second: DelayForm, into: FloatArray, out: FloatArray) -> DelayForm:
    """Return the system from r to ``out @ (y1, y2)``, where ``(u1, u2) = into @ (y1, y2, r)``."""
    forms = [_with_internal_delays(first), _with_internal_delays(second)]
    cores, internal = [form.core for form in forms], forms[0].internal + forms[1].internal
    if len(internal) > MAX_DELAYS:
        raise ValueError(f"The system has {len(internal)} delays, and the limit is {MAX_DELAYS}.")
    dt = shared_time_base(cores[0].dt, cores[1].dt, "The other system")
    models = [core.all_states for core in cores]
    block = block_diagonal(*(model.exact_block for model in models))
    # Sort the rows into x', y and z, and the columns into x, u and w.
    rows, columns = (
        np.concatenate(
            [
                np.repeat(range(3), (model.order, shape_of(form)[side], len(form.internal)))
                for model, form in zip(models, forms, strict=True)
            ]
        )
        for side in (0, 1)
    )
    x, u, w = (block[:, columns == kind] for kind in range(3))
    back, given = np.hsplit(exact(into), [out.shape[1]])
    direct = identity(len(back)) - dot(back, u[rows == 1])
    if not rational.determinant(direct):
        raise ValueError(
            "The connection forms an algebraic loop with no unique solution, or its result is not "
            "causal: the feedthrough around it is 1."
        )
    drive = np.hstack([dot(back, x[rows == 1]), given, dot(back, w[rows == 1])])
    closed = np.hstack([x, exact(np.zeros((len(x), given.shape[1]))), w])
    closed = closed + dot(u, dot(rational.inverse(direct), drive))
    block = np.vstack([closed[rows == 0], dot(exact(out), closed[rows == 1]), closed[rows == 2]])
    # A mode that a part hides is still a state, unless it cancelled in a transfer function.
    poles = (core.inherited_pole for core in cores if core.inherited_pole is not None)
    core = LinearSystem(
        Realisation.split(block, x.shape[1], bool(dt)),
        "The connected system",
        dt,
        readings=tuple(dict.fromkeys(cores[0].readings + cores[1].readings)),
        inherited_pole=next(poles, None),
    )
    return DelayForm(core, internal=internal)
