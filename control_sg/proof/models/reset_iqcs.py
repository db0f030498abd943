"""The IQCs of a reset element, which together are the H-beta condition.

Let x be the states that are reset, g the rates that the flow gives them, and t the other signals of
the law. If no reset raises a quadratic form V of ``(x, t)``, the integral of its rate along the
flow is not negative. That rate needs t' only where V involves t, which must then be continuous.
Such a V solves the Stein equation ``V - V(after a reset) = W``, for a W that is not negative where
resets occur. None of this depends on when they occur, so it holds for every dwell time.
"""

from itertools import combinations

import numpy as np

from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    as_fractions,
    dot,
    exact,
    identity,
    rounded,
    symmetric_product,
)
from control_sg.proof.models.block_diagram import BlockDiagram, connect
from control_sg.proof.models.elements import Iqc, Perturbation, around_states, product
from control_sg.proof.models.linear import LinearBlock
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.transfer_matrix import TransferMatrix, is_safely_stable, ratio

MAX_RESET_STATES = 6
#: With several states, W is a sum of squares of ``x_i + ratio x_j``, for these ratios and -1 times.
RATIOS = [1 / 64, 1 / 16, *np.round(64 * np.tan(np.pi * np.arange(1, 14) / 28)) / 64, 16, 64]


def reset_multipliers(
    parts: Realisation,
    R: RationalArray,
    M: RationalArray | None,
    trigger: RationalArray | None,
    dwell: float,
    name: str,
) -> BlockDiagram | None:
    """Return the base linear system with its perturbation; None unless resets shrink what moves."""
    moved = identity(len(R)) != R
    own = np.flatnonzero(moved.any(axis=0) | moved.any(axis=1))
    k, R = len(own), R[np.ix_(own, own)]
    if not k:
        return BlockDiagram.of(LinearBlock(parts, name, 0))
    if k > MAX_RESET_STATES or not is_safely_stable(poly.characteristic(R), True):
        return None
    law = M if trigger is None else trigger[None]
    assert law is not None
    others = law.copy()
    others[:, own] = rational.ZERO
    rows, pivots = rational.echelon(others)
    kept = np.concatenate([own, pivots]).astype(int)
    v = identity(k + len(rows))
    losses, in_flow_set = [product(q, q) for q in _directions(k) @ v[:k]], None
    if M is None:
        losses += [sign * symmetric_product(x, law[0, kept]) for x in v[:k] for sign in (1, -1)]
    elif rational.is_positive_semidefinite((M := M[np.ix_(kept, kept)])[k:, k:]):
        losses.append(rational.block_diagonal(0 * R, M[k:, k:]) - M)
        # A state that resets hold at x = 0 is in the flow set too.
        in_flow_set = None if dwell else M
    # The signals are (x, t, g), and then their rates.
    now, g, _, t_rate, _ = np.split(
        identity(2 * len(v) + 2 * k), np.cumsum([len(v), k, k, len(rows)])
    )
    rate = np.vstack([g, t_rate])
    terms = [Iqc(2 * product(dot(_storage(W, R), now), rate)) for W in losses]
    if in_flow_set is not None:
        terms.append(Iqc(product(dot(in_flow_set, now), now), soft=True))
    A = parts.A[np.ix_(own, own)]
    speed = float(np.abs(A).max() or np.abs(parts.block[own]).max() or 1)

    def transformation(
        total: FloatArray, _: ComplexArray, signals: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """``z = x + Q^-1 B t`` is reset as x is, and a lag maps ``z' + speed z`` to it."""
        V = total[:k] @ rounded(rate).T
        root = np.linalg.cholesky(speed * (V[:, :k] + V[:, :k].T) / 2)
        to_z = np.linalg.solve(root, speed * V)
        z, slope = (to_z @ rounded(each) @ signals for each in (now, rate))
        return slope / speed + z, z

    # Products of t with x need a continuous t, and the LMIs find one even in a jumping trigger.
    is_complete = k == 1 and (trigger is None or not trigger[own].any())
    perturbation = Perturbation((k, len(v) + k), tuple(terms), name, transformation, is_complete)
    return around_states(parts, own, rows, _integrators(perturbation, speed), name)


def _directions(k: int) -> RationalArray:
    x = identity(k)
    ratios = exact(RATIOS if k == 2 else RATIOS[1::3])
    pairs = combinations(x, 2)
    return np.array([*x, *(p + s * r * q for p, q in pairs for r in ratios for s in (1, -1))])


def _storage(W: RationalArray, R: RationalArray) -> RationalArray:
    """Solve the Stein equation, for a W that vanishes at x = 0."""
    k, eye = len(R), identity(len(R))
    V = 0 * W
    V[:k, k:] = dot(rational.inverse(eye - R.T), W[:k, k:])
    V[k:, :k] = V[:k, k:].T
    stein = identity(k * k) - np.kron(R.T, R.T)
    V[:k, :k] = dot(rational.inverse(stein), W[:k, :k].reshape(-1, 1)).reshape(k, k)
    return V


def _integrators(perturbation: Perturbation, p: float) -> BlockDiagram:
    """Return ``s x = g + (s + p) d`` from (g, t) to x. The resets are impulses, so d is in L2."""
    k, read = perturbation.shape
    lag = TransferMatrix(((ratio([1], as_fractions(np.array([p, 1.0]))),),), False)
    lags = BlockDiagram.of(LinearBlock(lag, perturbation.name, 0)).repeated(k)
    smooth, d, g, t = np.split(identity(k + read), [k, 2 * k, 3 * k])
    x = smooth + d
    wiring = np.vstack([g + exact(p) * x, x, t, g, x])
    return connect([lags, BlockDiagram.of(perturbation)], wiring)
