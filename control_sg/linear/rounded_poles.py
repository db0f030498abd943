"""Puts poles back on the stability boundary, where rounding has moved them off it.

Sampling an integrator, or multiplying out ``(s^2 + 2) (s + 0.3)``, leaves such a pole a few units
of the last digit to one side. The model that is returned is a reading of the user's, and no
certificate rests on it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq_poly

from control_sg.proof.arithmetic.floats import EPS, ComplexArray
from control_sg.proof.arithmetic.rational import as_fractions, exact
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio
from control_sg.system_interface import Condition

#: Rounding must explain the move: a denominator changes by at most this share of its terms.
GREATEST_CHANGE = 16 * EPS
#: And the move must not matter: it is at most this share of the distance to the nearest other pole.
#: Rounded coefficients split a double pole by the root of what they move a single one.
GREATEST_MOVE = 1e-9


def with_poles_on_axis(side: Any) -> Any:
    """Return an exact model with those poles moved; a model that has none is returned itself."""
    if isinstance(side, DelayForm):
        core = _moved_block(side.core)
        return side if core is side.core else replace(side, core=core)
    if not isinstance(side, Network):
        return side
    given = side.diagram()
    moved = given.with_blocks(_moved_block)
    is_same = all(new is old for new, old in zip(moved.blocks, given.blocks, strict=True))
    return side if is_same else replace(side, parts=moved)


def _moved_block(block: Any) -> Any:
    """Only a block with one input, one output and no hidden state is changed."""
    matrix = block.transfer_matrix if isinstance(block, LinearBlock) else None
    if matrix is None or matrix.shape != (1, 1) or not 0 < matrix.order == block.order:
        return block
    num, den = matrix.entries[0][0]
    given, discrete = fmpq_poly(list(den)), matrix.discrete
    for factor, place, pole in _near_the_boundary(matrix.poles, discrete, block.data is matrix):
        remainder, at = given % fmpq_poly(exact(factor).tolist()), exact(abs(place)).item()
        change, size = (fmpq_poly([abs(x) for x in p.coeffs()])(at) for p in (remainder, given))
        if not change:
            break
        if float(change / size) <= GREATEST_CHANGE:
            entry = ratio(num, as_fractions(np.array((given - remainder).coeffs())))
            reading = Condition(
                f"{block.name} has a pole within {max(abs(pole - place), EPS * abs(place)):.0e} of "
                f"{'z' if discrete else 's'} = {np.real_if_close(place):.4g}. That is taken for a "
                "rounding error, and the pole to lie on the stability boundary. For a certificate, "
                "give that factor exactly, as a system of its own."
            )
            data = TransferMatrix(((entry,),), discrete)
            return replace(block, data=data, readings=(*block.readings, reading))
    return block


def _near_the_boundary(
    poles: ComplexArray, discrete: bool, has_coefficients: bool
) -> Iterator[tuple[list[float], complex, complex]]:
    """Yield real factors with roots on the boundary, one of those roots, and the pole near it.

    In continuous time an integrator is a coefficient of 0, which rounding leaves as it is.
    """

    def lie_at(place: complex, count: int, share: float) -> bool:
        distances = np.sort(np.abs(poles - place))
        others = distances[count:].min(initial=abs(place))
        return len(poles) >= count and bool(distances[count - 1] <= share * others)

    if discrete:
        nearest = complex(poles[np.abs(poles - 1).argmin()])
        if lie_at(1, 2, GREATEST_MOVE**0.5 if has_coefficients else GREATEST_MOVE):
            yield [1.0, -2.0, 1.0], 1, nearest
        if lie_at(1, 1, GREATEST_MOVE):
            yield [-1.0, 1.0], 1, nearest
    for pole in poles[poles.imag > 0].tolist():
        place = pole / abs(pole) if discrete else 1j * pole.imag
        if lie_at(place, 1, GREATEST_MOVE):
            factor = [1.0, -2 * place.real, 1.0] if discrete else [place.imag**2, 0.0, 1.0]
            yield factor, place, pole
