"""Searches for a form that falls from reset to reset, by LMIs on a grid of times."""

import numpy as np
from scipy import linalg, sparse

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray, IntArray, frozen
from control_sg.proof.arithmetic.rational import RationalArray, dot, exact, rounded
from control_sg.proof.checker import Inapplicable, advance, holds
from control_sg.proof.models.network import Network
from control_sg.proof.models.resets import ResetElement
from control_sg.proof.models.state_space import balancing
from control_sg.proof.models.transfer_matrix import is_clear_of_boundary
from control_sg.proof.return_map import OCTAVES, ReturnMap, ReturnMapCertificate, reset_states
from control_sg.search.multipliers.cone_program import peaks
from control_sg.search.solvers import Program, prepare, triangle

SHORTEST, PER_OCTAVE = 1e-3, 48  # the first grid, in the unit of time of a `ReturnMap`
FIRST_TIMES, NEW_TIMES, MAX_ROUNDS = 12, 8, 25
NO_MARGIN = 1e-7


def coordinates(element: ResetElement) -> tuple[RationalArray, RationalArray]:
    """Return coordinates in which the flow shrinks every state, and a frame of those not reset."""
    (A, *_), n, (_, rest) = element.flow.exact, element.order, reset_states(element)
    assert element.trigger is not None
    units = balancing(element.flow.A)
    flow = element.flow.A * units / units[:, None]
    if not is_clear_of_boundary(np.linalg.eigvals(flow).astype(complex), discrete=False):
        raise Inapplicable("It needs the loop with no resets to be stable.")
    gram = linalg.solve_continuous_lyapunov(flow.T, -np.eye(n))
    try:
        to_flow = np.linalg.cholesky((gram + gram.T) / 2).T / units
    except np.linalg.LinAlgError:
        raise Inapplicable("The loop with no resets is not proved stable.") from None
    trigger = element.trigger[None, :n]
    return exact(to_flow), _frame(np.vstack([trigger, dot(trigger, A)])[:, rest], to_flow[:, rest])


def _frame(first: RationalArray, metric: FloatArray) -> RationalArray:
    """Return coordinates of the states that are not reset: e, e', and orthogonal others."""
    rows = first[: len(rational.echelon(first)[1])]
    root = np.linalg.qr(metric, mode="r")
    turned = linalg.solve_triangular(root, rounded(rows).T, trans="T")
    Q, upper = np.linalg.qr(turned, mode="complete")
    leading = dot(exact(np.tril(np.linalg.inv(upper[: len(rows)].T))), rows)
    return np.vstack([leading, exact(Q[:, len(rows) :].T @ root)])


@np.errstate(all="ignore")
def falling_form(system: Network) -> ReturnMapCertificate | None:
    """Search for a proof that a system under the crossing law is stable with no input."""
    element = system.folded
    assert isinstance(element, ResetElement)
    witnesses = coordinates(element)
    returns = ReturnMap(element, *witnesses)
    if (size := len(returns.at_once)) < 2:
        proof = ReturnMapCertificate(system, frozen(np.eye(size)), *witnesses)
        return proof if holds(proof) else None
    longest = 2.0 ** (len(returns.steps) - 1 - OCTAVES)
    times = np.geomspace(SHORTEST, longest, int(PER_OCTAVE * np.log2(longest / SHORTEST)))
    before, after = _samples(returns, times)
    chosen: IntArray = np.linspace(0, len(times) - 1, FIRST_TIMES).astype(int)
    for _ in range(MAX_ROUNDS):
        P, margin = _widest(returns, before[chosen], after[chosen])
        if not margin > NO_MARGIN:
            return None
        least = np.linalg.eigvalsh(before.mT @ P @ before - after.mT @ P @ after)[:, 0]
        if not len(new := peaks(margin / 2 - least, NEW_TIMES)):
            if holds(proof := ReturnMapCertificate(system, frozen(P), *witnesses)):
                return proof
            if not len(missed := returns.falls(P)[1]):
                return None
            missed = np.sort(missed)[:: len(missed) // NEW_TIMES + 1]
            new = len(before) + np.arange(len(missed))
            before, after = map(
                np.concatenate, zip((before, after), _samples(returns, missed), strict=True)
            )
        chosen = np.union1d(chosen, new)
        advance()
    return None


def _samples(returns: ReturnMap, times: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return bases of the states that are reset again after each time, and what they become.

    They are scaled by what the slowest mode loses in that time, so that the margins compare.
    """
    whole = returns.rows @ linalg.expm(times[:, None, None] * returns.A) @ returns.columns
    rates = -np.linalg.eigvals(returns.A).real
    scale = np.sqrt(np.minimum(times * np.sqrt(rates.min() * rates.max()), 1))[:, None, None]
    before = np.linalg.svd(whole[:, -1:])[2][:, 1:].mT / scale
    return before, whole[:, :-1] @ before


def _widest(returns: ReturnMap, before: FloatArray, after: FloatArray) -> tuple[FloatArray, float]:
    """Return the P of trace 1 for each entry that has the greatest margin, and that margin."""
    (i, j), size = returns.free_entries, len(returns.at_once)
    basis = np.zeros((len(i), size, size))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1
    losses = (
        before.mT[:, None] @ basis @ before[:, None] - after.mT[:, None] @ basis @ after[:, None]
    )
    rows = [np.append(i == j, 0)[None]]
    for matrices in (basis, *losses):
        p, q = triangle(matrices.shape[-1])
        entries = matrices[:, p, q].T * np.where(p == q, 1, np.sqrt(2))[:, None]
        rows.append(np.column_stack([-entries, p == q]))
    A = sparse.csc_matrix(np.vstack(rows))
    program = Program(-np.eye(len(i) + 1)[-1], A, 1, [size] + [size - 1] * len(losses))
    if (solved := prepare(program, "CLARABEL")(size * np.eye(1, A.shape[0])[0])) is None:
        return np.eye(size), 0.0
    return np.tensordot(solved[0][:-1], basis, 1), float(solved[0][-1])
