"""The automaton of a reset system, with its motion past an accumulation of resets (Zeno).

Without a dwell time a system stands for the limit of a vanishing one. Where R is applied again and
again and its powers tend to a projection P, the state is *held*: ``x' = P (A x + B u)`` on
``x = P x``. Where they tend to a cycle, the state moves with the mean of the flows over the cycle.
"""

from functools import cached_property
from typing import Any

import numpy as np

from control_sg.proof.arithmetic.floats import EPS, BoolArray, FloatArray, IntArray
from control_sg.proof.models.state_space import Realisation
from control_sg.systems.automaton import (
    SLIDING,
    UNDEFINED,
    Automaton,
    Mode,
    evaluate,
    generator,
    spectral_bound,
    taylor,
    without_rounding,
)

FLOWING, WAITING, POSITIVE, NEGATIVE = range(4)
# After a zero crossing the trigger is ignored for this share of a step, so that a reset which
# turns the signal back does not count as a second crossing.
DEAD_TIME = 1e-7
# Whether the flow pushes into the jump set is judged this share of a time constant ahead.
INSTANT = 1e-8
ORDER = 10  # the terms of the series by which the flow is followed ahead
# A state counts as a fixed point of R if the flow covers its distance from one in NEAR times the
# resolution (the least time between events that is resolved), or if it is NEGLIGIBLE, relatively.
NEAR, NEGLIGIBLE = 16, 1e-9
# The most powers of R that are tabulated, and the longest cycle that is looked for.
MAX_POWERS, LONGEST_CYCLE = 2048, 24
CONVERGED = 1e-9  # powers have converged when squaring changes them by less than this share
SQUARINGS = 22  # more squarings would magnify the rounding in an eigenvalue 1 beyond that share
# Entries of a projection that are below this share of the largest one are rounding.
ZERO_ENTRY = 1e-14
LARGEST_POWER = 1e30


def _cycle_inverses(cycle: FloatArray) -> FloatArray:
    """Return, for each matrix of a cycle, the one that leads back to its start."""
    return cycle[-np.arange(len(cycle))]


def _power_of_four(time: FloatArray) -> list[float]:
    """Return the power of 4 just above each time, so that few modes are needed."""
    return list(4.0 ** np.ceil(np.log(1.25 * time) / np.log(4)))


