"""Makes internal delays of a delay for each entry, and of the shift registers in a model."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from control_sg.linear.delay_algebra import MAX_DELAYS, gain, product, pure_delays
from control_sg.linear.lti_models import LinearSystem
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.realisations import minimal, realise
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.proof.models.transfer_matrix import ZERO_RATIO, TransferMatrix, ratio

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
