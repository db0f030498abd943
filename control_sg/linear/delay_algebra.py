"""Sums, products and loops of linear systems with delays, exactly and with every state.

Each is connected as a block diagram, in which each delay then stays open between an output and an
input of its own. The checks here say what does not fit.
"""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from control import ControlDimension

from control_sg.linear.lti_models import LinearSystem
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.block_diagram import (
    BlockDiagram,
    connect,
    delay_form_of,
    linear_diagram,
    side_by_side,
)
from control_sg.proof.models.linear import DelayForm, LinearBlock, TimeBase, shared_time_base
from control_sg.proof.models.products import delayed_product, series
from control_sg.proof.models.realisations import minimal, realise
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import ZERO_RATIO, TransferMatrix, ratio

# --- Sums, products and loops of linear systems with delays, exactly and with every state

MAX_DELAYS = 36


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
    is_scalar = (1, 1) in (left.channels, right.channels)
    _check_fit(is_scalar or left.channels[1] == right.channels[0], "product", left, right)
    is_proper = left.core.is_proper and right.core.is_proper
    for core in () if is_proper else map(LinearSystem.of, (left.core, right.core)):
        if isinstance(core.data, Realisation) and core.hidden_instability:
            raise ValueError(
                f"{core.hidden_instability} Remove it before multiplying by an improper system."
            )
    return _checked(delayed_product(with_hidden_pole(left), with_hidden_pole(right)))


def with_hidden_pole(form: DelayForm) -> DelayForm:
    """Return a factor that passes a mode on to its product, also if only rounding shows it."""
    core = LinearSystem.of(form.core)
    if form.internal or core.hidden_pole is None:
        return form
    return replace(form, core=replace(core, inherited_pole=core.hidden_pole))


def total(first: DelayForm, second: DelayForm) -> DelayForm:
    """Return ``first + second``."""
    _check_fit(first.channels == second.channels, "sum", first, second)
    p, m = first.channels
    y1, y2, u = np.split(np.eye(2 * p + m), [p, 2 * p])
    return _system(connect(_diagrams(first, second), np.vstack([u, u, y1 + y2])), first, second)


def appended(first: DelayForm, second: DelayForm) -> DelayForm:
    """Return the block diagonal system."""
    return _system(side_by_side(_diagrams(first, second)), first, second)


def loop(forward: DelayForm, back: DelayForm, sign: int) -> DelayForm:
    """Return the map from r to y, where ``y = forward(r + sign * back(y))``."""
    first, second = _diagrams(forward, back)
    if first.shape == (1, 1):
        first = first.repeated(second.shape[0])
    elif second.shape == (1, 1):
        second = second.repeated(first.shape[0])
    _check_fit(first.shape == second.shape[::-1], "loop", forward, back)
    p, m = first.shape
    y, returned, r = np.split(np.eye(p + 2 * m), [p, p + m])
    return _system(connect([first, second], np.vstack([r + sign * returned, y, y])), forward, back)


def inverse(form: DelayForm) -> DelayForm:
    """Return the inverse of a square system, which with delays must have a feedthrough."""
    (p, m), core = form.channels, form.core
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
    (p, m), G = form.channels, LinearSystem.of(form.core).response(omega)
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
        sizes = " and ".join("{}x{}".format(*form.channels) for form in (first, second))
        hint = " To add k to each channel, add k * np.eye(n)." * (kind == "sum")
        raise ControlDimension(
            f"The sizes do not fit in the {kind}: they are {sizes} (outputs by inputs).{hint}"
        )


def _diagrams(*forms: DelayForm) -> list[BlockDiagram]:
    for form in forms:
        if not form.core.is_proper:
            raise ValueError(
                f"{form.name} must be proper to be added to a delayed system or put in a loop "
                "with one; add a filter pole, or multiply it with the plant first."
            )
    return [linear_diagram(form) for form in forms]


def _system(diagram: BlockDiagram, first: DelayForm, second: DelayForm) -> DelayForm:
    dt = shared_time_base(first.dt, second.dt, "The other system")
    return _checked(delay_form_of(diagram, dt, "The connected system"))


def _checked(form: DelayForm) -> DelayForm:
    if (count := len(form.internal)) > MAX_DELAYS:
        raise Inapplicable(f"The system has {count} delays, and the limit is {MAX_DELAYS}.")
    return replace(form, core=LinearSystem.of(form.core))


def in_product(left: LinearSystem, right: LinearSystem) -> LinearSystem:
    """Return ``left * right`` for two rational systems; it may be improper."""
    if (1, 1) not in (left.data.shape, right.data.shape) and left.data.shape[1] != right.data.shape[
        0
    ]:
        raise ControlDimension(
            f"The sizes do not fit in the product: {left.name} has {left.data.shape[1]} input(s), "
            f"and {right.name} has {right.data.shape[0]} output(s)."
        )
    factors = (with_hidden_pole(DelayForm(factor)).core for factor in (left, right))
    return LinearSystem.of(series(*factors))


# --- Makes internal delays of a delay for each entry, and of the shift registers in a model

#: A shift register of this many samples is a delay. The LMI route takes no model so large.
LONG_LINE = 51