class Powers:
    """The powers of R, and their limits.

    Attributes
    ----------
    first : (J, n, n) array
        I, R, R^2 and so on, until they repeat or are huge.
    cycle : (p, n, n) array or None
        The limit of ``R^(p k + j)`` for each j. If p is 1, the powers converge to a projection.
    fixed : (n, n) array or None
        The projection on the states that R leaves as they are, along its other eigenvectors.
    expanding : bool
        Whether the powers grow without bound.
    """

    def __init__(self, R: FloatArray) -> None:
        with np.errstate(all="ignore"):
            self.cycle = _cycle(R)
            self.fixed = _eigenprojection(R) if self.cycle is None else _refined(self.cycle.mean(0))
        first = R[None]
        while len(first) < MAX_POWERS and np.abs(first[-1]).max() < LARGEST_POWER:
            if self.cycle is not None and len(first) >= len(self.cycle):
                limit = self.cycle[len(first) % len(self.cycle)]
                if np.abs(first[-1] - limit).max() <= ZERO_ENTRY * max(np.abs(limit).max(), 1):
                    break
            first = np.concatenate([first, first @ first[-1]])
        sizes = np.abs(first).max(axis=(1, 2))
        self.first = np.concatenate([np.eye(len(R))[None], first])
        self.expanding = self.cycle is None and sizes[-1] > 8 * sizes[: len(first) // 16 + 1].max()


def _limit(R: FloatArray) -> FloatArray | None:
    """Return the limit of the powers of R, if they have one."""
    P = R
    for _ in range(SQUARINGS):
        tolerance = CONVERGED * max(np.abs(P).max(), 1)
        if np.abs(P @ P - P).max() <= tolerance < LARGEST_POWER:
            P = _refined(P)
            return P if np.abs(R @ P - P).max() <= tolerance else None
        P = P @ P
    return None


def _cycle(R: FloatArray) -> FloatArray | None:
    powers = [np.eye(len(R))]
    for _ in range(LONGEST_CYCLE):
        if (limit := _limit(powers[-1] @ R)) is not None:
            return np.array(powers) @ limit
        powers.append(powers[-1] @ R)
    return None


def _eigenprojection(R: FloatArray) -> FloatArray | None:
    U, values, V = np.linalg.svd(R - np.eye(len(R)))
    null = values <= CONVERGED * max(values[0], 1)
    left, right = U.T[null], V[null].T
    if abs(np.linalg.det(left @ right)) < CONVERGED:
        return None
    return _refined(right @ np.linalg.solve(left @ right, left))


def _refined(P: FloatArray) -> FloatArray:
    """Return the projection that P is close to, by Newton's iteration."""
    for _ in range(2):
        P = P @ P @ (3 * np.eye(len(P)) - 2 * P)
    return np.where(np.abs(P) > ZERO_ENTRY * max(np.abs(P).max(), 1), P, 0)


class ResetAutomaton(Automaton):
    """A reset system. It is FLOWING until a guard is met, and WAITING for the timer.

    Under the zero-crossing law FLOWING is for a trigger that has not yet left zero, and there are
    modes for a POSITIVE and a NEGATIVE one. Modes for a held state are added when first needed.
    """

    resets = True
    undefined_reason = (
        "the motion is not defined. Resets follow each other without end inside the jump set, and "
        "the powers of R do not converge there, so the state has no limit as the dwell time "
        "vanishes. Give the system a dwell time."
    )

    def __init__(
        self, base: Realisation, R: FloatArray, M: FloatArray | None, trigger: Any, dwell: float
    ) -> None:
        self.R, self.dwell, (n, m, _) = R, dwell, base.sizes
        extra = 2 if dwell or M is None else 0
        z = np.eye(n + extra + 2 * m)
        xi = np.vstack([z[:n], z[n + extra : -m]])
        rate, y = np.split(base.block @ xi, [n])
        flow = np.pad(rate, ((0, extra), (0, 0)))
        if M is not None:
            self.trigger, guards = None, [(xi.T @ M @ xi)[None]]
        else:
            self.trigger = row = trigger @ xi
            guards = [np.array([row, -row]), row[None], -row[None]]
        modes = [Mode(flow, y, G) for G in guards]
        if extra:
            countdown = np.vstack([rate, -z[n + 1], 0 * z[0]])
            modes.insert(WAITING, Mode(countdown, y, z[n : n + 1], label=int(dwell > 0)))
        super().__init__(modes, n)
        self.most_events, self.accumulates = np.inf, not self.dwell
        self._held: dict[tuple[bool, float, float], int] = {}

    @cached_property
    def powers(self) -> Powers:
        """The powers of R."""
        return Powers(self.R)

    @cached_property
    def rate(self) -> float:
        """A bound on the speed of the flow, and on half that of the held motion."""
        A = self.matrices[0]
        # A diagonal projection only takes entries out of A.
        if self.dwell or np.array_equal(self.R, np.diag(self.R.diagonal())):
            return spectral_bound(A)
        cycles = [self._cycle(False), self._cycle(True)]
        held = [(_cycle_inverses(C) @ A @ C).mean(axis=0) for C in cycles if C is not None]
        return max([spectral_bound(A), *(spectral_bound(each) / 2 for each in held)])

    def start(self, z: FloatArray, mode: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the mode that watches for the next reset, unless a dwell time is running."""
        sign = 0 * mode if self.trigger is None else np.sign(self.trigger @ z)
        waits = (mode == WAITING) & bool(self.dwell)
        modes = np.select([waits, sign > 0, sign < 0], [WAITING, POSITIVE, NEGATIVE], FLOWING)
        return z[: self.size], modes

    def switch(
        self, z: FloatArray, mode: int, step: float
    ) -> tuple[FloatArray, IntArray, BoolArray]:
        """Reset, unless the timer ran out or the trigger left zero."""
        n, same = self.nstates, np.zeros(z.shape[1], np.intp)
        if self.size > n and (mode == WAITING or (mode == FLOWING and self.trigger is not None)):
            return *self.start(z, same), same != 0
        s = np.vstack([self.R @ z[:n], z[n : self.size]])
        if self.size == n:
            return s, same, same == 0
        s[n] = self.dwell or DEAD_TIME * step
        return s, same + WAITING, same == 0

    def switch_in_limit(
        self, z: FloatArray, mode: int, step: float, resolution: FloatArray
    ) -> tuple[FloatArray, IntArray, BoolArray]:
        """Do as `switch` does, for resets faster than the resolution or at the end of a hold."""
        held = self.modes[mode].label == SLIDING
        if self.trigger is None:
            s, new = self._sector_limit(z, step * resolution)
        elif held or mode in (POSITIVE, NEGATIVE):
            s, new, _ = self.switch(z, mode, step)
            self._extend_dead_time(s, z, step * resolution)
            if not held and self.powers.fixed is not None and not self.powers.expanding:
                self._hold_crossing(z, 1 if mode == POSITIVE else -1, step * resolution, s, new)
        else:
            return self.switch(z, mode, step)
        jumped = (s[: self.nstates] != z[: self.nstates]).any(axis=0) & (not held)
        return s, new, jumped | ((self.labels[new] == SLIDING) != held)

    def _sector_limit(self, z: FloatArray, time: FloatArray) -> tuple[FloatArray, IntArray]:
        """Apply R until the flow can go on for ``time``; if it never can, hold the state."""
        n, powers, each = self.nstates, self.powers, np.arange(z.shape[1])
        images = np.repeat(z[None], len(powers.first), axis=0)
        images[:, :n] = powers.first @ z[:n]
        free = self._in_flow_set(self._ahead(images, time))
        escapes = free.any(axis=0)
        x = images[np.where(escapes, free.argmax(axis=0), -1), :n, each].T
        new, at_fixed = np.full(len(each), FLOWING), np.zeros(len(each), bool)
        if powers.fixed is not None:
            fixed = np.vstack([powers.fixed @ z[:n], z[n:]])
            at_fixed = self._nearly_fixed(z, time) & ~self._in_flow_set(self._ahead(fixed, time))
            if powers.expanding:
                # An expanding R holds the state only if one reset moves it into the flow set.
                at_fixed &= self._in_flow_set(images[1])
            if powers.cycle is not None and len(powers.cycle) == 1:
                at_fixed |= ~escapes
            x[:, at_fixed] = fixed[:n, at_fixed]
            new[at_fixed] = self._sector_holds(fixed[:, at_fixed], time[at_fixed], cycling=False)
        stuck = ~escapes & ~at_fixed
        if powers.cycle is not None:
            x[:, stuck] = powers.cycle[0] @ z[:n, stuck]
            cycling = np.vstack([x, z[n:]])[:, stuck]
            new[stuck] = self._sector_holds(cycling, time[stuck], cycling=True)
        elif not powers.expanding:
            new[stuck] = UNDEFINED
        return x, new

    def _sector_holds(self, z: FloatArray, time: FloatArray, cycling: bool) -> IntArray:
        """Return the held mode for each z: in the jump set, or within ``time`` of it."""
        if not len(time):
            return np.zeros(0, np.intp)
        inside = self._hold(cycling, 0.0)
        outside = (evaluate(self.modes[inside].guards, z) < 0).all(axis=0)
        times = zip(np.ravel(outside), _power_of_four(time), strict=True)
        return np.array([self._hold(cycling, ahead) if out else inside for out, ahead in times])

    def _extend_dead_time(self, s: FloatArray, z: FloatArray, most: FloatArray) -> None:
        """Lengthen the timer in s, so that a trigger that the reset reversed can recross zero."""
        assert self.trigger is not None
        after = np.vstack([s, z[self.size :]])
        back = -(self.trigger @ after) / (self.trigger @ generator(self.modes[FLOWING]) @ after)
        s[self.nstates] = np.fmax(s[self.nstates], np.where(back < most, 2 * back, 0))

    def _hold_crossing(
        self, z: FloatArray, side: int, time: FloatArray, s: FloatArray, new: IntArray
    ) -> None:
        """Change s and `new` to a hold, where resets keep the trigger just to one side of zero."""
        assert self.trigger is not None and self.powers.fixed is not None
        n = self.nstates
        fixed = np.vstack([self.powers.fixed @ z[:n], z[n:]])
        now, later = side * self.trigger @ fixed, side * self.trigger @ self._ahead(fixed, time)
        terms = np.abs(self.trigger) @ np.abs(z)
        held = (now > NEGLIGIBLE * terms) & (later < 0) & self._nearly_fixed(z, time)
        s[:n, held] = fixed[:n, held]
        new[held] = [self._hold(False, ahead, side) for ahead in _power_of_four(time[held])]

    def _hold(self, cycling: bool, ahead: float, side: int = 1) -> int:
        """Return the mode that holds the state in the jump set, or a time ``ahead`` before it."""
        if (key := (cycling, ahead, side)) not in self._held:
            n, free, cycle = self.nstates, self.modes[FLOWING], self._cycle(cycling)
            assert cycle is not None
            T = np.tile(np.eye(free.flow.shape[1]), (len(cycle), 1, 1))
            T[:, :n, :n] = cycle
            flow = np.zeros_like(free.flow)
            flow[:n] = (_cycle_inverses(cycle) @ free.flow[:n] @ T).mean(axis=0)
            rate = self.rate or np.abs(self.matrices).max() or 1
            soon = side * self._guard_after(T, INSTANT / rate)
            guards = np.concatenate([soon, -side * self._guard_after(T, ahead)]) if ahead else -soon
            self._held[key] = len(self.modes)
            outputs = free.output @ T
            self.add(Mode(flow, outputs[0], guards, SLIDING, outputs if cycling else None))
        return self._held[key]

    def _guard_after(self, T: FloatArray, time: float) -> FloatArray:
        """Return the sector's form, or the trigger, after a flow for ``time`` from each T z.

        A term that is zero but for rounding is left out, as it would hide the next one.
        """
        free = self.modes[FLOWING]
        guard, F = free.guards[:1], time * generator(free)
        values, terms = taylor(guard, F, ORDER), taylor(np.abs(guard), np.abs(F), ORDER)
        if self.trigger is not None:
            return without_rounding(values @ T, terms @ np.abs(T)).sum(axis=0)
        return without_rounding(T.mT @ values @ T, np.abs(T.mT) @ terms @ np.abs(T)).sum(axis=0)

    def _cycle(self, cycling: bool) -> FloatArray | None:
        fixed = self.powers.fixed
        return self.powers.cycle if cycling else None if fixed is None else fixed[None]

    def _ahead(self, z: FloatArray, time: FloatArray) -> FloatArray:
        """Return z (..., d, N) after a short flow."""
        F, ahead = generator(self.modes[FLOWING]), z
        for order in range(ORDER - 1, 0, -1):
            ahead = z + F @ ahead * (time / order)
        return ahead

    def _in_flow_set(self, z: FloatArray) -> BoolArray:
        """Return whether z (..., d, N) is in the flow set by more than rounding."""
        (M,), size = self.modes[FLOWING].guards, np.abs(z)
        return (z * (M @ z)).sum(axis=-2) >= 64 * EPS * (size * (np.abs(M) @ size)).sum(axis=-2)

    def _nearly_fixed(self, z: FloatArray, time: FloatArray) -> BoolArray:
        assert self.powers.fixed is not None
        n, moved = self.nstates, np.eye(self.nstates) - self.powers.fixed
        speed = np.abs(self.modes[FLOWING].flow[:n]) @ np.abs(self._ahead(z, time))
        terms = NEAR * time * speed + NEGLIGIBLE * np.abs(z[:n])
        return np.asarray((np.abs(moved @ z[:n]) <= np.abs(moved) @ terms).all(axis=0))
