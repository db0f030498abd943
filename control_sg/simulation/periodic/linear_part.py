"""The frequency response of a diagram of linear blocks, delays and data, in floats."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.models.block_diagram import Delay
from control_sg.proof.models.linear import TimeBase
from control_sg.proof.models.transfer_matrix import TransferMatrix, sections

#: A signal as a sum of other signals: for the index of each, a gain or a frequency response.
Terms = dict[int, Any]
HORNER_TERMS, HORNER_BITS = 12, 300  # the most terms of a plain ratio, and bits in one of them


def block_response(
    block: Any, omega: FloatArray, dt: TimeBase, above_data: complex = np.nan
) -> ComplexArray:
    """Return a matrix for each frequency. Data are joined by straight lines, and NaN below them."""
    if isinstance(block, Delay):
        return np.exp(-1j * omega * float(block.length) * (dt or 1))[:, None, None]
    if not block.samples:
        return _by_horner(block, omega) if _is_plain_ratio(block) else block.response(omega)
    own, values = block.samples
    columns = values.reshape(len(own), -1).T
    between = [np.interp(omega, own, column, np.nan, above_data) for column in columns]
    return np.transpose(between).reshape(len(omega), *values.shape[1:])


def _is_plain_ratio(block: Any) -> bool:
    """Return whether it is a transfer function in s whose terms neither overflow nor cancel."""
    data = getattr(block, "data", None)
    if not isinstance(data, TransferMatrix) or data.discrete or data.shape != (1, 1):
        return False
    ratio = data.entries[0][0]
    bits = max(coefficient.bit_length() for p in ratio for coefficient in p)
    is_small = max(map(len, ratio)) <= HORNER_TERMS and bits <= HORNER_BITS
    return is_small and len(sections(ratio, False)) == 1


def _by_horner(block: Any, omega: FloatArray) -> ComplexArray:
    """Return what ``block.response`` does, ten times faster for lack of its guard on overflow."""
    num, den = (np.polyval([*map(float, p[::-1])], 1j * omega) for p in block.data.entries[0][0])
    with np.errstate(all="ignore"):
        return (num / den)[:, None, None]


def wired_response(
    responses: Sequence[ComplexArray], wiring: FloatArray, count: int
) -> tuple[ComplexArray, ComplexArray]:
    """Return the response of wired blocks at `count` frequencies, and their return difference.

    The wiring is that of a `BlockDiagram`. The blocks' outputs are eliminated one by one, as in the
    reduction of a signal flow graph. That skips the many zeros of the wiring, and leaves an entry
    finite unless a block on its own path is not. The return difference is ``1 + L`` for one loop,
    and the determinant of the equations for several.
    """
    signals = [{k: gain for k, gain in enumerate(row) if gain} for row in wiring.tolist()]
    return_difference, index = np.ones(count, complex), 0
    with np.errstate(all="ignore"):
        for G in responses:
            inputs, signals = signals[: G.shape[2]], signals[G.shape[2] :]
            for gains in G.transpose(1, 2, 0):
                output: Terms = {}
                for gain, signal in zip(gains, inputs, strict=True):
                    _add(output, gain, signal)
                if index in output:
                    pivot = 1 - output.pop(index)
                    return_difference, closing = return_difference * pivot, 1 / pivot
                    output = {k: closing * term for k, term in output.items()}
                for signal in inputs + signals:
                    if index in signal:
                        _add(signal, signal.pop(index), output)
                index += 1
    values = np.zeros((len(signals), wiring.shape[1] - index, count), complex)
    for row, signal in zip(values, signals, strict=True):
        for k, term in signal.items():
            row[k - index] = term
    return values.transpose(2, 0, 1), return_difference


def _add(total: Terms, gain: Any, signal: Terms) -> None:
    """Add ``gain * signal`` to a total, in place."""
    for k, term in signal.items():
        total[k] = total[k] + gain * term if k in total else gain * term


def block_roots(block: Any) -> ComplexArray:
    """Return the poles and zeros of a linear block, or the poles of an element's typical flow."""
    if form := getattr(block, "delay_form", None):
        return form.core.reduced.roots
    if isinstance(block, Delay) or not block.order:
        return np.empty(0, complex)
    form = block.normal_form()
    return np.linalg.eigvals((form.typical or form.flows[0]).next[:, : block.order]) + 0j


def root_sizes(roots: ComplexArray) -> FloatArray:
    """Return the corner frequencies of roots in s, without those of integrators."""
    sizes = np.abs(roots)
    return sizes[sizes > 1e-7 * sizes.max(initial=0)]