def with_entry_delays(system: LinearBlock, delays: Any) -> DelayForm:
    """Return a system with each entry delayed by its own fraction in a matrix."""
    plain, dt = DelayForm(system), system.dt or 0
    if (delays == delays[0, 0]).all() and not dt:
        return DelayForm(system, delays[0, 0])
    if (delays == delays[:, :1]).all():
        return product(pure_delays(delays[:, 0].tolist(), dt), plain)
    if (delays == delays[0]).all():
        return product(plain, pure_delays(delays[0].tolist(), dt))
    if (count := np.count_nonzero(delays)) > MAX_DELAYS:
        raise ValueError(f"delay has {count} entries above 0, and the limit is {MAX_DELAYS}.")
    # Entries of one row can share their poles only if the delays come first; of a column, last.
    before, times, copies = _split_inputs(system.data, delays)
    after, late, sums = _split_inputs(_transposed(system.data), delays.T)
    core = replace(system, inherited_pole=LinearSystem.of(system).hidden_pole)
    if before.order < after.order:
        first = product(pure_delays(times, dt), gain(copies))
        return product(DelayForm(replace(core, data=before)), first)
    last = product(gain(sums.T), pure_delays(late, dt))
    return product(last, DelayForm(replace(core, data=_transposed(after))))


def _split_inputs(data: Any, delays: Any) -> tuple[Realisation, list[Fraction], Any]:
    """Return a model with an input for each delay in each column, those, and what feeds them."""
    channels = sorted({(j, delay) for row in delays.tolist() for j, delay in enumerate(row)})
    source, times = map(list, zip(*channels, strict=True))
    used = delays[:, source] == np.array(times)
    if isinstance(data, TransferMatrix):
        rows = (
            tuple(row[j] if keep else ZERO_RATIO for j, keep in zip(source, mask, strict=True))
            for row, mask in zip(data.entries, used, strict=True)
        )
        model = realise(TransferMatrix(tuple(rows), data.discrete))
        A, B, C, D = model.unrounded
    else:
        # Each output gets a copy of the states.
        A, B, C, D = data.unrounded
        eye = np.eye(len(C), dtype=int)
        A, B = np.kron(eye, A), np.vstack([np.where(mask, B[:, source], 0) for mask in used])
        C, D = (
            np.hstack([eye[:, [i]] * C[i] for i in range(len(C))]),
            np.where(used, D[:, source], 0),
        )
    if len(A) <= 3 * EXACT_STATES:
        A, B, C = minimal(A, B, C)
    model = Realisation.from_exact(A, B, C, D, discrete=data.discrete)
    return model, times, np.eye(delays.shape[1])[source]


def _transposed(data: Any) -> Any:
    if isinstance(data, TransferMatrix):
        return replace(data, entries=tuple(zip(*data.entries, strict=True)))
    return data.transposed()


def without_delay_lines(system: LinearSystem) -> DelayForm | None:
    """Return a discrete-time system with its long delays made internal; None if it has none."""
    data = system.data
    if not data.discrete or data.order < LONG_LINE:
        return None
    if isinstance(data, Realisation):
        return _without_shift_registers(system, data)
    # An entry's delay is the power of 1 / z that can be taken out and leave it causal.
    delays, rows = np.full(data.shape, Fraction(0)), [list(row) for row in data.entries]
    for i, j in np.ndindex(data.shape):
        num, den = rows[i][j]
        count = min(next(k for k, x in enumerate(den) if x), len(den) - len(num))
        if count >= LONG_LINE:
            delays[i, j], rows[i][j] = Fraction(count), ratio(num, den[count:])
    if not 0 < np.count_nonzero(delays) <= MAX_DELAYS:
        return None
    rest = replace(data, entries=tuple(map(tuple, rows)))
    return with_entry_delays(replace(system, data=rest), delays)


def _without_shift_registers(system: LinearSystem, data: Realisation) -> DelayForm | None:
    """Replace each long chain of states, of which each only feeds the next, by one delay."""
    (A, B, C, D), linked = data.unrounded, data.A != 0
    copies = (linked.sum(axis=1) == 1) & ~data.B.any(axis=1)
    private = (linked.sum(axis=0) == 1) & ~data.C.any(axis=0)
    feeds = np.nonzero(linked & copies[:, None] & private)
    following = dict(zip(feeds[1].tolist(), feeds[0].tolist(), strict=True))
    chains = []
    for head in sorted(following.keys() - following.values()):
        chain = [head]
        while chain[-1] in following:
            chain.append(following[chain[-1]])
        chains += [chain] * (len(chain) >= LONG_LINE)
    if not 0 < len(chains) <= MAX_DELAYS:
        return None
    kept = np.setdiff1d(np.arange(len(A)), np.concatenate(chains))
    heads, tails = ([chain[end] for chain in chains] for end in (0, -1))

    def rows(states: Any, inputs: Any) -> Any:
        return np.hstack([states[:, kept], inputs, states[:, tails]]).astype(object)

    delayed = rows(A[heads], B[heads])
    for row, chain in zip(delayed, chains, strict=True):
        factor = prod(Fraction(A[i, j]) for j, i in pairwise(chain))
        row[:] = [factor * Fraction(x) for x in row]
    block = np.vstack([rows(A[kept], B[kept]), rows(C, D), delayed])
    core = replace(system, data=Realisation.split(block, len(kept), True))
    return DelayForm(core, internal=tuple(Fraction(len(chain)) for chain in chains))
