"""Zames-Falb and Popov multipliers for a time-invariant map whose slope lies between a and b.

For ``w = phi(z)`` the signals ``above = w - a z`` and ``below = b z - w`` rise together, so each
is a subgradient of a convex function F of the other, with ``F >= F(0) = 0``. Every form here is a
hard IQC: its integral from rest to any time is not negative.
"""

from typing import Any, NamedTuple

import numpy as np

from control_sg.arrays import ComplexArray, FloatArray
from control_sg.linear.block_diagram import BlockDiagram
from control_sg.rational import RationalArray, exact, identity
from control_sg.systems.iqc import Perturbation, Term, product
from control_sg.systems.linear_form_products import symmetric_product

MAX_STATES = 8  # the states that the filters may add to a system, beyond two for each channel
INTEGRATOR = 1e-9  # a rate below this share of the fastest gets no lag


class Filter(NamedTuple):
    """``s' = A s + B e``; each state's impulse response is positive and sums to 1."""

    A: RationalArray
    B: RationalArray


def lags(rates: FloatArray, channels: int, discrete: bool) -> Filter:
    """Return first-order lags with poles near the plant's; in discrete time, a chain of delays."""
    order = int(np.clip(MAX_STATES // (2 * channels), 1, 3))
    if discrete:
        return Filter(identity(order, order, -1), identity(order, 1))
    rates = rates[rates > INTEGRATOR * rates.max()] if rates.any() else np.ones(1)
    edges = np.geomspace(rates.min() / 3, 3 * rates.max(), 2 * order + 1)
    # With few digits, a proof that is checked on another processor finds the same lags.
    poles = exact([float(f"{pole:.3g}") for pole in edges[1::2]])
    return Filter(-poles * identity(order), poles[:, None])


def zames_falb(
    above: FloatArray, below: FloatArray, states: FloatArray, lag: Filter, odd: bool
) -> tuple[list[FloatArray], list[FloatArray]]:
    """Return the rates of the filters' states, and the forms.

    By convexity ``g(t) (e(t) - e(t - d)) >= F(e(t)) - F(e(t - d))``, whose integral is not
    negative; a filter averages this over delays d. Filtering ``below`` gives the causal terms and
    filtering ``above`` the anticausal ones. For an odd map F is even, so the sign may be changed.
    """
    rates, forms = [], []
    for g, e, lagged in zip((above, below), (below, above), np.split(states, 2), strict=True):
        rates.append(lag.A @ lagged + lag.B @ e)
        forms += [
            symmetric_product(g, e - sign * row) for row in lagged for sign in (1, -1)[: 1 + odd]
        ]
    return rates, forms


def popov(above: FloatArray, below: FloatArray, slope: FloatArray) -> list[FloatArray]:
    """Return the forms for a z that starts at 0 and has the derivative ``slope``.

    Their integrals are the areas between the map and the two edges of its sector.
    """
    return [symmetric_product(above, slope), symmetric_product(below, slope)]


def sector_multipliers(sector: Any) -> BlockDiagram:
    """Return ``w = k z + d`` for a gain k in the sector, with its IQCs on (above, below, z)."""
    m, lower, upper = sector.ninputs, sector.lower, sector.upper
    if lower == upper:
        return BlockDiagram.gain(lower * np.eye(m))
    d, z = np.split(identity(2 * m), 2)
    w = d + exact(0.0 if lower <= 0 <= upper else sector.gains.mean()) * z
    above, below, _, _, _, slope = np.split(identity(6 * m), 6)
    signs = (1, -1)[: 1 + sector.odd] if sector.has_dynamic_multipliers else ()
    terms = [Term(product(above, below), signs)]
    if sector.has_dynamic_multipliers:
        terms += [Term(sign * product(above, slope)) for sign in (1, -1)]

    def transformation(
        total: FloatArray, M: ComplexArray, signals: ComplexArray
    ) -> tuple[Any, Any]:
        """``above`` and its partner in the IQC are a passive pair."""
        above, below, *_, slope = np.split(signals, 6, axis=1)
        weight, popov = total[0, m], total[0, 5 * m]
        partner = ((weight + M[:, None, None]) * below + popov * slope) / weight
        return np.sqrt(weight) * (above + partner), np.sqrt(weight) * above

    block = Perturbation((m, 3 * m), tuple(terms), sector.name, transformation)
    return BlockDiagram((block,), np.vstack([*sector.margins(z, w), z, w]))
