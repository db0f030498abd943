"""Puts poles back on the stability boundary, where rounding has moved them off it.

Sampling an integrator, or multiplying out ``(s^2 + 2) (s + 0.3)``, leaves such a pole a few units
of the last digit to one side. The model that is returned is a reading of the user's, and no
certificate rests on it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq_poly

from control_sg.proof.arithmetic.floats import EPS
from control_sg.proof.arithmetic.polynomials import Poly
from control_sg.proof.arithmetic.rational import as_fractions, exact
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.transfer_matrix import TransferMatrix, poles_of, ratio

GREATEST_CHANGE = 256 * EPS  # of a denominator, as a share of the sum of its terms
NEAR = 1e-6  # a pole is looked at if it is this near to the boundary, relatively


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
    given = fmpq_poly(list(den))
    for factor, scale in _nearby_factors(den, matrix.discrete):
        remainder, at = given % fmpq_poly(exact(factor).tolist()), exact(scale).item()
        change, size = (fmpq_poly([abs(x) for x in p.coeffs()])(at) for p in (remainder, given))
        if not change:
            return block
        if float(change / size) <= GREATEST_CHANGE:
            entry = ratio(num, as_fractions(np.array((given - remainder).coeffs())))
            return replace(block, data=TransferMatrix(((entry,),), matrix.discrete))
    return block


def _nearby_factors(den: Poly, discrete: bool) -> list[tuple[list[float], float]]:
    """Return factors with roots on the boundary, and the size of s or z at which each matters."""
    poles = poles_of(den, discrete)
    rest, sizes = float(discrete), np.abs(poles)
    is_slow = np.abs(poles - rest) <= NEAR * (1 if discrete else sizes.max())
    scale = 1.0 if discrete or is_slow.all() else float(sizes[~is_slow].min())
    integrators = [[rest, -2 * rest, 1.0], [-rest, 1.0]][2 - min(int(is_slow.sum()), 2) :]
    is_undamped = np.abs(sizes - 1 if discrete else poles.real) <= NEAR * sizes
    return [(factor, scale) for factor in integrators] + [
        ([1.0, -2 * pole.real, 1.0] if discrete else [pole.imag**2, 0.0, 1.0], abs(pole))
        for pole in poles[is_undamped & (poles.imag > 0) & ~is_slow]
    ]
