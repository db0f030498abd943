"""Starting waveforms for the search, from the state feedback that dissipates least.

A point is on the boundary of a constraint only if its trajectory dissipates nothing. So the input
``u = argmin(supply rate - dV/dt)``, as in linear-quadratic control, shows what an extremal input
looks like. Segments of it start the search; they give no point until simulated in open loop.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, FloatArray
from control_sg.simulation.batch import Batch
from control_sg.simulation.event_loop import simulate
from control_sg.simulation.input_search.waveform_parameters import Waveforms
from control_sg.systems.automaton import Automaton

STEPS = 56
# Where a constraint hardly weighs the input, this share of its size keeps the feedback finite.
REGULARISATION = 1e-3
RESET_TO_ZERO = 1e-9  # a state that falls to this share in one step was reset


@dataclass(frozen=True)
class Storages:
    """Storage functions ``V(x) = x' L' P L x`` with ``L = lift(x)``, and what each proves.

    Attributes
    ----------
    Pi, P : (N, 2, 2) and (N, k, k) arrays
    lift : callable
        From states (N, n) to matrices (N, k, n).
    gain : float
        A typical gain of the system.
    """

    Pi: FloatArray
    P: FloatArray
    lift: Callable[[FloatArray], FloatArray]
    gain: float

    def near(self, x: FloatArray) -> FloatArray:
        """Return the matrix of each storage in the cone that contains its own row of x."""
        L = self.lift(x)
        return L.mT @ self.P @ L


def feedback_rows(
    automaton: Automaton, storages: Storages, waveforms: Waveforms, rng: np.random.Generator
) -> FloatArray:
    """Return, for each storage, segments of its input as pulses and a cycle of it as a burst."""
    rows, step = [], waveforms.step
    with np.errstate(all="ignore"):
        for x, u in zip(*steer(automaton, storages, step, rng), strict=True):
            x = x / (np.abs(x).max(axis=0) + LEAST_DIVISOR)
            size = np.linalg.norm(x, axis=1)
            rest = np.append(np.flatnonzero(size[2:] < RESET_TO_ZERO * size[1:-1]) + 2, STEPS)[0]
            late = rng.integers(1, STEPS // 2)
            for i, j in (1, max(rest, 2)), (1, rng.integers(4, STEPS)), (late, STEPS):
                growth = np.log(np.linalg.norm(u[j - 1]) / np.linalg.norm(u[i]))
                rows.append(waveforms.row_of(u[i : j + 1].T, step, 1, growth))
            i, j = _cycle(x / size[:, None])
            growth = np.log(size[j] / size[i])
            rows.append(waveforms.row_of(u[i : j + 1].T, step, waveforms.cycles, growth))
        found = waveforms.clipped(np.array(rows))
    return found[np.isfinite(found).all(axis=1)]


def steer(
    automaton: Automaton, storages: Storages, step: float, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return the states (N, K + 1, n) and inputs (N, K + 1, m) under each storage's feedback."""
    count, n, m = len(storages.P), automaton.nstates, automaton.ninputs
    blocks = np.array([np.vstack([mode.flow[:n], mode.output]) for mode in automaton.modes])
    blocks = blocks[..., np.r_[:n, automaton.size : automaton.size + m]]
    blocks = np.pad(blocks, ((0, 0), (0, max(n + m - blocks.shape[1], 0)), (0, 0)))
    batch, first_u = Batch(automaton, np.zeros((n, count)), rough=True), rng.normal(size=(count, m))
    x, u = np.zeros((count, STEPS + 1, n)), np.zeros((count, STEPS + 1, m))
    u[:, 0] = first_u
    for k in range(STEPS):
        # A mode for a held or sliding state may be added on the way; the first stands in.
        block = blocks[np.where(batch.mode < len(blocks), batch.mode, 0)]
        now = np.hstack([x[:, k], u[:, k]])[..., None]
        rate, last = block[:, :n] @ now, now[:, :n]
        if automaton.discrete:
            following = _feedback(storages, block, rate, discrete=True) @ rate
        else:
            # The trapezoidal rule, as the loop may be much faster than the step.
            K = _feedback(storages, block, last + step * rate, discrete=False)
            loop = block[:, :n, :n] + block[:, :n, n:] @ K
            following = K @ _solved(np.eye(n) - step / 2 * loop, last + step / 2 * rate)
        u[:, k + 1] = np.where(now.any(axis=1), following[..., 0], first_u)
        simulate(batch, u[:, k : k + 2].mT, step)
        x[:, k + 1] = np.nan_to_num(batch.state[:n].T)
    return x, u


def _feedback(storages: Storages, block: FloatArray, x: FloatArray, discrete: bool) -> FloatArray:
    """Return the gain K for which ``u = K x`` minimises the supply rate less the storage's rise."""
    n = x.shape[1]
    rate, y = block[:, :n], block[:, n:]
    u = np.eye(y.shape[1], block.shape[2], n)
    (a, b), (_, c) = storages.Pi.transpose(1, 2, 0)[..., None, None]
    F = a * y.mT @ y + b * (y.mT @ u + u.T @ y) + c * u.T @ u
    if discrete:
        F -= rate.mT @ storages.near((rate[..., :n] @ x)[..., 0]) @ rate
    else:
        F[:, n:, :n] -= rate[..., n:].mT @ storages.near(x[..., 0])
    size = np.abs(a) * storages.gain**2 + np.abs(b) * storages.gain + np.abs(c)
    return -_solved(F[:, n:, n:] + REGULARISATION * size * np.eye(block.shape[2] - n), F[:, n:, :n])


def _solved(A: FloatArray, B: FloatArray) -> FloatArray:
    """Return the solution of each system of equations, or B where it has none."""
    regular = np.abs(np.linalg.det(A / np.abs(A).max(axis=(1, 2), keepdims=True))) > 0
    A = np.where(regular[:, None, None], A, np.eye(A.shape[1]))
    return np.asarray(np.linalg.solve(A, B), float)


def _cycle(directions: FloatArray) -> tuple[int, int]:
    """Return two late samples, not far apart, at which the state points the same way."""
    i, j = np.triu_indices(len(directions), 4)
    apart = np.linalg.norm(directions[i] - directions[j], axis=1) + (j - 1.2 * i) / (4 * STEPS)
    best = np.nan_to_num(apart, nan=np.inf).argmin()
    return i[best], j[best]
