"""The campaign's own form of a system, and its own wiring."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .laws import Late


class Element(NamedTuple):
    """A law of `laws`, with the place of its states in x and of the signals that it reads in z."""

    law: Any
    state: int
    signals: slice


@dataclass(frozen=True)
class Model:
    """A square, switched affine system with jumps: ``(x', y, z) = modes[i] @ (x, u, 1)``.

    There is a mode for each choice of one mode of every element, the last element counting fastest.
    `hidden` says that the user's system also has an unstable mode that is not reached or not seen.
    That mode is left out of the matrices, where rounding would bring it to light.
    """

    modes: np.ndarray
    states: int
    size: int
    discrete: bool
    elements: tuple[Element, ...] = ()
    hidden: bool = False
    delay: float = 0.0
    #: Whether it stands for the differences between two responses.
    increments: bool = False
    #: The greatest L2 norm of its inputs.
    max_norm: float = np.inf

    @property
    def direct(self):
        """Whether the output can follow the input in no time."""
        n, m = self.states, self.size
        follows = any(element.law.direct for element in self.elements)
        return follows or bool(self.modes[:, n : n + m, n:-1].any())

    @property
    def counts(self):
        return [element.law.count for element in self.elements]

    def matrices(self, mode=0):
        n, m, S = self.states, self.size, self.modes[mode]
        return S[:n, :n], S[:n, n:-1], S[n : n + m, :n], S[n : n + m, n:-1]

    def members(self):
        """Return the linear systems that are members, or limits for small or for large signals."""
        choices = {
            choice
            for large in (False, np.isinf(self.max_norm))
            for choice in itertools.product(*(e.law.members(large) for e in self.elements))
        }
        modes = [np.ravel_multi_index(c, self.counts) if c else 0 for c in sorted(choices)]
        return [linear(*self.matrices(mode), self.discrete, delay=self.delay) for mode in modes]


def block(A, B, C, D):
    """Return the rows of x' and y, on ``(x, u, 1)``."""
    return np.pad(np.block([[A, B], [C, D]]).astype(float), ((0, 0), (0, 1)))


def linear(A, B, C, D, discrete=False, **more):
    return Model(block(A, B, C, D)[None], len(A), len(D), discrete, **more)


def gain(D, discrete=False):
    m = len(D)
    return linear(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((m, 0)), D, discrete)


def switched(parts, law, discrete=False):
    """Return the system with these (A, B, C, D), whose law reads ``z = (x, u)``."""
    n, m = np.shape(parts[0][1])
    modes = np.array([np.vstack([block(*part), np.eye(n + m, n + m + 1)]) for part in parts])
    return Model(modes, n, m, discrete, (Element(law, 0, slice(0, n + m)),))


def static(slopes, offsets, law, discrete=False):
    """Return the scalar map ``y = slopes[i] u + offsets[i]``, whose law reads ``z = (u, 1)``."""
    modes = np.array([[[k, c], [1, 0], [0, 1]] for k, c in zip(slopes, offsets, strict=True)])
    return Model(modes.astype(float), 0, 1, discrete, (Element(law, 0, slice(0, 2)),))


def connect(first, second, into, between, out):
    """Return the system with ``(u1, u2) = into r + between (y1, y2)`` and ``y = out (y1, y2)``."""
    assert not (first.delay or second.delay), "a delay has no state-space form"
    n1, m1, n2, m2 = first.states, first.size, second.states, second.size
    n, m = n1 + n2, len(out)
    x1, x2, r, one = np.split(np.eye(n + m + 1), [n1, n, n + m])
    modes = []
    for S1, S2 in itertools.product(first.modes, second.modes):
        Y1, Y2 = S1[n1 : n1 + m1], S2[n2 : n2 + m2]
        free = np.vstack([Y1[:, :n1] @ x1 + Y1[:, -1:] @ one, Y2[:, :n2] @ x2 + Y2[:, -1:] @ one])
        D = np.zeros((m1 + m2, m1 + m2))
        D[:m1, :m1], D[m1:, m1:] = Y1[:, n1:-1], Y2[:, n2:-1]
        u = np.linalg.solve(np.eye(len(D)) - between @ D, into @ r + between @ free)
        one1, two = S1 @ np.vstack([x1, u[:m1], one]), S2 @ np.vstack([x2, u[m1:], one])
        y = out @ np.vstack([one1[n1 : n1 + m1], two[n2 : n2 + m2]])
        modes.append(np.vstack([one1[:n1], two[:n2], y, one1[n1 + m1 :], two[n2 + m2 :]]))
    q = first.modes.shape[1] - n1 - m1
    moved = [
        Element(law, state + n1, slice(signals.start + q, signals.stop + q))
        for law, state, signals in second.elements
    ]
    elements = (*first.elements, *moved)
    return Model(np.array(modes), n, m, first.discrete, elements, first.hidden or second.hidden)


def _each_channel(first, second, *weights):
    return connect(first, second, *(np.kron(w, np.eye(first.size)) for w in weights))


def series(after, before):
    """Return ``after * before``."""
    plain = replace(after, delay=0.0), replace(before, delay=0.0)
    joined = _each_channel(*plain, [[0], [1]], [[0, 1], [0, 0]], [[1, 0]])
    return replace(joined, delay=after.delay + before.delay)


def parallel(first, second, sign=1):
    return _each_channel(first, second, [[1], [1]], np.zeros((2, 2)), [[1, sign]])


def feedback(first, second, factor=-1):
    """Return the map from w to y, where ``y = first(w + factor * second(y))``."""
    return _each_channel(first, second, [[1], [0]], [[0, factor], [1, 0]], [[1, 0]])


def path(first, second, sign, i, j):
    """Return the map from wj to yi of ``y0 = first(w0 + sign y1)``, ``y1 = second(w1 + y0)``."""
    return _each_channel(first, second, np.eye(2)[:, [j]], [[0, sign], [1, 0]], np.eye(2)[[i]])


def with_line(model):
    """Return a scalar model with its delay as an element, which can be wired and simulated."""
    if not model.delay:
        return model
    line = switched([np.reshape([0, 0, 1, 0], (4, 1, 1))], Late(model.delay))
    return series(replace(model, delay=0.0), line)


def scaled(model, factor):
    return series(gain(factor * np.eye(model.size), model.discrete), model)


def diagonal(first, second):
    m = first.size + second.size
    return connect(first, second, np.eye(m), np.zeros((m, m)), np.eye(m))


def lft(plant, lower):
    """Return the plant with its last channels closed by `lower`, with no change of sign."""
    k, total = lower.size, plant.size + lower.size
    m = plant.size - k
    between = np.zeros((total, total))
    between[m : m + k, m + k :] = between[m + k :, m : m + k] = np.eye(k)
    return connect(plant, lower, np.eye(total, m), between, np.eye(m, total))
