"""A quadratic form V that, from each reset to the next, rises by less than the supply.

The supply is the integral of ``|w|^2 - |z|^2``, with a weight for each channel of a `ResetModel`.
Unless that has a sign channel, a zero of the trigger e need not cause a reset, so the proof covers
every dwell time.

1. A matrix X completes the square: along the flow, ``(x' X x)' + |z|^2 - |w|^2 < -|v|^2``, where v
   is w less a state feedback. That is the bounded real lemma for the loop with no resets.
2. With v as the input, the states that cost at most 1 to reach, a time t after a reset, lie in an
   ellipsoid. `reachable` shows that V is small enough on its part with e = 0, for t >= t0.
3. If the next reset comes before t0, then e and e' have stayed near 0, and two LMIs suffice.
4. If no reset comes, ``x' (X + W^-1) x`` is a positive storage of the flow, so x goes to 0. As
   ``V >= x' X x`` after the last reset, the supply from then on is at least -V.

The inequalities along the flow are strict, so x and w are in L2, and V goes to 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import FloatArray
from control_sg.proof.arithmetic.rational import (
    RationalArray,
    dot,
    exact,
    identity,
    is_clearly_definite,
    is_positive_semidefinite,
    symmetric_product,
)
from control_sg.proof.checker import DirectProof
from control_sg.proof.models.network import Network
from control_sg.proof.return_map.model import FilteredLoop, Filters, ResetModel, reset_diagram
from control_sg.proof.return_map.reachable import ReachableStates


class ResetStorage(NamedTuple):
    """The witnesses. The matrices are in the coordinates ``frame @ x``, and ``V = x' P x``.

    Attributes
    ----------
    filters : Filters
        How the delays and the uncertain elements are written.
    scales, sign_weight : array, float
        The w and the z of each channel are multiplied by one of the scales; but the z of a sign
        channel by its own weight.
    deviation : array
        The rows that give v from (x, w).
    W : array
        A bound on the controllability Gramian from v.
    to_flow : array
        Further coordinates, in which the flow with v = 0 lengthens no state.
    shortest : float
        The time t0.
    small, rate_weight : array, float
        The weights of the squares of the states, and of e'^2, in the LMIs for the times before t0.
    """

    filters: Filters
    frame: RationalArray
    scales: FloatArray
    sign_weight: float
    P: FloatArray
    X: FloatArray
    deviation: FloatArray
    W: FloatArray
    to_flow: FloatArray
    shortest: float
    small: FloatArray
    rate_weight: float


@dataclass(frozen=True, eq=False)
class ReturnMapCertificate(DirectProof):
    """With no input every state goes to 0, and from rest the L2 gain is at most `gain`."""

    system: Network
    gain: float
    storage: ResetStorage

    def follows(self) -> bool:
        states = self.reachable_states()
        return states is not None and states.are_small_enough()[0]

    def reachable_states(self) -> ReachableStates | None:
        """Return what is left to show at each time, or None if another condition fails."""
        storage = self.storage
        diagram = reset_diagram(self.system, is_driven=self.gain < np.inf)
        model = FilteredLoop(diagram, storage.filters).model().in_frame(storage.frame)
        P, X, W = (_symmetric(matrix) for matrix in (storage.P, storage.X, storage.W))
        n, flow, v = len(P), np.hstack([model.A, model.B]), exact(storage.deviation)
        x, supply = identity(*flow.shape), self._supply(model)
        A, B = np.hsplit(dot(flow, rational.inverse(np.vstack([x, v]))), [n])
        # The states that a reset can leave have e = 0, and lie in the range of R.
        left = rational.kernel(np.vstack([model.trigger, rational.kernel(model.R.T)[0].T]))[0]
        # What V - x' X x is for a state that a reset leaves, and for one that it finds.
        cost, value = _restricted(P - X, left), _restricted(P, model.R) - X
        positive_definite = [
            _restricted(P, left),
            cost,
            supply - _rate(X, x, flow) - dot(v.T, v),
            W,
            -2 * symmetric_product(A.T, W) - dot(B, B.T),
            W + _restricted(X, W),
        ]
        has_signs = self.gain > 0 and np.all(storage.scales > 0)
        if not (has_signs and all(map(is_clearly_definite, positive_definite))):
            return None
        if not _covers_short_times(model, storage, P, supply):
            return None
        start = _restricted(rational.inverse(cost), left.T)
        return ReachableStates(
            A, start, W, value, model.trigger, exact(storage.to_flow), storage.shortest
        )

    def _supply(self, model: ResetModel) -> RationalArray:
        """Return the form of (x, w); the system's own output is divided by the gain."""
        scales, gain = exact(self.storage.scales), exact(self.gain if self.gain < np.inf else 1.0)
        of_outputs = np.append(scales[:1] / gain, scales[1:])
        if model.has_sign_channel:
            of_outputs[-1] = exact(self.storage.sign_weight).item()
        z = of_outputs[model.output_channels, None] * np.hstack([model.C, model.D])
        w = scales[model.input_channels, None] * identity(z.shape[1])[len(model.A) :]
        return dot(w.T, w) - _restricted(model.output_form, z)


def _covers_short_times(
    model: ResetModel, storage: ResetStorage, P: RationalArray, supply: RationalArray
) -> bool:
    """Return whether V rises by less than the supply, from a reset to one at most t0 later.

    Let q be the states with the weights `small`. For any signal on such an interval, the integral
    of ``|q|^2 - t0^2 |q'|^2`` is at most ``2 t0 |q|^2`` at its end. And e is 0 at both ends, so by
    Rolle's theorem ``e'^2`` at the end is at most t0 times the integral of ``e''^2``. The sum of
    the LMI along the flow, integrated, and the LMI at the reset then gives the claim.
    """
    t0, weight, Q = (
        exact(storage.shortest),
        exact(storage.rate_weight),
        exact(np.diag(storage.small)),
    )
    flow = np.hstack([model.A, model.B])
    x, rate = identity(*flow.shape), model.trigger_rate
    if rate is None:
        rate = 0 * model.trigger
    along_flow = supply - _rate(P, x, flow) + _restricted(Q, x) - t0**2 * _restricted(Q, flow)
    along_flow = along_flow - weight * t0 * _restricted(dot(rate.T, rate), flow)
    at_reset = P - _restricted(P, model.R) - 2 * t0 * Q + weight * dot(rate.T, rate)
    return bool(
        storage.shortest > 0
        and np.all(np.append(storage.small, storage.rate_weight) >= 0)
        and is_clearly_definite(along_flow)
        and is_positive_semidefinite(_restricted(at_reset, rational.kernel(model.trigger)[0]))
    )


def _symmetric(matrix: FloatArray) -> RationalArray:
    return (exact(matrix) + exact(matrix).T) / 2


def _restricted(form: RationalArray, basis: RationalArray) -> RationalArray:
    return dot(basis.T, dot(form, basis))


def _rate(form: RationalArray, x: RationalArray, flow: RationalArray) -> RationalArray:
    """Return the form of the rate of ``x' form x``."""
    return 2 * symmetric_product(x, dot(form, flow))
