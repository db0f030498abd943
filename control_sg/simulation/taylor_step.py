"""The flow ``z' = F z`` of one mode over a step, by the Taylor series of ``exp(F t)``.

Along the flow each guard is then a polynomial in t. Its first zero is the next event, which is
bracketed on a grid and located by Newton's method with bisection as a safeguard.
"""

from functools import cache

import numpy as np

from control_sg.proof.arithmetic.floats import BoolArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import symmetric_product
from control_sg.systems.automaton import (
    LEAST_SCALE,
    SLIDING,
    Automaton,
    Mode,
    evaluate,
    generator,
    taylor,
)

LONGEST_STEP = 0.5  # the longest step over which a series is summed, times the automaton's rate
# A guard is met when it is below zero by this share of its terms. So the state has truly crossed,
# and the next mode can be told from it alone.
OVERSHOOT = 1e-11
# A hold is retested where its guard grazes zero: at a local minimum below this many overshoots.
GRAZE = 2
# The search for a local minimum stops when the slope is this share of that at the node before.
SLOPE_TOLERANCE = 1e-8
NODES = np.linspace(0, 1, 33)
WHOLE = 1e-9  # a count of steps this near a whole number is that number


class TaylorStepper:
    """The Taylor coefficients of one mode for one length of step, which all trajectories share.

    Attributes
    ----------
    flow, guards, gram : arrays
        The coefficients of z, of the guards and of the integrals of ``|y|^2``, ``<u, y>`` and
        ``|u|^2``, as power series in the share of the step that has passed.
    step_gram : (3, d, d) array
        Those integrals over a whole step.
    guard_bounds : array
        Functions of z at the start of a step that are not negative if no guard comes near zero.
    strict : bool
        Whether a guard that stays at zero ends the mode too, as it does for sliding or a hold.
    prediction : array
        The map from s and the next samples of the input to z at the start of each step.
    """

    def __init__(self, automaton: Automaton, mode: Mode, step: float, lookahead: int) -> None:
        self.strict = mode.label == SLIDING
        if automaton.discrete:
            Phi, self.guard_bounds = mode.flow, mode.guards
            self.step_gram = _integrands(automaton, mode)
        else:
            Phi = self._expand(automaton, mode, step)[: automaton.size]
        self.prediction = _prediction_matrix(Phi, automaton.ninputs, step, lookahead)

    def _expand(self, automaton: Automaton, mode: Mode, step: float) -> FloatArray:
        """Form the series of a flow in continuous time, and return its map over a whole step."""
        F = generator(mode)
        # Only a mode with no guards takes longer steps, and it needs no series.
        halvings = int(np.ceil(np.log2(max(step_ratio(automaton, step), 1))))
        short = step / 2**halvings
        order = 18 + min(2 * automaton.nstates, 12)
        self.orders = np.arange(order)
        self.flow = taylor(np.eye(len(F)), short * F, order)
        self.guards = taylor(mode.guards, short * F, order)
        self.gram = taylor(_integrands(automaton, mode), short * F, order)
        self.gram *= (short / (self.orders + 1))[:, None, None, None]
        Phi, self.step_gram = self.flow.sum(axis=0), self.gram.sum(axis=0)
        for _ in range(halvings):
            Phi, self.step_gram = Phi @ Phi, self.step_gram + Phi.T @ self.step_gram @ Phi
        first, last = self.guards[0], self.guards.sum(axis=0)
        slope = np.tensordot(self.orders, self.guards, 1)
        middle = first + self.guards[1] / 2, last - slope / 2
        self.guard_bounds = np.concatenate([first, *middle, last])
        return Phi

    def cross(self, z: FloatArray, span: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return how far each z flows, up to ``span`` steps, and whether a guard stops it."""
        guards = self.guards.reshape(-1, *self.guards.shape[2:])
        shape = (len(self.orders), -1, len(span))
        powers = powers_of(span, len(self.orders))[:, None]
        terms = (evaluate(np.abs(guards), np.abs(z)).reshape(shape) * powers).sum(axis=0)
        series = evaluate(guards, z).reshape(shape) * powers / (OVERSHOOT * terms + LEAST_SCALE)
        series[0] += np.where(terms > 0, 1, -1) if self.strict else 1
        share, met = first_zero(series, GRAZE * self.strict)
        return share * span, met

    def move(self, z: FloatArray, span: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return z after ``span`` steps, at most one, and the Gram integrals on the way."""
        size, powers = len(z), powers_of(span, len(self.orders))
        shape = (len(powers), -1, len(span))
        path = evaluate(self.flow.reshape(-1, size), z).reshape(shape)
        gram = evaluate(self.gram.reshape(-1, size, size), z).reshape(shape)
        return np.einsum("jdn,jn->dn", path, powers), span * np.einsum("jkn,jn->kn", gram, powers)


def step_ratio(automaton: Automaton, step: float) -> float:
    """Return the ratio of a step to the longest one allowed, rounded a little down."""
    return step * automaton.rate / LONGEST_STEP * (1 - WHOLE)


def first_zero(series: FloatArray, graze: float = 0.0) -> tuple[FloatArray, BoolArray]:
    """Return the first zero on [0, 1] of the polynomials (order, G, N), and whether there is one.

    A local minimum below `graze` counts as a zero too.
    """
    each = _nodes(len(series)) @ series.transpose(1, 0, 2)
    values = each.min(axis=0)
    met = (values < 0).any(axis=0)
    node = (values < 0).argmax(axis=0)
    share = 1.0 - met
    if len(inside := np.flatnonzero(node)):
        node = node[inside]
        before, after = values[node - 1, inside], values[node, inside]
        guess = NODES[node - 1] + NODES[1] * before / (before - after)
        share[inside] = _root(series[..., inside], NODES[node - 1], NODES[node], guess)
    columns, times = _dips(series, each, graze)
    np.minimum.at(share, columns, times)
    met[columns] = True
    return share, met


def _dips(series: FloatArray, values: FloatArray, graze: float) -> tuple[IntArray, FloatArray]:
    """Return the columns in which a polynomial dips to zero between two nodes, and when."""
    orders = np.arange(1, len(series))[:, None]
    slopes = (_nodes(len(series))[:, :-1] * orders.T) @ series[1:].transpose(1, 0, 2)
    low = (values >= 0) & (values + NODES[1] * slopes < graze)
    guard, node, column = np.nonzero(low[:, :-1] & (slopes[:, :-1] < 0) & (slopes[:, 1:] > 0))
    if not len(column):
        return column, np.zeros(0)
    own, start = series[:, guard, column], NODES[node]
    falling, scale = -own[1:] * orders, SLOPE_TOLERANCE * np.abs(slopes[guard, node, column])
    bottom = _root((falling / scale)[:, None], start, start + NODES[1], start + NODES[1] / 2)
    depth = (own * powers_of(bottom, len(own))).sum(axis=0)
    if (below := depth < 0).any():
        ends = start[below], bottom[below]
        bottom[below] = _root(own[:, None, below], *ends, np.mean(ends, axis=0))
    return column[depth < graze], bottom[depth < graze]


def _root(series: FloatArray, low: FloatArray, high: FloatArray, t: FloatArray) -> FloatArray:
    """Return where the least of the polynomials is within 1/2 of zero, by safeguarded Newton."""
    slopes, each = series[1:] * np.arange(1, len(series))[:, None, None], np.arange(len(t))
    for _ in range(100):
        powers = powers_of(t, len(series))
        values = np.einsum("jgn,jn->gn", series, powers)
        least = values.argmin(axis=0)
        value = values[least, each]
        if (found := np.abs(value) < 0.5).all():
            return t
        low, high = np.where(value > 0, t, low), np.where(value > 0, high, t)
        newton = t - value / np.einsum("jgn,jn->gn", slopes, powers[:-1])[least, each]
        newton = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        t = np.where(found, t, newton)
    return np.where(found, t, high)


@cache
def _nodes(order: int) -> FloatArray:
    return NODES[:, None] ** np.arange(order)


def powers_of(t: FloatArray, order: int) -> FloatArray:
    """Return ``t**j`` for each j below the order, in rows."""
    if len(t) < 100:
        return np.vander(t, order, increasing=True).T
    powers, known = np.ones((order, len(t))), 1
    while known < order:
        powers[known : 2 * known] = powers[: min(known, order - known)] * t
        t, known = t * t, 2 * known
    return powers


def _integrands(automaton: Automaton, mode: Mode) -> FloatArray:
    """Return ``|y|^2``, ``<u, y>`` and ``|u|^2`` as quadratic functions of z."""
    u = np.eye(automaton.ninputs, mode.flow.shape[1], automaton.size)
    shared = min(len(mode.output), len(u))
    outputs = [mode.output] if mode.cycle is None else mode.cycle
    factors = [((y, y), (u[:shared], y[:shared]), (u, u)) for y in outputs]
    return np.mean([[symmetric_product(*pair) for pair in pairs] for pairs in factors], axis=0)


def _prediction_matrix(Phi: FloatArray, m: int, step: float, lookahead: int) -> FloatArray:
    size = len(Phi)
    known = np.eye(size + m * (lookahead + 1))
    s, u = known[:size], known[size:].reshape(m, lookahead + 1, -1)
    slopes = np.diff(u, axis=1, append=u[:, -1:]) / step
    table = np.empty((size + 2 * m, lookahead + 1, len(known)))
    table[size:] = np.concatenate([u, slopes])
    for k in range(lookahead + 1):
        table[:size, k] = s
        s = Phi @ table[:, k]
    return table.reshape(-1, len(known))
